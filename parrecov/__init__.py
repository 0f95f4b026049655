"""Recovered-space advection and a semi-implicit compressible Euler model, in parallel on PETSc DMPlex.

The method is that of Bendall, Cotter and Shipton, J. Comput. Phys. 390 (2019), called "the paper"
throughout. The names below are the public interface; all else may change.
"""

from .cli import SliceParser
from .euler.background import Isentropic, Stratified
from .euler.model import CompressibleEuler
from .mesh.builders import slice_mesh
from .runtime.errors import InputError, RunError
from .simulation.simulation import Simulation
from .spaces.field import Field
from .version import __version__

__all__ = [
    "CompressibleEuler",
    "Field",
    "InputError",
    "Isentropic",
    "RunError",
    "Simulation",
    "SliceParser",
    "Stratified",
    "__version__",
    "slice_mesh",
]
