"""From bins to the jackknife samples of every observable."""

from collections.abc import Mapping
from typing import Any

from ...model import Hamiltonian
from . import trotter
from .bins import Bins, regrouped, resampled
from .trotter import Averages

Declarations = Mapping[str, Mapping[str, Any]]


def _averages(model: Hamiltonian, beta: float, bins: Bins, observables: Declarations) -> Averages:
    averages = {name: resampled(sums, bins.weight) for name, sums in bins.sums.items()}
    for name, declaration in observables.items():
        if "formula" in declaration and (value := declaration["formula"](model, beta, averages)) is not None:
            averages[name] = value
    return {name: averages[name] for name in observables if name in averages}


def averages_and_shifts(
    model: Hamiltonian, tau: Any, runs: dict[str, Bins], extrapolate: bool, observables: Declarations
) -> tuple[Averages, Averages]:
    """From the run "main" and any short runs. The shifts O(Δτ) − O(0) are taken off if we `extrapolate`."""
    beta, slices = float(tau[-1]), len(tau) - 1
    averages = _averages(model, beta, runs["main"], observables)
    if "coarse" not in runs:
        return averages, {}
    count = min(bins.count for bins in runs.values())
    paired = {name: _averages(model, beta, regrouped(bins, count), observables) for name, bins in runs.items()}
    timed = {name for name, declaration in observables.items() if "tau" in declaration["axes"]}
    fine, fine_slices = (
        (paired["fine"], 2 * trotter.coarse_slices(slices)) if "fine" in runs else (paired["main"], slices)
    )
    shifts = trotter.shifts(slices, paired["coarse"], fine, fine_slices, timed)
    if extrapolate:
        averages = {name: paired["main"][name] - shifts[name] for name in averages if name in shifts}
    return averages, shifts
