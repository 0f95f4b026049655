"""Cyclones grow on the jets of a deep atmosphere: the case of Ullrich, Melvin, Jablonowski and Staniforth (2014)."""

from typing import Any, NamedTuple

import numpy as np
from numpy import cos, exp, pi, sin

import parrecov as pr

RADIUS, ROTATION, HEIGHT = 6.37122e6, 7.292e-5, 30e3  # m, rad/s and m
GRAVITY, R_D, KAPPA = 9.81, 287.0, 2 / 7  # as in the model
DAY = 86400.0  # s
EQUATOR, POLE, MEAN, LAPSE_RATE = 310.0, 240.0, 275.0, 0.005  # K at the ground, and K/m
CENTRE = pi / 9, 2 * pi / 9  # of the perturbation


class Air(NamedTuple):
    theta: np.ndarray  # K, and virtual if it is moist
    pressure: np.ndarray  # Pa
    u: np.ndarray  # m/s


def steady_air(latitude: Any, z: np.ndarray) -> Air:
    q, e = 1 + z / RADIUS, (GRAVITY * z / (2 * R_D * MEAN)) ** 2
    s, lapse = q * cos(latitude), exp(LAPSE_RATE * z / MEAN)
    C = 2.5 * (EQUATOR - POLE) / (EQUATOR * POLE)
    W = (MEAN - POLE) / (MEAN * POLE) - C * (s**3 - 0.6 * s**5)
    T = 1 / (q**2 * (lapse / MEAN + W * (1 - 2 * e) * exp(-e)))
    p = 1e5 * exp(-GRAVITY / R_D * ((lapse - 1) / LAPSE_RATE + W * z * exp(-e)))
    spin = ROTATION * RADIUS * s
    return Air(T * (1e5 / p) ** KAPPA, p, np.sqrt(spin**2 + 3 * GRAVITY * C * z * exp(-e) * T * (s**3 - s**5)) - spin)


def background(z: np.ndarray) -> np.ndarray:
    return steady_air(pi / 4, z).theta


def vapour(longitude: np.ndarray, latitude: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The mixing ratio of DCMIP 2016."""
    p = steady_air(latitude, z).pressure
    specific = np.where(p > 1e4, 0.018 * exp(-((9 * latitude / (2 * pi)) ** 4) - ((p - 1e5) / 34e3) ** 2), 1e-12)
    return specific / (1 - specific)


def eddy(longitude: np.ndarray, latitude: np.ndarray, z: np.ndarray) -> tuple[Any, ...]:
    """The perturbation of the wind, in m/s. It has no divergence."""
    east, north = longitude - CENTRE[0], CENTRE[1]
    d = np.arccos(np.clip(sin(north) * sin(latitude) + cos(north) * cos(latitude) * cos(east), -1, 1)).clip(1e-9, 1 / 6)
    y = np.minimum(z / 15e3, 1)
    V = 16 / 27**0.5 * (1 - 3 * y**2 + 2 * y**3) * cos(3 * pi * d) ** 3 * sin(3 * pi * d) / sin(d)
    return V * (sin(north) * cos(latitude) - cos(north) * sin(latitude) * cos(east)), V * cos(north) * sin(east), 0


def make_model(cells: int, nz: int, *, moist: bool = False, **options: Any) -> pr.CompressibleEuler:
    """In the steady state. Of 30 layers, the lowest is 83 m deep and the highest 1249 m."""
    mesh = pr.shell_mesh(RADIUS, HEIGHT, cells, nz, levels=lambda z: 10e3 * (np.sqrt(1 + 15 * (z / HEIGHT) ** 2) - 1))
    model = pr.CompressibleEuler(mesh, background, rotation=ROTATION, moist=moist, **options)
    # A layer's wind must balance the pressure at its middle, so it is not the mean over the layer.
    middles = model.rho.coordinates["z"][:1, None]
    model.velocity.assign(lambda longitude, latitude, z: (steady_air(latitude, middles).u, 0, 0))
    model.theta.assign(lambda longitude, latitude, z: steady_air(latitude, z).theta, at_nodes=True)
    if moist:
        model.tracers["vapour"].assign(vapour, at_nodes=True)
        model.theta.assign(model.theta * (1 + model.tracers["vapour"]))  # The model's θ is θ_vd.
    model.balance(pressure=lambda longitude, latitude, z: steady_air(latitude, z).pressure)
    return model


def main() -> None:
    parser = pr.SphereParser(__doc__, cells=48, nz=30, dt=1800, tmax=10 * DAY, output_every=DAY)
    parser.add_argument("--steady", action="store_true", help="leave out the perturbation, and report the change")
    parser.add_argument("--moist", action="store_true", help="with vapour, cloud and warm rain")
    flags = parser.parse_args()
    physics = [pr.WarmRain()] if flags.moist else []
    model = make_model(flags.cells, flags.nz, moist=flags.moist, physics=physics, **flags.model)
    wind, pressure = model.velocity.copy(), model.variable("surface_pressure")
    if not flags.steady:
        model.velocity.assign(wind + pr.Field(model.mesh, "velocity", eddy))

    def finish(report: pr.Report) -> None:
        if flags.steady:
            report.summary |= model.velocity.errors(wind)
            report.summary["surface_pressure_l2"] = model.variable("surface_pressure").errors(pressure)["l2"]

    pr.Simulation(model, **flags.simulation).run(finish)


if __name__ == "__main__":
    main()
