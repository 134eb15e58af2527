"""The points of a scan, their seeds, and how they run on groups of ranks."""

import hashlib
import logging
import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..runtime import checks
from ..runtime.errors import InputError, PointsFailed, Stopped
from ..runtime.files import require_shared
from ..runtime.parallel import Comm, NonblockingAllreduce, on_root, share_out, split
from ..storage.checkpoints import folder_of
from .batch_session import Conditions
from .estimates import cost, group_count
from .job import Job, Tables, changed, scan_points
from .run import promise_replacement, run_one, with_seed
from .scan_folder import file_name, prepare, write_index

log = logging.getLogger(__name__)

_SEED = "qmc.seed"


def _point_seeds(tables: Tables) -> dict[str, tuple[int, int]]:
    """Return by file name the seed that a point begins with, and the other one that its result may have begun with.

    Points that drew the same random numbers would make their noise look like a trend. So one seed is the given one, and
    the other is a hash of that and the point's name, which depends on no other point. The hash comes first, unless the
    scan gives the point a seed that it has to itself.
    """
    points = {file_name(values): values for values in scan_points(tables)}
    given, seeds = {}, {}
    for name, values in points.items():
        with suppress(InputError):  # it has none, or one that its job refuses
            given[name] = checks.integer(_SEED, values.get(_SEED, tables.get("qmc", {}).get("seed")), 0)
    users = Counter(given.values())
    for name, seed in given.items():
        hashed = int.from_bytes(hashlib.blake2b(f"{seed} {name}".encode(), digest_size=6).digest())
        seeds[name] = (seed, hashed) if _SEED in points[name] and users[seed] == 1 else (hashed, seed)
    return seeds


def point_jobs(tables: Tables) -> dict[str, Job | InputError]:
    """Return by file name the job of each point, or what is wrong with it. One bad point does not stop the rest."""
    jobs: dict[str, Job | InputError] = {}
    seeds = _point_seeds(tables)
    for values in scan_points(tables):
        name = file_name(values)
        try:
            job = Job.from_tables(changed(tables, values))
            cost(job, 1)
            jobs[name] = with_seed(job, seeds[name][0]) if name in seeds else job
        except InputError as error:
            jobs[name] = error
    if all(isinstance(job, InputError) for job in jobs.values()):
        raise next(job for job in jobs.values() if isinstance(job, InputError))
    return jobs


def checked_jobs(tables: Tables) -> list[Job | InputError]:
    """Return the points of a scan as `point_jobs` does, or the one job of tables that have no scan."""
    return list(point_jobs(tables).values()) if "scan" in tables else [Job.from_tables(tables)]


def _places(points: list[dict[str, Any]]) -> dict[str, list[int]]:
    """Return by file name the position of a point in the list of each scanned key."""
    seen: dict[str, dict[str, int]] = {key: {} for values in points for key in values}
    return {
        file_name(values): [known.setdefault(repr(values.get(key)), len(known)) for key, known in seen.items()]
        for values in points
    }


def _looks_finished(path: Path) -> bool:
    return path.exists() and not folder_of(path).exists()


def _run_points(
    names: list[str], run: Callable[[str], None], group: Comm, conditions: Conditions
) -> dict[str, Exception]:
    """Run the points of one group of ranks, and return the failures by name. Collective on that group."""
    failures: dict[str, Exception] = {}
    for name in names:
        try:
            if any(group.allgather(conditions.stop_asked())):
                raise Stopped(f"Stopped between two points. {conditions.how_to_resume}")
            log.info("Point %s", name)
            run(name)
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
    points, seeds = scan_points(tables), _point_seeds(tables)
    has_index = on_root(comm, lambda: prepare(folder, points))
    finished = on_root(comm, lambda: [_looks_finished(folder / name) for name in jobs])
    require_shared(folder, comm)
    pending = {
        name: job for (name, job), done in zip(jobs.items(), finished, strict=True) if conditions.overwrite or not done
    }
    groups = group_count(list((pending or jobs).values()), comm.size, conditions.memory)
    owners = share_out([cost(job, 1).seconds if name in pending else 1 for name, job in jobs.items()], groups)
    log.info("Scan: %d points on %d group(s) of ranks", len(jobs), groups)
    stops_asked = NonblockingAllreduce(comm, lambda: [conditions.stop_asked()])
    shared = replace(conditions, stop_asked=lambda: bool(stops_asked.poll()[0]) or conditions.stop_asked())
    begun, done = set[str](), list[str]()
    places = _places(points)
    with split(comm, groups) as (index, group):

        def run(name: str) -> None:
            nonlocal has_index
            begun.add(name)
            nearest = min(done[::-1], key=lambda other: math.dist(places[name], places[other]), default=None)
            beside = replace(shared, neighbour=folder / nearest if nearest else None)
            run_one(jobs[name], folder / name, group, beside, seeds.get(name, ()), f"{name}: ")
            done.append(name)
            if not has_index:  # this scan has proved that it can replace the earlier one
                on_root(group, lambda: write_index(folder, points))
                has_index = True

        mine = [name for name, owner in zip(jobs, owners, strict=True) if owner == index]
        failures = _run_points(mine, run, group, shared)
        for name in (name for name in mine if conditions.overwrite and name not in begun):  # after a stop
            on_root(group, partial(promise_replacement, jobs[name], folder / name, group.size))
        stops_asked.close()
    for share in comm.allgather(failures):
        failures |= share
    failures |= {name: error for name, error in checked.items() if isinstance(error, InputError)}
    stops = [error for error in failures.values() if isinstance(error, Stopped)]
    lines = [f"  {name}: {error}" for name, error in failures.items() if error not in stops]
    message = "\n".join([f"{len(lines)} of {len(checked)} points failed:", *lines])
    if stops:
        raise Stopped(f"{message}\n{stops[0]}" if lines else str(stops[0]))
    if lines:
        is_bad_input = all(isinstance(error, InputError) for error in failures.values())
        raise InputError(message) if is_bad_input else PointsFailed(message)
