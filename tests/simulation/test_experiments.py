"""Chosen output, callbacks, runs that go on, and ensembles."""

import signal

import numpy as np
import pytest
import xarray
from helpers import ALONE, MESHES, ROOT, WORLD, assert_same_run, bubble_model, datasets, gather, stream, summary

import parrecov as pr
from parrecov.runtime.errors import on_first_rank

pytestmark = pytest.mark.mpi


def aged(mesh):
    """A model with the tracer t² + a plane, which the forcing gives exactly."""
    model = pr.CompressibleEuler(mesh, pr.Isentropic())
    model.add_tracer("age", lambda x, *others: x / 1e3 + others[-1] / 1e2, "theta")
    model.add_forcing("age", lambda t: 2 * t)
    return model


def simulation(model, folder, **options):
    return pr.Simulation(model, **{"dt": 1, "stop_time": 6, "output": folder, "plot": False} | options)


def test_streams_show_what_they_are_asked_for(folder):
    run = simulation(
        aged(pr.box_mesh(4e3, 3e3, 2e3, 5, 4, 3, walls=True)), folder, variables=["w", "pressure"], precision="single"
    )
    run.add_stream("level", "age", every=2, z=[700, 100], precision="double")
    run.add_stream("section", ["age", "velocity"], every=3, y=1000)
    run.add_stream("masts", "age", x=[100, 3000], y=200)
    run.add_stream("points", ["age", "u"], x=[100, 3000], y=200, z=[50, 60])
    run.add_stream("profile", "age", every=4, average=["time", "horizontal"], precision="double")
    run.run()
    for name, times in ("level", [0, 2, 4, 6]), ("section", [0, 3, 6]), ("masts", range(7)), ("points", range(7)):
        data = stream(folder, name)
        exact = data.time**2 + data.x / 1e3 + data["z_face" if "z_face" in data.age.dims else "z"] / 1e2
        assert list(data.time) == list(times) and data.age.dtype == (float if name == "level" else np.float32)
        assert abs(data.age - exact).max() < 1e-5
    means = stream(folder, "profile")
    assert means.time_bounds.values.tolist() == [[0, 4], [4, 6]] and means.age.cell_methods == "area: mean time: mean"
    trapezoids = [4**2 / 3 + 1 / 6, (6**3 - 4**3) / 6 + 1 / 6]
    np.testing.assert_allclose(means.age - means.z_face / 1e2 - 2, np.outer(trapezoids, np.ones(4)), atol=1e-9)
    last = datasets(max(folder.glob("snapshots/*.nc")))
    assert "theta" not in last and "u" not in last and (last["pressure"].dtype, last["x"].dtype) == (np.float32, float)
    assert 'Precision="4"' in (folder / "snapshots.xdmf").read_text()


def test_sections_of_terrain_and_gmsh_meshes_are_nan_outside_the_air(folder):
    mesh = pr.gmsh_mesh(MESHES / "disc-4.1-text.msh", 2e3, 3, terrain=lambda x, y: 200.0 * (x > 0))
    run = simulation(aged(mesh), folder, dt=1e-3, stop_time=1e-3)
    run.add_stream("low", ["age", "u"], z=150)
    run.add_stream("edge", "age", y=0.9 * mesh.bounds["y"][1])
    run.run()
    low, edge = stream(folder, "low").isel(time=0, z=0), stream(folder, "edge")
    np.testing.assert_allclose(low.age, np.where(low.terrain > 150, np.nan, low.x / 1e3 + 1.5), atol=1e-12)
    assert edge.age[..., 0].isnull().all() and edge.age.isel(x=len(edge.x) // 2).notnull().all()


@pytest.mark.parametrize("cfl", [None, 0.5])
def test_streams_have_no_gap_or_duplicate_after_a_failure_or_a_longer_run(folder, monkeypatch, cfl):
    monkeypatch.setattr("parrecov.simulation.streams._MOST_HELD", 500)  # so that files are written between checkpoints

    def run(path, stop_time, failure=None):
        model = bubble_model(8, 4)
        run = simulation(
            model, path, dt=10, stop_time=stop_time, checkpoint_every=50, output_every=100, resume=True, cfl=cfl
        )
        run.add_stream("mean", ["theta", "velocity", "pressure"], every=40, average="time")
        run.add_stream("point", "w", x=1e4, z=2e3)
        run.add_stream("level", "u", every=30, z=2e3)
        run.add_callback(lambda: model.perturb_theta(pr.Noise(1, 0.1)), at=[30, 120])
        run.add_callback(lambda: 1 / (model.time != failure))
        run.run()

    run(folder / "whole", 200)
    for stop_time, failure in (200, 90), (100, None), (200, 190):
        with pytest.raises(ZeroDivisionError) if failure else np.errstate():
            run(folder / "parts", stop_time, failure)
    run(folder / "parts", 200)
    assert_same_run(folder / "parts", folder / "whole")
    for name in "mean", "point", "level":
        xarray.testing.assert_identical(stream(folder / "parts", name), stream(folder / "whole", name))
    assert list(stream(folder / "parts", "mean").time) == [40, 80, 120, 160, 200]
    other = simulation(bubble_model(8, 4), folder / "parts", stop_time=300, resume=True)
    other.add_stream("point", "w", x=1e4, z=3e3)
    with pytest.raises(pr.InputError, match=r"streams\.point\.z is 3000"):
        other.run()


def test_flags_choose_the_output():
    words = "--variables w,pressure --single-precision --stream a every=5 z=1,2 --stream b average=time,horizontal"
    parser = pr.Parser("")
    chosen = parser.parse_args(words.split()).simulation
    assert (chosen["variables"], chosen["precision"]) == (["w", "pressure"], "single")
    assert chosen["streams"] == {"a": {"every": 5, "z": [1, 2]}, "b": {"average": ["time", "horizontal"]}}
    with pytest.raises(pr.InputError, match="Did you mean 'every'"):
        parser.parse_args(["--stream", "a", "evry=1"])
    parser.add_argument("--stream", type=float)  # as a driver that is older than ours may
    assert parser.parse_args(["--stream", "3"]).stream == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": ["vorticty"]}, "Did you mean 'vorticity'"),
        ({"streams": {"../a": {}}}, "cannot name"),
        ({"streams": {"a": {"average": "time"}}}, "need their length"),
        ({"streams": {"a": {"average": "horizontal", "z": 5}}}, "leave out z"),
        ({"streams": {"a": {"z": 2e4}}}, "from 0 to 10000"),
        ({"streams": {"a": {"y": 5}}}, "'y' is no coordinate"),
        ({"streams": {"a": {"x": -5}}}, "outside the mesh"),
    ],
)
def test_bad_output_is_refused_before_the_folder_is_made(folder, options, message):
    with pytest.raises(pr.InputError, match=message):
        simulation(bubble_model(8, 4), folder, **options).run()
    assert not folder.exists()


def test_callbacks_keep_their_schedules_and_may_change_or_end_the_run(folder):
    model, seen = bubble_model(8, 4), {"every": [], "steps": [], "at": []}
    dye, run = model.add_tracer("dye", 0.0), simulation(model, folder, dt=2, stop_time=100, cfl=0.5)
    for name, value in ("every", 5), ("steps", 3), ("at", [1, 7]):
        run.add_callback(lambda name=name: seen[name].append(model.time), **{name: value})
    run.add_callback(lambda: dye.assign(1.0), at=7)
    run.add_callback(lambda run: run.stop() if WORLD.rank == WORLD.size - 1 else None, at=10)
    result = run.run()
    assert seen == {"every": [5, 10], "steps": [5, 10], "at": [1, 7]}
    assert (result["status"], result["time"], result["dye_min"]) == ("finished", 10, pytest.approx(1))
    assert max(folder.glob("checkpoints/*")).stem == max(folder.glob("snapshots/*")).stem == "step_000000006"


def test_a_callback_that_spoils_the_state_leaves_the_last_checkpoint(folder):
    run = simulation(model := bubble_model(8, 4), folder, checkpoint_every=1)
    run.add_callback(lambda: model.rho.assign(-1.0), at=3)
    with pytest.raises(pr.RunError, match="callback <lambda>, at t = 3 s: rho is not positive"):
        run.run()
    WORLD.Barrier()
    assert summary(folder)["status"] == "failed" and max(folder.glob("checkpoints/*")).stem == "step_000000002"
    with pytest.raises(pr.InputError, match="resume=True"):
        run.run()


def test_a_callback_cannot_add_to_the_model(folder):
    run = simulation(model := bubble_model(8, 4), folder)
    run.add_callback(lambda: model.add_tracer("late", 0.0))
    with pytest.raises(pr.InputError, match="before the run"):
        run.run()


def test_a_run_goes_on_from_the_models_time(folder):
    def make():
        return aged(pr.slice_mesh(2e3, 2e3, 4, 2))

    simulation(make(), folder / "whole", stop_time=9, output_every=3).run()
    run = simulation(model := make(), folder / "parts", stop_time=3, output_every=3, overwrite=True)
    run.run()
    for again in run, simulation(model, folder / "parts", stop_time=3, overwrite=True):
        with pytest.raises(pr.InputError, match="already at t = 3 s"):
            again.run()
    run.stop_time = 6
    run.run()
    simulation(model, folder / "parts", stop_time=9, output_every=3, resume=True).run()
    simulation(make(), folder / "parts", stop_time=9, output_every=3, resume=True).run()
    assert_same_run(folder / "parts", folder / "whole")
    assert simulation(model, folder / "later", stop_time=12).run()["steps"] == 3
    assert model.tracers["age"].min() == pytest.approx(12**2 + 0.25)


def test_after_ctrl_c_the_handler_is_back_and_the_run_can_go_on(folder, monkeypatch):
    monkeypatch.setattr("parrecov.simulation.stopping._ECHO", 0.0)
    earlier = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1)}
    earlier[signal.SIGINT] = signal.signal(signal.SIGINT, signal.default_int_handler)
    run = simulation(bubble_model(8, 4), folder)
    run.add_callback(lambda: signal.raise_signal(signal.SIGINT), at=2)
    with pytest.raises(SystemExit, match="75"):
        run.run()
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
    result = run.run()
    assert result["time"] == 6 and "stopped_by" not in result
    assert signal.getsignal(signal.SIGTERM) == earlier[signal.SIGTERM]
    signal.signal(signal.SIGINT, earlier[signal.SIGINT])


def test_a_run_from_random_numbers_resumes_but_another_case_does_not(folder):
    def run(name, noise, stop_time, warmth=0.0, comm=WORLD):
        model = pr.CompressibleEuler(pr.slice_mesh(3e3, 2e3, 24, 8, comm=comm), pr.Isentropic(), solver_rtol=1e-12)
        model.perturb_theta(lambda x, z: noise(x, z) + warmth * (z < 1e3))
        simulation(model, folder / name, stop_time=stop_time, resume=True).run()
        return gather(model.theta)

    def drawn(x, z):
        return np.random.default_rng().uniform(-0.1, 0.1, x.shape)

    on_first_rank(WORLD, lambda: run("seeded", pr.Noise(1, 0.1), 2, comm=ALONE))
    np.testing.assert_allclose(run("seeded", pr.Noise(1, 0.1), 4), run("whole", pr.Noise(1, 0.1), 4), rtol=1e-13)
    np.testing.assert_array_equal(run("drawn", drawn, 2), run("drawn", drawn, 2))
    for name, noise, warmth in ("seeded", pr.Noise(2, 0.1), 0), ("drawn", drawn, 0.5):
        with pytest.raises(pr.InputError, match="another case"):
            run(name, noise, 6, warmth)


@pytest.mark.mpi(min_size=2)
def test_members_share_no_input_by_accident(folder, capsys):
    text = (ROOT / "tests/weisman_klemp.txt").read_text().split(maxsplit=1)[1]
    path = folder.with_name(f"sounding-{WORLD.rank}")
    path.write_text(f"{1000 - WORLD.rank} {text}")
    assert pr.Sounding(path).surface_pressure == 1e5 - 100 * WORLD.rank
    for call in (
        lambda: pr.gmsh_mesh(MESHES / f"square-{40 if WORLD.rank else 20}.msh", 1.0, 1),
        lambda: pr.slice_mesh(1e3, 1e3, 8 + WORLD.rank, 2),
        lambda: pr.CompressibleEuler(pr.slice_mesh(1e3, 1e3, 8, 2), pr.Sounding(path)),
        lambda: simulation(bubble_model(8, 4, viscosity=WORLD.rank), folder),
        lambda: simulation(bubble_model(8, 4), folder, dt=1 + WORLD.rank),
        lambda: simulation(bubble_model(8, 4), folder).add_callback(print, every=1 + WORLD.rank),
        lambda: simulation(bubble_model(8, 4), folder, streams={"a": {"every": 1 + WORLD.rank}}).run(),
    ):
        with pytest.raises(pr.InputError, match=r"on rank 0, but .* own comm="):
            call()
    with pr.Report(folder / str(WORLD.rank)):
        assert "folders differ" in WORLD.bcast(capsys.readouterr().out)
