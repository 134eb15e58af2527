"""DMFT at a density, against a solver with a few bath levels, exact limits and theorems."""

import math
from dataclasses import replace

import numpy as np
import pytest

from holstein_hpc import Holstein, InputError, Stopped, load, run_job, theory
from holstein_hpc.runtime.session import Session
from holstein_hpc.theory import checkpoints
from holstein_hpc.theory.dmft import convergence, loop, phases
from holstein_hpc.theory.dmft.lattice import Lattice
from holstein_hpc.theory.dmft.state import State
from holstein_hpc.theory.nrg import planning
from holstein_hpc.theory.nrg.problem import Problem

from ..models import bond
from ..support import holstein, reference, write

SQUARE = {"dimensions": 2, "omega0": 1.0}
SPIN = SQUARE | {"spinful": True}
CASES = reference("dmft")
QUICK = {"method": "dmft", "density": 0.3, "beta": 2.0, "tolerance": 0.04, "k": [0.0, 0.5]}
BOTH = {"conductivity": True, "response": True}
long = pytest.mark.long


def solved(model, **keys):
    return theory.solve(Holstein(**model), "dmft", threads=1, **{"k": [0.0, 0.3, 1.0]} | keys)


def integral(values, omega):
    return np.sum((values[..., 1:] + values[..., :-1]) * np.diff(omega), axis=-1) / 2


def assert_matches(result, case):
    expected = np.array(case["matsubara_self_energy"]["real"]) + 1j * np.array(case["matsubara_self_energy"]["imag"])
    miss, allowed = np.abs(result.matsubara_self_energy[:4] - expected), case["good_to"]
    assert miss.max() < result.self_energy_error + allowed
    assert miss[0] < 0.01 * abs(expected[0].imag) + allowed
    assert result.self_energy_error < 0.02 * np.abs(expected - result.hartree).max()
    for name in {"mu", "density", "kinetic_energy", "double_occupancy"} & case.keys():
        assert abs(getattr(result, name) - case[name]) < (getattr(result, f"{name}_error") or 0) + allowed
    assert not result.warnings


@pytest.fixture(scope="module")
def first_case():
    case = CASES[0]
    return solved(case["model"], density=case["density"], beta=case["beta"], **BOTH)


def current_at_half_beta(result):
    omega, beta = result.conductivity.omega, result.beta
    kernel = np.append(2 / beta, omega[1:] / np.sinh(beta * omega[1:] / 2))
    return integral(kernel * result.conductivity.sigma, omega) / np.pi


def test_it_matches_the_solver_with_few_bath_levels(first_case):
    assert_matches(first_case, CASES[0])
    assert current_at_half_beta(first_case) == pytest.approx(CASES[0]["current_correlation_at_half_beta"], rel=0.01)
    assert any("normal state" in note for note in first_case.notes)


@long
@pytest.mark.parametrize(("index", "given"), [(1, "density"), (2, "density"), (2, "mu"), (3, "density")])
def test_the_errors_cover_with_spin_and_thermal_phonons(index, given):
    case = CASES[index]
    result = solved(case["model"], beta=case["beta"], conductivity=True, **{given: case[given]})
    assert_matches(result, case)
    assert current_at_half_beta(result) == pytest.approx(case["current_correlation_at_half_beta"], rel=0.015)


def test_the_sum_rules(first_case):
    result, omega, response = first_case, first_case.omega, first_case.response
    np.testing.assert_allclose(integral(result.a, omega), 1, atol=3e-3)
    assert integral(result.dos / (1 + np.exp(np.minimum(8 * omega, 200))), omega) == pytest.approx(0.3, abs=2e-3)
    assert result.conductivity.sum_rule == pytest.approx(-np.pi / 4 * result.kinetic_energy, rel=3e-3)
    assert abs(result.conductivity.sum_rule_miss) < 2e-3
    weighted = response.omega * -np.expm1(-8 * response.omega) * response.phonon
    assert integral(weighted, response.omega) == pytest.approx(1.0, rel=0.01)  # ω0
    x, p = response.displacement, response.displacement_distribution
    assert [integral(p, x), integral(x * p, x)] == pytest.approx([1, 2 * 0.3], abs=2e-3)  # ⟨X⟩ = 2gn
    both = response.phonon * (1 + np.exp(-8 * response.omega))
    assert integral(both, response.omega) == pytest.approx(integral((x - 0.6) ** 2 * p, x), rel=0.01)
    # The weight of Im Σ is the variance of the potential.
    assert -integral(result.self_energy[0].imag, omega) / np.pi == pytest.approx(integral((x - 0.6) ** 2 * p, x), 0.01)


@pytest.mark.parametrize(("spins", "hubbard_u", "density"), [(1, 0.0, 0.3), (2, 4.0, 0.8), (2, -1.0, 1.3)])
def test_the_atomic_limit(spins, hubbard_u, density):
    g, beta, charges = 1.1, 3.0, np.arange(spins + 1)
    model = SQUARE | {"hopping": 0.0, "g": g} | ({"spinful": True, "hubbard_u": hubbard_u} if spins == 2 else {})
    result = solved(model, density=density, beta=beta, response=True)
    energies = hubbard_u * (charges == 2) - g**2 * charges**2 - result.mu * charges
    p = np.array([1, spins, 1][: spins + 1]) * np.exp(-beta * energies)
    p /= p.sum()
    assert p @ charges == pytest.approx(density, abs=1e-3)
    # G(τ) is that of the bare atom, times the overlap of the displaced oscillators.
    tau, n = np.linspace(0, beta, 4001), 1 / math.expm1(beta)
    bare = sum(p[q] * (1 - q / spins) * np.exp(-tau * (energies[q + 1] - energies[q])) for q in range(spins))
    G_tau = bare * np.exp(g**2 * ((n + 1) * np.expm1(-tau) + n * np.expm1(tau)))
    z = 1j * np.pi / beta * np.array([1, 3, 5])
    G = -integral(np.exp(np.outer(z, tau)) * G_tau, tau)
    np.testing.assert_allclose(1 / (z + result.mu - result.matsubara_self_energy[:3]), G, rtol=3e-3)
    x, variance = result.response.displacement, 1 + 2 * n
    gaussians = np.exp(-((x - 2 * g * charges[:, None]) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    np.testing.assert_allclose(result.response.displacement_distribution, p @ gaussians, atol=5e-4)


def bare_levels(lattice, points=90):
    cell = Holstein(lattice=lattice, omega0=1.0, g=0.0).hamiltonian.unit_cell
    return cell.bands(cell.zone_grid(points)).ravel()


@pytest.mark.parametrize("lattice", ["triangular", pytest.param("honeycomb", marks=long)])
def test_weak_coupling_is_second_order(lattice):
    g, beta = 0.08, 3.0
    result = solved({"lattice": lattice, "omega0": 1.0, "g": g}, density=0.35, beta=beta, tolerance=0.02)
    levels, z = bare_levels(lattice) - result.bare_mu, 1j * np.pi / beta * np.array([[1], [3], [9]])
    f, n = 1 / (np.exp(beta * levels) + 1), 1 / math.expm1(beta)
    assert f.mean() == pytest.approx(0.35, abs=1e-4)
    second_order = g**2 * np.mean((n + 1 - f) / (z - levels - 1) + (n + f) / (z - levels + 1), axis=1)
    np.testing.assert_allclose(result.matsubara_self_energy[[0, 1, 4]] - result.hartree, second_order, rtol=0.01)


@long
def test_a_hot_metal_has_boltzmanns_conductivity_and_a_sharp_phonon():
    """A phonon above μ lies van Hove's peak, and one below it the band's edge, so that any blur of Σ shows."""
    result = solved({"dimensions": 2, "omega0": 2.0, "polaron_energy": 5e-4}, density=0.3, beta=0.5, **BOTH)
    boltzmann = 142.10  # from a plain sum over the zone
    assert abs(result.conductivity.dc - boltzmann) < result.conductivity.dc_error < 0.02 * boltzmann
    assert_is_free(result, 2.0)


def assert_is_free(result, omega0):
    response = result.response
    weighted = response.omega * -np.expm1(-result.beta * response.omega) * response.phonon
    assert integral(weighted, response.omega) == pytest.approx(omega0, rel=0.02)
    assert response.omega[response.phonon.argmax()] == pytest.approx(omega0, rel=0.02)
    variance = integral(response.displacement**2 * response.displacement_distribution, response.displacement)
    assert variance == pytest.approx(1 / math.tanh(result.beta * omega0 / 2), rel=0.01)


def test_without_a_coupling_the_phonon_is_free():
    assert_is_free(solved(SQUARE | {"g": 0.0}, density=0.3, beta=1.0, response=True), 1.0)


def test_a_mu_below_the_band_has_no_fermi_surface():
    result = solved(SQUARE | {"g": 0.5}, mu=-6.0, beta=10.0, tolerance=0.1)
    assert result.density < 1e-5 and np.isnan(result.fermi_weight) and not result.warnings


@long
def test_luttingers_theorem():
    """The loop finds μ from the whole spectrum, and knows nothing of the Fermi surface."""
    result = solved(SPIN | {"g": 0.8, "hubbard_u": 6.0}, density=0.7, conductivity=True, tolerance=0.03)
    at_zero = result.self_energy[0, result.omega == 0].item()
    assert result.mu - result.hartree - at_zero.real == pytest.approx(result.bare_mu, abs=result.mu_error + 2e-3)
    assert abs(at_zero.imag) < 2e-3 and 0.5 < result.fermi_weight < 0.9
    levels = bare_levels("square", 600) - result.bare_mu
    assert result.dos[result.omega == 0].item() == pytest.approx(np.mean(np.abs(levels) < 0.1) / 0.2, rel=0.01)
    assert result.conductivity.resistivity == 0 and not result.warnings


@long
def test_few_carriers_are_one_polaron():
    dilute = solved(SQUARE | {"g": 1.4}, density=2e-4, tolerance=0.02)
    one = solved(SQUARE | {"g": 1.4}, broadening=0.05)
    assert dilute.mu == pytest.approx(one.energy[0], abs=5e-3)
    assert dilute.fermi_weight == pytest.approx(one.weight[0], abs=5e-3)
    z = -4 + np.array([[0.5j], [1 + 1j], [4 + 2j]])
    for ours, theirs in zip(dilute.a, one.a, strict=True):
        found = integral(ours / (z + 0.04j - dilute.omega - dilute.mu), dilute.omega)
        np.testing.assert_allclose(found, integral(theirs / (z - one.omega), one.omega), rtol=0.02)


class Semicircle:
    mean, variance = 0.0, 0.25

    def green(self, zeta):
        return 2 / (zeta + np.sqrt(zeta - 1) * np.sqrt(zeta + 1))

    def hybridisation(self, zeta):
        return self.green(zeta) / 4


@long
def test_the_doped_hubbard_model_of_nrg_ljubljana():
    model = Holstein(omega0=1.0, g=0.0, hopping=0.5, spinful=True, hubbard_u=2.0).hamiltonian
    problem = Problem(model, 0.8, None, 1e4, 0.03)
    on_tree = loop.Loop(problem, Lattice(Semicircle(), 1e4, problem.grid), checkpoints.Checkpoints(Session(), 0))
    state = convergence.converged(*convergence.first_solution(on_tree, State(np.zeros(len(problem.grid)), 0.8))).state
    assert on_tree.mu(state) == pytest.approx(0.409, abs=3e-3)
    assert state.charges[2] == pytest.approx(0.038, abs=1e-3)


@long
@pytest.mark.parametrize(
    ("model", "keys", "pairs"),
    [
        # In second order of the hopping a share z(t/U)² of the sites has a pair, and the spins' disorder halves that.
        ({"lattice": "triangular", "hubbard_u": 40.0, "g": 0.0}, {"density": 1.0, "beta": 20.0}, 6 / 2 / 40**2),
        ({"hubbard_u": 30.0, "g": 0.0}, {"mu": 11.0}, 4 / 2 / 30**2),
        ({"g": 2.2}, {"density": 0.08}, 0.04),
        ({"g": 2.2}, {"mu": -2 * 2.2**2, "beta": 10.0}, 0.5),
    ],
)
def test_it_converges_in_both_insulators(model, keys, pairs):
    result = solved({"omega0": 1.0, "spinful": True, "lattice": "square"} | model, tolerance=0.02, **keys)
    assert result.double_occupancy == pytest.approx(pairs, rel=0.05)
    assert result.dos[np.abs(result.omega) < 0.5].max() < 2e-3
    assert np.isnan(result.fermi_weight) and not result.warnings


@long
def test_a_metal_and_motts_insulator_coexist():
    (warning,) = solved(SPIN | {"g": 0.0, "hubbard_u": 10.0}, density=1.0, beta=100.0, tolerance=0.1).warnings
    assert "Two solutions coexist. This one is a metal" in warning and "an insulator" in warning


def test_two_densities_at_one_mu_are_reported(monkeypatch):
    """An attraction in the mean field is added to μ, and is strong enough to separate phases."""
    step = loop.Loop.step

    def attracted(self, state, *arguments):
        shifted = replace(self, problem=replace(self.problem, mu=self.problem.mu + 30 * (state.density - 0.5)))
        return step(shifted, shifted.levelled(state), *arguments)

    problem = Problem(Holstein(**SQUARE, g=0.3).hamiltonian, None, -0.1, 1.0, 0.04)
    monkeypatch.setattr(loop.Loop, "step", attracted)
    on_square = loop.Loop.of(problem, checkpoints.Checkpoints(Session(), 0))
    _, state = convergence.first_solution(on_square, State(np.zeros(len(problem.grid)), 0.1))
    (warning,) = phases.diagnostics(on_square, state, state, True)
    assert "The density jumps near this μ" in warning and "full lattice" in warning


def test_a_falling_mu_is_reported(monkeypatch):
    """An attraction in the mean field is added to both values of μ, and is strong enough to separate phases."""
    problem = Problem(Holstein(**SQUARE, g=1.5).hamiltonian, 0.3, None, 2.0, 0.04)
    step, mu = loop.Loop.step, loop.Loop.mu

    def warnings():
        on_square = loop.Loop.of(problem, checkpoints.Checkpoints(Session(), 0))
        _, state = convergence.first_solution(on_square, State(np.zeros(len(problem.grid)), 0.3))
        return list(phases.diagnostics(on_square, state, state, True))

    def attracted(self, *arguments):
        with monkeypatch.context() as within:
            within.setattr(loop.Loop, "mu", mu)
            state = step(self, *arguments)
        return replace(state, impurity_mu=state.impurity_mu - 20 * self.problem.density)

    assert not warnings()
    monkeypatch.setattr(loop.Loop, "step", attracted)
    monkeypatch.setattr(loop.Loop, "mu", lambda self, state: mu(self, state) - 20 * self.problem.density)
    assert ["The density jumps: μ falls" in warning for warning in warnings()] == [True]


@long
def test_too_few_states_are_reported_and_stay_within_their_error(monkeypatch):
    monkeypatch.setattr(planning, "_LONGEST", 0.0)
    few = solved(CASES[2]["model"], density=CASES[2]["density"], beta=CASES[2]["beta"])
    assert ["has not reached the tolerance" in warning for warning in few.warnings] == [True]
    assert (
        1e-3
        < abs(few.matsubara_self_energy[0].imag - CASES[2]["matsubara_self_energy"]["imag"][0])
        < few.self_energy_error
    )


@pytest.mark.long
def test_a_loop_that_never_settles_is_reported(monkeypatch):
    def from_nothing(self, name, start, accuracy, *_, **__):
        return self._iterated(self.levelled(State(0 * start.weights, start.density)), accuracy)

    monkeypatch.setattr(loop.Loop, "converged", from_nothing)
    assert "has not converged" in solved(SQUARE | {"g": 0.5}, density=0.3, beta=1.0, tolerance=0.1).warnings[0]


TWO_ATOMS = {"vectors": [[1.0]], "orbitals": [[0.0], [0.5]], "bonds": [bond(0, 1, [0], 1.0), bond(1, 0, [1], 1.0)]}


@pytest.mark.parametrize(
    ("model", "keys", "words"),
    [
        ({"coupling": "bond"}, {}, 'couples to more than.*"self-consistent"'),
        ({"phonon_hopping": 0.1, "spinful": True, "hubbard_u": 1.0}, {}, r"dispersion.*\[qmc\] or \[ed\]"),
        ({"hubbard_v": 1.0}, {}, r"hubbard_v.*\[ed\]"),
        ({"cell": TWO_ATOMS | {"energies": [0.0, 0.5]}}, {}, "different densities of states"),
        ({"cell": TWO_ATOMS | {"orbitals": [[0.0], [0.0]]}}, {}, "share an atom"),
        ({"cell": TWO_ATOMS | {"orbitals": [[-0.1], [0.1]], "atoms": [[0.0], [0.0]]}}, {}, "share an atom"),
        ({"g": 20.0}, {}, "states, and it takes 600"),
        ({}, {"density": 1e-8}, "at least 1e-06"),
        ({}, {"tolerance": 1e-5}, "below 0.0001"),
        ({}, {"density": None, "response": True}, "at a density dresses the phonons"),
        ({"spinful": True, "hubbard_u": 1.0}, {"density": None}, 'only with method = "dmft" at a density'),
    ],
)
def test_what_it_cannot_take_is_refused(model, keys, words):
    with pytest.raises(InputError, match=words):
        solved({"omega0": 1.0, "g": 1.0} | model, **{"density": 0.3} | keys)


@pytest.fixture
def steps(monkeypatch):
    """The size of Σ with which each iteration began."""
    sizes, step = [], loop.Loop.step

    def counted(self, state, *arguments):
        found = step(self, state, *arguments)
        sizes.append(state.weights.sum())
        return found

    monkeypatch.setattr(loop.Loop, "step", counted)
    return sizes


@long
def test_a_stopped_run_resumes_and_a_scan_starts_from_its_neighbour(tmp_path, monkeypatch, steps):
    job = {"model": SQUARE | {"g": 0.7}, "theory": QUICK}
    run_job(job | {"scan": {"theory.density": [0.3, 0.31]}}, tmp_path / "scan", threads=1)
    assert steps.count(0) == 1
    steps.clear()

    def stop(session):
        raise Stopped("Stopped by the test.")

    with monkeypatch.context() as stopping, pytest.raises(Stopped):
        stopping.setattr(checkpoints.Checkpoints, "save_due", lambda session, comm: len(steps) == 4)
        stopping.setattr(checkpoints.Checkpoints, "stop_if_asked", stop)
        run_job(job, tmp_path / "one.h5", threads=1)
    resumed = run_job(job, tmp_path / "one.h5", threads=2).theory
    assert steps.count(0) == 1 and len(set(steps)) >= len(steps) - 1
    np.testing.assert_array_equal(resumed.a, load(tmp_path / "scan" / "theory.density=0.3.h5").theory.a)


@long
def test_three_ranks_give_the_same(tmp_path):
    keys = "\n".join(f"{name} = {value!r}" for name, value in QUICK.items())
    job = write(tmp_path / "job.toml", f"[model]\ndimensions = 2\nomega0 = 1\ng = 0.7\n[theory]\n{keys}")
    holstein("run", job, "-o", tmp_path / "three.h5", ranks=3)
    alone = run_job(job, tmp_path / "one.h5").theory
    np.testing.assert_allclose(load(tmp_path / "three.h5").theory.matsubara_self_energy, alone.matsubara_self_energy)
