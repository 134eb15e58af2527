"""Whether rare phonon paths dominate an average of a determinant sampler, so that its error bars are too small."""

import numpy as np
import scipy.special

from ...model import Holstein
from ..bins import Bins
from ..diagnostics import FALSE_ALARMS
from ..result import QMCResult
from ..settings import QMCSettings

_WORTH_TESTING = 0.01  # the relative error above which G(τ) can hide rare paths
_FEWEST_ACCEPTED = 0.3


def has_outliers(bins: Bins) -> bool:
    """Grubbs's test on the bins of the local G(τ)."""
    green = bins.average("local_green")
    residuals = bins.sums["local_green"] - np.outer(bins.weight, green.mean)
    squares = (residuals**2 / bins.samples[:, None])[:, green.error > _WORTH_TESTING * np.abs(green.mean) + 1e-9]
    if bins.count < 4 or not squares.size:
        return False
    share = min((squares / squares.sum(axis=0)).max() * bins.count / (bins.count - 1), 1)
    return bool(squares.size * scipy.special.betainc((bins.count - 2) / 2, 0.5, 1 - share) < FALSE_ALARMS)


def hybrid_doubts(model: Holstein, settings: QMCSettings, result: QMCResult) -> list[str]:
    doubts = []
    if result.green and has_outliers(result.bins):
        doubts.append(
            "A few trajectories dominate G(τ) near β/2, so its error bars and the spectra near μ are unreliable. "
            'Static observables are not affected. Raise qmc.samples, or try sampler = "lang-firsov".'
        )
    if result.acceptance is not None and result.acceptance < _FEWEST_ACCEPTED:
        doubts.append(f"Only {result.acceptance:.0%} of the trajectories were accepted. Raise qmc.warmup.")
    return doubts
