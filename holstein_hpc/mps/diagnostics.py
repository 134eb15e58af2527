"""The warnings of a result from matrix-product states, and what it says of its ends."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..model import Hamiltonian
from ..runtime import advice
from ..runtime.diagnostics import Diagnostic, WarningKind
from ..runtime.refinement import Stop
from .result import MPSResult
from .settings import MPSSettings

_UNCONVERGED = WarningKind("is beyond the tolerance of the matrix-product states")
_COMPETING_STATES = WarningKind("Two patterns of charges have the same energy")
_ASYMMETRIC = WarningKind("The density lacks the mirror symmetry of the chain")
_ABOVE_BOUND = WarningKind("above that of a simple trial state")
_NEGATIVE_GAP = WarningKind("The charge gap is negative although nothing attracts")
_SHORT = WarningKind("The ends of the chain")
_SUM_RULE = WarningKind("The spectrum in real time misses its sum rules")
_F_SUM = WarningKind("The conductivity in real time misses the f-sum rule")
_NO_DRUDE = WarningKind("too short to have a Drude weight")
_STRAY_DRUDE = WarningKind("is that of its ends or of a domain wall")
_FAINT = WarningKind("The regular part of σ(ω) is lost in its error")
_LARGE_FINITE_SIZE_ERROR = 0.15
RESOLVED_TIME = 3.3  # over the resolution, this is a little less than the time that is followed
ORDER = "The charges order and break the mirror symmetry of the chain. Their mirror image has the same energy."
BINDING = "The charge gap is negative: the electrons bind into pairs or clusters, or separate into two phases."


def notes(model: Hamiltonian) -> list[str]:
    """Return the notes on the model as the user gave it."""
    cut = "The first vector is cut open, as matrix-product states need: this is a chain with two ends, not a ring."
    return [] if model.supercell.open_vectors[0] else [cut]


def unconverged(what: str, error: float, stop: Stop, cap: str = "bond_dimension") -> Diagnostic:
    """Say why the refinement ended short of the tolerance. If a cap ended it, `cap` is its job key."""
    finding = f"The error of {what}, {error:.2g}, is beyond the tolerance of the matrix-product states."
    if stop is Stop.CAP:
        return _UNCONVERGED(finding, advice.change("Set", f"mps.{cap}", "auto"))
    if stop is Stop.MEMORY:
        return _UNCONVERGED(finding, "A larger bond dimension needs more memory on each rank.")
    return _UNCONVERGED(finding, "There is no finer stage.")


def competing_states(difference: float) -> Diagnostic:
    finding = (
        f"Two patterns of charges have the same energy within its error, but their densities differ by "
        f"{difference:.2g}. The search may be stuck: the energy holds, but all else may belong to a wrong state."
    )
    return _COMPETING_STATES(finding, "A lower mps.tolerance may decide, and so may a shorter chain.")


def asymmetric(difference: float) -> Diagnostic:
    finding = (
        f"The density lacks the mirror symmetry of the chain by {difference:.2g}, even after a second search. The "
        "charges tunnel too slowly to resolve: the energy's error allows for that, but all else is of a pinned state."
    )
    return _ASYMMETRIC(finding, "A lower mps.tolerance may free them. A density wave may fit another length.")


def above_bound(excess: float) -> Diagnostic:
    finding = f"The energy lies {excess:.2g} above that of a simple trial state, so this is not the ground state."
    return _ABOVE_BOUND(finding, "Lift any cap on mps.bond_dimension or mps.phonon_states, or lower mps.tolerance.")


def negative_gap(result: MPSResult) -> Diagnostic:
    finding = (
        f"The charge gap is negative although nothing attracts: {result.charge_gap:.3g}, even after a second search. "
        "Either the repulsion binds electrons on this chain, or this is not the ground state."
    )
    return _NEGATIVE_GAP(finding, "Compare a short chain with [ed].")


def stray_drude_weight(result: MPSResult) -> Diagnostic:
    finding = (
        f"With its charge gap of {result.charge_gap:.3g} this is an insulator, whose Drude weight is 0. The one that "
        "was found is that of its ends or of a domain wall."
    )
    return _STRAY_DRUDE(finding, "Take a length that fits the density wave, such as 2N − 1 sites for N electrons.")


def of_spectra(result: MPSResult, model: Hamiltonian, tolerance: float) -> Iterator[Diagnostic]:
    """Warn of large finite-size errors, and of sum rules that the spectral function misses."""
    errors: dict[str, Any] = {
        "A(k,ω)": result.finite_size_error,
        "a response": result.response and result.response.finite_size_error,
        "σ(ω)": result.conductivity and result.conductivity.finite_size_error,
    }
    for what, error in errors.items():
        if error is not None and np.max(error) > max(_LARGE_FINITE_SIZE_ERROR, tolerance):
            finding = f"The ends of the chain cause an L1 error of up to {np.max(error):.0%} in {what}."
            optical = result.conductivity if what == "σ(ω)" else None
            if optical and optical.time is not None and optical.time[-1] * (result.resolution or 0) > RESOLVED_TIME:
                yield _SHORT(
                    finding, "A finer mps.resolution follows the current for longer. A longer chain helps too."
                )
            else:
                yield _SHORT(finding, "A longer chain helps, and so does a larger mps.resolution.")
    if result.spectrum_error is None or result.omega is None:
        return
    allowed, reach = max(result.spectrum_error.max(), tolerance), model.energy_scale + model.interaction.scale
    if (result.norm_miss or 0) > allowed or (result.first_moment_miss or 0) > allowed * (reach + model.polaron_shift):
        yield _SUM_RULE(
            f"The spectrum in real time misses its sum rules by more than its error explains: the norm by "
            f"{result.norm_miss:.2g}, and the first moment by {result.first_moment_miss:.2g}.",
            advice.change("Lower", "mps.tolerance", float(f"{tolerance / 4:.1g}")),
        )


def of_conductivity(result: MPSResult, model: Hamiltonian, settings: MPSSettings) -> Iterator[Diagnostic]:
    """Warn of a missed f-sum rule at T = 0, and of a short ring that was cut open. The model is as the user gave it."""
    optical, tolerance = result.conductivity, settings.tolerance or 0.0
    if optical is None or result.beta:
        return
    if abs(optical.sum_rule_miss or 0) > max(optical.spectrum_error or 0, tolerance):
        yield _F_SUM(
            f"The conductivity in real time misses the f-sum rule by {optical.sum_rule_miss:.2g}, which is more than "
            "its error explains.",
            advice.change("Lower", "mps.tolerance", float(f"{tolerance / 4:.1g}")),
        )
    error = (optical.spectrum_error or 0) * (optical.sum_rule or 0)
    if model.is_coupled and error > abs(optical.regular_weight or 0) / 2:
        yield _FAINT(
            f"The regular part of σ(ω) is lost in its error: it has the weight {optical.regular_weight:.2g} ± "
            f"{error:.2g}. The Drude weight holds.",
            advice.change("Lower", "mps.tolerance", float(f"{(optical.spectrum_error or 0) / 5:.1g}")),
        )
    if optical.finite_size_error is None and not model.supercell.open_vectors[0]:
        yield _NO_DRUDE(
            "This ring was cut open, and is too short to have a Drude weight: that lies in the lowest peaks of σ(ω).",
            "Take more than eight cells, or [ed] for the ring.",
        )
