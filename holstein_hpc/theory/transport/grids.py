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


def _halved(points: Array, values: NDArray[Any], cells: Mask, at: Callable[[Array], Any]) -> tuple[Array, Any]:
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
        points, values = _halved(points, values, too_wide(points, values), at)
        if len(points) == count or len(points) > most:
            break
    return points, values


def bends(points: Array, values: Array) -> Array:
    """Estimate for each cell the error of the trapezoidal rule, from the change of the slope at its two ends."""
    steps = np.diff(points)
    rises, shares = np.diff(values), np.array([steps[:-1], steps[1:]]) / (steps[1:] + steps[:-1])
    kinks = np.abs(rises[1:] * shares[0] - rises[:-1] * shares[1]) * shares / shares[::-1]
    return np.maximum(np.append(kinks[0], 0), np.append(0, kinks[1])) * steps / 6


def passes(zeta: Complex, energies: Array, share: float, least: float) -> Mask:
    """Mark the cells over which ζ moves by more than that share of its distance from any of the energies."""
    distance = np.abs(zeta[:, None] - energies).min(axis=1)
    return np.abs(np.diff(zeta)) > np.maximum(share * np.minimum(distance[1:], distance[:-1]), least)


def geometric(low: float, high: float, ratio: float) -> Array:
    return np.geomspace(low, high, 2 + int(abs(np.log(high / low)) / np.log(ratio)))
