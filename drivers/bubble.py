"""A warm bubble rises through dry, isentropic air: Figure 10 of Bendall, Cotter and Shipton (2019)."""

import numpy as np

import parrecov as pr

WIDTH, HEIGHT = 20e3, 10e3  # m
CENTRE_HEIGHT, RADIUS = 2e3, 2e3  # m
WARMTH = 2.0  # K


def warm_bubble(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """θ′ in K, after Bryan and Fritsch (2002)."""
    r = np.hypot(x - WIDTH / 2, z - CENTRE_HEIGHT) / RADIUS
    return np.where(r < 1, WARMTH * np.cos(np.pi * r / 2) ** 2, 0.0)


def main() -> None:
    parser = pr.SliceParser(__doc__, width=WIDTH, height=HEIGHT, dx=100, dt=1, tmax=1000, output_every=100)
    flags = parser.parse_args()
    mesh = pr.slice_mesh(**flags.mesh)
    model = pr.CompressibleEuler(mesh, pr.Isentropic(300.0), **flags.model)
    model.perturb_theta(warm_bubble)
    pr.Simulation(model, **flags.simulation).run()


if __name__ == "__main__":
    main()
