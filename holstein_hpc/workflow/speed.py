"""A short test of this processor's speed, by which `holstein estimate` scales the times that the solvers model."""

import functools
import time
from collections.abc import Callable

import numpy as np

_MILLISECONDS = 0.64, 0.54, 0.53, 0.31  # of each trial on the processor of docs/performance.md, on average
_TURNS = 45


def _trials() -> list[Callable[[], object]]:
    """Return four kinds of work: short calls from Python, branching loops, BLAS, and a pass over a long vector."""
    short, unsorted, long = np.ones((8, 8)), np.random.default_rng(0).random(8000), np.ones(2**20)
    matrix, product = np.ones((2, 48, 48))  # too small for BLAS to use threads
    return [
        lambda: [(short @ short + short).sum() for _ in range(200)],
        lambda: np.cumsum(np.sort(unsorted, kind="stable")),
        lambda: [np.dot(matrix, matrix, out=product) for _ in range(80)],
        lambda: np.add(long, 1.0, out=long),
    ]


def _milliseconds(trial: Callable[[], object]) -> float:
    """Count only the time that this thread had the processor."""
    start = time.thread_time()
    trial()
    return 1e3 * (time.thread_time() - start)


@functools.cache
def slowness() -> float:
    """Return how much slower this processor is than the one for which the times of all solvers are modelled.

    The trials take turns for a tenth of a second. The median of each counts, since a job runs at the usual speed: on
    a core that is shared with a second hardware thread, the best time is up to a third shorter, and comes by chance.
    """
    trials = _trials()
    times = np.median([[_milliseconds(trial) for trial in trials] for _ in range(_TURNS)], axis=0)
    return float(np.exp(np.log(times / _MILLISECONDS).mean())) if times.all() else 1.0  # a coarse clock tells nothing
