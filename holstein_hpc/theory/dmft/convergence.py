"""DMFT at ever higher accuracy, until the self-energy meets the tolerance. Every function is collective.

The kept states are doubled with only two shifts, which is cheap. All shifts then give the result, and a coarser
discretisation its error. Each of these is self-consistent, so that an error counts as the loop amplifies it.
"""

import itertools
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...linalg.extrapolation import geometric_tail
from ...runtime.records import Array
from ...runtime.refinement import Stop, refine
from ..nrg import planning
from ..nrg.problem import Accuracy
from .loop import Loop
from .state import State

log = logging.getLogger(__name__)

ROUGH = 2.0  # the looseness of a loop that only prepares another
_FEW, _SOME = range(1, 10), range(1, 25)  # iterations from a start that is nearly right
_TRUNCATION = 0.5  # its share of the tolerance
_FASTEST, _SLOWEST = 1 / 3, 0.7  # by which its error may be taken to fall as the states are doubled
_FURTHER = 0.45  # and the fastest fall that is trusted beyond the last doubling
_COARSER = 1.5  # the power of Λ that tells the error of the discretisation, which is at least of second order in ln Λ
_FINER, _LEAST_RATIO = 0.75, 1.7
_BARE = 0.25  # of zt: even without Σ, the discretisation moves the impurity's μ in proportion to this
_LOST = 5  # tolerances by which Σ still changes, where more accuracy would not help
_COLDER, _COLDEST = 20.0, 8000.0
_INCOHERENT = 0.03  # the change of the mass between the lowest frequencies, above which a metal is not yet cold


class Variation(NamedTuple):
    """Two solutions whose difference, times the `factor`, estimates one error of the result."""

    factor: float
    state: State
    other: State

    def size(self, loop: Loop) -> float:
        """Return that error of Σ on the imaginary axis, relative to Σ."""
        return self.factor * loop.distance(self.state, self.other)


@dataclass(frozen=True)
class Converged:
    loop: Loop
    accuracy: Accuracy
    state: State
    truncation: Variation
    discretisation: Variation

    @cached_property
    def iteration(self) -> Variation:
        return Variation(self.state.gain / 2, self.state, self.loop.last_input(self.state))

    @property
    def is_self_consistent(self) -> bool:
        """Whether the last change of Σ is within the tolerance. What is left of it counts in the errors."""
        return bool(self.state.residuals[-1] < self.loop.problem.tolerance)

    def error_of(self, function: Callable[[State], Any], with_iteration: bool = True) -> Array:
        """Return the error of any function of a solution. The input of the last iteration has only its Σ."""
        variations = (self.truncation, self.discretisation, self.iteration)[: 2 + with_iteration]
        return np.sum([factor * np.abs(function(one) - function(other)) for factor, one, other in variations], axis=0)

    @cached_property
    def mismatch(self) -> float:
        """This is the distance between the μ of the impurity and that of the lattice, which would be equal."""
        loop, state = self.loop, self.state
        if loop.problem.density is not None:
            return abs(loop.mu(state) - (state.impurity_mu or 0.0))
        model, filling = loop.problem.model, state.density / loop.problem.model.spins
        of_level = loop.lattice.fermi_level(state.weights, filling, state.fermi_level) - state.fermi_level
        # In a gap and beyond the bands, the density does not tell μ.
        of_density = filling - loop.lattice.filling(state.weights, state.fermi_level)
        return min(abs(of_level), abs(of_density) * 4 * model.half_bandwidth)

    @property
    def error(self) -> float:
        """This is the relative error of Σ on the imaginary axis. A large mismatch shows what its parts have missed."""
        parts = [variation.size(self.loop) for variation in (self.truncation, self.discretisation, self.iteration)]
        size = max(self.loop.probes.size(self.state), _BARE * self.loop.problem.model.half_bandwidth)
        return max(math.hypot(*parts), self.mismatch / size)


def few_shifts(accuracy: Accuracy) -> Accuracy:
    return replace(accuracy, shifts=2)


def _is_incoherent(loop: Loop, state: State) -> bool:
    """Tell whether the temperature that stands for T = 0 is still too high, for a metal or for its few carriers."""
    if state.is_gapped:
        return False
    lattice, temperature = loop.lattice, 1 / loop.problem.beta
    frequencies = np.pi * temperature * np.array([1, 2, 4])
    # These differences leave out the small constant that the truncation adds to Im Σ.
    mass, warmer = 1 - np.diff((lattice.grid.cauchy(1j * frequencies) @ state.weights).imag) / np.diff(frequencies)
    filling = state.density / loop.problem.model.spins
    thermal = -temperature * lattice.bands.green(lattice.zeta(state.weights, state.fermi_level)[0]).imag
    return bool(abs(mass - warmer) > _INCOHERENT * mass or thermal * mass > 0.1 * min(filling, 1 - filling))


def first_solution(loop: Loop, start: State) -> tuple[Loop, State]:
    """Return a rough solution. For T = 0 the temperature is lowered until it no longer matters, hence the new loop."""
    while True:
        problem = loop.problem
        state = loop.converged("main", start, few_shifts(problem.first_accuracy), ROUGH)
        if problem.given_beta or problem.coldness >= _COLDEST or not _is_incoherent(loop, state):
            return loop, state
        loop = Loop.of(replace(problem, coldness=problem.coldness * _COLDER), loop.session)
        start = replace(state, weights=loop.lattice.grid.binned(problem.grid.omega, state.weights))


@dataclass(frozen=True)
class _Step:
    accuracy: Accuracy  # with the fewest states that are tried
    start: State


def _truncated(loop: Loop, step: _Step) -> tuple[Accuracy, Variation]:
    """Return the kept states with which the error of the truncation is within its share, and that error.

    It falls as a power of their number. So they are doubled until less than one more doubling is needed.
    """
    problem, memory = loop.problem, loop.session.memory
    is_first = step.accuracy == problem.first_accuracy
    states = [step.start if is_first else loop.converged("truncation", step.start, few_shifts(step.accuracy), ROUGH)]

    def doubled(accuracy: Accuracy) -> tuple[Accuracy, Variation]:
        states.append(loop.converged("truncation", states[-1], few_shifts(accuracy), ROUGH, _SOME))
        changes = [loop.distance(state, before) for before, state in itertools.pairwise(states[-3:])]
        fall = geometric_tail(changes, _FASTEST, _SLOWEST, 1e-300).fall if len(changes) > 1 else _SLOWEST
        factor = fall / (1 - fall)
        excess = factor * changes[-1] / (_TRUNCATION * problem.tolerance)
        doublings = math.log(max(1.02 * excess, 1), 1 / max(fall, _FURTHER))
        more = accuracy.with_states(2 ** min(doublings, 1))
        if len(changes) > 1 and doublings < 1 and planning.is_affordable(problem, more, memory):
            accuracy, factor = more, factor * max(fall, _FURTHER) ** doublings
        return accuracy, Variation(factor, states[-1], states[-2])

    return refine(
        step.accuracy.with_states(2),
        doubled,
        is_met=lambda outcome: outcome[1].size(loop) < _TRUNCATION * problem.tolerance,
        finer=lambda accuracy, _: accuracy.with_states(2) if loop.is_at_rest(states[-1], ROUGH) else Stop.LAST_STEP,
        fits=lambda accuracy: planning.is_affordable(problem, accuracy, memory),
    ).outcome


def _solved(loop: Loop, step: _Step) -> Converged:
    accuracy, truncation = _truncated(loop, step)
    if loop.session.comm.rank == 0:
        log.info("DMFT: %s", accuracy)
    # The last iteration starts from half of the shifts, so that its change holds the error of their number too.
    prepared = loop.converged("main", truncation.state, replace(accuracy, shifts=accuracy.shifts // 2), 2 * ROUGH, _FEW)
    state = loop.converged("main", prepared, accuracy, ROUGH, _FEW)
    coarser = replace(accuracy.with_ratio(_COARSER), shifts=accuracy.shifts // 2)
    other = loop.converged("discretisation", state, coarser, ROUGH, range(1, 3))
    return Converged(loop, accuracy, state, truncation, Variation(1 / (_COARSER**2 - 1), state, other))


def converged(loop: Loop, rough: State) -> Converged:
    problem = loop.problem

    def finer(_: _Step, found: Converged) -> _Step | Stop:
        """The states have met their share if they can, so what is left to refine is the discretisation."""
        accuracy, is_lost = found.accuracy, found.state.residuals[-1] > _LOST * problem.tolerance
        if is_lost or found.truncation.size(loop) > _TRUNCATION * problem.tolerance:
            return Stop.LAST_STEP
        if accuracy.with_ratio(_FINER).ratio < _LEAST_RATIO:
            return Stop.LAST_STEP
        return _Step(accuracy.with_ratio(_FINER).with_states(0.4), found.truncation.state)

    return refine(
        _Step(problem.first_accuracy, rough),
        lambda step: _solved(loop, step),
        is_met=lambda found: found.error < problem.tolerance,
        finer=finer,
        fits=lambda step: planning.is_affordable(problem, step.accuracy.with_states(4), loop.session.memory),
    ).outcome
