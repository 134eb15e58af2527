"""Whether a Monte Carlo result can be trusted."""

import numpy as np
import scipy.special
from numpy.typing import NDArray

from ..model import Holstein
from ..settings import QMCSettings
from .bins import Bins, ratio
from .filling import is_symmetric
from .result import Estimate, QMCResult

_FALSE_ALARMS = 2e-4  # the chance that one test fires on a sound run
_ROUNDING = 1e-9  # an observable that moves by less is exact


def autocorrelation(bins: Bins) -> dict[str, float]:
    """Trajectories for one independent value, 2τ_int: the variance of the mean over that of independent samples."""
    times = {}
    sign = bins["weight"].sum() / bins["samples"].sum()
    for name, sums in bins["watched"].items():
        value = ratio(sums, bins["weight"])
        variance = ratio(bins["squares"][name], bins["weight"]).mean - value.mean**2
        moves = variance > 1e-12 and value.error > _ROUNDING
        times[name] = float(value.error**2 * bins["samples"].sum() * sign**2 / variance) if moves else 1.0
    return times


def groups_differ(bins: Bins, sums: NDArray[np.float64], group: NDArray[np.int64]) -> bool:
    """An analysis of variance: whether groups of bins differ by more than the bins within them allow."""
    counts, groups = bins["samples"], len(np.unique(group))
    residuals = sums - ratio(sums, bins["weight"]).mean * bins["weight"]
    if not 1 < groups < len(counts) or np.abs(residuals).sum() <= _ROUNDING * bins["abs_weight"].sum():
        return False
    between = (np.bincount(group, residuals) ** 2 / np.maximum(np.bincount(group, counts), 1)).sum()
    within = max((residuals**2 / counts).sum() - between, 1e-300)
    freedom = groups - 1, len(counts) - groups
    return bool(scipy.special.fdtrc(*freedom, between / freedom[0] * freedom[1] / within) < _FALSE_ALARMS)


def chain_warnings(
    cells: Bins, chain: NDArray[np.int64], position: NDArray[np.int64], settings: QMCSettings
) -> list[str]:
    """From consecutive `cells` of each chain."""
    warnings = []
    if not len(chain):
        return []
    if differing := [name for name, sums in cells["watched"].items() if groups_differ(cells, sums, chain)]:
        warnings.append(f"The chains disagree on {' and '.join(differing)}. Raise qmc.warmup and qmc.samples.")
    early = (position <= position.max() // 16).astype(np.int64)
    drifts = any(groups_differ(cells, sums, early) for sums in cells["watched"].values())
    if drifts or settings.warmup < 3 * max(autocorrelation(cells).values()):
        warnings.append(f"The warm-up of {settings.warmup} trajectories was too brief. Raise qmc.warmup.")
    return warnings


def imaginary_deviation(bins: Bins) -> tuple[float, bool]:
    """The largest imaginary part in units of its error, and whether that is more than chance."""
    parts = [ratio(sums, bins["weight"]) for sums in bins["imaginary"].values()]
    deviations = np.concatenate([np.ravel(np.abs(part.mean) / (part.error + _ROUNDING)) for part in parts])
    chance = 2 * len(deviations) * scipy.special.stdtr(len(bins["weight"]) - 1, -deviations.max())
    return float(deviations.max()), bool(chance < _FALSE_ALARMS)


def has_outliers(bins: Bins) -> bool:
    """Grubbs's test on the bins of the local G(τ), wherever its error is above 1%.

    At strong coupling, G near β/2 comes from rare paths that change their well. A chain samples those too seldom.
    """
    green, count = ratio(bins["local_green"], bins["weight"]), len(bins["weight"])
    residuals = bins["local_green"] - np.outer(bins["weight"], green.mean)
    squares = (residuals**2 / bins["samples"][:, None])[:, green.error > 0.01 * np.abs(green.mean) + _ROUNDING]
    if count < 4 or not squares.size:
        return False
    share = min((squares / squares.sum(axis=0)).max() * count / (count - 1), 1)
    return bool(squares.size * scipy.special.betainc((count - 2) / 2, 0.5, 1 - share) < _FALSE_ALARMS)


def misses_density(density: Estimate, target: float) -> bool:
    return bool(abs(density.mean - target) > max(0.005 * target, 2 * density.error))


def result_warnings(result: QMCResult, model: Holstein, settings: QMCSettings) -> list[str]:
    warnings = []
    reweighted, effective = result.sampler == "lang-firsov", result.effective_samples
    other = 'use sampler = "hmc", ' if reweighted and settings.electrons is None else ""
    remedy = f"To cure it, {other}raise qmc.samples, or lower qmc.beta or model.sites."
    exact = np.max((result.green or result.occupation).error) < _ROUNDING and effective > 0.999 * result.samples
    if not exact and not effective >= (1000 if reweighted and effective < 1e-3 * result.samples else 100):
        warnings.append(
            f"Only {effective:.3g} effective samples of {result.samples}: the values and their error bars "
            f"cannot be trusted. {remedy}"
        )
    if not result.sign.mean > 3 * result.sign.error:
        warnings.append(
            f"The sign, {result.sign.mean:.2g} ± {result.sign.error:.1g}, is within noise of zero. {remedy}"
        )
    if reweighted and imaginary_deviation(result.bins)[1]:
        warnings.append(
            f"An imaginary part is {result.imaginary_deviation:.1f} error bars from zero, so the error bars are "
            "too small. Raise qmc.samples."
        )
    if not reweighted and result.green and has_outliers(result.bins):
        warnings.append(
            "A few trajectories dominate G(τ) near β/2, so its error bars and the spectra near μ are unreliable. "
            'Static observables are not affected. Raise qmc.samples, or try sampler = "lang-firsov".'
        )
    if result.autocorrelation:
        longest, length = max(result.autocorrelation.values()), result.samples / len(result.bins["weight"])
        if length < 5 * longest:
            warnings.append(
                f"The bins are too short for honest error bars: {length:.3g} trajectories, while an independent "
                f"value takes at least {longest:.3g}. Raise qmc.samples, or lower qmc.bins."
            )
    if result.acceptance is not None and result.acceptance < 0.3:
        warnings.append(f"Only {result.acceptance:.0%} of the trajectories were accepted. Raise qmc.warmup.")
    if settings.density and not is_symmetric(model, settings) and misses_density(result.density, settings.density):
        warnings.append(
            f"The density is {result.density.mean:.4g} ± {result.density.error:.1g}, not the {settings.density:g} "
            "that was asked for. Raise qmc.samples, or give qmc.mu."
        )
    return warnings
