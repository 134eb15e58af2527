"""What a theory keeps, so that it resumes without redoing a finished mesh or iteration."""

import dataclasses
import logging
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..runtime.parallel import Comm, on_root
from ..runtime.progress import duration_text
from ..runtime.session import PartSession, Session, State
from ..runtime.tasks import Entry

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

log = logging.getLogger(__name__)

Record = TypeVar("Record", bound="DataclassInstance")

_VECTOR = "dynamic"  # this field, Σ(R,ω), is saved as a vector, so that it is never copied into the result file
_QUIET = 10.0  # seconds between two lines on the progress
_LARGEST_WAITING = 2**18  # bytes of a finished Σ that may stay in memory until a save is due


class Checkpoints(PartSession):
    """A session that keeps named records, and saves them whenever a sum over the zone finds that a save is due.

    A record is a dataclass that all ranks hold alike. It counts only in a job with the same `fingerprint`, which
    stands for the keys that may change between a stop and the next run. Every method is collective.
    """

    def __init__(self, session: Session, fingerprint: int) -> None:
        super().__init__(session, session.comm, "theory_")
        self._fingerprint = fingerprint
        self._unsaved: dict[str, State] = {}
        self._saved: set[str] = set()
        self._last_line = self._start_of_sum = time.monotonic()

    def keep(self, name: str, record: "DataclassInstance", is_finished: bool = True) -> None:
        """Have the record saved, in place of any earlier one of that name."""
        fields = self._unsaved[name] = dict(vars(record))
        if is_finished and _VECTOR in fields and fields[_VECTOR].nbytes > _LARGEST_WAITING:
            self._write(name)

    def find(self, name: str, kind: type[Record]) -> Record | None:
        """Return the record that an earlier run has saved under this name, if there is one."""
        fields = Entry(self, name, dict, self.comm).load()
        if fields is None:
            return None
        self._saved.add(name)
        if fields["fingerprint"] != self._fingerprint:
            return None
        if "shape" in fields:
            entry, shape = Entry(self, name, dict), tuple(fields["shape"])
            vectors = on_root(self.comm, lambda: entry.load_vectors(0, math.prod(shape), complex))
            if not vectors:  # the checkpoint folder is gone, and the result file has kept only the small fields
                return None
            fields[_VECTOR] = vectors[_VECTOR].reshape(shape)
        return kind(**{field.name: fields[field.name] for field in dataclasses.fields(kind) if field.name in fields})

    def once(self, name: str, kind: type[Record], compute: Callable[[], Record]) -> Record:
        """Return the saved record of that name. If there is none, compute it and keep it."""
        record = self.find(name, kind)
        if record is None:
            record = compute()
            self.keep(name, record)
        return record

    def look_for_stop(self, comm: Comm) -> None:
        if self.save_due(comm):
            for name in list(self._unsaved):
                self._write(name)
            self.stop_if_asked()

    def report(self, line: str) -> None:
        """Log how far the work has come, unless that was done only recently. It is not collective."""
        if self.comm.rank == 0 and time.monotonic() > self._last_line + _QUIET:
            log.info("  %s", line)
            self._last_line = time.monotonic()

    def under_way(self, fraction: float) -> None:
        if not fraction:
            self._start_of_sum = time.monotonic()
        elif (taken := time.monotonic() - self._start_of_sum) > _QUIET / 5:
            self.report(f"{fraction:.0%} of a sum, about {duration_text(taken * (1 / fraction - 1))} left")

    def _write(self, name: str) -> None:
        fields, vectors = self._unsaved.pop(name), {}
        fields["fingerprint"] = self._fingerprint
        if _VECTOR in fields:
            values = fields.pop(_VECTOR)
            fields["shape"], vectors = np.array(values.shape), {_VECTOR: values.ravel()}
        on_root(self.comm, lambda: Entry(self, name, dict).save(fields, vectors))
        self._saved.add(name)

    def clear(self) -> None:
        """Remove all records, since a finished result needs none."""
        for name in sorted(self._saved):
            Entry(self, name, dict, self.comm).clear()
