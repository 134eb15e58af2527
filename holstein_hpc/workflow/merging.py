"""`holstein merge` joins independent Monte Carlo runs of one job into one result."""

import logging
from dataclasses import replace
from pathlib import Path

from .. import __version__
from ..qmc.control.evaluation import merge
from ..qmc.result import QMCResult
from ..runtime.errors import InputError
from ..runtime.files import check_writable
from ..runtime.parallel import Alone
from ..storage import results
from ..storage.results import Result
from .continuation import continued
from .job import Job
from .loading import job_of

log = logging.getLogger(__name__)

_MAY_DIFFER = ("qmc.seed", "qmc.samples", "qmc.target_error", "qmc.chains", "qmc.bins", "qmc.warmup", "qmc.sampler")


def _run(path: Path) -> tuple[Result, Job, QMCResult]:
    result = results.load(path)
    job = job_of(result)
    if job is None or result.qmc is None:
        raise InputError(f"{path} holds no Monte Carlo samples, so there is nothing to merge.")
    if not result.complete:
        log.warning("%s is unfinished: its %d samples so far are merged.", path, result.qmc.samples)
    return result, job, result.qmc


def merge_files(paths: list[Path], output: Path, overwrite: bool) -> None:
    if len(paths) < 2:
        raise InputError("Give at least two results to merge.")
    check_writable(output, overwrite)
    stored, jobs, runs = zip(*map(_run, paths), strict=True)
    owners: dict[int, Path] = {}
    for path, job, run in zip(paths, jobs, runs, strict=True):
        differences = {
            key: values
            for key, values in job.differences(jobs[0]).items()
            if key not in _MAY_DIFFER and "maxent." not in key
        }
        if run.sampler != runs[0].sampler:
            differences["qmc.sampler"] = run.sampler, runs[0].sampler
        if differences:
            listed = "; ".join(f"{key} = {mine}, not {theirs}" for key, (mine, theirs) in differences.items())
            raise InputError(f"{path} is not a run of the same job as {paths[0]}: it has {listed}.")
        for seed in run.seeds.tolist():
            if seed in owners:
                raise InputError(
                    f"{owners[seed]} and {path} both have qmc.seed = {seed}, so their samples are the same."
                )
            owners[seed] = path
    merged = merge(jobs[0].model.hamiltonian, jobs[0].settings["qmc"], runs)
    summed = replace(jobs[0].settings["qmc"], samples=merged.samples, target_error=None, bins=merged.bins.count)
    job = replace(jobs[0], settings=jobs[0].settings | {"qmc": summed})
    result = replace(
        stored[0], job=job.to_toml(), complete=True, qmc=merged, maxent=None, version=__version__, checkpoint={}
    )
    if "maxent" in job.settings:
        result = replace(result, maxent=continued(job, job.settings["maxent"], result, Alone()))
    result.save(output)
    for warning in result.warnings:
        log.warning(warning)
