"""Shallow water on the sphere: a steady flow (2), and one that meets a mountain (5), of Williamson et al. (1992)."""

from typing import Any

import numpy as np
from numpy import cos, pi, sin

import parrecov as pr

RADIUS, ROTATION, GRAVITY = 6.37122e6, 7.292e-5, 9.80616  # m, rad/s and m/s²
DAY = 86400.0  # s
# The wind in m/s and the surface's height in m, at the equator; and the length of the run in days
CASES = {2: (2 * pi * RADIUS / (12 * DAY), 29400 / GRAVITY, 5), 5: (20.0, 5960.0, 15)}


def mountain(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    return 2000 * np.maximum(1 - 9 / pi * np.hypot(longitude % (2 * pi) - 3 * pi / 2, latitude - pi / 6), 0)


def make_model(cells: int, case: int, tilt: float, **settings: Any) -> pr.ShallowWater:
    """A solid rotation, in balance, about an axis that leans by `tilt` radians towards longitude 180°."""
    speed, height, _ = CASES[case]

    def surface_height(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        along_axis = sin(latitude) * cos(tilt) - cos(latitude) * cos(longitude) * sin(tilt)
        return height - (RADIUS * ROTATION * speed + speed**2 / 2) * along_axis**2 / GRAVITY

    def wind(longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = cos(latitude) * cos(tilt) + sin(latitude) * cos(longitude) * sin(tilt)
        return speed * u, -speed * sin(longitude) * sin(tilt)

    spin, ground = ROTATION * np.array([-sin(tilt), 0, cos(tilt)]), mountain if case == 5 else 0
    model = pr.ShallowWater(
        pr.sphere_mesh(RADIUS, cells), surface_height, ground=ground, gravity=GRAVITY, rotation=spin, **settings
    )
    model.velocity.assign(wind)
    return model


def main() -> None:
    parser = pr.SphereParser(__doc__, cells=48, dt=1800, tmax=5 * DAY, output_every=DAY)
    parser.add_argument("case", type=int, choices=list(CASES), help="the number of the test")
    lean = "angle between the flow's axis and the mesh's; 0.785398 takes it over the cube's corners (default: 0)"
    parser.add_argument("--tilt", type=float, default=0.0, metavar="RADIANS", help=lean)
    parser.add_argument("--tmax", type=parser.duration, metavar="SECONDS", help="end (default: 5d, and 15d in case 5)")
    flags = parser.parse_args()
    if not abs(flags.tilt) <= pi:
        parser.error(f"--tilt must be from -π to π, in radians, not {flags.tilt:g}")
    flags.simulation["stop_time"] = flags.tmax or CASES[flags.case][2] * DAY
    model = make_model(flags.cells, flags.case, flags.tilt, **flags.model)
    exact = model.depth.copy()

    def finish(report: pr.Report) -> None:
        if flags.case == 2:
            report.summary |= model.depth.errors(exact)

    pr.Simulation(model, **flags.simulation).run(finish)


if __name__ == "__main__":
    main()
