"""The integral of Kubo's bubble for a local self-energy, in which that over the bare energy ε has a closed form.

With ζ = ν + μ − Σ(ν), the spectral function is A(ε,ν) = −Im 1/(π(ζ − ε)). If H is the Hilbert transform of Φ, then

    ∫dε Φ(ε) A(ε,ν) A(ε,ν′) = Re[ (H − H′)/(ζ − ζ′) − (H − H′*)/(ζ − ζ′*) ]/2π².

The two terms cancel where A is small, which is where one carrier's Boltzmann factor is large. So the kernel works with
a form in which they have been subtracted by hand.
"""

import math
from typing import NamedTuple

import numpy as np

from ...greens.frequencies import Complex
from ...greens.piecewise import Piecewise
from ...runtime.compiled import inlined, kernel
from ...runtime.records import Array

# The columns of a table: Re ζ, Im ζ, Re H, −Im H, Re ∂H/∂ζ, the distance from the band, and ∫dε Φ/|ζ − ε|⁴ outside it.
_X, _GAMMA, _REAL, _DAMPING, _SLOPE, _GAP, _TAIL = range(7)
_STEP = 0.25  # the most by which ζ − ζ′* changes in a step of ν, over its size
_SLIVER = 1e-13  # of ν and ζ: in a narrower interval, ζ − ζ′ is lost to rounding
_FROZEN = 1e100  # the β that stands for T = 0


class Table(NamedTuple):
    """What the overlap needs of one of its two spectral functions. It is linear between the frequencies."""

    nu: Array
    values: Array  # [ν, column]

    @classmethod
    def of(cls, density: Piecewise, nu: Array, zeta: Complex) -> "Table":
        gap, hilbert, tail = density.gap_to(zeta.real), density.hilbert(zeta), np.zeros(len(nu))
        step = 0.01 * np.hypot(gap, zeta.imag) + 1e-7 * np.ptp(density.ends) + 1e-12 * np.abs(zeta) + 1e-100
        slope = (density.hilbert(zeta + step) - density.hilbert(zeta - step)).real / (2 * step)
        energies, weights = density.quadrature(order=2)
        for rows in np.array_split(outside := np.flatnonzero(gap > 0), 1 + len(outside) // 100):
            tail[rows] = np.square(1 / ((zeta.real[rows, None] - energies) ** 2 + zeta.imag[rows, None] ** 2)) @ weights
        damping = np.where((zeta.imag > 0) | (gap == 0), -hilbert.imag, 0.0)
        return cls(nu, np.column_stack([zeta.real, zeta.imag, hilbert.real, damping, slope, gap, tail]))


@inlined
def _overlap(one: Array, other: Array, x: float, real: float) -> float:
    """Return 2π² ∫dε Φ A A′ from a row of each table, with x = Re(ζ − ζ′) and `real` = Re(H − H′)."""
    size = math.sqrt(x * x + (one[_GAMMA] + other[_GAMMA]) ** 2)
    if size == 0:
        return 0.0
    if size < 0.2 * min(one[_GAP], other[_GAP]):
        return 2 * one[_GAMMA] * other[_GAMMA] * math.sqrt(one[_TAIL] * other[_TAIL])
    x, first, second = x / size, one[_GAMMA] / size, other[_GAMMA] / size
    apart = x * x + (first - second) ** 2
    if apart < 1e-3:
        damping = (one[_DAMPING] + other[_DAMPING]) * (first + second)
        return max((one[_SLOPE] + other[_SLOPE]) / 2 + (damping - real * x) / size, 0.0)
    left, right = one[_DAMPING] * second, other[_DAMPING] * first
    both = 2 * first * second * real * x + x * x * (left + right) + (first**2 - second**2) * (right - left)
    return max(2 * both / (apart * size), 0.0)


@inlined
def _occupations(x: float, step: float, pauli: float) -> float:
    """Return f(x) (1 − f(x + step)) in units of the temperature, or e^{−x} without Pauli's principle."""
    if not pauli:
        return math.exp(-x)
    return 1 / ((1 + math.exp(x) if x > -37 else 1.0) * (1 + math.exp(-x - step) if x + step < 37 else 1.0))


def _integrals(omega: Array, nu: Array, lower: Array, mu: Array, upper: Array, beta: float, pauli: float) -> Array:
    """Return ∫dν f(ν) (1 − f(ν + ω)) times the overlap, for the tables (nu, lower) at ν and (mu, upper) at ν + ω."""
    sums, one, other = np.zeros(len(omega)), np.empty(7), np.empty(7)
    rises, climbs = (lower[1:] - lower[:-1]), (upper[1:] - upper[:-1])
    for i in range(len(rises)):
        rises[i] /= nu[i + 1] - nu[i]
    for j in range(len(climbs)):
        climbs[j] /= mu[j + 1] - mu[j]
    for index, w in enumerate(omega):
        i = j = 0
        while i < len(rises) and j < len(climbs):
            # u counts from nu[i], and u + shift from mu[j]. That keeps an ω which is below the rounding of ν.
            shift, own, others = (nu[i] - mu[j]) + w, nu[i + 1] - nu[i], (mu[j + 1] - nu[i]) - w
            u, end = max(-shift, 0.0), min(own, others)
            if beta * (nu[i] + u) > 700:
                break
            if end - u > _SLIVER * (abs(nu[i]) + abs(lower[i, _X])) and (not pauli or beta * (nu[i] + end + w) > -700):
                x, dx = lower[i, _X] - upper[j, _X] - climbs[j, _X] * shift, rises[i, _X] - climbs[j, _X]
                real = lower[i, _REAL] - upper[j, _REAL] - climbs[j, _REAL] * shift
                if lower[i, _REAL] == upper[j, _REAL] and nu[i] == mu[j]:  # the compiler may reorder those sums
                    x, real = -climbs[j, _X] * w, -climbs[j, _REAL] * w
                width = lower[i, _GAMMA] + upper[j, _GAMMA] + climbs[j, _GAMMA] * shift
                dwidth = rises[i, _GAMMA] + climbs[j, _GAMMA]
                speed, least = abs(dx) + abs(dwidth), 1e-13 * end
                while u < end:
                    step = end - u
                    if speed > 0:
                        step = min(step, max(_STEP * (abs(x + dx * u) + width + dwidth * u) / speed, least))
                    for gauss in (0.21132486540518713, 0.7886751345948129):
                        at = u + gauss * step
                        for column in range(7):
                            one[column] = lower[i, column] + rises[i, column] * at
                            other[column] = upper[j, column] + climbs[j, column] * (at + shift)
                        overlap = _overlap(one, other, x + dx * at, real + (rises[i, _REAL] - climbs[j, _REAL]) * at)
                        sums[index] += step / 2 * overlap * _occupations(beta * (nu[i] + at), beta * w, pauli)
                    u += max(step, least)
            i, j = i + (own <= others), j + (own >= others)
    return sums / (2 * np.pi**2)


def bubble(lower: Table, upper: Table, omega: Array, beta: float | None, is_fermi_sea: bool) -> Array:
    """Return π ∫dν [f(ν) − f(ν + ω)]/ω ∫dε Φ A(ε,ν) A(ε,ν + ω). One carrier has f = e^{−βν}."""
    summed = kernel(_integrals)(omega, *lower, *upper, float(beta or _FROZEN), float(is_fermi_sea))
    return np.pi * summed * absorption_factor(omega, beta)


def absorption_factor(omega: Array, beta: float | None) -> Array:
    """Return (1 − e^{−βω})/ω."""
    from scipy.special import exprel

    return beta * exprel(-beta * omega) if beta else 1 / np.where(omega > 0, omega, np.inf)
