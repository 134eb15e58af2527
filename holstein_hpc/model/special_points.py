"""The special points of the zone of any Bravais lattice, under their usual names, and a path through them.

In two dimensions the names are those of ASE. In three they are those of seekpath, by Hinuma, Pizzi, Kumagai, Oba and
Tanaka, but a cell with right angles keeps X, Y and Z along its own vectors.
"""

import functools
import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np

from ..runtime.records import Array
from .lattices import HYPERCUBIC, LATTICES, SAME_LENGTH, Rows

_MOST_CORNERS = 8


class Zone(NamedTuple):
    points: dict[str, Array]  # in units of the reciprocal vectors
    path: tuple[str, ...]


def _zone(points: dict[str, Any], path: Any, change: Any = None) -> Zone:
    """The points may be in the reciprocal basis of other vectors, which are `change` times the cell's own."""
    back = np.eye(len(points["Γ"])) if change is None else np.linalg.inv(change).T
    return Zone({name: np.array(place, float) @ back for name, place in points.items()}, tuple(path))


def _named(name: str, change: Any = None) -> Zone:
    return _zone(LATTICES[name].points, LATTICES[name].path, change)


def _same(one: float, other: float, size: float) -> bool:
    return abs(one - other) <= 2 * SAME_LENGTH * size


def _shortest_vectors(vectors: Array) -> Array:
    """Gauss's reduction: the whole numbers that give the two shortest vectors, at an angle of at most 90°.

    Those that are already so stay as they are.
    """
    change = np.eye(2)
    while True:
        metric = change @ vectors @ (change @ vectors).T
        short = int(metric[1, 1] < metric[0, 0])
        multiple = metric[0, 1] / metric[short, short]
        if abs(multiple) <= 0.5 + SAME_LENGTH:
            return change * [[1], [-1 if multiple < -SAME_LENGTH else 1]]
        change[1 - short] -= round(multiple) * change[short]


def _centred_rectangular(change: Array, vectors: Array) -> Zone:
    """For the two vectors of equal length, at an acute angle."""
    first, second = change @ vectors
    cosine = first @ second / (first @ first)
    eta = 1 / (2 * (1 + cosine))
    points = {"Γ": (0, 0), "X": (eta, -eta), "A1": (1 - eta, eta), "Y": (0.5, 0.5)}
    return _zone(points, ("Γ", "X", "A1", "Y", "Γ"), change)


def _oblique(change: Array, vectors: Array) -> Zone:
    """The shorter vector comes first."""
    first, second = change @ vectors
    a, b = np.linalg.norm([first, second], axis=1)
    cosine = first @ second / (a * b)
    eta = (1 - a * cosine / b) / (2 * (1 - cosine**2))
    nu = 0.5 - eta * b * cosine / a
    points = {"Γ": (0, 0), "Y": (0, 0.5), "H": (eta, 1 - nu), "C": (0.5, 0.5), "H1": (1 - eta, nu), "X": (0.5, 0)}
    return _zone(points, ("Γ", "Y", "H", "C", "H1", "X", "Γ"), change)


def _planar(vectors: Array) -> Zone:
    change = _shortest_vectors(vectors)
    (aa, ab), (_, bb) = change @ vectors @ (change @ vectors).T
    size, equal = min(aa, bb), _same(aa, bb, min(aa, bb))
    if _same(2 * ab, 0, size):
        rectangle = {"Γ": (0, 0), "X": (0.5, 0), "S": (0.5, 0.5), "Y": (0, 0.5)}
        return _named("square", change) if equal else _zone(rectangle, "ΓXSYΓ", change)
    if equal:
        return _named("triangular", change) if _same(2 * ab, aa, size) else _centred_rectangular(change, vectors)
    short, long = change if aa < bb else change[::-1]
    if _same(2 * ab, size, size):
        return _centred_rectangular(np.array([long, long - short]), vectors)
    return _oblique(np.array([short, long]), vectors)


def _with_right_angles(lengths: Array) -> Zone:
    equal = [(a, b) for a, b in itertools.combinations(range(3), 2) if _same(lengths[a], lengths[b], lengths[a] / 2)]
    if len(equal) > 1:
        return _named("cubic")
    corners = {"Γ": (0, 0, 0), "X": (0.5, 0, 0), "Y": (0, 0.5, 0), "Z": (0, 0, 0.5)}
    if not equal:
        corners |= {"S": (0.5, 0.5, 0), "U": (0.5, 0, 0.5), "T": (0, 0.5, 0.5), "R": (0.5, 0.5, 0.5)}
        return _zone(corners, "ΓXSYΓZURTZ")
    corners |= {"M": (0.5, 0.5, 0), "R": (0.5, 0, 0.5), "A": (0.5, 0.5, 0.5)}
    return _zone(corners, "ΓXMΓZRAZ", np.eye(3)[[*equal[0], 3 - sum(equal[0])]])


def _solid(vectors: Array) -> Zone:
    lengths = np.linalg.norm(vectors, axis=1)
    if np.allclose(vectors @ vectors.T / np.outer(lengths, lengths), np.eye(3), atol=SAME_LENGTH):
        return _with_right_angles(lengths)
    import seekpath  # slow to import

    with warnings.catch_warnings():  # about lattices on the border between two shapes of zone, where either will do
        warnings.simplefilter("ignore")
        found = seekpath.get_path_orig_cell((vectors / lengths.min(), [[0, 0, 0]], [1]), symprec=SAME_LENGTH)
    corners = (name for leg in found["path"] for name in leg)  # a straight leg bridges any break
    path = [name for name, _ in itertools.groupby(corners)][:_MOST_CORNERS]
    points = {name.replace("GAMMA", "Γ"): place for name, place in found["point_coords"].items()}
    return _zone(points, [name.replace("GAMMA", "Γ") for name in path])


@functools.lru_cache(maxsize=64)
def zone_of(vectors: Rows) -> Zone:
    matrix = np.array(vectors)
    return _named("chain") if len(matrix) == 1 else _planar(matrix) if len(matrix) == 2 else _solid(matrix)


def other_names(dimensions: int) -> dict[str, Array]:
    """Those that a job may give on any lattice. Where one has no usual meaning, it is that of the hypercubic zone."""
    return _named(HYPERCUBIC[dimensions - 1]).points
