"""Run on two ranks: the speed-up of Lang–Firsov sampling, and the most that these two cores can give."""

import json
import time

import numpy as np

from holstein_hpc import Holstein, qmc
from holstein_hpc.runtime.parallel import Alone, Comm, world

_SAMPLES = 12_000


def _seconds(comm: Comm, samples: int, group: Comm | None) -> float:
    """A rank without a group sleeps."""
    comm.Barrier()
    start = time.perf_counter()
    if group is not None:
        qmc.solve(Holstein(32, 0.4, lambda_=0.1), 8.0, samples, mu=-1.3, sampler="lang-firsov", seed=1, comm=group)
    elapsed, request = time.perf_counter() - start, comm.Ibarrier()
    while not request.Test():
        time.sleep(0.01)
    return max(comm.allgather(elapsed))


if __name__ == "__main__":
    pair = world()
    ways = [(_SAMPLES, None if pair.rank else Alone()), (2 * _SAMPLES, pair), (_SAMPLES, Alone())]
    one, shared, apart = np.array([[_seconds(pair, *way) for way in ways] for _ in range(8)])[1:].T
    if pair.rank == 0:
        print(json.dumps({"sampling": np.median(2 * one / shared), "two unrelated runs": np.median(2 * one / apart)}))
