"""`dinosaur_wave.py DAYS`: the dry baroclinic wave in dinosaur, at T63 with 30 levels. It prints its figures as JSON.

The case is that of Ullrich, Melvin, Jablonowski and Staniforth (2014) in a shallow atmosphere, with their perturbation.
dinosaur keeps its defaults: single precision, and its exponential filter. Nothing here needs parrecov.
"""

import json
import sys
import time
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
from dinosaur import (
    coordinate_systems,
    primitive_equations,
    scales,
    sigma_coordinates,
    spherical_harmonic,
    time_integration,
    units,
)

STEP, DAY = 900.0, 86400.0  # s
RADIUS, ROTATION, GRAVITY, R_D, P_0 = 6.37122e6, 7.292e-5, 9.80616, 287.0, 1e5
T_EQUATOR, T_POLE, LAPSE_RATE = 310.0, 240.0, 0.005
LEVELS = 10e3 * (np.sqrt(1 + 15 * np.linspace(0, 1, 31) ** 2) - 1)  # m


def steady_state(latitude: Any, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pressure over the ground's, the temperature in K, and the eastward wind in m/s."""
    mean, c = (T_EQUATOR + T_POLE) / 2, np.cos(latitude)
    contrast = 2.5 * (1 / T_POLE - 1 / T_EQUATOR)
    weight = 1 / T_POLE - 1 / mean - contrast * (c**3 - 0.6 * c**5)
    e, cooling = (GRAVITY * z / (2 * R_D * mean)) ** 2, np.exp(LAPSE_RATE * z / mean)
    temperature = 1 / (cooling / mean + weight * (1 - 2 * e) * np.exp(-e))
    sigma = np.exp(-GRAVITY / R_D * ((cooling - 1) / LAPSE_RATE + weight * z * np.exp(-e)))
    spin, thermal = ROTATION * RADIUS * c, 3 * GRAVITY * contrast * z * np.exp(-e) * temperature * (c**3 - c**5)
    return sigma, temperature, np.sqrt(spin**2 + thermal) - spin


def heights_of(sigma: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """By Newton's method, with the hydrostatic slope of ln σ."""
    z = np.zeros(np.broadcast_shapes(sigma.shape, latitude.shape))
    for _ in range(30):
        found, temperature, _ = steady_state(latitude, z)
        z += np.log(found / sigma) * R_D * temperature / GRAVITY
    return z


def perturbation(longitude: np.ndarray, latitude: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the eastward and the northward wind, in m/s."""
    east, sine, cosine = longitude - np.pi / 9, np.sin(2 * np.pi / 9), np.cos(2 * np.pi / 9)
    d = np.arccos(np.clip(sine * np.sin(latitude) + cosine * np.cos(latitude) * np.cos(east), -1, 1 - 1e-15))
    y, phase = np.minimum(z / 15e3, 1), 3 * np.pi * d
    size = 16 / 27**0.5 * (1 - 3 * y**2 + 2 * y**3) * np.cos(phase) ** 3 * np.sin(phase) / np.sin(d) * (d < 1 / 6)
    return size * (sine * np.cos(latitude) - cosine * np.sin(latitude) * np.cos(east)), size * cosine * np.sin(east)


def main(days: int) -> None:
    si = scales.units
    specs = units.SimUnits.from_si(
        RADIUS * si.m, ROTATION / si.s, GRAVITY * si.m / si.s**2, R_D * si.J / si.kg / si.degK
    )
    speed, kelvin, pascal, second = (
        float(specs.nondimensionalize(1.0 * unit)) for unit in (si.m / si.s, si.degK, si.Pa, si.s)
    )
    grid = spherical_harmonic.Grid.construct(max_wavenumber=63, gaussian_nodes=48, radius=specs.radius)
    boundaries, *_ = steady_state(np.pi / 4, LEVELS[::-1])
    vertical = sigma_coordinates.SigmaCoordinates(np.concatenate([[0], boundaries[1:]]))

    longitude, sine = grid.nodal_mesh
    latitude = np.arcsin(sine)
    z = heights_of(vertical.centers[:, None, None], latitude)
    (_, temperature, jet), (u, v) = steady_state(latitude, z), perturbation(longitude, latitude, z)
    reference = np.full(vertical.layers, 288 * kelvin)
    state = primitive_equations.State(
        *spherical_harmonic.uv_nodal_to_vor_div_modal(grid, speed * (jet + u), speed * v),
        temperature_variation=grid.to_modal(kelvin * temperature - reference[:, None, None]),
        log_surface_pressure=grid.to_modal(np.full((1, *latitude.shape), np.log(P_0 * pascal))),
    )
    equations = primitive_equations.PrimitiveEquationsSigma(
        reference, np.zeros(grid.modal_shape), coordinate_systems.CoordinateSystem(grid, vertical), specs
    )
    step = time_integration.step_with_filters(
        time_integration.imex_rk_sil3(equations, STEP * second),
        [time_integration.exponential_step_filter(grid, STEP * second)],
    )
    one_day = jax.jit(time_integration.repeated(step, round(DAY / STEP))).lower(state).compile()

    seconds, least = 0.0, []
    for _ in range(days):
        began = time.process_time()
        state = jax.block_until_ready(one_day(state))
        seconds += time.process_time() - began
        least.append(float(np.exp(grid.to_nodal(state.log_surface_pressure).min()) / pascal))
    versions = {name: version(name) for name in ("dinosaur", "jax")}
    print(json.dumps({"cpu_per_day": seconds / days, "least_pressures": least, "versions": versions}))


if __name__ == "__main__":
    main(int(sys.argv[1]))
