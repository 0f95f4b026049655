"""Run the benchmarks, and write table.txt, results.json and plots. Run nothing else meanwhile."""

import argparse
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import against_cm1
import against_commit
import against_dinosaur
import cm1
import commits
import cores
import cost_model
import factors
import few_layers
import growth
import kernels
import machine
import memory
import peers
import pictures
import solver
import start
import supercell
import tracers
import traffic
import two_ranks
import whole_runs
from runs import BenchmarkError

from parrecov.pictures.plot import new_figure, save
from parrecov.simulation.report import library_versions


class Part(NamedTuple):
    measure: Callable[[argparse.Namespace], Any]  # from the flags
    table: Callable[[Any], list[str]]


PARTS = {
    "commit": Part(lambda flags: against_commit.measure(flags.against, flags.rounds), against_commit.table),
    "cm1": Part(lambda flags: against_cm1.measure(flags.cm1, flags.rounds), against_cm1.table),
    "two_ranks": Part(lambda flags: two_ranks.measure(flags.rounds), two_ranks.table),
    "solver": Part(lambda flags: solver.measure(flags.rounds), solver.table),
    "factors": Part(lambda flags: factors.measure(flags.rounds), factors.table),
    "few_layers": Part(lambda flags: few_layers.measure(flags.rounds), few_layers.table),
    "tracers": Part(lambda flags: tracers.measure(flags.rounds), tracers.table),
    "growth": Part(lambda flags: growth.measure(flags.rounds), growth.table),
    "memory": Part(lambda flags: memory.measure(), memory.table),
    "start": Part(lambda flags: start.measure(flags.rounds), start.table),
    "whole_runs": Part(lambda flags: whole_runs.measure(flags.rounds), whole_runs.table),
    "kernels": Part(lambda flags: kernels.measure(), kernels.table),
    "traffic": Part(lambda flags: traffic.measure(), traffic.table),
    "peers": Part(lambda flags: peers.measure(flags.rounds), peers.table),
    "supercell": Part(lambda flags: supercell.measure(flags.cm1), supercell.table),
    "dinosaur": Part(lambda flags: against_dinosaur.measure(), against_dinosaur.table),
}
NEED_CM1 = {"cm1", "supercell"}


def read_flags(arguments: list[str]) -> argparse.Namespace:
    """Checks them all, so that a slip does not show only after minutes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, metavar="PART", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--against", metavar="COMMIT", help=f"default: the last release, {commits.LAST_RELEASE}")
    parser.add_argument(
        "--cm1", nargs="+", type=Path, metavar="EXECUTABLE", help="serial builds of CM1 to compare with"
    )
    parser.add_argument("--rounds", type=int, default=12, metavar="N", help="each contender's turns; default: 12")
    parser.add_argument("--output", type=Path, default=Path("out/bench"), metavar="DIR", help="default: out/bench")
    flags = parser.parse_args(arguments)
    if flags.rounds < 1:
        parser.error("--rounds must be at least 1")
    if flags.only and bool(NEED_CM1.intersection(flags.only)) != bool(flags.cm1):
        parser.error("the parts 'cm1' and 'supercell' need --cm1 EXECUTABLE, and no other part uses it")
    if flags.only and flags.against and "commit" not in flags.only:
        parser.error("--against is for the part 'commit', so add that to --only")
    is_commit_asked_for = bool(flags.only or flags.against)
    flags.only = flags.only or [name for name in PARTS if name not in NEED_CM1 or flags.cm1]
    if "commit" in flags.only:
        try:
            flags.against = commits.find(flags.against or commits.LAST_RELEASE)
        except BenchmarkError as error:
            if is_commit_asked_for:
                raise
            print(f"note: the part 'commit' is left out: {error}")
            flags.only.remove("commit")
    for executable in flags.cm1 or []:
        cm1.check(executable)
    if "dinosaur" in flags.only and not against_dinosaur.is_installed():
        if flags.only == ["dinosaur"]:
            raise BenchmarkError("dinosaur is not installed. `make bench` tries to: see .venv/dinosaur.log.")
        print("note: the part 'dinosaur' is left out: it is not installed. `make bench` tries to install it.")
        flags.only.remove("dinosaur")
    if {"supercell", "dinosaur"} & set(flags.only):
        cores.two_cores()
    return flags


def run(flags: argparse.Namespace) -> None:
    flags.output.mkdir(parents=True, exist_ok=True)
    processor, commit = machine.processor(), commits.current()
    results: dict[str, Any] = {
        "format_version": 2,
        "processor": processor,
        "todays_commit": commit,
        "versions": library_versions(),
    }
    tables = [
        f"Processor: {processor}. Today's code: {commit or 'not a git checkout'}.\n"
        "A ratio is the median of the ratios within each round of turns. Quartiles are in brackets.\n"
    ]
    print(tables[0], flush=True)

    def record(name: str, found: Any, lines: list[str]) -> None:
        results[name] = found
        tables.append("\n".join(lines) + "\n")
        print(tables[-1], flush=True)
        (flags.output / "table.txt").write_text("\n".join(tables))
        (flags.output / "results.json").write_text(json.dumps(results, indent=2) + "\n")
        if draw := getattr(pictures, name, None):
            figure = new_figure()
            draw(figure, found)
            save(figure, flags.output / f"{name}.png")

    for name in flags.only:
        found = PARTS[name].measure(flags)
        record(name, found, PARTS[name].table(found))
    if "two_ranks" in results and "traffic" in results:
        rows = cost_model.predict(results["two_ranks"], results["traffic"], traffic.TILES)
        record("cost_model", rows, cost_model.table(rows))
    print(f"results are in {flags.output}")


if __name__ == "__main__":
    try:
        run(read_flags(sys.argv[1:]))
    except BenchmarkError as error:
        sys.exit(f"error: {error}")
