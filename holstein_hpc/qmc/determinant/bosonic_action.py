"""The bosonic action weighs the paths of free phonons, whose principal components make the electrons' fields.

On L slices, a path x of a free oscillator has the exact weight w_b = e^{−Δτ S_b}, and so has a path of its momentum:

    Δτ S_b = Σ_l [(x_l² + x_{l+1}²) cosh ωΔτ − 2 x_l x_{l+1}] / (2 sinh ωΔτ) = Σ_m u_m²/2,
    x_l = Σ_m W_lm σ_m u_m,    σ_m² = 1 / [2 tanh y (1 + sin²(πm/L) / sinh² y)],    y = ωΔτ/2.

W holds the real Fourier modes in τ, and the principal components u are independent standard normal numbers. This is the
S_b of Eq. (A4) in Hohenadler et al., Phys. Rev. B 71, 245111 (2005), but without a Trotter error of its own. The
principal components are from Hohenadler, Evertz and von der Linden, arXiv:cond-mat/0305387.
"""

import itertools
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model import Hamiltonian
from ...model.long_range import LongRange
from ...model.phonons import Oscillators
from ...model.supercell import Supercell
from ...runtime.records import Array
from ..settings import QMCSettings

_FFT_FROM = 400  # sites, from which a long-range coupling is applied faster by FFT than as a dense matrix


def _variances(omega: float | Array, beta: float, slices: int) -> Array:
    """Return σ_m² as [Fourier mode m, the axes of omega]."""
    y = omega * beta / slices / 2
    sines = np.sin(np.pi * np.arange(slices) / slices)
    # σ_m² = 1 / [2 tanh y (1 + sin²(πm/L) / sinh² y)]
    return 1 / (2 * np.tanh(y) * (1 + np.divide.outer(sines, np.sinh(np.minimum(y, 300))) ** 2))


def variance_slopes(omega0: float, beta: float, slices: int) -> Array:
    """Return ∂ln σ_m²/∂ln ω0, but zero for the uniform mode, which the electrons do not feel."""
    step = 1e-5
    slopes = np.log(_variances(omega0 * (1 + step), beta, slices) / _variances(omega0 * (1 - step), beta, slices))
    return np.r_[0, slopes[1:] / (2 * step)]


def _waves(slices: int) -> Array:
    """Return the orthogonal matrix W_lm = [cos(2πlm/L) + sin(2πlm/L)]/√L."""
    modes = np.arange(slices)
    phases = 2 * np.pi * (np.outer(modes, modes) % slices) / slices
    return (np.cos(phases) + np.sin(phases)) / np.sqrt(slices)


def principal_components(omega0: float, beta: float, slices: int) -> Array:
    """Return R = Wσ as [slice, mode]. For standard normal u, the path R·u has the distribution w_b.

    R Rᵀ is the exact covariance cosh(ω0(β/2 − |τ|)) / 2 sinh(βω0/2). Mode 0 is uniform in τ.
    """
    return _waves(slices) * np.sqrt(_variances(omega0, beta, slices))


class _Convolution:
    """This is a real matrix between the objects of all cells that commutes with the translations."""

    def __init__(self, supercell: Supercell, by_q: NDArray[np.complex128]) -> None:
        """`by_q` is the matrix between the waves e^{iq·R}, as [q, row in a cell, column in a cell]."""
        self._supercell, self._by_q = supercell, by_q
        self.shape = supercell.cells * by_q.shape[1], supercell.cells * by_q.shape[2]

    def __matmul__(self, columns: Array) -> Array:
        supercell = self._supercell
        waves = supercell.fourier(columns.T.reshape(-1, supercell.cells, self._by_q.shape[2]).swapaxes(1, 2))
        product = supercell.fourier(np.einsum("qap,tpq->taq", self._by_q, waves), 1).real / supercell.cells
        return product.swapaxes(1, 2).reshape(*columns.shape[1:], -1).T


def _coupling_matrices(oscillators: Oscillators, supercell: Supercell, operators: slice) -> tuple[Any, Any]:
    """Return the strengths as a matrix [operator, oscillator], and its transpose."""
    if isinstance(oscillators, LongRange) and supercell.sites >= _FFT_FROM:
        by_q = oscillators.periodic_coupling(supercell.wavevectors)
        return _Convolution(supercell, by_q), _Convolution(supercell, by_q.conj().swapaxes(1, 2))
    strengths = oscillators.strengths_on(supercell)[operators]
    if oscillators.is_long_range:
        return strengths.toarray(), strengths.T.toarray()
    return strengths, strengths.T.tocsr()


class BranchPaths:
    """This holds the linear maps from the principal components u [Fourier mode, oscillator] of one phonon branch.

    The field is φ = C u = Δτ Σ strength·√2 x on each site or bond. Each mode enters it with a factor √(tanh y / y),
    where y = ωΔτ/2, which makes the atomic limit exact.
    """

    def __init__(self, oscillators: Oscillators, supercell: Supercell, beta: float, slices: int) -> None:
        step, volume = beta / slices, supercell.sites
        self.count = oscillators.count * supercell.cells
        self.on_bonds, self.on_sites = oscillators.on_bonds, oscillators.on_sites
        self.operators = slice(0 if self.on_sites else volume, None if self.on_bonds else volume)  # its part of a field
        self._supercell, frequencies, self._modes = supercell, np.array([oscillators.omega0]), None
        if oscillators.disperses:  # the modes as [q, oscillator of the cell, mode]
            frequencies, modes = oscillators.modes(supercell.wavevectors)
            phases = np.exp(1j * supercell.wavevectors @ supercell.cell.cartesian(oscillators.places).T)
            frequencies, self._modes = frequencies.ravel(), phases[:, :, None] * modes
        present = np.where(frequencies > 0, frequencies, oscillators.omega0)  # the u of a zero mode moves nothing
        self._spread = np.sqrt(_variances(present, beta, slices)) * (frequencies > 0)
        self._coupled_spread = self._spread * oscillators.amplitude_factors(frequencies)
        self._energy_spread = self._spread * np.sqrt(frequencies / slices)
        self._zero_point = self.count * float(frequencies.mean()) / 2
        half_step = present * step / 2
        self._field_spread = self._coupled_spread * step * np.sqrt(2 * np.tanh(half_step) / half_step)
        self._waves, self._strength, self._strengths = _waves(slices), 1.0, None
        if replace(oscillators, links=()).is_local:
            self._strength = oscillators.vertices[0].strength
        else:
            self._strengths, self._adjoint = _coupling_matrices(oscillators, supercell, self.operators)
        self.to_field = self._strength * self._waves * (1 if oscillators.disperses else self._field_spread.T)
        # A site's field of slice l acts on the density at the start of slice l + 1.
        self.from_slopes = np.roll(self.to_field, 0 if self.on_bonds else 1, axis=0).T.copy()

    def _by_mode(self, u: Array, factors: Array) -> Array:
        """Multiply each normal mode in u […, oscillator] by its factor."""
        if self._modes is None:
            return u * factors
        supercell, by_cell = self._supercell, (-1, *self._modes.shape[:2])
        waves = supercell.fourier(u.reshape(by_cell).swapaxes(1, 2))
        amplitudes = np.einsum("qpm,tpq->tqm", self._modes.conj(), waves) * factors.reshape(by_cell)
        back = supercell.fourier(np.einsum("qpm,tqm->tpq", self._modes, amplitudes), 1).real / supercell.cells
        return back.swapaxes(1, 2).reshape(u.shape)

    def _on_operators(self, x: Array) -> Array:
        return x if self._strengths is None else (self._strengths @ x.T).T

    def field(self, u: Array) -> Array:
        """Return φ = C u as [slice, site or bond]."""
        return self._on_operators(self.to_field @ (u if self._modes is None else self._by_mode(u, self._field_spread)))

    def force(self, slopes: Array) -> Array:
        """Return the force Cᵀn on u, from the densities or the bond orders n [slice, site or bond]."""
        if self.on_bonds and self.on_sites:
            slopes = np.hstack(
                [np.roll(slopes[:, : self._supercell.sites], -1, axis=0), slopes[:, self._supercell.sites :]]
            )
        force = self.from_slopes @ (slopes if self._strengths is None else (self._adjoint @ slopes.T).T)
        return force if self._modes is None else self._by_mode(force, self._field_spread)

    def well(self, site: int) -> Array:
        """Return how far one electron at rest on a site displaces the static mode u[0]."""
        if not self.on_sites:
            return np.zeros(self.count)
        density = 1.0 * (np.arange(self.count if self._strengths is None else self._strengths.shape[0]) == site)
        strengths = density if self._strengths is None else self._adjoint @ density
        return self._strength * np.sqrt(len(self._waves)) * self._by_mode(strengths, self._field_spread[0])

    def displacements(self, u: Array) -> Array:
        """Return X = b + b† = √2 x as [slice, oscillator]."""
        return np.sqrt(2) * self._waves @ self._by_mode(u, self._spread)

    def potentials(self, u: Array, slices: slice) -> Array:
        """Return Σ strength·X on each site or bond, at some slices."""
        return self._strength * self._on_operators(
            np.sqrt(2) * self._waves[slices] @ self._by_mode(u, self._coupled_spread)
        )

    def harmonic_energy(self, u: Array) -> float:
        """Return Σ_modes ω (x² − ½), averaged over the slices."""
        scaled = self._by_mode(u, self._energy_spread)
        return float(np.vdot(scaled, scaled)) - self._zero_point


def _free_bond_order(model: Hamiltonian, density: float) -> float:
    """Estimate ⟨K⟩ = ⟨c†_i c_j + c†_j c_i⟩ of nearest neighbours, for free electrons of that density."""
    filled = model.levels[: round(density / model.spins * model.volume)] - model.levels.mean()
    return -2 * model.spins * filled.sum() / model.volume / max(model.half_bandwidth, 1e-300)


class BosonicAction:
    """This joins all phonon branches for hybrid Monte Carlo.

    u [Fourier mode, oscillator] are the principal components of x − x̄, with the branches side by side. The mean path
    x̄ is the static displacement by free electrons of the density n̄ = `guess`, and measuring from it keeps the forces
    small. Its components are ū = Cᵀn̄, so the bosonic action is u²/2 + ū·u up to a constant.

    A *field* is an array [slice, site]. Where the hopping is modulated, the Δτ·δt of each bond of the supercell follow.
    """

    def __init__(self, model: Hamiltonian, settings: QMCSettings, guess: float) -> None:
        self.model, self.guess, volume = model, guess, model.volume
        self.branches = [
            BranchPaths(branch, model.supercell, settings.beta, settings.slices) for branch in model.oscillators
        ]
        ends = np.cumsum([0, *(branch.count for branch in self.branches)]).tolist()
        self.columns = [slice(start, end) for start, end in itertools.pairwise(ends)]
        self.shape = settings.slices, ends[-1]
        self._targets = [branch.operators for branch in self.branches]
        bonds = model.supercell.bonds.start.size if model.modulates_hopping else 0
        self.reference_densities = np.r_[np.full(volume, guess), np.full(bonds, _free_bond_order(model, guess))]
        self.mean_path = np.zeros(self.shape)  # x̄, which is static
        self.mean_path[0] = self.force(np.tile(self.reference_densities, (settings.slices, 1)))[0]
        self.mean_field = self.field(self.mean_path)[0]

    def field(self, u: Array) -> Array:
        """Return the field φ = C u, without that of x̄."""
        if len(self.branches) == 1 and not self.branches[0].on_bonds:
            return self.branches[0].field(u)
        field = np.zeros((len(u), len(self.reference_densities)))
        for branch, columns, target in zip(self.branches, self.columns, self._targets, strict=True):
            field[:, target] += branch.field(u[:, columns])
        return field

    def force(self, slopes: Array) -> Array:
        """Return the force Cᵀn on u, from the densities and bond orders n, which are laid out like a field."""
        forces = [branch.force(slopes[:, target]) for branch, target in zip(self.branches, self._targets, strict=True)]
        return forces[0] if len(forces) == 1 else np.hstack(forces)

    def potential(self, u: Array) -> float:
        """Return ū·u, which the shift by x̄ adds to u²/2."""
        return float(self.mean_path[0] @ u[0])

    def static_waves(self, u: Array) -> NDArray[np.complex128]:
        """Return the amplitude of each plane wave of each oscillator of the cell, averaged over τ."""
        supercell = self.model.supercell
        by_cell = np.vstack([u[0, columns].reshape(supercell.cells, -1).T for columns in self.columns])
        return supercell.fourier(by_cell).ravel() / np.sqrt(supercell.cells)

    def dimerised(self) -> Array:
        """Return the u of staggered dimers along one direction, or zero on a ring and where they do not fit."""
        model, means = self.model, np.zeros((self.shape[0], len(self.reference_densities)))
        has_dimers = model.modulates_hopping and model.dimensions > 1 and model.orbitals == 1
        if has_dimers and model.supercell.staggering is not None:
            first = model.volume * (1 + model.unit_cell.nearest[0])
            means[:, first : first + model.volume] = self.reference_densities[first] * model.supercell.staggering
        return self.force(means)

    def well(self, site: int) -> Array:
        """Return how far one electron at rest on a site displaces the static mode u[0]."""
        return np.concatenate([branch.well(site) for branch in self.branches])

    @cached_property
    def uniform_well(self) -> Array:
        """How far one electron that is spread over all sites displaces the static mode u[0]."""
        spread = np.zeros((self.shape[0], len(self.reference_densities)))
        spread[:, : self.model.volume] = 1 / self.model.volume
        return self.force(spread)[0]

    def potentials(self, u: Array, slices: slice = slice(None)) -> Array:
        """Return Σ strength·X at some slices, laid out like a field."""
        found, whole = np.zeros((len(u[slices]), len(self.reference_densities))), u + self.mean_path
        for branch, columns, target in zip(self.branches, self.columns, self._targets, strict=True):
            found[:, target] += branch.potentials(whole[:, columns], slices)
        return found

    def energy(self, u: Array, coupling_energy: float) -> float:
        """Return Σ ω b†b + E_c, where E_c is the energy of the coupling.

        The virial theorem gives ω⟨p²⟩ = ω⟨x²⟩ + E_c, so that this is Σ ω (x² − ½) + 3E_c/2.
        """
        whole = u + self.mean_path
        parts = (
            branch.harmonic_energy(whole[:, columns])
            for branch, columns in zip(self.branches, self.columns, strict=True)
        )
        return sum(parts) + 1.5 * coupling_energy
