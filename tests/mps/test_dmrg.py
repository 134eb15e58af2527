"""Matrix-product operators and the sweeps of DMRG, against dense matrices on a few sites."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings

from holstein_hpc.mps.ground.sweeps import Davidson, Sweeper, correlation
from holstein_hpc.mps.tensors import mpo
from holstein_hpc.mps.tensors.state import EXACT, Kind, Site, State, Term, Truncation
from holstein_hpc.mps.tensors.tebd import matrix_of
from tests.mps.test_tensors import random_terms, vector_of


def swept(terms, state, sweeps, truncation=EXACT, **penalised):
    sweeper = Sweeper(terms, state, truncation, 3, 1.0, **penalised)
    sweeper.sweep(None, 0.5, lambda: None)
    energies = [sweeper.sweep(Davidson(12, 1e-9), growth, lambda: None) for growth in [0.5] * sweeps + [0.0]]
    return energies[-1], sweeper.snapshot.state()


def connected(terms, state):
    """Add hops between all orbitals, and return the terms with their levels at the filling of the state."""
    orbitals = [place for place, site in enumerate(state.sites) if site.kind is not Kind.OSCILLATOR]
    spins = "ud" if state.sites[orbitals[0]].kind is Kind.SPINFUL else "u"
    hops = [(f"Cd{spin}", f"C{spin}", i, j) for spin in spins for i in orbitals for j in orbitals]
    terms = terms + [Term(-0.4 - 0.05 * i * j, ((a, i), (b, j))) for a, b, i, j in hops]
    terms += [Term(0.3, (("X", place),)) for place in range(len(state.sites)) if place not in orbitals]
    charges = functools.reduce(np.add.outer, [np.resize(site.kind.value, site.dimension) for site in state.sites])
    inside = charges.ravel() == state.tensors[-1].right[0, 0]
    matrix = matrix_of(terms, state.sites)
    return terms, matrix, np.linalg.eigvalsh(matrix[np.ix_(inside, inside)])


@settings(max_examples=8)
@given(random_terms())
def test_an_mpo_is_the_sum_of_its_terms(case):
    terms, state = case
    state = mpo.applied([*terms, Term(0.7, (("N", 2),))], state).canonical()
    for some in (terms, terms[:1]):
        exact = matrix_of(some, state.sites) @ vector_of(state)
        np.testing.assert_allclose(vector_of(mpo.applied(some, state)), exact, atol=1e-12)


@settings(max_examples=4)
@given(random_terms())
def test_sweeps_from_a_product_state_find_the_two_lowest_levels(case):
    terms, matrix, levels = connected(*case)
    energy, ground = swept(terms, case[1], 12)
    assert energy == pytest.approx(levels[0], abs=1e-9)
    assert swept(terms, case[1], 13, avoided=ground, penalty=20.0)[0] == pytest.approx(levels[1], abs=1e-8)
    for sweeps in (2, 3):  # The last one goes either way.
        energy, state = swept(terms, ground, sweeps, Truncation(3, 1e-12))
        vector, sizes = vector_of(state), np.cumprod([1] + [site.dimension for site in state.sites])
        assert state.bond_dimension <= 3 and vector.conj() @ matrix @ vector == pytest.approx(energy, abs=1e-10)
        for values, rows, theirs in zip(state.schmidt, sizes, state.canonical().schmidt, strict=False):
            exact = np.linalg.svd(vector.reshape(rows, -1), compute_uv=False)[: len(values)]
            np.testing.assert_allclose(np.sort(values)[::-1], exact, atol=1e-7)
            np.testing.assert_allclose(values, theirs, atol=1e-7)
    places = [place for place, site in enumerate(state.sites) if site.kind is not Kind.OSCILLATOR]
    images = np.array([matrix_of([Term(1.0, (("N", place),))], state.sites) @ vector.real for place in places])
    np.testing.assert_allclose(correlation(state, "N", places, lambda: None), images @ images.T, atol=1e-10)


def test_davidsons_method_converges_through_its_restarts():
    """A single displaced oscillator has the energy −g², and needs far more steps than the basis holds."""
    state = State.product([Site(Kind.OSCILLATOR, 60)], [np.eye(60)[0]])
    sweeper = Sweeper([Term(1.0, (("N", 0),)), Term(4.0, (("X", 0),))], state, EXACT, 60, 1.0)
    sweeper.sweep(None, 0.0, lambda: None)
    assert sweeper.sweep(Davidson(100, 1e-9), 0.0, lambda: None) == pytest.approx(-16.0, abs=1e-9)
