"""Signals and the time limit."""

import math
import os
import re
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..errors import InputError

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_NUMBER_AND_UNIT = r"(\d+\.?\d*|\.\d+)\s*(min|[smhd])\s*"


def parse_duration(text: str, option: str) -> float:
    """Seconds from "90", "90s", "1h30m", "1:30:00" or "2-12:00:00"."""
    cleaned = text.strip().lower()
    if re.fullmatch(r"\d+\.?\d*|\.\d+", cleaned):
        return float(cleaned)
    if re.fullmatch(f"(?:{_NUMBER_AND_UNIT})+", cleaned):
        return sum(float(number) * _UNITS[unit] for number, unit in re.findall(_NUMBER_AND_UNIT, cleaned))
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", cleaned):
        return sum(int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    raise InputError(f"{option} {text!r}: give a time such as 90s, 30m, 2h or 1-12:00:00.")


def slurm_time_limit() -> float:
    """Seconds until shortly before SLURM ends this job: a tenth is kept back to save in, from 20 s to 10 min."""
    if "SLURM_JOB_ID" not in os.environ:
        raise InputError("--time-limit slurm works only inside a SLURM job. Give a time such as 2h.")
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_TASK_ID" in os.environ:
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:  # SLURM_JOB_END_TIME would be simpler, but older versions lack it
        answer = subprocess.run(["squeue", "-h", "-j", job, "-o", "%L"], capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise InputError(
            f"--time-limit slurm: squeue does not answer here ({error}). Give a time such as 2h."
        ) from error
    clock = answer.stdout.strip()
    if clock == "UNLIMITED":
        return math.inf
    left = parse_duration(clock if clock.count(":") == 2 else f"0:{clock:0>5}", "squeue's time left")
    return left - min(max(left / 10, 20), 600)


@contextmanager
def stop_requests(time_limit: float = math.inf) -> Iterator[Callable[[], bool]]:
    """Yields a function that tells whether this process should stop. A second Ctrl-C interrupts at once."""
    deadline, received = time.monotonic() + time_limit, []

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    handled = SIGNALS if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in handled}
    blocked = signal.pthread_sigmask(signal.SIG_UNBLOCK, handled)  # the command line holds them back until now
    try:
        yield lambda: bool(received) or time.monotonic() > deadline
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
