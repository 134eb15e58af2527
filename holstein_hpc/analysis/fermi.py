"""The Fermi level of a spectrum at a fixed number of electrons, and frequencies that count from it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.records import Array
from .peaks import peaks_of
from .spectra import Spectrum

_OVERLAP = 0.02  # of the weight at one k, up to which the occupied and the empty states count as apart


def level_of(omega: Array, a: Array, removal: Array) -> float:
    """As much occupied weight lies above it as empty weight below. In a gap it is the middle between the peaks."""
    step, whole, occupied = omega[1] - omega[0], a.sum(axis=0), removal.sum(axis=0)
    excess = np.maximum.accumulate(np.cumsum(whole) - whole / 2 - occupied.sum())
    level, below, above = np.interp(0, excess, omega), peaks_of(omega, occupied), peaks_of(omega, whole - occupied)
    if below and step * occupied[omega > level].sum() < _OVERLAP:
        return float(max(below).energy + min(above or [max(below)]).energy) / 2
    return float(level)


def _moved(spectrum: Spectrum, rows: Any, shifts: Array) -> Array:
    return np.array(
        [np.interp(spectrum.omega + shift, spectrum.omega, row, 0, 0) for row, shift in zip(rows, shifts, strict=True)]
    )


def from_fermi_level(spectrum: Spectrum, align_twists: bool = False) -> Spectrum:
    """With `align_twists` each twist counts from its own level, and `mu` is their mean."""
    if spectrum.mu is not None:
        return spectrum
    if (removal := spectrum.removal) is None:
        raise InputError('reference = "fermi" needs a Fermi level, and this lattice has no electron.')
    if spectrum.shares is None:
        raise InputError('The Fermi level needs the spectra at every k. Run the job with ed.k = "all".')
    if align_twists and spectrum.twists is not None:
        groups = np.unique(spectrum.twists, axis=0, return_inverse=True)[1].ravel()
        own = [level_of(spectrum.omega, spectrum.a[groups == one], removal[groups == one]) for one in np.unique(groups)]
        level, shifts = float(np.mean(own)), np.subtract(own, np.mean(own))[groups]
        a, removal = _moved(spectrum, spectrum.a, shifts), _moved(spectrum, removal, shifts)
        return replace(spectrum, omega=spectrum.omega - level, mu=level, a=a, removal=removal, expansion=None)
    weights = (spectrum.shares / spectrum.shares.max())[:, None]
    level, expand = level_of(spectrum.omega, weights * spectrum.a, weights * removal), spectrum.expansion

    def shifted(broadening: float) -> Any:
        assert expand is not None
        return replace(expansion := expand(broadening), centre=expansion.centre - level)

    return replace(spectrum, omega=spectrum.omega - level, mu=level, expansion=expand and shifted)


def referred(spectrum: Spectrum, reference: str | None, align_twists: bool = False) -> Spectrum:
    """As the user's options say."""
    if reference is None and align_twists:
        raise InputError('align_twists needs reference = "fermi".')
    if reference is None:
        return spectrum
    checks.choice("reference", reference, "fermi")
    return from_fermi_level(spectrum, align_twists)
