"""Memory and time of a polaron job. Its basis grows until the tolerance is met, so the time is a fit to runs."""

import math
from typing import NamedTuple

import numpy as np

from ..model import Hamiltonian
from ..runtime import threads
from ..runtime.memory import MIB, QMC_PROGRAM_BYTES
from ..runtime.records import Array, Cost
from .moves import has_competing_states
from .settings import PolaronSettings
from .symmetry import turns_at, turns_at_bottom

_BYTES_PER_STATE = 420  # with its vectors, and the copy that is made when the arrays grow
_BYTES_PER_TERM = 30
_BYTES_OF_COMPETING_STATES = 600  # of two or three, with their work vectors
_FEWEST_STATES = 20_000
_AUTO_BYTES, _AUTO_WORK = 800 * MIB, 1e9  # for each momentum, with the tolerance "auto"
_AUTO_PRODUCT = 2e6  # the work of one Chebyshev step, for all orbitals
_ROUGH_MOVES = 1.6e6  # of all basis states of a start

_BYTES_PER_MOMENT = 8 * 3.6 * 3  # A has 2.6 points for each moment, and the result is gathered, stacked and stored

_SECONDS_TO_START, _SECONDS_OF_A_SURVEY, _SECONDS_OF_AN_EDGE = 0.3, 0.8, 0.2
_SECONDS_PER_MOVE, _SECONDS_PER_PRODUCT = 1.9e-7, 0.9e-9  # of a basis state through all stages; of a unit of work
_AUTO_SECONDS = 2.3  # that a momentum takes on average until the limits of "auto" end it
_AUTO_SPREAD, _SPREAD = (0.5, 2.2), (0.2, 5.0)  # of the time; the limits of "auto" narrow it
_SECONDS_PER_DISTANCE = 0.08  # for each site by which a chain's polaron keeps a loosely bound phonon away
_WITH_MASS = 1.8  # the time at the bottom of the band, over that of the energy alone
_SPECTRUM_STATES, _UNBOUND_STATES = 250_000, 180_000
_MESH = {1: 64, 2: 16, 3: 8}
_GIVEN_UP = {1: math.inf, 2: 3.5, 3: 1.1}  # the rise of the band, in units of ω0, from which no bound state is found
_GROWTH = {1: 0.141, 2: 0.217, 3: 0.254}


def _bytes_per_state(model: Hamiltonian) -> float:
    """More terms in H mean more matrix elements between the basis states."""
    terms = sum(len(branch.vertices) + 4 * len(branch.links) for branch in model.oscillators) / model.orbitals
    competing = _BYTES_OF_COMPETING_STATES if model.orbitals > 1 else 0
    return _BYTES_PER_STATE + _BYTES_PER_TERM * (terms - 1) + competing


def _side_by_side(model: Hamiltonian, settings: PolaronSettings, ranks: int) -> int:
    """Return how many momenta a rank holds at once."""
    return min(threads.count(), math.ceil((len(settings.vectors(model)) + 1) / ranks))


def _fixed_bytes(model: Hamiltonian, settings: PolaronSettings) -> float:
    """Beside its bases, every rank holds the program and the spectra of all momenta."""
    return QMC_PROGRAM_BYTES + _BYTES_PER_MOMENT * settings.moments * len(settings.vectors(model))


class Limits(NamedTuple):
    """How far the bases may grow."""

    states: int  # at one momentum
    rough_states: int  # of the starts
    spectrum_states: int
    work: float  # on one momentum, in the units of algebra.py


def _moves(model: Hamiltonian) -> float:
    """Return about how many neighbours a basis state has."""
    hops = 2 * len(model.unit_cell.bonds)
    of_phonons = sum((2 + 2 * model.modulates_hopping) * len(b.vertices) + 4 * len(b.links) for b in model.oscillators)
    return (hops + of_phonons) / model.orbitals


def _work_per_state(model: Hamiltonian) -> float:
    """Return that of a product with H, in the units of algebra.py."""
    return 4 + _moves(model) / 4


def limits(model: Hamiltonian, settings: PolaronSettings, ranks: int, memory: float) -> Limits:
    """Return what each thread has room for, and with the tolerance "auto" also time."""
    is_auto, each = settings.tolerance == "auto", memory - _fixed_bytes(model, settings)
    each = min(each / _side_by_side(model, settings, ranks), _AUTO_BYTES if is_auto else math.inf)
    states = int(min(each / _bytes_per_state(model) / settings.electrons**0.5, 2**29))  # a pair has more edges
    rough = _ROUGH_MOVES / max(_moves(model), 8) / settings.electrons / min(model.orbitals, 3)
    spectrum = min(
        _SPECTRUM_STATES, states // 2, _AUTO_PRODUCT / model.orbitals / _work_per_state(model) if is_auto else math.inf
    )
    return Limits(states, min(states, max(int(rough), 8000)), int(spectrum), _AUTO_WORK if is_auto else math.inf)


def _rises(model: Hamiltonian, electrons: int, k: Array) -> Array:
    """Return about how far the band would have risen at Cartesian momenta without its continuum, in units of ω0."""
    cell, omega = model.unit_cell, model.lowest_frequency
    levels = cell.bands(cell.zone_grid(_MESH[cell.dimensions]))
    if electrons * model.polaron_shift > 0.85 * (levels.mean() - levels.min()):  # it is trapped
        return np.zeros(len(k))
    phonons = np.mean(model.polaron_shift * omega / (levels - levels.min() + omega) ** 2)
    return np.maximum(cell.bands(k / electrons)[:, 0] - levels.min(), 0) * electrons / omega / (1 + 2 * phonons)


def _states(model: Hamiltonian, electrons: int, rises: Array, tolerance: float) -> Array:
    """Return the size of the basis without its turns, e⁴/tolerance^p. The power is fitted to 190 random models."""
    shift = max(model.polaron_shift, 1e-3 * model.hopping)
    power = _GROWTH[model.dimensions] * (shift / model.lowest_frequency) ** 0.39 * _moves(model) ** 0.14
    power *= (model.half_bandwidth / shift) ** 0.18 * 1.77 ** (electrons - 1)
    powers = power * np.exp(np.minimum(rises, 1.2) * (0.25 if model.dimensions == 1 else 0.51))
    return np.exp(np.minimum(4 - powers * math.log(tolerance), 30))


def _seconds_near_continuum(model: Hamiltonian, rises: Array) -> Array:
    """Return the further time on a chain, whose polaron stays bound however near its continuum it comes.

    Beyond a rise of 1 it holds a phonon at a distance of about t(rise − 1)/E_p, and the basis must reach that far.
    Phonons on bonds and competing states may bind it far more loosely, which takes all the work that "auto" allows.
    """
    if model.dimensions > 1:
        return np.zeros(len(rises))
    distances = model.half_bandwidth / 2 * np.maximum(rises - 1, 0) / max(model.polaron_shift, 1e-3 * model.hopping)
    is_loose = (model.modulates_hopping or has_competing_states(model)) & (rises > 1)
    return np.where(is_loose, _AUTO_SECONDS, np.minimum(_SECONDS_PER_DISTANCE * distances, _AUTO_SECONDS))


def _searches(model: Hamiltonian, settings: PolaronSettings, most: int) -> tuple[Array, Array]:
    """Return the states and the seconds at the bottom of the band, and then at each other momentum."""
    momenta = np.pi * np.unique(settings.vectors(model), axis=0)
    momenta = momenta[momenta.any(axis=1) | (not model.has_nodeless_polaron)]
    rises = np.r_[0, _rises(model, settings.electrons, momenta)]
    states = _states(model, settings.electrons, rises, settings.goal)
    if model.has_local_phonons and settings.electrons == 1:  # the mass has its digits whatever the tolerance
        states[0] = max(states[0], min(_states(model, 1, rises[:1], 3e-7)[0], 1e6))
    states /= [len(turns) for turns in (turns_at_bottom(model), *(turns_at(model, k) for k in momenta))]
    states = np.minimum(np.where(rises > _GIVEN_UP[model.dimensions], _UNBOUND_STATES, states), most)
    seconds = _SECONDS_PER_MOVE * (settings.electrons * _moves(model) + 8) * states
    if has_competing_states(model):  # which stay near the continuum
        seconds = seconds * np.where(rises > 1, 10, 1) + 0.2
    if settings.tolerance == "auto":
        states, seconds = states * np.minimum(_AUTO_SECONDS / seconds, 1), np.minimum(seconds, _AUTO_SECONDS)
    seconds[0] *= _WITH_MASS
    seconds = np.maximum(seconds, _seconds_near_continuum(model, rises))
    return states, seconds


def cost(model: Hamiltonian, settings: PolaronSettings, ranks: int, memory: float) -> Cost:
    fixed, side_by_side = _fixed_bytes(model, settings), _side_by_side(model, settings, ranks)
    least = fixed + _bytes_per_state(model) * settings.electrons**0.5 * _FEWEST_STATES * side_by_side
    allowed, count = limits(model, settings, ranks, max(memory, least)), len(settings.vectors(model))
    states, seconds = _searches(model, settings, allowed.states)
    spectrum_states, workers = allowed.spectrum_states, ranks * threads.count()
    each = _SECONDS_PER_PRODUCT * settings.moments / 2 * model.orbitals * spectrum_states * _work_per_state(model)
    each += _SECONDS_OF_AN_EDGE * any(branch.disperses for branch in model.oscillators)
    start = _SECONDS_TO_START + _SECONDS_OF_A_SURVEY * (not model.has_nodeless_polaron) * (model.dimensions - 0.7)
    start += _SECONDS_PER_MOVE * _moves(model) * spectrum_states * bool(settings.moments)
    total = start + max(seconds.sum() / workers, seconds.max()) + each * math.ceil(count / workers)
    held = max(np.sort(states)[-side_by_side:].sum(), spectrum_states * bool(settings.moments))
    needed = max(min(fixed + _bytes_per_state(model) * float(held), memory), least)
    return Cost(needed, float(total), grows=True, spread=_AUTO_SPREAD if settings.tolerance == "auto" else _SPREAD)
