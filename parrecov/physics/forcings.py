"""The tendencies that a user adds to a model as formulas."""

from dataclasses import is_dataclass
from typing import Any

from ..air.sounding import Sounding
from ..spaces.field import Field
from ..spaces.local import LocalArray
from ..spaces.walls import ConfinedVelocity
from .formulas import Formula
from .process import Process


def name_of(function: Any) -> str:
    """What stands for a background or a forcing among a run's parameters."""
    if is_dataclass(function) or isinstance(function, Sounding) or not callable(function):
        return repr(function)
    return getattr(function, "__name__", "function")


class Forcings(Process):
    """A forward Euler step of all tendencies. `labels` names them, and `first_values` tells namesakes apart."""

    def __init__(self) -> None:
        self._members: list[tuple[Field, Formula]] = []
        self.labels: list[str] = []
        self.first_values: dict[str, LocalArray] = {}

    def add(self, name: str, field: Field, formula: Formula, time: float) -> None:
        """Add `formula` to the tendency of `field`, which the model calls `name`. Collective."""
        self.first_values[f"{name}.forcing_{len(self.labels)}"] = formula(time)
        self._members.append((field, formula))
        self.labels.append(f"{name}: {name_of(formula.function)}")

    def apply(self, model: Any, dt: float) -> None:
        tendencies = [
            (field, formula(model.time + dt / 2)) for field, formula in self._members
        ]  # of one and the same state
        for field, tendency in tendencies:
            field.owned += dt * tendency.owned
            if isinstance(field, ConfinedVelocity):
                field.confine()
