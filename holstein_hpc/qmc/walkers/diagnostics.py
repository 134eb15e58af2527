"""These checks tell whether a Monte Carlo result can be trusted."""

import numpy as np
import scipy.special
from numpy.typing import NDArray

from ...model import Hamiltonian
from ...runtime import advice
from ...runtime.diagnostics import WarningKind
from ...runtime.records import Array, Estimate
from ..result import QMCResult
from ..settings import QMCSettings
from ..statistics.bins import Bins, ratio
from .chemical_potential import is_symmetric

CHAINS_DISAGREE, BRIEF_WARMUP = WarningKind("The chains disagree"), WarningKind("was too brief")
_FEW_EFFECTIVE, _NO_SIGN = WarningKind("effective samples of"), WarningKind("is within noise of zero")
_IMAGINARY, _SHORT_BINS = WarningKind("An imaginary part is"), WarningKind("The bins are too short")
MISSED_DENSITY, LOST_DIGITS = WarningKind("that was asked for"), WarningKind("has lost most of its digits")
_BIN_LENGTH = 5  # autocorrelation times, from which bins count as independent
_SHORTEST_WARMUP = 3  # autocorrelation times
_FEWEST_EFFECTIVE = 100  # samples
_FEWEST_REWEIGHTED, _SMALL_SHARE = 1000, 1e-3  # the same, where they are so small a share of those that were drawn
_ERROR_BARS = 3  # by which the sign must differ from zero, and the density may miss its target
_DENSITY_MISS = 0.005  # of the target; a smaller miss does not count
_LARGEST_SKEWNESS = 0.5  # of a mean; 1 if a single bin makes it. Beyond this, benchmarks/coverage.py finds misses.
_FEWEST_FOR_SKEWNESS = 16  # bins; fewer are that skewed by chance
_REPORTED_AS = {
    "bond_product": "bond_structure_factor",
    "density_product": "density_response",
    "density_integral": "charge_susceptibility",
    "phonon_product": "phonon_propagator",
    "phonon_shift": "phonon_propagator",
}
_PRECISE = 0.01  # a relative error
FALSE_ALARMS = 2e-4  # the chance that one test fires on a sound run
_ROUNDING = 1e-9  # an observable that moves by less, relative to its size, is exact


def natural_size(model: Hamiltonian, beta: float, name: str) -> float:
    """Return by how much an observable differs between configurations, in its own units."""
    if "energy" in name:
        return model.energy_scale
    return beta if "susceptibility" in name else model.energy_scale**2 if "current" in name else 1.0


def more_samples(result: QMCResult, factor: float) -> advice.Hint | str:
    """Return the hint to take that many times the samples."""
    samples = advice.round_up(factor * result.samples)
    if len(result.seeds) > 1:
        return f"Merge further runs, up to {samples} samples in all."
    return advice.change("Raise", "qmc.samples", samples)


def other_sampler(name: str) -> str:
    return f'Use sampler = "{name}" ({advice.rerun({"qmc.sampler": name}, afresh=True)}).'


def longer_warmup(settings: QMCSettings, least: float = 0, samples: int = 0) -> advice.Hint:
    """Return the hint to start again with a longer warm-up, and with that many `samples` if they are given."""
    changes = {"qmc.warmup": advice.round_up(max(4 * settings.warmup, least, 100))}
    if samples:
        changes["qmc.samples"] = advice.round_up(samples)
    return advice.Hint("Raise", changes, afresh=True)


def monitored_sums(bins: Bins) -> dict[str, tuple[Array, Array]]:
    """Return the sums of each monitored observable and of its square. An array counts by its largest entry."""
    found = {}
    for name, sums in bins.watched.items():
        entry = np.s_[:, np.abs(sums.sum(axis=0)).argmax()] if sums.ndim > 1 else np.s_[:]
        found[name] = sums[entry], bins.squares[name][entry]
    return found


def autocorrelation(bins: Bins) -> dict[str, float]:
    """Return 2τ_int = N σ²(mean)/σ²(sample) of each monitored observable: the samples for an independent value."""
    times = {}
    sign = bins.weight.sum() / bins.samples.sum()
    for name, (sums, squares) in monitored_sums(bins).items():
        value = ratio(sums, bins.weight)
        variance = ratio(squares, bins.weight).mean - value.mean**2
        moves = variance > max(_ROUNDING**2, 1e-12 * value.mean**2) and value.error > _ROUNDING * abs(value.mean)
        times[name] = float(value.error**2 * bins.samples.sum() * sign**2 / variance) if moves else 1.0
    return times


def groups_differ(bins: Bins, sums: NDArray[np.float64], group: NDArray[np.int64]) -> bool:
    """Tell by an F-test whether groups of bins differ by more than the scatter within them allows."""
    counts, groups = bins.samples, len(np.unique(group))
    residuals = sums - ratio(sums, bins.weight).mean * bins.weight
    if not 1 < groups < len(counts) or np.abs(residuals).sum() <= _ROUNDING * np.abs(sums).sum():
        return False
    between = (np.bincount(group, residuals) ** 2 / np.maximum(np.bincount(group, counts), 1)).sum()
    within = max((residuals**2 / counts).sum() - between, 1e-300)
    freedom = groups - 1, len(counts) - groups
    return bool(scipy.special.fdtrc(*freedom, between / freedom[0] * freedom[1] / within) < FALSE_ALARMS)


def _at_one_density(blocks: Bins, sums: Array) -> Array:
    """Remove the part of the sums that follows the density, which the shifts of μ move early in a run."""
    own, density = (x - ratio(x, blocks.weight).mean * blocks.weight for x in (sums, blocks.watched["density"]))
    moves = np.abs(density).sum() > _ROUNDING * np.abs(blocks.watched["density"]).sum()
    return sums - density * (own @ density) / (density @ density) if moves else sums


def chain_warnings(
    blocks: Bins, chain: NDArray[np.int64], position: NDArray[np.int64], settings: QMCSettings
) -> list[str]:
    """Warn if the chains disagree, or if their first blocks differ from the later ones."""
    warnings: list[str] = []
    if not len(chain):
        return []
    monitored, longest = monitored_sums(blocks), max(autocorrelation(blocks).values())
    if differing := [name for name, (sums, _) in monitored.items() if groups_differ(blocks, sums, chain)]:
        hint = longer_warmup(settings, 10 * longest, 8 * int(blocks.samples.sum()))
        warnings.append(CHAINS_DISAGREE(f"The chains disagree on {' and '.join(differing)}.", hint))
    early = (position <= position.max() // 16).astype(np.int64)
    series = [_at_one_density(blocks, sums) if settings.density else sums for sums, _ in monitored.values()]
    if any(groups_differ(blocks, sums, early) for sums in series) or settings.warmup < _SHORTEST_WARMUP * longest:
        hint = longer_warmup(settings, 10 * longest)
        warnings.append(BRIEF_WARMUP(f"The warm-up of {settings.warmup} samples was too brief.", hint))
    return warnings


def imaginary_deviation(bins: Bins) -> tuple[float, bool]:
    """Return the largest imaginary part in units of its error, and whether that is more than chance."""
    sizes = {name: np.abs(bins[name].sum(axis=0)).max() / bins.abs_weight.sum() for name in bins.imaginary}
    # An observable that vanishes, as in an empty band, still has the rounding of the weights.
    parts = [(ratio(sums, bins.weight), _ROUNDING * (sizes[name] + 1e-3)) for name, sums in bins.imaginary.items()]
    deviations = np.concatenate([np.ravel(np.abs(part.mean) / (part.error + floor)) for part, floor in parts])
    chance = 2 * len(deviations) * scipy.special.stdtr(len(bins.weight) - 1, -deviations.max())
    return float(deviations.max()), bool(chance < FALSE_ALARMS)


def dominated_by_few(bins: Bins) -> set[str]:
    """Return the observables of which some entry has bins so skewed that its mean is far from Gaussian."""
    found = set()
    for name, sums in bins.sums.items():
        if name in ("orbital_green", "inverted_hoppings", "solves"):  # the first repeats G, and the others are counts
            continue
        average, flat = bins.average(name), sums.reshape(bins.count, -1)
        residuals = flat - np.outer(bins.weight, average.mean)
        # Among many entries some are skewed by chance. Where one is precise, no rare path can hide.
        least = _PRECISE * np.abs(average.mean) if "green" in name or flat.shape[1] > 16 else 0
        residuals = residuals[:, np.ravel(average.error > least + _ROUNDING * np.abs(average.mean).max())]
        residuals /= np.abs(residuals).max(axis=0, initial=1e-300)
        skewness = np.abs((residuals**3).sum(axis=0)) / np.maximum((residuals**2).sum(axis=0), 1) ** 1.5
        if bins.count >= _FEWEST_FOR_SKEWNESS and skewness.max(initial=0) > _LARGEST_SKEWNESS:
            found.add(_REPORTED_AS.get(name, name))
    return found


def misses_density(density: Estimate, target: float) -> bool:
    return bool(abs(density.mean - target) > max(_DENSITY_MISS * target, _ERROR_BARS * density.error))


def _of_weights(result: QMCResult, model: Hamiltonian, settings: QMCSettings) -> list[str]:
    """Warn of too few effective samples, of a vanishing sign, and of imaginary parts."""
    warnings: list[str] = []
    reweighted, effective = bool(result.bins.imaginary), result.effective_samples

    def hint(factor: float) -> advice.Hint | str:
        """Advise what to change. Beyond a hundred times the samples, their number cannot be foretold."""
        if settings.electrons is None and (reweighted or (result.sampler == "worm" and result.sign.mean < 0.5)):
            return other_sampler("hmc")
        if factor > 100 and result.sign.mean < 0.5:
            return advice.change("Lower", "qmc.beta", settings.beta / 2, afresh=True)
        return more_samples(result, min(factor, 100))

    exact = np.max((result.green or result.occupation).error) < _ROUNDING and effective > 0.999 * result.samples
    needed = _FEWEST_REWEIGHTED if reweighted and effective < _SMALL_SHARE * result.samples else _FEWEST_EFFECTIVE
    if not exact and not effective >= needed:
        finding = f"Only {effective:.3g} effective samples of {result.samples}: the values and their error bars"
        warnings.append(_FEW_EFFECTIVE(f"{finding} cannot be trusted.", hint(4 * needed / max(effective, 1e-9))))
    if not result.sign.mean > _ERROR_BARS * result.sign.error:
        sign = f"{result.sign.mean:.2g} ± {result.sign.error:.1g}"
        warnings.append(_NO_SIGN(f"The sign, {sign}, is within noise of zero.", hint(np.inf)))
    if reweighted and imaginary_deviation(result.bins)[1]:
        finding = f"An imaginary part is {result.imaginary_deviation:.1f} error bars from zero"
        warnings.append(_IMAGINARY(f"{finding}, so the error bars are too small.", more_samples(result, 10)))
    return warnings


def result_warnings(result: QMCResult, model: Hamiltonian, settings: QMCSettings) -> list[str]:
    """Return the warnings that more samples would end."""
    warnings = _of_weights(result, model, settings)
    if result.autocorrelation:
        slowest = max(result.autocorrelation, key=result.autocorrelation.__getitem__)
        longest, length = result.autocorrelation[slowest], result.samples / result.bins.count
        if length < _BIN_LENGTH * longest:
            # Bins that are shorter than the autocorrelation hide most of it, so the advice leaves more room.
            hint = more_samples(result, (8 if length < 2 * longest else 3) * _BIN_LENGTH * longest / length)
            finding = (
                f"The bins are too short for honest error bars: they have {length:.3g} samples, and need {_BIN_LENGTH} "
                f"times the {longest:.3g} or more that an independent value of {slowest} takes."
            )
            warnings.append(_SHORT_BINS(finding, hint))
    if settings.density and not is_symmetric(model, settings):
        density = result.bins.average("density")  # μ was sought at the run's own step
        if misses_density(density, settings.density):
            finding = f"The density is {density.mean:.4g} ± {density.error:.1g}, not the {settings.density:g}"
            warnings.append(MISSED_DENSITY(f"{finding} that was asked for.", more_samples(result, 4)))
    return warnings
