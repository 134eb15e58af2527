"""The phonon basis: all configurations of the plane waves of modes.py with a weighted phonon number Σ w_m n_m ≤ limit.

The *plain* cutoff has all weights 1, and so at most M phonons in all. The modes are divided into inner and outer ones.
A *block* is one configuration of the outer modes; its *rows* are the configurations of the inner modes that the cutoff
still allows. Both are ordered by their weighted number, so every block holds a prefix of one list. Two small tables
then describe all the couplings, and a rank needs only whole pieces of other ranks' blocks. A vector holds the blocks in
the order of order.py.
"""

import collections
import functools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Hamiltonian
from ...model.cell import Indices
from .configurations import Weights, count_within, link_table, mean_occupied, raisable, shell_sizes
from .counting import Filling, sector_dimension
from .modes import PhononModes, phonon_modes
from .order import Runs, runs_of

# Long blocks make short tables of outer links. But the longest should be small beside the rows of a rank.
_BLOCK_ROWS, _LONGEST_BLOCK, _FEWEST_BLOCKS = 4096, 2**17, 256
# In links of one real: the hopping of a real, and a link of a block. Memory has about the same proportions.
_ROW_WORK, _TABLE_WORK = 10, 100


class RankSizes(NamedTuple):
    """Each rank holds this many rows, blocks and links."""

    rows: NDArray[np.float64]
    blocks: NDArray[np.float64]
    links: NDArray[np.float64]  # outer ones


@dataclass(frozen=True)
class PhononBasis:
    modes: PhononModes
    limit: int  # of the weighted phonon number
    inner_modes: int
    width: int = 1  # the reals in a row, for which the work is balanced
    plain_order: bool = False  # whether the blocks follow their numbers, and not order.py
    weights: Weights = ()  # of each mode; none for the plain cutoff

    @classmethod
    def for_cutoff(
        cls, model: Hamiltonian, limit: int, width: int = 1, plain_order: bool = False, weights: Weights = ()
    ) -> "PhononBasis":
        basis = cls(phonon_modes(model), limit, 0, width, plain_order, weights)
        longest = min(basis.rows // _FEWEST_BLOCKS, _LONGEST_BLOCK)
        longest, inner = _BLOCK_ROWS if plain_order else max(longest, _BLOCK_ROWS), 0
        while inner < basis.modes.count // 2 and count_within(basis.mode_weights[-inner - 1 :], limit) <= longest:
            inner += 1
        return replace(basis, inner_modes=inner)

    @cached_property
    def mode_weights(self) -> Weights:
        return self.weights or (1,) * self.modes.count

    @property
    def max_phonons(self) -> int:
        """No row has more phonons than this."""
        return self.limit // min(self.weights, default=1)

    @property
    def step(self) -> int:
        """The nested cutoffs, which tell the truncation error, lie this far apart: two phonons of a typical row."""
        return round(2 * len(self.weights) / sum(1 / weight for weight in self.weights)) if self.weights else 2

    @property
    def nested_cutoffs(self) -> list["PhononBasis"]:
        """These are two lower bases with the same inner modes, as far as there are any, and then this one."""
        return [replace(self, limit=lower) for steps in (2, 1, 0) if (lower := self.limit - steps * self.step) >= 0]

    def __str__(self) -> str:
        return f"L = {self.limit} with weighted modes" if self.weights else f"M = {self.max_phonons}"

    def dimension(self, filling: Filling, momentum: int) -> int:
        return sector_dimension(self.modes.model, filling, self.limit, momentum, self.weights)

    @property
    def outer_modes(self) -> int:
        return self.modes.count - self.inner_modes

    @property
    def _outer_weights(self) -> Weights:
        return self.mode_weights[: self.outer_modes]

    @property
    def _inner_weights(self) -> Weights:
        return self.mode_weights[self.outer_modes :]

    @cached_property
    def rows(self) -> int:
        return count_within(self.mode_weights, self.limit)

    @cached_property
    def block_rows(self) -> Indices:
        """A block has this many rows, by its outer shell 0…limit + 1."""
        return np.r_[np.cumsum(shell_sizes(self._inner_weights, self.limit))[::-1], 0]

    @cached_property
    def shell_blocks(self) -> Indices:
        """These are the first blocks of the outer shells 0…limit + 1. The last entry counts all blocks."""
        return np.r_[0, np.cumsum(shell_sizes(self._outer_weights, self.limit))]

    def outer_shell(self, blocks: Indices) -> Indices:
        return np.searchsorted(self.shell_blocks, blocks, side="right") - 1

    def mean_links(self, inner_only: bool = False) -> float:
        """Return the mean number of links of a row. There are as many that raise as that lower."""
        weights = self._inner_weights if inner_only else self.mode_weights
        sizes = np.array(shell_sizes(weights, self.limit), float)
        return 2 * float(mean_occupied(weights, self.limit) @ sizes / sizes.sum())

    @cached_property
    def _block_links(self) -> NDArray[np.float64]:
        """A block has on average this many outer links, by its shell."""
        return mean_occupied(self._outer_weights, self.limit) + raisable(self._outer_weights, self.limit)[::-1]

    @cached_property
    def _block_work(self) -> NDArray[np.float64]:
        """A block costs this much, by its shell. Rows at the cutoff have no raising links."""
        rows, weighted_numbers = self.block_rows.astype(float), np.arange(self.limit + 1)
        counts = collections.Counter(self.mode_weights + self._inner_weights)  # inner links both raise and lower
        links = rows[:-1] * mean_occupied(self._outer_weights, self.limit)
        links += sum(count * rows.take(weighted_numbers + weight, mode="clip") for weight, count in counts.items())
        return links + _ROW_WORK * rows[:-1] + _TABLE_WORK / self.width * self._block_links

    @property
    def runs(self) -> Runs:
        return _runs(self)

    def _before(self, of_block: NDArray) -> NDArray:
        """Sum a quantity, which is given by a block's shell, over all that comes before each run in the vector."""
        first, weighted_number, order = self.runs
        return np.concatenate([[0], np.cumsum((np.diff(first) * of_block[weighted_number])[order])])

    @cached_property
    def _first_places(self) -> Indices:
        return self._before(np.ones(self.limit + 1, np.int64))

    @cached_property
    def _first_rows(self) -> Indices:
        """Each run begins at this row."""
        return self._before(self.block_rows)[np.argsort(self.runs.order)]

    def first_row(self, blocks: Indices) -> Indices:
        run = np.searchsorted(self.runs.first_block, blocks, side="right") - 1
        return (
            self._first_rows[run]
            + (blocks - self.runs.first_block[run]) * self.block_rows[self.runs.weighted_number[run]]
        )

    def blocks_at(self, places: Indices) -> Indices:
        position = np.searchsorted(self._first_places, places, side="right") - 1
        return self.runs.first_block[self.runs.order[position]] + places - self._first_places[position]

    def partition(self, ranks: int) -> Indices:
        """Return the first place of each rank, and the end, such that the ranks have nearly equal work."""
        work = self._before(self._block_work)
        return np.rint(np.interp(np.linspace(0, work[-1], ranks + 1), work, self._first_places)).astype(np.int64)

    def row_bounds(self, places: Indices) -> Indices:
        inside = places < self._first_places[-1]
        return np.where(inside, self.first_row(self.blocks_at(places * inside)), self.rows)

    def rank_sizes(self, ranks: int) -> RankSizes:
        places = self.partition(ranks)
        totals = self._before(self.block_rows), self._first_places, self._before(self._block_links)
        return RankSizes(*(np.diff(np.interp(places, self._first_places, before)) for before in totals))


@functools.lru_cache(maxsize=16)
def _runs(basis: PhononBasis) -> Runs:
    reals = 0 if basis.plain_order else basis.rows * basis.width
    return runs_of(basis._outer_weights, basis.limit, reals, basis._block_work)


class LocalBlocks:
    """One of `ranks` ranks owns these blocks, with their links. Every sector of a cutoff can use them."""

    def __init__(self, basis: PhononBasis, rank: int = 0, ranks: int = 1) -> None:
        self.basis, modes = basis, np.arange(basis.modes.count)
        bounds = basis.partition(ranks)
        self.blocks = basis.blocks_at(np.arange(bounds[rank], bounds[rank + 1]))
        self.row_bounds = basis.row_bounds(bounds)
        self.start, self.stop = int(self.row_bounds[rank]), int(self.row_bounds[rank + 1])
        self.rows = self.stop - self.start
        inner, outer = modes[basis.outer_modes :], modes[: basis.outer_modes]
        self.inner = link_table(basis.modes, inner, basis._inner_weights, basis.limit, np.arange(basis.block_rows[0]))
        self.outer = link_table(basis.modes, outer, basis._outer_weights, basis.limit, self.blocks)
        self.block_start = np.concatenate([[0], np.cumsum(basis.block_rows[self.outer.weighted_number])])
        self.block_work = basis._block_work[self.outer.weighted_number]
