"""What a second core gains on whole commands that take about a minute on one core of a Zen 5."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .timing import PAPER_MODEL, Rows, whole_job

_RING, _WALK = PAPER_MODEL | {"sites": 32}, {"beta": 8.0, "mu": -2.0, "seed": 1}
_SECTOR = {"electrons": 5, "momentum": 0, "moments": 0}
# The model, the solver and its keys, and then the keys of the long job and of a short one that loads the same kernels.
JOBS: dict[str, tuple[dict, str, dict, dict, dict]] = {
    "ED, one sector": (PAPER_MODEL, "ed", _SECTOR, {"max_phonons": 19}, {"max_phonons": 9}),
    "worm": (_RING, "qmc", _WALK | {"sampler": "worm"}, {"samples": 80_000}, {"samples": 64, "warmup": 4}),
    "hybrid": (_RING, "qmc", _WALK | {"sampler": "hmc"}, {"samples": 12_000}, {"samples": 64, "warmup": 4}),
}


def row(name: str, with_ceiling: bool = True) -> dict[str, Any]:
    """The run on one core stands between the other two, since a virtual machine's speed wanders.

    The ceiling is what two separate commands gain side by side, which share only the machine.
    """
    model, solver, keys, *sizes = JOBS[name]
    long, short = ({"model": model, solver: keys | size} for size in sizes)
    whole_job(short)
    ways = (1, 2), (1, 1), (2, 1)
    on_threads, alone, on_ranks = (whole_job(long, ranks, threads=threads).seconds for ranks, threads in ways)
    found = {"work": name, "s": alone, "threads": alone / on_threads, "ranks": alone / on_ranks}
    if with_ceiling:
        with ThreadPoolExecutor(2) as pool:
            found["ceiling"] = sum(alone / run.seconds for run in pool.map(whole_job, [long, long]))
    return found


def two_cores() -> Rows:
    """The speed of whole commands on two threads and on two ranks, over that on one core."""
    return [row(name) for name in JOBS]
