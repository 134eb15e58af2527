"""A histogram of segments over the energy, whose cost does not depend on how many of its nodes a segment covers.

A segment is a few steps of a density. Each step is stamped onto four nodes, and a running sum then gives the overlap of
the density with a quadratic B-spline at each node. The spline's known blur is removed up to the fourth order.

The nodes come in pieces, each with its own step, so that nothing leaks across a sharp Fermi edge between two of them.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...greens.frequencies import Complex
from ...model.cell import Indices
from ...runtime.compiled import inlined, kernel
from ...runtime.records import Array

_PADDING = 4  # nodes beyond each end of a piece
_NARROWEST = 1e-3  # segment, in steps
_ROOT_3 = math.sqrt(3)


@inlined
def _spline(place: float) -> tuple[Any, ...]:
    """Return a node and the cubic B-spline from there on. Its running sum is the overlap with a step at `place`."""
    node = np.uint64(place + 0.5)
    above = place + 0.5 - node
    below = 1 - above
    second, third = 2 / 3 + above * above * (above / 2 - 1), 2 / 3 + below * below * (below / 2 - 1)
    return node - np.uint64(1), below * below * below / 6, second, third, above * above * above / 6


@inlined
def _stamp(stamps: Array, place: float, rise: float) -> None:
    node, first, second, third, fourth = _spline(place)
    stamps[node] += rise * first
    stamps[node + np.uint64(1)] += rise * second
    stamps[node + np.uint64(2)] += rise * third
    stamps[node + np.uint64(3)] += rise * fourth


@inlined
def _steps(first: float, second: float, ends: Array, narrowest: float) -> tuple[tuple[float, float, float], ...]:
    """Return three steps of a density, each as its energy and its rise for a unit weight at each Gauss point.

    Each half of a segment has a constant density, such that the first three moments are those of the two points.
    """
    centre = min(max((first + second) / 2, ends[0] + narrowest), ends[3] - narrowest)
    half = min(max(_ROOT_3 / 2 * abs(second - first), narrowest), centre - ends[0], ends[3] - centre)
    mean = 0.5 / half
    tilt = math.copysign(2 / _ROOT_3, second - first) * mean
    lower, upper = (centre - half, mean + tilt, mean - tilt), (centre + half, tilt - mean, -mean - tilt)
    return lower, (centre, -2 * tilt, 2 * tilt), upper


def _add_segments(stamps: Array, energies: Array, weights: Array, ends: Array, steps: Array, starts: Indices) -> None:
    """Stamp segments, from the energies and the weights at their two Gauss points, both as [point, segment]."""
    narrowest, per_step = _NARROWEST * steps.max(), 1 / steps
    zeros = starts[:3] + _PADDING - ends[:3] * per_step
    for segment in range(energies.shape[1]):
        for energy, first, second in _steps(energies[0, segment], energies[1, segment], ends, narrowest):
            piece = np.uint64(energy > ends[1]) + np.uint64(energy > ends[2])
            rise = first * weights[0, segment] + second * weights[1, segment]
            _stamp(stamps, zeros[piece] + energy * per_step[piece], rise)


def _add_bands(
    stamps: Array,
    levels: Array,
    states: Complex,
    weights: Array,
    pieces: tuple[Array, Array, Indices],
    orbitals: tuple[int, ...],
    branches: tuple[int, ...],
) -> None:
    """Do the same for the projector on each band, whose real and imaginary parts are added since it is Hermitian.

    The stamps are flat. The last two tuples tell their lengths to the compiler, which unrolls the loops over them.
    """
    (ends, steps, starts), size, width = pieces, len(orbitals), len(orbitals) * len(orbitals) * len(branches)
    narrowest, per_step = _NARROWEST * steps.max(), 1 / steps
    zeros, values, rises = starts[:3] + _PADDING - ends[:3] * per_step, np.empty(2 * width), np.empty(width)
    for segment in range(levels.shape[1]):
        for band in range(size):
            for point in range(2):
                for a in range(size):
                    for b in range(size):
                        product = states[point, segment, a, band] * states[point, segment, b, band].conjugate()
                        for branch in range(len(branches)):
                            value = weights[branch, point, segment] * (product.real + product.imag)
                            values[point * width + (a * size + b) * len(branches) + branch] = value
            for energy, first, second in _steps(levels[0, segment, band], levels[1, segment, band], ends, narrowest):
                piece = np.uint64(energy > ends[1]) + np.uint64(energy > ends[2])
                node, one, two, three, four = _spline(zeros[piece] + energy * per_step[piece])
                for element in range(width):
                    rises[element] = first * values[element] + second * values[width + element]
                place = node * np.uint64(width)
                for element in range(width):
                    stamps[place + np.uint64(element)] += rises[element] * one
                    stamps[place + np.uint64(width + element)] += rises[element] * two
                    stamps[place + np.uint64(2 * width + element)] += rises[element] * three
                    stamps[place + np.uint64(3 * width + element)] += rises[element] * four


def _sum_up(stamps: Array, ends: Array, steps: Array, starts: Indices) -> Array:
    """Return the weights of the nodes. The density with which one piece ends is that with which the next begins."""
    weights, density = np.zeros(len(stamps)), 0.0
    for piece in range(3):
        own = stamps[starts[piece] : starts[piece + 1]].copy()
        _stamp(own, _PADDING, density)
        density = own.sum()
        _stamp(own, _PADDING + (ends[piece + 1] - ends[piece]) / steps[piece], -density)
        blurred = steps[piece] * np.cumsum(own)
        for node in range(2, len(own) - 2):
            for offset, share in ((-2, 37.0), (-1, -388.0), (0, 2622.0), (1, -388.0), (2, 37.0)):
                weights[starts[piece] + node + offset] += share / 1920 * blurred[node]
    return weights


@dataclass(frozen=True, eq=False)
class Histogram:
    """Three pieces of nodes between four ascending `ends`."""

    ends: Array
    steps: Array

    @cached_property
    def _starts(self) -> Indices:
        return np.append(0, np.cumsum(np.ceil(np.diff(self.ends) / self.steps).astype(np.int64) + 2 * _PADDING + 1))

    @cached_property
    def pieces(self) -> Indices:
        """The piece of each node."""
        return np.repeat(np.arange(3), np.diff(self._starts))

    @cached_property
    def energies(self) -> Array:
        within = np.arange(len(self.pieces)) - self._starts[self.pieces] - _PADDING
        return self.ends[self.pieces] + within * self.steps[self.pieces]

    def add(self, stamps: Array, energies: Array, weights: Array) -> None:
        """Add segments to the `stamps` [node], from their energies and weights as [Gauss point, segment]."""
        energies, weights = np.ascontiguousarray(energies), np.ascontiguousarray(weights)
        kernel(_add_segments)(stamps, energies, weights, self.ends, self.steps, self._starts)

    def add_bands(self, stamps: Array, levels: Array, states: Complex, weights: Array) -> None:
        """Add the bands' projectors to the `stamps` [node, (a, b, branch)], as the sums of real and imaginary parts.

        The levels are [Gauss point, segment, band], the states have an orbital before the band, and the weights are
        [branch, Gauss point, segment].
        """
        arrays = map(np.ascontiguousarray, (levels, states, weights))
        pieces, counts = (self.ends, self.steps, self._starts), (levels.shape[2], len(weights))
        add = kernel(_add_bands, "{}_{}".format(*counts))
        add(stamps.reshape(-1), *arrays, pieces, *(tuple(range(count)) for count in counts))

    def weights(self, stamps: Array) -> Array:
        """Return weights […, node] with which the sum of a smooth function is its integral over the segments."""
        rows = np.ascontiguousarray(stamps).reshape(-1, stamps.shape[-1])
        summed = [kernel(_sum_up)(row, self.ends, self.steps, self._starts) for row in rows]
        return np.reshape(summed, stamps.shape)
