"""Panels of what belongs to one site, with a curve for each result: the density of states, and one oscillator."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...analysis.local import LOCAL_RESPONSE, densities_of_states
from ...observables import LocalResponse
from . import style
from .entries import Curves, Entry, View, frequency_label, labels


def _set_heights(axes: Axes, view: View, highest: float) -> None:
    limits = (1e-5 * highest, 1.5 * highest) if view.log else (0, 1.05 * highest)
    axes.set(yscale="log" if view.log else "linear", ylim=limits)


def density_of_states(axes: Axes, entries: list[Entry], view: View) -> None:
    """Draw that of each solver in each result, or only that of the chosen solver."""
    named = []
    for entry, label in zip(entries, labels(entries), strict=True):
        found = densities_of_states(entry.result)
        own = [found[view.solver]] if view.solver in found else list(found.values())
        for dos in style.needed(own or None, '[maxent], "dmft" at a density, or spectra at every k'):
            names = [label] * (len(entries) > 1) + [dos.label] * (len(own) > 1)
            named.append((", ".join(names), dos))
    every = [Curves(dos.label, dos.omega, {0: dos.values}, mu=dos.mu) for _, dos in named]
    every = [curves.beside(every) for curves in every]
    for index, (curves, (name, dos)) in enumerate(zip(every, named, strict=True)):
        look: Any = {"linewidth": 1.3, "label": style.literal(name)}
        style.with_mock_band(axes, curves.omega, dos.values, dos.error, **style.line(index), **look)
    if every[0].from_mu:
        axes.axvline(0, color="grey", linewidth=0.5)
    window = view.window or style.occupied_range([(curves.omega, curves.rows[0]) for curves in every])
    axes.set(xlim=window, xlabel=frequency_label(every, entries[0]), ylabel="density of states")
    _set_heights(axes, view, max(np.max(dos.values + np.nan_to_num(dos.error)) for _, dos in named))
    if len(named) > 1:
        axes.legend()


def _responses(entries: list[Entry]) -> list[LocalResponse]:
    return [style.first_of(entry.observables(LocalResponse), LOCAL_RESPONSE) for entry in entries]


def _overlay(axes: Axes, entries: list[Entry], view: View, curves: list[tuple[Any, Any]]) -> None:
    for index, (curve, label) in enumerate(zip(curves, labels(entries), strict=True)):
        axes.plot(*curve, **style.line(index), linewidth=1.3, label=style.literal(label or f"result {index + 1}"))
    _set_heights(axes, view, max(values.max() for _, values in curves))
    if len(entries) > 1:
        axes.legend()


def phonon(axes: Axes, entries: list[Entry], view: View) -> None:
    """Draw the spectral function of one oscillator, and mark its bare frequency."""
    curves = [(own.omega[own.omega >= 0], own.phonon[own.omega >= 0]) for own in _responses(entries)]
    _overlay(axes, entries, view, curves)
    bare = {entry.hamiltonian.highest_frequency for entry in entries}
    for frequency in bare:
        axes.axvline(frequency, color="grey", linewidth=0.6, linestyle=":")
    window = view.window or (0, max(style.occupied_range(curves)[1], 1.1 * max(bare)))
    axes.set(xlim=window, xlabel="ω" + entries[0].unit, ylabel="B(ω) of one oscillator")
    style.explain(axes, "dotted: ω₀")


def displacement(axes: Axes, entries: list[Entry], view: View) -> None:
    curves = [(own.displacement, own.displacement_distribution) for own in _responses(entries)]
    _overlay(axes, entries, view, curves)
    axes.set(xlim=view.window or style.occupied_range(curves, 1e-3), xlabel="X = b† + b", ylabel="P(X)")
