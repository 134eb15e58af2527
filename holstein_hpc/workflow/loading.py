"""A user may give a result as a file, a scan's folder, a `Result`, or what a solver has returned."""

import os
from pathlib import Path
from typing import Any

from ..runtime.errors import InputError
from ..storage import results
from ..storage.results import Result
from .job import Job
from .scan_folder import load_scan
from .solvers import SOLVERS


def load(path: str | os.PathLike[str]) -> Any:
    """Read the file at `path`, finished or not, as a `Result`. A scan gives a list of those that have begun."""
    if Path(path).is_dir():
        return [point.result for point in load_scan(Path(path)) if point.result]
    return results.load(path)


def as_result(source: Any) -> Result:
    """Return a whole `Result`. What a solver has returned gets the job that would have produced it."""
    if isinstance(source, Result):
        return source
    if isinstance(source, str | os.PathLike):
        return results.load(source)
    name = next((name for name, solver in SOLVERS.items() if isinstance(source, solver.result)), None)
    if name is None:
        raise InputError(
            f"A {type(source).__name__} is no result. Give a file's name, or what load or a solver returns."
        )
    if (origin := getattr(source, "_origin", None)) is None:
        if name != "maxent":
            raise InputError(f"This part of a result does not know its model. Give the whole result, without .{name}.")
        return Result(maxent=source)
    model = origin["model"]
    strength = "polaron_energy" if model.coupling == "site" else "alpha" if model.alpha else "g"
    job = Job(model, (strength, getattr(model, strength)), origin["settings"], origin.get("stand_ins", {}))
    return Result(job.to_toml(), **{name: source}, **origin["sources"])


def job_of(result: Result) -> Job | None:
    """Return the job that a result has stored. The continuation of a text table has none."""
    return Job.from_toml(result.job) if result.job else None
