"""For setup.sh: print what pip is to install for a run, and for the extras of pyproject.toml named as arguments."""

import importlib
import sys
from pathlib import Path

import tomli
from packaging.requirements import Requirement


def is_provided(requirement: Requirement) -> bool:
    """Debian's h5py and petsc4py have no metadata under those names, so pip would replace them."""
    if requirement.name not in ("h5py", "mpi4py", "petsc4py"):
        return False
    try:
        version = importlib.import_module(requirement.name).__version__
    except (ImportError, ValueError):  # A ValueError comes from a numpy that it was not built for.
        return False
    return requirement.specifier.contains(version, prereleases=True)


project = tomli.loads(Path("pyproject.toml").read_text())["project"]
for lines in project["dependencies"], *(project["optional-dependencies"][extra] for extra in sys.argv[1:]):
    for line in lines:
        if not is_provided(Requirement(line)):
            print(line)
