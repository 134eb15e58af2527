"""Where the analysis could read more from a spectrum than it holds, and its arrays as files."""

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

from holstein_hpc import Holstein, InputError, analysis, ed, maxent, qmc
from tests.models import cell_of


def free(sites, electrons, moments=512, twists=None, k=None, **keys):
    options = {name: value for name, value in {"twists": twists, "k": k}.items() if value}
    return ed.solve(Holstein(sites, 1.0, g=0.0, **keys), electrons, 0, moments=moments, **options)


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
    found.to_netcdf(tmp_path / "saved.nc")
    saved = (xarray.load_dataset if name == "dispersion" else xarray.load_dataarray)(tmp_path / "saved.nc")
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
