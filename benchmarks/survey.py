"""Times random jobs with default keys, ranks them by what they take over what they need, and tests `estimate`.

SEED in the environment chooses the jobs, and MINUTES ends the survey. Each job, its log and its figures stay in
results/bench/survey. A command takes the time of a call from Python, and the start that `estimates` includes.
"""

import collections
import ctypes
import gc
import itertools
import json
import logging
import math
import os
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from holstein_hpc import InputError, analysis, plot, run_job
from holstein_hpc.runtime import progress, threads
from holstein_hpc.runtime.memory import PROGRAM_BYTES
from holstein_hpc.workflow.estimates import estimate_for
from holstein_hpc.workflow.job import Job, normalise
from tests.crosscheck.worker import Worker

from .survey_jobs import Drawn, draw, features
from .timing import MIB, Rows, measured, whole_job

FOLDER = Path("results/bench/survey")
_SECONDS = 2, 20
CAP, MEMORY = 12.0, 4096 * MIB  # of one core for each job
VIEWS: dict[str, Callable[[Path], object]] = {
    "plot": lambda path: plot(path, output=path.with_suffix(".png")),
    "fermi-surface": lambda path: plot(path, kind="fermi-surface", output=path.with_suffix(".png")),
    "spectrum": analysis.spectrum,
    "self_energy": analysis.self_energy,
    "photoemission": lambda path: analysis.photoemission(path, momentum_resolution=0.02),
    "dispersion": analysis.dispersion,
    "density_of_states": analysis.density_of_states,
    "replicas": analysis.replicas,
    "matsubara": analysis.matsubara,
    "table": analysis.table,
}


def _bytes(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _measure(task: tuple[str, Path]) -> dict[str, Any]:
    """Run a job file, or make one of the VIEWS of its result. This happens in the worker."""
    what, path = task
    logger, handler = logging.getLogger("holstein_hpc"), logging.FileHandler(path.with_suffix(".log"))
    handler.setFormatter(logging.Formatter("%(created).1f %(message)s"))
    logging.disable(logging.NOTSET)
    logger.setLevel(logging.INFO)
    logger.handlers, progress._LINE_INTERVAL = [handler], 1.0
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or the memory of earlier jobs would count
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak of the memory
    left_over = max(_bytes("VmRSS") - PROGRAM_BYTES, 0)  # the libraries and kernels of other jobs
    logger.info("Start of %s", what)
    try:
        output = path.with_suffix(".h5")
        run_job(path, output, overwrite=True, memory=MEMORY, threads=1) if what == "run" else VIEWS[what](output)
        ending = "done"
    except InputError:
        ending = "refused"
    except BaseException as error:
        ending = f"failed: {error!r}"
    logger.info("End: %s", ending)
    handler.close()
    return {"ending": ending, "MiB": (_bytes("VmHWM") - left_over) / MIB}


def _timed(worker: Worker, what: str, path: Path) -> dict[str, Any]:
    found, seconds = worker((what, path))
    if not isinstance(found, dict):  # it was ended from outside
        found = {"ending": f"failed: {found.details}", "MiB": math.nan}
    is_capped = found["ending"].startswith("failed") and seconds > 0.97 * worker.seconds
    return found | {"s": seconds} | ({"ending": "over the cap"} if is_capped else {})


def _estimate(tables: dict[str, Any]) -> dict[str, Any]:
    """It has no test of the speed, so that a seed always chooses the same jobs."""
    with threads.using(1):
        return estimate_for([Job.from_tables(normalise(tables))], 1, MEMORY, slowness=1.0)


def survey_job(worker: Worker, drawn: Drawn, folder: Path, with_views: bool) -> Rows:
    """Time a job and the views of its result, and keep its file, its log and its rows."""
    path = folder / f"{drawn.name}.toml"
    path.write_text(tomli_w.dumps(drawn.tables))
    row = {"job": drawn.name, "kind": drawn.kind, "size": drawn.size, "model": features(drawn.tables["model"])}
    estimate = _estimate(drawn.tables)
    rows = [
        row | _timed(worker, "run", path) | {"estimate s": estimate["seconds"], "work": work(drawn.tables, estimate)}
    ]
    if with_views and rows[0]["ending"] == "done":
        rows += [row | {"kind": view} | _timed(worker, view, path) for view in VIEWS]
    path.with_suffix(".json").write_text(json.dumps(rows))
    return rows


def work(tables: dict[str, Any], estimate: dict[str, Any]) -> float:
    """Return the size of a job: the states of all its sectors, its sites, or its momenta times its orbitals."""
    job = Job.from_tables(normalise(tables)).completed(1, None)
    model, (name, settings) = job.model.hamiltonian, next(iter(job.settings.items()))
    if name == "ed":
        return estimate["dimension"] * model.supercell.cells
    if name in ("polaron", "theory"):
        return len(settings.vectors(model) if name == "polaron" else settings.k) * model.orbitals
    return model.volume


def ranked(rows: Rows) -> Rows:
    """Sort by the time or the memory over what the work needs, whichever is worse.

    A job needs its `work` at the rate which a quarter of its kind attains, and at least a second. A view needs a
    second. Either needs 400 MiB. A job over the cap counts with its estimate, if that is more.
    """
    rates = collections.defaultdict(list)
    for row in rows:
        row["counted s"] = max(row["s"], row.get("estimate s", 0) * (row["ending"] != "done"))
        if "work" in row:
            rates[row["kind"]].append(row["counted s"] / row["work"])
    for row in rows:
        row["need s"] = max(row["work"] * float(np.quantile(rates[row["kind"]], 0.25)), 1.0) if "work" in row else 1.0
        row["over need"] = float(np.fmax(row["counted s"] / row["need s"], row["MiB"] / 400))
    return sorted(rows, key=lambda row: -row["over need"])


def survey() -> Rows:
    """The twenty worst of random default jobs and of views of their results, from Python on one warm core."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    rows, end = [], time.monotonic() + 60 * float(os.environ.get("MINUTES", 20))
    with Worker(_measure, CAP) as worker:
        for drawn in itertools.takewhile(
            lambda _: time.monotonic() < end, draw(int(os.environ.get("SEED", 1)), MEMORY)
        ):
            rows += survey_job(worker, drawn, FOLDER, with_views=drawn.size == "large")
    failed = [row for row in rows if row["ending"].startswith("failed")]
    return failed + ranked([row for row in rows if row["ending"] in ("done", "over the cap")])[:20]


def _of_a_few_seconds(seed: int) -> Iterator[Drawn]:
    """Yield one job of each kind, and then further ones, among those that are said to take 2 to 20 s."""
    waiting, taken = [], set()
    for drawn in draw(seed, MEMORY):
        if _SECONDS[0] <= _estimate(drawn.tables)["seconds"] <= _SECONDS[1]:
            if drawn.kind in taken:
                waiting.append(drawn)
            else:
                taken.add(drawn.kind)
                yield drawn
    yield from waiting


def against_estimate(drawn: Drawn) -> dict[str, Any]:
    """Estimate and run a job from the command line, on one core. One that is stopped counts as a miss."""
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as job:
        Path(job.name).write_text(tomli_w.dumps(drawn.tables))
        estimate = json.loads(
            measured(["holstein", "estimate", job.name, "--json", "--threads=1", "--memory=4G"]).output
        )
    run = whole_job(drawn.tables, options=[f"--time-limit={3 * estimate['seconds']:.0f}s", "--memory=4G"])
    (least, most), is_complete = estimate["seconds_range"], run.output.complete
    row = {"job": drawn.name, "s": run.seconds, "complete": is_complete, "estimate": estimate["seconds"]}
    row |= {"least": least, "most": most, "within 2": is_complete and 0.5 <= estimate["seconds"] / run.seconds <= 2}
    return row | {"in its range": is_complete and least <= run.seconds <= most if least < most else None}


def estimates() -> Rows:
    """`holstein estimate` against twenty random commands on one core, to which no cost was fitted."""
    jobs = itertools.islice(_of_a_few_seconds(int(os.environ.get("SEED", 7))), 20)
    rows = [against_estimate(drawn) for drawn in jobs]
    ranges = [row for row in rows if row["in its range"] is not None]
    total = {"job": "all", "within 2": sum(row["within 2"] for row in rows), "with a range": len(ranges)}
    total["in their range"] = sum(row["in its range"] for row in ranges)
    return [*rows, total | {"median of most/least": float(np.median([row["most"] / row["least"] for row in ranges]))}]
