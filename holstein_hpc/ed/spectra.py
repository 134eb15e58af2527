"""Moments of A⁺(k,ω) and A⁻(k,ω), computed side by side on groups of ranks."""

import numpy as np
import scipy.special
from numpy.typing import NDArray

from ..model import Holstein
from ..runtime.parallel import share_out, split
from .basis import counting
from .basis.sector import PhononSpace, uniform_mode_shift
from .moments import chebyshev_moments, finished_moments, scaling
from .result import Moments
from .state import GroundState
from .workspace import Workspace

Task = tuple[int, int]  # the index of k, and the change of the electron number


def uniform_mode_ladder(model: Holstein, tolerance: float = 1e-13) -> NDArray[np.float64]:
    """Poisson weights, of mean g²/N, with which one electron more or fewer excites j phonons of q = 0."""
    mean = model.g**2 / model.sites
    j = np.arange(int(mean + 10 * np.sqrt(mean) + 30))
    weights = np.exp(scipy.special.xlogy(j, mean) - mean - scipy.special.gammaln(j + 1))
    return weights[: np.flatnonzero(weights > tolerance)[-1] + 1]


def _scalings(work: Workspace) -> tuple[dict[int, float], float]:
    """The centre of H for each change of the electron number. One half width gives both the same resolution."""
    electrons = work.settings.electrons
    scalings = {n - electrons: scaling(work.model, n, work.basis.max_phonons) for n in work.planner.neighbours}
    return {change: centre for change, (centre, _) in scalings.items()}, max(width for _, width in scalings.values())


def _compute(state: GroundState, tasks: list[Task]) -> dict[Task, NDArray[np.float64]]:
    work, session = state.work, state.work.session
    names = {task: work.entry("spectrum", state.momentum, *task) for task in tasks}
    found = {task: moments for task in tasks if (moments := finished_moments(work, names[task])) is not None}
    pending = [task for task in tasks if task not in found]
    if not pending:
        return found
    state.ensure_converged()
    centres, half_width = _scalings(work)
    costs = [counting.row_layout(work.model.sites, work.settings.electrons + change)[0] for _, change in pending]
    groups = work.planner.for_spectra(len(pending)).groups
    owners = share_out(costs, groups)
    computed = {}
    with split(session.comm, groups) as (index, group):
        sector = state.sector_on(PhononSpace(work.basis, group))
        x = state.fetch(sector, index in owners)
        label = f"Chebyshev moments: {len(pending)} spectra on {groups} group(s) of ranks"
        with session.phase(label, sum(costs) * work.settings.moments):
            for (k, change), owner in zip(pending, owners, strict=True):
                if owner == index and x is not None:
                    name, centre = names[k, change], centres[change]
                    computed[k, change] = chebyshev_moments(
                        work, *sector.transfer(x, k, change), centre, half_width, name
                    )
    for share in session.comm.allgather(computed):
        found |= share
    return found


def summed_moments(state: GroundState, sectors: list[int]) -> NDArray[np.float64]:
    """Moments of H as [(plus, minus), k, m], summed over a state and its mirror image in `sectors`. Collective.

    The image at −K has at k the spectrum that the state has at −k.
    """
    model, settings = state.work.model, state.work.settings
    selected, opposite = settings.selected("k", model), model.opposite_momenta().tolist()
    if counting.opposite_sector(model, settings.electrons, state.momentum) == state.momentum:
        sources = [[min(k, opposite[k])] for k in selected]
    else:
        sources = [[k, opposite[k]][: len(sectors)] for k in selected]
    changes = [n - settings.electrons for n in state.work.planner.neighbours]
    found = _compute(state, sorted({(k, change) for ks in sources for k in ks for change in changes}))
    summed = np.zeros((2, len(selected), settings.moments))
    for change in changes:
        summed[int(change < 0)] = [sum(found[k, change] for k in ks) for ks in sources]
    return summed


def frequency_moments(work: Workspace, moments: NDArray[np.float64], energy: float) -> Moments:
    """From moments of H to those of ω = E(Ne+1) − E0 for A⁺ and ω = E0 − E(Ne−1) for A⁻."""
    centres, half_width = _scalings(work)
    frequencies = {
        change: change * (centre + uniform_mode_shift(work.model, work.settings.electrons + change) - energy)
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
