"""The bare bands of the infinite lattice as densities over the energy, with integrals in closed form.

With V sites, they are the density of states and the transport function of one orbital and spin,

    ρ(ε) = (1/V) Σ_{k,n} δ(ε − ε_nk),        Φ(ε) = (1/V) Σ_{k,n} |⟨nk|v_x|nk⟩|² δ(ε − ε_nk).
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..model.cell import Cell
from ..runtime.records import Array
from . import lattice
from .dyson import find_mu
from .frequencies import Complex
from .piecewise import Piecewise, above_axis
from .tetrahedra import Boxes, bloch_sum

_FAR, _MOMENTS = 3.0, 36  # from so many radii of the bands on, a series with so many moments is exact to rounding
_DEGENERATE = 1e-9  # of the largest hopping
_LINES, _LEAST_SLOPE = 16, 1e-4  # the most lines between two bands; and the slope that stands for a flat band


def derivative(cell: Cell, order: int, axis: int = 0) -> Complex:
    """Return a derivative of H by one component of k, as [cell, a, b]. The orbitals are at their own places."""
    hopping_range, hamiltonian = lattice.bare_hamiltonian(cell)
    x = cell.cartesian(cell.orbitals)[:, axis]
    return hamiltonian * (1j * (cell.cartesian(hopping_range.cells)[:, axis, None, None] + x - x[:, None])) ** order


def squared_velocities(cell: Cell, theta: Array) -> Array:
    """Return |⟨nk|v_x|mk⟩|² as [k, n, m]. Elements between degenerate states count as diagonal."""
    velocity, hamiltonian = bloch_sum(cell, derivative(cell, 1), theta), lattice.bare_hamiltonian(cell)[1]
    if cell.size == 1:
        return velocity.real**2
    bands, states = lattice.eigenstates(bloch_sum(cell, hamiltonian, theta))
    squared = np.abs(states.conj().swapaxes(1, 2) @ velocity @ states) ** 2
    within = squared * (np.abs(bands[:, None] - bands[..., None]) <= _DEGENERATE * np.abs(hamiltonian).max())
    return squared - within + within.sum(axis=2)[..., None] * np.eye(cell.size)


def _stresses(cell: Cell, theta: Array) -> Array:
    """Return ⟨nk|∂²H/∂k_x²|nk⟩ as [k, n]."""
    stress = bloch_sum(cell, derivative(cell, 2), theta)
    if cell.size > 1:
        states = lattice.eigenstates(bloch_sum(cell, lattice.bare_hamiltonian(cell)[1], theta))[1]
        stress = states.conj().swapaxes(1, 2) @ stress @ states
    return np.einsum("knn->kn", stress).real


class Line(NamedTuple):
    """Transitions between the energies ε and slope·ε + offset, with the density of their |v_x|² over ε."""

    slope: float
    offset: float
    density: Piecewise


class _Pair(NamedTuple):
    """Two bands. At each k, the energy of the narrower is slope·ε + rest, if that of the wider is ε."""

    wide: int
    narrow: int
    squared: Array  # |v_x|² between them
    slope: float
    rest: Array


@dataclass(frozen=True, eq=False)
class Bands:
    """The densities ρ and Φ of a cell, and the local Green function that follows from ρ."""

    boxes: Boxes

    @staticmethod
    @functools.lru_cache(maxsize=6)
    def of(cell: Cell, level: int = 0) -> "Bands":
        """Each further `level` has finer momenta and energies, and so tells the error of the one before."""
        return Bands(Boxes.of(cell, level))

    @cached_property
    def dos(self) -> Piecewise:
        """This is ρ(ε), with the norm 1."""
        return self.boxes.density(np.ones(self.boxes.bands.shape))

    @cached_property
    def squared_velocities(self) -> Array:
        """These are |⟨nk|v_x|mk⟩|² at the momenta of the boxes, as [k, n, m]."""
        return self.boxes.at(squared_velocities)

    @cached_property
    def transport(self) -> Piecewise:
        """This is Φ(ε)."""
        return self.boxes.density(np.einsum("knn->kn", self.squared_velocities))

    @cached_property
    def stresses(self) -> Array:
        """These are ⟨nk|∂²H/∂k_x²|nk⟩ as [k, n]. The f-sum is π/2 times their sum over the occupied states."""
        return self.boxes.at(_stresses)

    @cached_property
    def _raised_stress(self) -> Piecewise:
        return self.boxes.density(self.stresses - self.stresses.min())

    def stress(self, functional: Callable[[Piecewise], float]) -> float:
        """Apply a linear functional to the density of the `stresses`, which has both signs."""
        return functional(self._raised_stress) + self.stresses.min() * functional(self.dos)

    def _pairs(self) -> Iterator[_Pair]:
        """Yield the pairs of bands that the current joins."""
        boxes = self.boxes
        volumes = np.bincount(boxes.points[:, -1], boxes.volumes, len(boxes.bands))
        for pair in itertools.combinations(range(boxes.cell.size), 2):
            narrow, wide = sorted(pair, key=lambda band: np.ptp(boxes.bands[:, band]))
            squared, first, second = self.squared_velocities[:, wide, narrow], *boxes.bands[:, [wide, narrow]].T
            if squared @ volumes > 1e-12 * self.squared_velocities.max():
                covariance = np.cov(first, second, aweights=squared * volumes, bias=True)
                slope = covariance[0, 1] / covariance[0, 0] if np.ptp(first) > _DEGENERATE * self._radius else 0.0
                yield _Pair(wide, narrow, squared, slope, second - slope * first)

    @cached_property
    def interband(self) -> list[Line]:
        """The transitions between all pairs of bands, on parallel lines in the plane of their two energies.

        One line is exact for a pair of the honeycomb or the kagome lattice. Others share each k between two lines.
        """
        boxes, lines = self.boxes, []
        for wide, _, squared, slope, rest in self._pairs():
            count = int(_LINES * 2.0**boxes.level * min(float(np.ptp(rest)) / (0.1 * self._radius), 1) ** 0.5 + 0.99)
            offsets = np.linspace(rest.min(), rest.max(), count + 1)
            for offset, hat in zip(offsets, np.eye(count + 1), strict=True):
                density = boxes.density((squared * np.interp(rest, offsets, hat))[:, None], slice(wide, wide + 1))
                if len(density.centres):
                    lines.append(Line(slope if abs(slope) > _LEAST_SLOPE else _LEAST_SLOPE, offset, density))
        return lines

    def joint_densities(self, occupations: Callable[[Array, Array], Array], cuts: Array) -> list[Piecewise]:
        """Return (1/V) Σ_k |⟨nk|v_x|mk⟩|² occupations(ε_n, ε_m) δ(ω − ε_m + ε_n) over ω, for each pair n < m.

        The `cuts` are energies that resolve the occupations. Where ω fixes both energies, a Fermi edge stays sharp.
        Elsewhere it is as wide as a box.
        """
        boxes, densities = self.boxes, []
        for pair in self._pairs():
            lower, upper = boxes.bands[:, sorted([pair.wide, pair.narrow])].T
            if np.ptp(upper - lower) <= _DEGENERATE * self._radius:  # a δ function, which no grid of ω holds
                continue
            if np.ptp(pair.rest) <= _DEGENERATE * self._radius:
                densities.append(self._along_line(pair, occupations, cuts))
            else:
                gaps = replace(boxes, bands=(upper - lower)[:, None], is_critical=np.zeros((len(boxes.sides), 1), bool))
                densities.append(gaps.density((pair.squared * occupations(lower, upper))[:, None]))
        return densities

    def _along_line(self, pair: _Pair, occupations: Callable[[Array, Array], Array], cuts: Array) -> Piecewise:
        """Return the joint density of a pair whose gap is linear in the energy ε of the wider band."""
        density = self.boxes.density(pair.squared[:, None], slice(pair.wide, pair.wide + 1))
        sign, offset = np.sign(pair.narrow - pair.wide), pair.rest.mean()
        energies = np.concatenate([density.ends, cuts, (cuts - offset) / (pair.slope or np.inf)])
        gaps = sign * ((pair.slope - 1) * np.clip(energies, *density.ends[[0, -1]]) + offset)

        def at(omega: Array) -> Array:
            energy = (sign * omega - offset) / (pair.slope - 1)
            lower = np.minimum(energy, energy + sign * omega)
            return density(energy) * occupations(lower, lower + omega) / abs(pair.slope - 1)

        return Piecewise.sampled(np.unique(gaps), at)

    @property
    def critical_energies(self) -> Array:
        """The edges of all bands, and their van Hove singularities."""
        return np.array([self.boxes.nodes[0], *(section[-1] for section in self.boxes.sections)])

    @property
    def edges(self) -> tuple[float, float]:
        """The lowest and the highest energy."""
        return float(self.dos.ends[0]), float(self.dos.ends[-1])

    @cached_property
    def mean(self) -> float:
        return float(self.dos.weights @ self.dos.centres + self.dos.tilts @ self.dos.halves / 3)

    @cached_property
    def _radius(self) -> float:
        return float(np.abs(np.subtract(self.edges, self.mean)).max())

    @cached_property
    def _moments(self) -> Array:
        """These are the moments of (ε − ε̄)/radius."""
        energies, weights = self.dos.quadrature()
        return weights @ np.vander((energies - self.mean) / (self._radius or 1), _MOMENTS, increasing=True)

    @property
    def variance(self) -> float:
        return float(self._moments[2] * self._radius**2)

    def green(self, zeta: ArrayLike) -> Complex:
        """Return G(ζ) = ∫dε ρ(ε)/(ζ − ε) for Im ζ ≥ 0."""
        return self.dos.hilbert(zeta)

    def hybridisation(self, zeta: ArrayLike) -> Complex:
        """Return Δ(ζ) = ζ − ε̄ − 1/G(ζ) for Im ζ ≥ 0. Far from the bands it comes from the moments of ρ."""
        apart = np.atleast_1d(above_axis(zeta)) - self.mean
        is_far, delta = np.abs(apart) > _FAR * self._radius, np.empty(apart.shape, complex)
        x = self._radius / apart[is_far]
        series = np.polynomial.polynomial.polyval(x, self._moments[2:])
        delta[is_far] = self._radius * x * series / (1 + x * x * series)
        delta[~is_far] = apart[~is_far] - 1 / self.green(apart[~is_far] + self.mean)
        return (delta.real + 1j * np.minimum(delta.imag, 0)).reshape(np.shape(zeta))

    def filling(self, mu: float, beta: float | None) -> float:
        """Return the density of one orbital and spin, ∫dε ρ(ε) f(ε − μ). No β stands for T = 0."""
        return float(self.dos.occupied(mu, beta)[1].sum())

    def level_at(self, filling: float, beta: float | None) -> float:
        """Return the μ of that filling. In a gap without carriers it lies in the middle."""
        reach, nudge = self._radius + 1e-9 + 700 / (beta or np.inf), 1e-11 * min(filling, 1 - filling)
        bounds = self.mean - reach, self.mean + reach, 1e-13 * reach
        beside = [find_mu(lambda mu: self.filling(mu, beta), filling + side * nudge, *bounds) for side in (-1, 1)]
        return float(np.mean(np.clip(beside, *bounds[:2])))
