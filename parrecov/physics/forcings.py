"""The forcings and diagnostics that a user adds to a model. All is collective."""

import numbers
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any

from ..air.sounding import Sounding
from ..mesh.mesh import Mesh
from ..runtime.errors import InputError, together
from ..runtime.functions import accepts
from ..spaces.field import Field, require_same_mesh
from ..spaces.local import LocalArray
from .formulas import Formula


def name_of(function: Any) -> str:
    """What stands for a background or a forcing among a run's parameters."""
    if is_dataclass(function) or isinstance(function, Sounding) or not callable(function):
        return repr(function)
    return getattr(function, "__name__", "function")


class Forcings:
    """`labels` names them, and `first_values` tells apart those with one name."""

    def __init__(self) -> None:
        self._members: list[tuple[Field, Formula]] = []
        self.labels: list[str] = []
        self.first_values: dict[str, LocalArray] = {}

    def add(self, name: str, field: Field, formula: Formula, time: float) -> None:
        self.first_values[f"{name}.forcing_{len(self.labels)}"] = formula(time)
        self._members.append((field, formula))
        self.labels.append(f"{name}: {name_of(formula.function)}")

    def apply(self, time: float, dt: float) -> None:
        """One forward Euler step from `time`. All forcings see the same state."""
        for field, rate in [(field, formula(time + dt / 2)) for field, formula in self._members]:
            field.owned += dt * rate.owned


class Diagnostics:
    """Functions of no arguments: `numbers` for the time series, and `fields` for the snapshots."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.numbers: dict[str, Callable[[], Any]] = {}
        self.fields: dict[str, Callable[[], Field]] = {}

    def add(self, name: str, function: Callable[[], Any]) -> None:
        if not callable(function) or not accepts(function, 0):
            raise InputError(f"the diagnostic {name} must be a function of no arguments, such as 'lambda: ...'.")
        if isinstance(value := function(), Field) and value.space.name in ("rho", "theta"):
            require_same_mesh(self, value)
            self.fields[name] = function
        elif len(set(map(repr, self.mesh.comm.allgather(self._number(name, value))))) > 1:
            raise InputError(f"the diagnostic {name} differs between ranks. Use a Field's integral, min or max.")
        else:
            self.numbers[name] = function

    def _number(self, name: str, value: Any) -> float:
        with together(self.mesh.comm):
            if not isinstance(value, numbers.Real):
                raise InputError(
                    f"the diagnostic {name} must give one number, or a Field in the space 'rho' or 'theta', "
                    f"not {value!r:.60}."
                )
        return float(value)

    def measure(self) -> dict[str, float]:
        return {name: self._number(name, function()) for name, function in self.numbers.items()}

    def __repr__(self) -> str:
        return f"model on a {self.mesh}"
