"""Snapshots, their index, pictures and restarts, on every kind of mesh."""

import itertools
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import xarray
from helpers import MESHES, WORLD, assert_same_run

import parrecov as pr
from parrecov.pictures.sections import read_section

KINDS = {
    "slice": lambda: pr.slice_mesh(1.0, 1.0, 7, 3),
    "hilly slice": lambda: pr.slice_mesh(1.0, 1.0, 7, 3, terrain=lambda x: 0.1 * np.sin(2 * np.pi * x)),
    "box": lambda: pr.box_mesh(1.0, 2.0, 1.0, 5, 4, 3, walls="y", levels=np.square),
    "hilly box": lambda: pr.box_mesh(1.0, 2.0, 1.0, 5, 4, 3, walls="x", terrain=lambda x, y: 0.1 * x),
    "Gmsh": lambda: pr.gmsh_mesh(MESHES / "disc-2.2-text.msh", 1.0, 3, terrain=lambda x, y: 0.1 * y),
    "shell": lambda: pr.shell_mesh(1.0, 1.0, 3, 3),
    "sphere": lambda: pr.sphere_mesh(1.0, 3),
}


def model_on(kind):
    """Its field q, or θ - 300, is the last coordinate."""
    mesh = KINDS[kind]()
    if mesh.on_sphere:
        suite, wind = pr.TransportSuite(snapshots=True), pr.Wind(mesh, stream_function=lambda a, b, z=0: np.cos(a + b))
        q = pr.Field(mesh, "theta" if mesh.extruded else "rho", lambda *position: position[-1], at_nodes=True)
        suite.add("q", pr.Transport(q, wind))
        return suite
    model = pr.CompressibleEuler(mesh, pr.Isentropic(), viscosity=0.1, sponge=pr.Sponge(0.5, 1.0))
    model.perturb_theta(lambda *position: position[-1])
    model.velocity.assign(lambda *position: [*position[:-1], 0.5], at_nodes=True)
    return model


def run(folder, kind, stop_time, **options):
    options |= {"dt": 0.002, "output_every": 0.002, "plot": False}
    pr.Simulation(model_on(kind), stop_time=stop_time, output=folder, **options).run()


def heights_by_cf(data, name):
    """Above the datum, from nothing but the attributes, as in Appendix D of the CF conventions."""
    if data[name].standard_name == "height":
        assert "terrain" not in data
        return data[name]
    assert data[name].standard_name == "atmosphere_hybrid_height_coordinate"
    words = data[name].formula_terms.split()
    terms = {term: data[variable] for term, variable in zip(words[::2], words[1::2], strict=True)}
    return terms["a:"] + terms["b:"] * terms["orog:"]


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.mpi] * (kind in ("hilly box", "Gmsh"))) for kind in KINDS]
)
def test_values_lie_where_the_files_say_and_restarts_are_bitwise(folder, kind):
    run(folder / "whole", kind, 0.004)
    run(folder / "parts", kind, 0.002)
    run(folder / "parts", kind, 0.004, resume=True)
    if WORLD.rank:
        return
    assert_same_run(folder / "parts", folder / "whole")
    first = min(folder.glob("whole/snapshots/*.nc"))
    with xarray.open_dataset(first, decode_times=False, engine="h5netcdf") as data:
        if kind == "sphere":
            np.testing.assert_allclose(data.q[0], np.radians(data.latitude), atol=1e-14)
        else:
            z = heights_by_cf(data, "z_face")
            np.testing.assert_allclose(heights_by_cf(data, "z"), z.rolling(z_face=2).mean()[1:], atol=1e-14)
            assert np.abs(data["q" if kind == "shell" else "theta_prime"] - z).max() < 1e-12
        if "box" in kind:
            assert (data.u.dims, data.v.dims) == (("time", "z", "y", "x_face"), ("time", "z", "y_face", "x"))
            across = "y_face" if kind == "box" else "x_face"  # The ends are walls.
            error = (data.v - data.y_face if kind == "box" else data.u - data.x_face).drop_isel(**{across: [0, -1]})
            assert max(np.abs(error).max(), np.abs(data.w[:, 1:-1] - 0.5).max()) < 1e-13
    name = "q" if kind in ("shell", "sphere") else "theta_prime"
    section = read_section(first, name)
    np.testing.assert_allclose(section.values, section.up * (np.pi / 180 if kind == "sphere" else 1e3), atol=1e-12)

    def read(item):
        *_, item = item.iter("DataItem")  # A box's values are a slab of another item.
        path, variable = item.text.split(":")
        with h5py.File(folder / "whole" / path, locking=False) as file:
            assert file[variable].ndim < 4 or file[variable].ndim == len(item.get("Dimensions").split())
            return file[variable][()].reshape(*map(int, item.get("Dimensions").split()))

    for grid in ElementTree.parse(folder / "whole" / "snapshots.xdmf").find(".//Grid/Grid").iterfind("Grid"):
        values = {item.get("Name"): read(item[0]) for item in grid.iterfind("Attribute")}
        if kind.startswith("hilly"):
            points = read(grid.find("Geometry")[0])
            assert all(part.size == points.size // 3 for part in values.values())
            if name in values:
                np.testing.assert_allclose(values[name].ravel(), points[..., 1 + ("box" in kind)].ravel(), atol=1e-12)
        elif name in values and kind in ("Gmsh", "shell"):
            corners = read(grid.find("Geometry")[0])[read(grid.find("Topology")[0])]
            z = corners[..., 2] if kind == "Gmsh" else np.linalg.norm(corners, axis=2) - 1
            assert np.abs(z.mean(axis=1) - values[name]).max() < 1 / 11  # The end cells are half a layer thick.


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_vtk_reads_every_field_at_every_time_and_stride(tmp_path, kind):
    """It needs `pip install vtk`, whose reader is ParaView's."""
    reader_class = pytest.importorskip("vtkmodules.vtkIOXdmf2").vtkXdmfReader
    from vtkmodules.util.numpy_support import vtk_to_numpy

    run(tmp_path, kind, 0.002)
    for stride, path in itertools.product([(1, 1, 1), (2, 2, 2), (3, 1, 2)], sorted(tmp_path.glob("snapshots/*.nc"))):
        with xarray.open_dataset(path, decode_times=False, engine="h5netcdf") as data:
            fields = {name: field[0].load() for name, field in data.data_vars.items() if "time" in field.dims}
            reader = reader_class()
            reader.SetFileName(str(tmp_path / "snapshots.xdmf"))
            reader.SetStride(*stride)
            reader.UpdateTimeStep(float(data.time[0]))
        blocks = reader.GetOutputDataObject(0)
        for grid in map(blocks.GetBlock, range(blocks.GetNumberOfBlocks())):
            is_structured = not grid.IsA("vtkUnstructuredGrid")
            arrays = grid.GetPointData() if is_structured else grid.GetCellData()
            for array in map(arrays.GetArray, range(arrays.GetNumberOfArrays())):
                expected, found = fields.pop(array.GetName()).values, vtk_to_numpy(array)
                if is_structured:
                    expected = expected[tuple(slice(None, None, step) for step in stride[: expected.ndim][::-1])]
                np.testing.assert_array_equal(found, expected.ravel())
                assert len(found) == (grid.GetNumberOfPoints() if is_structured else grid.GetNumberOfCells())
                if is_structured and array.GetName() == "theta_prime" and path.stem.endswith("0"):
                    heights = [grid.GetPoint(point)[expected.ndim - 1] for point in range(len(found))]
                    np.testing.assert_allclose(found, heights, atol=1e-12)
        assert not fields


@pytest.mark.mpi
def test_previews_and_profiles():
    field = pr.Field(pr.box_mesh(4.0, 6.0, 2.0, 4, 6, 2), "rho", lambda x, y, z: x + 10 * y + 100 * z)
    x, z, q = field.preview(y=3.0)
    np.testing.assert_allclose(q, x + 35 + 100 * z)
    x, y, q = field.preview(z=1.4)
    np.testing.assert_allclose(q, x + 10 * y + 150)
    assert [set(part.ravel()) for part in field.preview(2, z=0)[:2]] == [{0.5, 2.5}, {0.5, 3.5}]
    np.testing.assert_allclose(field.profile(), [[0.5, 1.5], [82, 182]])
    latitude, _, q = pr.Field(pr.shell_mesh(1.0, 1.0, 8, 2), "rho", lambda a, b, z: np.cos(a)).preview(longitude=np.pi)
    assert latitude.shape[0] >= 14 and (np.diff(latitude[:, 0]) > 0).all() and q[2:-2].max() < -0.9
    for cut, message in (
        ({}, "needs a cut"),
        ({"y": 7}, "misses the mesh"),
        ({"z": np.nan}, "giving a number"),
        ({"depth": 1}, "one of x, y, z"),
    ):
        with pytest.raises(pr.InputError, match=message):
            field.preview(**cut)
