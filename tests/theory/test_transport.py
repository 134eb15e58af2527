"""The conductivity of the theories, against Boltzmann's equation by other means, plain bubbles and sum rules."""

import numpy as np
import pytest
from scipy.integrate import quad, trapezoid
from scipy.special import expit

from holstein_hpc import Holstein, analysis, plot, theory
from holstein_hpc.greens.kubo import thermal_factor
from holstein_hpc.runtime.session import Session
from holstein_hpc.theory.transport import boltzmann, diagnostics, local
from tests.models import bond
from tests.support import holstein, reference, write

FREQUENCIES = np.r_[-np.geomspace(300, 1e-5, 300), np.geomspace(1e-5, 300, 300)]


def solved(model, **keys):
    return theory.solve(Holstein(**model), **{"k": [0], "broadening": 0.3, "conductivity": True} | keys)


def with_constant_width(width, mu, beta, **model):
    hamiltonian = Holstein(omega0=1.0, g=1.0, **model).hamiltonian
    return local.Bubble.of(hamiltonian, FREQUENCIES, np.full(600, -1j * width), mu, beta).conductivity()


def chain_by_ladders(omega0, beta, squared, mu=None, offsets=200):
    """Solve Boltzmann's equation of a chain, on which only the energies that are ω0 apart meet."""
    total, phonons = 0.0, 1 / np.expm1(beta * omega0)
    for offset in (np.arange(offsets) + 0.5) / offsets * omega0:
        k = np.outer([1, -1], np.arccos(-np.arange(offset - 2, 2, omega0) / 2)).ravel()
        energy, v = -2 * np.cos(k), 2 * np.sin(k)
        full = np.exp(-beta * energy) if mu is None else 1 / (np.exp(beta * (energy - mu)) + 1)
        empty, dos = 1 - full * (mu is not None), 1 / (2 * np.pi * np.abs(v))
        flow = np.outer(dos * full, dos * empty) * np.isclose(energy - energy[:, None], omega0)
        flow *= 2 * np.pi * phonons * squared(k[:, None], k)
        collisions, drive = np.diag((flow + flow.T).sum(axis=1)) - flow - flow.T, dos * full * empty * v
        total += beta * drive @ np.linalg.lstsq(collisions, drive, rcond=1e-13)[0] * omega0 / offsets
    return total / (np.i0(2 * beta) if mu is None else 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_constant_width_gives_drudes_form_and_the_f_sum(seed):
    random = np.random.default_rng(seed)
    width, mu, beta = 10 ** random.uniform(-14, -5), random.uniform(-1.9, 1.9), random.uniform(1, 30)
    optical = with_constant_width(width, mu, beta, spinful=True)
    energy = -2 * np.cos(np.linspace(0, np.pi, 4000, endpoint=False) + np.pi / 8000)
    weight = -2 * np.mean(energy / (np.exp(beta * (energy - mu)) + 1))
    near = optical.omega < 100 * width
    drude = weight * 2 * width / (optical.omega[near] ** 2 + 4 * width**2)
    np.testing.assert_allclose(optical.sigma[near], drude, rtol=1e-3)
    assert optical.omega[0] == 0 and near.sum() > 30 and optical.dc_error < 2e-3 * optical.dc
    assert trapezoid(optical.sigma, optical.omega) == pytest.approx(np.pi / 2 * weight, rel=1e-3)
    assert optical.resistivity == pytest.approx(2 * width / weight, rel=1e-3)


def test_graphene_has_its_universal_conductivity_and_a_drude_weight_at_zero_temperature():
    optical = with_constant_width(0.0, 0.05, None, lattice="honeycomb", spinful=True)
    of_site = np.sqrt(3) / 4
    assert np.interp([0.07, 0.15], optical.omega, optical.sigma) / of_site == pytest.approx([0, 1 / 4], abs=2e-3)
    assert optical.drude_weight / of_site == pytest.approx(0.05, rel=3e-3)
    assert optical.resistivity == 0 and abs(optical.sum_rule_miss) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("model", [{"lattice": "kagome"}, {"lattice": "honeycomb", "next_hopping": 0.1}])
def test_several_bands_match_a_plain_bubble(model):
    optical, cell = with_constant_width(0.3, 0.8, 3.0, **model), Holstein(omega0=1, g=1, **model).hamiltonian.unit_cell
    k, nu, step = cell.zone_grid(36), np.arange(-8, 5, 0.05), np.array([1e-5, 0])
    velocity = (cell.bloch(cell.bonds, k + step) - cell.bloch(cell.bonds, k - step)) / 2e-5
    energies, states = np.linalg.eigh(cell.bloch(cell.bonds, k))
    squared = np.abs(states.conj().swapaxes(1, 2) @ velocity @ states) ** 2
    for omega in (1e-4, 0.7, 3.0):
        one, other = (0.3 / np.pi / ((nu + w + 0.8 - energies[..., None]) ** 2 + 0.09) for w in (0, omega))
        window = (1 / (np.exp(3 * nu) + 1) - 1 / (np.exp(3 * (nu + omega)) + 1)) / omega
        plain = np.pi * 0.05 * np.sum(one * (squared @ other) * window) / energies.size
        assert np.interp(omega, optical.omega, optical.sigma) == pytest.approx(plain, rel=3e-3)


LADDER = {
    "vectors": [[1.0]],
    "orbitals": [[0.0], [0.3]],
    "energies": [-1.5, 1.0],
    "bonds": [bond(0, 0, [1], 0.4), bond(1, 1, [1], -1.0), bond(0, 1, [0], 0.8), bond(1, 0, [1], -0.3)],
}


@pytest.mark.parametrize(
    ("model", "mu", "beta"),
    [
        ({"cell": LADDER}, -1.5, 4.0),
        ({"cell": LADDER}, None, 300.0),  # whose absorption is a narrow line
        pytest.param({"lattice": "kagome"}, -0.3, None, marks=pytest.mark.long),
        pytest.param({"lattice": "honeycomb", "next_hopping": 0.2}, 1.0, 5.0, marks=pytest.mark.long),
    ],
)
def test_transitions_between_bare_bands_match_a_plain_sum(model, mu, beta):
    hamiltonian = Holstein(omega0=1, g=0, **model).hamiltonian
    optical, cell = boltzmann.conductivity(hamiltonian, [], beta, mu, 0.003, Session()), hamiltonian.unit_cell
    k, step = cell.zone_grid(2000 if cell.dimensions == 1 else 301), 1e-5 * np.eye(cell.dimensions)[0]
    velocity = (cell.bloch(cell.bonds, k + step) - cell.bloch(cell.bonds, k - step)) / 2e-5
    energies, states = np.linalg.eigh(cell.bloch(cell.bonds, k) + np.diag(cell.energies))
    f = np.exp(-beta * (energies - energies.min())) if mu is None else expit((beta or 1e9) * (mu - energies))
    gaps, squared = (
        energies[:, None] - energies[..., None],
        np.abs(states.conj().swapaxes(1, 2) @ velocity @ states) ** 2,
    )
    weights = np.pi * squared * (f[..., None] - f[:, None]) / np.where(gaps > 1e-9, gaps, np.inf)
    for power in (0, 1, 2):
        plain = np.sum(weights * gaps**power) / (f.sum() if mu is None else f.size)
        assert trapezoid(optical.sigma * optical.omega**power, optical.omega) == pytest.approx(plain, rel=3e-3)


def test_a_pole_in_a_gap_makes_an_insulator():
    model = Holstein(omega0=1.0, g=1.0).hamiltonian
    optical = local.Bubble.of(model, FREQUENCIES, 9 / (FREQUENCIES + 1e-9j), 0.0, None).conductivity()
    assert optical.drude_weight == optical.dc == 0 and optical.resistivity == np.inf
    assert optical.sigma[optical.omega < 4].max() < 1e-9 * optical.sigma.max() and abs(optical.sum_rule_miss) < 5e-3


@pytest.mark.parametrize(
    ("method", "beta", "density"),
    [
        ("migdal", 30.0, 0.5),
        pytest.param("self-consistent", 3.0, 0.5, marks=pytest.mark.long),
        ("self-consistent", 30.0, None),
        ("dmft", 3.0, None),
        pytest.param("cumulant", 3.0, None, marks=pytest.mark.long),
    ],
)
def test_a_weak_local_coupling_gives_boltzmanns_result(method, beta, density):
    optical = solved({"omega0": 0.8, "g": 0.02}, method=method, beta=beta, density=density).conductivity
    expected = chain_by_ladders(0.8, beta, lambda k, p: 0.016**2, density and 0.0, offsets=500)
    assert (optical.dc if density else optical.mobility) == pytest.approx(expected, rel=0.01)
    assert abs(optical.sum_rule_miss) < 1e-3 and optical.dc_error < 0.02 * optical.dc


@pytest.mark.long
@pytest.mark.parametrize(
    ("coupling", "density", "squared"),
    [
        ("bond", 0.5, lambda k, p: (0.14 * np.cos((k + p) / 2)) ** 2),
        ("peierls", None, lambda k, p: (0.14 * (np.sin(k) - np.sin(p))) ** 2),
    ],
    ids=["bond", "peierls"],
)
def test_phonons_on_the_bonds_have_their_vertex_corrections(coupling, density, squared):
    result = solved({"omega0": 0.7, "g": 0.1, "coupling": coupling}, beta=2.0, density=density)
    optical, expected = result.conductivity, chain_by_ladders(0.7, 2.0, squared, density and 0.0)
    assert abs(optical.dc - expected) < optical.dc_error + 0.004 * expected < 0.06 * expected  # ∂g adds 0.3%
    assert diagnostics.LOWEST_ORDER in result.notes and abs(optical.sum_rule_miss) < 2e-3


@pytest.mark.long
def test_froehlichs_mobility_and_absorption_are_those_of_the_continuum():
    """The cold mobility is e^{βω0}/(2αmω0), and the absorption that of Gurevich, Lang and Firsov."""
    omega0, alpha, mass, beta = 0.02, 0.05, 0.5, 2000.0
    model = {"dimensions": 3, "coupling": "froehlich", "omega0": omega0, "alpha": alpha}
    optical = solved(model, beta=beta, broadening=0.02, tolerance=0.02).conductivity
    assert optical.mobility == pytest.approx(np.exp(beta * omega0) / (2 * alpha * mass * omega0), rel=0.04)
    x = np.array([2.0, 4.0])
    absorption = 2 * alpha / (3 * mass * omega0) * np.sqrt(x - 1) / x**3
    assert np.interp(x * omega0, optical.omega, optical.sigma) == pytest.approx(absorption, rel=0.06)


@pytest.mark.long
def test_dispersing_phonons_match_a_plain_solution_of_boltzmanns_equation():
    optical = solved({"omega0": 1.0, "g": 0.05, "phonon_hopping": 0.2}, beta=1.5, density=0.5).conductivity
    k = (np.arange(1200) + 0.25) * np.pi / 600
    energy, omega = -2 * np.cos(k), 1 + 0.4 * np.cos(k - k[:, None])
    full, delta = 1 / (np.exp(1.5 * energy) + 1), np.exp(-(((energy - energy[:, None] - omega) / 0.012) ** 2) / 2)
    flow = np.sqrt(2 * np.pi) / 0.012 * 0.05**2 / 1200 * np.outer(full, 1 - full) * delta / np.expm1(1.5 * omega)
    drive = full * (1 - full) * 2 * np.sin(k)
    plain = 1.5 * drive @ np.linalg.solve(np.diag((flow + flow.T).sum(axis=1)) - flow - flow.T + 1e-6, drive) / 1200
    assert abs(optical.dc - plain) < optical.dc_error + 0.005 * plain < 0.04 * plain


@pytest.mark.long
def test_the_broadening_does_not_enter():
    keys = {"method": "self-consistent", "beta": 20.0, "mu": -1.0}
    first, second = (solved({"omega0": 1.0, "g": 0.5}, broadening=eta, **keys).conductivity for eta in (0.05, 0.1))
    assert first.dc > 1e6 and first.dc == pytest.approx(second.dc, rel=2e-3)


def test_a_polaron_at_zero_temperature_has_its_mass_and_the_golden_rules_absorption():
    model = {"omega0": 1.0, "g": 0.2}
    optical = solved(model, method="dmft").conductivity
    assert 2 * np.pi / optical.drude_weight == pytest.approx(1 + 0.2**2 * 3 / 5**1.5, rel=3e-4)
    assert optical.mobility == np.inf and abs(optical.sum_rule_miss) < 1e-3
    weight = quad(lambda energy: 0.2**2 * np.sqrt(4 - energy**2) / (energy + 3) ** 3, -2, 2)[0]
    assert optical.regular_weight == pytest.approx(weight, rel=0.02)


@pytest.mark.long
def test_dmft_has_the_exact_current_correlation_of_a_warm_ring():
    (ring,) = reference("warm_chain")
    optical = solved(ring["model"], method="dmft", beta=ring["beta"]).conductivity
    waves = np.cos(np.outer(ring["time"], optical.omega)) / thermal_factor(ring["beta"], optical.omega)
    correlation = 2 / np.pi * trapezoid(optical.sigma * waves, optical.omega)
    np.testing.assert_allclose(correlation, ring["current_correlation"], atol=3 * ring["good_to"])


@pytest.mark.long
def test_nearly_full_bands_and_a_very_cold_polaron_keep_the_f_sum():
    for keys in ({"mu": 8.0, "beta": 2.0}, {"method": "self-consistent", "beta": 90.0}):
        assert abs(solved({"omega0": 1.0, "g": 0.3}, **keys).conductivity.sum_rule_miss) < 2e-3


@pytest.mark.long
def test_a_metal_with_acoustic_phonons_keeps_the_f_sum_at_zero_temperature():
    optical = solved({"lattice": "square", "omega0": 0.3, "g": 0.8, "coupling": "acoustic"}, density=0.3).conductivity
    assert optical.resistivity == 0 and abs(optical.sum_rule_miss) < 2e-3


def test_states_that_cannot_scatter_and_unresolved_sums_give_warnings():
    result = solved({"omega0": 5.0, "g": 0.1}, beta=1.0)
    assert result.conductivity.mobility == np.inf
    assert any("Some of the current never decays" in warning for warning in result.warnings)
    coarse = np.linspace(-3, 3, 9)  # the ends cut off a tenth of the weight
    optical = local.Bubble.of(Holstein(omega0=1, g=1).hamiltonian, coarse, np.full(9, -2j), 0.0, 1.0).conductivity()
    assert "The conductivity is not resolved" in diagnostics.of(optical, 1.0)[0]


@pytest.mark.parametrize(("lattice", "name", "ohm"), [("honeycomb", "ohm", 1778.92), ("cubic", "microohm_cm", 164.329)])
def test_the_resistivity_has_its_unit(lattice, name, ohm):
    model = Holstein(lattice=lattice, omega0=0.1, g=1.0, unit="eV", lattice_constant=4.0).hamiltonian
    fields = model.units.resistivity_fields(model.unit_cell, 2.0, 0.2)
    assert [fields[f"resistivity_{name}{end}"] for end in ("", "_error")] == pytest.approx([ohm / 2, ohm / 20], 1e-5)


SCAN = """
[model]
lattice = "square"
unit = "eV"
lattice_constant = 3.8
hopping = 0.25
omega0 = 0.2
g = 0.5

[theory]
density = 0.3
k = [0]
broadening = 0.2
conductivity = true

[scan]
"theory.beta" = [20.0, 60.0]
"""


@pytest.mark.long
def test_a_scan_shows_and_draws_the_resistivity_over_the_temperature(tmp_path):
    folder = tmp_path / "scan"
    holstein("run", write(tmp_path / "job.toml", SCAN), "-o", folder)
    ohms = analysis.table(folder)["theory/resistivity_ohm"].to_numpy()
    (axes,) = plot(folder).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("T  [K]", "resistivity  [Ω]")
    np.testing.assert_allclose(axes.lines[0].get_xydata().T, [[193.409, 580.226], ohms[::-1]], rtol=1e-5)
    (axes,) = plot(folder, kind="conductivity").axes
    assert axes.get_ylabel() == "σ(ω) per site  [e²a²/ħ]"
    assert len(axes.lines) == 2 and axes.get_xlim()[1] > 0.4
    assert all(line.get_ydata()[0] > 100 * axes.get_ylim()[1] > 0 for line in axes.lines[1:])
