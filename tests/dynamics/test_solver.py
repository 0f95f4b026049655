"""The solver S: that it meets its tolerance with or without iterating, and stays the user's to change."""

import contextlib
import gc

import numpy as np
import pytest
from helpers import ALONE, bubble_model, driver, gather, random_field, write_msh
from helpers import MESHES as FILES

import parrecov as pr
from parrecov.runtime.startup import PETSc
from parrecov.spaces.faces import by_facet
from parrecov.spaces.mass import nearly_inverse_side_mass, side_mass_matrix
from parrecov.transport.schedule import schedule


def stretched(z):
    return z * (0.5 + z / 12e3)


MESHES = {
    "slice": lambda: pr.slice_mesh(24e3, 6e3, 24, 9, levels=stretched),
    "thin": lambda: pr.slice_mesh(1200e3, 6e3, 12, 16, walls=True),
    "box": lambda: pr.box_mesh(12e3, 30e3, 6e3, 12, 10, 11),
    "terrain": lambda: pr.slice_mesh(24e3, 6e3, 24, 9, terrain=lambda x: 500 * np.sin(np.pi * x / 24e3) ** 4),
}


@contextlib.contextmanager
def solver_options(options):
    database = PETSc.Options("si_")
    try:
        for name, value in options.items():
            database[name] = value
        yield
    finally:
        for name in options:
            del database[name]


def rough_model(mesh, **options):
    model = pr.CompressibleEuler(mesh, pr.Stratified(), sponge=pr.Sponge(4e3, 0.1), **options)
    model.theta.data += 0.2 * random_field(mesh, "theta", 1).data
    return model


@pytest.mark.parametrize(
    "name", ["thin", "terrain", *(pytest.param(n, marks=pytest.mark.mpi) for n in ("slice", "box"))]
)
def test_each_solve_meets_its_tolerance(name, monkeypatch):
    model, shares = rough_model(MESHES[name]()), []

    def checked(ksp, right_side, solution):
        ksp.solve(right_side, solution)
        ksp.getOperators()[0].mult(solution, product := solution.duplicate())
        product.axpy(-1, right_side)
        shares.append(product.norm() / ksp.atol)
        product.destroy()
        return ksp.getIterationNumber()

    monkeypatch.setattr("parrecov.dynamics.linear_solver.solve", checked)
    for dt in 3.0, 30.0, 3.0:
        model.step(dt)
        if model.comm.size == 1:
            assert model._equations.solver.ksp.getType() == ("fgmres" if name == "terrain" else "preonly")
    assert len(shares) >= 6 and max(shares) < 1.001


@pytest.mark.mpi
def test_a_solve_that_is_left_out_changes_the_result_by_about_the_tolerance():
    results = []
    for rtol in 1e-4, 1e-12:
        model = bubble_model(solver_rtol=rtol)
        solves = [model.step(4.0) or model.diagnostics()["solver_iterations"] for _ in range(20)]
        results.append((gather(model.velocity), solves))
    (usual, few), (exact, every) = results
    assert max(few) == 2 and min(every) >= 4
    np.testing.assert_allclose(usual, exact, rtol=0, atol=1e-4 * np.abs(exact).max())


@pytest.mark.parametrize(
    ("outer", "options", "solves"),
    [(4, {}, 5), (2, {"ksp_rtol": 0, "ksp_atol": 1e-11}, 4), (2, {"ksp_rtol": 1e-30, "ksp_atol": 1e-11}, 4)],
    ids=str,
)
def test_no_solve_that_a_user_asks_for_is_left_out(outer, options, solves):
    with solver_options(options):
        model = bubble_model(outer=outer, solver_rtol=1e-6)
        for _ in range(10):
            model.step(20.0)
    assert model.diagnostics()["solver_iterations"] >= solves


def test_a_step_does_not_depend_on_the_lengths_that_were_prepared_before():
    results = []
    for earlier in [], [40.0, 0.5]:
        model = rough_model(MESHES["box"]())
        for dt in earlier:
            model.prepare(dt)
        model.step(5.0)
        results.append(gather(model.velocity))
    assert (results[0] == results[1]).all()


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "gmres"},
        {"fieldsplit_pressure_pc_type": "gamg"},
        {"fieldsplit_velocity_pc_type": "none", "pc_fieldsplit_schur_fact_type": "upper"},
    ],
    ids=str,
)
def test_a_users_options_give_the_same_steps(options):
    results = []
    for chosen in {}, options:
        with solver_options(chosen):
            model = rough_model(MESHES["box"](), solver_rtol=1e-10)
            for dt in 6.0, 10.0:
                model.step(dt)
        results.append((gather(model.velocity), model.diagnostics()["solver_iterations"]))
    (usual, few), (theirs, many) = results
    np.testing.assert_allclose(theirs, usual, rtol=0, atol=1e-7 * np.abs(usual).max())
    assert many > few


@pytest.mark.parametrize("shear", [0, 1])
def test_a_gmsh_mesh_takes_a_step_that_sound_crosses_many_times(shear, tmp_path):
    points = [(10 * (i + shear * j), 10 * j, 0) for j in range(13) for i in range(13)]
    cells = [(a, a + 1, a + 14, a + 13) for a in (13 * j + i + 1 for j in range(12) for i in range(12))]
    meshes = [pr.gmsh_mesh(write_msh(tmp_path / "mesh.msh", points, cells), 60, 4, comm=ALONE)]
    speeds = []
    for mesh in [*meshes, pr.box_mesh(120, 120, 60, 12, 12, 4, walls=True, comm=ALONE)]:
        model, middle = pr.CompressibleEuler(mesh, pr.Isentropic()), sum(mesh.bounds["x"]) / 2
        model.perturb_theta(
            lambda x, y, z, c=middle: 0.5 * np.exp(-((x - c) ** 2 + (y - 60) ** 2 + (z - 30) ** 2) / 900)
        )
        for _ in range(3):
            model.step(4.0)
            assert model.diagnostics()["solver_iterations"] < 40
        speeds.append(model.velocity.max()[-1])
    assert speeds[0] == pytest.approx(speeds[1], rel=0.1 if shear else 0.01)


@pytest.mark.mpi
def test_runs_with_multigrid_repeat_to_the_bit():
    results = []
    for _ in range(3):
        model = rough_model(pr.box_mesh(6e3, 6e3, 6e3, 24, 24, 6))
        model.step(40.0)
        results.append(gather(model.velocity))
    assert model._equations.solver._modes._problems._solver._far.ksp.pc.getMGLevels() > 2
    assert (results[0] == results[1]).all() and (results[0] == results[2]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"modes_pc_mg_levels": 2}, "Leave out"), ({"modes_mg_levels_pc_type": "sor"}, "cannot set")],
)
def test_options_that_multigrid_cannot_take_are_refused_and_do_no_harm(options, message):
    with solver_options(options), pytest.raises(pr.InputError, match=message):
        rough_model(MESHES["box"]()).step(100.0)
    gc.collect()
    rough_model(MESHES["box"]()).step(100.0)


def test_transport_holds_only_a_front_of_dg1():
    assert schedule(pr.slice_mesh(1.0, 1.0, 500, 4, comm=ALONE), 3).size < 60
    assert schedule(pr.box_mesh(1.0, 1.0, 1.0, 60, 60, 50, walls=True, comm=ALONE), 3).size < 20 * 60


@pytest.mark.parametrize(
    "make", [lambda: pr.sphere_mesh(1.0, 6), lambda: pr.gmsh_mesh(FILES / "square-20.msh", 1.0, 1)]
)
def test_the_sparse_inverse_of_the_mass_matrix_is_near_to_the_dense_one(make):
    mesh = make()
    inside = np.ix_(*2 * [~by_facet(mesh, mesh.walls)])
    inverse, mass = (matrix(mesh).toarray()[inside] for matrix in (nearly_inverse_side_mass, side_mass_matrix))
    eigenvalues = np.linalg.eigvals(inverse @ mass)
    assert np.abs(eigenvalues.imag).max() < 1e-9 and eigenvalues.real.min() > 0.79 and eigenvalues.real.max() < 1.45


@pytest.mark.mpi
def test_the_error_of_one_solve_does_not_grow_into_the_next():
    """As a force, it would be multiplied by the acoustic Courant number, and the second solve would take as long."""
    wave = driver("baroclinic_wave")
    model = wave.make_model(12, 12, inner=1, solver_rtol=1e-2)
    model.velocity += pr.Field(model.mesh, "velocity", wave.eddy)
    iterations = [model.step(7200.0) or model.diagnostics()["solver_iterations"] for _ in range(12)]
    assert np.mean(iterations) < 4.5


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"fieldsplit_pressure_pc_type": "gamg"}, marks=pytest.mark.slow)], ids=str
)
def test_the_error_of_one_step_does_not_grow_into_the_next(options):
    """Sound crosses 500 columns in a step, which is far more than one over the looser tolerance."""
    results = []
    for rtol, chosen in (1e-2, options), (1e-8, {}):
        with solver_options(chosen):
            mesh = pr.slice_mesh(4e3, 4e3, 32, 8, terrain=lambda x: 100 * np.sin(np.pi * x / 4e3) ** 8)
            model = pr.CompressibleEuler(mesh, pr.Stratified(), solver_rtol=rtol)
            model.velocity.assign((1.0, 0.0))
            for _ in range(20):
                model.step(200.0)
        results.append(gather(model.velocity))
    np.testing.assert_allclose(*results, rtol=0, atol=0.01 * np.abs(results[1]).max())


@pytest.mark.slow
def test_calm_air_on_a_tiny_planet_stays_calm_at_the_drivers_tolerance():
    """Sound crosses 1000 columns in a step."""
    winds = []
    for rtol in 1e-2, 1e-9:
        model = pr.CompressibleEuler(pr.shell_mesh(12e3, 10e3, 8, 8), pr.Stratified(), solver_rtol=rtol, inner=1)
        model.perturb_theta(lambda a, b, z: 0.05 * np.exp(10 * (np.cos(a) * np.cos(b) - 1)) * np.sin(np.pi * z / 1e4))
        for _ in range(30):
            model.step(8000.0)
        winds.append(model.diagnostics()["u_max"])
    assert winds[0] < winds[1] + 2e-3
