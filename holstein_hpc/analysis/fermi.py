"""The Fermi level of a spectrum at a fixed number of electrons, and frequencies that count from it."""

import logging
from dataclasses import replace

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..greens import uneven
from ..greens.dyson import find_mu
from ..greens.frequencies import fermi
from ..greens.kpm import Expansion
from ..observables import SpectralFunction
from ..runtime import checks
from ..runtime.diagnostics import WarningKind
from ..runtime.errors import InputError
from ..runtime.records import Array
from .peaks import peaks_of

log = logging.getLogger(__name__)

_ESTIMATED = WarningKind("The Fermi level is only an estimate")
_OVERLAP = 0.02  # of the weight at one k, up to which the occupied and the empty states count as apart
_MOST_MOMENTS = 1024  # finding a pole costs the cube of their number
_SETTLED = 0.01  # of the energy scale, by which a quarter of the moments may still move the level


def _outer_poles(moments: Array) -> Array:
    """Return the lowest and the highest x at which a density with these Chebyshev moments has weight.

    They are the outer nodes of its Gauss quadrature: the Ritz values of x among the polynomials T_i, whose overlaps are
    ⟨T_i T_j⟩ = (μ_{i+j} + μ_{|i−j|})/2. No kernel blurs them. See Wall and Neuhauser, J. Chem. Phys. 102, 8011 (1995).
    """
    i, j = np.indices((len(moments) // 2,) * 2)
    times_x = (moments[1:] + moments[np.abs(np.arange(len(moments) - 1) - 1)]) / 2
    overlap, position = ((series[i + j] + series[np.abs(i - j)]) / (2 * moments[0]) for series in (moments, times_x))
    norms, vectors = scipy.linalg.eigh(overlap)
    noise = max(-norms[0], 1e-14 * norms[-1])  # only rounding makes a norm negative
    basis = vectors[:, norms > 30 * noise] / np.sqrt(norms[norms > 30 * noise])
    poles, states = scipy.linalg.eigh(basis.T @ position @ basis)
    return poles[(overlap[0] @ basis @ states) ** 2 > 30 * noise][[0, -1]]


def _between_thresholds(spectrum: SpectralFunction, rows: NDArray[np.bool_], count: int) -> float:
    """Return the middle between E(N + 1) − E(N), where A⁺ begins, and E(N) − E(N − 1), where A⁻ ends.

    A full band has only the second.
    """
    edges = []
    for side, threshold, outermost in zip(
        spectrum.addition_and_removal or (), spectrum.thresholds, (min, max), strict=True
    ):
        moments = side.moments[rows, :count].mean(axis=0)
        if moments[0] > 1e-9:
            poles = side.centre + side.half_width * _outer_poles(moments)
            edges.append(outermost(poles if threshold is None else [*poles, threshold]))
    return float(np.mean(edges))


def _from_weights(omega: Array, a: Array, removal: Array, beta: float | None) -> float:
    """Find the μ for which ∫ f(ω − μ) A dω is the occupied weight. In a gap it is the middle between the peaks."""
    steps, whole, occupied = uneven.widths(omega), a.sum(axis=0), removal.sum(axis=0)
    width = max(1 / beta if beta else 0, steps.min() / 4)

    def occupation(mu: float) -> float:
        return float(whole * steps @ fermi(omega - mu, 1 / width))

    level = find_mu(occupation, (1 - 1e-9) * occupied @ steps, omega[0] - 50 * width, omega[-1] + 50 * width, 2e-12)
    below, above = peaks_of(omega, occupied), peaks_of(omega, whole - occupied)
    if below and (occupied * steps)[omega > level].sum() < _OVERLAP:
        return float(max(below).energy + min(above or [max(below)]).energy) / 2
    return float(level)


def _level(spectrum: SpectralFunction, rows: NDArray[np.bool_]) -> tuple[float, str | None]:
    """Return μ = [E(N + 1) − E(N − 1)]/2 for the momenta of one twist, and any warning about it."""
    assert spectrum.removal is not None and spectrum.k_weights is not None
    if spectrum.fermi_level is not None:
        return spectrum.fermi_level, None
    if (sides := spectrum.addition_and_removal) and not spectrum.beta:
        count = min(sides[0].moments.shape[1], _MOST_MOMENTS)
        level, rougher = (_between_thresholds(spectrum, rows, max(used, 2)) for used in (count, 3 * count // 4))
        if abs(level - rougher) < _SETTLED * spectrum.energy_scale:
            return level, None
        finding = f"The Fermi level is only an estimate: the last moments still move it by {abs(level - rougher):.2g}."
        return level, _ESTIMATED(finding, "More moments settle it." if count < _MOST_MOMENTS else "")
    weights = (spectrum.k_weights / spectrum.k_weights.max())[rows, None]
    level = _from_weights(spectrum.omega, weights * spectrum.a[rows], weights * spectrum.removal[rows], spectrum.beta)
    finding = (
        "The Fermi level is only an estimate from the weights of the spectrum, since this result lacks the energies "
        "with an electron more and fewer. It may be off by the resolution."
    )
    return level, None if spectrum.beta else _ESTIMATED(finding)


def _moved(spectrum: SpectralFunction, rows: Array, shifts: Array) -> Array:
    return np.array(
        [np.interp(spectrum.omega + shift, spectrum.omega, row, 0, 0) for row, shift in zip(rows, shifts, strict=True)]
    )


def from_fermi_level(spectrum: SpectralFunction, align_twists: bool = False) -> SpectralFunction:
    """Count ω from the Fermi level, which is the mean over the twists. With `align_twists` each counts from its own."""
    if spectrum.mu is not None:
        return spectrum
    if (removal := spectrum.removal) is None:
        raise InputError('reference = "fermi" needs a Fermi level, and this lattice has no electron.')
    if spectrum.k_weights is None:
        raise InputError('The Fermi level needs the spectra at every k. Run the job with ed.k = "all".')
    twists = np.zeros(len(spectrum.k)) if spectrum.twists is None else spectrum.twists
    groups = np.unique(twists, axis=0, return_inverse=True)[1].ravel()
    own, warnings = zip(*(_level(spectrum, groups == group) for group in np.unique(groups)), strict=True)
    level, expand = float(np.mean(own)), spectrum.expansion
    if warning := next(filter(None, warnings), None):
        log.warning(warning)
        origin = replace(spectrum.origin, warnings=[*spectrum.origin.warnings, warning])
        spectrum = replace(spectrum, origin=origin)
    if align_twists and spectrum.twists is not None:
        shifts = np.subtract(own, level)[groups]
        a, removal = _moved(spectrum, spectrum.a, shifts), _moved(spectrum, removal, shifts)
        return replace(spectrum, omega=spectrum.omega - level, mu=level, a=a, removal=removal, expansion=None)

    def shifted(broadening: float) -> Expansion:
        assert expand is not None
        return replace(expansion := expand(broadening), centre=expansion.centre - level)

    return replace(spectrum, omega=spectrum.omega - level, mu=level, expansion=shifted if expand else None)


def referred(spectrum: SpectralFunction, reference: str | None, align_twists: bool = False) -> SpectralFunction:
    """Count ω from where the user's options say."""
    if reference is None and align_twists:
        raise InputError('align_twists needs reference = "fermi".')
    if reference is None:
        return spectrum
    checks.choice("reference", reference, "fermi")
    return from_fermi_level(spectrum, align_twists)
