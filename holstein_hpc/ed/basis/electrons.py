"""Electrons on a ring, with or without spin, in a real basis of Bloch sums.

|r,K⟩ = p^{-1/2} Σ_{a<p} e^{iKa} T^a |r⟩ for a site pattern r of period p, which places both spins. The density
operator ρ_q only shifts K, so the coupling to plane-wave phonons is diagonal in r, as U is.

Θ, inversion times complex conjugation, commutes with
H and with every c_k, so they are real on Θ-invariant states. A pattern and its mirror image share two
coordinates, Re z and Im z of (z|r,K⟩ + Θ z|r,K⟩)/√2. A pattern that is its own mirror image has one coordinate.
The pairs come first. A coordinate whose period does not fit K is *dead*: it stays zero.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .counting import Filling, necklaces, row_layout
from .orbits import LOCATION, TERM, Blocks, fill_blocks, find_orbits, list_terms
from .spin import Images, Indices, arrangements


class ElectronBasis:
    """Without spin, the second spin is there but empty."""

    def __init__(self, sites: int, filling: Filling, antiperiodic: bool) -> None:
        self.sites, self.filling, self.antiperiodic = sites, filling, antiperiodic
        self.width, self.chunk = row_layout(sites, filling)
        self.spins = up, down = [arrangements(sites, n, antiperiodic) for n in (*filling, 0)[:2]]
        self._located, found = (
            np.zeros(up.count * down.count, LOCATION),
            np.empty((necklaces(sites, filling), 3), np.int64),
        )
        self.patterns = find_orbits(*up.translated(), *down.translated(), self._located, found)
        self.period, self._period_sign = found[:, 1].copy(), found[:, 2].copy()
        # For each spin, the arrangements that the patterns use, and which of them each pattern has.
        self._used, self._uses = zip(
            *(
                _distinct(part, spin.count)
                for part, spin in zip(np.divmod(found[:, 0], down.count), self.spins, strict=True)
            ),
            strict=True,
        )
        (a, a_sign), (b, b_sign) = (
            [part[uses] for part in spin.reflected(used)]
            for spin, used, uses in zip(self.spins, self._used, self._uses, strict=True)
        )
        mirrored = self._located[a * down.count + b]
        self._mirror, self._mirror_shift = mirrored["pattern"].copy(), mirrored["shift"].copy()
        self._mirror_sign = mirrored["sign"] * a_sign * b_sign
        index = np.arange(self.patterns)
        self._paired, self._symmetric = index[index < self._mirror], index[index == self._mirror]
        self.paired_width = 2 * len(self._paired)
        self._pattern_of_coordinate = np.concatenate([np.repeat(self._paired, 2), self._symmetric])
        self._coordinate = np.empty(self.patterns, np.int32)  # the first of a pattern's
        self._coordinate[self._paired] = self._coordinate[self._mirror[self._paired]] = 2 * np.arange(len(self._paired))
        self._coordinate[self._symmetric] = np.arange(self.paired_width, self.patterns)
        self._pair = self._coordinate & ~1  # the first coordinate of its block
        self._leaders = np.concatenate([self._paired, self._symmetric])  # Θ gives the terms of the mirror images

    def wavenumber(self, momentum: int, phonon_momentum: int) -> float:
        """K of the electrons. It is not reduced modulo 2π, as the basis depends on K/2."""
        halves = 2 * (momentum - phonon_momentum) + (self.antiperiodic and sum(self.filling) % 2)
        return np.pi * halves / self.sites

    def _phases(self, wavenumber: float) -> NDArray[np.complex128]:
        """e^{−iKa} for a = 0…N."""
        return np.exp(-1j * wavenumber * np.arange(self.sites + 1))

    def _fits(self, wavenumber: float, patterns: Indices | slice = slice(None)) -> NDArray[np.bool_]:
        around = self._phases(wavenumber).real[self.period[patterns]] * self._period_sign[patterns]
        return around > np.cos(np.pi / self.sites / 2)

    def _by_coordinate(self, of_patterns: NDArray) -> NDArray:
        return np.pad(of_patterns[self._pattern_of_coordinate], (0, self.width - self.patterns))

    def alive(self, wavenumber: float) -> NDArray[np.bool_]:
        """Which coordinates stand for a state."""
        return self._by_coordinate(self._fits(wavenumber))

    @functools.cached_property
    def _classes(self) -> tuple[Indices, NDArray[np.int32]]:
        """One pattern of each class, and each pattern's class. The patterns of a class have the same `_to_bloch`."""
        index = np.arange(self.patterns)
        leader, role = np.minimum(index, self._mirror), np.sign(index - self._mirror) + 1
        signs = self._mirror_sign[leader] > 0, self._period_sign > 0
        traits = role, self._coordinate % 2, *signs, self._mirror_shift[leader], self.period
        code = np.ravel_multi_index(traits, (3, 2, 2, 2, self.sites, self.sites + 1))
        _, examples, classes = np.unique(code, return_index=True, return_inverse=True)
        return examples, classes.astype(np.int32)

    def _to_bloch(self, wavenumber: float) -> NDArray[np.complex128]:
        """The amplitude of |r,K⟩ in the two coordinates of its block, as [class of r, 2]."""
        patterns = self._classes[0]
        mirror = self._mirror[patterns]
        leader, single = np.minimum(patterns, mirror), np.flatnonzero(patterns == mirror)
        sign, shift, pair = self._mirror_sign[leader], self._mirror_shift[leader], np.sqrt(0.5) * np.array([1, 1j])
        amplitudes = np.zeros((len(patterns), 2), complex)
        amplitudes[patterns < mirror] = pair
        amplitudes[patterns > mirror] = np.outer(sign * self._phases(wavenumber)[shift], pair.conj())[patterns > mirror]
        half_phase = np.sqrt(sign + 0j) * self._phases(wavenumber / 2)[shift]
        amplitudes[single, self._coordinate[patterns[single]] % 2] = half_phase[single]
        return amplitudes * self._fits(wavenumber, patterns)[:, None]

    def _blocks(self, terms: Any, factors: NDArray, before: float, target: "ElectronBasis", after: float) -> Blocks:
        """The real matrix of Σ factors[place] · term, from momentum `before` to momentum `after` in `target`."""
        (own, own_classes), (other, other_classes) = self._classes, target._classes
        weights = np.sqrt(self.period[own]) * np.where(self._mirror[own] == own, 1, 2)
        columns = self._to_bloch(before) * weights[:, None], own_classes
        rows = target._to_bloch(after) / np.sqrt(target.period[other, None]), other_classes
        values = np.empty((len(terms), 4))
        fill_blocks(terms, factors.astype(complex), self._phases(after), columns, rows, values)
        return Blocks(self._pair[terms["source"]], target._pair[terms["target"]], values)

    def _terms(self, images: Callable[[int], Images], acting: list[int], target: "ElectronBasis") -> Any:
        """Of an operator whose `images` for each acting spin are those of the arrangements in use."""
        tables, uses = [images(spin) for spin in acting], [spin_uses[self._leaders] for spin_uses in self._uses]
        slots, starts = (
            max(table.sign.shape[1] for table in tables),
            np.cumsum([0, *(len(table.sign) for table in tables)]),
        )
        joined = tuple(
            np.vstack([np.pad(part, [(0, 0), (0, slots - part.shape[1])]) for part in parts])
            for parts in zip(*tables, strict=True)
        )
        rows = np.array([start + uses[spin] for start, spin in zip(starts, acting, strict=False)])
        strides = np.array([target.spins[1].count, 1])
        others = np.array([self._used[1 - spin][uses[1 - spin]] * strides[1 - spin] for spin in acting])
        terms = np.empty(np.count_nonzero(joined[1], axis=1)[rows].sum(), TERM)
        list_terms(
            self._leaders,
            rows,
            others,
            strides[acting],
            tuple(map(np.ascontiguousarray, joined)),
            target._located,
            terms,
        )
        return terms

    def _occupations(self, spin: int) -> NDArray[np.int8]:
        return self.spins[spin].occupations(self._used[spin])[self._uses[spin]]

    @functools.cached_property
    def _doubles(self) -> Indices:
        if not self.spins[1].electrons:
            return np.zeros(self.patterns, np.int64)
        return (self._occupations(0) & self._occupations(1)).sum(axis=1)

    def doubles(self) -> Indices:
        """The number of doubly occupied sites of each coordinate."""
        return self._by_coordinate(self._doubles)

    @functools.cached_property
    def _hops(self) -> Any:
        """Σ_j c†_{j±1} c_j of both spins with the direction ±1 as the place, and Σ_j n_j↑ n_j↓ with the place 0."""

        def images(spin: int) -> Images:
            hops, used = self.spins[spin].hops(self._used[spin]), self._used[spin]
            if spin == 0 or not self.spins[1].electrons:
                return hops
            return Images(*(np.column_stack(pair) for pair in zip(hops, (used, 0 * used + 1, 0 * used), strict=True)))

        terms = self._terms(images, [0, 1], self)
        diagonal = np.flatnonzero(terms["place"] == 0)
        terms["amplitude"][diagonal] = self._doubles[self._leaders[: len(diagonal)]]
        return terms

    def energy(self, wavenumber: float, hopping: float, hubbard_u: float) -> Blocks:
        """−t Σ_j (c†_{j+1} c_j + h.c.) + U Σ_j n_j↑ n_j↓."""
        return self._blocks(self._hops, np.array([hubbard_u, -hopping, -hopping]), wavenumber, self, wavenumber)

    def current(self, wavenumber: float, hopping: float) -> Blocks:
        """it Σ_j (c†_{j+1} c_j − h.c.)."""
        return self._blocks(self._hops, 1j * hopping * np.array([0, 1, -1]), wavenumber, self, wavenumber)

    def transfer(self, target: "ElectronBasis", k: float, before: float, after: float) -> Blocks:
        """c†_k = N^{-1/2} Σ_j e^{ikj} c†_j of the spin of which `target` has one more; or c_k, if one fewer."""
        change = sum(target.filling) - sum(self.filling)
        factors = np.exp(1j * change * k * np.arange(self.sites)) / np.sqrt(self.sites)
        return self._blocks(_flips(self, target), factors, before, target, after)

    def density_factors(self) -> NDArray[np.complex128]:
        """What ρ_q = Σ_j e^{iqj} n_j multiplies each coordinate by, for q = 2πδ/N, as [δ + N − 1, coordinate]."""
        steps, patterns = np.arange(1 - self.sites, self.sites), self._pattern_of_coordinate
        waves = self.sites * np.fft.ifft(self._occupations(0)[patterns] + self._occupations(1)[patterns], axis=1)
        factors = np.zeros((len(steps), self.width), complex)
        factors[:, : self.patterns] = waves.T[steps]
        # Seen from its mirror axis, a symmetric pattern has a real ρ_q.
        single = factors[:, self.paired_width : self.patterns]
        single[:] = (
            single * np.exp(1j * np.pi * np.outer(steps, self._mirror_shift[self._symmetric]) / self.sites)
        ).real
        factors[np.abs(factors) < 1e-11] = 0
        return factors

    def turn_signs(self) -> Indices:
        """What each coordinate of one and the same state is multiplied by when K grows by 2π."""
        return self._by_coordinate(
            np.where(self._mirror == np.arange(self.patterns), 1 - 2 * (self._mirror_shift % 2), 1)
        )


def _distinct(indices: Indices, count: int) -> tuple[Indices, Indices]:
    """Like np.unique with its inverse, for indices below `count`, but without sorting."""
    present = np.bincount(indices, minlength=count) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[indices]


@functools.lru_cache(maxsize=2)
def _flips(source: ElectronBasis, target: ElectronBasis) -> Any:
    spin = int(source.filling[0] == target.filling[0])
    return source._terms(lambda spin: source.spins[spin].flips(source._used[spin], target.spins[spin]), [spin], target)


@functools.lru_cache(maxsize=5)
def electron_basis(sites: int, filling: Filling, antiperiodic: bool) -> ElectronBasis:
    return ElectronBasis(sites, filling, antiperiodic)
