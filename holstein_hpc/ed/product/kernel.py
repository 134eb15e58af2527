"""The matrix-free product y ← scale·(H − shift)·x + keep·y, fused with the sums x·x and x·y.

A vector is x[phonon row, electron coordinate]. A row of Hx is a hopping matrix times the same row, plus the
linked rows, each times √m and an elementwise ρ_q. The kernel is compiled for each row width and precision, so that
a row lives in registers.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...runtime.compiled import inlined
from ...runtime.simd import (
    address_of,
    folded,
    lane_sum,
    load,
    prefetch,
    repeat,
    resize,
    size_of,
    splat,
    store,
    swap_pairs,
    upper_half,
)
from ..basis.orbits import Blocks
from ..basis.phonons import Indices, Links
from ..basis.rowwise import as_sparse

CACHE_LINE = 64
_PREFETCH_BYTES = 384


class PhononTables(NamedTuple):
    block_start: Indices
    block_rows: Indices
    outer: Links
    outer_source: Indices  # for each outer link a row of x, or the complement ~row of a ghost row
    inner: Links


class ElectronTables(NamedTuple):
    sites: int
    omega0: float
    width: int
    coupling: NDArray  # [δ + N − 1, (real, imaginary), coordinate]; see `_coupling_table`
    hopping: NDArray  # [phonon momentum, …]; see `_dense_hopping` and `_blocked_hopping`
    hopping_first: Indices
    hopping_source: NDArray[np.int32]
    scratch: NDArray  # one row


class Shape(NamedTuple):
    """Each tuple only carries a length and a precision in its type."""

    stored: tuple  # the part of a row that is taken at once, in the precision of the vectors
    chunk: tuple  # the same in the precision of the arithmetic, like all that follow
    wide: tuple  # the same in whole registers
    pairs: tuple  # its paired coordinates, in whole registers
    dense: tuple  # of length 1 if a chunk is a whole row, and else of length 2


def _whole_registers(lanes: int, dtype: Any) -> int:
    """Rounded up, where a few idle lanes spare a second partial register."""
    rest = lanes % (CACHE_LINE // np.dtype(dtype).itemsize)
    return lanes - rest + (1 << (rest - 1).bit_length() if rest else 0)


def _aligned(table: NDArray, dtype: Any) -> NDArray:
    """A copy whose last axis is padded to start on cache lines: a load across two lines costs double."""
    line = CACHE_LINE // np.dtype(dtype).itemsize
    shape = (*table.shape[:-1], table.shape[-1] + -table.shape[-1] % line)
    raw = np.zeros(np.prod(shape) + line, dtype)
    result = raw[-raw.ctypes.data % CACHE_LINE // raw.itemsize :][: np.prod(shape)].reshape(shape)
    result[..., : table.shape[-1]] = table
    return result


def _coupling_table(factors: NDArray[np.complex128], dtype: Any) -> NDArray:
    """Lay out complex factors so that their product with x is real·x + swap_pairs(imaginary·x)."""
    signs = 1 - 2 * (np.arange(factors.shape[1]) % 2)
    return _aligned(np.stack([factors.real, factors.imag * signs], axis=1), dtype)


def _dense_hopping(matrices: list[Blocks], width: int, dtype: Any) -> tuple[NDArray, Indices, NDArray[np.int32]]:
    """For short rows: the whole matrices, column after column."""
    whole = np.array([as_sparse(matrix, width).toarray().T for matrix in matrices])
    return _aligned(whole, dtype).reshape(len(matrices), -1), np.empty(0, np.int64), np.empty(0, np.int32)


def _blocked_hopping(matrices: list[Blocks], width: int, dtype: Any) -> tuple[NDArray, Indices, NDArray[np.int32]]:
    """For long rows: the 2×2 blocks. The matrix is symmetric, so we take its columns for its rows."""
    first = np.searchsorted(matrices[0].source, np.arange(0, width + 1, 2, dtype=np.int32))
    values = (
        matrices[0].values[None].astype(dtype, copy=False)
        if len(matrices) == 1
        else np.array([m.values for m in matrices], dtype)
    )
    return values.reshape(len(matrices), -1), first, matrices[0].target


def electron_tables(
    basis: Any, omega0: float, matrices: list[Blocks], factors: NDArray[np.complex128], dtype: Any, stored: Any
) -> tuple[ElectronTables, Shape]:
    dense = basis.chunk == basis.width
    hopping = (_dense_hopping if dense else _blocked_hopping)(matrices, basis.width, dtype)
    paired = max(basis.paired_width, 1) if dense else basis.chunk
    lengths = basis.chunk, _whole_registers(basis.chunk, dtype), _whole_registers(paired, dtype), 1 if dense else 2
    scratch = np.zeros(basis.width + CACHE_LINE, dtype)
    tables = ElectronTables(basis.sites, omega0, basis.width, _coupling_table(factors, dtype), *hopping, scratch)
    return tables, Shape(
        (np.dtype(stored).type(0),) * basis.chunk, *((np.dtype(dtype).type(0),) * length for length in lengths)
    )


@inlined
def _hop_blocked(electrons: ElectronTables, blocks: int, row: int, row_size: int, shape: Shape) -> None:
    """Into the scratch row."""
    zero, size, first, source = (
        shape.chunk[0],
        size_of(shape.chunk[0]),
        electrons.hopping_first,
        electrons.hopping_source,
    )
    pair, quad = (zero, zero), (zero, zero, zero, zero)
    for target in range(len(first) - 1):
        summed = splat(0.0, quad)
        for block in range(np.uint64(first[target]), np.uint64(first[target + 1])):
            summed += load(blocks + 4 * size * block, quad) * repeat(
                load(row + row_size * source[block], (shape.stored[0], shape.stored[0])), quad
            )
        store(
            address_of(electrons.scratch) + 2 * size * target,
            resize(summed, pair) + swap_pairs(upper_half(summed, pair), pair),
        )


@inlined
def _hop_dense(matrix: int, column_bytes: int, row: int, size: int, shape: Shape) -> Any:
    summed = splat(0.0, shape.wide)
    for column in range(len(shape.chunk)):
        entry = repeat(load(row + size * column, (shape.stored[0],)), shape.wide)
        summed += entry * load(matrix + column * column_bytes, shape.wide)
    return summed


@inlined
def _add_link(
    real: Any, imaginary: Any, source: int, amplitude: float, table: int, table_bytes: int, shape: Shape
) -> Any:
    """One linked row, times √m and ρ_q."""
    term = resize(load(source, shape.stored), shape.wide) * splat(amplitude, shape.wide)
    if len(shape.pairs) > 1:
        imaginary += resize(term, shape.pairs) * load(table + table_bytes, shape.pairs)
    return real + term * load(table, shape.wide), imaginary


@inlined
def _update(
    product: Any, x: int, y: int, diagonal: float, coefficients: tuple[float, float, float], shape: Shape
) -> Any:
    """Finish a chunk of y. Returns its shares of x·x and x·y."""
    scale, _, keep = coefficients
    old = resize(load(x, shape.stored), shape.chunk)
    new = splat(scale, old) * (resize(product, old) + splat(diagonal, old) * old)
    if keep != 0:
        new += splat(keep, old) * resize(load(y, shape.stored), old)
    store(y, resize(new, shape.stored))
    return folded(old * old), folded(old * new)


def step(
    x: NDArray,
    y: NDArray,
    ghosts: NDArray,
    coefficients: tuple[float, float, float],
    blocks: Indices,
    phonons: PhononTables,
    electrons: ElectronTables,
    shape: Shape,
) -> tuple[float, float]:
    """Update the rows of `blocks`."""
    block_start, block_rows, outer, outer_source, inner = phonons
    sites, size, dense = electrons.sites, size_of(shape.stored[0]), len(shape.dense) == 1
    chunk_bytes = size * len(shape.chunk)
    row_bytes = chunk_bytes if dense else size * electrons.width
    wider = size_of(shape.chunk[0]) // size  # the tables' numbers over those of the vectors
    table_bytes = (wider * chunk_bytes + 63) // 64 * 64 if dense else electrons.coupling.strides[1]
    tables = address_of(electrons.coupling) + (sites - 1) * 2 * table_bytes
    x_dot_x = x_dot_y = 0.0
    sources = np.empty(2 * sites, np.int64)
    for block in blocks:
        own = address_of(x) + block_start[block] * row_bytes
        result = address_of(y) + block_start[block] * row_bytes
        first_outer = outer.first[block]
        all_outer, lowering_outer = outer.first[block + 1] - first_outer, outer.first_raising[block] - first_outer
        for link in range(all_outer):
            source = outer_source[first_outer + link]
            sources[link] = (
                address_of(x) + source * row_bytes if source >= 0 else address_of(ghosts) + ~source * row_bytes
            )
        outer_phonons, outer_momentum = outer.phonons[block], outer.momentum[block]
        rows_below_cutoff = block_rows[outer_phonons + 1]
        block_xx = block_xy = folded(splat(0.0, shape.chunk))  # summing block by block keeps rounding small
        for row in range(block_rows[outer_phonons]):
            index = np.uint64(row)  # unsigned indices spare Numba's check for negative ones
            momentum = outer_momentum + inner.momentum[index]
            momentum -= sites if momentum >= sites else 0
            can_raise = row < rows_below_cutoff
            last_inner = inner.first[np.uint64(row + 1)] if can_raise else inner.first_raising[index]
            diagonal = electrons.omega0 * (outer_phonons + inner.phonons[index]) - coefficients[1]
            hopping = address_of(electrons.hopping) + momentum * electrons.hopping.strides[0]
            if not dense:
                _hop_blocked(electrons, hopping, own + row * row_bytes, size, shape)
            for offset in range(0, row_bytes, chunk_bytes):
                here = row * row_bytes + offset
                if dense:
                    real = _hop_dense(hopping, table_bytes, own + here, size, shape)
                else:
                    real = load(address_of(electrons.scratch) + wider * offset, shape.wide)
                imaginary = splat(0.0, shape.pairs)
                for link in range(np.uint64(inner.first[index]), np.uint64(last_inner)):
                    transfer = inner.momentum_step[link]
                    table = (
                        tables + wider * offset + 2 * table_bytes * (transfer - sites * (momentum + transfer >= sites))
                    )
                    source = own + inner.neighbour[link] * row_bytes + offset
                    real, imaginary = _add_link(
                        real, imaginary, source, inner.amplitude[link], table, table_bytes, shape
                    )
                for slot in range(all_outer if can_raise else lowering_outer):
                    place, source = np.uint64(first_outer + slot), sources[np.uint64(slot)] + here
                    for line in range(0, chunk_bytes, CACHE_LINE):
                        prefetch(source + _PREFETCH_BYTES + line)
                    transfer = outer.momentum_step[place]
                    table = (
                        tables + wider * offset + 2 * table_bytes * (transfer - sites * (momentum + transfer >= sites))
                    )
                    real, imaginary = _add_link(
                        real, imaginary, source, outer.amplitude[place], table, table_bytes, shape
                    )
                if len(shape.pairs) > 1:
                    real += swap_pairs(imaginary, shape.wide)
                xx, xy = _update(real, own + here, result + here, diagonal, coefficients, shape)
                block_xx, block_xy = block_xx + xx, block_xy + xy
        x_dot_x += lane_sum(block_xx)
        x_dot_y += lane_sum(block_xy)
    return x_dot_x, x_dot_y
