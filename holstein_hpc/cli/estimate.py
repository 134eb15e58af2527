"""Dimension, memory and rough time of a job."""

import json
from argparse import ArgumentParser, Namespace
from typing import Any

from ..runtime import checks
from . import common

PARALLEL = False


def add_arguments(parser: ArgumentParser) -> None:
    common.add_job(parser)
    parser.add_argument("--ranks", type=int, default=1, help="MPI ranks in all (default: 1)")
    parser.add_argument("--json", action="store_true")


def execute(options: Namespace, comm: Any) -> None:
    from ..views.reports.estimate import estimate_text
    from ..workflow.sizing import estimate_job

    figures = estimate_job(
        common.tables(options), checks.integer("--ranks", options.ranks, 1, 10**6), common.node_memory(options)
    )
    print(json.dumps(figures, indent=2) if options.json else estimate_text(figures))
