"""Print the Hamiltonian of a job, term by term, with its lattice and its momenta."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from . import common

PARALLEL = False


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("job", type=Path, help="a TOML job file; it needs only [model]")
    parser.add_argument(
        "-o", "--output", type=Path, help="also draw the supercell, the zone and the bands to this file"
    )
    common.add_changes(parser)


def execute(options: Namespace, comm: Any) -> None:
    from ..views.reports.model import model_text
    from ..workflow.job import first_model

    tables = common.tables(options)
    model = first_model(tables)
    if options.output:
        from ..views.plots.model import draw_model

        draw_model(model, options.output)
        print(f"Picture: {options.output}\n")
    if "scan" in tables:
        print("This is the first point of the scan. Choose another with --set.\n")
    print(model_text(model))
