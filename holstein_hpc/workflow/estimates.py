"""`holstein estimate` tells from counting alone what a job or a scan will cost on some number of ranks."""

import functools
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime import checks, threads
from ..runtime.errors import InputError
from ..runtime.memory import memory_per_rank
from ..runtime.parallel import Alone, share_out
from ..runtime.records import Array, Cost
from . import speed
from .job import Job
from .slurm import smallest_node
from .solvers import SOLVERS

_UNTESTED_NODE = 1.5  # the slowness that we assume of a cluster's processors
# Fewer groups must promise this share of the time, less these seconds, since ranks that share a point lose a little.
_WORTH_SHARING, _LEAST_SAVING = 0.9, 3.0
_START = 0.9  # seconds in which a command imports the package, loads its kernels and writes its result
_UNCACHED = 0.45  # the share of a job's own kernels that it usually has to compile
_DRIFT = 1.2  # the factor by which a shared processor's speed changes, and which widens a range


def cost(job: Job, ranks: int, memory: float = math.inf) -> Cost:
    """Return the cost of all solvers of a job, with `memory` bytes on each of `ranks` ranks."""
    model = job.model.hamiltonian
    parts = [SOLVERS[name].cost(model, settings, ranks, memory) for name, settings in job.settings.items()]
    least, likeliest, most = np.sum([_times(part) for part in parts], axis=0).tolist()
    return Cost(
        bytes_per_rank=max(part.bytes_per_rank for part in parts),
        seconds=likeliest,
        dimension=_largest_dimension(parts),
        grows=any(part.grows for part in parts),
        spread=(least / likeliest, most / likeliest) if 0 < likeliest < math.inf else (1.0, 1.0),
        compiling=sum(part.compiling for part in parts),
    )


def _times(part: Cost) -> Array:
    """Return the least, the likeliest and the most seconds."""
    return part.seconds * np.array([part.spread[0], 1.0, part.spread[1]])


def _largest_dimension(parts: Sequence[Cost]) -> int | None:
    return max((part.dimension for part in parts if part.dimension is not None), default=None)


def require_fit(job: Job, ranks: int, memory: float) -> None:
    """Refuse a job that does not fit into `memory` bytes on each of `ranks` ranks."""
    for name, settings in job.settings.items():
        SOLVERS[name].require_fit(job.model.hamiltonian, settings, ranks, memory)


def group_count(jobs: list[Job], ranks: int, memory: float) -> int:
    """Return the groups of ranks for a scan.

    Each point has one, unless a point needs the memory of more ranks, or would keep the others waiting for long.
    """
    if min(ranks, len(jobs)) == 1:
        return 1
    possible = [job for job in jobs if cost(job, ranks, memory).bytes_per_rank <= memory]

    @functools.cache
    def costs(group_size: int) -> list[Cost]:
        return [cost(job, group_size, memory) for job in possible]

    def seconds(groups: int) -> float:
        return _busiest([point.seconds for point in costs(ranks // groups)], groups)

    groups = min(ranks, len(jobs))
    while groups > 1 and any(point.bytes_per_rank > memory for point in costs(ranks // groups)):
        groups -= 1
    while groups > 1 and seconds(groups // 2) < _WORTH_SHARING * seconds(groups) - _LEAST_SAVING:
        groups //= 2
    return groups


def _busiest(seconds: Sequence[float], groups: int) -> float:
    """Return the time of the group that has most to do."""
    return float(np.bincount(share_out(seconds, groups), seconds).max()) if len(seconds) else 0.0


def _start_times(costs: Sequence[Cost]) -> Array:
    """Return the least, the likeliest and the most seconds that a command takes once, however many points it has."""
    return _START + max(point.compiling for point in costs) * np.array([0, _UNCACHED, 1])


def estimate_for(
    checked: Sequence[Job | InputError], ranks: int, memory: float, slowness: float = _UNTESTED_NODE
) -> dict[str, Any]:
    """Return the memory of the largest point and the time of the command, with `memory` bytes for each rank."""
    jobs = [job for job in checked if isinstance(job, Job)]
    groups = group_count(jobs, ranks, memory)
    costs = [cost(job, ranks // groups, memory) for job in jobs]
    larger = [cost(job, ranks // groups + 1, memory) for job in jobs if ranks % groups]  # it has more chains
    needed = max(point.bytes_per_rank for point in costs + larger)
    work = [_busiest(each, groups) for each in np.transpose([_times(point) for point in costs]).tolist()]
    least, likeliest, most = (slowness * (_start_times(costs) + work)).tolist()
    if least < most:
        least, most = least / _DRIFT, most * _DRIFT
    return {
        "points": len(jobs),
        "ranks": ranks,
        "threads": threads.count(),
        "dimension": _largest_dimension(costs),
        "memory_per_rank_bytes": round(needed),
        "available_per_rank_bytes": round(memory),
        "fits": bool(needed <= memory),
        "seconds": likeliest,
        "seconds_range": [least, most],
        "grows": any(point.grows for point in costs),
        "errors": [str(job) for job in checked if not isinstance(job, Job)],
    }


def node_memory(given: float) -> float:
    """Return the memory of a node that the user has given, or else that of this machine."""
    return given if given < math.inf else memory_per_rank(Alone())


def estimate_job(
    checked: Sequence[Job | InputError],
    ranks: int,
    memory: float,
    per_node: int | None,
    partition: str | None,
    per_rank: int | None,
) -> dict[str, Any]:
    """What the user does not say of a node comes from SLURM, or inside a job or without SLURM from this machine."""
    node = smallest_node(partition) if partition or "SLURM_JOB_ID" not in os.environ else None
    if partition and not node:
        raise checks.reject("--partition", partition, "SLURM does not describe it; give --ranks-per-node and --memory")
    per_node = min(ranks, per_node or (node.cores if node else os.cpu_count() or 1))
    memory = node.memory if node and memory == math.inf else node_memory(memory)
    with threads.using(per_rank or max((node.cores if node else threads.own_cores(Alone())) // per_node, 1)):
        figures = estimate_for(checked, ranks, memory / per_node, _UNTESTED_NODE if node else speed.slowness())
    return figures | {"ranks_per_node": per_node}
