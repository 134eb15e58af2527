"""The warnings of a theory's numerics: of its grids, its iteration and its search for μ."""

from ..runtime import advice
from ..runtime.diagnostics import Diagnostic, WarningKind
from .self_energy import MOST_ITERATIONS
from .settings import TheorySettings

_COARSE = WarningKind("The grids of the theory")
_NOT_CONVERGED = WarningKind("The iteration has not converged")
_SEVERAL = WarningKind("Several densities have this μ")


def _broader(settings: TheorySettings) -> advice.Hint:
    return advice.change("Raise", "theory.broadening", float(f"{2 * settings.eta:.2g}"), afresh=True)


def coarse(error: float, settings: TheorySettings) -> Diagnostic:
    finding = f"The grids of the theory leave an L1 error of {error:.2g}, and finer ones are too costly."
    return _COARSE(finding, _broader(settings))


def far_from_axis(error: float, settings: TheorySettings) -> Diagnostic:
    finding = (
        f"The grids of the theory leave an L1 error of {error:.2g}, mostly because the density of states changes "
        "within the broadening of μ."
    )
    return _COARSE(finding, advice.change("Lower", "theory.broadening", float(f"{settings.eta / 2:.2g}"), afresh=True))


def not_converged(change: float, settings: TheorySettings) -> Diagnostic:
    finding = (
        f"The iteration has not converged after {MOST_ITERATIONS} steps: Σ still changes by {change:.2g} of the width "
        "of a peak, so this result cannot be trusted."
    )
    return _NOT_CONVERGED(finding, _broader(settings))


def several_densities(density: float) -> Diagnostic:
    finding = f"Several densities have this μ, since Hartree's shift separates phases. This one is {density:.4g}."
    return _SEVERAL(finding, "Give theory.density in the place of theory.mu.")
