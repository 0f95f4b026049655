"""The shallow-water model: its state, and what a Simulation needs of it."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ..air.thermodynamics import GRAVITY
from ..dynamics.coriolis import make_coriolis
from ..dynamics.rotation import Rotation
from ..dynamics.semi_implicit import DEFAULT_SOLVER_RTOL, Settings
from ..dynamics.shallow_water import ShallowEquations
from ..mesh.mesh import Mesh
from ..physics.diffusion import smooth, smooth_wind
from ..physics.formulas import Variables
from ..physics.stress import stress
from ..runtime.ensembles import require_same_on_all
from ..runtime.errors import InputError, require_duration, require_not_negative, require_positive
from ..runtime.memory import require_memory
from ..runtime.ranges import ranges
from ..spaces.curl import curl_along_layers
from ..spaces.field import Field, FieldsByName, volume_weights
from ..spaces.local import LocalArray
from ..spaces.neighbours import centre_velocity, scalar_gradient, velocity_gradient
from ..transport.tracers import Tracers
from .background_wind import background_wind
from .base import Fluid
from .faults import unphysical
from .selection import Selection

_BYTES_PER_CELL = 16000
_DESCRIPTIONS = {
    "depth": ("depth of the fluid", "m"),
    "surface_height": ("height of the fluid's surface", "m"),
    "vorticity": ("relative vorticity", "s-1", "atmosphere_upward_relative_vorticity"),
}


class ShallowWater(Fluid):
    """A layer of fluid on the sphere's surface, or on a flat mesh of one layer. All is collective.

    It starts at rest or in any `geostrophic_wind`, up to `surface_height` over the `ground`. Both are in m, and are
    anything that a Field can be assigned. Its state is the Fields `velocity`, `depth` and the `tracers`, and in a
    rotating slice `v`. `gravity` is in m/s². A `viscosity` ν in m²/s adds ν∇² of the wind and of the surface's height.
    It is for smooth flow: it transports the wind and not the momentum, so a bore would move at the wrong speed.
    The other arguments are as for CompressibleEuler.
    """

    def __init__(
        self,
        mesh: Mesh,
        surface_height: Any,
        *,
        ground: Any = 0.0,
        gravity: float = GRAVITY,
        viscosity: float = 0.0,
        rotation: Any = 0.0,
        coriolis: Any = 0.0,
        geostrophic_wind: Any = None,
        outer: int = 2,
        inner: int = 2,
        off_centring: float | None = None,
        solver_rtol: float = DEFAULT_SOLVER_RTOL,
    ) -> None:
        off_centring = 0.5 if off_centring is None else off_centring
        super().__init__(mesh, Settings.checked(outer, inner, off_centring, solver_rtol, False))
        self._gravity = require_positive("gravity", gravity)
        self._viscosity = require_not_negative("viscosity", viscosity)
        if mesh.layers > 1 or (mesh.on_sphere and mesh.extruded):
            raise InputError("shallow water has one layer. Use sphere_mesh, or a flat mesh with nz=1.")
        if mesh.has_terrain:
            raise InputError("shallow water takes its terrain as ground=..., so leave it out of the mesh.")
        self._rotation = Rotation(mesh, rotation, coriolis, geostrophic_wind)
        self._options = {"gravity": self._gravity, **self._rotation.parameters, **asdict(self._settings)}
        del self._options["paper_iteration"]
        self._options |= {"viscosity": self._viscosity} if self._viscosity else {}
        require_same_on_all(mesh.comm, self._options, "the model's")
        require_memory(mesh.comm, _BYTES_PER_CELL * mesh.cell_count, f"a model of {mesh.cell_count:,} cells")
        self.ground, self.depth = Field(mesh, "rho", ground), Field(mesh, "rho", surface_height)
        self.depth.owned -= self.ground.owned
        if fault := unphysical(self.comm, {"depth": self.depth}, ()):
            raise InputError(f"{fault}. The model has no dry land, so keep surface_height above the ground.")
        self._coriolis = make_coriolis(mesh, self._rotation)
        self.velocity = background_wind(mesh, self._rotation.geostrophic, "the geostrophic wind", self._coriolis)
        self.v = self._coriolis.across if self._coriolis else None
        self._tracers = Tracers(self.depth)
        self.tracers = FieldsByName(self._tracers.fields)
        self._equations = ShallowEquations(
            self.velocity, self.depth, self.ground, self._gravity, self._tracers, self._coriolis, self._settings
        )
        for name, field in self.state.items():
            field.name, field.description, field.is_held = name, _DESCRIPTIONS.get(name, ()), True

    def __setattr__(self, name: str, value: Any) -> None:
        """The model's parts hold on to its fields, so those only take new values."""
        if isinstance(held := vars(self).get(name), Field):
            if held is not value:
                held.assign(value)
        elif name in ("surface_height", "vorticity", "u") or (name == "v" and name in vars(self)):
            raise InputError(f"{name} is not a field of this model's state. Assign to its depth or its velocity.")
        else:
            super().__setattr__(name, value)

    # What users call

    def add_tracer(self, name: str, function: Any) -> Field:
        """A new concentration, from `function` at the cells' centres. It keeps its mass and its range."""
        if self._viscosity:
            raise InputError("the viscosity moves fluid without its tracers, which would lose mass. Use viscosity=0.")
        return self._tracers.add(name, function, "rho", [*self.variables, *self.diagnostics()])

    def variable(self, name: str) -> Field:
        """A new Field of a variable, such as "vorticity", as it is now. "u" and "v" are cell means."""
        (field,) = Selection(self.variables, [name]).fields().values()
        if field is self.velocity and name != "velocity":
            return self._field(name, field.at_nodes_of("rho")["uvw".index(name) if name != "w" else -1][:, 0])
        return self._field(name, field.owned_columns) if field.space.name == "rho" else field.copy()

    def _checked_step(self, dt: float) -> float:
        dt = require_duration("dt", dt)
        if self._viscosity:
            stress(self.mesh).parts(self._viscosity, dt, s=0)
        return dt

    def _step_physics(self, dt: float) -> None:
        if self._viscosity:
            smooth_wind(self, self._viscosity, dt)
            smooth(surface := self.depth + self.ground, self._viscosity, dt)
            self.depth.owned[:] = surface.owned - self.ground.owned
        self._require_physical()
        self._warnings.of_bores(self.depth, self.ground)

    def _fault(self) -> str | None:
        return unphysical(self.comm, self.state, ())

    def diagnostics(self) -> dict[str, float]:
        """The volume as "mass", the energy for a density of 1, extrema, and the latest step's numbers."""
        mesh, owned = self.mesh, slice(self.mesh.columns)
        *winds, _ = (each[owned] for each in centre_velocity(self.velocity))
        winds += [self.v.owned_columns] if self.v else []
        h, b = self.depth.owned_columns, self.ground.owned_columns
        volumes = h * volume_weights(mesh, "ground")
        specific = sum(wind**2 for wind in winds) / 2 + self._gravity * (h / 2 + b)
        mass, energy = self.comm.allreduce(np.array([volumes.sum(), (volumes * specific).sum()])).tolist()
        extrema = ranges(self.comm, {"surface_height": h + b, **dict(zip("uv", winds, strict=False))})
        return {"mass": mass, "energy": energy} | extrema | self._tracers.diagnostics() | self._latest_step

    def _field(self, name: str, values: np.ndarray) -> Field:
        field = Field(self.mesh, "rho")
        field.owned_columns[:], field.name, field.description = values, name, _DESCRIPTIONS.get(name, ())
        return field

    def _vorticity(self) -> np.ndarray:
        if self.mesh.on_sphere:
            return curl_along_layers(self.velocity)
        if self.v:
            return scalar_gradient(self.v)[0]
        gradient = velocity_gradient(self.velocity)
        return gradient[1][0] - gradient[0][1]

    # What a Simulation calls: see simulation/model.py

    @property
    def state(self) -> dict[str, Field]:
        return {"velocity": self.velocity, "depth": self.depth, **({"v": self.v} if self.v else {}), **self.tracers}

    @property
    def variables(self) -> Variables:
        variables: Variables = {name: (lambda field=field: field) for name, field in self.state.items()}  # type: ignore[misc]
        variables["surface_height"] = lambda: self._field(
            "surface_height", self.depth.owned_columns + self.ground.owned_columns
        )
        if self.mesh.dimension == 2 or self.v:
            variables["vorticity"] = lambda: self._field("vorticity", self._vorticity())
        return variables

    @property
    def usual_output(self) -> list[str]:
        return [*"uv"[: self.mesh.dimension], *(name for name in self.variables if name != "velocity")]

    @property
    def parameters(self) -> dict[str, Any]:
        tracers = {"tracers": dict.fromkeys(self.tracers, "rho")} if self.tracers else {}
        return {"model": "shallow water", **self.mesh.parameters, **self._options, **tracers}

    def givens(self) -> dict[str, LocalArray]:
        return {"ground.height": self.ground, **(self._coriolis.givens if self._coriolis else {})}

    def __repr__(self) -> str:
        options = "; ".join(f"{name} = {value}" for name, value in self._options.items())
        return f"shallow-water model on a {self.mesh}\n{options}"
