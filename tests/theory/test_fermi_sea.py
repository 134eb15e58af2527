"""The theories at a density: Luttinger's theorem, the quasi-particles, and bands without a Fermi surface."""

import tomllib

import numpy as np
import pytest

from holstein_hpc import Holstein, theory
from tests.models import LOPSIDED
from tests.support import ROOT

OXIDE = {"lattice": "square", "unit": "eV", "hopping": 0.416, "omega0": 0.1, "polaron_energy": 0.15, "spinful": True}
INSULATOR = {"omega0": 0.4, "g": 0.5, "cell": LOPSIDED | {"energies": [1.5, -1.5]}}


def at_zero(found, k, model):
    """Return the matrices H(k) + Σ(k, iη) − μ and ∂Σ/∂ω at ω = 0, by plain sums over the stored cells."""
    cell, stored = model.hamiltonian.unit_cell, found.in_space
    zero, waves = np.abs(stored.omega).argmin(), np.exp(1j * k @ cell.cartesian(stored.cells).T)
    slope = (stored.dynamic[..., zero + 1] - stored.dynamic[..., zero - 1]) / np.ptp(stored.omega[[zero - 1, zero + 1]])
    sigma, slope = (np.tensordot(waves, part, 1) for part in (stored.dynamic[..., zero] + stored.static, slope))
    hamiltonian = np.zeros_like(sigma)
    for bond, phase in zip(cell.bonds, cell.phases, strict=True):
        hamiltonian[:, bond.start, bond.end] -= 2 * bond.hopping * phase * np.exp(1j * k @ cell.cartesian(bond.cell))
    matrices = hamiltonian + sigma + np.diag(np.subtract(cell.energies, found.mu))
    return ((part + part.conj().swapaxes(1, 2)) / 2 for part in (matrices, slope))


def zone(model):
    return model.hamiltonian.unit_cell.zone_grid({1: 20_000, 2: 320, 3: 40}[model.hamiltonian.dimensions]) + 0.0123


def enclosed(found, model):
    matrices, _ = at_zero(found, zone(model), model)
    return model.hamiltonian.spins * np.mean(np.linalg.eigvalsh(matrices) < 0)


@pytest.mark.sampled("oxide", "ranged")
@pytest.mark.parametrize(
    ("keys", "options"),
    [
        (OXIDE, {"density": 0.02, "temperature": 20, "broadening": 0.01}),
        (OXIDE | {"coupling_range": [0.35, 0.19]}, {"density": 0.044, "temperature": 20, "broadening": 0.01}),
        ({"coupling": "bond", "g": 0.3}, {"density": 0.3, "beta": 50}),
        ({"cell": LOPSIDED, "g": 0.6}, {"density": 0.7}),
        ({"lattice": "honeycomb", "g": 0.6, "coupling_range": [0.3]}, {"density": 0.1, "broadening": 0.1}),
        ({"lattice": "cubic", "g": 0.8, "coupling_range": [0.2]}, {"density": 0.1, "broadening": 0.2}),
        ({"lattice": "square", "g": 0.8}, {"method": "self-consistent", "density": 0.1, "broadening": 0.15}),
        ({"coupling": "bond", "g": 0.3}, {"method": "self-consistent", "density": 0.3, "broadening": 0.15}),
    ],
    ids=["oxide", "ranged", "bond", "two bands", "honeycomb", "cubic", "self-consistent", "self-consistent bond"],
)
def test_the_fermi_surface_encloses_the_density(keys, options):
    model = Holstein(**{"omega0": 1.0} | keys)
    found = theory.solve(model, k=0.0, tolerance=0.02, **options)
    assert enclosed(found, model) == pytest.approx(options["density"], rel=0.015)


@pytest.mark.parametrize("seed", range(4))
def test_the_mu_of_a_density_gives_that_density_back(seed):
    rng = np.random.default_rng(seed)
    keys = [{}, {"coupling": "bond"}, {"cell": LOPSIDED}, {"lattice": "square", "coupling_range": [0.2]}][seed]
    model = Holstein(omega0=rng.uniform(0.5, 1.5), g=rng.uniform(0.3, 0.35), spinful=True, **keys)
    options = {"k": 0.3, "broadening": 0.2, "beta": 20.0 if seed % 2 else None}
    first = theory.solve(model, density=rng.uniform(0.3, 0.7), **options)
    second = theory.solve(model, mu=first.mu, **options)
    assert abs(first.mu - first.hartree - first.bare_mu) > 0.003
    assert (second.density, second.bare_mu) == pytest.approx((first.density, first.bare_mu), abs=1e-3)
    assert "Several densities" not in " ".join(second.warnings)


@pytest.mark.parametrize("density", [0.11, 0.316, 0.5, 0.83])
def test_the_fermi_level_of_a_chain_at_zero_temperature_sticks_to_no_level_of_the_grid(density):
    found = theory.solve(Holstein(omega0=1.0, g=0.2, spinful=True), density=density, k=0.3, broadening=0.2)
    again = theory.solve(Holstein(omega0=1.0, g=0.2, spinful=True), mu=found.mu, k=0.3, broadening=0.2)
    assert (found.bare_mu, again.bare_mu) == pytest.approx((-2 * np.cos(np.pi * density / 2),) * 2, abs=5e-4)


def test_a_mu_at_which_a_ranged_coupling_separates_phases_warns():
    model = Holstein(**OXIDE | {"coupling_range": [0.35, 0.19]})
    options = {"k": 0.0, "temperature": 100, "broadening": 0.02, "tolerance": 0.02}
    found = theory.solve(model, mu=theory.solve(model, density=0.1, **options).mu, **options)
    assert found.density == pytest.approx(0.1, rel=0.02)
    assert "Several densities have this μ" in found.warnings[-1]


@pytest.mark.parametrize("keys", [{"lattice": "square", "coupling": "bond", "g": 0.25}, {"cell": LOPSIDED, "g": 0.6}])
def test_the_weight_in_show_is_the_mean_over_the_fermi_surface(keys):
    model = Holstein(omega0=1.0, **keys)
    found, other = (theory.solve(model, density=0.3, k=k, broadening=0.06, tolerance=0.02) for k in (0.0, 1.0))
    matrices, slopes = at_zero(found, zone(model), model)
    levels, states = np.linalg.eigh(matrices)
    masses = 1 - np.einsum("kan,kab,kbn->kn", states.conj(), slopes, states).real
    exact = np.average(masses, weights=np.exp(-((levels / 0.03) ** 2)))
    for result in (found, other):
        assert result.numbers()["mass_enhancement"].value - 1 == pytest.approx(exact - 1, rel=0.02)
        assert result.numbers()["weight"].value == pytest.approx(1 / exact, rel=2e-3)


def test_the_energy_at_a_density_is_where_a_peaks():
    """Beside its main peak, Γ has a pole that is as high and has little weight, one phonon below the bare bottom."""
    job = tomllib.loads((ROOT / "jobs/kink.toml").read_text())
    model = Holstein(**job["model"] | {"polaron_energy": 0.15})
    found = theory.solve(model, k=[[x, x] for x in (0.0, 0.2, 0.3, 0.42, 0.44, 0.6)], **job["theory"])
    shift = found.mu - found.hartree - found.bare_mu
    assert found.energy[0] + shift == pytest.approx(-0.475, abs=2e-3)
    heights = [np.interp(energy, found.omega, a) for energy, a in zip(found.energy, found.a, strict=True)]
    np.testing.assert_allclose(heights, found.a.max(axis=1), rtol=0.05)


@pytest.mark.parametrize("method", ["migdal", "self-consistent"])
def test_an_empty_band_has_the_spectrum_of_one_carrier_and_a_full_one_its_mirror(method):
    model, options = Holstein(omega0=1.0, g=0.5, lattice="square"), {"broadening": 0.2}
    carrier, empty = (theory.solve(model, method, k="G", mu=mu, **options) for mu in (None, -5.0))
    full = theory.solve(model, method, k="M", mu=5.0 - 2 * 0.25, **options)
    assert (empty.density, full.density, empty.eliashberg_lambda, full.eliashberg_lambda) == (0, 1, 0, 0)
    np.testing.assert_allclose(np.interp(carrier.omega + 5, empty.omega, empty.a[0], 0, 0), carrier.a[0], atol=3e-3)
    assert (empty.energy[0] - 5, -full.energy[0] - 5) == pytest.approx((carrier.energy[0],) * 2, abs=2e-3)
    assert (empty.weight[0], full.weight[0]) == pytest.approx((carrier.weight[0],) * 2, abs=2e-3)
    assert np.isnan(empty.numbers()["weight"].value) and empty.warnings == full.warnings == []


@pytest.mark.parametrize("method", ["migdal", "self-consistent"])
def test_any_mu_in_a_gap_gives_whole_bands(method):
    model, options = Holstein(**INSULATOR), {"k": 0.0, "broadening": 0.2}
    middle = theory.solve(model, method, density=0.5, **options)
    found = theory.solve(model, method, mu=middle.mu + 0.4, **options)
    assert (found.density, found.eliashberg_lambda, middle.eliashberg_lambda) == (0.5, 0, 0)
    assert np.isnan([found.fermi_weight, middle.fermi_weight]).all()


@pytest.mark.parametrize(("method", "beta"), [("migdal", None), ("self-consistent", None), ("self-consistent", 30.0)])
def test_whole_bands_put_mu_in_the_middle_of_the_dressed_gap(method, beta):
    model = Holstein(omega0=1.0, g=0.5, cell=LOPSIDED, coupling="bond")
    found = theory.solve(model, method, density=0.5, beta=beta, k=0.0, broadening=0.2)
    matrices, _ = at_zero(found, zone(model), model)
    lower, upper = np.linalg.eigvalsh(matrices).T
    assert abs(lower.max() + upper.min()) < 0.1 * (upper.min() - lower.max())
    assert found.grid_error < 0.003


def test_an_empty_band_at_strong_coupling_warns_like_one_carrier():
    found = theory.solve(Holstein(omega0=1.0, g=1.5), mu=-6.0, k=0.0, broadening=0.2)
    assert "a carrier has about" in found.warnings[0]


@pytest.mark.parametrize("level", [-0.9, -1.7])
def test_the_error_of_the_self_consistent_fermi_sea_covers_the_matsubara_solution(level):
    """At η = πT, ω = 0 is the first Matsubara frequency. |ΔG|·η there is at most ∫|ΔA|dω."""
    beta, count = 5.0, 400
    frequencies = np.pi / beta * (2 * np.arange(-count, count) + 1)
    phonon, sigma = 2 * 0.6**2 / ((frequencies - frequencies[:, None]) ** 2 + 1) / beta, 0 * frequencies
    for _ in range(25):
        z = 1j * frequencies + level - sigma
        local = 1 / (z * np.sqrt(1 - 4 / z**2))
        sigma = phonon @ local.real + 1j * (phonon @ local.imag)
    density = 0.5 + local.real.sum() / beta + level * beta / (2 * np.pi**2 * count)  # with the tail of the sum
    eta, k = np.pi / beta, np.arccos(-level / 2)
    found = theory.solve(
        Holstein(omega0=1.0, g=0.6), "self-consistent", density=density, beta=beta, broadening=eta, k=k / np.pi
    )
    # A shift δ of a Lorentzian of the half width Γ changes it by ∫|ΔA|dω = 2δ/πΓ.
    shift, width = found.mu - (level - 2 * 0.6**2 * density), eta - sigma[count].imag
    assert 2 * abs(shift) / (np.pi * width) < found.grid_error < 0.003
    assert np.interp(0, found.omega, found.self_energy[0]) == pytest.approx(sigma[count], abs=5e-4)


@pytest.mark.parametrize("beta", [10.0, 15.0])
def test_a_band_insulator_far_below_its_gap_has_no_fermi_surface(beta):
    bonds = [{"from": 0, "to": 1, "cell": [cell], "hopping": 1.0} for cell in (0, -1)]
    cell = {"vectors": [[1.0]], "orbitals": [[0.0], [0.5]], "energies": [0.8, -0.8], "bonds": bonds}
    found = theory.solve(Holstein(omega0=0.5, g=0.4, cell=cell), density=0.5, beta=beta, k=[0], broadening=0.1)
    assert np.isnan(found.fermi_weight)
