"""The warnings about the energies and the ground states."""

import numpy as np

from ...runtime import advice
from ...runtime.doubts import Code
from ..basis import accuracy, counting
from ..basis.counting import Filling
from .cutoff_advice import LARGE_TRUNCATION, UNKNOWN_TRUNCATION, cutoff_remedy
from .search import Search
from .truncation import Truncation
from .workspace import Workspace

LARGE_TRUNCATION_ERROR = 1e-4  # in units of the hopping or of the highest frequency, whichever is larger
_LARGE_SOLVER_ERROR = 10 * accuracy.ENERGY_ACCURACY

_ROUGH_ENERGIES, _NO_HOPPING = Code("The eigensolver reached only"), Code("all site patterns are degenerate")
_CLOSE_SECTORS = Code("too close to tell them apart")
INCOMPLETE_LEVEL = Code("more ground states than were averaged")(
    "A sector may hold more ground states than were averaged: they are too many, or memory ended the search. The "
    "energies are right, but n(k) and the spectra may lack the symmetry of the lattice. A small twist lifts most "
    "degeneracies."
)


def _of_truncation(work: Workspace, truncations: dict[Filling, Truncation]) -> list[str]:
    model, settings, cutoff = work.model, work.settings, work.basis.max_phonons
    automatic = settings.max_phonons == "auto"
    large = LARGE_TRUNCATION_ERROR * max(model.hopping, model.highest_frequency)
    large = settings.energy_tolerance(model) if automatic else large
    filling, worst = max(truncations.items(), key=lambda item: np.nan_to_num(item[1].error, nan=np.inf))
    if worst.error <= large:
        return []
    remedy = cutoff_remedy(work.planner, [one for one in truncations.values() if not one.error <= large], large)
    frozen = worst.missed and f" A frozen lattice gives {worst.missed.energy:.7g}, and needs M ≈ {worst.missed.cutoff}."
    energy = "the energy"
    if filling != work.filling:
        energy += f" of {counting.described(filling)} electron(s), which the spectra use,"
    if np.isnan(worst.error):
        finding = f"The truncation error is unknown: {energy} does not yet converge at M = {cutoff}."
        return [UNKNOWN_TRUNCATION(finding + (frozen or ""), remedy)]
    size = f"{'at least' if worst.missed else 'about'} {worst.error:.1e}"
    finding = f"The truncation error is large: at M = {cutoff} {energy} is {size} too high."
    return [LARGE_TRUNCATION(finding + (frozen or ""), remedy)]


def _of_accuracy(work: Workspace, found: Search) -> list[str]:
    model, warnings = work.model, list[str]()
    if found.error > _LARGE_SOLVER_ERROR * model.energy_scale + 1e-14 * abs(found.lowest[-1]):
        remedy: advice.Remedy | str = "The scales of the model lie too far apart for more."
        if work.planner.precision.search == np.float32:
            remedy = advice.change("Set", "ed.precision", "double", afresh=True)
        finding = f"The eigensolver reached only an accuracy of {found.error:.1e} in the energies."
        warnings.append(_ROUGH_ENERGIES(finding, remedy))
    window = accuracy.degeneracy_window(model, work.filling)
    blur = max(10 * accuracy.energy_resolution(model), found.error)
    rivals = np.count_nonzero(found.energies[:, -1] <= found.lowest[-1] + window + found.error)
    if not model.hopping and counting.necklaces(model.torus, work.filling) > 1:
        finding = (
            "At hopping = 0 all site patterns are degenerate. The energies are right, but n(k) and the spectra "
            "belong to one arbitrary ground state of each sector."
        )
        warnings.append(_NO_HOPPING(finding))
    elif (
        model.hopping and rivals > min(map(len, found.winners.values())) and accuracy.narrowest_band(model) < 100 * blur
    ):
        finding = (
            f"{rivals} sectors lie within {blur:.0e} of the lowest, which is too close to tell them apart. The "
            "energies are right, but n(k) and the spectra need not be those of the true ground state."
        )
        warnings.append(_CLOSE_SECTORS(finding))
    return warnings


def energy_warnings(work: Workspace, found: Search, truncations: dict[Filling, Truncation]) -> list[str]:
    return _of_truncation(work, truncations) + _of_accuracy(work, found)
