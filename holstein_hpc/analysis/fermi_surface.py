"""The sheets of the Fermi surface of the bare bands, and the Fermi momentum of each, down to any dilution.

The zone is cut into boxes, and those near the Fermi surface are halved until it is resolved. A band's electrons or
holes form pockets if rays from their centres end within the zone, and enclose the volume of their boxes.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..greens.lattice import at_momenta, bare_hamiltonian
from ..model.cell import Cell
from ..runtime.records import Array

# By the dimensions:
_FIRST_BOXES = {1: 64, 2: 24, 3: 6}  # along each vector, before they are halved once
_THIN = {1: 1e-4, 2: 0.05, 3: 0.8}
_UNIT_BALL = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}
_MOST_HALVINGS, _MOST_BOXES, _MOST_POCKETS = 36, 30_000, 12
_FEWEST_BOXES, _SMALLEST = 8, 1e-11  # of a sheet, and its least share of the zone
_SAME = 1e-12  # of the largest energy
_SAMPLES, _BISECTIONS = 16, 28  # along a ray
_MISS = 0.15  # by which the volumes of the rays and of the boxes may differ


class Pocket(NamedTuple):
    band: int
    is_of_holes: bool
    centre: Array
    k_f: float  # the radius of a sphere, a circle or a segment of its size
    least: float  # of the distances from its centre to its surface
    most: float


class FermiSurface(NamedTuple):
    pockets: list[Pocket]
    open_bands: list[int]  # those that cross the Fermi level in any other way
    is_flat: bool = False  # whether the Fermi level lies in a flat band


class _Boxes(NamedTuple):
    places: Array  # [box, D], in units of the reciprocal vectors
    sides: Array
    energies: Array  # [box, band], at the centres
    spreads: Array  # the same, of the change within each

    def where(self, chosen: NDArray[Any]) -> "_Boxes":
        return _Boxes(*(part[chosen] for part in self))

    @property
    def volumes(self) -> Array:
        return self.sides ** self.places.shape[1]


def sphere_radius(cell: Cell, share: float) -> float:
    """Return the radius of the sphere that has this share of the zone, which is Luttinger's k_F."""
    volume = share * abs(np.linalg.det(cell.reciprocal))
    return float(volume / _UNIT_BALL[cell.dimensions]) ** (1 / cell.dimensions)


def _bands(cell: Cell, k: Array) -> Array:
    """This is `Cell.bands`, but fast also for thousands of bonds."""
    hopping_range, values = bare_hamiltonian(cell)
    used, flat = values.any(axis=(1, 2)), k.reshape(-1, cell.dimensions)
    batches = np.array_split(flat, 1 + len(flat) * (used.sum() + cell.size**2) // 2**18)
    matrices = (at_momenta(values[used], hopping_range.cells[used], cell, batch) for batch in batches)
    bands = [matrix[:, 0].real if cell.size == 1 else np.linalg.eigvalsh(matrix) for matrix in matrices]
    return np.concatenate(bands).reshape(*k.shape[:-1], cell.size)


def _halved(cell: Cell, boxes: _Boxes) -> _Boxes:
    offsets = np.indices((2,) * cell.dimensions).reshape(cell.dimensions, -1).T / 2 - 0.25
    places = boxes.places[:, None] + boxes.sides[:, None, None] * offsets
    energies = _bands(cell, places @ cell.reciprocal)
    spreads = 1.2 * np.abs(energies - boxes.energies[:, None]).max(axis=1)
    sides, spreads = (np.repeat(part, len(offsets), axis=0) for part in (boxes.sides / 2, spreads))
    return _Boxes(np.concatenate(places), sides, np.concatenate(energies), spreads)


def _occupied(boxes: _Boxes, filled_bands: float) -> tuple[Array, float]:
    """Return which states [box, band] hold the electrons, and the Fermi level."""
    order = np.argsort(boxes.energies, axis=None)
    volumes = boxes.volumes[order // boxes.energies.shape[1]]
    count = int(np.searchsorted(np.cumsum(volumes) - volumes / 2, filled_bands))
    occupied = np.zeros(len(order), bool)
    occupied[order[:count]] = True
    level = boxes.energies.flat[order[[max(count - 1, 0), min(count, len(order) - 1)]]].mean()
    return occupied.reshape(boxes.energies.shape), float(level)


def _resolved(cell: Cell, filled_bands: float) -> _Boxes:
    side = _FIRST_BOXES[cell.dimensions]
    places = (np.indices((side,) * cell.dimensions).reshape(cell.dimensions, -1).T + 0.31) / side  # off all symmetry
    energies = _bands(cell, places @ cell.reciprocal)
    boxes = _halved(cell, _Boxes(places, np.full(len(places), 1 / side), energies, energies))
    for _ in range(_MOST_HALVINGS):
        occupied, level = _occupied(boxes, filled_bands)
        is_near = (np.abs(boxes.energies - level) < boxes.spreads).any(axis=1)
        is_near &= boxes.spreads.max(axis=1) > _SAME * np.abs(energies).max()
        if not is_near.any() or len(boxes.sides) > _MOST_BOXES:
            break
        # Once the boxes at the surface are a thin layer on the electrons and on the holes, it is resolved.
        filled = boxes.volumes @ occupied
        is_thin = boxes.volumes @ is_near < _THIN[cell.dimensions] * np.minimum(filled, 1 - filled).sum()
        parts = zip(boxes.where(~is_near), _halved(cell, boxes.where(is_near)), strict=True)
        boxes = _Boxes(*map(np.concatenate, parts))
        if is_thin:
            break
    return boxes


def _directions(dimensions: int) -> Array:
    """Return evenly spread unit vectors, each with its opposite."""
    turns = np.arange(24 if dimensions == 2 else 80) + 0.5
    if dimensions == 3:  # Fibonacci's spiral
        z, angle = turns / len(turns), np.pi * (1 + np.sqrt(5)) * turns
        half = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    else:
        angle = np.pi * turns / len(turns)
        half = np.column_stack([np.cos(angle), np.sin(angle)]) if dimensions == 2 else np.ones((1, 1))
    return np.vstack([half, -half])


class _Sea(NamedTuple):
    """The electrons or the holes of one band."""

    cell: Cell
    band: int
    is_of_holes: bool
    level: float

    def _contains(self, k: Array) -> Array:
        return (_bands(self.cell, k)[..., self.band] < self.level) != self.is_of_holes

    def _radii(self, centre: Array, directions: Array) -> Array | None:
        """Return where each ray leaves the sea, or None if one of them first leaves the zone around the centre."""
        neighbours = self.cell.zone_neighbours[self.cell.zone_neighbours.any(axis=1)]
        reach = 1 / (2 * directions @ neighbours.T / (neighbours**2).sum(axis=1)).max(axis=1)
        samples = reach[:, None] * np.arange(1, _SAMPLES + 1) / _SAMPLES
        inside = self._contains(centre + samples[..., None] * directions[:, None])
        if inside.all(axis=1).any():
            return None
        step = reach / _SAMPLES
        radii = step * inside.argmin(axis=1)
        for _ in range(_BISECTIONS):
            step = step / 2
            radii += step * self._contains(centre + (radii + step)[:, None] * directions)
            if (step < 1e-3 * radii).all():
                break
        return radii + step / 2

    def pockets(self, boxes: _Boxes) -> list[Pocket] | None:
        """Divide the boxes of this sea into pockets, or return None if it is not made of such."""
        cell, directions, found = self.cell, _directions(self.cell.dimensions), list[Pocket]()
        boxes, whole = boxes.where(np.argsort(-np.abs(boxes.energies[:, self.band] - self.level))), boxes.volumes.sum()
        while boxes.volumes.sum() > 0.01 * whole:
            k = boxes.places @ cell.reciprocal
            if len(found) == _MOST_POCKETS or (radii := self._radii(k[0], directions)) is None:
                return None
            apart = cell.folded(k - k[0])  # the deepest box is only near the centre
            is_own = np.linalg.norm(apart, axis=1) < 1.3 * radii.max()
            centre = k[0] + np.average(apart[is_own], axis=0, weights=boxes.volumes[is_own])
            if (radii := self._radii(centre, directions)) is None:
                return None
            k_f = sphere_radius(cell, boxes.volumes[is_own].sum())
            if abs(np.mean((radii / k_f) ** cell.dimensions) - 1) > _MISS:
                return None
            found.append(Pocket(self.band, self.is_of_holes, cell.folded(centre), k_f, radii.min(), radii.max()))
            boxes = boxes.where(~is_own)
        return found


@functools.lru_cache(maxsize=8)
def fermi_surface(cell: Cell, filling: float) -> FermiSurface:
    """Return the Fermi surface of the bare bands at T = 0, when this fraction of all their states is filled."""
    boxes = _resolved(cell, filling * cell.size)
    occupied, level = _occupied(boxes, filling * cell.size)
    at_level = np.abs(boxes.energies - level) <= _SAME * np.abs(boxes.energies).max()
    if (boxes.volumes @ at_level).max() > 0.2:
        return FermiSurface([], [], is_flat=True)
    surface = FermiSurface([], [])
    for band, own in enumerate(occupied.T):
        if any(part.sum() < _FEWEST_BOXES or boxes.volumes @ part < _SMALLEST for part in (own, ~own)):
            continue
        holes_first = cell.dimensions > 1 and boxes.volumes @ own > 0.501  # on a chain, k_F = πn at any filling
        for holes in (holes_first, not holes_first):
            if pockets := _Sea(cell, band, bool(holes), level).pockets(boxes.where(own != holes)):
                surface.pockets.extend(pockets)
                break
        else:
            surface.open_bands.append(band)
    return surface
