"""Moments of A⁺(k,ω) and A⁻(k,ω); with spin, of one spin averaged over both."""

import functools

import numpy as np
import scipy.special
from numpy.typing import NDArray

from ..model import Holstein
from .basis import counting
from .basis.sector import Sector, uniform_mode_shift
from .moments import scaling
from .result import Moments
from .state import GroundState
from .tasks import Task, momenta_to_compute, moments_of
from .workspace import Workspace


def uniform_mode_ladder(model: Holstein, tolerance: float = 1e-13) -> NDArray[np.float64]:
    """Poisson weights, of mean g²/N, with which one electron more or fewer excites j phonons of q = 0."""
    mean = model.g**2 / model.sites
    j = np.arange(int(mean + 10 * np.sqrt(mean) + 30))
    weights = np.exp(scipy.special.xlogy(j, mean) - mean - scipy.special.gammaln(j + 1))
    return weights[: np.flatnonzero(weights > tolerance)[-1] + 1]


def _scalings(work: Workspace) -> tuple[dict[int, float], float]:
    """The centre of H for each change of the electron number. One half width gives both the same resolution."""
    reached = work.planner.neighbours
    scalings = {
        change: scaling(work.model, [one for (_, c), one in reached.items() if c == change], work.basis.max_phonons)
        for _, change in reached
    }
    return {change: centre for change, (centre, _) in scalings.items()}, max(width for _, width in scalings.values())


def summed_moments(state: GroundState, sectors: list[int]) -> NDArray[np.float64]:
    """Moments of H as [(plus, minus), k, m], summed over a state and its mirror image in `sectors`. Collective."""
    work, model = state.work, state.work.model
    sources = momenta_to_compute(state, sectors, work.settings.selected("k", model), model.opposite_momenta().tolist())
    centres, half_width = _scalings(work)
    tasks = {
        (k, spin, change): Task(
            name=work.entry("spectrum", state.momentum, k, change, *([spin] if model.spinful else [])),
            filling=filling,
            start=functools.partial(Sector.transfer, k=k, change=change, spin=spin),
            scaling=(centres[change], half_width),
        )
        for k in sorted({k for ks in sources for k in ks})
        for (spin, change), filling in work.planner.neighbours.items()
    }
    found, summed = moments_of(state, tasks, "spectra"), np.zeros((2, len(sources), work.settings.moments))
    for spin, change in work.planner.neighbours:
        summed[int(change < 0)] += [sum(found[k, spin, change] for k in ks) for ks in sources]
    return summed / len(counting.distinct_spins(work.filling))


def frequency_moments(work: Workspace, moments: NDArray[np.float64], energy: float) -> Moments:
    """From moments of H to those of ω = E(Ne+1) − E0 for A⁺ and ω = E0 − E(Ne−1) for A⁻."""
    centres, half_width = _scalings(work)
    frequencies = {
        change: change * (centre + uniform_mode_shift(work.model, (sum(work.filling) + change,)) - energy)
        for change, centre in centres.items()
    }
    either = next(iter(frequencies.values()))
    return Moments(
        plus=moments[0],
        minus=moments[1] * (-1.0) ** np.arange(moments.shape[-1]),
        centre_plus=frequencies.get(1, either),
        centre_minus=frequencies.get(-1, either),
        half_width=half_width,
        ladder=uniform_mode_ladder(work.model),
        ladder_step=work.model.omega0,
    )
