"""The unit cell of the infinite lattice: vectors, orbitals, bonds, shells of neighbours and Bloch bands."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..runtime.records import Array
from .lattices import LATTICES, SAME_LENGTH, Rows, zone_of

Indices = NDArray[np.int64]

_EXACT = 1e-9  # a symmetry of the positions must hold to rounding


class Bond(NamedTuple):
    """The term −hopping·K of H, with K = e^{iπ·phase} c†_start c_end + h.c., from the cell 0 to the given `cell`."""

    start: int
    end: int
    cell: tuple[int, ...]
    hopping: float = 0.0
    phase: float = 0.0  # above −1, and up to 1

    @property
    def opposite_phase(self) -> float:
        return 1.0 if self.phase == 1 else -self.phase

    def reversed(self) -> "Bond":
        return Bond(self.end, self.start, tuple(-step for step in self.cell), self.hopping, self.opposite_phase)


class Inversion(NamedTuple):
    """The map r → 2·centre − r, which takes object a of the cell n to object image[a] of the cell shift[a] − n."""

    centre: Array  # in units of the vectors
    image: Indices
    shift: Indices


def paired_off(matches: NDArray[np.bool_]) -> Indices | None:
    """Return the column that each row matches, or None if any is left over. Objects in one place keep their order."""
    if not (matches.any(axis=1).all() and matches.any(axis=0).all()):
        return None
    first = matches.argmax(axis=1)
    rank = np.array([np.count_nonzero(first[:row] == first[row]) for row in range(len(first))])
    if (matches.sum(axis=1) != np.bincount(first)[first]).any():
        return None
    return (matches.cumsum(axis=1) > rank[:, None]).argmax(axis=1)


def inversion_about(centre: Array, places: Array, labels: Sequence[Any]) -> Inversion | None:
    """Return the inversion of objects at these places, or None unless each has an image with its own label."""
    apart = 2 * centre - places[:, None] - places[None, :]
    image = paired_off((np.abs(apart - np.rint(apart)) < _EXACT).all(axis=2) & np.equal.outer(labels, labels))
    if image is None:
        return None
    return Inversion(centre, image, np.rint(apart[np.arange(len(places)), image]).astype(np.int64))


def integer_points(reach: Iterable[int]) -> Indices:
    """Return all integer vectors with |n_d| ≤ reach[d]."""
    return np.array(list(itertools.product(*(range(-most, most + 1) for most in reach))))


@dataclass(frozen=True)
class Cell:
    """A unit cell with its tight-binding Hamiltonian."""

    vectors: Rows
    orbitals: Rows  # in units of the vectors
    energies: tuple[float, ...]
    bonds: tuple[Bond, ...]
    coupling_only_bonds: int = 0  # the last so many bonds have no hopping, and exist only for a coupling
    broken_inversions: int = 0  # how many of the bonds' first inversion centres are broken by other terms of H
    atoms: Rows = ()  # the place of each orbital's atom, if any orbital lies off it

    @property
    def dimensions(self) -> int:
        return len(self.vectors)

    @property
    def size(self) -> int:
        """The number of orbitals."""
        return len(self.orbitals)

    @cached_property
    def reciprocal(self) -> Array:
        """The reciprocal lattice vectors b_i as rows, with a_i·b_j = 2π δ_ij."""
        return 2 * np.pi * np.linalg.inv(self.vectors).T

    def cartesian(self, places: ArrayLike) -> Array:
        return np.asarray(places, float) @ np.array(self.vectors)

    def middle(self, bond: Bond) -> Array:
        """Return the midpoint of a bond, in units of the lattice vectors."""
        return (np.add(self.orbitals[bond.start], self.orbitals[bond.end]) + bond.cell) / 2

    def span(self, bond: Bond) -> Array:
        """Return the Cartesian vector from a bond's start to its end."""
        return self.cartesian(np.add(bond.cell, self.orbitals[bond.end]) - self.orbitals[bond.start])

    @cached_property
    def spans(self) -> Array:
        return np.array([self.span(bond) for bond in self.bonds])

    @cached_property
    def hoppings(self) -> Array:
        return np.array([bond.hopping for bond in self.bonds])

    @cached_property
    def phases(self) -> NDArray[Any]:
        """The Peierls phase factor e^{iπ·phase} of each bond."""
        return np.ones(len(self.bonds)) if self.is_real else np.exp([1j * np.pi * bond.phase for bond in self.bonds])

    @cached_property
    def is_real(self) -> bool:
        """Whether no bond has a phase, so that time reversal relates k and −k."""
        return not any(bond.phase for bond in self.bonds)

    @cached_property
    def _numbered_bonds(self) -> dict[tuple[Any, ...], tuple[int, tuple[int, ...]]]:
        forward = {bond[:3]: (number, (0,) * self.dimensions) for number, bond in enumerate(self.bonds)}
        return forward | {(way := bond.reversed())[:3]: (number, way.cell) for number, bond in enumerate(self.bonds)}

    def bond_between(self, start: int, end: int, cell: tuple[int, ...]) -> tuple[int, Any]:
        """Return the number of this bond, or −1, and the cell in which it starts in its listed direction."""
        return self._numbered_bonds.get((start, end, cell), (-1, None))

    @property
    def on_atoms(self) -> "Cell":
        """The cell with each orbital at the place of its atom. Distances in it decide who is whose neighbour."""
        return replace(self, orbitals=self.atoms, atoms=()) if self.atoms else self

    @cached_property
    def first_on_atom(self) -> Indices:
        """For each orbital, the first that shares its atom."""
        apart = np.array(self.on_atoms.orbitals)[:, None] - self.on_atoms.orbitals
        return (np.abs(apart - np.rint(apart)) < SAME_LENGTH).all(axis=2).argmax(axis=1)

    @cached_property
    def _atom_size(self) -> float:
        return SAME_LENGTH * float(np.linalg.norm(self.vectors, axis=1).min())

    @cached_property
    def nearest(self) -> list[int]:
        """The numbers of the shortest bonds between atoms. They define z and t, and the SSH couplings act on them."""
        lengths = np.linalg.norm(self.on_atoms.spans[: len(self.bonds) - self.coupling_only_bonds or None], axis=1)
        lengths = np.where(lengths > self._atom_size, lengths, np.inf)
        return np.flatnonzero(lengths <= lengths.min() * (1 + SAME_LENGTH)).tolist()

    @property
    def coordination(self) -> float:
        """The coordination number z, averaged over the orbitals."""
        return 2 * len(self.nearest) / self.size

    def shell(self, number: int) -> list[Bond]:
        """Return the pairs of first, second, … neighbours, each once and with no hopping."""
        if self.atoms:
            return self.on_atoms.shell(number)
        # The multiples of the shortest vector are that many distances, so the shell lies within the last of them.
        radius = number * np.linalg.norm(self.vectors, axis=1).min() * (1 + SAME_LENGTH)
        reach = radius * np.linalg.norm(self.reciprocal, axis=1) / (2 * np.pi) + np.ptp(self.orbitals, axis=0)
        cells = integer_points(np.ceil(reach).astype(int))[::-1]
        pairs = []
        for start, end in itertools.combinations_with_replacement(range(self.size), 2):
            own = cells[: len(cells) // 2] if start == end else cells
            lengths = np.linalg.norm(
                self.cartesian(own + np.subtract(self.orbitals[end], self.orbitals[start])), axis=1
            )
            pairs += [(lengths[i], Bond(start, end, tuple(own[i].tolist()))) for i in np.flatnonzero(lengths <= radius)]
        outer = self._atom_size
        for _ in range(number):
            inner, outer = outer, min(length for length, _ in pairs if length > outer) * (1 + SAME_LENGTH)
        return [bond for length, bond in pairs if inner < length <= outer]

    def bloch(self, bonds: Iterable[Bond], k: Array) -> NDArray[np.complex128]:
        """Return the Bloch matrix of −Σ hopping·K as […, a, b], between the plane waves Σ_R e^{ik·(R + r_a)} |R, a⟩."""
        matrix = np.zeros((*np.shape(k)[:-1], self.size, self.size), complex)
        for bond in bonds:
            element = -bond.hopping * np.exp(1j * (k @ self.span(bond) + np.pi * bond.phase))
            matrix[..., bond.start, bond.end] += element
            matrix[..., bond.end, bond.start] += element.conj()
        return matrix

    def bands(self, k: Array) -> Array:
        """Return the bare energies ε_n(k) as […, band], for Cartesian momenta […, D]."""
        return np.linalg.eigvalsh(self.bloch(self.bonds, k) + np.diag(self.energies))

    @cached_property
    def inversion(self) -> Inversion | None:
        """An inversion that, with a complex conjugation, keeps the energies and the bonds. It is None if none does."""
        places = np.array(self.orbitals)
        centres = dict.fromkeys(map(tuple, (places[0] + places) / 2))
        of_places = (inversion_about(np.array(centre), places, self.energies) for centre in centres)
        kept = (found for found in of_places if found and self.keeps(self.bonds, found))
        return next(itertools.islice(kept, self.broken_inversions, None), None)

    @classmethod
    def keeps(cls, bonds: Sequence[Bond], inversion: Inversion) -> bool:
        both_ways = {*bonds, *(bond.reversed() for bond in bonds)}
        return all(cls.inverted(bond, inversion) in both_ways for bond in bonds)

    @staticmethod
    def inverted(bond: Bond, inversion: Inversion) -> Bond:
        cell = inversion.shift[bond.end] - bond.cell - inversion.shift[bond.start]
        start, end = inversion.image[[bond.start, bond.end]].tolist()
        return Bond(start, end, tuple(cell.tolist()), bond.hopping, bond.opposite_phase)

    def sublattices(self, bonds: Sequence[Bond]) -> list[tuple[Indices, Indices]]:
        """Return each bipartition (p, s): these bonds join opposite signs s_a·(−1)^{n·p} of orbital a in cell n."""
        found, both_ways = [], [way for bond in bonds for way in (bond, bond.reversed())]
        for parity in map(np.array, itertools.product((0, 1), repeat=self.dimensions)):
            steps = [(bond.start, bond.end, -((-1) ** abs(parity @ bond.cell))) for bond in both_ways]
            signs = np.zeros(self.size, np.int64)
            while not signs.all():
                signs[np.argmin(np.abs(signs))] = 1
                for start, end, factor in steps * self.size:
                    signs[end] = signs[end] or signs[start] * factor
            if all(signs[end] == signs[start] * factor for start, end, factor in steps):
                found.append((parity, signs))
        return found

    @property
    def points(self) -> dict[str, Array]:
        """The high-symmetry points of the Brillouin zone, as Cartesian vectors."""
        return {name: place @ self.reciprocal for name, place in zone_of(self.vectors).points.items()}

    @property
    def path(self) -> tuple[str, ...]:
        """The default path through the high-symmetry points."""
        return zone_of(self.vectors).path

    def zone_grid(self, points: int) -> Array:
        """Return a uniform mesh of momenta as [k, D], with that many `points` along each reciprocal vector."""
        return np.indices((points,) * self.dimensions).reshape(self.dimensions, -1).T / points @ self.reciprocal

    @cached_property
    def zone_neighbours(self) -> Array:
        """The short vectors of the reciprocal lattice, with 0. Their bisectors bound the first zone.

        They are the sums of −1, 0 or 1 times each vector of the shortest basis, however skewed the cell's own is.
        """
        basis, steps = self.reciprocal.copy(), integer_points([1] * self.dimensions)
        while True:
            lengths = np.linalg.norm(steps @ basis, axis=1)
            gains = np.abs(steps) * (np.linalg.norm(basis, axis=1) / (1 + _EXACT) - lengths[:, None])
            if gains.max() <= 0:
                return steps @ basis
            step, replaced = np.unravel_index(gains.argmax(), gains.shape)
            basis[replaced] = steps[step] @ basis

    def folded(self, k: Array) -> Array:
        """Return the equivalent momenta in the first zone. On its edge, those furthest along the first axes win."""
        k = k - np.rint(k @ np.transpose(self.vectors) / (2 * np.pi)) @ self.reciprocal
        tie_break = 1e-7 * np.abs(self.reciprocal).max() * 0.3 ** np.arange(self.dimensions)
        neighbours = self.zone_neighbours
        while True:
            growth = 2 * (k - tie_break) @ neighbours.T + (neighbours**2).sum(axis=1)  # of the squared length
            step = neighbours[growth.argmin(axis=-1)]
            if not step.any():
                return k
            k = k + step

    def is_reciprocal(self, k: Array, tolerance: float = 1e-9) -> NDArray[np.bool_]:
        """Tell whether momenta […, D] are vectors of the reciprocal lattice."""
        turns = k @ np.transpose(self.vectors) / (2 * np.pi)
        return (np.abs(turns - np.rint(turns)) < tolerance).all(axis=-1)


@functools.lru_cache(maxsize=64)
def named_cell(name: str, hopping: float, next_hopping: float) -> Cell:
    """Return the cell of a named lattice, with t on the first shell of neighbours and t′ on the second."""
    lattice = LATTICES[name]
    bare = Cell(lattice.vectors, lattice.orbitals, (0.0,) * len(lattice.orbitals), ())
    bonds = [bond._replace(hopping=hopping) for bond in bare.shell(1)]
    if next_hopping:
        bonds += [bond._replace(hopping=next_hopping) for bond in bare.shell(2)]
    return replace(bare, bonds=tuple(bonds))
