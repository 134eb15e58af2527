"""The cumulant expansion at a density."""

import numpy as np
import pytest

from holstein_hpc import Holstein, analysis, load, run_job, theory
from holstein_hpc.greens.frequencies import fermi

JOB = {
    "model": {"omega0": 0.7, "g": 0.5, "phonon_hopping": 0.1},
    "theory": {"method": "cumulant", "density": 0.3, "beta": 8.0, "k": [0.1, 0.5], "broadening": 0.1},
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("cumulant") / "job.h5"
    run_job(JOB, path, threads=1)
    return path


def test_a_plain_sum_over_q_and_time(stored):
    found, q, time = load(stored).theory, 2 * np.pi * (np.arange(400) + 0.3) / 400, 0.04 * (np.arange(2500) + 0.5)
    phonon, final = 0.7 + 0.2 * np.cos(q), -2 * np.cos(found.k[0] + q)
    f, n, start = fermi(final - found.bare_mu, 8.0), 1 / np.expm1(8.0 * phonon), found.bare_bands[0, 0]
    nu, weights = np.r_[final + phonon, final - phonon] - start, 0.35**2 / len(q) * np.r_[n + 1 - f, n + f]
    cumulant = (np.expm1(-1j * np.outer(time, nu)) + 1j * np.outer(time, nu)) @ (weights / nu**2)
    omega = found.omega[::10] + found.mu - found.hartree - start
    a = (np.exp(1j * np.outer(omega + 0.1j, time)) @ np.exp(cumulant)).real * 0.04 / np.pi
    np.testing.assert_allclose(found.a[0, ::10], a, atol=2e-3)


def test_it_has_migdals_self_energy_and_mu_and_the_analysis_has_dysons(stored):
    model, keys = Holstein(**JOB["model"]), JOB["theory"] | {"tolerance": 3e-4}
    found, migdal = (theory.solve(model, **keys | {"method": method}) for method in ("cumulant", "migdal"))
    np.testing.assert_allclose(found.self_energy, migdal.self_energy, atol=2e-4)
    assert (found.mu, found.bare_mu) == pytest.approx((migdal.mu, migdal.bare_mu), abs=1e-4)
    found = load(stored).theory
    green = 1 / (found.omega + 0.1j + found.mu - found.bare_bands - analysis.self_energy(stored).values)
    np.testing.assert_allclose(-green.imag / np.pi, found.a, atol=1e-9)


def test_a_given_mu_leads_to_its_density(stored):
    again = theory.solve(Holstein(**JOB["model"]), **JOB["theory"] | {"density": None, "mu": load(stored).theory.mu})
    assert again.density == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize(("density", "coupling"), [(0.2, "site"), (0.7, "site"), (0.3, "bond")])
def test_the_peak_at_the_bare_fermi_momentum_lies_at_mu(density, coupling):
    found = theory.solve(Holstein(omega0=1.0, g=0.4, coupling=coupling), "cumulant", density=density, k=density)
    assert found.energy[0] == pytest.approx(0, abs=1e-3)
    assert found.omega[found.a[0].argmax()] == pytest.approx(0, abs=1e-9)
    assert found.a.max() * np.pi * found.broadening == pytest.approx(found.fermi_weight, rel=0.02)


def test_a_hot_gas_has_the_polarons_whole_shift():
    model, keys = Holstein(omega0=1.0, g=0.3), {"beta": 5.0, "k": 0.0}
    gas, single = theory.solve(model, "cumulant", density=1e-5, **keys), theory.solve(model, "cumulant", **keys)
    assert gas.energy[0] + gas.mu == pytest.approx(single.energy[0], abs=1e-4)
    assert gas.energy[0] == pytest.approx(-2 - gas.bare_mu, abs=1e-3)


@pytest.mark.parametrize(("g", "warns"), [(0.5, False), (1.3, True)])
def test_it_warns_where_it_misses_the_velocity(g, warns):
    found = theory.solve(Holstein(omega0=1.0, g=g), "cumulant", density=0.5, beta=10.0, k=0.5, broadening=0.2)
    assert any("phonons as independent" in warning for warning in found.warnings) == warns
