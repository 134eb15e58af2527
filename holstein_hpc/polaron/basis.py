"""A basis of clouds that can grow."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model import Hamiltonian
from ..model.cell import Bond
from ..runtime.records import Array
from . import clouds, pace
from .algebra import Vector
from .clouds import COUNT_BITS, COUNT_MASK, EDGE, ENTRIES, FACTS, MISSING, Clouds
from .moves import Pair, moves_of

_FIRST_ROOM = 4096
_WORK_OF_A_MOVE = 100  # in edges of a product, for a cloud whose neighbours are added


def _enlarged(array: NDArray, used: int, room: int) -> NDArray:
    larger = np.empty((room, *array.shape[1:]), array.dtype)
    larger[:used].view(np.uint8)[:] = array[:used].view(np.uint8)  # NumPy copies records field by field
    return larger


class Basis:
    """It never holds more than `most` clouds."""

    def __init__(self, model: Hamiltonian, most: int) -> None:
        self.model, self.most, self.count, self.moves = model, most, 0, moves_of(model)
        self._tables, rest = tuple(self.moves.tables), (FACTS, float, np.int64, EDGE, np.int32)
        self._clouds = Clouds._make([np.empty((0, ENTRIES), np.uint32), *(np.empty(0, kind) for kind in rest)])

    @property
    def rows(self) -> NDArray[np.uint32]:
        return self._clouds.entries[: self.count]

    @property
    def phonons(self) -> NDArray[np.int16]:
        return self._clouds.facts["phonons"][: self.count]

    @property
    def copies(self) -> NDArray[np.int64]:
        """How many clouds each stands for."""
        return 1 + self._clouds.facts["paired"][: self.count]

    @property
    def is_real(self) -> NDArray[np.bool_]:
        """Which clouds are their own mirror image, and so have a real amplitude."""
        return ~self._clouds.facts["paired"][: self.count] & self.has_mirror

    @property
    def has_mirror(self) -> bool:
        return len(self.moves.tables.mirror) > 0

    @property
    def full(self) -> bool:
        return self.count >= self.most

    @property
    def _edges(self) -> Any:
        return self._clouds.edges[: self._clouds.ends[self.count - 1] if self.count else 0]

    def _make_room(self, wanted: int) -> None:
        old, edges = self._clouds, len(self._edges)
        if self.count == len(old.entries) or wanted > len(old.entries):
            room = min(max(wanted, 3 * self.count // 2, _FIRST_ROOM), self.most)
            table = old.table if len(old.table) >= 2 * room else np.full(2 << room.bit_length(), MISSING, np.int32)
            self._clouds = Clouds._make([*(_enlarged(array, self.count, room) for array in old[:4]), old.edges, table])
            if table is not old.table:
                clouds.rehash(tuple(self._clouds), self.count)
        spare = 2 * ENTRIES * len(self.moves.tables.moves)
        if edges + spare > len(old.edges):
            room = max(3 * edges // 2, 2 * len(self._clouds.entries)) + spare
            self._clouds = self._clouds._replace(edges=_enlarged(old.edges, edges, room))

    def add(self, rows: NDArray[np.uint32]) -> NDArray[np.int64]:
        """The rows of another basis. Returns their indices in this one."""
        self.most = max(self.most, self.count + len(rows))
        rows, indices, done = np.ascontiguousarray(rows), np.empty(len(rows), np.int64), 0
        while done < len(rows):
            self._make_room(self.count + len(rows) - done)
            self.count, more = clouds.add_clouds(
                tuple(self._clouds), self._tables, self.count, rows[done:], indices[done:]
            )
            done += more
        return indices

    def add_stack(self, phonons: Any, orbital: Any, place: int = 0) -> NDArray[np.int64]:
        """Clouds with that many phonons, all at one place."""
        phonons, orbital = np.broadcast_arrays(phonons, orbital)
        rows, lead = np.zeros((len(phonons), ENTRIES), np.uint32), int(self.model.orbitals > 1)
        rows[:, 0] = 1 + orbital
        rows[:, lead] = np.where(phonons > 0, (place << COUNT_BITS) + phonons, 0)
        return self.add(rows)

    def add_pairs(self, bond: Bond, stacks: Mapping[int, Any]) -> NDArray[np.int64]:
        """Clouds with an electron on each end of a bond, and by place the positive numbers of phonons in each."""
        entries = [1 + bond.start, (self.moves.place_of(bond.cell) << COUNT_BITS) + 1 + bond.end]
        entries += [(place << COUNT_BITS) + stacks[place] for place in sorted(stacks)]
        rows = np.column_stack(np.broadcast_arrays(*entries))
        return self.add(np.pad(rows, [(0, 0), (0, ENTRIES - len(entries))]).astype(np.uint32))

    def add_bare(self) -> None:
        """The electron in each orbital, with no phonon; or two that are a few hops apart."""
        if not isinstance(self.model, Pair):
            self.add_stack(0, np.arange(self.model.orbitals))
            return
        for bond in self.model.unit_cell.bonds:
            if bond.start != bond.end or any(bond.cell):
                self.add_pairs(bond, {})
        self.carry_on(0, 2)
        for pair in self.model.interaction.pairs:
            if pair.hopping < 0:
                self.add_pairs(pair, {})
        for start, end in itertools.combinations_with_replacement(range(self.model.orbitals), 2):
            if self.model.orbitals > 1 and (start < end or self.model.spinful):  # bands need not mix
                self.add_pairs(Bond(start, end, (0,) * self.model.dimensions), {})

    def separations(self) -> Array:
        """The distance between the two electrons of each cloud."""
        first, second = self.rows[:, :2].astype(np.int64).T
        orbitals = np.array(self.model.unit_cell.orbitals)
        apart = self.moves.cells_of(second >> COUNT_BITS) + orbitals[(second & COUNT_MASK) - 1] - orbitals[first - 1]
        return np.linalg.norm(self.model.unit_cell.cartesian(apart), axis=1)

    def bare_states(self) -> list[Vector]:
        """Orthonormal vectors that span those of `add_bare`."""
        states, complex_parts = [], ~self.is_real & (self.copies > 1)
        for index in np.flatnonzero(self.phonons == 0):
            for amplitude in (1, 1j)[: 1 + complex_parts[index]]:
                states.append(np.zeros(self.count, complex))
                states[-1][index] = amplitude
        return states

    def _add_neighbours(self, chosen: NDArray[np.int64], only_hops: bool) -> None:
        work = _WORK_OF_A_MOVE * len(self.moves.tables.moves)
        while len(chosen) and not self.full:
            self._make_room(0)
            some = chosen[: pace.items_between_pauses(work)]
            self.count, done = clouds.add_neighbours(tuple(self._clouds), self._tables, self.count, some, only_hops)
            chosen = chosen[done:]
            pace.spend(done * work)

    def grow(self, wanted: NDArray[np.bool_]) -> NDArray[np.int64]:
        """Add the neighbours of the `wanted` clouds. Returns those of them that have one which no row can hold."""
        chosen = np.flatnonzero(wanted & ~self._clouds.facts["closed"][: len(wanted)])
        self._add_neighbours(chosen, only_hops=False)
        return chosen[:0] if self.full else chosen[~self._clouds.facts["closed"][chosen]]

    def carry_on(self, start: int, hops: int) -> None:
        """Let the electron of the clouds from `start` on hop further, that many times."""
        for _ in range(hops):
            latest, start = np.arange(start, self.count), self.count
            self._add_neighbours(latest, only_hops=True)

    def terms(self, k: Array, with_hopping: bool = True) -> tuple[Any, ...]:
        """H at a Cartesian momentum, for algebra.py."""
        amplitudes = self.moves.amplitudes(k) * (with_hopping | ~self.moves.is_hop)
        own = self._clouds.energies[: self.count], self._clouds.ends[: self.count], self._clouds.edges
        return *own, amplitudes, np.flatnonzero(self.is_real), self.model.lowest_frequency

    def highest_energy(self) -> float:
        """A bound at every momentum, by Gershgorin's circles."""
        edges, owners = (
            self._edges,
            np.repeat(np.arange(self.count), np.diff(self._clouds.ends[: self.count], prepend=0)),
        )
        sizes = np.abs(self.moves.amplitudes(np.zeros(self.model.dimensions)))[edges["move"]] * edges["factor"]
        radii = sum(np.bincount(ends, sizes, self.count) for ends in (owners, edges["link"] >> 1))
        return float((self._clouds.energies[: self.count] + radii).max())
