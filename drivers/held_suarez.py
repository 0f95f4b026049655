"""The climate of a dry planet that is heated at its equator: the case of Held and Suarez (1994)."""

import numpy as np

import parrecov as pr

RADIUS, ROTATION, HEIGHT = 6.37122e6, 7.292e-5, 30e3  # m, rad/s and m
DAY = 86400.0  # s
PRESSURES = [97500, 92500, 85000, 70000, 60000, 50000, 40000, 30000, 25000, 20000, 15000, 10000, 5000]  # Pa


def background(z: np.ndarray) -> np.ndarray:
    """θ in K, with a tropopause at 12 km."""
    return 290 * np.exp((0.011**2 * np.minimum(z, 12e3) + 0.0215**2 * np.maximum(z - 12e3, 0)) / 9.81)


def levels(z: np.ndarray) -> np.ndarray:
    return 10e3 * (np.sqrt(1 + 15 * (z / HEIGHT) ** 2) - 1)


def main() -> None:
    parser = pr.SphereParser(__doc__, cells=24, nz=20, dt=3600, tmax=300 * DAY, output_every=50 * DAY)
    flags = parser.parse_args()
    mesh = pr.shell_mesh(RADIUS, HEIGHT, flags.cells, flags.nz, levels=levels)
    model = pr.CompressibleEuler(mesh, background, rotation=ROTATION, physics=[pr.HeldSuarez()], **flags.model)
    model.perturb_theta(0.1 * pr.Field(mesh, "theta", pr.Noise(0)))  # Without it, the flow keeps the cube's symmetry.
    simulation = pr.Simulation(model, **flags.simulation)
    simulation.add_stream(
        "climate", ["u", "temperature"], every=50 * DAY, average=["time", "zonal"], pressure=PRESSURES
    )
    simulation.run()


if __name__ == "__main__":
    main()
