"""Inertia-gravity waves leave a balanced remnant on an f-plane: the wide case of Skamarock and Klemp (1994)."""

from typing import Any

import numpy as np

import parrecov as pr

WIDTH, HEIGHT = 6000e3, 10e3  # m
CENTRE, HALF_WIDTH, WARMTH = 2000e3, 100e3, 0.01  # of the warm column, in m, m and K
WIND, N, F = 20.0, 0.01, 1e-4  # m/s, 1/s and 1/s


def warm_column(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """θ′ in K."""
    return WARMTH * np.sin(np.pi * z / HEIGHT) / (1 + ((x - CENTRE) / HALF_WIDTH) ** 2)


def linear_solution(x: np.ndarray, z: float, time: float) -> np.ndarray:
    """θ′ in K at one height, of the periodic Boussinesq equations."""
    k, m = 2 * np.pi / WIDTH * np.arange(200), np.pi / HEIGHT
    rotating, buoyant = (F * m) ** 2, (N * k) ** 2
    frequency = np.sqrt((rotating + buoyant) / (k**2 + m**2))
    shares = np.exp(-HALF_WIDTH * k) * (rotating + buoyant * np.cos(frequency * time)) / (rotating + buoyant)
    shares[0] /= 2
    return WARMTH * HALF_WIDTH * k[1] * np.sin(m * z) * np.cos(np.outer(x - CENTRE - WIND * time, k)) @ shares


def draw(figure: Any, time: float, x: np.ndarray, z: np.ndarray, theta_prime: np.ndarray) -> None:
    figure.set_size_inches(10, 3.5)
    axes, middle = figure.subplots(), z.shape[1] // 2
    along, height = x[:, middle], z[0, middle]
    axes.plot(along / 1e3, 1e3 * theta_prime[:, middle], "k", label="parrecov")
    axes.plot(along / 1e3, 1e3 * linear_solution(along, height, time), "r--", label="linear Boussinesq solution")
    axes.set(xlabel="x (km)", ylabel="θ′ (mK)", title=f"θ′ at z = {height / 1e3:.3g} km and t = {time:g} s")
    axes.legend()
    axes.grid()


def main() -> None:
    parser = pr.CaseParser(
        __doc__, width=WIDTH, height=HEIGHT, dx=20e3, dz=1000, dt=200, tmax=60000, output_every=12000
    )
    flags = parser.parse_args()
    if flags.walls:
        parser.error("this case has a wind along x, so it cannot have --walls")
    background = pr.Stratified(300.0, N)
    model = pr.CompressibleEuler(flags.make_mesh(), background, coriolis=F, geostrophic_wind=(WIND, 0), **flags.model)
    model.perturb_theta(warm_column)

    def finish(report: pr.Report) -> None:
        report.figure("rotating_wave.png", draw, model.time, *(model.theta - model.theta_background).preview(most=1200))

    pr.Simulation(model, **flags.simulation).run(finish)


if __name__ == "__main__":
    main()
