"""Colours and lines that survive colour blindness and grey print (the palette of Okabe and Ito)."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes

from ...greens.uneven import widths
from ...runtime.errors import Lacking

Part = TypeVar("Part")

BLACK, RED, BLUE, GREEN, SKY = "#000000", "#D55E00", "#0072B2", "#009E73", "#56B4E9"
_COLOURS = (BLUE, RED, GREEN, "#CC79A7", "#E69F00", SKY, BLACK)
_LINES = ("-", "--", "-.", ":")
TAIL = 0.004  # the weight that a picture leaves out at each end
_LONGEST_REMARK = 80
_MARKERS = "osD^v<>P"
SETTINGS: Any = {
    "font.size": 10,
    "legend.fontsize": 8,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",  # a remark may stand on the right
    "xtick.direction": "in",
    "ytick.direction": "in",
    "savefig.dpi": 130,
}


def line(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _LINES[index % len(_LINES)]}


def points(index: int) -> dict[str, Any]:
    return line(index) | {"marker": _MARKERS[index % len(_MARKERS)], "markersize": 4.5, "linewidth": 1, "capsize": 2}


def literal(text: str) -> str:
    """Escape the dollar signs, between which Matplotlib would typeset."""
    return text.replace("$", r"\$")


def occupied_range(curves: Sequence[tuple[Any, Any]], tail: float = TAIL) -> tuple[float, float]:
    """Return the range of frequencies that holds all but the tails of each (ω, spectra)."""
    ends, step = [], 0.0
    for omega, spectra in curves:
        below = np.cumsum(np.atleast_2d(spectra).sum(axis=0) * widths(omega)) + 1e-300
        ends += list(np.interp([tail, 1 - tail], below / below[-1], omega))
        step = max(step, np.interp(ends[-2:], omega, widths(omega)).min())
    margin = 0.08 * (max(ends) - min(ends)) + 5 * step
    return min(ends) - margin, max(ends) + margin


def needed(part: Part | None, what: str) -> Part:
    """Return the part, or else tell the user `what` the picture needs."""
    if part is None:
        raise Lacking(f"This picture needs {what}, which a result lacks. Choose another --kind.")
    return part


def first_of(parts: Mapping[str, Part], what: str) -> Part:
    """Return the observable of the first solver that has one."""
    return needed(next(iter(parts.values()), None), what)


def with_band(axes: Axes, x: Any, y: Any, error: Any, **look: Any) -> None:
    axes.plot(x, y, **look)
    axes.fill_between(x, np.maximum(y - error, 0), y + error, color=look["color"], alpha=0.2, linewidth=0)


def with_mock_band(axes: Axes, x: Any, y: Any, error: Any, **look: Any) -> None:
    with_band(axes, x, y, error, **look)
    if np.nan_to_num(np.asarray(error, float)).any():
        explain(axes, "shaded: the uncertainty of the fit, not the resolution")


def trotter_bars(axes: Axes, x: Any, value: Any, error: Any, trotter: Any, colour: str) -> None:
    """Draw pale bars that reach beyond the statistical error by the Trotter error."""
    if np.any(trotter):
        reach = error + trotter
        axes.vlines(x, value - reach, value + reach, color=colour, alpha=0.3, linewidth=4, gid="trotter")


def explain_trotter_bars(axes: Axes) -> None:
    if any(artist.get_gid() == "trotter" for artist in axes.collections):
        explain(axes, "pale: with the Trotter error added")


def explain(axes: Axes, text: str) -> None:
    """Put a remark above the axes, where it covers no data."""
    axes.set_title(textwrap.fill(text, _LONGEST_REMARK), loc="right", fontsize=7, color="dimgrey")
