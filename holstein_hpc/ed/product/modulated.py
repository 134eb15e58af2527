"""The part of a product that comes from the phonons on bonds: y ← keep·y + scale·Σ_links √m·matrix·x[source].

Each link has a matrix of its own, for its mode and the momentum of its row. Long rows take four links side by side.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.cell import Indices
from ...runtime.simd import address_of, load, prefetch, resize, size_of, splat, store
from ..basis.terms import LinkTables
from .kernel import PhononTables, Shape, block_below_cutoff, hop_dense, links_of, locate_sources, paired_columns
from .long_rows import ROWS_AT_ONCE, BlockTables, block_tables, hop_together


class BondTables(NamedTuple):
    width: int
    matrices: NDArray
    offsets: Indices  # [phonon momentum, kind of link] where its matrix starts, in bytes
    blocked: BlockTables


def bond_tables(basis: Any, links: LinkTables, shape: Shape) -> BondTables:
    dtype = type(shape.chunk[0])
    if basis.chunk == basis.width:
        matrices, blocked = paired_columns(links.tables, shape), BlockTables.unused(dtype)
    else:
        matrices, blocked = block_tables(links.tables, basis.width, dtype)
    return BondTables(basis.width, matrices, links.which * matrices.shape[1] * matrices.itemsize, blocked)


def step(
    x: NDArray,
    y: NDArray,
    ghosts: NDArray,
    coefficients: tuple[float, float, float],
    blocks: Indices,
    phonons: PhononTables,
    tables: BondTables,
    shape: Shape,
) -> None:
    """Update the rows of `blocks`."""
    block_start, block_rows, outer, _, inner, wrapped = phonons
    scale, _, keep = coefficients
    size, wider = size_of(shape.stored[0]), size_of(shape.chunk[0]) // size_of(shape.stored[0])
    chunk_bytes, row_bytes, most = size * len(shape.chunk), size * tables.width, tables.offsets.shape[1] + ROWS_AT_ONCE
    hopped = tables.blocked.hopped
    firsts, matrices, sources = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, np.int64)
    amplitudes = np.empty(most)
    for block in blocks:
        own, result = address_of(x) + block_start[block] * row_bytes, address_of(y) + block_start[block] * row_bytes
        locate_sources(phonons, block, x, ghosts, row_bytes, firsts)
        for row in range(block_rows[outer.weighted_number[block]]):
            momentum = np.uint64(wrapped[np.uint64(outer.momentum[block] + inner.momentum[np.uint64(row)])])
            below_cutoff, here, count = (
                block_below_cutoff(phonons, block) - inner.weighted_number[row],
                result + row * row_bytes,
                0,
            )
            for link in range(*links_of(inner, row, below_cutoff)):
                matrices[count] = address_of(tables.matrices) + tables.offsets[momentum, inner.kind[link]]
                sources[count], amplitudes[count] = (
                    own + inner.neighbour[link] * row_bytes,
                    scale * inner.amplitude[link],
                )
                count += 1
            for link in range(*links_of(outer, block, below_cutoff)):
                matrices[count] = address_of(tables.matrices) + tables.offsets[momentum, outer.kind[link]]
                sources[count] = firsts[np.int64(link) - outer.first[block]] + row * row_bytes
                amplitudes[count], count = scale * outer.amplitude[link], count + 1
            for at in range(here, here + row_bytes, chunk_bytes):
                kept = splat(keep, shape.stored) * load(at, shape.stored) if keep != 0 else splat(0.0, shape.stored)
                store(at, kept)
            if len(shape.dense) == 1:
                summed = resize(load(here, shape.stored), shape.wide)
                for link in range(count):  # another block's row is seldom in the cache
                    prefetch(sources[link] + 4 * row_bytes)
                for link in range(count):
                    product = hop_dense(matrices[link], sources[link], shape)
                    summed += splat(amplitudes[link], shape.wide) * product
                store(here, resize(summed, shape.stored))
                continue
            for link in range(count, count + ROWS_AT_ONCE):
                matrices[link], sources[link], amplitudes[link] = address_of(tables.matrices), own, 0.0
            for link in range(0, count, ROWS_AT_ONCE):
                starts = (
                    (matrices[link], sources[link]),
                    (matrices[link + 1], sources[link + 1]),
                    (matrices[link + 2], sources[link + 2]),
                    (matrices[link + 3], sources[link + 3]),
                )
                hop_together(tables.blocked, starts, shape.stored[0], shape.chunk[0])
                for offset in range(0, row_bytes, chunk_bytes):
                    summed = resize(load(here + offset, shape.stored), shape.wide)
                    for lane in range(ROWS_AT_ONCE):
                        product = load(address_of(hopped) + lane * hopped.strides[0] + wider * offset, shape.wide)
                        summed += splat(amplitudes[link + lane], shape.wide) * product
                    store(here + offset, resize(summed, shape.stored))
