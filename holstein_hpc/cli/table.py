"""Write a scan as CSV: a row for each point, with its numbers, errors and warnings."""

import io
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from . import common

PARALLEL = False
_SPREADSHEETS = ".xlsx", ".xls", ".ods"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("scan", type=Path, help="a scan's folder, or one result")
    parser.add_argument("-o", "--output", type=Path, help="the CSV file (default: standard output)")
    common.add_overwrite(parser, "a file that is not such a table")


def execute(options: Namespace, comm: Any) -> None:
    import h5py

    from ..runtime.errors import InputError
    from ..runtime.files import atomic_write, check_writable
    from ..views.reports.tables import is_scan_table, write_csv

    if options.output is None:
        write_csv(options.scan, "", sys.stdout)
        return
    if options.output.is_file() and h5py.is_hdf5(options.output):
        raise InputError(f"{options.output} is a result, and not a table. Choose another output with -o.")
    if options.output.suffix.lower() in _SPREADSHEETS:
        raise InputError(f"The table is CSV, which spreadsheets open. Name it {options.output.with_suffix('.csv')}.")
    check_writable(options.output, options.overwrite or is_scan_table(options.output))
    write_csv(options.scan, "", text := io.StringIO())
    with atomic_write(options.output) as file:
        file.write(text.getvalue().encode("utf-8-sig"))  # without the mark, Excel would garble the Greek letters
    print(f"Table: {options.output}")
