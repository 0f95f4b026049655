"""A bubble in a job of its own, which takes a turn of steps when asked and sleeps in between.

`Worker` starts this file as a script. Each line on its standard input asks for a turn, and each answer is one line.
"""

import contextlib
import dataclasses
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from bubbles import Bubble, warmed_up_model
from runs import ENVIRONMENT, ROOT, BenchmarkError, python_command

ANSWER = "answer: "  # which sets it apart from what parrecov and MPI print
NAP = 0.02  # s


class Worker:
    """Use it in a `with` block. `source` is the folder whose `parrecov/` it runs."""

    def __init__(self, bubble: Bubble, *, source: Path = ROOT, ranks: int = 0) -> None:
        self.bubble = bubble
        self.source = source.resolve()
        self.diagnostics: dict[str, float] = {}  # after the latest turn
        search_path = os.pathsep.join(filter(None, [str(self.source), ENVIRONMENT.get("PYTHONPATH")]))
        self._process: Any = subprocess.Popen(
            python_command(__file__, json.dumps(dataclasses.asdict(bubble)), ranks=ranks),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=ENVIRONMENT | {"PYTHONPATH": search_path},
        )

    def __enter__(self) -> "Worker":
        """Waits for the warm-up, so that it disturbs no turn."""
        try:
            check_origin(self._answer()["files"], self.source)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        try:
            self._process.communicate(timeout=10)  # The end of its input ends the job.
        except subprocess.TimeoutExpired:
            self._process.terminate()
            self._process.wait()

    def take_turn(self) -> float:
        """The seconds for a step."""
        with contextlib.suppress(BrokenPipeError):  # A job that has died is reported when it gives no answer.
            print(file=self._process.stdin, flush=True)
        answer = self._answer()
        self.diagnostics = answer["diagnostics"]
        return answer["seconds"]

    def _answer(self) -> dict[str, Any]:
        for line in self._process.stdout:
            if line.startswith(ANSWER):
                return json.loads(line.removeprefix(ANSWER))
            print(line, end="", file=sys.stderr)
        raise BenchmarkError(f"the bubble ({self.bubble.name}) failed with the code in {self.source}.")


def check_origin(files: list[str], source: Path) -> None:
    """An installed parrecov could stand in for the one that is wanted, and be compared with itself."""
    for file in files:
        if not Path(file).resolve().is_relative_to(source / "parrecov"):
            raise BenchmarkError(f"the job was to run the code in {source}, but it imported {file}.")


def wait_for_turn(comm: Any) -> bool:
    """False at the end of the input. Collective. MPI's own waits spin, which would slow the job whose turn it is."""
    is_asked = comm.rank == 0 and bool(sys.stdin.readline())
    everyone_is_awake = comm.Ibarrier()
    while not everyone_is_awake.Test():
        time.sleep(NAP)
    return comm.bcast(is_asked)


def model_in_lockstep(bubble: Bubble) -> tuple[Any, Any]:
    """A model on this rank alone, which waits for the others wherever a halo would arrive; and all ranks."""
    from parrecov.mesh import halos
    from parrecov.runtime.startup import MPI

    model, end_exchange = warmed_up_model(bubble, MPI.COMM_SELF), halos.end_exchange
    for name, module in sys.modules.items():
        if name.startswith("parrecov.") and vars(module).get("end_exchange") is end_exchange:
            vars(module)["end_exchange"] = lambda requests: MPI.COMM_WORLD.Barrier()
    return model, MPI.COMM_WORLD


def serve(bubble: Bubble) -> None:
    if bubble.in_lockstep:
        model, comm = model_in_lockstep(bubble)
    else:
        model = warmed_up_model(bubble)
        comm = model.mesh.comm

    def answer(**facts: Any) -> None:
        if comm.rank == 0:
            print(ANSWER + json.dumps(facts, default=float), flush=True)

    modules = [module for name, module in sys.modules.items() if name.partition(".")[0] == "parrecov"]
    answer(files=[module.__file__ for module in modules if module.__file__])
    while wait_for_turn(comm):
        comm.Barrier()
        start = time.perf_counter()
        for _ in range(bubble.steps_in_turn):
            model.step(bubble.dt)
        comm.Barrier()  # A turn lasts until the slowest rank has finished.
        seconds = (time.perf_counter() - start) / bubble.steps_in_turn
        answer(seconds=seconds, diagnostics=model.diagnostics())


if __name__ == "__main__":
    serve(Bubble(**json.loads(sys.argv[1])))
