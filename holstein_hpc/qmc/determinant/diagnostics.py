"""Hybrid Monte Carlo has its own warnings. At strong coupling, G(τ) comes from rare paths that change their well."""

import math

import numpy as np
from numpy.typing import NDArray

from ...model import Hamiltonian, symmetry
from ...runtime import advice
from ...runtime.diagnostics import WarningKind
from ...runtime.records import Estimate
from ..result import QMCResult
from ..settings import QMCSettings
from ..walkers.chemical_potential import density_distribution
from ..walkers.diagnostics import dominated_by_few, longer_warmup, more_samples, other_sampler

HEAVY_TAILS, _DOMINATED = WarningKind("A few trajectories dominate G(τ)"), WarningKind("A few trajectories dominate")
_SELDOM_ACCEPTED, _UNCONVERGED = (
    WarningKind("of the trajectories were accepted"),
    WarningKind("Conjugate gradients did not converge"),
)
_INVERTED, _ONE_DIRECTION = WarningKind("turn the sign of the hopping"), WarningKind("keeps to one direction")
_MISSED_PHASE = WarningKind("may have missed a phase")
_BARRIER, _RARE_PHASE = 3.0, 5.0  # in the logarithm of a weight: what parts two phases, and what makes one negligible
_HEAVY_VARIANCE = 2.5  # from here on, nearly every run of benchmarks/coverage.py warns
_FEWEST_ACCEPTED = 0.3
_MOST_INVERTED = 0.01  # of the hoppings
_STRONG = 0.8  # the λ, or U/4zt, from which the worm has the smaller errors of G on a long ring at low temperature


def worm_is_better(model: Hamiltonian, settings: QMCSettings) -> bool:
    """Tell whether the worm can run the job, and the coupling is so strong that its G(τ) has smaller errors."""
    strength = max(model.spins * model.polaron_shift, abs(model.hubbard_u) / 4)
    return not settings.lack_of("worm", model) and strength > _STRONG * model.half_bandwidth


def _keeps_one_direction(model: Hamiltonian, factor: Estimate) -> bool:
    """Tell whether equivalent bonds have different peaks in their structure factors.

    The checkerboard treats the directions unequally, and in an ordered state that small bias adds up over all bonds.
    """
    peaks = np.arange(len(factor.mean)), factor.mean.argmax(axis=1)
    height, error = factor.mean[peaks], factor.error[peaks]
    return any(
        abs(height[a] - height[b]) > max(5 * np.hypot(error[a], error[b]), (height[a] + height[b]) / 8)
        for a, b in symmetry.like_bonds(model.supercell)
    )


def _missed_density(model: Hamiltonian, beta: float, result: QMCResult) -> float | None:
    """Return the density of a likely phase of the mean field that lies behind a barrier, if the chains avoid it."""
    densities, logarithms = density_distribution(model, beta, result.mu)
    mean = float(result.density.mean)
    spread = math.sqrt(max(float(np.mean(result.density_correlation.mean)) - mean**2, 0))
    here = int(np.abs(densities - mean).argmin())
    below, above = np.minimum.accumulate(logarithms[here::-1]), np.minimum.accumulate(logarithms[here:])
    is_parted = logarithms - np.r_[below[:0:-1], above] > _BARRIER
    # A phase of the weight p at the distance d alone gives a spread of d √p.
    is_unseen = np.abs(densities - mean) * np.exp(logarithms / 2) > 4 * spread
    missed = is_parted & is_unseen & (logarithms > -_RARE_PHASE)
    return float(densities[missed][logarithms[missed].argmax()]) if missed.any() else None


def hybrid_warnings(model: Hamiltonian, settings: QMCSettings, result: QMCResult) -> list[str]:
    """Return the warnings that only hybrid Monte Carlo gives."""
    warnings: list[str] = []
    dominated = dominated_by_few(result.bins)
    if dominated & {"green", "local_green"}:
        hint = more_samples(result, 10)
        if worm_is_better(model, settings) and (model.is_chain or expects_heavy_tails(model, settings)):
            hint = other_sampler("worm")
        finding = "A few trajectories dominate G(τ) near β/2, so its error bars and the spectra near μ are unreliable."
        warnings.append(HEAVY_TAILS(finding, hint))
    if others := sorted(dominated - {"green", "local_green"}):
        finding = f"A few trajectories dominate {', '.join(others)}, whose error bars are unreliable."
        warnings.append(_DOMINATED(finding, more_samples(result, 10)))
    if result.acceptance is not None and result.acceptance < _FEWEST_ACCEPTED:
        finding = f"Only {result.acceptance:.0%} of the trajectories were accepted."
        warnings.append(_SELDOM_ACCEPTED(finding, longer_warmup(settings)))
    if result.unconverged_solves:
        finding = (
            f"Conjugate gradients did not converge {result.unconverged_solves} time(s). A move was then rejected, or a "
            "measurement was rough, so the averages may be biased."
        )
        warnings.append(
            _UNCONVERGED(finding, f"To check them, {advice.rerun({'qmc.fermions': 'dense'}, afresh=True)}.")
        )
    if model.distant_attraction > 0 and (other := _missed_density(model, settings.beta, result)) is not None:
        finding = (
            f"The chains may have missed a phase: they keep near n = {result.density.mean:.2f}, but at this μ the "
            f"attraction by the phonon of q = 0 makes n = {other:.2f} at least about as likely, in the mean field."
        )
        warnings.append(_MISSED_PHASE(finding, "Weaken the coupling or shorten it, or fix the electrons with [ed]."))
    if result.inverted_hoppings and result.inverted_hoppings.mean > _MOST_INVERTED:
        finding = (
            f"The phonons turn the sign of the hopping in {result.inverted_hoppings.mean:.1%} of the cases. The "
            "numbers are right for this Hamiltonian, but a coupling that is linear in the displacement no longer "
            "describes a solid."
        )
        warnings.append(_INVERTED(finding))
    if result.bond_structure_factor and _keeps_one_direction(model, result.bond_structure_factor):
        hint = "Average the values of single bonds over the directions, and those at single momenta over their images."
        warnings.append(_ONE_DIRECTION("The bond order keeps to one direction, although the lattice has none.", hint))
    return warnings


def unmoved(model: Hamiltonian, name: str, value: Estimate) -> bool | NDArray[np.bool_]:
    """Mark the entries that never changed. Only the magnetisation can do so, since it is a whole number."""
    if name != "spin_structure_factor" or model.hubbard_u <= 0:
        return False
    return (np.arange(len(value.mean)) == 0) & (value.error * model.volume < 1e-7)


def expects_heavy_tails(model: Hamiltonian, settings: QMCSettings) -> bool:
    """Predict heavy tails of G from the variance of ln G(β/2) on one site, over free paths of a given mean."""
    beta = settings.beta
    variance = model.site_polaron_shift * beta / 2 - 2 * model.huang_rhys_factor * math.tanh(
        beta * model.lowest_frequency / 4
    )
    return bool(settings.dynamic) and model.site_polaron_shift > model.half_bandwidth and variance > _HEAVY_VARIANCE
