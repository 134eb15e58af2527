"""The self-energy of local phonons on the real axis itself, on a grid that adapts to it.

A broadening η would swamp the rate e^{−βω0} of a cold metal, and its Lorentzian tails would outweigh one carrier's
Boltzmann distribution. Here Im Σ is a sum of positive terms, so it keeps its digits however small it is.
"""

import itertools
import math
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np

from ...greens.bands import Bands
from ...greens.frequencies import Complex, fermi
from ...greens.piecewise import THERMAL_POINTS, Piecewise
from ...model import Hamiltonian
from ...model.phonons import Oscillators, bose_function
from ...runtime.records import Array
from .. import impurity
from . import grids
from .local import NO_DAMPING, Bubble

_ROUNDS, _STEPS = 25, 4  # the most grids, and the steps of the iteration on each
_MIXING = 0.8
_NARROWEST = 1e-8  # cell, over the range of the frequencies
_MOST_POINTS = 12_000
_OVERFLOW = 600.0


@dataclass(frozen=True)
class RealAxis:
    """One approximation for one job. At a density, exactly one of `filling` and `level` is known."""

    model: Hamiltonian
    method: str
    beta: float | None
    is_fermi_sea: bool
    filling: float | None  # which the iteration keeps
    level: float  # μ less Hartree's shift; for `migdal`, that of the bare bands
    cell_error: float  # of any integral in one cell, relative to the whole

    @cached_property
    def bands(self) -> Bands:
        return Bands.of(self.model.unit_cell)

    @cached_property
    def branches(self) -> list[Oscillators]:
        return [branch for branch in self.model.oscillators if branch.g]

    @cached_property
    def first_grid(self) -> Array:
        model, (low, high) = self.model, np.subtract(self.bands.edges, self.level)
        reach = 2 * model.polaron_shift + 4 * model.highest_frequency
        reach += 6 * math.sqrt(model.potential_variance(self.beta or np.inf))
        low, high = (min(low, 0), max(high, 0)) if self.is_fermi_sea else (low, high)
        step = max(min(model.lowest_frequency / 8, (high - low + reach) / 200), (high - low + reach) / 1000)
        parts = [np.arange(low - reach, high + reach, step)]
        if self.is_fermi_sea:
            thermal = THERMAL_POINTS[::2] / (self.beta or 1e5 / model.lowest_frequency)
            parts += [thermal + sign * branch.omega0 for branch in self.branches for sign in (-1, 0, 1)]
        elif self.beta and self.beta * step > 0.5:
            deepest = low - min(reach, model.polaron_shift + _OVERFLOW / self.beta)
            parts.append(np.arange(deepest, low + 30 / self.beta, max(0.5 / self.beta, (low - deepest) / 4000)))
        points = np.unique(np.concatenate(parts))
        points = points[np.append(True, np.diff(points) > 1e-12 * reach)]
        return points[(points >= low - reach) & (points <= high + reach)]

    def solve(self, start: "SelfEnergy | None" = None) -> "SelfEnergy":
        """Iterate, and adapt the grid anew every few steps, until the change is below the error of the grid."""
        grid = self.first_grid
        sigma = (
            replace(start, theory=self) if start else SelfEnergy(self, grid, np.zeros(len(grid), complex), self.level)
        )
        if self.method == "migdal":
            return replace(sigma, values=0 * sigma.values, level=self.level).on_adapted_grid()
        for _ in range(_ROUNDS):
            for _ in range(_STEPS):
                sigma, residual = sigma.mixed()
            sigma = replace(sigma.on_adapted_grid(), residual=residual)
            if residual < 100 * self.cell_error:
                break
        return sigma


@dataclass(frozen=True)
class SelfEnergy:
    """The dynamic part of Σ(ν + i0). It is linear between its frequencies, and real beyond them."""

    theory: RealAxis
    nu: Array
    values: Complex
    level: float
    residual: float = 0.0  # the mean relative change in the last step

    def zeta(self, nu: Array) -> Complex:
        """Return ζ = ν + μ − Σ(ν)."""
        damping = np.interp(nu, self.nu, -self.values.imag, 0, 0)
        return nu + self.level - np.interp(nu, self.nu, self.values.real) + 1j * damping

    def inverse_weiss(self, nu: Array) -> Complex:
        bands = self.theory.bands
        return nu - bands.mean - bands.hybridisation(self.zeta(nu)) + 1j * NO_DAMPING**1.1

    def _available(self, sign: int, n: float) -> Piecewise:
        """Return A(ν) [n + f(sign·ν)] of one site: the states that a phonon's absorption or emission leads to."""
        dos, beta = self.theory.bands.dos, self.theory.beta

        def factor(nu: Array) -> Array:
            return n + fermi(sign * nu, beta)

        if self.theory.method != "migdal":
            return Piecewise.sampled(self.nu, lambda nu: self._spectral(nu) * factor(nu))
        ends = np.union1d(dos.ends, dos.thermal_cuts(self.level, beta) if beta else [self.level]) - self.level
        pieces = Piecewise.sampled(ends, lambda nu: dos(nu + self.level) * factor(nu))
        poles = dos.centres[dos.halves == 0] - self.level
        of_poles = poles, 0 * poles, dos.weights[dos.halves == 0] * factor(poles), 0 * poles
        return Piecewise(*map(np.append, astuple(pieces), of_poles))

    def _spectral(self, nu: Array) -> Array:
        return self.theory.bands.dos.broadened(self.zeta(nu))

    @cached_property
    def _processes(self) -> list[tuple[Oscillators, int, float, Piecewise | None]]:
        """For the emission (−1) and the absorption (+1) by each branch, its Bose function and any final states."""
        theory, found = self.theory, []
        for branch, sign in itertools.product(theory.branches, (-1, 1)):
            n = float(bose_function(branch.omega0, theory.beta or np.inf))
            found.append((branch, sign, n, self._available(sign, n) if theory.is_fermi_sea else None))
        return found

    def _born(self, nu: Array) -> Complex:
        """Return Σ = (gω0)² Σ_± ∫dε A(ε) [n + f(±ε)]/(ν ± ω0 − ε), as in fan_migdal.py."""
        sigma = np.zeros(len(nu), complex)
        for branch, sign, n, available in self._processes:
            there = nu + sign * branch.omega0
            if available is None:
                term = (n + (sign < 0)) * self.theory.bands.green(self.zeta(there))
            else:
                damping = np.pi * self._spectral(there) * (n + fermi(sign * there, self.theory.beta))
                term = available.hilbert(there).real - 1j * damping
            sigma += (branch.g * branch.omega0) ** 2 * term
        return sigma

    def _impurity(self, nu: Array) -> Complex:
        """Return Σ = F − 1/G of impurity.py, in a form in which Im F does not cancel."""
        (branch,), beta = self.theory.branches, self.theory.beta
        # The sideband that lies n phonons below the polaron comes from the state with n thermal phonons.
        states = 1 if beta is None else math.ceil(12 / (beta * branch.omega0) + branch.g**2 + 4 * branch.g + 3)
        F = {m: self.inverse_weiss(nu + m * branch.omega0) for m in impurity.shifts(branch.g, states)}
        sigmas = np.array(list(impurity.self_energies(F, branch, states)))
        greens = np.exp(-(beta or 0) * branch.omega0 * np.arange(states))[:, None] / (F[0] - sigmas)
        return sigmas[0] + np.sum((sigmas - sigmas[0]) * greens, axis=0) / greens.sum(axis=0)

    def next_at(self, nu: Array) -> Complex:
        """Return the Σ of the next step at any frequencies."""
        sigma = self._impurity(nu) if self.theory.method == "dmft" else self._born(nu)
        return np.where(sigma.imag < -NO_DAMPING, sigma, sigma.real)

    def mixed(self) -> tuple["SelfEnergy", float]:
        """Take one step, and tell its size. Im Σ is mixed by its logarithm, so that nothing is left in a gap."""
        old, new = self.values, self.next_at(self.nu)
        damping = np.abs(new.imag) ** _MIXING * np.abs(np.where(old.imag < 0, old.imag, new.imag)) ** (1 - _MIXING)
        sigma = replace(self, values=_MIXING * new.real + (1 - _MIXING) * old.real - 1j * damping)._filled()
        scale = self.theory.model.polaron_shift + np.abs(new)
        changes = np.abs(new - old) / scale + np.abs(new.imag - old.imag) / (NO_DAMPING - new.imag - old.imag)
        weights = sum(y / (y @ np.gradient(self.nu) or 1) for y in sigma._integrands(self.nu, new)[:3])
        return sigma, float(changes * weights @ np.gradient(self.nu)) + abs(sigma.level - self.level) / scale.min()

    def _filled(self) -> "SelfEnergy":
        """Move the level to where this Σ gives the density."""
        from scipy.optimize import brentq

        theory = self.theory
        if theory.filling is None:
            return self
        wanted = theory.filling - (theory.filling > 0.5)
        nu = self.nu[self.nu <= THERMAL_POINTS[-1] / (theory.beta or np.inf)]
        weights, zeta = np.gradient(nu) * fermi(nu, theory.beta), self.zeta(nu)
        above = self.nu[self.nu >= THERMAL_POINTS[0] / (theory.beta or np.inf)]
        holes, zeta_above = np.gradient(above) * fermi(-above, theory.beta), self.zeta(above)
        if theory.filling > 0.5:  # the fewer of the electrons and the holes are known better
            weights, zeta = -holes, zeta_above

        def excess(shift: float) -> float:
            return float(weights @ theory.bands.dos.broadened(zeta + shift) - wanted)

        reach, here = 1e-3 * theory.model.polaron_shift, excess(0.0)
        while here * excess(-np.sign(here) * reach) > 0:
            if (reach := 8 * reach) > 8 * np.ptp(self.nu):
                return self
        return replace(self, level=self.level + brentq(excess, 0, -np.sign(here) * reach, xtol=1e-5 * reach))

    def _zeta_of(self, nu: Array, values: Complex) -> Complex:
        """Migdal's μ holds Re Σ(0), so that the Fermi surface is the bare one."""
        is_held = self.theory.method == "migdal" and self.theory.is_fermi_sea
        return np.asarray(nu + self.level - values + (np.interp(0, nu, values.real) if is_held else 0), complex)

    def _integrands(self, nu: Array, values: Complex) -> list[Array]:
        """Return what the grid must resolve: A, its occupied part, the integrand of σ(0), and Im Σ."""
        theory, zeta = self.theory, self._zeta_of(nu, values)
        spectral = theory.bands.dos.broadened(zeta)
        if theory.is_fermi_sea:
            occupation = fermi(nu, theory.beta)
            window = occupation * fermi(-nu, theory.beta) * bool(theory.beta)
        else:
            exponent = -(theory.beta or 0) * (nu - _lowest_energy(nu, spectral, theory.beta))
            occupation = window = np.exp(np.minimum(exponent, _OVERFLOW)) * bool(theory.beta)
        flow = theory.bands.transport.broadened(zeta) * window / np.where(zeta.imag > 0, zeta.imag, np.inf)
        return [
            spectral,
            spectral * occupation,
            flow,
            zeta.imag / (1 + np.abs(values / theory.model.energy_scale) ** 2),
        ]

    def on_adapted_grid(self) -> "SelfEnergy":
        """Take one step, onto a grid that resolves its outcome."""
        theory, bands = self.theory, self.theory.bands

        def too_wide(nu: Array, values: Complex) -> grids.Mask:
            zeta = self._zeta_of(nu, values)
            gap = np.hypot(bands.dos.gap_to(zeta.real), zeta.imag)
            marked = np.abs(np.diff(zeta)) > 0.04 * np.ptp(bands.edges) + 0.5 * np.minimum(gap[1:], gap[:-1])
            for integrand in self._integrands(nu, values):
                marked |= grids.bends(nu, integrand) > theory.cell_error * integrand @ np.gradient(nu)
            return marked & (np.diff(nu) > _NARROWEST * np.ptp(nu))

        nu, values = grids.refined(theory.first_grid, self.next_at, too_wide, _MOST_POINTS)
        return replace(self, nu=nu, values=values)

    def bubble(self) -> Bubble:
        theory, nu, zeta = self.theory, self.nu, self._zeta_of(self.nu, self.values)
        if theory.is_fermi_sea:
            return Bubble.of(theory.model, nu, nu - zeta, 0.0, theory.beta)
        nu = nu - _lowest_energy(nu, theory.bands.dos.broadened(zeta), theory.beta)
        kept = (theory.beta or 0) * nu > -_OVERFLOW
        return Bubble(theory.model, nu[kept], zeta[kept], theory.beta, is_fermi_sea=False)


def _lowest_energy(nu: Array, spectral: Array, beta: float | None) -> float:
    """Return the zero of ν from which e^{−βν} A(ν) is at most 1."""
    is_there = spectral > 0
    return float(np.min(nu[is_there] - np.log(spectral[is_there]) / (beta or np.inf), initial=nu[-1]))
