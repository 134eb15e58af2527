"""The largest jobs as whole commands on two ranks, beside the baseline."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from holstein_hpc.qmc.settings import QMCSettings
from holstein_hpc.workflow.job import changed, read

from .baseline import baseline
from .timing import MIB, Rows, whole_job

_SHRINKAGE = 25  # of Fig. 8, which takes the baseline an hour at its full size
_TO_COMPILE = {"ed.max_phonons": 10, "ed.moments": 4}


def _beside_baseline(tables: dict[str, Any], small: list[dict[str, Any]]) -> dict[str, Any]:
    """The `small` jobs compile the kernels. Each ratio is the baseline's value over ours."""
    homes = Path.cwd(), baseline()
    for home in homes:
        for job in small:
            whole_job(job, home=home)
    now, before = runs = [whole_job(tables, 2, home=home) for home in homes]
    points = [run.output if "scan" in tables else [run.output] for run in runs]
    ours, theirs = np.array([[point.ed.spectrum_error.max() for point in each] for each in points])
    row = {"s": now.seconds, "MiB a rank": now.peak_bytes / MIB, "L1 errors": ours.round(4).tolist()}
    row |= {"time": before.seconds / now.seconds, "memory": before.peak_bytes / now.peak_bytes}
    return row | {"errors": (theirs / ours).round(2).tolist()}


def scale() -> Rows:
    """The 10⁸ states of jobs/scale.toml, at their full size."""
    tables = read(Path("jobs/scale.toml"))
    return [_beside_baseline(tables, [changed(tables, _TO_COMPILE | {"ed.ranks_per_sector": 1})])]


def _lowered(cutoff: int, modes: int) -> int:
    """Return the cutoff whose basis is smaller by most nearly `_SHRINKAGE`."""
    wanted = math.comb(cutoff + modes, modes) / _SHRINKAGE
    return min(range(cutoff), key=lambda lower: abs(math.log(math.comb(lower + modes, modes) / wanted)))


def reduced_fig08() -> dict[str, Any]:
    """Return Fig. 8 with its bases, its samples and their warm-up all smaller by the same factor."""
    tables = read(Path("jobs/paper/fig08.toml"))
    for point in tables["scan"]["points"]:
        cutoff = point.get("ed.max_phonons", tables["ed"]["max_phonons"])
        point["ed.max_phonons"] = _lowered(cutoff, tables["model"]["sites"] - 1)
    samples, warmup = tables["qmc"]["samples"], QMCSettings(**tables["qmc"], density=0.1).warmup
    return changed(tables, {"qmc.samples": samples // _SHRINKAGE, "qmc.warmup": warmup // _SHRINKAGE})


def fig08() -> Rows:
    """The paper's Fig. 8 at 1/25 of its size: with M = 9 to 13 for 15 to 20, and as many times fewer samples."""
    tables = reduced_fig08()
    single = {name: table for name, table in tables.items() if name not in ("scan", "maxent")}
    brief = _TO_COMPILE | {"ed.k": 0, "qmc.samples": 64, "qmc.warmup": 4}
    return [_beside_baseline(tables, [changed(single, point | brief) for point in tables["scan"]["points"]])]
