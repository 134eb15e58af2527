"""Pauses within long work, at which a run can report, save and stop. They follow the work done, not the clock."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

WORK_BETWEEN_PAUSES = 2e8  # edges that a product has gone through: about a second


@dataclass
class _Pace:
    pause: Callable[[], None]
    work: float = 0.0


_current: ContextVar[_Pace | None] = ContextVar("pace", default=None)


@contextmanager
def pausing(pause: Callable[[], None]) -> Iterator[None]:
    """For the work of this thread."""
    token = _current.set(_Pace(pause))
    try:
        yield
    finally:
        _current.reset(token)


def spend(work: float) -> None:
    """Call it only where the state could be saved."""
    if pace := _current.get():
        pace.work += work
        if pace.work >= WORK_BETWEEN_PAUSES:
            pace.work = 0.0
            pace.pause()


def items_between_pauses(work_of_one: float, least: int = 1) -> int:
    return max(int(WORK_BETWEEN_PAUSES / work_of_one), least)
