"""Maximising αS − χ²/2, for several data sets at once.

With weights a_j ≥ 0 and a default model d, S = Σ (a − d − a log(a/d)) and χ² = |K a − y|² for whitened data y. In
the singular space of K = U M the maximum is a = d·exp(Mᵀλ), where λ minimises the convex function
Σ_j a_j − λ·Uᵀy + α|λ|²/2. Newton's method therefore cannot end in a wrong minimum.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..runtime.records import Array

_ALPHA_STEP = 2.5
_MOST_ALPHAS = 70
_NEWTON_STEPS = 300


@dataclass(frozen=True)
class Solution:
    """Each array has one entry, or row, for each data set."""

    alpha: Array
    multipliers: Array
    weights: Array
    chi2: Array
    entropy: Array
    curvatures: Array  # eigenvalues of M diag(a) Mᵀ
    converged: NDArray[np.bool_]

    @property
    def good_points(self) -> Array:
        """How many numbers the data determine."""
        return (self.curvatures / (self.curvatures + self.alpha[:, None])).sum(axis=1)


class Inversion:
    """For a whitened kernel [point, ω], whitened data [set, point] and a default model [ω]."""

    def __init__(self, kernel: Array, data: Array, default: Array) -> None:
        left, values, right = np.linalg.svd(kernel, full_matrices=False)
        kept = values > max(1e-13 * values[0], min(1e-3 / default.sum(), 1e-3 * values[0]))
        self._matrix, self._data = values[kept, None] * right[kept], data @ left[:, kept]
        self._unreachable = ((data - self._data @ left[:, kept].T) ** 2).sum(axis=1)
        self._default, self.points = default, kernel.shape[0]

    def _weights(self, multipliers: Array) -> Array:
        return self._default * np.exp(np.clip(multipliers @ self._matrix, -600, 200))

    def _hessians(self, weights: Array) -> Array:
        return (self._matrix * weights[:, None, :]) @ self._matrix.T

    def _line_search(
        self, alpha: Array, multipliers: Array, weights: Array, direction: Array, decrease: Array
    ) -> Array:
        """Step lengths. The change of the function is written so that its large terms cancel exactly."""
        length, exponent = np.ones(len(alpha)), direction @ self._matrix
        for _ in range(50):
            shift = length[:, None] * exponent
            curved = (weights * (np.expm1(np.minimum(shift, 300)) - shift)).sum(axis=1)
            too_far = curved + alpha * length**2 * (direction**2).sum(axis=1) / 2 > 0.8 * length * decrease + 1e-14
            # A weight that has underflowed is missing from that sum, but must not leap back.
            too_far |= self._weights(multipliers + length[:, None] * direction).sum(axis=1) > 1e3 * weights.sum(axis=1)
            if not too_far.any():
                break
            length[too_far] /= 2
        return length

    def solve(self, alpha: Array, start: Array) -> Solution:
        multipliers, active = start.copy(), np.arange(len(start))
        for _ in range(_NEWTON_STEPS):
            current, strength = multipliers[active], alpha[active]
            weights = self._weights(current)
            gradient = weights @ self._matrix.T - self._data[active] + strength[:, None] * current
            hessians = self._hessians(weights)
            diagonal = np.einsum("sii->si", hessians)
            diagonal += strength[:, None] + 1e-15 * diagonal
            direction = -np.linalg.solve(hessians, gradient[:, :, None])[:, :, 0]
            decrease = -(gradient * direction).sum(axis=1)
            length = self._line_search(strength, current, weights, direction, decrease)
            multipliers[active] += length[:, None] * direction
            # The gradient is the error of the fitted data, in units of their noise.
            active = active[(np.abs(gradient).max(axis=1) > 0.1) | (decrease > 1e-6)]
            if not len(active):
                break
        weights = self._weights(multipliers)
        fitted = weights @ self._matrix.T
        return Solution(
            alpha=alpha,
            multipliers=multipliers,
            weights=weights,
            chi2=((fitted - self._data) ** 2).sum(axis=1) + self._unreachable,
            entropy=(weights - self._default).sum(axis=1) - (multipliers * fitted).sum(axis=1),
            curvatures=np.maximum(np.linalg.eigvalsh(self._hessians(weights)), 0),
            converged=~np.isin(np.arange(len(start)), active),
        )

    def descend(self, first_alpha: float, enough: Callable[[Solution], bool]) -> list[Solution]:
        """Solutions for falling α, each started from the last, from `first_alpha` times the largest curvature."""
        alpha = first_alpha * np.linalg.eigvalsh(self._hessians(self._default[None]))[0, -1]
        path, start = [], np.zeros_like(self._data)
        for step in range(_MOST_ALPHAS):
            path.append(self.solve(np.full(len(start), alpha / _ALPHA_STEP**step), start))
            start = path[-1].multipliers
            if step > 2 and not path[-1].converged.any():  # very sharp peaks; χ² tells whether the rest will do
                return path[:-1]
            if step > 1 and enough(path[-1]):
                break
        return path
