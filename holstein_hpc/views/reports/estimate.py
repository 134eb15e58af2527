"""`holstein estimate`: what a job or a scan will cost."""

import math
import os
from typing import Any

from ...runtime.memory import memory_per_rank, size_text
from ...runtime.parallel import Alone
from ...runtime.progress import duration_text
from ...workflow.estimates import cost
from ...workflow.job import Job, Tables
from ...workflow.scan import group_count, point_jobs


def estimate_for(tables: Tables, ranks: int, memory: float) -> dict[str, Any]:
    """With `memory` bytes for each rank. Of a scan, the largest point and the whole time."""
    checked = point_jobs(tables).values() if "scan" in tables else [Job.from_tables(tables)]
    jobs = [job for job in checked if isinstance(job, Job)]
    groups = group_count(jobs, ranks, memory)
    costs = [cost(job, ranks // groups, memory) for job in jobs]
    sizes = {ranks // groups, math.ceil(ranks / groups)}  # a larger group has more chains
    needed = max(cost(job, size, memory).bytes_per_rank for job in jobs for size in sizes)
    return {
        "points": len(jobs),
        "ranks": ranks,
        "dimension": max((one.dimension for one in costs if one.dimension is not None), default=None),
        "memory_per_rank_bytes": round(needed),
        "available_per_rank_bytes": round(memory),
        "fits": bool(needed <= memory),
        "seconds": max(sum(one.seconds for one in costs) / groups, *(one.seconds for one in costs)),
        "grows": any(job.ed is not None and job.ed.max_phonons == "auto" for job in jobs),
        "errors": [str(job) for job in checked if not isinstance(job, Job)],
    }


def node_memory(given: float) -> float:
    """That of this machine, unless the user has given one."""
    return given if given < float("inf") else memory_per_rank(Alone())


def estimate_job(tables: Tables, ranks: int, given_memory: float) -> dict[str, Any]:
    return estimate_for(tables, ranks, node_memory(given_memory) / min(ranks, os.cpu_count() or 1))


def estimate_text(figures: dict[str, Any]) -> str:
    verdict = "fits into" if figures["fits"] else "does NOT fit into"
    lines = [f"Points:        {figures['points']}"] * (figures["points"] > 1)
    if figures["dimension"] is not None:
        lines.append(f"Dimension:     {figures['dimension']:,} states in the largest sector searched")
    lines += [
        f"Memory a rank: {size_text(figures['memory_per_rank_bytes'])}, which {verdict} "
        f"{size_text(figures['available_per_rank_bytes'])}",
        f"Time:          roughly {duration_text(figures['seconds'])} on {figures['ranks']} rank(s)",
    ]
    lines += ['These hold for the first cutoff; max_phonons = "auto" grows from there.'] * figures["grows"]
    return "\n".join(lines + [f"A point will fail: {error}" for error in figures["errors"]])
