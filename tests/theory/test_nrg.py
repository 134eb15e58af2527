"""The impurity solver against plain diagonalisation, and against the values that NRG Ljubljana stores."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from holstein_hpc.theory.nrg import density_matrix, poles, wilson
from holstein_hpc.theory.nrg.grid import LogGrid, Resolution
from holstein_hpc.theory.nrg.impurity import Impurity, Level
from holstein_hpc.theory.nrg.problem import Accuracy
from holstein_hpc.theory.nrg.shells import Site, diagonalise
from holstein_hpc.theory.nrg.wilson import Bath, BathSite, Discretisation

FINE = LogGrid.reaching(60.0, 1.0, 0.004)


def annihilators(count):
    """Jordan and Wigner's matrices."""
    lower, sign, unit = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([1.0, -1.0]), np.eye(2)
    return [functools.reduce(np.kron, [sign] * j + [lower] + [unit] * (count - j - 1)) for j in range(count)]


def exact(site, level, chain, beta, z):
    """G, Σ, the density and the double occupancy from the whole Fock space, with no symmetry."""
    c = [np.kron(matrix, np.eye(site.states)) for matrix in annihilators(site.spins * (len(chain) + 1))]
    b = np.kron(np.eye(len(c[0]) // site.states), np.diag(np.sqrt(np.arange(1, site.states)), 1))
    b += site.g * site.density * np.eye(len(b))  # the same few states, around the same rest position
    numbers = [matrix.T @ matrix for matrix in c]
    n, pairs = sum(numbers[: site.spins]), numbers[0] @ numbers[1] * (site.spins - 1)
    single, end = np.diag([level] + [new.energy for new in chain]), 0
    for index, new in enumerate(chain, 1):
        single[end, index] = single[index, end] = new.hopping
        end = end if new.is_satellite else index
    H = site.hubbard_u * pairs + site.omega0 * (b.T @ b - site.g * (b + b.T) @ n)
    for (i, j), element in np.ndenumerate(np.kron(single, np.eye(site.spins))):
        H += element * c[i].T @ c[j] if element else 0
    energies, states = np.linalg.eigh(H)
    p = np.exp(-beta * (energies - energies[0]))
    p /= p.sum()
    weights = (p[:, None] + p) * (states.T @ c[0].T @ states) ** 2
    G = np.array([np.sum(weights / (at - energies[:, None] + energies)) for at in z])
    bare = np.array([np.linalg.inv(at * np.eye(len(single)) - single)[0, 0] for at in z])
    return G, 1 / bare - 1 / G, *(p @ np.sum(states * (operator @ states), axis=0) for operator in (n, pairs))


def solved(site, level, chain, beta, most):
    shells = diagonalise(site, level, chain, most)
    return density_matrix.spectra(shells, density_matrix.Ensemble(shells, beta).probabilities(0.0), FINE.omega, True)


@pytest.mark.parametrize("seed", [0, 1, 2, pytest.param(3, marks=pytest.mark.long)])
def test_without_truncation_it_is_exact(seed):
    random, spins = np.random.default_rng(seed), 1 + seed % 2
    site = Site(spins, random.uniform(-2, 3) * (spins - 1), 0.9, 0.6, random.uniform(0, spins), 3)
    is_satellite = [True, False, True, False, False] if spins == 1 else [seed == 1, False, True]
    chain = [BathSite(random.normal(), random.uniform(0.3, 1), kind) for kind in is_satellite]
    z, level, beta = np.array([0.7j, 1.5 + 1j, -2 + 2j]), random.normal(), 2.0
    G, sigma, density, pairs = exact(site, level, chain, beta, z)
    found = solved(site, level, chain, beta, 10_000)
    positions, weights = poles.self_energy_poles(FINE.omega, found.fermions)
    static = site.hartree + found.fermions[:, 1].sum()
    np.testing.assert_allclose(FINE.cauchy(z) @ found.fermions[:, 0], G, atol=2e-5)
    np.testing.assert_allclose(static + (1 / (z[:, None] - positions)) @ weights, sigma, atol=1e-4)
    charges = np.einsum("nii->n", found.reduced)
    assert charges @ np.arange(spins + 1) == pytest.approx(density, abs=1e-5)
    assert charges[-1] * (spins - 1) == pytest.approx(pairs, abs=1e-5)


def test_any_truncation_keeps_the_norm_and_causality():
    chain = [BathSite(0.1 * (-1) ** n, 0.7**n, n == 1) for n in range(9)]
    found = solved(Site(2, 1.0, 0.5, 1.0, 0.7, 12), 0.3, chain, 5.0, 25)
    G, F, I = found.fermions.T  # noqa: E741
    assert G.sum() == pytest.approx(1, abs=1e-5)
    assert G.min() >= 0
    assert np.all(F**2 <= G * I * (1 + 1e-9) + 1e-30)
    assert poles.self_energy_poles(FINE.omega, found.fermions)[1].sum() == pytest.approx(I.sum() - F.sum() ** 2, 1e-5)


def flat_band(grid, gamma):
    return Bath(grid.omega, gamma / np.pi * grid.widths * np.clip((1 - np.abs(grid.omega)) / grid.widths + 0.5, 0, 1))


@pytest.mark.parametrize(
    ("level", "site", "gamma", "accuracy", "temperature", "stored"),
    [
        (
            -0.03,
            Site(2, 0.1, 0.5, 0.4, 1.0, 4),
            0.01,
            Accuracy(4.0, 2, 120),
            1e-4,
            {"density": 0.117855, "phonons": 0.136296},
        ),
        pytest.param(
            0.0,
            Site(2, 0.0, 0.2, 1.0, 1.0, 11),
            0.02 * np.pi,
            Accuracy(2.0, 2, 720),
            1e-5,
            {"pairs": 0.43840, "phonons": 0.7517},
            marks=pytest.mark.long,
        ),
    ],
)
def test_the_values_of_nrg_ljubljana(level, site, gamma, accuracy, temperature, stored):
    """Their phonon couples to n − 1, which moves the level by 2E_p."""
    grid, at = LogGrid.reaching(10.0, 2 * temperature, 0.03), Level(level + 2 * site.g**2 * site.omega0, 1.0)
    slack = None if "density" in stored else 1e-3  # the other is half filled
    impurity = Impurity(site, flat_band(grid, gamma), 1 / temperature, grid, accuracy, slack)
    reduced = np.mean([impurity.solve(shift, at, False).reduced for shift in (0.25, 0.75)], axis=0)
    charges, phonons = np.einsum("nii->n", reduced), np.einsum("nii,i->", reduced, np.arange(site.states))
    found = {"density": charges @ [0, 1, 2], "pairs": charges[2], "phonons": phonons}
    assert {name: found[name] for name in stored} == pytest.approx(stored, abs=1e-3)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(-3, 3), st.floats(0.2, 3), st.floats(0, 1), st.floats(1.8, 5))
def test_the_mean_over_the_shifts_is_the_bath(centre, width, gap, ratio):
    """Also with a gap, and with all of the weight on one side."""
    grid, z, shifts = LogGrid.reaching(30.0, 0.01, 0.02), np.array([0.05j, 0.5j, 3j]), 24
    density = np.exp(-(((grid.omega - centre) / width) ** 2)) * (np.abs(grid.omega) > gap) + 1e-12
    bath, mean = Bath(grid.omega, density * grid.widths / (density @ grid.widths)), 0
    for shift in (np.arange(shifts) + 0.5) / shifts:
        end, energies = (
            0,
            np.zeros(len(chain := wilson.chain(bath, Discretisation(ratio, shift, 1 / shifts), 1e-4)) + 1),
        )
        single = np.diag(energies)
        for index, new in enumerate(chain, 1):
            single[index, index], single[end, index], single[index, end] = new.energy, new.hopping, new.hopping
            end = end if new.is_satellite else index
        mean += np.array([at - 1 / np.linalg.inv(at * np.eye(len(single)) - single)[0, 0] for at in z]) / shifts
    expected = grid.cauchy(z) @ bath.weights
    np.testing.assert_allclose(mean, expected, atol=4e-3 * np.abs(expected).max())


def test_the_gaussian_keeps_the_weight_a_flat_density_and_the_level_shift():
    grid, resolution = LogGrid.reaching(100.0, 0.01, 0.02), Resolution(0.005, 0.1)
    pole = grid.binned(np.array([1.7]), np.array([1.0]))
    spread = grid.broadened(pole, resolution)
    assert spread.sum() == pytest.approx(1)
    assert grid.on_real_axis(spread, np.zeros(1))[0].real == pytest.approx(-1 / 1.7, rel=3e-4)
    assert np.sqrt(spread @ grid.omega**2 - (spread @ grid.omega) ** 2) == pytest.approx(resolution(1.7), rel=0.03)
    flat = grid.broadened(grid.widths, resolution) / grid.widths
    np.testing.assert_allclose(flat[np.abs(grid.omega) < 20], 1, atol=4e-3)
