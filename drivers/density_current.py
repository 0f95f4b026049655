"""A cold bubble falls and spreads along the ground: the density current of Straka et al. (1993)."""

from typing import Any

import numpy as np

import parrecov as pr

WIDTH, HEIGHT = 51.2e3, 6.4e3  # m
VISCOSITY = 75.0  # m²/s


def cold_bubble(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """θ′ in K. The source gives the temperature's departure, which is Π times this."""
    r = np.hypot((x - WIDTH / 2) / 4e3, (z - 3e3) / 2e3)
    return -7.5 * (1 + np.cos(np.pi * np.minimum(r, 1))) / (1 - 9.81 * z / (1004.5 * 300))


def front_position(theta_prime: pr.Field) -> float | None:
    """How far from the middle θ′ last rises through -1 K on the ground, in m; None until it does."""
    x, ground = (row.ravel() for row in theta_prime.preview(most=10**6, z=0))
    cold = np.flatnonzero(ground[:-1] <= -1)
    if not len(cold):
        return None
    pair = slice(cold[-1], cold[-1] + 2)
    return float(np.interp(-1, ground[pair], x[pair])) - WIDTH / 2


def draw(figure: Any, title: str, x: np.ndarray, z: np.ndarray, theta_prime: np.ndarray) -> None:
    figure.set_size_inches(11, 3.3)
    axes = figure.subplots()
    section = (x - WIDTH / 2) / 1e3, z / 1e3, theta_prime
    levels = np.arange(np.floor(min(theta_prime.min(), -2)) - 0.5, 0)
    figure.colorbar(axes.contourf(*section, levels, cmap="Blues_r"), label="θ′ (K)", format="%.1f")
    axes.contour(*section, levels, colors="k", linewidths=0.5, linestyles="-")
    axes.set(xlim=(0, 19.2), ylim=(0, 4.8), xlabel="x from the middle (km)", ylabel="z (km)", title=title, aspect=1)


def main() -> None:
    parser = pr.CaseParser(__doc__, width=WIDTH, height=HEIGHT, dx=100, dt=1, tmax=900, output_every=300)
    flags = parser.parse_args()
    mesh = flags.make_mesh()
    model = pr.CompressibleEuler(mesh, pr.Isentropic(300.0), viscosity=VISCOSITY, diffusivity=VISCOSITY, **flags.model)
    model.perturb_theta(cold_bubble)

    def finish(report: pr.Report) -> None:
        theta_prime = model.theta - model.theta_background
        front = front_position(theta_prime)
        report.summary["front_position"] = front
        finding = "there is no front" if front is None else f"the front is at {front:.0f} m"
        text = f"at t = {model.time:g} s, {finding}"
        report.say(text)
        report.figure("density_current.png", draw, f"θ′ every 1 K; {text}", *theta_prime.preview(most=2048))

    pr.Simulation(model, **flags.simulation).run(finish)


if __name__ == "__main__":
    main()
