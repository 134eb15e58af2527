"""Cutoffs that weigh the modes, and the truncation error of spectra at zero temperature."""

import itertools
import zlib

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from holstein_hpc import Holstein, Stopped, ed, load, run_job
from holstein_hpc.ed.basis import configurations
from holstein_hpc.ed.basis.modes import phonon_modes
from holstein_hpc.ed.basis.phonons import PhononBasis
from holstein_hpc.ed.basis.sector import PhononSpace, Sector
from holstein_hpc.ed.ground import cutoffs, state
from holstein_hpc.ed.ground.cutoffs import next_weights
from holstein_hpc.ed.ground.truncation import static_states
from holstein_hpc.ed.product.assembly import local_matrix
from holstein_hpc.ed.product.operators import MatrixFree
from holstein_hpc.runtime.parallel import Alone
from holstein_hpc.workflow.job import Job
from holstein_hpc.workflow.run import run_one
from tests.support import holstein, write
from tests.workflow.test_checkpoints import stop_after

PEIERLS = {"sites": 8, "omega0": 0.5, "lambda": 1.1, "twist": 1}
AUTO = {"electrons": 4, "max_phonons": "auto", "tolerance": 2e-3, "moments": 0, "momentum": 0}


def sector_of(model, electrons, limit, weights=()):
    basis = PhononBasis.for_cutoff(model.hamiltonian, limit, weights=weights)
    return Sector(model.hamiltonian, (electrons,), 1, PhononSpace(basis, Alone()))


def occupations_of(sector):
    """Return n_m as [row, mode], from the amplitudes of the links that lower."""
    local, rows = sector.local, []
    for block, row in ((b, r) for b, count in enumerate(np.diff(local.block_start)) for r in range(count)):
        rows.append(np.zeros(local.basis.modes.count, int))
        for links, index in ((local.outer, block), (local.inner, row)):
            lowering = slice(links.first[index], links.first_raising[index])
            rows[-1][links.kind[lowering] // 2] = np.rint(links.amplitude[lowering] ** 2)
    return np.array(rows)


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4).map(tuple), st.integers(0, 9))
def test_configurations_are_numbered_by_their_weighted_phonon_numbers(weights, limit):
    every = (np.multiply(n, weights) for n in itertools.product(range(limit + 1), repeat=len(weights)))
    expected = sorted(tuple(np.cumsum(one[::-1])[::-1]) for one in every if one.sum() <= limit)
    assert configurations.count_within(weights, limit) == len(expected)
    np.testing.assert_array_equal(configurations.tails_of(weights, limit, np.arange(len(expected)))[:-1].T, expected)


@pytest.mark.parametrize(("coupling", "electrons"), [("site", 1), ("site", 2), ("bond", 2), ("peierls", 2)])
def test_a_weighted_basis_is_a_part_of_a_plain_one(coupling, electrons):
    model = Holstein(5, 1.0, g=0.6, coupling=coupling)
    weights = (3, 2, 7, 2, 4)[: phonon_modes(model.hamiltonian).count]
    plain, weighted = sector_of(model, electrons, 6), sector_of(model, electrons, 13, weights)
    places = {tuple(row): place for place, row in enumerate(occupations_of(plain))}
    rows = np.array([places[tuple(row)] for row in occupations_of(weighted)])
    assert len(set(rows)) == len(rows) == sum(np.dot(row, weights) <= 13 for row in places)
    kept = (rows[:, None] * plain.width + np.arange(plain.width)).ravel()
    matrix, alive = local_matrix(plain)[kept][:, kept], np.ones(weighted.size)
    assert abs(local_matrix(weighted) - matrix).max() < 1e-13
    weighted.project(alive)
    assert alive.sum() == weighted.phonons.basis.dimension((electrons,), 1)
    x, y = np.zeros((2, weighted.size))
    weighted.add_noise(x, 1)
    for specialised in (False, True):
        MatrixFree(weighted, specialised=specialised).step(x, y, 1, 0, 0)
        np.testing.assert_allclose(y, matrix @ x, atol=1e-12)
    squares, found = (weighted.rows_of(x) ** 2).sum(axis=1), occupations_of(weighted)
    outermost = squares * (found @ weights > 13 - weighted.phonons.basis.step)
    np.testing.assert_allclose(weighted.outermost_occupations(x), outermost @ found / outermost.sum())
    np.testing.assert_allclose(weighted.phonon_distribution(x), np.bincount(found.sum(axis=1), squares))


def test_stored_vectors_fix_the_order_of_a_weighted_basis():
    basis = PhononBasis.for_cutoff(
        Holstein(10, 1.0, g=1.0).hamiltonian, 99, 26, weights=(14, 11, 9, 7, 3, 7, 9, 11, 14)
    )
    assert zlib.crc32(basis.runs.order.astype("<i8").tobytes()) == 3579679550


def test_modes_that_a_symmetry_exchanges_get_one_weight():
    modes = phonon_modes(Holstein(3, 1.0, g=1.0, lattice="square").hamiltonian)
    along_axis = (modes.model.supercell.coordinates[modes.momentum] == 0).any(axis=1)
    weights = np.array(next_weights(modes, (), np.where(along_axis, 0.01, 2.0) * np.linspace(0.5, 1.5, 8)))
    assert np.ptp(weights[along_axis]) == np.ptp(weights[~along_axis]) == 0
    assert weights[along_axis][0] > 2 * weights[~along_axis][0]


def test_a_frozen_polaron_has_its_phonons_in_every_mode():
    """Without hopping it is a displaced oscillator, with g²/V phonons in each wave."""
    lowest = min(static_states(Holstein(5, 1.0, g=2.0, hopping=0).hamiltonian, (1,)), key=lambda one: one.energy)
    np.testing.assert_allclose(lowest.occupations, [0.8] * 4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("keys", "electrons", "cutoff"),
    [
        ({"sites": 6, "omega0": 0.5, "lambda_": 1.1}, 3, 30),
        ({"sites": 7, "omega0": 0.5, "lambda_": 0.9}, 3, 20),
        ({"sites": 6, "omega0": 0.7, "g": 0.6, "coupling": "bond"}, 3, 18),
        ({"sites": 4, "omega0": 1.0, "g": 1.0, "phonons": [{"omega0": 3.0, "g": 0.2}], "twist": 0.3}, 2, 16),
        ({"sites": 4, "omega0": 0.5, "g": 1.2, "spinful": True, "hubbard_u": 1.0}, 4, 50),
    ],
)
def test_weights_meet_the_tolerance_and_state_their_error(monkeypatch, keys, electrons, cutoff):
    monkeypatch.setattr(cutoffs, "_WEIGHED_FROM", 0)
    found = ed.solve(Holstein(**keys), electrons, "auto", tolerance=1e-4, moments=0)
    exact = ed.solve(Holstein(**keys), electrons, cutoff, moments=0, momentum=int(found.ground_momenta[0]))
    assert exact.truncation_error < 1e-6
    assert found.weighted_cutoff // found.phonon_weights.min() == found.max_phonons == found.cutoffs[-1]
    assert found.truncation_error / 10 < found.energy - exact.energy < 2 * found.truncation_error <= 2e-4
    np.testing.assert_allclose(found.weight_minus, exact.weight_minus, atol=1e-3)
    assert not found.warnings


@pytest.mark.long
def test_weights_save_states_and_survive_stops_and_other_ranks(tmp_path):
    tables = {"model": PEIERLS, "ed": AUTO}
    whole = run_job(tables, tmp_path / "whole.h5").ed
    plain = run_job({"model": PEIERLS, "ed": AUTO | {"max_phonons": 13}}, tmp_path / "plain.h5").ed
    assert whole.energy < plain.energy
    assert whole.dimension_by_momentum[0] < plain.dimension_by_momentum[0]
    for _ in range(2):
        with pytest.raises(Stopped):
            run_one(Job.from_tables(tables), tmp_path / "job.h5", Alone(), stop_after(150))
    holstein("run", write(tmp_path / "job.toml", load(tmp_path / "job.h5").job), "-o", tmp_path / "job.h5", ranks=2)
    resumed = load(tmp_path / "job.h5").ed
    np.testing.assert_array_equal(resumed.phonon_weights, whole.phonon_weights)
    assert resumed.energy == pytest.approx(whole.energy, abs=1e-8)


@pytest.mark.parametrize(("electrons", "degeneracy"), [(1, 1), (3, 2)])
def test_the_lowest_cutoff_tells_whether_a_ground_state_is_alone(monkeypatch, electrons, degeneracy):
    """Three electrons on 3×3 have two ground states in one sector, with a pair along x or along y."""
    model = Holstein(3, 2.0, g=0.05, lattice="square")
    expected = ed.solve(model, electrons, 5, moments=0)
    monkeypatch.setattr(state, "_LARGE", 0)
    found = ed.solve(model, electrons, 5, moments=0)
    assert found.degeneracy == expected.degeneracy >= degeneracy
    np.testing.assert_allclose(found.weight_minus, expected.weight_minus, atol=1e-7)


def l1_error(one, exact, width):
    """Compare the stored spectra under a Gaussian that is far wider than their peaks."""
    grid = np.linspace(-12, 12, 600)
    blurred = [
        (each.a_plus + each.a_minus) * np.diff(each.omega)[0] @ scipy.stats.norm.pdf(each.omega[:, None], grid, width)
        for each in (one, exact)
    ]
    return np.abs(np.subtract(*blurred)).sum(axis=1) * np.diff(grid)[0]


@pytest.mark.long
@pytest.mark.parametrize(("electrons", "cutoff"), [(2, 6), (0, 6), (1, 8)])
def test_spectra_at_zero_temperature_state_their_l1_error(monkeypatch, electrons, cutoff):
    model = Holstein(4, 0.7, g=1.2, twist=1)
    found = ed.solve(model, electrons, cutoff, moments=128)
    monkeypatch.setattr("holstein_hpc.ed.zero_temperature._MOST_COMPARED", 256)
    sharp, exact = (ed.solve(model, electrons, one, moments=5000) for one in (cutoff, 16))
    true = l1_error(sharp, exact, np.pi * found.moments.half_width / 128)
    assert exact.spectrum_error.max() < true.max() / 10
    assert (true < 1.5 * found.spectrum_error + 0.1 * true.max()).all()
    assert found.spectrum_error.max() < 5 * true.max()


def test_auto_follows_the_spectra_and_not_the_energies_beside_them():
    model = Holstein(4, 0.5, g=1.5)
    coarse, sharp = (ed.solve(model, 1, "auto", moments=moments, k=1) for moments in (32, 1024))
    assert coarse.max_phonons < sharp.max_phonons
    assert max(coarse.spectrum_error, sharp.spectrum_error) <= 0.01
    assert coarse.energy_truncation_error < 1e-4 < coarse.truncation_error
    assert not coarse.warnings + sharp.warnings


def test_spectra_of_an_arbitrary_state_have_no_error_and_do_not_drive_the_cutoff():
    found = ed.solve(Holstein(4, 1.0, g=0.5, hopping=0), 2, "auto", moments=16)
    assert np.isnan(found.spectrum_error).all()
    assert found.max_phonons < 12
