"""Monte Carlo is tested on every kind of lattice and with every coupling."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from holstein_hpc import Holstein, InputError, ed, qmc
from holstein_hpc.model.cell_table import table_of_cell
from holstein_hpc.qmc.determinant.action import DeterminantAction
from holstein_hpc.qmc.determinant.global_updates import GlobalUpdates
from holstein_hpc.qmc.determinant.lattice import Checkerboard
from holstein_hpc.qmc.settings import QMCSettings
from holstein_hpc.runtime.records import Estimate
from tests.brute_force import BruteForce
from tests.models import KEYS, LOPSIDED, ONE_ATOM, SSH_BRANCHES, cell_of, example, model_of, term
from tests.support import WORM_CURRENT, assert_agree, assert_within_errors, part_of, reference

SAMPLES = {"lang-firsov": 30_000, "hmc": 3000, "worm": 20_000}
long = pytest.mark.long
WITH_SIGN = reference("lattice_thermal")[:2]  # for the worm, as in all of peer_thermal


def able(model):
    return [name for name in SAMPLES if not QMCSettings(1.0, 64, mu=0.0).lack_of(name, model.hamiltonian)]


def solved(model, beta, sampler, **options):
    return qmc.solve(model, beta, SAMPLES[sampler], sampler=sampler, trotter="extrapolate", seed=1, **options)


def reference_cases():
    for name in ("lattice_thermal", "coupling_thermal", "peer_thermal"):
        for index, case in enumerate(reference(name)):
            peer = name == "peer_thermal"
            for sampler in ["hmc"] if peer or case in WITH_SIGN else able(model_of(case["model"])):
                yield pytest.param(case, sampler, 0.005 * peer, id=f"{name}-{index}-{sampler}")


@pytest.mark.sampled("lattice_thermal-2-lang-firsov")
@pytest.mark.parametrize(("case", "sampler", "allowed"), list(reference_cases()))
def test_reference_values(case, sampler, allowed):
    result = solved(model_of(case["model"]), case["beta"], sampler, mu=case["mu"], dtau=case["beta"] / 40)
    for name in case.keys() - {"model", "beta", "mu"}:
        ours = part_of(getattr(result, name), np.s_[::4] if name == "local_green" else ())
        systematic = allowed * np.abs(case[name]["mean"]) + ours.trotter_error + 1e-5
        assert_agree(ours, Estimate(case[name]["mean"], case[name]["error"]), systematic)


@long
@pytest.mark.parametrize("case", WITH_SIGN, ids=lambda case: case["model"]["lattice"])
def test_the_worm_warns_of_its_sign_and_is_right_where_that_is_mild(case):
    model = model_of(case["model"])
    severe = qmc.solve(model, case["beta"], 2000, mu=case["mu"], sampler="worm", dynamic=False, seed=1)
    assert any("cannot be trusted" in text for text in severe.warnings)
    worm, hybrid = (solved(model, 0.6, sampler, mu=case["mu"], dtau=0.06) for sampler in ("worm", "hmc"))
    for name in case.keys() - {"model", "beta", "mu"}:
        assert_agree(getattr(worm, name), getattr(hybrid, name), getattr(hybrid, name).trotter_error + 1e-5)


MIXING = [term(0, 1, 1.0)]
SMALL = {
    "two branches": (example("two local branches", omega0=3.0, phonons=[{"omega0": 5.0, "g": 0.4}]), 5),
    "lopsided": (Holstein(2, 4.0, g=0.4, cell=LOPSIDED, twist=1), 4),
    "narrow ladder": (Holstein([3, 1], 4.0, g=0.4, lattice="square", next_hopping=-0.2, twist=[0, 1]), 5),
    "tilted": (Holstein([[2, 1], [-1, 2]], 4.0, g=0.3, lattice="square", twist=[1, 0]), 3),
    "spin on a triangle": (
        Holstein([[2, -1], [1, 1]], 4.0, g=0.3, lattice="triangular", hopping=0.4, spinful=True, hubbard_u=2.0), 4
    ),
    "all at once": (
        Holstein(
            1, 4.0, g=0.25, cell=LOPSIDED, phonon_hopping=0.3, coupling_range=[0.3], spinful=True, hubbard_u=1.5,
            phonons=[branch | {"omega0": 4.0, "g": 0.1} for branch in SSH_BRANCHES],
        ),
        5,
    ),
    "peierls": (Holstein(3, 4.0, g=0.15, coupling="peierls", spinful=True, hubbard_u=-1.0, twist=1), 6),
    "V": (Holstein(4, 4.0, g=0.4, hubbard_v=[1.2, -0.4], twist=1), 5),
    "V with spin": (Holstein(3, 4.0, g=0.3, spinful=True, hubbard_u=2.0, hubbard_v=-0.6), 4),
    "V on a narrow supercell": (Holstein([2, 1], 4.0, g=0.3, lattice="square", spinful=True, hubbard_v=0.4), 6),
    "one atom": (Holstein(2, 4.0, g=0.3, cell=ONE_ATOM), 4),
    "jahn-teller": (
        example("jahn-teller", sites=3, omega0=4.0, g=0.15, phonons=[{"omega0": 4.0, "g": 0.1, "coupling": MIXING}]), 3
    ),
    "mixed": (example("mixed", sites=3, omega0=4.0, g=0.15, spinful=True), 5),
    "acoustic": (Holstein(4, 3.0, g=0.12, coupling="acoustic", twist=1), 5),
    "range": (Holstein(4, 4.0, g=0.4, coupling_range=[-0.4], phonon_hopping=-0.5), 5),
}  # fmt: skip


@long
@pytest.mark.parametrize(("name", "sampler"), [(name, sampler) for name in SMALL for sampler in able(SMALL[name][0])])
def test_brute_force(name, sampler):
    model, cutoff = SMALL[name]
    beta, mu = (1.0, -4.0) if (name, sampler) == ("tilted", "worm") else (2.0, -0.9)  # where its sign allows
    result = solved(model, beta, sampler, mu=mu, dtau=0.25 if sampler == "worm" else 0.04, conductivity=True)
    for observable, exact in BruteForce(model, cutoff).thermal(beta, mu, result.tau).items():
        ours, is_noisy = getattr(result, observable), (sampler, observable) == ("worm", "current_correlation")
        assert_within_errors(
            ours, exact, ours.trotter_error + 2e-4, model.hamiltonian.spins * WORM_CURRENT if is_noisy else 0.04
        )


@pytest.mark.sampled("kagome")
@pytest.mark.parametrize("sampler", SAMPLES)
@pytest.mark.parametrize("name", ["kagome", "lopsided"])
def test_without_coupling_the_orbitals_follow_band_theory(name, sampler):
    model, cell = example(name, g=0.0, twist=1), example(name).hamiltonian.unit_cell
    samples, options = 8000 if sampler == "worm" else 64, {"mu": -1.5, "dtau": 0.25, "propagator": "exact", "seed": 1}
    result = qmc.solve(model, 1.0, samples, sampler=sampler, **options)
    levels, states = np.linalg.eigh(
        cell.bloch(cell.bonds, model.hamiltonian.momenta()) + np.diag(np.add(cell.energies, 1.5))
    )
    decay = np.exp(-levels[..., None] * result.tau) / (1 + np.exp(-levels[..., None]))
    assert_within_errors(result.orbital_green, np.einsum("kan,knt,kbn->kabt", states, decay, states.conj()), 1e-9)
    np.testing.assert_allclose(
        np.einsum("kaat->kt", result.orbital_green.mean) / cell.size, result.green.mean, atol=1e-12
    )


@pytest.mark.long
def test_bond_structure_factor_against_brute_force():
    model = Holstein(4, 4.0, g=0.15, coupling="bond", twist=1)
    result, brute = solved(model, 2.0, "hmc", mu=-0.4, dtau=0.05, dynamic=False), BruteForce(model, 5)
    weights = {n: np.exp(-2.0 * (brute.levels(n)[0] + 0.4 * n)) for n in range(5)}
    bonds, exact = np.array([hop.matrix + hop.matrix.T for hop in brute.geometry.hops]), []
    for q in result.wavevectors:
        waves = {n: brute.one_body(np.tensordot(np.exp(1j * q * np.arange(4)), bonds, 1), n) for n in weights}
        square, mean = (
            sum(weights[n] @ brute.elements(function(waves[n]), n, n).diagonal() for n in weights)
            / sum(map(np.sum, weights.values()))
            for function in (lambda wave: wave.conj().T @ wave, lambda wave: wave)
        )
        exact.append((square.real - abs(mean) ** 2) / 4)
    assert_within_errors(result.bond_structure_factor, [exact], result.bond_structure_factor.trotter_error + 1e-4)


@pytest.mark.sampled("True")
@pytest.mark.parametrize(("g", "warns"), [(0.1, False), (0.6, True)])
def test_inverted_hoppings_are_counted_and_told(g, warns):
    """In an empty lattice the bonds are free oscillators."""
    from scipy.special import ndtr

    result = qmc.solve(Holstein(4, 1.0, g=g, coupling="bond"), 2.0, 1000, mu=-12.0, dynamic=False, seed=1)
    assert_within_errors(result.inverted_hoppings, ndtr(-np.sqrt(np.tanh(1.0)) / g), ceiling=1e-6)
    assert any("turn the sign" in text for text in result.warnings) == warns


@pytest.mark.parametrize("name", KEYS)
def test_no_two_bonds_of_a_layer_share_a_site_and_each_has_a_whole_step(name):
    model = example(name, twist=0, boundary=None)
    checkerboard, generator = Checkerboard.of(model.hamiltonian), np.zeros((model.volume,) * 2)
    for start, end, bond in checkerboard.steps:
        generator[[start, end], [end, start]] -= checkerboard.weights[bond] * checkerboard.hoppings[bond]
    np.testing.assert_allclose(generator, model.hamiltonian.supercell.hamiltonian(), atol=1e-14)


@given(st.sampled_from(["bond on a ladder", "peierls on the honeycomb", "triangular", "kagome"]), st.floats(0, 0.999))
def test_turning_the_lattice_keeps_the_weight_and_can_be_undone(name, which):
    model = example(name, twist=0, sites=2, spinful=True)
    action = DeterminantAction(model.hamiltonian, QMCSettings(0.2, 64, mu=0.0, dtau=0.005), 1.0)
    updates, u = (
        GlobalUpdates(model.hamiltonian, action.phonons),
        np.random.default_rng(1).standard_normal(action.phonons.shape),
    )
    turned = updates.transform(u, np.empty((0, 0)), which, 0.1)
    np.testing.assert_allclose(updates.transform(*turned, which, 0.9)[0], u, atol=1e-12)
    assert action.potential(turned[0]) == pytest.approx(action.potential(u), abs=2e-3)


@pytest.mark.parametrize("sampler", SAMPLES)
def test_a_cell_written_out_equals_its_named_lattice(sampler):
    named = Holstein(2, 1.0, g=0.5, lattice="honeycomb")
    written = Holstein(2, 1.0, g=0.5, cell=table_of_cell(named.hamiltonian.unit_cell))
    first, other = (qmc.solve(model, 1.0, 64, mu=-1.0, warmup=5, sampler=sampler, seed=1) for model in (named, written))
    np.testing.assert_allclose(first.orbital_green.mean, other.orbital_green.mean, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("bond", {"mu": 0, "sampler": "worm"}, 'use "hmc"'),
        ("dispersion and range", {"mu": 0, "sampler": "lang-firsov"}, 'use "hmc"'),
        ("bond", {"electrons": 1}, '"hmc" with density or mu'),
        ("bond", {"mu": 0, "propagator": "exact"}, "checkerboard"),
        ("twisted chain", {"mu": 0}, r"\[ed\] takes them all"),
        ("open", {"mu": 0}, r'"open"; \[ed\]'),
        ("V", {"mu": 0, "sampler": "hmc"}, 'hubbard_v; use "worm"'),
        ("peierls on one atom", {"mu": 0}, r"No sampler.*\[ed\]"),
    ],
)
def test_a_refusal_names_what_can(name, options, words):
    with pytest.raises(InputError, match=words):
        qmc.solve(example(name), 1.0, 64, **options)


def test_the_kinetic_energy_of_two_orbitals_has_no_error_of_first_order_in_the_step():
    """At a finite step ⟨c†_a c_b⟩ and ⟨c†_b c_a⟩ differ in first order, so a bond needs their mean."""
    cell = cell_of([[1.0]], [[0.0], [0.4]], (0, 1, [0], 0.3), energies=[0.5, -0.2])
    model = Holstein(1, 0.8, g=0.5, cell=cell)
    found = qmc.solve(model, 2.0, 40_000, mu=-0.4, sampler="lang-firsov", dtau=0.25, dynamic=False, seed=1)
    weights = [np.exp(-2.0 * (BruteForce(model, 20).levels(n)[0] + 0.4 * n)).sum() for n in range(3)]
    exact = ed.solve(model, 1, 12, beta=2.0, moments=0).kinetic_energy * weights[1] / sum(weights)
    assert_within_errors(found.kinetic_energy, exact, 1.5 * found.kinetic_energy.trotter_error)
