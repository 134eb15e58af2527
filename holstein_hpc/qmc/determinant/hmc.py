"""One Markov chain of hybrid Monte Carlo on the phonon displacements, with exact Fourier acceleration.

In the principal components of the path the free motion is a rotation, and only the fermions kick.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...model import Holstein
from ...runtime.records import Array
from . import hirsch
from .action import NO_FIELD, Action
from .costs import trajectory_stretch

_LENGTH = np.pi / 2  # of a trajectory on average: a free mode then forgets its start
_MOST_STEPS = 100
_ACCEPTANCE = 0.8


def integrate(
    action: Action, u: Array, momentum: Array, step: float, steps: int, s: Array = NO_FIELD
) -> tuple[Array, Array, float, float]:
    """Leapfrog with exact rotations. Returns u, its momentum, and the potential before and after."""
    before, force = action.potential_and_force(u, s)
    after, phase_space = before, u + 1j * momentum
    for index in range(steps):
        phase_space.imag += force * (step if index else step / 2)
        phase_space *= complex(math.cos(step), -math.sin(step))
        after, force = action.potential_and_force(phase_space.real.copy(), s)
    return phase_space.real.copy(), phase_space.imag + force * (step / 2), before, after


def neighbour(model: Holstein, site: Any, axis: int, step: int = 1) -> Any:
    stride = model.sites**axis
    position = site // stride % model.sites
    return site + stride * ((position + step) % model.sites - position)


def _probability(log_ratio: Any) -> float:
    return math.exp(min(log_ratio, 0)) if math.isfinite(log_ratio) else 0.0


@dataclass
class Chain:
    u: Array
    s: Array  # Hirsch's field [slice, site]; empty without a U
    age: int = 0  # trajectories so far
    step: float = 0.3
    reflection_rate: float = 0.1  # how often each global move was accepted during warm-up
    swap_rate: float = 0.1

    def _trajectory(self, action: Action, generator: np.random.Generator, settling: bool) -> tuple[float, float]:
        """Returns the probability of acceptance, and the potential at the end."""
        length = _LENGTH * trajectory_stretch(action.model, action.settings)
        steps = min(math.ceil(length / self.step), _MOST_STEPS)
        step = min(length / steps, self.step) * generator.uniform(0.7, 1.3)
        momentum = generator.standard_normal(self.u.shape)
        u, final_momentum, before, after = integrate(action, self.u, momentum, step, steps, self.s)
        free = np.vdot(self.u, self.u) + np.vdot(momentum, momentum) - np.vdot(u, u)
        probability = _probability((free - np.vdot(final_momentum, final_momentum)) / 2 + before - after)
        if generator.random() < probability or (settling and math.isfinite(after)):
            self.u = u
            return probability, after
        return probability, before

    def _try(self, action: Action, u: Array, s: Array, potential: float, chance: float) -> tuple[float, float]:
        """Metropolis. Returns the probability of acceptance, and the potential at the end."""
        proposed = action.potential(u, s)
        probability = _probability((np.vdot(self.u, self.u) - np.vdot(u, u)) / 2 + potential - proposed)
        if chance >= probability:
            return probability, potential
        self.u, self.s = u, s
        return probability, proposed

    def _rearranged(self, sites: Any) -> tuple[Array, Array]:
        return self.u.take(sites, axis=1), self.s.take(sites, axis=1) if self.s.size else self.s

    def _reflected(self, action: Action, site: int, choice: float) -> tuple[Array, Array]:
        """About the middle between the empty and the full well. A repulsion makes a well of single occupancy too."""
        u, s, model = self.u.copy(), self.s.copy(), action.model
        ends = (1, 2, 3)[int(3 * choice)] if model.hubbard_u > 0 else model.spins  # the two occupations added
        u[:, site] *= -1
        u[0, site] += action.displacement * (ends - 2 * action.guess)
        if model.hubbard_u < 0:
            s[:, site] *= -1
        return u, s

    def _global_moves(self, action: Action, generator: np.random.Generator, potential: float) -> list[float]:
        """Reflect a site's path between two wells, or swap those of two neighbours.

        A move that is seldom accepted is seldom tried, and the tries are capped, since each costs a determinant.
        Returns the mean acceptance of each kind.
        """
        model, rates = action.model, []
        wells = min(model.spins * model.polaron_energy / max(model.half_bandwidth, 1e-300), 1)
        for swapping, rate in enumerate((self.reflection_rate, self.swap_rate)):
            tries = max(math.ceil(min(model.volume, 32) / (8 if swapping else 4) * wells * min(rate / 0.1, 1)), 1)
            accepted = 0.0
            for site, direction, chance in generator.random((tries, 3)):
                here = int(site * model.volume)
                if swapping:
                    order, there = np.arange(model.volume), neighbour(model, here, int(direction * model.dimensions))
                    order[here], order[there] = there, here
                    proposal = self._rearranged(order)
                else:
                    proposal = self._reflected(action, here, direction)
                probability, potential = self._try(action, *proposal, potential, chance)
                accepted += probability / tries
            rates.append(accepted)
        if model.spinful and generator.random() < 0.5:  # a shift by one site leads to the other checkerboard
            axis, step = int(generator.integers(model.dimensions)), int(generator.choice([-1, 1]))
            self._try(
                action,
                *self._rearranged(neighbour(model, np.arange(model.volume), axis, step)),
                potential,
                generator.random(),
            )
        return rates

    def update(self, action: Action, generator: np.random.Generator, tuning: bool) -> float:
        """One trajectory and its global moves. Returns the trajectory's probability of acceptance."""
        probability, potential = self._trajectory(action, generator, settling=tuning and self.age < 5)
        reflections, swaps = self._global_moves(action, generator, potential)
        if self.s.size:
            hirsch.sweep(action, self.u, self.s, generator)
        self.age += 1
        if tuning:
            gain = max((self.age + 3) ** -0.7, 0.02)
            self.step = min(self.step * math.exp(gain * (probability - _ACCEPTANCE)), _LENGTH / 2)
            self.reflection_rate += gain * (reflections - self.reflection_rate)
            self.swap_rate += gain * (swaps - self.swap_rate)
        return probability
