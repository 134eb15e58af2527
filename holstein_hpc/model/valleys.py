"""The minima of a function over the Brillouin zone. Unless a bond has a phase, it is even in k."""

from collections.abc import Callable

import numpy as np

from ..runtime.records import Array
from .cell import Cell

_POINTS = {1: 24, 2: 12, 3: 6}  # of a first survey, along each reciprocal vector
_CLOSE = 2e-3  # of a reciprocal vector: a rough minimum so near a point of the survey is that point
_MOST_VALLEYS = 4

Energy = Callable[[Array], float]


def reduced(cell: Cell, k: Array) -> Array:
    """The one of ±k and their equivalents that stands for all. Both are in units of π."""
    folded = cell.folded(np.pi * k) / np.pi
    if not np.linalg.norm(k) <= np.linalg.norm(folded) + 1e-9:
        k = folded.round(14)
    return (-k if cell.is_real and k.any() and k[k.nonzero()][0] < 0 else k) + 0.0


def _survey(cell: Cell) -> Array:
    grid = cell.folded(cell.zone_grid(_POINTS[cell.dimensions])) / np.pi
    points = np.unique([reduced(cell, k) for k in grid.round(14)], axis=0)
    return np.pi * points[np.argsort(np.linalg.norm(points, axis=1), kind="stable")]


def _are_neighbours(cell: Cell, points: Array) -> Array:
    """On the grid of the survey, as [point, point]."""
    count = _POINTS[cell.dimensions]
    steps = points @ np.transpose(cell.vectors) / (2 * np.pi) * count
    apart = np.array([steps[:, None] - steps, steps[:, None] + steps][: 1 + cell.is_real])
    return (np.abs((apart + count / 2) % count - count / 2).max(axis=-1) < 1.5).any(axis=0)


def _downhill(cell: Cell, energy: Energy, start: Array, level: float, resolution: float) -> tuple[float, Array]:
    import scipy.optimize

    size = float(np.linalg.norm(cell.reciprocal, axis=1).min())
    simplex = start + np.r_[np.zeros((1, len(start))), np.eye(len(start))] * size / _POINTS[len(start)] / 2
    options = {"initial_simplex": simplex, "xatol": _CLOSE * size / 10, "fatol": np.inf}
    found = scipy.optimize.minimize(energy, start, method="Nelder-Mead", options=options)
    if np.linalg.norm(found.x - start) < _CLOSE * size or found.fun > level - resolution:
        return min(level, found.fun), start
    return found.fun, np.pi * reduced(cell, found.x / np.pi)


def _are_images(cell: Cell, one: Array, other: Array) -> bool:
    """Whether a symmetry seems to relate two momenta: they have the same length and the same bare bands."""
    same_length = cell.is_real and np.isclose(np.linalg.norm(one), np.linalg.norm(other))
    return bool(same_length and np.allclose(cell.bands(one), cell.bands(other), atol=1e-9 * abs(cell.hoppings).max()))


def valleys(cell: Cell, energy: Energy, resolution: float) -> list[tuple[float, Array]]:
    """The energy and momentum of the lowest few minima, ascending. Of equal ones, that nearest to k = 0 comes first."""
    points = _survey(cell)
    energies = np.array([energy(k) for k in points])
    order = np.argsort(np.floor((energies - energies.min()) / resolution), kind="stable")
    has_lower_neighbour = np.tril(_are_neighbours(cell, points[order]), -1).any(axis=1)
    starts: list[int] = []
    for index in order[~has_lower_neighbour]:
        if not any(_are_images(cell, points[index], points[other]) for other in starts):
            starts.append(index)
    found = [_downhill(cell, energy, points[index], energies[index], resolution) for index in starts[:_MOST_VALLEYS]]
    lowest = min(level for level, _ in found)
    return sorted(found, key=lambda valley: (valley[0] - lowest) // resolution)
