"""Kernels that act on each phonon row by itself."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...runtime.compiled import kernel
from .phonons import Indices, PhononShare


class RowLabels(NamedTuple):
    """The phonon number and phonon momentum of each local row."""

    phonons: NDArray[np.int16]
    momentum: NDArray[np.int32]


def row_labels(share: PhononShare) -> RowLabels:
    lengths = np.diff(share.block_start)
    inner = np.arange(share.rows) - np.repeat(share.block_start[:-1], lengths)
    phonons = np.repeat(share.outer.phonons.astype(np.int16), lengths) + share.inner.phonons.astype(np.int16)[inner]
    momentum = np.repeat(share.outer.momentum.astype(np.int32), lengths)
    momentum += share.inner.momentum.astype(np.int32)[inner]
    return RowLabels(phonons, momentum % np.int32(share.basis.sites))


@kernel
def _multiply(
    momentum: NDArray[np.int32], first: Indices, column: Indices, value: NDArray, x: NDArray, y: NDArray
) -> None:
    for row in range(len(x)):
        for target in range(y.shape[1]):
            line = momentum[row] * y.shape[1] + target
            summed = 0.0
            for entry in range(first[line], first[line + 1]):
                summed += value[entry] * x[row, column[entry]]
            y[row, target] = summed


def multiply_rows(labels: RowLabels, matrices: list[Any], x: NDArray[np.float64]) -> NDArray[np.float64]:
    """Apply to each row the electron operator `matrices[phonon momentum]`."""
    stacked = scipy.sparse.vstack(matrices, format="csr")
    rows, (width_after, width_before) = len(labels.momentum), matrices[0].shape
    y = np.empty((rows, width_after))
    first, column = stacked.indptr.astype(np.int64), stacked.indices.astype(np.int64)
    _multiply(labels.momentum, first, column, stacked.data, x.reshape(rows, width_before), y)
    return y.ravel()


@kernel
def clear_columns(momentum: NDArray[np.int32], first: Indices, column: Indices, x: NDArray[np.float64]) -> None:
    """Zero in each row of x the columns that are listed for its phonon momentum."""
    for row in range(len(x)):
        for entry in range(first[momentum[row]], first[momentum[row] + 1]):
            x[row, column[entry]] = 0.0
