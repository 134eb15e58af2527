"""Panels of plain curves: conductivities, Green functions, and how well they are fitted."""

import numpy as np
from matplotlib.axes import Axes

from ...analysis.spectra import profiles_of
from ...greens.uneven import is_even
from ...observables import (
    Band,
    Conductivity,
    EliashbergFunction,
    Fit,
    ImaginaryTimeGreen,
    PairDistribution,
    PhononDistribution,
    Profile,
    SectorEnergies,
)
from ...runtime.formatting import number_text
from ...workflow.solvers import SOLVERS
from . import style
from .entries import LEGENDS, Entry, View, labels
from .momenta import allowed, along_path, label_axis, label_vectors, named_vector

_DWARFS = 3  # a Drude peak that is so many times higher than the rest of σ(ω) is cut off


def eliashberg(axes: Axes, entry: Entry, view: View) -> None:
    """Draw α²F(Ω). A sharp mode is a line one step wide, so the running λ(Ω) shows its weight."""
    found = style.first_of(entry.observables(EliashbergFunction), "[theory] with theory.density or theory.mu")
    omega, values = found.omega, found.values
    axes.fill_between(omega, values, color=style.BLUE, alpha=0.6, linewidth=1)
    axes.set(xlabel="Ω" + entry.unit, ylabel="α²F(Ω)", xlim=view.window or (0, 1.1 * omega[-1]), ylim=(0, None))
    running = axes.twinx()
    running.plot(omega, found.running_coupling, color=style.RED, linewidth=1.1)
    running.set_ylim(0, None)
    running.set_ylabel("Eliashberg's λ up to Ω", color=style.RED)


def _part_shown(optical: Conductivity) -> str:
    if optical.has_drude_peak:
        return "Drude peak included"
    weight, error = optical.drude_weight or 0.0, optical.drude_weight_error
    return f"regular part (Drude weight {number_text((weight, error)) if error else f'{weight:.3g}'})"


def _frame_conductivities(axes: Axes, every: list[Conductivity], entry: Entry, view: View) -> None:
    """Set the axes. A Drude peak that dwarfs the rest is cut off, unless the user asks for logarithms."""
    style.needed(every or None, "conductivity = true")
    # The weight ωσ lets the absorption beside a Drude peak set the range.
    curves = [(own.omega, own.sigma * (1 if is_even(own.omega) else own.omega)) for own in every]
    highest = max(own.omega[-1] for own in every)
    window = view.window or (
        0,
        min(style.occupied_range(curves)[1], highest) if any(c.any() for _, c in curves) else highest,
    )
    axes.set_xlim(max(window[0], 0) if window[1] > 0 else window[0], window[1])  # a spectrum may share the window
    extent = "of one carrier" if all(map(_is_of_one_carrier, every)) else "per site"
    axes.set(xlabel="ω" + entry.unit, ylabel=f"σ(ω) {extent}  [e²a²/ħ]")
    peak = max(own.sigma.max() for own in every)
    rest = max(_beside_drude_peak(own, window[1]) for own in every)
    if view.log and peak > 0:
        axes.set(yscale="log", ylim=(1e-4 * (rest or peak), 2 * peak))
    elif 0 < _DWARFS * rest < peak:
        axes.set(ylim=(0, 1.6 * rest))
        style.explain(axes, f"the Drude peak rises to {peak:.3g}")
    else:
        axes.set(ylim=(0, None))
    axes.legend()


def _is_of_one_carrier(optical: Conductivity) -> bool:
    return optical.dc is not None and optical.resistivity is None


def _beside_drude_peak(optical: Conductivity, highest: float) -> float:
    """Return the largest σ beyond the first minimum, or beyond a tenth of the range if there is none so near."""
    if is_even(optical.omega):
        return float(optical.sigma.max())
    has_risen = optical.sigma > 1.2 * np.minimum.accumulate(optical.sigma)
    return float(optical.sigma[has_risen | (optical.omega > highest / 10)].max(initial=0))


def conductivity(axes: Axes, entry: Entry, view: View) -> None:
    every = sorted(entry.observables(Conductivity).items(), key=lambda pair: pair[1].is_continued)
    for solver, optical in every:
        label = f"{LEGENDS[solver].of_curves}, {_part_shown(optical)}"
        if optical.is_continued:
            style.with_mock_band(axes, optical.omega, optical.sigma, optical.sigma_error, color=style.BLUE, label=label)
        elif optical.moments is not None:  # its peaks are sharp
            axes.plot(optical.omega, optical.sigma, color=style.BLACK, linewidth=0.9, label=label)
        else:
            dashes = "--" if optical.dc is not None and len(every) > 1 else "-"
            axes.plot(optical.omega, optical.sigma, dashes, color=style.RED, linewidth=1.1, label=label)
    _frame_conductivities(axes, [optical for _, optical in every], entry, view)


def are_overlaid(entries: list[Entry]) -> bool:
    """Tell whether these are several results with one smooth σ(ω) each, from a theory."""
    found = [list(entry.observables(Conductivity).values()) for entry in entries]
    return len(found) > 1 and all(len(own) == 1 and own[0].dc is not None and not own[0].is_continued for own in found)


def conductivities(axes: Axes, entries: list[Entry], view: View) -> None:
    every = [style.first_of(entry.observables(Conductivity), "conductivity = true") for entry in entries]
    for index, (optical, label) in enumerate(zip(every, labels(entries), strict=True)):
        text = label if optical.has_drude_peak else f"{label}, Drude weight {optical.drude_weight:.3g}"
        axes.plot(optical.omega, optical.sigma, **style.line(index), linewidth=1.2, label=style.literal(text))
    _frame_conductivities(axes, every, entries[0], view)


def current_in_time(axes: Axes, entry: Entry, view: View) -> None:
    direct = [optical for optical in entry.observables(Conductivity).values() if not optical.is_continued]
    optical = style.needed(direct or None, "conductivity = true in [ed] or [mps]")[-1]
    time, correlation = (style.needed(values, "ed.beta") for values in (optical.time, optical.current_correlation))
    axes.plot(time, correlation.real, color=style.BLUE, label="real part")
    if is_complex := np.iscomplexobj(correlation):
        axes.plot(time, correlation.imag, color=style.RED, label="imaginary part")
        axes.legend()
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set(
        xlabel="t" + entry.time_unit, ylabel="⟨J(t)J⟩" if is_complex else "Re⟨J(t)J⟩", xlim=view.window or (0, time[-1])
    )
    if mobilities := list(optical.mobilities().values()):
        (mean, error), unit = mobilities[-1].parts, mobilities[-1].unit
        text = "no plateau, so no dc mobility" if np.isnan(mean) else f"mobility {mean:.3g} ± {error:.2g} {unit}"
        style.explain(axes, text.rstrip())


def pair_distance(axes: Axes, entry: Entry, view: View) -> None:
    pair = style.first_of(entry.observables(PairDistribution), "polaron.electrons = 2")
    for index, (k, row) in enumerate(zip(pair.k, pair.probability, strict=True)):
        shown = row > (1e-9 if view.log else 1e-4)
        axes.errorbar(pair.distance[shown], row[shown], **style.points(index), label=named_vector(k, entry.units, "K"))
    if len(pair.k):
        axes.legend()
    else:
        style.explain(axes, "no bound pair")
    axes.set(xlabel="distance of the two electrons", ylabel="probability", xlim=view.window)
    axes.set_yscale("log" if view.log else "linear")


def residuals(axes: Axes, entry: Entry, view: View) -> None:
    of_spectra = entry.observables(Fit)
    of_optics = {solver: optical.fit for solver, optical in entry.observables(Conductivity).items() if optical.fit}
    fit = style.first_of(of_spectra or of_optics, "a fit of A or σ by [maxent]")
    rows = np.atleast_2d(fit.residuals)
    if entry.model and of_spectra:
        rows = rows[view.momenta(entry.hamiltonian)]
    axes.axhspan(-1, 1, color="grey", alpha=0.2, linewidth=0)
    axes.plot(fit.tau, rows.T, color=style.BLUE, linewidth=0.7, alpha=max(1 / len(rows) ** 0.5, 0.3))
    axes.set(xlabel="τ" + entry.time_unit, ylabel="(fit − data) / error", xlim=view.window)


def green(axes: Axes, entry: Entry, view: View) -> None:
    found = style.first_of(entry.observables(ImaginaryTimeGreen), "G(k,τ), from qmc.dynamic")
    tau, function = found.tau, found.values
    momenta = view.momenta(entry.hamiltonian)
    for index, k in enumerate(momenta if view.k else list(dict.fromkeys(momenta[:: max(round(len(momenta) / 5), 1)]))):
        label = named_vector(allowed(entry.hamiltonian, "k")[k], entry.units)
        style.with_band(axes, tau, function.mean[k], function.error[k], **style.line(index), label=label)
        if function.trotter_error is not None and function.trotter_error.any():
            reach = function.error[k] + function.trotter_error[k]
            low, high, colour = function.mean[k] - reach, function.mean[k] + reach, style.line(index)["color"]
            axes.fill_between(tau, low, high, color=colour, alpha=0.1, linewidth=0, gid="trotter")
    style.explain_trotter_bars(axes)
    axes.set(xlabel="τ" + entry.time_unit, ylabel="G(k,τ)", xlim=view.window or (0, tau[-1]))
    axes.set(**({"yscale": "log"} if view.log else {"ylim": (0, 1.02)}))
    axes.legend()


def profile_of(entry: Entry, name: str) -> Profile:
    """Return the first profile of that name, or else tell the user which solvers have one."""
    solvers = {solver: own[name]["label"] for solver in SOLVERS if name in (own := SOLVERS[solver].result.profiles())}
    tables = " or ".join(f"[{solver}]" for solver in solvers)
    return style.first_of(profiles_of(entry.result, name), f"the {next(iter(solvers.values()))} from {tables}")


def along_momenta(axes: Axes, entry: Entry, view: View, name: str) -> None:
    """Draw a profile over k or q. One that belongs to bonds has a curve for each."""
    found = profile_of(entry, name)
    values, momenta = found.values, view.momenta(entry.hamiltonian, found.axis)
    parts = [np.atleast_2d(0 * values.error if part is None else part)[:, momenta] for part in vars(values).values()]
    for index, (mean, error, trotter) in enumerate(zip(*parts, strict=True)):
        axes.errorbar(range(len(momenta)), mean, error, **style.points(index), label=f"bond {index}")
        style.trotter_bars(axes, range(len(momenta)), mean, error, trotter, style.line(index)["color"])
    if len(parts[0]) > 1:
        axes.legend()
    style.explain_trotter_bars(axes)
    label_axis(axes.xaxis, entry.hamiltonian, momenta, found.axis)
    axes.set(ylabel=found.label, yscale="log" if view.log else "linear")


def along_chain(axes: Axes, entry: Entry, view: View, name: str) -> None:
    """Draw a profile over the sites or the bonds of an open chain."""
    found = profile_of(entry, name)
    axes.errorbar(range(len(found.values.mean)), found.values.mean, **style.points(0))
    axes.locator_params("x", integer=True)
    axes.set(xlabel=found.axis, ylabel=found.label, xlim=view.window, ylim=(0, None))


def band(axes: Axes, entry: Entry, view: View) -> None:
    """Draw E(k) with markers whose area is the weight Z."""
    polaron = style.first_of(entry.observables(Band), "[polaron]")
    k = polaron.k / entry.units.momentum_scale if polaron.k.ndim == 1 else along_path(polaron.k)
    order, bound, energy, largest = np.argsort(k), polaron.bound, polaron.energy, polaron.weight.max() or 1
    axes.plot(k[order], energy[order], color=style.BLUE, linewidth=1)
    axes.scatter(
        k[bound], energy[bound], s=300 * polaron.weight[bound] / largest, color=style.BLUE, alpha=0.6, linewidths=0
    )
    undecided = polaron.undecided
    for shown, marker, text in ((undecided, "+", "undecided"), (~bound & ~undecided, "x", "no bound state")):
        if shown.any():
            axes.plot(k[shown], energy[shown], marker, color=style.RED, label=f"{text}: edge of the continuum")
    if entry.hamiltonian.dimensions == 1 and polaron.bottom_k is not None and polaron.bottom_k.any():
        axes.plot(
            polaron.bottom_k / entry.units.momentum_scale,
            np.asarray(polaron.bottom_energy),
            "v",
            color=style.BLACK,
            label="bottom of the band",
        )
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    style.explain(axes, f"area of a marker: Z(k), from {polaron.weight.min():.3g} to {largest:.3g}")
    axes.ticklabel_format(useOffset=False)
    axes.set(xlabel=entry.units.momentum_label("k"), ylabel="E(k)" + entry.unit, xlim=view.window)
    if polaron.k.ndim > 1:
        label_vectors(axes.xaxis, entry.hamiltonian, polaron.k, k)


def energies(axes: Axes, entry: Entry, view: View) -> None:
    by_momentum = style.first_of(entry.observables(SectorEnergies), "[ed]").energy
    axes.errorbar(range(len(by_momentum)), by_momentum, **style.points(0))
    axes.locator_params("x", integer=True)
    axes.set(xlabel="momentum sector j", ylabel="lowest energy" + entry.unit)


def phonons(axes: Axes, entry: Entry, view: View) -> None:
    distribution = style.first_of(entry.observables(PhononDistribution), "a finished [ed]").probability
    axes.bar(range(len(distribution)), distribution, color=style.BLUE)
    axes.locator_params("x", integer=True)
    axes.set(xlabel="phonons with q ≠ 0", ylabel="weight")
