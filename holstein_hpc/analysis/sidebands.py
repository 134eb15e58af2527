"""The weights of the quasi-particle and of its phonon replicas, as the areas between the dips of A(k,ω)."""

import logging
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..greens import uneven
from ..greens.dyson import dyson, inverse_bare_green, spectral_function
from ..model import Hamiltonian
from ..observables import SolverResult, SpectralFunction
from ..runtime import checks
from ..runtime.diagnostics import WarningKind
from ..runtime.errors import InputError
from ..runtime.records import Array, declared
from ..workflow.loading import as_result
from .labels import in_unit, labelled
from .peaks import Peak, peaks_of
from .spectra import chosen, self_energy

if TYPE_CHECKING:
    import xarray

log = logging.getLogger(__name__)

_MOST_REPLICAS = 40
_APART = 0.2  # of the slowest phonon. Replicas that are closer count as one.
# These are in units of the distance between two replicas.
_WIDEST_ETA, _WIDEST_PEAK = 0.25, 0.5
_GAUSSIAN = 0.04, 0.1  # the least standard deviation of the one that replaces η, and the most that is usual
_DIP = 0.3, 0.9  # where the end of a replica is sought
_LEEWAY, _LATEST = 0.25, 0.75  # by which a line may miss its place, and the peak of a continuum may lie beyond it
_VAGUE = 0.125  # by which the end of a replica is uncertain

_FAINT = 1e-3  # a weight that needs no peak
_CONTRAST = 1.25  # of a peak over the ends of its replica
_OUTER_LINE = 0.01  # the least height of a line relative to its first replica
_SHAKE_UP = 0.05  # of the strongest peak. At a density, a weaker one is no quasi-particle.
_UNRESOLVED = WarningKind("The replicas are not resolved")


def _phonon_ranges(model: Hamiltonian) -> list[tuple[float, float]]:
    """Return the lowest and the highest frequency of each optical branch that is coupled."""
    optical = [branch for branch in model.oscillators if branch.g and not branch.springs]
    if not optical:
        raise InputError("This model has no replicas, since no optical phonon is coupled to its electrons.")
    return [(float((own := branch.frequencies(branch.samples)).min()), float(own.max())) for branch in optical]


def _levels(phonons: list[tuple[float, float]], count: int) -> Array:
    """Return the energies of 0 phonons and of the next `count` sets of them, as [replica, (lowest, highest)]."""
    slowest, levels = min(low for low, _ in phonons), [(0.0, 0.0)]
    for _ in range(4 * count):
        more = sorted({*levels, *((low + own[0], high + own[1]) for low, high in levels for own in phonons)})
        levels = more[:1]
        for low, high in more[1:]:
            if low - levels[-1][1] < _APART * slowest * (1 - 1e-9):
                levels[-1] = levels[-1][0], max(high, levels[-1][1])
            else:
                levels.append((low, high))
        levels = levels[: count + 1]
    return np.array(levels)


def _gaps(levels: Array) -> Array:
    return levels[1:, 0] - levels[:-1, 1]


def _resolved_levels(spectrum: SpectralFunction, count: int | None, spacing: float | None) -> Array:
    """Return the levels of the replicas, and of one more. Without a `count`, they are those of Poisson's weights."""
    model, eta = spectrum.hamiltonian_for("A replica"), spectrum.broadening
    usual = int(min(3 + model.huang_rhys_factor + 4 * np.sqrt(model.huang_rhys_factor), _MOST_REPLICAS))
    wanted = usual if count is None else checks.integer("count", count, 1, _MOST_REPLICAS)
    phonons = _phonon_ranges(model) if spacing is None else [(checks.number("spacing", spacing, above=0),) * 2]
    gaps = _gaps(levels := _levels(phonons, wanted + 1))
    if len(gaps) < 2:
        raise InputError("The replicas are not resolved, since the dispersion of the phonons makes them overlap.")
    step = spectrum.step_at(spectrum.omega[spectrum.a.sum(axis=0).argmax()])
    resolved = np.append(_WIDEST_ETA * gaps * (1 + 1e-9) >= max(eta, step / 2), False).argmin()
    if resolved < (needed := 2 if count is None else len(gaps)):
        distance = gaps[:needed].min()
        width = f"the broadening is {eta:.3g}" if eta > step / 2 else f"the step in ω is {step:.3g}"
        hint = f"a broadening of at most {_WIDEST_ETA * distance:.3g}" if eta else "a finer resolution"
        raise InputError(
            f"The replicas are not resolved: they are {distance:.3g} apart, and {width}. Run again with {hint}."
        )
    return levels[: resolved + 1]


def _sharpened(spectrum: SpectralFunction, rows: Array, distance: float) -> tuple[Array, Array]:
    """Return an even ω, and the rows under a Gaussian of the standard deviation σ in the place of any Lorentzian.

    In time, this multiplies them by exp(η|t| − σ²t²/2). A Gaussian has no tails that reach the next replica.
    """
    eta, (least, most) = spectrum.broadening, distance * np.array(_GAUSSIAN)
    deviation = max(float(np.clip(eta, least, most)), eta / 2)
    omega = np.arange(spectrum.omega[0] - 2 * distance, spectrum.omega[-1] + 2 * distance, deviation / 4)
    time = 2 * np.pi * np.fft.rfftfreq(2 * len(omega), deviation / 4)
    factor = np.exp(eta * time - (deviation * time) ** 2 / 2)
    sharp = [
        np.fft.irfft(factor * np.fft.rfft(uneven.rebinned(spectrum.omega, row, omega), 2 * len(omega)))[: len(omega)]
        for row in rows
    ]
    return omega, np.array(sharp)


class _Curve(NamedTuple):
    """One spectrum on an even grid x, which is ω or −ω so that the replicas lie above the quasi-particle."""

    x: Array
    values: Array

    def _within(self, low: float, high: float) -> slice:
        return slice(*np.searchsorted(self.x, [low, high]))

    def weight(self, low: float, high: float) -> float:
        return max(float(self.values[self._within(low, high)].sum() * (self.x[1] - self.x[0])), 0)

    def peak(self, low: float, high: float) -> Peak | None:
        """Return the highest peak of a range, however faint."""
        if (weight := self.weight(low, high)) < 1e-9:
            return None
        within = self._within(low, high)
        found = peaks_of(self.x[within], self.values[within].clip(0) / weight)
        best = max(found, key=lambda peak: peak.height, default=None)
        return best and best._replace(weight=weight * best.weight, height=weight * best.height)

    def dip(self, start: float, end: float) -> tuple[float, float]:
        """Return the place and the value of the minimum between two replicas. Where all is empty, it is the middle."""
        x = start + (end - start) * np.linspace(*_DIP, 61)
        values = np.interp(x, self.x, self.values, 0, 0).clip(0)
        best = np.argmin(values + _FAINT * (x - (start + end) / 2) ** 2 / abs(end - start) ** 3)
        return float(x[best]), float(values[best])

    def lines_before(self, line: Peak, phonon: float) -> list[Peak]:
        """Return this line after those of which it is a replica. At a strong coupling they are very faint."""
        lines, reach = [line], _LEEWAY * phonon
        while before := self.peak((centre := lines[0].energy - phonon) - 2 * reach, centre + 2 * reach):
            if abs(before.energy - centre) > reach or before.height < _OUTER_LINE * lines[0].height:
                break
            lines.insert(0, before)
        return lines

    def zero_phonon_line(self, phonon: float, beta: float | None, least_share: float) -> Peak | None:
        """Find the quasi-particle.

        At T = 0 it is the first line. A thermal phonon adds lines before it, and by detailed balance its two
        neighbours have the ratio exp(−βω0).
        """
        found = peaks_of(self.x, self.values.clip(0))
        found = [peak for peak in found if peak.weight >= least_share * max(other.weight for other in found)]
        if not found:
            return None
        lines = self.lines_before(found[0], phonon)
        if not beta:
            return lines[0]

        def imbalance(line: Peak) -> float:
            below, above = (self.weight(*(line.energy + phonon * np.array([-0.5, 0.5]) + x)) for x in (-phonon, phonon))
            return abs(np.log((below + _FAINT * line.weight) / (np.exp(-beta * phonon) * above + _FAINT * line.weight)))

        highest = max(found, key=lambda peak: peak.height)
        return min((peak for peak in (*lines, *found[1:]) if peak.energy <= highest.energy), key=imbalance)

    def replicas(self, line: Peak | None, levels: Array) -> Array:
        """Return weight, place and error as [3, replica] for the quasi-particle's line, with NaN if unresolved."""
        gaps, found = _gaps(levels), np.full((3, len(levels) - 1), np.nan)
        if line is None:
            return found
        dips = [self.dip(line.energy, line.energy - gaps[0])]
        for expected, gap in zip(line.energy + levels[:-1, 1], gaps, strict=True):
            own = self.peak(dips[-1][0], expected + _LATEST * gap) if len(dips) > 1 else None
            top = max(expected, dips[-1][0], own.energy if own and own.weight > _FAINT else expected)
            dips.append(self.dip(top, top + gap))
        width = (self.peak(dips[0][0], dips[1][0]) or line).width
        for n, (gap, (low, at_low), (high, at_high)) in enumerate(zip(gaps, dips, dips[1:], strict=False)):
            weight, peak = self.weight(low, high), self.peak(low, high)
            stands_out = peak is not None and peak.height > _CONTRAST * max(at_low, at_high)
            if width > _WIDEST_PEAK * min(gap, gaps[max(n - 1, 0)]) or not (stands_out or weight < _FAINT):
                break  # any later peak belongs to the continuum
            place = peak.energy if peak and stands_out and (weight > _FAINT / 10 or n == 0) else np.nan
            found[:, n] = weight, place, _VAGUE * gap * (at_low + at_high)
        return found


def _own_energies(part: SolverResult) -> Array | None:
    """Return the quasi-particle's energy at each k, if the solver has found that itself."""
    return vars(part)["energy"] if declared(part).get("energy", {}).get("axes") == ("k",) else None


def _sides(spectrum: SpectralFunction, energies: Array | None, side: str) -> Array:
    """Return −1 at each k whose replicas are sought below the quasi-particle, and else 1."""
    if side != "auto":
        return np.full(len(spectrum.k), -1 if side == "below" else 1)
    if spectrum.mu is not None and energies is not None:  # k_F counts as occupied
        return np.where(energies < spectrum.broadening / 4, -1, 1)
    return np.where(spectrum.part("removal") @ spectrum.widths > 0.499 * spectrum.a @ spectrum.widths, -1, 1)


def _rows(spectrum: SpectralFunction, sides: Array) -> Array:
    """Return the part of A that has the replicas, under a Lorentzian whose half width is its whole `broadening`."""
    if spectrum.is_canonical and spectrum.removal is not None:
        return np.where(sides[:, None] < 0, spectrum.removal, spectrum.part("addition"))
    if not spectrum.is_of_impurity:
        return spectrum.a
    z = spectrum.omega + (spectrum.mu or 0) + 1j * spectrum.broadening  # with Σ on the real axis, a pole has only Zη
    inverse_bare = inverse_bare_green(spectrum.hamiltonian_for("A replica"), spectrum.vectors, z)
    return spectral_function(dyson(inverse_bare, self_energy(spectrum, spectrum.broadening)[0]))


def replicas(
    result: Any, solver: str | None = None, count: int | None = None, side: str = "auto", spacing: float | None = None
) -> "xarray.DataArray":
    """Return the weights of the quasi-particle and of each phonon replica, over (k, replica).

    Replica 0 is the quasi-particle, and its weight is Z. A weight is the area between the dips of A(k,ω) on its two
    sides, without the tails of a theory's broadening. The coordinates `energy` and `error` have the place of each peak
    and the uncertainty of its weight. What is not resolved is NaN, and the attribute `warnings` says why.

    - `result`: a `Result`, its file, or what a solver has returned. `solver` chooses among its spectra.
    - `count`: the number of replicas. By default it grows with the coupling.
    - `side`: "below" or "above" the quasi-particle. By default an occupied k has those below, which photoemission
      sees, and an empty k those above. The coordinate `side` has −1 or 1.
    - `spacing`: the energy between two replicas. By default they lie at all sums of the optical phonons' frequencies,
      which the coordinate `phonon_energy` lists.
    """
    result = as_result(result)
    spectrum, side = chosen(result, solver), checks.choice("side", side, "auto", "below", "above")
    if spectrum.is_envelope:
        raise InputError(
            "Maximum entropy gives only the envelope of A, in which the replicas are not resolved. For Z, use "
            "analysis.matsubara."
        )
    levels = _resolved_levels(spectrum, count, spacing)
    is_hot_carrier = spectrum.beta and spectrum.mu is None  # its lowest pole has absorbed phonons
    energies = None if is_hot_carrier else _own_energies(result.parts()[spectrum.origin.solver])
    sides = _sides(spectrum, energies, side)
    omega, rows = _sharpened(spectrum, _rows(spectrum, sides), float(_gaps(levels).min()))
    phonon, least_share, found = levels[1].mean(), 0 if spectrum.removal is None else _SHAKE_UP, []
    for index, (row, sign) in enumerate(zip(rows, sides, strict=True)):
        curve = _Curve(sign * omega[::sign], row[::sign])
        if energies is None:
            line = curve.zero_phonon_line(phonon, spectrum.beta, least_share)
        else:
            line = curve.peak(*sign * energies[index] + _DIP[0] * phonon * np.array([-1, 1]))
            if line and spectrum.mu is None:  # under a wide η the solver may have missed the lowest pole
                line = curve.lines_before(line, phonon)[0]
        found.append(curve.replicas(line, levels) * [[1], [sign], [1]])
    weights, places, errors = np.stack(found, axis=1)
    if spectrum.spectrum_error is not None:
        errors = errors + np.nan_to_num(spectrum.spectrum_error)[:, None] / 2
    return _labelled(spectrum, weights, places, errors, sides, levels[:-1].mean(axis=1))


def _labelled(
    spectrum: SpectralFunction, weights: Array, places: Array, errors: Array, sides: Array, phonon_energies: Array
) -> "xarray.DataArray":
    import xarray

    is_lost, warnings = np.isnan(weights), []
    if blurred := is_lost.all(axis=1).sum():
        finding = f"The replicas are not resolved at {blurred} momenta, where the quasi-particle is too wide or faint."
        hint = "A finer resolution narrows" if spectrum.resolution or spectrum.broadening else "More moments narrow"
        warnings.append(_UNRESOLVED(finding, f"{hint} it, unless that is its true width."))
    if (merged := is_lost[~is_lost.all(axis=1)]).any():
        finding = (
            f"The replicas are not resolved beyond number {merged.any(axis=0).argmax() - 1} at some momenta, where "
            "they have no peaks of their own above the continuum."
        )
        warnings.append(_UNRESOLVED(finding))
    for warning in warnings:
        log.warning(warning)
    rows = labelled(spectrum, np.arange(len(sides)), "weight", warnings)  # in the order that all arrays have
    both, order, unit = ("k", "replica"), rows.values, in_unit(spectrum)
    return xarray.DataArray(weights[order], rows.coords, both, "weight", rows.attrs).assign_coords(
        replica=np.arange(len(phonon_energies)),
        phonon_energy=("replica", phonon_energies, unit),
        side=("k", sides[order]),
        energy=(both, places[order], unit),
        error=(both, errors[order]),
    )
