"""Reading Gmsh files: those that Gmsh made, other spellings of them, and bad ones."""

import numpy as np
import pytest
from helpers import ALONE, MESHES, gather, write_msh
from hypothesis import given, strategies
from numpy import cos, pi, sin

import parrecov as pr
from parrecov.mesh.msh import read_msh

FORMATS = [f"disc-{version}-{kind}.msh" for version in (2.2, 4.1) for kind in ("text", "binary")]
POINTS = [(x, y, 0) for y in range(3) for x in range(3)]
CELLS = [(1, 2, 5, 4), (2, 3, 6, 5), (4, 5, 8, 7), (5, 6, 9, 8)]


def read(path, **options):
    return pr.gmsh_mesh(path, 1.0, 3, comm=ALONE, **options)


def test_every_format_and_spelling_gives_one_mesh(tmp_path):
    paths = [MESHES / name for name in FORMATS]
    for path in paths[::2]:
        for encoding in "ascii", "utf-8-sig", "utf-16":
            paths.append(tmp_path / f"{encoding} {path.name}")
            paths[-1].write_bytes((path.read_text() + "\n").replace("\n", " \r\n").encode(encoding))
    first, *others = map(read, paths)
    assert pr.Field(first, "rho", 1).integral() == pytest.approx(pi / 4, rel=0.02)
    for mesh in others:
        assert pr.Field(mesh, "rho", 1).integral() == pytest.approx(pr.Field(first, "rho", 1).integral(), rel=1e-13)
        assert (mesh.cells.total, mesh.facets.total) == (first.cells.total, first.facets.total)


@pytest.mark.parametrize("angle", [0, 2])
def test_renumbering_and_turning_a_mesh_change_results_by_round_off(tmp_path, angle):
    """Turning it changes the order of the cells, and the axes of each."""
    (tags, points, cells, *_), random = read_msh(MESHES / FORMATS[3]), np.random.default_rng(0)
    new_tags = dict(zip(tags.tolist(), (7 * random.permutation(len(tags)) + 3).tolist(), strict=True))
    loops = [np.roll(cell[:: random.choice([-1, 1])], random.integers(4)) for cell in random.permutation(cells[:, 1:])]
    turned = (points[:, 0] + 1j * points[:, 1]) * np.exp(1j * angle)
    points, loops = [(p.real, p.imag, 0) for p in turned.tolist()], [[new_tags[n] for n in loop] for loop in loops]
    results = []
    for path, turn in (
        (MESHES / FORMATS[3], 0),
        (write_msh(tmp_path / "a", points, loops, list(new_tags.values())), angle),
    ):

        def along(x, y, turn=turn):
            return x * cos(turn) + y * sin(turn)

        mesh = read(path, terrain=lambda x, y: 0.1 * along(x, y) ** 2)
        model = pr.CompressibleEuler(mesh, pr.Stratified(), viscosity=0.1, solver_rtol=1e-13)
        model.perturb_theta(lambda x, y, z: 30 * sin(4 * along(x, y) + z))
        for _ in range(4):
            model.step(0.02)
        results.append(np.sort(gather(model.theta)))
    assert model.velocity.norm(np.inf) > 0.01
    assert np.abs(results[0] - results[1]).max() < 1e-10


def test_a_grid_from_gmsh_is_the_box(tmp_path):
    n = 6
    points = [(x / n, y / n, 0) for y in range(n + 1) for x in range(n + 1)]
    cells = [np.array([1, 2, n + 3, n + 2]) + x + (n + 1) * y for y in range(n) for x in range(n)]
    heights, results = np.random.default_rng(0).uniform(0, 0.01, (n + 1, n + 1)), []
    box = pr.box_mesh(1.0, 1.0, 1.0, n, n, 3, walls=True, terrain=heights)
    for mesh in box, read(write_msh(tmp_path / "grid", points, cells), terrain=heights.ravel()):
        field = pr.Field(mesh, "theta", lambda x, y, z: sin(3 * x + z) * y)
        pr.Transport(field, pr.Wind(mesh, lambda x, y, z: (sin(pi * x) * z**8 / 9, -sin(pi * y) * z**8 / 9, 0))).step(
            0.3
        )
        results.append(gather(field))
    assert np.abs(results[0] - results[1]).max() < 1e-12


@pytest.mark.parametrize(
    ("name", "version"),
    [(FORMATS[0], "2.2000"), (FORMATS[2], "4.1000000000000000"), (FORMATS[3], "4.0999999999999996")],
)
def test_a_version_may_be_a_longer_number(tmp_path, name, version):
    (tmp_path / name).write_bytes((MESHES / name).read_bytes().replace(name[5:8].encode(), version.encode(), 1))
    assert read(tmp_path / name).parameters == read(MESHES / name).parameters


@pytest.mark.parametrize("name", [*FORMATS, "parametric-2.2-binary.msh"])
@given(seed=strategies.integers(0, 10**6))
def test_a_file_cut_anywhere_is_refused_and_a_damaged_one_never_crashes(tmp_path, name, seed):
    content, random = bytearray((MESHES / name).read_bytes()), np.random.default_rng(seed)
    (tmp_path / name).write_bytes(content[: random.integers(len(content) - 2)])
    with pytest.raises(pr.InputError, match=r"cut short|not a Gmsh mesh"):
        read(tmp_path / name)
    for _ in range(5):
        content[random.integers(len(content))] = random.integers(256)
        (tmp_path / name).write_bytes(content)
        try:
            assert np.isfinite(read(tmp_path / name).geometry.inverse_mass).all()
        except pr.InputError as error:
            assert name in str(error)


def moved(*point):
    return [*POINTS[:4], point, *POINTS[5:]]


@pytest.mark.parametrize(
    ("points", "cells", "kind", "message"),
    [
        (POINTS, [(1, 2, 5), (1, 5, 4)], 2, "triangles.*Recombine Surface"),
        (POINTS, [(1, 3, 9, 7, 2, 6, 8, 4, 5)], 10, "ElementOrder = 1"),
        (POINTS, [(1, 2, 3, 4)], 4, "gmsh -2"),
        (POINTS, [(1, 2)], 1, "no quadrilaterals"),
        (POINTS, [(1, 2, 4, 5)], 3, "element 1, .* inverted or collapsed"),
        (POINTS, [*CELLS[:3], (5, 6, 6, 8)], 3, "element 4, .* collapsed"),
        (moved(0.2, 0.2, 0), CELLS, 3, "element 1, .* inverted"),
        (moved(0.5, 0.5, 0), CELLS, 3, "element 1, .* collapsed"),
        ([*POINTS, (0.5, 0.1, 0), (0.5, 0.9, 0)], [CELLS[0], (2, 10, 11, 5)], 3, "inverted, so that they overlap"),
        (POINTS, CELLS[::3], 3, "2 parts that share no edge"),
        (moved(1, 0, 0), CELLS, 3, "nodes coincide"),
        (moved(1, 1, 0.5), CELLS, 3, "plane of constant z"),
        (moved(np.nan, 1, 0), CELLS, 3, "not finite"),
        (POINTS, [(1, 2, 5, 40)], 3, "unknown node"),
    ],
)
def test_a_bad_mesh_is_refused(tmp_path, points, cells, kind, message):
    with pytest.raises(pr.InputError, match=message):
        read(write_msh(tmp_path / "bad.msh", points, cells, kind=kind))


@pytest.mark.mpi
def test_a_path_that_is_no_mesh_is_refused_on_every_rank():
    for path, message in (
        (MESHES / "none", "no such file"),
        (None, "no path"),
        (MESHES, "no ordinary file"),
        (__file__, "not a Gmsh mesh"),
    ):
        with pytest.raises(pr.InputError, match=message):
            pr.gmsh_mesh(path, 1.0, 2)
