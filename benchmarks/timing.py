"""Timing on a noisy machine: the contenders take turns, and the best time of each counts."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from holstein_hpc import load
from holstein_hpc.runtime.errors import STOPPED

Rows = list[dict[str, Any]]
MIB = 2**20
PEERS = Path(__file__).parent / "peers"
PEER_PYTHON = str(Path(__file__).parent.parent / ".venv-peers/bin/python")
PAPER_MODEL = {"sites": 10, "omega0": 0.4, "lambda": 1.0}
_ENVIRONMENT = dict(os.environ)  # from before MPI starts in this process


def in_turns(contenders: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, contender in contenders.items():
            start = time.perf_counter()
            contender()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


@dataclass
class Measured:
    seconds: float
    peak_bytes: int  # of the largest process
    output: Any


def measured(words: Sequence[object]) -> Measured:
    """Only a command that has a time limit may stop early."""
    statuses = (0, STOPPED) if any(str(word).startswith("--time-limit") for word in words) else (0,)
    with tempfile.NamedTemporaryFile("r") as peak:
        # A small go-between, since a child's peak memory starts from that of its parent.
        code = (
            "import resource, subprocess, sys, time; start = time.perf_counter()\n"
            f"assert subprocess.run(sys.argv[2:]).returncode in {statuses}\n"
            "usage = resource.getrusage(resource.RUSAGE_CHILDREN)\n"
            "open(sys.argv[1], 'w').write(f'{time.perf_counter() - start} {1024 * usage.ru_maxrss}')"
        )
        done = subprocess.run(
            [sys.executable, "-c", code, peak.name, *map(str, words)], capture_output=True, text=True, env=_ENVIRONMENT
        )
        if done.returncode:
            raise RuntimeError(done.stderr)
        seconds, size = peak.read().split()
    return Measured(float(seconds), int(size), done.stdout)


def whole_job(
    tables: dict[str, Any], ranks: int = 1, options: Sequence[str] = (), threads: int = 1, home: Path | None = None
) -> Measured:
    """Time `holstein run` from start to end, with today's code or that in `home`.

    The output is the result, or for a scan the list of them.
    """
    with tempfile.TemporaryDirectory() as folder:
        job, output = Path(folder, "job.toml"), Path(folder, "out" if "scan" in tables else "out.h5")
        job.write_text(tomli_w.dumps(tables))
        options = [*options, f"--threads={threads}"]
        launcher = ["env", f"PYTHONPATH={home}"] if home else []
        launcher += ["mpirun", "-n", str(ranks)] if ranks > 1 else []
        run = measured([*launcher, "holstein", "run", job, "-o", output, *options])
        found = [load(path) for path in sorted(output.glob("*.h5"))] if "scan" in tables else load(output)
        return Measured(run.seconds, run.peak_bytes, found)
