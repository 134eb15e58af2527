"""The mean of a function of |q| over the first Brillouin zone, the Wigner–Seitz cell of the reciprocal lattice.

The zone is cut into pyramids with their tip at q = 0. The integral along each ray is known in closed form, and its
volume element cancels any singularity at the tip. What is left is a smooth integral over the zone's surface.
"""

import functools
from collections.abc import Callable

import numpy as np

from ..runtime.records import Array
from .cell import Cell

_NODES = 48  # of Gauss's rule, along each side of a piece of the surface


def _right_angled_pieces(corners: Array) -> list[tuple[float, list[float]]]:
    """Cut a simplex into pieces with right angles, from the foot of the perpendicular from the origin.

    Each piece has a sign, which is negative beyond the simplex, and its legs, of which the first is the perpendicular.
    """
    if len(corners) == 1:
        return [(1.0, [float(np.linalg.norm(corners))])]
    shares = np.linalg.lstsq((corners[1:] - corners[0]).T, -corners[0], rcond=None)[0]
    shares = np.r_[1 - shares.sum(), shares]  # the foot's barycentric coordinates
    foot = shares @ corners
    return [
        (np.sign(share) * sign, [float(np.linalg.norm(foot)), *legs])
        for opposite, share in enumerate(shares)
        for sign, legs in _right_angled_pieces(np.delete(corners, opposite, axis=0) - foot)
    ]


def _surface(cell: Cell) -> Array:
    """Return the zone's surface as [simplex, corner, D]."""
    if cell.dimensions == 1:
        return np.array([cell.reciprocal, -cell.reciprocal]) / 2
    from scipy.spatial import ConvexHull, HalfspaceIntersection

    neighbours = cell.zone_neighbours[cell.zone_neighbours.any(axis=1)]
    planes = np.column_stack([neighbours, -(neighbours**2).sum(axis=1) / 2])
    corners = HalfspaceIntersection(planes, np.zeros(cell.dimensions)).intersections
    return corners[ConvexHull(corners).simplices]


@functools.lru_cache(maxsize=4)
def _rays(cell: Cell) -> tuple[Array, Array]:
    """Return the lengths of rays from q = 0 to the surface, and the solid angle of each."""
    pieces = [piece for corners in _surface(cell) for piece in _right_angled_pieces(corners)]
    signs, legs = np.array([sign for sign, _ in pieces]), np.array([legs for _, legs in pieces])
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    nodes, weights = (nodes + 1) / 2, weights / 2
    # A point of a piece has gone the fractions 1, s and s·t along its legs.
    fractions, areas = np.ones((1, 1)), np.ones(1)
    for _ in range(cell.dimensions - 1):
        areas = np.outer(areas * fractions[:, -1], weights).ravel()
        fractions = np.column_stack([fractions.repeat(_NODES, axis=0), np.outer(fractions[:, -1], nodes).ravel()])
    lengths = np.sqrt(legs**2 @ fractions.T**2)
    return lengths.ravel(), (np.outer(signs * legs.prod(axis=1), areas) / lengths**cell.dimensions).ravel()


def zone_mean(cell: Cell, radial_integral: Callable[[Array], Array]) -> float:
    """Return the mean of f(|q|) over the first zone, given the function R → ∫₀^R dq q^{D−1} f(q)."""
    lengths, angles = _rays(cell)
    return float(angles @ radial_integral(lengths) / abs(np.linalg.det(cell.reciprocal)))
