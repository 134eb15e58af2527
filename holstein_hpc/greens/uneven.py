"""Integrals, blurs and transforms of a function on any ascending grid of frequencies, even or not.

Each frequency stands for the bin between the midpoints to its neighbours. ω is the last axis of all values.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..runtime.records import Array

_BLOCK = 256  # rows of a kernel that are held at once
_REACH = 6.0  # standard deviations of a Gaussian


def edges(omega: Array) -> Array:
    """Return the ends of all bins. The outer two are as wide as their steps."""
    return np.r_[1.5 * omega[0] - omega[1] / 2, (omega[1:] + omega[:-1]) / 2, 1.5 * omega[-1] - omega[-2] / 2]


def widths(omega: Array) -> Array:
    """Return the width of each bin, so that ∫f dω = f @ widths. Within the grid this is the trapezoidal rule."""
    return np.gradient(omega)


def is_even(omega: Array) -> bool:
    steps = np.diff(omega)
    return bool(np.ptp(steps) < 1e-6 * steps[0])


def _blocks(count: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, count, _BLOCK))


def rebinned(omega: Array, values: Array, onto: Array) -> Array:
    """Return the means over the bins of another grid, so that even a peak between its points keeps its weight.

    The function is linear between its own points, and 0 beyond them.
    """
    steps, ends = np.diff(omega), np.clip(edges(onto), omega[0], omega[-1])
    below = np.clip(np.searchsorted(omega, ends) - 1, 0, len(steps) - 1)
    areas = (values[..., 1:] + values[..., :-1]) * steps / 2
    start, rest = values[..., below], ends - omega[below]
    within = rest * (start + (values[..., below + 1] - start) * rest / (2 * steps[below]))
    return np.diff((np.cumsum(areas, axis=-1) - areas)[..., below] + within) / widths(onto)


def under_gaussian(omega: Array, values: Array, deviation: float) -> Array:
    """Convolve with a Gaussian. Each bin hands on just its weight, also where the bins are wider than that."""
    from scipy.special import ndtr

    if not deviation:
        return values
    sizes, (low, high), blurred = widths(omega), edges(omega)[[0, -1]], np.zeros(values.shape)
    beyond = np.sqrt(2 * np.pi) * deviation * (ndtr((low - omega) / deviation) + ndtr((omega - high) / deviation))
    for block in _blocks(len(omega)):
        own = omega[block]
        near = slice(*np.searchsorted(omega, [own[0] - _REACH * deviation, own[-1] + _REACH * deviation + 1e-12]))
        kernel = np.exp(-np.minimum(((omega[near] - own[:, None]) / deviation) ** 2 / 2, 200))
        blurred[..., near] += (values[..., block] * sizes[block] / (kernel @ sizes[near] + beyond[block])) @ kernel
    return blurred


def under_lorentzian(omega: Array, values: Any, half_width: float) -> Any:
    """Convolve with a Lorentzian, which is integrated over each bin."""
    import scipy.signal

    if is_even(omega):
        apart = (omega[1] - omega[0]) * (np.arange(-len(omega), len(omega)) + 0.5)
        return scipy.signal.fftconvolve(values, np.diff(np.arctan(apart / half_width))[None] / np.pi, "same")
    kernels = (np.diff(np.arctan((edges(omega) - omega[block, None]) / half_width)) for block in _blocks(len(omega)))
    return np.concatenate([values.real @ kernel.T + 1j * (values.imag @ kernel.T) for kernel in kernels], -1) / np.pi


def hilbert(omega: Array, density: Array, z: Any) -> Any:
    """Return ∫dω density(ω)/(z − ω) above the real axis, for a density that is constant within each bin."""
    kernels = (-np.diff(np.log(z[block, None] - edges(omega))) for block in _blocks(len(z)))
    return np.concatenate([density @ kernel.real.T + 1j * (density @ kernel.imag.T) for kernel in kernels], -1)
