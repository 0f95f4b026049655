import collections
import os
import signal
import subprocess
import sys
from pathlib import Path

import hypothesis
import pytest

from parrecov.runtime.launcher import CROWDED, launched_ranks

# The same examples in every run and on every rank. Shrinking would let ranks part ways.
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=6,
    phases=[hypothesis.Phase.explicit, hypothesis.Phase.generate],
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def kernels_keep_their_types():
    """A kernel looks up its arguments' types once. The tests check them again at each place that calls it."""
    from parrecov.kernels.kernel import Kernel

    call, first, counts = Kernel.__call__, {}, collections.Counter()

    def checked(kernel, *arguments):
        key = kernel, kernel.variant(arguments)
        caller = sys._getframe(1)
        counts[place := (key, caller.f_code, caller.f_lineno, caller.f_back.f_lineno)] += 1
        if counts[place] % 20 == 1 and counts[place] < 400:
            assert first.setdefault(key, found := kernel.signature(arguments)) == found
        return call(kernel, *arguments)

    Kernel.__call__ = checked
    yield
    Kernel.__call__ = call


class Job:
    """`python ARGUMENTS`, under mpiexec if `ranks` is given."""

    def __init__(self, arguments, ranks, folder, environment):
        launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
        self.process = subprocess.Popen(
            [*launcher, sys.executable, *map(str, arguments)],
            cwd=folder,
            env={**os.environ, **CROWDED, **environment},  # os.environ lacks what MPI has since added to this process
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self.has_launcher = bool(ranks)

    def ranks(self):
        """The ids of the Python processes, without the launcher's."""
        found, parents = [], [self.process.pid]
        while parents:
            process = parents.pop()
            try:
                if Path(f"/proc/{process}/comm").read_text().startswith("python"):
                    found.append(process)
                else:
                    for children in Path(f"/proc/{process}/task").glob("*/children"):
                        parents += map(int, children.read_text().split())
            except OSError:
                pass
        return sorted(found)

    def kill(self, processes=None, number=signal.SIGKILL):
        for process in processes or {*self.ranks(), self.process.pid}:
            try:  # noqa: SIM105
                os.kill(process, number)
            except ProcessLookupError:
                pass

    def wait(self, timeout=120):
        self.output = self.process.communicate(timeout=timeout)[0]
        self.code = self.process.returncode
        return self

    def succeed(self, timeout=120):
        assert self.wait(timeout).code == 0, self.output
        return self


@pytest.fixture
def launch(tmp_path):
    """Start jobs in `tmp_path`. Those still running at the end of the test are killed."""
    if launched_ranks():
        pytest.skip("starts jobs of its own, so it runs only without mpiexec")
    jobs = []

    def start(*arguments, ranks=0, **environment):
        jobs.append(Job(arguments, ranks, tmp_path, environment))
        return jobs[-1]

    yield start
    for job in jobs:
        if job.process.poll() is None:
            job.kill()
            job.wait()


@pytest.fixture
def folder(tmp_path):
    """A path that is the same on all ranks, and awkward to quote."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(tmp_path) / "a: run & <é>"
