"""Moments of A⁺(k,ω) and A⁻(k,ω); of one spin and orbital, averaged over all."""

import functools
import itertools
import logging
from collections.abc import Iterable

import numpy as np
import scipy.special
from numpy.typing import NDArray

from ...model import Hamiltonian
from ...runtime.records import Array
from ..basis import counting
from ..basis.bounds import uniform_mode_shift
from ..basis.modes import phonon_modes
from ..basis.sector import Sector
from ..ground.state import GroundState
from ..ground.workspace import Workspace
from ..result import Moments
from .scaling import Scaling, rigorous_scaling, tight_scaling
from .tasks import Eigenstate, Task, momenta_to_compute, moments_of

log = logging.getLogger(__name__)

_RAREST, _MOST_RUNGS = 1e-13, 2048
_GAUSSIAN_FROM = 1e4  # the mean of a Poisson distribution


def _poisson(mean: float) -> tuple[Array, Array]:
    """The numbers that matter and their weights. Of a very wide distribution, evenly spaced ones stand for the rest."""
    reach = 10 * np.sqrt(mean) + 30
    if mean < _GAUSSIAN_FROM:
        numbers = np.arange(max(int(mean - reach), 0), int(mean + reach), dtype=float)
        return numbers, np.exp(scipy.special.xlogy(numbers, mean) - mean - scipy.special.gammaln(numbers + 1))
    offsets = np.linspace(-reach, reach, _MOST_RUNGS)
    return mean + offsets, scipy.special.softmax(-(offsets**2) / (2 * mean))


def _merged(weights: Array, energies: Array, spacing: float) -> tuple[Array, Array]:
    """Rungs that lie within one `spacing` become one, with their weight and their mean energy."""
    group = np.unique(np.rint(energies / spacing), return_inverse=True)[1]
    summed = np.bincount(group, weights).astype(float)
    return summed, np.bincount(group, weights * energies) / summed


def _with_mode(weights: Array, energies: Array, poisson: Array, steps: Array, resolution: float) -> tuple[Array, Array]:
    """A ladder on each of whose rungs stands that of a further mode."""
    if len(weights) * len(steps) <= 50 * _MOST_RUNGS:
        return np.outer(weights, poisson).ravel(), np.add.outer(energies, steps).ravel()
    spacing, ladder = max(resolution / 4, float(np.ptp(energies) + np.ptp(steps)) / 2**14), (np.empty(0), np.empty(0))
    for weight, energy in zip(weights, energies, strict=True):  # all at once, they would be millions
        ladder = _merged(np.r_[ladder[0], weight * poisson + 1e-100], np.r_[ladder[1], energy + steps], spacing)
    return ladder


def uniform_mode_ladder(model: Hamiltonian, resolution: float) -> tuple[Array, Array]:
    """The weights and energies with which one electron more or fewer excites the separated modes.

    Each has a Poisson distribution, of mean g²/V in the plain model. A ladder with thousands of rungs keeps only as
    many as the `resolution` of the spectra can tell apart.
    """
    weights, energies = np.ones(1), np.zeros(1)
    for mode in phonon_modes(model).separated:
        numbers, poisson = _poisson((mode.coupling / mode.frequency) ** 2)
        weights, energies = _with_mode(weights, energies, poisson, numbers * mode.frequency, resolution)
        kept = (weights > _RAREST) | (energies == abs(mode.frequency) * np.arange(len(energies)))
        kept[np.flatnonzero(weights > _RAREST)[-1] + 1 :] = False
        weights, energies = weights[kept], energies[kept]
        if len(weights) > _MOST_RUNGS:
            weights, energies = _merged(weights + 1e-300, energies, max(resolution / 4, np.ptp(energies) / 2**14))
    return weights, energies


def _tasks(state: Eigenstate, momenta: Iterable[int], scaling: Scaling) -> dict[tuple[int, int, int, int], Task]:
    work, model, kind = state.work, state.work.model.bulk, "sharp" if scaling.tight else "spectrum"
    return {
        (k, spin, change, orbital): Task(
            name=work.entry(kind, state.label, k, change, *[spin] * model.spinful, *[orbital] * (model.orbitals > 1)),
            filling=filling,
            start=functools.partial(Sector.transfer, k=k, change=change, spin=spin, orbital=orbital),
            scaling=(scaling.centres[change], scaling.half_width),
        )
        for k in momenta
        for (spin, change), filling in work.planner.neighbours.items()
        for orbital in range(model.orbitals)
    }


def summed_moments(state: Eigenstate, sectors: list[int], scaling: Scaling) -> NDArray[np.float64]:
    """Moments of H as [(plus, minus), k, m], summed over a state and its mirror image in `sectors`. Collective."""
    work, model = state.work, state.work.model.bulk
    sources = momenta_to_compute(
        state.work, state.momentum, sectors, work.settings.selected("k", model), model.opposite_momenta().tolist()
    )
    found = moments_of(state, _tasks(state, sorted({k for ks in sources for k in ks}), scaling), "spectra")
    summed = np.zeros((2, len(sources), work.settings.moments))
    for (spin, change), orbital in itertools.product(work.planner.neighbours, range(model.orbitals)):
        summed[int(change < 0)] += [sum(found[k, spin, change, orbital] for k in ks) for ks in sources]
    return summed / len(counting.distinct_spins(work.filling)) / model.orbitals


def spectral_moments(work: Workspace, states: dict[GroundState, list[int]], energy: float) -> Moments:
    """Averaged over the ground states. A job that has begun with the rigorous bounds keeps them. Collective."""
    rigorous, degeneracy = rigorous_scaling(work), sum(map(len, states.values()))
    momenta = range(len(work.model.momenta()))
    entries = [task.name for state in states for task in _tasks(state, momenta, rigorous).values()]
    begun = any(work.session.load(name, work.session.comm) for name in entries)
    for scaling in [rigorous] if begun else [tight_scaling(work), rigorous]:
        summed = np.sum([summed_moments(state, sectors, scaling) for state, sectors in states.items()], axis=0)
        if not np.isnan(summed).any():
            return frequency_moments(work, summed / degeneracy, scaling, energy)
        log.info("The moments grow: starting again with wider bounds.")
    raise RuntimeError("Chebyshev moments grow although the spectral bounds are rigorous.")


def frequency_moments(work: Workspace, moments: NDArray[np.float64], scaling: Scaling, energy: float) -> Moments:
    """From moments of H to those of ω = E(Ne+1) − E0 for A⁺ and ω = E0 − E(Ne−1) for A⁻."""
    frequencies = {
        change: change * (centre + uniform_mode_shift(work.model, (sum(work.filling) + change,)) - energy)
        for change, centre in scaling.centres.items()
    }
    either = next(iter(frequencies.values()))
    ladder, shifts = uniform_mode_ladder(work.model, np.pi * scaling.half_width / moments.shape[-1])
    step = float(shifts[1]) if len(shifts) > 1 and shifts[1] > 0 else work.model.oscillators[0].omega0
    return Moments(
        plus=moments[0],
        minus=moments[1] * (-1.0) ** np.arange(moments.shape[-1]),
        centre_plus=frequencies.get(1, either),
        centre_minus=frequencies.get(-1, either),
        half_width=scaling.half_width,
        ladder=ladder,
        ladder_step=step,
        ladder_shifts=None if np.allclose(shifts, step * np.arange(len(shifts)), rtol=1e-12, atol=0) else shifts,
    )
