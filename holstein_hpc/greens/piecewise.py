"""A density over the energy that is linear on each of some pieces, and its Hilbert transform in closed form."""

import cmath
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.compiled import inlined, kernel
from ..runtime.records import Array
from .frequencies import Complex

_NEAR = 0.0937  # half a piece over its distance from ζ, above which a logarithm takes the place of its series
THERMAL_POINTS = 5 * np.sinh(np.linspace(-2.8, 2.8, 141))  # βε, in steps of 0.2 near 0
_OFF_AXIS = 1e-150  # the least Im ζ, which picks the branch of that logarithm


@inlined
def _far(apart: complex, half: float) -> tuple[complex, complex]:
    """Return the means of 1/(apart − half·t) and of t/(apart − half·t) over −1 < t < 1, or zeros for a near piece."""
    square = apart.real * apart.real + apart.imag * apart.imag
    inverse = apart.conjugate() * (1 / square if half * half <= _NEAR**2 * square else 0.0)
    x = half * inverse
    y = x * x
    odd = inverse * x * (1 / 3 + y * (1 / 5 + y * (1 / 7 + y * (1 / 9 + y * (1 / 11 + y * (1 / 13))))))
    return inverse + x * odd, odd


def _hilbert(zeta: Complex, centres: Array, halves: Array, weights: Array, tilts: Array, least: float) -> Complex:
    values = np.zeros(len(zeta), np.complex128)
    for point, z in enumerate(zeta):
        real = imaginary = 0.0
        for piece in range(len(centres)):  # with no branch, so that it is vectorised
            even, odd = _far(z - centres[piece], halves[piece])
            real += weights[piece] * even.real + tilts[piece] * odd.real
            imaginary += weights[piece] * even.imag + tilts[piece] * odd.imag
        values[point] = complex(real, imaginary)
        for piece in range(len(centres)):
            apart, half = z - centres[piece], halves[piece]
            if half * half > _NEAR**2 * (apart.real * apart.real + apart.imag * apart.imag):
                rounding = 1e-11 * abs(z.real) + least  # at a common end, the logarithms of two pieces must cancel
                if abs(abs(apart.real) - half) < rounding:
                    apart = complex(apart.real, max(apart.imag, rounding))
                logarithm = cmath.log((apart + half) / (apart - half))
                even = complex(logarithm.real, -abs(logarithm.imag)) * (0.5 / half)
                values[point] += weights[piece] * even + tilts[piece] * (apart * even - 1) * (1 / half)
    return values


def above_axis(zeta: ArrayLike) -> Complex:
    """Return ζ + i0."""
    return np.real(zeta) + 1j * np.maximum(np.imag(zeta), _OFF_AXIS)


def gauss_points(ends: Array) -> Array:
    """Return Gauss's two points of each cell, as [point, cell]. The weight of either is half of the cell."""
    return ends[:-1] + np.diff(ends) * (1 + np.array([[-1], [1]]) / np.sqrt(3)) / 2


@dataclass(frozen=True, eq=False)
class Piecewise:
    """On each piece ε = centre + half·t with |t| < 1, the density is (weight + tilt·t)/(2 half).

    A piece with no width is a δ function. The pieces ascend.
    """

    centres: Array
    halves: Array
    weights: Array
    tilts: Array

    @classmethod
    def through(cls, points: Array, values: Array) -> "Piecewise":
        """Return the polygon through these values."""
        halves = np.diff(points) / 2
        return cls(points[:-1] + halves, halves, halves * (values[1:] + values[:-1]), halves * np.diff(values))

    @classmethod
    def sampled(cls, ends: Array, function: Callable[[Array], Array]) -> "Piecewise":
        """Return the lines through a function at Gauss's two points of each piece. It may jump at their ends."""
        halves = np.diff(ends) / 2
        left, right = function(gauss_points(ends)) * halves
        kept = left + right != 0
        return cls(*(part[kept] for part in (ends[:-1] + halves, halves, left + right, np.sqrt(3) * (right - left))))

    def hilbert(self, zeta: ArrayLike) -> Complex:
        """Return ∫dε density(ε)/(ζ − ε) for Im ζ ≥ 0."""
        pieces, least = (self.centres, self.halves, self.weights, self.tilts), 1e-7 * self._narrowest
        return kernel(_hilbert)(np.ravel(above_axis(zeta)), *pieces, least).reshape(np.shape(zeta))

    @cached_property
    def _narrowest(self) -> float:
        return float(self.halves[self.halves > 0].min(initial=1.0))

    def __call__(self, energy: ArrayLike) -> Array:
        """Return the density without its δ functions."""
        wide = self.halves > 0
        if not wide.any():
            return np.zeros(np.shape(energy))
        centres, halves, weights, tilts = (part[wide] for part in (self.centres, self.halves, self.weights, self.tilts))
        piece = np.minimum(np.searchsorted(centres + halves, energy), len(centres) - 1)
        t = (energy - centres[piece]) / halves[piece]
        return (np.abs(t) <= 1 + 1e-9) * (weights[piece] + tilts[piece] * t) / (2 * halves[piece])

    @cached_property
    def ends(self) -> Array:
        """The ends of all pieces, in ascending order."""
        return np.unique([self.centres - self.halves, self.centres + self.halves])

    @cached_property
    def _support(self) -> tuple[Array, Array]:
        return self.centres - self.halves, np.maximum.accumulate(self.centres + self.halves)

    def gap_to(self, energy: Array) -> Array:
        """Return the distance to the nearest piece."""
        lows, highs = self._support
        above = np.searchsorted(lows, energy)
        gap = np.minimum(np.append(lows, np.inf)[above] - energy, energy - np.append(-np.inf, highs)[above])
        return np.where(gap > 1e-14 * np.abs(energy), gap, 0.0)

    def broadened(self, zeta: Complex) -> Array:
        """Return ∫dε density(ε) A(ε, ζ), with the Lorentzian A = −Im 1/(π(ζ − ε))."""
        return np.where((zeta.imag > 0) | (self.gap_to(zeta.real) == 0), -self.hilbert(zeta).imag / np.pi, 0.0)

    def quadrature(self, cuts: ArrayLike = (), order: int = 4) -> tuple[Array, Array]:
        """Return Gauss's energies and weights for ∫dε density(ε) …, with the pieces divided at the `cuts`."""
        ends, (nodes, shares) = np.union1d(self.ends, cuts), np.polynomial.legendre.leggauss(order)
        halves, is_pole = np.diff(ends)[:, None] / 2, self.halves == 0
        energies = (ends[:-1, None] + halves * (1 + nodes)).ravel()
        weights = (halves * shares).ravel() * self(energies)
        return np.append(energies, self.centres[is_pole]), np.append(weights, self.weights[is_pole])

    def thermal_cuts(self, mu: float, beta: float) -> Array:
        """Return energies that resolve f(ε − μ). Its tails count from the nearest states, if μ lies in a gap."""
        if not len(self.ends):
            return np.array([mu])
        nearest = self.ends[np.clip(np.searchsorted(self.ends, mu) - np.arange(2), 0, len(self.ends) - 1)]
        centres = nearest if self.gap_to(np.array(mu)) else [mu]
        return np.unique(np.add.outer(centres, THERMAL_POINTS / beta))

    def occupied(self, mu: float, beta: float | None) -> tuple[Array, Array]:
        """Return the energies and weights for ∫dε density(ε) f(ε − μ) …, where no β stands for T = 0."""
        from scipy.special import expit

        if beta is None or np.isinf(beta):
            energies, weights = self.quadrature([mu])
            return energies, weights * np.heaviside(mu - energies, 0.5)
        energies, weights = self.quadrature(self.thermal_cuts(mu, beta))
        return energies, weights * expit(beta * (mu - energies))
