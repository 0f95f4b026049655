"""The mesh in the UGRID conventions."""

import collections

import numpy as np
import pytest
import xarray
from helpers import MESHES, WORLD

import parrecov as pr


def snapshot_of(mesh, folder):
    """With the field q, which is the second coordinate."""
    suite, q = pr.TransportSuite(snapshots=True), pr.Field(mesh, "rho", lambda a, b, z=0: b, at_nodes=True)
    suite.add("q", pr.Transport(q, pr.Wind(mesh, stream_function=lambda a, b, z=0: 0 * a)))
    pr.Simulation(suite, dt=1, stop_time=1, output=folder, plot=False, precision="single").run()
    return suite, min(folder.glob("snapshots/*.nc"))


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["sphere", "shell", "Gmsh"])
def test_the_topology_joins_the_cells_that_the_bounds_outline(folder, kind):
    mesh = {
        "sphere": lambda: pr.sphere_mesh(1.0, 4),
        "shell": lambda: pr.shell_mesh(1.0, 1.0, 3, 3),
        "Gmsh": lambda: pr.gmsh_mesh(MESHES / "disc-2.2-text.msh", 1.0, 3),
    }[kind]()
    suite, path = snapshot_of(mesh, folder)
    in_memory = suite.to_xarray()
    with xarray.open_dataset(path, decode_times=False, engine="h5netcdf") as data:
        data.load()
    topology = data[data.q.mesh]
    assert (topology.cf_role, topology.topology_dimension, data.q.location) == ("mesh_topology", 2, "face")
    assert data.q.dims[-1] == topology.face_dimension and "UGRID-1.0" in data.Conventions
    loops = data[topology.face_node_connectivity]
    xarray.testing.assert_identical(loops, in_memory[loops.name])
    assert loops.dtype == in_memory[loops.name].dtype == np.int32 and loops.start_index == 0

    def places(x, y):
        if kind == "Gmsh":
            return np.stack([x, y, np.ones(x.shape)], axis=-1)
        x, y = np.radians(x), np.radians(y)
        return np.stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)], axis=-1)

    nodes = places(*(data[name].values for name in topology.node_coordinates.split()))
    corners = nodes[loops.values]
    bounds = places(*(data[f"{name}_bounds"].values for name in topology.face_coordinates.split()))
    np.testing.assert_allclose(corners, bounds, atol=1e-14)
    assert (np.linalg.det(corners[:, :3]) > 0).all()  # anticlockwise
    edges = collections.Counter(zip(loops.values.flat, np.roll(loops.values, 1, axis=1).flat, strict=True))
    distinct = {frozenset(edge) for edge in edges}
    assert max(edges.values()) == 1 and len(nodes) - len(distinct) + len(loops) == (1 if kind == "Gmsh" else 2)


def test_a_periodic_mesh_has_none(folder):
    _, path = snapshot_of(pr.gmsh_mesh(min(MESHES.glob("*periodic*.msh")), 1.0, 3), folder)
    with xarray.open_dataset(path, engine="h5netcdf") as data:
        assert "mesh_topology" not in data and "mesh" not in data.q.attrs and data.Conventions == "CF-1.8"


@pytest.mark.slow
def test_uxarray_opens_a_snapshot(folder):
    """It needs `pip install uxarray`."""
    uxarray = pytest.importorskip("uxarray")
    _, path = snapshot_of(pr.shell_mesh(1.0, 1.0, 16, 3), folder)
    if WORLD.rank == 0:
        data = uxarray.open_dataset(path, path)
        assert float(data.uxgrid.face_areas.sum()) == pytest.approx(4 * np.pi)
        means = data["q"].isel(time=0, z=0).zonal_mean(lat=(-60, 60, 20))
        np.testing.assert_allclose(means, np.radians(np.arange(-60, 61, 20)), atol=np.pi / 64)
