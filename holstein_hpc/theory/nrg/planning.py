"""The memory and the time of DMFT at a density."""

import math

from ...runtime import threads
from ...runtime.memory import PROGRAM_BYTES
from ...runtime.records import Cost
from .problem import TOLERANCE, Accuracy, Problem

_LONGEST = 45.0  # seconds of one core for one iteration, at the default tolerance
_SPREAD = 0.45, 2.8  # of the time, since the states and the iterations show only during the run
_WHOLE = {1: 0.75, 2: 1.45}  # by the spins, the time of the whole calculation over the `seconds` of its last iteration
_USUAL_STATES = 4  # times the first
_POWER = {1: 0.48, 2: 0.7}  # by the spins, with which they grow for slower phonons


def _shells(problem: Problem, accuracy: Accuracy) -> float:
    return 2 + 2 * math.log(7 * (problem.model.half_bandwidth + problem.energy) / problem.finest, accuracy.ratio)


def seconds(problem: Problem, accuracy: Accuracy) -> float:
    """Estimate the time of one iteration on one core."""
    spins, hundreds = problem.model.spins, accuracy.states / 100
    return (
        accuracy.shifts * _shells(problem, accuracy) * 1e-3 * spins**1.5 * (1 + 0.7 * hundreds**2 + 0.06 * hundreds**3)
    )


def needed_bytes(problem: Problem, accuracy: Accuracy) -> float:
    """Each thread holds the eigenvectors of all shells, and each rank the matrices that take Σ off the real axis."""
    of_thread = (12 * _shells(problem, accuracy) + 100) * max(accuracy.states, problem.phonon_states(None)) ** 2
    return PROGRAM_BYTES + threads.count() * of_thread + 70 * len(problem.grid) ** 2


def is_affordable(problem: Problem, accuracy: Accuracy, memory: float) -> bool:
    longest = _LONGEST * max(TOLERANCE / problem.tolerance, 1) ** 1.5
    return seconds(problem, accuracy) < longest and needed_bytes(problem, accuracy) < memory


def cost(problem: Problem, momenta: int, ranks: int, memory: float) -> Cost:
    """Slow and thermal phonons need more states. How many shows only during the run."""
    slowness = max(problem.model.half_bandwidth / (4 * problem.omega0), 1) * (1 + 1 / (problem.beta * problem.omega0))
    factor = (
        _USUAL_STATES
        * math.sqrt(TOLERANCE / problem.tolerance)
        * slowness ** (_POWER[problem.model.spins] * bool(problem.g))
    )
    usual = problem.first_accuracy.with_states(max(factor, 2))
    while usual.states > 3 * problem.first_accuracy.states and not is_affordable(problem, usual, memory):
        usual = usual.with_states(0.8)
    workers = min(ranks * threads.count(), usual.shifts)
    of_spectra = 80 * momenta * 4 * len(problem.grid)
    time = 0.8 + _WHOLE[problem.model.spins] * seconds(problem, usual) / workers**0.9
    return Cost(needed_bytes(problem, usual) + of_spectra, time, grows=True, spread=_SPREAD)
