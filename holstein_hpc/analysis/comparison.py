"""Two spectral functions are compared at one resolution and with one zero of energy.

Each is taken to the time domain, where its own kernel is a factor that a Gaussian can replace.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.special

from ..greens import uneven
from ..greens.frequencies import Complex, l1_distance
from ..observables import SpectralFunction
from ..runtime import checks
from ..runtime.diagnostics import WarningKind
from ..runtime.errors import InputError
from ..runtime.records import Array
from . import off_axis
from .spectra import BROADENING

_COARSER = WarningKind("The comparison has the resolution")
UNEQUAL = WarningKind("These spectra are not blurred alike")
_FADED = 3.5  # σt at the time that the moments reach
_DEEPEST = 1.5  # η/σ up to which a Lorentzian is undone
_MARGIN = 20  # times σ, by which a grid reaches into the tails of a Lorentzian
_POINTS = 5  # of ω for each σ


@dataclass(frozen=True)
class Comparison:
    first: SpectralFunction  # both at the common momenta, on one grid, and under the Gaussian
    second: SpectralFunction
    resolution: float
    warnings: list[str]

    @property
    def distance(self) -> Array:
        """The L1 distance ∫|ΔA|dω at each k."""
        return l1_distance(self.first.a - self.second.a, self.first.step)


def _common_rows(first: SpectralFunction, second: SpectralFunction) -> tuple[list[int], list[int]]:
    """Return the rows of both that have the same momentum, or the opposite one where A(−k) = A(k)."""
    cell, pairs = first.hamiltonian_for("A comparison").unit_cell, {}
    signs = (1, -1) if first.is_even or second.is_even else (1,)
    for row, k in enumerate(first.vectors):
        for sign in signs:
            matches = np.flatnonzero(cell.is_reciprocal(second.vectors - sign * k, 1e-7))
            if len(matches):
                pairs[row] = int(matches[np.linalg.norm(second.vectors[matches] - sign * k, axis=1).argmin()])
                break
    return list(pairs), list(pairs.values())


def _finest(spectrum: SpectralFunction) -> float:
    """Return the standard deviation of the narrowest Gaussian that it can be brought to."""
    if spectrum.expansion:
        expansion = spectrum.expansion(1e-9)
        return _FADED * float(expansion.half_width) / expansion.moments.shape[1]
    step = 0.0 if spectrum.is_of_impurity else spectrum.step  # its Σ gives A on any grid
    return 0.0 if spectrum.is_envelope else max(spectrum.resolution, spectrum.broadening / _DEEPEST, 2 * step)


def _series_of_samples(spectrum: SpectralFunction, rows: list[int], time: Array) -> Complex:
    """Return A(t) = ∫dω A e^{−iωt}, divided by the e^{−ηt} of its Lorentzian.

    A Lorentzian at the centre of each row is transformed exactly, and so stands for the tails beyond the grid.
    """
    omega, eta, step = spectrum.omega, spectrum.broadening, spectrum.widths
    weights, waves = step * spectrum.a[rows], np.exp(np.outer(eta - 1j * omega, time))
    if not eta:
        return weights @ waves
    centres = weights @ omega / weights.sum(axis=1)
    for _ in range(4):
        apart = omega - centres[:, None]
        rest, used = weights - step * eta / np.pi / (apart**2 + eta**2), centres
        centres = centres + (rest * apart).sum(axis=1)
    return rest @ waves + np.exp(-1j * np.outer(used, time))


def _under_gaussian(spectrum: SpectralFunction, rows: list[int], omega: Array, width: float) -> Array:
    """Return A under a Gaussian σ = `width`, as Re ∫₀^∞ dt A(t) e^{iωt − σ²t²/2}/π at frequencies on its own scale.

    Chebyshev moments give A(t) = e^{−i·centre·t} Σ_m (2 − δ_m0) (−i)^m J_m(half_width·t) μ_m.
    """
    if spectrum.is_envelope or spectrum.resolution:
        more = np.sqrt(max(width**2 - spectrum.resolution**2, 0))
        smoothed = uneven.under_gaussian(spectrum.omega, spectrum.a[rows], more)
        return np.array([np.interp(omega, spectrum.omega, row, 0, 0) for row in smoothed])
    step = np.pi / max(np.ptp(omega), np.ptp(spectrum.omega))
    time = step * np.arange((6 + spectrum.broadening / width) / (width * step))
    if spectrum.expansion:
        expansion = spectrum.expansion(width)
        orders = np.arange(min(expansion.moments.shape[1], int(expansion.half_width * time[-1]) + 40))[:, None]
        waves = (2 - (orders == 0)) * (-1j) ** (orders % 4) * scipy.special.jv(orders, expansion.half_width * time)
        series = expansion.moments[rows, : len(orders)] @ waves * np.exp(-1j * expansion.centre * time)
    else:
        series = _series_of_samples(spectrum, rows, time)
    series *= np.exp(-((width * time) ** 2) / 2) * np.where(time > 0, 1, 0.5)
    return (series @ np.exp(1j * np.outer(time, omega))).real * step / np.pi


def _under_lorentzian(spectrum: SpectralFunction, width: float) -> SpectralFunction:
    """Give the spectrum of an impurity solver a true Lorentzian, and an even grid that suits a Gaussian σ = `width`.

    Its own η is no convolution, since Σ lacks it.
    """
    if not spectrum.is_of_impurity:
        return spectrum
    omega = np.arange(spectrum.omega[0] - _MARGIN * width, spectrum.omega[-1] + _MARGIN * width, width / 3)
    return off_axis.on_even_grid(spectrum, 0.75 * width, omega)


def _blurred_like(spectrum: SpectralFunction, other: SpectralFunction, rows: list[int]) -> SpectralFunction:
    """Put it under the other's Gaussian in k, if it can be evaluated at the momenta that this needs."""
    if not (spectrum.elsewhere and other.momentum_resolution):
        return spectrum
    along = spectrum.hamiltonian_for("A comparison").unit_cell.reciprocal[0]
    offsets, a = np.linspace(-3.5, 3.5, 29), spectrum.a.copy()
    shifts = other.momentum_resolution * np.outer(offsets, along / np.linalg.norm(along))
    for row in rows:
        a[row] = scipy.special.softmax(-(offsets**2) / 2) @ spectrum.elsewhere(spectrum.vectors[row] + shifts).a
    return replace(spectrum, a=a, momentum_resolution=other.momentum_resolution)


def _of_impurity(spectrum: SpectralFunction, rows: list[int], width: float) -> list[str]:
    """Warn if the resolution of an impurity solver, which cannot be undone, is not finer than the Gaussian."""
    if spectrum.self_energy_resolution is None:
        return []
    mean = (spectrum.a[rows] @ (spectrum.widths * spectrum.self_energy_resolution)).max()
    finding = f"These spectra are not blurred alike: the Σ of {spectrum.label} has a resolution of about {mean:.2g}."
    return [UNEQUAL(finding)] if mean > width else []


def _warnings(first: SpectralFunction, second: SpectralFunction, wanted: float | None, width: float) -> list[str]:
    warnings: list[str] = []
    if wanted and width > 1.001 * wanted:
        finding = f"The comparison has the resolution {width:.3g}, and not {wanted:g}: one spectrum is no sharper."
        warnings.append(_COARSER(finding, "It needs more moments, or a finer resolution or broadening."))
    if first.is_envelope or second.is_envelope:
        warnings.append(UNEQUAL("These spectra are not blurred alike: maximum entropy has a width that is not known."))
    if blur := abs(first.momentum_resolution - second.momentum_resolution):
        warnings.append(UNEQUAL(f"These spectra are not blurred alike: their widths in k differ by {blur:.2g}."))
    return warnings


def compared(first: SpectralFunction, second: SpectralFunction, resolution: float | None) -> Comparison:
    """Bring two spectra to one resolution. ω counts from μ if it does in both, and else from the zero of H."""
    model, other = first.hamiltonian_for("A comparison"), second.hamiltonian_for("A comparison")
    if model.unit_cell.vectors != other.unit_cell.vectors or first.origin.units.energy != second.origin.units.energy:
        raise InputError("These spectra have different lattice vectors or units, so they cannot be compared.")
    rows = _common_rows(first, second)
    if not rows[0] and (first.elsewhere or second.elsewhere):
        first, second = (first, second.at(first.k)) if second.elsewhere else (first.at(second.k), second)
        rows = _common_rows(first, second)
    if not rows[0]:
        raise InputError("These spectra have no momentum in common. Give both jobs the same momenta.")
    wanted = None if resolution is None else checks.number("resolution", resolution, above=0)
    width = max(wanted or BROADENING * model.energy_scale, _finest(first), _finest(second))
    warnings = _of_impurity(first, rows[0], width) + _of_impurity(second, rows[1], width)
    first, second = _under_lorentzian(first, width), _under_lorentzian(second, width)
    first, second = _blurred_like(first, second, rows[0]), _blurred_like(second, first, rows[1])
    from_mu = first.mu is not None and second.mu is not None
    shifts = [0.0 if from_mu else spectrum.mu or 0.0 for spectrum in (first, second)]
    ends = np.concatenate(
        [spectrum.omega[[0, -1]] + shift for spectrum, shift in zip((first, second), shifts, strict=True)]
    )
    omega = np.arange(ends.min() - 4 * width, ends.max() + 4 * width, width / _POINTS)
    common: dict[str, Any] = {
        "k": first.k[rows[0]],
        "omega": omega,
        "mu": first.mu if from_mu else None,
        "removal": None,
        "spectrum_error": None,
        "self_energy": None,
    }
    both = [
        replace(
            spectrum,
            a=_under_gaussian(spectrum, own, omega - shift, width),
            has_own_momenta=True,
            is_path=True,
            **common,
        )
        for spectrum, own, shift in zip((first, second), rows, shifts, strict=True)
    ]
    return Comparison(both[0], both[1], width, _warnings(first, second, wanted, width) + list(dict.fromkeys(warnings)))
