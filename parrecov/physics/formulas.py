"""Users' functions of position, time and state, whose arguments are matched by name."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..mesh.mesh import Mesh
from ..runtime.errors import InputError, require_choice
from ..runtime.functions import evaluate, unrepeatable_part
from ..runtime.names import unknown_name
from ..spaces.components import component_names
from ..spaces.field import Field
from ..spaces.sampling import node_positions

Variables = dict[str, Callable[[], Field]]


class Formula:
    """`function` at the nodes of `space`. Its arguments name coordinates, the time t, or `variables`.

    The variable "velocity" is known by its components. An argument with a default keeps it, if it names nothing or
    one of the `derived` variables.
    """

    def __init__(
        self, mesh: Mesh, variables: Variables, derived: Variables, function: Any, space: str, what: str
    ) -> None:
        require_choice("space", space, ["rho", "theta", "velocity", "ground"])
        self._mesh, self.function, self._space, self._what = mesh, function, space, what
        self._variables = derived | variables
        known = [*mesh.coordinate_names, "t", *component_names(mesh), *(n for n in variables if n != "velocity")]
        try:
            parameters = inspect.signature(function).parameters.values() if callable(function) else []
        except ValueError:
            raise InputError(f"{what} has no named arguments. Wrap it, as in 'lambda z: np.exp(z)'.") from None
        self._wanted = []
        for parameter in parameters:
            is_named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
            is_required = parameter.default is parameter.empty
            if is_named and (parameter.name in known or (is_required and parameter.name in derived)):
                self._wanted.append(parameter.name)
            elif is_required and not is_named:
                raise InputError(f"{what} has the argument '{parameter}'. Name each, as in 'lambda x, z: f(x, z)'.")
            elif is_required:
                choice = unknown_name("variable", parameter.name, [*known, *derived])
                raise InputError(f"{what} has the argument '{parameter}', but {choice}")

    def _chance(self, time: float, values: dict[str, Any], components: int) -> float:
        """The function's `unrepeatable_part`. Formulas are evaluated in every step, so each is tried only once."""
        mesh, function, names = self._mesh, self.function, [name for name in self._wanted if name != "t"]
        key = Formula, getattr(function, "__code__", type(function))
        if key not in mesh.shared and callable(function):
            constant = {"t": time} if "t" in self._wanted else {}

            @functools.wraps(function)
            def call(_: np.ndarray, *arrays: np.ndarray) -> Any:
                return function(**constant, **dict(zip(names, arrays, strict=True)))

            arguments = [values[name] for name in (mesh.coordinate_names[0], *names)]
            mesh.shared[key] = unrepeatable_part(mesh.comm, call, arguments, max(components, 1), self._what)
        return mesh.shared.get(key, 0.0)

    def __call__(self, time: float) -> Field:
        """The result for the state as it is now. Collective."""
        mesh, points = self._mesh, node_positions(self._mesh, self._space)
        values: dict[str, Any] = {"t": time, **dict(zip(mesh.coordinate_names, points, strict=True))}
        for name in self._wanted:
            if name not in values:
                field, parts = (name, [name]) if name in self._variables else ("velocity", list(component_names(mesh)))
                values |= zip(parts, self._variables[field]().at_nodes_of(self._space), strict=True)

        def call(*position: Any) -> Any:
            function = self.function
            return function(**{name: values[name] for name in self._wanted}) if callable(function) else function

        result = Field(mesh, self._space)
        components = result.space.components if self._space == "velocity" else 0
        result.chance = result.as_held(self._chance(time, values, components))
        what = f"{self._what} at t = {time:g} s"
        result.set_nodes(evaluate(mesh.comm, call, mesh.coordinate_names, points, what, components))
        return result
