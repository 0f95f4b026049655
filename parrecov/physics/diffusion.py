"""The processes that diffuse momentum, heat and tracers with given coefficients."""

from typing import Any

import numpy as np

from ..runtime.errors import InputError, require_not_negative
from ..runtime.timers import timers
from ..spaces.field import Field
from ..spaces.local import LocalArray, refresh
from .process import Process
from .scalar_mixing import scalar_mixing
from .stress import stress


def diffuse(model: Any, viscosity: np.ndarray | float, diffusivity: np.ndarray | float, dt: float) -> None:
    """A step of the viscous stress, and of the fluxes of θ and all tracers. Collective.

    The coefficients are in m²/s, as numbers or for the owned cells.
    """
    mesh, rho, scalars = model.mesh, model.rho, [model.theta, *model.tracers.values()]
    for_velocity, for_scalars = LocalArray(mesh, "rho"), LocalArray(mesh, "rho")
    for_velocity.owned_columns[:], for_scalars.owned_columns[:] = (
        rho.owned_columns * K for K in (viscosity, diffusivity)
    )
    refresh(rho, for_velocity, for_scalars)
    if np.ndim(viscosity) or viscosity:
        stress(mesh).step(model.velocity, rho.columns, for_velocity.columns, dt, s=1)
        if model.v:  # Nothing varies across the slice, so that wind is mixed as a scalar is.
            scalar_mixing(mesh, "rho").step([model.v], rho.columns, for_velocity.columns, dt)
    heating = model.water.anticipated_heating if model.water else 0.0
    model.theta.owned_columns[:] -= heating  # The water that gives it has yet to condense, and is mixed as vapour.
    for space in "rho", "theta":
        if (fields := [field for field in scalars if field.space.name == space]) and (
            np.ndim(diffusivity) or diffusivity
        ):
            scalar_mixing(mesh, space).step(fields, rho.columns, for_scalars.columns, dt)
    model.theta.owned_columns[:] += heating


def smooth_wind(model: Any, viscosity: float, dt: float) -> None:
    """A step of ν∇²v, for the velocity and any wind across a slice. Collective."""
    ones = np.ones((len(model.mesh.cells), model.mesh.layers))
    stress(model.mesh).step(model.velocity, ones, viscosity * ones, dt, s=0)
    if model.v:
        smooth(model.v, viscosity, dt)


def smooth(field: Field, diffusivity: float, dt: float) -> None:
    """A step of κ∇²q. Collective."""
    ones = np.ones((len(field.mesh.cells), field.mesh.layers))
    scalar_mixing(field.mesh, field.space.name).step([field], ones, diffusivity * ones, dt)


class Diffusion(Process):
    """The divergence of the stress 2ρνS, and of the flux -ρκ∇q of θ, the water and each tracer.

    The `viscosity` ν and the `diffusivity` κ are in m²/s. Each is a number or a formula.
    """

    def __init__(self, viscosity: Any = 0.0, diffusivity: Any = 0.0) -> None:
        self.viscosity = viscosity if callable(viscosity) else require_not_negative("viscosity", viscosity)
        self.diffusivity = diffusivity if callable(diffusivity) else require_not_negative("diffusivity", diffusivity)
        self._is_checked = False

    def _formulas(self) -> dict[str, tuple[Any, str]]:
        return {"viscosity": (self.viscosity, "rho"), "diffusivity": (self.diffusivity, "rho")}

    def _coefficient(self, model: Any, name: str, time: float) -> Any:
        if not callable(given := getattr(self, name)):
            return given
        field = model.formula(given, "rho", f"the {name}")(time)
        if (least := field.min()) < 0:
            raise InputError(f"the {name} falls to {least:g} m²/s at t = {time:g} s. It must not be negative.")
        return field.owned_columns

    def check(self, model: Any, dt: float) -> None:
        if not self._is_checked:
            for name in "viscosity", "diffusivity":
                self._coefficient(model, name, model.time)
        self._is_checked = True

    def apply(self, model: Any, dt: float) -> None:
        with timers("diffusion"):
            viscosity, diffusivity = (
                self._coefficient(model, name, model.time + dt / 2) for name in ("viscosity", "diffusivity")
            )
            diffuse(model, viscosity, diffusivity, dt)


class Laplacian(Process):
    """A model's own `viscosity` and `diffusivity`: ν∇²v, and κ∇²θ′ for θ's departure from the background."""

    def __init__(self, viscosity: float, diffusivity: float) -> None:
        self.viscosity, self.diffusivity = viscosity, diffusivity

    def check(self, model: Any, dt: float) -> None:
        stress(model.mesh).parts(max(self.viscosity, self.diffusivity), dt, s=0)

    def apply(self, model: Any, dt: float) -> None:
        if self.viscosity:
            smooth_wind(model, self.viscosity, dt)
        if self.diffusivity:
            departure = model.theta - model.theta_background
            smooth(departure, self.diffusivity, dt)
            model.theta.owned[:] = model.theta_background.owned + departure.owned
