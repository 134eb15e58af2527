"""Migdal's approximation and the cumulant for a model with `froehlich` or `forward` couplings, on one mesh.

Those branches are summed along rays at each k, and any others in real space. The Fermi surface may be far too small
for an even grid of momenta, so its level comes from the density of states, and its means from states on it.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..greens import lattice
from ..greens.bands import Bands
from ..greens.dyson import find_mu
from ..greens.frequencies import Complex, FrequencyGrid
from ..runtime.records import Array
from ..runtime.tasks import parallel_map
from .cumulant import shift_and_slope
from .electrons import FAR, THERMAL_REACH
from .fan_migdal import long_ranged
from .long_range import fermi_surface, pocket, zone
from .long_range.fermi_surface import States
from .long_range.rays import MOMENTA_AT_ONCE, Rays
from .meshes import batches
from .methods import NO_CARRIERS, Approximation, FermiSea
from .self_energy import SelfEnergy
from .solution import at_fermi_level

_MORE_STATES = 2  # levels, for the means over a Fermi surface of several bands


class PolarApproximation(Approximation):
    """The self-energy that it returns is that of the other branches, to which `Solution` adds the rays."""

    # The bare Fermi sea

    @cached_property
    def _bands(self) -> Bands:
        """The roughest will do where the exact volume of a pocket corrects them."""
        cell = self.mesh.model.unit_cell
        is_pocket = (
            pocket.missed_filling(cell, Bands.of(cell, 0), self.mesh.window.level, self.settings.beta) is not None
        )
        return Bands.of(cell, 0 if is_pocket else self.mesh.level_of_bands)

    def _missed(self, level: float) -> float:
        return pocket.missed_filling(self.mesh.model.unit_cell, self._bands, level, self.settings.beta) or 0.0

    def _filling(self, level: float) -> float:
        return float(np.clip(self._bands.filling(level, self.settings.beta) + self._missed(level), 0, 1))

    def _bare_level_at(self, filling: float) -> float:
        """In a gap, the level lies in the middle."""
        beyond = self.settings.eta + FAR / (self.settings.beta or np.inf)
        low, high = np.add(self._bands.edges, [-beyond, beyond])
        nudge, precision = 1e-6 * min(filling, 1 - filling), 1e-8 * self.grid.step

        def level_at(wanted: float) -> float:
            found = find_mu(lambda mu: self._bands.filling(mu, self.settings.beta), wanted, low, high, precision)
            return float(np.clip(found, low, high))

        level = (level_at(filling - nudge) + level_at(filling + nudge)) / 2
        return level_at(filling - missed) if (missed := self._missed(level)) else level

    def bare_level(self) -> tuple[float, bool]:
        if self.settings.density is None:
            return super().bare_level()
        return self._bare_level_at(self.settings.density / self.mesh.model.spins), True

    def _distance_to_bands(self, level: float) -> float:
        return max(float((np.abs(self._bands.dos.centres - level) - self._bands.dos.halves).min()), 0.0)

    def _uniform_hartree(self, density: float) -> float:
        """Return −2 |M_0|²/ω0 times the electrons of a cell. Fröhlich's coupling has no M_0."""
        model = self.mesh.model
        at_zero = [branch.squared_coupling(np.zeros(model.dimensions)) / branch.omega0 for branch in long_ranged(model)]
        return -2 * density * model.orbitals * float(np.sum(at_zero))

    def _hartree(self, level: float) -> float:
        return super()._hartree(level) + self._uniform_hartree(self.mesh.model.spins * self._filling(level))

    def _largest_hartree(self) -> float:
        return super()._largest_hartree() - self._uniform_hartree(self.mesh.model.spins)

    def _of_bare_electrons(self, level: float, grid: FrequencyGrid, offset: float = 0.0) -> SelfEnergy:
        sigma = super()._of_bare_electrons(level, grid, offset)
        if not self.settings.has_fermi_sea:
            return sigma
        density = self.settings.density or self.mesh.model.spins * self._filling(level)
        return replace(sigma, density=density, hartree=sigma.hartree + self._uniform_hartree(density))

    # Means over the Fermi surface

    def _mean(self, states: States, rays: Rays, factors: Array, in_space: Complex) -> Array:
        """Return the mean over the states of some quantities that are linear in Σ.

        They are W(k,ε) with the `factors` [quantity, branch, ε], plus a matrix `in_space` [cell, a, b, quantity].
        """
        cell, cells = self.mesh.model.unit_cell, self.fan_migdal.cell_range.cells
        (hopping_range, hoppings), (chosen, index) = lattice.bare_hamiltonian(cell), zone.inequivalent(cell, states.k)

        def in_bands(k: Array, matrices: Complex) -> Array:
            """Return the diagonal as [k, band, quantity]. Unlike the matrix, it is the same at equivalent momenta."""
            vectors = np.linalg.eigh(lattice.at_momenta(hoppings, hopping_range.cells, cell, k))[1]
            return np.einsum("kam,kabn,kbm->kmn", vectors.conj(), matrices, vectors).real

        def of_rays(batch: slice) -> Array:
            return in_bands(chosen[batch], np.tensordot(rays.by_energy(cell, chosen[batch]), factors, ((3, 4), (1, 2))))

        parts = parallel_map(self.session, of_rays, batches(len(chosen), 1, MOMENTA_AT_ONCE))
        values = np.concatenate(parts)[index] + in_bands(states.k, lattice.at_momenta(in_space, cells, cell, states.k))
        return states.weights @ values[np.arange(len(index)), states.bands]

    def _on_shell(self, level: float, energy: float) -> float:
        """The μ of a hot gas lies far from its carriers, and may meet a threshold of Σ that none of them feels."""
        return energy - level

    def _on_surface(self, level: float, energy: float) -> Array:
        """Return the means of Re Σ, with its static part, and of its slope, over the states of that bare energy."""
        eta, offset = self.settings.eta, self._on_shell(level, energy)
        sigma = self._of_bare_electrons(level, self._near_zero, offset)
        real_part, slope = at_fermi_level(sigma.dynamic, self._near_zero.values, eta)
        cell = self.mesh.model.unit_cell  # An error of μ moves every peak, and several sheets share the states.
        states = fermi_surface.at_energy(cell, energy, self.mesh.level + _MORE_STATES * (cell.size > 1))
        rays = self.mesh.rays(level, sigma.density)
        factors = rays.summed(lambda omega: shift_and_slope(offset - omega, eta))
        return self._mean(states, rays, factors, np.stack([sigma.static + real_part, slope], axis=-1))

    @cached_property
    def _shift_and_slope(self) -> Callable[[float], Array]:
        return functools.cache(self._means_at)

    def _means_at(self, level: float) -> Array:
        """Return those means on the Fermi surface. Without one, they come from the nearest edges of the bands."""
        if not self._distance_to_bands(level):
            return self._on_surface(level, level)
        ends = self._bands.dos.ends
        edges = np.unique(ends[np.clip(np.searchsorted(ends, level) - np.arange(2), 0, len(ends) - 1)])
        at_edges = np.array([self._on_surface(level, edge) for edge in edges])
        return np.array([np.interp(level, edges, values) for values in at_edges.T])

    def _luttinger_level(self, level: float, filling: float) -> float:
        """To first order in Σ, the mean of Re Σ(k,0) over the Fermi surface keeps its volume."""
        return level + float(self._shift_and_slope(level)[0])

    @cached_property
    def _levels_with_carriers(self) -> tuple[float, float]:
        return self._bare_level_at(NO_CARRIERS), self._bare_level_at(1 - NO_CARRIERS)

    def _migdal_mu(self, level: float) -> float:
        """Beyond empty or full bands, μ moves only to stay there."""
        inner = float(np.clip(level, *self._levels_with_carriers))
        dressed = inner + float(self._shift_and_slope(level)[0])
        if level != inner:
            dressed = min(level, dressed) if level < inner else max(level, dressed)
        return self._hartree(level) + dressed

    def fermi_sea(self, sigma: SelfEnergy) -> FermiSea:
        level, density = sigma.bare_level, sigma.density or 0.0
        if self._distance_to_bands(level) > self.settings.eta + THERMAL_REACH / (self.settings.beta or np.inf):
            return FermiSea(density, level, np.nan, *self._eliashberg(None))
        omega, of_others = self._eliashberg(level)
        mass = self._mass_enhancement(float(self._shift_and_slope(level)[1]))
        return FermiSea(density, level, mass, omega, of_others + self._alpha2f(sigma, omega))

    def _alpha2f(self, sigma: SelfEnergy, omega: Array) -> Array:
        """Each branch has a line at ω0, whose area is the mean of W(k, ε_F). Both δ are Gaussians of the width η."""
        eta, level, rays = self.settings.eta, sigma.bare_level, self.mesh.rays(sigma.bare_level, sigma.density)
        energies, weights = self._bands.dos.quadrature(level + eta * np.arange(-8, 9))
        weights = weights * self._delta(energies - level) * (np.abs(energies - level) < 8 * eta)
        if not weights.any():
            return np.zeros(len(omega))
        states = fermi_surface.in_shell(self.mesh.model.unit_cell, energies, weights, self.mesh.level)
        factors = np.eye(len(rays.omega0))[..., None] * self._delta(rays.energies)
        areas = self._mean(states, rays, factors, np.zeros((*self.bare.weights.shape[:-1], len(factors)), complex))
        # A line between two frequencies is shared so that λ stays exact.
        lines = np.maximum(1 - np.abs(np.maximum(rays.omega0, omega[0])[:, None] - omega) / self.grid.step, 0)
        return (areas / rays.omega0) @ lines * omega / self.grid.step
