"""Panels that hold a theory against Monte Carlo: in imaginary time, and as the default model of maximum entropy."""

import functools
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...analysis import exact
from ...runtime.errors import InputError
from ...runtime.records import Array, Estimate, Quantity
from . import style
from .comparison import MOST_PANELS, Panel, with_distances
from .entries import Entry, View, as_curves, labels
from .momenta import allowed, named_vector

_FREQUENCIES, _CURVES, _MARKERS = 12, 4, 21  # the most that a panel shows


class _Both:
    """Draws the lines of a theory, and over them the points of Monte Carlo, at some momenta."""

    def __init__(self, approximate: Entry, sampled: Entry, view: View) -> None:
        self.entry, self.view = sampled, view
        self.found = exact.confronted(approximate.result, sampled.result, _FREQUENCIES)
        self.momenta = list(dict.fromkeys(view.momenta(sampled.hamiltonian)))
        if not view.k and len(self.momenta) > _CURVES:  # spread over the band, with one near the Fermi surface
            by_filling = sorted(self.momenta, key=lambda k: -self.found.green[k, -1])
            nearest = max(self.momenta, key=lambda k: self.found.exact.weight_at_mu[k])
            spread = [by_filling[place] for place in (0, len(by_filling) // 2, -1)]
            self.momenta = sorted({nearest, *spread}, key=by_filling.index)

    def _rows(self) -> Iterator[tuple[int, str, dict[str, Any]]]:
        for index, k in enumerate(self.momenta):
            look = style.points(index) | {"linestyle": "", "markersize": 3.5}
            yield k, named_vector(allowed(self.entry.hamiltonian, "k")[k], self.entry.units), look

    def _draw(self, axes: Axes, x: Array, lines: Array, points: Estimate, remark: str) -> None:
        shown = np.linspace(0, len(x) - 1, min(len(x), _MARKERS)).round().astype(int)
        for k, label, look in self._rows():
            axes.plot(x, lines[k], color=look["color"], linewidth=1)
            mean, error = points.mean[k, shown], points.error[k, shown]
            axes.errorbar(x[shown], mean, error, **look, label=label)
            if points.trotter_error is not None:
                style.trotter_bars(axes, x[shown], mean, error, points.trotter_error[k, shown], look["color"])
        style.explain(axes, remark)

    def _distance(self, name: str) -> str:
        found = self.found.distances()[name]
        return f"r.m.s. distance {Quantity(found.value, found.errors[:1]).text()}"

    def green(self, axes: Axes) -> None:
        found, name = self.found, self.found.spectrum.label
        remark = f"lines: {name}; points: Monte Carlo; {self._distance('green_distance')}"
        self._draw(axes, found.exact.tau, found.green, found.exact.values, remark)
        axes.set(xlabel="τ" + self.entry.time_unit, ylabel="G(k,τ)", yscale="log" if self.view.log else "linear")
        axes.legend()
        for warning in found.warnings:
            text = textwrap.fill(f"Warning: {warning}", 60)
            axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", fontsize=8, color=style.RED)

    def difference(self, axes: Axes) -> None:
        values, remark = self.found.exact.values, "pale: with the Trotter error added"
        apart = Estimate(values.mean - self.found.green, values.error, values.trotter_error)
        self._draw(axes, self.found.exact.tau, 0 * self.found.green, apart, remark)
        axes.set(xlabel="τ" + self.entry.time_unit, ylabel=f"G(k,τ) of Monte Carlo less {self.found.spectrum.label}")

    def self_energy(self, axes: Axes, part: Any, name: str) -> None:
        found, remark = self.found, self._distance("self_energy_distance") + " at iπT; black: the mean over k"
        points = Estimate(*(None if own is None else part(own) for own in vars(found.exact_self_energy).values()))
        self._draw(axes, found.frequencies, part(found.self_energy), points, remark)
        axes.plot(found.frequencies, part(found.self_energy.mean(axis=0)), color=style.BLACK, linewidth=1)
        local = found.exact_local_self_energy
        axes.errorbar(found.frequencies, part(local.mean), part(local.error), fmt="x", color=style.BLACK, zorder=3)
        axes.set(xlabel="ωₙ" + self.entry.unit, ylabel=f"{name} Σ(k,iωₙ){self.entry.unit}", xlim=(0, None))

    def panels(self, title: str, is_alone: bool) -> list[Panel]:
        """One of several theories leaves out the difference, so that each has one row."""
        of_green: list[Any] = [self.green, self.difference] if is_alone else [self.green]
        parts = [
            functools.partial(self.self_energy, part=np.imag, name="Im"),
            functools.partial(self.self_energy, part=np.real, name="Re"),
        ]
        return [("" if is_alone else title, draw) for draw in (*of_green, *parts)]


def pairs_of(entries: list[Entry]) -> list[tuple[str, Entry, Entry]]:
    """Return the label and the entry of each theory at a density, with its own Monte Carlo or else the first."""
    sampled = [entry for entry in entries if exact.has_green(entry.result)]
    return [
        (label, entry, entry if exact.has_green(entry.result) else sampled[0])
        for label, entry in zip(labels(entries), entries, strict=True)
        if sampled and exact.theory_of(entry.result)
    ]


def in_imaginary_time(entries: list[Entry], view: View) -> list[Panel]:
    """Return for each theory the panels of G(k,τ), of its difference from Monte Carlo, and of Σ(k,iω_n)."""
    pairs = style.needed(pairs_of(entries) or None, "[theory] with a density or mu, and [qmc] with dynamic = true")
    if len(pairs) > MOST_PANELS // 3:
        raise InputError(
            f"--kind imaginary-time draws at most {MOST_PANELS // 3} theories. For a scan, use --observable "
            "green_distance."
        )
    return [
        panel
        for label, approximate, sampled in pairs
        for panel in _Both(approximate, sampled, view).panels(label, len(pairs) == 1)
    ]


def default_model(axes: Axes, entry: Entry, view: View) -> None:
    """Draw a continued spectrum over the theory's from which it has started."""
    started = {solver: own for solver, own in entry.spectra.items() if own.default_model is not None}
    spectrum = style.first_of(started, 'maxent.default_model = "theory"')
    assert spectrum.default_model is not None
    curves = [as_curves(spectrum, spectrum.a), as_curves(spectrum, spectrum.default_model)]
    distances = as_curves(spectrum, np.abs(spectrum.a - spectrum.default_model) @ spectrum.widths).rows
    with_distances(axes, entry, view, curves, [spectrum.label, "default model"], distances)
    style.explain(axes, "numbers: ∫|ΔA|dω, which the data changed")
