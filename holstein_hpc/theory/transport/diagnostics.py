"""The warnings and notes about a theory's conductivity."""

import math

from ...observables import Conductivity
from ...runtime.diagnostics import WarningKind

_UNSCATTERED = WarningKind("Some of the current never decays")
_UNRESOLVED = WarningKind("The conductivity is not resolved")
_LARGEST_MISS, _LARGEST_ERROR = 0.02, 0.2
_FAINT = 0.003  # of the sum rule

LOWEST_ORDER = (
    "The conductivity is that of Boltzmann's equation and the golden rule, with their vertex corrections. It is of the "
    "lowest order in the coupling whatever the method, and its error is that of the sums alone."
)
ONLY_PHONONS = (
    "Only the phonons of this model scatter. Far below their energy, a real sample's resistivity is set by impurities "
    "and by any acoustic phonons that the model lacks."
)


def of(optical: Conductivity, beta: float | None) -> list[str]:
    warnings: list[str] = []
    dc, error, miss = optical.dc or 0.0, optical.dc_error or 0.0, optical.sum_rule_miss or 0.0
    if beta and (math.isinf(dc) or (optical.drude_weight or 0) > 2 * _FAINT * abs(optical.sum_rule or 0)):
        outcome = "so its dc value is infinite" if math.isinf(dc) else "which its dc value leaves out"
        finding = (
            f"Some of the current never decays: σ(ω) has a δ of the weight {optical.drude_weight:.3g}, {outcome}. "
            "In this approximation, some occupied states have no phonon that they can emit or absorb."
        )
        hint = 'Warmer or slower phonons scatter them, and so do several at once in theory.method = "dmft".'
        warnings.append(_UNSCATTERED(finding, hint))
    faults = []
    if not abs(miss) <= _LARGEST_MISS:
        faults.append(f"it misses its f-sum by {miss:.1%}")
    if not error <= _LARGEST_ERROR * dc + 1e-12 * abs(optical.sum_rule or 0):
        faults.append(f"its dc value {dc:.3g} has the error {error:.2g}")
    if faults:
        finding = f"The conductivity is not resolved: {', and '.join(faults)}."
        warnings.append(_UNRESOLVED(finding, "Its lines are wider at a higher temperature."))
    return warnings
