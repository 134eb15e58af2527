"""The propagator of an oscillator in imaginary time: D = D0 + (coupling·D0)² χ, where χ is that of what drives it."""

import numpy as np

from ..runtime.records import Array

_FINER = 8  # than the grid of χ, for the convolutions


def driven_part(omega: float, tau: Array, response: Array) -> Array:
    """D0² χ in Matsubara frequencies, with D0 = 2ω/(ν² + ω²). τ is the last axis."""
    from scipy.interpolate import CubicSpline  # slow to import

    beta, count = float(tau[-1]), _FINER * (len(tau) - 1)
    fine = CubicSpline(tau, response, axis=-1)(np.arange(count) * beta / count)
    free = 2 * omega / ((2 * np.pi * np.arange(count // 2 + 1) / beta) ** 2 + omega**2)
    return np.fft.irfft(free**2 * np.fft.rfft(fine), count)[..., np.arange(len(tau)) * _FINER % count]


def free_propagator(omega: float, tau: Array) -> Array:
    return (np.exp(-omega * tau) + np.exp(-omega * (tau[-1] - tau))) / -np.expm1(-tau[-1] * omega)
