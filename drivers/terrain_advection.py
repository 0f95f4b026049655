"""A blob crosses high, wavy terrain in a level wind: the advection test of Schär et al. (2002)."""

from typing import Any

import numpy as np
from numpy import cos, pi, sin

import parrecov as pr

WIDTH, HEIGHT = 300e3, 25e3  # m
SPEED = 10.0  # m/s
CALM_TOP, SHEAR_DEPTH = 4e3, 1e3  # m


def mountains(x: np.ndarray) -> np.ndarray:
    from_peak = np.clip(x - WIDTH / 2, -25e3, 25e3)
    return 3e3 * cos(pi * from_peak / 50e3) ** 2 * cos(pi * from_peak / 8e3) ** 2


def stream_function(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Calm round the mountains, and uniform above a layer of shear."""
    depth = np.clip(z - CALM_TOP, 0, SHEAR_DEPTH)
    above = np.maximum(z - CALM_TOP - SHEAR_DEPTH, 0)
    return -SPEED * (above + (depth - SHEAR_DEPTH / pi * sin(pi * depth / SHEAR_DEPTH)) / 2)


def blob(x: np.ndarray, z: np.ndarray, t: float = 0.0) -> np.ndarray:
    """The exact solution."""
    along = (x - SPEED * t + 50e3) % WIDTH - WIDTH / 2
    return cos(pi / 2 * np.minimum(np.hypot(along / 25e3, (z - 9e3) / 3e3), 1)) ** 2


def draw(figure: Any, sections: list[Any], x: np.ndarray, z: np.ndarray, error: np.ndarray) -> None:
    figure.set_size_inches(10, 6)
    above, below = figure.subplots(2, sharex=True)
    for section in sections:
        levels = 0.1 * np.r_[-5:0, 1:15]
        above.contour(section.across - WIDTH / 2e3, section.up, section.values, levels, colors="k", linewidths=0.7)
    below.contour((x - WIDTH / 2) / 1e3, z / 1e3, error, 0.01 * np.r_[-50:0, 1:51], colors="k", linewidths=0.7)
    above.set_title(f"q at t = {', '.join(f'{section.time:g}' for section in sections)} s, every 0.1")
    below.set(title="error at the end, every 0.01; negative dashed", xlabel="x from the middle (km)")
    for axes in above, below:
        axes.fill_between((x[:, 0] - WIDTH / 2) / 1e3, (z[:, 0] - z[0, 0]) / 1e3, color="grey")
        axes.set(xlim=(-80, 80), ylim=(0, 15), ylabel="z (km)")


def main() -> None:
    parser = pr.CaseParser(
        __doc__, width=WIDTH, height=HEIGHT, dx=1000, dz=500, dt=25, tmax=10000, output_every=5000, euler=False
    )
    parser.add_argument("--space", choices=["rho", "theta"], default="rho", help="where q lies (default: rho)")
    parser.add_argument("--flat", action="store_true", help="leave out the mountains, to compare")
    flags = parser.parse_args()
    mesh = flags.make_mesh(terrain=None if flags.flat else mountains)
    wind = pr.Wind(mesh, stream_function=stream_function)
    suite = pr.TransportSuite(snapshots=True)
    q = pr.Field(mesh, flags.space, blob)
    suite.add("q", pr.Transport(q, wind, form="conservative", subcycles="auto"))
    mass = q.integral()

    def finish(report: pr.Report) -> None:
        exact = pr.Field(mesh, flags.space, lambda x, z: blob(x, z, suite.time))
        report.summary |= q.errors(exact) | {"mass_drift": q.integral() / (mass or 1) - 1}
        report.summary |= {"error_min": (q - exact).min(), "error_max": (q - exact).max()}
        sections = [report.section("q", share * suite.time) for share in (0, 0.5, 1)]
        report.figure("terrain_advection.png", draw, sections, *(q - exact).preview())

    pr.Simulation(suite, **flags.simulation).run(finish)


if __name__ == "__main__":
    main()
