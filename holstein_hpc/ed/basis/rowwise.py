"""Kernels that act on each phonon row by itself."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...linalg.vectors import zeros
from ...model.cell import Indices
from ...runtime import threads
from ...runtime.compiled import kernel
from .patterns import Blocks
from .phonons import LocalBlocks


class RowLabels(NamedTuple):
    """Each local row has this weighted phonon number and this phonon momentum."""

    weighted_number: NDArray[np.int16]
    momentum: NDArray[np.int32]


def _add_up(starts: Indices, outer: Indices, inner: Indices, table: NDArray, sums: NDArray) -> None:
    for block in range(len(starts) - 1):
        for row in range(starts[block + 1] - starts[block]):
            sums[starts[block] + row] = table[outer[block] + inner[row]]


def row_sums(local: LocalBlocks, outer: Indices, inner: Indices, table: NDArray | None = None) -> NDArray:
    """Add for each local row a number of its block to one of its inner configuration, and look it up in `table`."""
    table = np.arange(local.basis.limit + 1, dtype=np.int16) if table is None else table
    kernel(_add_up, table.dtype.name)(local.block_start, outer, inner, table, sums := np.empty(local.rows, table.dtype))
    return sums


def row_labels(local: LocalBlocks) -> RowLabels:
    outer, inner, wrapped = local.outer, local.inner, local.basis.modes.wrapped.astype(np.int32)
    return RowLabels(
        row_sums(local, outer.weighted_number, inner.weighted_number),
        row_sums(local, outer.momentum, inner.momentum, wrapped),
    )


def _add_outermost(
    starts: Indices, rooms: Indices, weighted_number: Indices, x: NDArray, outer: NDArray, inner: NDArray
) -> None:
    for block in range(len(starts) - 1):
        for row in range(starts[block + 1] - starts[block]):
            if weighted_number[row] > rooms[block]:
                weight = 0.0
                for value in x[starts[block] + row]:
                    weight += value * value
                outer[block] += weight
                inner[row] += weight


def outermost_weights(local: LocalBlocks, x: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Sum |x|² over the rows that the last step of the cutoff has added: by block, and by inner configuration."""
    sums, below = (
        (np.zeros(len(local.blocks)), np.zeros(len(local.inner.weighted_number))),
        local.basis.limit - local.basis.step,
    )
    kernel(_add_outermost, x.dtype.name)(
        local.block_start, below - local.outer.weighted_number, local.inner.weighted_number, x, *sums
    )
    return sums


def _multiply(
    momentum: NDArray[np.int32], source: NDArray, target: NDArray, values: NDArray, x: NDArray, y: NDArray
) -> None:
    for row in range(len(x)):
        blocks = values[momentum[row]]
        for index in range(len(source)):
            column, line = np.uint64(source[index]), np.uint64(target[index])
            left, right = x[row, column], x[row, np.uint64(min(source[index] + 1, x.shape[1] - 1))]
            y[row, line] += blocks[index, 0] * left + blocks[index, 2] * right
            y[row, np.uint64(min(target[index] + 1, y.shape[1] - 1))] += (
                blocks[index, 3] * left + blocks[index, 1] * right
            )


def multiply_rows(momentum: NDArray[np.int32], matrices: list[Blocks], x: NDArray, width: int) -> NDArray:
    """Apply to each row of x the electron operator `matrices[phonon momentum]`, which gives rows of that width."""
    y, values = zeros(len(x) * width, x.dtype).reshape(len(x), width), np.array([matrix.values for matrix in matrices])
    multiply, (source, target, _) = kernel(_multiply, x.dtype.name), matrices[0]
    threads.in_parts(lambda rows: multiply(momentum[rows], source, target, values, x[rows], y[rows]), *x.shape)
    return y.ravel()


def as_sparse(blocks: Blocks, width: int) -> scipy.sparse.csr_array:
    rows, columns = blocks.target[:, None] + [0, 1, 0, 1], blocks.source[:, None] + [0, 1, 1, 0]
    kept = np.abs(blocks.values) > 1e-13 * np.abs(blocks.values).max(initial=0)
    return scipy.sparse.csr_array((blocks.values[kept], (rows[kept], columns[kept])), shape=(width, width))


def _clear_columns(momentum: NDArray[np.int32], first: Indices, column: Indices, x: NDArray[np.float64]) -> None:
    """Zero in each row of x the columns that are listed for its phonon momentum."""
    for row in range(len(x)):
        for entry in range(first[momentum[row]], first[momentum[row] + 1]):
            x[row, column[entry]] = 0.0


def clear_columns(momentum: NDArray[np.int32], first: Indices, column: Indices, x: NDArray) -> None:
    clear = kernel(_clear_columns, x.dtype.name)
    threads.in_parts(lambda rows: clear(momentum[rows], first, column, x[rows]), *x.shape)
