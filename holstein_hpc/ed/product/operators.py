"""The Hamiltonian of a sector as something to multiply with: matrix-free, or assembled."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import scipy.sparse
from scipy.linalg.blas import get_blas_funcs

from ...runtime.compiled import kernel as compile_kernel
from ...runtime.parallel import total
from ..basis.exchange import Exchange, locate
from ..basis.rowwise import as_sparse
from ..basis.sector import Sector, Vector
from . import kernel, one_electron
from .ghosts import plan_ghosts, stages_needed

if TYPE_CHECKING:
    from .engines import Engine

_ASSEMBLY_REALS = 1 << 16


class Operator(Protocol):
    sector: Sector

    def step(self, x: Vector, y: Vector, scale: float, shift: float, keep: float) -> tuple[float, float]:
        """y ← scale·(H − shift)·x + keep·y. Returns x·x and x·y. Collective."""

    def free(self) -> None:
        """Collective."""


def add_scaled(y: Vector, factor: float, x: Vector) -> None:
    """y += factor·x without a temporary. In slabs, since BLAS counts with 32 bits."""
    axpy = get_blas_funcs("axpy", (y,))
    for start in range(0, len(y), 1 << 30):
        axpy(x[start : start + (1 << 30)], y[start : start + (1 << 30)], a=factor)


def _kernel_and_tables(sector: Sector, dtype: Any, arithmetic: Any, coupling: Any) -> tuple[Any, ...]:
    omega0, matrices, precision = sector.model.omega0, sector.electron_energies(), np.dtype(dtype).name
    if coupling is not None:
        omega0, matrices = 0.0, [matrix._replace(values=0 * matrix.values) for matrix in matrices]
    elif sum(sector.filling) == 1:
        band = [as_sparse(matrix, 1).toarray().item() for matrix in matrices]
        tables = one_electron.polaron_tables(omega0, sector.coupling_factors()[0, 0].real, band, sector.share.inner)
        return compile_kernel(one_electron.step, precision), tables
    factors = sector.coupling_factors() if coupling is None else coupling
    electrons, shape = kernel.electron_tables(sector.basis, omega0, matrices, factors, arithmetic, dtype)
    return (
        compile_kernel(
            kernel.step, "_".join([precision, np.dtype(arithmetic).name, *(str(len(lanes)) for lanes in shape)])
        ),
        electrons,
        shape,
    )


class MatrixFree:
    """Every method is collective, the constructor too."""

    def __init__(self, sector: Sector, dtype: Any = np.float64, coupling: Any = None, exact: bool = False) -> None:
        """For vectors of `dtype`. With a table like the sector's `coupling_factors`, it is that term alone.

        An `exact` one computes in double precision, whatever the vectors hold.
        """
        self.sector = sector
        share, comm = sector.share, sector.comm
        stages = max(comm.allgather(stages_needed(share))) if comm.size > 1 else 0
        self._plan = plan_ghosts(share, stages)
        self._exchanges = [
            Exchange(comm, sector.width, *locate(share.row_bounds, stage.source), stage.length, stage.target, dtype)
            for stage in self._plan.stages
        ]
        self._buffers = [np.empty(self._plan.buffer_rows * sector.width, dtype) for _ in range(self._plan.buffers)]
        self._kernel, *electron_tables = _kernel_and_tables(sector, dtype, np.float64 if exact else dtype, coupling)
        phonon_tables = kernel.PhononTables(
            share.block_start,
            share.basis.block_rows,
            share.outer,
            self._plan.link_source,
            share.inner,
        )
        self._tables = (phonon_tables, *electron_tables)

    def step(self, x: Vector, y: Vector, scale: float, shift: float, keep: float) -> tuple[float, float]:
        coefficients = (float(scale), float(shift), float(keep))
        if self._exchanges:
            self._exchanges[0].begin(x, self._buffers[0])
        sums = np.array(self._kernel(x, y, y, coefficients, self._plan.interior, *self._tables))
        for index, stage in enumerate(self._plan.stages):
            self._exchanges[index].finish()
            if index + 1 < len(self._exchanges):
                self._exchanges[index + 1].begin(x, self._buffers[(index + 1) % 2])
            sums += self._kernel(x, y, self._buffers[index % 2], coefficients, stage.blocks, *self._tables)
        x_dot_x, x_dot_y = total(self.sector.comm, sums)
        return x_dot_x, x_dot_y

    def free(self) -> None:
        for exchange in self._exchanges:
            exchange.free()
        self._buffers = []


class Assembled:
    """Every method is collective, the constructor too."""

    def __init__(self, sector: Sector, engine: "Engine") -> None:
        self.sector = sector
        self._matrix = engine.assemble(sector, local_matrix(sector))
        self._product = np.empty(sector.local_size)

    def step(self, x: Vector, y: Vector, scale: float, shift: float, keep: float) -> tuple[float, float]:
        self._matrix.multiply(x, self._product)
        if keep:
            y *= keep
        else:
            y[:] = 0
        add_scaled(y, scale, self._product)
        add_scaled(y, -scale * shift, x)
        x_dot_x, x_dot_y = total(self.sector.comm, [x @ x, x @ y])
        return x_dot_x, x_dot_y

    def free(self) -> None:
        self._matrix.free()


def local_matrix(sector: Sector) -> scipy.sparse.csr_array:
    """This rank's rows of H, with global columns."""
    hopping = scipy.sparse.vstack(
        [as_sparse(matrix, sector.width) for matrix in sector.electron_energies()], format="csr"
    )
    factors = sector.coupling_factors()
    slab = _ASSEMBLY_REALS // sector.width + 1
    parts = [
        _matrix_rows(sector, np.arange(start, min(start + slab, sector.share.rows)), hopping, factors)
        for start in range(0, sector.share.rows, slab)
    ]
    return scipy.sparse.vstack(parts, format="csr") if parts else scipy.sparse.csr_array((0, sector.size))


def _links_of(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Expand the ranges first[i]…last[i] − 1 into (i, link)."""
    counts = last - first
    owner = np.repeat(np.arange(len(first)), counts)
    return owner, np.arange(counts.sum()) + (first - np.cumsum(counts) + counts)[owner]


def _matrix_rows(
    sector: Sector, rows: np.ndarray, hopping: scipy.sparse.csr_array, factors: np.ndarray
) -> scipy.sparse.csr_array:
    share, width, sites = sector.share, sector.width, sector.model.sites
    phonons, momentum = (label[rows].astype(np.int64) for label in sector.phonons.labels)
    block = np.searchsorted(share.block_start, rows, side="right") - 1
    within = rows - share.block_start[block]
    coordinates = np.arange(width)
    hops = hopping[(momentum[:, None] * width + coordinates).ravel()].tocoo()
    lines = np.arange(len(rows) * width)
    first_column = (share.start + rows[0]) * width
    entries = [
        (hops.row, first_column + hops.row.astype(np.int64) // width * width + hops.col, hops.data),
        (lines, first_column + lines, np.repeat(sector.model.omega0 * phonons, width)),
    ]
    for links, index in ((share.inner, within), (share.outer, block)):
        last = np.where(phonons < share.basis.max_phonons, links.first[index + 1], links.first_raising[index])
        row, link = _links_of(links.first[index], last)
        if links is share.inner:
            source = share.start + share.block_start[block[row]] + links.neighbour[link]
        else:
            source = share.basis.first_row(links.neighbour[link]) + within[row]
        transfer = (momentum[row] + links.momentum_step[link]) % sites - momentum[row]
        values = links.amplitude[link, None] * factors[transfer + sites - 1]
        paired = coordinates[: sector.basis.paired_width]
        row, source = row[:, None] * width, source[:, None] * width
        entries.append((row + coordinates, source + coordinates, values.real))
        entries.append((row + paired, source + (paired ^ 1), values.imag[:, paired] * (2 * (paired % 2) - 1)))
    line, column, value = (np.concatenate([entry[part].ravel() for entry in entries]) for part in range(3))
    matrix = scipy.sparse.csr_array((value, (line, column)), shape=(len(lines), sector.size))
    matrix.eliminate_zeros()
    return matrix
