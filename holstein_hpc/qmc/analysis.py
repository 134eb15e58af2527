"""From bins to a result, for one run or for several that are joined."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..model import Holstein
from ..settings import QMCSettings
from . import diagnostics
from .bins import Bins, estimate, joined, ratio, resampled
from .observables import structure_factor
from .result import QMCResult

_RATIOS = (
    "density",
    "kinetic_energy",
    "occupation",
    "density_correlation",
    "green",
    "local_green",
    "current_correlation",
)


def analyse(
    model: Holstein, settings: QMCSettings, bins: Bins, mu: float, seeds: Sequence[int], warnings: list[str]
) -> QMCResult:
    """⟨O⟩ = ΣwO/Σw, the sign Σw/Σ|w|, and (Σw)²/Σ|w|² effective samples, fewer by any autocorrelation."""
    weights, reweighted = bins["weight"], "imaginary" in bins
    values = {name: resampled(bins[name], weights) for name in _RATIOS if name in bins}
    values["structure_factor"] = structure_factor(model, values["density_correlation"], values["density"])
    fields: dict[str, Any] = {name: estimate(value) for name, value in values.items()}
    effective = float(weights.sum() ** 2 / max(bins["squared_weight"].sum(), 1e-300))
    if reweighted:
        fields["imaginary_deviation"] = diagnostics.imaginary_deviation(bins)[0]
    else:
        fields["autocorrelation"] = diagnostics.autocorrelation(bins)
        fields["acceptance"] = float(bins["acceptance"].sum() / bins["samples"].sum())
        effective /= max(1, *fields["autocorrelation"].values())
    result = QMCResult(
        k=model.momenta()[:, 0] if model.dimensions == 1 else model.momenta(),
        tau=np.linspace(0, settings.beta, settings.slices + 1),
        mu=mu if settings.electrons is None else np.nan,
        sampler="lang-firsov" if reweighted else "hmc",
        seeds=np.array(seeds, np.int64),
        samples=int(bins["samples"].sum()),
        effective_samples=effective,
        sign=ratio(weights, bins["abs_weight"]),
        bins=bins,
        **fields,
    )
    return replace(result, warnings=diagnostics.result_warnings(result, model, settings) + warnings)


def merge(model: Holstein, settings: QMCSettings, runs: Sequence[QMCResult]) -> QMCResult:
    """Independent runs of one job and one sampler as one. Runs that found different μ count by their samples."""
    parts, counts = [run.bins for run in runs], [run.samples for run in runs]
    same_mu = all(run.mu == runs[0].mu for run in runs)
    if not same_mu:  # the weights then differ by the partition functions
        parts = [bins | {"log_scale": np.log(bins["samples"].sum() / bins["abs_weight"].sum())} for bins in parts]
    bins = joined(parts)
    # What can be judged from the bins is judged afresh; what needed the chains is carried over.
    carried = []
    for run in runs:
        from_bins = diagnostics.result_warnings(run, model, settings)
        carried += [text for text in run.warnings if text not in from_bins]
    origin = np.repeat(np.arange(len(runs)), [len(part["weight"]) for part in parts])
    if same_mu and diagnostics.groups_differ(bins, bins["kinetic_energy"], origin):
        carried.append("The merged runs disagree by more than their error bars. Make each run longer.")
    mu = runs[0].mu if same_mu else float(np.average([run.mu for run in runs], weights=counts))
    return analyse(
        model, settings, bins, mu, [seed for run in runs for seed in run.seeds], list(dict.fromkeys(carried))
    )
