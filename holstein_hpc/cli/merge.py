"""Join independent QMC runs of one job."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from . import common

PARALLEL = False


def add_arguments(parser: ArgumentParser) -> None:
    common.add_overwrite(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, help="result file")
    parser.add_argument("results", type=Path, nargs="+", help="result files with different seeds")


def execute(options: Namespace, comm: Any) -> None:
    from ..workflow.merging import merge_files

    merge_files(options.results, options.output, options.overwrite)
    common.announce(options.output, comm)
