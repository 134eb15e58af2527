"""From a job to its solvers to the result file."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from .. import __version__
from ..ed import solver as ed_solver
from ..ed.result import EDResult
from ..maxent import spectra
from ..runtime.errors import InputError
from ..runtime.files import check_writable, require_shared
from ..runtime.parallel import Comm, on_root
from . import results
from .checkpoints.batch_session import BatchSession, Conditions
from .checkpoints.lock import exclusive
from .checkpoints.store import Store, folder_of
from .estimates import require_fit
from .job import Job
from .results import Result

log = logging.getLogger(__name__)


def _extends(key: str, new: Any, old: Any) -> bool:
    """Whether a change only asks for more of the same."""
    if key in ("qmc.samples", "qmc.target_error") and None in (new, old):
        return True
    if key == "qmc.target_error":
        return bool(new < old)
    return key in ("qmc.samples", "ed.moments") and None not in (new, old) and new > old


def _with_drawn_defaults(job: Job, earlier: Job | None, ranks: int) -> Job:
    parts = {name: getattr(job, name) for name in ("ed", "qmc")}
    return replace(job, **{n: p.completed(job.model, ranks, getattr(earlier, n, None)) for n, p in parts.items() if p})


def _refuse_changes(job: Job, earlier: Job | None, output: Path) -> None:
    remedy = "Choose another output with -o, or replace it with --overwrite."
    if earlier is None:
        raise InputError(f"{output} holds the continuation of a table. {remedy}")
    changes = [
        f"{key} = {'(absent)' if new is None else new}, not {'(absent)' if old is None else old}"
        for key, (new, old) in job.differences(earlier).items()
        if not _extends(key, new, old)
    ]
    if changes:
        raise InputError(
            f"{output} belongs to a job with other parameters: this one has {'; '.join(changes)}. "
            f"Only raising qmc.samples or ed.moments, or lowering qmc.target_error, extends a result. {remedy}"
        )


def _starting_point(job: Job, output: Path, ranks: int, overwrite: bool) -> tuple[Job, Result | None]:
    """The job with every default filled in, and the result that it continues."""
    if overwrite or not output.exists():
        return _with_drawn_defaults(job, None, ranks), None
    earlier = results.load(output)
    job = _with_drawn_defaults(job, results.job_of(earlier), ranks)
    _refuse_changes(job, results.job_of(earlier), output)
    if earlier.qmc and len(earlier.qmc.seeds) > 1 and results.job_of(earlier) != job:
        raise InputError(f"{output} was merged from several runs and cannot be extended. Extend one of those.")
    return job, earlier


class _Run:
    """Every method is collective."""

    def __init__(self, job: Job, earlier: Result | None, output: Path, comm: Comm, conditions: Conditions) -> None:
        self.job, self.output, self.comm = job, output, comm
        self.result = replace(earlier or Result(), job=job.to_toml(), complete=False, maxent=None, version=__version__)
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
        if not isinstance(part, EDResult):
            self._write(qmc=part)
        elif part.moments or not (self.result.ed and self.result.ed.moments):  # never trade spectra for less
            self._write(ed=part)

    def finish(self) -> Result:
        job = self.job
        self._write()
        if job.ed:
            self.result = replace(self.result, ed=ed_solver.calculate(job.model, job.ed, self.session))
        if job.qmc:
            from ..qmc import solver as qmc_solver  # an ED job need not wait for its imports

            if job.ed:
                self._write()
            sampled = qmc_solver.calculate(job.model, job.qmc, self.session)
            self.result = replace(self.result, qmc=sampled)
            if job.maxent:
                self._write()
                self.result = replace(
                    self.result, maxent=spectra.calculate(job.model, sampled, job.maxent, self.session)
                )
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
            if job.ed:
                require_shared(folder_of(output), comm)
            result = _Run(job, earlier, output, comm, conditions).finish()
    for warning in result.warnings if comm.rank == 0 else ():
        log.warning(warning)
    return result
