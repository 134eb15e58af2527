"""The matrix-free product y ← scale·(H − shift)·x + keep·y, fused with the sums x·x and x·y.

A vector is x[phonon row, electron coordinate]. A row of Hx is a hopping matrix times the same row, plus the
linked rows, each times √m and an elementwise ρ_q. Tuple arguments named `…_lanes` only carry a length in their
type, so that the kernel is compiled for each row width and a row lives in registers.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...runtime.compiled import helper
from ...runtime.simd import (
    address_of,
    folded,
    lane_sum,
    load,
    prefetch,
    repeat,
    resize,
    splat,
    store,
    swap_pairs,
    upper_half,
)
from ..basis.phonons import Indices, Links

DOUBLE = 8
CACHE_LINE = 64
_PREFETCH_BYTES = 384


class ElectronTables(NamedTuple):
    omega0: float
    width: int
    coupling: NDArray[np.float64]  # [δ + N − 1, (real, imaginary), coordinate]; see `coupling_table`
    hopping: NDArray[np.float64]  # [phonon momentum, …]; see `dense_hopping` and `blocked_hopping`
    hopping_first: Indices
    hopping_source: Indices


def whole_registers(lanes: int) -> int:
    """Rounded up, where a few idle lanes spare a second partial register."""
    return lanes + {3: 1, 5: 3, 6: 2, 7: 1}.get(lanes % 8, 0)


def _aligned(table: NDArray[np.float64]) -> NDArray[np.float64]:
    """A copy whose last axis is padded to start on cache lines: a load across two lines costs double."""
    padded = np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, -table.shape[-1] % 8)])
    raw = np.empty(padded.size + 8)
    result = raw[-raw.ctypes.data % CACHE_LINE // DOUBLE :][: padded.size].reshape(padded.shape)
    result[:] = padded
    return result


def coupling_table(factors: NDArray[np.complex128]) -> NDArray[np.float64]:
    """Lay out complex factors so that their product with x is real·x + swap_pairs(imaginary·x)."""
    signs = 1 - 2 * (np.arange(factors.shape[1]) % 2)
    return _aligned(np.stack([factors.real, factors.imag * signs], axis=1))


def dense_hopping(matrices: list[Any]) -> tuple[NDArray[np.float64], Indices, Indices]:
    """For short rows: the whole matrices, column after column."""
    unused = np.empty(0, np.int64)
    return (
        _aligned(np.array([matrix.toarray().T for matrix in matrices])).reshape(len(matrices), -1),
        unused,
        unused,
    )


def blocked_hopping(matrices: list[Any]) -> tuple[NDArray[np.float64], Indices, Indices]:
    """For long rows: 2×2 blocks on one sparsity pattern, each as its diagonal and then its antidiagonal."""
    pattern = sum((abs(matrix) for matrix in matrices[1:]), abs(matrices[0])).tobsr(blocksize=(2, 2))
    block_rows = np.repeat(np.arange(len(pattern.indptr) - 1), np.diff(pattern.indptr))
    rows = (2 * block_rows[:, None] + [0, 1, 1, 0]).ravel()
    columns = (2 * pattern.indices[:, None] + [0, 1, 0, 1]).ravel()
    values: list[Any] = [np.asarray(matrix[rows, columns]).ravel() if len(rows) else [] for matrix in matrices]
    return (
        np.array(values, float),
        pattern.indptr.astype(np.int64),
        2 * DOUBLE * pattern.indices.astype(np.int64),
    )


@helper
def _hop_blocked(first: Indices, source: Indices, blocks: int, row: int, result: int) -> None:
    pair, quad = (0, 0), (0, 0, 0, 0)
    for target in range(len(first) - 1):
        summed = splat(0.0, quad)
        for block in range(np.uint64(first[target]), np.uint64(first[target + 1])):
            summed += load(blocks + 4 * DOUBLE * block, quad) * repeat(load(row + source[block], pair), quad)
        store(result + 2 * DOUBLE * target, resize(summed, pair) + swap_pairs(upper_half(summed, pair), pair))


def step(
    x: NDArray[np.float64],
    y: NDArray[np.float64],
    ghosts: NDArray[np.float64],
    coefficients: tuple[float, float, float],
    blocks: Indices,
    block_start: Indices,
    block_rows: Indices,
    outer: Links,
    outer_source: Indices,
    inner: Links,
    electrons: ElectronTables,
    scratch: NDArray[np.float64],
    chunk_lanes: tuple[int, ...],
    wide_lanes: tuple[int, ...],
    pair_lanes: tuple[int, ...],
    dense: Any,
) -> tuple[float, float]:
    """Update the rows of `blocks`. An `outer_source` is a row of x, or the complement ~row of a ghost row."""
    scale, shift, keep = coefficients
    sites = len(electrons.hopping)
    chunk_bytes = DOUBLE * len(chunk_lanes)
    row_bytes = chunk_bytes if len(dense) else DOUBLE * electrons.width
    table_bytes = (chunk_bytes + 63) // 64 * 64 if len(dense) else electrons.coupling.strides[1]
    tables = address_of(electrons.coupling) + (sites - 1) * 2 * table_bytes
    x_dot_x = x_dot_y = 0.0
    sources = np.empty(2 * sites, np.int64)
    for block in blocks:
        own = address_of(x) + block_start[block] * row_bytes
        result = address_of(y) + block_start[block] * row_bytes
        first_outer = outer.first[block]
        all_outer, lowering_outer = (
            outer.first[block + 1] - first_outer,
            outer.first_raising[block] - first_outer,
        )
        for link in range(all_outer):
            source = outer_source[first_outer + link]
            sources[link] = (
                address_of(x) + source * row_bytes if source >= 0 else address_of(ghosts) + ~source * row_bytes
            )
        outer_phonons, outer_momentum = outer.phonons[block], outer.momentum[block]
        rows_below_cutoff = block_rows[outer_phonons + 1]
        block_xx = block_xy = folded(splat(0.0, chunk_lanes))  # summing block by block keeps rounding small
        for row in range(block_rows[outer_phonons]):
            index = np.uint64(row)  # unsigned indices spare Numba's check for negative ones
            momentum = outer_momentum + inner.momentum[index]
            momentum -= sites if momentum >= sites else 0
            can_raise = row < rows_below_cutoff
            last_inner = inner.first[np.uint64(row + 1)] if can_raise else inner.first_raising[index]
            outer_links = all_outer if can_raise else lowering_outer
            diagonal = electrons.omega0 * (outer_phonons + inner.phonons[index]) - shift
            hopping = address_of(electrons.hopping) + momentum * electrons.hopping.strides[0]
            row_address = own + row * row_bytes
            if not len(dense):
                _hop_blocked(
                    electrons.hopping_first,
                    electrons.hopping_source,
                    hopping,
                    row_address,
                    address_of(scratch),
                )
            for offset in range(0, row_bytes, chunk_bytes):
                here = row * row_bytes + offset
                if len(dense):
                    real = splat(0.0, wide_lanes)
                    for column in range(len(chunk_lanes)):
                        entry = repeat(load(row_address + DOUBLE * column, dense), wide_lanes)
                        real += entry * load(hopping + column * table_bytes, wide_lanes)
                else:
                    real = load(address_of(scratch) + offset, wide_lanes)
                imaginary = splat(0.0, pair_lanes)
                for link in range(np.uint64(inner.first[index]), np.uint64(last_inner)):
                    transfer = inner.momentum_step[link]
                    table = tables + offset + 2 * table_bytes * (transfer - sites * (momentum + transfer >= sites))
                    narrow = load(own + inner.neighbour[link] * row_bytes + offset, chunk_lanes)
                    term = resize(narrow, wide_lanes) * splat(inner.amplitude[link], wide_lanes)
                    real += term * load(table, wide_lanes)
                    if len(pair_lanes) > 1:
                        imaginary += resize(term, pair_lanes) * load(table + table_bytes, pair_lanes)
                for slot in range(outer_links):
                    place = np.uint64(first_outer + slot)
                    source = sources[np.uint64(slot)] + here
                    for line in range(0, chunk_bytes, CACHE_LINE):
                        prefetch(source + _PREFETCH_BYTES + line)
                    transfer = outer.momentum_step[place]
                    table = tables + offset + 2 * table_bytes * (transfer - sites * (momentum + transfer >= sites))
                    term = resize(load(source, chunk_lanes), wide_lanes) * splat(outer.amplitude[place], wide_lanes)
                    real += term * load(table, wide_lanes)
                    if len(pair_lanes) > 1:
                        imaginary += resize(term, pair_lanes) * load(table + table_bytes, pair_lanes)
                if len(pair_lanes) > 1:
                    real += swap_pairs(imaginary, wide_lanes)
                old = load(own + here, chunk_lanes)
                new = splat(scale, chunk_lanes) * (resize(real, chunk_lanes) + splat(diagonal, chunk_lanes) * old)
                if keep != 0:
                    new += splat(keep, chunk_lanes) * load(result + here, chunk_lanes)
                store(result + here, new)
                block_xx += folded(old * old)
                block_xy += folded(old * new)
        x_dot_x += lane_sum(block_xx)
        x_dot_y += lane_sum(block_xy)
    return x_dot_x, x_dot_y
