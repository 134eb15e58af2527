"""Compiled algebra on small real or complex matrices, where LAPACK's overhead would dominate.

A matrix has V rows, and its columns are padded with zeros to whole *panels* of 128 bytes.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy.typing import NDArray

from ...runtime.compiled import helper
from ...runtime.simd import address_of, alternate, lane_sum, load, splat, store, swap_pairs

Matrix = NDArray[Any]

PANEL = 128
LANES = (0,) * (PANEL // 8)


def times(factor: Any, vector: Any) -> Any:
    """A real or complex number times a panel's row of such numbers."""
    raise NotImplementedError("for kernels only")


@overload(times, strict=False)
def _times(factor: Any, vector: Any) -> Any:
    if isinstance(factor, types.Complex):
        return lambda factor, vector: (
            splat(factor.real, vector) * vector
            + alternate(-factor.imag, factor.imag, vector) * swap_pairs(vector, vector)
        )
    return lambda factor, vector: splat(factor, vector) * vector


def add_times(total: Any, factor: Any, vector: Any) -> Any:
    """total + times(factor, vector), arranged for loops in which `vector` stays the same."""
    raise NotImplementedError("for kernels only")


@overload(add_times, strict=False)
def _add_times(total: Any, factor: Any, vector: Any) -> Any:
    if isinstance(factor, types.Complex):
        return lambda total, factor, vector: (
            total
            + splat(factor.real, vector) * vector
            + splat(factor.imag, vector) * (alternate(-1.0, 1.0, vector) * swap_pairs(vector, vector))
        )
    return lambda total, factor, vector: total + splat(factor, vector) * vector


def row_dot(left: Any, right: Any, like: Any) -> Any:
    """Σ_j left_j right_j over a panel's rows of numbers of the type of `like`."""
    raise NotImplementedError("for kernels only")


@overload(row_dot, strict=False)
def _row_dot(left: Any, right: Any, like: Any) -> Any:
    if isinstance(like, types.Complex):
        return lambda left, right, like: complex(
            lane_sum(left * right * alternate(1.0, -1.0, left)), lane_sum(left * swap_pairs(right, right))
        )
    return lambda left, right, like: lane_sum(left * right)


@helper
def zeros(count: int, rows: int, columns: int, like: Matrix) -> Matrix:
    """`count` matrices that start on a cache line."""
    size = count * rows * columns
    raw = np.zeros(size + 8, like.dtype)
    start = -address_of(raw) % 64 // like.itemsize
    return raw[start : start + size].reshape(count, rows, columns)


@helper
def blank(count: int, like: Matrix) -> Matrix:
    return zeros(count, like.shape[0], like.shape[1], like)


@helper
def copy(source: Matrix, target: Matrix) -> None:
    for offset in range(0, source.size * source.itemsize, PANEL):
        store(address_of(target) + offset, load(address_of(source) + offset, LANES))


@helper
def transposed(matrix: Matrix) -> Matrix:
    result = blank(1, matrix)[0]
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            result[row, column] = matrix[column, row]
    return result


@helper
def add_product(left: Matrix, right: Matrix, result: Matrix) -> None:
    """result += left·right. Rows go in pairs, which hides the latency of a sum."""
    size, stride = len(left), right.strides[0]
    for offset in range(0, stride, PANEL):
        for upper in range(0, size, 2):
            lower = min(upper + 1, size - 1)
            first, second = (
                address_of(result) + upper * stride + offset,
                address_of(result) + lower * stride + offset,
            )
            above, below = load(first, LANES), load(second, LANES)
            for inner in range(size):
                row = load(address_of(right) + inner * stride + offset, LANES)
                above = add_times(above, left[np.uint64(upper), np.uint64(inner)], row)
                below = add_times(below, left[np.uint64(lower), np.uint64(inner)], row)
            store(first, above)
            store(second, below)


@helper
def product(left: Matrix, right: Matrix) -> Matrix:
    result = blank(1, left)[0]
    add_product(left, right, result)
    return result


@helper
def reduce_rows(pair: Matrix, searched: int) -> tuple[complex, NDArray[np.int64]]:
    """Gauss–Jordan elimination on two matrices side by side, with pivots from the first `searched` of them.

    Each row's pivot is its largest entry, which keeps residuals as small as an LU factorisation does.
    Returns the logarithm of the product of the pivots, and their columns.
    """
    size, stride = pair.shape[1], pair.strides[1]
    columns, factors = np.zeros(size, np.int64), np.empty(size, pair.dtype)
    logarithm = 0j
    for row in range(size):
        largest, side = -1.0, 0
        for matrix in range(searched):
            for column in range(size):
                entry = pair[matrix, row, column]
                if abs(entry.real) + abs(entry.imag) > largest:
                    largest, side, columns[row] = abs(entry.real) + abs(entry.imag), matrix, column
        for other in range(size):
            factors[other] = -pair[side, other, columns[row]]
        logarithm += np.log(complex(-factors[row]))
        inverse = -1 / factors[row]
        for matrix in range(2):
            for offset in range(0, stride, PANEL):
                top = address_of(pair) + matrix * pair.strides[0] + offset
                pivot_row = times(inverse, load(top + row * stride, LANES))
                for other in range(size):
                    here = top + other * stride
                    store(here, add_times(load(here, LANES), factors[other], pivot_row))
                store(top + row * stride, pivot_row)
    return logarithm, columns


@helper
def solve(matrix: Matrix, right: Matrix) -> tuple[Matrix, complex]:
    """matrix⁻¹·right, and the logarithm of the determinant."""
    work = blank(3, matrix)
    copy(matrix, work[0])
    copy(right, work[1])
    logarithm, columns = reduce_rows(work, 1)
    inversions = 0
    for row in range(len(matrix)):
        copy(work[1, row : row + 1], work[2, columns[row] : columns[row] + 1])
        for earlier in range(row):
            inversions += columns[earlier] > columns[row]
    return work[2], logarithm + 1j * np.pi * (inversions % 2)
