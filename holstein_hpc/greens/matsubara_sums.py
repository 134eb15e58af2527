"""Sums over the Matsubara frequencies ω_m = (2m + 1)πT, m ≥ 0, at a cost that grows as the logarithm of their number.

A summand is smooth on the scale of its distance from m = 0, and from the peak of a convolution. So the integers are cut
into panels that double in length away from those places, and each panel has Gauss's rule for sums, whose nodes are the
zeros of a discrete Chebyshev polynomial. Functions of ω_m are known at a few m, and are splines in ln ω_m between them.
"""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..runtime.records import Array

_DEGREE = 7  # of the splines
_BEYOND = 2**10  # times the last known index, up to which the sums go on with the last value


class Rule(NamedTuple):
    """Σ_m f(m) ≈ Σ weight·f(m), for each `row`. These m need not be whole."""

    row: Any
    m: Array
    weight: Array


def _gauss_rules(lengths: Array, order: int) -> tuple[Array, Array]:
    """Return nodes and weights as [panel, order] for sums over m = 0…length − 1. Short panels get zero weights too."""
    distinct, index = np.unique(lengths, return_inverse=True)
    k, jacobi = np.arange(1, order), np.zeros((len(distinct), order, order))
    jacobi[:, k, k - 1] = k / 2 * np.sqrt(np.maximum(1 - (k / distinct[:, None]) ** 2, 0) / (4 * k**2 - 1))
    nodes, vectors = np.linalg.eigh(jacobi)
    return (distinct[:, None] * (nodes + 0.5) - 0.5)[index], (distinct[:, None] * vectors[:, 0] ** 2)[index]


def _rule(edges: Array, order: int) -> Rule:
    """Return the rule for the panels between whole numbers [row, edge], which ascend in each row."""
    row, panel = np.nonzero(lengths := np.diff(edges))
    nodes, weights = _gauss_rules(lengths[row, panel], order)
    used = weights > 1e-12
    return Rule(np.broadcast_to(row[:, None], used.shape)[used], (edges[row, panel, None] + nodes)[used], weights[used])


def _doublings(end: float) -> Array:
    return np.append(0, 2.0 ** np.arange(np.ceil(np.log2(max(end, 1))) + 1))


@dataclass(frozen=True)
class MatsubaraSums:
    """Sums of functions that are known at the indices `n`, and constant beyond them."""

    last: float  # the index up to which the functions vary
    step: float  # of ln ω between two of the `n`
    order: int  # the nodes of a panel

    @staticmethod
    @functools.lru_cache(maxsize=8)
    def of(last: float, step: float, order: int) -> "MatsubaraSums":
        return MatsubaraSums(last, step, order)

    @cached_property
    def n(self) -> Array:
        offset = 1.5 / self.step  # below which every index is taken
        steps = np.arange(np.log1p(self.last / offset) / self.step + 1)
        return np.unique(np.append(np.arange(offset), np.round(offset * np.exp(self.step * steps))))

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import make_interp_spline

        return make_interp_spline(np.log(self.n + 0.5), np.eye(len(self.n)), _DEGREE)

    def _basis(self, m: Array) -> Any:
        """Return the B-splines at m as a sparse matrix. Times `_spline.c` it interpolates values at the `n`."""
        knots = self._spline.t
        return self._spline.design_matrix(np.log(m + 0.5).clip(knots[0], knots[-1]), knots, _DEGREE)

    def interpolation(self, m: Array) -> Array:
        """Return the matrix [m, n] that takes a function from the `n` to other indices."""
        return self._basis(m) @ self._spline.c

    def up_to(self, count: float) -> Rule:
        """Return the rule for the first `count` terms. The last of them counts by the fraction of that number."""
        whole = np.floor(max(count, 0))
        _, m, weight = _rule(np.minimum(_doublings(whole), whole)[None], self.order)
        return Rule(0, np.append(m, whole), np.append(weight, max(count, 0) - whole))

    @cached_property
    def around_each(self) -> Rule:
        """The rule for all terms, with a row for each of the `n` at which the summand may peak."""
        end = _BEYOND * self.n[-1]
        away, peak = _doublings(end), self.n[:, None]
        near = np.minimum(away, peak + 1)  # further off, the panels from m = 0 are short enough
        edges = np.hstack([away + 0 * peak, peak - near, peak + 1 + 2 * near, peak + 2])
        return _rule(np.sort(edges.clip(0, end)), self.order)

    @cached_property
    def _basis_around_each(self) -> Any:
        return self._basis(self.around_each.m)

    def convolution(self, kernel: Array) -> Array:
        """Return the matrix [n, n] of f → Σ_m kernel(n, m) f(m), from the kernel at the nodes of `around_each`."""
        from scipy.sparse import csr_array

        row, _, weight = self.around_each
        rows = csr_array((weight * kernel, np.arange(len(row)), np.searchsorted(row, np.arange(len(self.n) + 1))))
        return (rows @ self._basis_around_each) @ self._spline.c
