"""What a job will cost, from counting alone."""

import math
from dataclasses import dataclass

from ..ed.basis import counting
from ..ed.solver import plan
from ..qmc import planning as qmc_planning
from .job import Job


@dataclass(frozen=True)
class Cost:
    bytes_per_rank: float
    seconds: float
    dimension: int | None  # of the largest ED sector that is searched


def cost(job: Job, ranks: int, memory: float = math.inf) -> Cost:
    """With `memory` bytes on each of `ranks` ranks. For max_phonons = "auto", that of the first cutoff."""
    sizes, seconds, dimension = [], 0.0, None
    if job.ed:
        planner = plan(job.model, job.ed, ranks, memory)
        sizes.append(planner.bytes_per_rank)
        seconds += planner.seconds
        sectors, cutoff = job.ed.selected("momentum", job.model), planner.basis.max_phonons
        dimension = max(counting.sector_dimension(job.model, job.ed.electrons, cutoff, j) for j in sectors)
    if job.qmc:
        sizes.append(qmc_planning.bytes_per_rank(job.model, job.qmc, ranks))
        seconds += qmc_planning.seconds(job.model, job.qmc, ranks)
    if job.maxent:
        seconds += 0.02 * (job.maxent.mock_runs + 4) * (job.model.volume / 2 + 2) / ranks
    return Cost(max(sizes), seconds, dimension)


def require_fit(job: Job, ranks: int, memory: float) -> None:
    if job.ed:
        plan(job.model, job.ed, ranks, memory).require_fit()
    if job.qmc:
        qmc_planning.require_fit(job.model, job.qmc, ranks, memory)
