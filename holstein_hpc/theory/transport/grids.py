"""Uneven grids, which are refined by halving the cells that are too wide."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...greens.frequencies import Complex
from ...runtime.records import Array

Mask = NDArray[np.bool_]

_ROUNDS = 48
_NARROWEST = 1e-12  # cell, over its distance from 0
_RATIO = 1.3  # of neighbouring frequencies of σ at the start


def halved(points: Array, values: NDArray[Any], cells: Mask, at: Callable[[Array], Any]) -> tuple[Array, Any]:
    """Add the middles of these cells, with the values […, point] that the function `at` gives there."""
    index = np.flatnonzero(cells & (np.diff(points) > _NARROWEST * np.abs(points[1:])))
    if not len(index):
        return points, values
    middles = (points[index] + points[index + 1]) / 2
    return np.insert(points, index + 1, middles), np.insert(values, index + 1, at(middles), axis=-1)


def refined(
    points: Array, at: Callable[[Array], Any], too_wide: Callable[[Array, Any], Mask], most: int = 50_000
) -> tuple[Array, Any]:
    """Halve cells until none is `too_wide`, or until there are `most` points. Return those with the values at them."""
    values = at(points)
    for _ in range(_ROUNDS):
        count = len(points)
        points, values = halved(points, values, too_wide(points, values), at)
        if len(points) == count or len(points) > most:
            break
    return points, values


def bends(points: Array, values: Array) -> Array:
    """Estimate for each cell the error of the trapezoidal rule, from the change of the slope at its two ends."""
    steps = np.diff(points)
    kinks = np.abs(np.diff(np.diff(values) / steps)) / (steps[1:] + steps[:-1])
    return np.maximum(np.append(kinks, 0), np.append(0, kinks)) * steps**3 / 6


def passes(zeta: Complex, energies: Array, share: float, least: float) -> Mask:
    """Mark the cells over which ζ moves by more than that share of its distance from any of the energies."""
    distance = np.abs(zeta[:, None] - energies).min(axis=1)
    return np.abs(np.diff(zeta)) > np.maximum(share * np.minimum(distance[1:], distance[:-1]), least)


def optical_grid(sigma: Callable[[Array], Array], lowest: float, highest: float, weight: float) -> tuple[Array, Array]:
    """Return frequencies from 0 on and σ at them. They resolve the Drude peak, and the `weight` of σ to about 1e-4."""
    steps = np.geomspace(lowest, highest, 2 + int(np.log(highest / lowest) / np.log(_RATIO)))
    start = np.concatenate([[0.0], steps[steps < highest / 30], np.linspace(highest / 28, highest, 110)])
    return refined(start, sigma, lambda omega, values: bends(omega, values) > 1e-6 * weight, most=1500)
