"""Maps over the Brillouin zone of a square or cubic lattice."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...qmc.result import OBSERVABLES
from ...runtime.errors import InputError
from . import style
from .entries import Entry, View


def _draw(axes: Axes, entry: Entry, values: Any, label: str, symbol: str) -> None:
    """Of a cube, the plane that holds the largest value."""
    model = entry.model
    if model is None or model.dimensions == 1:
        raise InputError("A map of the zone needs two or three dimensions. Choose another --kind.")
    sites, offset = model.sites, (1 if model.antiperiodic and symbol == "k" else 0)
    cube = values.reshape(sites, sites, -1)
    plane, steps = np.unravel_index(cube.argmax(), cube.shape)[2], np.arange(-(sites // 2) - 1, sites // 2 + 2)
    over_pi = (2 * steps + offset) / sites
    image = axes.pcolormesh(
        over_pi, over_pi, cube[:, :, plane][np.ix_(steps % sites, steps % sites)].T, cmap="magma", vmin=0
    )
    axes.figure.colorbar(image, ax=axes, label=label, pad=0.02)
    limits, ticks = (-1 - 1 / sites, 1 + 1 / sites), [-1, -0.5, 0, 0.5, 1]
    axes.set(
        xlim=limits,
        ylim=limits,
        xticks=ticks,
        yticks=ticks,
        aspect="equal",
        xlabel=f"${symbol}_x$ / π",
        ylabel=f"${symbol}_y$ / π",
    )
    if model.dimensions == 3:
        style.explain(axes, f"${symbol}_z$ / π = {(2 * plane + offset) / sites:.3g}")


def observable_map(axes: Axes, entry: Entry, view: View, name: str) -> None:
    declaration = OBSERVABLES[name]
    values = style.needed(getattr(style.needed(entry.result.qmc, "[qmc]"), name), declaration["label"])
    _draw(axes, entry, values.mean, declaration["label"], declaration["axes"][0])


def fermi_surface(axes: Axes, entry: Entry, view: View) -> None:
    """βG(k,β/2)/π is A(k,ω) averaged over a few times the temperature around μ. It needs no continuation."""
    qmc = style.needed(entry.result.qmc, "[qmc]")
    green, slices = style.needed(qmc.green, "G(k,τ), from qmc.dynamic").mean, len(qmc.tau) - 1
    _draw(
        axes, entry, qmc.tau[-1] * green[:, [slices // 2, (slices + 1) // 2]].mean(axis=1) / np.pi, "weight at μ", "k"
    )
