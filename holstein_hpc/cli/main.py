"""The `holstein` command: its arguments, its log and its exit status. The work is in commands.py."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from .. import __version__

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="holstein",
        description="Photoemission spectra of the Holstein model.",
        epilog="Exit status: 0 done, 2 bad input or too little memory, 75 stopped with a checkpoint, 1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"holstein_hpc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, output: str = "") -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in ("run", "estimate", "slurm"):
            added.add_argument("job", type=Path, help="a TOML job file")
            added.add_argument("--memory", metavar="SIZE", help="memory of a node, such as 16G")
        if name in ("run", "estimate", "slurm", "maxent"):
            added.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="TABLE.KEY=VALUE",
                help="change a key of the job",
            )
        if name in ("run", "maxent", "merge"):
            added.add_argument("--overwrite", action="store_true", help="replace an existing result")
        if output:
            added.add_argument("-o", "--output", type=Path, required=name == "merge", help=output)
        return added

    run = command(
        "run", "run, resume or extend a job", "result file, or a scan's folder (default: named after the job)"
    )
    run.add_argument(
        "--time-limit",
        metavar="TIME",
        help="save and exit with 75 after, say, 90s or 2h; slurm: before the job ends",
    )
    run.add_argument("--checkpoint-interval", metavar="TIME", default="10m", help="default: 10m")
    run.add_argument("--part", metavar="I/N", default="0/1", help="only points I, I+N, ... of a scan, counted from 0")

    estimate = command("estimate", "dimension, memory and rough time of a job")
    estimate.add_argument("--ranks", type=int, default=1, help="MPI ranks in all (default: 1)")
    estimate.add_argument("--json", action="store_true")

    show = command("show", "parameters, results and warnings of a result or a scan")
    show.add_argument("result", type=Path)
    formats = show.add_mutually_exclusive_group()
    formats.add_argument("--json", action="store_true")
    formats.add_argument("--csv", metavar="DATASET", nargs="?", const="", help="one table, such as ed/a_plus")

    plot = command("plot", "draw results or a scan", "PNG, PDF or SVG file (default: named after the result)")
    plot.add_argument("results", type=Path, nargs="+")
    plot.add_argument(
        "--kind",
        default="auto",
        help="stack, map, dos, overlay, weights, conductivity, residuals, green, ...",
    )
    plot.add_argument("--observable", help="of a scan, such as kinetic_energy or sign")
    plot.add_argument("--against", metavar="TABLE.KEY", help="the scanned key on the horizontal axis")
    plot.add_argument("--normalise", "--normalize", action="store_true", help="divide by the value without coupling")
    plot.add_argument("--window", type=float, nargs=2, metavar=("MIN", "MAX"), help="range of the horizontal axis")
    plot.add_argument("--k", type=int, nargs="+", metavar="INDEX", help="only these momenta")
    plot.add_argument("--log", action="store_true", help="logarithmic scale for an observable or a map")

    maxent = command("maxent", "real frequencies from a result, or from a table of tau, G, error", "result file")
    maxent.add_argument("file", type=Path)
    maxent.add_argument("--beta", type=float, help="inverse temperature of a table")
    maxent.add_argument("--error", type=float, help="error of every G, for a table that has none")
    maxent.add_argument("--columns", type=int, nargs="+", metavar="N", help="of tau, G and error, counted from 1")
    maxent.add_argument("--dtau", type=float, help="the first column counts time slices of this length")
    maxent.add_argument("--bins", action="store_true", help="the columns after tau are independent bins")
    maxent.add_argument("--conductivity", "--bosonic", action="store_true", help="the table is a current correlator")

    merge = command("merge", "join independent QMC runs of one job", "result file")
    merge.add_argument("results", type=Path, nargs="+")

    slurm = command("slurm", "write a batch script sized from the estimate", "the script (default: standard output)")
    slurm.add_argument("--result", type=Path, help="what the script passes to run -o")
    slurm.add_argument("--nodes", type=int, help="default: the fewest that hold the job")
    slurm.add_argument("--ranks-per-node", type=int, help="default: the cores of a node of the partition")
    slurm.add_argument("--time", help="default: three times the estimate, at most a day")
    slurm.add_argument("--array", type=int, metavar="N", help="divide a scan among N array tasks")
    slurm.add_argument("--launcher", choices=("mpirun", "srun"), default="mpirun")
    slurm.add_argument("--mpi", metavar="TYPE", help="for srun, such as pmix or pmi2; implies --launcher srun")
    slurm.add_argument("--no-requeue", dest="requeue", action="store_false", help="end at the time limit")
    for name in ("name", "partition", "account"):
        slurm.add_argument(f"--{name}")

    launch = command("launch", "run mpirun or srun so that the ranks can save when the job is stopped")
    launch.add_argument("--requeue", action="store_true", help="queue the SLURM job again if its time ran out")
    launch.add_argument("launcher")
    launch.add_argument("words", nargs=argparse.REMAINDER, metavar="...")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    for variable in _THREAD_VARIABLES:  # ranks, not threads, fill the cores; BLAS reads this when it loads
        os.environ[variable] = "1"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if options.command == "launch":
        from ..runtime.errors import BAD_INPUT, InputError
        from ..workflow.slurm.relay import relay

        try:
            return relay([options.launcher, *options.words], options.requeue)
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            return BAD_INPUT
    if options.command == "run":
        import signal

        # Held back until the run can answer with a checkpoint.
        signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT))
    from . import commands
    from .supervisor import supervise

    return supervise(
        lambda comm: getattr(commands, options.command)(options, comm), options.command in ("run", "maxent")
    )
