"""A narrow jet in shallow water rolls up into vortices: the case of Galewsky, Scott and Polvani (2004)."""

import numpy as np
from numpy import cos, pi, sin
from scipy.integrate import cumulative_trapezoid

import parrecov as pr

RADIUS, ROTATION, GRAVITY = 6.37122e6, 7.292e-5, 9.80616  # m, rad/s and m/s²
DAY = 86400.0  # s
SOUTH, NORTH = pi / 7, 5 * pi / 14  # the jet's edges


def jet(latitude: np.ndarray) -> np.ndarray:
    """In m/s."""
    closeness = np.maximum((latitude - SOUTH) * (NORTH - latitude), 1e-9)
    return 80 * np.exp(4 / (NORTH - SOUTH) ** 2 - 1 / closeness)


def balanced_height(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """In m. Its mean is 10 km."""
    across = np.linspace(SOUTH, NORTH, 20001)
    force = jet(across) * (2 * ROTATION * RADIUS * sin(across) + jet(across) * np.tan(across))
    return 10158.18617 - np.interp(latitude, across, cumulative_trapezoid(force, across, initial=0)) / GRAVITY


def bump(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    return 120 * cos(latitude) * np.exp(-((3 * longitude) ** 2) - (15 * (latitude - pi / 4)) ** 2)


def main() -> None:
    parser = pr.SphereParser(__doc__, cells=96, dt=450, tmax=6 * DAY, output_every=DAY)
    parser.add_argument(
        "--steady", action="store_true", help="leave out the bump, so that only the mesh breaks the jet"
    )
    parser.add_argument("--viscosity", type=float, default=0.0, help="in m²/s; the viscous form of the case has 1e5")
    flags = parser.parse_args()
    mesh = pr.sphere_mesh(RADIUS, flags.cells)
    model = pr.ShallowWater(
        mesh, balanced_height, gravity=GRAVITY, rotation=ROTATION, viscosity=flags.viscosity, **flags.model
    )
    model.velocity.assign(lambda longitude, latitude: (jet(latitude), 0))
    if not flags.steady:
        model.depth += pr.Field(mesh, "rho", bump)
    pr.Simulation(model, **flags.simulation).run()


if __name__ == "__main__":
    main()
