"""From bins to a result, for one run or for several that are joined."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..model import Holstein
from . import diagnostics, trotter
from .bins import Bins, estimate, joined, ratio, regrouped, resampled
from .result import OBSERVABLES, QMCResult
from .samplers import SAMPLERS
from .settings import QMCSettings
from .trotter import Averages


def _averages(model: Holstein, beta: float, bins: Bins) -> Averages:
    averages = {name: resampled(sums, bins.weight) for name, sums in bins.sums.items()}
    for name, declaration in OBSERVABLES.items():
        if "formula" in declaration and (value := declaration["formula"](model, beta, averages)) is not None:
            averages[name] = value
    return {name: averages[name] for name in OBSERVABLES if name in averages}


def _averages_and_shifts(model: Holstein, result: QMCResult) -> tuple[Averages, Averages]:
    """The shifts are O(Δτ) − O(0). With trotter = "extrapolate" they have been taken off the averages."""
    beta, slices, runs = float(result.tau[-1]), len(result.tau) - 1, result.trotter_bins
    averages = _averages(model, beta, result.bins)
    if not runs:
        return averages, {}
    runs = runs | {"main": result.bins}
    count = min(bins.count for bins in runs.values())
    paired = {name: _averages(model, beta, regrouped(bins, count)) for name, bins in runs.items()}
    if "fine" in paired:
        shifts = trotter.shifts(slices, paired["coarse"], paired["fine"], 2 * trotter.coarse_slices(slices))
    else:
        shifts = trotter.shifts(slices, paired["coarse"], paired["main"], slices)
    if result.trotter == "extrapolate":
        averages = {name: paired["main"][name] - shifts[name] for name in averages}
    return averages, shifts


def jackknife_samples(model: Holstein, result: QMCResult) -> Averages:
    """Of each observable, what the result reports as its mean, followed by that without one bin each."""
    return _averages_and_shifts(model, result)[0]


def _estimates(model: Holstein, settings: QMCSettings, result: QMCResult) -> tuple[dict[str, Any], list[str]]:
    averages, shifts = _averages_and_shifts(model, result)
    values = {name: estimate(samples) for name, samples in averages.items()}
    values["sign"] = ratio(result.bins.weight, result.bins.abs_weight)
    if result.trotter == "off":
        return values, []
    share = trotter.remaining_share(model, settings) if result.trotter == "extrapolate" else 1.0
    for name, value in values.items():
        if name in shifts:
            values[name] = replace(value, trotter_error=share * abs(estimate(shifts[name]).mean))
        elif name == "sign" or not shifts:  # the sign belongs to this run, and has no limit to miss
            values[name] = replace(value, trotter_error=0 * value.error)
    return values, trotter.step_warnings(model, settings, values, shifts) if shifts else []


def analyse(
    model: Holstein,
    settings: QMCSettings,
    bins: Bins,
    mu: float,
    seeds: Sequence[int],
    trotter_bins: dict[str, Bins] | None = None,
) -> QMCResult:
    """⟨O⟩ = ΣwO/Σw, the sign Σw/Σ|w|, and (Σw)²/Σ|w|² effective samples, fewer by any autocorrelation.

    `settings` names the sampler that made the bins. Without `trotter_bins` the error of the step stays unknown.
    """
    kind = SAMPLERS[settings.sampler]
    effective = float(bins.weight.sum() ** 2 / max(bins.squared_weight.sum(), 1e-300))
    fields: dict[str, Any] = {}
    if bins.imaginary:
        fields["imaginary_deviation"] = diagnostics.imaginary_deviation(bins)[0]
    if bins.acceptance is not None:
        fields["autocorrelation"] = diagnostics.autocorrelation(bins)
        fields["acceptance"] = float(bins.acceptance.sum() / bins.samples.sum())
        effective /= max(1, *fields["autocorrelation"].values())
    result = QMCResult(
        k=model.momenta()[:, 0] if model.dimensions == 1 else model.momenta(),
        tau=np.linspace(0, settings.beta, settings.slices + 1),
        mu=mu if settings.electrons is None else np.nan,
        sampler=settings.sampler,
        seeds=np.array(seeds, np.int64),
        samples=int(bins.samples.sum()),
        effective_samples=effective,
        bins=bins,
        trotter="off" if trotter_bins is None else settings.trotter,
        trotter_bins=trotter_bins or None,
        **fields,
    )
    values, of_step = _estimates(model, settings, result)
    result = replace(result, **values)
    warnings = diagnostics.result_warnings(result, model, settings) + kind.doubts(model, settings, result)
    return replace(result, warnings=warnings + of_step)


def merge(model: Holstein, settings: QMCSettings, runs: Sequence[QMCResult]) -> QMCResult:
    """Independent runs of one job and one sampler as one."""
    same_mu = all(run.mu == runs[0].mu for run in runs)
    bins = joined([run.bins for run in runs], same_mu)
    mu = runs[0].mu if same_mu else float(np.average([run.mu for run in runs], weights=[r.samples for r in runs]))
    trotter_bins = None
    if any(run.trotter != "off" for run in runs):
        known = [run.trotter_bins for run in runs if run.trotter_bins]
        trotter_bins = {name: joined([one[name] for one in known], same_mu) for name in known[0]} if known else {}
    seeds = [seed for run in runs for seed in run.seeds]
    result = analyse(model, replace(settings, sampler=runs[0].sampler), bins, mu, seeds, trotter_bins)
    # What can be judged from the bins has been judged afresh; what needed the chains is carried over.
    carried = [text for run in runs for text in run.warnings if text.startswith(diagnostics.OF_CHAINS)]
    origin = np.repeat(np.arange(len(runs)), [run.bins.count for run in runs])
    if same_mu and diagnostics.groups_differ(bins, bins.sums["kinetic_energy"], origin):
        carried.append("The merged runs disagree by more than their error bars. Make each run longer.")
    return replace(result, warnings=result.warnings + list(dict.fromkeys(carried)))
