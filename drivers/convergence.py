"""Convergence tests of the scheme: Figures 2 to 7 of Bendall, Cotter and Shipton (2019).

Each wind brings the field back to where it began, so the error is the L2 norm of the change.
"""

import argparse
from typing import Any

import numpy as np
from numpy import cos, pi, sin

import parrecov as pr

# The space of each field, and the options of its transport.
FIELDS: dict[str, tuple[str, dict[str, Any]]] = {
    "rho": ("rho", {}),
    "v": ("velocity", {}),
    "u": ("velocity", {}),
    "theta": ("theta", {}),
    "r": ("theta", {"projection": "B"}),
    "r_limited": ("theta", {"limiter": True}),
    "r_paper_limiter": ("theta", {"limiter": "paper"}),
    "rho_star": ("rho", {"wall_recovery": False}),
    "v_star": ("velocity", {"wall_recovery": False}),
}
RADIUS = 100.0  # m, of the sphere
PERIOD = 2000.0  # s, of its rotation


def gaussian(x: np.ndarray, z: np.ndarray, centre: float) -> np.ndarray:
    return np.exp(-64 * ((x - centre) ** 2 + (z - 0.5) ** 2))


def rotation(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """ψ of one rigid turn a second inside r = 0.48, which slows to rest at r = 0.5."""
    r = np.hypot(x - 0.5, z - 0.5)
    rim = np.clip(r, 0.48, 0.5) - 0.48
    return pi * (np.minimum(r, 0.48) ** 2 + 0.48 * rim * (2 - rim / 0.02))


def deformation(x: np.ndarray, z: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
    strength = 5 * (0.5 - t)
    phase = 2 * pi * (x - t)
    return 1 - strength * sin(phase) * cos(pi * z), strength * cos(phase) * sin(pi * z)


def squeeze(x: np.ndarray, z: np.ndarray, t: float) -> tuple[float, np.ndarray]:
    return 1.0, np.sign(t - 0.5) * sin(2 * pi * z)


def cosine_bell(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    angle = np.arccos(cos(latitude) * cos(longitude + pi / 2))
    return (1 + cos(pi * np.minimum(3 * angle, 1))) / 2


def set_up(case: str, n: int, tilt: float) -> tuple[pr.Wind, Any]:
    """The wind on a mesh of size `n`, and the initial profile."""
    if case == "sphere":

        def psi(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
            along_axis = sin(latitude) * cos(tilt) - cos(longitude) * cos(latitude) * sin(tilt)
            return -2 * pi * RADIUS**2 / PERIOD * along_axis

        return pr.Wind(pr.sphere_mesh(RADIUS, n), stream_function=psi), cosine_bell
    mesh = pr.slice_mesh(1.0, 1.0, n, n)
    if case == "rotation":
        return pr.Wind(mesh, stream_function=rotation), lambda x, z: gaussian(x, z, 0.375)
    if case == "deformation":
        return pr.Wind(mesh, deformation), lambda x, z: gaussian(x, z, 0.5)
    return pr.Wind(mesh, squeeze), lambda x, z: 1 + (z - 0.5) ** 2 * cos(2 * pi * x) / 10


def initial_field(wind: pr.Wind, name: str, profile: Any) -> pr.Field:
    space, _ = FIELDS[name]
    if space == "velocity":
        return pr.Field(wind.mesh, space, lambda *x: (profile(*x), 0 if name == "u" else profile(*x)))
    return pr.Field(wind.mesh, space, profile)


def draw_fields(figure: Any, name: str, on_sphere: bool, *previews: tuple[np.ndarray, ...]) -> None:
    from matplotlib.ticker import MaxNLocator  # Only the rank that draws pays for this import.

    figure.set_size_inches(10, 2.8 if on_sphere else 4.8)
    least = min(values.min() for _, _, values, *_ in previews)
    greatest = max(values.max() for _, _, values, *_ in previews)
    ticks = MaxNLocator(24, steps=[1, 2, 5, 10]).tick_values(least, greatest)
    levels = np.append(ticks, 2 * ticks[-1] - ticks[-2]) - (ticks[1] - ticks[0]) / 2  # hides noise about zero
    for axes, title, (x, y, values, *_) in zip(figure.subplots(1, 2), ["initial", "final"], previews, strict=True):
        if on_sphere:
            filled = axes.tricontourf(*np.degrees([x.ravel(), y.ravel()]), values.ravel(), levels)
            axes.set(xlabel="longitude (°)", ylabel="latitude (°)")
        else:
            filled = axes.contourf(x, y, values, levels)
            axes.set(xlabel="x (m)", ylabel="z (m)")
        axes.set(title=f"{name}, {title}", aspect="equal")
    figure.colorbar(filled, ax=figure.axes, label="q", shrink=0.8, ticks=MaxNLocator(6))


def draw_errors(figure: Any, case: str, errors: dict[str, dict[int, float]], slopes: dict[str, Any]) -> None:
    figure.set_size_inches(7.5, 4.5)
    axes = figure.subplots()
    length = pi / 2 * RADIUS if case == "sphere" else 1.0
    for (name, by_size), marker in zip(errors.items(), "osD^v<>x+", strict=False):
        dx = length / np.array(list(by_size))
        label = name if slopes[name] is None else f"{name}: slope {slopes[name]:.2f}"
        axes.loglog(dx, list(by_size.values()), marker=marker, fillstyle="none", label=label)
    least = min(by_size[max(by_size)] for by_size in errors.values())  # on the finest mesh
    axes.loglog(dx, 0.6 * least * (dx / dx[-1]) ** 2, "k:", label="second order")
    axes.set(xlabel="Δx (m)", ylabel="relative L2 error" if case == "sphere" else "L2 error", title=case)
    axes.set_xticks(dx, [f"{value:.3g}" for value in dx])
    axes.set_xticks([], minor=True)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def parse_flags() -> argparse.Namespace:
    parser = pr.Parser(__doc__)
    add = parser.add_argument
    add("case", choices=["rotation", "deformation", "boundary", "sphere"])
    sizes = "cells along a side of the slice or of the cube (default: 50 100 200; for the sphere 32 64 128)"
    add("--cells", type=parser.count, nargs="+", metavar="N", help=sizes)
    fields = f"any of {', '.join(FIELDS)} (default: all; the starred ones for boundary only; rho for the sphere)"
    add("--fields", choices=list(FIELDS), nargs="+", metavar="FIELD", help=fields)
    step = "time step (default: 20 N steps in 1 s; for the sphere, 500 N/32 steps in 2000 s)"
    add("--dt", type=parser.positive, metavar="SECONDS", help=step)
    add("--tilt", type=float, default=0.0, metavar="RADIANS", help="tilt of the sphere's rotation (default: 0)")
    flags = parser.parse_args()
    on_sphere = flags.case == "sphere"
    if not np.isfinite(flags.tilt) or (flags.tilt and not on_sphere):
        parser.error("--tilt must be a finite angle, and is for the sphere alone")
    usual = [name for name in FIELDS if flags.case == "boundary" or not name.endswith("_star")]
    flags.fields = list(dict.fromkeys(flags.fields or (["rho"] if on_sphere else usual)))
    flags.cells = sorted(set(flags.cells or ([32, 64, 128] if on_sphere else [50, 100, 200])))
    return flags


def main() -> None:
    flags = parse_flags()
    on_sphere = flags.case == "sphere"
    duration = PERIOD if on_sphere else 1.0
    suite = pr.TransportSuite()
    initial = {}
    for n in flags.cells:
        wind, profile = set_up(flags.case, n, flags.tilt)
        dt = duration / (np.ceil(500 * n / 32) if on_sphere else 20 * n)
        for name in flags.fields:
            field = initial_field(wind, name, profile)
            initial[name, n] = field.copy()
            _, options = FIELDS[name]
            suite.add(f"{name}_{n}", pr.Transport(field, wind, **options), dt=None if flags.dt else dt)

    def finish(report: pr.Report) -> None:
        errors: dict[str, dict[int, float]] = {name: {} for name in flags.fields}
        for (name, n), start in initial.items():
            errors[name][n] = (suite.state[f"{name}_{n}"] - start).norm() / (start.norm() if on_sphere else 1)
        slopes: dict[str, Any] = dict.fromkeys(errors)
        report.say(f"{'N':<16}" + "".join(f"{n:>11}" for n in flags.cells) + "   slope between the two finest")
        for name, by_size in errors.items():
            if len(by_size) > 1:
                coarse, fine = flags.cells[-2:]
                slopes[name] = float(np.log(by_size[coarse] / by_size[fine]) / np.log(fine / coarse))
            slope = "" if slopes[name] is None else f"{slopes[name]:7.2f}"
            report.say(f"{name:<16}" + "".join(f"{error:11.3e}" for error in by_size.values()) + slope)
        report.summary |= {"errors": errors, "slopes": slopes}
        name = flags.fields[0]
        n = flags.cells[len(flags.cells) // 2]
        previews = initial[name, n].preview(), suite.state[f"{name}_{n}"].preview()
        report.figure("fields.png", draw_fields, f"{name} at N = {n}", on_sphere, *previews)
        report.figure("errors.png", draw_errors, flags.case, errors, slopes)

    case = f"{flags.case}-tilt-{flags.tilt}" if flags.tilt else flags.case
    pr.Simulation(suite, dt=flags.dt or dt, stop_time=duration, case=case, **flags.simulation).run(finish)


if __name__ == "__main__":
    main()
