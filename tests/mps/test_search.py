"""The search for the ground state: other symmetry sectors, heavy carriers, and the checks of what it finds."""

import numpy as np
import pytest

from holstein_hpc import ed
from holstein_hpc.mps import planning
from holstein_hpc.mps.accuracy import Accuracy
from holstein_hpc.mps.chain import Chain
from holstein_hpc.mps.ground import dmrg, initial_states, mean_field, search
from holstein_hpc.mps.ground.observables import _luttinger
from holstein_hpc.mps.ground.sweeps import Sweeper
from holstein_hpc.mps.settings import MPSSettings
from holstein_hpc.mps.tensors.state import elements
from holstein_hpc.runtime.session import Session
from tests.models import LINE, LOPSIDED, cell_of, term
from tests.mps.test_ground import ground, open_model


def two_bands(first, second, mixing=0.0, energies=(0, 0)):
    bonds = [(0, 0, [1], first), (1, 1, [1], second), *([(0, 1, [0], mixing)] if mixing else [])]
    return cell_of(LINE, [[0.0], [0.0]], *bonds, energies=list(energies))


def searched(model, *filling):
    """Return the search for one filling after three stages, without the two fillings that a gap needs."""
    found = search.Search(
        Chain.at_zero_temperature(model.hamiltonian), filling, [Accuracy(n, 16 << n, 256) for n in range(3)]
    )
    with Session.of_library(None, 1) as session:
        search.advance(session, [(found, 2)])
    return found


def assert_exact(found, model):
    electrons = found.filling if model.spinful else found.filling[0]
    exact = ed.solve(model, electrons, "auto" if model.g else 0, moments=0, tolerance=1e-8)
    assert abs(found.lowest[-1].energy - exact.energy) < found.error + 2e-8 < 1e-5


SECTORS = {
    "unmixed bands": ({"sites": 6, "cell": two_bands(0.4, 1.0), "omega0": 1.0, "g": 0.3}, (1,)),
    "t′ alone": ({"sites": 5, "cell": cell_of(LINE, [[0.0]], (0, 0, [2], 1.0)), "g": 0.0}, (2,)),
    "a polaron in the higher band": (
        {"sites": 2, "cell": two_bands(0.3, 1.0), "coupling": [term(0, 0, 1.0)], "g": 0.9},
        (1,),
    ),
    "bonding and antibonding bands": (
        {"sites": 2, "cell": two_bands(1.0, 1.0, 0.97), "g": 0.0, "spinful": True, "hubbard_u": 2.0},
        (2, 1),
    ),
    "bands that hardly mix": ({"sites": 2, "cell": two_bands(0.4, 1.0, 1e-3), "g": 0.0, "hubbard_v": 0.5}, (1,)),
}


@pytest.mark.sampled("alone")
@pytest.mark.parametrize("name", SECTORS)
def test_the_lowest_sector_is_found(name):
    keys, filling = SECTORS[name]
    assert_exact(searched(open_model(keys), *filling), open_model(keys))


@pytest.mark.long
def test_the_orthogonal_search_alone_leaves_a_wrong_sector(monkeypatch, one_start):
    monkeypatch.setattr(mean_field, "upper_bound", lambda *_: np.inf)
    found = searched(open_model({"sites": 2, "cell": two_bands(1.0, 0.4), "g": 0.0}), 2)
    assert next(iter(found.competing)).startswith("orthogonal")
    assert found.lowest[-1].energy == pytest.approx(-1.4, abs=1e-8)


@pytest.mark.long
def test_the_gap_of_unmixed_bands():
    found = ground(open_model({"sites": 4, "cell": two_bands(1.0, 0.4), "omega0": 1.0, "g": 0.2}), 4)
    assert (found.energy, found.charge_gap) == pytest.approx((-3.24549, 0.48358), abs=1e-5)
    assert found.chemical_potential == pytest.approx(-(0.2**2), abs=1e-6)  # by particle–hole symmetry
    assert found.warnings == found.notes == []


@pytest.mark.long
@pytest.mark.parametrize(
    ("keys", "filling"), [({"omega0": 0.1, "g": 4.5}, (1,)), ({"omega0": 0.5, "g": 1.45, "spinful": True}, (1, 1))]
)
def test_a_heavy_carrier_tunnels(keys, filling):
    model = open_model({"sites": 4} | keys)
    found = searched(model, *filling)
    assert_exact(found, model)
    density = found.lowest[-1].density
    np.testing.assert_allclose(density, density[::-1], atol=0.025)


@pytest.mark.long
def test_a_heavy_carrier_that_is_not_stuck_takes_one_probing_sweep_in_a_stage(monkeypatch):
    used, sweep = [], Sweeper.sweep
    monkeypatch.setattr(Sweeper, "sweep", lambda self, *given: used.append(given[0]) or sweep(self, *given))
    model = open_model({"sites": 3, "omega0": 1.0, "g": 2.1})
    assert_exact(searched(model, 1), model)
    assert sum(davidson.steps == dmrg._THOROUGH.steps for davidson in used if davidson) == 2


@pytest.mark.parametrize("seed", range(3))
def test_the_trial_states_have_the_energies_that_bound_the_search(seed):
    """Wick's theorem against the terms of the chain, in the initial states themselves."""
    random = np.random.default_rng(seed)
    u, v, g = random.uniform(-2, 2), random.uniform(-2, 2), random.uniform(0.2, 0.5)
    keys = {"sites": 2, "cell": LOPSIDED, "spinful": True, "hubbard_u": u, "hubbard_v": v}
    filling = tuple(random.integers(1, 4, 2).tolist())
    for name, coupling in (("bands0", 0.0), ("localised", g)):
        chain = Chain.at_zero_temperature(open_model(keys | {"g": coupling}).hamiltonian)
        state = initial_states.initial_state(chain, filling, name, 256, lambda: None)
        found = elements(state, chain.terms, state).real.sum() + chain.offset + chain.site_energy * sum(filling)
        sea = [own @ own.T for own in mean_field.lowest_orbitals(chain.model.supercell.hamiltonian(), filling)]
        by_spin = [np.diag(row) for row in mean_field.localised(chain, filling)] if coupling else sea
        assert found == pytest.approx(mean_field.energy(chain, by_spin), abs=5e-3 if coupling else 1e-9)


@pytest.mark.parametrize(
    ("keys", "mirrors", "has_sectors"),
    [
        ({"sites": 5, "coupling_range": [0.3], "phonon_hopping": 0.2, "hubbard_v": 1.0}, 1, False),
        ({"sites": 20, "coupling": "peierls", "g": 0.1, "next_hopping": 0.1}, 1, False),
        ({"sites": 20, "next_hopping": 0.5}, 1, True),
        ({"sites": 4, "coupling": [term(0, 0, 1.0), term(0, 0, 0.5, at=[1]), term(0, 0, 0.2, at=[-1])]}, 0, False),
        ({"sites": 3, "cell": LOPSIDED}, 0, True),
        ({"sites": [3, 2], "lattice": "square"}, 3, True),
    ],
)
def test_the_symmetries_of_a_chain_are_told(keys, mirrors, has_sectors):
    chain = Chain.at_zero_temperature(open_model(keys).hamiltonian)
    assert (len(mean_field.mirrors(chain)), initial_states.may_have_sectors(chain)) == (mirrors, has_sectors)


@pytest.fixture
def one_start(monkeypatch):
    monkeypatch.setattr(initial_states, "names", lambda *_: ["spread"])


@pytest.fixture
def trapped(monkeypatch, one_start):
    """Two free bands, searched from one pattern alone. For two electrons that fills the narrow band."""
    monkeypatch.setattr(initial_states, "may_have_sectors", lambda chain: False)
    return open_model({"sites": 2, "cell": two_bands(1.0, 0.4), "g": 0.0})


@pytest.mark.long
@pytest.mark.parametrize("disabled", [(mean_field, "upper_bound"), (search, "from_neighbours")], ids=["gap", "bound"])
def test_each_failed_check_starts_a_search_that_mends_it(trapped, monkeypatch, disabled):
    monkeypatch.setattr(*disabled, lambda *_: np.inf)
    found = ground(trapped, 2)
    assert (found.energy, found.warnings) == (pytest.approx(-1.4, abs=1e-8), [])


def test_a_check_that_still_fails_warns(trapped, monkeypatch):
    monkeypatch.setattr(search.Search, "challenge", lambda *_: 0.0)
    bound, gap = ground(trapped, 2).warnings
    assert "lies 1.4 above that of a simple trial state" in bound
    assert "The charge gap is negative although nothing attracts" in gap


@pytest.mark.long
def test_bound_electrons_have_a_negative_gap_and_no_warning():
    model = open_model({"sites": 4, "g": 0.0, "hubbard_v": -6.0})
    found, (fewer, own, more) = ground(model, 1), [0, *(ed.solve(model, n, 0, moments=0).energy for n in (1, 2))]
    assert abs(found.charge_gap - (fewer + more - 2 * own)) < found.charge_gap_error < 1e-6
    assert found.warnings == [] and "gap is negative" in found.notes[0]


@pytest.mark.long
def test_a_pinned_pattern_warns(one_start):
    """Its mirror image is four hops away, through barriers of 600 t."""
    found = ground(open_model({"sites": 8, "g": 0.0, "hubbard_v": [300, -300]}), 4, tolerance=1e-3)
    assert ["The density lacks the mirror symmetry" in warning for warning in found.warnings] == [True]


@pytest.mark.long
def test_the_error_of_a_pinned_polaron_covers_its_tunnelling():
    model = open_model({"sites": 4, "omega0": 0.22, "g": (1.7 * 2 / 0.22) ** 0.5})
    found = ground(model, 1)
    assert abs(found.energy + 3.70473521) < found.energy_error < 1e-3  # by brute force


@pytest.mark.long
def test_a_long_density_wave_may_break_the_symmetry(one_start):
    found = searched(open_model({"sites": 14, "g": 0.0, "hubbard_v": [30, -30]}), 7)
    assert (found.is_ordered, found.has_retried, found.asymmetry) == (True, False, 0)
    assert np.abs(np.diff(found.density)).min() > 0.8


@pytest.mark.parametrize(
    ("keys", "filling", "is_defined"),
    [
        ({"sites": 16, "spinful": True}, (6, 0), True),
        ({"sites": 16, "spinful": True}, (16, 5), True),
        ({"sites": 16, "spinful": True}, (6, 6), True),
        ({"sites": 16, "spinful": True}, (6, 3), False),
        ({"sites": 16, "cell": two_bands(1.0, 0.4)}, (2,), True),
        ({"sites": 16, "cell": two_bands(1.0, 0.4)}, (14,), False),
        ({"sites": 16, "cell": two_bands(1.0, 0.4, energies=(0, 5))}, (16,), False),
        ({"sites": [16, 2], "lattice": "square"}, (6,), True),
        ({"sites": [16, 2], "lattice": "square"}, (14,), False),
        ({"sites": 24, "next_hopping": 1.0}, (16,), False),
    ],
)
def test_free_electrons_have_the_luttinger_parameter_1_or_none(keys, filling, is_defined):
    model = open_model(keys | {"g": 0.0}).hamiltonian
    waves = np.linalg.eigh(model.supercell.hamiltonian())[1]
    by_spin = [waves[:, :count] @ waves[:, :count].T for count in filling]
    found = _luttinger(model, sum(np.diag(np.diag(rho)) - rho**2 for rho in by_spin), np.diag(sum(by_spin)), filling)
    assert bool(found) == is_defined
    assert not is_defined or abs(found["luttinger_parameter"] - 1) < found["luttinger_parameter_error"] < 0.6


@pytest.mark.long
def test_a_polarised_chain_has_the_luttinger_parameter_1():
    found = ground(open_model({"sites": 16, "g": 0.0, "spinful": True}), (6, 0), tolerance=1e-4)
    assert abs(found.luttinger_parameter - 1) < found.luttinger_parameter_error < 0.1


@pytest.mark.parametrize(
    ("keys", "is_hard"),
    [
        ({"sites": 8}, False),
        ({"sites": [4, 2], "lattice": "square"}, True),
        ({"sites": 4, "cell": two_bands(1.0, 0.4)}, True),
        ({"sites": 8, "omega0": 0.1, "g": 4.5}, True),
    ],
    ids=["chain", "ladder", "two bands", "heavy"],
)
def test_the_estimate_counts_the_longer_search(monkeypatch, keys, is_hard):
    job = open_model(keys).hamiltonian, MPSSettings(1, resolution=0), 1, 2.0**40
    counted = planning.cost(*job).seconds
    monkeypatch.setattr(planning, "_HARD_SEARCH", 1.0)
    assert (counted > planning.cost(*job).seconds) == is_hard
