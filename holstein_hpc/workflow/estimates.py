"""What a job will cost, from counting alone."""

import math

from ..runtime.records import Cost
from .job import Job
from .solvers import SOLVERS


def cost(job: Job, ranks: int, memory: float = math.inf) -> Cost:
    """With `memory` bytes on each of `ranks` ranks."""
    costs = [
        SOLVERS[name].module("planning").cost(job.model.hamiltonian, one, ranks, memory)
        for name, one in job.settings.items()
    ]
    return Cost(
        bytes_per_rank=max(one.bytes_per_rank for one in costs),
        seconds=sum(one.seconds for one in costs),
        dimension=max((one.dimension for one in costs if one.dimension is not None), default=None),
        grows=any(one.grows for one in costs),
    )


def require_fit(job: Job, ranks: int, memory: float) -> None:
    for name, settings in job.settings.items():
        SOLVERS[name].module("planning").require_fit(job.model.hamiltonian, settings, ranks, memory)
