"""The schedule of ever finer calculations.

Each *stage* tightens all approximations at once: the bond dimension, the discarded weight and the Trotter step. So the
change from one stage to the next shows the errors of them all.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..linalg.extrapolation import geometric_tail
from ..model import Hamiltonian
from .settings import MOST_PHONON_STATES, MPSSettings

LAST_STAGE = 7
SHORT_CHAIN = 8  # cells, up to which every site or bond is an origin of the current correlation
_FIRST_BOND_DIMENSION = 16
_SUZUKI = 1 / (4 - 4 ** (1 / 3))  # Five steps of second order make one of the fourth (Suzuki's formula).
_FOURTH_ORDER = (_SUZUKI, _SUZUKI, 1 - 4 * _SUZUKI, _SUZUKI, _SUZUKI)
_LEAST_WEIGHT = 1e-12  # well above what a Gram matrix resolves
_EVOLUTION_WEIGHTS = (3e-5, 5e-6, 9e-7, 1.6e-7, 1e-8, 5e-10, 3e-11, _LEAST_WEIGHT)
_DILUTE = 30  # one carrier spreads over the chain, so that its Schmidt states weigh less than those of a Fermi sea
_SINGLE_PRECISION = 1e-7  # the least weight that it resolves
_STEPS = (1, 2, 3, 5)  # of second order, between two samples in the first stages
_FASTEST_FALL, _SLOWEST_FALL = 0.45, 0.75  # of the error of a spectrum from one stage to the next


@dataclass(frozen=True)
class Accuracy:
    """All that sets the accuracy of one stage."""

    stage: int
    bond_dimension: int
    phonon_states: int  # at most; an oscillator gets only those that it fills
    is_dilute: bool = False

    @property
    def name(self) -> str:
        """This names the stage in a checkpoint."""
        return f"{self.stage}_{self.bond_dimension}_{self.phonon_states}"

    @property
    def ground_weight(self) -> float:
        """A Schmidt state or a phonon state of a ground state is kept from this weight on."""
        return max(1e-6 / 30**self.stage, _LEAST_WEIGHT)

    @property
    def evolution_weight(self) -> float:
        """A Schmidt state or a phonon state is kept from this weight on in real time."""
        return max(_EVOLUTION_WEIGHTS[min(self.stage, LAST_STAGE)] / (_DILUTE if self.is_dilute else 1), _LEAST_WEIGHT)

    @property
    def similarity_strength(self) -> float:
        """Around one carrier every excited state is rare, so a strong transformation would drop its phonon cloud."""
        return 0.1 if self.is_dilute else 0.2

    @property
    def least_coupling(self) -> float:
        """A thermofield mode keeps its couplings down to this fraction of its strongest one."""
        return 0.1 / 5**self.stage

    def with_lower_cap(self) -> "Accuracy":
        """Lower the cap on the phonon states by a third. The stages do not see that cap, so this gives its error."""
        return replace(self, phonon_states=self.phonon_states - max(self.phonon_states // 3, 1))

    @property
    def dtype(self) -> type[np.complexfloating]:
        """An evolution has single precision as long as that resolves the weights which it keeps."""
        return np.complex64 if self.evolution_weight > _SINGLE_PRECISION else np.complex128

    @property
    def trotter_fractions(self) -> tuple[float, ...]:
        """The Trotter steps between two samples take these fractions of the interval."""
        if self.stage < len(_STEPS):
            return (1 / _STEPS[self.stage],) * _STEPS[self.stage]
        repeats = self.stage - len(_STEPS) + 1
        return tuple(fraction / repeats for fraction in _FOURTH_ORDER) * repeats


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


def schedule_for(settings: MPSSettings, model: Hamiltonian) -> list[Accuracy]:
    """Return the accuracy of each stage. A bond dimension that the user gives is that of the last."""
    most = MOST_PHONON_STATES if settings.phonon_states == "auto" else int(settings.phonon_states)
    is_dilute = sum(settings.filling(model)) <= 1 and not settings.wants_mobility
    if settings.bond_dimension == "auto":
        first = _FIRST_BOND_DIMENSION * (2 if is_dilute else 1)
        return [Accuracy(stage, first << stage, most, is_dilute) for stage in range(LAST_STAGE + 1)]
    given = int(settings.bond_dimension)
    last = max(math.ceil(math.log2(given / _FIRST_BOND_DIMENSION)), likely_stage(settings, model), 2)
    return [Accuracy(stage, max(given >> min(last - stage, 2), 1), most, is_dilute) for stage in range(last + 1)]


def first_for_spectra(settings: MPSSettings, model: Hamiltonian) -> int:
    """Return the first stage in real time. Three stages tell an error, so those further below the last are left out."""
    last = (
        likely_stage(settings, model) if settings.bond_dimension == "auto" else len(schedule_for(settings, model)) - 1
    )
    return max(last - 2, 0)


def remaining_fraction(changes: Sequence[float]) -> float:
    """Return the error of the last stage over its change from the one before, given the changes of all stages.

    If each further change is r times the one before, they add up to r/(1 − r) times the last.
    """
    if len(changes) < 2:
        return 1.0
    tail = geometric_tail(changes[-2:], _FASTEST_FALL, _SLOWEST_FALL, noise=1e-300)
    return tail.fall / (1 - tail.fall)
