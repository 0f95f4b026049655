"""A user's choice among a model's variables."""

from collections.abc import Iterable
from typing import Any

from ..physics.formulas import Variables
from ..runtime.errors import InputError
from ..runtime.names import unknown_name
from ..spaces import components, layout
from ..spaces.arithmetic import require_same_mesh
from ..spaces.field import Field
from ..spaces.layout import Variable


class Selection:
    """Those of the `known` variables that `names` lists. A velocity is chosen whole, or by component. Collective."""

    def __init__(self, known: Variables, names: Any) -> None:
        names = [names] if isinstance(names, str) else list(names) if isinstance(names, Iterable) else [names]
        if not names:
            raise InputError("the list of variables is empty. Name one or more.")
        letters = list(components.component_names(known["velocity"]().mesh)) if "velocity" in known else []
        for name in names:
            if not isinstance(name, str) or name not in (*known, *letters):
                raise InputError(unknown_name("variable", name, [*known, *letters]))
        self.names = list(dict.fromkeys(each for name in names for each in (letters if name == "velocity" else [name])))
        self._makers = {name: known[name] for name in ("velocity" if name in letters else name for name in self.names)}
        first, *others = self.fields().values()
        for field in others:
            require_same_mesh(first, field)
        self.mesh = first.mesh

    def fields(self) -> dict[str, Field]:
        """As they are now."""
        return {name: make() for name, make in self._makers.items()}

    def snapshot(self, time: float) -> dict[str, Variable]:
        """All that a snapshot of them holds."""
        chosen = layout.over_time(self.mesh, [time], [components.variables(self.fields(), self.names)])
        return layout.plan(self.mesh) | chosen | layout.axis_variables(self.mesh)
