"""The linear tetrahedron method (Lehmann and Taut, Phys. Status Solidi B 54, 469 (1972)) on an adaptive mesh.

The zone is cut into boxes, which are halved again and again around the extrema, saddles and kinks of the bands. Each
box holds one segment, two triangles or six tetrahedra. Their energies are shifted so that the box has the mean energy
of Simpson's rule, which removes the error of the order h².
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.cell import Cell, Indices
from ..runtime.compiled import helper, kernel
from ..runtime.records import Array
from . import lattice
from .frequencies import Complex
from .piecewise import Piecewise

# By the number of vectors along which the electrons hop:
_BOXES = {0: 1, 1: 2046, 2: 132, 3: 36}  # along each of them; a multiple of six holds the points of symmetry
_HALVINGS = {0: 0, 1: 6, 2: 7, 3: 8}
_REACH = {0: 0, 1: 128, 2: 16, 3: 6}  # boxes from a critical point, within which they are halved
_MOST_HALVED = {0: 0, 1: 4000, 2: 4000, 3: 2500}  # boxes at each step
_FINEST = {0: 1.0, 1: 1e-7, 2: 2e-6, 3: 2e-6}  # piece, over the width of the bands
_GROWTH, _WIDEST = 0.2, 0.008  # a piece over its distance from a critical energy, and over the width of the bands
_KINK = 16  # the weight of a bend that a smooth band would not have, as at a Dirac point
_MOST_SADDLES = 8
_RINGING = 1e-5  # the most weight that a continuous polygon may have below zero
_FLAT = 1e-10  # of the energy scale
_NUMBERS = 2**18  # in a batch of momenta


def bloch_sum(cell: Cell, values: Complex, theta: Array) -> Complex:
    """Return Σ_R e^{iθ·R} M(R) as [k, …] at any phases [k, D], for an M that has the range of the hoppings."""
    cells = lattice.bare_hamiltonian(cell)[0].cells
    present = values.reshape(len(cells), -1).any(axis=1)
    phases = np.ones((len(theta), present.sum()), complex)
    for angles, steps in zip(theta.T, cells[present].T, strict=True):
        distinct, index = np.unique(angles, return_inverse=True)
        phases *= np.exp(1j * np.outer(distinct, steps))[index]
    return np.tensordot(phases, values[present], 1)


def _energies(cell: Cell, theta: Array) -> Array:
    matrices = bloch_sum(cell, lattice.bare_hamiltonian(cell)[1], theta)
    return lattice.levels(matrices)


@helper
def _spline(knots: Array, count: int, part: int, x: float) -> float:
    """Return the density of states of a simplex with these sorted energies, at an x between knots part and part + 1."""
    a, b = knots[0], knots[1]
    if count == 2:
        return 1 / (b - a)
    c = knots[2]
    if count == 3:
        return 2 / (c - a) * ((x - a) / (b - a) if part == 0 else (c - x) / (c - b))
    d = knots[3]
    if part == 0:
        return 3 * (x - a) ** 2 / ((b - a) * (c - a) * (d - a))
    if part == 2:
        return 3 * (d - x) ** 2 / ((d - a) * (d - b) * (d - c))
    return 3 * ((x - a) * (c - x) / (c - a) + (d - x) * (x - b) / (d - b)) / ((d - a) * (c - b))


def _binned(energies: Array, values: Array, simplices: Indices, nodes: Array) -> Array:
    """Return ∫ value·δ(ε − energy) times the falling and the rising line on each piece, from both as [box, corner]."""
    sums, count = np.zeros((len(nodes) - 1, 2)), simplices.shape[1]
    knots = np.empty(count)
    for box in range(len(energies)):
        for corners in simplices:
            centre = mean = covariance = variance = 0.0
            for rank, corner in enumerate(corners):
                centre, mean = centre + energies[box, corner] / count, mean + values[box, corner] / count
                while rank and knots[rank - 1] > energies[box, corner]:
                    knots[rank], rank = knots[rank - 1], rank - 1
                knots[rank] = energies[box, corner]
            for corner in corners:
                covariance += (energies[box, corner] - centre) * (values[box, corner] - mean)
                variance += (energies[box, corner] - centre) ** 2
            piece = min(max(np.searchsorted(nodes, knots[0]) - 1, 0), len(sums) - 1)
            if knots[-1] - knots[0] <= _FLAT * (nodes[-1] - nodes[0]):
                sums[piece] += mean / 2
                continue
            low, part, slope = knots[0], 0, covariance / variance
            while part < count - 1:
                is_last = piece == len(sums) - 1 or knots[part + 1] <= nodes[piece + 1]
                high = knots[part + 1] if is_last else nodes[piece + 1]
                if high > low:
                    for gauss in (0.21132486540518713, 0.7886751345948129):
                        x = low + gauss * (high - low)
                        weight = (high - low) / 2 * _spline(knots, count, part, x) * (mean + slope * (x - centre))
                        rising = weight * (x - nodes[piece]) / (nodes[piece + 1] - nodes[piece])
                        sums[piece, 0] += weight - rising
                        sums[piece, 1] += rising
                low, part, piece = high, part + is_last, piece + (not is_last)
    return sums / len(simplices)


def _projected(nodes: Array, sums: Array) -> tuple[Array, Array]:
    """Return the weights and tilts of the continuous polygon that has the same integrals with all hat functions."""
    from scipy.linalg import solveh_banded

    widths = np.diff(nodes)
    overlaps = [np.append(0, widths) / 6, (np.append(0, widths) + np.append(widths, 0)) / 3]
    heights = np.maximum(solveh_banded(overlaps, np.append(sums[:, 0], 0) + np.append(0, sums[:, 1])), 0)
    weights, tilts = widths * (heights[1:] + heights[:-1]) / 2, widths * np.diff(heights) / 2
    if weights.sum() > (1 + _RINGING) * sums.sum():  # beside a spike, each piece keeps its own integrals
        weights = np.maximum(sums.sum(axis=1), 0)
        tilts = np.clip(3 * (sums[:, 1] - sums[:, 0]), -weights, weights)
    norm = max(sums.sum(), 0) / (weights.sum() or 1)
    return norm * weights, norm * tilts


def _graded(low: float, high: float, finest: float, widest: float, growth: float) -> Array:
    """Return nodes whose steps grow from both ends towards the middle."""
    distances = [0.0]
    while distances[-1] < (high - low) / 2:
        distances.append(distances[-1] + min(max(growth * distances[-1], finest), widest))
    half = np.array(distances) * (high - low) / (2 * distances[-1])
    return np.append(low + half, high - half[-2::-1])


@dataclass(frozen=True, eq=False)
class Boxes:
    """The boxes that fill the zone of a cell. Each `level` has about twice as many along each vector."""

    cell: Cell
    level: int
    theta: Array  # the phases of the momenta along the vectors, as [k, D]
    bands: Array  # [k, band]
    points: Indices  # [box, corner]; the last of them is the centre
    sides: Array  # in θ
    volumes: Array  # their sum is 1
    is_critical: Array  # [box, band], for the smallest boxes that would be halved again

    @classmethod
    def of(cls, cell: Cell, level: int = 0) -> "Boxes":
        hopping_range, hamiltonian = lattice.bare_hamiltonian(cell)
        axes = np.flatnonzero(hopping_range.cells[hamiltonian.any(axis=(1, 2))].any(axis=0))
        rank, fineness = len(axes), 2 ** (level if len(axes) < 3 else level / 2)
        side, halvings = 6 * max(round(_BOXES[rank] * fineness / 6), 1), _HALVINGS[rank]
        corners = np.array(list(itertools.product((0, 1), repeat=rank)), np.int64).reshape(2**rank, rank)
        size = 2 ** (halvings + 1)  # of a box, on a grid of integers that holds the centres of the smallest
        period = side * size
        counts = [side // (2 if cell.is_real and axis == 0 else 1) for axis in range(rank)]  # ε(−k) = ε(k)
        origins = size * np.indices(counts).reshape(rank, np.prod(counts, dtype=int)).T
        volume, parts, known = 1 / len(origins), [], 0
        for step in range(halvings + 1):
            places = (origins[:, None] + np.vstack([size * corners, np.full(rank, size // 2)])) % period
            keys, points = np.unique(places @ period ** np.arange(rank), return_inverse=True)
            points, theta = points.reshape(places.shape[:2]), np.zeros((len(keys), cell.dimensions))
            theta[:, axes] = 2 * np.pi / period * (keys[:, None] // period ** np.arange(rank) % period)
            bands = _in_batches(_energies, cell, theta)
            if step == 0:
                widths = np.ptp(bands, axis=0)
            values = bands[points.T]  # [corner, box, band]
            spread, bend = np.ptp(values, axis=0), np.abs(values[-1] - values[:-1].mean(axis=0))
            # Near a critical point, the spread is about the curvature times the distance times the size of a box.
            curvature = widths / (2 * rank or 1) * (2 * np.pi * size / period) ** 2
            spread = np.where(spread > _FLAT * np.abs(hamiltonian).max(), spread, np.inf)
            urge = np.maximum(curvature, _KINK * (bend - curvature / 2)) / spread
            worst, most = urge.max(axis=1), round(_MOST_HALVED[rank] * fineness**rank)
            least = np.sort(worst)[-most - 1] if len(worst) > most else 0
            is_halved = (worst > 1.000001 * max(least, 1 / (_REACH[rank] * fineness or 1))) & (step < halvings)
            critical = (np.maximum(curvature, 2 * bend) > 0.45 * spread)[~is_halved] & (step == halvings)
            sizes = np.outer([2 * np.pi * size / period, volume], np.ones(len(critical)))
            parts.append((theta, bands, known + points[~is_halved], *sizes, critical))
            size, volume, known = size // 2, volume / 2**rank, known + len(theta)
            if not is_halved.any():
                break
            origins = (origins[is_halved, None] + size * corners).reshape(-1, rank)
        return cls(cell, level, *map(np.concatenate, zip(*parts, strict=True)))

    @property
    def rank(self) -> int:
        """The number of vectors along which the electrons hop."""
        return (self.points.shape[1] - 1).bit_length() - 1

    @cached_property
    def simplices(self) -> Indices:
        """Kuhn's simplices of a box, each as a path from its first corner to its last."""
        steps = [(0, *order) for order in itertools.permutations(2 ** np.arange(self.rank))]
        return np.cumsum(steps, axis=1, dtype=np.int64)

    def at(self, function: Callable[[Cell, Array], Array]) -> Array:
        """Evaluate a function of the cell and of phases [k, D] at all momenta."""
        return _in_batches(function, self.cell, self.theta)

    def in_boxes(self, values: Array) -> Array:
        """Return values [k] as [box, corner], shifted so that their linear interpolation has Simpson's mean."""
        corners, centres = values[self.points[:, :-1]], values[self.points[:, -1]]
        linear = np.bincount(self.simplices.ravel()) / self.simplices.size
        return corners + (2 / 3 * centres + corners @ (1 / (3 * len(linear)) - linear))[:, None]

    @cached_property
    def _width(self) -> float:
        return float(np.ptp(self.bands))

    @cached_property
    def sections(self) -> list[Array]:
        """The ends of the pieces between each critical energy and the next, towards which they shrink."""
        finest = self._width * _FINEST[self.rank] / 2**self.level
        found = np.sort(self.bands[self.points[:, -1]][self.is_critical])
        saddles = [group.mean() for group in np.split(found, np.flatnonzero(np.diff(found) > finest) + 1) if len(group)]
        critical = [*self.bands.min(axis=0), *self.bands.max(axis=0)]
        for saddle in saddles if len(saddles) <= _MOST_SADDLES + len(critical) else []:
            if np.abs(np.subtract(critical, saddle)).min() > 50 * finest:
                critical.append(saddle)
        ends = np.sort(critical)
        ends = ends[np.append(True, np.diff(ends) > _FLAT * np.abs(ends).max())]
        widest, growth = np.array([self._width * _WIDEST, _GROWTH]) / 2 ** (self.level / 2)
        return [_graded(low, high, finest, widest, growth) for low, high in itertools.pairwise(ends)]

    @cached_property
    def nodes(self) -> Array:
        """The ends of all pieces."""
        return np.concatenate([[self.bands.min()], *(section[1:] for section in self.sections)])

    def density(self, values: Array, bands: slice = slice(None)) -> Piecewise:
        """Return (1/V) Σ_{k,n} value·δ(ε − ε_n(k)) over some or all bands, for their values [k, band] that are ≥ 0."""
        nodes, scale = self.nodes, np.abs(self.bands).max() or 1.0
        sums, poles = np.zeros((len(nodes) - 1, 2)), dict[float, float]()
        for band, value in zip(self.bands.T[bands], values.T, strict=True):
            energies = np.clip(self.in_boxes(band), band.min(), band.max())
            weights = self.in_boxes(value) * self.volumes[:, None] / self.cell.size
            is_flat = np.ptp(band[self.points], axis=1) <= _FLAT * scale
            levels, index = np.unique(np.round(energies[is_flat, 0] / scale, 12) * scale, return_inverse=True)
            for level, weight in zip(levels, np.bincount(index, weights[is_flat].mean(axis=1)), strict=True):
                poles[level] = poles.get(level, 0.0) + weight
            if not is_flat.all():
                sums += kernel(_binned)(energies[~is_flat], weights[~is_flat], self.simplices, nodes)
        pieces = [np.array([[level, 0.0, weight, 0.0] for level, weight in poles.items()]).reshape(-1, 4)]
        starts = np.cumsum([len(section) - 1 for section in self.sections], dtype=int)
        for ends, of_section in zip(self.sections, np.split(sums, starts), strict=False):
            pieces.append(
                np.column_stack([(ends[1:] + ends[:-1]) / 2, np.diff(ends) / 2, *_projected(ends, of_section)])
            )
        table = np.concatenate(pieces)
        table = table[table[:, 2] > 0]
        return Piecewise(*np.ascontiguousarray(table[np.argsort(table[:, 0])].T))


def _in_batches(function: Callable[[Cell, Array], Array], cell: Cell, theta: Array) -> Array:
    batches = 1 + len(theta) * (len(cell.bonds) + cell.size**2) // _NUMBERS
    return np.concatenate([function(cell, batch) for batch in np.array_split(theta, batches)])
