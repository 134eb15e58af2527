"""Estimate the dimension, the memory and the rough time of a job."""

import json
from argparse import ArgumentParser, Namespace
from typing import Any

from . import common

PARALLEL = False


def add_arguments(parser: ArgumentParser) -> None:
    common.add_job(parser)
    parser.add_argument("--ranks", type=int, default=1, help="MPI ranks in all (default: 1)")
    parser.add_argument(
        "--ranks-per-node", type=int, help="default: the cores of a node of the partition, or of this one"
    )
    common.add_threads(parser, "its share of a node's cores")
    parser.add_argument("--partition", help="of SLURM, whose nodes the job will run on")
    parser.add_argument("--json", action="store_true", help="the same figures, for a program to read")


def execute(options: Namespace, comm: Any) -> None:
    from ..runtime import checks
    from ..views.reports.estimate import estimate_text
    from ..workflow.estimates import estimate_job
    from ..workflow.scan import checked_jobs

    ranks, per_node = checks.integer("--ranks", options.ranks, 1, 10**6), options.ranks_per_node
    per_node = None if per_node is None else checks.integer("--ranks-per-node", per_node, 1)
    memory, threads = common.node_memory(options), common.threads(options)
    jobs = checked_jobs(common.tables(options))
    figures = estimate_job(jobs, ranks, memory, per_node, options.partition, threads)
    print(json.dumps(figures, indent=2) if options.json else estimate_text(figures))
