"""`holstein maxent` continues the G(τ) of a result or a text table to real frequencies, or reconstructs ED spectra."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..ed.spectra.reconstruct import reconstruct
from ..formats.green_tables import TableOptions
from ..greens.kpm import METHODS
from ..maxent import solver, spectra
from ..maxent.result import MaxentResult
from ..maxent.settings import MaxentSettings, theory_refusals
from ..maxent.tables import read_table
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.files import check_writable
from ..runtime.parallel import Comm, on_root
from ..runtime.session import Session
from ..storage import results
from ..storage.checkpoints import folder_of
from ..storage.lock import exclusive
from ..storage.results import Result
from . import job as job_file
from .loading import job_of
from .solvers import SOLVERS

log = logging.getLogger(__name__)


def _changes(changes: job_file.Changes) -> tuple[dict[str, Any], str]:
    """Return the keys of [maxent], and the method that reconstructs the spectra of ED."""
    tables = job_file.changed(
        {"maxent": {}, "ed": {}}, {k if "." in k else f"maxent.{k}": v for k, v in changes.items()}
    )
    method = tables["ed"].pop("reconstruction", "maxent")
    if other := [key for key in job_file.flatten(tables) if not key.startswith("maxent.")]:
        raise InputError(f"--set {other[0]}: only the keys of [maxent] and ed.reconstruction can change here.")
    return tables["maxent"], checks.choice("ed.reconstruction", method, *METHODS)


def _of_table(file: Path, output: Path, table_options: TableOptions, keys: dict[str, Any], overwrite: bool) -> None:
    settings = job_file.build("maxent", keys)
    data, notes = read_table(file, table_options)
    check_writable(output, overwrite)
    for note in notes:
        log.info(note)
    result = Result(maxent=replace(spectra.from_data(data, settings), notes=notes))
    result.save(output)
    for warning in result.warnings:
        log.warning(warning)


def continued(job: job_file.Job, settings: MaxentSettings, result: Result, comm: Comm) -> MaxentResult:
    """Continue the Monte Carlo data of a result, from the spectrum of its theory if the settings say so. Collective."""
    if settings.default_model == "theory":
        checks.refuse(theory_refusals(job.settings["qmc"], job.settings.get("theory")))
    model = job.model.hamiltonian
    return solver.calculate(model, settings, Session(comm), *SOLVERS["maxent"].inputs(model, settings, result.parts()))


def _of_result(stored: Result, file: Path, keys: dict[str, Any], method: str, comm: Comm) -> Result:
    job = job_of(stored)
    has_moments = stored.ed is not None and stored.ed.moments is not None
    has_green = stored.qmc is not None and bool(
        stored.qmc.green or stored.qmc.current_correlation or stored.qmc.density_response
    )
    if job is None or not (has_moments or has_green):
        raise InputError(f"{file} has neither G(k,τ) nor Chebyshev moments. They need qmc.dynamic or ed.moments.")
    if stored.ed and stored.ed.moments:
        settings = job_file.build("ed", job.tables()["ed"] | {"reconstruction": method})
        stored = replace(stored, ed=reconstruct(stored.ed, settings.reconstruction, comm))
    if stored.qmc and has_green:
        settings = job_file.build("maxent", job.tables().get("maxent", {}) | keys)
        stored = replace(stored, maxent=continued(job, settings, stored, comm))
    return stored


def continue_file(
    file: Path, output: Path | None, table_options: TableOptions, changes: job_file.Changes, overwrite: bool, comm: Comm
) -> Path:
    """Continue a result or a table, and return where the new result went. Collective.

    Without an `output` a result gains its spectra in place. If that would replace earlier spectra of its Monte Carlo
    data, they go to NAME.maxent.h5.
    """
    keys, method = _changes(changes)
    if not on_root(comm, lambda: results.is_hdf5(file)):
        target = output or file.with_suffix(".h5")
        if target.resolve() == file.resolve():
            raise InputError(f"The output {target} is the table itself. Choose another with -o.")
        on_root(comm, lambda: _of_table(file, target, table_options, keys, overwrite))
        return target
    if table_options != TableOptions():
        raise InputError(
            f"--beta, --error, --columns, --dtau, --bins and --conductivity describe a table, but {file} is a result."
        )
    with ExitStack() as held:

        def open_files() -> tuple[Result, Path]:
            stored = results.load(file)
            target = output or (file.with_suffix(".maxent.h5") if stored.maxent and not overwrite else file)
            in_place = target.resolve() == file.resolve()
            check_writable(target, overwrite or (in_place and not stored.maxent))
            held.enter_context(exclusive(folder_of(target)))
            return results.load(file), target  # again, now that no run can be writing it

        stored, target = on_root(comm, open_files)
        result = _of_result(stored, file, keys, method, comm)
        on_root(comm, lambda: result.save(target.resolve()))
    for warning in result.warnings if comm.rank == 0 else ():
        log.warning(warning)
    return target
