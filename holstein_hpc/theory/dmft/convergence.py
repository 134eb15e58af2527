"""DMFT at ever higher accuracy, until the self-energy meets the tolerance. Every function is collective.

The kept states are doubled with only two shifts, which is cheap. All shifts then give the result, and a coarser
discretisation its error. Each of these is self-consistent, so that an error counts as the loop amplifies it.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...linalg.extrapolation import geometric_tail
from ...runtime.records import Array
from ...runtime.refinement import Stop, refine
from . import planning
from .loop import Loop
from .problem import Accuracy
from .state import State

log = logging.getLogger(__name__)

ROUGH = 5.0  # the looseness of a loop that only prepares another
_TRUNCATION = 0.5  # its share of the tolerance
_FASTEST, _SLOWEST = 1 / 3, 0.7  # by which its error may be taken to fall as the states are doubled
_COARSER = 1.5  # the power of Λ that tells the error of the discretisation, which is at least of second order in ln Λ
_FINER, _LEAST_RATIO = 0.75, 1.7
_LOST = 5  # tolerances by which Σ still changes, where more accuracy would not help
_COLDER, _COLDEST = 20.0, 8000.0
_INCOHERENT = 0.02  # of Im Σ(iπT): the scattering at the Fermi level above which a metal has not reached T = 0


class Variation(NamedTuple):
    """Two solutions whose difference, times the `factor`, estimates one error of the result."""

    factor: float
    state: State
    other: State


@dataclass(frozen=True)
class Converged:
    loop: Loop
    accuracy: Accuracy
    state: State
    truncation: Variation
    discretisation: Variation

    @property
    def iteration(self) -> Variation:
        return Variation(self.state.gain / 2, self.state, self.state.before)

    @property
    def has_converged(self) -> bool:
        """Whether the last change of Σ is within the tolerance. What is left of it counts in the errors."""
        return bool(self.state.residuals[-1] < self.loop.problem.tolerance)

    def error_of(self, function: Callable[[State], Any], with_iteration: bool = True) -> Array:
        """Return the error of any function of a solution. The input of the last iteration has only its Σ."""
        variations = (self.truncation, self.discretisation, self.iteration)[: 2 + with_iteration]
        return np.sum([factor * np.abs(function(one) - function(other)) for factor, one, other in variations], axis=0)

    def part(self, variation: Variation) -> float:
        return variation.factor * self.loop.distance(variation.state, variation.other)

    @property
    def mismatch(self) -> float:
        """This is the distance between the μ of the impurity and that of the lattice, which would be equal."""
        loop, state = self.loop, self.state
        if loop.problem.density is not None:
            return abs(loop.mu(state) - (state.impurity_mu or 0.0))
        if state.is_gapped:  # then the density does not tell μ
            return 0.0
        filling = state.density / loop.problem.model.spins
        return abs(loop.lattice.fermi_level(state.weights, filling) - loop.fermi_level(state))

    @property
    def error(self) -> float:
        """This is the relative error of Σ on the imaginary axis."""
        return sum(map(self.part, (self.truncation, self.discretisation, self.iteration)))


def few_shifts(accuracy: Accuracy) -> Accuracy:
    return replace(accuracy, shifts=2)


def _is_incoherent(loop: Loop, state: State) -> bool:
    """Tell whether the temperature that stands for T = 0 is still too high, for a metal or for its few carriers."""
    if state.is_gapped:
        return False
    lattice, temperature = loop.lattice, 1 / loop.problem.beta
    first, second = -(lattice.grid.cauchy(1j * np.pi * temperature * np.array([1, 3])) @ state.weights).imag
    filling = state.density / loop.problem.model.spins
    thermal = -temperature * lattice.bands.green(lattice.zeta(state.weights, loop.fermi_level(state))[0]).imag
    scatters = 1.5 * first - second / 2 > _INCOHERENT * (first + np.pi * temperature)
    return bool(scatters or thermal * (1 + first / (np.pi * temperature)) > 0.1 * min(filling, 1 - filling))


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
    accuracy: Accuracy
    start: State
    share: float = _TRUNCATION


def _truncated(loop: Loop, step: _Step) -> tuple[Accuracy, Variation]:
    """Double the kept states until their error is within its share. Return them with that error."""
    states = [loop.converged("truncation", step.start, few_shifts(step.accuracy), ROUGH / 2)]

    def doubled(accuracy: Accuracy) -> Variation:
        states.append(loop.converged("truncation", states[-1], few_shifts(accuracy)))
        changes = [loop.distance(one, other) for one, other in zip(states[1:], states, strict=False)][-2:]
        fall = geometric_tail(changes, _FASTEST, _SLOWEST, 1e-300).fall if len(changes) > 1 else 0.6
        return Variation(fall / (1 - fall), states[-1], states[-2])

    def is_met(variation: Variation) -> bool:
        return variation.factor * loop.distance(variation.state, variation.other) < step.share * loop.problem.tolerance

    refined = refine(
        step.accuracy.with_states(2),
        doubled,
        is_met=is_met,
        finer=lambda accuracy, _: accuracy.with_states(2),
        fits=lambda accuracy: planning.is_affordable(loop.problem, accuracy, loop.session.memory),
    )
    return refined.step, refined.outcome


def _solved(loop: Loop, step: _Step) -> Converged:
    accuracy, truncation = _truncated(loop, step)
    if loop.session.comm.rank == 0:
        log.info("DMFT: %s", accuracy)
    state = loop.converged("main", truncation.state, accuracy, steps=range(2, 16))
    coarser = replace(accuracy.with_ratio(_COARSER), shifts=accuracy.shifts // 2)
    other = loop.converged("discretisation", state, coarser, ROUGH / 2, range(1, 8))
    return Converged(loop, accuracy, state, truncation, Variation(1 / (_COARSER**2 - 1), state, other))


def converged(loop: Loop, rough: State) -> Converged:
    problem = loop.problem

    def finer(_: _Step, found: Converged) -> _Step | Stop:
        """Refine what has the larger error. The search for the states starts again from the same number."""
        accuracy, of_truncation = found.accuracy, found.part(found.truncation)
        if found.state.residuals[-1] > _LOST * problem.tolerance:
            return Stop.LAST_STEP
        if of_truncation > found.part(found.discretisation):
            return _Step(accuracy, found.truncation.state, of_truncation / problem.tolerance)
        if accuracy.with_ratio(_FINER).ratio < _LEAST_RATIO:
            return Stop.LAST_STEP
        return _Step(accuracy.with_ratio(_FINER).with_states(0.75), found.truncation.state)

    return refine(
        _Step(problem.first_accuracy, rough),
        lambda step: _solved(loop, step),
        is_met=lambda found: found.error < problem.tolerance,
        finer=finer,
        fits=lambda step: planning.is_affordable(problem, step.accuracy.with_states(2), loop.session.memory),
    ).outcome
