"""The rising bubble, moved to a finer mesh half way."""

import numpy as np
import pytest
from helpers import bubble_model

import parrecov as pr


def top(model):
    """The greatest height at which θ′ is 0.5 K."""
    warmth = model.variable("theta_prime").to_xarray().max("x")
    last = np.flatnonzero(warmth > 0.5)[-1]
    return np.interp(0.5, warmth[[last + 1, last]], warmth.z_face[[last + 1, last]])


def sound(model, steps):
    """In each of so many steps of 1 s: the rms of the change of pressure in Pa, and of the divergence in 1/s."""
    rows, volume = [], 20e3 * 10e3
    for _ in range(steps):
        before = model.variable("pressure")
        model.step(1.0)
        rows.append([(model.variable("pressure") - before).norm(), model.variable("divergence").norm()])
    return np.array(rows) / volume**0.5


@pytest.mark.slow
@pytest.mark.mpi
def test_the_bubble_goes_on_at_twice_the_resolution_with_no_burst_of_sound(folder):
    pr.Simulation(bubble_model(100, 50), dt=2, stop_time=500, output=folder, plot=False).run()
    moved, fine = bubble_model(200, 100), bubble_model(200, 100)
    moved.start_from(folder)
    _, usual = sound(fine, 500), sound(fine, 500)
    found = sound(moved, 500)
    print("sound over the usual:", found[:50].max(axis=0) / usual[:50].max(axis=0), "tops:", top(moved), top(fine))
    assert moved.time == fine.time == 1000 and abs(top(moved) - top(fine)) < 100
    assert (found[:50].max(axis=0) < 1.5 * usual[:50].max(axis=0)).all()
