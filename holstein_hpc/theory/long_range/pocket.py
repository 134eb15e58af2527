"""The volume of a closed Fermi surface around a band's extremum in three dimensions, to nearly the last digit.

Tetrahedra leave the Fermi level wrong by up to 1e-4 t, which would show beside a broadening of a meV.
"""

import numpy as np
from numpy.typing import NDArray

from ...greens.bands import Bands
from ...model.band_bottom import band_bottom
from ...model.cell import Cell
from ...runtime.records import Array
from . import zone

_LATITUDES, _BISECTIONS, _THERMAL_NODES = 16, 36, 8
_LARGEST = 0.6  # radius, over the way to the zone's surface
_SAME = 0.02  # the share by which the tetrahedra may differ, if there is no other pocket


def _share(cell: Cell, energy: float, of_holes: bool) -> float | None:
    """Return the share of all states that lie in the pocket, or None if it is too large or has no mass."""
    extremum, sign, band = (zone.band_top(cell), -1, -1) if of_holes else (band_bottom(cell), 1, 0)
    if extremum.inverse_mass is None:
        return None
    if sign * (energy - extremum.energy) <= 0:
        return 0.0
    heights, weights = np.polynomial.legendre.leggauss(_LATITUDES)
    turns = np.outer(np.sqrt(1 - heights**2), np.exp(1j * np.pi / _LATITUDES * np.arange(2 * _LATITUDES))).ravel()
    stretch = np.linalg.inv(np.linalg.cholesky(extremum.inverse_mass))  # it makes a small pocket a ball
    rays = np.column_stack([heights.repeat(2 * _LATITUDES), turns.real, turns.imag]) @ stretch

    def is_inside(radii: Array) -> NDArray[np.bool_]:
        return sign * (cell.bands(extremum.k + radii[:, None] * rays)[:, band] - energy) < 0

    step = _LARGEST * zone.to_surface(cell, rays)
    if is_inside(step).any():
        return None
    radii = np.zeros(len(rays))
    for _ in range(_BISECTIONS):
        step /= 2
        radii += step * is_inside(radii + step)
    volume = 2 * np.pi / 3 * np.linalg.det(stretch) * weights @ (radii**3).reshape(_LATITUDES, -1).mean(axis=1)
    return float(volume / zone.zone_volume(cell) / cell.size)


def missed_filling(cell: Cell, bands: Bands, level: float, beta: float | None) -> float | None:
    """Return by how much the filling of the `bands` is too low, or None unless the carriers lie in one such pocket."""
    if cell.dimensions < 3:
        return None
    nodes, weights = np.polynomial.legendre.leggauss(_THERMAL_NODES if beta else 1)
    missed = 0.0
    for energy, weight in zip(level + 2 * np.arctanh(nodes) / (beta or np.inf), weights / 2, strict=True):
        filling = bands.filling(energy, None)
        share, rough = _share(cell, energy, filling > 0.5), min(filling, 1 - filling)
        if share is None or abs(share - rough) > _SAME * share + 1e-9:
            return None
        missed += weight * (share - rough) * (-1 if filling > 0.5 else 1)
    return missed
