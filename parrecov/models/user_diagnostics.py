"""The diagnostics that a user adds to a model. All is collective."""

import numbers
from collections.abc import Callable
from typing import Any

from ..mesh.mesh import Mesh
from ..runtime.errors import InputError, together
from ..runtime.functions import accepts
from ..runtime.rounding import unwrapped
from ..spaces.arithmetic import require_same_mesh
from ..spaces.field import SCALARS, Field


class UserDiagnostics:
    """Functions of no arguments: `numbers` for the time series, and `fields` for the snapshots."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.numbers: dict[str, Callable[[], Any]] = {}
        self.fields: dict[str, Callable[[], Field]] = {}

    def add(self, name: str, function: Callable[[], Any]) -> None:
        if not callable(function) or not accepts(function, 0):
            raise InputError(f"the diagnostic {name} must be a function of no arguments, such as 'lambda: ...'.")
        if isinstance(value := function(), Field) and value.space.name in SCALARS:
            require_same_mesh(self, value)
            self.fields[name] = function
        elif len(set(map(repr, self.mesh.comm.allgather(self._number(name, value))))) > 1:
            raise InputError(f"the diagnostic {name} differs between ranks. Use a Field's integral, min or max.")
        else:
            self.numbers[name] = function

    def _number(self, name: str, value: Any) -> float:
        value = unwrapped(value)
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
