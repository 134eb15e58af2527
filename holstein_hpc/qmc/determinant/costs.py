"""The time and the memory of the determinant samplers are estimated by counting operations.

These seconds choose the sampler, and qmc/planning.py scales them to the processor of docs/performance.md.
"""

import math

import numpy as np

from ...model import Hamiltonian
from ..settings import QMCSettings
from .lattice import padded
from .matrices import LARGE

_MARGIN = 2.0
_HYBRID_GROWTH = 1.3  # the most by which a displaced well adds to the growth of a slice, in units of E_p


def _chunks(model: Hamiltonian, settings: QMCSettings, well: float) -> int:
    """Estimate the chunks of the stabilisation. A displaced site adds `well` times E_p to the growth rate."""
    shift = max((settings.mu if settings.mu is not None else -math.inf) + model.site_polaron_shift, 0)
    growth = settings.beta * (model.half_bandwidth + shift + well * model.polaron_shift)
    return 1 if growth <= 17 else min(math.ceil(growth / 12), settings.slices)


def _operation_seconds(
    model: Hamiltonian, settings: QMCSettings, reals: int, chunks: int
) -> tuple[float, float, float]:
    """Return the seconds of a sweep through the slices, a matrix product and the current, for `reals` entries."""
    volume = model.volume
    bonds = len(model.unit_cell.bonds) / model.orbitals * (2 if model.modulates_hopping else 1)
    per_entry = 0.04e-9 * volume if settings.propagator == "exact" else 0.2e-9 * bonds
    sweep, product = settings.slices * reals * (per_entry + 0.1e-9), 0.08e-9 * volume * reals
    return sweep, product, 6 * sweep + 12 * chunks * product if settings.conductivity else 0.0


def lang_firsov_seconds(model: Hamiltonian, settings: QMCSettings) -> float:
    volume, chunks = model.volume, _chunks(model, settings, 0)
    sweep, product, current = _operation_seconds(model, settings, 2 * volume * padded(volume, complex), chunks)
    projections = 1 if settings.electrons is None else volume + 1
    algebra = projections * product * (4 + (chunks - 1) * (16 if settings.dynamic else 4))
    kernels = 12e-9 * settings.slices * volume + (2 if settings.dynamic else 1) * sweep + algebra + current
    return (1.1 if model.is_chain else 1.7) * kernels + 4e-6 * projections


def fermions_of(model: Hamiltonian, settings: QMCSettings) -> str:
    """Resolve fermions = "auto" to the faster method, with a margin for the noise of the random vectors."""
    if settings.fermions != "auto":
        return settings.fermions
    if settings.lack_of_iterative(model):
        return "dense"
    is_faster = _MARGIN * _iterative_seconds(model, settings) < _determinant_seconds(model, settings)
    return "iterative" if is_faster else "dense"


def hybrid_seconds(model: Hamiltonian, settings: QMCSettings) -> float:
    return (_iterative_seconds if fermions_of(model, settings) == "iterative" else _determinant_seconds)(
        model, settings
    )


def _relative_length(model: Hamiltonian, beta: float) -> float:
    """Guess the length of a trajectory in units of π/2. Cold polarons move slowly, and many pairs order slowly."""
    large = model.dimensions > 1 and model.volume > 4**model.dimensions
    if not (large and model.spinful) or model.hubbard_u:
        return min(max(model.spins * beta * model.site_polaron_shift / 8, 1), 2.5)
    return 1 + 3 * min(4 * model.site_polaron_shift / (model.half_bandwidth or 1), 1) ** 3


def _forces(model: Hamiltonian, beta: float) -> float:
    """Estimate the force evaluations in one trajectory."""
    return 3 + 1.5 * model.volume**0.25 * (0.3 + min(model.coupling_ratio, 2)) * _relative_length(model, beta)


def _iterative_seconds(model: Hamiltonian, settings: QMCSettings) -> float:
    """Estimate the time of a sample. The iterations grow as 1/gap, and the gap is πT plus what phonons open."""
    gap = np.pi / settings.beta + 0.3 * math.sqrt(model.potential_variance(settings.beta))
    iterations = 10 + 10 * (model.half_bandwidth + 2 * model.polaron_shift) / gap
    iterations *= math.exp(min(settings.step * model.half_bandwidth / 2, 2.2) ** 2)  # for a long step
    numbers, bonds = (settings.slices + 4) * model.volume, len(model.unit_cell.bonds) / model.orbitals
    solve = 150e-6 + numbers * (
        iterations * (0.7e-9 + 0.35e-9 * bonds) + 10e-9 + 40e-9 * bonds * model.modulates_hopping
    )
    forces = _forces(model, settings.beta)
    # Each segment of a trajectory begins and ends with exact solves.
    solves = 2.6 * forces + 25 + 20 * _relative_length(model, settings.beta)
    return 3e-3 + solve * solves + 3e-6 * numbers * (1 + bonds * model.modulates_hopping)


def _field_seconds(model: Hamiltonian, settings: QMCSettings) -> float:
    """Estimate the time from a path to the factors of its slices. Dispersing phonons need Fourier transforms."""
    cells, bonds = model.supercell.cells, len(model.unit_cell.bonds) * model.modulates_hopping
    seconds = 8e-6 + settings.slices * (3e-9 * model.volume + 20e-9 * cells * bonds)
    for branch in model.oscillators:
        seconds += 0 if branch.is_local else 40e-6
        seconds += 80e-6 + 170e-9 * settings.slices * cells * branch.count if branch.disperses else 0
    return seconds


def _determinant_seconds(model: Hamiltonian, settings: QMCSettings) -> float:
    volume, chunks = model.volume, _chunks(model, settings, model.spins * _HYBRID_GROWTH)
    sweep, product, current = _operation_seconds(model, settings, volume * padded(volume, float), chunks)
    forces = _forces(model, settings.beta)
    updates = 2 + min(volume, 32) * (0.35 * min(model.coupling_ratio, 1) + 0.5 * (model.hubbard_u > 0))
    updates += min(volume, 32) / 4 * (model.distant_attraction > 0)
    force, weight = 3.5 * sweep + 9 * chunks * product, sweep + 3 * chunks * product
    rough = force if volume < LARGE else 3.5 * sweep + (12 * math.ceil(chunks / 3) - 8) * product
    of_spin = 1.35 * (2 * force + (forces - 1) * rough + updates * weight) + 2 * current
    if model.hubbard_u:
        of_spin += settings.slices * (30e-6 + 6 * product + weight / 3)
    if settings.response:
        of_spin += 2 * force + 5e-9 * settings.slices * volume**2
    in_python = 0.55e-3 * (1 + model.modulates_hopping + 2 * settings.response)
    fields = (2 * forces + updates + 4) * _field_seconds(model, settings)
    return in_python + fields + (2 if model.hubbard_u > 0 else 1) * of_spin


def _working_bytes(model: Hamiltonian, settings: QMCSettings, well: float) -> float:
    matrices = 14.0 + 6 * _chunks(model, settings, well)
    columns = model.supercell.cells * (sum(branch.count for branch in model.oscillators) + len(model.unit_cell.bonds))
    matrices += 3 * columns / model.volume + 8 * model.modulates_hopping * len(model.unit_cell.bonds)
    return 8 * matrices * model.volume**2 + 200 * settings.slices * columns + 40 * settings.slices**2


def lang_firsov_bytes(model: Hamiltonian, settings: QMCSettings) -> float:
    return 2 * _working_bytes(model, settings, 0)


def hybrid_bytes(model: Hamiltonian, settings: QMCSettings) -> float:
    if fermions_of(model, settings) == "iterative":
        bonds = len(model.unit_cell.bonds) if model.modulates_hopping else 0
        return 45 * path_bytes(model, settings) * model.orbitals * (1 + 2 * bonds)
    matrices = 8 * settings.slices if settings.response else 0
    return _working_bytes(model, settings, model.spins * _HYBRID_GROWTH) + 8 * matrices * model.volume**2


def path_bytes(model: Hamiltonian, settings: QMCSettings) -> float:
    return (
        8 * settings.slices * (model.supercell.cells * sum(branch.count for branch in model.oscillators) + model.volume)
    )
