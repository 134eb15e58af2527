"""A self-energy in real space, from which G, Σ and the quasi-particle follow at any k."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..greens import lattice
from ..greens.dyson import matrix_dyson
from ..greens.frequencies import Complex, FrequencyGrid, hilbert_transform
from ..model.cell import Cell
from ..runtime.records import Array
from . import cumulant
from .dispersion import K_AT_ONCE, DispersingPhonons
from .long_range import zone
from .long_range.rays import MOMENTA_AT_ONCE, Rays

_SHARING = 8  # momenta that share one reading of Σ in real space
_IN_CACHE, _LARGEST_BATCH, _MOST_NUMBERS = 2**16, 2**19, 2**22  # numbers of a batch: usually, if shared, and at most


def on_real_axis(dynamic: Complex, step: float, broadening: float) -> Complex:
    """Σ − (iη/2) ∂Σ/∂ω stands for Σ on the real axis, since its real part has no error in η². The last axis is ω."""
    return dynamic - 0.5j * broadening * np.gradient(dynamic, step, axis=-1)


def at_fermi_level(dynamic: Complex, omega: Array, broadening: float) -> tuple[Complex, Complex]:
    """Return Re Σ and ∂Re Σ/∂ω at ω = 0 as Hermitian matrices [cell, a, b], from Σ(ω + iη) as [cell, a, b, ω]."""
    zero, step = int(np.abs(omega).argmin()), omega[1] - omega[0]
    real = lattice.hermitian_part(on_real_axis(dynamic[..., zero - 2 : zero + 3], step, broadening))
    return real[..., 2], (real[..., 3] - real[..., 1]) / (2 * step)


def main_peak(omega: Array, a: Array) -> float:
    """Return the position of the peak of A with the most weight, among those at least half as high as the highest.

    So a faint pole beside it does not win by being sharp. Around the top, 1/A of a Lorentzian is a parabola.
    """
    inner = a[1:-1]
    starts = np.append(0, np.flatnonzero((inner[1:] < inner[:-1]) & (inner[1:] <= a[3:])) + 1)  # the minima
    heights, areas = np.maximum.reduceat(inner, starts), np.add.reduceat(inner * np.gradient(omega)[1:-1], starts)
    main = int(np.argmax(areas * (heights >= heights.max() / 2)))
    top = 1 + starts[main] + int(np.split(inner, starts[1:])[main].argmax())
    around = slice(top - 1, top + 2)
    before, after = np.diff(1 / a[around]) / np.diff(omega[around])
    return float(omega[top - 1] + omega[top] + (omega[top + 1] - omega[top - 1]) * before / (before - after)) / 2


def _orbital_mean(matrices: Complex) -> Complex:
    """Return the mean of the diagonal, from [k, a, b, ω] to [k, ω]."""
    size = matrices.shape[1]
    return matrices[:, 0, 0] if size == 1 else np.einsum("kaaw->kw", matrices) / size


class GreenFunctions(NamedTuple):
    """G and Σ as [k, ω]. With several orbitals they are the means over those."""

    green: Complex
    self_energy: Complex  # without the static part; for the cumulant it is Migdal's
    dyson_self_energy: Complex  # the Σ with which Dyson's equation gives this G


@dataclass(frozen=True)
class Solution:
    """Σ(R,ω) of the infinite lattice. The field names are those of the result file."""

    cells: NDArray[np.int64]  # R as [cell, D]
    omega: Array
    dynamic: NDArray[np.complex128]  # Σ(ω + iη) as [cell, a, b, ω]; for the cumulant, the weights of its poles at ω
    static: NDArray[np.complex128]  # [cell, a, b]
    mu: float  # from which ω counts
    broadening: float
    margin: int  # the points at each end that a result leaves out
    stride: int  # and the step between those that it has
    is_cumulant: bool = False
    bare_level: float = 0.0  # the Fermi level of the bare bands in Σ, from which the cumulant's poles count
    rays: Rays | None = None  # the long-range branches, which are summed at each k
    starts: NDArray[np.int64] | None = None  # where a result joins its frequencies into cells, the first of each
    dispersing: DispersingPhonons | None = None  # the branches with a dispersion, if they too are summed at each k

    @property
    def shown(self) -> slice:
        return slice(self.margin, len(self.omega) - self.margin, self.stride)

    def _joined(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the means over the cells of a result, of values at the `shown` frequencies."""
        if self.starts is None:
            return values
        return np.add.reduceat(values, self.starts, axis=-1) / np.diff(self.starts, append=values.shape[-1])

    @property
    def frequencies(self) -> Array:
        """These are the frequencies of a result."""
        return self._joined(self.omega[self.shown])

    @property
    def _grid(self) -> FrequencyGrid:
        step = float(np.ptp(self.omega)) / (len(self.omega) - 1)
        return FrequencyGrid(step, round(self.omega[0] / step), round(self.omega[-1] / step))

    def _of_poles(self, weights: Complex) -> Complex:
        """Return Σ(ω + iη) from the weights of its poles."""
        return hilbert_transform(weights, self._grid, self._grid, 1j * self.broadening)

    @cached_property
    def _is_used(self) -> NDArray[np.bool_]:
        """Of the elements [cell, a, b], most are 0 unless the phonons disperse."""
        return self.dynamic.any(axis=-1)

    def parts(self, k: Array, is_summed: bool = False) -> list[slice]:
        """Divide momenta into batches. They share the reading of Σ, and any sum over q that is not yet `is_summed`."""
        width = self.dynamic[0].size
        shared = MOMENTA_AT_ONCE if self.rays else min(len(self.cells), _SHARING)
        size = max(_IN_CACHE // width, min(shared, _LARGEST_BATCH // width), 1)
        if self.dispersing and not is_summed:
            size = max(min(K_AT_ONCE // self.static.shape[1], _MOST_NUMBERS // width), size)
        return [slice(start, start + size) for start in range(0, len(k), size)]

    def dynamic_at(self, cell: Cell, k: Array, chosen: slice = slice(None)) -> Complex:
        """Return what `dynamic` is in k at the `chosen` ω, with the branches summed at each k, as [k, a, b, ω]."""
        phases, in_space = np.exp(1j * k @ cell.cartesian(self.cells).T), self.dynamic[..., chosen]
        dynamic = np.empty((len(k), *in_space.shape[1:]), complex)
        for a, b in np.ndindex(cell.size, cell.size):
            used = slice(None) if self._is_used[:, a, b].all() else self._is_used[:, a, b]  # a slice needs no copy
            np.matmul(phases[:, used], in_space[used, a, b], out=dynamic[:, a, b])
        for weights in (each.pole_weights(cell, k, self._grid) for each in (self.rays, self.dispersing) if each):
            dynamic += (weights if self.is_cumulant else self._of_poles(weights))[..., chosen]
        return dynamic

    def inequivalent(self, cell: Cell, k: Array, group: Array | None = None) -> tuple[Array, NDArray[np.int64]]:
        """Return momenta that stand for all of these, and the index of each one's own.

        Rays alone have the symmetry of their one band. Otherwise it is the `group`, if one is given.
        """
        if self.rays and len(self.cells) == 1 and not self.dispersing and cell.size == 1:
            return zone.inequivalent(cell, k)
        return (k, np.arange(len(k))) if group is None else zone.inequivalent(cell, k, group)

    def static_at(self, cell: Cell, k: Array) -> Array:
        """Return Hartree's self-energy at each k, as the mean over the orbitals."""
        return np.einsum("kaa->k", lattice.at_momenta(self.static, self.cells, cell, k)).real / cell.size

    def _hamiltonian(self, cell: Cell, k: Array) -> Complex:
        """Return H(k) + Σ_static(k) − μ as [k, a, b]."""
        hopping_range, hoppings = lattice.bare_hamiltonian(cell)
        static = lattice.at_momenta(self.static, self.cells, cell, k)
        return lattice.at_momenta(hoppings, hopping_range.cells, cell, k) + static - self.mu * np.eye(cell.size)

    def _green(self, cell: Cell, k: Array, omega: Array, dynamic: Complex) -> Complex:
        """Solve Dyson's equation G = (z − H − Σ)⁻¹. G and Σ are [k, a, b, ω]."""
        z = np.eye(cell.size)[..., None] * (omega + 1j * self.broadening)
        return matrix_dyson(z - self._hamiltonian(cell, k)[..., None], dynamic)

    def _poles_by_band(self, cell: Cell, k: Array) -> tuple[Array, Array, Array]:
        """Return the weights [k, band, ω] of the poles of each band's Σ, and its two levels as [k, band].

        The first is the bare one on the scale of those poles. The second has Hartree's term, and counts from μ.
        """
        levels, states = np.linalg.eigh(self._hamiltonian(cell, k))
        hopping_range, hoppings = lattice.bare_hamiltonian(cell)
        bare = lattice.at_momenta(hoppings, hopping_range.cells, cell, k)
        bare_levels = np.sum(states.conj() * (bare @ states), axis=1).real - self.bare_level
        projectors = np.einsum("kan,kbn->knab", states.conj(), states).reshape(len(k), cell.size, -1)
        return (projectors @ self.dynamic_at(cell, k).reshape(len(k), cell.size**2, -1)).real, bare_levels, levels

    def _on_shell(self, cell: Cell, k: Array) -> Array:
        """Return the cumulant's ε + Re Σ and Z = exp(∂Re Σ/∂ω) at the bare energy, as [k, band, (energy, Z)]."""
        weights, bare_levels, levels = self._poles_by_band(cell, k)
        shift, slope = np.sum(
            weights * cumulant.shift_and_slope(bare_levels[..., None] - self.omega, self.broadening), -1
        )
        return np.stack([levels + shift, np.exp(slope)], axis=-1)

    def _cumulant_green(self, weights: Array, bare_levels: Array, levels: Array) -> Complex:
        """Return G as [k, band, ω] at the `shown` frequencies, from `_poles_by_band`."""
        bands = zip(weights.reshape(levels.size, -1), bare_levels.ravel(), levels.ravel(), strict=True)
        green = [cumulant.green(self.omega, *band, self.broadening)[self.shown] for band in bands]
        return np.reshape(green, (*levels.shape, -1))

    def green(self, cell: Cell, k: Array) -> Complex:
        """Return the G of `at` alone."""
        if self.is_cumulant:
            return self._joined(self._cumulant_green(*self._poles_by_band(cell, k)).mean(axis=1))
        return self.at(cell, k).green

    def at(self, cell: Cell, k: Array) -> GreenFunctions:
        """Return G and Σ at any Cartesian momenta [k, D], and at the `frequencies`."""
        z = self.omega[self.shown] + 1j * self.broadening
        if not self.is_cumulant:
            dynamic = self.dynamic_at(cell, k, self.shown)
            parts = self._green(cell, k, z.real, dynamic), dynamic
            green, sigma = (self._joined(_orbital_mean(part)) for part in parts)
            return GreenFunctions(green, sigma, sigma)
        weights, bare_levels, levels = self._poles_by_band(cell, k)
        green = self._cumulant_green(weights, bare_levels, levels)
        migdal = self._of_poles(weights.mean(axis=1))[:, self.shown]
        dyson = z - levels[..., None] - 1 / green
        return GreenFunctions(*map(self._joined, (green.mean(axis=1), migdal, dyson.mean(axis=1))))

    def lowest_poles(self, cell: Cell, k: Array) -> Array:
        """Return the quasi-particles of one carrier, as [k, (energy, Z)].

        Each is the lowest root of ω = ε + Re Σ, with Z = 1/(1 − ∂Re Σ/∂ω). The cumulant has ε + Re Σ and
        Z = exp(∂Re Σ/∂ω) at the bare energy.
        """
        if self.is_cumulant:
            return self._on_shell(cell, k)[:, 0]
        omega, dynamic = self.omega, self.dynamic_at(cell, k)
        dynamic = np.moveaxis(on_real_axis(dynamic, omega[1] - omega[0], self.broadening), -1, 1)
        matrices = self._hamiltonian(cell, k)[:, None] + (dynamic + dynamic.conj().swapaxes(2, 3)) / 2
        poles = []
        for level in lattice.levels(matrices)[..., 0]:
            below = int(np.argmax(omega > level)) - 1
            pair = slice(below, below + 2)
            energy = np.interp(0, (omega - level)[pair], omega[pair])
            poles.append((energy, 1 / np.interp(energy, omega, 1 - np.gradient(level, omega))))
        return np.array(poles)

    def peaks(self, cell: Cell, k: Array, is_metal: bool) -> Array:
        """Return the quasi-particles at a density as [k, (energy, Z)], each in the dressed band nearest to μ.

        The energy is where that band's A peaks. Z = 1/(1 − ∂Re Σ/∂ω) has the slope at μ in a metal, and else that at
        the peak. The cumulant has its quasi-particles on the shell, as for one carrier.
        """
        if self.is_cumulant:
            poles = self._on_shell(cell, k)
            return poles[np.arange(len(k)), np.abs(poles[..., 0]).argmin(axis=1)]
        omega, step, hamiltonian = self.omega, self.omega[1] - self.omega[0], self._hamiltonian(cell, k)
        dynamic = self.dynamic_at(cell, k)
        zero = int(np.abs(omega).argmin())
        at_zero = on_real_axis(dynamic[..., zero - 1 : zero + 2], step, self.broadening)[..., 1]
        levels, states = np.linalg.eigh(hamiltonian + (at_zero + at_zero.conj().swapaxes(1, 2)) / 2)
        nearest = states[np.arange(len(k)), :, np.abs(levels).argmin(axis=1)]

        def in_band(matrices: Complex) -> Complex:
            if cell.size == 1:
                return matrices[:, 0, 0]
            return np.einsum("ka,kabw,kb->kw", nearest.conj(), matrices, nearest)

        green = in_band(self._green(cell, k, omega, dynamic))
        slopes = np.gradient(on_real_axis(in_band(dynamic), step, self.broadening).real, step, axis=1)
        energies = [main_peak(omega, -row.imag) for row in green]
        masses = [1 - np.interp(0 if is_metal else at, omega, row) for at, row in zip(energies, slopes, strict=True)]
        return np.column_stack([energies, np.reciprocal(masses)])
