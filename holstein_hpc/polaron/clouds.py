"""Compiled bookkeeping of phonon clouds, which list their phonons by the place relative to the electron.

A cloud is a row of ascending entries place·2¹¹ + count, ended by zeros. With several orbitals, 1 + that of the
electron comes first. Inversion times complex conjugation commutes with H, so only one of a cloud and its mirror image
is stored. Each cloud has its *edges* to the earlier ones, which is half of the symmetric H.

A pair has two leading entries: 1 + the orbital of the first electron, and place·2¹¹ + 1 + the orbital of the second.
The first is the one that comes first by cell and orbital, so the two are indistinguishable.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.compiled import called, inlined, kernel
from .moves import CHANGE, ORBITAL, PLACE, SHIFT, Tables

ENTRIES = 16  # oscillators with phonons
COUNT_BITS = 11
COUNT_MASK = (1 << COUNT_BITS) - 1
MISSING, UNHELD = -1, -2  # there is no such cloud; no row can hold it
# `link` is twice the other cloud's index, plus 1 for its mirror image. `factor` multiplies the move's amplitude.
EDGE = np.dtype([("link", "i4"), ("move", "i4"), ("factor", "f8")])
# `paired` says that its mirror image is another cloud, and `closed` that all its neighbours are there.
FACTS = np.dtype([("phonons", "i2"), ("paired", "?"), ("closed", "?")])


class Clouds(NamedTuple):
    entries: NDArray[np.uint32]  # [cloud, ENTRIES]
    facts: Any
    energies: NDArray[np.float64]  # the diagonal of H
    ends: NDArray[np.int64]  # [cloud] where its edges end
    edges: Any
    table: NDArray[np.int32]  # a hash table of their indices, at most half full


@inlined
def _lead(tables: Tables) -> int:
    """How many entries of a row come before the phonons."""
    return 2 if tables.exchange else 1 if len(tables.hops) > 1 else 0


@inlined
def _first_slot(tables: Tables) -> int:
    """Of all that can move. A lone electron with no entry has slot −1."""
    return min(_lead(tables), 1) - 1


@inlined
def _separation(tables: Tables, cloud: NDArray) -> Any:
    """Of a pair: 0 on one site, and positive if its electrons are in order."""
    return np.int64(cloud[1]) - (tables.origin << COUNT_BITS) - np.int64(cloud[0])


@inlined
def _put_in_order(tables: Tables, cloud: NDArray, length: int) -> int:
    """Count from the other electron of a pair, if that comes first. Returns the sign that this brings."""
    if _separation(tables, cloud) >= 0:
        return 1
    apart = (cloud[1] >> COUNT_BITS) - tables.origin << COUNT_BITS
    cloud[0], cloud[1] = cloud[1] & COUNT_MASK, (tables.origin << COUNT_BITS) + cloud[0]
    for entry in range(1, length):
        cloud[entry] -= apart
    return tables.exchange


@inlined
def _read(row: NDArray, cloud: NDArray) -> int:
    length = 0
    while length < ENTRIES and row[length]:
        cloud[length], length = row[length], length + 1
    return length


@inlined
def _change(cloud: NDArray, first: int, length: int, place: int, change: int) -> tuple[int, int]:
    """Add or remove a phonon. Returns the new length, and the larger of the two occupations; 0 if there is none."""
    slot = first
    while slot < length and cloud[slot] >> COUNT_BITS < place:
        slot += 1
    if slot == length or cloud[slot] >> COUNT_BITS > place:
        if change < 0:
            return length, 0
        for later in range(length, slot, -1):
            cloud[later] = cloud[later - 1]
        cloud[slot] = (place << COUNT_BITS) + 1
        return length + 1, 1
    count = cloud[slot] & COUNT_MASK
    cloud[slot] += change
    if count + change:
        return length if count + change <= COUNT_MASK else UNHELD, max(count, count + change)
    for later in range(slot + 1, length):
        cloud[later - 1] = cloud[later]
    return length - 1, 1


@inlined
def _neighbour(tables: Tables, row: NDArray, slot: int, move: int, cloud: NDArray) -> tuple[int, float]:
    """Write into `cloud` what a move of the electron or the phonon in `slot` makes of a row.

    Returns its length, or MISSING or UNHELD, and the square of the matrix element of the occupations, with its sign.
    """
    lead, length, squared, step = _lead(tables), _read(row, cloud), 1, tables.moves[move]
    is_second = slot == 1 and lead == 2
    if slot >= lead:
        place = cloud[slot] >> COUNT_BITS
        length, squared = _change(cloud, lead, length, place, -1)
        length, gained = _change(cloud, lead, length, place + step[PLACE], 1)
        squared *= gained
    elif step[CHANGE]:
        apart = (cloud[1] >> COUNT_BITS) - tables.origin if is_second else 0
        length, squared = _change(cloud, lead, length, step[PLACE] + apart, step[CHANGE])
    if is_second:
        cloud[1] = ((cloud[1] >> COUNT_BITS) - step[SHIFT] << COUNT_BITS) + 1 + step[ORBITAL]
    elif slot == 0 and lead:
        cloud[0] = 1 + step[ORBITAL]
    for entry in range(min(lead, 1), 0 if is_second else length):
        cloud[entry] += step[SHIFT] << COUNT_BITS
    factor = float(squared)
    if tables.exchange and length > 0:  # a singlet moves like two bosons
        factor *= (1 + tables.exchange if _separation(tables, cloud) == 0 else 1) * _put_in_order(tables, cloud, length)
        factor *= 0.5 if _separation(tables, row) == 0 else 1.0
    mask, held = (1 << tables.axis_bits) - 1, 0 <= length <= ENTRIES
    for entry in range(min(lead, 1), length):
        for shift in range(COUNT_BITS, COUNT_BITS + tables.kind_shift, tables.axis_bits):
            held &= tables.margin <= (cloud[entry] >> shift) & mask <= mask + 1 - tables.margin
    return MISSING if not factor else length if held else UNHELD, factor


@inlined
def _make_canonical(tables: Tables, cloud: NDArray, length: int) -> int:
    """Take the lesser of a cloud and its mirror image. Returns 1 if that is the image, 0 if not, −1 if they agree.

    The second half of `cloud` is room for the image.
    """
    if not len(tables.mirror):
        return 0
    lead, image, orbitals = _lead(tables), cloud[ENTRIES + 2 :], len(tables.hops)
    orbital = cloud[0] - 1 if lead else 0
    image[0], centre = 1 + tables.mirror[orbital, 0], 2 * tables.origin - tables.mirror[orbital, 1]
    for slot in range(lead, length):  # from the back, which with one kind leaves nothing to sort
        entry = cloud[length - 1 - slot + lead]
        kind = entry >> COUNT_BITS + tables.kind_shift
        place = centre + tables.mirror[orbitals + kind, 1] - (entry >> COUNT_BITS)
        entry = (place + (kind + tables.mirror[orbitals + kind, 0] << tables.kind_shift) << COUNT_BITS) + (
            entry & COUNT_MASK
        )
        while slot > lead and image[slot - 1] > entry:
            image[slot], slot = image[slot - 1], slot - 1
        image[slot] = entry
    if tables.exchange:
        other = tables.mirror[(cloud[1] & COUNT_MASK) - 1]
        image[1] = (centre + other[1] - (cloud[1] >> COUNT_BITS) << COUNT_BITS) + 1 + other[0]
        _put_in_order(tables, image, length)
    for slot in range(length):
        if image[slot] > cloud[slot]:
            return 0
        if image[slot] < cloud[slot]:
            for later in range(slot, length):
                cloud[later] = image[later]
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
def _group(tables: Tables, row: NDArray, slot: int) -> Any:
    """The place in `tables.first` of the electron, for a slot below the phonons', or else of the phonons there."""
    if slot < _lead(tables):
        return (np.int64(row[slot]) & COUNT_MASK) - 1 if _lead(tables) else 0
    return len(tables.hops) + (np.int64(row[slot]) >> COUNT_BITS + tables.kind_shift)


@called
def _add(clouds: Clouds, tables: Tables, index: int, place: int, cloud: NDArray, length: int, turned: int) -> None:
    """Store a new cloud, and link it with those that are there. Overwrites `cloud`."""
    row, facts, lead = clouds.entries[index], clouds.facts[index], _lead(tables)
    clouds.table[place], end = index, clouds.ends[index - 1] if index else 0
    facts.phonons, facts.paired, facts.closed = 0, turned >= 0 and len(tables.mirror) > 0, False
    for slot in range(ENTRIES):
        row[slot] = cloud[slot] if slot < length else 0
    energy = 0.0
    for meeting in range(len(tables.meetings) if tables.exchange else 0):
        first, there, second = tables.meetings[meeting, 0], tables.meetings[meeting, 1], tables.meetings[meeting, 2]
        if row[0] == 1 + first and row[1] == (there << COUNT_BITS) + 1 + second:
            energy += tables.interactions[meeting]
    for slot in range(_first_slot(tables), length):
        group, count = _group(tables, row, slot), row[slot] & COUNT_MASK if slot >= lead else 0
        energy += tables.energies[group] * max(count, 1)
        facts.phonons += count
        for move in range(tables.first[group], tables.first[group + 1]):
            size, squared = _neighbour(tables, row, slot, move, cloud)
            if size < 0:
                continue
            mirrored = _make_canonical(tables, cloud, size) == 1
            other = clouds.table[_slot_of(clouds, cloud, size)]
            if other != MISSING:
                edge, copies = clouds.edges[end], (1 + facts.paired) / (1 + clouds.facts[other].paired)
                edge.link, edge.move, end = 2 * other + mirrored, move, end + 1
                edge.factor = math.sqrt(abs(squared) * copies) * math.copysign(0.5 if other == index else 1.0, squared)
    clouds.energies[index], clouds.ends[index] = energy, end


@inlined
def _has_room(clouds: Clouds, tables: Tables, count: int) -> bool:
    edges = clouds.ends[count - 1] if count else 0
    return count < len(clouds.entries) and edges + ENTRIES * len(tables.moves) <= len(clouds.edges)


@kernel
def add_clouds(fields: tuple, table_fields: tuple, count: int, rows: NDArray, indices: NDArray) -> tuple[int, int]:
    """Add the stored `rows` of another basis as room allows, and note their `indices` here.

    Returns the new count, and how many rows are done.
    """
    clouds, tables, cloud = Clouds(*fields), Tables(*table_fields), np.empty(2 * ENTRIES + 4, np.int64)
    for source in range(len(rows)):
        length = _read(rows[source], cloud)
        if tables.exchange:
            _put_in_order(tables, cloud, length)
        turned = _make_canonical(tables, cloud, length)
        place = _slot_of(clouds, cloud, length)
        if clouds.table[place] == MISSING:
            if not _has_room(clouds, tables, count):
                return count, source
            _add(clouds, tables, count, place, cloud, length, turned)
            count += 1
        indices[source] = clouds.table[place]
    return count, len(rows)


@kernel
def rehash(fields: tuple, count: int) -> None:
    """Fill an empty table."""
    clouds, cloud = Clouds(*fields), np.empty(ENTRIES, np.int64)
    for index in range(count):
        clouds.table[_slot_of(clouds, cloud, _read(clouds.entries[index], cloud))] = index


@kernel
def add_neighbours(fields: tuple, table_fields: tuple, count: int, chosen: NDArray, only_hops: bool) -> tuple[int, int]:
    """Add the neighbours of the `chosen` clouds as room allows. Returns the new count, and how many are done."""
    clouds, tables, cloud = Clouds(*fields), Tables(*table_fields), np.empty(2 * ENTRIES + 4, np.int64)
    lead = _lead(tables)
    for number, source in enumerate(chosen):
        row, closed = clouds.entries[source], not only_hops
        for slot in range(_first_slot(tables), lead if only_hops else _read(row, cloud)):
            group = _group(tables, row, slot)
            for move in range(tables.hops[group] if only_hops else tables.first[group], tables.first[group + 1]):
                length = _neighbour(tables, row, slot, move, cloud)[0]
                closed &= length != UNHELD
                if length < 0:
                    continue
                turned = _make_canonical(tables, cloud, length)
                place = _slot_of(clouds, cloud, length)
                if clouds.table[place] == MISSING:
                    if not _has_room(clouds, tables, count):
                        return count, number
                    _add(clouds, tables, count, place, cloud, length, turned)
                    count += 1
        clouds.facts[source].closed = closed
    return count, len(chosen)
