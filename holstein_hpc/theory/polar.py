"""Migdal's approximation and the cumulant for a model with `froehlich` or `forward` couplings, on one mesh.

Those branches are summed along rays at each k, and any others in real space as ever. The Fermi surface may be far too
small for an even grid of momenta, so its level comes from the density of states, and its means from states on it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..greens import lattice
from ..greens.bands import Bands
from ..greens.dyson import find_mu
from ..greens.frequencies import Complex, FrequencyGrid, fermi
from ..runtime.records import Array
from ..runtime.tasks import parallel_map
from .cumulant import shift_and_slope
from .electrons import THERMAL_REACH
from .fan_migdal import long_ranged
from .long_range import fermi_surface, zone
from .long_range.fermi_surface import States
from .meshes import batches
from .methods import NO_CARRIERS, Approximation, FermiSea, SelfEnergy
from .solution import at_fermi_level

_FAR = 45  # temperatures from the bands, beyond which no Fermi level lies
_STATES_AT_ONCE = 12


class PolarApproximation(Approximation):
    """The self-energy that it returns is that of the other branches, to which `Solution` adds the rays."""

    trials = 13

    @cached_property
    def _bands(self) -> Bands:
        return Bands.of(self.mesh.model.unit_cell, self.mesh.level_of_bands)

    def _filling(self, level: float) -> float:
        return min(self._bands.filling(level, self.settings.beta), 1.0)

    def _bare_level_at(self, filling: float) -> float:
        """In a gap, the level lies in the middle."""
        beyond = self.settings.eta + _FAR / (self.settings.beta or np.inf)
        low, high = np.add(self._bands.edges, [-beyond, beyond])
        nudge = 1e-7 * min(filling, 1 - filling)
        ends = [find_mu(self._filling, filling + side * nudge, low, high, 1e-8 * self.grid.step) for side in (-1, 1)]
        return float(np.clip(ends, low, high).mean())

    def _uniform_hartree(self, density: float) -> float:
        """Return −2 |M_0|²/ω0 times the electrons of a cell. Fröhlich's coupling has no M_0."""
        model = self.mesh.model
        at_zero = [branch.squared_coupling(np.zeros(model.dimensions)) / branch.omega0 for branch in long_ranged(model)]
        return -2 * density * model.orbitals * float(np.sum(at_zero))

    def _of_bare_electrons(self, level: float, grid: FrequencyGrid) -> SelfEnergy:
        sigma = super()._of_bare_electrons(level, grid)
        if not self.settings.has_fermi_sea:
            return sigma
        density = self.settings.density or self.mesh.model.spins * self._filling(level)
        return replace(sigma, density=density, hartree=sigma.hartree + self._uniform_hartree(density))

    # Means over the Fermi surface

    def _shell(self, level: float, width: float, delta: Callable[[Array], Array]) -> States:
        """Return states for the measure delta((ε − level)/width), which is a δ function if it has no width."""
        cell = self.mesh.model.unit_cell
        if width:
            nearest = self._bands.dos.ends[np.abs(self._bands.dos.ends - level).argmin()]
            energies, weights = self._bands.dos.quadrature(np.add.outer([level, nearest], width * np.arange(-36, 37)))
            if (weights := weights * delta((energies - level) / width)).any():
                return fermi_surface.in_shell(cell, energies, weights, self.mesh.level)
        return fermi_surface.at_energy(cell, level, self.mesh.level)

    def _mean(self, states: States, in_space: Complex, factors: Array, sigma: SelfEnergy) -> Array:
        """Return the mean over the states of some quantities, each of which is linear in Σ.

        A quantity is given as a matrix [cell, a, b, quantity] in real space, plus W(k,ε) with the `factors`
        [quantity, branch, ε].
        """
        cell, rays = self.mesh.model.unit_cell, self.mesh.rays(sigma.bare_level, sigma.density)
        assert rays is not None
        chosen, index = zone.inequivalent(cell, states.k)

        def of_rays(batch: slice) -> Complex:
            return np.tensordot(rays.by_energy(cell, chosen[batch]), factors, ((3, 4), (1, 2)))

        parts = parallel_map(self.session, of_rays, batches(len(chosen), 1, _STATES_AT_ONCE))
        matrices = np.concatenate(parts)[index] + lattice.at_momenta(in_space, sigma.cells, cell, states.k)
        hopping_range, hoppings = lattice.bare_hamiltonian(cell)
        vectors = np.linalg.eigh(lattice.at_momenta(hoppings, hopping_range.cells, cell, states.k))[1]
        own = vectors[np.arange(len(index)), :, states.bands]
        return np.einsum("k,ka,kabn,kb->n", states.weights, own.conj(), matrices, own).real

    def _shift_and_slope(self, sigma: SelfEnergy, grid: FrequencyGrid, level: float) -> Array:
        """Return Re Σ(k,0) with its static part, and its slope, as means with the measure −∂f/∂ε at that `level`."""
        eta, rays = self.settings.eta, self.mesh.rays(sigma.bare_level, sigma.density)
        assert rays is not None
        real_part, slope = at_fermi_level(sigma.dynamic, grid.values, eta)
        states = self._shell(level, 1 / (self.settings.beta or np.inf), lambda x: fermi(x, 1.0) * fermi(-x, 1.0))
        factors = rays.summed(lambda omega: shift_and_slope(-omega, eta))
        return self._mean(states, np.stack([sigma.static + real_part, slope], axis=-1), factors, sigma)

    def _luttinger_level(self, sigma: SelfEnergy, filling: float) -> float:
        """To first order in Σ, the mean of Re Σ(k,0) over the Fermi surface keeps its volume."""
        if not self._is_metal(sigma.bare_level) and NO_CARRIERS < filling < 1 - NO_CARRIERS:
            return self._across_gap(sigma, self.grid)
        return sigma.bare_level + float(self._shift_and_slope(sigma, self.grid, sigma.bare_level)[0])

    def _across_gap(self, sigma: SelfEnergy, grid: FrequencyGrid) -> float:
        """Map the level linearly from between the nearest bare energies to between the dressed ones."""
        level, ends = sigma.bare_level, self._bands.dos.ends
        edges = ends[np.clip(np.searchsorted(ends, level) - np.array([1, 0]), 0, len(ends) - 1)]
        return level + float(np.interp(level, edges, [self._shift_and_slope(sigma, grid, edge)[0] for edge in edges]))

    def _migdal_mu(self, level: float) -> float:
        """Beyond empty or full bands, μ moves only to stay there."""
        grid = self._near_zero
        sigma, (lowest, highest) = self._of_bare_electrons(level, grid), self._levels_with_carriers
        inner = float(np.clip(level, lowest, highest))
        if inner == level and not self._is_metal(level):
            return sigma.hartree + self._across_gap(sigma, grid)
        dressed = inner + float(self._shift_and_slope(sigma, grid, inner)[0])
        return sigma.hartree + (
            min(level, dressed) if level < inner else max(level, dressed) if level > inner else dressed
        )

    @cached_property
    def _levels_with_carriers(self) -> tuple[float, float]:
        return self._bare_level_at(NO_CARRIERS), self._bare_level_at(1 - NO_CARRIERS)

    def _is_metal(self, level: float) -> bool:
        """Tell whether any state lies within the broadening of the level, or within reach of the temperature."""
        dos, reach = self._bands.dos, self.settings.eta + THERMAL_REACH / (self.settings.beta or np.inf)
        return bool((np.abs(dos.centres - level) - dos.halves < reach).any())

    def bare_level(self) -> tuple[float, bool]:
        if self.settings.density is None:
            return super().bare_level()
        return self._bare_level_at(self.settings.density / self.mesh.model.spins), True

    def _largest_hartree(self) -> float:
        return super()._largest_hartree() - self._uniform_hartree(self.mesh.model.spins)

    def fermi_sea(self, sigma: SelfEnergy) -> FermiSea:
        level, density = sigma.bare_level, sigma.density or 0.0
        omega, alpha2f = self.fan_migdal.eliashberg(np.zeros_like(sigma.static))
        if not self._is_metal(level):
            return FermiSea(density, level, np.nan, omega, alpha2f)
        _, slope = self._shift_and_slope(replace(sigma, dynamic=self._dynamic(sigma)), self.grid, level)
        mass = self._mass_enhancement(float(slope))
        alpha2f = self.fan_migdal.eliashberg(self._at_bare_level(level))[1] + self._alpha2f(sigma, omega)
        return FermiSea(density, level, mass, omega, alpha2f)

    def _alpha2f(self, sigma: SelfEnergy, omega: Array) -> Array:
        """Each branch has a line at ω0, whose area is the mean of W(k, ε_F). Both δ are Gaussians of the width η."""
        eta, rays = self.settings.eta, self.mesh.rays(sigma.bare_level, sigma.density)
        assert rays is not None
        delta = np.exp(-((rays.energies / eta) ** 2) / 2) / (np.sqrt(2 * np.pi) * eta)
        states, count = self._shell(sigma.bare_level, eta, lambda x: np.exp(-(x**2) / 2)), len(rays.omega0)
        areas = self._mean(states, np.zeros((*sigma.static.shape, count), complex), np.eye(count)[..., None] * delta, sigma)
        # A line between two frequencies is shared so that λ stays exact.
        lines = np.maximum(1 - np.abs(np.maximum(rays.omega0, omega[0])[:, None] - omega) / self.grid.step, 0)
        return (areas / rays.omega0) @ lines * omega / self.grid.step
