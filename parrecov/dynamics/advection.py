"""The operator V_ū of section 5: the transport of v, ρ and θ together, in as many subcycles as the wind needs."""

import math
from typing import NamedTuple

from ..mesh.mesh import Mesh
from ..spaces.faces import wall_indices
from ..spaces.field import Field
from ..spaces.local import LocalArray, refresh
from ..spaces.mass_solver import MassSolver
from ..spaces.projection import Projection
from ..spaces.slopes import find_velocity, make_flux_moments
from ..transport.centred import compress
from ..transport.courant import stable_courant
from ..transport.mass_flux import Crossings
from ..transport.scheme import RecoveredScheme, Transported
from .wave_terms import WaveTerms


class State(NamedTuple):
    """χ, or a change of it."""

    velocity: Field
    rho: Field
    theta: Field

    @staticmethod
    def zeros(mesh: Mesh) -> "State":
        return State(*(Field(mesh, space) for space in State._fields))

    def take(self, other: "State") -> None:
        """Copy the values of `other`, ghosts included."""
        for field, source in zip(self, other, strict=True):
            field.data[:] = source.data

    def add(self, other: "State") -> None:
        for field, addition in zip(self, other, strict=True):
            field.owned += addition.owned


class Advection:
    """`begin` once in a step, and then `advect` with each estimate of ū. Winds are fluxes. Collective.

    `as_in_paper`, ρ is in flux form throughout. Otherwise it is compressed as the `waves` are, at the start
    of its path, is advected, and only then moves mass by its flux: that too puts ∇·v at the path's ends.
    """

    def __init__(self, mesh: Mesh, waves: WaveTerms, mass_solver: MassSolver, *, as_in_paper: bool) -> None:
        self._mesh, self._waves, self._mass_solver, self._as_in_paper = mesh, waves, mass_solver, as_in_paper
        self._courant_limit = min(stable_courant(mesh, space) for space in ("rho", "theta"))
        self._carried, self._change = State.zeros(mesh), State.zeros(mesh)
        self._scheme = RecoveredScheme(
            [
                Transported(self._carried.velocity),
                Transported(self._carried.rho, "conservative" if as_in_paper else "last flux"),
                Transported(self._carried.theta),
            ]
        )
        self._projections = [Projection(field.space, "A", field.data) for field in self._change]
        self._is_recovered = False
        # Only subcycles write to these, and until then they take no memory.
        self._first_carried, self._earlier_change = State.zeros(mesh), State.zeros(mesh)
        self._velocity_change = LocalArray(mesh, "velocity")

    def begin(self, start: State, forced_velocity: LocalArray, duration: float) -> None:
        """Take χ* from `start`, which is χⁿ with fresh ghosts, and the fluxes v*. `duration` is (1 - α)Δt."""
        carried = self._carried
        carried.velocity.owned[:] = forced_velocity.owned
        carried.rho.owned[:], carried.theta.owned[:] = start.rho.owned, start.theta.owned
        self._waves.departures(carried.rho, carried.theta)
        if not self._as_in_paper:
            compress(carried.rho.owned_columns, start.velocity, duration)
            self._waves.add(start.velocity, duration, carried.rho, carried.theta)
        refresh(*carried)
        find_velocity(carried.velocity, carried.velocity)
        self._is_recovered = False

    def advect(self, wind: LocalArray, dt: float, courant: float, crossings: Crossings | None) -> State:
        """The owned values of ρ_p - ρⁿ, θ_p - θⁿ and M (v_p - v*), until the next call.

        `wind` has fresh ghosts, and that Courant number. `crossings` is set to the mass through each face.
        """
        if crossings:
            crossings.clear()
        subcycles = math.ceil(courant / self._courant_limit * (1 - 1e-12))
        if subcycles > 1:
            self._subcycle(wind, dt / subcycles, subcycles, crossings)
        else:
            self._transport(wind, dt, crossings)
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
        for_velocity.finish_moments()
        make_flux_moments(self._change.velocity)
        self._change.velocity.data[wall_indices(self._mesh)] = 0
        for projection in for_scalars:
            projection.finish()

    def _subcycle(self, wind: LocalArray, dt: float, count: int, crossings: Crossings | None) -> None:
        """Set the change to the sum of `count` transports of `dt` seconds each."""
        self._first_carried.take(self._carried)
        for field in self._earlier_change:
            field.data.fill(0.0)
        for _ in range(count - 1):
            self._transport(wind, dt, crossings)
            self._earlier_change.add(self._change)
            self._carry_on(wind, dt)
        self._transport(wind, dt, crossings)
        self._change.add(self._earlier_change)
        self._carried.take(self._first_carried)
        self._is_recovered = False

    def _carry_on(self, wind: LocalArray, dt: float) -> None:
        """Add the change to what is carried."""
        carried, change, velocity_change = self._carried, self._change, self._velocity_change
        self._mass_solver.solve(change.velocity.owned, velocity_change.owned)
        if self._mesh.has_terrain:
            refresh(velocity_change, near=True)
            find_velocity(velocity_change, velocity_change)
        carried.velocity.owned += velocity_change.owned
        if not self._as_in_paper:  # What is carried goes on in advective form, so the flux's compression is undone.
            compress(carried.rho.owned_columns, wind, -dt)
        carried.rho.owned += change.rho.owned
        carried.theta.owned += change.theta.owned
        refresh(*carried)
        self._is_recovered = False
