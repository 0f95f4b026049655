"""A stratified wind crosses a ridge with ripples: the mountain wave of Schär et al. (2002).

The domain and the sponge are those of Melvin et al. (2019).
"""

from typing import Any

import numpy as np

import parrecov as pr

WIDTH, HEIGHT = 100e3, 30e3  # m


def ridge(x: np.ndarray) -> np.ndarray:
    """The ground's height, over that of the peak."""
    return np.exp(-(((x - WIDTH / 2) / 5e3) ** 2)) * np.cos(np.pi * (x - WIDTH / 2) / 4e3) ** 2


def draw(figure: Any, time: float, peak: float, x: np.ndarray, z: np.ndarray, w: np.ndarray) -> None:
    figure.set_size_inches(9, 4.8)
    axes = figure.subplots()
    from_peak, height = (x - WIDTH / 2) / 1e3, z / 1e3  # km
    interval = 0.05 * peak / 250  # m/s
    levels = interval * np.r_[-60:0, 1:61]
    axes.contourf(from_peak, height, w, levels, cmap="RdBu_r", vmin=-14 * interval, vmax=14 * interval)
    axes.contour(from_peak, height, w, levels, colors="k", linewidths=0.5)
    axes.fill_between(from_peak[:, 0], height[:, 0], color="k")
    axes.set(xlim=(-20, 20), ylim=(0, 12), xlabel="x from the peak (km)", ylabel="z (km)")
    axes.set_title(f"w at t = {time:g} s, every {interval:g} m/s; negative dashed")


def main() -> None:
    parser = pr.CaseParser(__doc__, width=WIDTH, height=HEIGHT, dx=500, dz=300, dt=8, tmax=18000, output_every=3600)
    parser.add_argument("--wind", type=float, default=10.0, metavar="M/S", help="0 is a test of rest (default: 10 m/s)")
    parser.add_argument("--peak", type=parser.positive, default=250.0, metavar="METRES", help="(default: 250 m)")
    flags = parser.parse_args()
    if not np.isfinite(flags.wind) or (flags.walls and flags.wind):
        parser.error("--wind must be finite, and 0 with --walls")
    mesh = flags.make_mesh(terrain=lambda x: flags.peak * ridge(x))
    model = pr.CompressibleEuler(mesh, pr.Stratified(288.0, 0.01), sponge=pr.Sponge(20e3, 0.15), **flags.model)
    model.velocity.assign((flags.wind, 0))

    def finish(report: pr.Report) -> None:
        heights, flux = model.evaluate(lambda rho, u, w: rho * (u - flags.wind) * w).profile()
        report.summary["momentum_flux"] = WIDTH * float(flux[np.abs(heights - 5e3).argmin()])  # N/m, at 5 km
        report.summary["largest_wind"] = model.velocity.norm(np.inf)
        w = model.evaluate(lambda w: w, "theta")
        report.figure("mountain_wave.png", draw, model.time, flags.peak, *w.preview(most=800))

    pr.Simulation(model, **flags.simulation).run(finish)


if __name__ == "__main__":
    main()
