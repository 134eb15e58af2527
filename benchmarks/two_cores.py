"""What a second core gains on whole commands that take about a minute on one.

A virtual machine's speed wanders by more than what is to be measured. So the commands run in turns of a few seconds,
between which they are suspended, and the time of each is the sum of its turns.
"""

import itertools
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import psutil
import tomli_w

from .timing import PAPER_MODEL, Rows, whole_job

_TURN = 4.0  # seconds on one core; on two, half of that gets as far
_ENVIRONMENT = dict(os.environ)  # from before MPI starts in this process
# Each way to run a job has the words before `holstein`, the threads, the number of commands at once, and its turn.
_WAYS = {
    "one": ((), 1, 1, _TURN),
    "threads": ((), 2, 1, _TURN / 2),
    "ranks": (("mpirun", "-n", "2"), 1, 1, _TURN / 2),
    "ceiling": ((), 1, 2, _TURN),
}
_RING, _WALK = PAPER_MODEL | {"sites": 32}, {"beta": 8.0, "mu": -2.0, "seed": 1}
_SECTOR = {"electrons": 5, "momentum": 0, "moments": 0}
# The model, the solver and its keys, and then the keys of the long job and of a short one that loads the same kernels.
JOBS: dict[str, tuple[dict, str, dict, dict, dict]] = {
    "ED, one sector": (PAPER_MODEL, "ed", _SECTOR, {"max_phonons": 17}, {"max_phonons": 9}),
    "worm": (_RING, "qmc", _WALK | {"sampler": "worm"}, {"samples": 55_000}, {"samples": 64, "warmup": 4}),
    "hybrid": (_RING, "qmc", _WALK | {"sampler": "hmc"}, {"samples": 8000}, {"samples": 64, "warmup": 4}),
}


def _signal(commands: Sequence[psutil.Popen], action: str) -> None:
    """Suspend, resume or kill these commands, with all that they have started."""
    for command in commands:
        with suppress(psutil.NoSuchProcess):
            for process in [command, *command.children(recursive=True)]:
                getattr(process, action)()


def _turns(way: str, job: Path, cleanup: ExitStack) -> Iterator[float]:
    """Run a job in one way for a turn, and yield its seconds, until all of its commands have ended."""
    launcher, threads, count, length = _WAYS[way]
    start, words = time.perf_counter(), [*launcher, "holstein", "run", job, f"--threads={threads}", "-o"]
    log = cleanup.enter_context(job.with_name(f"{way}.log").open("w"))
    commands = [
        psutil.Popen([*words, job.with_name(f"{way}{index}.h5")], env=_ENVIRONMENT, stdout=log, stderr=log)
        for index in range(count)
    ]
    cleanup.callback(_signal, commands, "kill")
    while any(command.poll() is None for command in commands):
        time.sleep(0.02)
        if time.perf_counter() > start + length:
            _signal(commands, "suspend")
            yield time.perf_counter() - start
            start = time.perf_counter()
            _signal(commands, "resume")
    if any(command.returncode for command in commands):
        raise RuntimeError(Path(log.name).read_text())
    yield time.perf_counter() - start


def _seconds_in_turns(tables: dict[str, Any], ways: Sequence[str]) -> dict[str, float]:
    with ExitStack() as cleanup:
        job = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "job.toml")
        job.write_text(tomli_w.dumps(tables))
        rounds = itertools.zip_longest(*(_turns(way, job, cleanup) for way in ways), fillvalue=0.0)
        return dict(zip(ways, map(sum, zip(*rounds, strict=True)), strict=True))


def row(name: str, with_ceiling: bool = True) -> dict[str, Any]:
    """The ceiling is what two separate commands gain side by side, which share only the machine."""
    model, solver, keys, *sizes = JOBS[name]
    long, short = ({"model": model, solver: keys | size} for size in sizes)
    whole_job(short)
    seconds = _seconds_in_turns(long, [way for way in _WAYS if with_ceiling or way != "ceiling"])
    one = seconds.pop("one")
    return {"work": name, "s": one} | {way: _WAYS[way][2] * one / taken for way, taken in seconds.items()}


def two_cores() -> Rows:
    """The speed of whole commands on two threads and on two ranks, over that on one core."""
    return [row(name) for name in JOBS]
