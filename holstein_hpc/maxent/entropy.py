"""The maximum entropy method: maximising αS − χ²/2 for several data sets at once, and choosing α.

With weights a_j ≥ 0 and a default model d, S = Σ (a − d − a log(a/d)) and χ² = |K a − y|² for whitened data y. In
the singular space of K = U M the maximum is a = d·exp(Mᵀλ), where λ minimises the convex function
Σ_j a_j − λ·Uᵀy + α|λ|²/2. Newton's method therefore cannot end in a wrong minimum. The sources are Bryan,
Eur. Biophys. J. 18, 165 (1990), and Jarrell and Gubernatis, Phys. Rep. 269, 133 (1996).

The default rule for α first finds where the classic rule ends when the size of the noise is fitted along with α. From
there it raises α until χ² has grown by seven times the fitted noise variance. That is the smoothest spectrum that the
data do not tell from the classic one, and rescaling all the error bars leaves it as it is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ..runtime.records import Array

_ALPHA_STEP = 2.5
_MOST_ALPHAS = 70
_NEWTON_STEPS, _MOST_HALVINGS = 300, 50
_ALLOWANCE = 7.0  # noise variances by which the default rule lets χ² grow
_SMALLEST_VARIANCE = 0.15  # data that scatter less than this, in squared error bars, are correlated or exact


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
        """The data determine N_good = Σ_i κ_i/(κ_i + α) numbers, where the κ_i are the curvatures."""
        return (self.curvatures / (self.curvatures + self.alpha[:, None])).sum(axis=1)


class Inversion:
    """The problem of a whitened kernel [point, ω], whitened data [set, point] and a default model [ω]."""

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
        """Return the step lengths. The change of the function is written so that its large terms cancel exactly."""
        exponent, most = direction @ self._matrix, 1e3 * weights.sum(axis=1)
        # A weight that has underflowed is missing from that change, but must not leap back beyond the `most`.
        room = np.log(most)[:, None] - np.log(np.maximum(self._default, 1e-300)) - multipliers @ self._matrix
        halvings = np.ceil(np.log2(np.maximum((exponent / room).max(axis=1), 1)))
        length, pending = 0.5 ** np.minimum(halvings, _MOST_HALVINGS), np.arange(len(alpha))
        while len(pending := pending[length[pending] > 0.5**_MOST_HALVINGS]):
            step = length[pending]
            shift = step[:, None] * exponent[pending]
            curved = (weights[pending] * (np.expm1(np.minimum(shift, 300)) - shift)).sum(axis=1)
            curved += alpha[pending] * step**2 * (direction[pending] ** 2).sum(axis=1) / 2
            too_far = curved > 0.8 * step * decrease[pending] + 1e-14
            too_far[~too_far] = np.exp(np.maximum(shift[~too_far] - room[pending[~too_far]], -50)).sum(axis=1) > 1
            pending = pending[too_far]
            length[pending] /= 2
        return length

    def solve(self, alpha: Array, start: Array) -> Solution:
        """Maximise αS − χ²/2 by Newton's method, from the multipliers λ of `start`."""
        multipliers, active = start.copy(), np.arange(len(start))
        for _ in range(_NEWTON_STEPS):
            current, strength = multipliers[active], alpha[active]
            weights = self._weights(current)
            # The gradient is M a − Uᵀy + αλ, and the Hessian M diag(a) Mᵀ + α.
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
        """Solve for falling α, from `first_alpha` times the largest curvature on. Each starts from the one before."""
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


def _noise_variance(solution: Solution, points: int) -> Array:
    """Return (χ² − 2αS)/points, in squared error bars. It is drawn slightly towards 1 where the points are few."""
    return (solution.chi2 - 2 * solution.alpha * solution.entropy + 2) / (points + 2)


def _entropy_per_good_point(solution: Solution) -> Array:
    """Return −2αS/N_good. The classic rule sets it equal to the noise variance."""
    return -2 * solution.alpha * solution.entropy / solution.good_points


def _first_lasting(passed: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Return each set's first α from which `passed` [α, set] stays true. Far from the fit it can hold by accident."""
    return np.argmax(np.logical_and.accumulate(passed[::-1], axis=0)[::-1], axis=0)


def _crossing(path: list[Solution], excess: Array) -> Array:
    """Return each set's α at which `excess` [α, set] finally falls to zero, or an end of the path if it never does."""
    excess = np.concatenate([excess, np.full((1, excess.shape[1]), -np.inf)])
    after, sets = _first_lasting(excess <= 0), np.arange(excess.shape[1])
    before = np.maximum(after - 1, 0)
    high, low = excess[before, sets], excess[after, sets]
    place = before + np.where(after > 0, high / np.maximum(high - low, 1e-300), 0)
    return np.exp(np.interp(place, np.arange(len(path)), np.log([solution.alpha[0] for solution in path])))


def _auto(path: list[Solution], points: int, floor: float) -> Array:
    """Return the α of the default rule. The noise variance counts as at least `floor`."""
    chi2 = np.array([solution.chi2 for solution in path])
    variance = np.array([_noise_variance(solution, points) for solution in path])
    passed = np.array([_entropy_per_good_point(solution) for solution in path]) <= np.maximum(variance, floor)
    passed[-1] = True
    classic = _first_lasting(passed), np.arange(chi2.shape[1])
    allowance = _ALLOWANCE * np.maximum(variance[classic], floor)
    if floor < 1:  # errors of unknown correlation: all their noise may lie along the few directions that we fit
        allowance[variance[classic] < floor] = max(_ALLOWANCE, points / 4)
    return _crossing(path, np.log(np.maximum(chi2, 1e-300) / (chi2[classic] + allowance)))


def _kink(path: list[Solution]) -> Array:
    """Fit a logistic step to log χ² against log α, and go 2.5 widths down from its centre.

    This is the χ²-kink rule of Kaufmann and Held, Comput. Phys. Commun. 282, 108519 (2023).
    """
    x = np.log10([solution.alpha[0] for solution in path])
    y = np.log10(np.maximum([solution.chi2 for solution in path], 1e-300))
    centres, rates = (grid.ravel() for grid in np.meshgrid(np.linspace(x[-1], x[0], 200), np.geomspace(0.3, 5, 60)))
    steps = expit(rates[:, None] * (x - centres[:, None]))
    steps -= steps.mean(axis=1, keepdims=True)
    best = np.argmax(steps @ y / np.linalg.norm(steps, axis=1)[:, None], axis=0)
    return 10 ** np.clip(centres[best] - 2.5 / rates[best], x[-1], x[0])


def _bryan(path: list[Solution], most_probable: Solution) -> Solution:
    """Return Bryan's average over α, with P(log α) ∝ e^{αS − χ²/2} Π_i (α/(α + κ_i))^{1/2}."""
    evidence = np.array(
        [s.alpha * s.entropy - s.chi2 / 2 - np.log1p(s.curvatures / s.alpha[:, None]).sum(axis=1) / 2 for s in path]
    )
    probability = np.exp(evidence - evidence.max(axis=0))
    weights = np.einsum("as,asw->sw", probability / probability.sum(axis=0), [solution.weights for solution in path])
    return replace(most_probable, weights=weights)


def best_fit(inversion: Inversion, rule: str | float, calibrated: bool) -> Solution:
    """Solve at the α that the rule gives. `calibrated` says that the covariance is known, beyond the error bars."""
    points, floor = inversion.points, 1.0 if calibrated else _SMALLEST_VARIANCE

    def far_enough(solution: Solution) -> bool:
        if not isinstance(rule, str):
            return bool(solution.alpha[0] <= rule)
        limit = np.clip(_noise_variance(solution, points), floor, 4) if rule == "auto" else 0.2
        # An exact norm and first moment are two good points long before the data count.
        fitting = (solution.good_points > 3) | (solution.alpha * solution.weights.sum(axis=1) < 1e-3)
        return bool((fitting & (_entropy_per_good_point(solution) <= limit)).all())

    path = inversion.descend(100 if rule == "chi2-kink" else 3, far_enough)
    if not isinstance(rule, str):
        alpha = np.full(len(path[0].alpha), rule)
    elif rule == "auto":
        alpha = _auto(path, points, floor)
    elif rule == "chi2-kink":
        alpha = _kink(path)
    elif rule == "historic":
        alpha = _crossing(path, np.log([np.maximum(solution.chi2, 1e-300) / points for solution in path]))
    else:
        alpha = _crossing(path, np.log([np.maximum(_entropy_per_good_point(solution), 1e-300) for solution in path]))
    nearest = np.maximum((np.array([solution.alpha for solution in path]) >= alpha).sum(axis=0) - 1, 0)
    solution = inversion.solve(alpha, np.array([path[step].multipliers[index] for index, step in enumerate(nearest)]))
    return _bryan(path, solution) if rule == "bryan" else solution
