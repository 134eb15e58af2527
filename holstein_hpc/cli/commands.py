"""What each command does with its arguments. Each imports only what it needs, to start quickly."""

import json
import logging
import math
import re
import sys
from argparse import Namespace
from pathlib import Path

from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.memory import parse_size
from ..runtime.parallel import Comm, on_root
from ..workflow import job
from ..workflow.checkpoints.stopping import parse_duration
from ..workflow.slurm import scheduler

log = logging.getLogger(__name__)


def _tables(options: Namespace) -> job.Tables:
    return job.overridden(job.read(options.job), job.parse_assignments(options.set))


def _default_output(options: Namespace, tables: job.Tables) -> Path:
    return Path(options.job.stem if "scan" in tables else f"{options.job.stem}.h5")


def _node_memory(options: Namespace) -> float:
    return parse_size(options.memory) if options.memory else math.inf


def _announce(path: Path, comm: Comm) -> None:
    if comm.rank == 0:
        print(f"Result: {path}")


def run(options: Namespace, comm: Comm) -> None:
    import time

    import psutil

    from ..workflow.api import run_job

    tables = on_root(comm, lambda: _tables(options))
    output = options.output or _default_output(options, tables)
    if output.resolve() == options.job.resolve():
        raise InputError(f"The output {output} is the job file itself. Choose another with -o.")
    if not (part := re.fullmatch(r"(\d+)/(\d+)", options.part)):
        raise InputError(f"--part {options.part!r}: give two whole numbers, such as 0/4.")
    limit = math.inf
    if options.time_limit == "slurm":
        limit = on_root(comm, scheduler.time_limit)
    elif options.time_limit:  # counted from the start of the process
        limit = parse_duration(options.time_limit, "--time-limit") - max(
            time.time() - psutil.Process().create_time() - 1, 0
        )
    run_job(
        tables,
        output,
        overwrite=options.overwrite,
        time_limit=limit,
        checkpoint_interval=parse_duration(options.checkpoint_interval, "--checkpoint-interval"),
        memory=_node_memory(options),
        part=(int(part[1]), int(part[2])),
        comm=comm,
    )
    _announce(output, comm)


def estimate(options: Namespace, comm: Comm) -> None:
    from ..views.reports.estimate import estimate_job, estimate_text

    figures = estimate_job(_tables(options), checks.integer("--ranks", options.ranks, 1, 10**6), _node_memory(options))
    print(json.dumps(figures, indent=2) if options.json else estimate_text(figures))


def show(options: Namespace, comm: Comm) -> None:
    from ..views.reports import summary, tables

    if options.csv is not None:
        tables.write_csv(options.result, options.csv, sys.stdout)
    elif options.json:
        print(json.dumps(summary.as_json(options.result), indent=2, default=str, allow_nan=False))
    else:
        summary.print_text(options.result)


def plot(options: Namespace, comm: Comm) -> None:
    from ..views.plots import plot as draw

    output = options.output or Path(f"{str(options.results[0].resolve()).removesuffix('.h5')}.png")
    choices = {
        name: getattr(options, name) for name in ("kind", "observable", "against", "normalise", "window", "k", "log")
    }
    draw(*options.results, output=output, **choices)
    print(f"Picture: {output}")


def maxent(options: Namespace, comm: Comm) -> None:
    from ..maxent.tables import Hints
    from ..workflow.continuation import continue_file

    hints = Hints(options.beta, options.error, options.columns, options.dtau, options.conductivity, options.bins)
    changes = job.parse_assignments(options.set)
    _announce(continue_file(options.file, options.output, hints, changes, options.overwrite, comm), comm)


def merge(options: Namespace, comm: Comm) -> None:
    from ..workflow.merging import merge_files

    merge_files(options.results, options.output, options.overwrite)
    _announce(options.output, comm)


def _wall_time(text: str) -> float:
    if text.strip().upper() in ("UNLIMITED", "INFINITE", "-1"):
        return math.inf
    seconds = parse_duration(text, "--time")
    if seconds and re.fullmatch(r"[\d.]+", text.strip()):
        log.warning("--time %s is taken as seconds. sbatch would read minutes: for those, write %sm.", text, text)
    return seconds or math.inf  # as in sbatch, 0 is no limit


def slurm(options: Namespace, comm: Comm) -> None:
    from ..runtime.files import atomic_write, check_writable
    from ..workflow.slurm.script import Request, script

    tables = _tables(options)
    plain = {
        name: getattr(options, name)
        for name in ("nodes", "ranks_per_node", "array", "launcher", "mpi", "requeue", "name", "partition", "account")
    }
    request = Request(
        job=options.job,
        result=options.result or _default_output(options, tables),
        assignments=options.set,
        node_memory=_node_memory(options),
        seconds=_wall_time(options.time) if options.time else None,
        **plain,
    )
    text = script(tables, request)
    if options.output is None:
        print(text, end="")
        return
    if options.output.is_file() and not options.output.read_bytes().startswith(b"#!"):
        raise InputError(f"{options.output} exists and is not a script. Choose another output with -o.")
    if options.output.suffix == ".h5":
        raise InputError(f"-o {options.output} names the script. Name the result with --result.")
    check_writable(options.output)
    with atomic_write(options.output) as file:
        file.write(text.encode(errors="surrogateescape"))
    print(f"Script: {options.output}")
