"""Panels that hold spectra against each other: side by side, over a scan, and beside a measured cut."""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from ...analysis import instrument
from ...analysis.comparison import UNEQUAL, compared
from ...observables import SpectralFunction
from ...runtime.errors import InputError, Lacking
from . import style
from .entries import SYMBOLS, Curves, Entry, View, as_curves, labels, varying
from .spectra import draw_overlay, resolution_text

Panel = tuple[str, Callable[[Axes], None]]  # a title, and what draws it
Named = tuple[str, Entry, SpectralFunction]

MOST_PANELS = 16
_MOST_LANES = 9
_CURVES = 7  # of a measured cut


def _named(entries: list[Entry]) -> list[Named]:
    """Return every spectrum with a name and its entry. The exact ones come first."""
    found = [
        (label, entry, spectrum)
        for label, entry in zip(labels(entries), entries, strict=True)
        for spectrum in entry.spectra.values()
    ]
    if len({spectrum.label for _, _, spectrum in found}) == len(found):
        found = [(spectrum.label, entry, spectrum) for _, entry, spectrum in found]
    return sorted(found, key=lambda named: named[2].is_approximate)


def with_distances(axes: Axes, entry: Entry, view: View, both: list[Curves], names: list[str], distances: Any) -> None:
    """Draw two spectra over each other, with their distance beside each momentum."""
    for lane, row in enumerate(draw_overlay(axes, entry, view, both, names, _MOST_LANES).momenta):
        place = axes.get_yaxis_transform()
        axes.text(0.99, lane + 0.25, f"{distances[row]:.2f}", transform=place, ha="right", fontsize=8)


def _side_by_side(axes: Axes, first: Named, second: Named, view: View) -> None:
    found, entry = compared(first[2], second[2], view.resolution), first[1]
    curves = [as_curves(spectrum, spectrum.a) for spectrum in (found.first, found.second)]
    with_distances(axes, entry, view, curves, [first[0], second[0]], found.distance)
    remark = f"numbers: ∫|ΔA|dω under a Gaussian of {entry.with_unit(f'{found.resolution:.2g}')}"
    style.explain(axes, f"{remark}; not blurred alike" if any(map(UNEQUAL.marks, found.warnings)) else remark)


def side_by_side(entries: list[Entry], view: View) -> list[Panel]:
    """Return a panel of each spectrum beside the first."""
    if len(named := _named(entries)) < 2:
        raise Lacking("--kind compare needs two spectra: name two results, or one with two solvers.")
    if len(named) > MOST_PANELS:
        raise InputError(f"--kind compare draws at most {MOST_PANELS} spectra. For a scan, use --kind compare-map.")
    return [("", functools.partial(_side_by_side, first=named[0], second=other, view=view)) for other in named[1:]]


def _distances(axes: Axes, pairs: dict[tuple[float, ...], list[SpectralFunction]], keys: list[str], view: View) -> None:
    sides = [sorted(set(values)) for values in zip(*pairs, strict=True)]
    values, widths = np.full([len(side) for side in sides], np.nan), list[float]()
    for point, (exact, approximate) in pairs.items():
        found, (x, y) = compared(exact, approximate, view.resolution), map(list.index, sides, point)
        values[x, y] = worst = found.distance.max()
        widths.append(found.resolution)
        text = f"{worst:.2f}*" if approximate.origin.warnings else f"{worst:.2f}"
        axes.text(x, y, text, ha="center", va="center", color="white" if worst > 0.6 else "black")
    image = axes.imshow(values.T, cmap="Reds", vmin=0, vmax=1, origin="lower", aspect="auto")
    axes.figure.colorbar(image, ax=axes, label="∫|ΔA|dω at the worst k", pad=0.02, extend="max")
    for axis, key, side in zip((axes.xaxis, axes.yaxis), keys, sides, strict=True):
        axis.set_ticks(range(len(side)), [f"{value:g}" for value in side])
        axis.set_label_text(SYMBOLS.get(key, key))
    width = " to ".join(dict.fromkeys(f"{end:.2g}" for end in (min(widths), max(widths))))
    style.explain(axes, f"under a Gaussian of {width}; *: the result warns")


def over_a_scan(entries: list[Entry], view: View) -> list[Panel]:
    """Return for each approximation a map of its L1 distance from the exact spectrum, over two keys of the model."""
    # A theory on its own has no size, which is no reason to count that as scanned.
    keys = [key for key in varying(entries) if key.startswith("model.")]
    keys = [key for key in keys if len({repr(own.parameters[key]) for own in entries if key in own.parameters}) > 1]
    if len(keys) != 2 or not all(
        isinstance(entry.parameters.get(key), int | float) for entry in entries for key in keys
    ):
        raise InputError("--kind compare-map needs a scan over two numbers of [model].")
    every = [(tuple(entry.parameters[key] for key in keys), spectrum) for _, entry, spectrum in _named(entries)]
    exact = {point: spectrum for point, spectrum in every if not spectrum.is_approximate}
    pairs: dict[str, dict[tuple[float, ...], list[SpectralFunction]]] = defaultdict(dict)
    for point, spectrum in every:
        if spectrum.is_approximate and point in exact:
            pairs[spectrum.label][point] = [exact[point], spectrum]
    style.needed(pairs or None, "[theory] and an exact spectrum of the same model")
    return [(label, functools.partial(_distances, pairs=own, keys=keys, view=view)) for label, own in pairs.items()]


def _map(axes: Axes, measured: Any, values: Any, view: View, remark: str) -> None:
    sides = [(measured.omega.values, "ω − μ  [eV]"), (measured.k.values, "k  [Å⁻¹]")]
    (x, x_label), (y, y_label) = sides[::-1] if view.is_vertical else sides
    norm = PowerNorm(0.5, 0, max(np.nanmax(measured.values), np.nanmax(values)))
    image = axes.pcolormesh(x, y, np.clip(values.T if view.is_vertical else values, 0, None), cmap="magma", norm=norm)
    image.set_rasterized(True)
    axes.figure.colorbar(image, ax=axes, label="I(k,ω)", pad=0.02)
    axes.set(xlabel=x_label, ylabel=y_label, **{"ylim" if view.is_vertical else "xlim": view.window})
    style.explain(axes, remark)


def _curves(axes: Axes, measured: Any, calculated: dict[str, Any], view: View) -> None:
    rows, height = np.linspace(0, measured.k.size - 1, _CURVES).round().astype(int), np.nanmax(measured.values) / 1.5
    for lane, row in enumerate(rows):
        look: Any = {"color": style.BLACK, "markersize": 1.5, "label": None if lane else "measured"}
        axes.plot(measured.omega, lane + measured.values[row] / height, ".", **look)
        for index, (name, values) in enumerate(calculated.items()):
            label = None if lane else style.literal(name)
            axes.plot(measured.omega, lane + values[row] / height, **style.line(index), linewidth=1, label=label)
    axes.set_yticks(range(_CURVES), [f"{k:.3g}" for k in measured.k.values[rows]])
    axes.set(xlabel="ω − μ  [eV]", ylabel="k  [Å⁻¹]", xlim=view.window)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)  # the curves fill the axes


def beside_measurement(measured: Any, entries: list[Entry], view: View) -> list[Panel]:
    """Return panels of a measured cut and of each calculation at the instrument's resolution."""
    panels: list[Panel] = [
        ("measured", functools.partial(_map, measured=measured, values=measured.values, view=view, remark=""))
    ]
    calculated = {}
    for label, entry in zip(labels(entries), entries, strict=True):
        found = entry.spectrum(view.solver)
        name = label if len(entries) > 1 else found.label
        width = view.instrument_width(found.hamiltonian_for("This picture"))
        calculated[name] = instrument.as_measured(found, measured, view.cut, width, np.pi * view.momentum_resolution)
        remark = resolution_text(found, view) + ("" if found.elsewhere else "; interpolated in k")
        panels.append(
            (name, functools.partial(_map, measured=measured, values=calculated[name], view=view, remark=remark))
        )
    return [*panels, ("", functools.partial(_curves, measured=measured, calculated=calculated, view=view))]
