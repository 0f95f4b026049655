"""A layer of tracer is folded by overturning cells, and returns: test 1-2 of DCMIP 2012.

The case is that of Kent, Ullrich and Jablonowski (2014), in a shell that widens with height.
"""

from typing import Any

import numpy as np
from numpy import cos, pi, sin

import parrecov as pr

RADIUS, HEIGHT = 6.37122e6, 12e3  # m
PERIOD = 86400.0  # s
SCALE_HEIGHT = 287.0 * 300 / 9.80616  # m
U_0, W_0 = 40.0, 0.15  # m/s
CELLS = 5  # overturning cells from pole to pole


def density(longitude: np.ndarray, latitude: np.ndarray, z: np.ndarray) -> np.ndarray:
    return 1e5 / (287.0 * 300) * np.exp(-z / SCALE_HEIGHT)


def circulation(longitude: np.ndarray, latitude: np.ndarray, z: np.ndarray, t: float) -> tuple[np.ndarray, ...]:
    """The published wind, with the factors of r/a that keep ∇·(ρv) zero and bring all layers round together."""
    widening = 1 + z / RADIUS
    width = cos(latitude)
    phase = pi * z / HEIGHT
    strength = W_0 / CELLS * cos(pi * t / PERIOD) * np.exp(z / SCALE_HEIGHT) / widening
    ripple = sin(CELLS * latitude)
    v = -strength * RADIUS * pi / HEIGHT * width * ripple * cos(phase)
    w = strength / widening * (CELLS * width * cos(CELLS * latitude) - 2 * sin(latitude) * ripple) * sin(phase)
    return U_0 * width * widening, v, w


def layer(longitude: np.ndarray, latitude: np.ndarray, z: np.ndarray) -> np.ndarray:
    return (1 + cos(pi * np.clip((z - 3.5e3) / 1.5e3, -1, 1))) / 2


def draw(figure: Any, sections: list[Any]) -> None:
    figure.set_size_inches(13, 4)
    for axes, section in zip(figure.subplots(1, len(sections), sharey=True), sections, strict=True):
        levels = np.arange(-0.05, 1.1, 0.1)
        values = section.values
        filled = axes.contourf(section.across, section.up, values, levels, cmap="YlGnBu", extend="both")
        axes.set(title=f"{section.time / 3600:.3g} h: {values.min():.3f} to {values.max():.3f}")
        axes.set(xlabel="latitude (°)", ylabel="z (km)", xticks=range(-90, 91, 30))
        axes.label_outer()
    figure.colorbar(filled, ax=figure.axes, label="q at longitude 0", ticks=np.linspace(0, 1, 6))


def main() -> None:
    parser = pr.Parser(__doc__)
    add = parser.add_argument
    add("--cells", type=parser.count, default=45, metavar="N", help="along an edge of the cube (default: 45, or 2°)")
    add("--nz", type=parser.count, help="number of layers (default: 2 N/3)")
    add("--dt", type=parser.positive, metavar="SECONDS", help="time step (default: 6 N steps in the 24 hours)")
    add("--space", choices=["rho", "theta"], default="theta", help="where q lies (default: theta)")
    schemes = "a conservative and bounded tracer, the paper's scheme, or that with the limiter (default: tracer)"
    add("--scheme", choices=["tracer", "recovered", "limited"], default="tracer", help=schemes)
    flags = parser.parse_args()

    mesh = pr.shell_mesh(RADIUS, HEIGHT, flags.cells, flags.nz or max(round(2 * flags.cells / 3), 2))
    wind = pr.Wind(mesh, circulation)
    suite = pr.TransportSuite(snapshots=True)
    if flags.scheme == "tracer":
        air = pr.Transport(pr.Field(mesh, "rho", density), wind, form="conservative", subcycles="auto")
        q = air.add_tracer("q", layer, flags.space)
        suite.add("density", air)
    else:
        q = pr.Field(mesh, flags.space, layer, at_nodes=True)
        suite.add("q", pr.Transport(q, wind, limiter=flags.scheme == "limited", subcycles="auto"))
    exact = q.copy()

    def finish(report: pr.Report) -> None:
        report.summary |= q.errors(exact)
        if flags.scheme == "tracer":  # The other schemes have no density, and so no mass.
            report.summary["mass_drift"] = report.summary["q_mass_drift"]
        report.figure("hadley.png", draw, [report.section("q", t) for t in (0, PERIOD / 2, PERIOD)])

    dt = flags.dt or PERIOD / (6 * flags.cells)
    pr.Simulation(suite, dt=dt, stop_time=PERIOD, output_every=PERIOD / 2, **flags.simulation).run(finish)


if __name__ == "__main__":
    main()
