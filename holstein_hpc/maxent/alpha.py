"""The rules for α.

The default first finds where the classic rule ends when the size of the noise is fitted along with α. From
there it raises α until χ² has grown by seven times the fitted noise variance: the smoothest spectrum that the data
do not tell from the classic one. Rescaling all the error bars leaves that spectrum as it is.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ..runtime.records import Array
from .entropy import Inversion, Solution

_ALLOWANCE = 7.0
SMALLEST_VARIANCE = 0.15  # data that scatter less than this, in squared error bars, are correlated or exact


def noise_variance(solution: Solution, points: int) -> Array:
    """In squared error bars: (χ² − 2αS)/points, drawn slightly towards 1 where the points are few."""
    return (solution.chi2 - 2 * solution.alpha * solution.entropy + 2) / (points + 2)


def _structure(solution: Solution) -> Array:
    """−2αS for each good point. The classic rule sets it equal to the noise variance."""
    return -2 * solution.alpha * solution.entropy / solution.good_points


def _settled(passed: NDArray[np.bool_]) -> NDArray[np.int64]:
    """For each set, the first α from which `passed` [α, set] stays true. Far from the fit it can hold by accident."""
    return np.argmax(np.logical_and.accumulate(passed[::-1], axis=0)[::-1], axis=0)


def _crossing(path: list[Solution], excess: Array) -> Array:
    """For each set, the α at which `excess` [α, set] finally falls to zero; an end of the path if it never does."""
    excess = np.concatenate([excess, np.full((1, excess.shape[1]), -np.inf)])
    after, sets = _settled(excess <= 0), np.arange(excess.shape[1])
    before = np.maximum(after - 1, 0)
    high, low = excess[before, sets], excess[after, sets]
    place = before + np.where(after > 0, high / np.maximum(high - low, 1e-300), 0)
    return np.exp(np.interp(place, np.arange(len(path)), np.log([solution.alpha[0] for solution in path])))


def _auto(path: list[Solution], points: int, floor: float) -> Array:
    chi2 = np.array([solution.chi2 for solution in path])
    variance = np.array([noise_variance(solution, points) for solution in path])
    passed = np.array([_structure(solution) for solution in path]) <= np.maximum(variance, floor)
    passed[-1] = True
    classic = _settled(passed), np.arange(chi2.shape[1])
    allowance = _ALLOWANCE * np.maximum(variance[classic], floor)
    if floor < 1:  # errors of unknown correlation: all their noise may lie along the few directions that we fit
        allowance[variance[classic] < floor] = max(_ALLOWANCE, points / 4)
    return _crossing(path, np.log(np.maximum(chi2, 1e-300) / (chi2[classic] + allowance)))


def _kink(path: list[Solution]) -> Array:
    """Fit a logistic step to log χ² against log α, and go 2.5 widths down from its centre (Kaufmann and Held)."""
    x = np.log10([solution.alpha[0] for solution in path])
    y = np.log10(np.maximum([solution.chi2 for solution in path], 1e-300))
    centres, rates = (grid.ravel() for grid in np.meshgrid(np.linspace(x[-1], x[0], 200), np.geomspace(0.3, 5, 60)))
    steps = expit(rates[:, None] * (x - centres[:, None]))
    steps -= steps.mean(axis=1, keepdims=True)
    best = np.argmax(steps @ y / np.linalg.norm(steps, axis=1)[:, None], axis=0)
    return 10 ** np.clip(centres[best] - 2.5 / rates[best], x[-1], x[0])


def _bryan(path: list[Solution], most_probable: Solution) -> Solution:
    """The average over α with P(log α) ∝ e^{αS − χ²/2} Π (α/(α + λ_i))^{1/2}."""
    evidence = np.array(
        [s.alpha * s.entropy - s.chi2 / 2 - np.log1p(s.curvatures / s.alpha[:, None]).sum(axis=1) / 2 for s in path]
    )
    probability = np.exp(evidence - evidence.max(axis=0))
    weights = np.einsum("as,asw->sw", probability / probability.sum(axis=0), [solution.weights for solution in path])
    return replace(most_probable, weights=weights)


def best_fit(inversion: Inversion, rule: str | float, calibrated: bool) -> Solution:
    """`calibrated` says that the covariance is known, and not only the error bars."""
    points, floor = inversion.points, 1.0 if calibrated else SMALLEST_VARIANCE

    def far_enough(solution: Solution) -> bool:
        if not isinstance(rule, str):
            return bool(solution.alpha[0] <= rule)
        limit = np.clip(noise_variance(solution, points), floor, 4) if rule == "auto" else 0.2
        # An exact norm and first moment are two good points long before the data count.
        fitting = (solution.good_points > 3) | (solution.alpha * solution.weights.sum(axis=1) < 1e-3)
        return bool((fitting & (_structure(solution) <= limit)).all())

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
        alpha = _crossing(path, np.log([np.maximum(_structure(solution), 1e-300) for solution in path]))
    nearest = np.maximum((np.array([solution.alpha for solution in path]) >= alpha).sum(axis=0) - 1, 0)
    solution = inversion.solve(alpha, np.array([path[step].multipliers[index] for index, step in enumerate(nearest)]))
    return _bryan(path, solution) if rule == "bryan" else solution
