"""The product of kernel.py for one electron. A row is then one number, so the loops run along the rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..basis.phonons import Indices, Links
from .kernel import PhononTables


class PolaronTables(NamedTuple):
    """An *edge* joins two rows of a block. They are ordered by the later row, so a block has a prefix of them."""

    omega0: float
    coupling: float
    band: NDArray[np.float64]  # by phonon momentum, twice over
    edges_before: Indices  # [row + 1]
    later: NDArray[np.uint32]
    earlier: NDArray[np.uint32]
    amplitude: NDArray[np.float64]


def polaron_tables(omega0: float, coupling: float, band: list[float], inner: Links) -> PolaronTables:
    row = np.repeat(np.arange(len(inner.phonons)), np.diff(inner.first))
    lowering = inner.neighbour < row
    before = np.concatenate([[0], np.cumsum(inner.first_raising - inner.first[:-1])])
    later, earlier = (rows[lowering].astype(np.uint32) for rows in (row, inner.neighbour))
    return PolaronTables(
        omega0, coupling, np.tile(band, 2), before, later, earlier, coupling * inner.amplitude[lowering]
    )


def step(
    x: NDArray[np.float64],
    y: NDArray[np.float64],
    ghosts: NDArray[np.float64],
    coefficients: tuple[float, float, float],
    blocks: Indices,
    phonon_tables: PhononTables,
    tables: PolaronTables,
) -> tuple[float, float]:
    scale, shift, keep = coefficients
    block_start, block_rows, outer, outer_source, inner = phonon_tables
    product = np.empty(block_rows[0])
    x_dot_x = x_dot_y = 0.0
    for block in blocks:
        phonons, start = outer.phonons[block], np.uint64(block_start[block])
        rows, momentum = np.uint64(block_rows[phonons]), outer.momentum[block]
        for row in range(rows):
            kinetic = tables.band[np.uint64(momentum + inner.momentum[row])]
            product[row] = (kinetic + tables.omega0 * (phonons + inner.phonons[row]) - shift) * x[start + row]
        for edge in range(np.uint64(tables.edges_before[rows])):
            later, earlier = tables.later[edge], tables.earlier[edge]
            product[later] += tables.amplitude[edge] * x[start + earlier]
            product[earlier] += tables.amplitude[edge] * x[start + later]
        for link in range(outer.first[block], outer.first[block + 1]):
            factor, source = tables.coupling * outer.amplitude[link], outer_source[link]
            length = rows if link < outer.first_raising[block] else np.uint64(block_rows[phonons + 1])
            if source >= 0:
                for row in range(length):
                    product[row] += factor * x[np.uint64(source) + row]
            else:
                for row in range(length):
                    product[row] += factor * ghosts[np.uint64(~source) + row]
        block_xx = block_xy = 0.0
        for row in range(rows):
            new = scale * product[row] + (keep * y[start + row] if keep != 0 else 0.0)
            y[start + row] = new
            block_xx += np.float64(x[start + row]) * x[start + row]
            block_xy += x[start + row] * new
        x_dot_x += block_xx
        x_dot_y += block_xy
    return x_dot_x, x_dot_y
