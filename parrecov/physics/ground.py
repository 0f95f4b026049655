"""What the ground gives to the air, and takes from it."""

from typing import Any

import numpy as np

from ..air.moist_air import EPSILON
from ..air.thermodynamics import C_P, cell_mean, exner
from ..kernels.sparse import Operator
from ..runtime.errors import InputError, real_number, require_positive
from ..runtime.rounding import apart
from ..runtime.startup import MPI
from ..spaces.local import LocalArray, refresh
from ..spaces.neighbours import centre_velocity
from ..spaces.slopes import cell_squeeze
from .facets import facets_of
from .process import Process

_KARMAN = 0.4


def _flux(name: str, value: Any) -> Any:
    if not callable(value) and np.isnan(number := real_number(value)):
        raise InputError(f"{name} must be a finite number or a formula, not {value!r}.")
    return value if callable(value) else number


class Ground(Process):
    """Fluxes into the lowest level, and drag on the lowest layer. List it before the diffusion that spreads them.

    `heat_flux` is w′θ′ in K m/s and `vapour_flux` is w′r′ in m/s, over the plan. Each is a number or a formula.
    With a `roughness` length in m, the drag is that of a neutral logarithmic wind up to the lowest layer's middle.
    It keeps the totals "heat_from_ground" in J, and in moist air "vapour_from_ground" in kg.
    """

    def __init__(self, heat_flux: Any = 0.0, vapour_flux: Any = 0.0, roughness: float | None = None) -> None:
        self.heat_flux, self.vapour_flux = _flux("heat_flux", heat_flux), _flux("vapour_flux", vapour_flux)
        self.roughness = None if roughness is None else require_positive("roughness", roughness)

    def start(self, model: Any) -> None:
        mesh = model.mesh
        if self.vapour_flux and not model.water:
            raise InputError("the ground has a vapour_flux, but the air is dry. Use a moist background, or moist=True.")
        self.totals = {"heat_from_ground": 0.0} | ({"vapour_from_ground": 0.0} if model.water else {})
        self._depths = cell_squeeze(mesh)[: mesh.columns, None] * mesh.geometry.thickness[0]  # volume over ground
        if self.roughness:
            middles = cell_squeeze(mesh)[: mesh.columns, None] * mesh.heights[0]
            lowest = mesh.comm.allreduce(float(middles.min()), MPI.MIN)
            if self.roughness >= lowest:
                raise InputError(
                    "the roughness length is {} m, and the first level of the wind is at {} m. "
                    "Give a smaller one, or thicken the lowest layer.".format(*apart(self.roughness, lowest))
                )
            self._drag = (_KARMAN / np.log(middles / self.roughness)) ** 2
            self._to_facets = Operator(facets_of(mesh).mean[mesh.facets.owned])

    def _formulas(self) -> dict[str, tuple[Any, str]]:
        return {"heat_flux": (self.heat_flux, "ground"), "vapour_flux": (self.vapour_flux, "ground")}

    def check(self, model: Any, dt: float) -> None:
        for name in "heat_flux", "vapour_flux":
            model.formula(getattr(self, name), "ground", f"the {name}")

    def _gain(self, model: Any, name: str, dt: float) -> np.ndarray:
        """Of the lowest node, which stands for half of the lowest layer; shape (columns, 1)."""
        flux = getattr(self, name)
        if callable(flux):
            flux = model.formula(flux, "ground", f"the {name}")(model.time + dt / 2).owned_columns
        return dt * flux / (self._depths / 2)

    def apply(self, model: Any, dt: float) -> None:
        mesh, rho, theta = model.mesh, model.rho.owned_columns[:, :1], model.theta.owned_columns[:, :1]
        masses = rho * mesh.geometry.area[: mesh.columns, None] * mesh.geometry.thickness[0] / 2
        warming, moistening = self._gain(model, "heat_flux", dt), self._gain(model, "vapour_flux", dt)
        heat = C_P * exner(rho, cell_mean(model.theta.owned_columns[:, :2])) * masses * warming
        self.totals["heat_from_ground"] += mesh.comm.allreduce(float(heat.sum()))
        if model.water:  # θ is then θ_vd, and it is the plain θ that is warmed.
            vapour = model.water.air.vapour[:, :1]
            plain, moistening = theta / (1 + vapour / EPSILON) + warming, np.maximum(moistening, -vapour)
            vapour += moistening
            theta[:] = plain * (1 + vapour / EPSILON)
            self.totals["vapour_from_ground"] += mesh.comm.allreduce(float((masses * moistening).sum()))
        else:
            theta += warming
        if self.roughness:
            self._slow(model, dt)

    def _slow(self, model: Any, dt: float) -> None:
        """By the exact solution of ∂U/∂t = -C U²/Δz."""
        mesh, rates = model.mesh, LocalArray(model.mesh, "ground")
        *horizontal, w = (component[: mesh.columns, :1] for component in centre_velocity(model.velocity))
        across = [model.v.owned_columns[:, :1]] if model.v else []
        rates.owned_columns[:] = self._drag * np.sqrt(sum(u**2 for u in (*horizontal, *across)) + w**2) / self._depths
        for v in across:
            v /= 1 + dt * rates.owned_columns
        refresh(rates, near=True)
        model.velocity.faces.sides[mesh.facets.owned, :1] /= 1 + dt * self._to_facets(rates.columns)
        model.velocity.note_change()
