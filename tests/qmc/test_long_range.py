"""Hybrid Monte Carlo with the couplings that are given in q."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from holstein_hpc import Holstein, maxent, qmc
from holstein_hpc.qmc.determinant import bosonic_action
from holstein_hpc.qmc.determinant.diagnostics import hybrid_warnings
from holstein_hpc.qmc.settings import QMCSettings
from holstein_hpc.runtime.records import Estimate
from tests.brute_force import BruteForce, Terms
from tests.support import assert_within_errors

SMALL = {
    "froehlich": (Holstein([2, 2], 4.0, alpha=0.25, dimensions=2, coupling="froehlich", twist=[1, 0]), 5),
    "honeycomb": (Holstein([2, 1], 4.0, g=0.6, lattice="honeycomb", coupling="froehlich"), 5),
    "forward": (Holstein(3, 4.0, g=0.2, coupling="forward", coupling_length=0.4, spinful=True), 4),
}


@pytest.mark.sampled("froehlich")
@pytest.mark.parametrize("name", SMALL)
def test_brute_force(name):
    model, cutoff = SMALL[name]
    options = {"mu": -0.9, "dtau": 0.05, "trotter": "extrapolate", "conductivity": True, "seed": 1}
    result = qmc.solve(model, 1.5, 2000, **options)
    assert result.sampler == "hmc"
    for observable, exact in BruteForce(model, cutoff).thermal(1.5, -0.9, result.tau).items():
        ours = getattr(result, observable)
        assert_within_errors(ours, exact, ours.trotter_error + 2e-4, 0.05)


@pytest.mark.long
def test_iterative_fermions():
    model = Holstein([3, 1], 4.0, alpha=0.4, dimensions=2, coupling="froehlich", spinful=True)
    result = qmc.solve(model, 1.0, 400, mu=-2.5, dtau=0.0625, fermions="iterative", dynamic=False, seed=1)
    exact = BruteForce(model, 7).thermal(1.0, -2.5)
    for observable in ("density", "double_occupancy", "kinetic_energy"):
        ours = getattr(result, observable)
        assert_within_errors(ours, exact[observable], ours.trotter_error + 2e-4)


@pytest.mark.parametrize("fft_from", [1, 1000])
@pytest.mark.parametrize("lattice", ["triangular", "kagome"])
def test_the_fields_mediate_the_interaction_of_brute_force(monkeypatch, lattice, fft_from):
    monkeypatch.setattr(bosonic_action, "_FFT_FROM", fft_from)
    model = Holstein([[3, 0], [1, 2]], 0.7, g=0.5, lattice=lattice, coupling="froehlich")
    supercell, oscillators = model.hamiltonian.supercell, model.hamiltonian.oscillators[0]
    strengths, adjoint = bosonic_action._coupling_matrices(oscillators, supercell, slice(model.volume))
    exact = np.einsum("mii->mi", Terms(model).couplings[:, 0]).real
    np.testing.assert_allclose(strengths @ (adjoint @ np.eye(model.volume)), exact.T @ exact, atol=1e-12)
    np.testing.assert_allclose(strengths @ (adjoint @ np.eye(model.volume)[1]), exact.T @ exact[:, 1], atol=1e-12)


@pytest.mark.long
def test_the_chains_cross_between_the_phases_of_the_uniform_mode():
    """Only q = 0 couples, which adds −wN² to free electrons. The lattice is then either empty or full."""
    model, beta = Holstein(8, 2.0, g=0.2, coupling="forward", coupling_length=8.0), 2.0
    attraction = 0.2**2 * 2.0 * 2 * np.pi  # w = |M_0|²/(ω0 V)
    mu = -8 * attraction - 0.05
    patterns = np.array(list(itertools.product((0, 1), repeat=8)))
    numbers, levels = patterns.sum(axis=1), -2 * np.cos(np.pi * np.arange(8) / 4)
    weights = np.exp(-beta * (patterns @ levels - mu * numbers - attraction * numbers**2))
    options = {"mu": mu, "dynamic": False, "trotter": "off", "propagator": "exact"}
    result = qmc.solve(model, beta, 4000, seed=1, **options)
    assert_within_errors(result.density, np.average(numbers, weights=weights) / 8, 1e-4, 0.05)
    assert not any("missed a phase" in text for text in result.warnings)
    stuck = replace(result, density=Estimate(0.0, 0.0), density_correlation=Estimate(np.zeros(8), np.zeros(8)))
    warnings = hybrid_warnings(model.hamiltonian, QMCSettings(2 * beta, 64, mu=mu), stuck)
    assert any("missed a phase" in text for text in warnings)


@pytest.mark.long
def test_maximum_entropy_keeps_the_sum_rule_and_fits_modes_that_hardly_couple():
    model = Holstein(8, 1.0, g=0.25, coupling="forward", coupling_length=1.0)
    sampled = qmc.solve(model, 4.0, 2000, density=0.3, response=True, trotter="off", seed=1)
    result = maxent.from_qmc(model, sampled)
    assert not result.warnings
    np.testing.assert_allclose(result.fit.first_moment, result.fit.exact_first_moment, atol=0.03)  # Hartree's is −0.24
