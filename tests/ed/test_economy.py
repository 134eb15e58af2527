"""Large sectors compute an error only as well as an error needs, and tell how far they are."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from holstein_hpc import Holstein, Stopped, ed, load, run_job
from holstein_hpc.ed import resources, zero_temperature
from holstein_hpc.ed.basis.phonons import PhononBasis
from holstein_hpc.ed.basis.sector import PhononSpace, Sector
from holstein_hpc.ed.basis.terms import hamiltonian
from holstein_hpc.ed.ground.state import measure
from holstein_hpc.ed.product.operators import MatrixFree
from holstein_hpc.ed.settings import EDSettings
from holstein_hpc.ed.spectra.errors import _l1_change, spectrum_truncation
from holstein_hpc.runtime import threads
from holstein_hpc.runtime.parallel import Alone
from holstein_hpc.runtime.tasks import Task
from holstein_hpc.workflow.batch_session import Conditions
from holstein_hpc.workflow.job import Job
from holstein_hpc.workflow.run import run_one
from tests.support import holstein, write

RING, KEYS = Holstein(6, 0.6, lambda_=0.7, twist=0.3), {"momentum": 0, "moments": 96}


def noise_in(model, electrons, basis):
    sector = Sector(model.hamiltonian, (electrons,), 1, PhononSpace(basis, Alone()))
    sector.add_noise(x := np.zeros(sector.size), 1)
    return sector, x


@settings(max_examples=10)
@given(st.integers(3, 6), st.integers(4, 7), st.integers(0, 2))
def test_a_vector_that_is_cut_down_has_the_rows_that_the_lower_cutoff_holds(sites, cutoff, step):
    model = Holstein(sites, 1.0, g=1.0)
    basis = PhononBasis.for_cutoff(model.hamiltonian, cutoff)
    (high, x), (low, _) = (noise_in(model, 2, each) for each in (basis, basis.nested_cutoffs[step]))
    back = high.embed(low.phonons, low.embed(high.phonons, x))
    kept = high.phonons.labels.weighted_number <= low.phonons.basis.limit
    np.testing.assert_array_equal(high.rows_of(back), high.rows_of(x) * kept[:, None])


def test_condensed_rows_give_the_occupations_of_the_whole_vector():
    sector, x = noise_in(RING, 2, PhononBasis.for_cutoff(RING.hamiltonian, 12))
    assert sector.condensed(x)[1].size < x.size / 100
    removed = [sector.transfer(x, k, -1, 0)[1] for k in range(6)]
    np.testing.assert_allclose(measure(sector, x).occupation, [one @ one for one in removed], atol=1e-13)


def solved(model, electrons, cutoff, is_large, **keys):
    """Return the result, and the reals that were multiplied with H."""
    work, step = [], MatrixFree.step
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(MatrixFree, "step", lambda self, x, *rest: (work.append(x.size), step(self, x, *rest))[1])
        patch.setattr(resources, "_SINGLE_FROM", 0 if is_large else np.inf)
        patch.setattr(zero_temperature, "_QUICK_SPECTRA", 0 if is_large else np.inf)
        patch.setattr(zero_temperature, "_moments_above", lambda *_: None)
        return ed.solve(model, electrons, cutoff, **keys), sum(work)


def test_a_large_sector_states_the_same_errors_for_less_work():
    (large, less), (small, more) = (solved(RING, 3, 10, is_large, **KEYS) for is_large in (True, False))
    assert less < 0.7 * more
    assert large.truncation_error == pytest.approx(small.truncation_error, rel=0.1)
    for name in ("addition_threshold", "removal_threshold"):
        assert getattr(large, name) == pytest.approx(getattr(small, name), abs=0.05 * small.truncation_error)
    np.testing.assert_allclose(large.weight_minus, small.weight_minus, atol=0.01 * small.energy_truncation_error)
    assert large.moments.half_width == pytest.approx(small.moments.half_width, rel=0.015)
    assert large.spectrum_error.max() == pytest.approx(small.spectrum_error.max(), rel=0.15)
    assert (large.spectrum_error > 0.85 * small.spectrum_error).all()


def test_states_that_are_cut_down_give_the_error_of_separate_runs():
    """Three electrons on 3×3 have two ground states in one sector."""
    model, keys = Holstein(3, 2.0, g=0.3, lattice="square"), {"momentum": 0, "moments": 16, "k": 0}
    runs = [solved(model, 3, cutoff, False, **keys)[0] for cutoff in (0, 2, 4)]
    resolution = np.pi * runs[-1].moments.half_width / 16
    expected = spectrum_truncation([run.moments for run in runs], resolution, is_thermal=False)[1]
    assert runs[-1].degeneracy == 2
    np.testing.assert_allclose(runs[-1].spectrum_error, expected, rtol=0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("keys", "electrons", "cutoff"),
    [({"sites": 5, "omega0": 0.9, "lambda_": 0.8}, 1, 8), ({"sites": 5, "omega0": 0.7, "lambda_": 1.1}, 2, 11)],
)
def test_the_errors_of_a_large_sector_cover_the_distance_from_a_far_higher_cutoff(keys, electrons, cutoff):
    found = solved(Holstein(**keys), electrons, cutoff, True, moments=128)[0]
    far = solved(Holstein(**keys), electrons, cutoff + 8, True, moments=192)[0]
    true = _l1_change(far.moments, found.moments, np.pi * found.moments.half_width / 128, is_thermal=False)
    assert (true < found.spectrum_error).all()
    assert true.max() > found.spectrum_error.max() / 10
    assert abs(found.addition_threshold - far.addition_threshold) < 1.2 * found.truncation_error


@pytest.mark.long
def test_a_large_sector_survives_stops_and_other_ranks(tmp_path):
    keys = {"electrons": 3, "max_phonons": 11, "momentum": 0, "moments": 96, "k": [0, 1, 2, 3]}
    tables = {"model": {"sites": 8, "omega0": 0.8, "lambda": 0.8}, "ed": keys}
    whole = run_job(tables, tmp_path / "whole.h5").ed
    conditions = Conditions(2.0**40, lambda: any(tmp_path.glob("job.h5.checkpoint/*below*sharp*")), 600, False)
    with pytest.raises(Stopped):
        run_one(Job.from_tables(tables), tmp_path / "job.h5", Alone(), conditions)
    holstein("run", write(tmp_path / "job.toml", load(tmp_path / "job.h5").job), "-o", tmp_path / "job.h5", ranks=2)
    resumed = load(tmp_path / "job.h5").ed
    np.testing.assert_allclose(resumed.a_plus, whole.a_plus, atol=1e-4)
    np.testing.assert_allclose(resumed.spectrum_error, whole.spectrum_error, rtol=0.02)


@pytest.mark.parametrize("keys", [{"conductivity": True, "momentum": 0, "precision": "single"}, {"beta": 4.0}])
def test_every_stage_names_its_cutoff_and_advances_within_a_task(monkeypatch, keys):
    fractions, reached = {}, Task.reached

    @contextlib.contextmanager
    def phase(session, label, work):
        monkeypatch.setattr(Task, "reached", lambda task, done: (seen.append(done), reached(task, done)))
        seen = fractions.setdefault(label, [])
        yield

    monkeypatch.setattr("holstein_hpc.runtime.session.Session.phase", phase)
    if "beta" in keys:
        ed.solve(Holstein(2, 1.0, g=1.0), 1, 6, moments=0, **keys)
    else:
        ed.solve(RING, 3, 10, moments=8, k=0, **keys)
        assert "M = 8, for the error at M = 10: Ground state of sector 0" in fractions
    for label, seen in fractions.items():
        if not label.startswith("Maximum entropy"):
            assert re.match(r"M = \d+", label)
            assert any(0 < done < 1 for done in seen) or label == "M = 10: Ground state of sector 0"


def test_threads_take_an_eigensolver_that_they_can_share():
    keys = EDSettings(electrons=3, max_phonons=30, precision="double")
    planner = resources.Planner(RING.hamiltonian, keys, 30, 1, 2.0**40)
    assert planner.for_eigenstates(1).solver in resources.KRYLOV
    with threads.using(2):
        assert planner.for_eigenstates(1).solver == resources.DESCENT


@pytest.mark.parametrize(("electrons", "has_links"), [(0, False), (1, True), (5, True), (6, False)])
def test_the_product_follows_no_link_where_no_phonon_couples(electrons, has_links):
    phonons = PhononSpace(PhononBasis.for_cutoff(RING.hamiltonian, 3), Alone())
    sector = Sector(RING.hamiltonian, (electrons,), 0, phonons)
    assert hamiltonian(sector).densities.kinds.any() == has_links
