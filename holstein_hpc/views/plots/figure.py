"""Choosing the panels of a picture, and writing it."""

import functools
import math
import os
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator

from ...analysis.spectra import profiles_of
from ...formats.cuts import is_measured, read_cut
from ...observables import (
    FAILS,
    UNTRUSTED,
    Band,
    Conductivity,
    DensityOfStates,
    EliashbergFunction,
    Fit,
    ImaginaryTimeGreen,
    LocalResponse,
    PairDistribution,
    PhononDistribution,
    Response,
    SectorEnergies,
)
from ...runtime import checks
from ...runtime.errors import InputError, Lacking
from ...runtime.files import atomic_write, check_writable
from ...workflow.solvers import SOLVERS
from . import comparison, curves, exact, local, spectra, style, zone
from .comparison import MOST_PANELS, Panel
from .entries import SYMBOLS, Entry, View, common_text, describe, entries_of, has_spectra, is_scan, labels, varying
from .observable import Observable, transport_number

_OF_ONE: dict[str, Any] = {
    "stack": spectra.stack,
    "map": spectra.colour_map,
    "weights": spectra.weights,
    "photoemission": spectra.photoemission,
    "self-energy": spectra.self_energy,
    "dispersion": spectra.dispersion,
    "conductivity": curves.conductivity,
    "current": curves.current_in_time,
    "pair-distance": curves.pair_distance,
    "residuals": curves.residuals,
    "default-model": exact.default_model,
    "green": curves.green,
    "band": curves.band,
    "eliashberg": curves.eliashberg,
    "fermi-surface": zone.fermi_surface,
    "energies": curves.energies,
    "phonons": curves.phonons,
}
_PROFILES = {name: own["axes"][-1] for solver in SOLVERS.values() for name, own in solver.result.profiles().items()}
for _name, _axis in _PROFILES.items():
    _kind = _name.replace("_", "-")
    if _axis in ("k", "q"):
        _OF_ONE[_kind] = functools.partial(curves.along_momenta, name=_name)
        _OF_ONE[f"{_kind}-map"] = functools.partial(zone.observable_map, name=_name)
    else:
        _OF_ONE[_kind] = functools.partial(curves.along_chain, name=_name)
for _name in ("charge", "phonon"):
    _OF_ONE[f"{_name}-spectrum"] = functools.partial(spectra.stack, quantity=_name)
    _OF_ONE[f"{_name}-map"] = functools.partial(spectra.colour_map, quantity=_name)
_OF_SEVERAL = {
    "dos": local.density_of_states,
    "local-phonon": local.phonon,
    "displacement": local.displacement,
    "overlay": spectra.overlay,
}
_COMPARISONS = {
    "compare": comparison.side_by_side,
    "compare-map": comparison.over_a_scan,
    "imaginary-time": exact.in_imaginary_time,
}
KINDS = ("auto", "observable", *_OF_ONE, *_OF_SEVERAL, *_COMPARISONS)
_LETTERS = 11  # of a title in an inch


def _kinds_of_dynamics(entry: Entry) -> dict[str, object]:
    """Tell which panels suit the sharpest of a result's functions of frequency. It is empty if there are none."""
    every, optics, responses = entry.spectra, entry.observables(Conductivity), entry.observables(Response)
    if any(spectrum.is_approximate for spectrum in every.values()):
        is_alone, coupling = len(every) == 1, entry.observables(EliashbergFunction).values()
        is_coupled = any(function.values.any() for function in coupling)
        is_started = any(spectrum.default_model is not None for spectrum in every.values())
        is_sampled, oscillators = bool(exact.pairs_of([entry])), entry.observables(LocalResponse)
        return {
            "map": True,
            "compare": not (is_alone or is_started),
            "default-model": is_started,
            "self-energy": is_alone,
            "imaginary-time": is_sampled,
            "dos": is_alone and not is_sampled and entry.observables(DensityOfStates),
            "eliashberg": is_coupled and not is_sampled,
            "conductivity": optics,
            "local-phonon": oscillators,
            "displacement": oscillators,
        }
    fits = entry.observables(Fit)
    continued_optics = any(optical.is_continued for optical in optics.values())
    continued_response = any(response.is_continued for response in responses.values())
    for solver, spectrum in every.items():
        if spectrum.is_canonical and spectrum.resolution:
            return {"map": True, "stack": True, "charge-map": solver in responses, "phonon-map": solver in responses}
        if spectrum.is_canonical:
            has_response = solver in responses or continued_response
            return {
                "stack" if spectrum.twists is None else "map": True,
                "weights": fits,
                "conductivity": solver in optics or continued_optics,
                "current": solver in optics and spectrum.beta,
                "charge-spectrum": has_response,
                "phonon-spectrum": has_response,
            }
    if any(optical.time is not None for optical in optics.values()):
        return {"current": True, "conductivity": True}
    if not (fits or optics or responses):
        return {}
    is_resolved = has_spectra(entry)
    wanted = {"map": is_resolved, "stack": is_resolved, "dos": fits, "residuals": fits or optics}
    return wanted | {"conductivity": optics, "charge-map": responses, "phonon-map": responses}


def _kinds_of_statics(entry: Entry) -> dict[str, object]:
    """Tell which panels suit the other observables of a result."""
    profiles = {name.replace("_", "-"): profiles_of(entry.result, name) for name in _PROFILES}
    if profiles["occupation"]:
        solver, green = next(iter(profiles["occupation"])), entry.observables(ImaginaryTimeGreen)
        planar = entry.hamiltonian.dimensions > 1
        wanted = {"green": green} | {kind: solver in solvers for kind, solvers in profiles.items()}
        return wanted | {"occupation-map": planar, "structure-factor-map": planar, "fermi-surface": planar and green}
    if entry.observables(SectorEnergies):
        return {"energies": True, "phonons": entry.observables(PhononDistribution)}
    if profiles["density"]:
        return {kind: profiles[kind] for kind in ("density", "structure-factor", "entropy", "spin-structure-factor")}
    for solver, band in entry.observables(Band).items():
        if np.isfinite(band.weight).all():
            pairs = entry.observables(PairDistribution)
            return {"band": len(band.k) > 1 or not pairs, "stack": solver in entry.spectra, "pair-distance": pairs}
    return {}


def _natural_kinds(entry: Entry) -> list[str]:
    """Return the panels of a result by default, which are those of its most telling observables."""
    if not (wanted := _kinds_of_dynamics(entry) or _kinds_of_statics(entry)):
        raise Lacking(f"{entry.name} has nothing to draw yet. Run the job further.")
    return [kind for kind, is_present in wanted.items() if is_present]


def _has_only_a_band(entry: Entry) -> bool:
    return entry.observables(Band).keys() == entry.result.parts().keys() != set()


def _of_one(kind: str, title: str, entry: Entry, view: View) -> list[Panel]:
    """Return the panel of one result. B(q,ω) has one for each branch."""
    draw = functools.partial(_OF_ONE[kind], entry=entry, view=view)
    branches = len(entry.model.branches) if entry.model and kind.startswith("phonon-") else 1
    if branches == 1:
        return [(title, draw)]
    return [(f"{title} branch {branch}".strip(), functools.partial(draw, branch=branch)) for branch in range(branches)]


def _of_groups(draw: Any, groups: list[list[Entry]], view: View) -> list[Panel]:
    """Return a panel for each scan, titled with what sets it apart."""
    differing = varying([entry for group in groups for entry in group])
    fixed = [[key for key in differing if key in SYMBOLS and key not in varying(group)] for group in groups]
    return [
        (describe(g[0], keys), functools.partial(draw, entries=g, view=view))
        for g, keys in zip(groups, fixed, strict=True)
    ]


def _panels(groups: list[list[Entry]], kind: str, view: View, observable: Observable) -> list[Panel]:
    """A picture of one result has a panel for each aspect; one of several has a panel for each result or scan."""
    entries = [entry for group in groups for entry in group]
    has_only_numbers = any(part.has_only_numbers for part in entries[0].result.parts().values())
    if kind == "auto" and len(entries) == 1 and not has_only_numbers:
        kinds = _natural_kinds(entries[0])
        return [panel for natural in kinds for panel in _panels(groups, natural, view, observable)]
    if kind == "auto" and all(map(_has_only_a_band, entries)):
        pairs = all(
            entry.parameters.get(f"{solver}.electrons") == 2 for entry in entries for solver in entry.result.parts()
        )
        kind, observable = (
            "observable",
            replace(observable, name=f"effective_mass,{'binding_energy' if pairs else 'weight'}"),
        )
    if kind == "observable" and "," in (observable.name or ""):
        each = [replace(observable, name=name.strip()) for name in (observable.name or "").split(",")]
        return [panel for number in each for panel in _panels(groups, kind, view, number)]
    if kind == "auto" and len(entries) > 1 and (name := transport_number(entries)):
        kind, observable = "observable", replace(observable, name=observable.name or name)
    if kind == "conductivity" and curves.are_overlaid(entries):
        return _of_groups(curves.conductivities, groups, view)
    finished = [entry for entry in entries if entry.result.complete] or entries
    if kind == "auto" and len(entries) <= MOST_PANELS and all(map(has_spectra, finished)):
        kind = _natural_kinds(finished[0])[0]
    elif kind == "auto":
        kind = "observable" if entries[0].model else "dos"
    if kind == "phonon-spectrum" and not entries[0].observables(Response) and entries[0].observables(LocalResponse):
        kind = "local-phonon"
    if kind in _COMPARISONS:
        return _COMPARISONS[kind](entries, view)
    if kind in _OF_ONE:
        if len(entries) > MOST_PANELS:
            raise InputError(f"--kind {kind} draws at most {MOST_PANELS} results, not {len(entries)}. Name some files.")
        titles = labels(entries) if len(entries) > 1 else [""]
        return [
            panel for title, entry in zip(titles, entries, strict=True) for panel in _of_one(kind, title, entry, view)
        ]
    return _of_groups(_OF_SEVERAL.get(kind, observable.draw), groups, view)


def _warnings(entries: list[Entry], width: int, is_marked: bool) -> list[str]:
    """Return the lines for the foot of the picture, without the failures of a theory if a panel has marked them."""
    texts = []
    for entry, label in zip(entries, labels(entries), strict=True):
        notes = entry.result.warnings if entry.result.complete else ["The run is unfinished.", *entry.result.warnings]
        notes = [note for note in notes if not (is_marked and FAILS.marks(note))]
        texts += [f"{label}: {note}" if len(entries) > 1 else note for note in notes if not UNTRUSTED.marks(note)]
    shown = [line for text in texts[:3] for line in textwrap.wrap(f"Warning: {text}", width)]
    return [*shown, f"{len(texts) - 3} more warning(s): see holstein show."] if len(texts) > 3 else shown


def _share_colours(figure: Figure) -> None:
    """Give all maps of one quantity the scale of the brightest."""
    images: list[Any] = [image for axes in figure.axes for image in axes.images if image.colorbar]
    for image in images:
        alike = [other for other in images if other.colorbar.ax.get_ylabel() == image.colorbar.ax.get_ylabel()]
        image.set_clim(*max((other.get_clim() for other in alike), key=lambda limits: limits[1]))


def _wrapped(title: str, letters: int) -> str:
    """Break a title between its parameters."""
    return textwrap.fill(re.sub("(?<!,) ", "\0", title), letters).replace("\0", " ")


def _figure(panels: list[Panel], entries: list[Entry], left_out: int, is_marked: bool) -> Figure:
    columns = len(panels) if len(panels) < 4 else 2 if len(panels) == 4 else 3
    rows, width = math.ceil(len(panels) / columns), 7.5 if len(panels) == 1 else 5.4 * columns
    foot = _warnings(entries, int(15.5 * width), is_marked)
    if left_out:
        foot.append(f"Warning: {left_out} unfinished result(s) are left out.")
    figure = Figure(figsize=(width, (5.2 if len(panels) == 1 else 4.3) * rows + 0.15 * len(foot)), layout="constrained")
    for index, (title, draw) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        draw(axes)
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(locator := axis.get_major_locator(), AutoLocator):
                locator.set_params(steps=[1, 2, 5, 10])
        remark, letters = axes.get_title("right"), int(_LETTERS * width / columns * 0.8)
        is_crowded = title and remark and len(title) + 0.7 * len(remark) > letters
        axes.set_title(style.literal(_wrapped(title, letters)) + ("\n" if is_crowded else ""))
    figure.suptitle(style.literal(_wrapped(common_text(entries), int(_LETTERS * width))), fontsize=11)
    if foot:
        figure.supxlabel(style.literal("\n".join(foot)), x=0.01, ha="left", fontsize=8, color=style.RED)
    return figure


def _drawn(groups: list[list[Entry]], panels_of: Callable[[list[list[Entry]]], list[Panel]], is_marked: bool) -> Figure:
    """Draw the figure. Unfinished results are drawn if they can be, and are else left out."""
    entries = [entry for group in groups for entry in group]
    try:
        return _figure(panels_of(groups), entries, 0, is_marked)
    except Lacking:
        finished = [kept for group in groups if (kept := [entry for entry in group if entry.result.complete])]
        if all(entry.result.complete for entry in entries):
            raise
        if not finished:
            raise InputError(
                "The run is unfinished, and has not reached what this picture needs. Run the job again to resume."
            ) from None
    kept = [entry for group in finished for entry in group]
    return _figure(panels_of(finished), kept, len(entries) - len(kept), is_marked)


def save(figure: Figure, output: Path) -> None:
    if output.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"-o {output}: the name of a picture ends in .png, .pdf or .svg.")
    check_writable(output)
    with atomic_write(output) as file:
        figure.savefig(file, format=output.suffix[1:].lower())


def plot(
    *paths: Any,
    output: str | os.PathLike[str] | None = None,
    kind: str = "auto",
    observable: str | None = None,
    against: str | None = None,
    normalise: bool = False,
    window: Sequence[float] | None = None,
    k: Sequence[int] | None = None,
    log: bool = False,
    q: Sequence[float] | None = None,
    size_power: float = 0.0,
    band: Any = None,
    solver: str | None = None,
    broadening: float | None = None,
    energy_resolution: float | None = None,
    momentum_resolution: float = 0.0,
    shared_scale: bool = False,
    resolution: float | None = None,
    energy_axis: str = "horizontal",
    cut: Sequence[Any] | None = None,
    reference: str | None = None,
    energy: float | None = None,
    rows: str | None = None,
    unit: str | None = None,
) -> Figure:
    """Draw some results as `holstein plot` does, and return the figure.

    - `paths`: results, their files, the folders of scans, or what the solvers have returned.
    - `output`: a PNG, PDF or SVG file to write.
    - `kind`: "stack", "map", "photoemission", "self-energy", "dos", "band" and so on, or several with commas.
    - `observable`: a number to draw over a scan, such as "kinetic_energy".
    - `against`: the scanned key, or the other number, on the horizontal axis.
    - `normalise`: divide the observable by its value without coupling.
    - `q`: the wavevector of an observable, in units of π.
    - `size_power`: divide the observable by this power of the side.
    - `window`: the two ends of the energy, or of the horizontal axis.
    - `k`: the indices of the momenta to show.
    - `log`: a logarithmic scale for an observable or a map.
    - `band`: a polaron's result, whose band is drawn over a spectrum.
    - `solver`: whose spectrum is analysed, if there are several: "ed", "qmc", "polaron", "mps" or "theory".
    - `broadening`: the imaginary part of the frequency of a self-energy.
    - `energy_resolution` and `momentum_resolution`: the full widths of an instrument. The second is in units of π.
    - `resolution`: the standard deviation of the Gaussian under which spectra are compared.
    - `shared_scale`: one scale of colours for all maps of a quantity.
    - `energy_axis`: "horizontal" or "vertical", in a map.
    - `cut`: the two ends of a line in the zone, as names of points or in units of π.
    - `reference`: "fermi" counts frequencies from the Fermi level.
    - `energy`: that of a "fermi-surface", from the Fermi level.
    - `rows`: what runs down a measured table, "energy" or "momentum".
    - `unit`: that of a measured table's energies, "eV" or "meV".
    """
    kinds = [checks.choice("--kind", name, *KINDS) for name in str(kind).split(",")]
    if window is not None:
        checks.number("--window", window[1], above=checks.number("--window", window[0]))
    if cut is not None and (isinstance(cut, str) or len(cut) != 2):
        raise checks.reject("--cut", cut, "give its two ends, such as G M")
    is_compared = "compare" in kinds or (kinds == ["auto"] and not all(map(is_measured, paths)))
    data = [read_cut(source, rows, unit) for source in paths if is_compared and is_measured(source)]
    if len(data) > 1 or (data and len(paths) == 1):
        raise InputError("--kind compare draws one measured cut, beside one or more results.")
    paths = tuple(source for source in paths if not (data and is_measured(source)))
    files = [entry for source in paths if not is_scan(source) for entry in entries_of(source)]
    groups = [group for group in [files, *(entries_of(source) for source in paths if is_scan(source))] if group]
    if not groups:
        raise InputError("There is no result to draw yet. Run the job first.")
    groups = [[replace(entry, cut=None if data else cut, reference=reference) for entry in group] for group in groups]
    if kinds == ["auto"] and (observable or against or normalise):
        kinds = ["observable"]
    view = View(
        None if window is None else tuple(window),
        None if k is None else tuple(k),
        log,
        None if band is None else entries_of(band)[0],
        solver,
        broadening,
        energy_resolution,
        momentum_resolution,
        resolution,
        checks.choice("--energy-axis", energy_axis, "horizontal", "vertical") == "vertical",
        cut,
        energy,
    )
    if view.band:
        style.first_of(view.band.observables(Band), "[polaron] in the file of --band")
    number = Observable(observable, against, normalise, q, checks.number("--size-power", size_power))

    def panels_of(shown: list[list[Entry]]) -> list[Panel]:
        if data:
            return comparison.beside_measurement(data[0], [entry for group in shown for entry in group], view)
        return [panel for name in kinds for panel in _panels(shown, name, view, number)]

    with matplotlib.rc_context(style.SETTINGS):
        figure = _drawn(groups, panels_of, kinds == ["compare-map"])
        if shared_scale:
            _share_colours(figure)
        if output is not None:
            save(figure, Path(output))
    return figure
