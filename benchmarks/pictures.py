"""The plots of the benchmarks' results."""

from typing import Any

import numpy as np
from peers import TARGET

CM1 = {"slice": 280, "3D": 240}  # work units, measured on another machine


def bubble(figure: Any, results: dict[str, Any]) -> None:
    figure.set_size_inches(8, 3)
    axes = figure.subplots()
    cases = results["cases"]
    left = np.zeros(len(cases))
    for name in cases["slice"]["parts"]:
        widths = [case["parts"][name] for case in cases.values()]
        axes.barh(list(cases), widths, left=left, label=name)
        left += widths
    axes.plot(list(CM1.values()), list(CM1), "k|", markersize=28, label="CM1, converted")
    axes.set(xlabel="work units for a step, per 20,000 cells")
    axes.invert_yaxis()
    figure.legend(loc="outside right", markerscale=0.4)


def kernels(figure: Any, results: dict[str, Any]) -> None:
    figure.set_size_inches(11, 4.5)
    for axes, (name, case) in zip(figure.subplots(1, 2), results["cases"].items(), strict=True):
        names = sorted(case, key=lambda kernel: case[kernel]["seconds"])[-12:]
        axes.barh(names, [case[kernel]["seconds"] / results["unit"] for kernel in names], label="measured")
        least = [case[kernel]["bytes"] / results["bandwidth"] / results["unit"] for kernel in names]
        axes.plot(least, names, "k|", markersize=14, label="its bytes, at the memory's bandwidth")
        axes.set(title=name, xlabel="work units in a step, per 20,000 cells")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)


def growth(figure: Any, results: dict[str, Any]) -> None:
    figure.set_size_inches(10, 3)
    panels = {"step": "work units per 20,000 cells", "set_up_seconds": "start and set-up (s)", "bytes": "peak bytes"}
    for axes, (key, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        sizes = results["sizes"]
        axes.semilogx([size["cells"] for size in sizes], [size[key] for size in sizes], "o-")
        _, top = axes.get_ylim()
        axes.set(xlabel="cells", ylabel=label, ylim=(0, 1.1 * top))


def traffic(figure: Any, results: dict[str, Any]) -> None:
    figure.set_size_inches(10, 3)
    for axes, key in zip(figure.subplots(1, 3), ["messages", "bytes", "reductions"], strict=True):
        for name, case in results.items():
            jobs = case["jobs"]
            axes.semilogx([job["ranks"] for job in jobs], [job[key] for job in jobs], "o-", base=2, label=name)
        axes.set(xlabel="ranks", ylabel=f"{key} per rank and step")
        axes.legend()


def peers(figure: Any, results: dict[str, Any]) -> None:
    figure.set_size_inches(10, 4.5)
    axes = figure.subplots()
    for name, method in results["methods"].items():
        times = [point["seconds"] / results["unit"] for point in method["curve"]]
        errors = [point["error"] for point in method["curve"]]
        style = "o-" if method["order"] == 2 else "s--"
        width = 3 if name.startswith("parrecov") else 1
        axes.loglog(times, errors, style, linewidth=width, markersize=4, label=name)
    axes.axhline(TARGET, color="k", linestyle=":")
    axes.set(xlabel="CPU time in work units", ylabel="L2 error", title="One turn of a hill; dashed: above second order")
    figure.legend(loc="outside right")
