"""A sum of terms as a matrix-product operator (MPO), in the form of a finite automaton.

Each bond has a few *channels*. In `BEFORE` no operator has acted yet, and in `AFTER` a whole term has. Every other one
stands for the operators that some terms have to the left of the bond (Crosswhite and Bacon, Phys. Rev. A 78, 012356
(2008)). The Jordan–Wigner strings are part of the local operators.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...runtime.records import Array
from .state import CHARGE_OF, Charges, Site, State, Tensor, Term, bond_of, operators_of

BEFORE, AFTER = 0, 1


class Link(NamedTuple):
    """A link leads from a channel on the left of a site to one on its right, by a product of the site's operators."""

    left: int
    right: int
    names: tuple[str, ...] = ()
    strength: float = 1.0

    def matrix(self, site: Site) -> Array:
        factors = (operators_of(site)[name] for name in self.names)
        return functools.reduce(np.matmul, factors, self.strength * np.eye(site.dimension))


class Cell(NamedTuple):
    """The part of an MPO on one site. A channel's *gain* is the charge that its operators add left of the bond."""

    links: tuple[Link, ...]
    left_gains: tuple[int, ...]
    right_gains: tuple[int, ...]

    def mirrored(self) -> "Cell":
        """Return the cell of the reversed chain."""
        turned = {BEFORE: AFTER, AFTER: BEFORE}
        links = tuple(Link(turned.get(b, b), turned.get(a, a), names, strength) for a, b, names, strength in self.links)
        return Cell(links, *(tuple(-gain for gain in gains) for gains in (self.right_gains, self.left_gains)))


def cells_of(terms: Sequence[Term], length: int) -> list[Cell]:
    """Return the MPO of a sum of terms that all add the same charge, on that many sites."""
    channels: list[dict[Any, int]] = [{"before": BEFORE, "after": AFTER} for _ in range(length + 1)]
    added = sum(CHARGE_OF.get(name, 0) for term in terms[:1] for name, _ in term.factors)
    gains, links = [[0, added] for _ in channels], [list[Link]() for _ in range(length)]
    for term in terms:
        first, last, channel, gain = min(term.sites), max(term.sites), BEFORE, 0
        for place in range(first, last + 1):
            passing = ((name, at) for name, at in term.factors if at == place or (at > place and name in CHARGE_OF))
            names = tuple(name if at == place else "JW" for name, at in passing)
            if place == last:
                links[place].append(Link(channel, AFTER, names, term.strength))
                break
            gain += sum(CHARGE_OF.get(name, 0) for name in names)
            if (channel, names) not in channels[place + 1]:
                channels[place + 1][channel, names] = len(gains[place + 1])
                links[place].append(Link(channel, len(gains[place + 1]), names))
                gains[place + 1].append(gain)
            channel = channels[place + 1][channel, names]
    for place in range(max((min(term.sites) for term in terms), default=0)):
        links[place].append(Link(BEFORE, BEFORE, ("JW",) * (added % 2)))
    for place in range(min((max(term.sites) for term in terms), default=length) + 1, length):
        links[place].append(Link(AFTER, AFTER))
    return [Cell(tuple(own), tuple(gains[place]), tuple(gains[place + 1])) for place, own in enumerate(links)]


def _widened(bond: Charges, gains: Sequence[int], used: set[int]) -> tuple[Charges, dict[tuple[int, int], Any]]:
    """Return the bond with a copy for each used channel, and the new charge and slice of each (channel, sector)."""
    filled, windows = dict[int, int](), {}
    for channel in sorted(used):
        for sector, (charge, size) in enumerate(bond.T.tolist()):
            start = filled.get(charge := charge + gains[channel], 0)
            windows[channel, sector], filled[charge] = (charge, slice(start, start + size)), start + size
    return bond_of(np.repeat(list(filled), list(filled.values()))), windows


def _blocks(tensor: Tensor) -> dict[tuple[int, int, int], NDArray[Any]]:
    """Return a view [left, phonon, right] of each block, by its left sector, electronic state and right sector."""
    found, start = {}, 0
    for sector, s, end in tensor.places():
        shape = int(tensor.left[1, sector]), tensor.leg[1], int(tensor.right[1, end])
        found[sector, s, end] = tensor.data[start : (start := start + shape[0] * shape[1] * shape[2])].reshape(shape)
    return found


def _under(cell: Cell, tensor: Tensor) -> Tensor:
    (site,), phonons = tensor.sites, tensor.leg[1]
    left, rows = _widened(tensor.left, cell.left_gains, {link.left for link in cell.links})
    right, columns = _widened(tensor.right, cell.right_gains, {link.right for link in cell.links})
    found = tensor._replace(left=left, right=right)
    size = phonons * sum(left[1, sector] * right[1, end] for sector, _, end in found.places())
    found = found._replace(data=np.zeros(size, tensor.data.dtype))
    targets, sources = (
        {(left[0, sector], s): block for (sector, s, _), block in _blocks(found).items()},
        _blocks(tensor),
    )
    for link in cell.links:
        matrix = link.matrix(site).reshape(len(site.kind.value), phonons, -1, phonons)
        for (sector, s, end), block in sources.items():
            (charge, top), (_, side) = rows[link.left, sector], columns[link.right, end]
            for new in np.flatnonzero(matrix[:, :, s].any(axis=(1, 2))).tolist():
                targets[charge, new][top, :, side] += matrix[new, :, s] @ block
    return found


def applied(terms: Sequence[Term], state: State) -> State:
    """Apply the sum of terms that all add the same charge. The result is not canonical."""
    if not terms:
        return state.with_norm(0.0)
    tensors = list(map(_under, cells_of(terms, len(state.tensors)), state.tensors))
    return State(tensors, [np.ones(tensor.left[1].sum()) for tensor in tensors], state.norm)


def summed(name: str, amplitudes: Array, state: State) -> State:
    """Apply Σ_j amplitudes_j O_j over all places. The bonds double, and the result is not canonical."""
    return applied([Term(amplitudes[place], ((name, place),)) for place in np.flatnonzero(amplitudes).tolist()], state)
