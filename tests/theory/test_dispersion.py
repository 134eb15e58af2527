"""Phonons with a dispersion in two and three dimensions, against plain sums over q and the sum in real space."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special

from holstein_hpc import Holstein, load, run_job, theory
from holstein_hpc.greens import lattice
from holstein_hpc.theory import meshes, planning
from holstein_hpc.theory.settings import TheorySettings
from tests.crosscheck.infinite import Lattice
from tests.models import bond

SQUARE = {"lattice": "square", "omega0": 0.5, "g": 0.7, "phonon_hopping": 0.05}
K = [[0.0, 0.0], [0.35, 0.1]]


def grid(points):
    axis = 2 * np.pi * (np.arange(points) + 0.3) / points
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


def band(k):
    return -2 * np.cos(k).sum(axis=-1)


def plain_sum(k, z, level, beta, points):
    """Return Σ(k,z) of the square lattice, term by term."""
    q = grid(points)
    energy, omega = band(k - q) - level, 0.5 - 0.05 * band(q)
    n, f = 1 / np.expm1(beta * omega), scipy.special.expit(-beta * energy)
    terms = [np.mean((n + 1 - f) / (at - energy - omega) + (n + f) / (at - energy + omega)) for at in z]
    return (0.7 * 0.5) ** 2 * np.array(terms)


def assert_is_the_plain_sum(found, points, stride):
    """The stated error must cover the distance of A, and the dispersion must matter far more than that."""
    level = scipy.optimize.brentq(lambda mu: scipy.special.expit(10 * (mu - band(grid(200)))).mean() - 0.3, -4, 4)
    z = found.omega[::stride] + 1j * found.broadening
    for k, a, sigma in zip(found.k, found.a[:, ::stride], found.self_energy[:, ::stride], strict=True):
        exact = plain_sum(k, z, level, 10, points)
        spectrum = -(1 / (z + found.mu - found.hartree - band(k) - exact)).imag / np.pi
        assert np.abs(a - spectrum).sum() * np.diff(z.real)[0] < found.grid_error < 0.003
        assert np.abs(sigma - exact).max() < 3e-4
    return level


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("dispersion") / "square.h5"
    run_job({"model": SQUARE, "theory": {"density": 0.3, "beta": 10, "broadening": 0.15, "k": K}}, path, threads=1)
    return load(path)


def test_a_metal_has_the_plain_sum_and_luttingers_volume(stored):
    found = stored.theory
    level = assert_is_the_plain_sum(found, 90, 8)
    assert found.hartree == pytest.approx(-2 * 0.3 * (0.7 * 0.5) ** 2 / 0.7)
    # Re Σ(k,0) is smooth, so a few waves carry it from a coarse grid to a fine one.
    coarse, z = grid(9), 0.15j + np.array([-1e-4, 0, 1e-4])
    sigma = np.array([plain_sum(k, z, level, 10, 90) for k in coarse])
    shift = (sigma[:, 1] - 0.075j * (sigma[:, 2] - sigma[:, 0]) / 2e-4).real
    cells, k = lattice.CellRange((4, 4)).cells, grid(70)
    dressed = band(k) + (np.exp(1j * k @ cells.T) @ (np.exp(-1j * cells @ coarse.T) @ shift)).real / len(coarse)
    mu = scipy.optimize.brentq(lambda mu: scipy.special.expit(10 * (mu - dressed)).mean() - 0.3, -4, 4)
    assert found.mu - found.hartree == pytest.approx(mu, abs=3e-5)


def test_a_stored_result_gives_any_other_k(stored):
    found, k = stored.theory, np.array([[2.0, -0.7]])
    sigma = found.in_space.at(Holstein(**SQUARE).hamiltonian.unit_cell, k).self_energy[0, ::40]
    assert sigma == pytest.approx(plain_sum(k[0], found.omega[::40] + 0.15j, found.bare_mu, 10, 90), abs=3e-4)


@pytest.mark.long
def test_the_default_broadening_has_the_plain_sum():
    found = theory.solve(Holstein(**SQUARE), density=0.3, beta=10, k=K[1:])
    assert found.broadening == 0.015
    assert_is_the_plain_sum(found, 560, 9)


@pytest.mark.sampled("kagome")
@pytest.mark.parametrize("name", ["kagome", "honeycomb", "cubic"])
def test_one_carrier_has_the_brute_force_sum(name):
    others = [{"omega0": 0.8, "g": 0.3, "coupling": "acoustic"}, {"omega0": 1.1, "g": 0.2, "coupling": "bond"}]
    model = Holstein(omega0=1.0, g=0.5, lattice=name, phonon_hopping=0.1, phonons=others[name == "kagome" :])
    k = [[0.3, 0.1, 0.7][: model.hamiltonian.dimensions]]
    found = theory.solve(model, beta=4.0, k=k, broadening=0.8)
    exact = Lattice(model).fan_migdal(found.k[0], found.omega[::25] + 0.8j, 4.0, 24 if name == "cubic" else 40)
    sigma = found.in_space.dynamic_at(model.hamiltonian.unit_cell, found.k)[0][..., found.in_space.shown][..., ::25]
    assert np.abs(np.moveaxis(sigma, -1, 0) - exact).max() < 3e-3 * np.abs(exact).max()


@pytest.mark.sampled("0")
@pytest.mark.parametrize("seed", range(4))
def test_a_random_cell_has_the_same_result_in_real_space(seed, monkeypatch):
    random = np.random.default_rng(seed)
    ends = [(0, 1, [0, 0]), (1, 0, [1, 0]), (1, 0, [0, 1]), (0, 0, [1, -1])]
    bonds = [bond(*end, random.uniform(0.3, 1)) | {"phase": random.uniform(-0.5, 0.5)} for end in ends]
    cell = {"vectors": [[1.0, 0.0], [0.3, 0.9]], "orbitals": [[0.0, 0.0], [0.4, 0.45]], "bonds": bonds}
    others = [{"omega0": 0.9, "g": 0.3, "coupling": "bond"}] * (seed % 2)
    model = Holstein(omega0=1.0, g=0.5, cell=cell, phonon_hopping=random.uniform(0.1, 0.2), phonons=others)
    keys = {"method": ("cumulant", "migdal")[seed // 2], "beta": 3.0, "broadening": 0.7, "k": K}
    keys |= {"mu": -0.8} if seed == 3 else {"density": random.uniform(0.2, 0.4)}
    found = theory.solve(model, **keys)
    monkeypatch.setattr(meshes.Mesh, "sums_over_q", False)
    other = theory.solve(model, **keys)
    assert found.in_space.dispersing and not other.in_space.dispersing
    assert np.abs(found.a - other.a).sum(axis=1).max() * np.diff(found.omega)[0] < found.grid_error + other.grid_error
    for name in ("mu", "density", "fermi_mass_enhancement", "eliashberg_lambda", "static_self_energy"):
        assert getattr(found, name) == pytest.approx(getattr(other, name), rel=1e-3), name


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        ({"phonon_hopping": 0.1}, "migdal"),
        pytest.param({"coupling": "acoustic"}, "migdal", marks=pytest.mark.long),
        pytest.param({"coupling": "acoustic"}, "cumulant", marks=pytest.mark.long),
    ],
)
def test_the_stated_error_covers_the_interpolation_along_a_path(keys, method):
    model = Holstein(lattice="square", omega0=1.0, g=0.3, **keys)
    found = theory.solve(model, method, beta=1.0, broadening=0.25)
    assert all(len(sums) > 1 for sums, _ in found.in_space.dispersing._known.values())
    exact = theory.solve(model, method, beta=1.0, broadening=0.25, k=(found.k[3::19] / np.pi).tolist(), tolerance=3e-4)
    assert np.abs(found.a[3::19] - exact.a).sum(axis=1).max() * np.diff(found.omega)[0] < found.grid_error < 0.003


@pytest.mark.long
def test_a_flat_band_at_the_fermi_level_has_its_filling_in_the_sum_over_q(monkeypatch):
    model = Holstein(lattice="kagome", omega0=1.0, g=0.5, phonon_hopping=0.05)
    keys = {"density": 0.75, "broadening": 0.4, "k": K}
    found = theory.solve(model, **keys)
    monkeypatch.setattr(meshes.Mesh, "sums_over_q", False)
    other = theory.solve(model, **keys)
    distance = np.abs(found.a - other.a).sum(axis=1).max() * np.diff(found.omega)[0]
    assert distance < found.grid_error + other.grid_error < 0.006


@pytest.mark.parametrize("method", ["migdal", "cumulant", "self-consistent"])
@pytest.mark.parametrize("name", ["chain", "square", "cubic"])
def test_default_keys_neither_crawl_nor_fill_the_memory(name, method):
    for keys in ({"phonon_hopping": 0.05}, {"coupling": "peierls"}):
        model = Holstein(omega0=0.5, g=0.3, lattice=name, **keys).hamiltonian
        cost = planning.cost(model, TheorySettings(method=method, density=0.3, beta=10), 1, 2**36)
        assert cost.seconds < 60 and cost.bytes_per_rank < 2**31
