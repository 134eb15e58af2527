"""Memory and time of a whole ED job, from counting alone."""

import math

import numpy as np

from ..model import Hamiltonian
from ..runtime import checks
from ..runtime.records import Cost
from . import twists
from .ground.cutoffs import as_large_as_weighted, likely_cutoff
from .product import any_width
from .resources import Planner, first_cutoff
from .settings import MOST_PHONONS, EDSettings
from .thermal.resources import ThermalPlanner

_REFINED_BELOW = 1e-5  # about the truncation error of the energy from which a state in single precision is too rough
# At the least, most likely and at the most: the cutoff over its guess, and the power of its rows that weights leave.
_CUTOFF_FACTORS, _WEIGHTED_POWERS = (0.65, 1.0, 1.4), (0.55, 0.7, 0.95)
_TIME_FACTOR = 2.0  # by which the time of large sectors at a known cutoff may be off, as their iterations vary
_SECONDS_OF_A_CUTOFF = 0.1  # for its tables and its checkpoint
_SECONDS_OF_SPECTRA = 0.4  # to reconstruct and compare them
_SECONDS_TO_COMPILE = 1.0  # a product for one width of the rows and one precision; phonons on bonds need a second one


def plan(model: Hamiltonian, settings: EDSettings, ranks: int, memory: float) -> Planner:
    """Return the planner of one twist at the first cutoff."""
    checks.refuse(settings.refusals(model))
    return (ThermalPlanner if settings.beta else Planner)(model, settings, first_cutoff(settings), ranks, memory)


def twist_groups(model: Hamiltonian, settings: EDSettings, ranks: int, memory: float) -> int:
    """Return as many groups as there are twists to compute, unless one needs the memory of more ranks."""
    checks.refuse(settings.refusals(model))
    if not settings.twists:
        return 1
    most = min(len(twists.relative_costs(twists.twisted_models(model, settings))), ranks)
    fitting = (n for n in range(most, 1, -1) if plan(model, settings, ranks // n, memory).bytes_per_rank <= memory)
    return next(fitting, 1)


def _as_it_will_run(planner: Planner) -> Planner:
    """Leave out the refinement in double where the cutoff looks too low to call for it. It is never indispensable."""
    is_rough = planner.basis.limit < likely_cutoff(planner, _REFINED_BELOW * planner.model.energy_scale)
    return planner.content_with(math.inf) if is_rough and planner.spares_digits else planner


def _last_cutoffs(first: Planner) -> list[Planner]:
    """Return the least, the likeliest and the highest plain cutoff at which "auto" ends, as far as they fit."""
    settings, model, lowest = first.settings, first.model, first.basis.limit
    tolerance = settings.tolerances(model).weight ** 3 * model.energy_scale  # 10⁻⁶ t at the default of 1%
    guess = likely_cutoff(first, tolerance if settings.moments else settings.tolerances(model).energy)
    found = []
    for factor, power in zip(_CUTOFF_FACTORS, _WEIGHTED_POWERS, strict=True):
        cutoff = min(2 * round(factor * guess / 2), MOST_PHONONS)
        if settings.weighs_modes:
            cutoff = as_large_as_weighted(first, cutoff, power)
        found.append(first.highest_fitting(range(lowest + 1, cutoff + 1)) or first)
    return found


def _seconds_up_to(last: Planner, known: list[Planner]) -> float:
    """Add up the times of every other cutoff from the first of the `known` ones, between which we interpolate."""
    limits = [planner.basis.limit for planner in known]
    visited = np.arange(last.basis.limit, limits[0] - 1, -2)
    logs = [math.log(_SECONDS_OF_A_CUTOFF + planner.seconds) for planner in known]
    return float(np.exp(np.interp(visited, limits, logs)).sum())


def _seconds_to_compile(planner: Planner) -> float:
    """Count the kernels of the sectors that are too large for the one that takes any width."""
    rows, on_bonds = planner.basis.rows, planner.model.modulates_hopping
    widths = {reals // rows for reals in map(planner.reals, planner.fillings) if not any_width.suits(rows, reals)}
    precisions = 2 if planner.precision.name == "single" else 1
    return _SECONDS_TO_COMPILE * len(widths if on_bonds else widths - {1}) * precisions * (1 + on_bonds)


def cost(model: Hamiltonian, settings: EDSettings, ranks: int, memory: float) -> Cost:
    """With max_phonons = "auto", the memory and the dimension are those of the likeliest last cutoff."""
    groups, grows = twist_groups(model, settings, ranks, memory), settings.max_phonons == "auto"
    planner = plan(model, settings, ranks // groups, memory)
    if grows:
        known = [_as_it_will_run(each) for each in (planner, *_last_cutoffs(planner))]
        least, seconds, most = (_seconds_up_to(last, known) for last in known[1:])
        planner, spread = known[2], (least / seconds / _TIME_FACTOR, most / seconds * _TIME_FACTOR)
    else:
        planner = _as_it_will_run(planner)
        seconds, factor = _SECONDS_OF_A_CUTOFF + planner.seconds, _TIME_FACTOR if _seconds_to_compile(planner) else 1.0
        spread = 1 / factor, factor
    dimension = max(planner.basis.dimension(planner.filling, j) for j in settings.selected("momentum", model))
    if settings.beta and not any(planner.filling):  # the work is in the sectors of one electron
        dimension = planner.basis.dimension(planner.fillings[-1], 0)
    if settings.twists:
        seconds *= max(sum(twists.relative_costs(twists.twisted_models(model, settings)).values()) / groups, 1)
    seconds += _SECONDS_OF_SPECTRA * bool(settings.moments)
    compiling = _seconds_to_compile(planner) * (settings.operator == "matrix-free")
    return Cost(planner.bytes_per_rank, seconds, dimension, grows, spread, compiling)


def require_fit(model: Hamiltonian, settings: EDSettings, ranks: int, memory: float) -> None:
    plan(model, settings, ranks // twist_groups(model, settings, ranks, memory), memory).require_fit()
