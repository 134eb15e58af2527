"""Run mpirun or srun so that the ranks can save when the job is stopped."""

from argparse import REMAINDER, ArgumentParser, Namespace
from typing import Any

PARALLEL = False


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--requeue", action="store_true", help="queue the SLURM job again if its time ran out")
    parser.add_argument("launcher", help="mpirun or srun")
    parser.add_argument("words", nargs=REMAINDER, metavar="...", help="its options, and the command that it starts")


def execute(options: Namespace, comm: Any) -> int:
    from ..workflow.launcher import relay

    return relay([options.launcher, *options.words], options.requeue)
