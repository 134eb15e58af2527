"""Matrix-product states in right-canonical form, their sites and operators, and matrix elements between them.

    |ψ⟩ = Σ_{s_1…s_L} B_1^{s_1} B_2^{s_2} ⋯ B_L^{s_L} |s_1…s_L⟩,        Σ_s B^s B^s† = 1.

Each site is an orbital or a truncated oscillator, and its *place* is its number along the line. A state also keeps the
Schmidt values of every bond, so that a truncation is local (Vidal, Phys. Rev. Lett. 93, 040502 (2004)).
"""

import functools
import itertools
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ...runtime.compiled import kernel
from ...runtime.records import Array
from . import flat
from .flat import DOWN, FlatGates, FlatState

Charges = NDArray[np.int64]

CREATE, ANNIHILATE = ("Cdu", "Cdd"), ("Cu", "Cd")  # by spin
CHARGE_OF = {"Cdu": 1, "Cu": -1, "Cdd": DOWN, "Cd": -DOWN}


class Kind(Enum):
    """The kind of a site. Its value lists the charges of its electronic states."""

    OSCILLATOR = (0,)
    SPINLESS = (0, 1)
    SPINFUL = (0, 1, DOWN, DOWN + 1)

    __hash__ = object.__hash__  # That of Enum runs in Python, and every gate looks up its sites.


class Site(NamedTuple):
    kind: Kind
    phonon_states: int = 1

    @property
    def dimension(self) -> int:
        return len(self.kind.value) * self.phonon_states


class Term(NamedTuple):
    """A term is a strength times a product of operators, of which the last acts first."""

    strength: float
    factors: tuple[tuple[str, int], ...]  # the name of each, and the number of its site

    @property
    def sites(self) -> frozenset[int]:
        return frozenset(site for _, site in self.factors)


@functools.cache
def charges_of(kinds: tuple[Kind, ...]) -> Charges:
    """Return the charges of the joint electronic states of several sites, in the order that the kernels have."""
    return flat._leg.py_func(_flat_sites(map(Site, kinds)))[0]


@functools.cache
def operators_of(site: Site) -> dict[str, Array]:
    """Return the matrices of a site's operators by name.

    JW is the parity in the Jordan–Wigner string, and dN is the density less its value at half filling.
    """
    if site.kind is Kind.OSCILLATOR:
        lower = np.diag(np.sqrt(np.arange(1.0, site.phonon_states)), 1)
        quadratures = {"X": lower + lower.T, "P": 1j * (lower.T - lower)}
        return {"B": lower, "Bd": lower.T, **quadratures, "N": lower.T @ lower, "JW": np.eye(len(lower))}
    lower, parity = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([1.0, -1.0])
    by_spin = [lower] if site.kind is Kind.SPINLESS else [np.kron(np.eye(2), lower), np.kron(lower, parity)]
    up, down = (matrix.T @ matrix for matrix in (by_spin[0], by_spin[-1] * (len(by_spin) - 1)))
    return {
        **dict(zip(ANNIHILATE, by_spin, strict=False)),
        **{name: matrix.T for name, matrix in zip(CREATE, by_spin, strict=False)},
        "N": up + down,
        "dN": up + down - len(by_spin) / 2 * np.eye(len(up)),
        "NuNd": up @ down,
        "Spin": up - down,
        "JW": np.diag((-1.0) ** np.diag(up + down)),
    }


_KINDS = list(Kind)


@functools.lru_cache(maxsize=64)
def _sites_of(flat_sites: bytes) -> tuple[Site, ...]:
    pairs = np.frombuffer(flat_sites, np.int64).reshape(-1, 2).tolist()
    return tuple(Site(_KINDS[electronic_states // 2], phonon_states) for electronic_states, phonon_states in pairs)


def _flat_sites(sites: Iterable[Site]) -> Charges:
    return np.array([(len(site.kind.value), site.phonon_states) for site in sites], np.int64).reshape(-1, 2)


class LocalOperator(NamedTuple):
    """A matrix [s′, s, phonon′, phonon] on neighbouring sites, which leaves those `sites` and adds to the charge."""

    place: int  # of the first
    matrix: NDArray[Any]
    sites: tuple[Site, ...]
    gain: int = 0

    @classmethod
    def named(cls, name: str, place: int, site: Site, mean: float = 0.0) -> "LocalOperator":
        """Return an operator of one site less a `mean`. It acts together with its Jordan–Wigner string."""
        matrix = operators_of(site)[name] - mean * np.eye(site.dimension)
        gate = matrix[None, None] if site.kind is Kind.OSCILLATOR else matrix[:, :, None, None]
        return cls(place, gate, (site,), CHARGE_OF.get(name, 0))


def flat_gates(operators: Sequence[LocalOperator], dtype: DTypeLike) -> FlatGates:
    """Return operators in the form that the kernels take. A matrix that several of them share is stored once."""
    matrices = {id(operator.matrix): operator.matrix.ravel() for operator in operators}
    starts = dict(zip(matrices, itertools.accumulate(map(len, matrices.values()), initial=0), strict=False))
    table = [(place, len(sites), starts[id(matrix)], gain) for place, matrix, sites, gain in operators]
    return (
        np.array(table, np.int64).reshape(-1, 4),
        np.concatenate([np.zeros(0, dtype), *matrices.values()], dtype=dtype),
        _flat_sites(site for operator in operators for site in operator.sites),
    )


class Truncation(NamedTuple):
    bond_dimension: int
    least_weight: float  # of a Schmidt state


EXACT = Truncation(flat.ALL_STATES, flat.ROUNDING)


class Tensor(NamedTuple):
    """The tensor of any number of neighbouring sites. blocks.py describes its data and its bonds."""

    data: NDArray[Any]
    sites: tuple[Site, ...]
    left: Charges
    right: Charges

    @property
    def leg(self) -> tuple[Charges, int]:
        return _leg(self.sites)

    def resized(self, phonon_states: int) -> "Tensor":
        return State([self], [np.ones(0)]).resized({0: phonon_states}).tensors[0]

    def places(self) -> Iterator[tuple[int, int, int]]:
        """Yield the left sector, the electronic state and the right sector of each block, in their order."""
        sectors = {charge: sector for sector, charge in enumerate(self.right[0].tolist())}
        for sector, charge in enumerate(self.left[0].tolist()):
            for s, step in enumerate(self.leg[0].tolist()):
                if charge + step in sectors:
                    yield sector, s, sectors[charge + step]

    def _windows(self) -> Iterator[tuple[slice, slice, slice]]:
        lefts, rights = (np.r_[0, np.cumsum(bond[1])] for bond in (self.left, self.right))
        phonons = self.leg[1]
        for sector, s, end in self.places():
            yield (
                slice(*lefts[sector : sector + 2]),
                slice(s * phonons, (s + 1) * phonons),
                slice(*rights[end : end + 2]),
            )

    def dense(self) -> NDArray[Any]:
        """Return the full array [left, physical, right]."""
        charges, phonons = self.leg
        found, start = np.zeros((self.left[1].sum(), len(charges) * phonons, self.right[1].sum()), self.data.dtype), 0
        for window in self._windows():
            block = found[window]
            block[...] = self.data[start : start + block.size].reshape(block.shape)
            start += block.size
        return found

    @classmethod
    def of_dense(cls, array: NDArray[Any], site: Site, left: Charges, right: Charges) -> "Tensor":
        empty = cls(np.zeros(0, complex), (site,), left, right)
        return empty._replace(data=np.concatenate([empty.data, *(array[place].ravel() for place in empty._windows())]))


@functools.cache
def _leg(sites: tuple[Site, ...]) -> tuple[Charges, int]:
    return charges_of(tuple(site.kind for site in sites)), math.prod(site.phonon_states for site in sites)


def bond_of(charges: ArrayLike) -> Charges:
    """Build a bond from the ascending charges of its states."""
    return np.array(np.unique(charges, return_counts=True), np.int64)


class State:
    """The state is `norm` times the product of its tensors. Neither they nor their list change in place.

    It is given by its tensors or in its flat form, and builds the other only when that is asked for. So the steps of an
    evolution spend little time in Python, where threads must take turns.
    """

    def __init__(self, tensors: list[Tensor], schmidt: list[Array], norm: float = 1.0) -> None:
        self.tensors, self.schmidt, self.norm = tensors, schmidt, norm

    @classmethod
    def product(cls, sites: Sequence[Site], vectors: Sequence[Array]) -> "State":
        """Build a product state of normalised vectors, each of which has a definite charge."""
        gains = [
            site.kind.value[np.argmax(vector) // site.phonon_states]
            for site, vector in zip(sites, vectors, strict=True)
        ]
        bonds = [bond_of([charge]) for charge in np.r_[0, np.cumsum(gains)]]
        tensors = [
            Tensor.of_dense(np.reshape(vector, (1, -1, 1)), site, *bonds[place : place + 2])
            for place, (site, vector) in enumerate(zip(sites, vectors, strict=True))
        ]
        return cls(tensors, [np.ones(1)] * len(sites))

    @classmethod
    def of_flat(cls, arrays: FlatState, norm: float) -> "State":
        state = cls.__new__(cls)
        state.flat, state.norm = arrays, norm
        return state

    @functools.cached_property
    def tensors(self) -> list[Tensor]:
        data, bonds, _, starts, _ = self.flat
        of_data, of_bonds, _ = map(itertools.pairwise, starts.tolist())
        lefts = [bonds[start:end].reshape(2, -1) for start, end in of_bonds]
        return [
            Tensor(data[start:end], (site,), left, right)
            for site, (start, end), left, right in zip(self.sites, of_data, lefts, lefts[1:], strict=False)
        ]

    @functools.cached_property
    def schmidt(self) -> list[Array]:
        """These are the Schmidt values of the bond to the left of each tensor."""
        _, _, values, starts, _ = self.flat
        return [values[start:end] for start, end in itertools.pairwise(starts[2, :-1].tolist())]

    @functools.cached_property
    def flat(self) -> FlatState:
        """The kernels take the state in this form, which flat.py describes."""
        data = [tensor.data for tensor in self.tensors]
        bonds = [tensor.left.ravel() for tensor in self.tensors] + [self.tensors[-1].right.ravel()]
        sizes = [0, *map(len, data), 0], [0, *map(len, bonds)], [0, *map(len, self.schmidt), 0]
        schmidt = np.concatenate(self.schmidt, dtype=data[0].real.dtype)
        sites = _flat_sites(tensor.sites[0] for tensor in self.tensors)
        return np.concatenate(data), np.concatenate(bonds), schmidt, np.cumsum(sizes, axis=1), sites

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self.tensors, self.schmidt, self.norm)  # Other ranks need no second copy.

    @property
    def dtype(self) -> np.dtype:
        return self.flat[0].dtype

    @property
    def sites(self) -> list[Site]:
        return list(_sites_of(self.flat[4].tobytes()))

    @property
    def bond_dimension(self) -> int:
        return int(np.diff(self.flat[3][2, :-1]).max())

    @property
    def size(self) -> int:
        return self.flat[0].size

    @property
    def checksum(self) -> str:
        """This tells states apart in the names of checkpoint entries."""
        return f"{zlib.crc32(b''.join(tensor.data.tobytes() for tensor in self.tensors)):08x}"

    def _flat_as(self, dtype: DTypeLike) -> FlatState:
        data, bonds, schmidt, starts, sites = self.flat
        data = data.astype(dtype, copy=False)
        return data, bonds, schmidt.astype(data.real.dtype, copy=False), starts, sites

    def copy(self, dtype: DTypeLike = complex) -> "State":
        return State.of_flat(self._flat_as(dtype), self.norm)

    def with_norm(self, norm: float) -> "State":
        return State.of_flat(self.flat, norm)

    def under(self, gates: FlatGates, limits: Charges | None = None, least_weight: float = 0.0) -> "State":
        """Apply the gates in turn. Any on several sites need the limit of the bond to the left of each place."""
        limits = np.zeros(0, np.int64) if limits is None else limits
        arrays, norm = _run(flat.under_gates, self.flat, gates, limits, least_weight, False)
        return State.of_flat(arrays, self.norm * norm)

    def times(self, name: str, place: int, mean: float = 0.0) -> "State":
        """Apply an operator, less a `mean`. The result is not canonical."""
        return self.under(flat_gates([LocalOperator.named(name, place, self.sites[place], mean)], self.dtype))

    def resized(self, phonon_states: Mapping[int, int]) -> "State":
        """Return the state with these numbers of phonon states at some places."""
        changes = [
            LocalOperator(place, np.eye(count, given), (Site(Kind.OSCILLATOR, count),))
            for place, count in phonon_states.items()
            if count != (given := self.sites[place].phonon_states)
        ]
        return self.under(flat_gates(changes, self.dtype)) if changes else self

    def canonical(self, truncation: Truncation = EXACT) -> "State":
        """Restore the canonical form after an operation that was not unitary. A state that vanishes gets the norm 0."""
        limits = np.full(len(self.sites), truncation.bond_dimension)
        arrays, norm = _run(flat.under_gates, self._flat_as(complex), _NO_GATES, limits, truncation.least_weight, True)
        return State.of_flat(arrays, self.norm * norm) if norm else self.with_norm(0.0)

    def populations(self) -> Array:
        """Return the probability of each phonon number as [place, number], with zeros beyond a site's states."""
        return _run(flat.populations, self.flat)

    def packed(self) -> dict[str, Any]:
        """Return the state as a few arrays, for a checkpoint."""
        bonds = [*(tensor.left for tensor in self.tensors), self.tensors[-1].right]
        return {
            "data": np.concatenate([tensor.data for tensor in self.tensors]),
            "sizes": np.array([tensor.data.size for tensor in self.tensors]),
            "sites": np.array([(_KINDS.index(site.kind), site.phonon_states) for site in self.sites]),
            "bonds": np.concatenate(bonds, axis=1),
            "sectors": np.array([bond.shape[1] for bond in bonds]),
            "schmidt": np.concatenate(self.schmidt),
            "norm": self.norm,
        }

    @classmethod
    def unpacked(cls, entries: Mapping[str, Any]) -> "State":
        def parts(name: str, sizes: ArrayLike) -> list[NDArray]:
            return [part.copy() for part in np.split(entries[name], np.cumsum(sizes)[:-1], axis=-1)]

        bonds, sites = parts("bonds", entries["sectors"]), entries["sites"].tolist()
        tensors = [
            Tensor(data, (Site(_KINDS[kind], phonons),), *bonds[place : place + 2])
            for place, (data, (kind, phonons)) in enumerate(zip(parts("data", entries["sizes"]), sites, strict=True))
        ]
        return cls(tensors, parts("schmidt", [bond[1].sum() for bond in bonds[:-1]]), entries["norm"])


_NO_GATES = flat_gates([], complex)


def _run(function: Any, state: FlatState, *arguments: Any) -> Any:
    return kernel(function, state[0].dtype.type.__name__)(state, *arguments)


@functools.lru_cache(maxsize=32)
def _flat_terms(terms: tuple[Term, ...], sites: tuple[Site, ...], dtype: np.dtype) -> tuple[FlatGates, Charges, Any]:
    """Return the factors of all terms, the table of the terms, and their strengths. Each factor has one of `sites`."""
    factors, table = list[LocalOperator](), []
    matrices: dict[tuple[str, Site], LocalOperator] = {}
    for term in terms:
        first = len(factors)
        own = zip(term.factors, sites[first : first + len(term.factors)], strict=True)
        for (name, place), site in reversed(list(own)):
            if (name, site) not in matrices:
                matrices[name, site] = LocalOperator.named(name, place, site)
            factors.append(matrices[name, site]._replace(place=place))
        table.append((min(term.sites, default=0), max(term.sites, default=-1) + 1, first, len(factors)))
    return flat_gates(factors, dtype), np.array(table, np.int64), np.array([term.strength for term in terms])


def elements(bra: State, terms: Sequence[Term], ket: State) -> NDArray[np.complex128]:
    """Return ⟨bra|term|ket⟩ for each of many local terms, at about the cost of two overlaps.

    A term without factors gives its strength times the overlap.
    """
    every = ket.sites
    sites = tuple(every[place] for term in terms for _, place in term.factors)
    factors, table, strengths = _flat_terms(tuple(terms), sites, ket.dtype)
    return bra.norm * ket.norm * strengths * _run(flat.elements, bra._flat_as(ket.dtype), ket.flat, factors, table)


def overlap(bra: State, ket: State) -> complex:
    return complex(elements(bra, [Term(1.0, ())], ket)[0])
