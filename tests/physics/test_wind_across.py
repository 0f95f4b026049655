"""The processes act on the wind across a rotating slice."""

import numpy as np
import pytest
from helpers import gather

import parrecov as pr

pytestmark = pytest.mark.mpi


def rotating_slice(*physics, nz=10, **options):
    mesh = pr.slice_mesh(4e6, 500.0, 4, nz)
    return pr.CompressibleEuler(mesh, pr.Isentropic(), physics=physics, **{"coriolis": 1e-4} | options)


@pytest.mark.parametrize(("dt", "bound"), [(100.0, 0.15), pytest.param(25.0, 0.05, marks=pytest.mark.slow)])
def test_the_wind_over_rough_ground_settles_into_an_ekman_spiral(dt, bound):
    """With W = u + iv - 10 m/s, ν W″ = i f W, with no stress at the lid and the drag law's at the ground."""
    f, viscosity, depth, z0 = 1e-3, 20.0, 500.0, 0.5

    def settled(dt):
        physics = pr.Ground(roughness=z0), pr.Diffusion(viscosity)
        model = rotating_slice(*physics, nz=20, coriolis=f, geostrophic_wind=(10, 0))
        for _ in range(round(30 / f / dt)):
            model.step(dt)
        return (gather(model.variable("u")) + 1j * gather(model.v)).reshape(4, 20)

    k, z = np.sqrt(1j * f / viscosity), 12.5 + 25 * np.arange(20)
    shape, drag, size = np.cosh(k * (depth - z)) / np.sinh(k * depth), (0.4 / np.log(z[0] / z0)) ** 2, 0
    for _ in range(100):
        lowest = 10 + size * shape[0]
        size = (size - drag * abs(lowest) * lowest / (viscosity * k)) / 2
    found = 2 * settled(dt) - settled(2 * dt)  # Processes act after the dynamics, which is of first order in time.
    assert found.imag.max() > 1.5
    assert np.abs(found - 10 - size * shape).max() < bound


def test_the_models_viscosity_smooths_it():
    model = rotating_slice(viscosity=1e3, coriolis=1e-12, nz=20)
    model.v.assign(lambda x, z: np.cos(np.pi * z / 500))
    exact = model.v * np.exp(-1e3 * (np.pi / 500) ** 2 * 5)
    for _ in range(10):
        model.step(0.5)
    assert model.v.errors(exact)["l2"] < 0.004


def test_the_closure_sees_its_shear():
    model = rotating_slice(closure := pr.Smagorinsky())
    model.velocity.assign(lambda x, z: (0.016 * z, 0))
    model.v.assign(lambda x, z: 0.012 * z)
    closure.apply(model, 1e-9)
    np.testing.assert_allclose(gather(closure.fields["eddy_viscosity"]), 0.18**2 * 1e6 * 50 * 0.02, rtol=1e-6)


def test_the_sponge_draws_it_back():
    model = rotating_slice(sponge=pr.Sponge(250.0, 0.1, relax=True), geostrophic_wind=(0, 3))
    model.prepare(1.0)
    model.v.values += 1
    model.step(1.0)
    rates = 0.1 * np.sin(np.pi / 2 * np.maximum(model.v.coordinates["z"] / 250 - 1, 0)) ** 2
    np.testing.assert_allclose(model.v.values, 3 + np.exp(-rates), atol=1e-6)


def test_a_turning_wind_stays_uniform_along_the_slice():
    """The Coriolis force once left some of w's momentum behind, on which noise grew threefold in a step."""
    model = rotating_slice(nz=20, coriolis=1e-3)
    model.velocity.assign(lambda x, z: (z / 250 + 1e-9 * pr.Noise(1)(x, z), 0), at_nodes=True)
    for _ in range(20):
        model.step(12.5)
    assert np.ptp(gather(model.variable("u")).reshape(4, 20), axis=0).max() < 1e-8
