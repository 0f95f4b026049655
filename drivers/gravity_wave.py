"""Gravity waves spread from a warm column in a wind: the case of Skamarock and Klemp (1994)."""

from typing import Any

import numpy as np

import parrecov as pr

WIDTH, HEIGHT = 300e3, 10e3  # m
WIND = 20.0  # m/s


def warm_column(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """θ′ in K."""
    return 0.01 * np.sin(np.pi * z / HEIGHT) / (1 + ((x - 100e3) / 5e3) ** 2)


def draw(figure: Any, time: float, x: np.ndarray, z: np.ndarray, theta_prime: np.ndarray) -> None:
    figure.set_size_inches(10, 5.5)
    above, below = figure.subplots(2, sharex=True)
    levels = 0.5 * np.r_[-20:0, 1:21]  # mK, without zero
    above.contourf(x / 1e3, z / 1e3, 1e3 * theta_prime, levels, cmap="RdBu_r", vmin=-4, vmax=4)
    above.contour(x / 1e3, z / 1e3, 1e3 * theta_prime, levels, colors="k", linewidths=0.6)
    above.set(ylabel="z (km)", title=f"θ′ at t = {time:g} s, every 0.0005 K; negative dashed")
    middle = z.shape[1] // 2
    below.plot(x[:, middle] / 1e3, 1e3 * theta_prime[:, middle], "k")
    below.set(xlabel="x (km)", ylabel=f"θ′ at z = {z[0, middle] / 1e3:.3g} km (mK)")
    below.grid()


def main() -> None:
    parser = pr.CaseParser(__doc__, width=WIDTH, height=HEIGHT, dx=1000, dt=6, tmax=3000, output_every=600)
    flags = parser.parse_args()
    if flags.walls:
        parser.error("this case has a wind along x, so it cannot have --walls")
    model = pr.CompressibleEuler(flags.make_mesh(), pr.Stratified(300.0, 0.01), **flags.model)
    model.velocity.assign((WIND, 0))
    model.perturb_theta(warm_column)

    def finish(report: pr.Report) -> None:
        report.figure("gravity_wave.png", draw, model.time, *(model.theta - model.theta_background).preview(most=1200))

    pr.Simulation(model, **flags.simulation).run(finish)


if __name__ == "__main__":
    main()
