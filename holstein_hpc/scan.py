"""A scan: one result file for each point, in one folder."""

import logging
import re
import tomllib
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import tomli_w

from . import results
from .batch.bulletin import Bulletin
from .batch.session import Conditions
from .errors import InputError, PointsFailed, Stopped
from .estimates import cost
from .files import atomic_write, check_writable
from .job import Job, Tables, changed, scan_points
from .parallel import Comm, on_root, share_out, split
from .run import run_one

log = logging.getLogger(__name__)

_INDEX = "scan.toml"


@dataclass(frozen=True)
class Point:
    values: dict[str, Any]  # of the scanned keys
    result: results.Result | None  # None until it has begun


def file_name(values: dict[str, Any]) -> str:
    """Named by its values, so that a scan can gain points."""
    plain = {key: int(v) if isinstance(v, float) and v.is_integer() else v for key, v in sorted(values.items())}
    name = re.sub(r"[^\w.=,+-]+", "_", ",".join(f"{key}={value}" for key, value in plain.items())) or "point"
    return f"{name}.h5" if len(name) < 150 else f"{name[:140]}-{zlib.crc32(name.encode()):08x}.h5"


def point_jobs(tables: Tables) -> dict[str, Job | InputError]:
    """By file name, the job of each point or what is wrong with it. One bad point does not stop the rest."""
    jobs: dict[str, Job | InputError] = {}
    for values in scan_points(tables):
        try:
            job = Job.from_tables(changed(tables, values))
            cost(job, 1)
            jobs[file_name(values)] = job
        except InputError as error:
            jobs[file_name(values)] = error
    if all(isinstance(job, InputError) for job in jobs.values()):
        raise next(job for job in jobs.values() if isinstance(job, InputError))
    return jobs


def load_scan(folder: Path) -> list[Point]:
    try:
        points = tomllib.loads((folder / _INDEX).read_text("utf-8"))["points"]
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{folder} is not the folder of a scan: it has no readable {_INDEX}.") from error
    paths = [folder / file_name(values) for values in points]
    return [Point(v, results.load(path) if path.exists() else None) for v, path in zip(points, paths, strict=True)]


def _prepare(tables: Tables, folder: Path, names: list[str]) -> list[bool]:
    """Make the folder and its index, and tell which points look finished."""
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the scan's folder {folder}: {error.strerror}. Choose another with -o.") from error
    check_writable(folder / _INDEX)
    with atomic_write(folder / _INDEX) as file:
        tomli_w.dump({"points": list({file_name(values): values for values in scan_points(tables)}.values())}, file)
    return [(folder / name).exists() and not (folder / f"{name}.checkpoint").exists() for name in names]


def _group_count(jobs: list[Job], ranks: int, memory: float) -> int:
    """As many groups as there are points, unless a point needs the memory of more ranks."""
    possible = [job for job in jobs if cost(job, ranks, memory).bytes_per_rank <= memory]
    for groups in range(min(ranks, len(jobs)), 1, -1):
        if all(cost(job, ranks // groups, memory).bytes_per_rank <= memory for job in possible):
            return groups
    return 1


def _run_points(jobs: dict[str, Job], folder: Path, group: Comm, conditions: Conditions) -> dict[str, Exception]:
    failures: dict[str, Exception] = {}
    for name, job in jobs.items():
        try:
            if any(group.allgather(conditions.stop_asked())):
                raise Stopped("Stopped between two points. Run the same command again to resume.")
            log.info("Point %s", name)
            run_one(job, folder / name, group, conditions)
        except Stopped as stopped:
            return failures | {name: stopped}
        except (InputError, OSError) as error:
            failures[name] = error
        except Exception as error:
            if group.size > 1:  # the other ranks of the group may be waiting for this one
                raise
            failures[name] = RuntimeError(f"{type(error).__name__}: {error}")
    return failures


def run_scan(tables: Tables, folder: Path, comm: Comm, conditions: Conditions, part: tuple[int, int]) -> None:
    """Run every `part[1]`-th point, from point `part[0]` on. Collective."""
    checked = dict(list(point_jobs(tables).items())[part[0] :: part[1]])
    jobs = {name: job for name, job in checked.items() if isinstance(job, Job)}
    finished = on_root(comm, lambda: _prepare(tables, folder, list(jobs)))
    pending = {name: job for (name, job), done in zip(jobs.items(), finished, strict=True) if conditions.overwrite or not done}
    groups = _group_count(list((pending or jobs).values()), comm.size, conditions.memory)
    owners = share_out([cost(job, 1).seconds if name in pending else 1 for name, job in jobs.items()], groups)
    log.info("Scan: %d points on %d group(s) of ranks", len(jobs), groups)
    bulletin = Bulletin(comm, lambda: [conditions.stop_asked()])
    shared = replace(conditions, stop_asked=lambda: bool(bulletin.poll()[0]) or conditions.stop_asked())
    with split(comm, groups) as (index, group):
        mine = {name: job for (name, job), owner in zip(jobs.items(), owners, strict=True) if owner == index}
        failures = _run_points(mine, folder, group, shared)
        bulletin.close()
    for share in comm.allgather(failures):
        failures |= share
    failures |= {name: error for name, error in checked.items() if isinstance(error, InputError)}
    stops = [error for error in failures.values() if isinstance(error, Stopped)]
    lines = [f"  {name}: {error}" for name, error in failures.items() if error not in stops]
    message = "\n".join([f"{len(lines)} of {len(checked)} points failed:", *lines])
    if stops:
        raise Stopped("\n".join([message] * bool(lines) + [str(stops[0])]))
    if lines:
        raise (InputError if all(isinstance(error, InputError) for error in failures.values()) else PointsFailed)(message)
