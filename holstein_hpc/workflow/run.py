"""From a job to its solvers to the result file."""

import logging
import textwrap
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from .. import __version__
from ..runtime.doubts import plain
from ..runtime.errors import InputError
from ..runtime.files import check_writable, require_shared
from ..runtime.parallel import Comm, on_root
from . import results
from .checkpoints.batch_session import BatchSession, Conditions
from .checkpoints.lock import exclusive
from .checkpoints.store import Store, folder_of
from .estimates import require_fit
from .job import Job
from .merging import is_merged
from .results import Result
from .solvers import SOLVERS

log = logging.getLogger(__name__)

_LONGEST_VALUE = 200


def _value_text(value: Any) -> str:
    return "(absent)" if value is None else textwrap.shorten(str(value), _LONGEST_VALUE, placeholder=" …")


def _refuse_changes(job: Job, earlier: Job | None, output: Path) -> None:
    remedy = "Choose another output with -o, or replace it with --overwrite."
    if earlier is None:
        raise InputError(f"{output} holds the continuation of a table. {remedy}")
    changes = [
        f"{key} = {_value_text(new)}, not {_value_text(old)}"
        for key, (new, old) in job.differences(earlier).items()
        if not job.extends(key, old)
    ]
    if changes:
        raise InputError(
            f"{output} belongs to a job with other parameters: this one has {'; '.join(changes)}. "
            "Only asking for more samples, moments or phonons, for a lower error or for a finer resolution, extends a "
            f"result. {remedy}"
        )


def _starting_point(job: Job, output: Path, ranks: int, overwrite: bool) -> tuple[Job, Result | None]:
    """The job with every default filled in, and the result that it continues."""
    if overwrite or not output.exists():
        return job.completed(ranks, None), None
    earlier = results.load(output)
    job = job.completed(ranks, results.job_of(earlier))
    _refuse_changes(job, results.job_of(earlier), output)
    if is_merged(earlier) and results.job_of(earlier) != job:
        raise InputError(f"{output} was merged from several runs and cannot be extended. Extend one of those.")
    return job, earlier


class _Run:
    """Every method is collective."""

    def __init__(self, job: Job, earlier: Result | None, output: Path, comm: Comm, conditions: Conditions) -> None:
        self.job, self.output, self.comm = job, output, comm
        outdated: dict[str, Any] = {name: None for name, solver in SOLVERS.items() if solver.source}
        self.result = replace(earlier or Result(), job=job.to_toml(), complete=False, version=__version__, **outdated)
        self.store = Store(folder_of(output), self.result.checkpoint)
        self.session = BatchSession(comm, conditions, self.store, self._publish)
        if earlier is None:
            on_root(comm, self.store.clear)
        else:
            log.info("%s %s", "Extending" if earlier.complete else "Resuming", output)

    def _write(self, **changes: Any) -> None:
        def write() -> None:
            results.write(replace(self.result, checkpoint=self.store.states()), self.output, self.store.folder)

        self.result = replace(self.result, **changes)
        on_root(self.comm, write)

    def _publish(self, part: Any) -> None:
        solver = next(solver for solver in SOLVERS.values() if isinstance(part, solver.result))
        stored = self.result.parts().get(solver.name)
        if stored is None or solver.progress(part) >= solver.progress(stored):
            self._write(**{solver.name: part})

    def finish(self) -> Result:
        for name, settings in self.job.settings.items():
            self._write()
            solver = SOLVERS[name]
            sources = [self.result.parts()[solver.source]] if solver.source else []
            part = solver.module("solver").calculate(self.job.model.hamiltonian, settings, self.session, *sources)
            self.result = replace(self.result, **{name: replace(part, warnings=plain(part.warnings))})
        self._write(complete=True)
        on_root(self.comm, self.store.clear)
        return self.result


def run_one(job: Job, output: Path, comm: Comm, conditions: Conditions) -> Result:
    """Run, resume or extend a job that is not a scan. Collective."""
    with ExitStack() as held:

        def open_output() -> tuple[Job, Result | None]:
            check_writable(output)
            held.enter_context(exclusive(folder_of(output)))
            return _starting_point(job, output, comm.size, conditions.overwrite)

        job, earlier = on_root(comm, open_output)
        if earlier and earlier.complete and results.job_of(earlier) == job:
            log.info("%s is already complete: nothing to do.", output)
            on_root(comm, Store(folder_of(output), {}).clear)
            result = earlier
        else:
            require_fit(job, comm.size, conditions.memory)
            if any(SOLVERS[name].needs_shared_folder for name in job.settings):
                require_shared(folder_of(output), comm)
            result = _Run(job, earlier, output, comm, conditions).finish()
    for warning in result.warnings if comm.rank == 0 else ():
        log.warning(warning)
    return result
