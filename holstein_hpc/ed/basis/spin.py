"""The arrangements of one spin's electrons on a ring, and what simple operators do to them."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]


class Images(NamedTuple):
    """An operator's terms take each arrangement to sign·|target⟩, acting at `place`. All are [arrangement, term]."""

    target: Indices
    sign: Indices  # 0 where a term vanishes
    place: Indices


def _parity(count: Indices | int) -> Indices:
    return np.asarray(1 - 2 * (count % 2))


class Arrangements:
    """In lexicographic order of the occupied sites. They are lists and not bits, so the ring can have any length."""

    def __init__(self, sites: int, electrons: int, antiperiodic: bool) -> None:
        self.sites, self.electrons, self.antiperiodic = sites, electrons, antiperiodic
        self.count = math.comb(sites, electrons)
        listed = itertools.chain.from_iterable(itertools.combinations(range(sites), electrons))
        self.places = np.fromiter(listed, np.int32, self.count * electrons).reshape(self.count, electrons)
        self._seam_sign = int(_parity(electrons - 1 + antiperiodic))  # for an electron that crosses the seam
        # The arrangements that come later because of electron i on site p. No valid entry exceeds the count.
        later = [
            [min(math.comb(sites - 1 - p, electrons - i), self.count) for p in range(sites)] for i in range(electrons)
        ]
        self._later = np.array(later, np.int64).reshape(electrons, sites)

    def index(self, places: NDArray) -> Indices:
        """Of arrangements whose sites run along the last axis, in any order."""
        return self.count - 1 - self._later[np.arange(self.electrons), np.sort(places, axis=-1)].sum(axis=-1)

    def translated(self) -> tuple[Indices, Indices]:
        """The index and sign of each arrangement after j → j + 1."""
        crossing = (self.places == self.sites - 1).any(axis=1)
        return self.index((self.places + 1) % self.sites), np.where(crossing, self._seam_sign, 1)

    def reflected(self, chosen: Indices) -> tuple[Indices, Indices]:
        """The same for j → −j."""
        moving = np.count_nonzero(self.places[chosen], axis=1)
        return self.index(-self.places[chosen] % self.sites), _parity(
            moving * (moving - 1) // 2 + moving * self.antiperiodic
        )

    def hops(self, chosen: Indices) -> Images:
        """Σ_j c†_{j±1} c_j, with the direction ±1 as the place."""
        places, shape = self.places[chosen], (len(chosen), 2 * self.electrons)
        images = Images(np.empty(shape, np.int64), np.empty(shape, np.int64), np.empty(shape, np.int64))
        for term, (electron, direction) in enumerate(itertools.product(range(self.electrons), (1, -1))):
            goal, moved = places[:, electron] + direction, places.copy()
            moved[:, electron] = goal % self.sites
            free = (moved[:, electron, None] != places).all(axis=1)
            images.target[:, term], images.place[:, term] = np.where(free, self.index(moved), 0), direction
            images.sign[:, term] = free * np.where(goal == moved[:, electron], 1, self._seam_sign)
        return images

    def flips(self, chosen: Indices, other: "Arrangements") -> Images:
        """Σ_j c†_j or Σ_j c_j, whichever leads to `other`, with j as the place."""
        places = self.places[chosen]
        if other.electrons < self.electrons:
            targets = [other.index(np.delete(places, electron, axis=1)) for electron in range(self.electrons)]
            signs = np.tile(_parity(np.arange(self.electrons)), (len(places), 1))
            return Images(np.column_stack(targets), signs, places.astype(np.int64))
        sites = np.tile(np.arange(self.sites), (len(places), 1))
        free = (sites[:, :, None] != places[:, None]).all(axis=2)
        added = np.column_stack([other.index(np.column_stack([places, site])) for site in sites.T])
        return Images(added * free, free * _parity((places[:, None] < sites[:, :, None]).sum(axis=2)), sites)

    def occupations(self, chosen: Indices) -> NDArray[np.int8]:
        """As [arrangement, site]."""
        occupied = np.zeros((len(chosen), self.sites), np.int8)
        occupied[np.arange(len(chosen))[:, None], self.places[chosen]] = 1
        return occupied


@functools.lru_cache(maxsize=8)
def arrangements(sites: int, electrons: int, antiperiodic: bool) -> Arrangements:
    return Arrangements(sites, electrons, antiperiodic)
