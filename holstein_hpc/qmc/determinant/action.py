"""Hybrid Monte Carlo needs an action and its force, which determinant QMC evaluates exactly.

For a fixed phonon path the electrons are free, and their trace is a determinant (Blankenbecler, Scalapino and Sugar,
Phys. Rev. D 24, 2278 (1981)). With the u, ū and φ = C(u + ū) of bosonic_action.py, the weight is e^{−S} with

    S = u²/2 + V(u),    V = ū·u − Σ_spins ln|det(1 + B_{L−1} ··· B_0)|,    B_l = diag(e^{φ_l + Δτμ}) κ_l.

Since ∂ln det/∂φ_li is the density ⟨n_i⟩ after slice l, the force is F = −∂V/∂u = Cᵀ(⟨n⟩ − n̄).

A Hubbard U adds the Ising field s = ±1 of Hirsch, Phys. Rev. B 28, 4059 (1983), with cosh α = e^{Δτ|U|/2}. For U > 0,
the exponents of the two spins gain ±αs − ΔτU/2. For U < 0, both gain αs − ΔτU/2, and V gains α Σ s.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ...model import Hamiltonian
from ...runtime.compiled import kernel
from ...runtime.memory import MIB
from ...runtime.records import Array
from ..settings import QMCSettings
from . import kernels
from .bosonic_action import BosonicAction
from .global_updates import GlobalUpdate
from .lattice import Checkerboard, Hopping, MeasurementTables, hopping_tables, measurement_tables
from .matrices import LARGE
from .wick import kernel_layout

NO_FIELD = np.empty((0, 0))
LARGEST_EXPONENT = 500  # only a trajectory that has diverged gets there
_NO_VALUES = np.empty(0)


def _keep_freed_memory() -> None:
    """Make glibc keep freed memory, which it does up to twice the largest freed block of at most 32 MiB.

    Without this, mapping the matrices anew for each determinant takes a fifth of the time on 256 sites.
    """
    np.empty(31 * MIB, np.uint8)


@contextmanager
def _tolerating_overflow() -> Iterator[None]:
    """Let a proposal overflow, which LAPACK refuses, without an error. The caller then rejects it."""
    with np.errstate(over="ignore", invalid="ignore"), suppress(np.linalg.LinAlgError):
        yield


def metropolis(log_ratio: float) -> float:
    """Return the Metropolis probability min(1, e^log_ratio), or zero if the ratio is not finite."""
    return math.exp(min(log_ratio, 0)) if math.isfinite(log_ratio) else 0.0


class Action(ABC):
    """This is the part of S = u²/2 + V(u, s) that does not depend on how the electrons are integrated out.

    s [·, site] is an auxiliary field: Hirsch's Ising field, or the pseudofermions.
    """

    has_pseudofermions = False
    weight_work, sample_work = 0.4, 4.0  # the cost of V, and of all else in a sample, in force evaluations

    def __init__(self, model: Hamiltonian, settings: QMCSettings, guess: float, with_checkerboard: bool) -> None:
        self.model, self.settings, self.phonons = model, settings, BosonicAction(model, settings, guess)
        _keep_freed_memory()
        self.alpha = math.acosh(math.exp(settings.step * abs(model.hubbard_u) / 2))
        self.channels = (1, -1) if model.hubbard_u > 0 else (1,)  # the sign of s in each distinct determinant
        self.checkerboard = Checkerboard.of(model) if with_checkerboard else None
        self.set_mu(0.0)

    def auxiliary(self, u: Array, s: Array, generator: np.random.Generator) -> Array:
        """Return the s for the next segment of a trajectory."""
        return s

    @abstractmethod
    def potential(self, u: Array, s: Array = NO_FIELD) -> float:
        """Return V(u, s), which is not finite if it overflows."""

    @abstractmethod
    def potential_and_force(self, u: Array, s: Array = NO_FIELD, exact: bool = True) -> tuple[float, Array]:
        """Return V and F = −∂V/∂u. Inside a trajectory, neither need be `exact`."""

    def integrate(
        self, u: Array, momentum: Array, step: float, steps: int, s: Array = NO_FIELD, weak: float = 1.0
    ) -> tuple[Array, Array, float, float]:
        """Follow the equations of hmc.py for `steps` steps of size ε. Return u, π, and V at the start and at the end.

        Momentum updates by F alternate with exact rotations. With `weak` = 1 this is the leapfrog. Otherwise `steps`
        is even, and the momentum updates have the weights `weak` and 2 − `weak` in turn, as in Omelyan, Mryglod and
        Folk, Comput. Phys. Commun. 151, 272 (2003).
        """
        before, force = self.potential_and_force(u, s)
        after, phase_space = before, u + 1j * momentum
        for index in range(steps):
            weight = 2 - weak if index % 2 else weak
            # The momentum update π ← π + weight·ε·F is halved at both ends. Then u + iπ ← (u + iπ) e^{−iε}.
            phase_space.imag += force * (step * (weight if index else weight / 2))
            phase_space *= complex(math.cos(step), -math.sin(step))
            after = math.nan
            with _tolerating_overflow():
                after, force = self.potential_and_force(phase_space.real.copy(), s, exact=index == steps - 1)
            if not math.isfinite(after):
                break
        return phase_space.real.copy(), phase_space.imag + force * (step * weak / 2), before, after

    def attempt(
        self, update: GlobalUpdate, numbers: Array, u: Array, s: Array, potential: float
    ) -> tuple[Array, Array, float, float]:
        """Try an update for each row of three uniform random `numbers`, and accept it with min(1, e^{−ΔS}).

        Return u, s and V after that, and the mean probability of acceptance.
        """
        rate = 0.0
        for where, choice, chance in numbers:
            new_u, new_s = update.propose(u, s, where, choice)
            proposed = self.potential(new_u, new_s)
            probability = metropolis(float(np.vdot(u, u) - np.vdot(new_u, new_u)) / 2 + potential - proposed)
            rate += probability / len(numbers)
            if chance < probability:
                u, s, potential = new_u, new_s, proposed
        return u, s, potential, rate

    def set_mu(self, mu: float) -> None:
        constant = self.phonons.mean_field.copy()
        constant[: self.model.volume] += self.settings.step * (mu - self.model.hubbard_u / 2)
        self._constant = np.tile(constant, (self.settings.slices, 1))  # adding short rows one by one is slow

    def fields(self, u: Array, s: Array) -> list[Array]:
        """Return the exponents of the slices, as one field for each distinct determinant."""
        field = self.phonons.field(u)
        field += self._constant
        np.minimum(field, LARGEST_EXPONENT, out=field)
        if not self.alpha:
            return [field]
        fields = [field.copy() for _ in self.channels]
        for of_spin, channel in zip(fields, self.channels, strict=True):
            of_spin[:, : s.shape[1]] += channel * self.alpha * s
        return fields

    def mixing(self, field: Array) -> Array:
        """Return the checkerboard's (cosh, sinh) as [slice, bond, 2]."""
        assert self.checkerboard is not None
        steps = np.tile(self.settings.step * self.checkerboard.hoppings, (len(field), 1))
        changes = field[:, self.model.volume :]
        steps[:, : changes.shape[1]] += np.maximum(changes, -LARGEST_EXPONENT)
        return self.checkerboard.mixing(steps)


class DeterminantAction(Action):
    """Determinant QMC finds V and F from products of V×V matrices. A job selects it by fermions = "dense"."""

    def __init__(self, model: Hamiltonian, settings: QMCSettings, guess: float) -> None:
        super().__init__(model, settings, guess, with_checkerboard=model.modulates_hopping or bool(model.hubbard_u))
        self.power = model.spins // len(self.channels)  # of each distinct determinant in the weight
        self.variant = "_current" if settings.conductivity else ""
        self.kernel = kernel(kernels.evaluate_field, self.variant)
        self._band_step = settings.step * model.half_bandwidth
        self._hopping = hopping_tables(model, settings.step, settings.propagator)
        self.tables = measurement_tables(model, float, bool(settings.dynamic), settings.conductivity)
        self._measured = kernel_layout(model, settings, float).width
        self._plain_tables = tuple(self.tables)
        self._no_electrons = np.tile(-self.phonons.reference_densities, (settings.slices, 1))

    def _slices(self, field: Array) -> tuple[Array, Array, float, Hopping]:
        """Return the first arguments of every kernel: the sites' exponents, the factors, κ's growth and its tables."""
        if not self.model.modulates_hopping:
            return field, np.exp(field), self._band_step, self._hopping
        on_sites, changes = field[:, : self.model.volume].copy(), field[:, self.model.volume :]
        factors = np.hstack([np.exp(on_sites), self.mixing(field).reshape(len(field), -1)])
        growth = 2 * changes.shape[1] / self.model.volume * math.sqrt(np.mean(changes**2))
        return on_sites, factors, self._band_step + growth, self._hopping

    def kernel_arguments(
        self,
        field: Array,
        densities: Array = NO_FIELD,
        values: Array = _NO_VALUES,
        tables: MeasurementTables | None = None,
        rough: bool = False,
    ) -> tuple:
        """With these, `kernel` returns ln det(1 + Ω), and fills in any `densities` and measurement `values`."""
        plain = self._plain_tables if tables is None else tuple(tables)
        return *self._slices(field), plain, densities, values, self.settings.conductivity or None, rough

    def _bosonic_potential(self, u: Array, s: Array) -> float:
        return self.phonons.potential(u) + (self.alpha * s.sum() if self.model.hubbard_u < 0 else 0)

    def potential(self, u: Array, s: Array = NO_FIELD) -> float:
        logarithm = math.nan
        with _tolerating_overflow():
            logarithm = sum(self.kernel(*self.kernel_arguments(field)).real for field in self.fields(u, s))
        return self._bosonic_potential(u, s) - self.power * logarithm

    def densities(self, field: Array, exact: bool = True) -> tuple[float, Array]:
        """Return ln|det| and its derivatives by the field, which are laid out like it.

        They are one spin's ⟨n⟩ at the start of each slice, and any bond order ⟨K⟩ within it.
        """
        rough = not exact and self.model.volume >= LARGE  # a small lattice gains nothing from longer chunks
        if not self.model.modulates_hopping:
            densities = np.empty_like(field)
            return self.kernel(*self.kernel_arguments(field, densities, rough=rough)).real, densities
        assert self.checkerboard is not None
        volume = self.model.volume
        slopes = np.zeros((len(field), volume + len(self.checkerboard.weights)))
        logarithm = kernel(kernels.log_determinant_gradient)(*self._slices(field), self.tables.waves, slopes, rough)
        slopes[:, :volume] = np.roll(slopes[:, :volume], 1, axis=0)
        slopes[:, volume:] *= self.checkerboard.weights
        return logarithm.real, slopes[:, : field.shape[1]]

    def potential_and_force(self, u: Array, s: Array = NO_FIELD, exact: bool = True) -> tuple[float, Array]:
        potential, excess = self._bosonic_potential(u, s), self._no_electrons.copy()
        for field in self.fields(u, s):
            logarithm, densities = self.densities(field, exact)
            potential -= self.power * logarithm
            excess += self.power * densities
        # F = −∂V/∂u = Cᵀ(⟨n⟩ − n̄)
        return potential, self.phonons.force(excess)

    def measure(self, field: Array, tables: MeasurementTables) -> tuple[float, Array, Array]:
        """Return the sign of one spin's determinant, its measurement, and its density at τ = 0."""
        values, densities = np.zeros(self._measured), np.empty((1, self.model.volume))
        phase = self.kernel(*self.kernel_arguments(field, densities, values, tables)).imag
        return math.copysign(1, math.cos(phase)), values, densities[0]

    def green_matrices(self, field: Array, all_times: bool) -> tuple[Array, Array]:
        """Return ⟨c_i(τ) c†_j⟩ and ⟨c†_i(τ) c_j⟩ as [τ < β, i, j]. Without `all_times`, only the first at τ = 0."""
        like = self.tables.waves
        forward = np.empty((len(field) if all_times else 1, *like.shape))
        backward = np.empty((len(field) if all_times else 0, *like.shape))
        kernel(kernels.green_matrices)(*self._slices(field), like, forward, backward)
        return forward[:, :, : len(like)], backward[:, :, : len(like)]

    def current(self, field: Array, tables: MeasurementTables) -> Array:
        """Return ⟨J(τ)⟩/i of one spin at every τ < β."""
        return kernel(kernels.mean_current)(*self._slices(field), tuple(tables))
