"""Which kernels a sector gets, the product with them on some blocks of a vector, and their self-check.

The kernels that are compiled for one row width work with raw addresses, and each width and processor gets other machine
code. So each is first compared with the general kernel, on a sample of the sector's blocks. The sample has random
vectors of its own, and so needs neither the other ranks nor much memory.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...model.cell import Indices
from ...runtime import threads
from ...runtime.compiled import kernel as compile_kernel
from ...runtime.errors import SelfCheckFailed
from ..basis.configurations import Links
from ..basis.phonons import LocalBlocks
from ..basis.sector import Sector
from ..basis.terms import Terms
from . import any_width, kernel, modulated, one_electron, stacked
from .long_rows import ROWS_AT_ONCE

Coefficients = tuple[float, float, float]  # of y ← scale·(H − shift)·x + keep·y

_FRACTION, _FEWEST_REALS, _MOST_REALS = 1 / 64, 1 << 11, 1 << 20  # the size of a sample, beside that of a rank's vector
_SPREAD_BLOCKS = 40  # enough to fill a tile of the kernel for one electron
_WANTED_PAIRS = 128  # of the coordinates of a long row, whose tables are larger than its vectors
_MARGIN = 64  # numbers on each side of a vector
_TOLERANCE = {"float32": 1e-4, "float64": 1e-10}  # of the largest element: far above rounding, far below any term


class Pass(NamedTuple):
    """A pass is one kernel's part of a product."""

    kernel: Callable[..., Any]
    kinds: NDArray[np.bool_]  # of the links that it follows
    tables: tuple[Any, ...]  # of the electrons


def _every_link(sector: Sector) -> NDArray[np.bool_]:
    return np.ones(2 * sector.phonons.basis.modes.count, bool)


def general(sector: Sector, terms: Terms, dtype: Any, wanted: NDArray[np.bool_] | None = None) -> list[Pass]:
    """Return the kernel for any width. Given the `wanted` coordinates, it leaves the others unfinished."""
    compiled = compile_kernel(any_width.step, np.dtype(dtype).name)
    return [Pass(compiled, _every_link(sector), (any_width.tables_of(terms, sector.width, wanted),))]


def for_one_electron(sector: Sector, dtype: Any, arithmetic: Any) -> list[Pass]:
    """Return the kernel of the Hamiltonian for rows of one number."""
    compiled = compile_kernel(one_electron.step, np.dtype(dtype).name + np.dtype(arithmetic).name)
    tables = one_electron.polaron_tables(sector, arithmetic), one_electron.widths(dtype, arithmetic)
    return [Pass(compiled, _every_link(sector), tables)]


def for_width(sector: Sector, terms: Terms, dtype: Any, arithmetic: Any) -> list[Pass]:
    """Return the kernels that are compiled for this sector's rows: one for any phonons on bonds, one for the rest."""
    shape = kernel.row_shape(sector.basis, arithmetic, dtype)
    variant = "_".join([np.dtype(dtype).name, np.dtype(arithmetic).name, *(str(len(lanes)) for lanes in shape)])
    electrons = kernel.electron_tables(sector, terms, shape)
    rest = Pass(compile_kernel(kernel.step, variant), terms.densities.kinds, (electrons, shape))
    if not terms.bonds:
        return [rest]
    stacks = stacked.stack_tables(sector, terms.bonds, shape)
    bonds = stacks or modulated.bond_tables(sector.basis, terms.bonds, shape)
    return [
        Pass(compile_kernel(stacked.step if stacks else modulated.step, variant), terms.bonds.kinds, (bonds, shape)),
        rest,
    ]


class Product:
    """This runs passes over blocks with these `outer` links, which start at `block_start` and read rows `sources`."""

    def __init__(
        self, passes: list[Pass], local: LocalBlocks, outer: Links, block_start: Indices, sources: Indices
    ) -> None:
        def phonon_tables(kinds: NDArray[np.bool_]) -> kernel.PhononTables:
            links = outer.only(kinds), sources if kinds.all() else sources[kinds[outer.kind]], local.inner.only(kinds)
            return kernel.PhononTables(block_start, local.basis.block_rows, *links, local.basis.modes.wrapped)

        self.kernels = [part.kernel for part in passes]
        self.tables: list[tuple[Any, ...]] = [(phonon_tables(part.kinds), *part.tables) for part in passes]
        self._own = threading.local()

    def _own_tables(self) -> list[tuple[Any, ...]]:
        """The tables of long rows hold room to work in, which threads cannot share."""
        if not (hasattr(self.tables[-1][1], "blocked") and threading.current_thread().name.startswith(threads.HELPER)):
            return self.tables
        if not hasattr(self._own, "tables"):
            self._own.tables = [
                (
                    phonons,
                    part._replace(blocked=part.blocked.for_another_thread()) if hasattr(part, "blocked") else part,
                    shape,
                )
                for phonons, part, shape in self.tables
            ]
        return self._own.tables

    def __call__(
        self, x: NDArray, y: NDArray, ghosts: NDArray, coefficients: Coefficients, blocks: Indices
    ) -> tuple[float, float]:
        """Update the rows of `blocks` in y, and return their parts of x·x and x·y."""
        for compiled, tables in zip(self.kernels, self._own_tables(), strict=True):
            sums = compiled(x, y, ghosts, coefficients, blocks, *tables)
            coefficients = (*coefficients[:2], 1.0)  # a later pass adds to y
        return sums


def _sample(local: LocalBlocks, width: int) -> Indices:
    """Choose a block of each length and some more, as far as the size allows, and at least one of several rows."""
    spread = np.linspace(0, len(local.blocks) - 1, _SPREAD_BLOCKS).astype(np.int64)
    blocks = np.union1d(np.unique(local.outer.weighted_number, return_index=True)[1], spread)
    blocks = blocks[np.argsort(-local.outer.weighted_number[blocks], kind="stable")]
    rows = local.basis.block_rows[local.outer.weighted_number[blocks]]
    chosen = np.cumsum(rows) * width <= np.clip(_FRACTION * local.rows * width, _FEWEST_REALS, _MOST_REALS)
    chosen[min(np.searchsorted(rows, ROWS_AT_ONCE + 1), len(rows) - 1)] = True
    return blocks[chosen]


def verify(sector: Sector, terms: Terms, passes: list[Pass], dtype: DTypeLike) -> None:
    """Raise `SelfCheckFailed` unless the `passes` multiply with `terms` as the general kernel does."""
    local, width, random = sector.local, sector.width, np.random.default_rng(0)
    if not local.rows:
        return
    outer = local.outer.of(_sample(local, width))
    lengths = local.basis.block_rows[outer.weighted_number]
    starts, blocks = np.r_[0, np.cumsum(lengths)], np.arange(len(lengths))
    # A link may read any stretch of x. Every other one reads it as a ghost, for which x starts one row later.
    sources = random.integers(starts[-1] + 1 - np.repeat(lengths, np.diff(outer.first)))
    sources[::2] = ~sources[::2]
    wanted = np.ones(width, bool)
    if width > 2 * _WANTED_PAIRS:
        wanted[:] = False
        wanted.reshape(-1, 2)[np.linspace(0, width // 2 - 1, _WANTED_PAIRS).astype(np.int64)] = True

    size = starts[-1] * width
    padded_x, padded_y = (np.full(length + 2 * _MARGIN, np.nan, dtype) for length in (size + width, size))
    x, y = padded_x[_MARGIN:-_MARGIN], padded_y[_MARGIN:-_MARGIN]
    x[:], y[:] = random.random(len(x), np.float32) - 0.5, random.random(size, np.float32) - 0.5
    exact_x, exact = x.astype(float), np.empty(size)
    reference = Product(general(sector, terms, float, wanted), local, outer, starts, sources)
    reference(exact_x, exact, exact_x[width:], (1.0, 0.0, 0.0), blocks)
    tables = any_width.Tables(*reference.tables[0][1])  # their entries may cancel, and rounding follows their size
    unit = max(float(np.abs(part).max(initial=0)) for part in (exact, tables.values, tables.bond_values))
    exact_x, unit = exact_x[:size], max(unit, float(np.finfo(x.dtype).tiny) ** 0.5)
    exact = exact / unit - 0.25 * exact_x - y

    product = Product(passes, local, outer, starts, sources)
    sums = product(x, y, x[width:], (1 / unit, 0.25 * unit, -1.0), blocks)
    misses = (
        np.abs(y - exact).reshape(-1, width)[:, wanted].max(),
        *np.abs(np.subtract(sums, [exact_x @ exact_x, exact_x @ y])) / size,
    )
    margins_kept = np.isnan(padded_y[:_MARGIN]).all() and np.isnan(padded_y[-_MARGIN:]).all()
    if not (margins_kept and np.max(misses) < _TOLERANCE[x.dtype.name]):
        fault = f"differs from the general one by {np.max(misses):.1g} of the largest element"
        raise SelfCheckFailed(
            f"The compiled kernel for rows of {width} numbers in {x.dtype.name} "
            f"{fault if margins_kept else 'writes beyond its vector'}, so its results would be wrong. This is a fault "
            "of the program or the compiler, and not of the job. Please report it. "
            'ed.operator = "assembled" avoids that kernel for the Hamiltonian.'
        )
