"""The mobility as a mean over draws of the thermal noise.

Summed over the origins, the spread ⟨ψ_o(t)|(x − o)²|ψ_o(t)⟩ has the second derivative 2⟨J(t − iβ/2)J⟩, whose area is
that of 2C(t). So the plateau needs only ψ, and no overlap between two states that are truncated apart:

    μ(t) = (β/2) d⟨(x − o)²⟩/dt = (β/2) ⟨{x − o, J}⟩.

Most samples are of the cheapest stage. Each further stage repeats a few of them under the same noise, and adds the mean
change. That is multilevel Monte Carlo (Giles, Oper. Res. 56, 607 (2008)).
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...model import Hamiltonian
from ...runtime.records import Array
from ...runtime.refinement import Stop, refine
from ...runtime.session import Session
from ...runtime.tasks import Task, TaskMap
from .. import planning
from ..accuracy import LAST_STAGE, Accuracy, Cutoffs, cutoffs_of, schedule_for
from ..chain import Chain
from ..dynamics.correlations import Sizes, thermal_origins
from ..dynamics.thermal_noise import Noise, NoisyPropagator
from ..result import MPSResult
from ..settings import MPSSettings
from ..tensors.state import State, elements
from ..tensors.tebd import Pause
from .current import Mobility, correlation, driven, near_ends, optical_sum

_FIRST_BOND_DIMENSION = 8
_FIRST_SAMPLES, _FEWEST_SAMPLES = 32, 8  # of the first stage, and of each further one
_GROWTH = 1.3  # of a stage's samples from one round to the next
_COST = 3.0  # of a sample, over that of the stage before
_WITH_CURRENT = 4  # One of this many samples evolves Jψ too.
_STRIDE = 4  # intervals between two measurements of the spread
_DEVIATIONS = 2.0  # standard ones, in a statistical error
_FASTEST_FALL, _SLOWEST_FALL = 0.45, 0.75  # of the truncation error from one stage to the next
_BEND = 1.5  # The last of the lost weight counts up to this much more than the first.
_LEAST_BIAS = 0.1  # of the mobility, for each unit of lost weight
_UNTOLD_BIAS = 0.5  # the same with only two stages, where the first one's Trotter error can cancel the change
_WITHIN_REACH = 0.75  # of an error, the most that may be taken by parts which samples cannot lower
_NOISY = 2.0  # times the truncation error, above which noise may have made that
_DRIFT_NOISE, _AC_NOISE = 0.025, 0.05  # relative standard deviations that need not be undercut


@dataclass(frozen=True)
class Sample:
    """The sums over the origins under one draw, all but the sizes times the weight. A checkpoint has these names."""

    weight: float  # ⟨ψ|ψ⟩
    spread: Array  # μ(t), at every `_STRIDE`th time back from the last
    lost: Array  # the fraction of ⟨ψ|ψ⟩ that the truncations have cost by then
    at_ends: Array  # `near_ends`, as [time, end, cell]
    optical_sum: float
    sizes: Sequence[int]
    correlation: Array | None = None  # C(t)


def _restored(value: float, kept: float) -> float:
    """Make up for the weight that a matrix element has lost, of which the fraction `kept` is left.

    A truncation drops what has just been scattered. That adds less than what is kept, but more than nothing. We take
    half, which changes no limit and removes most of the error of a stage.
    """
    return value * (1 + 1 / kept) / 2


def _spreading(chain: Chain, origin: int, state: State) -> float:
    """Return ⟨{x − o, J}⟩, in which a hop and its reverse add the same."""
    x = chain.model.supercell.positions[:, 0]
    apart = dict(zip(chain.orbitals, x - x[origin], strict=True))
    terms = [hop.of_current(apart[hop.start] + apart[hop.end]) for hop in chain.moving_hops if hop.span > 0]
    return float(-2 * elements(state, terms, state).sum().imag)


def _sample(propagator: NoisyPropagator, times: int, number: int, has_current: bool, pause: Pause) -> Sample:
    chain, beta, measured = propagator.noise.chain, propagator.noise.beta, range((times - 1) % _STRIDE, times, _STRIDE)
    terms, sizes = [], []
    for origin in thermal_origins(chain):
        draw, weight = propagator.drawn(number, origin)
        start = propagator.thermal(draw, origin, pause).canonical()
        weight, start = weight * start.norm**2, start.with_norm(1.0)
        starts = [start, driven(chain, start)] if has_current else [start]
        evolutions = zip(*(propagator.evolved(state, draw, pause) for state in starts), strict=True)
        rows, current, norms = [], [], 0.0
        for time, (state, *others) in enumerate(itertools.islice(evolutions, times)):
            for other in others:
                norms = norms or state.norm * other.norm
                current.append(_restored(correlation(chain, state, other), state.norm * other.norm / norms))
            if time in measured:
                kept = state.norm**2
                spread = _restored(beta / 2 * _spreading(chain, origin, state), kept)
                rows.append((spread, 1 - kept, near_ends(chain, origin, state) / kept))
                sizes.append(Sizes.of([state, *others]))
        own = (1.0, *zip(*rows, strict=True), optical_sum(chain, start), current)
        terms.append([weight * np.array(values) for values in own])
    *sums, summed_current = (np.sum(values, axis=0) for values in zip(*terms, strict=True))
    return Sample(*sums, list(Sizes.largest(sizes)), summed_current if has_current else None)  # type: ignore[call-arg]


class Estimate(NamedTuple):
    """A mean, and the share that each draw has in its deviation from the true one, as the jackknife gives it."""

    mean: Array
    shares: Array  # [draw, …]

    @classmethod
    def of(cls, samples: dict[int, Sample], value: Callable[[Sample], Array], draws: int) -> "Estimate":
        """Return Σ value/Σ weight over the samples, which are given by the numbers of their draws."""
        values = np.array([value(sample) for sample in samples.values()])
        weights = np.array([sample.weight for sample in samples.values()])
        weights = weights.reshape(-1, *[1] * (values.ndim - 1))
        mean, shares = values.sum(axis=0) / weights.sum(), np.zeros((draws, *values.shape[1:]))
        shares[list(samples)] = (values - weights * mean) / (weights.sum() - weights) * math.sqrt(1 - 1 / len(weights))
        return cls(mean, shares)

    @classmethod
    def total(cls, terms: Sequence["Estimate"]) -> "Estimate":
        return cls(*(np.sum(parts, axis=0) for parts in zip(*terms, strict=True)))

    def under(self, linear: Callable[[Array], Array]) -> "Estimate":
        """Apply a linear map of the last axis."""
        return Estimate(linear(self.mean), linear(self.shares))

    @property
    def deviation(self) -> Array:
        return np.sqrt(np.sum(self.shares**2, axis=0))


def _second_half(values: Array) -> Array:
    return values[len(values) // 2 :]


def _straightened(values: Array) -> Array:
    lines = np.vander(np.arange(values.shape[-1]), 2)
    return values @ (lines @ np.linalg.pinv(lines))


def _level(values: Array) -> Array:
    return values.mean(axis=-1)


def _rise(values: Array) -> Array:
    count = values.shape[-1]
    return _level(values[..., count // 2 :]) - _level(values[..., : (count + 1) // 2])


Plan = dict[Accuracy, int]  # the number of samples of each stage


@dataclass
class Samples(Mobility):
    """The samples of successive stages, each from the first draw on."""

    stages: dict[Accuracy, list[Sample]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.noise = Noise.of(self.model, self.settings)
        self._propagators: dict[Accuracy, NoisyPropagator] = {}

    def extend(self, plan: Plan) -> None:
        """Compute the samples that are missing. Collective."""
        for accuracy, count in plan.items():
            known = self.stages.setdefault(accuracy, [])
            if len(known) < count:
                known += self._computed(accuracy, range(len(known), count))
        self.sizes = Sizes.largest(Sizes(*map(int, sample.sizes)) for sample in known)

    def _computed(self, accuracy: Accuracy, numbers: range) -> list[Sample]:
        if accuracy not in self._propagators:
            self._propagators[accuracy] = NoisyPropagator(self.noise, accuracy, self.time[1])
        is_first = accuracy == next(iter(self.stages))

        def has_current(number: int) -> bool:
            return number % _WITH_CURRENT == 0 or (is_first and number < _FIRST_SAMPLES)

        def name(number: int) -> str:
            return f"mps_sample_{number}_{int(has_current(number))}_{len(self.time)}_{accuracy.name}"

        def sample(number: int, task: Task) -> Sample:
            return _sample(self._propagators[accuracy], len(self.time), number, has_current(number), task.look_for_stop)

        label = f"MPS: {numbers.stop} thermal samples at the bond dimension {accuracy.bond_dimension}"
        tasks = TaskMap(self.session, numbers, name, Sample)
        return tasks.run(label, sample, cost=lambda number: 1.0 + has_current(number), threaded=True)

    def terms(self, value: Callable[[Sample], Array | None]) -> list[Estimate]:
        """Return the mean at the first stage and its change to each further one, from the samples that have a value."""
        stages, terms = list(self.stages.values()), []
        for index, samples in enumerate(stages):
            numbers = [number for number, sample in enumerate(samples) if value(sample) is not None]
            fine, *coarse = (
                Estimate.of({number: own[number] for number in numbers}, value, len(stages[0]))  # type: ignore[arg-type]
                for own in stages[index::-1][:2]
            )
            terms.append(Estimate.total([fine, *(estimate.under(np.negative) for estimate in coarse)]))
        return terms

    @property
    def late_terms(self) -> list[Estimate]:
        """A change is known from few samples, so only its straight line counts. Its noise would look like a drift."""
        first, *changes = self.terms(lambda sample: _second_half(sample.spread))
        return [first, *(change.under(_straightened) for change in changes)]

    @property
    def late(self) -> tuple[Array, float]:
        at_ends = self.terms(lambda sample: _second_half(sample.at_ends).mean(axis=0))
        return Estimate.total(self.late_terms).mean, float(np.abs(Estimate.total(at_ends).mean).max(axis=1).sum())

    @property
    def current(self) -> tuple[Array, float]:
        """Both come from the same samples, so that the f-sum rule is not lost in their noise."""
        sums = self.terms(lambda sample: None if sample.correlation is None else np.array(sample.optical_sum))
        return Estimate.total(self.terms(lambda sample: sample.correlation)).mean, float(Estimate.total(sums).mean)

    @property
    def ac_terms(self) -> list[Estimate]:
        return self.terms(
            lambda sample: None if sample.correlation is None else self.ac_mobility(sample.correlation, self.omega)
        )

    @property
    def ac_error(self) -> Array:
        return _DEVIATIONS * Estimate.total(self.ac_terms).deviation

    @property
    def _losses(self) -> tuple[float, float]:
        """These are the weight that the last stage has lost, and its ratio r to that of the stage before."""
        terms = self.terms(lambda sample: _second_half(sample.lost).mean())
        lost = max(float(Estimate.total(terms).mean), 0.0)
        return lost, float(np.clip(lost / max(lost - float(terms[-1].mean), 1e-300), _FASTEST_FALL, _SLOWEST_FALL))

    @property
    def truncation_error(self) -> float:
        """This is the last change, continued as a series in r. That could vanish by chance, unlike the loss."""
        (lost, fall), terms = self._losses, self.late_terms
        by_change = _BEND * abs(terms[-1].mean.mean()) * fall / (1 - fall)
        bias = _LEAST_BIAS if len(terms) > 2 else _UNTOLD_BIAS
        return float(max(by_change, bias * lost * abs(Estimate.total(terms).mean.mean())))

    @property
    def mean_terms(self) -> list[Estimate]:
        """The noise of the last change is also one of the series that continues it."""
        *terms, last = (term.under(_level) for term in self.late_terms)
        return [*terms, last._replace(shares=last.shares / (1 - self._losses[1]))]

    @property
    def error(self) -> float:
        """The systematic errors add up, and the noise, which is independent of them, adds in quadrature."""
        own, noise = self.error_of_plateau, _DEVIATIONS * Estimate.total(self.mean_terms).deviation
        return math.hypot(noise, own + self.truncation_error) - own

    @property
    def allowed_error(self) -> float:
        """Samples are cheap, so they go on while the tolerance is within reach."""
        goal, own = self.tolerance * abs(self.plateau.mean), self.error_of_plateau
        return goal - own if own < _WITHIN_REACH * goal else super().allowed_error

    def finer(self, next_stage: Callable[[Accuracy], Accuracy | Stop]) -> Plan | Stop:
        """Return the samples that are needed next, or else why there are none."""
        plan, plateau = {accuracy: len(samples) for accuracy, samples in self.stages.items()}, self.plateau
        error, allowed, of_truncation = self.error, self.allowed_error, self.truncation_error
        if error > allowed and (of_truncation < _WITHIN_REACH * allowed or error > _NOISY * of_truncation):
            return _with_more(plan, self.mean_terms)
        following = next_stage(list(plan)[-1])
        if isinstance(following, Accuracy) and (error > allowed or self.settings.bond_dimension != "auto"):
            return plan | {following: _FEWEST_SAMPLES}
        # Noise must not decide whether there is a plateau.
        rises = [term.under(_rise) for term in self.late_terms]
        doubt = float(Estimate.total(rises).deviation)
        verdicts = {replace(plateau, size_error=plateau.size_error + k * doubt).is_reached for k in (-2, 2)}
        if len(verdicts) > 1 and doubt > _DRIFT_NOISE * abs(plateau.mean):
            return _with_more(plan, rises)
        ac_terms = self.ac_terms
        ac_mobility = Estimate.total(ac_terms)
        if ac_mobility.deviation.sum() > max(self.tolerance, _AC_NOISE) * np.abs(ac_mobility.mean).sum():
            return _with_more(plan, ac_terms)
        return following if isinstance(following, Stop) else Stop.MET

    def change_under_lower_cap(self) -> float:
        """Return by how much a lower cap on the phonon states changes the last stage. Collective."""
        last, lower = list(self.stages)[-1], Samples(self.model, self.settings, self.session)
        lower.stages[last] = self.stages[last]
        lower.extend({last.with_lower_cap(): _FEWEST_SAMPLES})
        change = lower.late_terms[-1].under(_level)
        return float(abs(change.mean) + change.deviation)


def _with_more(plan: Plan, terms: Sequence[Estimate]) -> Plan:
    """Add samples to the stage in which they lower the variance most for their cost, and to any that then has fewer."""
    counts = np.array(list(plan.values()))
    gains = [np.sum(term.shares**2) for term in terms] / (counts * _COST ** np.arange(len(counts)))
    best = int(np.argmax(gains))
    counts[: best + 1] = np.maximum(
        counts[: best + 1], _WITH_CURRENT * math.ceil(_GROWTH * counts[best] / _WITH_CURRENT)
    )
    return dict(zip(plan, counts.tolist(), strict=True))


def _schedule(model: Hamiltonian, settings: MPSSettings, cutoffs: Cutoffs) -> list[Accuracy]:
    """Return the stages. Each doubles the bond dimension, up to any that the user gives."""
    top = _FIRST_BOND_DIMENSION << LAST_STAGE if settings.bond_dimension == "auto" else int(settings.bond_dimension)
    last, most = max(int(math.log2(top / _FIRST_BOND_DIMENSION)), 1), schedule_for(settings, model)[0].phonon_states
    return [Accuracy(stage, top >> (last - stage), most, cutoffs=cutoffs) for stage in range(last + 1)]


def calculate(model: Hamiltonian, settings: MPSSettings, session: Session) -> MPSResult:
    """Add samples and stages until the mobility meets the tolerance. Collective."""
    samples, schedule = Samples(model, settings, session), _schedule(model, settings, cutoffs_of(session))

    def extend(plan: Plan) -> None:
        samples.extend(plan)
        session.publish(samples.result())

    def next_stage(last: Accuracy) -> Accuracy | Stop:
        return planning.next_accuracy(
            samples.noise.chain, settings, schedule, last.stage, samples.sizes, session.memory
        )

    plan = {schedule[0]: _FIRST_SAMPLES, schedule[1]: _FEWEST_SAMPLES}
    refined = refine(plan, extend, is_met=lambda _: False, finer=lambda *_: samples.finer(next_stage))
    is_capped = samples.sizes.phonon_states >= schedule[0].phonon_states
    return samples.finished(refined.stop, samples.change_under_lower_cap() if is_capped else None)
