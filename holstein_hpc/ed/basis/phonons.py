"""The phonon basis: at most M phonons in all, in the plane-wave modes of modes.py.

The modes are divided into inner and outer ones. A *block* is one configuration of the outer modes; its *rows*
are the configurations of the inner modes that the cutoff still allows. Both are ordered by phonon number, so
every block holds a prefix of one list. Two small tables then describe all the couplings, a rank needs only
whole pieces of other ranks' blocks. A vector holds the blocks in the order of order.py.
"""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Hamiltonian
from .counting import configurations
from .modes import PhononModes, phonon_modes
from .order import Runs, rank_terms, runs_of, tails_of

Indices = NDArray[np.int64]

# Long blocks make short tables of outer links. But the longest should be small beside a rank's share of the rows.
_BLOCK_ROWS, _LONGEST_BLOCK, _FEWEST_BLOCKS = 4096, 2**17, 256
# In links of one real: the hopping of a real, and a link of a block. Memory has about the same proportions.
_ROW_WORK, _TABLE_WORK = 10, 100


class Links(NamedTuple):
    """For some configurations, those with one phonon fewer, followed by those with one more."""

    phonons: Indices  # [configuration]
    energy: NDArray[np.float64]  # [configuration]
    momentum: Indices  # [configuration] the code of Σ q m_q
    first: Indices  # [configuration + 1] where its links start
    first_raising: Indices  # [configuration] where those with one phonon more start
    neighbour: Indices  # [link]
    kind: NDArray[np.int32]  # [link] twice the mode, plus 1 if the neighbour has one phonon fewer
    amplitude: NDArray[np.float64]  # [link] √m, with m the larger of the two occupations

    def only(self, kinds: NDArray[np.bool_]) -> "Links":
        """Those of some kinds."""
        kept = kinds[self.kind]
        if kept.all():
            return self
        before = np.concatenate([[0], np.cumsum(kept)])
        starts = before[self.first], before[self.first_raising]
        return Links(*self[:3], *starts, self.neighbour[kept], self.kind[kept], self.amplitude[kept])


def link_table(every: PhononModes, modes: Indices, max_phonons: int, index: Indices) -> Links:
    """The links of the configurations of `modes` that have these numbers."""
    terms = rank_terms(len(modes), max_phonons)
    tails = tails_of(terms, index)
    occupations = tails[:-1] - tails[1:]
    can_raise = np.flatnonzero(tails[0] < max_phonons)
    lowerings = np.count_nonzero(occupations, axis=0)
    first = np.concatenate([[0], np.cumsum(lowerings + len(modes) * (tails[0] < max_phonons))])
    links = Links(
        phonons=tails[0].astype(np.int64),
        energy=np.zeros(len(index)),
        momentum=np.zeros(len(index), np.int64),
        first=first,
        first_raising=first[:-1] + lowerings,
        neighbour=np.empty(first[-1], np.int64),
        kind=np.empty(first[-1], np.int32),
        amplitude=np.empty(first[-1]),
    )
    lowered, raised, next_free = index.copy(), index.copy(), first[:-1].copy()
    torus = every.model.torus
    momentum = np.zeros((len(index), len(torus.shape)), np.int64)
    for position, (mode, term, tail, occupation) in enumerate(zip(modes, terms, tails, occupations, strict=False)):
        momentum += occupation[:, None] * torus.coordinates[every.momentum[mode]]
        links.energy[:] += every.frequency[mode] * occupation.astype(float)
        lowered += term[tail - 1] - term[tail]
        raised += term[tail + 1] - term[tail]
        occupied = np.flatnonzero(occupation)
        for slots, neighbour, kind, larger in (
            (next_free[occupied], lowered[occupied], 2 * mode + 1, occupation[occupied]),
            (links.first_raising[can_raise] + position, raised[can_raise], 2 * mode, occupation[can_raise] + 1),
        ):
            links.neighbour[slots] = neighbour
            links.kind[slots] = kind
            links.amplitude[slots] = np.sqrt(larger, dtype=float)
        next_free[occupied] += 1
    links.momentum[:] = every.code[torus.index(momentum)]
    return links


class Shares(NamedTuple):
    """What each rank has."""

    rows: NDArray[np.float64]
    blocks: NDArray[np.float64]
    links: NDArray[np.float64]  # outer ones


@dataclass(frozen=True)
class PhononBasis:
    modes: PhononModes
    max_phonons: int
    inner_modes: int
    width: int = 1  # the reals in a row, for which the work is balanced
    plain_order: bool = False  # as in format version 1

    @classmethod
    def for_cutoff(
        cls, model: Hamiltonian, max_phonons: int, width: int = 1, plain_order: bool = False
    ) -> "PhononBasis":
        modes, inner = phonon_modes(model), 0
        longest = min(configurations(modes.count, max_phonons) // _FEWEST_BLOCKS, _LONGEST_BLOCK)
        longest = _BLOCK_ROWS if plain_order else max(longest, _BLOCK_ROWS)
        while inner < modes.count // 2 and configurations(inner + 1, max_phonons) <= longest:
            inner += 1
        return cls(modes, max_phonons, inner, width, plain_order)

    @property
    def outer_modes(self) -> int:
        return self.modes.count - self.inner_modes

    @property
    def rows(self) -> int:
        return configurations(self.modes.count, self.max_phonons)

    @cached_property
    def block_rows(self) -> Indices:
        """Rows of a block, by its number of outer phonons 0…M + 1."""
        return np.array([configurations(self.inner_modes, self.max_phonons - s) for s in self._shells])

    @cached_property
    def shell_blocks(self) -> Indices:
        """The first block with 0…M + 1 outer phonons. The last entry counts all blocks."""
        return np.array([configurations(self.outer_modes, s - 1) for s in self._shells])

    @property
    def _shells(self) -> range:
        return range(self.max_phonons + 2)

    def outer_phonons(self, blocks: Indices) -> Indices:
        return np.searchsorted(self.shell_blocks, blocks, side="right") - 1

    def _lowerings(self, modes: int) -> NDArray[np.float64]:
        """The mean number of occupied ones among some modes, by their phonons 0…M."""
        phonons = np.arange(self.max_phonons + 1)
        return modes * phonons / np.maximum(phonons + modes - 1, 1)

    @cached_property
    def _block_links(self) -> NDArray[np.float64]:
        """The mean number of outer links of a block, by its phonons."""
        return self._lowerings(self.outer_modes) + self.outer_modes * (self.block_rows[1:] > 0)

    @cached_property
    def _block_work(self) -> NDArray[np.float64]:
        """By its phonons. Rows at the cutoff have no raising links."""
        rows, below = self.block_rows[:-1].astype(float), self.block_rows[1:].astype(float)
        links = rows * self._lowerings(self.outer_modes) + (self.modes.count + self.inner_modes) * below
        return links + _ROW_WORK * rows + _TABLE_WORK / self.width * self._block_links

    @property
    def runs(self) -> Runs:
        return _runs(self)

    def _before(self, of_block: NDArray) -> NDArray:
        """The sum of a quantity, given by a block's phonons, over all that comes before each run in the vector."""
        first, phonons, order = self.runs
        return np.concatenate([[0], np.cumsum((np.diff(first) * of_block[phonons])[order])])

    @cached_property
    def _first_places(self) -> Indices:
        return self._before(np.ones(self.max_phonons + 1, np.int64))

    @cached_property
    def _first_rows(self) -> Indices:
        """By run."""
        return self._before(self.block_rows)[np.argsort(self.runs.order)]

    def first_row(self, blocks: Indices) -> Indices:
        run = np.searchsorted(self.runs.first_block, blocks, side="right") - 1
        return self._first_rows[run] + (blocks - self.runs.first_block[run]) * self.block_rows[self.runs.phonons[run]]

    def blocks_at(self, places: Indices) -> Indices:
        position = np.searchsorted(self._first_places, places, side="right") - 1
        return self.runs.first_block[self.runs.order[position]] + places - self._first_places[position]

    def partition(self, ranks: int) -> Indices:
        """The first place of each rank, and the end, such that the ranks have nearly equal work."""
        work = self._before(self._block_work)
        return np.rint(np.interp(np.linspace(0, work[-1], ranks + 1), work, self._first_places)).astype(np.int64)

    def row_bounds(self, places: Indices) -> Indices:
        inside = places < self._first_places[-1]
        return np.where(inside, self.first_row(self.blocks_at(places * inside)), self.rows)

    def shares(self, ranks: int) -> Shares:
        places = self.partition(ranks)
        totals = self._before(self.block_rows), self._first_places, self._before(self._block_links)
        return Shares(*(np.diff(np.interp(places, self._first_places, before)) for before in totals))


@functools.lru_cache(maxsize=16)
def _runs(basis: PhononBasis) -> Runs:
    return runs_of(
        basis.outer_modes, basis.max_phonons, 0 if basis.plain_order else basis.rows * basis.width, basis._block_work
    )


class PhononShare:
    """The blocks that one of `ranks` ranks owns, and their links. Every sector of a cutoff can use it."""

    def __init__(self, basis: PhononBasis, rank: int = 0, ranks: int = 1) -> None:
        self.basis, modes = basis, np.arange(basis.modes.count)
        bounds = basis.partition(ranks)
        self.blocks = basis.blocks_at(np.arange(bounds[rank], bounds[rank + 1]))
        self.row_bounds = basis.row_bounds(bounds)
        self.start, self.stop = int(self.row_bounds[rank]), int(self.row_bounds[rank + 1])
        self.rows = self.stop - self.start
        self.inner = link_table(
            basis.modes, modes[basis.outer_modes :], basis.max_phonons, np.arange(basis.block_rows[0])
        )
        self.outer = link_table(basis.modes, modes[: basis.outer_modes], basis.max_phonons, self.blocks)
        self.block_start = np.concatenate([[0], np.cumsum(basis.block_rows[self.outer.phonons])])
        self.block_work = basis._block_work[self.outer.phonons]
