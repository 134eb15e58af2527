"""Panels of a spectrum over momentum and frequency: curves, maps, the signal, the self-energy and the dispersion."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, PowerNorm
from matplotlib.ticker import MaxNLocator

from ...analysis import instrument, off_axis, peaks, spectra
from ...greens import uneven
from ...model import Holstein
from ...model.hamiltonian import Term
from ...model.phonons import zone_samples
from ...observables import Band, SpectralFunction
from ...runtime import checks
from ...runtime.errors import InputError
from ...runtime.records import Array
from . import style
from .entries import NAMES, Curves, Entry, View, as_curves, frequency_label, labels, removal_and_addition, totals
from .momenta import allowed, label_axis, label_line, label_vectors, named_vector, own_lanes

_LANE_FILL = 0.92  # of the distance between two baselines
_MOST_LANES = 21  # more would be a blur
_LONG_TAIL = 0.03  # the weight that is left out at each end where tails reach far beyond the replicas
_PIXELS = 700  # along the frequency of a map whose grid is uneven


@dataclass(frozen=True)
class Frame:
    """A frequency axis, and one lane for each momentum."""

    axes: Axes
    entry: Entry
    view: View
    curves: list[Curves]
    quantity: str
    momenta: list[int]

    @property
    def from_mu(self) -> bool:
        return self.curves[0].from_mu

    def visible(self, curves: Curves) -> Any:
        low, high = sorted(self.axes.get_xlim())
        return np.array([curves.rows[k] for k in self.momenta]) * ((curves.omega >= low) & (curves.omega <= high))

    def vectors(self) -> Any:
        """Return the lanes' momenta. Those of a polaron may be plain numbers along x."""
        own = self.curves[0].vectors
        return (allowed(self.entry.hamiltonian, "k") if own is None else own)[self.momenta]

    def label_lanes(self, axis: Any = None) -> None:
        model, axis = self.entry.hamiltonian, axis or self.axes.yaxis
        if self.curves[0].vectors is None:
            label_axis(axis, model, self.momenta, "q" if self.quantity in ("charge", "phonon") else "k")
        elif self.vectors().ndim > 1:
            label_vectors(axis, model, self.vectors(), range(len(self.momenta)))
        else:
            is_from_centre = not self.view.cut or not any(own.vectors[0].any() for own in self.entry.spectra.values())
            label_line(axis, self.vectors(), model.units, "k" if is_from_centre else "k along the cut")

    def _band_places(self, k: Any) -> tuple[Any, Any]:
        """Return which momenta of a band are shown, and where: between the lanes along x, or on their own lanes."""
        lanes = self.vectors().reshape(len(self.momenta), -1)
        if k.ndim > 1:
            places, which = np.nonzero(self.entry.hamiltonian.unit_cell.is_reciprocal(lanes[:, None] - k, 1e-6))
            return which, places
        first_leg = np.flatnonzero(np.cumprod((np.abs(lanes[:, 1:] - lanes[0, 1:]) < 1e-9).all(axis=1)))
        return np.argsort(k), np.interp(np.sort(k), lanes[first_leg, 0], first_leg, np.nan, np.nan)

    def draw_band(self, colour: str, is_vertical: bool = False) -> None:
        """Draw one polaron's E(k), where there is one to compare with."""
        source, model = self.view.band or self.entry, self.entry.model
        band = next(iter(source.observables(Band).values()), None)
        is_own_spectrum = self.curves[0].solver in self.entry.observables(Band)
        if band is None or self.quantity != "electron" or is_own_spectrum or self.view.cut:
            return
        assert model is not None and source.model is not None
        if not _same_terms(model, source.model):
            raise InputError(f"--band {source.name}: that polaron has another lattice, hopping, ω0 or coupling.")
        order, places = self._band_places(band.k)
        shift = self.curves[0].mu or 0
        look: Any = {"color": colour, "linewidth": 1, "markersize": 3, "label": "one polaron", "gid": "band"}
        sides = band.energy[order] - shift, places
        self.axes.plot(*(sides[::-1] if is_vertical else sides), "o--", **look)


def _same_terms(first: Holstein, second: Holstein) -> bool:
    """Compare two models on the infinite lattice. A coupling may have been given in another way, and so be rounded."""
    branches = [[replace(branch, g=round(branch.g, 9)) for branch in model.branches] for model in (first, second)]
    return first.hamiltonian.unit_cell == second.hamiltonian.unit_cell and branches[0] == branches[1]


def frame_of(
    axes: Axes, entry: Entry, view: View, curves: list[Curves], quantity: str = "electron", most_lanes: int = 0
) -> Frame:
    known, neutral = set.intersection(*(set(own.rows) for own in curves)), quantity in ("charge", "phonon")
    if curves[0].vectors is not None:
        usual = sorted(known) if curves[0].is_path else own_lanes(entry.hamiltonian, curves[0].vectors)
        momenta = [checks.integer("--k", k, 0) for k in view.k] if view.k else usual
    else:
        whole = view.k or len(known) == entry.hamiltonian.supercell.cells
        momenta = view.momenta(entry.hamiltonian, "q" if neutral else "k") if whole else sorted(known)
    if missing := set(momenta) - known:
        raise InputError(f"--k {min(missing)}: {entry.name} has spectra only for k = {sorted(known)}.")
    if most_lanes and not view.k and (entry.hamiltonian.dimensions == 1 or curves[0].is_path):
        momenta = momenta[:: math.ceil((len(momenta) - 1) / (most_lanes - 1)) or 1]
    spans = [(own.omega, np.array([own.rows[k] for k in momenta])) for own in curves]
    has_long_tails = curves[0].is_path and Term.LONG_RANGE in entry.hamiltonian.terms
    low, high = view.window or style.occupied_range(spans, _LONG_TAIL if has_long_tails else style.TAIL)
    axes.set_xlim(low if not neutral or view.window else 0, high)
    frame = Frame(axes, entry, view, curves, quantity, momenta)
    axes.set_xlabel(frequency_label(curves, entry))
    return frame


def _chosen(entry: Entry, view: View, quantity: str = "electron", branch: int = 0) -> list[Curves]:
    """Return a quantity by each method that has it, or A(k,ω) of just the solver that the user names."""
    if view.solver is None or quantity != "electron":
        return totals(entry, quantity, branch)
    return [as_curves(spectrum := entry.spectrum(view.solver), spectrum.a)]


def _usual_height(values: Array, omega: Array) -> float:
    """Return the height above which the curves [row, ω] have half of their weight."""
    order = np.argsort(values, axis=None)
    below = np.cumsum((values * uneven.widths(omega)).ravel()[order])
    return float(values.ravel()[order[np.searchsorted(below, below[-1] / 2)]])


def _lane_height(frame: Frame, curves: list[Curves]) -> float:
    """Return a height that fits the peaks which hold most of the weight. Sharper ones are cut off."""
    values = frame.visible(curves[0])
    height = min(4 * _usual_height(values, curves[0].omega), values.max())
    limits = [1.8 * frame.visible(other).max() for other in curves[1:] if other.is_envelope]
    return float(min([height, *limits])) / _LANE_FILL or 1.0


def _scale_bar(frame: Frame, height: float) -> None:
    """Draw a bar beside the lowest lane. The `height` is the value between two baselines."""
    wanted = height * max(len(frame.momenta) / 8, _LANE_FILL)
    power = 10 ** math.floor(math.log10(wanted))
    value = power * max(digit for digit in (1, 2, 5) if digit * power <= wanted * 1.001)
    place: Any = {"transform": frame.axes.get_yaxis_transform(), "clip_on": False, "color": style.BLACK}
    frame.axes.plot([1.015, 1.015], [0, value / height], linewidth=2, solid_capstyle="butt", **place)
    frame.axes.text(1.03, 0, f"{NAMES[frame.quantity]} = {value:g}", rotation=90, va="bottom", fontsize=8, **place)


def _finish_lanes(frame: Frame, height: float, top: float, cut: bool) -> None:
    frame.label_lanes()
    frame.draw_band(style.GREEN)
    _scale_bar(frame, height)
    entries = len(frame.axes.get_legend_handles_labels()[0])
    frame.axes.set_ylim(-0.02 * top, top * (1.1 if entries else 1.02))
    if entries:
        frame.axes.legend(loc="upper center", ncols=entries, frameon=False, columnspacing=1, handlelength=1.5)
    if cut:
        style.explain(frame.axes, "the highest peaks are cut")


def stack(axes: Axes, entry: Entry, view: View, quantity: str = "electron", branch: int = 0) -> None:
    frame = frame_of(axes, entry, view, _chosen(entry, view, quantity, branch), quantity, _MOST_LANES)
    first, lanes = frame.curves[0], np.arange(len(frame.momenta))
    if first.is_envelope:  # smooth curves may run into each other's lanes
        height = frame.visible(first).max() / min(len(lanes), 4) or 1
        axes.plot(
            first.omega,
            (lanes[:, None] + np.array([first.rows[k] for k in frame.momenta]) / height).T,
            color=style.BLUE,
            linewidth=1,
        )
        axes.axvline(0, color="grey", linewidth=0.5)
        _finish_lanes(frame, height, (lanes[:, None] + frame.visible(first) / height).max(), cut=False)
        return
    is_canonical = first.solver in entry.spectra and entry.spectra[first.solver].is_canonical
    height, sides = _lane_height(frame, frame.curves), removal_and_addition(entry) if is_canonical else []
    drawn = (sides or [first]) + frame.curves[1:]
    for curves in drawn:
        colour = style.BLACK if curves.is_envelope else style.RED if curves.label == "A⁻" else style.BLUE
        for lane, k in enumerate(frame.momenta):
            scaled = lane + np.minimum(curves.rows[k] / height, _LANE_FILL)
            label = curves.label if lane == 0 and len(drawn) > 1 else None
            axes.plot(curves.omega, scaled, color=colour, linewidth=1.2 if curves.is_envelope else 0.7, label=label)
            if not curves.is_envelope:
                axes.fill_between(curves.omega, lane, scaled, color=colour, alpha=0.35, linewidth=0)
    _finish_lanes(frame, height, len(lanes), cut=frame.visible(first).max() > 1.001 * _LANE_FILL * height)


def overlay(axes: Axes, entries: list[Entry], view: View) -> None:
    """Draw A(k,ω) of several results on one set of axes."""
    every = [totals(entry)[0] for entry in entries]
    every = [curves.beside(every) for curves in every]
    frames = [
        frame_of(axes, entry, view, [curves], most_lanes=_MOST_LANES)
        for entry, curves in zip(entries, every, strict=True)
    ]
    if len({frame.vectors().round(9).tobytes() for frame in frames}) > 1:
        raise InputError("These results have different momenta. Use --kind compare, --kind dos or --kind stack.")
    draw_overlay(axes, entries[0], view, every, labels(entries), _MOST_LANES)


def draw_overlay(axes: Axes, entry: Entry, view: View, every: list[Curves], names: list[str], most_lanes: int) -> Frame:
    frame = frame_of(axes, entry, view, every, most_lanes=most_lanes)
    height = _lane_height(frame, every[-1:])
    for index, (curves, name) in enumerate(zip(every, names, strict=True)):
        for lane, k in enumerate(frame.momenta):
            scaled = lane + np.minimum(curves.rows[k] / height, _LANE_FILL)
            label = None if lane else style.literal(name)
            axes.plot(curves.omega, scaled, **style.line(index), linewidth=0.9, label=label)
    _finish_lanes(frame, height, len(frame.momenta), cut=True)
    return frame


def colour_map(axes: Axes, entry: Entry, view: View, quantity: str = "electron", branch: int = 0) -> None:
    frame = frame_of(axes, entry, view, _chosen(entry, view, quantity, branch), quantity)
    spectrum = entry.spectra.get(frame.curves[-1].solver)
    pieces = spectrum and off_axis.along_path(spectrum, frame.momenta)
    draw_map(frame, pieces.a if pieces else None)


def draw_map(frame: Frame, pieces: Array | None = None) -> None:
    """Draw the last curves of a frame, or in their place the `pieces` of the path from its first lane to its last."""
    axes, view, quantity, curves = frame.axes, frame.view, frame.quantity, frame.curves[-1]
    omega, limits, rim = curves.omega, axes.get_xlim(), 0.5 if pieces is None else 0.0
    rows = np.array([curves.rows[k] for k in frame.momenta]) if pieces is None else pieces
    if not uneven.is_even(omega):
        omega = np.linspace(limits[0], limits[1], _PIXELS)
        rows = uneven.rebinned(curves.omega, rows, omega)
    values = rows * ((omega >= limits[0]) & (omega <= limits[1]))
    # One sharp line must not leave the rest in the dark, and a root shows weak features.
    top = min(values.max(), 6 * _usual_height(values, omega)) or 1
    norm = LogNorm(1e-4 * top, top, clip=True) if view.log else PowerNorm(0.5, 0, top)
    extent = (omega[0], omega[-1], -rim, len(frame.momenta) - 1 + rim)
    rows = np.repeat(rows.clip(1e-300), max(400 // len(rows), 1), axis=0)  # smoothing in ω must not blur the momenta
    if view.is_vertical:
        rows, extent = rows.T, (*extent[2:], *extent[:2])
    image = axes.imshow(rows, cmap="magma", norm=norm, aspect="auto", origin="lower", extent=extent)
    axes.figure.colorbar(
        image,
        ax=axes,
        label=NAMES[quantity],
        pad=0.02,
        ticks=None if view.log else MaxNLocator(5, steps=[1, 2, 5, 10]),
        extend="max" if top < values.max() else "neither",
    )
    if frame.from_mu:
        (axes.axhline if view.is_vertical else axes.axvline)(0, color="white", linewidth=0.6, linestyle=":")
    frame.draw_band(style.SKY, view.is_vertical)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left")
    if view.is_vertical:
        axes.set(xlim=extent[:2], ylim=limits, ylabel=axes.get_xlabel(), facecolor="black")
    else:
        axes.set(xlim=limits, facecolor="black")
    frame.label_lanes(axes.xaxis if view.is_vertical else axes.yaxis)


def weights(axes: Axes, entry: Entry, view: View) -> None:
    """Draw ∫^ω A dω′. On a logarithmic scale it starts at the left edge, so that a faint band shows as a step."""
    frame = frame_of(axes, entry, view, _chosen(entry, view))
    momenta, start = frame.momenta, axes.get_xlim()[0]
    if view.k is None:
        momenta = list(dict.fromkeys([momenta[0], momenta[(len(momenta) - 1) // 2], momenta[-1]]))
    for index, k in enumerate(momenta):
        for curves, dashes in zip(frame.curves, ("-", "--"), strict=False):
            where = named_vector(frame.vectors()[frame.momenta.index(k)], entry.units)
            below = curves.integrated(k) - (np.interp(start, curves.omega, curves.integrated(k)) if view.log else 0)
            axes.plot(
                curves.omega,
                below,
                color=style.line(index)["color"],
                linestyle=dashes,
                label=f"{curves.label}, {where}",
            )
    axes.set_ylabel("integrated weight of A(k,ω)")
    if view.log:
        axes.set(yscale="log", ylim=(1e-6, 1))
    axes.legend()


def resolution_text(spectrum: SpectralFunction, view: View) -> str:
    """Describe the full widths that a sharp line has in the picture of a signal."""
    model = spectrum.hamiltonian_for("This picture")
    total = instrument.total_resolution(spectrum, view.instrument_width(model), np.pi * view.momentum_resolution)
    in_energy = f"{'' if total.is_known else 'above '}{total.energy:.2g} {model.units.energy or ''}".rstrip() + " in ω"
    in_momentum = (
        f"{total.momentum / model.units.momentum_scale:.2g}{' Å⁻¹' if model.units.lattice_constant else 'π'} in k"
    )
    return f"resolution {in_energy} and {in_momentum}" if total.momentum else f"resolution {in_energy}"


def photoemission(axes: Axes, entry: Entry, view: View) -> None:
    spectrum = entry.spectrum(view.solver)
    in_energy = view.instrument_width(spectrum.hamiltonian_for("This picture"))
    widths = in_energy, np.pi * view.momentum_resolution
    frame = frame_of(axes, entry, view, [as_curves(spectrum, instrument.photoemission(spectrum, *widths))], "signal")
    pieces = off_axis.along_path(spectrum, frame.momenta)
    draw_map(frame, instrument.photoemission(pieces, *widths) if pieces else None)
    style.explain(axes, resolution_text(spectrum, view))


def _fermi_lane(spectrum: SpectralFunction, lanes: list[int]) -> int:
    """Return the lane where a band is nearest to its Fermi level, or without one the middle lane."""
    cell, rows = spectrum.hamiltonian_for("This picture").unit_cell, as_curves(spectrum, spectrum.vectors).rows
    level: Any
    if spectrum.filling:
        level = np.quantile(cell.bands(zone_samples(cell)), np.clip(spectrum.filling, 0, 1))
    elif spectrum.mu is not None and spectrum.self_energy is not None:
        shifts = as_curves(spectrum, spectrum.self_energy.real).rows
        level = spectrum.mu - np.array([[np.interp(0, spectrum.omega, shifts[lane])] for lane in lanes])
    else:
        return (len(lanes) - 1) // 2
    return int(np.abs(cell.bands(np.array([rows[lane] for lane in lanes])) - level).min(axis=1).argmin())


def self_energy(axes: Axes, entry: Entry, view: View) -> None:
    spectrum = entry.spectrum(view.solver)
    spectrum.hamiltonian_for("This picture")
    broadening = view.broadening or max(spectra.self_energy_broadening(spectrum), spectra.least_broadening(spectrum))
    values, warnings = spectra.self_energy(spectrum, broadening)
    frame, rows = frame_of(axes, entry, view, [as_curves(spectrum, spectrum.a)]), as_curves(spectrum, values).rows
    lanes = range(len(frame.momenta)) if view.k else sorted({0, _fermi_lane(spectrum, frame.momenta)})
    low, high = axes.get_xlim()
    shown = (spectrum.omega >= low) & (spectrum.omega <= high)
    shift, drawn = spectrum.hartree_shift, np.array([rows[frame.momenta[lane]][shown] for lane in lanes])
    apart = shift if abs(shift) > 3 * np.abs(drawn - shift).max(initial=0) else 0  # it would leave only flat lines
    for index, lane in enumerate([0] if spectrum.is_of_impurity else lanes):
        where = "at every k" if spectrum.is_of_impurity else named_vector(frame.vectors()[lane], entry.units)
        row, colour = rows[frame.momenta[lane]][shown] - apart, style.line(index)["color"]
        for name, part, dashes in (("Re", row.real, "-"), ("Im", row.imag, "--")):
            axes.plot(spectrum.omega[shown], part, dashes, color=colour, linewidth=1.1, label=f"{name} Σ, {where}")
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set_ylabel("Σ(k,ω)" + entry.unit)
    axes.legend()
    remark = f"at ω + {broadening:.2g}i" if broadening else "on the real axis"
    if shift:
        remark += f", less Hartree's shift of {shift:.5g}" if apart else ", with Hartree's shift"
    middle, span = shift - apart, float(np.ptp(spectrum.omega))
    if spectrum.is_of_impurity and np.abs(values - shift).max() > span:
        axes.set_ylim(middle - span / 2, middle + span / 2)
        remark += "; its pole is cut"
    if spectrum.resolution:
        remark += "; blurred like the spectrum"
    elif spectrum.is_envelope:
        remark += "; only an envelope"
    elif warnings:
        remark += "; too few moments for that"
    style.explain(axes, remark)


def dispersion(axes: Axes, entry: Entry, view: View) -> None:
    spectrum = entry.spectrum(view.solver)
    found, gap, _ = peaks.dispersion(spectrum)
    frame, rows = frame_of(axes, entry, view, [as_curves(spectrum, spectrum.a)]), as_curves(spectrum, found).rows
    (energy, width, weight), lanes = np.array([rows[k] for k in frame.momenta]).T, np.arange(len(frame.momenta))
    axes.set(ylabel=f"peak at {axes.get_xlabel()}", xlim=(-0.5, len(lanes) - 0.5))
    axes.vlines(lanes, energy - width / 2, energy + width / 2, color=style.BLUE, linewidth=1)
    axes.scatter(lanes, energy, s=min(150, 3000 / len(lanes)) * weight, color=style.BLUE, alpha=0.7, linewidths=0)
    axes.plot(lanes[np.isnan(weight)], energy[np.isnan(weight)], "x", color=style.BLUE, markersize=4)
    if frame.from_mu:
        axes.axhline(0, color="grey", linewidth=0.5)
    axes.set(ylim=view.window or (None, None))
    frame.label_lanes(axes.xaxis)
    remarks = [] if np.isnan(weight).all() else ["area: weight Z"]
    if np.isnan(weight).any():
        remarks.append("×: Z not resolved")
    remarks.append("bar: full width")
    if not np.isnan(gap.size):
        remarks.append(f"gap {gap.size:.3g} ± {gap.error:.2g}")
    style.explain(axes, "; ".join(remarks))
