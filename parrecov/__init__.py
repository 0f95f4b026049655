"""Recovered-space advection and a semi-implicit compressible Euler model, in parallel on PETSc DMPlex.

The method is that of Bendall, Cotter and Shipton, J. Comput. Phys. 390 (2019), called "the paper"
throughout. The names in `__all__` are the public interface; all else may change.
"""

import importlib
from typing import Any

from .runtime.exits import guard_start
from .version import __version__

# Each name is imported on first use, and that starts MPI. `parrecov plot` and `parrecov doctor` must
# work where MPI does not.
_HOMES = {
    "CaseParser": "commands.flags",
    "CompressibleEuler": "models.euler",
    "Diffusion": "physics.diffusion",
    "Field": "spaces.field",
    "Ground": "physics.ground",
    "HeldSuarez": "physics.held_suarez",
    "InputError": "runtime.errors",
    "Isentropic": "air.background",
    "Noise": "runtime.noise",
    "Parser": "commands.flags",
    "Process": "physics.process",
    "Report": "simulation.report",
    "RunError": "runtime.errors",
    "Saturated": "air.background",
    "ShallowWater": "models.shallow_water",
    "Simulation": "simulation.simulation",
    "Smagorinsky": "physics.smagorinsky",
    "Sounding": "air.sounding",
    "SphereParser": "commands.sphere_flags",
    "Sponge": "dynamics.sponge",
    "Stratified": "air.background",
    "Transport": "transport.transport",
    "TransportSuite": "models.suite",
    "WarmRain": "physics.rain",
    "WeismanKlemp": "air.background",
    "Wind": "transport.wind",
    "box_mesh": "mesh.boxes",
    "gmsh_mesh": "mesh.unstructured",
    "shell_mesh": "mesh.spheres",
    "slice_mesh": "mesh.boxes",
    "sphere_mesh": "mesh.spheres",
}
__all__ = ["__version__", *_HOMES]
guard_start()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"parrecov has no '{name}'. It has {', '.join(_HOMES)}.")
    importlib.import_module(".runtime.startup", __name__)  # A parallel h5py would start MPI in its own way.
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
