"""The retarded cumulant expansion of one band (Kas, Rehr and Reining, Phys. Rev. B 90, 085112 (2014)):

    G(t) = G₀(t) e^{C(t)},        C(t) = Σ weight·(e^{−iνt} + iνt − 1)/ν².

The sum runs over the poles of Migdal's self-energy, and ν is the distance of a pole from the bare level.
"""

import math

import numpy as np

from ..greens.frequencies import Complex, fast_length
from ..runtime.records import Array

_NEAR = 0.5  # steps of ω within which the terms cancel too closely for a Fourier transform
_NEGLIGIBLE = 1e-8  # in C(t)
_DAMPED = 18  # times 1/η, after which as little is left of G(t)


def shift_and_slope(apart: Array, broadening: float) -> Array:
    """Return Re Σ and ∂Re Σ/∂ω as [2, …] at these distances from a pole of unit weight, with no error in η²."""
    inverse = 1 / (apart + 1j * broadening)
    return np.real([inverse + 0.5j * broadening * inverse**2, -(inverse**2) - 1j * broadening * inverse**3])


def _powers(exponent: complex, count: int) -> Complex:
    """Return e^{exponent·n} for n below `count`, from two short tables."""
    side = math.isqrt(count) + 1
    return np.outer(np.exp(exponent * side * np.arange(side)), np.exp(exponent * np.arange(side))).ravel()[:count]


def green(omega: Array, weights: Array, bare_level: float, level: float, broadening: float) -> Complex:
    """Return G(ω + iη), from the `weights` of the poles of Σ on the same even grid.

    The poles count from `bare_level`. G₀ has its pole at `level`, which differs from that by Hartree's term and by μ.
    """
    import scipy.fft

    step, length = omega[1] - omega[0], 2 * fast_length(2 * len(omega))
    time, nu = 2 * np.pi / (length * step) * np.arange(length // 2), omega - bare_level
    time = time[: np.searchsorted(time, _DAMPED / broadening)]
    is_near = np.abs(nu) < _NEAR * step
    # The poles far from ν = 0 are summed by a Fourier transform.
    far = weights / np.where(is_near, np.inf, nu) ** 2
    cumulant = scipy.fft.rfft(far, length)[: len(time)] * _powers(-1j * nu[0] * time[1], len(time))
    cumulant += 1j * (far @ nu) * time - far.sum()
    # The nearest is summed by itself, in a form in which nothing cancels.
    for pole in np.flatnonzero(is_near & (np.abs(weights) * time[-1] ** 2 > _NEGLIGIBLE)):
        if abs(nu[pole]) < 1e-4 * step:
            cumulant += weights[pole] * time**2 * (1j * nu[pole] / 6 * time - 0.5)
        else:
            half = _powers(0.5j * nu[pole] * time[1], len(time))  # e^{−iνt} − 1 = −2i sin(νt/2) e^{−iνt/2}
            cumulant += 1j * weights[pole] / nu[pole] ** 2 * (nu[pole] * time - 2 * half.imag * half.conj())
    cumulant.real = np.minimum(cumulant.real, 0)
    # G₀ is known in ω, so only G − G₀ is transformed back.
    change = (np.exp(cumulant) - 1) * _powers((1j * (omega[0] - level) - broadening) * time[1], len(time))
    transformed = -1j * time[1] * scipy.fft.ifft(change, length, norm="forward")[: len(omega)]
    return 1 / (omega - level + 1j * broadening) + transformed
