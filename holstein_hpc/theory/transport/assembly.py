"""From a function σ(ω) to a result, with its frequencies, its f-sum and its units."""

from collections.abc import Callable, Sequence

import numpy as np

from ...model import Hamiltonian
from ...observables import Conductivity
from ...runtime.records import Array
from . import grids

_LOWEST = 1e-6  # frequency above 0, over the highest
_IN_PEAK = 1e-3  # the same over the width of the Drude peak, if that is less
_CELL_ERROR, _MOST_POINTS = 1e-6, 1200  # the first is that of ∫σ dω in one cell, over the f-sum


def _first_frequencies(model: Hamiltonian, lowest: float, highest: float) -> Array:
    """A narrow polaron band absorbs in sharp lines just above the multiples of ω0, which an even grid would miss."""
    multiples = [branch.omega0 * np.arange(1, 4 + min(4 * branch.g**2, 30)) for branch in model.oscillators if branch.g]
    lines = np.outer(np.concatenate([[], *multiples]), 1 + np.array([1e-5, 1e-3, 1e-2])).ravel()
    rough = grids.geometric(lowest, highest / 30, 1.3), np.linspace(highest / 28, highest, 110)
    return np.unique(np.concatenate([[0.0], *rough, lines[lines < highest]]))


def assembled(
    model: Hamiltonian,
    sigma: Callable[[Array], Array],
    *,
    highest: float,
    sum_rule: float,
    drude_weight: float,
    dc_error: float | None,
    is_fermi_sea: bool,
    lines: Sequence[float] = (),
) -> Conductivity:
    """Evaluate σ up to the `highest` frequency, and at any `lines` that may be too narrow for its first grid.

    No `dc_error` stands for an infinite dc value.
    """
    from scipy.integrate import cumulative_trapezoid

    at_zero, scale = float(sigma(np.zeros(1))[0]), abs(sum_rule) or 1.0
    lowest = min(_LOWEST * highest, _IN_PEAK * scale / at_zero if at_zero else np.inf)
    while at_zero and lowest > 1e-200 and sigma(np.array([lowest]))[0] < 0.99 * at_zero:
        lowest /= 100  # a small part of the weight has a much narrower peak
    start = np.union1d(_first_frequencies(model, lowest, highest), lines)
    omega, values = grids.refined(start, sigma, lambda *curve: grids.bends(*curve) > _CELL_ERROR * scale, _MOST_POINTS)
    integrated = cumulative_trapezoid(values, omega, initial=0)
    dc, dc_error = (np.inf, 0.0) if dc_error is None else (at_zero, float(dc_error))
    if is_fermi_sea:
        fields = model.units.resistivity_fields(model.unit_cell, dc, dc_error)
    else:
        fields = model.units.mobility_fields(dc, dc_error) | {"dc": dc, "dc_error": dc_error, "ac_mobility": values}
    is_inert = scale < 1e-9 * model.energy_scale or not sum_rule  # full bands, or no hopping
    return Conductivity(
        omega=omega,
        sigma=values,
        integrated_weight=integrated,
        drude_weight=abs(float(drude_weight)),
        regular_weight=float(integrated[-1]),
        sum_rule=float(sum_rule),
        sum_rule_miss=0.0 if is_inert else float((drude_weight / 2 + integrated[-1]) / sum_rule - 1),
        **fields,
    )
