"""One Markov chain of hybrid Monte Carlo on the phonon displacements, with exact Fourier acceleration.

The slices are B_l = diag(e^{Δτ(a x_l + μ)}) κ with a = √2 g ω0 √(tanh y / y) and y = ω0Δτ/2, which makes the atomic
limit exact. In the principal components u of x − x̄ the free motion is a rotation, and only the fermions kick.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...model import Holstein
from ...runtime.compiled import kernel
from ..settings import QMCSettings
from . import kernels
from .lattice import Array, hopping_tables, probes
from .paths import principal_components
from .unpacking import measurement_size

_LENGTH = np.pi / 2  # of a trajectory on average: a free mode then forgets its start
_MOST_STEPS = 100
_ACCEPTANCE = 0.8
_NO_DENSITIES, _NO_VALUES = np.empty((0, 0)), np.empty(0)


class Action:
    """−log of the probability of u [mode, site] is u²/2 + potential(u). x̄ belongs to the density `guess`."""

    def __init__(self, model: Holstein, settings: QMCSettings, guess: float) -> None:
        self.model, self.settings, self.guess, self.mu = model, settings, guess, 0.0
        half_step = model.omega0 * settings.step / 2
        coupling = math.sqrt(2 * math.tanh(half_step) / half_step) * model.g * model.omega0 * settings.step
        self._to_field = coupling * principal_components(model.omega0, settings.beta, settings.slices)
        self._from_densities = np.roll(self._to_field, 1, axis=0).T.copy()  # slice l acts on the density at l + 1
        self.displacement = float(self._to_field[:, 0].sum())  # of the uniform mode by one electron
        self._kernel = kernel(kernels.evaluate_field, "_current" if settings.conductivity else "")
        self._tables = (
            settings.step * model.half_bandwidth,
            hopping_tables(model, settings.step, settings.propagator),
            tuple(probes(model, float, bool(settings.dynamic), settings.conductivity)),
        )

    def _log_weight(self, u: Array, densities: Array, values: Array) -> complex:
        field = self._to_field @ u
        field += self.settings.step * self.mu + self.guess * self.displacement * self._to_field[0, 0]
        np.minimum(field, 500, out=field)  # only a trajectory that has blown up gets here
        conductivity = self.settings.conductivity or None
        return complex(self._kernel(field, np.exp(field), *self._tables, densities, values, conductivity))

    def potential(self, u: Array, densities: Array = _NO_DENSITIES) -> float:
        return self.guess * self.displacement * float(u[0].sum()) - self._log_weight(u, densities, _NO_VALUES).real

    def potential_and_force(self, u: Array) -> tuple[float, Array]:
        densities = np.empty_like(u)
        potential = self.potential(u, densities)
        return potential, self._from_densities @ (densities - self.guess)

    def measure(self, u: Array) -> tuple[float, Array]:
        """The sign of the weight, and the measurement."""
        values = np.zeros(measurement_size(self.model, self.settings, float))
        return math.copysign(1, math.cos(self._log_weight(u, _NO_DENSITIES, values).imag)), values


def integrate(action: Action, u: Array, momentum: Array, step: float, steps: int) -> tuple[Array, Array, float, float]:
    """Leapfrog with exact rotations. Returns u, its momentum, and the potential before and after."""
    before, force = action.potential_and_force(u)
    after, phase_space = before, u + 1j * momentum
    for index in range(steps):
        phase_space.imag += force * (step if index else step / 2)
        phase_space *= complex(math.cos(step), -math.sin(step))
        after, force = action.potential_and_force(phase_space.real.copy())
    return phase_space.real.copy(), phase_space.imag + force * (step / 2), before, after


def _probability(log_ratio: Any) -> float:
    return math.exp(min(log_ratio, 0)) if math.isfinite(log_ratio) else 0.0


@dataclass
class Chain:
    u: Array
    age: int = 0  # trajectories so far
    step: float = 0.3
    reflection_rate: float = 0.1  # how often each global move was accepted during warm-up
    swap_rate: float = 0.1

    def _trajectory(self, action: Action, generator: np.random.Generator, settling: bool) -> tuple[float, float]:
        """Returns the probability of acceptance, and the potential at the end."""
        steps = min(math.ceil(_LENGTH / self.step), _MOST_STEPS)
        step = min(_LENGTH / steps, self.step) * generator.uniform(0.7, 1.3)
        momentum = generator.standard_normal(self.u.shape)
        u, final_momentum, before, after = integrate(action, self.u, momentum, step, steps)
        free = np.vdot(self.u, self.u) + np.vdot(momentum, momentum) - np.vdot(u, u)
        probability = _probability((free - np.vdot(final_momentum, final_momentum)) / 2 + before - after)
        if generator.random() < probability or (settling and math.isfinite(after)):
            self.u = u
            return probability, after
        return probability, before

    def _global_moves(self, action: Action, generator: np.random.Generator, potential: float) -> list[float]:
        """Reflect a site's path between its empty and its occupied well, or swap those of two neighbours.

        A move that is seldom accepted is seldom tried, and the tries are capped, since each costs a determinant.
        Returns the mean acceptance of each kind.
        """
        model, rates = action.model, []
        wells = min(model.polaron_energy / max(model.half_bandwidth, 1e-300), 1)
        for swapping, rate in enumerate((self.reflection_rate, self.swap_rate)):
            tries = max(math.ceil(min(model.volume, 32) / (8 if swapping else 4) * wells * min(rate / 0.1, 1)), 1)
            accepted = 0.0
            for site, direction, chance in generator.random((tries, 3)):
                here, u = int(site * model.volume), self.u.copy()
                if swapping:
                    stride = model.sites ** int(direction * model.dimensions)
                    position = here // stride % model.sites
                    there = here + stride * ((position + 1) % model.sites - position)
                    u[:, here], u[:, there] = self.u[:, there], self.u[:, here]
                else:
                    u[:, here] *= -1
                    u[0, here] += action.displacement * (1 - 2 * action.guess)
                proposed = action.potential(u)
                probability = _probability((np.vdot(self.u, self.u) - np.vdot(u, u)) / 2 + potential - proposed)
                accepted += probability / tries
                if chance < probability:
                    self.u, potential = u, proposed
            rates.append(accepted)
        return rates

    def update(self, action: Action, generator: np.random.Generator, tuning: bool) -> float:
        """One trajectory and its global moves. Returns the trajectory's probability of acceptance."""
        probability, potential = self._trajectory(action, generator, settling=tuning and self.age < 5)
        reflections, swaps = self._global_moves(action, generator, potential)
        self.age += 1
        if tuning:
            gain = max((self.age + 3) ** -0.7, 0.02)
            self.step = min(self.step * math.exp(gain * (probability - _ACCEPTANCE)), _LENGTH / 2)
            self.reflection_rate += gain * (reflections - self.reflection_rate)
            self.swap_rate += gain * (swaps - self.swap_rate)
        return probability
