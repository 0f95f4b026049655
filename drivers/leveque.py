"""One turn of LeVeque's slotted cylinder, cone and hump: Figure 9 of Bendall, Cotter and Shipton (2019)."""

from typing import Any

import numpy as np

import parrecov as pr

# The title, space and transport options of each panel. The first four are the paper's.
SCHEMES: dict[str, tuple[str, str, dict[str, Any]]] = {
    "r_paper_limiter": ("recovered, the paper's limiter", "theta", {"limiter": "paper"}),
    "r": ("recovered, $P_B$ alone", "theta", {"projection": "B"}),
    "dg1_limited": ("DG1, limited", "dg1", {"limiter": "paper"}),
    "dg1": ("DG1", "dg1", {}),
    "r_limited": ("recovered, the changed limiter", "theta", {"limiter": True}),
    "theta": ("recovered, $P_A$ alone", "theta", {}),
}
# The title and space of each tracer, which is carried by a density of 1.
TRACERS = {
    "r_conservative": ("conservative tracer in θ's space", "theta"),
    "q_conservative": ("conservative tracer in ρ's space", "rho"),
}


def shapes(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The three bodies of LeVeque (1996), on the unit square."""
    cylinder, cone, hump = (np.hypot(x - a, z - b) / 0.15 for a, b in [(0.5, 0.75), (0.5, 0.25), (0.25, 0.5)])
    slot = (np.abs(x - 0.5) < 0.025) & (z < 0.85)
    slotted_cylinder = np.where((cylinder <= 1) & ~slot, 1.0, 0.0)
    return slotted_cylinder + np.maximum(1 - cone, 0) + (1 + np.cos(np.pi * np.minimum(hump, 1))) / 4


def rotation(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """ψ of one rigid turn a second inside r = 0.48, which slows to rest at r = 0.5."""
    r = np.hypot(x - 0.5, z - 0.5)
    rim = np.clip(r, 0.48, 0.5) - 0.48
    return np.pi * (np.minimum(r, 0.48) ** 2 + 0.48 * rim * (2 - rim / 0.02))


def draw(figure: Any, previews: dict[str, tuple[np.ndarray, ...]], results: dict[str, dict[str, float]]) -> None:
    figure.set_size_inches(15.5, 8)
    # The paper's four panels keep their square, on the left.
    panels = figure.subplots(2, 4, sharex=True, sharey=True).ravel()[[0, 1, 4, 5, 2, 6, 3, 7]]
    for axes, (name, (x, z, q)) in zip(panels, previews.items(), strict=True):
        image = axes.pcolormesh(x, z, q, vmin=-1e-3, vmax=1 + 1e-3)
        image.set_cmap(image.get_cmap().with_extremes(under="lightgrey", over="red"))
        numbers = "range [{min:.3f}, {max:.3f}], error {error:.4f}\nchange of mass {mass_change:.1e}"
        title, *_ = (SCHEMES | TRACERS)[name]
        axes.set_title(f"{title}\n{numbers.format(**results[name])}", fontsize=10)
        axes.set(xlabel="x (m)", ylabel="z (m)", aspect="equal")
        axes.label_outer()
    figure.colorbar(image, ax=panels, extend="both", shrink=0.7, label="q (grey and red: out of bounds)")


def main() -> None:
    parser = pr.Parser(__doc__)
    add = parser.add_argument
    add("--cells", type=parser.count, default=100, metavar="N", help="cells along a side (default: 100)")
    add("--dt", type=parser.positive, metavar="SECONDS", help="time step (default: 20 N steps in 1 s)")
    flags = parser.parse_args()

    mesh = pr.slice_mesh(1.0, 1.0, flags.cells, flags.cells)
    wind = pr.Wind(mesh, stream_function=rotation)
    suite = pr.TransportSuite()
    for name, (_, space, options) in SCHEMES.items():
        suite.add(name, pr.Transport(pr.Field(mesh, space, shapes, at_nodes=True), wind, **options))
    air = pr.Transport(pr.Field(mesh, "rho", 1), wind, form="conservative")
    for name, (_, space) in TRACERS.items():
        air.add_tracer(name, shapes, space)
    suite.add("density", air)
    fields = {name: suite.state[name] for name in SCHEMES | TRACERS}
    initial = {name: field.copy() for name, field in fields.items()}

    def finish(report: pr.Report) -> None:
        results = {}
        report.say(f"{'':<16}{'min':>11}{'max':>11}{'L2 error':>11}  change of mass")
        for name, field in fields.items():
            error = (field - initial[name]).norm()
            change = field.integral() / (initial[name].integral() or 1) - 1
            results[name] = {"min": field.min(), "max": field.max(), "error": error, "mass_change": change}
            report.say(f"{name:<16}" + "".join(f"{value:11.4g}" for value in results[name].values()))
        report.summary["schemes"] = results
        report.figure("leveque.png", draw, {name: field.preview() for name, field in fields.items()}, results)

    pr.Simulation(suite, dt=flags.dt or 1 / (20 * flags.cells), stop_time=1.0, **flags.simulation).run(finish)


if __name__ == "__main__":
    main()
