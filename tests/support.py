"""Running the command as a user does, and small jobs to run."""

import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from holstein_hpc.runtime.records import Estimate

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
ED_JOB = """
[model]
sites = 5
omega0 = 1.0
g = 1.0

[ed]
electrons = 2
max_phonons = 10
moments = 64
"""
QMC_JOB = """
[model]
sites = 4
omega0 = 1.0
g = 1.0

[qmc]
beta = 2.0
mu = -1.5
samples = 2000
bins = 16
seed = 3
sampler = "lang-firsov"
"""
WORM_CURRENT = 0.5  # the ceiling for its ⟨J(τ)J⟩, whose noise comes from the number of hops and is worst at τ = 0
# PETSc starts MPI inside the test process too, and the traces of that would confuse a launcher.
ENVIRONMENT = dict(os.environ, OMPI_MCA_mpi_yield_when_idle="1")


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def command(*arguments, ranks=1):
    launcher = ["mpirun", "-n", str(ranks)] * (ranks > 1)
    return [*launcher, sys.executable, "-m", "holstein_hpc", *map(str, arguments)]


def placed(words):
    """Keep a launch of more ranks than there are cores on one core, which is another for each worker of pytest.

    There they yield to each other. A rank that yields to a busy test instead would hold up the rest for a time slice.
    """
    if words[:2] != ["mpirun", "-n"] or not all(map(shutil.which, ["taskset", "ompi_info"])):  # MPICH does not yield
        return words
    cores, worker = sorted(os.sched_getaffinity(0)), int(os.environ.get("PYTEST_XDIST_WORKER", "0").strip("gw"))
    return ["taskset", "-c", str(cores[worker % len(cores)])] * (int(words[2]) > len(cores)) + words


def execute(words, status=0, env=None, **options):
    env = ENVIRONMENT | (env or {})
    done = subprocess.run(placed(words), capture_output=True, text=True, timeout=400, env=env, **options)
    assert status is None or done.returncode == status, done.stderr
    return done


def holstein(*arguments, ranks=1, **options):
    return execute(command(*arguments, ranks=ranks), **options)


def start(*arguments, ranks=1):
    words = placed(command(*arguments, ranks=ranks))
    return subprocess.Popen(words, stderr=subprocess.PIPE, text=True, env=ENVIRONMENT)


def sets(**changes):
    """sets(ed__moments=8) is ["--set", "ed.moments=8"]."""
    return [word for key, value in changes.items() for word in ("--set", f"{key.replace('__', '.')}={value}")]


def write(path, text):
    path.write_text(text)
    return path


def wait_for(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_within_errors(estimate, exact, systematic=0.0, ceiling=0.0):
    """Four error bars, and what the Trotter step or the reference may add.

    So that this can fail, that allowance must stay below a quarter of the largest exact value, or below the `ceiling`.
    A stated Trotter error counts towards it, even where it is not allowed for.
    """
    exact, stated = np.asarray(exact), 0.0 if estimate.trotter_error is None else estimate.trotter_error
    assert all(np.isfinite(part).all() for part in (estimate.mean, estimate.error, exact, systematic, stated))
    assert np.size(estimate.mean) > 0
    allowance, size = np.max(4 * estimate.error + np.maximum(systematic, stated)), np.abs(exact).max()
    assert allowance <= max(size / 4, ceiling), f"An allowance of {allowance:.2g} tells nothing about {size:.2g}."
    np.testing.assert_array_less(np.abs(estimate.mean - exact), 4 * estimate.error + systematic + 1e-12)


def assert_agree(one, other, systematic=0.0, ceiling=0.0):
    """Two independent estimates."""
    assert_within_errors(replace(one, error=np.hypot(one.error, other.error)), other.mean, systematic, ceiling)


def part_of(estimate, index):
    return Estimate(*(None if part is None else np.asarray(part)[index] for part in vars(estimate).values()))


def assert_same_ed(result, expected):
    np.testing.assert_allclose(result.energy_by_momentum, expected.energy_by_momentum, atol=1e-9, rtol=0)
    np.testing.assert_allclose(result.phonon_distribution, expected.phonon_distribution, atol=1e-7)
    for name in ("weight_minus", "a_plus", "a_minus"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), atol=1e-6)
    if expected.conductivity:
        np.testing.assert_allclose(result.conductivity.sigma, expected.conductivity.sigma, atol=1e-6)


def assert_same_qmc(result, expected):
    assert (result.samples, result.sampler) == (expected.samples, expected.sampler)
    np.testing.assert_allclose(result.mu, expected.mu, atol=1e-10)
    for name in ("sign", "density", "structure_factor", "green"):
        np.testing.assert_allclose(getattr(result, name).mean, getattr(expected, name).mean, atol=1e-10)
        np.testing.assert_allclose(getattr(result, name).error, getattr(expected, name).error, atol=1e-10)
