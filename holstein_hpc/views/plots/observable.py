"""A single number of several results against one of their parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from ...qmc.result import OBSERVABLES
from ...runtime import checks
from ...runtime.errors import InputError
from ...workflow.job import COUPLINGS
from ..reports.scalars import Scalar, scalars
from . import style
from .entries import SYMBOLS, Entry, View, describe, varying

_METHODS = {"ed": "ED", "qmc": "QMC", "polaron": "one polaron"}


@dataclass(frozen=True)
class Observable:
    name: str | None
    against: str | None
    normalise: bool
    q: Sequence[float] | None = None  # in units of π, for an observable that depends on a wavevector
    size_power: float = 0.0  # values are divided by this power of the lattice's side

    def _at_wavevector(self, entry: Entry, name: str) -> Scalar:
        model, (symbol,) = entry.model, OBSERVABLES[name]["axes"]
        assert model is not None
        if self.q is None or len(self.q) not in (1, model.dimensions):
            raise InputError(f"--observable {name} needs --q with {model.dimensions} number(s) in units of π.")
        steps = (np.resize(self.q, model.dimensions) * model.sites - (model.antiperiodic and symbol == "k")) / 2
        if not np.allclose(steps, np.round(steps), atol=0.02):
            raise InputError(
                f"--q {' '.join(map(str, self.q))}: a lattice of side {model.sites} has no such wavevector."
            )
        index = model.site_index(np.round(steps).astype(int))
        return tuple(part[index] for part in vars(getattr(entry.result.qmc, name)).values() if part is not None)

    def _values(self, entry: Entry, wanted: str) -> dict[str, Scalar]:
        """By solver."""
        found = {
            m: v for m, named in scalars(entry.result).items() for k, v in named.items() if wanted in (k, f"{m}/{k}")
        }
        name = wanted.removeprefix("qmc/")
        if OBSERVABLES.get(name, {}).get("axes") in (("k",), ("q",)) and getattr(entry.result.qmc, name, None):
            found["qmc"] = self._at_wavevector(entry, name)
        size = (entry.model and entry.model.sites) or 1
        return {method: tuple(part / size**self.size_power for part in parts) for method, parts in found.items()}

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
        values = [self._values(entry, wanted) for entry in entries]
        several = len({method for found in values for method in found}) > 1
        for entry, found in zip(entries, values, strict=True):
            for method, parts in found.items():
                label = ", ".join(
                    filter(None, [_METHODS.get(method, method) if several else "", describe(entry, others)])
                )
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
        name = (self.name or "kinetic_energy").rpartition("/")[2]
        name = OBSERVABLES.get(name, {}).get("label", name.replace("_", " "))
        if self.q:
            name += f" at ({', '.join(f'{q:g}' for q in self.q)})π"
        if self.size_power:
            name += f" / $N^{{{self.size_power:g}}}$"
        axes.set(
            xlabel=SYMBOLS.get(axis, axis),
            ylabel=f"{name} / value at λ = 0" if self.normalise else name,
            xlim=view.window,
        )
        axes.set_yscale("log" if view.log else "linear")
        style.explain_trotter_bars(axes)
        if len(series) > 1:
            axes.legend(title="hollow: has a warning" if doubts else None, title_fontsize=8)
