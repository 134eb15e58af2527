"""Spectral functions with their errors and sum rules. Each correlator is refined only as far as the tolerance needs."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from ...runtime import threads
from ...runtime.records import Array
from ...runtime.session import Session
from ...runtime.tasks import TaskMap
from ..accuracy import GROWTH, Accuracy, at_level, compared, fall_of, remaining_fraction
from ..chain import Chain
from ..ground.dmrg import means
from ..tensors.state import State
from ..tensors.tebd import Pause, SimilarityTransform
from .correlations import Correlator, Evolution, Probe, Propagator, Sampled, Series, Sizes, at_equal_times
from .fourier import FourierTransform, middle_width
from .particle_hole import Image, image_of

P = TypeVar("P", bound=Probe)
GroundAt = Callable[[Accuracy], tuple[Chain, State]]  # It gives the chain and its ground state. Collective.

_HOPED_FALL = 0.4  # of an error with one more stage
_STRIDES = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5)  # in stages; a longer one would trust the fall of the error too far
_AIM = 0.95  # of the tolerance, since a near miss costs a whole evolution more; the forecasts err on the high side
_OVERHEAD = 6000  # numbers that cost as much as an evolution of the smallest tensors
_SMALL_BOND = 192  # Up to this, threads do better with an evolution each than with the gates of one.


@dataclass
class Refinable(ABC, Generic[P]):
    """What one probe gives at successive stages."""

    correlator: P
    transform: FourierTransform
    _: KW_ONLY
    accuracies: list[Accuracy] = field(default_factory=list)
    correlations: list[Series] = field(default_factory=list)  # each with the time along its last axis
    sizes: Sizes = field(default=Sizes(0, 0, 0))  # at the last stage

    def add(self, accuracy: Accuracy, correlation: Series, sizes: Sizes, ground: State) -> None:
        """Add a stage, with the ground state from which it began."""
        self.accuracies.append(accuracy)
        self.correlations.append(correlation)
        self.sizes = sizes

    def source(self, chain: Chain, ground: State) -> tuple[Probe, Image | None]:
        """Return the probe to evolve from that ground state, and any symmetry that turns its samples into ours."""
        return self.correlator, None

    @abstractmethod
    def distance(self, first: Series, second: Series) -> Array:
        """Return the L1 distance at each k between the spectra of two correlations."""

    @property
    @abstractmethod
    def cut_error(self) -> Array:
        """The end in time gives this L1 error at each k."""

    @property
    def fading(self) -> float:
        """The distance counts a late error with the Gaussian of this resolution."""
        return self.transform.resolution

    def _changes(self) -> tuple[list[float], list[Accuracy]]:
        """Return the largest changes between the calculations that tell the error, and the accuracies of those."""
        chosen = compared(self.accuracies)
        pairs = itertools.pairwise(self.correlations[index] for index in chosen)
        return [self.distance(*pair).max() for pair in pairs], [self.accuracies[index] for index in chosen]

    @property
    def coarser(self) -> Series:
        """The last correlation is held against this one."""
        return self.correlations[compared(self.accuracies)[-2]]

    @property
    def remaining_fraction(self) -> float:
        return remaining_fraction(*self._changes())

    @property
    def truncation_error(self) -> Array:
        """The L1 error at each k continues the changes between the last stages as a geometric series."""
        return self.remaining_fraction * self.distance(self.coarser, self.correlations[-1])

    def lacks_partner(self, accuracy: Accuracy) -> bool:
        """Tell whether the calculation that would give this one its error lies too far below it."""
        partner = self.accuracies[compared([*self.accuracies, accuracy])[-2]]
        return accuracy.level - partner.level > _STRIDES[-1]

    def cost(self, stride: float, schedule: list[Accuracy]) -> float:
        """Return the work of going on by that many stages, with that of any partner which this needs."""
        following = at_level(schedule, self.accuracies[-1].level + stride)
        strides = (stride, stride - 1) if self.lacks_partner(following) else (stride,)
        return sum(self.sizes.numbers * GROWTH**own + _OVERHEAD for own in strides)

    def gains(self, schedule: list[Accuracy]) -> dict[float, Array]:
        """Return by how much each stride should lower the error. Only three calculations tell how fast that falls."""
        (changes, accuracies), error, last = self._changes(), self.truncation_error, self.accuracies[-1]
        fall = fall_of(changes, accuracies)
        return {0.0: 0 * error} | {
            stride: (1 - at_level(schedule, last.level + stride).fall_from(last, fall)) * error
            for stride in _STRIDES
            if stride <= 1 or len(changes) > 1
        }


@dataclass
class Component(Refinable[Correlator]):
    """The part of a spectrum that one correlator gives, such as A⁺ of spin ↑. Its correlations are [origin, x, t]."""

    k: Array
    weight: float = 1.0  # with which it enters its spectrum
    addition: Correlator | None = None  # of the same spin, if this is a removal at half filling

    def source(self, chain: Chain, ground: State) -> tuple[Probe, Image | None]:
        if self.addition is None:
            return self.correlator, None
        image = image_of(chain, ground, self.addition, self.correlator, self.transform.last_gaussian)
        return self.addition if image else self.correlator, image

    @property
    def spectrum(self) -> Array:
        return self.weight * self.transform.spectrum(self.correlator, self.k, self.correlations[-1])

    def _normalised(self, error: Array) -> Array:
        """Weigh an L1 error. A response has no norm of 1, so its errors count against its mean weight."""
        if self.correlator.gain:
            return self.weight * error
        total = np.tensordot(self.transform.waves(self.correlator, self.k), self.correlations[-1][..., 0]).real.mean()
        return error / max(total, 1e-9)

    def distance(self, first: Series, second: Series) -> Array:
        return self._normalised(self.transform.l1_change(self.correlator, self.k, first - second))

    @property
    def cut_error(self) -> Array:
        return self._normalised(self.transform.cut_error(self.correlator, self.k, self.correlations[-1]))

    def finite_size_error(self, ground: State, pause: Pause) -> Array:
        """Add the error of the echoes, and how far the weight at our origins lies from its mean around them."""
        correlator, transform, model = self.correlator, self.transform, self.transform.model
        apart = model.supercell.coordinates[correlator.cells, 0] - (model.supercell.shape[0] - 1) / 2
        bell = np.cos(np.pi / 2 * np.minimum(np.abs(apart) / (middle_width(model) + 1), 1)) ** 2
        middle = replace(correlator, origins=np.flatnonzero(bell > 1e-9).tolist())
        rows = at_equal_times(ground, middle, pause) * (bell / bell[middle.origins].mean())[middle.origins, None]
        own = at_equal_times(ground, correlator, pause)
        static = np.tensordot(transform.waves(middle, self.k), rows) - np.tensordot(
            transform.waves(correlator, self.k), own
        )
        return self._normalised(np.abs(static) + transform.echo_error(correlator, self.k, self.correlations[-1]))


Wanted = list[tuple[Refinable[Any], Accuracy]]  # the components to compute next, each with its accuracy


def error_of(components: Sequence[Refinable[Any]]) -> Array:
    """Return the L1 error at each k of the spectrum that these add up to."""
    return np.sum([component.truncation_error + component.cut_error for component in components], axis=0)


def strides_for(components: Sequence[Refinable[Any]], tolerance: float, schedule: list[Accuracy]) -> list[float]:
    """Return by how many stages each component must go on, to bring their spectrum within the tolerance at least cost.

    If that is too far to tell, the largest errors get one stage each, until the tolerance may be met.
    """
    error, strides = error_of(components), [0.0] * len(components)
    if error.max() <= tolerance:
        return strides
    gains = [component.gains(schedule) for component in components]

    def left(strides: Sequence[float]) -> float:
        return float(np.max(error - sum(gain[stride] for gain, stride in zip(gains, strides, strict=True))))

    def cost(strides: Sequence[float]) -> float:
        pairs = zip(components, strides, strict=True)
        return sum(component.cost(stride, schedule) for component, stride in pairs if stride)

    if enough := [choice for choice in itertools.product(*gains) if left(choice) <= _AIM * tolerance]:
        return list(min(enough, key=cost))
    for index in np.argsort([-component.truncation_error.max() for component in components]):
        error, strides[index] = error - (1 - _HOPED_FALL) * components[index].truncation_error, 1.0
        if error.max() <= tolerance:
            break
    return strides


def evolve(session: Session, ground_at: GroundAt, wanted: Wanted) -> None:
    """Compute each of these components at that accuracy. Collective.

    Each C(x,t) is divided by ⟨0|e^{−i(H − E0)t}|0⟩ from the same gates. That would be 1, but it cancels all errors
    that are made far from the origin, and which would else grow with the length.
    """
    references: dict[tuple[str, Accuracy], Evolution] = {}
    for component, accuracy in wanted:
        if (key := (component.correlator.reference, accuracy)) not in references:
            chain, ground = ground_at(accuracy)
            similarity = (
                SimilarityTransform.of_ground_state(ground, chain.families, accuracy.similarity_strength)
                if chain.oscillators
                else None
            )
            time = component.transform.time
            propagator = Propagator(
                chain, accuracy, time[1], len(time), similarity, component.fading, component.correlator.focus
            )
            references[key] = Evolution(propagator, ground, component.correlator)
    sources, excited = [], dict[tuple[str, Accuracy, int], Evolution]()
    for component, accuracy in wanted:
        reference = references[component.correlator.reference, accuracy]
        sources.append(component.source(reference.propagator.chain, reference.ground))
        probe = sources[-1][0]
        excited |= {(probe.name, accuracy, o): reference._replace(probe=probe, origin=o) for o in probe.origins}
    largest = max(evolution.propagator.truncation.bond_dimension for evolution in excited.values())
    threaded = session.comm.size == 1 and len(excited) % threads.count() == 0 and largest <= _SMALL_BOND
    label = f"MPS: real time at the bond dimension {largest}"
    longest_first = dict(sorted([*references.items(), *excited.items()], key=lambda item: -item[1].work))
    tasks = TaskMap[Evolution, Sampled](session, longest_first.values())
    sampled = tasks.run(label, Evolution.run, cost=lambda evolution: evolution.work, threaded=threaded)
    found = dict(zip(longest_first, sampled, strict=True))
    for (component, accuracy), (probe, image) in zip(wanted, sources, strict=True):
        series, sizes = zip(*(found[probe.name, accuracy, origin] for origin in probe.origins), strict=True)
        propagator, ground, *_ = references[key := (probe.reference, accuracy)]
        time = propagator.interval * np.arange(propagator.samples)
        phase = np.exp(-1j * probe.gain * propagator.chain.site_energy * time)
        correlation = np.array(series) * phase / found[key].series
        component.add(accuracy, image.of(correlation, time) if image else correlation, Sizes.largest(sizes), ground)


def _first_moment(chain: Chain, ground: State, removal: Component, pause: Pause) -> Array:
    """Return ∫ωA dω of one spin from ⟨{[c_x, H], c†_o}⟩, the Hartree–Fock matrix among the mean displacements."""
    model, correlator = chain.model, removal.correlator
    densities, spins = (means(ground, name, chain.orbitals) for name in ("N", "Spin"))
    opposite = (densities - spins * (1 if correlator.source == "Cu" else -1)) / 2
    matrix = chain.one_body(means(ground, "X", chain.oscillators) + 2 * chain.displacements)
    matrix += np.diag(model.hubbard_u * opposite + chain.hubbard_v @ densities + np.diag(chain.hubbard_v) / 2)
    rows = matrix[correlator.origins] - chain.hubbard_v[correlator.origins] * at_equal_times(ground, correlator, pause)
    return removal.weight * np.tensordot(removal.transform.waves(correlator, removal.k), rows)


def sum_rule_misses(chain: Chain, ground: State, components: list[Component], pause: Pause) -> tuple[float, float]:
    """Return the most by which A(k,ω) misses its norm and its first moment, which the ground state fixes on its own."""
    omega, a = components[0].transform.omega, np.sum([component.spectrum for component in components], axis=0)
    exact = np.sum(
        [_first_moment(chain, ground, component, pause) for component in components if component.correlator.gain < 0],
        axis=0,
    )
    step = omega[1] - omega[0]
    about_exact = (a * (omega - exact[:, None])).sum(axis=1) * step
    return float(np.abs(a.sum(axis=1) * step - 1).max()), float(np.abs(about_exact).max())
