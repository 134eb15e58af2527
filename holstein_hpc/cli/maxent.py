"""Continue a result, or a table of tau, G and error, to real frequencies by maximum entropy."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from . import common

PARALLEL = True


def add_arguments(parser: ArgumentParser) -> None:
    common.add_changes(parser)
    common.add_overwrite(parser)
    parser.add_argument("-o", "--output", type=Path, help="result file")
    parser.add_argument("file", type=Path, help="a result of Monte Carlo or ED, or a table")
    parser.add_argument("--beta", type=float, help="inverse temperature of a table")
    parser.add_argument("--error", type=float, help="error of every G, for a table that has none")
    parser.add_argument("--columns", type=int, nargs="+", metavar="N", help="of tau, G and error, counted from 1")
    parser.add_argument("--dtau", type=float, help="the first column counts time slices of this length")
    parser.add_argument("--bins", action="store_true", help="the columns after tau are independent bins")
    parser.add_argument("--conductivity", action="store_true", help="the table is a current correlator")


def execute(options: Namespace, comm: Any) -> None:
    from ..formats.green_tables import TableOptions
    from ..workflow import job
    from ..workflow.continuation import continue_file

    table_options = TableOptions(
        options.beta, options.error, options.columns, options.dtau, options.conductivity, options.bins
    )
    changes = job.parse_assignments(options.set)
    common.announce(continue_file(options.file, options.output, table_options, changes, options.overwrite, comm), comm)
