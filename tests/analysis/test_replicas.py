"""The weights of the replicas against Poisson's distribution of the atomic limit, and against each solver's Z."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.special
from scipy.stats import poisson

from holstein_hpc import Holstein, InputError, analysis, ed, maxent, mps, polaron, theory
from holstein_hpc.workflow.loading import as_result


def atom(g, **more):
    return Holstein(omega0=1.0, g=g, hopping=1e-4, **more)


def assert_poisson(weights, g, side=1, tolerance=4e-4):
    n, first = weights.replica.values, weights.isel(k=0)
    assert first.values == pytest.approx(poisson.pmf(n, g**2), abs=tolerance)
    assert first.energy[:3].values == pytest.approx(side * n[:3] - g**2, abs=0.01)
    assert (first.side, weights.dims) == (side, ("k", "replica"))


@pytest.mark.sampled
@pytest.mark.parametrize("seed", range(5))
def test_no_tail_of_the_broadening_leaks_into_the_next_replica(seed):
    g, eta = np.random.default_rng(seed).uniform([0.5, 0.03], [2.5, 0.25])
    weights = analysis.replicas(theory.solve(atom(g), ("cumulant", "dmft")[seed % 2], k=0.0, broadening=eta))
    assert_poisson(weights, g)
    assert weights.sum() == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(("electrons", "g", "side"), [(0, 1.5, 1), (2, 1.5, -1), (0, 3.0, 1)])
def test_the_lines_of_ed_lie_below_where_k_is_occupied(electrons, g, side):
    """At g = 3 the quasi-particle has a weight of only 10⁻⁴."""
    assert_poisson(analysis.replicas(ed.solve(atom(g, sites=2), electrons, 45, moments=800)), g, side)


def test_the_error_covers_what_a_wide_kernel_spills():
    weights = analysis.replicas(ed.solve(atom(1.0, sites=2), 0, 14, moments=40))[0, :3]
    miss = np.abs(weights.values - poisson.pmf([0, 1, 2], 1))
    assert miss.max() > 0.003
    assert (miss < weights.error.values).all()


def test_the_polaron_has_poisson_weights():
    assert_poisson(analysis.replicas(polaron.solve(atom(1.0), k=0.0, moments=256)), 1.0)


@pytest.mark.long
def test_a_chain_has_poisson_weights():
    assert_poisson(analysis.replicas(mps.solve(atom(0.8, sites=4), 0, resolution=0.15)), 0.8, tolerance=2e-3)


@pytest.mark.long
def test_dmft_at_half_filling_has_half_of_each_replica_on_either_side():
    model = Holstein(omega0=1.0, g=1.0, hopping=0.02, dimensions=2)
    result = theory.solve(model, "dmft", density=0.5, k=1.0, beta=30.0, broadening=0.05)
    for side in ("below", "above"):
        weights = analysis.replicas(result, count=3, side=side).values[0]
        assert weights == pytest.approx(poisson.pmf(range(4), 1) / [1, 2, 2, 2], abs=3e-3)


def test_an_uneven_grid_gives_the_same():
    result = as_result(theory.solve(atom(1.0), "cumulant", k=0.0, broadening=0.1))
    part = result.theory
    kept = (np.abs(part.omega + 0.5) < 1) | (np.arange(len(part.omega)) % 2 == 0)
    uneven = replace(part, omega=part.omega[kept], a=part.a[:, kept], self_energy=part.self_energy[:, kept])
    assert_poisson(analysis.replicas(replace(result, theory=uneven)), 1.0, tolerance=2e-3)


def test_the_zero_phonon_line_is_not_the_lowest_at_a_finite_temperature():
    beta, n = 1.5, np.arange(5)
    bose = 1 / np.expm1(beta)
    result = theory.solve(atom(1.0), "dmft", k=0.0, beta=beta, broadening=0.1)
    exact = np.exp(beta * n / 2 - 2 * bose - 1) * scipy.special.iv(n, 2 * np.sqrt(bose * (bose + 1)))
    assert analysis.replicas(result, count=4).values[0] == pytest.approx(exact, abs=4e-4)


def test_two_branches_have_replicas_at_all_sums():
    result = theory.solve(atom(0.7, phonons=[{"omega0": 1.6, "g": 0.5}]), "cumulant", k=0.0, broadening=0.05)
    weights, sets = analysis.replicas(result, count=4), np.array([[0, 0], [1, 0], [0, 1], [2, 0], [1, 1]])
    assert weights.phonon_energy.values == pytest.approx(sets @ [1, 1.6])
    assert weights.values[0] == pytest.approx(poisson.pmf(sets, [0.49, 0.25]).prod(axis=1), abs=4e-4)


def test_a_band_has_the_weight_of_its_pole_and_nan_where_that_decays():
    result = theory.solve(Holstein(omega0=1.0, g=1.0), "cumulant", k=[1.0, 0.0, 0.2])
    weights = analysis.replicas(result)
    assert weights.values[:2, 0] == pytest.approx(result.weight[1:], abs=1e-3)
    assert weights.isel(k=2).isnull().all()
    assert "not resolved at 1 momenta" in weights.warnings
    assert "not resolved beyond number 1" in weights.warnings


def test_a_fermi_sea_has_the_replicas_of_its_holes():
    """In a narrow band, Migdal's satellite below the quasi-particle has the weight g² times the filling."""
    model = Holstein(omega0=1.0, g=0.1, hopping=0.02)
    weights = analysis.replicas(theory.solve(model, density=0.3, k=[0.0, 1.0], beta=200.0, broadening=0.02))
    assert weights.side.values.tolist() == [-1, 1]
    assert weights.values[:, 1] == pytest.approx([0.003, 0.007], rel=0.06)


def test_what_cannot_be_resolved_is_refused():
    with pytest.raises(InputError, match=r"broadening of at most 0\.25"):
        analysis.replicas(theory.solve(atom(1.0), k=0.0, broadening=0.6))
    with pytest.raises(InputError, match="no optical phonon"):
        analysis.replicas(theory.solve(Holstein(omega0=1.0, g=0.0), k=0.0))
    assert analysis.replicas(ed.solve(atom(1.0, sites=2), 0, 14, moments=16)).isnull().all()
    tau = np.linspace(0, 2, 11)
    with pytest.raises(InputError, match="envelope"):
        analysis.replicas(maxent.solve(tau, np.full(11, 0.5), np.full(11, 1e-3), 2.0, mock_runs=0))
