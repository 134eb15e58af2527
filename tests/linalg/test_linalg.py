"""The solvers on random matrices, against LAPACK."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from holstein_hpc.linalg import descent, lanczos
from holstein_hpc.linalg.chebyshev import Recursion, add_series
from holstein_hpc.linalg.lobpcg import lowest_states
from holstein_hpc.linalg.operators import Deflated
from holstein_hpc.linalg.roots import middle_root
from holstein_hpc.runtime.parallel import Alone

NO_MONITOR = SimpleNamespace(between_products=lambda: None, report=lambda *_, **__: None)
seeds = st.integers(0, 999)


class Dense:
    def __init__(self, seed, stiffness=0.0):
        generator = np.random.default_rng(seed)
        noise = generator.standard_normal((60, 60)) / 8
        self.comm, self.products = Alone(), 0
        self.matrix = noise + noise.T + np.diag(stiffness * (np.arange(60) // 10))
        self.start = generator.standard_normal(60)
        self.start /= np.linalg.norm(self.start)

    def step(self, x, y, scale, shift, keep):
        self.products += 1
        y[:] = scale * (self.matrix @ x - shift * x) + (keep * y if keep else 0)
        return x @ x, x @ y


def lowest_by(improve, operator, x):
    for _ in range(4):
        x /= np.linalg.norm(x)
        energy = operator.step(x, image := np.empty_like(x), 1, 0, 0)[1]
        if np.linalg.norm(image - energy * x) < 1e-7:
            return energy
        improve(operator, x, image - energy * x, 1e-8, energy, NO_MONITOR)
    return np.nan


@given(seeds, st.sampled_from([functools.partial(descent.improve, preconditioner=5.0), lanczos.improve]))
def test_the_lowest_state_and_the_next(seed, improve):
    operator = Dense(seed)
    first, second = operator.start.copy(), operator.start.copy()
    found = lowest_by(improve, operator, first), lowest_by(improve, Deflated(operator, [first], 5.0), second)
    np.testing.assert_allclose(found, np.linalg.eigvalsh(operator.matrix)[:2], atol=1e-9)


@given(seeds)
def test_a_preconditioner_makes_a_stiff_matrix_easy(seed):
    operator = Dense(seed, stiffness=1e4)
    improve = functools.partial(descent.improve, preconditioner=1 / (1 + 1e4 * (np.arange(60) // 10)))
    assert lowest_by(improve, operator, operator.start) == pytest.approx(
        np.linalg.eigvalsh(operator.matrix)[0], abs=1e-9
    )
    assert operator.products < 200


@pytest.mark.parametrize("seed", range(4))
def test_the_descent_takes_about_the_products_of_lanczos_even_from_a_mixture_of_two_states(seed):
    operator, levels = Dense(seed), np.r_[0, 0.3, np.linspace(0.4, 30, 298)]
    operator.matrix, start = np.diag(levels), 0.005 * np.random.default_rng(seed).standard_normal(300)
    start[:2] = 1
    assert lowest_by(lanczos.improve, operator, start.copy()) == pytest.approx(0, abs=1e-12)
    one_pass, operator.products = operator.products / 2, 0
    assert lowest_by(functools.partial(descent.improve, preconditioner=31.0), operator, start) < 1e-12
    assert operator.products < 4 / 3 * one_pass


@given(seeds)
def test_a_block_finds_degenerate_states(seed):
    matrix = np.kron(np.eye(2), Dense(seed).matrix)
    starts = np.random.default_rng(seed).standard_normal((2, 120))
    energies, states = lowest_states(lambda rows: rows @ matrix, starts, np.ones(120), 1e-14, 1000)
    np.testing.assert_allclose(energies, np.linalg.eigvalsh(matrix)[:2], atol=1e-10)
    np.testing.assert_allclose(states @ states.T, np.eye(2), atol=1e-10)


@given(seeds)
def test_moments_and_series_are_those_of_the_eigenvalues(seed):
    operator, moments, summed = Dense(seed), [], np.zeros(60)
    levels, states = np.linalg.eigh(operator.matrix)
    polynomials, amplitudes = np.polynomial.chebyshev.chebvander((levels - 0.3) / 4, 9), operator.start @ states
    recursion = Recursion(operator, 0.3, 4.0, operator.start.copy(), np.empty(60))
    for _ in range(5):
        recursion.extend(moments)
    np.testing.assert_allclose(moments, amplitudes**2 @ polynomials, atol=1e-12)
    add_series(operator, 0.3, 4.0, operator.start, [(1 / (1 + order), summed) for order in range(10)])
    np.testing.assert_allclose(summed, states @ (polynomials @ (1 / np.arange(1, 11)) * amplitudes), atol=1e-12)


def test_the_middle_one_of_several_roots():
    trials = np.linspace(-2, 2, 12)
    assert middle_root(lambda x: (x + 1) * (x - 0.3) * (x - 1), trials, 1e-12) == (pytest.approx(0.3), False)
    assert middle_root(lambda x: x - 0.3, trials, 1e-12) == (pytest.approx(0.3), True)
    assert [middle_root(function, trials, 1e-12)[0] for function in (lambda x: x + 5, lambda x: x - 5)] == [-2, 2]
