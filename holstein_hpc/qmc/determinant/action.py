"""The weight of a phonon path in hybrid Monte Carlo, once the electrons are integrated out.

The slices are B_l = diag(e^{Δτ(a x_l + μ)}) κ with a = √2 g ω0 √(tanh y / y) and y = ω0Δτ/2, which makes the atomic
limit exact. A Hubbard U adds Hirsch's field s = ±1, with cosh α = e^{Δτ|U|/2}: ±αs − ΔτU/2 in the exponent of
the two spins for U > 0; and for U < 0, αs − ΔτU/2 in that of both, with a factor e^{−αs}.
"""

import math

import numpy as np

from ...model import Holstein
from ...runtime.compiled import kernel
from ...runtime.memory import MIB
from ...runtime.records import Array
from ..settings import QMCSettings
from . import kernels
from .lattice import hopping_tables, probes
from .paths import principal_components
from .unpacking import measurement_size

NO_FIELD = np.empty((0, 0))
_NO_VALUES = np.empty(0)
_LARGEST_EXPONENT = 500  # only a trajectory that has blown up gets there


def _keep_freed_memory() -> None:
    """glibc keeps twice the largest block that it has freed, up to 32 MiB, and hands the rest back to the system.

    Without this, mapping the matrices anew for each determinant takes a fifth of the time on 256 sites.
    """
    np.empty(31 * MIB, np.uint8)


class Action:
    """−log of the probability of u [mode, site] is u²/2 + potential(u, s).

    u are the principal components of x − x̄, where x̄ belongs to the density `guess`.
    """

    def __init__(self, model: Holstein, settings: QMCSettings, guess: float) -> None:
        self.model, self.settings, self.guess, self.mu = model, settings, guess, 0.0
        _keep_freed_memory()
        half_step = model.omega0 * settings.step / 2
        coupling = math.sqrt(2 * math.tanh(half_step) / half_step) * model.g * model.omega0 * settings.step
        self._to_path = principal_components(model.omega0, settings.beta, settings.slices)
        self._to_field = coupling * self._to_path
        self._from_densities = np.roll(self._to_field, 1, axis=0).T.copy()  # slice l acts on the density at l + 1
        self.displacement = float(self._to_field[:, 0].sum())  # of the uniform mode by one electron
        self.alpha = math.acosh(math.exp(settings.step * abs(model.hubbard_u) / 2))
        self.channels = (1, -1) if model.hubbard_u > 0 else (1,)  # the sign of s in each distinct determinant
        self.power = model.spins // len(self.channels)  # how many spins share one
        self._kernel = kernel(kernels.evaluate_field, "_current" if settings.conductivity else "")
        self._tables = settings.step * model.half_bandwidth, hopping_tables(model, settings.step, settings.propagator)
        self.probes = probes(model, float, bool(settings.dynamic), settings.conductivity)
        self._plain_probes = tuple(self.probes)

    def fields(self, u: Array, s: Array) -> list[Array]:
        """The exponents [slice, site] of each distinct determinant."""
        field = self._to_field @ u
        field += (
            self.settings.step * (self.mu - self.model.hubbard_u / 2)
            + self.guess * self.displacement * self._to_field[0, 0]
        )
        np.minimum(field, _LARGEST_EXPONENT, out=field)
        return [field + channel * self.alpha * s for channel in self.channels] if self.alpha else [field]

    def _log_determinant(self, field: Array, densities: Array = NO_FIELD, values: Array = _NO_VALUES) -> complex:
        with_current = self.settings.conductivity or None
        return complex(
            self._kernel(field, np.exp(field), *self._tables, self._plain_probes, densities, values, with_current)
        )

    def _bosonic_potential(self, u: Array, s: Array) -> float:
        return self.guess * self.displacement * float(u[0].sum()) + (
            self.alpha * s.sum() if self.model.hubbard_u < 0 else 0
        )

    def potential(self, u: Array, s: Array = NO_FIELD) -> float:
        return self._bosonic_potential(u, s) - self.power * sum(
            self._log_determinant(f).real for f in self.fields(u, s)
        )

    def densities(self, field: Array) -> tuple[float, Array]:
        """log|det|, and ⟨n⟩ of one spin as [slice, site]."""
        densities = np.empty_like(field)
        return self._log_determinant(field, densities).real, densities

    def potential_and_force(self, u: Array, s: Array = NO_FIELD) -> tuple[float, Array]:
        potential, excess = self._bosonic_potential(u, s), np.full(u.shape, -self.guess)
        for field in self.fields(u, s):
            logarithm, densities = self.densities(field)
            potential -= self.power * logarithm
            excess += self.power * densities
        return potential, self._from_densities @ excess

    def measure(self, field: Array) -> tuple[float, Array, Array]:
        """For one spin: the sign of its determinant, its measurement, and its density at τ = 0."""
        values, densities = np.zeros(measurement_size(self.model, self.settings, float)), np.empty((1, field.shape[1]))
        return math.copysign(1, math.cos(self._log_determinant(field, densities, values).imag)), values, densities[0]

    def green_matrices(self, field: Array, all_times: bool) -> tuple[Array, Array]:
        """⟨c_i(τ) c†_j⟩ at τ = 0; or that and ⟨c†_i(τ) c_j⟩ at every τ < β. Each is [τ, i, j]."""
        like = self.probes.waves
        forward, backward = (np.empty((count, *like.shape)) for count in ((len(field),) * 2 if all_times else (1, 0)))
        kernel(kernels.green_matrices)(field, np.exp(field), *self._tables, like, forward, backward)
        return forward[:, :, : len(like)], backward[:, :, : len(like)]

    def current(self, field: Array) -> Array:
        """⟨J(τ)⟩/i of one spin at every τ < β."""
        return kernel(kernels.mean_current)(field, np.exp(field), *self._tables, self._plain_probes)

    def phonon_energy(self, u: Array, density: Array) -> float:
        """ω0⟨b†b⟩ plus the coupling, a site. By the virial theorem ω0⟨p²⟩ = ω0⟨x²⟩ − √2 g ω0⟨x n⟩."""
        model = self.model
        x = self._to_path @ u + self.guess * self.displacement * self._to_path[0, 0]
        coupling = -math.sqrt(2) * model.g * model.omega0 * float(x[-1] @ density) / model.volume
        return model.omega0 * (float(np.vdot(x, x)) / x.size - 0.5) + 1.5 * coupling
