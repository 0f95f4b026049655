"""Users' functions of position, time and state, whose arguments are matched by name."""

import inspect
from collections.abc import Callable
from typing import Any

from ..mesh.mesh import Mesh
from ..runtime.errors import InputError, require_choice
from ..runtime.functions import evaluate
from ..spaces.field import Field, component_names
from ..spaces.sampling import node_positions

Variables = dict[str, Callable[[], Field]]


class Formula:
    """`function` at the nodes of `space`. Its arguments name coordinates, the time t, or `variables`.

    The variable "velocity" is known by its components. An argument with a default that names nothing keeps it.
    """

    def __init__(self, mesh: Mesh, variables: Variables, function: Any, space: str, what: str) -> None:
        require_choice("space", space, ["rho", "theta", "velocity"])
        self._mesh, self._variables, self.function, self._space, self._what = mesh, variables, function, space, what
        known = [*mesh.coordinate_names, "t", *component_names(mesh), *(n for n in variables if n != "velocity")]
        try:
            parameters = inspect.signature(function).parameters.values() if callable(function) else []
        except ValueError:
            raise InputError(f"{what} has no named arguments. Wrap it, as in 'lambda z: np.exp(z)'.") from None
        for parameter in parameters:
            is_named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
            if not (is_named and parameter.name in known) and parameter.default is parameter.empty:
                raise InputError(f"{what} has the argument '{parameter}'. Name each after one of: {', '.join(known)}.")
        self._wanted = [parameter.name for parameter in parameters if parameter.name in known]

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
        what = f"{self._what} at t = {time:g} s"
        result.set_nodes(evaluate(mesh.comm, call, mesh.coordinate_names, points, what, components))
        return result
