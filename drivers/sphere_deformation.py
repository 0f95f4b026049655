"""Two blobs are drawn into filaments round the sphere, and return: the test of Nair and Lauritzen (2010).

The flows and shapes are scaled as in Lauritzen, Skamarock, Prather and Taylor (2012).
"""

from typing import Any

import numpy as np
from numpy import cos, pi, sin

import parrecov as pr

RADIUS, PERIOD = 6.37122e6, 12 * 86400.0  # m and s
CENTRES = 5 * pi / 6, 7 * pi / 6  # longitudes, on the equator


def stream_function(longitude: np.ndarray, latitude: np.ndarray, t: float) -> np.ndarray:
    moved = longitude - 2 * pi * t / PERIOD
    strength = 10 * cos(pi * t / PERIOD)
    return RADIUS**2 / PERIOD * (strength * (sin(moved) * cos(latitude)) ** 2 - 2 * pi * sin(latitude))


def divergent_wind(longitude: np.ndarray, latitude: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
    moved = longitude - 2 * pi * t / PERIOD
    strength = 5 * cos(pi * t / PERIOD)
    width = cos(latitude)
    u = 2 * pi * width - strength * sin(moved / 2) ** 2 * sin(2 * latitude) * width**2
    return RADIUS / PERIOD * u, RADIUS / PERIOD * strength / 2 * sin(moved) * width**3


def angles(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """From each centre, along a great circle."""
    return np.array([np.arccos(cos(latitude) * cos(longitude - centre)) for centre in CENTRES])


def hills(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    return 0.95 * np.exp(-10 * (1 - cos(angles(longitude, latitude)))).sum(axis=0)


def bells(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    return 0.1 + 0.45 * (1 + cos(2 * pi * np.minimum(angles(longitude, latitude).min(axis=0), 0.5)))


def cylinders(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    first, second = (np.abs(longitude % (2 * pi) - centre) < 1 / 12 for centre in CENTRES)
    slots = (first & (latitude >= -5 / 24)) | (second & (latitude <= 5 / 24))
    return np.where((angles(longitude, latitude).min(axis=0) <= 0.5) & ~slots, 1.0, 0.1)


SHAPES = {"hills": hills, "bells": bells, "cylinders": cylinders}


def draw(figure: Any, sections: list[Any]) -> None:
    figure.set_size_inches(7, 9)
    for axes, section in zip(figure.subplots(len(sections), sharex=True), sections, strict=True):
        levels = np.arange(-0.075, 1.15, 0.05)
        values = section.values
        filled = axes.tricontourf(section.across % 360, section.up, values, levels, cmap="YlGnBu", extend="both")
        axes.set(title=f"day {section.time / 86400:.3g}: {values.min():.3f} to {values.max():.3f}", aspect=1)
        axes.set(xlabel="longitude (°)", ylabel="latitude (°)")
        axes.label_outer()
    figure.colorbar(filled, ax=figure.axes, label="q", shrink=0.6, ticks=np.linspace(0, 1, 6))


def main() -> None:
    parser = pr.Parser(__doc__)
    add = parser.add_argument
    add("--cells", type=parser.count, default=60, metavar="N", help="along an edge of the cube (default: 60, or 1.5°)")
    add("--dt", type=parser.positive, metavar="SECONDS", help="time step (default: 20 N steps in the 12 days)")
    add("--shape", choices=list(SHAPES), default="hills", help="the initial field (default: hills)")
    add("--divergent", action="store_true", help="use the divergent flow")
    schemes = "the paper's, the paper's with the limiter, or a conservative and bounded tracer (default: recovered)"
    add("--scheme", choices=["recovered", "limited", "tracer"], default="recovered", help=schemes)
    flags = parser.parse_args()

    mesh = pr.sphere_mesh(RADIUS, flags.cells)
    wind = pr.Wind(mesh, divergent_wind) if flags.divergent else pr.Wind(mesh, stream_function=stream_function)
    suite = pr.TransportSuite(snapshots=True)
    if flags.scheme == "tracer":
        air = pr.Transport(pr.Field(mesh, "rho", 1), wind, form="conservative", subcycles="auto")
        q = air.add_tracer("q", SHAPES[flags.shape])
        suite.add("density", air)
    else:
        q = pr.Field(mesh, "rho", SHAPES[flags.shape], at_nodes=True)
        suite.add("q", pr.Transport(q, wind, limiter=flags.scheme == "limited", subcycles="auto"))
    exact = q.copy()

    def finish(report: pr.Report) -> None:
        report.summary |= q.errors(exact)
        if flags.scheme == "tracer":
            report.summary["mass_drift"] = report.summary["q_mass_drift"]
        elif not flags.divergent:  # In the divergent flow, only a tracer has a density and so a mass.
            report.summary["mass_drift"] = q.integral() / exact.integral() - 1
        report.figure("sphere_deformation.png", draw, [report.section("q", t) for t in (0, PERIOD / 2, PERIOD)])

    dt = flags.dt or PERIOD / (20 * flags.cells)
    pr.Simulation(suite, dt=dt, stop_time=PERIOD, output_every=PERIOD / 4, **flags.simulation).run(finish)


if __name__ == "__main__":
    main()
