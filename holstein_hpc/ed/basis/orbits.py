"""Compiled loops over the patterns of both spins. Arrangement a of spin up and b of spin down is a·count↓ + b."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...runtime.compiled import kernel
from .spin import Indices

# |arrangement⟩ = sign · T^shift |pattern⟩
LOCATION = np.dtype([("pattern", "i4"), ("shift", "i4"), ("sign", "i1")])
# An operator takes pattern `source` to amplitude · T^shift |target⟩, acting at `place`.
TERM = np.dtype([("source", "i4"), ("target", "i4"), ("shift", "i4"), ("place", "i4"), ("amplitude", "f4")])


class Blocks(NamedTuple):
    """A real matrix as 2×2 blocks in order of `source`. Blocks may repeat, and an odd width cuts off a zero."""

    source: NDArray[np.int32]  # the first of two columns
    target: NDArray[np.int32]  # the first of two rows
    values: NDArray[np.float64]  # [block, (00, 11, 01, 10)] as row and column


@kernel
def find_orbits(up: Indices, up_sign: Indices, down: Indices, down_sign: Indices, located: Any, found: Indices) -> int:
    """From the translations of each spin, fill in `located`, and `found` as [pattern, (arrangement, period, sign)]."""
    patterns = 0
    for first in range(len(located)):
        if located[first].sign:
            continue
        (a, b), shift, sign = divmod(first, len(down)), 0, 1
        while not located[a * len(down) + b].sign:
            place = located[a * len(down) + b]
            place.pattern, place.shift, place.sign = patterns, shift, sign
            a, b, shift, sign = up[a], down[b], shift + 1, sign * up_sign[a] * down_sign[b]
        found[patterns, 0], found[patterns, 1], found[patterns, 2] = first, shift, sign
        patterns += 1
    return patterns


@kernel
def list_terms(
    sources: Indices, rows: Indices, others: Indices, strides: Indices, images: tuple, located: Any, terms: Any
) -> int:
    """The terms of an operator that acts on one spin at a time, in the order of the patterns `sources`.

    For each acting spin, `rows` says where a source stands in `images`, and `others` what the other spin adds to
    the number of the target's arrangement.
    """
    targets, signs, places = images
    count = 0
    for index in range(len(sources)):
        for spin in range(len(rows)):
            row = rows[spin, index]
            for slot in range(targets.shape[1]):
                if signs[row, slot]:
                    goal, term = located[targets[row, slot] * strides[spin] + others[spin, index]], terms[count]
                    term.source, term.target, term.shift = sources[index], goal.pattern, goal.shift
                    term.place, term.amplitude = places[row, slot], signs[row, slot] * goal.sign
                    count += 1
    return count


@kernel
def fill_blocks(terms: Any, factors: NDArray, phases: NDArray, columns: tuple, rows: tuple, values: NDArray) -> None:
    """Re[conj(after[target]) · amplitude · factors[place] · phases[shift] · before[source]] for each term.

    `columns` has `before` as [class, 2] and the class of each pattern, and `rows` has the same for `after`.
    """
    (before, source_class), (after, target_class) = columns, rows
    for index in range(len(terms)):
        term = terms[index]
        source, target = source_class[term.source], target_class[term.target]
        element = term.amplitude * factors[term.place] * phases[term.shift]
        left, right = element * before[source, 0], element * before[source, 1]
        upper, lower = after[target, 0].conjugate(), after[target, 1].conjugate()
        values[index, 0], values[index, 1] = (upper * left).real, (lower * right).real
        values[index, 2], values[index, 3] = (upper * right).real, (lower * left).real
