"""What a job is expected to cost, how its ranks are dealt out, and what it saves and shows meanwhile."""

import contextlib
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from holstein_hpc import Holstein, ed
from holstein_hpc.ed import planning, solver, twists
from holstein_hpc.ed.result import Moments
from holstein_hpc.ed.settings import EDSettings
from holstein_hpc.ed.spectra.errors import _l1_change, moments_to_compare
from holstein_hpc.greens.kpm import moments_of_poles
from holstein_hpc.runtime.parallel import Alone
from holstein_hpc.runtime.session import Session
from holstein_hpc.workflow.estimates import group_count
from holstein_hpc.workflow.job import Job

GIB = 2**30
PAPER = {"sites": 10, "omega0": 0.4, "lambda": 1.0}


def test_ranks_share_the_points_of_a_scan_if_one_outweighs_the_others():
    def groups(*cutoffs):
        keys = [{"electrons": 4, "max_phonons": cutoff, "momentum": 2} for cutoff in cutoffs]
        return group_count([Job.from_tables({"model": PAPER, "ed": each}) for each in keys], 2, 64 * GIB)

    assert [groups(16, 12, 12), groups(16, 16, 12), groups(3, 1, 1)] == [1, 2, 2]


@pytest.mark.parametrize(
    ("keys", "electrons", "moments"),
    [({"omega0": 1.0, "g": 0.3}, 1, 0), ({"omega0": 0.7, "g": 2.1}, 2, 0), ({"omega0": 1.5, "g": 1.2}, 1, 64)],
)
def test_the_estimate_of_auto_foresees_the_last_cutoff(keys, electrons, moments):
    model, job = Holstein(3, **keys), EDSettings(electrons=electrons, max_phonons="auto", moments=moments)
    least, _, most = planning._last_cutoffs(planning.plan(model.hamiltonian, job, 1, GIB))
    last = ed.solve(model, electrons, "auto", moments=moments).max_phonons
    assert least.basis.limit <= last <= most.basis.limit < 2.5 * last


@settings(max_examples=8)
@given(st.integers(4, 10), st.floats(0.1, 2), st.sampled_from([0, 256]), st.sampled_from([None, 2.0]))
def test_auto_costs_no_less_than_its_first_cutoff_and_stays_within_the_memory(sites, coupling, moments, beta):
    model = Holstein(sites, 0.5, lambda_=coupling).hamiltonian
    job = EDSettings(electrons=1, max_phonons="auto", moments=moments, beta=beta)
    whole, first = (planning.cost(model, each, 1, 4 * GIB) for each in (job, replace(job, max_phonons=4)))
    assert (first.compiling or first.spread == (1, 1)) and whole.spread[0] < 1 < whole.spread[1] < math.inf
    assert whole.seconds > 0.999 * first.seconds
    assert first.bytes_per_rank <= whole.bytes_per_rank <= 4 * GIB


def test_the_memory_holds_a_state_in_double_only_if_the_job_will_refine_it():
    def vectors(coupling, **keys):
        job = EDSettings(electrons=5, max_phonons=18, momentum=0, k=0, **keys)
        cost = planning.cost(Holstein(10, 0.4, lambda_=coupling).hamiltonian, job, 1, 64 * GIB)
        return cost.bytes_per_rank / (4 * cost.dimension)

    assert 5 < vectors(1.0) < 7 and vectors(0.2) > 8 and vectors(1.0, conductivity=True) > 8


@settings(max_examples=20)
@given(st.integers(96, 400), st.floats(0.02, 3), st.integers(0, 2**16))
def test_fewer_moments_tell_the_distance_of_two_spectra_at_the_resolution_of_all(count, widths, seed):
    """Each pole moves by up to some `widths` of a peak."""
    random = np.random.default_rng(seed)
    poles, weights = random.uniform(-0.8, 0.8, 12), random.dirichlet(np.ones(12))[:, None]

    def spectrum(x, known):
        rows = moments_of_poles(x, weights, known)
        return Moments(rows, 0 * rows, 0.0, 0.0, 1.0, np.ones(1), 1.0)

    moved, resolution = poles + widths * np.pi / count * random.random(12), np.pi / count
    exact = _l1_change(spectrum(poles, count), spectrum(moved, count), resolution, False)
    fewer = spectrum(moved, moments_to_compare(count, 10))
    assert fewer.plus.size < 0.8 * count
    assert 0.97 * exact < _l1_change(spectrum(poles, count), fewer, resolution, False, whole_kernel=True) < 1.5 * exact


@pytest.mark.parametrize(("moments", "is_saved"), [(0, False), (2, True)])
def test_a_short_search_saves_its_state_only_if_something_needs_it(moments, is_saved):
    session, saved = Session(Alone()), []
    session.save = lambda name, state, comm, vectors, offset: saved.append(bool(vectors))
    job = EDSettings(electrons=1, max_phonons=3, momentum=0, moments=moments, k=0)
    solver.calculate(Holstein(3, 1.0, g=1.0).hamiltonian, job, session)
    assert saved and any(saved) == is_saved


def test_each_twist_shows_the_progress_of_its_stages(monkeypatch):
    shown = {}

    @contextlib.contextmanager
    def progress(label, work, visible):
        yield lambda done: shown.setdefault(label, []).append(done / work)

    monkeypatch.setattr(twists, "progress", progress)
    ed.solve(Holstein(3, 1.0, g=0.5), 1, 2, moments=8, twists=2)
    for twist in (1, 2):
        [steps] = [done for label, done in shown.items() if label.startswith(f"Twist {twist} of 2, M = 2: Chebyshev")]
        assert len(set(steps)) > 8 and steps == sorted(steps) and steps[-1] == pytest.approx(1)
