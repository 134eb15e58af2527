"""Exact diagonalisation against reference values, published energies and brute force."""

import re

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from holstein_hpc import Holstein, InputError, ed
from holstein_hpc.ed import resources
from holstein_hpc.ed.basis import counting
from holstein_hpc.ed.basis.bounds import uniform_mode_shift
from holstein_hpc.ed.basis.phonons import LocalBlocks, PhononBasis
from holstein_hpc.ed.basis.sector import PhononSpace, Sector
from holstein_hpc.ed.ground import eigensolver
from holstein_hpc.ed.ground.truncation import static_states
from holstein_hpc.ed.product.assembly import local_matrix
from holstein_hpc.ed.product.engines import SciPyEngine, check_build
from holstein_hpc.ed.product.operators import Assembled, MatrixFree
from holstein_hpc.ed.settings import EDSettings
from holstein_hpc.ed.solver import calculate
from holstein_hpc.ed.spectra import spectral_function
from holstein_hpc.runtime.parallel import Alone
from holstein_hpc.runtime.session import Session
from tests.brute_force import BruteForce
from tests.support import assert_same_ed, reference

BOUNDARIES = ["periodic", "antiperiodic"]


def model_of(case):
    return Holstein(case["sites"], case["omega0"], g=case["g"])


def sector_of(model, electrons, momentum, cutoff):
    model = model.hamiltonian
    return Sector(model, (electrons,), momentum, PhononSpace(PhononBasis.for_cutoff(model, cutoff), Alone()))


def integral(result, spectra, power=0):
    return spectra @ result.omega**power * (result.omega[1] - result.omega[0])


@pytest.mark.parametrize("engine", ["petsc", "scipy"])
@pytest.mark.parametrize("case", reference("ground"), ids=lambda case: f"{case['sites']}-{case['electrons']}")
def test_energies_and_dimensions(case, engine):
    result = ed.solve(model_of(case), case["electrons"], case["max_phonons"], moments=0, engine=engine)
    known = len(case["energy_by_momentum"])
    np.testing.assert_allclose(result.energy_by_momentum[:known], case["energy_by_momentum"], atol=1e-8, rtol=0)
    assert result.dimension_by_momentum[:known].tolist() == case["dimension_by_momentum"]


@pytest.mark.sampled
@pytest.mark.parametrize("case", reference("spectra"), ids=lambda case: f"{case['sites']}-{case['electrons']}")
def test_spectra(case):
    result = ed.solve(model_of(case), case["electrons"], 10 if case["sites"] == 6 else 16, moments=2048)
    assert result.energy == pytest.approx(case["energy"], abs=1e-6)
    assert len(result.ground_momenta) == case["degeneracy"]
    known, variance = len(case["weight_plus"]), case["gaussian_sigma"] ** 2
    gaussian = np.exp(-((np.array(case["omega"])[:, None] - result.omega) ** 2) / (2 * variance))
    gaussian *= (result.omega[1] - result.omega[0]) / np.sqrt(2 * np.pi * variance)
    for side in ("plus", "minus"):
        np.testing.assert_allclose(getattr(result, f"weight_{side}")[:known], case[f"weight_{side}"], atol=1e-5)
        # Jackson's own width of 0.03 lowers the highest peak by 0.3%.
        np.testing.assert_allclose(getattr(result, f"a_{side}")[:known] @ gaussian.T, case[f"a_{side}"], atol=3e-3)


@pytest.mark.sampled("model2", "model4")
@pytest.mark.parametrize(
    ("model", "electrons", "cutoff", "energy", "tolerance"),
    [
        # Bonča, Trugman and Batistić, cond-mat/9812252: sixteen sites, and the infinite chain at g = √2.
        (Holstein(16, 1.0, g=1.0), 1, 10, -2.46968477, 1e-7),
        (Holstein(12, 1.0, g=2**0.5), 1, 13, -2.998828186867, 2e-6),
        # quantum-many-body-leaderboard, checks/holstein-ed-2026-11
        (Holstein(4, 0.5, g=2.0), 1, 30, -2.83434902351982, 1e-9),
        (Holstein(6, 1.0, g=1.5), 3, 26, -8.5844236230003, 1e-6),
        (Holstein(4, 1.0, g=1.5, boundary="antiperiodic"), 2, 32, -5.8259502458895, 1e-9),
    ],
)
def test_published_energies(model, electrons, cutoff, energy, tolerance):
    assert ed.solve(model, electrons, cutoff, momentum=0, moments=0).energy == pytest.approx(energy, abs=tolerance)


@given(st.integers(2, 7), st.data(), st.integers(0, 2), st.sampled_from(BOUNDARIES), st.floats(0, 2))
def test_all_sectors_together_are_the_brute_force_spectrum(sites, data, cutoff, boundary, g):
    model, electrons = Holstein(sites, 0.7, g=g, hopping=0.9, boundary=boundary), data.draw(st.integers(0, sites))
    levels = []
    for momentum in range(sites):
        sector = sector_of(model, electrons, momentum, cutoff)
        alive = np.ones(sector.size)
        sector.project(alive)
        assert alive.sum() == counting.sector_dimension(model.hamiltonian, (electrons,), cutoff, momentum)
        levels += list(np.linalg.eigvalsh(local_matrix(sector).toarray()[alive > 0][:, alive > 0]))
    assert sector.bounds[0] - 1e-9 <= min(levels) <= max(levels) <= sector.bounds[1] + 1e-9
    exact = BruteForce(model, cutoff).levels(electrons)[0]
    np.testing.assert_allclose(np.sort(levels) + uniform_mode_shift(model.hamiltonian, (electrons,)), exact, atol=1e-10)


@pytest.mark.sampled("6-")
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("sites", "electrons"), [(6, 1), (6, 5), (6, 3), (10, 4), (10, 5), (11, 5)])
def test_the_two_operators_agree(sites, electrons, boundary):
    sector = sector_of(Holstein(sites, 0.4, g=1.3, boundary=boundary), electrons, 1, 3)
    x, y = np.zeros((2, sector.size))
    sector.add_noise(x, 1)
    y[:] = x[::-1]
    sector.project(y)
    other = y.copy()
    sums = MatrixFree(sector, specialised=True).step(x, y, 0.3, 0.2, -1)
    np.testing.assert_allclose(sums, Assembled(sector, SciPyEngine()).step(x, other, 0.3, 0.2, -1), atol=1e-13)
    np.testing.assert_allclose(y, other, atol=1e-14)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("sites", "electrons"), [(2, 1), (3, 0), (3, 3), (4, 1), (4, 2), (5, 2)])
def test_moments_match_brute_force(sites, electrons, boundary):
    model = Holstein(sites, 0.8, g=0.9, hopping=1.1, boundary=boundary)
    result, brute = ed.solve(model, electrons, 3, moments=24), BruteForce(model, 3)
    levels, moments = brute.levels(electrons)[0], result.moments
    ground = levels < levels[0] + 1e-9
    assert (result.energy, len(result.ground_momenta)) == (pytest.approx(levels[0], abs=1e-10), ground.sum())
    for index, k in enumerate(result.k):
        for change, stored, centre in (
            (1, moments.plus, moments.centre_plus),
            (-1, moments.minus, moments.centre_minus),
        ):
            exact = np.zeros(24)
            if 0 <= electrons + change <= sites:
                elements = brute.plane_wave_creator(k, min(electrons, electrons + change))
                weights = (np.abs(elements if change > 0 else elements.T)[:, ground] ** 2).mean(axis=1)
                x = (change * (brute.levels(electrons + change)[0] - levels[0]) - centre) / moments.half_width
                exact = weights @ np.polynomial.chebyshev.chebvander(x, 23)
            np.testing.assert_allclose(stored[index], exact, atol=1e-7)


@pytest.mark.parametrize("reconstruction", ["jackson", "maxent"])
@pytest.mark.parametrize("electrons", [0, 1, 2, 5])
def test_norm_and_first_moment(electrons, reconstruction):
    model = Holstein(5, 0.6, g=1.2)
    result = ed.solve(model, electrons, 12, moments=256, reconstruction=reconstruction)
    for moments in (*result.moments.plus, *result.moments.minus):  # A ≥ 0 before any clipping, by Carathéodory
        assert np.linalg.eigvalsh(scipy.linalg.toeplitz(moments))[0] > -1e-9
    np.testing.assert_allclose(integral(result, result.a_minus), result.weight_minus, atol=1e-7)
    np.testing.assert_allclose(integral(result, result.a_plus + result.a_minus), 1, atol=1e-7)
    first = integral(result, result.a_plus + result.a_minus, 1)
    np.testing.assert_allclose(first, model.hamiltonian.first_moment(electrons / 5), atol=2e-3)
    assert result.phonon_distribution.sum() == pytest.approx(1)


def test_free_electrons_have_one_peak_at_their_energy():
    model = Holstein(5, 1.0, g=0.0)
    result = ed.solve(model, 3, 0, moments=128)
    assert (result.energy, result.truncation_error) == (
        pytest.approx(np.sort(model.hamiltonian.dispersion())[:3].sum()),
        0,
    )
    peaks = result.omega[np.argmax(result.a_plus + result.a_minus, axis=1)]
    np.testing.assert_allclose(peaks, model.hamiltonian.dispersion(), atol=0.03)


def test_one_electron_on_65_sites_follows_perturbation_theory():
    model = Holstein(65, 1.0, g=0.05)
    shift = -(model.g**2) * np.mean(1 / (model.hamiltonian.dispersion() + 2 + 1))
    assert ed.solve(model, 1, 2, momentum=0, moments=0).energy == pytest.approx(-2 + shift, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "electrons", "cutoff"), [(Holstein(5, 0.4, g=2.0), 2, 10), (Holstein(4, 1, g=1.5), 1, 6)]
)
def test_truncation_estimate(model, electrons, cutoff):
    coarse, fine = (ed.solve(model, electrons, m, moments=0) for m in (cutoff, 30))
    assert 1 / 3 < coarse.truncation_error / (coarse.energy - fine.energy) < 3
    assert "truncation error is large" in coarse.warnings[0]
    assert not fine.warnings


def test_automatic_cutoff_and_unknown_error():
    model = Holstein(4, 0.5, g=2.0)
    assert ed.solve(model, 1, "auto", moments=0).energy == pytest.approx(-2.83434902351982, abs=2e-6)
    too_few = ed.solve(model, 1, 2, moments=0)
    assert np.isnan(too_few.truncation_error)
    assert "unknown" in too_few.warnings[0]


def test_empty_sectors():
    model = Holstein(4, 1.0, g=1.0)
    result = ed.solve(model, 0, 0, moments=0)
    assert result.dimension_by_momentum.tolist() == [1, 0, 0, 0]
    assert np.isnan(result.energy_by_momentum[1:]).all()
    with pytest.raises(InputError, match=r"ed\.momentum"):
        ed.solve(model, 0, 0, momentum=1)


def test_short_memory_selects_the_small_lanczos_with_the_same_result():
    model, settings = Holstein(5, 1.0, g=1.0), EDSettings(2, 12, moments=32)
    memory = resources.Planner(model.hamiltonian, settings, 12, 1, 0).bytes_per_rank
    assert resources.Planner(model.hamiltonian, settings, 12, 1, memory).for_eigenstates(3).solver == resources.LANCZOS
    assert_same_ed(calculate(model.hamiltonian, settings, Session(Alone(), memory)), ed.solve(model, 2, 12, moments=32))


@pytest.mark.sampled("-3")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("solver", [resources.DESCENT, resources.LANCZOS, resources.PRECONDITIONED])
def test_our_own_eigensolvers_agree_with_the_library(monkeypatch, solver, seed):
    random = np.random.default_rng(seed)
    spin = {"spinful": True, "hubbard_u": random.uniform(-4, 8)} if seed % 2 else {}
    model = Holstein(4, 10 ** random.uniform(-1, 0.5), lambda_=random.uniform(0.05, 2), **spin)
    electrons = (2, 1) if spin else 2
    expected = ed.solve(model, electrons, 10, moments=0)
    monkeypatch.setattr(resources.Planner, "for_eigenstates", lambda *_: resources.Placement(1, solver, 0))
    for precision, accuracy in (("double", 1e-9), ("single", 1e-5)):
        found = ed.solve(model, electrons, 10, moments=0, precision=precision)
        np.testing.assert_allclose(found.energy_by_momentum, expected.energy_by_momentum, atol=1e-8, rtol=0)
        assert found.kinetic_energy == pytest.approx(expected.kinetic_energy, abs=10 * accuracy)


def test_rows_past_32_bits():
    basis = PhononBasis.for_cutoff(Holstein(14, 1.0, g=1.0).hamiltonian, 30)
    local = LocalBlocks(basis, 199_999, 200_000)
    assert local.start > 2**32
    assert local.stop == basis.rows
    lowered = basis.outer_shell(local.outer.neighbour[local.outer.first[:-1]])
    np.testing.assert_array_equal(lowered, local.outer.phonons - 1)


@pytest.mark.parametrize(("index", "scalar", "cause"), [(np.int32, float, "32-bit"), (np.int64, complex, "complex")])
def test_unsuitable_petsc_builds_are_named(index, scalar, cause):
    with pytest.raises(InputError, match=cause):
        check_build(index, scalar, 2**31, 0)


@pytest.mark.parametrize(("sites", "electrons"), [(4, 1), (4, 2), (5, 2)])
def test_conductivity_matches_brute_force(sites, electrons):
    model = Holstein(sites, 1.0, g=1.1)
    optical, brute = ed.solve(model, electrons, 4, moments=256, conductivity=True).conductivity, BruteForce(model, 4)
    omega = brute.levels(electrons)[0] - brute.levels(electrons)[0][0]
    elements = brute.currents(electrons)
    weights = np.pi / sites * (np.abs(elements[omega > 1e-9][:, omega < 1e-9]) ** 2).mean(axis=1) / omega[omega > 1e-9]
    x = (omega[omega > 1e-9] - optical.centre) / optical.half_width
    np.testing.assert_allclose(optical.moments, weights @ np.polynomial.chebyshev.chebvander(x, 255), atol=1e-6)
    assert optical.integrated_weight[-1] == pytest.approx(weights.sum(), abs=1e-7)
    assert optical.sigma[optical.omega < 0.1].max() < 1e-2 * optical.sigma.max()


def test_drude_weight_is_the_curvature_under_a_flux():
    model, flux = Holstein(5, 1.0, g=1.2), 2e-3
    curvature = 2 * (BruteForce(model, 4, flux).levels(3)[0][0] - BruteForce(model, 4).levels(3)[0][0]) / flux**2
    drude = ed.solve(model, 3, 4, moments=16, conductivity=True).conductivity.drude_weight
    assert drude == pytest.approx(np.pi / 5 * curvature, abs=1e-4)


def test_free_electrons_have_no_regular_conductivity():
    result = ed.solve(Holstein(5, 1.0, g=0.0), 2, 2, moments=32, conductivity=True)
    assert result.conductivity.sigma.max() < 1e-10
    assert result.conductivity.drude_weight == pytest.approx(-np.pi * result.kinetic_energy)


@pytest.mark.long
def test_slow_phonons_do_not_stop_on_the_large_polaron():
    model, options = Holstein(3, 0.002, lambda_=1.04), {"momentum": 0, "moments": 0}
    stuck = ed.solve(model, 1, 20, **options)
    assert stuck.truncation_error == pytest.approx(stuck.energy + 2.709981, abs=1e-6)
    assert "frozen lattice" in stuck.warnings[0]
    assert ed.solve(model, 1, "auto", **options).energy == pytest.approx(-2.710627, abs=3e-6)


@given(st.integers(2, 5), st.data(), st.floats(0.1, 1.2), st.sampled_from(BOUNDARIES))
def test_static_states_lie_above_the_ground_state(sites, data, g, boundary):
    model, electrons = Holstein(sites, 0.8, g=g, boundary=boundary), data.draw(st.integers(1, sites - 1))
    exact = ed.solve(model, electrons, 12, moments=0).energy
    assert (
        exact - 1e-7
        < min(state.energy for state in static_states(model.hamiltonian, (electrons,)))
        < exact + model.polaron_energy * electrons
    )


@pytest.mark.parametrize("unit", [4e-20, 300.0])
def test_thresholds_follow_the_units(unit):
    plain, scaled = (
        ed.solve(Holstein(4, 0.4 * t, lambda_=0.5, hopping=t), 2, "auto", moments=32, conductivity=True)
        for t in (1, unit)
    )
    assert (scaled.max_phonons, scaled.energy / unit) == (plain.max_phonons, pytest.approx(plain.energy, abs=1e-9))
    np.testing.assert_allclose(scaled.conductivity.sigma, plain.conductivity.sigma, atol=1e-6)
    np.testing.assert_allclose(scaled.a_plus * unit, plain.a_plus, atol=1e-6)


def test_truncation_error_covers_the_sectors_of_the_spectra():
    model = Holstein(4, 0.5, g=2.0)
    result = ed.solve(model, 0, 4, moments=16)
    missed = ed.solve(model, 1, 4, moments=0).energy + 2.83434902351982
    assert result.energy_truncation_error == 0
    assert 1 / 3 < result.truncation_error / missed < 3
    assert "1 electron(s)" in ed.solve(Holstein(4, 0.5, g=2.5), 0, 4, moments=16).warnings[0]
    assert ed.solve(model, 0, "auto", moments=16, tolerance=1e-6).truncation_error < 1e-6


def test_a_basis_too_long_to_index_selects_the_small_lanczos(monkeypatch):
    monkeypatch.setattr(SciPyEngine, "largest_array", 1000)
    monkeypatch.delattr(SciPyEngine, "dominant")
    result = ed.solve(Holstein(4, 0.5, g=2.0), 1, 30, moments=0, engine="scipy")
    assert result.energy == pytest.approx(-2.83434902351982, abs=1e-9)


@pytest.mark.long
def test_maximum_entropy_makes_no_peaks_out_of_rounding():
    """Taking an electron from one polaron leaves bare phonons: a ladder of sharp poles, and nothing above the first."""
    model, options = Holstein(10, 0.4, lambda_=1.0), {"k": 0, "momentum": 0, "moments": 448}
    exact, found = (
        ed.solve(model, 1, 8, precision=p, reconstruction="maxent", **options) for p in ("double", "single")
    )
    assert not any("Maximum entropy" in text for text in found.warnings)
    assert integral(found, found.a_minus * (found.omega > found.energy + 0.1)) < 1e-5
    for name in ("a_plus", "a_minus"):
        assert integral(found, np.abs(getattr(found, name) - getattr(exact, name))) < 0.01


@pytest.mark.long
def test_single_precision_keeps_the_stated_accuracy():
    model, options = Holstein(8, 0.4, lambda_=1.0), {"k": 0, "moments": 128, "reconstruction": "maxent"}
    exact, *others = (ed.solve(model, 3, 11, precision=p, **options) for p in ("double", "auto", "single"))
    for result in others:
        assert (exact.precision, result.precision) == ("double", "single")
        np.testing.assert_allclose(result.energy_by_momentum, exact.energy_by_momentum, atol=1e-9, rtol=0)
        np.testing.assert_allclose(result.moments.plus, exact.moments.plus, atol=1e-5)
        for name in ("a_plus", "a_minus"):
            assert integral(result, np.abs(getattr(result, name) - getattr(exact, name))) < 0.02


def test_tight_bounds_and_their_guard(monkeypatch):
    model, options = Holstein(6, 0.4, lambda_=1.0), {"k": 0, "moments": 256}
    tight = ed.solve(model, 2, 12, **options)
    monkeypatch.setattr(spectral_function, "_MARGIN", -0.15)
    guarded = ed.solve(model, 2, 12, **options)
    assert tight.moments.half_width < 0.87 * guarded.moments.half_width
    for power in (0, 1):
        np.testing.assert_allclose(*(integral(one, one.a_plus, power) for one in (tight, guarded)), atol=1e-3)


@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_long_eigensolve_tells_its_energy_and_residual(monkeypatch, caplog, precision):
    monkeypatch.setattr(eigensolver, "_REALS_BETWEEN_LINES", 2e4)
    with caplog.at_level("INFO", "holstein_hpc"):
        result = ed.solve(Holstein(5, 1.0, g=1.5), 2, 10, moments=0, precision=precision)
    assert re.search(rf"M = 10: energy {str(result.energy)[:5]}\d*, residual .* left", caplog.text)
