"""Gates, their order and the kernels, against dense matrices on a few sites."""

import functools

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from holstein_hpc.mps.chain import Chain, opened
from holstein_hpc.mps.tensors import circuit, mpo, tebd
from holstein_hpc.mps.tensors.state import EXACT, Kind, Site, State, Tensor, Term, Truncation, elements
from holstein_hpc.mps.tensors.tebd import TEBDStep, matrix_of
from tests.models import example
from tests.mps.test_dense_kernels import split


def vector_of(state):
    return state.norm * functools.reduce(lambda a, b: np.tensordot(a, b, 1), map(Tensor.dense, state.tensors)).ravel()


@st.composite
def random_terms(draw):
    """A line of orbitals and oscillators, with any hops, couplings and hops of phonons between them."""
    orbital = draw(st.sampled_from([Kind.SPINLESS, Kind.SPINFUL]))
    kinds = draw(st.permutations([orbital] * 3 + [Kind.OSCILLATOR] * 2))
    e, p = ([place for place, kind in enumerate(kinds) if kind is wanted] for wanted in (orbital, Kind.OSCILLATOR))
    random, terms = np.random.default_rng(draw(st.integers(0, 999))), []
    for _ in range(draw(st.integers(2, 5))):
        (i, j), x, strength = random.permutation(e)[:2].tolist(), int(random.choice(p)), random.uniform(0.3, 1)
        spin = random.choice(["u", "d"]) if orbital is Kind.SPINFUL else "u"
        more = (("X", x),) * random.integers(2)
        terms += [Term(strength, ((f"Cd{spin}", a), (f"C{spin}", b), *more)) for a, b in ((i, j), (j, i))]
        terms += [Term(strength, (("N", j), ("X", x))), Term(-strength, (("N", i),))]
    terms += [Term(0.5, (("Bd", a), ("B", b))) for a in p for b in p]
    sites = [Site(kind, 3 if kind is Kind.OSCILLATOR else 1) for kind in kinds]
    chosen = {e[0]: 1, e[2]: len(orbital.value) - 1}
    return terms, State.product(sites, [np.eye(site.dimension)[chosen.get(n, 0)] for n, site in enumerate(sites)])


def evolved(terms, state, time, steps):
    gates = circuit.first_order(terms, [site.kind for site in state.sites], range(len(state.sites)))
    return TEBDStep(circuit.symmetric_steps(gates, [1 / steps] * steps), time, EXACT)(state)


@given(random_terms(), st.sampled_from([0.4, -0.4j]))
def test_any_terms_are_routed_into_a_step_of_second_order(case, time):
    terms, state = case
    exact = scipy.linalg.expm(-1j * time * matrix_of(terms, state.sites)) @ vector_of(state)
    coarse, fine = (np.linalg.norm(vector_of(evolved(terms, state, time, n).canonical()) - exact) for n in (4, 8))
    assert fine < min(5e-3 * np.linalg.norm(exact), coarse / 3.5 + 1e-6)


@given(random_terms())
def test_matrix_elements_have_their_fermion_signs(case):
    terms, start = case
    bra, ket = evolved(terms, start, 0.9, 2), evolved(terms, start, 1.7, 2)
    orbitals = [place for place, site in enumerate(ket.sites) if site.kind is not Kind.OSCILLATOR]
    added = ket.times("Cdu", orbitals[1]).canonical()
    removals = [Term(1.0, (("Cu", place),)) for place in orbitals]
    for wanted, right in ((terms, ket), (removals, added)) if added.norm else ((terms, ket),):
        exact = [vector_of(bra).conj() @ matrix_of([term], ket.sites) @ vector_of(right) for term in wanted]
        np.testing.assert_allclose(elements(bra, wanted, right), exact, atol=1e-7)
    assert vector_of(State.unpacked(ket.packed())) == pytest.approx(vector_of(ket), abs=0)


@given(random_terms(), st.sampled_from(["Cdu", "Cu"]))
def test_a_sum_of_single_electron_operators_has_its_fermion_signs(case, name):
    ket = evolved(*case, 0.9, 1)
    amplitudes = np.array([(site.kind is not Kind.OSCILLATOR) * (1.0 + place) for place, site in enumerate(ket.sites)])
    terms = [Term(amplitudes[place], ((name, place),)) for place in np.flatnonzero(amplitudes)]
    found = vector_of(mpo.summed(name, amplitudes, ket).canonical())
    np.testing.assert_allclose(found, matrix_of(terms, ket.sites) @ vector_of(ket), atol=1e-6)


@given(random_terms(), st.sampled_from([1, 10**6]))
def test_a_step_in_one_call_is_that_of_runs_of_gates(case, numbers):
    whole = evolved(*case, 0.9, 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tebd, "_WORTH_A_THREAD", 0)
        patch.setattr(tebd, "_WORTH_A_CALL", numbers)
        np.testing.assert_allclose(vector_of(evolved(*case, 0.9, 1)), vector_of(whole), atol=1e-12)


@pytest.mark.parametrize("phonons", [(1, 9), (9, 1), (9, 9)], ids=["wide", "tall", "sketched"])
def test_a_split_is_nearly_as_good_as_the_best(phonons):
    random, size, limit = np.random.default_rng(1), 12, 8
    left, _, right = np.linalg.svd(random.normal(size=(size * phonons[0], size * phonons[1], 2)) @ [1, 1j], False)
    values = 0.7 ** np.arange(len(right))
    matrix = left * values @ right
    kept, found = split(matrix.reshape(size, *phonons, size), complex, np.ones(size), Truncation(limit, 0.0))
    miss = np.linalg.norm(kept.ravel() - matrix.ravel())
    assert miss == pytest.approx(np.linalg.norm(values[limit:]), rel=1e-3)
    np.testing.assert_allclose(found, values[:limit], rtol=1e-3)


@pytest.mark.parametrize(("name", "splits"), [("two local branches", 5), ("bond", 2), ("V", 10)])
def test_a_step_takes_few_gates_and_none_has_two_oscillators(name, splits):
    chain, count = Chain.at_zero_temperature(opened(example(name, sites=20).hamiltonian)), 0
    kinds = list(chain.kinds)
    for gate in (gate for layer in circuit.symmetric_steps(chain.gates, [0.1] * 10) for gate in layer):
        own = kinds[gate.place : gate.places.stop]
        assert own.count(Kind.OSCILLATOR) <= 1
        for action in gate.actions:
            own = [own[old] for old in action.order]
        kinds[gate.place : gate.places.stop], count = own, count + len(own) - 1
    assert kinds == chain.kinds
    assert count <= 1.05 * splits * 20 * 10
