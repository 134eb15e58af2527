"""Where the analysis could read more from a spectrum than it holds, and its arrays as files."""

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

from holstein_hpc import Holstein, InputError, analysis, ed, maxent, qmc, theory
from tests.models import cell_of


def free(sites, electrons, moments=512, twists=None, k=None, **keys):
    options = {name: value for name, value in {"twists": twists, "k": k}.items() if value}
    return ed.solve(Holstein(sites, 1.0, g=0.0, **keys), electrons, 0, moments=moments, **options)


@pytest.mark.long
@given(st.integers(4, 9), st.floats(0, 1), st.sampled_from([None, 2, 4]), st.floats(0, 1))
def test_free_electrons_on_a_ring_have_no_gap(sites, filling, twists, twist):
    electrons = 1 + int(filling * (sites - 2))
    assert np.isnan(analysis.dispersion(free(sites, electrons, 128, twists, twist=twist)).gap)


def test_no_gap_between_twists_nor_in_graphene():
    assert np.isnan(analysis.dispersion(free(6, 3, twists=4)).gap)
    assert np.isnan(analysis.dispersion(free(2, 4, lattice="honeycomb")).gap)


@pytest.mark.parametrize("sites", [4, 5])
def test_a_band_insulator_keeps_its_gap(sites):
    """Five cells miss the edge of the zone, and the error says by how much."""
    cell = cell_of([[1.0]], [[0.0], [0.5]], (0, 1, [0], 1.0), (1, 0, [1], 1.0), energies=[1.0, -1.0])
    found = analysis.dispersion(free(sites, sites, cell=cell))
    assert float(found.gap - found.gap_error) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("lattice", ["chain", "square"])
def test_a_metal_has_no_gap_between_the_few_momenta_of_a_theory(lattice):
    model = Holstein(omega0=1.0, g=0.1, lattice=lattice)
    assert np.isnan(analysis.dispersion(theory.solve(model, density=0.1, broadening=0.1, k=[0.0, 0.6])).gap)


def test_the_gap_of_a_theory_is_that_of_the_whole_zone():
    cell = cell_of([[1.0]], [[0.0], [0.5]], (0, 1, [0], 1.0), (1, 0, [1], 1.0), energies=[1.0, -1.0])
    found = analysis.dispersion(theory.solve(Holstein(omega0=1.0, g=0.0, cell=cell), mu=0.2, broadening=0.05, k=[0.0]))
    assert abs(found.gap - 2) < found.gap_error < 0.05


def full_width(curve):
    fine = curve.interp(omega=np.linspace(curve.omega[0], curve.omega[-1], 200_001))
    return np.ptp(fine.omega.values[fine.values > fine.values.max() / 2])


def test_the_stated_resolution_is_the_width_of_a_sharp_line():
    moments, lorentzians = free(10, 1, 128), theory.solve(Holstein(omega0=1.0, g=0.0), mu=1.0, broadening=0.1, k=[0.0])
    for result in (moments, lorentzians):
        signal = analysis.photoemission(result, 0.15)
        assert signal.total_energy_resolution == pytest.approx(full_width(signal.sel(k=0)), rel=0.03)


@pytest.mark.parametrize("name", ["spectrum", "photoemission", "dispersion"])
def test_real_arrays_save_with_scipy_too(tmp_path, name):
    getattr(analysis, name)(free(3, 1, 128, lattice="square")).to_netcdf(tmp_path / "saved.nc", engine="scipy")
    saved = (xarray.load_dataset if name == "dispersion" else xarray.load_dataarray)(tmp_path / "saved.nc")
    assert (saved.sizes["k"], saved.attrs["lattice_dimensions"]) == (9, 2)


def test_an_envelope_gives_no_weight():
    model = Holstein(4, 0.3, lambda_=0.3)
    found = maxent.from_qmc(model, qmc.solve(model, 4.0, 500, mu=-1.0, sampler="lang-firsov", seed=1), mock_runs=0)
    peaks = analysis.dispersion(found)
    assert np.isnan(peaks.weight).all()
    assert np.isfinite(peaks.energy).all()
    assert "Z is left out" in peaks.warnings


def test_the_blur_does_not_depend_on_the_momenta_that_were_computed():
    whole, half = (analysis.photoemission(free(12, 1, 256, k=k), 0.05, 1.0) for k in (None, list(range(7))))
    assert float(half.sel(k=0).integrate("omega")) == pytest.approx(0.492, abs=1e-3)
    np.testing.assert_allclose(half, whole.sel(k=half.k), atol=1e-9)
    with pytest.raises(InputError, match="momenta"):
        analysis.photoemission(free(12, 1, 256, k=[0, 1]), 0.05, 1.0)


@pytest.mark.parametrize("lattice", ["chain", "square"])
@pytest.mark.parametrize("name", ["spectrum", "self_energy", "photoemission", "dispersion"])
def test_every_array_saves_to_netcdf(tmp_path, lattice, name):
    found = getattr(analysis, name)(free(3, 1, 128, lattice=lattice))
    found.to_netcdf(tmp_path / "saved.nc", engine="h5netcdf")
    load = xarray.load_dataset if name == "dispersion" else xarray.load_dataarray
    saved = load(tmp_path / "saved.nc", engine="h5netcdf")
    xarray.testing.assert_equal(saved.drop_indexes(saved.xindexes), found.drop_indexes(list(found.xindexes)))
    assert saved.attrs["solver"] == "ed"


def test_a_momentum_is_found_despite_rounding():
    result, third = free(3, 1, 128, lattice="square"), 2 * np.pi / 3
    spectrum, expected = analysis.spectrum(result), result.a_plus[3] + result.a_minus[3]
    for found in (
        spectrum.sel(kx=third, ky=0),
        spectrum.sel(k=(third, 0)),
        spectrum.sel(kx=2.0, ky=0.1, method="nearest"),
        spectrum.sel(ky=0).sel(kx=third),
    ):
        np.testing.assert_array_equal(found, expected)
    assert spectrum.unstack("k").dims == ("omega", "kx", "ky")
    with pytest.raises(KeyError):
        spectrum.sel(kx=2.0, ky=0)
