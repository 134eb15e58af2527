"""One job goes through its solvers to its result file, and resumes or extends a result that is there."""

import logging
import textwrap
from collections.abc import Collection
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from .. import __version__
from ..observables import SolverResult
from ..runtime.diagnostics import plain
from ..runtime.errors import InputError, Stopped
from ..runtime.files import check_writable, require_shared
from ..runtime.parallel import Comm, on_root
from ..storage import checkpoints, results
from ..storage.checkpoints import Store, folder_of
from ..storage.lock import exclusive
from ..storage.results import Result
from .batch_session import BatchSession, Conditions
from .estimates import require_fit
from .job import Job
from .loading import job_of
from .solvers import SOLVERS

log = logging.getLogger(__name__)

_LONGEST_VALUE = 200


def _seed_of(job: Job | None) -> int | None:
    return job.settings["qmc"].seed if job and "qmc" in job.settings else None


def with_seed(job: Job, seed: int | None) -> Job:
    return replace(job, settings=job.settings | {"qmc": replace(job.settings["qmc"], seed=seed)})


def _value_text(value: object) -> str:
    return "(absent)" if value is None else textwrap.shorten(str(value), _LONGEST_VALUE, placeholder=" …")


def _refuse_changes(job: Job, earlier: Job | None, output: Path) -> None:
    hint = "Choose another output with -o, or replace it with --overwrite."
    if earlier is None:
        raise InputError(f"{output} holds the continuation of a table. {hint}")
    changes = [
        f"{key} = {_value_text(new)}, not {_value_text(old)}"
        for key, (new, old) in job.differences(earlier).items()
        if not job.extends(key, old)
    ]
    if changes:
        raise InputError(
            f"{output} belongs to a job with other parameters: this one has {'; '.join(changes)}. "
            "Only asking for more samples, moments or phonons, for a lower error or for a finer resolution, extends a "
            f"result. {hint}"
        )


class _Start(NamedTuple):
    job: Job  # with every default filled in
    earlier: Result | None  # the result that it continues
    file: Path  # the output, or its replacement


def _continuing(job: Job, earlier: Result, file: Path, ranks: int, seeds: Collection[int]) -> _Start:
    """Return the start of a job that continues a result, or refuse it if it asks for anything but more of the same."""
    stored = job_of(earlier)
    if _seed_of(job) in seeds and _seed_of(stored) in seeds:
        job = with_seed(job, _seed_of(stored))
    job = job.completed(ranks, stored)
    _refuse_changes(job, stored, file)
    is_merged = earlier.qmc is not None and len(earlier.qmc.seeds) > 1
    if is_merged and stored != job:
        raise InputError(f"{file} was merged from several runs and cannot be extended. Extend one of those.")
    return _Start(job, earlier, file)


def _starting_point(job: Job, output: Path, ranks: int, overwrite: bool, seeds: Collection[int]) -> _Start:
    replacement = checkpoints.replacement_of(output)
    if overwrite or not output.exists():
        return _Start(job.completed(ranks, None), None, replacement if output.exists() else output)
    if replacement.exists():
        begun = results.load(replacement)
        with suppress(InputError):  # then this is not the job that was told to overwrite
            return _continuing(job, begun, replacement, ranks, seeds)
    return _continuing(job, results.load(output), output, ranks, seeds)


class _Run:
    """The solvers of a job at work on one result file. Every method is collective."""

    def __init__(self, job: Job, earlier: Result | None, output: Path, comm: Comm, conditions: Conditions) -> None:
        self.job, self.output, self.comm = job, output, comm
        outdated: dict[str, Any] = {name: None for name, solver in SOLVERS.items() if solver.source}
        self.result = replace(earlier or Result(), job=job.to_toml(), complete=False, version=__version__, **outdated)
        self.store = Store(folder_of(output), self.result.checkpoint, job.model.hamiltonian)
        self.session = BatchSession(comm, conditions, self.store, self._publish)
        if earlier is None:
            on_root(comm, lambda: checkpoints.clear(self.store.folder))
        else:
            log.info("%s %s", "Extending" if earlier.complete else "Resuming", output)

    def _write(self, **changes: Any) -> None:
        def write() -> None:
            results.write(replace(self.result, checkpoint=self.store.states()), self.output, self.store.folder)

        self.result = replace(self.result, **changes)
        on_root(self.comm, write)

    def _publish(self, part: SolverResult) -> None:
        """Write a partial result, unless the file holds one that has come further."""
        solver = next(solver for solver in SOLVERS.values() if isinstance(part, solver.result))
        stored = self.result.parts().get(solver.name)
        if stored is None or solver.progress(part) >= solver.progress(stored):
            self._write(**{solver.name: part})

    def finish(self) -> Result:
        for note in self.job.model.notes if self.comm.rank == 0 else ():
            log.info(note)
        for name, settings in self.job.settings.items():
            self._write()
            solver = SOLVERS[name]
            sources = solver.inputs(self.job.model.hamiltonian, settings, self.result.parts())
            part = solver.module("solver").calculate(self.job.model.hamiltonian, settings, self.session, *sources)
            self.result = replace(self.result, **{name: replace(part, warnings=plain(part.warnings))})
        self._write(complete=True)
        on_root(self.comm, lambda: checkpoints.clear(self.store.folder))
        return self.result


def _calculate(start: _Start, output: Path, comm: Comm, conditions: Conditions) -> Result:
    """Run the job into its output, or into the replacement of that. Collective."""
    require_fit(start.job, comm.size, conditions.memory)
    if any(SOLVERS[name].needs_shared_folder for name in start.job.settings):
        require_shared(folder_of(output), comm)
    if start.earlier is None:
        on_root(comm, lambda: checkpoints.discard_replacement(output))
    if start.file == output:
        return _Run(*start, comm, conditions).finish()
    log.info("%s stays until its replacement, %s, is complete.", output, start.file)
    on_root(comm, lambda: folder_of(start.file).mkdir(exist_ok=True))
    try:
        return _Run(*start, comm, conditions).finish()
    except Stopped:
        raise
    except Exception:
        if comm.rank == 0 and start.earlier is None and not checkpoints.has_entries(start.file):
            checkpoints.discard_replacement(output)
        raise


def promise_replacement(job: Job, output: Path, ranks: int) -> None:
    """Begin a replacement with nothing in it, so that this job resumes it without being told to overwrite."""
    if output.exists():
        folder_of(output).mkdir(exist_ok=True)
        checkpoints.discard_replacement(output)
        results.write(Result(job.completed(ranks, None).to_toml(), complete=False), checkpoints.replacement_of(output))


def run_one(
    job: Job, output: Path, comm: Comm, conditions: Conditions, seeds: Collection[int] = (), prefix: str = ""
) -> Result:
    """Run, resume or extend a job that is not a scan. A result that began with one of the `seeds` keeps it.

    Its warnings are logged after the `prefix`. Collective.
    """
    with ExitStack() as held:

        def open_output() -> _Start:
            check_writable(output)
            held.enter_context(exclusive(folder_of(output)))
            return _starting_point(job, output, comm.size, conditions.overwrite, seeds)

        start = on_root(comm, open_output)
        if start.earlier and start.earlier.complete and job_of(start.earlier) == start.job:
            log.info("%s is already complete: nothing to do.", output)
            on_root(comm, lambda: checkpoints.clear(folder_of(output)))
            result = start.earlier
        else:
            result = _calculate(start, output, comm, conditions)
        if start.file != output:
            on_root(comm, lambda: checkpoints.promote_replacement(output))
    for warning in result.warnings if comm.rank == 0 else ():
        log.warning("%s%s", prefix, warning)
    return result
