"""One Chebyshev step beside sparse matrices, and what the check of a compiled kernel costs."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import tomli_w

from holstein_hpc import Holstein
from holstein_hpc.ed.basis import counting
from holstein_hpc.ed.basis.phonons import PhononBasis
from holstein_hpc.ed.basis.sector import PhononSpace, Sector
from holstein_hpc.ed.product.operators import MatrixFree
from holstein_hpc.runtime.parallel import Alone

from .plane_waves import plane_wave_matrix
from .timing import MIB, PAPER_MODEL, Rows, in_turns, measured, whole_job

_CASES = [(10, 1, 14), (10, 2, 13), (10, 4, 12), (10, 5, 11)]
_WITH_TIMED_CHECKS = """
import sys, time
from holstein_hpc.cli.main import main
from holstein_hpc.ed.product import passes
verify, spent = passes.verify, []
def timed(*arguments):
    start = time.perf_counter()
    verify(*arguments)
    spent.append(time.perf_counter() - start)
passes.verify = timed
main(sys.argv[1:])
print(len(spent), sum(spent))
"""
# The search's own solver, from a random start. It would reach this cutoff only after minutes at the two below it.
_FIRST_STEPS = """
import contextlib, json, sys, time
import numpy as np
from holstein_hpc import Holstein
from holstein_hpc.ed import resources
from holstein_hpc.ed.basis.sector import PhononSpace, Sector
from holstein_hpc.ed.ground.eigensolver import Monitor
from holstein_hpc.ed.ground.search import converge
from holstein_hpc.ed.ground.workspace import Workspace
from holstein_hpc.ed.product.engines import start_engine
from holstein_hpc.ed.settings import EDSettings
from holstein_hpc.runtime.session import Session
model, cutoff, times = Holstein(10, 0.4, lambda_=1.0).hamiltonian, int(sys.argv[1]), []
keys = EDSettings(electrons=5, max_phonons=cutoff, momentum=0, moments=0, precision="single")
def after_step():
    times.append(time.perf_counter())
    if len(times) == 4:
        raise TimeoutError
with Session.of_library(None, 2) as session, contextlib.suppress(TimeoutError):
    planner = resources.Planner(model, keys, cutoff, 1, 21 * 2**30)
    planner.require_fit()
    work, placed = Workspace.start(planner, session, start_engine("auto", session.comm)), planner.for_eigenstates(1)
    sector = Sector(model, (5,), 0, PhononSpace(work.basis, session.comm))
    sector.add_noise(x := np.zeros(sector.size, np.float32), 1)
    converge(work, sector, x, placed.solver, Monitor(sector, after_step, lambda done: None, 1e-9))
planned, step = placed.bytes_per_rank / 2**30, np.median(np.diff(times))
print(json.dumps({"planned GiB": planned, "solver": placed.solver.name, "s a step": step}))
"""


def _compare(sites: int, electrons: int, cutoff: int) -> dict:
    model = Holstein(sites, 0.4, lambda_=1.0)
    sector = Sector(
        model.hamiltonian, (electrons,), 0, PhononSpace(PhononBasis.for_cutoff(model.hamiltonian, cutoff), Alone())
    )
    operator, matrix = MatrixFree(sector), plane_wave_matrix(model, electrons, cutoff, 0)
    states = counting.sector_dimension(model.hamiltonian, (electrons,), cutoff, 0)
    assert matrix.shape == (states, states)
    x, plain = np.zeros(sector.size), np.ones(states)
    sector.add_noise(x, 1)
    y = x.copy()
    single, short = MatrixFree(sector, np.float32), np.array([x, y], np.float32)
    contenders = {
        "single": lambda: single.step(*short, 0.1, 0.2, -1),
        "double": lambda: operator.step(x, y, 0.1, 0.2, -1),
        "csr": lambda: matrix @ plain,
    }
    times = in_turns(contenders, 15)
    row = {"N": sites, "Ne": electrons, "M": cutoff} | {name: 1e9 * took / states for name, took in times.items()}
    return row | {"csr/single": times["csr"] / times["single"]}


def chebyshev() -> Rows:
    """Time a state in ns on one core. Ours is a whole step with its two sums, and SciPy's CSR a bare product."""
    return [_compare(*case) for case in _CASES]


def chebyshev_in_commands() -> Rows:
    """Time a state in ns at N = 10, Ne = 5, from what more moments and their errors add to a whole command."""
    cutoff, rows = 11, []
    bare, model = _compare(10, 5, cutoff), Holstein(10, 0.4, lambda_=1.0).hamiltonian
    states = sum(counting.sector_dimension(model, (electrons,), cutoff, 0) for electrons in (4, 6))
    for k, distinct, more in ((0, 1, 1024), ("all", 6, 192)):  # ±k have one spectrum, and a step gives two moments
        keys = {"electrons": 5, "max_phonons": cutoff, "momentum": 0, "k": k}
        jobs = [{"model": PAPER_MODEL, "ed": keys | {"moments": moments}} for moments in (64, 64 + more)]
        short, long = np.min([[whole_job(job).seconds for job in jobs] for _ in range(2)], axis=0)
        step = float(1e9 * (long - short) / (distinct * states * more / 2))
        rows.append({"k": k, "step": step, "bare": bare["single"], "csr": bare["csr"], "csr/step": bare["csr"] / step})
    return rows


def weighted_cutoff() -> Rows:
    """The energy of five electrons to 3e-4 with "auto", and with the least plain cutoff that is as good."""
    rows, keys = [], {"electrons": 5, "momentum": 0, "moments": 0, "tolerance": 3e-4}
    whole_job({"model": PAPER_MODEL, "ed": keys | {"max_phonons": 10}})  # compiles the kernels
    for cutoff in ("auto", 18):
        run = whole_job({"model": PAPER_MODEL, "ed": keys | {"max_phonons": cutoff}}, threads=2)
        found = run.output.ed
        row = {"cutoff": cutoff, "energy": f"{found.energy:.6f}", "states": int(found.dimension_by_momentum[0])}
        rows.append(row | {"s": run.seconds, "MiB": run.peak_bytes / MIB})
    return rows


def largest_sector() -> Rows:
    """The largest sector of the half-filled ring of 10 within 20 GiB, on two threads. Only its first steps are run."""
    cutoff, model = 25, Holstein(10, 0.4, lambda_=1.0).hamiltonian
    measured([sys.executable, "-c", _FIRST_STEPS, 10])  # compiles the kernels
    run = measured([sys.executable, "-c", _FIRST_STEPS, cutoff])
    row = {"M": cutoff, "states": counting.sector_dimension(model, (5,), cutoff, 0), "GiB": run.peak_bytes / 2**30}
    return [row | json.loads(run.output)]


def kernel_check() -> Rows:
    """Measure the per cent of a command that goes to comparing its compiled kernels with the general one."""
    fast, ground = {"omega0": 1.0, "g": 0.5}, {"moments": 0, "momentum": 0}
    jobs = {
        "open chain": (fast | {"sites": 8, "boundary": "open"}, {"electrons": 4, "max_phonons": 4} | ground),
        "spectra": (PAPER_MODEL | {"sites": 8}, {"electrons": 3, "max_phonons": 7, "moments": 64}),
        "large sector": (PAPER_MODEL, {"electrons": 4, "max_phonons": 11} | ground),
        "bond phonons": (fast | {"sites": 8, "coupling": "bond"}, {"electrons": 4, "max_phonons": 6, "moments": 0}),
        "one electron": (fast | {"sites": 32}, {"electrons": 1, "max_phonons": 4, "moments": 0}),
        "no phonons": (
            fast | {"sites": 14, "spinful": True, "hubbard_u": 4.0},
            {"electrons": 10, "max_phonons": 0} | ground,
        ),
        "finite temperature": (
            fast | {"sites": 4},
            {"electrons": 2, "max_phonons": 9, "beta": 1.0, "moments": 32, "k": 0},
        ),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (model, keys) in jobs.items():
            (job := Path(folder, "job.toml")).write_text(tomli_w.dumps({"model": model, "ed": keys}))
            words = [sys.executable, "-c", _WITH_TIMED_CHECKS, "run", job, "--overwrite", "--threads=1"]
            run = [measured(words) for _ in range(2)][-1]  # the first compiles the kernels
            checks, seconds = run.output.split()[-2:]
            rows.append(
                {"work": name, "s": run.seconds, "checks": int(checks), "%": 100 * float(seconds) / run.seconds}
            )
    return rows
