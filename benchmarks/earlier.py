"""Today's code beside an earlier commit of this repository."""

import io
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from holstein_hpc import load

from .timing import Rows, measured

_COMMIT = "4f87b58"
_TRAJECTORIES = """
import time; from holstein_hpc import Holstein, qmc
def seconds(count):
    start = time.process_time()
    qmc.solve(Holstein(16, 1.0, g=1.0, dimensions=2), 5.0, count, mu=-1.0, sampler="hmc", warmup=6, bins=2, seed=1{})
    return time.process_time() - start
qmc.solve(Holstein(4, 1.0, g=1.0), 1.0, 2, mu=-1.0, sampler="hmc", warmup=0, bins=2)
print(seconds(6) / 12)
"""


@contextmanager
def _earlier_code() -> Iterator[list[str]]:
    """The words before a command that make it run that commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", _COMMIT, "holstein_hpc"], capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder)
        yield ["env", "-C", folder, f"PYTHONPATH={folder}"]


def earlier_hybrid() -> Rows:
    """Seconds of a trajectory on 16×16 at β = 5, ω0 = g = 1."""
    with _earlier_code() as earlier:
        ways = {"earlier": (earlier, ""), "now": ([], ", trotter='off'")}
        turns = [
            {
                n: float(measured([*w, sys.executable, "-c", _TRAJECTORIES.format(o)]).output)
                for n, (w, o) in ways.items()
            }
            for _ in range(2)
        ]
    best = {name: min(turn[name] for turn in turns) for name in ways}
    return [best | {"ratio": best["earlier"] / best["now"]}]


def earlier_ed() -> Rows:
    """The whole of jobs/ed.toml on two ranks. Today's run has as many moments as give the earlier resolution."""
    job, rows = Path("jobs/ed.toml").resolve(), []
    moments = tomllib.loads(job.read_text())["ed"]["moments"]
    with _earlier_code() as earlier, tempfile.TemporaryDirectory() as folder:
        for name, words, count in (("earlier", earlier, moments), ("now", [], round(0.79 * moments))):
            output = Path(folder, f"{name}.h5")
            command = ["mpirun", "-n", 2, *words, sys.executable, "-m", "holstein_hpc"]
            command += ["run", job, "-o", output, "--overwrite"]
            measured([*command, "--set=ed.max_phonons=9", "--set=ed.moments=4"])  # fills the compile cache
            run, found = measured([*command, f"--set=ed.moments={count}"]), load(output).ed
            row = {
                "code": name,
                "s": run.seconds,
                "MiB a rank": run.peak_bytes / 2**20,
                "energy": f"{found.energy:.10f}",
            }
            rows.append(row | {"resolution": 3.14159 * found.moments.half_width / count})
    return [*rows, {"ratio": rows[0]["s"] / rows[1]["s"]}]
