"""Cells keep forming at the edge of a cold pool: the squall line of Rotunno, Klemp and Weisman (1988)."""

from typing import Any

import numpy as np

import parrecov as pr

WIDTH, HEIGHT = 600e3, 20e3  # m
WARMTH, RADIUS, DEPTH = 2.0, 10e3, 1.4e3  # of the line of warm air, in K and m. It touches the ground.
SHEAR_DEPTH = 2.5e3  # m


def draw(figure: Any, title: str, x: np.ndarray, z: np.ndarray, panels: dict[str, np.ndarray]) -> None:
    """The 160 km round the strongest updraught. Cloud is grey, rain green, and the cold pool blue."""
    figure.set_size_inches(12, 4)
    axes, section = figure.subplots(), (x / 1e3, z / 1e3)
    axes.contourf(*section, panels["cloud"], [1e-5, 1], colors="0.85")
    cold = axes.contourf(
        *section, np.where(z < 4e3, panels["theta_prime"], 0), np.arange(-12, 0), cmap="Blues_r", extend="min"
    )
    figure.colorbar(cold, label="θ′ below 4 km (K)")
    axes.contour(*section, panels["rain"], [5e-4, 2e-3, 5e-3], colors="g", linewidths=0.8)
    axes.contour(*section, panels["w"], [3, 10, 20], colors="r", linewidths=0.8)
    middle = x.flat[panels["w"].argmax()] / 1e3
    title += ": rain at 0.5, 2 and 5 g/kg (green), and w at 3, 10 and 20 m/s (red)"
    axes.set(xlim=(middle - 80, middle + 80), ylim=(0, 16), xlabel="x (km)", ylabel="z (km)", title=title)


def main() -> None:
    parser = pr.CaseParser(
        __doc__, width=WIDTH, height=HEIGHT, dx=1000, dz=500, dt=6, tmax=14400, output_every=900, three_dimensional=True
    )
    parser.add_argument("--sounding", metavar="FILE", help="take the air and the wind from this input_sounding file")
    shear = "the rise of u over the lowest 2.5 km, unless there is a sounding (default: 17.5)"
    parser.add_argument("--shear", type=float, default=17.5, metavar="M/S", help=shear)
    between_rows = "between a sounding's rows, interpolate its vapour as WRF does (the default), or as CM1 its humidity"
    parser.add_argument("--interpolate", choices=["vapour", "humidity"], default="vapour", help=between_rows)
    flags = parser.parse_args()
    mesh = flags.make_mesh()
    air = pr.Sounding(flags.sounding, interpolate=flags.interpolate) if flags.sounding else pr.WeismanKlemp()
    (start, end), is_3d = mesh.bounds["x"], "y" in mesh.bounds
    sponge = pr.Sponge(bottom=15e3, rate=1 / 300, relax=True, sides=((end - start) / 10, 0))
    model = pr.CompressibleEuler(mesh, air, physics=[pr.Smagorinsky(), pr.WarmRain()], sponge=sponge, **flags.model)

    def wind(*position: np.ndarray) -> tuple[Any, ...]:
        return flags.shear * np.minimum(position[-1] / SHEAR_DEPTH - 1, 0), *[0] * (len(position) - 1)

    def line(x: np.ndarray, z: np.ndarray, vapour: np.ndarray) -> np.ndarray:
        r = np.hypot((x - (start + end) / 2) / RADIUS, z / DEPTH - 1)
        return WARMTH * np.cos(np.pi / 2 * np.minimum(r, 1)) ** 2 * (1 + 461 / 287 * vapour)  # θ is θ_vd.

    def finish(report: pr.Report) -> None:
        cut, panels = {"y": sum(mesh.bounds["y"]) / 2} if is_3d else {}, {}
        for name in "cloud", "rain", "w", "theta_prime":
            x, z, panels[name] = model.variable(name).preview(2048, **cut)
        report.figure("squall_line.png", draw, f"t = {model.time:g} s", x, z, panels)

    if not flags.sounding:
        pr.Wind(mesh, (flags.shear, 0, 0) if is_3d else (flags.shear, 0))  # This refuses walls in the wind's way.
        model.velocity.assign(wind)
    warmth = model.evaluate(line, "theta")
    if is_3d:  # Noise lets the line break into cells.
        warmth *= 1 + pr.Field(mesh, "theta", pr.Noise(seed=0, amplitude=0.1))
    model.perturb_theta(warmth)
    pr.Simulation(model, **flags.simulation).run(finish)


if __name__ == "__main__":
    main()
