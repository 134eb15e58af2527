"""Which momenta a picture shows, and the ticks of their axis."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...model import Holstein

_MOST_LABELS = 7


def path(model: Holstein) -> tuple[list[int], dict[int, str]]:
    """From 0 to π on a ring, and else Γ–X–M–Γ, with R after it in three dimensions. Also where the corners lie."""
    half, corners = (model.sites - model.antiperiodic) // 2, "ΓXMΓR"[: (2, 4, 5)[model.dimensions - 1]]
    places = [(np.arange(model.dimensions) < "ΓXMR".index(corner)).astype(int) for corner in corners]
    steps = [half * start + j * (end - start) for start, end in itertools.pairwise(places) for j in range(half)]
    indices = model.site_index(np.array([*steps, half * places[-1]])).tolist()
    return indices, {number * half: corner for number, corner in enumerate(corners)}


def momentum_text(model: Holstein, index: int) -> str:
    """In units of π."""
    return ", ".join(f"{k / np.pi:.3g}" for k in model.momenta()[index])


def ring_ticks(over_pi: Any) -> tuple[Any, list[str]]:
    """For lanes at these momenta: each of a few, or else round values."""
    lanes = np.arange(len(over_pi))
    round_ones = [k for k in np.arange(0, 2, 0.25) if over_pi[0] - 1e-9 <= k <= over_pi[-1] + 1e-9]
    if len(over_pi) <= _MOST_LABELS or len(round_ones) < 2 or (np.diff(over_pi) <= 0).any():
        return lanes, [f"{k:.3g}" for k in over_pi]
    return np.interp(round_ones, over_pi, lanes), [f"{k:g}" for k in round_ones]


def label_axis(axis: Any, model: Holstein, indices: Sequence[int], symbol: str) -> None:
    """A wavevector q, unlike an electron's k, does not feel an antiperiodic boundary."""
    over_pi = (2 * model.coordinates()[list(indices)] + (model.antiperiodic and symbol == "k")) / model.sites
    whole, corners = path(model)
    axis.set_label_text(f"{symbol} / π")
    if model.dimensions == 1:
        axis.set_ticks(*ring_ticks(over_pi[:, 0]))
    elif list(indices) == whole:
        axis.set_ticks(list(corners), list(corners.values()))
        axis.set_label_text(symbol)
    else:
        axis.set_ticks(range(len(indices)), [", ".join(f"{k:.3g}" for k in point) for point in over_pi])
