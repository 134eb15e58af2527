"""The warnings of the lowest orders at a density, against the map of their distance from DMFT."""

import numpy as np
import pytest
import scipy.integrate

from benchmarks import migdal_map
from holstein_hpc import Holstein, theory
from holstein_hpc.observables import FAILS
from holstein_hpc.theory import limits

POINTS = migdal_map.stored()


def failure(model, method="migdal", **keys):
    found = theory.solve(Holstein(**model), method, **{"k": 0.0, "tolerance": 0.05} | keys)
    return " ".join(filter(FAILS.marks, found.warnings))


def test_the_warnings_follow_the_whole_map():
    """Most points lie near the limit of 0.2. Those that get the wrong verdict must lie nearer still."""
    for verdict in migdal_map.verdicts(POINTS):
        assert verdict["worst without a warning"] < 0.27 and verdict["best with a warning"] > 0.12
        assert verdict["misses"] + verdict["false alarms"] < verdict["points"] / 4


@pytest.mark.long
@pytest.mark.parametrize("number", [1, 3])
def test_the_stored_map_is_what_the_methods_give(number):
    for method in ("dmft", *migdal_map.METHODS):
        assert migdal_map.dressing(POINTS[number], method) == pytest.approx(POINTS[number][method], rel=0.04)


def test_the_missing_terms_of_an_atom_and_of_a_half_filled_chain():
    atom = Holstein(omega0=0.7, g=0.6, hopping=0, spinful=True).hamiltonian
    softening, vertex = limits.missing_terms(atom, 0.4, 3.0)
    assert (softening, vertex) == pytest.approx((4 * 0.36 * 0.7 * 3.0 * 0.2 * 0.8, 2 * 0.36 * 0.6**2), rel=0.01)
    # At T = 0, χ = (2/π²) ∫∫ dk dk′/(2 sin k + 2 sin k′) over two quarters of the zone.
    chi = scipy.integrate.dblquad(lambda k, q: 1 / (np.sin(k) + np.sin(q)), 0, np.pi / 2, 0, np.pi / 2, epsrel=1e-4)[0]
    chain = Holstein(omega0=0.2, polaron_energy=0.3).hamiltonian
    assert limits.missing_terms(chain, 0.5, None) == pytest.approx((0.6 * chi / np.pi**2, 0), rel=0.02)


def test_electrons_and_holes_lack_the_same_terms_in_any_unit():
    generator = np.random.default_rng(3)
    for lattice in ("chain", "square", "cubic", "honeycomb"):
        omega0, g, filling, beta, unit = generator.uniform([0.1, 0.1, 0.02, 1, 0.01], [3, 2, 0.4, 30, 100])
        one, other = (Holstein(omega0=omega0 * t, g=g, hopping=t, lattice=lattice).hamiltonian for t in (1, unit))
        expected = limits.missing_terms(one, filling, beta)
        assert limits.missing_terms(other, 1 - filling, beta / unit) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("method", ["migdal", "self-consistent", "cumulant"])
def test_phonons_that_soften_at_a_small_lambda_send_the_user_to_dmft(method):
    """Here λ_E = 0.28, and Monte Carlo's Σ(iπT) is 2.4 times Migdal's."""
    model, keys = (
        {"lattice": "square", "omega0": 1.0, "spinful": True},
        {"density": 0.6, "beta": 4.0, "broadening": 0.2},
    )
    warning = failure(model | {"g": 1.0}, method, **keys)
    assert "the phonons soften" in warning and 'method = "dmft"' in warning
    assert not failure(model | {"g": 0.4}, method, **keys)


@pytest.mark.parametrize(
    ("model", "density", "words"),
    [
        ({"g": 1.5, "spinful": True}, 0.05, 'vertex corrections. Use method = "dmft"'),
        ({"g": 0.5, "coupling": "bond", "spinful": True}, 1.0, "keeps them bare. Compare it with [qmc]."),
        ({"g": 0.7, "coupling_range": [0.5]}, 0.03, "vertex corrections. Compare it with [qmc]."),
        ({"g": 0.7}, 0.03, None),
        ({"g": 1.4}, 0.002, "a carrier has about"),
        ({"g": 1.4}, 0.998, "a carrier has about"),
        ({"g": 1.0, "phonons": [{"omega0": 1.0, "g": 0.01, "coupling": "froehlich"}], "spinful": True}, 0.6, "soften"),
    ],
)
def test_each_limit_names_its_cause(model, density, words):
    warning = failure({"lattice": "square", "omega0": 1.0} | model, density=density, broadening=0.1)
    assert words in warning if words else not warning
