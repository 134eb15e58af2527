"""Print the parameters, numbers and warnings of a result or a scan."""

import json
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

PARALLEL = False


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="a result file, or a scan's folder")
    formats = parser.add_mutually_exclusive_group()
    formats.add_argument("--json", action="store_true", help="all keys and numbers, for a program to read")
    formats.add_argument("--csv", metavar="DATASET", nargs="?", const="", help="one table, such as ed/a_plus")


def execute(options: Namespace, comm: Any) -> None:
    from ..storage.checkpoints import warn_of_replacements
    from ..views.reports import summary, tables

    warn_of_replacements([] if options.result.is_dir() else [options.result])
    if options.csv is not None:
        tables.write_csv(options.result, options.csv, sys.stdout)
    elif options.json:
        print(json.dumps(summary.as_json(options.result), indent=2, default=str, allow_nan=False))
    else:
        summary.print_text(options.result)
