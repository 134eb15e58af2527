"""The weight of a phonon path in hybrid Monte Carlo, from the determinants of dense matrices."""

import math
from typing import Any

import numpy as np

from ...model import Hamiltonian
from ...runtime.compiled import kernel
from ...runtime.records import Array
from ..settings import QMCSettings
from . import kernels
from .dense import LARGE
from .fields import NO_FIELD, Fields
from .lattice import Probes, hopping_tables, probes
from .unpacking import kernel_layout

_NO_VALUES = np.empty(0)


class Action(Fields):
    def __init__(self, model: Hamiltonian, settings: QMCSettings, guess: float) -> None:
        super().__init__(model, settings, guess, with_board=model.modulates_hopping or bool(model.hubbard_u))
        self.power = model.spins // len(self.channels)  # how many spins share one
        self._kernel = kernel(kernels.evaluate_field, "_current" if settings.conductivity else "")
        self._band_step = settings.step * model.half_bandwidth
        self._hopping = hopping_tables(model, settings.step, settings.propagator)
        self.probes = probes(model, float, bool(settings.dynamic), settings.conductivity)
        self._measured = kernel_layout(model, settings, float).width
        self._plain_probes = tuple(self.probes)
        self._no_electrons = np.tile(-self.phonons.guesses, (settings.slices, 1))

    def _slices(self, field: Array) -> tuple[Any, ...]:
        """What every kernel takes first: the sites' exponents, the factors, how far κ can grow, and its tables."""
        if not self.model.modulates_hopping:
            return field, np.exp(field), self._band_step, self._hopping
        on_sites, changes = field[:, : self.model.volume].copy(), field[:, self.model.volume :]
        factors = np.hstack([np.exp(on_sites), self.mixing(field).reshape(len(field), -1)])
        growth = 2 * changes.shape[1] / self.model.volume * math.sqrt(np.mean(changes**2))
        return on_sites, factors, self._band_step + growth, self._hopping

    def _log_determinant(
        self,
        field: Array,
        densities: Array = NO_FIELD,
        values: Array = _NO_VALUES,
        own: Probes | None = None,
        rough: bool = False,
    ) -> complex:
        fields, with_current = self._plain_probes if own is None else tuple(own), self.settings.conductivity or None
        return complex(self._kernel(*self._slices(field), fields, densities, values, with_current, rough))

    def _bosonic_potential(self, u: Array, s: Array) -> float:
        return self.phonons.potential(u) + (self.alpha * s.sum() if self.model.hubbard_u < 0 else 0)

    def potential(self, u: Array, s: Array = NO_FIELD) -> float:
        logarithm = sum(self._log_determinant(field).real for field in self.fields(u, s))
        return self._bosonic_potential(u, s) - self.power * logarithm

    def densities(self, field: Array, exact: bool = True) -> tuple[float, Array]:
        """log|det|, and one spin's ⟨n⟩ at the start of each slice and any ⟨K⟩ within it, laid out like a field."""
        rough = not exact and self.model.volume >= LARGE  # a small lattice gains nothing from longer chunks
        if not self.model.modulates_hopping:
            densities = np.empty_like(field)
            return self._log_determinant(field, densities, rough=rough).real, densities
        assert self.board is not None
        volume = self.model.volume
        slopes = np.zeros((len(field), volume + len(self.board.weights)))
        logarithm = kernel(kernels.modulated_slopes)(*self._slices(field), self.probes.waves, slopes, rough)
        slopes[:, :volume] = np.roll(slopes[:, :volume], 1, axis=0)
        slopes[:, volume:] *= self.board.weights
        return logarithm.real, slopes[:, : field.shape[1]]

    def potential_and_force(self, u: Array, s: Array = NO_FIELD, exact: bool = True) -> tuple[float, Array]:
        potential, excess = self._bosonic_potential(u, s), self._no_electrons.copy()
        for field in self.fields(u, s):
            logarithm, densities = self.densities(field, exact)
            potential -= self.power * logarithm
            excess += self.power * densities
        return potential, self.phonons.force(excess)

    def measure(self, field: Array, own: Probes) -> tuple[float, Array, Array]:
        """For one spin: the sign of its determinant, its measurement, and its density at τ = 0."""
        values, densities = (
            np.zeros(self._measured),
            np.empty((1, self.model.volume)),
        )
        phase = self._log_determinant(field, densities, values, own).imag
        return math.copysign(1, math.cos(phase)), values, densities[0]

    def green_matrices(self, field: Array, all_times: bool) -> tuple[Array, Array]:
        """⟨c_i(τ) c†_j⟩ at τ = 0; or that and ⟨c†_i(τ) c_j⟩ at every τ < β. Each is [τ, i, j]."""
        like = self.probes.waves
        forward, backward = (np.empty((count, *like.shape)) for count in ((len(field),) * 2 if all_times else (1, 0)))
        kernel(kernels.green_matrices)(*self._slices(field), like, forward, backward)
        return forward[:, :, : len(like)], backward[:, :, : len(like)]

    def current(self, field: Array, own: Probes) -> Array:
        """⟨J(τ)⟩/i of one spin at every τ < β."""
        return kernel(kernels.mean_current)(*self._slices(field), tuple(own))
