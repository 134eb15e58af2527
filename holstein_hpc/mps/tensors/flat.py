"""Compiled kernels that pass over a whole state, since Python would take longer for a small tensor than they do.

A *flat state* is the tuple (data, bonds, schmidt, starts, sites). The first three join the arrays of all places, and
each has a row of `starts` that tells where those begin. A site is (electronic states, phonon states).

*Flat gates* are the tuple (table, matrices, sites). A row of the table is (first place, number of places, start of the
matrix, gain of charge). The sites are those that the gates leave, one after the other.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...runtime.compiled import expanded, helper
from . import blocks

FlatState = tuple[NDArray, NDArray, NDArray, NDArray, NDArray]
FlatGates = tuple[NDArray, NDArray, NDArray]

# One number counts both spins, as N↑ + DOWN·N↓. Since this is odd, that number has the parity of the electrons.
DOWN = 2**16 + 1
ALL_STATES, ROUNDING = 2**30, 1e-14  # the limit and the cutoff of a split that loses nothing


@helper
def _leg(sites: NDArray) -> tuple[NDArray, int]:
    """Return the charges of the joint electronic states, in which the first site counts slowest, and the phonons."""
    count, phonons = 1, 1
    for site in range(len(sites)):
        count, phonons = count * sites[site, 0], phonons * sites[site, 1]
    charges = np.zeros(count, np.int64)
    for index in range(count):
        rest = index
        for site in range(len(sites) - 1, -1, -1):
            rest, s = divmod(rest, sites[site, 0])
            charges[index] += s % 2 + DOWN * (s // 2)
    return charges, phonons


@helper
def _opened(state: FlatState) -> tuple[Any, Any, Any]:
    """Return lists of the tensors' data, of the bonds, and of the Schmidt values."""
    data, bonds, schmidt, starts, sites = state
    return (
        [data[starts[0, place] : starts[0, place + 1]] for place in range(len(sites))],
        [bonds[starts[1, place] : starts[1, place + 1]].reshape(2, -1) for place in range(len(sites) + 1)],
        [schmidt[starts[2, place] : starts[2, place + 1]] for place in range(len(sites))],
    )


@helper
def _concatenated(arrays: Any, starts: NDArray) -> NDArray:
    for index in range(len(arrays)):
        starts[index + 1] = starts[index] + arrays[index].size
    found = np.empty(starts[len(arrays)], arrays[0].dtype)
    for index in range(len(arrays)):
        blocks.copy(arrays[index].reshape(-1), found[starts[index] :])
    return found


@expanded
def _joined(first: NDArray, second: NDArray, bonds: Any, sites: NDArray, count: int) -> NDArray:
    """Contract the tensor of the first `count` sites with that of the others."""
    return blocks.contract(first, second, *bonds, *_leg(sites[:count]), *_leg(sites[count:]), _leg(sites)[0])


@expanded
def _split(
    tensor: NDArray, left: NDArray, schmidt: NDArray, right: NDArray, sites: NDArray, count: int, limit: int,
    cutoff: float,
) -> tuple[NDArray, NDArray, NDArray, NDArray, float]:  # fmt: skip
    """Split after `count` sites."""
    head, tail = _leg(sites[:count]), _leg(sites[count:])
    return blocks.split(tensor, left, schmidt, right, *head, *tail, _leg(sites)[0], limit, cutoff)


@helper
def _acted(matrix: NDArray, tensor: NDArray, bonds: Any, before: NDArray, after: NDArray, gate: NDArray) -> NDArray:
    """Apply a gate to the joint tensor of its sites, and add its gain to the list of bonds beyond."""
    (charges, phonons), (new_charges, new_phonons) = _leg(before), _leg(after)
    place, end, gain = gate[0], gate[0] + gate[1], gate[3]
    shape = len(new_charges), len(charges), new_phonons, phonons
    own = matrix[gate[2] : gate[2] + shape[0] * shape[1] * shape[2] * shape[3]].reshape(shape)
    found = blocks.act(own, tensor, bonds[place], bonds[end], charges, new_charges, gain)
    for later in range(end, len(bonds) if gain else end):
        bonds[later] = bonds[later].copy()
        for sector in range(bonds[later].shape[1]):
            bonds[later][0, sector] += gain
    return found


@expanded
def _canonicalise(tensors: Any, bonds: Any, schmidt: Any, sites: NDArray, limits: NDArray, cutoff: float) -> float:
    """Sweep to the left without loss, and back with the truncation. Return the norm that was divided out."""
    norm, none, one = 1.0, np.int64(0), np.int64(1)
    for place in range(len(sites) - 1, -1, -1):
        left, unweighted = bonds[place], np.ones(bonds[place][1].sum(), schmidt[0].dtype)
        own = sites[place : place + 1]
        rest, tensors[place], bonds[place], _, factor = _split(
            tensors[place], left, unweighted, bonds[place + 1], own, none, np.int64(ALL_STATES), ROUNDING
        )
        norm *= factor
        if not factor:
            return 0.0
        if place:
            between = bonds[place - 1], left, bonds[place]
            tensors[place - 1] = _joined(tensors[place - 1], rest, between, sites[place - 1 : place], one)
        else:
            tensors[0], schmidt[0] = _joined(rest, tensors[0], (left, bonds[0], bonds[1]), own, none), unweighted
    for place in range(1, len(sites)):
        old, earlier = bonds[place], sites[place - 1 : place]
        tensors[place - 1], rest, bonds[place], schmidt[place], factor = _split(
            tensors[place - 1], bonds[place - 1], schmidt[place - 1], old, earlier, one, limits[place], cutoff
        )
        between = bonds[place], old, bonds[place + 1]
        tensors[place], norm = _joined(rest, tensors[place], between, sites[place : place + 1], none), norm * factor
    return norm


def under_gates(
    state: FlatState, gates: FlatGates, limits: NDArray, cutoff: float, canonicalises: bool
) -> tuple[FlatState, float]:
    """Apply the gates in turn, and then perhaps restore the canonical form. Also return the norm that was divided out.

    The bond to the left of each place keeps at most its limit of states. One kernel does both, to be compiled once.
    """
    (tensors, bonds, schmidt), (table, matrices, new_sites) = _opened(state), gates
    sites, norm, done = state[4].copy(), 1.0, 0
    for gate in table:
        first, end = gate[0], gate[0] + gate[1]
        joint, after = tensors[first], new_sites[done : done + gate[1]]
        for place in range(first + 1, end):
            between = bonds[first], bonds[place], bonds[place + 1]
            joint = _joined(joint, tensors[place], between, sites[first : place + 1], place - first)
        joint = _acted(matrices, joint, bonds, sites[first:end], after, gate)
        blocks.copy(after.reshape(-1), sites[first:end].reshape(-1))
        for place in range(end - 1, first, -1):
            joint, tensors[place], bonds[place], schmidt[place], factor = _split(
                joint, bonds[first], schmidt[first], bonds[place + 1], sites[first : place + 1], place - first,
                limits[place], cutoff,
            )  # fmt: skip
            norm *= factor
        tensors[first], done = joint, done + gate[1]
    if canonicalises:
        norm *= _canonicalise(tensors, bonds, schmidt, sites, limits, cutoff)
    starts = np.zeros((3, len(sites) + 2), np.int64)
    data, values = _concatenated(tensors, starts[0]), _concatenated(schmidt, starts[2])
    return (data, _concatenated(bonds, starts[1]), values, starts, sites), norm


@expanded
def _carried(environment: NDArray, bra: Any, ket: Any, sites: NDArray, place: int, gain: int, to_right: bool) -> Any:
    """The bra and the ket are each a list of tensors and one of bonds."""
    return blocks.transfer(
        environment, bra[0][place], bra[1][place], bra[1][place + 1], ket[0][place], ket[1][place], ket[1][place + 1],
        *_leg(sites[place : place + 1]), gain, to_right,
    )  # fmt: skip


def elements(bra_state: FlatState, ket_state: FlatState, factors: FlatGates, terms: NDArray) -> NDArray:
    """Return ⟨bra|term|ket⟩ for each term (first place, end of its places, first factor, end of its factors)."""
    bra, ket, sites, dtype = _opened(bra_state)[:2], _opened(ket_state)[:2], ket_state[4], ket_state[0].dtype
    for place in range(len(sites)):
        wanted, given = sites[place, 1], bra_state[4][place, 1]
        if wanted != given:
            resizing, neutral = np.zeros((1, 1, wanted, given), dtype), np.zeros(1, np.int64)
            for phonon in range(min(wanted, given)):
                resizing[0, 0, phonon, phonon] = 1
            left, right = bra[1][place], bra[1][place + 1]
            bra[0][place] = blocks.act(resizing, bra[0][place], left, right, neutral, neutral, neutral[0])
    gain, none, found = bra[1][-1][0, 0] - ket[1][-1][0, 0], np.int64(0), np.zeros(len(terms), np.complex128)
    before, after = [np.ones((1, 1), dtype)], [np.ones((1, 1), dtype)]
    for number in range(len(terms)):
        first, end = terms[number, 0], terms[number, 1]
        while len(before) <= first:
            before.append(_carried(before[-1], bra, ket, sites, len(before) - 1, none, np.bool_(True)))
        while len(after) <= len(sites) - end:
            after.append(_carried(after[-1], bra, ket, sites, len(sites) - len(after), gain, np.bool_(False)))
        tensors, bonds, environment = ket[0][:end], ket[1][: end + 1], before[first]
        for gate in factors[0][terms[number, 2] : terms[number, 3]]:
            own = sites[gate[0] : gate[0] + 1]
            tensors[gate[0]] = _acted(factors[1], tensors[gate[0]], bonds, own, own, gate)
        for place in range(first, end):
            environment = _carried(environment, bra, (tensors, bonds), sites, place, none, np.bool_(True))
        closing = after[len(sites) - end]
        for row in range(environment.shape[0]):
            for column in range(environment.shape[1]):
                found[number] += environment[row, column] * closing[row, column]
    return found


def populations(state: FlatState) -> NDArray:
    """Return the probability of each phonon number as [place, number], with zeros beyond an oscillator's states."""
    (tensors, bonds, schmidt), sites = _opened(state), state[4]
    found = np.zeros((len(sites), sites[:, 1].max()))
    for place in range(len(sites)):
        leg = _leg(sites[place : place + 1])
        blocks.add_populations(found[place], tensors[place], bonds[place], schmidt[place], bonds[place + 1], *leg)
    return found
