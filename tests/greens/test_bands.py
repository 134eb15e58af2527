"""The piecewise densities of the bare bands, against closed forms and plain sums over k."""

import numpy as np
import pytest
from scipy.special import ellipk

from holstein_hpc.greens.bands import Bands
from holstein_hpc.greens.piecewise import Piecewise
from holstein_hpc.model.cell import Bond, Cell, named_cell


def test_the_square_lattice_has_its_elliptic_integral_up_to_the_edge_and_the_saddle():
    energy = np.array([-3.9999, -3.99, -3.5, -2.0, -0.3, 0.01, 1.0])
    green = Bands.of(named_cell("square", 1.0, 0.0)).green(energy + 1e-12j)
    np.testing.assert_allclose(-green.imag, ellipk(1 - energy**2 / 16) / (2 * np.pi), rtol=1e-3)


def test_a_chain_has_its_hybridisation_from_the_axis_to_far_away():
    zeta = np.array([0.0, 1.3 + 1e-12j, 2.5, -5.9 + 1e-9j, 7 + 1j, 1e9 + 1e-12j, 1e9j], complex)
    root = np.sqrt(zeta - 2) * np.sqrt(zeta + 2)
    delta, exact = Bands.of(named_cell("chain", 1.0, 0.0)).hybridisation(zeta), 4 / (zeta + root)
    np.testing.assert_allclose(delta.real, exact.real, rtol=3e-4, atol=3e-4 * np.abs(exact).min() + 1e-13)
    np.testing.assert_allclose(delta.imag, exact.imag, rtol=3e-4, atol=1e-100)


def test_a_dilute_cubic_lattice_has_the_filling_of_its_parabola():
    bands, depth = Bands.of(named_cell("cubic", 1.0, 0.0)), np.array([1e-3, 0.15])
    fillings = [bands.filling(-6 + own, None) for own in depth]
    np.testing.assert_allclose(fillings, depth**1.5 / (6 * np.pi**2) * (1 + 3 * depth / 40), rtol=1e-3)
    assert bands.level_at(bands.filling(-6.1, 30.0), 30.0) == pytest.approx(-6.1)


@pytest.mark.parametrize("seed", range(3))
def test_random_cells_with_phases_a_flat_band_and_an_idle_vector_match_sums_over_k(seed):
    random = np.random.default_rng(seed)
    steps = [(1, 0), (2, 0), (0, 1), (1, 1)][: 2 + seed]
    bonds = tuple(Bond(0, int(random.integers(2)), step, *random.uniform(0.2, 1, 2)) for step in steps)
    cell = Cell(((1.0, 0.0), (0.3, 1.2)), ((0.0, 0.0), (0.4, 0.3), (0.7, 0.6)), tuple(random.normal(size=3)), bonds)
    bands, energies, zeta = Bands.of(cell), cell.bands(cell.zone_grid(70)).ravel(), np.linspace(-4, 4, 9) + 0.6j
    np.testing.assert_allclose(bands.green(zeta), np.mean(1 / (zeta[:, None] - energies), axis=1), atol=3e-5)
    np.testing.assert_allclose([bands.mean, bands.variance], [energies.mean(), energies.var()], atol=3e-5)
    assert bands.filling(0.3, 2.0) == pytest.approx(np.mean(1 / (np.exp(2 * (energies - 0.3)) + 1)), abs=1e-5)


def test_an_atom_has_no_hybridisation():
    bands = Bands.of(named_cell("square", 0.0, 0.0))
    assert bands.green(2 + 1j) == pytest.approx(1 / (2 + 1j))
    assert bands.hybridisation(0.3) == bands.variance == 0


def test_the_transform_of_a_box_is_smooth_at_the_ends_of_its_pieces():
    points = np.linspace(-1, 1, 31)
    inner = points[1:-1]
    exact = np.log((1 + inner) / (1 - inner)) - 1j * np.pi
    np.testing.assert_allclose(Piecewise.through(points, np.ones(31)).hilbert(inner), exact, atol=1e-4)
