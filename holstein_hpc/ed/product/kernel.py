"""The matrix-free product y ← scale·(H − shift)·x + keep·y, fused with the sums x·x and x·y.

A vector is x[phonon row, electron coordinate]. A row of Hx is a hopping matrix times the same row, plus the
linked rows, each times √m and an elementwise density wave. The kernel is compiled for each row width and
precision, so that a row lives in registers.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite.binding import get_host_cpu_features
from numpy.typing import NDArray

from ...model.cell import Indices
from ...runtime.compiled import inlined
from ...runtime.simd import (
    CACHE_LINE,
    address_of,
    aligned,
    folded,
    following,
    lane_sum,
    load,
    load_padded,
    prefetch,
    repeat,
    resize,
    size_of,
    splat,
    store,
    swap_pairs,
)
from ..basis.configurations import Links
from ..basis.patterns import Blocks
from ..basis.sector import Sector
from ..basis.terms import Terms
from .long_rows import ROWS_AT_ONCE, BlockTables, block_tables, hop_alone, hop_together

_PREFETCH_BYTES, _OWN_PREFETCH_BYTES = 384, 1024  # ahead of a linked row, and of the row itself
_REGISTER_BYTES = 64 if get_host_cpu_features().get("avx512f") else 32
_ROWS_IN_SINGLE = 8


class PhononTables(NamedTuple):
    block_start: Indices
    block_rows: Indices
    outer: Links
    outer_source: Indices  # for each outer link a row of x, or the complement ~row of a ghost row
    inner: Links
    wrapped: Indices  # the momentum of a sum of two codes


class ElectronTables(NamedTuple):
    phonon_energy: float
    width: int
    coupling: NDArray  # [table, (real, imaginary), coordinate]; see `_coupling_table`
    offsets: Indices  # [phonon momentum, kind of link] where its table starts, in bytes
    hopping: NDArray  # [phonon momentum, …]; see `paired_columns` and `block_tables`
    inner_amplitude: NDArray  # that of the inner links, in the precision of the arithmetic
    blocked: BlockTables
    at_rest: NDArray  # the diagonal of a long row, which is far cheaper than blocks would be


class Shape(NamedTuple):
    """Each tuple only carries a length and a precision in its type."""

    stored: tuple  # the part of a row that is taken at once, in the precision of the vectors
    chunk: tuple  # the same in the precision of the arithmetic, like all that follow
    wide: tuple  # the same in whole registers, and in whole pairs
    pairs: tuple  # its paired coordinates, in whole registers
    column: tuple  # of a dense matrix, padded so that no load crosses a cache line
    dense: tuple  # of length 1 if a chunk is a whole row, and else of length 2


def _whole_registers(lanes: int, dtype: Any) -> int:
    """It is rounded up, where a few idle lanes spare a second partial register."""
    rest = lanes % (CACHE_LINE // np.dtype(dtype).itemsize)
    return lanes - rest + (1 << (rest - 1).bit_length() if rest else 0)


def _coupling_table(factors: NDArray[np.complex128], dtype: Any) -> NDArray:
    """Lay out complex factors so that their product with x is real·x + swap_pairs(imaginary·x)."""
    signs = 1 - 2 * (np.arange(factors.shape[1]) % 2)
    return aligned(np.stack([factors.real, factors.imag * signs], axis=1), dtype)


def dense_columns(matrices: list[Blocks], width: int, dtype: Any) -> NDArray:
    """Lay out for short rows the whole transposes of these matrices, column after column."""
    whole, pattern = np.zeros((width + 1, width + 1, len(matrices))), matrices[0]
    places = pattern.target[:, None] + [0, 1, 0, 1], pattern.source[:, None] + [0, 1, 1, 0]
    np.add.at(whole, places, np.stack([matrix.values for matrix in matrices], axis=-1))
    whole[np.abs(whole) < 1e-13 * np.abs(whole).max(axis=(0, 1))] = (
        0  # rounding, which would lead into dead coordinates
    )
    return aligned(whole[:-1, :-1].transpose(2, 0, 1), dtype).reshape(len(matrices), -1)


def row_shape(basis: Any, dtype: Any, stored: Any) -> Shape:
    dense = basis.chunk == basis.width
    paired = max(basis.paired_width, 1) if dense else basis.chunk
    wide = _whole_registers(basis.chunk + basis.chunk % 2, dtype)
    column = wide + -wide % (_REGISTER_BYTES // np.dtype(dtype).itemsize)
    lengths = basis.chunk, wide, _whole_registers(paired, dtype), column, 1 if dense else 2
    numbers = ((np.dtype(dtype).type(0),) * length for length in lengths)
    return Shape((np.dtype(stored).type(0),) * basis.chunk, *numbers)


def paired_columns(matrices: list[Blocks], shape: Shape) -> NDArray:
    """Lay out the `dense_columns` for `hop_dense`, with no more padding than registers need.

    Two columns are replaced by the diagonals of their 2×2 blocks, and by the other two entries of each.
    """
    width, dtype = len(shape.chunk), type(shape.chunk[0])
    columns = dense_columns(matrices, width, dtype).reshape(len(matrices), width, -1)[:, :, : len(shape.column)]
    paired, left, right = columns.copy(), np.s_[0 : width - 1 : 2], np.s_[1:width:2]
    paired[:, left, 1::2] = columns[:, right, 1::2]
    paired[:, right, 0::2], paired[:, right, 1::2] = columns[:, left, 1::2], columns[:, right, 0::2]
    return aligned(paired.reshape(len(matrices), -1), dtype)


def electron_tables(sector: Sector, terms: Terms, shape: Shape) -> ElectronTables:
    dtype = type(shape.chunk[0])
    basis, coupling = sector.basis, _coupling_table(terms.densities.tables, dtype)
    if basis.chunk == basis.width:
        hopping, blocked = paired_columns(terms.whole_rows(), shape), BlockTables.unused(dtype)
    else:
        hopping, blocked = block_tables(terms.rows, basis.width, dtype, sector.phonons.basis.rows == 1)
    at_rest = np.pad(np.zeros(basis.width) if terms.at_rest is None else terms.at_rest, (0, CACHE_LINE))
    offsets = terms.densities.which * 2 * coupling.shape[2] * coupling.itemsize
    return ElectronTables(
        terms.phonon_energy,
        basis.width,
        coupling,
        offsets,
        hopping,
        sector.local.inner.only(terms.densities.kinds).amplitude.astype(dtype, copy=False),
        blocked,
        aligned(at_rest[None], dtype),
    )


@inlined
def locate_sources(
    phonons: PhononTables, block: int, x: NDArray, ghosts: NDArray, row_bytes: int, sources: Indices
) -> None:
    """Find the address of the first row that each outer link of a block reads."""
    first = phonons.outer.first[block]
    for link in range(phonons.outer.first[block + 1] - first):
        source = phonons.outer_source[first + link]
        sources[link] = address_of(x) + source * row_bytes if source >= 0 else address_of(ghosts) + ~source * row_bytes


@inlined
def block_below_cutoff(phonons: PhononTables, block: int) -> int:
    """Return how far a block lies below the cutoff. A row has this, less the Σ w_m n_m of its inner modes."""
    return len(phonons.block_rows) - 2 - phonons.outer.weighted_number[block]


@inlined
def links_of(links: Links, index: int, below_cutoff: int) -> tuple[Any, Any]:
    """Return the first link and the end, for a row that lies so far below the cutoff."""
    end = links.first_raising[np.uint64(index)] + links.raisable[np.uint64(below_cutoff)]
    return np.uint64(links.first[np.uint64(index)]), np.uint64(end)


@inlined
def _row_start(
    electrons: ElectronTables, phonons: PhononTables, place: tuple[int, int, int, int], row: int
) -> tuple[int, int]:
    """Return the addresses of a row's hopping matrix and of the row, or beyond the block those of its last row."""
    own, row_bytes, rows, outer_momentum = place
    row = min(row, rows - 1)
    momentum = phonons.wrapped[np.uint64(outer_momentum + phonons.inner.momentum[np.uint64(row)])]
    return address_of(electrons.hopping) + momentum * electrons.hopping.strides[0], own + row * row_bytes


@inlined
def hop_dense(matrix: int, row: int, shape: Shape) -> Any:
    """Multiply a row by a matrix of `paired_columns`. Loads limit the speed, and one serves two coordinates."""
    number, column_bytes = shape.stored[0], size_of(shape.column[0]) * len(shape.column)
    direct = crossed = splat(0.0, shape.wide)
    for pair in range(len(shape.chunk) // 2):
        entries = repeat(load(row + 2 * pair * size_of(number), (number, number)), shape.wide)
        direct += entries * load(matrix + 2 * pair * column_bytes, shape.wide)
        crossed += entries * load(matrix + (2 * pair + 1) * column_bytes, shape.wide)
    if len(shape.chunk) % 2:
        last = len(shape.chunk) - 1
        entry = repeat(load(row + last * size_of(number), (number,)), shape.wide)
        direct += entry * load(matrix + last * column_bytes, shape.wide)
    return direct + swap_pairs(crossed, shape.wide)


@inlined
def _add_link(
    real: Any, imaginary: Any, source: int, amplitude: float, table: int, table_bytes: int, shape: Shape
) -> Any:
    """Take one linked row, times √m and its density wave."""
    for line in range(0, size_of(shape.stored[0]) * len(shape.stored), CACHE_LINE):
        prefetch(source + _PREFETCH_BYTES + line)
    term = resize(load_padded(source, shape.stored, shape.wide), shape.wide) * splat(amplitude, shape.wide)
    if len(shape.pairs) > 1:
        imaginary += resize(term, shape.pairs) * load(table + table_bytes, shape.pairs)
    return real + term * load(table, shape.wide), imaginary


@inlined
def _update(
    product: Any, x: int, y: int, diagonal: float, coefficients: tuple[float, float, float], shape: Shape
) -> Any:
    """Finish a chunk of y. Return its parts of x·x and x·y, lane by lane."""
    scale, _, keep = coefficients
    old = resize(load_padded(x, shape.stored, shape.wide), shape.wide)
    new = splat(scale, old) * (product + splat(diagonal, old) * old)
    if keep != 0:
        new += splat(keep, old) * resize(load_padded(y, shape.stored, shape.wide), old)
    store(y, resize(new, shape.stored))
    return old * old, old * new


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
    block_start, block_rows, outer, _, inner, wrapped = phonons
    size, dense, offsets = size_of(shape.stored[0]), len(shape.dense) == 1, electrons.offsets
    chunk_bytes = size * len(shape.chunk)
    row_bytes = chunk_bytes if dense else size * electrons.width
    wider = size_of(shape.chunk[0]) // size  # the tables' numbers over those of the vectors
    table_bytes = (wider * chunk_bytes + 63) // 64 * 64 if dense else electrons.coupling.strides[1]
    tables, at_rest = address_of(electrons.coupling), address_of(electrons.at_rest)
    x_dot_x = x_dot_y = 0.0
    sources = np.empty(offsets.shape[1], np.int64)
    kinds, amplitudes = np.empty(len(sources), np.uint32), np.empty(len(sources), electrons.coupling.dtype)
    for block in blocks:
        own = address_of(x) + block_start[block] * row_bytes
        result = address_of(y) + block_start[block] * row_bytes
        first_outer = outer.first[block]
        all_outer, lowering_outer = outer.first[block + 1] - first_outer, outer.first_raising[block] - first_outer
        locate_sources(phonons, block, x, ghosts, row_bytes, sources)
        for place in range(all_outer):
            kinds[place], amplitudes[place] = outer.kind[first_outer + place], outer.amplitude[first_outer + place]
        outer_diagonal = electrons.phonon_energy * outer.energy[block] - coefficients[1]
        rows, outer_momentum, block_below = (
            block_rows[outer.weighted_number[block]],
            outer.momentum[block],
            block_below_cutoff(phonons, block),
        )
        block_xx = block_xy = folded(splat(0.0, shape.wide))
        recent_xx = recent_xy = splat(0.0, shape.wide)  # of a few chunks, which keeps rounding small
        for row in range(rows):
            index = np.uint64(row)  # unsigned indices spare Numba's check for negative ones
            momentum = wrapped[np.uint64(outer_momentum + inner.momentum[index])]
            below_cutoff = block_below - inner.weighted_number[index]
            diagonal = outer_diagonal + electrons.phonon_energy * inner.energy[index]
            hopping = address_of(electrons.hopping) + momentum * electrons.hopping.strides[0]
            if not dense and len(electrons.blocked.hopped) == 1:
                hop_alone(electrons.blocked, hopping, own + row * row_bytes, shape.stored[0], shape.chunk[0])
            elif not dense and row % ROWS_AT_ONCE == 0:
                at = own, row_bytes, rows, outer_momentum
                starts = (
                    _row_start(electrons, phonons, at, row),
                    _row_start(electrons, phonons, at, row + 1),
                    _row_start(electrons, phonons, at, row + 2),
                    _row_start(electrons, phonons, at, row + 3),
                )
                hop_together(electrons.blocked, starts, shape.stored[0], shape.chunk[0])
            hopped = address_of(electrons.blocked.hopped) + row % ROWS_AT_ONCE * electrons.blocked.hopped.strides[0]
            for offset in range(0, row_bytes, chunk_bytes):
                here = row * row_bytes + offset
                if dense:
                    real = splat(0.0, shape.wide)
                else:
                    itself = resize(load_padded(own + here, shape.stored, shape.wide), shape.wide)
                    real = load(hopped + wider * offset, shape.wide) + itself * load(
                        at_rest + wider * offset, shape.wide
                    )
                for line in range(0, chunk_bytes, CACHE_LINE):
                    prefetch(own + here + _OWN_PREFETCH_BYTES + line)
                    prefetch(result + here + _OWN_PREFETCH_BYTES + line)
                imaginary = splat(0.0, shape.pairs)
                link, end = links_of(inner, row, below_cutoff)
                while link < end:
                    table = tables + wider * offset + offsets[np.uint64(momentum), np.uint32(inner.kind[link])]
                    source = own + inner.neighbour[link] * row_bytes + offset
                    real, imaginary = _add_link(
                        real, imaginary, source, electrons.inner_amplitude[link], table, table_bytes, shape
                    )
                    link = following(link)
                slot, end = np.uint64(0), np.uint64(lowering_outer + outer.raisable[np.uint64(below_cutoff)])
                while slot < end:
                    source = sources[slot] + here
                    table = tables + wider * offset + offsets[np.uint64(momentum), kinds[slot]]
                    real, imaginary = _add_link(real, imaginary, source, amplitudes[slot], table, table_bytes, shape)
                    slot = following(slot)
                if len(shape.pairs) > 1:
                    real += swap_pairs(imaginary, shape.wide)
                if dense:  # last, and in sums of its own, so that it fills the wait for the linked rows
                    real += hop_dense(hopping, own + here, shape)
                xx, xy = _update(real, own + here, result + here, diagonal, coefficients, shape)
                recent_xx, recent_xy = recent_xx + xx, recent_xy + xy
                if not dense or row % _ROWS_IN_SINGLE == 0:
                    block_xx, block_xy = block_xx + folded(recent_xx), block_xy + folded(recent_xy)
                    recent_xx = recent_xy = splat(0.0, shape.wide)
        x_dot_x += lane_sum(block_xx + folded(recent_xx))
        x_dot_y += lane_sum(block_xy + folded(recent_xy))
    return x_dot_x, x_dot_y
