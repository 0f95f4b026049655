"""The plots of the benchmarks' results. Each is named after its part."""

from typing import Any

import numpy as np
from peers import TARGET
from storms import DURATION, MAP_HEIGHT, WIDTH


def kernels(figure: Any, results: dict[str, Any]) -> None:
    cases = results["cases"]
    figure.set_size_inches(5.5 * len(cases), 4.5)
    for axes, (name, case) in zip(figure.subplots(1, len(cases), squeeze=False).flat, cases.items(), strict=True):
        names = sorted(case, key=lambda kernel: case[kernel]["seconds"])[-12:]
        axes.barh(names, [1e3 * case[kernel]["seconds"] for kernel in names], label="measured")
        least = [1e3 * case[kernel]["bytes"] / results["bandwidth"] for kernel in names]
        axes.plot(least, names, "k|", markersize=14, label="its bytes, at the memory's bandwidth")
        axes.set(title=name, xlabel="ms in a step")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)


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
    for name, method in results.items():
        times = [point["seconds"] for point in method["curve"]]
        errors = [point["error"] for point in method["curve"]]
        style = "o-" if method["order"] == 2 else "s--"
        width = 3 if name.startswith("parrecov") else 1
        axes.loglog(times, errors, style, linewidth=width, markersize=4, label=name)
    axes.axhline(TARGET, color="k", linestyle=":")
    axes.set(xlabel="CPU time (s)", ylabel="L2 error", title="One turn of a hill; dashed: above second order")
    figure.legend(loc="outside right")


def supercell(figure: Any, results: list[dict[str, Any]]) -> None:
    pair = results[0]
    runs = {"parrecov": pair["parrecov"], f"CM1, in {pair['precision']} precision": pair["cm1"]}
    strongest, wettest = (max(np.abs(run[key]).max() for run in runs.values()) for key in ("w", "rainfall"))
    rows = {
        "w": (f"w at {MAP_HEIGHT / 1e3:g} km (m/s)", {"cmap": "RdBu_r", "vmin": -strongest, "vmax": strongest}),
        "rainfall": ("fallen rain (kg/m²)", {"cmap": "Blues", "vmin": 0, "vmax": wettest or 1}),
    }
    figure.set_size_inches(9.5, 8.5)
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for row, (key, (label, colours)) in zip(panels, rows.items(), strict=True):
        for axes, (name, run) in zip(row, runs.items(), strict=True):
            image = axes.imshow(run[key], origin="lower", extent=(0, WIDTH / 1e3) * 2, **colours)
            axes.set(title=name, xlabel="x (km)", ylabel="y (km)")
            axes.label_outer()
        figure.colorbar(image, ax=row, label=label)
    figure.suptitle(f"The supercell after {DURATION / 60:g} minutes")
