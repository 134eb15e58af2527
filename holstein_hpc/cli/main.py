"""The `holstein` command: its arguments, its log and its exit status. Each command has a file of its own."""

import argparse
import atexit
import codecs
import gc
import os
import re
import signal
import sys
import unicodedata
from collections.abc import Sequence
from types import ModuleType

from .. import __version__
from . import estimate, launch, maxent, merge, model, plot, run, show, slurm, table

_COMMANDS: list[ModuleType] = [run, model, estimate, show, table, plot, maxent, merge, slurm, launch]
_DESCRIPTION = """\
Spectral functions, transport and thermodynamics of electrons coupled to phonons.

A job is a TOML file with a [model] and one or more solvers:
  [ed]       exact diagonalisation with the kernel polynomial method (KPM)
  [qmc]      quantum Monte Carlo: determinant QMC, or the worm algorithm
  [maxent]   maximum entropy, which continues that to real frequencies
  [mps]      matrix-product states for chains and ladders: DMRG and TEBD
  [polaron]  one polaron or a bipolaron on the infinite lattice
  [theory]   Migdal, self-consistent Born, the cumulant expansion and DMFT"""
_EPILOG = """\
To begin, put these lines into job.toml:
  [model]
  omega0 = 1.0
  g = 1.0
  [polaron]
Then:
  holstein run job.toml      (on MPI ranks: mpirun -n 2 holstein run job.toml)
  holstein show job.h5
  holstein plot job.h5

holstein COMMAND --help lists the options of a command. The exit status is 0 when
done, 2 for bad input or too little memory, 75 when stopped with a checkpoint, and
1 otherwise."""
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
_SPELLING = "holstein-spelling"  # the name of our handler of encoding errors
_SPELLED = {
    "−": "-", "–": "-", "±": "+-", "×": "x", "·": "*", "≈": "~", "≤": "<=", "≥": ">=", "→": "->", "√": "sqrt",
    "′": "'", "†": "^+", "↑": "up", "↓": "down", "⟨": "<", "⟩": ">", "²": "^2", "⁺": "+", "⁻": "-", "Σ": "sum",
    "∫": "int", "λ": "lambda", "½": "1/2",
}  # fmt: skip


def _spelled(letter: str) -> str:
    name = unicodedata.name(letter, "").split()
    if letter in _SPELLED or name[:1] != ["GREEK"]:
        plain = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
        return _SPELLED.get(letter) or plain or letter.encode("ascii", "backslashreplace").decode()
    return name[-1].capitalize() if "CAPITAL" in name else name[-1].lower()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Write our symbols in plain letters, for a terminal whose encoding lacks them."""
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="holstein", description=_DESCRIPTION, epilog=_EPILOG, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--version", action="version", version=f"holstein_hpc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for command in _COMMANDS:
        name = command.__name__.rpartition(".")[2]
        added = commands.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
        # No option begins with a digit, so -0.4,0 and -1e-3 are values. argparse has no public way to say that.
        added._negative_number_matcher = re.compile(r"-\.?\d")
        command.add_arguments(added)
        added.set_defaults(work=command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    for variable in _THREAD_VARIABLES:  # our own threads fill the cores; BLAS reads this when it loads
        os.environ[variable] = "1"
    gc.set_threshold(*gc.get_threshold()[:2], 1000)  # Searches of all objects for garbage would slow the imports.
    atexit.register(gc.freeze)  # or Python would search all of Numba for garbage as it ends
    codecs.register_error(_SPELLING, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=_SPELLING)
    if options.work in (run, launch):  # held back until they can answer with a checkpoint
        signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT))
    from .supervisor import supervise

    return supervise(lambda comm: options.work.execute(options, comm), options.work.PARALLEL, options.work is launch)
