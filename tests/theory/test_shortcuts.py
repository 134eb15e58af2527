"""Each way in which a theory saves time, against the plain way."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from holstein_hpc import Holstein, analysis, theory
from holstein_hpc.analysis.spectra import chosen
from holstein_hpc.greens import kernels, lattice
from holstein_hpc.greens.frequencies import FrequencyGrid
from holstein_hpc.runtime.session import Session
from holstein_hpc.theory import checkpoints, meshes, planning, zone_map
from holstein_hpc.theory.dressed_green import DressedGreen
from holstein_hpc.theory.self_energy import SelfEnergy, next_mixing
from holstein_hpc.theory.settings import TheorySettings
from holstein_hpc.workflow.loading import as_result
from tests.models import bond


def complex_noise(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


@pytest.mark.parametrize("size", [2, 3, 4, 9])
def test_small_matrices_have_the_eigenstates_of_lapack(size):
    matrices = complex_noise(np.random.default_rng(size), 150, size, size)
    matrices += matrices.conj().swapaxes(1, 2)
    matrices[:3] = [np.zeros((size, size)), np.eye(size), np.ones((size, size))]  # whose levels are degenerate
    levels, states = kernels.eigenstates(matrices)
    np.testing.assert_allclose(levels, np.linalg.eigvalsh(matrices), atol=1e-13)
    np.testing.assert_allclose(states * levels[:, None] @ np.linalg.inv(states), matrices, atol=1e-13)


def test_compiled_poles_keep_their_first_six_moments_and_stay_on_their_grid():
    random, grid = np.random.default_rng(1), FrequencyGrid.covering(-1, 1, 0.1)
    energies, values, powers = random.uniform(-1, 1, 20_000), random.normal(size=(20_000, 2)), np.arange(6)[:, None]
    np.testing.assert_allclose(grid.values**powers @ grid.spread(energies, values), energies**powers @ values, 1e-9)
    with pytest.raises(IndexError):
        grid.spread(energies + 1, values)


@pytest.mark.parametrize("phase", [None, 0.3])
def test_the_dressed_green_function_is_the_plain_sum_though_far_frequencies_take_fewer_momenta(phase):
    bonds = [bond(0, 1, [0, 0], 1.0), bond(0, 1, [1, 0], 0.7, phase), bond(0, 0, [0, 1], 0.5), bond(1, 1, [0, 1], 0.3)]
    cell = {"vectors": [[1, 0], [0, 1]], "orbitals": [[0, 0], [0.5, 0]], "bonds": bonds}
    model = Holstein(cell=cell, omega0=1.0, g=0.3, coupling="bond").hamiltonian
    settings = TheorySettings(method="self-consistent", broadening=0.6).completed(model)
    mesh, cells = meshes.Mesh(model, settings, meshes.Window.of(model, settings, 0.0), 3), lattice.CellRange((1, 1))
    z, sigma = np.linspace(-12, 12, 192) + 0.6j, 0.01 * complex_noise(np.random.default_rng(2), 9, 2, 2, 1)
    sigma = sigma if phase else sigma + lattice.transposed(sigma)
    dynamic, static = sigma * np.cos(z.real), lattice.hermitian_part(sigma[..., 0])
    green = DressedGreen(mesh, cells, lattice.Elements(np.ones((9, 2, 2), bool), not phase))
    found = green(z, dynamic, static, Session())
    assert min(green._grids) < mesh.points == max(green._grids)
    momenta, (hopping_range, H) = lattice.uniform_momenta([48, 48], 0.0), lattice.bare_hamiltonian(model.unit_cell)
    for index in range(0, len(z), 19):
        whole = hopping_range.to_momenta(H, momenta) + cells.to_momenta(static + dynamic[..., index], momenta)
        plain = cells.sum_over_momenta(np.linalg.inv(z[index] * np.eye(2) - whole), momenta) / 48**2
        np.testing.assert_allclose(found[..., index], plain, atol=2e-5)


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        ({"lattice": "square", "phonon_hopping": 0.08}, "migdal"),
        ({"lattice": "honeycomb", "coupling": "bond"}, "migdal"),
        pytest.param({"lattice": "honeycomb", "phonon_hopping": 0.1}, "cumulant", marks=pytest.mark.long),
    ],
)
def test_a_map_of_the_zone_has_the_spectra_of_its_momenta(keys, method, monkeypatch):
    model = Holstein(omega0=1.0, g=0.4, **keys)
    result = theory.solve(model, method, density=0.3, beta=4.0, broadening=0.5, k=[0.0])
    spectrum, side = chosen(as_result(result), None), np.arange(-4, 5) / 9.5
    k = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2) @ model.hamiltonian.unit_cell.reciprocal
    weights, exact = np.exp(-(((spectrum.omega + 1.2) / 0.2) ** 2)), spectrum.elsewhere(k).a
    reaches, in_plane = [], zone_map._in_plane
    monkeypatch.setattr(zone_map, "_in_plane", lambda *arguments: reaches.append(arguments[2]) or in_plane(*arguments))
    assert spectrum.weighted(k, weights) == pytest.approx(exact @ weights, rel=2e-3 if reaches else 1e-8)
    assert reaches == [5] * ("phonon_hopping" in keys)
    assert analysis.constant_energy(result, -1.2).min() > 0


@pytest.mark.parametrize("filling", [{}, {"density": 0.3, "beta": 4.0}])
def test_a_chain_has_the_same_spectra_by_a_sum_over_q(filling, monkeypatch):
    model, keys = Holstein(omega0=1.0, g=0.5, phonon_hopping=0.2), {"broadening": 0.3, "k": [0.0, 0.4], **filling}
    in_space = theory.solve(model, **keys)
    monkeypatch.setattr(meshes, "_FAR_FLIGHT", 0)
    summed = theory.solve(model, **keys)
    assert summed.in_space.dispersing and not in_space.in_space.dispersing
    distance = np.abs(summed.a - in_space.a).sum(axis=1).max() * np.diff(summed.omega)[0]
    assert distance < summed.grid_error + in_space.grid_error < 0.006


def test_only_the_default_tolerance_settles_for_less_and_it_says_so(monkeypatch, caplog):
    model, keys = Holstein(lattice="square", omega0=1.0, g=0.6), {"density": 0.3, "broadening": 0.05, "k": [0.0, 0.6]}
    monkeypatch.setattr(planning, "_COSTLY", 0.0)
    monkeypatch.setattr(checkpoints, "_QUIET", 0.0)
    settled, insisted = theory.solve(model, **keys), theory.solve(model, tolerance=0.003, **keys)
    assert insisted.grid_error < 0.003 < settled.grid_error < 0.01
    assert np.abs(settled.a - insisted.a).sum(axis=1).max() * np.diff(settled.omega)[0] < settled.grid_error
    assert settled.warnings == insisted.warnings
    with caplog.at_level(logging.INFO):
        theory.solve(Holstein(omega0=1.0, g=0.5), "self-consistent", broadening=0.1, k=[0.0], threads=1)
    assert "iteration 2 changes Σ" in caplog.text and "of a sum, about" in caplog.text


@pytest.mark.parametrize(
    ("slopes", "first"),
    [((-1.5, -1.0), 1.0), ((-4.0, -3.0), 1.0), ((0.8, 0.9), 0.05)],
    ids=["swings", "diverges", "creeps near the end"],
)
def test_the_mixing_tames_an_iteration_that_whole_steps_would_not_end(slopes, first):
    """Each element follows x → first + slope·x, whose fixed point is first/(1 − slope)."""
    slope = np.linspace(*slopes, 9)
    sigma = SelfEnergy(np.zeros((1, 1), int), np.zeros(9, complex), np.zeros(1, complex), residual=np.inf)
    for step in range(1, 46):
        change = first + (slope - 1) * sigma.dynamic
        residual = np.abs(change).max()
        mixing = next_mixing(sigma, residual, change)
        assert mixing <= 1 or residual < 0.1  # an extrapolation of a large change would not keep Σ causal
        moved = sigma.dynamic + mixing * change
        sigma = replace(sigma, dynamic=moved, iterations=step, mixing=mixing, residual=residual, probe=change)
    np.testing.assert_allclose(sigma.dynamic, first / (1 - slope), rtol=1e-4)


@pytest.mark.parametrize(
    ("lattice", "omega0", "density", "expected"),
    [
        ("square", 0.2, 0.4, 8 / 400),
        ("honeycomb", 0.2, 0.4, 2 * 6 / 400),
        ("cubic", 1.0, 0.4, 12 / 120),
        ("square", 0.05, 0.4, 0.05 / 5),  # the replicas stay resolved
        ("square", 0.2, 0.005, 0.2 / 20),  # a small pocket
        ("square", 0.2, None, 0.2 / 20),
        ("chain", 0.1, 0.4, 0.1 / 20),
    ],
)
def test_only_a_large_fermi_sea_raises_the_default_broadening_of_a_long_range_coupling(
    lattice, omega0, density, expected
):
    model = Holstein(lattice=lattice, omega0=omega0, g=0.3, coupling="forward", coupling_length=2.0).hamiltonian
    assert TheorySettings(density=density).completed(model).eta == pytest.approx(expected)
    assert TheorySettings(density=density, broadening=0.001).completed(model).eta == 0.001
