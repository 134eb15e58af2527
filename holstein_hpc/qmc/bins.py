"""Bins of weighted sums, and their jackknife.

Bins are a dictionary of arrays whose first axis counts the bins. `weight` is Σw, `abs_weight` Σ|w|,
`squared_weight` Σ|w|² and `samples` their number; an observable's entry is ΣwO. Weights are in units of
e^log_scale. An inner dictionary holds more such sums.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .lattice import Array
from .result import Estimate

Bins = dict[str, Any]


def _combined(parts: Sequence[Bins], function: Callable[..., Any]) -> Bins:
    return {
        name: (_combined([part[name] for part in parts], function))
        if isinstance(first, dict)
        else function(name, *(part[name] for part in parts))
        for name, first in parts[0].items()
    }


def regrouped(bins: Bins, count: int) -> Bins:
    """At most `count` bins, each the sum of consecutive ones."""
    starts = np.unique(np.arange(count) * len(bins["weight"]) // count)
    return _combined([bins], lambda name, sums: sums if name == "log_scale" else np.add.reduceat(sums, starts))


def rescaled(bins: Bins, log_scale: float) -> Bins:
    factor = np.exp(bins["log_scale"] - log_scale)
    powers = {"samples": 0, "acceptance": 0, "squared_weight": 2}
    return _combined([bins], lambda name, sums: sums * factor ** powers.get(name, 1)) | {"log_scale": log_scale}


def joined(parts: Sequence[Bins]) -> Bins:
    log_scale = max(part["log_scale"] for part in parts)
    aligned = [rescaled(part, log_scale) for part in parts]
    return _combined(aligned, lambda name, *sums: log_scale if name == "log_scale" else np.concatenate(sums))


def _all_but_one(sums: Array) -> Array:
    """Added up afresh: subtracting a dominant bin from the total would leave only rounding."""
    result = np.zeros_like(sums)
    result[1:] += np.cumsum(sums[:-1], axis=0)
    result[:-1] += np.cumsum(sums[:0:-1], axis=0)[::-1]
    return result


def resampled(sums: Array, weights: Array) -> Array:
    """The ratio Σsums/Σweights over all bins, followed by the ratios that leave out one bin each."""
    numerators = np.concatenate([sums.sum(axis=0)[None], _all_but_one(sums)])
    denominators = np.concatenate([[weights.sum()], _all_but_one(weights)])
    empty = np.abs(denominators) < 1e-290  # one bin has all the weight, or the signs cancel exactly
    return numerators / np.where(empty, np.inf, denominators).reshape(-1, *[1] * (sums.ndim - 1))


def estimate(values: Array) -> Estimate:
    """From `resampled` values, or any function of them."""
    error = np.sqrt(len(values) - 2) * values[1:].std(axis=0)
    return Estimate(values[0], error) if values.ndim > 1 else Estimate(float(values[0]), float(error))


def ratio(sums: Array, weights: Array) -> Estimate:
    return estimate(resampled(sums, weights))
