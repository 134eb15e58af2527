"""The memory and the time of a Monte Carlo job are estimated by counting operations."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..model import Hamiltonian
from ..runtime import checks, threads
from ..runtime.memory import QMC_PROGRAM_BYTES
from ..runtime.records import Array, Cost
from .determinant.costs import fermions_of
from .determinant.diagnostics import worm_is_better
from .samplers import SAMPLERS, candidates
from .settings import QMCSettings
from .statistics import trotter
from .walkers.chains import MOST_GATHERED
from .walkers.chemical_potential import PROBES

LONG_PILOT = 30.0  # seconds
_LARGEST_EXPONENT = 100  # of one slice
_SHORT_JOB = 5.0  # seconds, below which any sampler will do
_MOST_DELAY = 3  # times the time of the best determinant sampler, beyond which the worm is passed over
_FEWEST_FOR_TARGET = (1024, 2048, 16_384)  # samples, however large the target: warnings ask for more of them
_SEARCHING = 1.1  # the time at a given density over that at its μ
_SCALING = 0.95  # the speed grows as this power of the walkers
_ANALYSIS = 0.2  # seconds
_MODEL_ERROR = 1.5  # the factor by which a range is widened
# The least, the usual and the most true time over the work by which a sampler is chosen. That work must stay as it
# is, or a seed would give other results. How long the worm stays open in a sample shows only in the run.
_PACE = {"lang-firsov": (0.7, 0.7, 0.7), "hmc": (0.58, 0.58, 0.58), "worm": (0.5, 0.8, 1.8)}


def pilot_settings(settings: QMCSettings, name: str) -> QMCSettings:
    """Return the settings of a sampler's short trial."""
    plain: dict[str, Any] = {"bins": 16, "conductivity": False, "response": False, "target_error": None}
    return replace(settings, sampler=name, **plain, **SAMPLERS[name].pilot)


def is_too_slow(of_worm: float, of_determinants: float) -> bool:
    """Tell whether the worm is passed over, since its samples would take far more seconds."""
    return of_worm > max(_MOST_DELAY * of_determinants, _SHORT_JOB)


def far_slower(model: Hamiltonian, settings: QMCSettings) -> float:
    """Return how many times the cost of the worm's sample rules another sampler out.

    At weak coupling, one trajectory tells as much of G as hundreds of the worm's sweeps.
    """
    return 300 if settings.dynamic and not worm_is_better(model, settings) else 10


def _run_seconds(model: Hamiltonian, settings: QMCSettings, name: str, samples: float, ranks: int) -> float:
    """Estimate the time of so many samples of one sampler, with its warm-up or its search for μ."""
    kind, walkers = SAMPLERS[name], ranks * threads.count()
    if kind.has_chains:
        samples += settings.chain_count(ranks) * settings.warmup
        walkers = min(walkers, settings.chain_count(ranks))
    elif settings.density is not None:
        samples += 256 * PROBES
    searching = 1 if settings.density is None else _SEARCHING
    return searching * samples * kind.sample_seconds(model, settings) / walkers**_SCALING


def _sampler_seconds(model: Hamiltonian, settings: QMCSettings, name: str, samples: float, ranks: int) -> float:
    """Estimate the time of a sampler's main run, and of those for the Trotter error."""
    kind, seconds = SAMPLERS[name], _run_seconds(model, settings, name, samples, ranks)
    if fraction := kind.trotter_fraction.get(settings.trotter):
        coarse = trotter.short_run(settings, trotter.coarse_slices(settings.slices))
        for short in [coarse] if kind.has_chains else [coarse, settings]:  # independent paths have both steps
            seconds += _run_seconds(model, short, name, max(fraction * samples, settings.bins), ranks)
    return seconds


def _times(model: Hamiltonian, settings: QMCSettings, name: str, ranks: int) -> list[float]:
    """Return the least, the likeliest and the most work of a sampler. Only a `target_error` makes them differ."""
    if settings.samples:
        return [_sampler_seconds(model, settings, name, settings.samples, ranks)] * 3
    needed = (np.array(SAMPLERS[name].noise) / (settings.target_error or 1)) ** 2
    return [_sampler_seconds(model, settings, name, n, ranks) for n in np.maximum(needed, _FEWEST_FOR_TARGET).tolist()]


def seconds(model: Hamiltonian, settings: QMCSettings, ranks: int) -> Array:
    """Estimate the least, the likeliest and the most time of a job. Its pilot runs may choose any likely sampler."""
    settings = replace(settings.with_step(model), fermions=fermions_of(model, settings.with_step(model)))
    times = {name: _times(model, settings, name, ranks) for name in _likely(model, settings)}
    piloted = [*times] if len(candidates(model, settings)) > 1 or settings.electrons is not None else []
    besides = _ANALYSIS + sum(
        np.array(_PACE[name])
        * _run_seconds(model, pilot_settings(settings, name), name, SAMPLERS[name].pilot["samples"], ranks)
        for name in piloted
    )
    if settings.samples and "worm" in times and len(times) > 1:
        slowest_other = max(own[1] for name, own in times.items() if name != "worm")
        if is_too_slow(times["worm"][1], slowest_other):
            del times["worm"]
    least, likeliest, most = np.transpose([np.multiply(own, _PACE[name]) for name, own in times.items()])
    if not settings.samples:  # the pilots choose whichever meets the target first
        return besides + np.array([least.min(), likeliest.min(), most.min()])
    return besides + np.array([least.min(), np.exp(np.log(likeliest).mean()), most.max()])


def working_memory(model: Hamiltonian, settings: QMCSettings, sampler: str, ranks: int) -> float:
    """Estimate the bytes on a rank. The bins exist in several copies while they are reduced and written."""
    kind, chains = SAMPLERS[sampler], settings.chain_count(ranks)
    own = math.ceil(chains / ranks) if kind.has_chains else threads.count()
    functions_of_tau = (1 if settings.dynamic or not kind.has_step else 0) + (2 if settings.response else 0)
    rows = 2 + settings.slices * functions_of_tau
    blocks = 2 * math.ceil(settings.bins / chains)
    copies = (7 * min(chains, settings.bins) + own) * blocks if kind.has_chains else (13 + 2 * own) * settings.bins
    if settings.trotter in kind.trotter_fraction:
        copies *= 2
    return (
        QMC_PROGRAM_BYTES
        + 8 * copies * (rows + 4) * model.volume * (1 if model.orbitals == 1 else 3 * model.orbitals)
        + kind.working_bytes(model, settings) * min(own, threads.count())
        + 4 * own * kind.chain_bytes(model, settings)
        + 4 * min((chains - own) * kind.chain_bytes(model, settings), MOST_GATHERED)
    )


def _likely(model: Hamiltonian, settings: QMCSettings) -> list[str]:
    """List the samplers that may run a job. On a ring the worm has no sign problem, and excludes any far slower one."""
    costs = {name: SAMPLERS[name].sample_seconds(model, settings) for name in candidates(model, settings)}
    of_worm = far_slower(model, settings) * costs.get("worm", math.inf)
    limit = max(of_worm, LONG_PILOT / 256) if model.is_chain else math.inf
    return [name for name, seconds in costs.items() if seconds <= limit]


def bytes_per_rank(model: Hamiltonian, settings: QMCSettings, ranks: int) -> float:
    settings = settings.with_step(model)
    return max(working_memory(model, settings, name, ranks) for name in _likely(model, settings))


def _require_short_step(model: Hamiltonian, settings: QMCSettings) -> None:
    """Refuse a Δτ at which a single slice of determinant QMC would overflow."""
    energy = model.half_bandwidth + 2 * model.polaron_shift + abs(settings.mu or 0)
    sliced = any(SAMPLERS[name].has_step for name in candidates(model, settings))
    if sliced and settings.step * (energy + abs(model.hubbard_u)) > _LARGEST_EXPONENT:
        raise checks.reject("qmc.dtau", settings.step, f"energies up to {energy:.3g} need a far smaller step")


def cost(model: Hamiltonian, settings: QMCSettings, ranks: int, memory: float) -> Cost:
    """Estimate the memory of a rank and the time of a job, unless its time step is far too long."""
    _require_short_step(model, settings.with_step(model))
    least, likeliest, most = seconds(model, settings, ranks).tolist()
    spread = (1.0, 1.0) if least == most else (least / likeliest / _MODEL_ERROR, most / likeliest * _MODEL_ERROR)
    return Cost(bytes_per_rank(model, settings, ranks), likeliest, spread=spread)
