"""The schedule of ever finer calculations.

Each *stage* tightens all approximations at once: the bond dimension, the discarded weight and the Trotter step. So the
change from one stage to the next shows the errors of them all. A stage costs about five times the one before. So a
spectrum takes only as many quarters of its last one as its error asks for, and ends at a *level* such as 2.25.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..model import Hamiltonian
from ..runtime.session import Session
from ..runtime.tasks import Entry
from .settings import MOST_PHONON_STATES, MPSSettings

LAST_STAGE = 7
GROWTH = 4.5  # of a state from one stage to the next
SHORT_CHAIN = 8  # cells, up to which every site or bond is an origin of the current correlation
_FIRST_BOND_DIMENSION = 16
_SUZUKI = 1 / (4 - 4 ** (1 / 3))  # Five steps of second order make one of the fourth (Suzuki's formula).
_FOURTH_ORDER = (_SUZUKI, _SUZUKI, 1 - 4 * _SUZUKI, _SUZUKI, _SUZUKI)
_LEAST_WEIGHT = 1e-12  # well above what a Gram matrix resolves
_SINGLE_PRECISION = 1e-9  # the least weight that it resolves
_STEPS = (1, 2, 3, 5)  # of second order, between two samples in the first stages
_FASTEST_FALL, _SLOWEST_FALL = 0.45, 0.75  # of the error of a spectrum from one stage to the next
_UNTOLD_FALL = 0.55  # the same, as long as only two stages are known


@dataclass(frozen=True)
class Cutoffs:
    """What each stage keeps in real time. A checkpoint has them, since a run must end as it began.

    The errors from these, from the bond dimension and from the Trotter step all fall to about a third with each stage.
    They are in proportion to what it would cost to lower them.
    """

    schmidt: Sequence[float] = (3e-5, 1e-6, 5.5e-8, 2.4e-9, 4e-10, 1.2e-11, _LEAST_WEIGHT, _LEAST_WEIGHT)  # weights
    phonons: Sequence[float] = (3e-4, 4e-5, 5e-6, 6e-7, 4e-8, 2e-9, 1e-10, 5e-12)  # in an oscillator's highest state
    dilution: float = 10.0  # One carrier spreads over the chain, so its states weigh less than those of a Fermi sea.
    peak: float = 1.5  # the bond dimension near the origins of a correlator, over that of the stage
    near: float = 4.0  # cells from those, beyond which it falls as 1/√distance
    may_sample: bool = True  # the thermal phonons, for the mobility
    sampled_schmidt: float = 6e-6  # the first stage's weight for such a sample, in a whole interval's step
    sampled_schmidt_fall: float = 2.5  # from one stage to the next
    sampled_phonons: float = 3e-5
    sampled_phonons_fall: float = 4.0

    def __post_init__(self) -> None:
        vars(self).update(schmidt=tuple(self.schmidt), phonons=tuple(self.phonons))  # A checkpoint returns arrays.


def cutoffs_of(session: Session) -> Cutoffs:
    """Return the cutoffs with which this run has begun. Collective."""
    return Entry(session, "mps_cutoffs", Cutoffs, session.comm).load_or_compute(Cutoffs)


def _trotter_fractions(level: float) -> tuple[float, ...]:
    if level <= len(_STEPS) - 1:
        steps = math.ceil(np.interp(level, range(len(_STEPS)), _STEPS))
        return (1 / steps,) * steps
    repeats = max(int(level) - len(_STEPS) + 1, 1)
    return tuple(fraction / repeats for fraction in _FOURTH_ORDER) * repeats


@dataclass(frozen=True)
class Accuracy:
    """All that sets the accuracy of one stage."""

    stage: int
    bond_dimension: int
    phonon_states: int  # at most; an oscillator gets only those that it fills
    is_dilute: bool = False
    short_by: float = 0.0  # In real time it falls short of its stage by this fraction of one.
    cutoffs: Cutoffs = Cutoffs()

    @property
    def level(self) -> float:
        return self.stage - self.short_by

    @property
    def name(self) -> str:
        """This names the stage in a checkpoint."""
        return f"{self.level:g}_{self.bond_dimension}_{self.phonon_states}"

    @property
    def ground_weight(self) -> float:
        """A Schmidt state or a phonon state of a ground state is kept from this weight on."""
        return max(1e-6 / 30**self.stage, _LEAST_WEIGHT)

    def _between(self, weights: Sequence[float]) -> float:
        weight = math.exp(np.interp(self.level, range(len(weights)), np.log(weights)))
        return weight / (self.cutoffs.dilution if self.is_dilute else 1)

    @functools.cached_property
    def evolution_weight(self) -> float:
        """A Schmidt state is kept from this weight on in real time.

        A gate gives a new state a weight that goes as the square of its step, and only what survives can build up. So
        between two stages it is the weight over that square which falls evenly.
        """
        rates = [weight / _trotter_fractions(stage)[0] ** 2 for stage, weight in enumerate(self.cutoffs.schmidt)]
        return max(self._between(rates) * self.trotter_fractions[0] ** 2, _LEAST_WEIGHT)

    @property
    def phonon_weight(self) -> float:
        """In real time, an oscillator gets more states when its highest one has this weight."""
        return max(self._between(self.cutoffs.phonons), _LEAST_WEIGHT)

    @property
    def similarity_strength(self) -> float:
        """Around one carrier every excited state is rare, so a strong transformation would drop its phonon cloud."""
        return 0.1 if self.is_dilute else 0.2

    @property
    def least_coupling(self) -> float:
        """A thermofield mode keeps its couplings down to this fraction of its strongest one."""
        return 0.1 / 5**self.level

    def with_lower_cap(self) -> "Accuracy":
        """Lower the cap on the phonon states by a third. The stages do not see that cap, so this gives its error."""
        return replace(self, phonon_states=self.phonon_states - max(self.phonon_states // 3, 1))

    @property
    def dtype(self) -> type[np.complexfloating]:
        """An evolution has single precision as long as that resolves its weights, and its error dwarfs rounding."""
        return np.complex64 if self.evolution_weight > _SINGLE_PRECISION and self.level < len(_STEPS) else np.complex128

    @property
    def trotter_fractions(self) -> tuple[float, ...]:
        """The Trotter steps between two samples take these fractions of the interval."""
        return _trotter_fractions(self.level)

    def fall_from(self, coarser: "Accuracy", fall: float) -> float:
        """Return this error over that of a coarser accuracy, if a whole stage lowers it by `fall`.

        The error of a Trotter step of second order may be the limit, and the number of those steps is a whole one.
        """
        of_steps = (len(coarser.trotter_fractions) / len(self.trotter_fractions)) ** 2
        return max(fall ** (self.level - coarser.level), of_steps if self.stage < len(_STEPS) else 0.0)


def likely_stage(settings: MPSSettings, model: Hamiltonian) -> int:
    """Return the stage at which a typical job meets its tolerance."""
    assert settings.tolerance is not None
    if settings.resolution:
        wanted = 2 + math.log(0.03 / settings.tolerance, 5)
        if settings.conductivity and not settings.beta and model.supercell.shape[0] <= SHORT_CHAIN:
            wanted += 1  # ⟨J(t)J⟩ itself must converge
    else:
        wanted = 2 + math.log(1e-4 * model.energy_scale / settings.tolerance, 20)
    return min(max(math.ceil(wanted - 0.5), 1 if settings.resolution else 2), LAST_STAGE)


def schedule_for(settings: MPSSettings, model: Hamiltonian, cutoffs: Cutoffs | None = None) -> list[Accuracy]:
    """Return the accuracy of each stage. A bond dimension that the user gives is that of the last."""
    most = MOST_PHONON_STATES if settings.phonon_states == "auto" else int(settings.phonon_states)
    is_dilute = sum(settings.filling(model)) <= 1 and not settings.wants_mobility
    cutoffs = cutoffs or Cutoffs()
    if is_dilute:  # No Fermi sea fills the far bonds, so they are cheap.
        cutoffs = replace(cutoffs, peak=1.0, near=math.inf)
    elif settings.bond_dimension != "auto":
        cutoffs = replace(cutoffs, peak=1.0, near=cutoffs.near * cutoffs.peak**2)
    accuracy = functools.partial(Accuracy, phonon_states=most, is_dilute=is_dilute, cutoffs=cutoffs)
    if settings.bond_dimension == "auto":
        first = _FIRST_BOND_DIMENSION * (2 if is_dilute else 1)
        return [accuracy(stage, first << stage) for stage in range(LAST_STAGE + 1)]
    given = int(settings.bond_dimension)
    last = max(math.ceil(math.log2(given / _FIRST_BOND_DIMENSION)), likely_stage(settings, model), 2)
    return [accuracy(stage, max(given >> min(last - stage, 2), 1)) for stage in range(last + 1)]


def at_level(schedule: Sequence[Accuracy], level: float) -> Accuracy:
    """Return the accuracy of any level, or the finest that the schedule has."""
    level = min(level, len(schedule) - 1)
    whole = schedule[math.ceil(level)]
    short_by = whole.stage - level
    return replace(whole, bond_dimension=round(whole.bond_dimension / 2**short_by), short_by=short_by)


def first_for_spectra(settings: MPSSettings, model: Hamiltonian) -> int:
    """Return the first stage in real time. Three stages tell an error, so those further below the last are left out.

    A(k,ω) begins one lower, so that an easy job takes no whole stage more for a slightly lower tolerance.
    """
    if settings.bond_dimension != "auto":
        return max(len(schedule_for(settings, model)) - 3, 0)
    return max(likely_stage(settings, model) - (2 if settings.conductivity else 3), 0)


def compared(accuracies: Sequence[Accuracy]) -> list[int]:
    """Return the indices of the last three calculations that lie a stage apart. Closer ones could agree by chance."""
    chosen = [len(accuracies) - 1]
    for index in reversed(range(len(accuracies))):
        if accuracies[index].level <= accuracies[chosen[0]].level - 1:
            chosen.insert(0, index)
    return chosen[-3:]


def fall_of(changes: Sequence[float], accuracies: Sequence[Accuracy]) -> float:
    """Return the factor r by which an error falls in one stage, from the changes between these calculations.

    An error that goes as r^level gives changes over a and then b stages the ratio r^a (1 − r^b)/(1 − r^a).
    """
    if len(changes) < 2:
        return _UNTOLD_FALL
    (a, b), r = np.diff([accuracy.level for accuracy in accuracies[-3:]]), np.linspace(_FASTEST_FALL, _SLOWEST_FALL)
    return float(np.interp(changes[-1] / (changes[-2] + 1e-300), r**a * (1 - r**b) / (1 - r**a), r))


def remaining_fraction(changes: Sequence[float], accuracies: Sequence[Accuracy]) -> float:
    """Return the error of the last calculation over its change from the one before, given the changes between all.

    If the error has fallen by f between the two, that is f/(1 − f).
    """
    fall = min(accuracies[-1].fall_from(accuracies[-2], fall_of(changes, accuracies)), _SLOWEST_FALL)
    return fall / (1 - fall)
