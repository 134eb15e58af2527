"""A(k,ω) = Σ_l |⟨l|c†_k|0⟩|² δ(ω − E_l), by the kernel polynomial method.

The basis holds whole generations of neighbours of the bare electron, which makes the moments exact up to twice
their number, and the clouds of the polaron itself. It is judged by the exact moments, and by a much smaller basis.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..kpm.chebyshev import cumulative_weight
from ..model import Holstein
from ..runtime.records import Array
from .algebra import chebyshev_moments
from .band import Polaron
from .basis import Basis

_STATES = 250_000
_SMALLER = 3  # times fewer states in the basis for comparison
_POINTS_PER_WIDTH = 4


def exact_moments(model: Holstein, k: float) -> Array:
    """∫ (ω − ε_k)^m A dω for m = 0…4."""
    band = -2 * model.hopping * (math.cos(k) + model.dimensions - 1)
    variance, offset = model.polaron_energy * model.omega0, model.omega0 - band
    fourth = variance * (offset**2 + 2 * model.dimensions * model.hopping**2) + 3 * variance**2
    return np.array([1, 0, variance, variance * offset, fourth])


def _basis(rough: Polaron, most: int) -> Basis:
    model = rough.model
    basis = Basis(model, most)
    # A sudden electron makes a Poisson number of phonons on its site, beyond the reach of the generations.
    basis.add_stack(np.arange(int(model.g**2 + 5 * model.g) if model.lambda_ > 0.5 else 1))
    known = 0
    while known < basis.count < 0.6 * most:
        known = basis.count
        basis.grow(np.ones(known, bool))
    basis.add(rough.basis.rows[:most])
    return basis


@dataclass(frozen=True)
class Spectra:
    bases: tuple[Basis, Basis]
    centre: float
    half_width: float
    count: int  # of moments

    @classmethod
    def prepare(cls, rough: Polaron, count: int) -> "Spectra":
        model, most = rough.model, min(_STATES, rough.basis.most // 2)
        bases = _basis(rough, most), _basis(rough, most // _SMALLER)
        phonons = int(bases[0].phonons.max())
        lower = max(
            -model.half_bandwidth - model.polaron_energy, rough.progress.energy - 0.2 * (model.hopping + model.omega0)
        )
        upper = model.half_bandwidth + model.omega0 * (phonons + 2 * model.g * math.sqrt(phonons))
        return cls(bases, (upper + lower) / 2, 1.02 * (upper - lower) / 2, count)

    @property
    def edges(self) -> Array:
        return np.linspace(-1, 1, round(2 * self.count * _POINTS_PER_WIDTH / np.pi) + 1)

    @property
    def omega(self) -> Array:
        return self.centre + self.half_width * (self.edges[1:] + self.edges[:-1]) / 2

    def _missed_moments(self, k: float, moments: Array) -> float:
        model = self.bases[0].model
        exact, band = exact_moments(model, k), -2 * model.hopping * (math.cos(k) + model.dimensions - 1)
        shifted = np.polynomial.Chebyshev([self.centre - band, self.half_width])
        found = np.array([(shifted**power).coef @ moments[: power + 1] for power in range(len(exact))])
        return float(np.max(np.abs(found - exact) / (exact[-1] ** 0.25 + 0.1 * model.hopping) ** np.arange(len(exact))))

    def at(self, k: float) -> tuple[Array, float]:
        """The mean of A over each cell, and the error of its integrated weight at a resolution of ω0."""
        omega0 = self.bases[0].model.omega0
        judged = int(np.clip(np.pi * self.half_width / omega0, 5, max(self.count, 5)))
        moments, rough = (
            chebyshev_moments(basis.terms(k), self.centre, self.half_width, count)
            for basis, count in zip(self.bases, (max(self.count, 5), judged), strict=True)
        )
        fine, *compared = (
            cumulative_weight(some, "jackson")[0](self.edges)
            for some in (moments[: self.count], moments[:judged], rough)
        )
        error = max(float(np.abs(compared[0] - compared[1]).max()), self._missed_moments(k, moments))
        return np.diff(fine) / np.diff(self.edges) / self.half_width, error
