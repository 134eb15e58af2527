"""The photoemission signal: a calculation as an instrument would see it, also on the grid of a measured cut."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ..greens import uneven
from ..observables import SpectralFunction
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.records import Array
from . import fermi, off_axis, slices
from .spectra import FULL_WIDTH

_NEGLIGIBLE = 1e-4  # the fraction of a blur that may come from momenta which were not computed
_PIECES = 2000  # into which a theory cuts a measured line, so that sharp peaks leave no holes
_MARGIN = 1.5  # full widths of the blur in k, by which the calculated line is longer


class Resolution(NamedTuple):
    """The full widths at half maximum that a sharp line has in a calculated signal."""

    energy: float
    momentum: float  # in radians
    is_known: bool  # False after maximum entropy, which adds an unknown width

    def attributes(self) -> dict[str, Any]:
        return {
            "total_energy_resolution": self.energy if self.is_known else np.nan,
            "total_momentum_resolution": self.momentum,
        }


def _blurred_in_momentum(spectrum: SpectralFunction, signal: Array, width: float) -> Array:
    """Convolve with a Gaussian of that standard deviation over all momenta of the supercell, computed or not."""
    model, k = spectrum.hamiltonian_for("A resolution in momentum"), spectrum.vectors
    every, rows = k, np.arange(len(k))
    if spectrum.is_path and spectrum.is_even:
        others = np.flatnonzero(~model.unit_cell.is_reciprocal(2 * k))
        every, rows = np.concatenate([k, -k[others]]), np.r_[rows, others]
    elif not spectrum.is_path and len(k) < model.supercell.cells:
        every, rows = model.momenta(), np.full(model.supercell.cells, -1)
        for sign in (-1, 1) if spectrum.is_even else (1,):
            rows[model.supercell.nearest_momentum(sign * k)[0]] = np.arange(len(k))
    squares = np.array([(model.unit_cell.folded(every - vector) ** 2).sum(axis=1) for vector in k])
    mixing = scipy.special.softmax(-squares / (2 * width**2), axis=1)
    if len(lacking := np.flatnonzero((rows < 0) & (mixing.max(axis=0) > _NEGLIGIBLE))):
        raise InputError(
            f"This resolution in momentum mixes in momenta that were not computed, such as that of index {lacking[0]}. "
            'Run the job with ed.k = "all", or lower the resolution.'
        )
    return mixing[:, rows >= 0] @ signal[rows[rows >= 0]]


def photoemission(spectrum: SpectralFunction, energy_resolution: float, momentum_resolution: float) -> Array:
    """Return I(k,ω) = f(ω) A(k,ω) under Gaussians of these full widths at half maximum. fA is the removal part A⁻."""
    widths = [
        checks.number(name, value, 0) / FULL_WIDTH
        for name, value in (("energy_resolution", energy_resolution), ("momentum_resolution", momentum_resolution))
    ]
    if (signal := spectrum.removal) is None:
        raise InputError(
            "Photoemission removes an electron, and this lattice has none. Give it a density, or 1 or more."
        )
    signal = uneven.under_gaussian(spectrum.omega, signal, widths[0])
    return _blurred_in_momentum(spectrum, signal, widths[1]) if widths[1] else signal


def total_resolution(spectrum: SpectralFunction, energy_resolution: float, momentum_resolution: float) -> Resolution:
    """Combine the instrument's widths with those that the spectrum already has.

    Gaussians add in squares, to G. With a Lorentzian L = 2η the width is 0.5346 L + √(0.2166 L² + G²), after Olivero
    and Longbothum, J. Quant. Spectrosc. Radiat. Transfer 17, 233 (1977).
    """
    gaussian = np.hypot(energy_resolution, FULL_WIDTH * (spectrum.resolution or spectrum.kernel_width))
    lorentzian = 2 * spectrum.broadening
    return Resolution(
        float(0.5346 * lorentzian + np.sqrt(0.2166 * lorentzian**2 + gaussian**2)),
        float(np.hypot(momentum_resolution, FULL_WIDTH * spectrum.momentum_resolution)),
        not spectrum.is_envelope,
    )


def _origin(start: Array, end: Array, is_named: bool, k: Array) -> Array:
    """Return where a measured k is 0: at the start of the line, or at its point nearest to Γ.

    The second is the experiments' way. It holds if k takes both signs, and the line runs past that point from a start
    that is given in numbers.
    """
    fraction = -start @ (end - start) / np.sum((end - start) ** 2)
    is_centred = not is_named and 0 < fraction < 1 and k.min() < 0 < k.max()
    return start + fraction * (end - start) if is_centred else start


def as_measured(
    spectrum: SpectralFunction,
    measured: Any,
    line: Sequence[Any] | None,
    energy_resolution: float,
    momentum_resolution: float,
) -> Array:
    """Return f·A on the measured grid [k, ω], with the same total. The measured k runs along the `line`."""
    import scipy.interpolate
    import scipy.ndimage

    model, units = spectrum.hamiltonian_for("A comparison with a measurement"), spectrum.origin.units
    if not (units.energy and units.lattice_constant):
        raise InputError(
            "A comparison with a measurement needs model.unit and model.lattice_constant. Add them to the job."
        )
    if model.dimensions > 1 if line is None else len(line) != 2:
        raise InputError('Say along which line the cut was measured, as in --cut G M or line=("G", "M").')
    start, end = slices.ends_of(spectrum, *(line or (0.0, 1.0)))
    k, omega = measured.k.values * units.lattice_constant, measured.omega.values * units.per_ev
    blur = checks.number("momentum_resolution", momentum_resolution, 0)
    along = np.linspace(k[0] - _MARGIN * blur, k[-1] + _MARGIN * blur, max(slices.POINTS, len(k)))
    origin = _origin(start, end, bool(line and isinstance(line[0], str)), k)
    ends = origin + np.outer(along[[0, -1]], (end - start) / np.linalg.norm(end - start))
    found = slices.on_line(fermi.from_fermi_level(spectrum), ends, len(along), interpolate=True)
    if pieces := off_axis.along_path(found, list(range(len(along))), _PIECES):
        found, along = pieces, np.linspace(along[0], along[-1], 2 * len(pieces.k) + 1)[1::2]
        k = np.clip(k, along[0], along[-1])
    signal = photoemission(found, energy_resolution, 0.0)
    signal = scipy.ndimage.gaussian_filter1d(signal, blur / FULL_WIDTH / (along[1] - along[0]) + 1e-3, axis=0)
    between = scipy.interpolate.RegularGridInterpolator((along, found.omega), signal, bounds_error=False, fill_value=0)
    values = between(tuple(np.meshgrid(k, omega, indexing="ij")))
    if not (total := values[np.isfinite(measured.values)].sum()) > 0:
        raise InputError("The calculation has no occupied weight at the measured energies.")
    return values * np.nansum(measured.values) / total
