"""A progress bar on a terminal, and plain lines in a batch log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)

_LINE_INTERVAL = 30.0
_LEAST_FOR_A_RATE = 0.01  # of the work by the first line, whose time may all have gone to compiling


def duration_text(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.0f} s"


@contextmanager
def progress(label: str, work: float, visible: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the work done so far, and shows it."""
    if not (visible and work and log.isEnabledFor(logging.INFO)):
        yield lambda done: None
        return
    log.info(label)
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
            task = bar.add_task("", total=work)
            yield lambda done: bar.update(task, completed=done)
        return
    start = since = last_line = time.monotonic()
    before = latest = 0.0

    def line(done: float) -> None:
        """The rate counts from the first line, which may hold work from a checkpoint, or from a new start."""
        nonlocal since, before, latest, last_line
        now = time.monotonic()
        if done < latest:
            since, before = now, done
        latest = done
        if now > last_line + _LINE_INTERVAL:
            left = ""
            if done > before + (_LEAST_FOR_A_RATE * work if since == start else 0):
                left = f", about {duration_text((now - since) * (work - done) / (done - before))} left"
            log.info("  %.0f%%%s", 100 * done / work, left)
            if since == start:
                since, before = now, done
            last_line = now

    yield line
