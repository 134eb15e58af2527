"""Sums over ranks that go their own ways, by a chain of non-blocking reductions."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...runtime.parallel import Comm, may_call_mpi


class Bulletin:
    """Every rank sees the same sequence of totals of `report()`. The constructor and `close` are collective."""

    def __init__(self, comm: Comm, report: Callable[[], Sequence[float]]) -> None:
        self._comm = comm.Dup() if comm.size > 1 else comm
        self._report, self._closing = report, False
        self._request: Any = None
        self._totals = self._received = np.zeros(len(report()) + 1)
        self._next_poll = 0.0

    def _advance(self) -> None:
        if self._request is not None and self._request.Test():
            self._totals, self._request = self._received, None
        elif self._request is None:
            self._sent = np.array([*self._report(), self._closing], float)
            self._received = np.empty_like(self._sent)
            if self._comm.size > 1:
                self._request = self._comm.Iallreduce(self._sent, self._received)
            else:
                self._totals = self._sent

    def poll(self) -> list[float]:
        """The latest totals. They lag by some hundredths of a second, or by the slowest rank's next call."""
        if time.monotonic() > self._next_poll and (self._comm.size == 1 or may_call_mpi()):
            self._next_poll = time.monotonic() + 0.02
            self._advance()
        return self._totals[:-1].tolist()

    def close(self, show: Callable[[list[float]], object] = lambda totals: None) -> list[float]:
        """Wait until every rank has called this, and return the totals of their last reports."""
        self._closing, start = True, time.monotonic()
        while self._totals[-1] < self._comm.size:
            self._advance()
            show(self._totals[:-1].tolist())
            if time.monotonic() > start + 0.005:
                time.sleep(0.001)
        if self._comm.size > 1:
            self._comm.Free()
        return self._totals[:-1].tolist()
