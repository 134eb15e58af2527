"""The dispersion, the widths and the weights from the peaks of A(k,ω) at each k, and the gap between them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..greens import uneven
from ..model import Hamiltonian
from ..model.momenta import valleys
from ..model.phonons import zone_samples
from ..observables import SpectralFunction
from ..runtime import checks
from ..runtime.diagnostics import WarningKind
from ..runtime.records import Array, as_stored

_LIGHTEST = 1e-3  # the least weight of a peak
_SHALLOWEST = 0.02  # the least dip between two peaks, relative to the lower
_OVERSHOOT = 0.3  # the most by which the logarithm of a peak exceeds that of its highest point
_EMPTY = 0.1  # the most that A may have inside a gap, relative to the peaks at its edges
_CLEAR_GAP = 1.5  # times what the few momenta alone can give
_UNEVEN = 0.25  # of a band, by which the occupation of an insulator may differ between momenta, owing to its tails
_NO_STATES = 0.01  # of the highest density of states, below which there are none at μ
_RESOLVED = 0.6  # the full width of a peak, in phonon frequencies, up to which a dip parts it from its sideband
_LEEWAY = 0.3  # of the energy scale, by which a band may jump beyond the bare one
_SAME = 1e-9  # of the energy scale, within which two levels are degenerate
_NO_WEIGHT = WarningKind("The weight Z is left out")


class Gap(NamedTuple):
    size: float = np.nan
    error: float = np.nan


class Peak(NamedTuple):
    energy: float
    width: float  # at half maximum, or up to the dip before the next peak
    weight: float  # between the dips on its two sides
    height: float


def _half_way(omega: Array, values: Array, height: float) -> float:
    """Return where the values, which begin at a peak, have fallen to half its height; or else their end."""
    after = int(np.argmax(values < height / 2))
    return float(np.interp(height / 2, values[[after, after - 1]], omega[[after, after - 1]]) if after else omega[-1])


def _is_side_lobe(peak: Peak, other: Peak) -> bool:
    """Tell a side lobe of Jackson's kernel, which has less than a hundredth of the height of its peak."""
    return peak.height < 0.01 * other.height and abs(peak.energy - other.energy) < 4 * other.width


def _top(omega: Array, values: Array) -> tuple[float, float]:
    """Return the centre and the height of the Gaussian through three points, of which the middle one is highest."""
    left, right = np.diff(np.log(values.clip(1e-300))) / np.diff(omega)  # the slopes half-way between them
    curvature = 2 * (left - right + 1e-300) / (omega[2] - omega[0])
    centre = (omega[0] + omega[1]) / 2 + left / curvature
    return float(centre), float(values[1] * np.exp(min(curvature * (centre - omega[1]) ** 2 / 2, _OVERSHOOT)))


def peaks_of(omega: Array, values: Array) -> list[Peak]:
    """Return the peaks of one curve A(ω), in ascending order."""
    import scipy.signal

    weights, (tops, found) = values * uneven.widths(omega), scipy.signal.find_peaks(values, prominence=0)
    tops = tops[found["prominences"] > _SHALLOWEST * values[tops]]
    ends = [0, *(a + int(values[a:b].argmin()) for a, b in zip(tops[:-1], tops[1:], strict=True)), len(values) - 1]  # noqa: RUF007
    peaks = []
    for top, first, last in zip(tops, ends, ends[1:], strict=False):
        energy, height = _top(omega[top - 1 : top + 2], values[top - 1 : top + 2])
        left, right = slice(first, top + 1), slice(top, last + 1)
        width = _half_way(omega[right], values[right], height) - _half_way(
            omega[left][::-1], values[left][::-1], height
        )
        peaks.append(Peak(energy, width, weights[first:last].sum(), values[top]))
    peaks = [peak for peak in peaks if peak.weight > _LIGHTEST]
    return [peak for peak in peaks if not any(_is_side_lobe(peak, other) for other in peaks)]


def _band_gap(model: Hamiltonian, below: int) -> tuple[float, float]:
    """Return the top of the lowest `below` bare bands of the infinite lattice, and the bottom of the next."""
    cell, resolution = model.unit_cell, _SAME * model.energy_scale
    top = -valleys(cell, lambda k: -cell.bands(k)[below - 1], resolution)[0][0]
    return top, valleys(cell, lambda k: cell.bands(k)[below], resolution)[0][0]


def _band_extrema(model: Hamiltonian) -> Array:
    """Return the momenta [k, D] of the bottom and the top of each bare band of the infinite lattice."""
    cell, resolution = model.unit_cell, _SAME * model.energy_scale

    def lowest(band: int, sign: int) -> Array:
        return valleys(cell, lambda k: sign * cell.bands(k)[band], resolution)[0][1]

    return np.array([lowest(band, sign) for band in range(cell.size) for sign in (1, -1)])


def _spacing_at(levels: Array, energy: float, resolution: float) -> float:
    """Return the largest of the three level spacings around an energy, since an interaction may open a shell."""
    ascending = np.sort(levels.ravel())
    distinct = ascending[np.r_[True, np.diff(ascending) > resolution]]
    above = int(np.searchsorted(distinct, energy))
    if not distinct[0] - resolution <= energy <= distinct[-1] + resolution:
        return np.inf
    return float(np.diff(distinct[max(above - 2, 0) : above + 2]).max(initial=0))


def _finite_size_gap(model: Hamiltonian, k: Array, filling: float) -> float:
    """Return how much of a gap is owed to the few momenta [k, D], with that fraction of all states filled.

    In a band insulator it is by how much these momenta miss the edges of the bands. In a metal it is the spacing of the
    free levels at the Fermi level. Many twists do not lessen it, since each has the levels of its own supercell.
    """
    cell, resolution = model.unit_cell, _SAME * model.energy_scale
    computed, full_bands = cell.bands(k), round(filling * cell.size)
    if 0 < full_bands < cell.size and abs(filling * cell.size - full_bands) * model.supercell.cells < 0.25:
        top, bottom = _band_gap(model, full_bands)
        if bottom > top - resolution:
            return max(float(computed[:, full_bands].min() - computed[:, full_bands - 1].max()) - (bottom - top), 0)
    fermi_level = float(np.quantile(cell.bands(zone_samples(cell)), np.clip(filling, 0, 1)))
    spacing = _spacing_at(model.levels, np.clip(fermi_level, *model.levels[[0, -1]]), resolution)
    is_whole = len(k) >= model.supercell.cells
    return spacing if is_whole else max(spacing, _spacing_at(computed, fermi_level, resolution))


def _edges(spectrum: SpectralFunction, every: list[list[Peak]]) -> tuple[Peak, Peak] | None:
    """Return the highest peak that is occupied and the lowest that is empty, over all k."""
    if spectrum.removal is None:
        return None
    sides: tuple[list[Peak], list[Peak]] = [], []
    for peaks, whole, removal in zip(every, spectrum.a, spectrum.removal, strict=True):
        for peak in peaks:
            top = np.abs(spectrum.omega - peak.energy).argmin()
            for side, part in zip(sides, (removal[top], whole[top] - removal[top]), strict=True):
                if part > whole[top] / 4:  # a peak at the Fermi level is on both sides
                    side.append(peak)
    return (max(sides[0]), min(sides[1])) if all(sides) else None


def _gap(spectrum: SpectralFunction, edges: tuple[Peak, Peak] | None) -> Gap:
    """Return a gap if A nearly vanishes between the edges, and they lie further apart than in a finite metal."""
    if edges is None:
        return Gap()
    below, above = edges
    inside = spectrum.a.max(axis=0)[(spectrum.omega > below.energy) & (spectrum.omega < above.energy)]
    if not inside.min(initial=np.inf) < _EMPTY * min(below.height, above.height):
        return Gap()
    size, error = above.energy - below.energy, max(spectrum.step_at(edge.energy) for edge in edges)
    if spectrum.hamiltonian and not spectrum.elsewhere and spectrum.filling is not None:
        error = _finite_size_gap(spectrum.hamiltonian, spectrum.k.reshape(len(spectrum.k), -1), spectrum.filling)
    return Gap(size, error) if size > _CLEAR_GAP * error + min(below.width, above.width) / 2 else Gap()


def _gap_of_theory(spectrum: SpectralFunction) -> Gap:
    """Return the gap of a spectrum that is known at any k. The ends of all bands count, beside the job's momenta.

    A band that crosses the Fermi level is occupied at its bottom and empty at its top, while an insulator has the same
    occupation at every k. That does not hold in a correlated insulator, which its density of states gives away.
    """
    model = spectrum.hamiltonian_for("A gap")
    whole = spectrum.at(as_stored(np.concatenate([spectrum.vectors, _band_extrema(model)])))
    if spectrum.dos is not None:
        is_metal = np.interp(0, spectrum.omega, spectrum.dos) > _NO_STATES * spectrum.dos.max()
    else:
        occupied = model.unit_cell.size * (whole.part("removal") @ whole.widths) / (whole.a @ whole.widths)
        is_metal = np.ptp(occupied) > _UNEVEN
    if is_metal:
        return Gap()
    return _gap(whole, _edges(whole, [peaks_of(whole.omega, row) for row in whole.a]))


def _unresolved(spectrum: SpectralFunction, widths: Array) -> tuple[NDArray[np.bool_], list[str]]:
    """Tell which peaks may hold their sidebands, so that their area is not Z, and warn of them."""
    if spectrum.is_envelope:
        finding = "The weight Z is left out: maximum entropy gives an envelope, whose area holds the sidebands too."
        return np.ones(len(widths), bool), [_NO_WEIGHT(finding, "analysis.matsubara gives it.")]
    model = spectrum.hamiltonian
    wide = widths > (_RESOLVED * model.lowest_frequency if model and model.is_coupled else np.inf)
    finding = f"The weight Z is left out at {wide.sum()} momenta, whose peak is too wide to tell from its sidebands."
    hint = "A finer resolution narrows" if spectrum.resolution or spectrum.broadening else "More moments narrow"
    return wide, [_NO_WEIGHT(finding, f"{hint} it, unless that is its true width.")] if wide.any() else []


def _band(spectrum: SpectralFunction, every: list[list[Peak]], fermi_level: float) -> list[Peak | None]:
    """Follow a band from a high peak near the Fermi level, always on to the nearest momentum that is left.

    There it takes the strongest peak, unless that lies further off than a bare band could move.
    """
    found: list[Peak | None] = [None] * len(every)
    if spectrum.hamiltonian is None or not any(every):
        return [max(peaks, key=lambda peak: peak.weight, default=None) for peaks in every]
    cell, k, scale = spectrum.hamiltonian.unit_cell, spectrum.vectors, spectrum.hamiltonian.energy_scale
    bands, reach = cell.bands(k), spectrum.hamiltonian.half_bandwidth + scale
    candidates = [(row, peak) for row, peaks in enumerate(every) for peak in peaks]
    row, found[row] = max(
        candidates, key=lambda pair: np.log(pair[1].height) - 2 * ((pair[1].energy - fermi_level) / reach) ** 2
    )
    distances, sources = np.full(len(k), np.inf), np.zeros(len(k), int)
    is_open = np.array([bool(peaks) for peaks in every])
    while True:
        is_open[row] = False
        if not is_open.any():
            return found
        apart = np.linalg.norm(cell.folded(k - k[row]), axis=1)
        sources, distances = np.where(apart < distances, row, sources), np.minimum(apart, distances)
        row = int(np.argmin(np.where(is_open, distances, np.inf)))
        before = found[sources[row]]
        assert before is not None
        move = np.abs(bands[row] - bands[sources[row]]).max() + before.width / 2 + _LEEWAY * scale
        costs = [((peak.energy - before.energy) / move) ** 2 / 2 - np.log(peak.weight) for peak in every[row]]
        found[row] = every[row][int(np.argmin(costs))]


def dispersion(spectrum: SpectralFunction, peak: str = "auto") -> tuple[Array, Gap, list[str]]:
    """Return the chosen peak as [k, (energy, width, weight)] with NaN for none, the gap, and any warnings."""
    peak = checks.choice("peak", peak, "auto", "strongest", "nearest", "band")
    every = [peaks_of(spectrum.omega, row) for row in spectrum.a]
    edges = _edges(spectrum, every)
    level = 0.0 if spectrum.mu is not None else (edges[0].energy + edges[1].energy) / 2 if edges else spectrum.omega[0]
    nearest = peak == "nearest" or (peak == "auto" and spectrum.removal is None and not spectrum.beta)

    def rank(candidate: Peak) -> float:
        return abs(candidate.energy - level) if nearest else -candidate.weight

    follows = peak == "band" or (peak == "auto" and not nearest)
    chosen = _band(spectrum, every, level) if follows else [min(peaks, key=rank, default=None) for peaks in every]
    rows = np.array([found[:3] if found else (np.nan,) * 3 for found in chosen])
    unresolved, warnings = _unresolved(spectrum, rows[:, 1])
    rows[unresolved, 2] = np.nan
    has_any_momentum = spectrum.elsewhere and spectrum.removal is not None
    return rows, _gap_of_theory(spectrum) if has_any_momentum else _gap(spectrum, edges), warnings
