"""A user's own processes: their effect, their output, their restarts, and their mistakes."""

import csv

import numpy as np
import pytest
from helpers import assert_same_run, bubble_model, datasets, gather

import parrecov as pr


class Cooling(pr.Process):
    def __init__(self, timescale=100.0):
        self.timescale = timescale

    def start(self, model):
        self.fields = {"cooled": pr.Field(model.mesh, "theta")}
        self.totals["cooling"] = 0.0

    def apply(self, model, dt):
        change = model.evaluate(lambda theta_prime: theta_prime * np.expm1(-dt / self.timescale), "theta")
        model.theta += change
        self.fields["cooled"] += change
        self.totals["cooling"] += change.integral()


def run(folder, stop_time, process, **options):
    options |= {"dt": 10, "output_every": 20, "resume": True, "plot": False}
    return pr.Simulation(bubble_model(physics=[process]), stop_time=stop_time, output=folder, **options).run()


def test_a_process_cools_at_its_exact_rate_and_counts_it():
    model = pr.CompressibleEuler(pr.slice_mesh(4e3, 1e3, 4, 5), pr.Isentropic(), physics=[Cooling()])
    model.perturb_theta(2.0)
    for _ in range(10):
        model.step(10.0)
    measured = model.diagnostics()
    assert measured["theta_prime_max"] == pytest.approx(2 / np.e, rel=1e-9)
    assert measured["cooling"] == pytest.approx(2 * (1 / np.e - 1) * 4e6, rel=1e-9)
    assert model.evaluate(lambda cooled: cooled, "theta").integral() == pytest.approx(measured["cooling"], rel=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{}, {"cfl": 0.002}], ids=str)
def test_its_fields_and_totals_are_in_the_output_and_restart_bitwise(folder, options):
    summary = run(folder / "whole", 60, Cooling(), **options)
    run(folder / "parts", 20, Cooling(), **options)
    assert run(folder / "parts", 60, Cooling(), **options)["cooling"] == summary["cooling"] < 0
    assert_same_run(folder / "parts", folder / "whole")
    with (folder / "whole/timeseries.csv").open() as stream:
        assert float(list(csv.DictReader(stream))[-1]["cooling"]) == summary["cooling"]
    assert datasets(max(folder.glob("whole/snapshots/*.nc")))["cooled"].min() < -0.1
    with pytest.raises(pr.InputError, match=r"physics is \[.Cooling\(timescale=50"):
        run(folder / "parts", 80, Cooling(50), **options)


def test_a_process_is_like_a_forcing_and_sees_the_order_of_the_list():
    class Push(pr.Process):
        def apply(self, model, dt):
            model.velocity += pr.Field(model.mesh, "velocity", (0.1 * dt, 0.1 * dt), at_nodes=True)
            model.tracers["vapour"] += pr.Field(model.mesh, "theta", 1e-6 * dt)

    class Witness(pr.Process):
        def apply(self, model, dt):
            seen.append((model.time, model.tracers["vapour"].max()))

    seen, options = [], {"walls": True, "moist": True}
    pushed, forced = bubble_model(physics=[Witness(), Push(), Witness()], **options), bubble_model(**options)
    forced.add_forcing("velocity", (0.1, 0.1))
    forced.add_forcing("vapour", 1e-6)
    for model in [pushed, forced] * 2:
        model.step(2.0)
    np.testing.assert_allclose(seen, [(0, 0), (0, 2e-6), (2, 2e-6), (2, 4e-6)])
    np.testing.assert_allclose(gather(pushed.velocity), gather(forced.velocity), rtol=0, atol=1e-8)


class Idle(pr.Process):
    def __init__(self, setting=None):
        self.setting = setting

    def apply(self, model, dt):
        pass


def test_a_process_that_does_nothing_changes_nothing():
    models = [bubble_model(background=pr.Saturated(), physics=physics) for physics in ([], [Idle()])]
    for model in models * 5:
        model.step(10.0)
    assert (gather(models[0].theta) == gather(models[1].theta)).all()


def test_its_name_tells_its_settings_apart():
    settings = 1, "one", (1, 2), (1, 3), [(1, 2), (3, 4)], np.arange(500.0), np.arange(500.0) ** 1.001, np.array(2.0)
    assert len({repr(Idle(setting)) for setting in settings}) == len(settings)
    assert repr(Idle(np.arange(500.0))) == repr(Idle(np.arange(500.0))) and repr(Idle(object())) == "Idle()"


def test_two_models_cannot_share_a_process():
    process = Idle()
    first, second = bubble_model(physics=[process]), bubble_model(physics=[process])
    second.step(1.0)
    with pytest.raises(pr.InputError, match="one of its own"):
        first.step(1.0)


def faulty(start=None, apply=None):
    """Cooling, followed by those two functions of the process and the model."""

    class Faulty(Cooling):
        def start(self, model):
            super().start(model)
            if start:
                start(self, model)

        def apply(self, model, dt):
            if apply:
                apply(self, model)

    return [Faulty()]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("physics", "message"),
    [
        (lambda: Cooling(), "Put it in brackets"),
        (lambda: [Cooling], "instance of a subclass"),
        (lambda: [pr.Process()], "does nothing"),
        (lambda: [Cooling()] * 2, "twice"),
        (lambda: [Cooling(), Cooling()], "'cooled' belongs to an existing"),
        (lambda: faulty(start=lambda p, m: p.totals.update(mass=0.0)), "'mass' belongs to an existing"),
        (lambda: faulty(start=lambda p, m: p.fields.update(wind=m.velocity)), "must be a Field in the space"),
        (lambda: faulty(start=lambda p, m: setattr(p, "totals", ["cooling"])), "must be dictionaries"),
        (lambda: faulty(apply=lambda p, m: p.totals.update(more=1.0)), "Declare all in start"),
        (lambda: faulty(apply=lambda p, m: p.totals.update(cooling=np.nan)), "finite number"),
        (lambda: faulty(apply=lambda p, m: p.fields.update(cooled=m.theta.copy())), "Change them in place"),
        (lambda: faulty(apply=lambda p, m: setattr(m, "theta", 300.0)), "cannot be replaced"),
        (lambda: faulty(apply=lambda p, m: m.theta.__iadd__(m.rho)), "rho field cannot be added"),
    ],
)
def test_a_mistake_is_refused_by_name(physics, message):
    with pytest.raises(pr.InputError, match=message):
        bubble_model(physics=physics()).step(1.0)
