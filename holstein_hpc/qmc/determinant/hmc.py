"""A Markov chain of hybrid Monte Carlo moves the phonon paths along trajectories, which its warm-up tunes.

The principal components u get Gaussian momenta π, and follow H = π²/2 + u²/2 + V(u) of action.py for a time T:

    du/dt = π,    dπ/dt = −u + F(u).

The end is accepted with the probability min(1, e^{−ΔH}) (Duane et al., Phys. Lett. B 195, 216 (1987)). All free modes
have the same frequency, which is exact Fourier acceleration. Their motion is a rotation, and is integrated exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...runtime.records import Array
from . import hirsch
from .action import NO_FIELD, Action, DeterminantAction, metropolis
from .global_updates import GlobalUpdate, GlobalUpdates, attempts

_LONGEST_STRETCH = 8.0
_MEMORY = 30  # trajectories, of the running means
_FIRST_JUDGED = 8  # until then the path is far from equilibrium
_TARGET_CHANGE = (
    1.3  # ⟨ΔO²⟩ over the variance of O. It is 2 for independent values, and all faster quantities pay for more.
)
_LENGTH = np.pi / 2  # of a trajectory on average: a free mode then decorrelates
_SEGMENTED_FROM = 1.3  # times that length, from which a trajectory with pseudofermions has segments
_MOST_STEPS = 100
_ACCEPTANCE = 0.8
_OMELYAN_FROM = 64  # sites, from which Omelyan's integrator has two thirds of the leapfrog's error
_OMELYAN_WEIGHT = 0.772  # four times his λ = 0.193
RATES = ("reflection_rate", "swap_rate", "flip_rate", "bond_rate", "uniform_rate")  # the fields of a chain


class UpdateRecord(NamedTuple):
    """This holds the amplitudes of the static displacement waves during one update."""

    start: NDArray
    proposed: NDArray  # at the end of the trajectory
    speeds: Sequence[NDArray]  # at the start and there, times the length of the trajectory
    end: NDArray  # after the global updates
    probability: float  # of accepting the trajectory
    growing_work: float  # the fraction of the update's work that grows with the length


@dataclass(kw_only=True)
class TunedLength:
    """The warm-up tunes the length T of a trajectory.

    Near a transition the order parameter is far slower than a free phonon. So we follow the amplitude O of the static
    displacement wave with the largest variance, and seek the T that gives an independent O for the least work. That
    follows from ⟨ΔO²⟩ and its slope d(ΔO²)/dT, which is 2·ΔO·Ȯ at the end of a trajectory, or by time reversal at its
    start. The idea is that of Hoffman, Radul and Sountsov, Proc. Mach. Learn. Res. 130, 3907 (2021).
    """

    stretch: float = 1.0  # the length T, in units of the π/2 in which a free phonon decorrelates
    sizes: Array = field(default_factory=lambda: np.zeros((2, 0)))  # the running mean and variance of each wave's O
    squared_change: float = _TARGET_CHANGE  # ⟨ΔO²⟩ of an update, over that variance
    lengthening: float = 0.0  # its derivative by ln T

    def tune_length(self, record: UpdateRecord, age: int) -> None:
        """Update the running means, and take a step in ln T towards less work for an independent O."""
        start, end = np.abs(record.start), np.abs(record.end)
        if age <= _FIRST_JUDGED or not self.sizes.size:
            self.sizes = np.array([end, np.full_like(end, 0.5)])  # about the variance of a free wave
            return
        gain, slowest = 1 / min(age / 2, _MEMORY), int(self.sizes[1].argmax())
        self.sizes[1] += gain * ((end - self.sizes[0]) ** 2 - self.sizes[1])
        self.sizes[0] += gain * (end - self.sizes[0])
        variance, ends = self.sizes[1, slowest], np.array([record.start[slowest], record.proposed[slowest]])
        speeds = (np.array(record.speeds)[:, slowest] * ends.conj()).real / (np.abs(ends) + 1e-300)
        slope = record.probability * (abs(ends[1]) - abs(ends[0])) * speeds.sum()
        self.squared_change += gain * ((end[slowest] - start[slowest]) ** 2 / variance - self.squared_change)
        self.lengthening += gain * (slope / variance - self.lengthening)
        change = min(max(self.squared_change, 1e-12), 2)  # an independent value takes 4/change − 1 updates
        profit = min(self.lengthening / change / (1 - change / 4) - record.growing_work, 2 * (_TARGET_CHANGE - change))
        log_step = max(3 / age, 0.015) * min(max(profit, -1), 1)
        self.stretch = min(max(self.stretch * math.exp(log_step), 1.0), _LONGEST_STRETCH)


class _Trajectory(NamedTuple):
    probability: float  # of acceptance
    potential: float  # V(u) after the Metropolis decision
    u: Array  # at the end
    momenta: tuple[Array, Array]  # at the start and at the end
    length: float
    forces: int  # the number of force evaluations


@dataclass
class Chain(TunedLength):
    """This is the state of a chain. A checkpoint stores its fields by their names."""

    u: Array
    s: Array  # Hirsch's field [slice, site]; empty without a U
    age: int = 0  # trajectories so far
    step: float = 0.3
    reflection_rate: float = 0.1  # how often each global update was accepted during warm-up
    swap_rate: float = 0.1
    flip_rate: float = 0.1
    bond_rate: float = 0.1
    uniform_rate: float = 0.1

    def _trajectory(self, action: Action, generator: np.random.Generator, tuning: bool) -> _Trajectory:
        """Run one trajectory, and accept or reject it.

        Fixed pseudofermions tie a soft mode to its start, so they are drawn anew between the segments of a long
        trajectory, which keeps its momentum. Each draw obeys detailed balance, so ΔH is the sum of the segments' own
        changes.
        """
        is_segmented = action.has_pseudofermions and (tuning or self.stretch >= _SEGMENTED_FROM)
        segments = round(2 * self.stretch) if is_segmented else 1
        length = _LENGTH * self.stretch / segments
        omelyan = not action.has_pseudofermions and action.model.volume >= _OMELYAN_FROM  # those gain nothing from it
        stages = 2 if omelyan else 1  # the steps in one cycle of the integrator
        cycle = stages * self.step  # a slightly longer trajectory is not worth one more
        steps = min(stages * max(math.ceil(min(length, _LENGTH) / cycle), round(length / cycle)), _MOST_STEPS)
        step = min(length / steps, self.step) * generator.uniform(0.7, 1.3)
        momentum = generator.standard_normal(self.u.shape)
        s, weak = self.s, _OMELYAN_WEIGHT if omelyan else 1.0
        u, final_momentum, before, after = action.integrate(self.u, momentum, step, steps, s, weak)
        delta_s = after - before
        for _ in range(segments - 1):
            if not math.isfinite(delta_s):
                break
            s = action.auxiliary(u, s, generator)
            u, final_momentum, start, after = action.integrate(u, final_momentum, step, steps, s, weak)
            delta_s += after - start
        # −ΔH = −Δ(u² + π²)/2 − ΔS
        free = np.vdot(self.u, self.u) + np.vdot(momentum, momentum) - np.vdot(u, u)
        probability = metropolis(float(free - np.vdot(final_momentum, final_momentum)) / 2 - delta_s)
        is_forced = tuning and self.age < 5 and math.isfinite(delta_s)  # to leave the random start
        if accepted := generator.random() < probability or is_forced:
            self.u, self.s = u, s
        return _Trajectory(
            probability,
            after if accepted else before,
            u,
            (momentum, final_momentum),
            segments * steps * step,
            segments * steps,
        )

    def _global_updates(
        self, action: Action, updates: GlobalUpdates, generator: np.random.Generator, potential: float
    ) -> dict[str, float]:
        """Try the global updates, and return the mean acceptance of each kind."""
        rates = {}
        for update in updates.kinds:
            numbers = generator.random((attempts(update, getattr(self, update.rate)), 3))
            self.u, self.s, potential, rates[update.rate] = action.attempt(update, numbers, self.u, self.s, potential)
        if updates.has_symmetries and generator.random() < 0.5:
            symmetry = GlobalUpdate("", 1, updates.transform)
            self.u, self.s = action.attempt(symmetry, generator.random((1, 3)), self.u, self.s, potential)[:2]
        return rates

    def update(self, action: Action, updates: GlobalUpdates, generator: np.random.Generator, tuning: bool) -> float:
        """Run one trajectory and the updates that follow it. Return the trajectory's probability of acceptance."""
        self.s = action.auxiliary(self.u, self.s, generator)
        start, trajectory = self.u, self._trajectory(action, generator, tuning)
        probability, rates = (
            trajectory.probability,
            self._global_updates(action, updates, generator, trajectory.potential),
        )
        if isinstance(action, DeterminantAction) and action.alpha:
            hirsch.sweep(action, self.u, self.s, generator)
        else:
            self.s = NO_FIELD
        self.age += 1
        if tuning:
            gain = max((self.age + 3) ** -0.7, 0.02)
            self.step = min(self.step * math.exp(gain * (probability - _ACCEPTANCE)), _LENGTH / 2)
            for name, rate in rates.items():
                setattr(self, name, getattr(self, name) + gain * (rate - getattr(self, name)))
            self.tune_length(self._record(action, updates, start, trajectory), self.age)
        return probability

    def _record(self, action: Action, updates: GlobalUpdates, start: Array, trajectory: _Trajectory) -> UpdateRecord:
        """Describe an update for the tuning. Its work is counted and not timed, so that the seed decides."""
        weights: float = sum(attempts(update, getattr(self, update.rate)) for update in updates.kinds)
        if action.alpha:  # a sweep of Hirsch's field
            weights += len(start) / 4
        others = action.sample_work + action.weight_work * weights
        waves, growing_work = action.phonons.static_waves, trajectory.forces / (trajectory.forces + others)
        # A trajectory that has diverged ends in NaN. Its probability is zero, so any finite values can stand in.
        proposed, momenta = (trajectory.u, trajectory.momenta) if trajectory.probability else (start, (start, start))
        speeds = [trajectory.length * waves(momentum) for momentum in momenta]
        return UpdateRecord(waves(start), waves(proposed), speeds, waves(self.u), trajectory.probability, growing_work)
