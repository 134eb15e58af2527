"""From a function σ(ω) to a result, with its frequencies, its f-sum and its units."""

from collections.abc import Callable

import numpy as np

from ...model import Hamiltonian
from ...observables import Conductivity
from ...runtime.records import Array
from . import grids

_LOWEST = 1e-6  # frequency above 0, over the highest
_IN_PEAK = 1e-3  # the same over the width of the Drude peak, if that is less


def assembled(
    model: Hamiltonian,
    sigma: Callable[[Array], Array],
    *,
    highest: float,
    sum_rule: float,
    drude_weight: float,
    dc_error: float,
    is_fermi_sea: bool,
) -> Conductivity:
    """Evaluate σ up to the `highest` frequency. For one carrier it belongs to the carrier, not to a site."""
    from scipy.integrate import cumulative_trapezoid

    at_zero, scale = float(sigma(np.zeros(1))[0]), abs(sum_rule) or 1.0
    lowest = min(_LOWEST * highest, _IN_PEAK * scale / at_zero if at_zero else np.inf)
    while at_zero and lowest > 1e-200 and sigma(np.array([lowest]))[0] < 0.99 * at_zero:
        lowest /= 100  # a small part of the weight has a much narrower peak
    omega, values = grids.optical_grid(sigma, lowest, highest, scale)
    integrated = cumulative_trapezoid(values, omega, initial=0)
    dc, dc_error = (np.inf, 0.0) if drude_weight else (at_zero, float(dc_error))
    if is_fermi_sea:
        fields = model.units.resistivity_fields(model.unit_cell, dc, dc_error)
    else:
        fields = model.units.mobility_fields(dc, dc_error) | {"dc": dc, "dc_error": dc_error, "ac_mobility": values}
    is_inert = scale < 1e-9 * model.energy_scale or not sum_rule  # full bands, or no hopping
    return Conductivity(
        omega=omega,
        sigma=values,
        integrated_weight=integrated,
        drude_weight=float(drude_weight),
        regular_weight=float(integrated[-1]),
        sum_rule=float(sum_rule),
        sum_rule_miss=0.0 if is_inert else float((drude_weight / 2 + integrated[-1]) / sum_rule - 1),
        **fields,
    )
