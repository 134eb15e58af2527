"""The four approximations, each on one mesh: Migdal, self-consistent Born, the cumulant expansion and DMFT."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..greens import lattice
from ..greens.frequencies import STENCIL, Complex, FrequencyGrid, hilbert_transform
from ..linalg.roots import middle_root
from ..runtime.records import Array
from . import electrons, impurity
from .checkpoints import Checkpoints
from .dressed_green import DressedGreen
from .electrons import DressedBands, SpectralWeights
from .fan_migdal import FanMigdal, eliashberg, whole_reach
from .meshes import Mesh, has_scalar_self_energy
from .self_energy import SelfEnergy, next_mixing
from .solution import at_fermi_level

_CONVERGED = 0.02  # the share of the tolerance below which the change of Σ ends an iteration
_PROBES = 2000  # frequencies at which two changes of Σ are compared
_TRIALS, _STRIDE = 65, 8  # bare Fermi levels, to see whether several have one μ; and between those with a known Σ
_SECANTS = 5
_HALF_GAP = 4  # temperatures between μ and the bands, from which on the dressed bands place it
NO_CARRIERS = 1e-9  # a filling so near to 0 or 1 has no Fermi surface


@dataclass(frozen=True)
class FermiSea:
    """What a solution at a density has beyond its self-energy. A checkpoint stores these fields."""

    density: float
    bare_mu: float  # that of the bare bands at this density
    mass_enhancement: float  # the mean of 1/Z over the Fermi surface, and NaN if there is none
    alpha2f_omega: Array
    alpha2f: Array  # of the bare bands, whose δ is a Gaussian of the width η


class Approximation:
    """The job's method on one mesh. It sums over the zone only for what no checkpoint holds. All is collective."""

    def __init__(self, mesh: Mesh, session: Checkpoints) -> None:
        self.mesh, self.session, self.settings, self.grid = mesh, session, mesh.settings, mesh.grid
        self._last_near: SelfEnergy | None = None

    @cached_property
    def fan_migdal(self) -> FanMigdal:
        return FanMigdal(self.mesh.model, self.grid.step, self.mesh.phonon_reach, self.settings.beta)

    @cached_property
    def bare(self) -> SpectralWeights:
        return electrons.bare_weights(self.mesh, self.fan_migdal, self.session)

    @property
    def _needed(self) -> lattice.Elements:
        return self.fan_migdal.elements[0]

    def solve(self, earlier: SelfEnergy | None) -> SelfEnergy:
        """Return Σ. An iteration starts from that of an `earlier`, coarser mesh."""
        name, method, eta = self.mesh.name, self.settings.method, self.settings.eta
        if self.settings.is_lowest_order or not any(branch.g for branch in self.mesh.model.oscillators):
            return self.session.once(name, SelfEnergy, lambda: self._lowest_order(earlier))

        def start() -> SelfEnergy:
            if earlier:
                return earlier.refined(self.fan_migdal.cell_range, len(self.grid))
            return self._of_bare_electrons(self.bare_level()[0] if self.settings.has_fermi_sea else 0.0, self.grid)

        def born_step(sigma: SelfEnergy) -> SelfEnergy:
            return replace(sigma, dynamic=self.fan_migdal.self_energy(self._green(sigma, eta)))

        if self.settings.has_fermi_sea:
            return self._born_at_a_density(start)
        return self._iterated(name, self._dmft_step if method == "dmft" else born_step, start)

    def fermi_sea(self, sigma: SelfEnergy) -> FermiSea:
        eta, spins, orbitals = self.settings.eta, self.mesh.model.spins, self.mesh.model.orbitals
        near, grid = sigma, self.grid
        if self.settings.is_lowest_order:  # they have not kept all of Σ
            near, grid = self._near_fermi_level(sigma.bare_level), self._near_zero
        bands = self._dressed_bands(near, grid)
        if self.settings.method == "migdal":  # the carriers of a hot gas lie at the edge of the bands, and not at μ
            steps = round((np.clip(sigma.bare_level, *self.mesh.model.band_edges) - sigma.bare_level) / grid.step)
            if steps:
                near, grid = (
                    self._of_bare_electrons(sigma.bare_level, self._near_zero, steps * grid.step),
                    self._near_zero,
                )
        _, slope = at_fermi_level(near.dynamic, grid.values, eta)
        mass = self._mass_enhancement(bands.fermi_surface_mean(slope, sigma.level))
        filling = (self.settings.density or sigma.density or 0) / spins
        if np.isnan(mass) and self.settings.mu is not None:
            # Luttinger's count is free of the tails of the broadened spectra.
            filling = round(bands.filling(sigma.level) * orbitals, 10) / orbitals
        is_partly_filled = NO_CARRIERS < filling < 1 - NO_CARRIERS
        level = self._bare_level_at(filling) if is_partly_filled else sigma.level
        return FermiSea(spins * filling, level, mass, *self._eliashberg(None if np.isnan(mass) else level))

    def _mass_enhancement(self, slope: float) -> float:
        """Return 1/Z from ∂Re Σ/∂ω."""
        return float(np.exp(-slope)) if self.settings.method == "cumulant" else 1 - slope

    def _delta(self, energies: Array) -> Array:
        """Return the δ function of α²F, a Gaussian of the width η."""
        return np.exp(-((energies / self.settings.eta) ** 2) / 2) / (np.sqrt(2 * np.pi) * self.settings.eta)

    def _eliashberg(self, level: float | None) -> tuple[Array, Array]:
        """Return Ω and α²F(Ω) at that bare Fermi level. Without one, it vanishes."""
        model, reach = self.mesh.model, self.mesh.phonon_flight
        cell_range = lattice.CellRange(whole_reach(model, reach))
        if level is None:
            at_level = np.zeros((1, model.orbitals, model.orbitals), complex)
        elif self.mesh.sums_over_q:  # the shape of α²F needs more cells than the bare weights have
            at_level = electrons.of_bare_bands(self.mesh, cell_range, lambda at: self._delta(at - level), self.session)
        else:
            at_level = self.bare.weights @ self._delta(self.bare.grid.values - level)
            at_level = cell_range.widened(at_level, self.fan_migdal.cell_range.cells)
        return eliashberg(model, self.fan_migdal.phonon_grid, reach, at_level)

    # The lowest order: Migdal's approximation and the cumulant

    def _zero(self, grid: FrequencyGrid) -> SelfEnergy:
        shape, cells = self.bare.weights.shape[:-1], self.fan_migdal.cell_range.cells
        return SelfEnergy(cells, np.zeros((*shape, len(grid)), complex), np.zeros(shape, complex))

    def _filled_to(self, level: float, sigma: SelfEnergy, spectral: SpectralWeights, zero: float = 0.0) -> SelfEnergy:
        """Give Σ the density and the Hartree term of these weights, whose 0 is `zero` on the scale of H."""
        density_matrix = spectral.weights @ spectral.grid.fermi(level, self.settings.beta) / spectral.dos.sum()
        static = self.fan_migdal.hartree(density_matrix)
        hartree = float(lattice.local_part(static).real)
        static[len(static) // 2] -= hartree * np.eye(static.shape[1])
        if self.mesh.model.is_relaxed:  # its bands hold the rest of Hartree's term already
            static[:] = 0
        density = self.mesh.model.spins * spectral.filling(level, self.settings.beta)
        return replace(sigma, static=static, level=zero + level, hartree=hartree, density=density)

    def _of_bare_electrons(self, level: float, grid: FrequencyGrid, offset: float = 0.0) -> SelfEnergy:
        """Return the Fan–Migdal Σ(ω + offset) of the bare G, at that Fermi level if the job has a Fermi sea."""
        sigma, A, energies = self._zero(grid), self.bare.weights, self.bare.grid
        shift = level + offset + 1j * self.settings.eta

        # G(z) = ∫dε A(ε)/(z − ε) and L(z) = ∫dε A(ε) f(ε)/(z − ε)
        def transformed(factor: Array | float) -> Complex:
            return self._needed.apply(
                lambda A: hilbert_transform(A * factor, energies, grid, shift), A, count=len(grid)
            )

        G, L = transformed(1.0), None
        if self.settings.has_fermi_sea:
            L = transformed(energies.fermi(level, self.settings.beta))
            sigma = self._filled_to(level, sigma, self.bare)
        return replace(sigma, dynamic=self.fan_migdal.self_energy(G, L), bare_level=level)

    def _lowest_order(self, earlier: SelfEnergy | None) -> SelfEnergy:
        """Σ is that of the bare electrons, and μ holds Re Σ(k_F, 0), so that Luttinger's theorem holds."""
        mu, filling = self.settings.mu, (self.settings.density or 0) / self.mesh.model.spins
        if not self.settings.has_fermi_sea:
            return self._on_all_frequencies(self._zero(self._near_zero))
        guess = earlier.bare_level if earlier else self.mesh.window.level
        sigma = self._near_fermi_level(self._bare_level_at(filling) if mu is None else self._bare_level_of(mu, guess))
        level = self._luttinger_level(sigma.bare_level, filling) if mu is None else mu - sigma.hartree
        return self._on_all_frequencies(replace(sigma, level=level))

    def _on_all_frequencies(self, sigma: SelfEnergy) -> SelfEnergy:
        """Return Σ of the bare electrons on the whole grid, but for the branches that are summed at each k.

        The cumulant takes the weights of its poles, which `Solution` exponentiates.
        """
        energies, level, beta, diagram = self.bare.grid, sigma.bare_level, self.settings.beta, self.fan_migdal
        if self.mesh.sums_over_q:
            diagram = FanMigdal(self.mesh.model, self.grid.step, None, beta)
        kept = self.fan_migdal.cell_range.index(diagram.cell_range.cells)

        apart, A = energies.values - level, self.bare.weights[kept]
        is_inside = np.abs(apart - self.grid.values.mean()) < (len(self.grid) / 2 - STENCIL) * self.grid.step
        poles = self.grid.pole_matrix(apart[is_inside])

        def on_grid(weights: Complex) -> Complex:
            if self.settings.method == "cumulant":
                return (poles @ weights[:, is_inside].T).T
            return hilbert_transform(weights, energies, self.grid, level + 1j * self.settings.eta)

        def of_share(share: Array | float) -> Complex:
            return diagram.elements[0].apply(lambda rows: on_grid(rows * share), A, count=len(self.grid))

        occupied = of_share(energies.fermi(level, beta)) if self.settings.has_fermi_sea else None
        dynamic = diagram.self_energy(of_share(1.0), occupied)
        used = (diagram.elements[1].used | (sigma.static[kept] != 0)).any(axis=(1, 2))
        used |= used[::-1] | ~diagram.cell_range.cells.any(axis=1)  # so that the origin stays in the middle
        dynamic = dynamic if used.all() else dynamic[used]
        return replace(sigma, cells=diagram.cell_range.cells[used], dynamic=dynamic, static=sigma.static[kept[used]])

    # The chemical potential

    def _bare_level_at(self, filling: float) -> float:
        return electrons.level_at(self.bare, filling, self.mesh)

    def _luttinger_level(self, level: float, filling: float) -> float:
        """Return the μ, less Hartree's shift, at which the dressed Fermi surface encloses this filling."""
        bands = self._dressed_bands(self._near_fermi_level(level), self._near_zero)
        return float(bands.mu_range(filling, bare_level=level).mean())

    @cached_property
    def _near_zero(self) -> FrequencyGrid:
        """These frequencies are enough for Σ at the Fermi level."""
        reach = self.fan_migdal.phonon_grid.last + 2
        return FrequencyGrid(self.grid.step, -reach, reach)

    def _on_shell(self, level: float, energy: float) -> float:
        """Return the ω at which Σ moves a state of that bare energy near μ. The cumulant takes the state's own."""
        return energy - level if self.settings.method == "cumulant" else 0.0

    def _near_fermi_level(self, level: float) -> SelfEnergy:
        """Return Σ around the frequency at which it moves the states that are nearest to that bare Fermi level."""
        nearest = float(np.clip(level, *self.mesh.model.band_edges))
        if self._last_near is None or self._last_near.bare_level != level:
            self._last_near = self._of_bare_electrons(level, self._near_zero, self._on_shell(level, nearest))
        return self._last_near

    @cached_property
    def _hartree_by_energy(self) -> Complex:
        return lattice.local_part(self.fan_migdal.hartree(self.bare.weights))

    def _hartree(self, level: float) -> float:
        """Return Hartree's mean shift at that bare Fermi level."""
        return float(
            self._hartree_by_energy.real @ self.bare.grid.fermi(level, self.settings.beta) / self.bare.dos.sum()
        )

    def _largest_hartree(self) -> float:
        return float(np.abs(self._hartree_by_energy).sum())

    def _dressed_bands(self, sigma: SelfEnergy, grid: FrequencyGrid) -> DressedBands:
        real_part, _ = at_fermi_level(sigma.dynamic, grid.values, self.settings.eta)
        return DressedBands(self.mesh, self.bare, self.fan_migdal.cell_range, sigma.static + real_part, self.session)

    def _migdal_mu(self, level: float) -> float:
        """Return the μ at which the dressed Fermi surface encloses the density of the bare bands at that Fermi level.

        A bare gap is mapped linearly onto the dressed one. Beyond empty or full bands, μ moves only to stay there.
        """
        sigma, filling = self._near_fermi_level(level), self.bare.filling(level, self.settings.beta)
        bare = electrons.level_range(self.bare.dos, self.bare.grid, filling, self.mesh, NO_CARRIERS, level)
        dressed = self._dressed_bands(sigma, self._near_zero).mu_range(filling, NO_CARRIERS, level)
        if np.isinf([bare, dressed]).any():
            return sigma.hartree + float(np.clip(level, *dressed))
        return sigma.hartree + level + float(np.interp(level, bare, dressed - bare))

    def bare_level(self) -> tuple[float, bool]:
        """Return the Fermi level of the bare electrons in Σ, and whether it is the only one with this μ."""
        mu, eta = self.settings.mu, self.settings.eta
        if mu is None or not self.settings.is_lowest_order:
            return electrons.fermi_level(self.bare, self.fan_migdal, self.mesh)
        excess = functools.cache(lambda level: self._migdal_mu(level) - mu)
        reach = eta + self._largest_hartree()
        while not excess(mu - reach) < 0 < excess(mu + reach):
            reach *= 2
        # μ can fall with the level only within the bands, so the trials go there.
        low, high = np.clip(self.mesh.model.band_edges, mu - reach, mu + reach)
        trials = np.linspace(low, high, _TRIALS)
        # Hartree's shift is cheap. What Σ adds to it is interpolated, and calculated only where a root may lie.
        plain = trials + np.array([self._hartree(level) for level in trials]) - mu
        added = np.array([excess(level) for level in trials[::_STRIDE]]) - plain[::_STRIDE]
        is_near = np.abs(plain + np.interp(trials, trials[::_STRIDE], added)) < np.abs(np.diff(added)).max() + eta
        is_near[::_STRIDE] = True
        return middle_root(excess, np.array([mu - reach, *trials[is_near], mu + reach]), 1e-3 * eta)

    def _bare_level_of(self, mu: float, start: float) -> float:
        """Return the root near that of a coarser mesh: by a few secants, or else within a growing bracket."""
        from scipy.optimize import brentq

        excess = functools.cache(lambda level: self._migdal_mu(level) - mu)
        reach, precision = self.settings.eta / 4, _CONVERGED * self.settings.goal * self.settings.eta
        level, slope = start, 1.0
        for _ in range(_SECANTS):
            if abs(step := -excess(level) / slope) < precision:
                return level
            if abs(level + step - start) > 4 * reach or not (slope := (excess(level + step) - excess(level)) / step):
                break
            level += step
        while True:
            for end in (start - reach, start + reach):
                if excess(start) * excess(end) <= 0:
                    return float(brentq(excess, start, end, xtol=precision))
            reach *= 3

    def _dressed_level(self, sigma: SelfEnergy, spectral: SpectralWeights) -> tuple[float, bool]:
        """This is `electrons.fermi_level`, but for a gap, where the tails of A would outweigh the carriers."""
        model = self.mesh.model
        filling = (self.settings.density or 0) / model.spins
        if electrons.fills_whole_bands(filling, model.orbitals):
            bands = self._dressed_bands(sigma, self.grid)
            middle = float(bands.mu_range(filling).mean())
            if not bands.has_states(middle, self.settings.eta / 2 + _HALF_GAP / (self.settings.beta or np.inf)):
                return middle - sigma.level, True
        return electrons.fermi_level(spectral, self.fan_migdal, self.mesh, sigma.level)

    # Self-consistency: the Born approximation and DMFT

    @cached_property
    def _dressed_green(self) -> DressedGreen:
        return DressedGreen(self.mesh, self.fan_migdal.cell_range, self._needed)

    def _green(self, sigma: SelfEnergy, broadening: float) -> Complex:
        """Return the lattice Green function G(R, ω + iη) as [cell, a, b, ω], by Dyson's equation."""
        z = self.grid.values + sigma.level + 1j * broadening
        if has_scalar_self_energy(self.mesh.model):
            # G_loc(z) = ∫dε ρ(ε)/(z − Σ(z) − ε)
            G_loc = electrons.local_green(self.bare, z - lattice.local_part(sigma.dynamic), self.session)
            return np.eye(self.mesh.model.orbitals)[None, :, :, None] * G_loc
        return self._dressed_green(z, sigma.dynamic, sigma.static, self.session)

    def _dmft_step(self, sigma: SelfEnergy) -> SelfEnergy:
        """Take one turn of DMFT's loop (Georges, Kotliar, Krauth and Rozenberg, Rev. Mod. Phys. 68, 13 (1996))."""
        (branch,) = self.fan_migdal.branches
        G_loc, sigma_loc = lattice.local_part(self._green(sigma, self.settings.eta)), lattice.local_part(sigma.dynamic)
        # Dyson's equation on one site gives the inverse Weiss field: 𝒢₀⁻¹ = G_loc⁻¹ + Σ
        inverse_weiss = 1 / G_loc + sigma_loc
        G_imp = impurity.green(inverse_weiss, self.grid, branch, self.settings.beta, self.mesh.impurity_states)
        # Dyson's equation of the impurity gives the next self-energy: Σ = 𝒢₀⁻¹ − G_imp⁻¹
        sigma_loc = inverse_weiss - 1 / G_imp
        return replace(sigma, dynamic=sigma_loc.reshape(sigma.dynamic.shape))

    def _born_self_energy(self, G: Complex, spectral: SpectralWeights, broadening: float) -> Complex:
        """Return Σ(ω + iη) at a density, from G(ω + iη) and from A on the real axis."""
        grid, f = self.grid, self.grid.fermi(0.0, self.settings.beta)

        def occupied(G: Complex, A: Complex) -> Complex:
            """L(z) = ∫dε A(ε) f(ε)/(z − ε). The second term lets the blur of A count only where f changes."""
            of_occupied, of_all = hilbert_transform(np.array([A * f, A]), grid, grid, 1j * broadening)
            return of_occupied + f * (G - of_all)

        return self.fan_migdal.self_energy(G, self._needed.apply(occupied, G, spectral.weights))

    def _born_at_a_density(self, start: Callable[[], SelfEnergy]) -> SelfEnergy:
        """The occupations come from a solution at η/nearness. With those fixed, Σ then follows at η itself."""
        eta, nearer = self.settings.eta, self.settings.eta / self.mesh.nearness

        def near_axis(sigma: SelfEnergy) -> tuple[Complex, SpectralWeights]:
            G = self._green(sigma, nearer)
            return G, electrons.continued_to_real_axis(G, self._needed, self.grid, nearer, self.mesh.taylor_terms)

        def step_near_axis(sigma: SelfEnergy) -> SelfEnergy:
            G, spectral = near_axis(sigma)
            level, is_unique = self._dressed_level(sigma, spectral)
            new = replace(sigma, dynamic=self._born_self_energy(G, spectral, nearer), is_unique=is_unique)
            return self._filled_to(level, new, spectral, sigma.level)

        converged = self._iterated(self.mesh.name, step_near_axis, start)
        if self.mesh.nearness == 1 or converged.residual:
            return converged
        fixed_weights = functools.cache(lambda: near_axis(converged)[1])

        def step_at_eta(sigma: SelfEnergy) -> SelfEnergy:
            return replace(sigma, dynamic=self._born_self_energy(self._green(sigma, eta), fixed_weights(), eta))

        return self._iterated(f"{self.mesh.name}_at_eta", step_at_eta, lambda: converged)

    def _iterated(
        self, name: str, step: Callable[[SelfEnergy], SelfEnergy], start: Callable[[], SelfEnergy]
    ) -> SelfEnergy:
        """Iterate from the checkpoint of that name, or else from the start, until Σ has converged or the steps end."""
        sigma = self.session.find(name, SelfEnergy) or replace(
            start(), iterations=0, mixing=1.0, residual=np.inf, probe=None
        )
        aim = _CONVERGED * self.settings.goal
        while not sigma.is_finished:
            sigma = self._mixed(sigma, step(sigma))
            self.session.keep(name, sigma, sigma.is_finished)
            self.session.report(
                f"iteration {sigma.iterations} changes Σ by {sigma.residual:.1e}, and the aim is {aim:.0e}"
            )
        return sigma

    def _mixed(self, old: SelfEnergy, new: SelfEnergy) -> SelfEnergy:
        """Return the next iterate, which mixes the two linearly."""
        peak_width = self.settings.eta + np.abs(lattice.local_part(new.dynamic).imag)
        dynamic, static, level = new.dynamic - old.dynamic, new.static - old.static, new.level - old.level
        own = np.argwhere(self.fan_migdal.elements[1].is_own | static.astype(bool))
        change = functools.reduce(np.maximum, (np.abs(dynamic[*element] + static[*element]) for element in own), 0.0)
        residual = float(np.max((change + abs(level)) / peak_width))
        if residual < _CONVERGED * self.settings.goal:
            return replace(new, iterations=old.iterations + 1, residual=0.0, probe=None)
        stride = len(peak_width) // _PROBES + 1
        probe = (lattice.local_part(dynamic[..., ::stride]) - level) / peak_width[::stride]
        mixing = next_mixing(old, residual, probe)
        dynamic *= mixing
        dynamic += old.dynamic
        mixed = replace(new, dynamic=dynamic, static=old.static + mixing * static, level=old.level + mixing * level)
        return replace(mixed, iterations=old.iterations + 1, mixing=mixing, residual=residual, probe=probe)
