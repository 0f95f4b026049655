"""The processes of an Euler model, in the order in which they act after each step."""

import functools
from collections.abc import Callable
from typing import Any

from ..dynamics.sponge import Sponge
from ..physics.condensation import Condensation
from ..physics.diffusion import Laplacian
from ..physics.forcings import Forcings
from ..physics.process import Process, StartedProcess
from ..physics.relaxation import Relaxation
from ..spaces.field import Field


class Processes:
    """`physics` are the Laplacians, the `users`' processes, the `forcings` and the sponge's `relaxation`.

    The `adjustments` act after all of those. The dynamics has anticipated them, so they make no jump of pressure.
    """

    def __init__(self, users: list[Process]) -> None:
        self._users, self.labels = users, [repr(process) for process in users]
        self.forcings = Forcings()
        self.relaxation: Relaxation | None = None
        self.physics: list[StartedProcess] = []
        self.adjustments: list[StartedProcess] = []

    def start(
        self, model: Any, viscosity: float, diffusivity: float, sponge: Sponge | None, taken: Callable[[], list[str]]
    ) -> None:
        """`taken()` gives the names that the model has so far. Collective."""
        if viscosity or diffusivity:
            self.physics.append(StartedProcess(Laplacian(viscosity, diffusivity), model, []))
        if model.water:
            self.adjustments.append(StartedProcess(Condensation(model.water), model, []))
        for process in self._users:
            self.physics.append(StartedProcess(process, model, taken()))
        self.physics.append(StartedProcess(self.forcings, model, []))
        if sponge and (sponge.relax or any(sponge.sides)):
            self.relaxation = Relaxation(functools.partial(sponge.relaxation_rates, model.mesh))
            self.physics.append(StartedProcess(self.relaxation, model, []))

    @property
    def all(self) -> list[StartedProcess]:
        return [*self.physics, *self.adjustments]

    @property
    def fields(self) -> dict[str, Field]:
        return {name: field for started in self.all for name, field in started.fields.items()}

    @property
    def totals(self) -> dict[str, float]:
        return {name: value for started in self.all for name, value in started.totals.items()}
