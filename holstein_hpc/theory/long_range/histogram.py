"""A histogram of segments over the energy, whose cost does not depend on how many of its nodes a segment covers.

A segment is a few steps of a density. Each step is stamped onto four nodes, and a running sum then gives the overlap of
the density with a quadratic B-spline at each node. The spline's known blur is removed up to the fourth order.

The nodes come in pieces, each with its own step, so that nothing leaks across a sharp Fermi edge between two of them.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.cell import Indices
from ...runtime.compiled import inlined, kernel
from ...runtime.records import Array

_PADDING = 4  # nodes beyond each end of a piece
_NARROWEST = 1e-3  # segment, in steps
_ROOT_3 = math.sqrt(3)


@inlined
def _stamp(stamps: Array, place: float, rise: float) -> None:
    """Add a cubic B-spline, whose running sum is the overlap of a step at this `place` with the quadratic ones."""
    node = np.uint64(place + 0.5)
    above = place + 0.5 - node
    below = 1 - above
    stamps[node - np.uint64(1)] += rise * (below * below * below / 6)
    stamps[node] += rise * (2 / 3 + above * above * (above / 2 - 1))
    stamps[node + np.uint64(1)] += rise * (2 / 3 + below * below * (below / 2 - 1))
    stamps[node + np.uint64(2)] += rise * (above * above * above / 6)


def _add_segments(stamps: Array, energies: Array, weights: Array, ends: Array, steps: Array, starts: Indices) -> None:
    """Stamp segments, from the energies and the weights at their two Gauss points, both as [point, segment].

    Each half of a segment has a constant density, such that the first three moments are those of the two points.
    """
    narrowest, low, high = _NARROWEST * steps.max(), ends[0], ends[3]
    per_step = 1 / steps
    zeros = starts[:3] + _PADDING - ends[:3] * per_step
    for segment in range(energies.shape[1]):
        first, second = energies[0, segment], energies[1, segment]
        centre = min(max((first + second) / 2, low + narrowest), high - narrowest)
        half = min(max(_ROOT_3 / 2 * abs(second - first), narrowest), centre - low, high - centre)
        mean = (weights[0, segment] + weights[1, segment]) / 2
        tilt = math.copysign(1 / _ROOT_3, second - first) * (weights[1, segment] - weights[0, segment])
        inverse = 1 / half
        for energy, rise in ((centre - half, mean - tilt), (centre, 2 * tilt), (centre + half, -mean - tilt)):
            piece = np.uint64(energy > ends[1]) + np.uint64(energy > ends[2])
            _stamp(stamps, zeros[piece] + energy * per_step[piece], rise * inverse)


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

    def weights(self, stamps: Array) -> Array:
        """Return weights […, node] with which the sum of a smooth function is its integral over the segments."""
        rows = stamps.reshape(-1, stamps.shape[-1])
        summed = [kernel(_sum_up)(row, self.ends, self.steps, self._starts) for row in rows]
        return np.reshape(summed, stamps.shape)
