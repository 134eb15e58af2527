"""What follows from a truncation error: the next cutoff that "auto" tries, or a warning with a cutoff to take.

A large basis has a weighted cutoff Σ w_m n_m ≤ L. Raising w_m drops rows and loses amplitude, each in proportion to
their n_m at the cutoff. So the best weights are those for which the state has there the same mean n_m as the rows have,
which is 1/(e^{c·w_m} − 1) for some c.
"""

import bisect
import math

import numpy as np

from ...runtime import advice
from ...runtime.diagnostics import WarningKind
from ...runtime.memory import size_text
from ...runtime.records import Array
from ...runtime.refinement import Stop
from ..basis.bounds import trapped_phonons
from ..basis.configurations import Weights, count_within
from ..basis.counting import configurations
from ..basis.modes import PhononModes
from ..basis.phonons import PhononBasis
from ..resources import Planner
from ..settings import MOST_PHONONS
from .truncation import Criterion

_WEIGHED_FROM = 30_000  # reals in a vector; a smaller basis takes no time anyway
_HEAVIEST, _WIDEST_RATIO, _LEAST_RATIO = 16, 8, 1.4  # of the weights
_LONGEST_STRIDE, _LAST_STRIDE, _SHORTEST_STRIDE = 1.5, 1.0, 0.25  # in steps between nested cutoffs
_LARGE, _UNKNOWN = WarningKind("The truncation error is large"), WarningKind("The truncation error is unknown")


def _classes(modes: PhononModes) -> Array:
    """Give one number to modes that a symmetry may exchange. Unequal weights would split degenerate states."""
    model, q = modes.model, modes.model.supercell.wavevectors
    forth, back = (model.unit_cell.bands(sign * q)[modes.momentum] for sign in (1, -1))
    marks = np.column_stack([modes.frequency, forth + back, np.abs(forth - back)]) / model.energy_scale
    return (np.abs(marks[:, None] - marks).max(axis=-1) < 1e-8).argmax(axis=1)


def next_weights(modes: PhononModes, present: Weights, occupations: Array) -> Weights:
    """Move the weights half of the way to w_m ∝ ln(1 + 1/n_m), since the `occupations` n_m follow them in turn."""
    classes = _classes(modes)
    alike = np.bincount(classes, occupations)[classes] / np.bincount(classes)[classes]
    wanted = np.sqrt(np.log1p(1 / np.maximum(alike, 1e-12)) * (present or 1))
    wanted = np.minimum(wanted / wanted.min(), _WIDEST_RATIO)
    if wanted.max() < _LEAST_RATIO:
        return ()
    lightest = round(_HEAVIEST / wanted.max())  # rounding would hurt it most
    weights = np.rint(lightest * wanted).astype(int)
    return tuple((weights // np.gcd.reduce(weights)).tolist())


def _usual_gain(limit: int) -> int:
    """Return the least rise of a cutoff of hundreds of phonons, where two more would gain little."""
    return 2 * (limit // 30)


def _stride(criterion: Criterion, basis: PhononBasis) -> float:
    """Return by how many steps to raise the cutoff. Only the last rise should meet the tolerance, from nearby."""
    error, ratio = criterion.truncation.error, criterion.truncation.ratio
    usual = max(_LAST_STRIDE, _usual_gain(basis.limit) / basis.step)
    if not (error > 0 and 0 < ratio < 1):
        return usual
    needed = math.log(criterion.tolerance / error) / math.log(ratio)
    if needed > _LAST_STRIDE + _SHORTEST_STRIDE:
        return min(max(needed - _LAST_STRIDE, _LAST_STRIDE / 2), max(_LONGEST_STRIDE, usual))
    return max(needed, _SHORTEST_STRIDE)


def _limit_for(weights: Weights, rows: int) -> int:
    """Return the lowest limit that gives so many rows."""
    highest = max(weights)
    while count_within(weights, highest) < rows and highest < MOST_PHONONS:
        highest *= 2
    return bisect.bisect_left(range(highest), rows, key=lambda limit: count_within(weights, limit))


def _next_weighted(planner: Planner, criterion: Criterion, occupations: Array) -> Planner | None:
    basis, competing = planner.basis, criterion.truncation.competing
    if competing:
        occupations = np.maximum(occupations, competing.occupations)
    weights = next_weights(basis.modes, basis.weights, occupations)

    def limit_after(stride: float) -> int:
        """Return the limit at which the new weights give as many rows as the old ones would after that stride."""
        rows = count_within(basis.mode_weights, basis.limit + math.ceil(stride * basis.step))
        return _limit_for(weights or (1,) * basis.modes.count, rows)

    least = max(limit_after(_SHORTEST_STRIDE), competing.limit_for(weights) if competing else 0)
    wanted = max(least, limit_after(_stride(criterion, basis)))
    return planner.highest_fitting(range(least, min(wanted, MOST_PHONONS) + 1), weights)


def next_planner(planner: Planner, criteria: list[Criterion], occupations: Array | None) -> Planner | Stop:
    """Return the planner of the next cutoff, or why there is none. Given the `occupations`, it weighs the modes."""
    unmet, basis = [criterion for criterion in criteria if not criterion.is_met], planner.basis
    if not unmet:
        return Stop.MET
    if planner.settings.max_phonons != "auto":
        return Stop.CAP
    if basis.limit >= MOST_PHONONS:
        return Stop.LAST_STEP
    plain = min(max([basis.limit + max(2, _usual_gain(basis.limit)), *_cutoffs_of_competing(unmet)]), MOST_PHONONS)
    if occupations is not None and (
        basis.weights or configurations(basis.modes.count, plain) * basis.width >= _WEIGHED_FROM
    ):
        return _next_weighted(planner, unmet[0], occupations) or Stop.MEMORY
    return planner.fitting_at(plain) or Stop.MEMORY


def likely_cutoff(planner: Planner, tolerance: float) -> float:
    """Guess from the parameters alone which plain cutoff gives the energy to that `tolerance`.

    It has the form of a quantile of Poisson's distribution, and was fitted to the cutoffs that "auto" took for some
    sixty random jobs. Spectra to their default tolerance need about as much as an energy to its own.
    """
    mean = max(trapped_phonons(planner.model, filling) for filling in planner.fillings)
    digits = max(math.log10(planner.model.energy_scale / tolerance), 1)
    return 0.8 * mean + math.sqrt(2.7 * digits * mean) + digits / 2


def as_large_as_weighted(planner: Planner, cutoff: int, power: float) -> int:
    """Return the plain cutoff with as many rows as weights would leave of this one, if they leave that `power`."""
    modes, unweighed = planner.basis.modes.count, math.log(_WEIGHED_FROM / planner.basis.width)
    rows = unweighed + power * (math.log(configurations(modes, cutoff)) - unweighed)
    return bisect.bisect_left(range(cutoff), rows, key=lambda lower: math.log(configurations(modes, lower)))


def _cutoffs_of_competing(criteria: list[Criterion]) -> list[int]:
    """Return the plain cutoffs that would hold the competing states."""
    return [state.limit_for(()) for criterion in criteria if (state := criterion.truncation.competing)]


def _hint(planner: Planner, unmet: list[Criterion]) -> advice.Hint | str:
    cutoff, memory = planner.basis.max_phonons, size_text(planner.memory)
    if planner.settings.max_phonons == "auto":
        return "Memory ended the search for a cutoff: start again on more nodes, with --overwrite."
    predicted = [criterion.truncation.cutoff_for(criterion.tolerance, cutoff) for criterion in unmet]
    known = [enough for enough in predicted if enough is not None]
    wanted = max([cutoff + 1, *known, *_cutoffs_of_competing(unmet)])
    if not (highest := planner.highest_fitting(range(cutoff + 1, wanted + 1))):
        return f"No higher cutoff fits into {memory} a rank: use more nodes or a smaller lattice."
    best = highest.basis.max_phonons
    if len(known) < len(predicted):
        aside = "" if best == wanted else f"It will end at M = {best}, since no more fits into {memory} a rank."
        return advice.change("Set", "ed.max_phonons", "auto", aside=aside)
    if best == wanted:
        return advice.change("Raise", "ed.max_phonons", wanted)
    truncations = [criterion.truncation for criterion in unmet]
    left = max(truncation.error * math.sqrt(truncation.ratio) ** (best - cutoff) for truncation in truncations)
    aside = f"That is the most that fits into {memory} a rank, and should leave an error of about {left:.0e} or less."
    return advice.change("Raise", "ed.max_phonons", best, aside=aside)


def _excess(criterion: Criterion) -> float:
    error = criterion.truncation.error
    return math.inf if math.isnan(error) else error / criterion.tolerance


def truncation_warnings(planner: Planner, criteria: list[Criterion]) -> list[str]:
    """Return one warning at most. It names the criterion that is missed by most, and its hint meets them all."""
    if not (unmet := [criterion for criterion in criteria if not criterion.is_met]):
        return []
    worst = max(unmet, key=_excess)
    basis, error, competing, frozen = planner.basis, worst.truncation.error, worst.truncation.competing, ""
    if competing:
        needed = competing.limit_for(basis.weights) // min(basis.weights, default=1)
        frozen = f" A frozen lattice gives {competing.energy:.7g}, and needs M ≈ {needed}."
    if math.isnan(error):
        finding = f"The truncation error is unknown: {worst.quantity} does not yet converge at {basis}."
        return [_UNKNOWN(finding + frozen, _hint(planner, unmet))]
    size = f"off by about {error:.2g}"
    if worst.is_bound:
        size = f"{'at least' if competing else 'about'} {error:.1e} too high"
    finding = f"The truncation error is large: at {basis} {worst.quantity} is {size}."
    return [_LARGE(finding + frozen, _hint(planner, unmet))]
