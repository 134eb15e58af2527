"""Panels of A(k,ω): stacked curves, colour maps and integrated weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, PowerNorm

from ...runtime.errors import InputError
from . import style
from .entries import Entry, View, labels, momentum_text


@dataclass(frozen=True)
class Curves:
    label: str
    omega: Any
    rows: dict[int, Any]  # by the index of k

    def integrated(self, k: int) -> Any:
        return np.cumsum(self.rows[k]) * (self.omega[1] - self.omega[0])


def _ed_curves(entry: Entry) -> list[Curves]:
    """A⁻ and A⁺, or nothing."""
    ed = entry.result.ed
    if entry.model is None or ed is None or ed.k is None or ed.a_minus is None or ed.a_plus is None:
        return []
    indices = np.abs(entry.model.momenta() - ed.k).argmin(axis=0).tolist()
    parts = {"A⁻": ed.a_minus, "A⁺": ed.a_plus}
    return [Curves(label, ed.omega, dict(zip(indices, rows, strict=True))) for label, rows in parts.items()]


def _qmc_curves(entry: Entry) -> list[Curves]:
    """Shifted by μ if they stand beside those of ED."""
    maxent, qmc = entry.result.maxent, entry.result.qmc
    if maxent is None or qmc is None or maxent.a is None or maxent.omega is None:
        return []
    return [Curves("QMC", maxent.omega + qmc.mu * bool(_ed_curves(entry)), dict(enumerate(maxent.a)))]


def has_spectra(entry: Entry) -> bool:
    return bool(_ed_curves(entry) or _qmc_curves(entry))


def _totals(entry: Entry) -> list[Curves]:
    """A = A⁻ + A⁺ of each method."""
    ed = _ed_curves(entry)
    summed = [Curves("ED", ed[0].omega, {k: row + ed[1].rows[k] for k, row in ed[0].rows.items()})] if ed else []
    return style.needed(summed + _qmc_curves(entry) or None, "spectra, from ed.moments or [maxent]")


def _frame(axes: Axes, entry: Entry, view: View, curves: list[Curves]) -> list[int]:
    """Set up the frequency axis, and return the momenta to draw."""
    known = set.intersection(*(set(one.rows) for one in curves))
    assert entry.model is not None
    momenta = view.momenta(entry.model)
    if view.k is None and len(known) < entry.model.volume:
        momenta = sorted(known)
    if missing := set(momenta) - known:
        raise InputError(f"--k {min(missing)}: {entry.name} has spectra only for k = {sorted(known)}.")
    spans = [(one.omega, np.array([one.rows[k] for k in momenta])) for one in curves]
    axes.set_xlim(tuple(view.window) if view.window else style.occupied_range(spans))  # type: ignore[arg-type]
    axes.set_xlabel(("ω" if _ed_curves(entry) else "ω − μ") + entry.unit)
    return momenta


def _label_momenta(axes: Axes, entry: Entry, momenta: list[int]) -> None:
    assert entry.model is not None
    every = max(round(len(momenta) / 5), 1) if len(momenta) > 11 else 1
    every += len(momenta) % 2 and every % 2 and every > 1
    axes.set_yticks(range(0, len(momenta), every), [momentum_text(entry.model, k) for k in momenta[::every]])
    axes.set_ylabel("k / π")


def _visible(axes: Axes, curves: Curves, momenta: list[int]) -> Any:
    low, high = sorted(axes.get_xlim())
    return np.array([curves.rows[k] for k in momenta]) * ((curves.omega >= low) & (curves.omega <= high))


def _lane_height(axes: Axes, totals: list[Curves], momenta: list[int]) -> float:
    """High enough for the peaks that hold most of the weight. Sharper ones are cut off."""
    values = np.sort(_visible(axes, totals[0], momenta).ravel())
    height = min(3 * values[np.searchsorted(np.cumsum(values), values.sum() / 2)], values[-1])
    limits = [1.8 * _visible(axes, other, momenta).max() for other in totals[1:] if other.label == "QMC"]
    return float(min([height, *limits])) or 1.0


def stack(axes: Axes, entry: Entry, view: View) -> None:
    totals = _totals(entry)
    momenta = _frame(axes, entry, view, totals)
    _label_momenta(axes, entry, momenta)
    if not (ed := _ed_curves(entry)):
        height = _visible(axes, totals[0], momenta).max() / min(len(momenta), 4) or 1
        for lane, k in enumerate(momenta):
            axes.plot(totals[0].omega, lane + totals[0].rows[k] / height, color=style.BLUE, linewidth=1)
        axes.axvline(0, color="grey", linewidth=0.5)
        top = (np.arange(len(momenta))[:, None] + _visible(axes, totals[0], momenta) / height).max()
        axes.set(ylim=(-0.3, top + 0.3), ylabel=f"k / π;  A(k,ω), {height:.2g} between baselines")
        return
    height = _lane_height(axes, totals, momenta)
    for lane, k in enumerate(momenta):
        for curves, colour in zip(ed + totals[1:], (style.RED, style.BLACK, style.BLUE), strict=False):
            label, scaled = (
                curves.label if lane == 0 else None,
                lane + np.minimum(curves.rows[k] / height, 1) * 0.92,
            )
            if curves.label == "A⁻":
                axes.fill_between(curves.omega, lane, scaled, color=colour, alpha=0.3, linewidth=0)
            axes.plot(
                curves.omega,
                scaled,
                color=colour,
                linewidth=1.6 if curves.label == "QMC" else 0.6,
                label=label,
            )
            if curves.label != "QMC":
                label = f"∫{curves.label} dω, 0 to 1" if lane == 0 else None
                axes.plot(
                    curves.omega,
                    lane + 0.92 * curves.integrated(k),
                    "--",
                    color=colour,
                    linewidth=0.8,
                    label=label,
                )
    axes.set_ylim(-0.05, len(momenta) * 1.1)
    axes.set_ylabel(f"k / π;  A(k,ω), cut off at {height:.2g}")
    axes.legend(loc="upper center", ncols=5, frameon=False, columnspacing=0.8, handlelength=1.5, handletextpad=0.4)


def overlay(axes: Axes, entries: list[Entry], view: View) -> None:
    """A(k,ω) of several results on one set of axes."""
    totals = [_totals(entry)[0] for entry in entries]
    if len({(entry.model and entry.model.momenta().tobytes()) for entry in entries}) > 1:
        raise InputError("These results have different momenta. Use --kind dos or --kind stack.")
    momenta = _frame(axes, entries[0], view, totals)
    height = _lane_height(axes, totals[-1:], momenta)
    for index, (curves, label) in enumerate(zip(totals, labels(entries), strict=True)):
        for lane, k in enumerate(momenta):
            scaled = lane + np.minimum(curves.rows[k] / height, 1) * 0.92
            axes.plot(curves.omega, scaled, **style.line(index), linewidth=0.9, label=None if lane else label)
    _label_momenta(axes, entries[0], momenta)
    axes.set(ylim=(-0.05, len(momenta) * 1.1), ylabel=f"k / π;  A(k,ω), cut off at {height:.2g}")
    axes.legend(loc="upper center", ncols=4, frameon=False)


def colour_map(axes: Axes, entry: Entry, view: View) -> None:
    curves = _totals(entry)[-1]
    momenta = _frame(axes, entry, view, [curves])
    top = _visible(axes, curves, momenta).max() or 1
    norm = LogNorm(1e-4 * top, top, clip=True) if view.log else PowerNorm(0.5, 0, top)  # a root shows weak features
    rows, limits = np.array([curves.rows[k] for k in momenta]), axes.get_xlim()
    extent = (curves.omega[0], curves.omega[-1], -0.5, len(momenta) - 0.5)
    rows = np.repeat(rows, max(400 // len(momenta), 1), axis=0)  # smoothing in ω must not blur the momenta
    image = axes.imshow(rows, cmap="magma", norm=norm, aspect="auto", origin="lower", extent=extent)
    axes.figure.colorbar(image, ax=axes, label="A(k,ω)", pad=0.02)
    if not _ed_curves(entry):
        axes.axvline(0, color="white", linewidth=0.6, linestyle=":")
    axes.set(xlim=limits, facecolor="black")
    _label_momenta(axes, entry, momenta)


def weights(axes: Axes, entry: Entry, view: View) -> None:
    totals = _totals(entry)
    momenta = _frame(axes, entry, view, totals)
    assert entry.model is not None
    if view.k is None:
        momenta = list(dict.fromkeys([momenta[0], momenta[(len(momenta) - 1) // 2], momenta[-1]]))
    for index, k in enumerate(momenta):
        for curves, dashes in zip(totals, ("-", "--"), strict=False):
            label = f"{curves.label}, k/π = {momentum_text(entry.model, k)}"
            axes.plot(
                curves.omega, curves.integrated(k), color=style.line(index)["color"], linestyle=dashes, label=label
            )
    axes.set_ylabel("integrated weight of A(k,ω)")
    axes.legend()
