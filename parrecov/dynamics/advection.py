"""The operator V_ū of section 5: the transport of v, ρ and θ together, in as many subcycles as the wind needs."""

import math

import numpy as np

from ..kernels.kernel import kernel
from ..kernels.spans import layers
from ..mesh.mesh import Mesh
from ..spaces.faces import wall_indices
from ..spaces.local import LocalArray, refresh
from ..spaces.mass_solver import MassSolver
from ..spaces.projection import Projection
from ..spaces.slopes import make_flux_moments, make_velocity, upward_part
from ..transport.centred import add_convergence, compress
from ..transport.courant import stable_courant
from ..transport.mass_flux import Crossings, add_centred_crossings
from ..transport.scheme import RecoveredScheme, Transported
from .semi_implicit import Settings
from .states import Advected, Carried, Estimate, Forced
from .wave_terms import WaveTerms


@kernel
def _mean_departure(first: np.ndarray, second: np.ndarray, background: np.ndarray, out: np.ndarray) -> None:
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            out[cell, k] = 0.5 * (first[cell, k] + second[cell, k]) - background[cell, k]


def _find_mean(first: LocalArray, second: LocalArray, background: np.ndarray | None, out: LocalArray) -> None:
    """Of two scalars, on the owned columns, less any `background`."""
    background = np.zeros_like(first.columns[:1]) if background is None else background
    _mean_departure(first.columns, second.columns, background, out.owned_columns)


class Advection:
    """Finds χ_p, which it holds as `advected`, and can correct it for another wind. Collective.

    In the paper's iteration ρ is in flux form throughout. Otherwise it is compressed at the start of its path, as the
    `waves` are, is then advected, and only at the last moves mass by its flux: that too puts ∇·v at the path's ends.
    A wind is fluxes with fresh near ghosts. The mass that it moves through each face goes to `crossings`.
    """

    def __init__(
        self, mesh: Mesh, waves: WaveTerms, mass_solver: MassSolver, settings: Settings, *, with_theta: bool
    ) -> None:
        self._mesh, self._waves, self._mass_solver = mesh, waves, mass_solver
        self._as_in_paper = settings.paper_iteration
        self._courant_limit = min(stable_courant(mesh, space) for space in ("rho", "theta"))
        self._carried = Carried(*(LocalArray(mesh, space) for space in Carried._fields))
        members = [
            Transported(self._carried.velocity, closed=True),
            Transported(self._carried.rho, "conservative" if self._as_in_paper else "last flux"),
            Transported(self._carried.theta),
        ]
        self._scheme = RecoveredScheme(members if with_theta else members[:2], settings.precision)
        self.advected = Advected.zeros(mesh)
        self._change = Advected.zeros(mesh)  # by one sweep of the scheme
        self._projections = [Projection(array.space, "A", array.data, settings.precision) for array in self._change]
        self._fluxes = LocalArray(mesh, "velocity")

    def advect(
        self, chi_star: Forced, wind: LocalArray, dt: float, courant: float, crossings: Crossings | None
    ) -> None:
        """χ_p = V_wind(χ*), for a wind with that Courant number."""
        if crossings:
            crossings.clear()
        self._carry(chi_star)
        subcycles = max(math.ceil(courant / self._courant_limit * (1 - 1e-12)), 1)
        so_far = Advected(chi_star.impulse, chi_star.start.rho, chi_star.start.theta)
        for subcycle in range(subcycles):
            if subcycle:
                self._carry_on(wind, dt / subcycles)
            self._sweep(wind, dt / subcycles, crossings, centred=False)
            for before, change, out in zip(so_far, self._change, self.advected, strict=True):
                np.add(before.owned, change.owned, out=out.owned)
            so_far = self.advected
        # What `_carry` added of G only shaped what was transported, and is not in the change. So all goes in here.
        self._waves.add(wind, dt, self.advected.rho, self.advected.theta)
        if crossings:
            self._waves.add_crossings(wind, dt, crossings)

    def correct(self, chi_new: Estimate, dt: float, crossings: Crossings | None) -> None:
        """Add to χ_p what the wind v - vⁿ of `chi_new` does in `dt` seconds, to first order.

        That is one centred stage, on the state half way between χⁿ and `chi_new`. For ρ the mean on each face will do.
        """
        start, change, carried, advected = chi_new.start, chi_new.flux_change, self._carried, self.advected
        chi_new.find_wind(0.5, carried.velocity)
        _find_mean(start.rho, chi_new.rho, None, carried.rho)
        _find_mean(start.theta, chi_new.theta, self._waves.theta_at_rest, carried.theta)
        refresh(*carried)
        make_velocity(carried.velocity)
        self._sweep(change, dt, None, centred=True)
        advected.momentum.owned += self._change.momentum.owned
        advected.theta.owned += self._change.theta.owned
        self._waves.add_to_theta(change, dt, advected.theta)
        add_convergence(carried.rho.columns, change, dt, advected.rho.owned_columns)
        if crossings:
            add_centred_crossings(carried.rho.columns, change, dt, crossings)

    def _carry(self, chi_star: Forced) -> None:
        """Make χ* what is carried."""
        carried, (start, impulse, duration) = self._carried, chi_star
        self._mass_solver.solve(impulse.owned, carried.velocity.owned)
        carried.velocity.owned += start.fluxes.owned
        _find_mean(start.rho, start.rho, None if self._as_in_paper else self._waves.rho_at_rest, carried.rho)
        _find_mean(start.theta, start.theta, self._waves.theta_at_rest, carried.theta)
        if not self._as_in_paper:
            compress(carried.rho.owned_columns, start.fluxes, duration)
            self._waves.add(start.fluxes, duration, carried.rho, carried.theta)
        refresh(*carried)
        make_velocity(carried.velocity)

    def _accelerate(self, momentum: LocalArray) -> None:
        """Add the velocity that has that `momentum` to the owned values of the carried one."""
        fluxes, (sides, levels) = self._fluxes, self._carried.velocity.faces
        self._mass_solver.solve(momentum.owned, fluxes.owned)
        if self._mesh.has_terrain:
            refresh(fluxes, near=True)
        sides += fluxes.faces.sides
        levels += upward_part(fluxes)

    def _sweep(self, wind: LocalArray, dt: float, crossings: Crossings | None, *, centred: bool) -> None:
        """Set the change to P (A - 1) J of what is carried."""
        for projection in self._projections:
            projection.begin()
        targets = {
            field: projection.targets for field, projection in zip(self._carried, self._projections, strict=True)
        }
        if centred:
            del targets[self._carried.rho]
        tendency = self._waves.theta_tendency(wind)
        tendencies = None if tendency is None else {self._carried.theta: tendency}
        self._scheme.advect(wind, dt, targets, crossings, tendencies, centred=centred)
        for_velocity, *for_scalars = self._projections
        for_velocity.finish_moments()  # The residual needs only the weak form, which saves a solve with M.
        make_flux_moments(self._change.momentum)
        self._change.momentum.data[wall_indices(self._mesh)] = 0
        for projection in for_scalars:
            projection.finish()

    def _carry_on(self, wind: LocalArray, dt: float) -> None:
        """Add the change to what is carried."""
        carried, change = self._carried, self._change
        self._accelerate(change.momentum)
        if not self._as_in_paper:  # What is carried goes on in advective form, so the flux's compression is undone.
            compress(carried.rho.owned_columns, wind, -dt)
        carried.rho.owned += change.rho.owned
        carried.theta.owned += change.theta.owned
        refresh(*carried)
