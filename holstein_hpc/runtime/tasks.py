"""Work that is dealt out to ranks and threads, and the typed checkpoint entries from which it resumes.

`TaskMap` is for long tasks: each group of ranks goes its own way, reports its progress and saves what it finishes.
`parallel_map` and `parallel_sum` are for the short pieces of one step that all ranks take together.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from numpy.typing import DTypeLike, NDArray

from . import threads
from .parallel import Alone, Comm, gathered, share_out, split, total
from .session import Session, State, Vectors

Item = TypeVar("Item")
Value = TypeVar("Value")

ALONE = Alone()
_PIECES_PER_ROUND = 4  # that each thread takes between two looks for a stop


def _decoded(kind: type[Value], state: State | None) -> Value | None:
    """Return the record that `state` holds, or None if it is empty or lacks a field that has no default."""
    if not state:
        return None
    if not dataclasses.is_dataclass(kind):
        return kind(**state)
    fields = dataclasses.fields(kind)
    required = {field.name for field in fields if field.default is field.default_factory is dataclasses.MISSING}
    if not required <= state.keys():
        return None
    return kind(**{field.name: state[field.name] for field in fields if field.name in state})


def _encoded(record: Any) -> State:
    if not isinstance(record, Mapping):
        record = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return {name: value for name, value in record.items() if value is not None}


@dataclass(frozen=True)
class Entry(Generic[Value]):
    """An entry of the checkpoint holds one small record, and may hold long vectors beside it.

    `kind` is a dataclass or a TypedDict, whose field names are the stored names. A field that is None is not stored,
    and a list comes back as an array. Every method is collective over `comm`.
    """

    session: Session
    name: str
    kind: type[Value]
    comm: Comm = ALONE

    def load(self) -> Value | None:
        return _decoded(self.kind, self.session.load(self.name, self.comm))

    def load_vectors(self, offset: int, size: int, dtype: DTypeLike = float) -> Vectors:
        """Return `size` elements of each vector from `offset` on, however they were distributed when saved."""
        return self.session.load_vectors(self.name, self.comm, offset, size, dtype)

    def save(self, record: Value | None, vectors: Vectors | None = None, offset: int = 0) -> None:
        """Replace the entry, which may be vectors alone. This rank's parts of them start at element `offset`."""
        self.session.save(self.name, {} if record is None else _encoded(record), self.comm, vectors, offset)

    def clear(self) -> None:
        self.save(None)

    def checkpoint(self, snapshot: Callable[[], tuple[Value | None, Vectors]], offset: int = 0) -> None:
        """If a save is due, save the record and vectors of `snapshot()`, and then stop if asked to. Call it often."""
        if self.session.save_due(self.comm):
            self.save(*snapshot(), offset)
            self.session.stop_if_asked()

    def load_or_compute(self, compute: Callable[[], Value]) -> Value:
        """Return the saved record. If there is none, compute it and save it."""
        record = self.load()
        if record is None:
            record = compute()
            self.save(record)
        return record


@dataclass
class Task:
    """A running task learns from this which ranks share it, and reports its progress here."""

    session: Session
    comm: Comm
    work: float
    _fraction_done: float = 0.0

    def reached(self, fraction: float) -> None:
        """Report that this fraction of the task is done."""
        self.session.advance((fraction - self._fraction_done) * self.work, self.comm)
        self._fraction_done = fraction

    def look_for_stop(self) -> None:
        """Stop if asked to, in work that has nothing to save. Collective."""
        self.session.look_for_stop(self.comm)


class TaskMap(Generic[Item, Value]):
    """A resumable map of a function over items. The constructor and `run` are collective over the session's ranks.

    With `name` and `kind`, each item has an `Entry`. It is not run again if that holds a record which `is_finished`.
    """

    def __init__(
        self,
        session: Session,
        items: Iterable[Item],
        name: Callable[[Item], str] | None = None,
        kind: type[Value] | None = None,
        is_finished: Callable[[Value], bool] = lambda record: True,
    ) -> None:
        self.session, self.items, self._name, self._kind = session, list(items), name, kind
        self.finished: dict[int, Value] = {}  # by the index of the item
        if name and kind:
            states = session.load_all([name(item) for item in self.items], session.comm)
            records = enumerate(_decoded(kind, state) for state in states)
            self.finished = {index: record for index, record in records if record is not None and is_finished(record)}
        self._pending = [index for index in range(len(self.items)) if index not in self.finished]

    @property
    def pending(self) -> list[Item]:
        return [self.items[index] for index in self._pending]

    @contextmanager
    def dealt_out(
        self, groups: int | None = None, cost: Callable[[Item], float] | None = None
    ) -> Iterator["Group[Item, Value]"]:
        """Split the ranks into groups, and yield this rank's, which may prepare what its tasks share before it runs.

        By default each rank is a group, and all tasks cost the same.
        """
        groups = groups or self.session.comm.size
        costs = {index: cost(self.items[index]) if cost else 1.0 for index in self._pending}
        owners = share_out(list(costs.values()), groups) if cost else [place % groups for place in range(len(costs))]
        with split(self.session.comm, groups) as (number, comm):
            yield Group(
                self, comm, [index for index, owner in zip(costs, owners, strict=True) if owner == number], costs
            )

    def run(
        self,
        label: str,
        function: Callable[[Item, Task], Value],
        *,
        groups: int | None = None,
        cost: Callable[[Item], float] | None = None,
        threaded: bool = False,
        save: bool = True,
    ) -> list[Value]:
        """Return the value of every item, on every rank. See `dealt_out` and `Group.run` for the arguments."""
        with self.dealt_out(groups, cost) as group:
            return group.run(label, function, threaded=threaded, save=save)

    def _save(self, item: Item, value: Value, comm: Comm) -> None:
        if self._name and self._kind:
            Entry(self.session, self._name(item), self._kind, comm).save(value)


@dataclass(frozen=True)
class Group(Generic[Item, Value]):
    """The ranks of `comm` work together on the items of a `TaskMap` that have these `indices`."""

    tasks: TaskMap[Item, Value]
    comm: Comm
    indices: list[int]
    costs: dict[int, float]  # of the pending items of all groups

    def run(
        self, label: str, function: Callable[[Item, Task], Value], *, threaded: bool = False, save: bool = True
    ) -> list[Value]:
        """Run this group's tasks, and return the values of all items. It is collective over all groups.

        A task has all threads of its ranks, unless tasks are `threaded`: then each thread of a lone rank takes one.
        Its value is saved in its entry, unless `save` is false because the function does that itself.
        """
        tasks, session = self.tasks, self.tasks.session

        def run_task(index: int) -> Value:
            item, task = tasks.items[index], Task(session, self.comm, self.costs[index])
            if index != self.indices[0]:  # only between two tasks
                task.look_for_stop()
            value = function(item, task)
            if save:
                tasks._save(item, value, self.comm)
            task.reached(1.0)
            return value

        with session.phase(label, sum(self.costs.values())):
            values = threads.spread(run_task, self.indices) if threaded else [run_task(index) for index in self.indices]
        found = dict(tasks.finished)
        own = dict(zip(self.indices, values, strict=True)) if self.comm.rank == 0 else {}
        for of_rank in gathered(session.comm, own):
            found |= of_rank
        return [found[index] for index in range(len(tasks.items))]


def _own_values(session: Session, function: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
    """Yield the values of this rank's items, in rounds between which all ranks look for a stop together."""
    comm = session.comm
    per_round = max(comm.allgather(_PIECES_PER_ROUND * threads.count())) * comm.size
    for start in range(0, len(items), per_round):
        session.look_for_stop(comm)
        session.under_way(start / len(items))
        yield from threads.spread(function, items[start + comm.rank : start + per_round : comm.size])


def parallel_map(session: Session, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Return [function(item) for item in items], computed by all ranks and threads. Collective."""
    by_rank = gathered(session.comm, list(_own_values(session, function, items)))
    return [by_rank[index % len(by_rank)][index // len(by_rank)] for index in range(len(items))]


def parallel_sum(
    session: Session, function: Callable[[Item], NDArray[Any]], items: Sequence[Item], zero: NDArray[Any]
) -> NDArray[Any]:
    """Return Σ function(item), computed by all ranks and threads. `zero` has its shape and type. Collective."""
    return total(session.comm, sum(_own_values(session, function, items), zero))
