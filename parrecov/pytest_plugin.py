"""Keeps the ranks of `mpiexec -n N python -m pytest` together. pytest loads it wherever parrecov is installed.

A test that fails on one rank fails on all. If the others are stuck waiting for that rank, the job is
aborted. Only rank 0 reports. With one rank, or no launcher, it does nothing.
"""

import os
import sys
from collections.abc import Generator
from typing import Any

import pytest

from .runtime.launcher import launched_ranks


class _Together:
    def __init__(self) -> None:
        from .runtime import ending

        self._ending = ending
        self.comm = ending.MPI.COMM_WORLD.Dup()

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self, item: Any, call: Any) -> Generator[None, Any, None]:
        report = (yield).get_result()
        if report.when == "setup" and report.passed:
            return  # Ranks meet twice in each test, even if only some of them skip it or fail to set it up.
        has_raised = report.failed or hasattr(report, "wasxfail")
        if not self._ending.wait_for(self.comm.Ibarrier(), patient=not has_raised):
            item.config.pluginmanager.getplugin("capturemanager").stop_global_capturing()
            print(f"\nFAILED {item.nodeid} on rank {self.comm.rank}\n{report.longreprtext}", file=sys.stderr)
            self._ending.abort(1)
        failures = self.comm.allgather(report.longreprtext if report.failed else None)
        ranks = [rank for rank, text in enumerate(failures) if text is not None]
        if ranks and not report.failed:
            report.outcome, report.longrepr = "failed", f"failed on rank(s) {ranks}:\n{failures[ranks[0]]}"

    def pytest_collection_finish(self, session: Any) -> None:
        if len(set(self.comm.allgather((session.testsfailed, *(item.nodeid for item in session.items))))) > 1:
            pytest.exit("the ranks collected different tests. Make imports and parameters alike on all ranks.", 1)


@pytest.hookimpl(trylast=True)
def pytest_configure(config: Any) -> None:
    if launched_ranks() > 1:
        together = _Together()
        config.pluginmanager.register(together)
        if together.comm.rank > 0 and (reporter := config.pluginmanager.getplugin("terminalreporter")):
            silence = open(os.devnull, "w")  # noqa: PTH123, SIM115
            config.add_cleanup(silence.close)
            reporter._tw._file = silence
