"""Compiled bookkeeping of phonon clouds, which list their phonons by the place relative to the electron.

A cloud is a row of ascending entries place·2¹¹ + count, ended by zeros. A place packs the coordinates into 21 bits,
so that a hop adds one number to every entry. Inversion times complex conjugation commutes with H, so only one of a
cloud and its mirror image is stored. A link is 2·index, plus 1 if it leads to the mirror image; or MISSING.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.compiled import inlined, kernel

ENTRIES = 16  # sites with phonons
COUNT_BITS, PLACE_BITS = 11, 21
COUNT_MASK = (1 << COUNT_BITS) - 1
MISSING = -1
RAISE, LOWER, FIRST_HOP = range(3)  # the links of a cloud; then two hops for each axis


class Clouds(NamedTuple):
    entries: NDArray[np.uint32]  # [cloud, ENTRIES]
    links: NDArray[np.int32]  # [cloud, link]
    counts: NDArray[np.int16]  # [cloud, (phonons at the electron, in all, stored copies: 1 if symmetric, else 2)]
    table: NDArray[np.int32]  # a hash table of their indices, at most half full
    origin: int  # the electron's own place
    axis_bits: int


def origin_of(dimensions: int) -> tuple[int, int]:
    bits = PLACE_BITS // dimensions
    return sum(1 << (bits * axis + bits - 1) for axis in range(dimensions)), bits


@inlined
def _neighbour(clouds: Clouds, source: int, link: int, cloud: NDArray) -> int:
    """Write it into `cloud`. Returns its number of entries; −1 if there is none, and −2 if we cannot hold it."""
    row, length = clouds.entries[source], 0
    pending = link == RAISE
    if link == LOWER and clouds.counts[source, 0] == 0:
        return -1
    for slot in range(ENTRIES):
        entry = np.int64(row[slot])
        if entry == 0:
            break
        place = entry >> COUNT_BITS
        if link >= FIRST_HOP:
            shift = clouds.axis_bits * ((link - FIRST_HOP) >> 1)
            step = 1 - 2 * (link & 1)
            if not 0 < ((place >> shift) & ((1 << clouds.axis_bits) - 1)) + step < 1 << clouds.axis_bits:
                return -2
            entry += step * (1 << (shift + COUNT_BITS))
        elif place == clouds.origin:
            if pending and entry & COUNT_MASK == COUNT_MASK:
                return -2
            entry, pending = entry + (1 if link == RAISE else -1), False
        elif pending and place > clouds.origin:
            cloud[length], length, pending = (clouds.origin << COUNT_BITS) + 1, length + 1, False
        if entry & COUNT_MASK:
            cloud[length], length = entry, length + 1
    if pending:
        cloud[length], length = (clouds.origin << COUNT_BITS) + 1, length + 1
    return length if length <= ENTRIES else -2


@inlined
def _mirrored(entry: int, origin: int) -> int:
    return ((2 * origin - (entry >> COUNT_BITS)) << COUNT_BITS) + (entry & COUNT_MASK)


@inlined
def _make_canonical(cloud: NDArray, length: int, origin: int) -> int:
    """Take the lesser of a cloud and its mirror image. Returns 1 if that is the image, 0 if not, −1 if they agree."""
    for slot in range(length):
        image = _mirrored(cloud[length - 1 - slot], origin)
        if image > cloud[slot]:
            return 0
        if image < cloud[slot]:
            for left in range((length + 1) // 2):
                right = length - 1 - left
                cloud[left], cloud[right] = _mirrored(cloud[right], origin), _mirrored(cloud[left], origin)
            return 1
    return -1


@inlined
def _slot_of(clouds: Clouds, cloud: NDArray, length: int) -> int:
    """Where it stands in the table, or else where it would."""
    code = np.uint64(1)
    for slot in range(length):
        code = (code ^ np.uint64(cloud[slot])) * np.uint64(0x9E3779B97F4A7C15)
        code ^= code >> np.uint64(29)
    place = int(np.int64(code >> np.uint64(8))) & (len(clouds.table) - 1)
    while clouds.table[place] != MISSING:
        row = clouds.entries[clouds.table[place]]
        same = length == ENTRIES or row[length] == 0
        for slot in range(length):
            same &= row[slot] == cloud[slot]
        if same:
            break
        place = (place + 1) & (len(clouds.table) - 1)
    return place


@inlined
def _add(clouds: Clouds, index: int, place: int, cloud: NDArray, length: int, symmetric: bool) -> None:
    """Store a new cloud, and link it with those that are there. Overwrites `cloud`."""
    clouds.table[place], here, everywhere = index, 0, 0
    for slot in range(ENTRIES):
        entry = cloud[slot] if slot < length else 0
        clouds.entries[index, slot] = entry
        everywhere += entry & COUNT_MASK
        here += entry & COUNT_MASK if entry >> COUNT_BITS == clouds.origin else 0
    clouds.counts[index, 0], clouds.counts[index, 1], clouds.counts[index, 2] = here, everywhere, 2 - symmetric
    for link in range(clouds.links.shape[1]):
        clouds.links[index, link] = MISSING
    for link in range(clouds.links.shape[1]):
        length = _neighbour(clouds, index, link, cloud)
        if length < 0:
            continue
        turned = _make_canonical(cloud, length, clouds.origin)
        other = clouds.table[_slot_of(clouds, cloud, length)]
        if other == MISSING:
            continue
        clouds.links[index, link] = 2 * other + (turned == 1)
        if turned != 1:
            clouds.links[other, link ^ 1] = 2 * index
        if turned != 0:  # in the mirror, the way back from a hop is the same hop
            clouds.links[other, link if link >= FIRST_HOP else link ^ 1] = 2 * index + 1


@kernel
def add_clouds(fields: tuple, count: int, rows: NDArray[np.uint32], indices: NDArray[np.int64]) -> int:
    """Add the stored `rows` of another basis, and note their `indices` here. Returns the new count."""
    clouds, cloud = Clouds(*fields), np.empty(ENTRIES + 1, np.int64)
    for source in range(len(rows)):
        length = 0
        while length < ENTRIES and rows[source, length]:
            cloud[length], length = rows[source, length], length + 1
        turned = _make_canonical(cloud, length, clouds.origin)
        place = _slot_of(clouds, cloud, length)
        if clouds.table[place] == MISSING:
            _add(clouds, count, place, cloud, length, turned < 0)
            count += 1
        indices[source] = clouds.table[place]
    return count


@kernel
def rehash(fields: tuple, count: int) -> None:
    """Fill an empty table."""
    clouds = Clouds(*fields)
    for index in range(count):
        row, length = clouds.entries[index], 0
        while length < ENTRIES and row[length]:
            length += 1
        clouds.table[_slot_of(clouds, row, length)] = index


@kernel
def add_neighbours(fields: tuple, count: int, chosen: NDArray[np.int64], first: int, refused: NDArray[np.bool_]) -> int:
    """Add the neighbours of the `chosen` clouds, from the link `first` on, as room allows. Returns the count."""
    clouds, cloud = Clouds(*fields), np.empty(ENTRIES + 1, np.int64)
    for number, source in enumerate(chosen):
        for link in range(first, clouds.links.shape[1]):
            if clouds.links[source, link] != MISSING or count == len(clouds.entries):
                continue
            length = _neighbour(clouds, source, link, cloud)
            refused[number] |= length == -2
            if length >= 0:
                turned = _make_canonical(cloud, length, clouds.origin)
                _add(clouds, count, _slot_of(clouds, cloud, length), cloud, length, turned < 0)
                count += 1
    return count
