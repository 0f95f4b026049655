"""Small meshes are gathered here, to compare with serial references."""

import importlib.util
import json
import sys
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import xarray

import parrecov as pr
from parrecov.data.reading import open_netcdf
from parrecov.runtime.startup import MPI

ROOT = Path(__file__).resolve().parents[1]
BUBBLE = ROOT / "drivers" / "bubble.py"
MESHES = ROOT / "tests" / "meshes"
WORLD, ALONE = MPI.COMM_WORLD, MPI.COMM_SELF


def driver(name, folder="drivers"):
    specification = importlib.util.spec_from_file_location(name, ROOT / folder / f"{name}.py")
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def run_driver(name, folder, *flags):
    """Run a driver in this process, and return its summary."""
    with mock.patch.object(sys, "argv", [f"{name}.py", *map(str, flags), "--output", str(folder)]):
        driver(name).main()
    return summary(folder)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def gather_rows(mesh, points, rows):
    pieces = mesh.comm.allgather((points.numbers[points.owned], rows[points.owned]))
    numbers, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
    return values[np.argsort(numbers)]


def gather(field):
    """All values in one flat array, in the order of global numbers."""
    blocks = zip(field.space.blocks, field.views, strict=True)
    return np.concatenate([gather_rows(field.mesh, points, rows).ravel() for (points, _), rows in blocks])


def scatter(field, values):
    """The inverse of `gather`; it fills the ghosts too."""
    for (points, shape), rows in zip(field.space.blocks, field.views, strict=True):
        block, values = np.split(values, [points.total * np.prod(shape)])
        rows[:] = block.reshape(points.total, *shape)[points.numbers]
    return field


def random_field(mesh, space, seed):
    field = pr.Field(mesh, space)
    return scatter(field, np.random.default_rng(seed).uniform(-1, 1, len(gather(field))))


def random_wind(mesh, seed):
    """A rough and divergent wind that respects the walls."""
    from parrecov.spaces.faces import wall_faces

    field = random_field(mesh, "velocity", seed)
    field.data[wall_faces(mesh)] = 0
    return field


def bubble_model(nx=16, nz=8, *, comm=None, walls=False, background=None, **options):
    mesh = pr.slice_mesh(20e3, 10e3, nx, nz, walls=walls, comm=comm)
    model = pr.CompressibleEuler(mesh, background or pr.Isentropic(), **options)
    model.perturb_theta(lambda x, z: driver("bubble").warm_bubble(x - 10e3, 0, z))
    return model


def datasets(path):
    found = {}
    with h5py.File(path, "r", locking=False) as file:
        file.visititems(lambda name, item: found.update({name: item[()]}) if hasattr(item, "shape") else None)
    return found


def stream(folder, name):
    """All records of a run's stream."""
    parts = []
    for path in sorted(folder.glob(f"streams/{name}/*.nc")):
        with open_netcdf(path) as data:
            parts.append(data.load())
    return xarray.concat(parts, "time", data_vars="minimal").drop_attrs(deep=False)


def assert_same_run(folder, reference):
    """The same snapshots, index, time series and final state, to the bit."""
    names = sorted(path.name for path in (reference / "snapshots").iterdir())
    assert sorted(path.name for path in (folder / "snapshots").iterdir()) == names
    last = max((reference / "checkpoints").iterdir()).name
    for name in [*(f"snapshots/{name}" for name in names), f"checkpoints/{last}"]:
        np.testing.assert_equal(datasets(folder / name), datasets(reference / name))
    for name in "timeseries.csv", "snapshots.xdmf":
        assert (folder / name).read_text() == (reference / name).read_text()


def write_msh(path, points, cells, tags=None, kind=3):
    nodes = [f"{tag} {x!r} {y!r} {z!r}" for tag, (x, y, z) in zip(tags or range(1, 10**6), points, strict=False)]
    elements = [f"{number} {kind} 2 1 1 {' '.join(map(str, cell))}" for number, cell in enumerate(cells, 1)]
    sections = {"MeshFormat": ["2.2 0 8"], "Nodes": [len(nodes), *nodes], "Elements": [len(cells), *elements]}
    path.write_text("".join(f"${n}\n" + "".join(f"{line}\n" for line in s) + f"$End{n}\n" for n, s in sections.items()))
    return path


def write_petsc4py(folder, scalar="float64", version=(3, 22, 5)):
    """A stand-in for petsc4py, which tells only how its PETSc was built."""
    (folder / "petsc4py").mkdir(parents=True)
    (folder / "petsc4py/__init__.py").write_text(f"__version__ = '{'.'.join(map(str, version))}'")
    (folder / "petsc4py/lib.py").write_text(f"""
import numpy
class ImportPETSc:
    __file__ = __file__
    ScalarType = numpy.{scalar}
    RealType = type(ScalarType().real)
    class Sys:
        getVersion = staticmethod(lambda: {version})
""")
