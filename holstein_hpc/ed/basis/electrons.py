"""Spinless electrons on a ring, in a real basis of Bloch sums.

|r,K⟩ = p^{-1/2} Σ_{a<p} e^{iKa} T^a |r⟩ for a site pattern r of period p. The density operator ρ_q only shifts
K, so the coupling to plane-wave phonons is diagonal in r. Θ, inversion times complex conjugation, commutes with
H and with every c_k, so they are real on Θ-invariant states. A pattern and its mirror image share two
coordinates, Re z and Im z of (z|r,K⟩ + Θ z|r,K⟩)/√2. A pattern that is its own mirror image has one coordinate.
The pairs come first. A coordinate whose period does not fit K is *dead*: it stays zero.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...model import Holstein
from .counting import row_layout


class _Terms(NamedTuple):
    """An operator takes pattern `source` to amplitude · T^shift |target⟩, acting at `place`."""

    source: NDArray[np.int64]
    target: NDArray[np.int64]
    shift: NDArray[np.int64]
    amplitude: NDArray[np.int64]
    place: NDArray[np.int64]


def _collect(terms: list[tuple[int, int, int, int, int]]) -> _Terms:
    return _Terms(*np.array(terms, np.int64).reshape(-1, 5).T)


def _parity(count: int) -> int:
    return 1 - 2 * (count % 2)


class ElectronBasis:
    """Patterns are Python integers with one bit a site, so the ring can have any length."""

    def __init__(self, sites: int, electrons: int, antiperiodic: bool) -> None:
        self.sites, self.electrons, self.antiperiodic = sites, electrons, antiperiodic
        self.width, self.chunk = row_layout(sites, electrons)
        self._seam_sign = _parity(electrons - 1 + antiperiodic)  # for an electron that crosses the seam
        self._located: dict[int, tuple[int, int, int]] = {}
        self.patterns: list[int] = []
        orbits = [self._add_orbit(pattern) for pattern in self._all_patterns() if pattern not in self._located]
        self.period, self._period_sign = np.array(orbits).T
        self._mirror, self._mirror_shift, self._mirror_sign = np.array(
            [self._reflect(pattern) for pattern in self.patterns]
        ).T
        index = np.arange(len(self.patterns))
        self._paired = index[index < self._mirror]
        self._symmetric = index[index == self._mirror]
        self.paired_width = 2 * len(self._paired)
        self._pattern_of_coordinate = np.concatenate([np.repeat(self._paired, 2), self._symmetric])

    def _all_patterns(self) -> Iterator[int]:
        """At least one pattern of each orbit: those with an electron on site 0."""
        for others in itertools.combinations(range(1, self.sites), max(self.electrons - 1, 0)):
            yield sum(1 << site for site in others) + (self.electrons > 0)

    def _add_orbit(self, pattern: int) -> tuple[int, int]:
        """Record |moved⟩ = sign · T^shift |pattern⟩ along the orbit. Returns its period and closing sign."""
        moved, shift, sign = pattern, 0, 1
        while shift == 0 or moved != pattern:
            self._located[moved] = (len(self.patterns), shift, sign)
            moved, shift = moved << 1, shift + 1
            if moved >> self.sites:
                moved, sign = moved - (1 << self.sites) + 1, sign * self._seam_sign
        self.patterns.append(pattern)
        return shift, sign

    def _occupied(self, pattern: int) -> list[int]:
        return [site for site in range(self.sites) if pattern >> site & 1]

    def _reflect(self, pattern: int) -> tuple[int, int, int]:
        """Locate the image of a pattern under j → −j."""
        moving = [site for site in self._occupied(pattern) if site]
        index, shift, sign = self._located[sum(1 << self.sites - site for site in moving) + (pattern & 1)]
        return (
            index,
            shift,
            sign * _parity(len(moving) * (len(moving) - 1) // 2 + len(moving) * self.antiperiodic),
        )

    def wavenumber(self, momentum: int, phonon_momentum: int) -> float:
        """K of the electrons. It is not reduced modulo 2π, as the basis depends on K/2."""
        halves = 2 * (momentum - phonon_momentum) + (self.antiperiodic and self.electrons % 2)
        return np.pi * halves / self.sites

    def _fits(self, wavenumber: float) -> NDArray[np.bool_]:
        return np.abs(np.exp(1j * wavenumber * self.period) * self._period_sign - 1) < 1e-8

    def alive(self, wavenumber: float) -> NDArray[np.bool_]:
        """Which coordinates stand for a state."""
        return np.pad(self._fits(wavenumber)[self._pattern_of_coordinate], (0, self.width - len(self.patterns)))

    def _to_bloch(self, wavenumber: float) -> scipy.sparse.csr_array:
        """The isometry from real coordinates to amplitudes of the |r,K⟩."""
        half_phase = np.sqrt(self._mirror_sign + 0j) * np.exp(-0.5j * wavenumber * self._mirror_shift)
        own, image = self._paired, self._mirror[self._paired]
        real, root = 2 * np.arange(len(own)), np.full(len(own), np.sqrt(0.5))
        mirrored = root * half_phase[own] ** 2
        rows = np.concatenate([own, own, image, image, self._symmetric])
        columns = np.concatenate([real, real + 1, real, real + 1, np.arange(self.paired_width, len(self.patterns))])
        values = np.concatenate([root, 1j * root, mirrored, -1j * mirrored, half_phase[self._symmetric]])
        values *= self._fits(wavenumber)[rows]
        return scipy.sparse.csr_array((values, (rows, columns)), shape=(len(self.patterns), self.width))

    def _matrix(
        self, terms: _Terms, factors: NDArray, before: float, target: "ElectronBasis", after: float
    ) -> scipy.sparse.csr_array:
        """The real matrix of Σ factor · term, from momentum `before` to momentum `after` in `target`."""
        norms = np.sqrt(self.period[terms.source] / target.period[terms.target])
        values = factors * terms.amplitude * norms * np.exp(-1j * after * terms.shift)
        shape = (len(target.patterns), len(self.patterns))
        bloch = scipy.sparse.csr_array((values, (terms.target, terms.source)), shape=shape)
        matrix = scipy.sparse.csr_array((target._to_bloch(after).conj().T @ bloch @ self._to_bloch(before)).real)
        matrix.data[np.abs(matrix.data) < 1e-13] = 0
        matrix.eliminate_zeros()
        return matrix

    @functools.cached_property
    def _hops(self) -> _Terms:
        """Σ_j c†_{j±1} c_j, with the direction ±1 as the place."""
        terms = []
        for source, pattern in enumerate(self.patterns):
            for site, direction in itertools.product(self._occupied(pattern), (1, -1)):
                goal = (site + direction) % self.sites
                if not pattern >> goal & 1:
                    target, shift, sign = self._located[pattern ^ 1 << site ^ 1 << goal]
                    seam = self._seam_sign if goal != site + direction else 1
                    terms.append((source, target, shift, sign * seam, direction))
        return _collect(terms)

    def hopping(self, wavenumber: float) -> scipy.sparse.csr_array:
        """−Σ_j (c†_{j+1} c_j + h.c.)."""
        return self._matrix(self._hops, np.array(-1.0), wavenumber, self, wavenumber)

    def current(self, wavenumber: float) -> scipy.sparse.csr_array:
        """i Σ_j (c†_{j+1} c_j − h.c.)."""
        return self._matrix(self._hops, 1j * self._hops.place, wavenumber, self, wavenumber)

    def transfer(self, target: "ElectronBasis", k: float, before: float, after: float) -> scipy.sparse.csr_array:
        """c†_k = N^{-1/2} Σ_j e^{ikj} c†_j if `target` has one electron more, and c_k if it has one fewer."""
        terms = _flips(self, target)
        phases = np.exp(1j * (target.electrons - self.electrons) * k * terms.place)
        return self._matrix(terms, phases / np.sqrt(self.sites), before, target, after)

    def density_factors(self) -> NDArray[np.complex128]:
        """What ρ_q = Σ_j e^{iqj} n_j multiplies each coordinate by, for q = 2πδ/N, as [δ + N − 1, coordinate]."""
        steps = np.arange(1 - self.sites, self.sites)[:, None]
        patterns = self._pattern_of_coordinate
        places = np.array([self._occupied(self.patterns[index]) for index in patterns], float)
        # Seen from its mirror axis, a symmetric pattern has a real ρ_q.
        places += np.where(self._mirror == np.arange(len(self.patterns)), self._mirror_shift / 2, 0)[patterns, None]
        factors = np.zeros((len(steps), self.width), complex)
        for place in places.T:
            factors[:, : len(patterns)] += np.exp(2j * np.pi * steps * place / self.sites)
        factors[np.abs(factors) < 1e-11] = 0
        factors[:, self.paired_width :].imag = 0
        return factors


@functools.lru_cache(maxsize=2)
def _flips(source: ElectronBasis, target: ElectronBasis) -> _Terms:
    """Σ_j c†_j or Σ_j c_j, with j as the place."""
    removing = target.electrons < source.electrons
    terms = []
    for (index, pattern), site in itertools.product(enumerate(source.patterns), range(source.sites)):
        if pattern >> site & 1 == removing:
            flipped, shift, sign = target._located[pattern ^ 1 << site]
            terms.append((index, flipped, shift, sign * _parity((pattern % (1 << site)).bit_count()), site))
    return _collect(terms)


@functools.lru_cache(maxsize=3)
def electron_basis(model: Holstein, electrons: int) -> ElectronBasis:
    return ElectronBasis(model.sites, electrons, model.antiperiodic)
