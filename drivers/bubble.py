"""A warm bubble rises through dry, isentropic air: Figure 10 of Bendall, Cotter and Shipton (2019).

With --ny or --mesh, the bubble is a sphere over the middle of the ground.
"""

import numpy as np

import parrecov as pr

WIDTH, HEIGHT = 20e3, 10e3  # m
CENTRE_HEIGHT, RADIUS = 2e3, 2e3  # m
WARMTH = 2.0  # K


def warm_bubble(x: np.ndarray, y: np.ndarray | float, z: np.ndarray) -> np.ndarray:
    """θ′ in K, after Bryan and Fritsch (2002). x and y are measured from the bubble's axis."""
    r = np.sqrt(x**2 + y**2 + (z - CENTRE_HEIGHT) ** 2) / RADIUS
    return np.where(r < 1, WARMTH * np.cos(np.pi * r / 2) ** 2, 0.0)


def main() -> None:
    parser = pr.CaseParser(
        __doc__, width=WIDTH, height=HEIGHT, dx=100, dt=1, tmax=1000, output_every=100, three_dimensional=True
    )
    parser.add_argument("--uniform-y", action="store_true", help="in 3D, make the bubble a cylinder along y")
    parser.add_argument("--sounding", metavar="FILE", help="take θ and the wind from this input_sounding file")
    parser.add_argument("--wind", type=float, default=0.0, metavar="M/S", help="a uniform wind along x (default: 0)")
    flags = parser.parse_args()
    if flags.wind and (flags.walls or flags.sounding):
        parser.error("--wind needs a periodic mesh and no sounding, so leave out --walls and --sounding")
    background = pr.Isentropic(300.0) if flags.sounding is None else pr.Sounding(flags.sounding)
    mesh = flags.make_mesh()
    model = pr.CompressibleEuler(mesh, background, moist=False, **flags.model)
    if flags.wind:
        wind = (flags.wind, 0, 0) if flags.ny or flags.mesh else (flags.wind, 0)
        if flags.mesh:
            pr.Wind(mesh, wind)  # This refuses a wind that would blow through a wall.
        model.velocity.assign(wind)
    middle = {name: sum(ends) / 2 for name, ends in mesh.bounds.items()}
    if "y" in middle:
        model.perturb_theta(lambda x, y, z: warm_bubble(x - middle["x"], 0 if flags.uniform_y else y - middle["y"], z))
    else:
        model.perturb_theta(lambda x, z: warm_bubble(x - middle["x"], 0, z))
    pr.Simulation(model, **flags.simulation).run()


if __name__ == "__main__":
    main()
