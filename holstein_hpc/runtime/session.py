"""What a solver may ask of its surroundings: ranks, memory, progress and somewhere to save its state."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

from numpy.typing import DTypeLike, NDArray

from . import threads
from .diagnostics import plain
from .memory import memory_per_rank
from .parallel import Alone, Comm, on_root, world

State = dict[str, Any]  # numbers, text and small arrays
Vectors = Mapping[str, NDArray[Any]]  # this rank's parts of distributed vectors


Outcome = TypeVar("Outcome", bound=Any)


def handed_over(result: Outcome, model: Any, **settings: Any) -> Outcome:
    """Log the warnings of a result that goes straight to the caller, and note what pictures of it will need."""
    vars(result)["_origin"] = {"model": model, "settings": settings, "sources": {}}
    result.warnings[:] = plain(result.warnings)
    for warning in result.warnings:
        logging.getLogger(type(result).__module__).warning(warning)
    return result


class Session:
    """These are the surroundings of a plain library call: nothing is saved, and nothing stops the run.

    The constructor is collective, and so is every method that takes a communicator. Solvers reach the checkpoint
    through `tasks.Entry`.
    """

    def __init__(self, comm: Comm = None, memory: float | None = None) -> None:
        self.comm = world() if comm is None else comm
        self.memory = memory_per_rank(self.comm) if memory is None else memory

    @classmethod
    @contextmanager
    def of_library(cls, comm: Comm, wanted_threads: int | None) -> Iterator["Session"]:
        """Yield the session of a public `solve`, with its threads. Collective."""
        session = cls(comm)
        with threads.using(threads.chosen(wanted_threads, session.comm)):
            yield session

    def every_rank_can_write(self) -> bool:
        """Tell whether all ranks see the place of the checkpoints. Collective."""
        return True

    def phase(self, label: str, work: float) -> AbstractContextManager[None]:
        """Announce a stretch of `work` units, in which groups of ranks may go their own ways. Collective."""
        return nullcontext()

    def advance(self, work: float, comm: Comm) -> None:
        """The ranks of `comm` have together done `work` more units."""

    def under_way(self, fraction: float) -> None:
        """Note that this fraction of a `parallel_map` or a `parallel_sum` is done."""

    def save_due(self, comm: Comm) -> bool:
        """Tell whether the ranks of `comm` should now call `save` and then `stop_if_asked`. Ask often."""
        return False

    def stop_if_asked(self) -> None:
        """Raise Stopped if that is why `save_due` was true."""

    def look_for_stop(self, comm: Comm) -> None:
        """Stop if asked to, in work that has nothing to save."""
        if self.save_due(comm):
            self.stop_if_asked()

    def save(self, name: str, state: State, comm: Comm, vectors: Vectors | None = None, offset: int = 0) -> None:
        """Replace the entry `name`. This rank's parts of the vectors start at element `offset`."""

    def load(self, name: str, comm: Comm) -> State | None:
        return None

    def load_all(self, names: Sequence[str], comm: Comm) -> list[State | None]:
        """Load many entries. Even a million of them take only one message."""
        return on_root(comm, lambda: [self.load(name, Alone()) for name in names])

    def load_vectors(self, name: str, comm: Comm, offset: int, size: int, dtype: DTypeLike = float) -> Vectors:
        """Return elements offset…offset + size − 1 of the entry's vectors, however they were distributed."""
        return {}

    def publish(self, partial_result: Any) -> None:
        """Make a result visible while the run goes on. Collective."""

    def neighbour(self, solver: str) -> Any:
        """Return that solver's result at a finished point of this scan that lies near this one, or None. Collective."""
        return None


class PartSession(Session):
    """This serves a whole calculation within a larger one, on some of its ranks. Its entries have a `prefix`."""

    def __init__(self, whole: Session, comm: Comm, prefix: str) -> None:
        super().__init__(comm, whole.memory)
        self._whole, self._prefix = whole, prefix

    def phase(self, label: str, work: float) -> AbstractContextManager[None]:
        return self._whole.phase(label, work) if self.comm is self._whole.comm else super().phase(label, work)

    def advance(self, work: float, comm: Comm) -> None:
        if self.comm is self._whole.comm:
            self._whole.advance(work, comm)

    def save_due(self, comm: Comm) -> bool:
        return self._whole.save_due(comm)

    def stop_if_asked(self) -> None:
        self._whole.stop_if_asked()

    def save(self, name: str, state: State, comm: Comm, vectors: Vectors | None = None, offset: int = 0) -> None:
        self._whole.save(self._prefix + name, state, comm, vectors, offset)

    def load(self, name: str, comm: Comm) -> State | None:
        return self._whole.load(self._prefix + name, comm)

    def load_vectors(self, name: str, comm: Comm, offset: int, size: int, dtype: DTypeLike = float) -> Vectors:
        return self._whole.load_vectors(self._prefix + name, comm, offset, size, dtype)

    def neighbour(self, solver: str) -> Any:
        return self._whole.neighbour(solver)
