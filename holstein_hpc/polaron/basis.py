"""A basis of clouds that can grow."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model import Holstein
from . import clouds
from .algebra import Vector
from .clouds import COUNT_BITS, COUNT_MASK, ENTRIES, FIRST_HOP, LOWER, MISSING, Clouds


class Basis:
    """It never holds more than `most` clouds."""

    def __init__(self, model: Holstein, most: int) -> None:
        self.model, self.most, self.count = model, most, 0
        links = np.empty((0, FIRST_HOP + 2 * model.dimensions), np.int32)
        arrays = np.empty((0, ENTRIES), np.uint32), links, np.empty((0, 3), np.int16), np.empty(0, np.int32)
        self._clouds = Clouds(*arrays, *clouds.origin_of(model.dimensions))
        self._roots = -model.g * model.omega0 * np.sqrt(np.arange(COUNT_MASK + 2))

    @property
    def rows(self) -> NDArray[np.uint32]:
        return self._clouds.entries[: self.count]

    @property
    def phonons(self) -> NDArray[np.int16]:
        return self._clouds.counts[: self.count, 1]

    @property
    def full(self) -> bool:
        return self.count >= self.most

    def weights(self, x: Vector) -> NDArray[np.float64]:
        """Of each cloud with its mirror image."""
        return (x.real**2 + x.imag**2) * self._clouds.counts[: len(x), 2]

    def _reserve(self, more: int) -> None:
        old = self._clouds
        if min(self.count + more, self.most) <= len(old.entries):
            return
        room = min(max(self.count + more, 3 * self.count // 2, 1024), self.most)
        kept: list[Any] = [old.entries, old.links, old.counts]
        arrays: list[Any] = [np.empty((room, array.shape[1]), array.dtype) for array in kept]
        for new, array in zip(arrays, kept, strict=True):
            new[: self.count] = array[: self.count]
        table = old.table if len(old.table) >= 2 * room else np.full(2 << room.bit_length(), MISSING, np.int32)
        self._clouds = old._replace(entries=arrays[0], links=arrays[1], counts=arrays[2], table=table)
        if table is not old.table:
            clouds.rehash(tuple(self._clouds), self.count)

    def add(self, rows: NDArray[np.uint32]) -> NDArray[np.int64]:
        """The rows of another basis. Returns their indices in this one."""
        self.most = max(self.most, self.count + len(rows))
        self._reserve(len(rows))
        indices = np.empty(len(rows), np.int64)
        self.count = clouds.add_clouds(tuple(self._clouds), self.count, np.ascontiguousarray(rows), indices)
        return indices

    def add_stack(self, phonons: NDArray[np.int64]) -> NDArray[np.int64]:
        """Clouds with that many phonons, all at the electron."""
        rows = np.zeros((len(phonons), ENTRIES), np.uint32)
        rows[:, 0] = np.where(phonons > 0, (self._clouds.origin << COUNT_BITS) + phonons, 0)
        return self.add(rows)

    def grow(self, wanted: NDArray[np.bool_]) -> NDArray[np.int64]:
        """Add the neighbours of the `wanted` clouds. Returns those of them that have one which no row can hold."""
        chosen = np.flatnonzero(wanted)
        missing = self._clouds.links[chosen] == MISSING
        missing[:, LOWER] &= self._clouds.counts[chosen, 0] > 0
        chosen = chosen[missing.any(axis=1)]
        self._reserve(int(missing.sum()))
        refused = np.zeros(len(chosen), bool)
        self.count = clouds.add_neighbours(tuple(self._clouds), self.count, chosen, 0, refused)
        return chosen[refused]

    def carry_on(self, start: int, hops: int) -> None:
        """Let the electron of the clouds from `start` on hop further, that many times."""
        for _ in range(hops):
            latest, start = np.arange(start, self.count), self.count
            self._reserve(2 * self.model.dimensions * len(latest))
            self.count = clouds.add_neighbours(
                tuple(self._clouds), self.count, latest, FIRST_HOP, np.zeros(len(latest), bool)
            )

    def terms(self, k: float, hopping: float | None = None) -> tuple[Any, ...]:
        """H at that momentum along the first axis, for algebra.py."""
        model, hopping = self.model, self.model.hopping if hopping is None else hopping
        tables = self._clouds.links[: self.count], self._clouds.counts[: self.count]
        return *tables, self._roots, model.omega0, -hopping * complex(np.cos(k), np.sin(k)), hopping
