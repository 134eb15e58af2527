"""What to do about a truncation error, within the memory that the job has."""

import bisect
import math

from ...runtime import advice
from ...runtime.doubts import Code
from ...runtime.memory import size_text
from ..resources import Planner
from .truncation import Truncation

LARGE_TRUNCATION, UNKNOWN_TRUNCATION = Code("The truncation error is large"), Code("The truncation error is unknown")


def _highest_that_fits(planner: Planner, wanted: int) -> int:
    """The present cutoff does."""
    cutoffs = range(planner.basis.max_phonons + 1, wanted + 1)
    return cutoffs.start - 1 + bisect.bisect(cutoffs, False, key=lambda cutoff: not planner.fitting_at(cutoff))


def cutoff_remedy(planner: Planner, truncations: list[Truncation], tolerance: float) -> advice.Remedy | str:
    """For the truncations that miss the tolerance."""
    cutoff, memory = planner.basis.max_phonons, size_text(planner.memory)
    if planner.settings.max_phonons == "auto":
        return "Memory ended the search for a cutoff: start again on more nodes, with --overwrite."
    foretold = [one.cutoff_for(tolerance, cutoff) for one in truncations]
    known = [enough for enough in foretold if enough is not None]
    wanted = max([cutoff + 1, *known, *(one.missed.cutoff for one in truncations if one.missed)])
    best = _highest_that_fits(planner, wanted)
    if best == cutoff:
        return f"No higher cutoff fits into {memory} a rank: use more nodes or a smaller lattice."
    if len(known) < len(foretold):
        aside = "" if best == wanted else f"It will end at M = {best}, since no more fits into {memory} a rank."
        return advice.change("Set", "ed.max_phonons", "auto", aside=aside)
    if best == wanted:
        return advice.change("Raise", "ed.max_phonons", wanted)
    left = max(one.error * math.sqrt(one.fall) ** (best - cutoff) for one in truncations)
    aside = f"That is the most that fits into {memory} a rank, and should leave an error of about {left:.0e} or less."
    return advice.change("Raise", "ed.max_phonons", best, aside=aside)
