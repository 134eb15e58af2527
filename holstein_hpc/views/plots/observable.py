"""A single number of several results against one of their parameters."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from ...runtime import checks
from ...runtime.errors import InputError
from ...workflow.job import COUPLINGS
from ..reports.scalars import scalars
from . import style
from .entries import SYMBOLS, Entry, View, describe, varying


@dataclass(frozen=True)
class Observable:
    name: str | None
    against: str | None
    normalise: bool

    def _axis(self, entries: list[Entry]) -> str:
        """The user's key, or else the one with the most values."""
        numeric = [
            k for k in entries[0].parameters if all(isinstance(e.parameters.get(k), int | float) for e in entries)
        ]
        if self.against is None:
            preferred = [key for key in numeric if key in varying(entries)] or [k for k in numeric if k in COUPLINGS]
            style.needed(preferred or None, "the parameters of a job")
            return max(preferred, key=lambda key: (len({e.parameters[key] for e in entries}), key in COUPLINGS))
        if matching := [key for key in numeric if self.against in (key, key.partition(".")[2])]:
            return matching[0]
        raise InputError(
            f"--against {self.against}: not a number of every job; {checks.suggestion(self.against, numeric)}"
        )

    def _series(self, entries: list[Entry], axis: str) -> dict[str, list[tuple[float, ...]]]:
        """Rows of x, value, both errors, trusted and uncoupled. A key that merely goes with x splits no series."""
        wanted, distinct = (
            (self.name or "kinetic_energy").strip("/"),
            len({e.parameters[axis] for e in entries}),
        )
        others = [
            key
            for key in varying(entries)
            if len({(e.parameters[axis], repr(e.parameters.get(key))) for e in entries}) > distinct
        ]
        series: dict[str, list[tuple[float, ...]]] = {}
        for entry in entries:
            found = {
                m: v
                for m, named in scalars(entry.result).items()
                for k, v in named.items()
                if wanted in (k, f"{m}/{k}")
            }
            for method, parts in found.items():
                label = ", ".join(filter(None, [method.upper() if len(found) > 1 else "", describe(entry, others)]))
                trusted, uncoupled = (
                    not getattr(entry.result, method).warnings,
                    bool(entry.model and not entry.model.g),
                )
                series.setdefault(label, []).append((entry.parameters[axis], *(*parts, 0, 0)[:3], trusted, uncoupled))
        if not series:
            known = {name for entry in entries for named in scalars(entry.result).values() for name in named}
            raise InputError(f"--observable {wanted}: no result has it; {checks.suggestion(wanted, sorted(known))}")
        return series

    def draw(self, axes: Axes, entries: list[Entry], view: View) -> None:
        axis, doubts = self._axis(entries), False
        series = self._series(entries, axis)
        for index, (label, rows) in enumerate(series.items()):
            x, value, error, trotter, trusted, uncoupled = np.array(sorted(rows), float).T
            if self.normalise:
                if uncoupled.sum() != 1 or not value @ uncoupled:
                    raise InputError(
                        "--normalise divides by the value at λ = 0: each curve needs one such point, not zero."
                    )
                value, (error, trotter) = (
                    value / (value @ uncoupled),
                    np.array([error, trotter]) / abs(value @ uncoupled),
                )
            look = style.points(index)
            axes.errorbar(x, value, error, **look, label=label)
            style.trotter_bars(axes, x, value, error, trotter, look["color"])
            hollow = {"marker": look["marker"], "markersize": 3, "markeredgewidth": 0, "zorder": 3}
            axes.plot(x[trusted == 0], value[trusted == 0], linestyle="", color="white", **hollow)
            doubts |= not trusted.all()
        name = (self.name or "kinetic_energy").replace("_", " ")
        axes.set(
            xlabel=SYMBOLS.get(axis, axis),
            ylabel=f"{name} / value at λ = 0" if self.normalise else name,
            xlim=view.window,
        )
        axes.set_yscale("log" if view.log else "linear")
        style.explain_trotter_bars(axes)
        if len(series) > 1:
            axes.legend(title="hollow: has a warning" if doubts else None, title_fontsize=8)
