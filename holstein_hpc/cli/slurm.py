"""Write a SLURM script, sized from the estimate."""

import logging
import math
import re
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ..runtime.errors import InputError
from . import common

PARALLEL = False


def add_arguments(parser: ArgumentParser) -> None:
    common.add_job(parser)
    parser.add_argument("-o", "--output", type=Path, help="the script (default: standard output)")
    common.add_overwrite(parser, "a script that was changed by hand")
    parser.add_argument("--result", type=Path, help="what the script passes to run -o")
    parser.add_argument("--nodes", type=int, help="default: the fewest that hold the job")
    parser.add_argument("--ranks-per-node", type=int, help="default: a node's sockets for ED, and else its cores")
    common.add_threads(parser, "the cores of a socket for ED, and else 1")
    parser.add_argument("--time", help="default: three times the estimate, more if its range is wide, at most a day")
    parser.add_argument("--array", type=int, metavar="N", help="divide a scan among N array tasks")
    parser.add_argument("--launcher", choices=("mpirun", "srun"), default="mpirun", help="default: mpirun")
    parser.add_argument("--mpi", metavar="TYPE", help="for srun (default: by the MPI library); implies --launcher srun")
    parser.add_argument("--no-requeue", dest="requeue", action="store_false", help="end at the time limit")
    for name in ("name", "partition", "account"):
        parser.add_argument(f"--{name}", help="of the SLURM job")


def _wall_time(text: str) -> float:
    from ..workflow.stopping import parse_duration

    if text.strip().upper() in ("UNLIMITED", "INFINITE", "-1"):
        return math.inf
    seconds = parse_duration(text, "--time")
    if seconds and re.fullmatch(r"[\d.]+", text.strip()):
        logging.getLogger(__name__).warning(
            "--time %s is taken as seconds. sbatch would read minutes: for those, write %sm.", text, text
        )
    return seconds or math.inf  # as in sbatch, 0 is no limit


def _kept_setup(options: Namespace) -> str | None:
    """Return the user's lines in the script that is about to be replaced."""
    from ..runtime.files import check_writable
    from ..workflow.batch_script import setup_of

    output = options.output
    if output.suffix == ".h5":
        raise InputError(f"-o {output} names the script. Name the result with --result.")
    check_writable(output)
    if not output.exists():
        return None
    text = output.read_bytes().decode(errors="surrogateescape")
    if not text.startswith("#!"):
        raise InputError(f"{output} exists and is not a script. Choose another output with -o.")
    setup = setup_of(text)
    if setup is None and not options.overwrite:
        raise InputError(
            f"{output} has lines that this command would lose: it keeps only those in the place that it marks for "
            "modules. Choose another output with -o, or replace it with --overwrite."
        )
    return setup


def execute(options: Namespace, comm: Any) -> None:
    from ..runtime.files import atomic_write
    from ..workflow.batch_script import Request, script

    tables = common.tables(options)
    plain = {
        name: getattr(options, name)
        for name in ("nodes", "ranks_per_node", "array", "launcher", "mpi", "requeue", "name", "partition", "account")
    }
    request = Request(
        job=options.job,
        result=options.result or common.default_output(options, tables),
        assignments=options.set,
        threads=common.threads(options),
        node_memory=common.node_memory(options),
        seconds=_wall_time(options.time) if options.time else None,
        **plain,
    )
    if options.output is None:
        print(script(tables, request), end="")
        return
    text = script(tables, request, _kept_setup(options))
    with atomic_write(options.output) as file:
        file.write(text.encode(errors="surrogateescape"))
    print(f"Script: {options.output}")
