"""What a second core gains on whole commands that take about a minute on one."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .timing import PAPER_MODEL, Rows, whole_job

_RING, _WALK = PAPER_MODEL | {"sites": 32}, {"beta": 8.0, "mu": -2.0, "seed": 1}
_SECTOR = {"electrons": 5, "momentum": 0, "moments": 0}
# The model, the solver and its keys, and then the keys of the long job and of a short one that loads the same kernels.
JOBS: dict[str, tuple[dict, str, dict, dict, dict]] = {
    "ED, one sector": (PAPER_MODEL, "ed", _SECTOR, {"max_phonons": 17}, {"max_phonons": 9}),
    "worm": (_RING, "qmc", _WALK | {"sampler": "worm"}, {"samples": 70_000}, {"samples": 64, "warmup": 4}),
    "hybrid": (_RING, "qmc", _WALK | {"sampler": "hmc"}, {"samples": 9000}, {"samples": 64, "warmup": 4}),
}


def _side_by_side(tables: dict[str, Any]) -> float:
    """Return the seconds of the slower of two separate commands that run at once."""
    with ThreadPoolExecutor(2) as pool:
        return max(run.seconds for run in pool.map(whole_job, [tables] * 2))


def row(name: str, with_ceiling: bool = True) -> dict[str, Any]:
    """The ceiling is what two separate commands gain side by side, which share only the machine."""
    model, solver, keys, *sizes = JOBS[name]
    long, short = ({"model": model, solver: keys | size} for size in sizes)
    whole_job(short)
    threads, one, ranks = (whole_job(long, *way).seconds for way in ((1, (), 2), (1, (), 1), (2, (), 1)))
    found = {"work": name, "s": one, "threads": one / threads, "ranks": one / ranks}
    return found | ({"ceiling": 2 * one / _side_by_side(long)} if with_ceiling else {})


def two_cores() -> Rows:
    """The speed of whole commands on two threads and on two ranks, over that on one core."""
    return [row(name) for name in JOBS]
