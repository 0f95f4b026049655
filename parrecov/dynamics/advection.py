"""The operator V_ū of section 5: the transport of v, ρ and θ together, in as many subcycles as the wind needs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..mesh.mesh import Mesh
from ..spaces.faces import wall_indices
from ..spaces.field import Field
from ..spaces.local import LocalArray, refresh
from ..spaces.mass_solver import MassSolver
from ..spaces.projection import Projection
from ..spaces.slopes import find_velocity, make_flux_moments, upward_part
from ..transport.centred import compress
from ..transport.courant import stable_courant
from ..transport.mass_flux import Crossings
from ..transport.scheme import RecoveredScheme, Transported
from .states import Carried, Start
from .wave_terms import WaveTerms


class Change(NamedTuple):
    """The result of transport, on the owned faces and columns. The caller may add to it, to make χ_p."""

    momentum: LocalArray  # M (v_p - v*)
    rho: LocalArray  # ρ_p - ρⁿ
    theta: LocalArray  # θ_p - θⁿ


def _zeros(mesh: Mesh) -> list[Field]:
    """The three fields of a Carried or a Change."""
    return [Field(mesh, space) for space in ("velocity", "rho", "theta")]


def _copy(source: Sequence[LocalArray], out: Sequence[LocalArray]) -> None:
    for array, target in zip(source, out, strict=True):
        target.data[:] = array.data


def _add(addition: Sequence[LocalArray], out: Sequence[LocalArray]) -> None:
    for array, target in zip(addition, out, strict=True):
        target.owned += array.owned


class Advection:
    """Holds χ*, which `load` sets once in a step, and transports it by each estimate of ū. Collective.

    `as_in_paper`, ρ is in flux form throughout. Otherwise it is compressed at the start of its path, as the `waves`
    are, is then advected, and only at the last moves mass by its flux: that too puts ∇·v at the path's ends.
    """

    def __init__(self, mesh: Mesh, waves: WaveTerms, mass_solver: MassSolver, *, as_in_paper: bool) -> None:
        self._mesh, self._waves, self._mass_solver, self._as_in_paper = mesh, waves, mass_solver, as_in_paper
        self._courant_limit = min(stable_courant(mesh, space) for space in ("rho", "theta"))
        self._carried = Carried(*_zeros(mesh))
        self._scheme = RecoveredScheme(
            [
                Transported(self._carried.velocity),
                Transported(self._carried.rho, "conservative" if as_in_paper else "last flux"),
                Transported(self._carried.theta),
            ]
        )
        self._is_recovered = False  # whether the scheme has R of what is now carried
        self._change = Change(*_zeros(mesh))
        self._projections = [Projection(array.space, "A", array.data) for array in self._change]
        self._flux_change = LocalArray(mesh, "velocity")
        # Only subcycles write to these, and until then they take no memory.
        self._saved, self._earlier_change = Carried(*_zeros(mesh)), Change(*_zeros(mesh))

    def load(self, start: Start, impulse: LocalArray, duration: float) -> None:
        """Set χ* from χⁿ and the momentum that the forcing adds in `duration`, which is (1 - α)Δt."""
        carried = self._carried
        find_velocity(start.fluxes, carried.velocity)
        self._accelerate(impulse)
        self._waves.find_departures(start, carried)
        if not self._as_in_paper:
            compress(carried.rho.owned_columns, start.fluxes, duration)
            self._waves.add(start.fluxes, duration, carried.rho, carried.theta)
        refresh(*carried)
        self._is_recovered = False

    def _accelerate(self, momentum: LocalArray) -> None:
        """Add the velocity that has that `momentum` to the owned values of the carried one."""
        fluxes, (sides, levels) = self._flux_change, self._carried.velocity.faces
        self._mass_solver.solve(momentum.owned, fluxes.owned)
        if self._mesh.has_terrain:
            refresh(fluxes, near=True)
        sides += fluxes.faces.sides
        levels += upward_part(fluxes)

    def advect(self, wind: LocalArray, dt: float, courant: float, crossings: Crossings | None) -> Change:
        """The change by the fluxes `wind`, until the next call.

        `wind` has fresh near ghosts, and that Courant number. `crossings` is set to the mass through each face.
        """
        if crossings:
            crossings.clear()
        subcycles = math.ceil(courant / self._courant_limit * (1 - 1e-12))
        if subcycles > 1:
            self._subcycle(wind, dt / subcycles, subcycles, crossings)
        else:
            self._transport(wind, dt, crossings)
        # What `load` added of G only shaped what was transported, and is not in the change. So all goes in here.
        self._waves.add(wind, dt, self._change.rho, self._change.theta)
        if crossings:
            self._waves.add_crossings(wind, dt, crossings)
        return self._change

    def _transport(self, wind: LocalArray, dt: float, crossings: Crossings | None) -> None:
        """Set the change to P (A - 1) J of what is carried."""
        if not self._is_recovered:
            self._scheme.recover()
            self._is_recovered = True
        for projection in self._projections:
            projection.begin()
        targets = [target for projection in self._projections for target in projection.targets]
        tendency = self._waves.theta_tendency(wind)
        self._scheme.advect(wind, dt, targets, crossings, None if tendency is None else {self._carried.theta: tendency})
        for_velocity, *for_scalars = self._projections
        for_velocity.finish_moments()  # The residual needs only the weak form, which saves a solve with M.
        make_flux_moments(self._change.momentum)
        self._change.momentum.data[wall_indices(self._mesh)] = 0
        for projection in for_scalars:
            projection.finish()

    def _subcycle(self, wind: LocalArray, dt: float, count: int, crossings: Crossings | None) -> None:
        """Set the change to the sum of `count` transports of `dt` seconds each."""
        _copy(self._carried, self._saved)
        for array in self._earlier_change:
            array.data.fill(0.0)
        for _ in range(count - 1):
            self._transport(wind, dt, crossings)
            _add(self._change, self._earlier_change)
            self._carry_on(wind, dt)
        self._transport(wind, dt, crossings)
        _add(self._earlier_change, self._change)
        _copy(self._saved, self._carried)
        self._is_recovered = False

    def _carry_on(self, wind: LocalArray, dt: float) -> None:
        """Add the change to what is carried."""
        carried, change = self._carried, self._change
        self._accelerate(change.momentum)
        if not self._as_in_paper:  # What is carried goes on in advective form, so the flux's compression is undone.
            compress(carried.rho.owned_columns, wind, -dt)
        carried.rho.owned += change.rho.owned
        carried.theta.owned += change.theta.owned
        refresh(*carried)
        self._is_recovered = False
