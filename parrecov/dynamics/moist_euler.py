"""What water adds to the Euler equations: its weight, its heat capacity, and its latent heat."""

import numpy as np

from ..air.hydrostatic import Hydrostatic
from ..air.moist_air import expansion_coefficient, isobaric_heating, pressure_of
from ..air.water import MoistAir, Water
from ..kernels.kernel import kernel
from ..kernels.spans import layers
from ..mesh.connectivity import Connectivity
from ..spaces.faces import Faces
from ..spaces.field import Field, volume_weights
from ..spaces.levels import on_levels
from ..spaces.local import LocalArray, refresh
from ..transport.tracers import Tracers
from .coriolis import Coriolis
from .dry_euler import DryEuler
from .semi_implicit import Settings
from .sponge import Sponge
from .states import Advected, Forced, Predicted, Start, State
from .stratification import Stratification
from .wave_terms import WaveTerms


@kernel
def _add_expansion(
    mesh: Connectivity, air: MoistAir, volumes: np.ndarray, wind: Faces, dt: float, out: np.ndarray
) -> None:
    for cell in range(len(volumes)):
        for k in layers(out.shape[-1]):
            outflow = wind.levels[cell, k + 1] - wind.levels[cell, k - 1]  # of the layers below and above
            for side in range(2 * len(mesh.axes)):
                facet = mesh.facets[cell, side]
                outflow += mesh.outward[cell, side] * (wind.sides[facet, k - 1] + wind.sides[facet, k])
            coefficient = expansion_coefficient(air.vapour[cell, k], air.cloud[cell, k] + air.rain[cell, k])
            out[cell, k] -= dt * coefficient * air.theta[cell, k] * 0.5 * outflow / volumes[cell, k]


@kernel
def _find_pressure(exner: np.ndarray, out: np.ndarray) -> None:
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            out[cell, k] = pressure_of(exner[cell, k])


@kernel
def _anticipate(
    air: MoistAir, exner: np.ndarray, pressure: np.ndarray, heated: np.ndarray, heating: np.ndarray, total: np.ndarray
) -> None:
    """Find θ as condensation would leave it `heated`, that `heating` in K, and the `total` water."""
    for cell in range(len(exner)):
        for k in layers(exner.shape[-1]):
            theta, vapour, cloud = air.theta[cell, k], air.vapour[cell, k], air.cloud[cell, k]
            warming = isobaric_heating(theta, exner[cell, k], pressure[cell, k], vapour, cloud, air.rain[cell, k])
            heated[cell, k] = theta + warming
            heating[cell, k] = warming
            total[cell, k] = vapour + cloud + air.rain[cell, k]


class _MoistWaveTerms(WaveTerms):
    """G, with the term -Aθ ∇·v by which the water's heat capacity changes the speed of sound."""

    def __init__(
        self, background: Hydrostatic, stratification: Stratification, water: Water, *, as_in_paper: bool
    ) -> None:
        super().__init__(background, stratification, as_in_paper=as_in_paper)
        self._air = water.air

    def add_to_theta(self, wind: LocalArray, dt: float, theta: LocalArray) -> None:
        super().add_to_theta(wind, dt, theta)
        volumes = volume_weights(wind.mesh, "theta")
        _add_expansion(wind.mesh.connectivity, self._air, volumes, wind.faces, dt, theta.columns)


class MoistEuler(DryEuler):
    """The `Equations` with `water`, whose species are among the `tracers`.

    Water condenses only after the step, in a process. But rising cloud must not feel the dry stratification
    meanwhile, so each transport also estimates the latent heating, adds it to θ, and leaves it in
    `water.anticipated_heating` for that process to take back.
    """

    _MOST_CORRECTED_PATH = 0.4  # The water takes the correction along its path, and that mismatch weakens updraughts.

    def __init__(
        self,
        state: State,
        tracers: Tracers,
        water: Water,
        background: Hydrostatic,
        sponge: Sponge | None,
        coriolis: Coriolis | None,
        settings: Settings,
    ) -> None:
        self._water = water
        super().__init__(state, tracers, background, sponge, coriolis, settings)
        tracers.early = list(water.species.values())
        self._start_water, self._advected_water, self._heated = (LocalArray(self._mesh, "theta") for _ in range(3))
        self._start = self._start._replace(water=self._start_water)
        self._node_pressure = np.zeros_like(state.theta.owned_columns)  # in Pa, at the start

    def _cloud(self) -> Field:
        return self._water.cloud

    def _make_waves(self) -> WaveTerms:
        as_in_paper = self._settings.paper_iteration
        return _MoistWaveTerms(self._background, self._stratification, self._water, as_in_paper=as_in_paper)

    def begin(self, dt: float) -> Start:
        np.add(self._water.vapour.owned, self._water.cloud.owned, out=self._start_water.owned)
        if "rain" in self._water.species:
            self._start_water.owned_columns += self._water.air.rain
        refresh(self._start_water, near=True)
        chi_n = super().begin(dt)
        self._node_exner = on_levels(self._mesh, chi_n.exner[: self._mesh.columns])
        _find_pressure(self._node_exner, self._node_pressure)
        return chi_n

    def transport(self, chi_star: Forced, u_bar: LocalArray, dt: float, outer: int) -> Predicted:
        """The heating is for the pressure at the step's start: if it followed the iteration's, sound would grow."""
        chi_p = super().transport(chi_star, u_bar, dt, outer)
        momentum, rho, theta = chi_p.advected
        # An early estimate only shapes the next wind, and hardly that in a step that is short beside 1/N.
        is_rough = outer < self._settings.outer - 1 and dt * self._stratification.frequencies.max() < 1
        moved = dict(zip(self._water.species, self._tracers.move_early(rho, is_rough=is_rough), strict=True))
        air = self._water.air._replace(theta=theta.columns, **moved)
        results = self._heated.columns, self._water.anticipated_heating, self._advected_water.columns
        _anticipate(air, self._node_exner, self._node_pressure, *results)
        refresh(self._advected_water, near=True)
        return Predicted(Advected(momentum, rho, self._heated), outer, self._advected_water)
