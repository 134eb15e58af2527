"""Memory and time of matrix-product states. The stages go on until the tolerance is met, so these are guesses."""

import math

from ..model import Hamiltonian
from ..runtime import threads
from ..runtime.memory import PROGRAM_BYTES
from ..runtime.records import Cost
from ..runtime.refinement import Stop
from .accuracy import GROWTH, SHORT_CHAIN, Accuracy, at_level, likely_stage, schedule_for
from .chain import Chain, chain_of, opened
from .dynamics import fourier
from .dynamics.correlations import Sizes, electron_correlators, response_correlators, thermal_origins
from .dynamics.current import Current
from .dynamics.thermal_noise import is_sampled
from .ground import initial_states
from .settings import MPSSettings
from .tensors.state import Kind

_BYTES_PER_NUMBER = 16 * 8  # a state, its next step, its checkpoint, and the ground states of all stages
_SECONDS_PER_GATE, _SECONDS_PER_LOCAL_STATE = 3.5e-5, 5e-7  # the second for each state of the gate's sites
_SECONDS_PER_NUMBER = 2.5e-9  # for each unit of √χ
_FILLED_FROM, _LEAST_FILLED = 32, 0.2  # cells from which an evolution fills its bonds; and its least share of that work
_SECONDS_PER_UPDATE, _SWEEPS = 3.6e-4, 3  # of DMRG at a small bond dimension
_SECONDS_OF_SAMPLES = 6e-4  # for each oscillator of the thermofield and each time, over the square of the tolerance
_START = 0.3  # seconds
_SPREAD, _FIXED_SPREAD = (0.3, 3.5), (0.4, 2.5)  # of the time: a stage more or less; or at a given bond dimension
_WARM = 1.6  # thermal phonons often need a part of a further stage for A(k,ω)
_HARD_SEARCH = 2.5  # how much longer a ground state takes among symmetry sectors, or with heavy carriers


def _bond_dimension(chain: Chain, settings: MPSSettings, accuracy: Accuracy) -> float:
    """A short chain, or one with few electrons, does not fill its bonds."""
    model, electrons = chain.model, sum(settings.filling(chain.model))
    movers = min(electrons, model.spins * model.volume - electrons) + (8 if settings.beta else 1)
    return min(accuracy.bond_dimension, 2.0 ** min(len(chain.kinds) / 2 * model.spins, 4 + movers))


def _ground_bond_dimension(chain: Chain, accuracy: Accuracy) -> float:
    """The Schmidt weights of a short chain's ground state fall so fast that each stage keeps only a few more."""
    is_short = chain.model.dimensions == 1 and chain.model.supercell.shape[0] < _FILLED_FROM
    return 32 + 8 * accuracy.stage if is_short else math.inf


def _phonon_states(chain: Chain, accuracy: Accuracy) -> float:
    model = chain.model
    on_bonds = max(model.polaron_shift - model.site_polaron_shift, 0) / model.highest_frequency
    reach = math.sqrt(model.huang_rhys_factor + on_bonds) * (1 + model.spins) / 2 + 0.3
    return min(reach**2 + (3 + accuracy.stage) * reach + 2, accuracy.phonon_states)


def _local_states(chain: Chain, accuracy: Accuracy) -> list[float]:
    phonon_states = _phonon_states(chain, accuracy)
    return [phonon_states if kind is Kind.OSCILLATOR else len(kind.value) for kind in chain.kinds]


def _numbers(chain: Chain, settings: MPSSettings, accuracy: Accuracy) -> float:
    """Guess the numbers in one state. The charge cuts each tensor into blocks."""
    states = sum(_local_states(chain, accuracy))
    return states * _bond_dimension(chain, settings, accuracy) ** 2 / 3.0**chain.model.spins


def _bytes_for(chain: Chain, numbers: float, phonon_states: float) -> float:
    """Guess the memory for states of that many numbers. A gate between two oscillators is as large as many tensors."""
    disperses = any(branch.disperses for branch in chain.model.oscillators)
    gates = threads.count() * numbers / len(chain.kinds) * (phonon_states if disperses else 4)
    return PROGRAM_BYTES + _BYTES_PER_NUMBER * (numbers + gates) + 64 * chain.model.volume**2


def next_accuracy(
    chain: Chain,
    settings: MPSSettings,
    schedule: list[Accuracy],
    level: float,
    sizes: Sizes,
    memory: float,
    stride: float = 1.0,
) -> Accuracy | Stop:
    """Return the accuracy `stride` stages beyond a level whose states had these sizes, or else why there is none."""
    if level + 1 >= len(schedule):
        return Stop.LAST_STEP if settings.bond_dimension == "auto" else Stop.CAP
    if _bytes_for(chain, GROWTH**stride * sizes.numbers, sizes.phonon_states + 2) > memory:
        return Stop.MEMORY if stride <= 1 else next_accuracy(chain, settings, schedule, level, sizes, memory)
    return at_level(schedule, level + stride)


def _evolutions(chain: Chain, settings: MPSSettings) -> list[float]:
    """Return the work of each task of a stage, in evolutions of an added electron."""
    if settings.wants_mobility:
        return [2.0] * len(thermal_origins(chain))
    filling = settings.filling(chain.model)[: chain.model.spins]
    has_removal = any(filling) and not chain.is_half_filled(filling)  # where A⁻ follows from A⁺
    correlators = [each for each in electron_correlators(chain, filling) if has_removal or each.gain > 0]
    if settings.response:
        correlators += response_correlators(chain, filling)
    reference = 0.3 if any(filling) else 0.0
    work = [*(1.0 for correlator in correlators for _ in correlator.origins), reference]
    work = work if settings.wants_photoemission else []
    if settings.conductivity:  # it ends when a wave reaches the ends, and has samples of its own
        own, usual = (fourier.FourierTransform.of(chain.model, settings, 0.0, flag).time for flag in (True, False))
        reach = math.inf if Current(chain, filling).is_whole else chain.model.supercell.shape[0] / 2
        fraction = min(reach / (fourier.fastest_speed(chain.model) * own[-1] + 1e-300), 1) * len(own) / len(usual)
        work += [fraction, reference * fraction]
    return work


def _search_effort(chain: Chain, settings: MPSSettings) -> float:
    """Return the time of a ground state over that on a simple chain. An empty or a thermal lattice needs none.

    Ladders and several bands need further starts and the search for an orthogonal state, and heavy carriers need
    converged eigenproblems. Phonons that hop widen the MPO, and entangle the oscillators.
    """
    filling = settings.filling(chain.model)[: chain.model.spins]
    if settings.beta or not any(filling):
        return 0.0
    is_hard = initial_states.may_have_sectors(chain) or initial_states.is_heavy(chain, filling)
    disperses = any(branch.disperses for branch in chain.model.oscillators)
    return (_HARD_SEARCH if is_hard else 1.0) * (1 + disperses)


def _entanglement(chain: Chain, settings: MPSSettings) -> float:
    """Return by how much a Fermi sea on a long chain multiplies the work, as measured from 32 to 128 sites."""
    model, electrons = chain.model, sum(settings.filling(chain.model))
    if electrons <= 1 or model.supercell.shape[0] <= SHORT_CHAIN:
        return 1.0
    filling = electrons / model.spins / model.volume
    return (0.55 + 4.5 * min(filling, 1 - filling)) * math.sqrt(min(model.supercell.shape[0], 128) / 64)


def _seconds(chain: Chain, settings: MPSSettings, accuracy: Accuracy, ranks: int, search_effort: float) -> float:
    places = len(chain.kinds)
    size = _numbers(chain, settings, accuracy) / places * math.sqrt(_bond_dimension(chain, settings, accuracy))
    searches = (6, 3, 1 if settings.resolution else 3, 1)[min(accuracy.stage, 3)]
    weight = 1.4 if chain.model.spinful else 0.5 if accuracy.is_dilute else 1
    used = min(_ground_bond_dimension(chain, accuracy) / _bond_dimension(chain, settings, accuracy), 1)
    sweep = 2 * places * weight * (_SECONDS_PER_UPDATE + 4 * _SECONDS_PER_NUMBER * size * used**2.5)
    seconds = search_effort * _SWEEPS * sweep * math.ceil(searches / (ranks * threads.count()))
    if settings.resolution:
        work, samples = _evolutions(chain, settings), len(fourier.FourierTransform.of(chain.model, settings, 0.0).time)
        steps = samples * len(accuracy.trotter_fractions) * max(sum(work) / ranks, *work)
        steps *= _WARM if settings.beta and not settings.wants_mobility else 1
        filled = min(max(chain.model.supercell.shape[0] / _FILLED_FROM, _LEAST_FILLED), 1)
        size *= weight * filled * _entanglement(chain, settings) / threads.count() ** 0.6
        states = _local_states(chain, accuracy)
        local = sum(math.prod(states[place] for place in gate.places) for gate in chain.gates)
        of_gate = _SECONDS_PER_GATE + _SECONDS_PER_NUMBER * size
        seconds += steps * (len(chain.gates) * of_gate + _SECONDS_PER_LOCAL_STATE * local)
    return seconds


def _plan(model: Hamiltonian, settings: MPSSettings) -> tuple[Chain, MPSSettings, list[Accuracy]]:
    """Return the chain, the completed settings, and the stages that a typical job needs."""
    settings = settings.completed(model)
    schedule = schedule_for(settings, model)
    chain = chain_of(opened(model), settings, schedule[1])
    last = likely_stage(settings, model)
    if schedule[0].is_dilute and (settings.tolerance or 0) > 0.02:
        last = max(last - 1, 1)
    return chain, settings, schedule[: last + 1] if settings.bond_dimension == "auto" else schedule


def _bytes(chain: Chain, settings: MPSSettings, accuracy: Accuracy) -> float:
    return _bytes_for(chain, _numbers(chain, settings, accuracy), _phonon_states(chain, accuracy))


def cost(model: Hamiltonian, settings: MPSSettings, ranks: int, memory: float) -> Cost:
    chain, settings, schedule = _plan(model, settings)
    grows, needed = settings.bond_dimension == "auto", _bytes(chain, settings, schedule[-1])
    needed = max(min(needed, memory), _bytes(chain, settings, schedule[1])) if grows else needed
    if settings.wants_mobility and is_sampled(chain.model, settings):
        times = len(fourier.FourierTransform.of(chain.model, settings, 0.0).time)
        error = min(max(settings.tolerance or 0, 0.08), 0.2)  # the drift, and the fewest samples, set these bounds
        seconds = _SECONDS_OF_SAMPLES * len(chain.oscillators) * times * len(thermal_origins(chain)) / error**2
        return Cost(needed, _START + seconds / ranks, grows=grows, spread=_SPREAD)
    effort = _search_effort(chain, settings)
    seconds = _START + sum(_seconds(chain, settings, accuracy, ranks, effort) for accuracy in schedule)
    return Cost(needed, seconds, grows=grows, spread=_SPREAD if grows else _FIXED_SPREAD)
