"""A warm bubble rises through saturated, neutral air: the moist benchmark of Bryan and Fritsch (2002).

With --ny or --mesh, the bubble is a sphere over the middle of the ground.
"""

import numpy as np

import parrecov as pr

WIDTH, HEIGHT = 20e3, 10e3  # m
CENTRE_HEIGHT, RADIUS = 2e3, 2e3  # m
BUOYANCY = 2.0 / 300  # as a share of g: that of the dry benchmark


def main() -> None:
    parser = pr.CaseParser(
        __doc__, width=WIDTH, height=HEIGHT, dx=100, dt=1, tmax=1000, output_every=100, three_dimensional=True
    )
    parser.add_argument("--uniform-y", action="store_true", help="in 3D, make the bubble a cylinder along y")
    parser.add_argument("--sounding", metavar="FILE", help="take the air and the wind from this input_sounding file")
    between_rows = "between a sounding's rows, interpolate its vapour as WRF does (the default), or as CM1 its humidity"
    parser.add_argument("--interpolate", choices=["vapour", "humidity"], default="vapour", help=between_rows)
    parser.add_argument("--wind", type=float, default=0.0, metavar="M/S", help="a uniform wind along x (default: 0)")
    flags = parser.parse_args()
    if flags.wind and (flags.walls or flags.sounding):
        parser.error("--wind needs a periodic mesh and no sounding, so leave out --walls and --sounding")
    if flags.interpolate != "vapour" and not flags.sounding:
        parser.error("--interpolate needs --sounding")
    sounding = None if flags.sounding is None else pr.Sounding(flags.sounding, interpolate=flags.interpolate)
    mesh = flags.make_mesh()
    model = pr.CompressibleEuler(mesh, sounding or pr.Saturated(320.0, 0.02), **flags.model)
    if flags.wind:
        wind = (flags.wind, 0, 0) if flags.ny or flags.mesh else (flags.wind, 0)
        if flags.mesh:
            pr.Wind(mesh, wind)  # This refuses a wind that would blow through a wall.
        model.velocity.assign(wind)
    centre = {name: sum(ends) / 2 for name, ends in mesh.bounds.items()} | {"z": CENTRE_HEIGHT}

    def bubble(*position: np.ndarray) -> np.ndarray:
        offsets = {name: x - centre[name] for name, x in zip(centre, position, strict=True)}
        if flags.uniform_y:
            offsets.pop("y", None)
        r = np.linalg.norm(list(offsets.values()), axis=0) / RADIUS
        return BUOYANCY * np.cos(np.pi / 2 * np.minimum(r, 1)) ** 2

    model.perturb_theta(bubble, relative=True)
    pr.Simulation(model, **flags.simulation).run()


if __name__ == "__main__":
    main()
