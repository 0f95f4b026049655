"""A storm splits in a turning wind: the supercell of Weisman and Klemp (1982) and Weisman and Rotunno (2000)."""

from typing import Any

import numpy as np

import parrecov as pr

WIDTH, HEIGHT = 84e3, 20e3  # m
WARMTH, RADIUS, DEPTH = 1.0, 10e3, 1.4e3  # of the bubble, in K and m. It touches the ground.
MOTION = 12.5, 3.0  # m/s of the mesh, so that the storm stays in view


def quarter_circle(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[Any, ...]:
    """The wind in m/s. It turns through the lowest 2 km, and then grows along x up to 6 km."""
    angle = np.pi / 2 * np.minimum(z / 2e3, 1)
    u = 7 * (1 - np.cos(angle)) + np.interp(z, [2e3, 6e3], [0, 24])
    return u - MOTION[0], 7 * np.sin(angle) - MOTION[1], 0


def main() -> None:
    parser = pr.CaseParser(
        __doc__, width=WIDTH, height=HEIGHT, dx=1000, dz=500, dt=6, tmax=3600, output_every=900, box=True
    )
    parser.add_argument("--sounding", metavar="FILE", help="take the air and the wind from this input_sounding file")
    between_rows = "between a sounding's rows, interpolate its vapour as WRF does (the default), or as CM1 its humidity"
    parser.add_argument("--interpolate", choices=["vapour", "humidity"], default="vapour", help=between_rows)
    flags = parser.parse_args()
    if flags.walls and not flags.sounding:
        parser.error("the wind would blow through --walls. Leave them out, or give a --sounding with no wind")
    mesh = flags.make_mesh()
    air = pr.Sounding(flags.sounding, interpolate=flags.interpolate) if flags.sounding else pr.WeismanKlemp()
    sponge = pr.Sponge(bottom=15e3, rate=1 / 300, relax=True)
    model = pr.CompressibleEuler(mesh, air, physics=[pr.Smagorinsky(), pr.WarmRain()], sponge=sponge, **flags.model)
    if not flags.sounding:
        pr.Wind(mesh, quarter_circle)  # This refuses a Gmsh mesh with walls.
        model.velocity.assign(quarter_circle)
    middle_x, middle_y = (sum(mesh.bounds[name]) / 2 for name in "xy")

    def bubble(x: np.ndarray, y: np.ndarray, z: np.ndarray, vapour: np.ndarray) -> np.ndarray:
        r = np.hypot(np.hypot(x - middle_x, y - middle_y) / RADIUS, z / DEPTH - 1)
        return WARMTH * np.cos(np.pi / 2 * np.minimum(r, 1)) ** 2 * (1 + 461 / 287 * vapour)  # θ is θ_vd.

    model.perturb_theta(model.evaluate(bubble, "theta"))
    pr.Simulation(model, **flags.simulation).run()


if __name__ == "__main__":
    main()
