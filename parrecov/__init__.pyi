# For editors and type checkers, which cannot see the names that __init__.py imports on first use.
from .cli import Parser as Parser
from .cli import SliceParser as SliceParser
from .euler.background import Isentropic as Isentropic
from .euler.background import Stratified as Stratified
from .euler.model import CompressibleEuler as CompressibleEuler
from .mesh.builders import slice_mesh as slice_mesh
from .mesh.builders import sphere_mesh as sphere_mesh
from .runtime.errors import InputError as InputError
from .runtime.errors import RunError as RunError
from .simulation.report import Report as Report
from .simulation.simulation import Simulation as Simulation
from .spaces.field import Field as Field
from .transport.suite import TransportSuite as TransportSuite
from .transport.transport import Transport as Transport
from .transport.wind import Wind as Wind
from .version import __version__ as __version__
