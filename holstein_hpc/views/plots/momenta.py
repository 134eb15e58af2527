"""Which momenta a picture shows, and the ticks of their axis. A `symbol` is "k", or "q" for what feels no twist."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ...model import Hamiltonian
from ...model.cell import Cell, integer_points
from ...model.units import Units
from ...runtime.records import Array

_MOST_LABELS, _MOST_VECTORS = 7, 12
_SAME = 1e-6


def allowed(model: Hamiltonian, symbol: str) -> Array:
    """Return the momenta as [index, D]. Under a fractional twist k and −k differ, so both signs are shown."""
    vectors = model.supercell.momenta if symbol == "k" else model.supercell.wavevectors
    return vectors if model.supercell.is_real or symbol == "q" else model.unit_cell.folded(vectors)


def nearest_of(cell: Cell, k: Array, points: Array) -> tuple[Any, Any]:
    """Return for each point the distance to the nearest of the momenta `k`, and its index."""
    from scipy.spatial import KDTree

    copies = cell.folded(k) + (integer_points([1] * cell.dimensions) @ cell.reciprocal)[:, None]
    distance, index = KDTree(copies.reshape(-1, cell.dimensions)).query(points)
    return distance, index % len(k)


@functools.lru_cache(maxsize=16)
def path(model: Hamiltonian, symbol: str = "k") -> tuple[list[int], dict[int, str]]:
    """Return the momenta on or nearest to the lattice's path, and its corners. A missed corner stands in brackets."""
    cell, supercell = model.unit_cell, model.supercell
    if cell.dimensions == 1:
        along = cell.folded(allowed(model, symbol))[:, 0]
        return [
            j for j in np.argsort(along).tolist() if along[j] > -_SAME or not (supercell.is_real or symbol == "q")
        ], {}
    points, count = [cell.points[name] for name in cell.path], 24 * int(np.lcm.reduce(supercell.shape))
    inwards, corners = _SAME * np.mean(points, axis=0) / 10, {}
    indices: list[int] = []
    for number, (start, end) in enumerate(itertools.pairwise(points)):
        distance, found = nearest_of(cell, allowed(model, symbol), np.linspace(start, end, count + 1) + inwards)
        on_leg = distance < _SAME
        on_leg[[0, -1]] = True
        chosen = (
            found[on_leg] if on_leg.sum() > 2 or distance[[0, -1]].max() < _SAME else found[np.r_[0, 1:count:2, count]]
        )
        for place, index in enumerate(chosen.tolist()):
            if indices[-1:] != [index]:
                indices.append(index)
            if place in (0, len(chosen) - 1):
                name, side = (cell.path[number], 0) if place == 0 else (cell.path[number + 1], -1)
                if distance[side] < _SAME or len(indices) - 1 not in corners:
                    corners[len(indices) - 1] = name if distance[side] < _SAME else f"({name})"
    return indices, corners


def own_lanes(model: Hamiltonian, vectors: Array) -> list[int]:
    """Choose among the momenta of many twists: half of a ring, or those along the lattice's path if enough are."""
    cell = model.unit_cell
    if cell.dimensions == 1:
        along = cell.folded(vectors[:, None])[:, 0]
        even = np.abs(np.sort(np.abs(along))[1:-1:2] - np.sort(np.abs(along))[2::2]).max(initial=0) < _SAME
        return [j for j in np.argsort(vectors).tolist() if not even or vectors[j] <= np.abs(along).max() + _SAME]
    copies, lanes = cell.folded(vectors) + (integer_points([1] * cell.dimensions) @ cell.reciprocal)[:, None], [-1]
    for start, end in itertools.pairwise(cell.points[name] for name in cell.path):
        fraction = (copies - start) @ (end - start) / np.sum((end - start) ** 2)
        off = np.linalg.norm(copies - start - np.clip(fraction, 0, 1)[..., None] * (end - start), axis=-1)
        for index in np.nonzero(off < _SAME)[1][np.argsort(fraction[off < _SAME])].tolist():
            if index != lanes[-1]:
                lanes.append(index)
    return lanes[1:] if len(lanes) > 4 else list(range(len(vectors)))


def vector_text(k: Any, units: Units) -> str:
    """Write a momentum in units of π, or in Å⁻¹."""
    return ", ".join(f"{part + 0:.3g}" for part in np.round(np.ravel(k) / units.momentum_scale, 9))


def named_vector(k: Any, units: Units, symbol: str = "k") -> str:
    text = vector_text(k, units)
    return f"{symbol} = {text} Å⁻¹" if units.lattice_constant else f"{symbol}/π = {text}"


def label_line(axis: Any, k: Array, units: Units, symbol: str = "k", places: Any = None) -> None:
    """Put ticks on lanes with these momenta along a line: on each of a few, or else at round values."""
    lanes, shown = np.arange(len(k)) if places is None else places, k / units.momentum_scale
    is_long = not units.lattice_constant and 0.6 < np.ptp(shown) < 2.1
    candidates = np.arange(-1, 2.1, 0.25) if is_long else np.round(MaxNLocator(6).tick_values(shown[0], shown[-1]), 9)
    ticks = [tick for tick in candidates if shown[0] - 1e-9 <= tick <= shown[-1] + 1e-9]
    if len(k) <= _MOST_LABELS or len(ticks) < 2 or (np.diff(shown) <= 0).any():
        axis.set_ticks(lanes, [f"{tick:.3g}" for tick in shown])
    else:
        axis.set_ticks(np.interp(ticks, shown, lanes), [f"{tick:g}" for tick in ticks])
    axis.set_label_text(units.momentum_label(symbol))


def label_vectors(axis: Any, model: Hamiltonian, vectors: Array, places: Any, symbol: str = "k") -> None:
    """Put ticks for momenta [index, D] at these places. Special points are named, if they begin and end the path."""
    names = {
        index: name
        for name, point in model.unit_cell.points.items()
        for index in np.flatnonzero(model.unit_cell.is_reciprocal(vectors - point, _SAME)).tolist()
    }
    if {0, len(vectors) - 1} <= names.keys() and len(names) > 1:
        axis.set_ticks([places[index] for index in sorted(names)], [names[index] for index in sorted(names)])
        axis.set_label_text(symbol)
        return
    varies = np.ptp(vectors, axis=0) > _SAME
    if model.dimensions > 1 and varies.sum() == 1 and (np.diff(vectors[:, varies].ravel()) > 0).all():
        parts = np.array([f"${symbol}_{name}$" for name in "xyz"[: model.dimensions]])
        label_line(axis, vectors[:, varies].ravel(), model.units, parts[varies][0], places)
        others = named_vector(vectors[0, ~varies], model.units, ", ".join(parts[~varies]))
        axis.set_label_text(f"{axis.get_label_text()},  at {others}")
        return
    every = max(len(vectors) // _MOST_VECTORS, 1)
    axis.set_ticks(places[::every], [vector_text(k, model.units) for k in vectors[::every]])
    axis.set_label_text(model.units.momentum_label(symbol))


def label_axis(axis: Any, model: Hamiltonian, indices: Sequence[int], symbol: str) -> None:
    vectors, (whole, corners) = allowed(model, symbol)[list(indices)], path(model, symbol)
    exact = not any(name.startswith("(") for name in corners.values())
    if model.dimensions == 1:
        label_line(axis, vectors[:, 0], model.units, symbol)
    elif list(indices) == whole and (exact or len(whole) > _MOST_VECTORS):
        axis.set_ticks(list(corners), list(corners.values()))
        axis.set_label_text(symbol)
    else:
        axis.set_ticks(range(len(vectors)), [vector_text(k, model.units) for k in vectors])
        axis.set_label_text(model.units.momentum_label(symbol))


def along_path(vectors: Array) -> Array:
    """Return how far each momentum lies from the first, along the line through them."""
    return np.r_[0, np.cumsum(np.linalg.norm(np.diff(vectors, axis=0), axis=1))]
