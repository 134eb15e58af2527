"""Today's code beside the last release. New terms should cost nothing where a job does not use them."""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from .timing import Rows, measured

_COMMIT = "c734527"
_TURNS = 2
_QMC = "qmc.solve(Holstein({}), seed=1, trotter='off', bins=2, {})"
_RING, _SQUARE = "32, 0.4, lambda_=1.0", "8, 1.0, g=1.0, dimensions=2, spinful=True"
_WORK = {
    "ED, ring of 10, Ne = 4": "ed.solve(Holstein(10, 0.4, lambda_=1.0), 4, 10, momentum=0, k=0, moments=128)",
    "ED, ring of 10, Ne = 1": "ed.solve(Holstein(10, 0.4, lambda_=1.0), 1, 14, momentum=0, moments=0)",
    "ED, ring of 8, 4↑4↓": "ed.solve(Holstein(8, 1, g=0.7, spinful=True, hubbard_u=4), 8, 6, momentum=4, moments=0)",
    "Lang–Firsov, ring of 32": _QMC.format(_RING, "beta=8.0, samples=6000, mu=-2.3, sampler='lang-firsov'"),
    "HMC, ring of 32": _QMC.format(_RING, "beta=8.0, samples=300, mu=-2.3, warmup=50, sampler='hmc'"),
    "HMC, 8×8": _QMC.format(_SQUARE, "beta=5.0, samples=30, density=1.0, warmup=20, sampler='hmc', **DENSE"),
    "worm, ring of 32": _QMC.format(_RING, "beta=8.0, samples=2000, mu=-2.3, warmup=50, sampler='worm'"),
    "warm ED, ring of 4": "ed.solve(Holstein(4, 1.0, g=0.6), 0, 14, beta=1.0, k=0, moments=256)",
    "ED, U = 1000": "ed.solve(Holstein(6, 1, g=0.5, spinful=True, hubbard_u=1e3), 6, 7, momentum=0, moments=0)",
    "pair": "polaron.solve(Holstein(omega0=1.0, g=1.0, spinful=True, hubbard_u=1.0), electrons=2, tolerance=1e-5)",
    "polaron": "polaron.solve(Holstein(omega0=0.4, lambda_=1.0), k=[0, 0.5], tolerance=1e-7, moments=128)",
}
_PROGRAM = """
import logging, sys, time
from holstein_hpc import Holstein, ed, polaron, qmc
logging.disable(logging.WARNING)
times, DENSE = [], {"fermions": "dense"} if hasattr(qmc.QMCResult, "fermions") else {}
if "DENSE" in sys.argv[1]:
    qmc.solve(Holstein(4, 1.0, g=1.0, spinful=True), 0.2, 2, mu=0, bins=2, warmup=0, sampler="hmc", **DENSE)
for _ in range(int(sys.argv[2])):  # the first loads the kernels
    start = time.process_time()
    eval(sys.argv[1])
    times.append(time.process_time() - start)
print(min(times))
"""


def last_release() -> Rows:
    """Processor seconds of the same calculations, the best of several turns."""
    return _compared(_WORK, _TURNS, 3)


def dense_release() -> Rows:
    """The same for 40 dense trajectories on 16×16, of which the first 30 tune the step."""
    options = "beta=5.0, samples=10, density=1.0, warmup=30, sampler='hmc', **DENSE"
    return _compared({"HMC, 16×16": _QMC.format(_SQUARE.replace("8", "16"), options)}, 1, 1)


def _compared(works: dict[str, str], turns: int, repeats: int) -> Rows:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", _COMMIT, "holstein_hpc"], capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder)
        homes = {"release": Path(folder), "now": Path.cwd()}
        for name, work in works.items():
            best = dict.fromkeys(homes, float("inf"))
            for code, home in [*homes.items()] * turns:
                run = measured(["env", "-C", home, f"PYTHONPATH={home}", sys.executable, "-c", _PROGRAM, work, repeats])
                best[code] = min(best[code], json.loads(run.output))
            rows.append({"work": name} | best | {"ratio": best["now"] / best["release"]})
    return rows
