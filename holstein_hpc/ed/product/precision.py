"""Which stages keep their long vectors in single precision. Their sums, and every energy, are always in double."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...model import Hamiltonian
from ...runtime import checks
from ..basis.accuracy import ENERGY_ACCURACY, SINGLE_TOLERANCE, level_spacing
from ..settings import EDSettings

_WORTHWHILE = 200_000  # reals in a vector; a shorter one lies in cache, and its job takes seconds
_SAFE_SCALES = 1e-6, 1e6  # units of energy whose products stay far from the ends of single precision


@dataclass(frozen=True)
class Precision:
    search: Any = np.float64  # for the lowest state of each sector
    recursions: Any = np.float64  # for the moments of the spectra

    @property
    def name(self) -> str:
        return "single" if np.float32 in (self.search, self.recursions) else "double"


def choose_precision(model: Hamiltonian, settings: EDSettings, reals: int, width: float) -> Precision:
    """For vectors of that many `reals`, and a spectrum of that `width`."""
    possible = settings.operator == "matrix-free" and _SAFE_SCALES[0] < model.energy_scale < _SAFE_SCALES[1]
    if settings.precision == "single":
        if not possible:
            raise checks.reject("ed.precision", "single", 'it needs operator = "matrix-free" and energies of order 1')
        return Precision(np.float32, np.float32)
    if settings.precision == "double" or not possible or reals < _WORTHWHILE:
        return Precision()
    accurate = (SINGLE_TOLERANCE * width) ** 2 < ENERGY_ACCURACY * model.energy_scale * level_spacing(model)
    return Precision(np.float32 if accurate else np.float64, np.float32)
