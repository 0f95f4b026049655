"""Run the benchmarks, and write table.txt, results.json and plots. Run nothing else meanwhile."""

import argparse
import importlib
import json
from pathlib import Path
from typing import Any

import cost_model
import pictures
import traffic

from parrecov.pictures.plot import new_figure, save
from parrecov.simulation.report import library_versions

NAMES = "kernels", "turns", "bubble", "growth", "start", "pairs", "traffic", "peers"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES, help="default: all")
    parser.add_argument("--output", type=Path, default=Path("out/bench"), metavar="DIR", help="default: out/bench")
    flags = parser.parse_args()
    flags.output.mkdir(parents=True, exist_ok=True)
    results: dict[str, Any] = {"format_version": 1, "versions": library_versions()}
    tables = []

    def record(name: str, found: Any, lines: list[str]) -> None:
        results[name] = found
        table = "\n".join(lines) + "\n"
        tables.append(table)
        print(table, flush=True)
        (flags.output / "table.txt").write_text("\n".join(tables))
        (flags.output / "results.json").write_text(json.dumps(results, indent=2) + "\n")
        if draw := getattr(pictures, name, None):
            figure = new_figure()
            draw(figure, found)
            save(figure, flags.output / f"{name}.png")

    for name in flags.only:
        benchmark = importlib.import_module(name)
        found = benchmark.measure()
        record(name, found, benchmark.table(found))
    if "pairs" in results and "traffic" in results:
        rows = cost_model.predict(results["pairs"], results["traffic"], traffic.TILES)
        record("cost_model", rows, cost_model.table(rows))
    print(f"results are in {flags.output}")


if __name__ == "__main__":
    main()
