"""Notice that some ranks have ended, and that all the others wait in MPI and so will wait for ever.

Python shows a script's exit code to no hook, and a rank may also end early with no fault of its own. So a rank that
has ended cannot tell by itself whether the others wait for it, or just work on. It has to ask them:

* Every rank keeps two receives posted, for probes. MPI takes a probe in during any call, even one that never returns.
* A thread that makes no MPI calls sees the probe arrive, and has the main thread answer when that next runs Python.
* One rank that has ended sends the probes, in a way that tells it when each is taken in. A rank that takes in two,
  `_SILENCE` apart, and answers neither, has been in one call to MPI all that time.

Nothing is sent while all ranks run. If some work on, the others may wait for them for as long as it takes.
"""

import _thread
import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .startup import MPI

_SILENCE = 20.0  # s
_BEAT = 0.25  # s between a thread's looks for probes
_DELIVERY = 4 * _BEAT  # s within which a message is taken to arrive, or a rank that runs Python to answer
_PROBE, _ANSWER, _CLAIM = range(3)  # tags
_SIGNAL = signal.SIGURG  # Hardly anything uses it, and by default it does nothing.
_ONE = np.ones(1, np.uint8)  # the content of every message


@dataclass
class _Probed:
    """What the watcher knows of another rank."""

    unanswered: int = 0
    probe: Any = None  # the request of the latest, until it is taken in
    taken_at: float = -math.inf


class Watch:
    """One rank's part in all that. `comm` is a copy of the world that carries no other messages."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._sends: list[Any] = []
        self._sent, self._received = np.zeros(comm.size, np.int64), 0  # how many messages, to each rank and in all
        self._arrived = np.zeros((2, 1), np.uint8)
        self._receives: list[Any] = []
        self._is_waiting = False
        self._closed = threading.Event()
        # Elsewhere no signal can be handled. A rank that takes in no probes never counts as waiting.
        if comm.size > 1 and threading.current_thread() is threading.main_thread():
            self._receives = [comm.Irecv(flag, MPI.ANY_SOURCE, _PROBE) for flag in self._arrived]
            signal.signal(_SIGNAL, self._answer)
            threading.Thread(target=self._look_for_probes, daemon=True).start()

    def _look_for_probes(self) -> None:
        while not self._closed.wait(_BEAT):
            if self._arrived.all():  # Some networks take in probes while a rank sleeps. A real signal wakes it.
                signal.pthread_kill(threading.main_thread().ident or 0, _SIGNAL)
            elif self._arrived.any():
                _thread.interrupt_main(_SIGNAL)

    def _answer(self, *_signal: Any) -> None:
        if self._is_waiting or self._closed.is_set():
            return
        with self.waiting():  # The signal may come again meanwhile.
            self._sends = [request for request in self._sends if not request.Test()]
            status = MPI.Status()
            for index, flag in enumerate(self._arrived):
                if self._receives[index].Test(status):
                    self._received += 1
                    flag[:] = 0
                    self._receives[index] = self._comm.Irecv(flag, MPI.ANY_SOURCE, _PROBE)
                    self._send(status.source, _ANSWER)

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        """A block in which this rank counts as waiting in MPI, though it runs Python."""
        before, self._is_waiting = self._is_waiting, True
        try:
            yield
        finally:
            self._is_waiting = before

    def _send(self, rank: int, tag: int) -> Any:
        self._sent[rank] += 1
        self._sends.append((self._comm.Issend if tag == _PROBE else self._comm.Isend)(_ONE, rank, tag))
        return self._sends[-1]

    def _senders(self, tag: int) -> Iterator[int]:
        """Receive the messages with `tag` that have come, and give the rank of each."""
        status = MPI.Status()
        while self._comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            self._comm.Recv(np.empty_like(_ONE), status.source, tag)
            self._received += 1
            yield status.source

    def looks(self) -> Iterator[bool]:
        """For a rank that has ended, to step through while it waits: whether all the others are found to wait."""
        others = {rank: _Probed() for rank in range(self._comm.size) if rank != self._comm.rank}
        # Of the ranks that end together, the lowest is to watch. Higher ones hold back, so that few claim that task.
        yield from _pause(_DELIVERY * (1 + math.log2(1 + self._comm.rank) / 4))
        is_watcher = not list(self._senders(_CLAIM))
        if is_watcher:
            for rank in others:
                self._send(rank, _CLAIM)
            yield from _pause(_DELIVERY)
            is_watcher = all(rank > self._comm.rank for rank in self._senders(_CLAIM))
        while True:
            yield is_watcher and self._probe(others)
            yield from _pause(_BEAT)

    def _probe(self, others: dict[int, _Probed]) -> bool:
        """Send the probes that are due. Returns whether every other rank waits; one that has ended does too."""
        self._sends = [request for request in self._sends if not request.Test()]
        for rank in self._senders(_ANSWER):
            others[rank].unanswered -= 1
        now = time.monotonic()
        for rank, other in others.items():
            if other.probe is not None:
                if other.probe.Test():
                    other.probe, other.taken_at = None, now
            elif other.unanswered < 2 and now > other.taken_at + (_SILENCE if other.unanswered else _DELIVERY):
                other.probe = self._send(rank, _PROBE)
                other.unanswered += 1
        return all(
            other.unanswered == 2 and other.probe is None and now > other.taken_at + _DELIVERY
            for other in others.values()
        )

    def close(self) -> None:
        """Leave no message on its way, as MPI wants at its end. Collective."""
        self._closed.set()
        status = MPI.Status()
        for request in self._receives:
            request.Cancel()
            request.Wait(status)
            self._received += not status.Is_cancelled()
        self._comm.Allreduce(MPI.IN_PLACE, self._sent, MPI.SUM)
        for _ in range(self._sent[self._comm.rank] - self._received):
            self._comm.Recv(np.empty_like(_ONE), MPI.ANY_SOURCE, MPI.ANY_TAG)
        MPI.Request.Waitall(self._sends)


def _pause(seconds: float) -> Iterator[bool]:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        yield False
