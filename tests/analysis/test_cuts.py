"""Cuts, maps at one energy, the Fermi level, fits at each energy, and their pictures."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

from holstein_hpc import Holstein, InputError, analysis, ed, maxent, mps, plot, polaron, qmc, run_job, theory

FREE = {"electrons": 1, "max_phonons": 0, "moments": 32}
SQUARE = {"lattice": "square", "unit": "eV", "lattice_constant": 3.8, "hopping": 0.25, "next_hopping": -0.075}


@pytest.fixture(scope="module")
def kink():
    model = Holstein(omega0=0.07, polaron_energy=0.15, spinful=True, **SQUARE)
    return theory.solve(model, density=0.85, temperature=50, broadening=0.01)


@pytest.fixture(scope="module")
def free_square():
    return ed.solve(Holstein(4, 1.0, g=0.0, lattice="square"), 5, 0, moments=256)


def peaks(array):
    return array.omega[array.argmax("omega")].values


def test_a_cut_has_the_momenta_on_its_line(free_square):
    found = analysis.cut(free_square, "M", [-0.5, -0.5])
    np.testing.assert_allclose(found.k, np.sqrt(2) * np.pi / 2 * np.arange(4))
    np.testing.assert_allclose([peaks(found), found.bare_band], [[4, 0, -4, 0]] * 2, atol=0.03)
    with pytest.raises(InputError, match="interpolate=True"):
        analysis.cut(free_square, [0.1, 0.2], [1.0, 0.2])
    between = analysis.cut(free_square, [0.0, 0.25], [1.0, 0.25], interpolate=True, points=3)
    np.testing.assert_allclose((between * between.omega).integrate("omega"), [-3, -1, 1], atol=0.02)
    assert "interpolated" in between.warnings and not found.warnings


def test_a_cut_of_a_polaron_has_its_mirror_image():
    found = analysis.cut(polaron.solve(Holstein(omega0=1.0, g=0.0), k=[0.0, 0.5], moments=64), -0.5, 0.5)
    np.testing.assert_allclose([found.k, found.bare_band], [[0, np.pi / 2, np.pi], [0, -2, 0]], atol=1e-12)


def test_a_theory_gives_any_line_exactly(kink):
    found = analysis.cut(kink, [0.2, 0.1], [0.9, 0.33], points=5)
    band = found.bare_band.values[:, None] + kink.hartree
    exact = -(1 / (kink.omega + 0.01j - band - kink.self_energy[0])).imag / np.pi
    np.testing.assert_allclose(found, exact, atol=1e-9)
    assert float(found.k_per_angstrom[-1]) == pytest.approx(np.pi * np.hypot(0.7, 0.23) / 3.8)


@pytest.mark.long
def test_the_fermi_level_of_free_electrons_lies_between_their_levels(free_square):
    assert analysis.spectrum(free_square, reference="fermi").mu == pytest.approx(-1, abs=0.03)
    chain = analysis.spectrum(mps.solve(Holstein(12, 1.0, g=0.0), 4, resolution=0.5, tolerance=0.3), reference="fermi")
    assert chain.mu == pytest.approx(-np.cos(np.pi * np.array([4, 5]) / 13).sum(), abs=1e-3)
    assert chain.omega.measured_from == "μ"
    with pytest.raises(InputError, match="has no electron"):
        analysis.spectrum(ed.solve(Holstein(3, 1.0, g=0.0), 0, 0, moments=8), reference="fermi")


@pytest.mark.parametrize("electrons", [1, 2, 3])
@pytest.mark.parametrize("keys", [{"g": 1.5}, {"g": 1.0, "spinful": True, "hubbard_u": 3.0, "twist": 0.3}])
def test_the_fermi_level_of_ed_is_half_the_energy_of_two_electrons(electrons, keys):
    """The peaks are wider than the phonon, and the weights of the two thresholds are small and unlike."""
    model = Holstein(4, 0.4, **keys)
    more, fewer = (ed.solve(model, electrons + step, 5, moments=0).energy for step in (1, -1))
    found = analysis.spectrum(ed.solve(model, electrons, 5, moments=128), reference="fermi")
    assert found.mu == pytest.approx((more - fewer) / 2, abs=1e-3)
    assert "only an estimate" not in found.warnings


def test_a_fermi_level_from_few_moments_says_so():
    """Several twists have no thresholds, so only the moments tell where the spectra begin."""
    found = analysis.spectrum(ed.solve(Holstein(4, 0.4, g=1.5), 1, 5, moments=8, twists=2), reference="fermi")
    assert "The Fermi level is only an estimate" in found.warnings


def test_the_fermi_level_of_a_hot_dilute_gas_lies_below_its_band():
    model = Holstein(8, 1.0, g=0.0)
    mu = analysis.spectrum(ed.solve(model, 1, 0, beta=0.5, moments=256), reference="fermi").mu
    assert (1 / (np.exp(0.5 * (model.hamiltonian.dispersion() - mu)) + 1)).sum() == pytest.approx(1, abs=0.01)


def test_each_twist_can_count_from_its_own_fermi_level():
    result = ed.solve(Holstein(6, 1.0, g=0.0), 1, 0, moments=512, twists=3)
    aligned = analysis.spectrum(result, reference="fermi", align_twists=True)
    levels = np.sort(-2 * np.cos((2 * np.pi * np.arange(6) + np.pi * result.twist[:, None]) / 6), axis=1)
    np.testing.assert_allclose(peaks(aligned), -2 * np.cos(result.k) - levels[:, :2].mean(axis=1), atol=0.02)


def test_the_reference_and_hartrees_shift_of_a_self_energy():
    result = ed.solve(Holstein(6, 1.0, g=0.3), 3, 5, moments=256)
    plain, moved = (
        analysis.self_energy(result, 0.4),
        analysis.self_energy(result, 0.4, reference="fermi", hartree=False),
    )
    np.testing.assert_allclose(moved.values, plain.values + 0.09, atol=1e-9)
    assert moved.mu == pytest.approx(-0.09, abs=0.02)


def test_the_fermi_surface(kink, free_square):
    surface = analysis.constant_energy(kink)
    k = np.column_stack([surface.kx, surface.ky])
    band = -0.5 * np.cos(k).sum(axis=1) + 0.3 * np.cos(k).prod(axis=1) + kink.hartree - kink.mu
    shift = np.interp(0, kink.omega, kink.self_energy[0].real)
    assert np.abs(band + shift)[surface > surface.max() / 2].max() < 0.03
    assert (analysis.constant_energy(free_square, 1.0) > 1).sum() == 6
    for result in (kink, free_square):
        assert plot(result, kind="fermi-surface", energy=1.0).axes[0].images


def test_fits_return_the_self_energy_of_a_theory(kink):
    cut = analysis.cut(kink, [0.2, 0.2], [0.6, 0.6], part="removal").sel(omega=slice(-0.25, 0.01))
    fits, own = analysis.momentum_fits(cut, hartree=False), np.interp(cut.omega, kink.omega, kink.self_energy[0])
    np.testing.assert_allclose(fits.self_energy, own, atol=1e-6)
    np.testing.assert_allclose(analysis.momentum_fits(cut).self_energy, own + kink.hartree, atol=1e-6)
    crossings = np.interp(cut.omega - own.real - kink.hartree, cut.bare_band, cut.k)
    assert (np.abs(fits.momentum - crossings) < 0.05 * fits.width).all()


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0.01, 0.06), st.floats(0, 2))
def test_the_errors_of_fits_cover_noise(seed, half, background):
    k, omega = np.linspace(0, 1, 150), np.linspace(-0.2, 0, 120)
    centres = 0.5 + omega
    clean = 1 / (1 + ((k[:, None] - centres) / half) ** 2) + background
    noisy = clean + np.random.default_rng(seed).normal(0, 0.03, clean.shape)
    fits = analysis.momentum_fits(xarray.DataArray(noisy, {"kp": k, "eV": omega}), bare_band=lambda k: 2 * (k - 0.5))
    misses = [(fits.momentum - centres) / fits.momentum_error, (fits.width - 2 * half) / fits.width_error]
    misses.append((fits.self_energy.real + omega) / fits.self_energy_error.real)
    assert all(0.7 < np.sqrt(np.mean(miss.values**2)) < 1.4 for miss in misses)


def lorentzian(k, centre, width):
    return 1 / (1 + (2 * (k - centre) / width) ** 2)


@pytest.mark.parametrize("others", [[(0.27, 0.85)], [(0.24, 0.4)], [(0.13, 0.6), (0.28, 0.8)], [(0.39, 2.0)]], ids=str)
def test_the_neighbours_of_the_highest_peak_are_fitted_with_it(others):
    """A second band, a shoulder, two bands, and one beyond the end of the cut. The noise is that of counts."""
    k, omega = np.linspace(0.03, 0.37, 220), np.linspace(-0.08, 0, 41)
    curve = 100 + 3000 * sum(height * lorentzian(k, centre, 0.04) for centre, height in [(0.2, 1), *others])
    counts = np.random.default_rng(0).poisson(curve, (41, 220))
    fits = analysis.momentum_fits(xarray.DataArray(counts, {"eV": omega, "kx": k}), lambda k: 1.5 * (k - 0.2))
    misses = [(fits.momentum - 0.2) / fits.momentum_error, (fits.width - 0.04) / fits.width_error]
    misses.append((fits.self_energy.imag + 0.03) / fits.self_energy_error.imag)
    assert all(0.7 < np.sqrt(np.mean(miss.values**2)) < 1.4 for miss in misses)
    assert fits.width_error.max() < 1e-3


def test_a_cut_through_gamma_follows_one_branch():
    k, omega = np.linspace(-0.4, 0.4, 240), np.linspace(-0.15, 0, 20)
    clean = lorentzian(4 * k**2 - 0.25, omega[:, None] - 0.01, 0.08)
    noisy = clean + np.random.default_rng(0).normal(0, 0.02, clean.shape)
    fits = analysis.momentum_fits(xarray.DataArray(noisy, {"eV": omega, "kx": k}), 4 * k**2 - 0.25)
    crossings = np.sign(float(fits.momentum[0])) * np.sqrt((omega + 0.24) / 4)
    assert (np.abs(fits.momentum - crossings) < 0.1 * fits.width).all()  # a curved band gives no Lorentzian in k
    np.testing.assert_allclose(fits.self_energy, 0.01 - 0.04j, atol=3e-3)


def test_a_peak_that_is_no_lorentzian_is_not_split():
    k, omega = np.linspace(0, 1, 200), np.linspace(-0.1, 0, 12)
    levels = np.geomspace(100, 1e6, 12)[:, None]
    counts = np.random.default_rng(0).poisson(levels * (0.05 + np.exp(-(((k - 0.5) / 0.06) ** 2))))
    fits = analysis.momentum_fits(xarray.DataArray(counts, {"eV": omega, "kx": k}))
    np.testing.assert_allclose(fits.momentum, 0.5, atol=4e-3)


def test_peaks_between_two_momenta_are_said_to_be_unresolved():
    k = np.linspace(0, 1, 21)
    rows = [lorentzian(k, centre, 0.02) for centre in (0.41, 0.52)]
    fits = analysis.momentum_fits(xarray.DataArray(rows, {"eV": [-0.1, 0], "kx": k}))
    np.testing.assert_allclose(fits.width, 0.02, rtol=1e-4)
    assert "The peaks at 2 energies are narrower than the step in k" in fits.warnings


def test_no_fit_where_there_is_no_peak():
    k, noise = np.linspace(0, 1, 80), np.random.default_rng(0).normal(5, 0.01, 80)
    rows = np.array(
        [
            noise,
            0 * k,
            np.nan * k,
            1 / (0.01 + (k - 1.3) ** 2),
            1 / (1e-3 + (k - 0.2) ** 2) + 0.5 / (1e-3 + (k - 0.8) ** 2),
        ]
    )
    fits = analysis.momentum_fits(xarray.DataArray(rows, {"eV": np.arange(5) / 10, "kx": k}))
    np.testing.assert_allclose(fits.momentum, [np.nan] * 4 + [0.2], atol=1e-3)


def test_the_dispersion_of_a_doped_chain_stays_in_the_lower_hubbard_band():
    result = ed.solve(Holstein(8, 1.0, g=0.0, spinful=True, hubbard_u=8.0), 7, 0, moments=256)
    assert analysis.dispersion(result).energy.max() < 4 < analysis.dispersion(result, peak="strongest").energy.max()


@pytest.mark.long
def test_the_dispersion_of_an_envelope_does_not_scatter():
    model = Holstein(32, 0.4, lambda_=0.7)
    result = maxent.from_qmc(model, qmc.solve(model, 8.0, 4000, density=0.3, sampler="worm", seed=1), mock_runs=0)
    band, strongest = (np.abs(np.diff(analysis.dispersion(result, peak=peak).energy)) for peak in ("auto", "strongest"))
    assert band.max() < 1 and band.sum() <= strongest.sum()


def test_the_ends_of_a_cut_and_of_a_window_may_be_negative(cli):
    run_job({"model": {"sites": 4, "lattice": "square", "omega0": 1.0, "g": 0.0}, "ed": FREE}, "a.h5")
    cli("plot", "a.h5", "--kind=map", "--cut", "-0.5,0", "0.5,0", "--window", "-5e0", "-.1", "-o", "typed.png")
    plot("a.h5", kind="map", cut=([-0.5, 0], [0.5, 0]), window=(-5, -0.1), output="called.png")
    assert Path("typed.png").read_bytes() == Path("called.png").read_bytes()


def test_pictures_as_the_field_draws_them(kink, free_square, cli):
    figure = plot(
        kink, kind="map,photoemission,self-energy", cut=("G", "M"), energy_axis="vertical", window=(-0.3, 0.1)
    )
    for axes in figure.axes[:3:2]:
        assert (axes.get_ylabel(), axes.get_xlabel(), axes.get_ylim()) == ("ω − μ  [eV]", "k  [Å⁻¹]", (-0.3, 0.1))
        assert [label.get_text() for label in axes.get_xticklabels()][:3] == ["0", "0.2", "0.4"]
    assert "k = 0.479" in figure.axes[4].get_legend().get_texts()[-1].get_text()
    for figure in (plot(kink, kind="map"), plot(free_square, kind="map", reference="fermi")):
        figure.draw_without_rendering()
        assert (
            figure.bbox.containsx(figure._suptitle.get_window_extent().x1)
            and figure._suptitle.get_window_extent().x0 > 0
        )
    assert "cells = 4×4" in figure._suptitle.get_text() and "ω − μ" in figure.axes[0].get_xlabel()
