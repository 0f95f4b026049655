"""Each operator of section 2 against a dense assembly, and the bounds of sections 2.3 and 3.1."""

import numpy as np
import pytest
from dense import DenseSlice
from helpers import ALONE, gather, gather_rows, random_field, random_wind, scatter
from scipy.linalg import block_diag, eigh

import parrecov as pr
from parrecov.kernels.arrays import padded_zeros
from parrecov.spaces.injection import inject
from parrecov.spaces.local import refresh
from parrecov.spaces.projection import Projection
from parrecov.transport.recovery import Recovery
from parrecov.transport.staged import lift_all
from parrecov.transport.upwind import Form

SIZES = 3.0, 1.1, 7, 3
SPACES = ["rho", "theta", "velocity"]


def by_component(mesh, q):
    return gather_rows(mesh, mesh.cells, q).swapaxes(0, 1).ravel()


def sources(field, wall_recovery=True):
    refresh(field)
    recovery = Recovery(field, wall_recovery)
    recovery.update()
    return recovery.sources


def lifted(field, wall_recovery=True):
    mesh = field.mesh
    q = padded_zeros((mesh.columns, field.space.components, mesh.corners, 2, mesh.layers))
    for index, source in enumerate(sources(field, wall_recovery)):
        lift_all(mesh.connectivity, mesh.geometry, Form(True, False, False), source, q[:, index])
    return by_component(mesh, q[..., : mesh.layers])


@pytest.mark.mpi
@pytest.mark.parametrize(("walls", "wall_recovery"), [(False, True), (False, False), (True, False)])
@pytest.mark.parametrize("space", SPACES)
def test_recovery_and_lift(space, walls, wall_recovery):
    field = random_field(pr.slice_mesh(*SIZES, walls=walls), space, 1)
    expected = DenseSlice(*SIZES, walls).lift(space, wall_recovery) @ gather(field)
    np.testing.assert_allclose(lifted(field, wall_recovery), expected, atol=1e-13)


@pytest.mark.mpi
@pytest.mark.parametrize("walls", [False, True])
@pytest.mark.parametrize("form", ["advective", "conservative"])
def test_upwind_dg1(form, walls):
    mesh = pr.slice_mesh(*SIZES, walls=walls)
    field, wind = random_field(mesh, "dg1", 2), random_wind(mesh, 3)
    expected = DenseSlice(*SIZES, walls).advection(gather(wind), 0.02, form == "conservative") @ gather(field)
    pr.Transport(field, pr.Wind(mesh, wind), form=form).step(0.02)
    np.testing.assert_allclose(gather(field), expected, atol=1e-13)


@pytest.mark.mpi
@pytest.mark.parametrize("walls", [False, True])
@pytest.mark.parametrize("space", SPACES)
def test_projections(space, walls):
    mesh, dense = pr.slice_mesh(*SIZES, walls=walls), DenseSlice(*SIZES, walls)
    field, injection, broken = pr.Field(mesh, space), dense.injection(space), dense.broken(space)
    q = np.stack([random_field(mesh, "dg1", seed).columns[:, 0] for seed in range(field.space.components)], axis=1)
    Projection(field.space, "A", field.data).apply(q)
    np.testing.assert_allclose(gather(field), dense.projection(injection) @ by_component(mesh, q), atol=1e-11)
    # The unweighted least-squares fit of V0 to a broken function is the average between cells.
    Projection(field.space, "B", field.data).apply(q)
    expected = np.linalg.pinv(injection) @ broken @ dense.projection(broken) @ by_component(mesh, q)
    np.testing.assert_allclose(gather(field), expected, atol=1e-13)


@pytest.mark.mpi
@pytest.mark.parametrize("form", ["advective", "conservative"])
@pytest.mark.parametrize("space", SPACES)
def test_the_whole_scheme(space, form):
    mesh, dense = pr.slice_mesh(*SIZES), DenseSlice(*SIZES)
    field, wind = random_field(mesh, space, 4), random_wind(mesh, 5)
    advected = dense.scheme(space, gather(wind), 0.03, form == "conservative") @ gather(field)
    pr.Transport(field, pr.Wind(mesh, wind), form=form).step(0.03)
    np.testing.assert_allclose(gather(field), dense.projection(dense.injection(space)) @ advected, atol=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("space", SPACES)
def test_the_lift_is_exact_for_linear_fields_at_walls_and_corners(space):
    mesh, parts = pr.slice_mesh(*SIZES, walls=True), [lambda x, z: 1 + 2 * x - 3 * z, lambda x, z: 5 * z - x]
    parts = parts[: 1 + (space == "velocity")]
    function = (lambda x, z: [part(x, z) for part in parts]) if space == "velocity" else parts[0]
    field, exact = pr.Field(mesh, space, function), np.concatenate([gather(pr.Field(mesh, "dg1", p)) for p in parts])
    np.testing.assert_allclose(lifted(field), exact, atol=1e-11)
    assert np.abs(lifted(field, wall_recovery=False) - exact).max() > 0.05


def recovered(field):
    """R of a field, at the nodes of DG1."""
    mesh = field.mesh
    out = np.stack([source.recovered[:, source.component, : mesh.layers + 1] for source in sources(field)], axis=1)
    corners = out[mesh.connectivity.vertices].swapaxes(1, 2)
    return by_component(mesh, np.stack([corners[..., :-1], corners[..., 1:]], axis=3))


@pytest.mark.parametrize("walls", [False, True])
@pytest.mark.parametrize("space", ["rho", *(pytest.param(name, marks=pytest.mark.slow) for name in SPACES[1:])])
def test_the_norms_of_recovery_and_lift_do_not_grow_with_refinement(space, walls):
    norms = []
    for n in 4, 8, 16:
        field = pr.Field(pr.slice_mesh(1.0, 1.0, n, n, walls=walls, comm=ALONE), space)
        line = np.array([[2, 1], [1, 2]]) / 6
        mass = block_diag(*[np.kron(np.kron(line, line), np.eye(n))] * (n * field.space.components))
        operators = [lambda f: by_component(f.mesh, inject(f.space, f.data)), recovered, lifted]
        matrices = [np.array([apply(scatter(field, unit)) for unit in np.eye(len(field.data))]) for apply in operators]
        identity, *squares = (matrix @ mass @ matrix.T for matrix in matrices)
        norms.append([np.sqrt(eigh(square, identity, eigvals_only=True)[-1]) for square in squares])
    recovery, lift = np.transpose(norms)
    assert recovery[2] < 1.01 * recovery[0] and recovery[2] < 1.002 * recovery[1]
    assert lift[2] < 1.02 * lift[0] and lift[2] < 1.005 * lift[1]
    assert (recovery > 1 - 1e-12).all() and (recovery < 1.5).all()
    assert (lift <= 1 + 2 * recovery).all()  # Lemma 1
