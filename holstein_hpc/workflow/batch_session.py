"""The surroundings of a solver in a job: it reports progress, saves its state, and stops when asked."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..observables import SolverResult
from ..runtime.errors import InputError, Stopped
from ..runtime.files import hosts_without
from ..runtime.parallel import Comm, NonblockingAllreduce, on_root, total
from ..runtime.progress import progress
from ..runtime.session import Session, State, Vectors
from ..storage import results
from ..storage.checkpoints import Store


@dataclass(frozen=True)
class Conditions:
    """The limits of a run, and whether it may overwrite its output."""

    memory: float  # bytes a rank
    stop_asked: Callable[[], bool]
    checkpoint_interval: float
    overwrite: bool
    neighbour: Path | None = None  # a finished point of the same scan

    @property
    def how_to_resume(self) -> str:
        return f"Run the same command again{' without --overwrite' if self.overwrite else ''} to resume."


class BatchSession(Session):
    """A session whose entries go into a checkpoint folder, and whose partial results go to `publish`."""

    def __init__(
        self, comm: Comm, conditions: Conditions, store: Store, publish: Callable[[SolverResult], None]
    ) -> None:
        super().__init__(comm, conditions.memory)
        self._conditions, self._store, self._publish = conditions, store, publish
        self._poll: Callable[[], bool] = lambda: False
        self._done, self._stopping, self._start = 0.0, False, time.monotonic()
        self._last_saves: dict[int, float] = {}  # by thread, since each may have a state of its own
        self._lock = threading.Lock()
        self._shared: bool | None = None

    def every_rank_can_write(self) -> bool:
        if self._shared is None:
            self._shared = not hosts_without(self._store.folder, self.comm)
        return self._shared

    @contextmanager
    def phase(self, label: str, work: float) -> Iterator[None]:
        self._done = 0.0
        failure: Exception | None = None

        def own_status() -> tuple[float, bool, bool]:
            return self._done, self._conditions.stop_asked(), failure is not None

        status = NonblockingAllreduce(self.comm, own_status)
        with progress(label, work, self.comm.rank == 0) as show:

            def poll() -> bool:
                done, asked, failed = status.poll()
                show(done)
                return bool(asked or failed)

            self._poll = poll
            try:
                yield
            except (Stopped, InputError, OSError) as error:  # these reach all the ranks of a group alike
                failure = error
            finally:
                self._poll = lambda: False
            failed = status.close(lambda totals: show(totals[0]))[2]
        if failed:
            failures = [error for error in self.comm.allgather(failure) if error is not None]
            raise min(failures, key=lambda error: isinstance(error, Stopped))

    def advance(self, work: float, comm: Comm) -> None:
        with self._lock:
            self._done += work / comm.size

    def save_due(self, comm: Comm) -> bool:
        with self._lock:
            stop = self._poll() or self._conditions.stop_asked()
            since = time.monotonic() - self._last_saves.get(threading.get_ident(), self._start)
            stop, due = total(comm, [int(stop), int(since > self._conditions.checkpoint_interval)]) > 0
            self._stopping |= bool(stop)
        if due:
            self._last_saves[threading.get_ident()] = time.monotonic()
        return bool(stop or due)

    def stop_if_asked(self) -> None:
        self._last_saves[threading.get_ident()] = time.monotonic()
        if self._stopping:
            raise Stopped(f"Stopped with a checkpoint. {self._conditions.how_to_resume}")

    def save(self, name: str, state: State, comm: Comm, vectors: Vectors | None = None, offset: int = 0) -> None:
        self._store.save(name, state, comm, vectors or {}, offset)

    def load(self, name: str, comm: Comm) -> State | None:
        return self._store.load(name, comm)

    def load_vectors(self, name: str, comm: Comm, offset: int, size: int, dtype: Any = float) -> Vectors:
        return self._store.load_vectors(name, comm, offset, size, dtype)

    def publish(self, partial_result: SolverResult) -> None:
        self._publish(partial_result)

    def neighbour(self, solver: str) -> Any:
        path = self._conditions.neighbour
        return path and on_root(self.comm, lambda: results.load(path).parts().get(solver))
