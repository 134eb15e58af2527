"""Pieces of work that are dealt out to the ranks, and kept in the checkpoint."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..runtime.parallel import Alone, gathered, share_out
from ..runtime.session import Session, State

ALONE = Alone()


@dataclass
class Keeper:
    """The entry of one task. That sets `snapshot` to a function which gives what it has finished so far."""

    session: Session
    name: str
    work: float
    snapshot: Callable[[], tuple[State, dict[str, Any]]] | None = None  # the entry, and its long vectors
    _done: float = field(default=0.0, init=False)

    def load(self) -> State | None:
        return self.session.load(self.name, ALONE)

    def save(self) -> None:
        if self.snapshot:
            entry, vectors = self.snapshot()
            self.session.save(self.name, entry, ALONE, vectors)

    def pause(self) -> None:
        if self.session.save_due(ALONE):
            self.save()
            self.session.stop_if_asked()

    def reached(self, share: float) -> None:
        self.session.advance((share - self._done) * self.work, ALONE)
        self._done = share
        self.pause()


class Task(NamedTuple):
    name: str
    work: float
    run: Callable[[Keeper], Any]  # takes up what the checkpoint has


def run_all(session: Session, label: str, tasks: Sequence[Task]) -> list[Any]:
    """What each returns. A rank takes its own one after the other, with all its threads. Collective."""
    owners, found = share_out([task.work for task in tasks], session.comm.size), {}
    with session.phase(f"MPS: {label}", sum(task.work for task in tasks)):
        for index in (index for index, owner in enumerate(owners) if owner == session.comm.rank):
            keeper = Keeper(session, f"mps_{tasks[index].name}", tasks[index].work)
            found[index] = tasks[index].run(keeper)
            keeper.snapshot = None
            keeper.reached(1.0)
    found = {index: value for share in gathered(session.comm, found) for index, value in share.items()}
    return [found[index] for index in range(len(tasks))]
