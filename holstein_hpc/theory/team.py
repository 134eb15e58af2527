"""Pieces of work that are spread over ranks and threads, with a look for a stop between any few of them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..runtime import threads
from ..runtime.parallel import gathered, total
from ..runtime.session import Session

_ROUND = 4  # pieces for each thread


def _own(session: Session, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    comm, size = session.comm, _ROUND * threads.count()
    size = max(comm.allgather(size)) * comm.size
    for start in range(0, len(items), size):
        session.look_for_stop(comm)
        yield from threads.spread(function, items[start + comm.rank : start + size : comm.size])


def summed(session: Session, function: Callable[[Any], Any], items: Sequence[Any], zero: Any) -> Any:
    """zero + Σ function(item). Collective."""
    return total(session.comm, sum(_own(session, function, items), zero))


def mapped(session: Session, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """[function(item) for item in items]. Collective."""
    shares = gathered(session.comm, list(_own(session, function, items)))
    return [shares[index % len(shares)][index // len(shares)] for index in range(len(items))]


def slices(length: int, width: float, numbers: int = 2**18) -> list[slice]:
    """Of that many rows, each with about as many `numbers` as a cache holds."""
    rows = max(int(numbers / width), 1)
    return [slice(start, start + rows) for start in range(0, length, rows)]
