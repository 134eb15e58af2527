"""Memory and time of a Monte Carlo job, from counting alone."""

import math

from .. import checks
from ..errors import InputError
from ..memory import QMC_PROGRAM_BYTES, size_text
from ..model import Holstein
from ..settings import QMCSettings
from .lattice import padded

_LARGEST_EXPONENT = 100  # of one slice


def _chunks(model: Holstein, settings: QMCSettings, sampler: str) -> int:
    shift = max((settings.mu if settings.mu is not None else -math.inf) + model.polaron_energy, 0)
    growth = settings.beta * (model.half_bandwidth + shift + (sampler == "hmc") * 1.3 * model.polaron_energy)
    return 1 if growth <= 17 else min(math.ceil(growth / 12), settings.slices)


def sample_seconds(model: Holstein, settings: QMCSettings, sampler: str) -> float:
    """On one core of the processor in docs/performance.md, within a factor of two or so."""
    volume, slices, chunks = model.volume, settings.slices, _chunks(model, settings, sampler)
    reals = volume * (2 * padded(volume, complex) if sampler == "lang-firsov" else padded(volume, float))
    per_entry = 0.04e-9 * volume if settings.propagator == "exact" else 0.2e-9 * model.dimensions
    sweep, dense = slices * reals * (per_entry + 0.1e-9), 0.08e-9 * volume * reals * max(volume / 40, 1)
    current = settings.conductivity * (6 * sweep + 12 * chunks * dense)
    if sampler == "lang-firsov":
        projections = 1 if settings.electrons is None else volume + 1
        algebra = projections * dense * (4 + (chunks - 1) * (16 if settings.dynamic else 4))
        return 12e-9 * slices * volume + (1 + bool(settings.dynamic)) * sweep + algebra + current
    overhead = 15e-6 + 10e-9 * slices * volume
    forces, moves = (
        3 + 1.5 * volume**0.25 * (0.3 + min(model.lambda_, 2)),
        2 + 0.35 * min(volume, 32) * min(model.lambda_, 1),
    )
    force, weight = overhead + 3.5 * sweep + 9 * chunks * dense, overhead + sweep + 3 * chunks * dense
    return 1.3 * ((forces + 1) * force + moves * weight) + current


def _samplers(settings: QMCSettings) -> list[str]:
    return ["lang-firsov", "hmc"] if settings.sampler == "auto" else [settings.sampler]


def seconds(model: Holstein, settings: QMCSettings, ranks: int) -> float:
    """For sampler = "auto", that of the slower one."""
    sampler, walkers = _samplers(settings)[-1], ranks
    samples = settings.samples * (1.0 if settings.density is None else 1.5)
    if sampler == "hmc":
        samples += (settings.chains or ranks) * 2 * settings.warmup
        walkers = min(ranks, settings.chains or ranks)
    return 3 + samples * sample_seconds(model, settings, sampler) / walkers


def bytes_per_rank(model: Holstein, settings: QMCSettings) -> float:
    """The bins exist in several copies while they are reduced, analysed and written."""
    volume, slices, sizes = model.volume, settings.slices, []
    measurement = 8 * (2 + slices * bool(settings.dynamic)) * volume
    for sampler in _samplers(settings):
        chains = settings.chains or 1
        bins = 15 * settings.bins if sampler == "lang-firsov" else 7 * (2 * (settings.bins + chains) + chains)
        matrices = (2 if sampler == "lang-firsov" else 1) * (14 + 6 * _chunks(model, settings, sampler))
        sizes.append(bins * measurement + 8 * matrices * volume**2 + 200 * slices * volume + 40 * slices**2)
    return QMC_PROGRAM_BYTES + max(sizes)


def require_fit(model: Holstein, settings: QMCSettings, memory: float) -> None:
    settings.check_against(model)
    energy = model.half_bandwidth + 2 * model.polaron_energy + abs(settings.mu or 0)
    if settings.dtau * energy > _LARGEST_EXPONENT:
        raise checks.reject("qmc.dtau", settings.dtau, f"energies up to {energy:.3g} need a far smaller step")
    if (needed := bytes_per_rank(model, settings)) > memory:
        raise InputError(
            f"model.sites = {model.sites}, qmc.bins = {settings.bins} and qmc.beta / qmc.dtau = {settings.slices} need "
            f"{size_text(needed)} on each rank, but {size_text(memory)} is free. Lower them, or run fewer ranks a node."
        )
