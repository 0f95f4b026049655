"""Periodic Gmsh meshes, and split triangles. The files cover 6 km by 4 km; tests/meshes/make.py made them."""

import numpy as np
import pytest
from helpers import ALONE, MESHES, WORLD, assert_same_run, datasets, gather, run_driver, write_msh
from hypothesis import given, strategies
from numpy import cos, pi, sin

import parrecov as pr
from parrecov.mesh.msh import read_msh
from parrecov.mesh.partition import deal

ENCODINGS = [f"{version}-{kind}.msh" for version in (2.2, 4.1) for kind in ("text", "binary")]


def read(name, comm=ALONE, **options):
    return pr.gmsh_mesh(MESHES / name, 3e3, 4, split_triangles=True, comm=comm, **options)


def waves(x, y, z=0):
    return sin(2 * pi * x / 6e3 + 1) * cos(2 * pi * y / 4e3 + 2) * (1 + z / 3e3)


def by_place(field):
    """The values of a scalar field, with its columns in the order of their y and then their x."""
    mesh = field.mesh
    x, y = (
        gather(pr.Field(mesh, "rho", place, at_nodes=True))[:: mesh.layers].round()
        for place in (lambda x, y, z: x, lambda x, y, z: y)
    )
    return gather(field).reshape(len(x), -1)[np.lexsort((x, y))]


def grid(path, nx, ny, links, move=lambda x, y: (x, y)):
    """A file of unit squares. Each link is its dimension, and pairs of the places (x, y) of nodes."""

    def tag(x, y):
        return 1 + x + (nx + 1) * y

    points = [(*move(x, y), 0) for y in range(ny + 1) for x in range(nx + 1)]
    cells = [(tag(x, y), tag(x + 1, y), tag(x + 1, y + 1), tag(x, y + 1)) for y in range(ny) for x in range(nx)]
    lines = ["$Periodic", len(links)]
    for dimension, pairs in links:
        lines += [f"{dimension} 2 1", len(pairs), *(f"{tag(*image)} {tag(*source)}" for image, source in pairs)]
    path.write_text(write_msh(path, points, cells).read_text() + "\n".join(map(str, [*lines, "$EndPeriodic\n"])))
    return path


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("name", "periods", "walls"), [("periodic", "(6000, 0) and (0, 4000) m", 0), ("parametric", "(6000, 0) m", 10)]
)
def test_every_encoding_has_its_seams_and_its_nodes(encoding, name, periods, walls):
    mesh = read(f"{name}-{encoding}")
    assert (mesh.parameters["periodic"], mesh.walls.sum(), mesh.facets.total) == (periods, walls, 40 + walls / 2)
    box = pr.box_mesh(6e3, 4e3, 3e3, 5, 4, 4, comm=ALONE)
    values = [by_place(pr.Field(each, "rho", waves, at_nodes=True)) for each in (mesh, box)]
    np.testing.assert_allclose(*values, atol=1e-10)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "walls", "wind", "hill"),
    [("periodic-4.1-binary.msh", False, (30, -20, 0), 0), ("parametric-2.2-binary.msh", "y", (30, 0, 0), 100)],
)
def test_a_bubble_in_a_wind_across_the_seam_is_that_of_the_box(name, walls, wind, hill):
    options = {"terrain": lambda x, y: hill * waves(x, y), "comm": WORLD}
    results = []
    for mesh in read(name, **options), pr.box_mesh(6e3, 4e3, 3e3, 5, 4, 4, walls=walls, **options):
        model = pr.CompressibleEuler(mesh, pr.Stratified(), viscosity=300.0, diffusivity=200.0, solver_rtol=1e-12)
        model.velocity.assign(wind)
        model.perturb_theta(lambda x, y, z: 3 * np.exp(-((x - 5e3) ** 2 + (y - 500) ** 2 + (z - 800) ** 2) / 2e6))
        for _ in range(3):
            model.step(10.0)
        results.append(by_place(model.theta - model.theta_background))
    assert results[0][0].max() > 0.1  # It has come round.
    assert np.abs(results[0] - results[1]).max() < 1e-9


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["periodic-quads.msh", "channel-mixed.msh"])
def test_transport_across_an_irregular_seam_is_bitwise_the_same_on_any_ranks(name):
    results = []
    for comm in WORLD, ALONE:
        mesh = read(name, comm)
        field = pr.Field(mesh, "rho", waves, at_nodes=True)
        pr.Transport(field, pr.Wind(mesh, stream_function=lambda x, y, z: -10 * y), subcycles="auto").step(30.0)
        results.append(gather(field))
    assert (results[0] == results[1]).all()


@pytest.mark.parametrize("name", ["periodic-quads.msh", "channel-mixed.msh"])
def test_a_profile_across_the_wind_stays_even_where_seam_and_wall_meet(name):
    """Recovery is exact for a field that is linear. With two seams, it can be so only in z."""
    mesh = read(name)
    field = pr.Field(mesh, "theta", lambda x, y, z: z / 3e3 + ("channel" in name) * y / 4e3)
    start = field.copy()
    pr.Transport(field, pr.Wind(mesh, (10, 0, 0)), subcycles="auto").step(100.0)
    assert (field - start).norm(np.inf) < 1e-12


@given(seed=strategies.integers(0, 10**6))
def test_it_makes_no_difference_where_the_seam_is(tmp_path, seed):
    """One irregular mesh is cut open in two places."""
    random, results = np.random.default_rng(seed), []
    jitter, values = random.uniform(-0.2, 0.2, (4, 3, 2)), random.uniform(size=(4, 3))
    links = [(1, [((4, y), (0, y)) for y in range(4)]), (1, [((x, 0), (x, 3)) for x in range(5)])]
    for i, j in (0, 0), random.integers(1, 3, 2):

        def place(x, y, i=i, j=j):
            return (jitter[(x + i) % 4, (y + j) % 3] + [x + i, y + j]).tolist()

        path = grid(tmp_path / "a", 4, 3, links, place)
        mesh = pr.gmsh_mesh(path, 1.0, 2, comm=ALONE)
        field = pr.Field(mesh, "rho", lambda x, y, z: values[x.astype(int) % 4, y.astype(int) % 3], at_nodes=True)
        pr.Transport(field, pr.Wind(mesh, (1, -0.5, 0)), subcycles=3).step(0.3)
        results.append(np.sort(gather(field)))
    assert np.abs(results[0] - results[1]).max() < 1e-12


def test_terrain_and_stream_functions_must_fit_the_seams():
    name = "periodic-2.2-text.msh"
    x, y, _ = read_msh(MESHES / name).positions.T
    array, function = (read(name, terrain=hill) for hill in (np.float32(99 * waves(x, y)), lambda *x: 99 * waves(*x)))
    np.testing.assert_allclose(array.ground, function.ground, atol=1e-5)
    for terrain in y / 10, lambda x, y: x / 10:
        with pytest.raises(pr.InputError, match=r"differs by [46]00 m between periodic ends"):
            read(name, terrain=terrain)
    pr.Wind(read("periodic-quads.msh"), stream_function=lambda x, y, z: waves(x, y) + (x - y) / 1e3)
    with pytest.raises(pr.InputError, match="stream function differs between the ends"):
        pr.Wind(read("periodic-quads.msh"), stream_function=lambda x, y, z: x * y)


ACROSS = [((4, y), (0, y)) for y in range(4)]


@pytest.mark.parametrize(
    ("nx", "links", "message"),
    [
        (1, [(1, [((1, y), (0, y)) for y in range(4)])], "fewer than 3 cells across"),
        (2, [(1, [((2, y), (0, y)) for y in range(4)])], "fewer than 3 cells across"),
        (4, [(1, [((4, y), (0, 3 - y)) for y in range(4)])], "a rotation, a reflection"),
        (4, [(1, [((3, y), (0, y)) for y in range(4)])], "lies inside it"),
        (4, [(0, ACROSS[:1]), (0, ACROSS[3:])], "do not match, node for node"),
        (4, [(1, ACROSS), (0, [((0, 3), (0, 0))])], "do not match, node for node"),
        (4, [(1, ACROSS[:2]), (0, [((3, 3), (0, 3))])], "same one or two periods"),
        (4, [(1, [])], "curve 2 has no nodes"),
        (4, [(1, [((4, 9), (0, 0))])], "nodes that no cell has"),
        (4, [(2, ACROSS)], "surface 2 copies a mesh"),
    ],
)
def test_a_periodicity_that_cannot_be_met_is_refused(tmp_path, nx, links, message):
    with pytest.raises(pr.InputError, match=message):
        read(grid(tmp_path / "a", nx, 3, links))


def test_a_wedge_from_gmsh_is_refused():
    with pytest.raises(pr.InputError, match="periodic by a rotation"):
        read("wedge.msh")


def test_sides_that_differ_by_single_precision_are_made_alike(tmp_path):
    path = grid(tmp_path / "a", 4, 3, [(1, ACROSS)], lambda x, y: np.float32([x / 7 + y / 9, y / 3]).tolist())
    mesh = read(path)
    field = pr.Field(mesh, "rho", 1)
    pr.Transport(field, pr.Wind(mesh, (1, 0, 0)), form="conservative").step(0.02)
    assert np.abs(gather(field) - 1).max() < 1e-14


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_file_cut_in_its_periodic_section_is_not_taken_for_walls(tmp_path, encoding):
    content = (MESHES / f"periodic-{encoding}").read_bytes()
    start = content.index(b"$Periodic")
    for end in start + 1, start + 9, start + 10, start + 200, len(content) - 3:
        (tmp_path / "a").write_bytes(content[:end])
        with pytest.raises(pr.InputError, match="cut short"):
            read(tmp_path / "a")


def test_triangles_are_split_on_request(tmp_path):
    content = read_msh(MESHES / "channel-mixed.msh")
    assert len(content.triangles) and len(content.quadrilaterals)
    with pytest.raises(pr.InputError, match="split_triangles=True or --split-triangles"):
        pr.gmsh_mesh(MESHES / "channel-mixed.msh", 1.0, 1)
    mesh = read("channel-mixed.msh", terrain=content.positions[:, 1] / 10)
    assert mesh.cells.total == 3 * len(content.triangles) + 4 * len(content.quadrilaterals)
    assert mesh.vertices.total - mesh.facets.total + mesh.cells.total == 0  # Euler's number of a tube
    np.testing.assert_allclose(mesh.ground, mesh.coordinates[..., 1] / 10)
    assert pr.Field(mesh, "rho", 1).integral() == pytest.approx(6e3 * 4e3 * 2.8e3, rel=1e-13)

    points = [(0, 0, 0), (0.7, 0.1, 0), (0.9, 1.3, 0), (0.1, 1, 0)]
    first, second = (  # The second has other numbers, a cell that turns the other way, and one that is repeated.
        read(write_msh(tmp_path / "a", points, cells, tags, kind=2))
        for cells, tags in [([(1, 2, 3), (1, 3, 4)], None), ([(2, 9, 5), (9, 7, 5), (7, 5, 9)], [9, 7, 5, 2])]
    )
    assert first.cells.total == 6 and first.parameters == second.parameters


@pytest.mark.mpi
def test_rows_are_dealt_to_their_ranks():
    shares = [np.arange(rank, 7, WORLD.size) for rank in range(WORLD.size)]
    tables = [np.arange(7), np.arange(56.0).reshape(2, 4, 7).T]
    dealt = deal(WORLD, *((tables, shares) if WORLD.rank == 0 else ([], [])))
    np.testing.assert_equal(dealt, [table[shares[WORLD.rank]] for table in tables])


@pytest.mark.slow
def test_more_than_2_gib_can_be_dealt(launch):
    script = """
import numpy as np
from parrecov.mesh.partition import deal
from parrecov.runtime.startup import MPI
comm, rows = MPI.COMM_WORLD, 2**19 + 9
table = np.broadcast_to(np.arange(rows)[:, None], (rows, 512))
(own,) = deal(comm, *(([table], [np.arange(1), np.arange(1, rows)]) if comm.rank == 0 else ([], [])))
assert comm.rank == 0 or (own.nbytes > 2**31 and (own == table[1:]).all())
"""
    launch("-c", script, ranks=2).succeed()


def test_a_driver_writes_and_resumes_a_split_periodic_mesh(folder):
    flags = "--mesh", MESHES / "channel-mixed.msh", "--split-triangles", "--nz", 4, "--dt", 4, "--output-every", 4
    flags += "--wind", 20, "--no-plot"
    summary = run_driver("bubble", folder / "whole", *flags, "--tmax", 8)
    assert abs(summary["mass_drift"]) < 1e-14 and summary["parameters"]["periodic"] == "(6000, 0) m"
    for end in 4, 8:
        run_driver("bubble", folder / "parts", *flags, "--tmax", end, "--resume")
    assert_same_run(folder / "parts", folder / "whole")
    snapshot = datasets(folder / "whole/snapshots/step_000000002.nc")
    assert np.abs(snapshot["u"] - 20).max() < 0.5
    assert np.ptp(snapshot["x_bounds"], axis=1).max() < 1500  # No cell is drawn across the domain.
    with pytest.raises(pr.InputError, match="through a side wall"):
        run_driver("bubble", folder / "disc", "--mesh", MESHES / "disc-4.1-text.msh", "--nz", 2, "--wind", 1)
