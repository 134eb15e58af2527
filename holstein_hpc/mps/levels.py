"""Ever finer calculations. Each level tightens all approximations at once, so its change shows them all."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..linalg.extrapolation import geometric_tail
from ..model import Hamiltonian
from .settings import MOST_PHONON_STATES, MPSSettings

HIGHEST = 7
_FIRST_BOND_DIMENSION = 16
_SUZUKI = 1 / (4 - 4 ** (1 / 3))  # five steps of second order make one of the fourth
_FOURTH_ORDER = (_SUZUKI, _SUZUKI, 1 - 4 * _SUZUKI, _SUZUKI, _SUZUKI)
_LEAST_WEIGHT = 1e-12  # well above what a Gram matrix resolves
_EVOLUTION_WEIGHTS = (3e-5, 5e-6, 9e-7, 1.6e-7, 1e-8, 5e-10, 3e-11, _LEAST_WEIGHT)
_DILUTE = 30  # one carrier spreads over the chain, so that its Schmidt states weigh less than those of a Fermi sea
_SINGLE_PRECISION = 1e-7  # the least weight that it resolves
_STEPS = (1, 2, 3, 5)  # of second order, between two samples of the first levels
_FASTEST_FALL, _SLOWEST_FALL = 0.45, 0.75  # of the error of a spectrum from one level to the next


@dataclass(frozen=True)
class Level:
    number: int
    bond_dimension: int
    phonon_states: int  # at most; an oscillator gets only those that it fills
    is_dilute: bool = False

    @property
    def name(self) -> str:
        """In a checkpoint."""
        return f"{self.number}_{self.bond_dimension}_{self.phonon_states}"

    @property
    def ground_weight(self) -> float:
        """The least that a Schmidt state or a phonon state of a ground state needs to be kept."""
        return max(1e-6 / 30**self.number, _LEAST_WEIGHT)

    @property
    def evolution_weight(self) -> float:
        return max(_EVOLUTION_WEIGHTS[min(self.number, HIGHEST)] / _DILUTE**self.is_dilute, _LEAST_WEIGHT)

    @property
    def metric_strength(self) -> float:
        """Around one carrier every excited state is rare, and a strong metric would drop its cloud with its trail."""
        return 0.1 if self.is_dilute else 0.2

    @property
    def least_coupling(self) -> float:
        """The share of its strongest coupling down to which a warm oscillator keeps the others."""
        return 0.1 / 5**self.number

    def with_lower_cap(self) -> "Level":
        """The levels do not see a cap on the phonon states. So its error is the change to this one."""
        return replace(self, phonon_states=self.phonon_states - max(self.phonon_states // 3, 1))

    @property
    def dtype(self) -> Any:
        """Of an evolution."""
        return np.complex64 if self.evolution_weight > _SINGLE_PRECISION else np.complex128

    @property
    def shares(self) -> tuple[float, ...]:
        """The Trotter steps between two samples in time."""
        if self.number < len(_STEPS):
            return (1 / _STEPS[self.number],) * _STEPS[self.number]
        repeats = self.number - len(_STEPS) + 1
        return tuple(share / repeats for share in _FOURTH_ORDER) * repeats


def likely(settings: MPSSettings, model: Hamiltonian) -> int:
    """The number of the level at which a typical job meets its tolerance."""
    assert settings.tolerance is not None
    if settings.resolution:
        wanted = 2 + math.log(0.03 / settings.tolerance, 5)
    else:
        wanted = 2 + math.log(1e-4 * model.energy_scale / settings.tolerance, 20)
    return min(max(math.ceil(wanted - 0.5), 1 if settings.resolution else 2), HIGHEST)


def ladder(settings: MPSSettings, model: Hamiltonian) -> list[Level]:
    """A bond dimension that the user gives is that of the last level."""
    most = MOST_PHONON_STATES if settings.phonon_states == "auto" else int(settings.phonon_states)
    is_dilute = sum(settings.filling(model)) <= 1 and not settings.conductivity
    if settings.bond_dimension == "auto":
        first = _FIRST_BOND_DIMENSION << is_dilute
        return [Level(number, first << number, most, is_dilute) for number in range(HIGHEST + 1)]
    given = int(settings.bond_dimension)
    last = max(math.ceil(math.log2(given / _FIRST_BOND_DIMENSION)), likely(settings, model), 2)
    return [Level(number, max(given >> min(last - number, 2), 1), most, is_dilute) for number in range(last + 1)]


def first_for_spectra(settings: MPSSettings, model: Hamiltonian) -> int:
    """Three levels tell an error, so those further below the last are left out."""
    return max(
        (likely(settings, model) if settings.bond_dimension == "auto" else len(ladder(settings, model)) - 1) - 2, 0
    )


def share_left(changes: Sequence[float]) -> float:
    """The error of the last level, over its change from the one before. `changes` are those of all levels so far."""
    if len(changes) < 2:
        return 1.0
    tail = geometric_tail(changes[-2:], _FASTEST_FALL, _SLOWEST_FALL, noise=1e-300)
    return tail.fall / (1 - tail.fall)
