"""The forms that χ = (v, ρ, θ) takes during a step of the Euler equations.

A velocity comes in three forms, all laid out alike. The `velocity` has w itself on its levels. `fluxes` have the
volume that passes through each face, which differs where levels slope, and are zero on walls. A `momentum` is the
weak form M v of fluxes, with M their mass matrix: it has no ρ in it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import add_multiple
from ..mesh.mesh import Mesh
from ..spaces.field import Field
from ..spaces.local import LocalArray


class State(NamedTuple):
    """χ as the model holds it."""

    velocity: Field
    rho: Field
    theta: Field


class Start(NamedTuple):
    """χⁿ, with fresh ghosts."""

    fluxes: LocalArray
    rho: LocalArray
    theta: LocalArray
    exner: np.ndarray  # Π, as (cells, layers)
    water: LocalArray | None = None  # the total mixing ratio, in moist air


class Forced(NamedTuple):
    """χ*, as χⁿ and what the forcing adds to it."""

    start: Start
    impulse: LocalArray  # M (v* - vⁿ), straight from the forces: it has none of the mass solver's error
    duration: float  # of the forcing, in s


class Carried(NamedTuple):
    """χ* as it is transported: v*, and the departures of ρ and θ from the background. The paper's ρ is whole."""

    velocity: LocalArray
    rho: LocalArray
    theta: LocalArray


class Advected(NamedTuple):
    """χ_p, on the owned faces and columns."""

    momentum: LocalArray  # M (v_p - vⁿ)
    rho: LocalArray
    theta: LocalArray

    @staticmethod
    def zeros(mesh: Mesh) -> "Advected":
        return Advected(LocalArray(mesh, "velocity"), *Scalars.zeros(mesh))


class Predicted(NamedTuple):
    """χ_p, with what the residual needs beside it."""

    advected: Advected
    outer: int  # the outer iteration that made it, from 0
    water: LocalArray | None = None  # the total mixing ratio, in moist air, with fresh near ghosts


class Scalars(NamedTuple):
    rho: LocalArray
    theta: LocalArray

    @staticmethod
    def zeros(mesh: Mesh) -> "Scalars":
        return Scalars(LocalArray(mesh, "rho"), LocalArray(mesh, "theta"))


class Residual(NamedTuple):
    """χ_rhs, on the owned faces and columns. Its momentum is in the solver's `velocity_rows`."""

    scalars: Scalars | None  # None counts as zero
    outer: int  # the iterations that it is from, counted from 0
    inner: int


class Increment(NamedTuple):
    """Δχ, with fresh near ghosts. A part that is None is zero."""

    fluxes: LocalArray | None
    scalars: Scalars | None


class Estimate:
    """χ_p^{n+1}, with fresh near ghosts. Its velocity is held as a change, so that a steady wind costs no digits."""

    def __init__(self, mesh: Mesh, find_exner: Callable[[np.ndarray, np.ndarray, np.ndarray], None]) -> None:
        self._find_exner = find_exner
        self.flux_change = LocalArray(mesh, "velocity")  # v - vⁿ
        self.has_accelerated = False  # whether that is not zero
        self.rho, self.theta = Scalars.zeros(mesh)
        self._wind = LocalArray(mesh, "velocity")
        self._own_exner = np.zeros_like(self.rho.columns)
        self._exner: np.ndarray | None = None

    def restart(self, start: Start) -> None:
        """Make it χⁿ."""
        self.start = start
        self.flux_change.data.fill(0.0)
        self.rho.data[:] = start.rho.data
        self.theta.data[:] = start.theta.data
        self.has_accelerated, self._exner = False, start.exner

    def exner(self) -> np.ndarray:
        """Π, as (cells, layers), until the next `add` or `restart`. Only those two may change ρ and θ."""
        if self._exner is None:
            self._exner = self._own_exner
            self._find_exner(self.rho.columns, self.theta.columns, self._exner)
        return self._exner

    def find_wind(self, alpha: float, out: LocalArray) -> None:
        """out = ū = vⁿ + α (v - vⁿ)."""
        add_multiple(self.start.fluxes.data, alpha, self.flux_change.data, out.data)

    def advecting_wind(self, alpha: float) -> LocalArray:
        """The fluxes ū, until the next call."""
        if not self.has_accelerated:
            return self.start.fluxes
        self.find_wind(alpha, self._wind)
        return self._wind

    def add(self, increment: Increment) -> None:
        if increment.fluxes:
            self.flux_change.data += increment.fluxes.data
            self.has_accelerated = True
        if increment.scalars:
            self.rho.data += increment.scalars.rho.data
            self.theta.data += increment.scalars.theta.data
            self._exner = None
