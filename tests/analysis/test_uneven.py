"""All cuts, fits and pictures hold on an uneven grid of frequencies, against closed forms and against an even grid."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from holstein_hpc import Holstein, InputError, analysis, plot, theory
from holstein_hpc.analysis.peaks import peaks_of
from holstein_hpc.cli.main import main
from holstein_hpc.greens import uneven
from holstein_hpc.views.plots.style import occupied_range

from .local_theory import ETA, MU, STATIC, UNEVEN, dynamic, green, local_result

EVEN = np.linspace(UNEVEN[0], UNEVEN[-1], 4001)


@cache
def chain(is_even=False):
    return local_result(EVEN if is_even else UNEVEN)


def gaussian(omega, centre, deviation):
    return np.exp(-(((omega - centre) / deviation) ** 2) / 2) / (np.sqrt(2 * np.pi) * deviation)


@pytest.mark.parametrize("seed", range(8))
def test_a_narrow_peak_on_a_random_grid(seed):
    """It keeps its weight on any other grid, and under a kernel it becomes a Gaussian or Voigt's profile."""
    random = np.random.default_rng(seed)
    centre, own, added = random.uniform(-1, 1), 10 ** random.uniform(-4, -2), random.uniform(0.05, 0.3)
    omega = centre + own * np.sinh(np.arcsinh(5 / own) * np.linspace(-1, 1, 600) + random.uniform(0, 0.1))
    values, coarse = gaussian(omega, centre, own)[None], np.sort(np.r_[-3, random.uniform(-3, 3, 20), 3])
    assert uneven.rebinned(omega, values, coarse) @ uneven.widths(coarse) == pytest.approx(1, abs=1e-3)
    for deviation in (own / 100, own, added):
        assert uneven.under_gaussian(omega, values, deviation) @ uneven.widths(omega) == pytest.approx(1, abs=1e-3)
    blurred = gaussian(omega, centre, np.hypot(own, added))
    assert_allclose(uneven.under_gaussian(omega, values, added)[0], blurred, atol=1e-3 * blurred.max())
    voigt = scipy.special.voigt_profile(omega - centre, own, added)
    assert_allclose(uneven.under_lorentzian(omega, values, added)[0], voigt, rtol=1e-3)
    assert_allclose(-uneven.hilbert(omega, values, omega + 1j * added)[0].imag / np.pi, voigt, rtol=1e-3)
    rough = omega[np.sort(random.choice(600, 500, replace=False))]
    (peak,) = peaks_of(rough, gaussian(rough, centre + 0.7 * own, own))
    assert_allclose([(peak.energy - centre) / own, peak.weight, peak.width / own], [0.7, 1, 2.355], rtol=4e-3)
    low, high = occupied_range([(omega, gaussian(omega, centre + 1, 0.5))], tail=0.1587)
    assert (low + high) / 2 == pytest.approx(centre + 1, abs=0.03)


@pytest.mark.long
def test_the_signal_is_that_of_an_even_grid():
    found, even = (analysis.photoemission(chain(is_even), 0.1) for is_even in (False, True))
    assert_allclose(found.integrate("omega"), even.integrate("omega"), atol=3e-3)
    assert_allclose(found, even.interp(omega=found.omega), atol=0.01 * float(even.max()))


@pytest.mark.parametrize("energy", [0.0, -0.75])
def test_a_map_at_one_energy_is_that_of_an_even_grid(energy):
    found, even = (analysis.constant_energy(chain(is_even), energy, 0.3) for is_even in (False, True))
    assert_allclose(found, even, atol=5e-3 * float(even.max()))


def test_the_self_energy_is_that_of_the_real_axis_unless_it_is_broadened():
    found = analysis.self_energy(chain())
    assert found.broadening == 0
    assert_allclose(found[7], STATIC + dynamic(UNEVEN), atol=1e-12)
    assert_allclose(found.resolution, chain().theory.resolution)
    broad = analysis.self_energy(chain(), 0.1)[7].sel(omega=slice(-3, 3))
    assert_allclose(broad, STATIC + dynamic(broad.omega.values + 0.1j), atol=5e-3)


def test_the_quasi_particle_solves_dysons_equation():
    found = analysis.dispersion(chain(), peak="nearest").sel(k=slice(1.1, 1.5))
    for k, energy, weight, width in zip(
        *(found[name].values for name in ("k", "energy", "weight", "width")), strict=True
    ):
        pole = brentq(lambda omega, k=k: (1 / green(omega, -2 * np.cos(k))).real.item(), -0.8, 0.8)
        residue = 1 / (1 - (dynamic(pole + 1e-5) - dynamic(pole)).real / 1e-5)
        assert_allclose([energy, weight], [pole, residue], rtol=0.02, atol=1e-4)
        # A straight line between points h apart misses the half width γ by up to h²/8γ.
        assert width == pytest.approx(2 * residue * ETA, rel=0.01 + (4e-3 / (residue * ETA)) ** 2 / 8)
    assert found.k.size > 5 and np.isnan(found.gap)


def test_momentum_fits_give_the_self_energy():
    line = analysis.cut(chain(), 0.0, 1.0, points=400).sel(omega=slice(-0.75, -0.5))[:, ::12]
    assert_allclose(analysis.momentum_fits(line).self_energy, STATIC + dynamic(line.omega.values), atol=1e-4)


@pytest.mark.long
def test_a_comparison_is_free_of_eta():
    """Free electrons at the same μ are a δ at ε − μ, and the true A is the Lorentzian-free one of the closed form."""
    free = local_result(EVEN, sigma=lambda z: 0 * z)
    found = analysis.compare(chain(), free, resolution=0.2)[::15]
    bands, omega = -2 * np.cos(found.k.values), np.linspace(-7, 7, 701)
    # The Gaussian is analytic, so the integral over the real axis may run above it.
    z = np.linspace(-9, 9, 1801) + 0.1j
    exact = -(green(z, bands) @ gaussian(z[:, None], omega, 0.2)).imag * 0.01 / np.pi
    apart = exact - gaussian(omega, (bands + STATIC - MU)[:, None], 0.2)
    assert_allclose(found, np.abs(apart).sum(axis=1) * 0.02, atol=3e-3)
    assert "not blurred alike" in analysis.compare(chain(), free, resolution=0.1).warnings


def test_a_correlated_insulator_has_its_gap():
    """Σ = U²/4ω gives Hubbard's two bands, in which n(k) is far from even."""
    mott = local_result(np.linspace(-5, 5, 2000), sigma=lambda z: 2.25 / (z + 1e-4j), mu=STATIC)
    assert analysis.dispersion(mott).gap == pytest.approx(np.sqrt(13) - 2, abs=0.01)
    assert np.ptp(plot(mott, kind="self-energy").axes[0].get_ylim()) < 20  # the pole does not flatten the rest


def shown(axes):
    return np.asarray(axes.images[0].get_array()), axes.images[0].get_extent()


@pytest.mark.parametrize("kind", ["map", "photoemission"])
def test_a_sharp_band_is_drawn_without_holes(kind):
    """Summed over k, the pixels are the smooth density of states, although v·Δk is five times η."""
    axes = plot(chain(), kind=kind, window=(-0.5, -0.2), energy_resolution=0.002).axes[0]
    rows, (low, high, *_) = shown(axes)
    omega = np.linspace(low, high, rows.shape[1])
    local = -green(omega, -2 * np.cos(np.linspace(0, np.pi, 4001)), ETA).imag.mean(axis=0) / np.pi
    occupied = scipy.special.expit(-20 * omega) if kind == "photoemission" else 1
    assert_allclose(rows.mean(axis=0), local * occupied, rtol=0.01)


def test_peaks_narrower_than_a_pixel_keep_their_weight():
    rows, (low, high, *_) = shown(plot(chain(), kind="map", window=(-40, 40)).axes[0])
    assert_allclose(rows.sum(axis=1) * (high - low) / (rows.shape[1] - 1), 1, atol=0.01)
    for line in plot(chain(), kind="weights").axes[0].lines:
        assert line.get_ydata()[-1] == pytest.approx(1, abs=0.01)


@pytest.mark.long
def test_a_measured_cut_meets_a_band_without_holes():
    """The measured cut has the closed form, and its pixels resolve the peaks."""
    import xarray

    result = replace(chain(), job=chain().job.replace("[model]", '[model]\nunit = "eV"\nlattice_constant = 1.0'))
    k, omega = np.linspace(0.1, 3.0, 150), np.linspace(-0.5, 0.1, 200)
    values = -green(omega, -2 * np.cos(k), ETA).imag * scipy.special.expit(-20 * omega)
    measured = xarray.DataArray(values, {"kx": k, "eV": omega})
    assert analysis.compare(measured, result, energy_resolution=0.0).mean() < 0.04


def test_a_sharp_fermi_surface_is_a_closed_line():
    from scipy.ndimage import label

    pixels, _ = shown(plot(local_result(UNEVEN[::2], "square"), kind="fermi-surface", energy_resolution=0.005).axes[0])
    assert label(pixels < pixels.max() / 5)[1] == 2  # the inside and the outside


def test_the_stored_density_of_states_and_the_oscillator():
    part = chain().theory
    assert_allclose(analysis.density_of_states(chain()), part.dos)
    assert_allclose(plot(chain(), kind="dos").axes[0].lines[0].get_data(), [UNEVEN, part.dos])
    found = analysis.local_response(chain())
    assert found.phonon.idxmax() == pytest.approx(0.8, abs=0.01)
    assert (found.displacement * found.displacement_distribution).integrate("displacement") == pytest.approx(1)
    assert plot(chain(), kind="phonon-spectrum").axes[0].get_ylabel() == "B(ω) of one oscillator"


def test_what_a_result_lacks_is_named():
    from .local_theory import _frame

    with pytest.raises(InputError, match="response = true"):
        analysis.local_response(_frame("chain"))
    with pytest.raises(InputError, match="A density of states needs"):
        analysis.density_of_states(_frame("chain"))


def test_show_and_tables(tmp_path, capsys):
    chain().save(path := tmp_path / "local.h5")
    main(["show", str(path)])
    assert "0.01 at μ, and about 0.05 |ω − μ|" in capsys.readouterr().out
    row = analysis.table(path).iloc[0]
    assert_allclose([row["theory/phonon_peak"], row["theory/displacement_spread"]], [0.8, 0.8**-0.5], atol=0.01)
    main(["show", str(path), "--csv", "displacement_distribution"])
    header, first, *_ = capsys.readouterr().out.splitlines()
    assert header == "displacement,displacement_distribution" and first.startswith("-8.0,")


@pytest.mark.long
def test_a_small_pocket_is_resolved():
    model = Holstein(omega0=0.1, g=0.1, coupling="forward", coupling_length=3.0, lattice="square")
    found = analysis.constant_energy(theory.solve(model, density=0.004, broadening=0.01, tolerance=0.05))
    radii = np.hypot(found.kx, found.ky).values[found.values > found.values.max() / 2]
    assert len(radii) > 100 and radii.mean() == pytest.approx(np.sqrt(4 * np.pi * 0.004), rel=0.05)
