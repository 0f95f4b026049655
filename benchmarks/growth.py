"""How a step, the set-up and the memory grow with the cells, as Δx and Δt shrink together."""

from typing import Any

from runs import report, run_driver
from work_unit import work_unit

SIZES = 200, 632, 2000  # nx
STEPS = 20


def run(nx: int) -> dict[str, Any]:
    dt = round(200 / nx, 4)
    return run_driver("bubble", f"--nx {nx} --nz {nx // 2} --dt {dt} --tmax {round(STEPS * dt, 4)} --no-plot")


def measure() -> dict[str, Any]:
    run(20)  # compiles the kernels
    units = []
    runs_by_size: dict[int, list[dict[str, Any]]] = {nx: [] for nx in SIZES}
    for _ in range(3):
        units.append(work_unit())
        for nx in SIZES:
            runs_by_size[nx].append(run(nx))
    unit = min(units)
    sizes = []
    for runs in runs_by_size.values():
        outside_timers = (run["wall"] - sum(run["timers"].values()) + run["timers"]["set-up"] for run in runs)
        size = {name: min(run[name] for run in runs) for name in ("cells", "iterations_per_step", "bytes")}
        step = min(run["seconds_per_step"] for run in runs) / unit * 20_000 / size["cells"]
        sizes.append(size | {"step": step, "set_up_seconds": min(outside_timers)})
    return {"unit": unit, "sizes": sizes}


def table(results: dict[str, Any]) -> list[str]:
    first = results["sizes"][0]
    lines = ["Growth: cells  units per 20,000  ratio  iterations  start, set-up  peak MB  bytes per new cell"]
    for size in results["sizes"]:
        added = size["cells"] - first["cells"]
        per_cell = f"{(size['bytes'] - first['bytes']) / added:.0f}" if added else ""
        lines.append(
            f"{size['cells']:13,}{size['step']:18.0f}{size['step'] / first['step']:7.2f}"
            f"{size['iterations_per_step']:12.1f}{size['set_up_seconds']:13.1f} s"
            f"{size['bytes'] / 1e6:9.0f}{per_cell:>20}"
        )
    return lines


if __name__ == "__main__":
    report(measure, table)
