"""The products and the eigenvectors within kernels, against NumPy in double precision."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from holstein_hpc.mps.tensors.state import Kind, LocalOperator, Site, State, Tensor, Truncation, bond_of, flat_gates

SIZES, SEEDS = st.integers(1, 45), st.integers(0, 999)
PRECISIONS = st.sampled_from([np.complex64, np.complex128])


def tensor_of(array, dtype):
    """The array is [left, phonon, right]."""
    left, phonons, right = array.shape
    return Tensor(
        array.astype(dtype).ravel(), (Site(Kind.OSCILLATOR, phonons),), *map(bond_of, ([0] * left, [0] * right))
    )


def split(joint, dtype, schmidt, truncation):
    """Split [left, phonon, phonon, right] under a gate that does nothing. Return what is kept, and its values."""
    left, first, second, right = joint.shape
    halves = joint.reshape(left, first, -1), np.eye(second * right).reshape(-1, second, right)
    state = State([tensor_of(half, dtype) for half in halves], [schmidt, np.ones(second * right)])
    gates = flat_gates([LocalOperator(0, np.eye(first * second), tuple(state.sites))], dtype)
    state = state.under(gates, np.full(2, truncation.bond_dimension), truncation.least_weight)
    return state.norm * np.tensordot(*map(Tensor.dense, state.tensors), 1), state.norm * state.schmidt[1]


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


@given(SIZES, st.integers(1, 450), SIZES, PRECISIONS, SEEDS)
def test_a_product_is_right_at_any_shape(rows, inner, columns, dtype, seed):
    first, second = normal(seed, rows, inner), normal(seed + 1, inner, columns)
    gates = flat_gates([LocalOperator(0, first, (Site(Kind.OSCILLATOR, rows),))], dtype)
    (joint,) = State([tensor_of(second[None], dtype)], [np.ones(1)]).under(gates).tensors
    np.testing.assert_allclose(joint.data, (first @ second).ravel(), rtol=0, atol=10 * inner * np.finfo(dtype).eps)


SPECTRA = {
    "graded": lambda size: np.geomspace(1, 1e-3, size),
    "degenerate": np.ones,
    "in pairs": lambda size: 0.7 ** (np.arange(size) // 2),
    "of low rank": lambda size: 1.0 * (np.arange(size) < 2),
}


@given(SIZES, SIZES, st.sampled_from(list(SPECTRA)), PRECISIONS, SEEDS)
def test_a_split_finds_any_singular_values(rows, columns, kind, dtype, seed):
    left, _, right = np.linalg.svd(normal(seed, rows, columns), False)
    values, rounding = SPECTRA[kind](len(right)), 100 * np.finfo(dtype).eps
    matrix = (left * values @ right)[:, None, None]
    kept, found = split(matrix, dtype, np.ones(rows), Truncation(99, rounding))
    assert found**2 == pytest.approx(values[: len(found)] ** 2, abs=rounding)
    miss = np.linalg.norm(kept - matrix)
    assert miss**2 < (len(right) + 1) * rounding * values @ values


@pytest.mark.parametrize("shape", [(30, 200), (200, 30)], ids=["wide", "tall"])
def test_single_precision_resolves_the_small_weights_of_a_canonical_state(shape):
    """Its rows and columns fall with their Schmidt values, in any order."""
    order = np.random.default_rng(0).permutation
    left, right = (order(np.geomspace(1, 1e-4 if size == 30 else 1, size)) for size in shape)
    matrix = normal(0, *shape) * right
    _, found = split(matrix[:, None, None], np.complex64, left, Truncation(99, 1e-10))
    np.testing.assert_allclose(found, np.linalg.svd(left[:, None] * matrix, False, False), rtol=1e-3)
