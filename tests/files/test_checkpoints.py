"""Stopping and resuming, within one process."""

import os
import shutil
import signal

import h5py
import numpy as np
import pytest
from helpers import ALONE, ROOT, WORLD, assert_same_run, bubble_model, datasets, gather, run_driver, summary

import parrecov as pr
from parrecov.runtime.errors import on_first_rank
from parrecov.simulation.stopping import StopRequests


def run(folder, model=None, **options):
    defaults = {"dt": 0.1, "stop_time": 0.8, "output_every": 0.2, "checkpoint_every": 0.3, "resume": True}
    model = model or bubble_model()
    pr.Simulation(model, output=folder, plot=False, **{"case": "test"} | defaults | options).run()
    return model


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def handlers():
    """A run that a signal stops leaves its handlers in place."""
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)}
    yield
    for number, handler in before.items():
        signal.signal(number, handler or signal.SIG_DFL)


@pytest.mark.mpi
def test_a_chain_of_jobs_is_bitwise_an_unbroken_run(folder):
    run(folder / "unbroken")
    run(folder / "chain", stop_time=0.2)
    for steps in 3, 4:
        with pytest.raises(SystemExit, match="75"):
            run(folder / "chain", walltime=1e-3)
        assert [summary(folder / "chain")[key] for key in ("status", "steps")] == ["stopped", steps]
    for _ in range(2):  # The second finds nothing left to do.
        run(folder / "chain")
    assert_same_run(folder / "chain", folder / "unbroken")
    assert sorted(path.stem[-1] for path in (folder / "chain/checkpoints").iterdir()) == ["6", "8"]
    for key in "status", "time", "mass_drift", "w_max", "iterations_per_step":
        assert summary(folder / "chain")[key] == summary(folder / "unbroken")[key]


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["SIGTERM", "SIGUSR1", "SIGINT"])
def test_a_signal_to_one_rank_stops_all_after_the_step(folder, name, handlers):
    model = bubble_model()

    def step(dt, step=model.step):
        if WORLD.rank == WORLD.size - 1 and model.time == 0.3:
            os.kill(os.getpid(), getattr(signal, name))
        step(dt)

    model.step = step
    with pytest.raises(SystemExit, match="75"):
        run(folder, model)
    assert [summary(folder)[key] for key in ("status", "stopped_by", "time")] == ["stopped", name, 0.4]
    assert (folder / "checkpoints/step_000000004.h5").exists()


@pytest.mark.mpi
def test_resuming_on_other_ranks(folder):
    def model(comm):
        return bubble_model(comm=comm, solver_rtol=1e-12)

    unbroken = run(folder / "unbroken", model(WORLD), dt=5.0, stop_time=30.0)
    run(folder / "moved", model(WORLD), dt=5.0, stop_time=10.0)
    on_first_rank(WORLD, lambda: run(folder / "moved", model(ALONE), dt=5.0, stop_time=20.0).time)
    moved = run(folder / "moved", model(WORLD), dt=5.0, stop_time=30.0)
    assert summary(folder / "moved")["steps"] == 6
    assert np.abs(gather(moved.theta) - gather(unbroken.theta)).max() < 1e-11


@pytest.mark.parametrize(
    ("name", "flags"),
    [("convergence", "boundary --cells 6 7"), ("convergence", "sphere --cells 2 3"), ("leveque", "--cells 6")],
)
def test_transport_drivers_resume_bitwise(folder, name, flags, monkeypatch):
    flags = [*flags.split(), "--no-plot", "--resume"] + ["--fields", "v", "r_limited"] * ("boundary" in flags)
    unbroken = run_driver(name, folder / "unbroken", *flags)
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="75"):
        answers = iter([""] * 16 + ["a test"])
        patch.setattr(StopRequests, "reason", lambda self: next(answers))
        run_driver(name, folder / "chain", *flags)
    resumed, key = run_driver(name, folder / "chain", *flags), "errors" if name == "convergence" else "schemes"
    assert resumed[key] == unbroken[key]
    np.testing.assert_equal(*(datasets(max(folder.glob(f"{run}/checkpoints/*.h5"))) for run in ("chain", "unbroken")))


def flip_bit(path, position):
    content = bytearray(path.read_bytes())
    content[position] ^= 1 << position % 8
    path.write_bytes(content)


@pytest.mark.mpi
def test_a_damaged_checkpoint_is_named_and_the_one_before_is_used(folder, capsys):
    run(folder / "unbroken")
    size = (folder / "unbroken/checkpoints/step_000000008.h5").stat().st_size
    damages = [lambda path: os.truncate(path, size // 2), lambda path: os.truncate(path, 0)]
    damages += [lambda path, position=position: flip_bit(path, position) for position in (3, 60, size // 2)]
    for index, damage in enumerate(damages):
        copy = folder / str(index)
        on_first_rank(
            WORLD, lambda c=copy, d=damage: d(shutil.copytree(folder / "unbroken", c) / "checkpoints/step_000000008.h5")
        )
        run(copy)
        text = WORLD.bcast(capsys.readouterr().out)
        assert "step_000000008.h5' is damaged" in text and "resuming from step 6" in text
        assert_same_run(copy, folder / "unbroken")


@pytest.mark.parametrize("flips", [12, pytest.param(1500, marks=pytest.mark.slow)])
def test_no_flipped_bit_changes_what_is_resumed(folder, flips):
    expected, path = gather(run(folder, stop_time=0.1).theta), folder / "checkpoints/step_000000001.h5"
    refusals = 0
    for position in np.random.default_rng(0).integers(path.stat().st_size, size=flips):
        on_first_rank(WORLD, lambda position=position: flip_bit(path, position))
        try:
            assert (gather(run(folder, stop_time=0.1).theta) == expected).all()  # The bit was padding.
        except pr.InputError as error:
            assert "damaged" in str(error)
            refusals += 1
        on_first_rank(WORLD, lambda position=position: flip_bit(path, position))
    assert refusals > flips / 2


@pytest.mark.mpi
def test_if_all_are_damaged_nothing_is_deleted(folder):
    run(folder)
    on_first_rank(WORLD, lambda: [os.truncate(path, 999) for path in folder.glob("checkpoints/*")])
    before = contents(folder)
    with pytest.raises(pr.InputError, match=r"every checkpoint is damaged .*008.h5.*006.h5"):
        run(folder)
    assert contents(folder) == before


def test_another_run_or_a_newer_format_is_refused(folder):
    run(folder)
    before, warmer = contents(folder), bubble_model()
    warmer.perturb_theta(lambda x, z: 0.01 * (x < 2e3))
    for model, options, message in [
        (bubble_model(nx=20), {}, "nx is 20 now, but 16"),
        (bubble_model(walls=True), {}, "walls is True now"),
        (bubble_model(outer=3), {}, "outer is 3 now"),
        (bubble_model(background=pr.Stratified()), {}, "background is Stratified"),
        (warmer, {}, "initial state of rho differs"),
        (None, {"case": "other"}, "case is other now"),
        (None, {"stop_time": 0.5}, "past --tmax"),
        (None, {"overwrite": True}, "only one of them"),
    ]:
        with pytest.raises(pr.InputError, match=message):
            run(folder, model, **options)
    assert contents(folder) == before
    WORLD.Barrier()

    def raise_version():
        with h5py.File(folder / "checkpoints/step_000000008.h5", "r+") as file:
            file.attrs["format_version"] = 99

    on_first_rank(WORLD, raise_version)
    with pytest.raises(pr.InputError, match=r"format version 99.*Upgrade"):
        run(folder)


def test_with_no_checkpoint_only_the_same_run_starts_afresh(folder):
    run(folder / "unbroken")
    run(folder / "killed", stop_time=0.5)
    on_first_rank(WORLD, lambda: shutil.rmtree(folder / "killed/checkpoints"))
    with pytest.raises(pr.InputError, match="nx is 20 now"):
        run(folder / "killed", bubble_model(nx=20))
    run(folder / "killed")
    assert_same_run(folder / "killed", folder / "unbroken")


def suite_of_one(speed=0.1, dt=None):
    field, suite = pr.Field(pr.slice_mesh(1.0, 1.0, 6, 2), "rho"), pr.TransportSuite()
    suite.add("q", pr.Transport(field, pr.Wind(field.mesh, (speed, 0))), dt=dt)
    return suite


@pytest.mark.mpi
@pytest.mark.parametrize(("checks_itself", "message"), [(True, "step 1, .*q is not finite"), (False, "no checkpoint")])
def test_a_state_that_is_not_finite_is_never_checkpointed(folder, checks_itself, message):
    suite = suite_of_one()
    suite.state["q"].owned[0] = np.nan if WORLD.rank == 0 else 0
    if not checks_itself:
        suite.step = lambda dt: None
    with pytest.raises(pr.RunError, match=message):
        run(folder, suite)
    assert not list(folder.glob("checkpoints/*"))


def test_a_suite_refuses_another_wind_and_an_end_that_it_would_miss(folder):
    run(folder, suite_of_one())
    with pytest.raises(pr.InputError, match=r"q\.wind"):
        run(folder, suite_of_one(speed=0.2))
    with pytest.raises(pr.InputError, match="miss the end"):
        run(folder, suite_of_one(dt=0.3))


def test_resuming_spares_a_users_copies_and_passes_over_a_damaged_snapshot(folder, capsys):
    run(folder, stop_time=0.4)
    mine = [folder / "checkpoints/step_000000003_keep.h5", folder / "snapshots/step_mean.nc"]
    on_first_rank(WORLD, lambda: [path.write_text("mine") for path in [*mine, folder / "snapshots/step_000000002.nc"]])
    run(folder)
    assert "step_000000002.nc' cannot be read" in WORLD.bcast(capsys.readouterr().out)
    run(folder, resume=False, overwrite=True)
    assert [path.read_text() for path in mine] == ["mine"] * 2


@pytest.mark.mpi
def test_a_run_of_format_1_resumes(folder):
    """tests/format_1 is `bubble.py --nx 8 --nz 4 --dt 10 --tmax 20 --solver-rtol 1e-12 --no-plot`. Never remake it."""
    on_first_rank(WORLD, lambda: shutil.copytree(ROOT / "tests/format_1", folder / "old"))
    flags = ["--nx", 8, "--nz", 4, "--dt", 10, "--tmax", 40, "--solver-rtol", 1e-12, "--no-plot", "--resume"]
    old, new = (run_driver("bubble", folder / name, *flags, "--paper-iteration") for name in ("old", "new"))
    assert [path.stem[-1] for path in sorted(folder.glob("old/snapshots/*"))] == ["0", "2", "4"]
    assert len((folder / "old/timeseries.csv").read_text().splitlines()) == 6
    assert old["w_max"] == pytest.approx(new["w_max"], rel=1e-9)


@pytest.mark.parametrize(
    "case", [pytest.param("mountain_wave", marks=pytest.mark.mpi), "moist_bubble", "density_current"]
)
def test_a_run_of_release_0_1_resumes_with_its_own_flags(folder, case):
    """tests/release_0_1 has these runs to 40 s. The first starts with a wind through the ground. Never remake it."""
    on_first_rank(WORLD, lambda: shutil.copytree(ROOT / "tests/release_0_1" / case, folder / "old"))
    flags = ["--nx", 10, "--nz", 6, "--dt", 10, "--tmax", 80, "--no-plot", "--resume"]
    old, new = (run_driver(case, folder / name, *flags) for name in ("old", "new"))
    assert [path.stem[-1] for path in sorted(folder.glob("old/snapshots/step*"))] == ["0", "4", "8"]
    assert old["w_max"] == pytest.approx(new["w_max"], rel=0.02)


@pytest.mark.mpi
def test_a_run_of_release_0_1_on_the_sphere_resumes(folder):
    """It is a whole run at C2. Its checkpoint knows the wind by its fluxes, and so by the facets' numbers."""
    on_first_rank(WORLD, lambda: shutil.copytree(ROOT / "tests/release_0_1/sphere_deformation", folder / "old"))
    before = summary(folder / "old")
    after = run_driver("sphere_deformation", folder / "old", "--cells", 2, "--no-plot", "--resume")
    assert after["l2"] == pytest.approx(before["l2"], rel=1e-12)


@pytest.mark.mpi
def test_steps_that_follow_the_flow_land_on_output_times_and_restart_bitwise(folder):
    def follow(name, stop_time, stop_after=np.inf, **options):
        def alarm():
            if model.time > stop_after:
                os.kill(os.getpid(), signal.SIGUSR1)
            return 0

        model = bubble_model()
        model.add_diagnostic("alarm", alarm)
        options |= {"dt": 30, "cfl": 0.05, "output_every": 100, "plot": False, "case": "test"}
        return pr.Simulation(model, stop_time=stop_time, output=folder / name, **options).run()

    result = follow("whole", 250)
    with pytest.raises(SystemExit):
        follow("parts", 250, stop_after=130)
    follow("parts", 250, resume=True)
    assert_same_run(folder / "parts", folder / "whole")
    assert [datasets(path)["time"][0] for path in sorted(folder.glob("whole/snapshots/*.nc"))] == [0, 100, 200, 250]
    steps = np.diff(np.loadtxt(folder / "whole" / "timeseries.csv", delimiter=",", skiprows=1)[:, 1])
    assert steps[0] == 25 and steps[-1] < 15
    assert 0.04 < result["largest_courant"] < 0.056
