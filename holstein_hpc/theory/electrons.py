"""The electrons of the infinite lattice, bare or dressed: their Green function, Fermi level and Fermi surface."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..greens import lattice
from ..greens.dyson import find_mu
from ..greens.frequencies import Complex, FrequencyGrid
from ..greens.lattice import CellRange, Elements, MomentumGrid
from ..linalg.roots import middle_root
from ..model.cell import Indices
from ..model.phonons import with_eigenvalues
from ..runtime.records import Array
from ..runtime.session import Session
from ..runtime.tasks import parallel_map, parallel_sum
from .fan_migdal import FanMigdal
from .meshes import Mesh, batches, has_scalar_self_energy

_TRIALS = 401  # Fermi levels that are tried, to see whether several have one μ
_FEW_CELLS, _PLANES = 40, 16  # of a range, beyond which it is summed by planes of momenta; and those of one task
_NUDGE = 1e-6  # the share of the electrons or the holes by which a filling is varied to find a gap
_NEAR = 0.01  # steps around a guess, within which a level is sought first
_TAYLOR_REACH = 4  # frequencies on each side, from which the derivatives of G follow
_ROUNDING = 1e-9  # of a filling
_WIDE_GAP = 24  # temperatures, beyond which a gap has no thermal carriers
FAR = 45  # temperatures from μ, beyond which nothing is occupied
THERMAL_REACH = 5  # temperatures from μ, beyond which a state is no part of a Fermi surface


@dataclass(frozen=True)
class SpectralWeights:
    """The spectral function in real space, as the weights A(R,ε)dε of poles on a grid."""

    grid: FrequencyGrid
    weights: Complex  # [cell, a, b, ε]

    @property
    def dos(self) -> Array:
        """These are the weights of the density of states of one orbital and spin."""
        return lattice.local_part(self.weights).real

    def filling(self, level: float, beta: float | None) -> float:
        """Return the density of one orbital and spin at that Fermi level."""
        return float(np.clip(_filling(self.dos, self.grid, level, beta), 0, 1))


def _filling(dos: Array, grid: FrequencyGrid, level: float, beta: float | None) -> float:
    """Return ∫dε ρ(ε) f(ε − level), for a density of states ρ that is normalised here."""
    return float(dos @ grid.fermi(level, beta) / dos.sum())


def _conjugate_phases(cell_range: CellRange, cells: Indices, slab: MomentumGrid) -> Complex:
    """Return e^{−iθ·R} as [momentum, cell], for the cells with these indices."""
    return cell_range.phases([-theta for theta in slab], cells)


def bare_weights(mesh: Mesh, fan_migdal: FanMigdal, session: Session) -> SpectralWeights:
    """Return A₀(R,ε) = (1/V) Σ_k e^{−ik·R} δ(ε − H(k)), in the elements that the self-energy needs. Collective."""
    cell, reach = mesh.model.unit_cell, fan_migdal.cell_range.reach
    needed = Elements(fan_migdal.elements[0].used, is_symmetric=True).is_own  # the others are their adjoints
    hopping_range, hamiltonian = lattice.bare_hamiltonian(cell)
    grid = FrequencyGrid.covering(*lattice.energy_bounds(cell), mesh.grid.step)
    # For many cells we first sum within each plane of momenta, where the phase along the first vector is the same.
    # That pays only if the levels of a plane fill the grid.
    by_planes = needed.any(axis=(1, 2)).sum() > _FEW_CELLS and 2 * cell.size * math.prod(mesh.points[1:]) > len(grid)
    across = CellRange((reach[0] if len(reach) > 1 and by_planes else 0,))
    within = CellRange((reach[0] - across.reach[0], *reach[1:]))
    in_plane = needed.reshape(len(across.cells), -1, cell.size, cell.size).any(axis=0)
    cells, rows, columns = np.nonzero(in_plane)

    def of_slab(slab: MomentumGrid, phases: Complex) -> Complex:
        matrices = hopping_range.to_momenta(hamiltonian, slab)
        if cell.size == 1:
            energies, elements = matrices.real, phases
        else:
            energies, states = lattice.eigenstates(matrices)
            states = states.swapaxes(1, 2)
            elements = states[..., rows] * states[..., columns].conj() * phases[:, None]
        if cell.is_real and len(across.cells) == 1:
            return grid.spread(energies, elements.real.reshape(-1, len(cells))).astype(complex)
        real_and_imaginary = np.ascontiguousarray(elements).reshape(-1, len(cells)).view(float)
        return np.ascontiguousarray(grid.spread(energies, real_and_imaginary)).view(complex)

    def of_planes(slab: MomentumGrid) -> Complex:
        first, *others = slab
        if len(across.cells) == 1:
            return of_slab(slab, _conjugate_phases(within, cells, slab))[None]
        phases = _conjugate_phases(within, cells, [first[:1], *others])
        return across.sum_over_momenta(
            np.array([of_slab([theta, *others], phases) for theta in first[:, None]]), [first]
        )

    if len(across.cells) == 1:
        slabs = mesh.slabs(cell.size * (len(cells) + 8), max(2**18, 4 * len(grid) * len(cells)))
    else:
        slabs = mesh.slabs(1, _PLANES * math.prod(mesh.points[1:]))
    summed = parallel_sum(session, of_planes, slabs, np.zeros((len(across.cells), len(grid), len(cells)), complex))
    first, last = np.flatnonzero(summed.any(axis=(0, 2)))[[0, -1]]
    bands = FrequencyGrid(grid.step, grid.first + first, grid.first + last)
    weights = np.zeros((len(across.cells), *in_plane.shape, len(bands)), complex)
    weights[:, in_plane] = summed[:, first : last + 1].swapaxes(1, 2) / math.prod(mesh.points)
    if cell.is_real:  # That adds the momenta −k, which cancel the nearest images of the lattice in all cells.
        weights.imag = 0
    weights, mirrored = weights.reshape(*needed.shape, -1), lattice.transposed(needed) & ~needed
    weights[mirrored] = lattice.transposed(weights)[mirrored].conj()
    return SpectralWeights(bands, weights)


def of_bare_bands(mesh: Mesh, cell_range: CellRange, function: Callable[[Array], Array], session: Session) -> Complex:
    """Return a function of H as [cell, a, b]. Collective."""
    hopping_range, hamiltonian = lattice.bare_hamiltonian(mesh.model.unit_cell)

    def of_slab(slab: MomentumGrid) -> Complex:
        matrices = hopping_range.to_momenta(hamiltonian, slab)
        if mesh.model.orbitals == 1:
            return cell_range.sum_over_momenta(function(matrices.real).astype(complex), slab)
        energies, states = lattice.eigenstates(matrices)
        return cell_range.sum_over_momenta(with_eigenvalues(function(energies), states), slab)

    zero = np.zeros((len(cell_range.cells), *hamiltonian.shape[1:]), complex)
    return parallel_sum(session, of_slab, mesh.slabs(mesh.model.orbitals**2), zero) / math.prod(mesh.points)


def local_green(bare: SpectralWeights, z: Complex, session: Session) -> Complex:
    """Return the Hilbert transform ∫dε ρ(ε)/(z − ε) of the bare density of states, for Im z ≥ η. Collective."""
    energies, dos = bare.grid.values, bare.dos

    def of_batch(batch: slice) -> Complex:
        apart = z.real[batch, None] - energies
        inverse = 1 / (apart * apart + z.imag[batch, None] ** 2)
        return (apart * inverse) @ dos - 1j * z.imag[batch] * (inverse @ dos)

    return np.concatenate(parallel_map(session, of_batch, batches(len(z), len(energies), 2**17)))


def continued_to_real_axis(
    green: Complex, elements: Elements, grid: FrequencyGrid, broadening: float, terms: int
) -> SpectralWeights:
    """Return A on the real axis, from the first terms of G(ω) = Σ_j (−iη)^j/j! ∂^j G(ω + iη)/∂ω^j.

    That removes the Lorentzian's tails, which would cross μ. The derivatives are those of the polynomial through the
    nearest frequencies, since the error of plain differences would ask for a far finer grid.
    """
    from scipy.ndimage import correlate1d

    taylor = np.linalg.inv(np.vander(np.arange(-_TAYLOR_REACH, _TAYLOR_REACH + 1), increasing=True))[:terms]
    stencil = (-1j * broadening / grid.step) ** np.arange(terms) @ taylor * grid.step / (2 * np.pi)

    def weights(G: Complex, opposite: Complex) -> Complex:
        """A = i(G − G†)/2π"""
        both = np.pad([G, opposite.conj()], [(0, 0), (0, 0), (_TAYLOR_REACH,) * 2], "reflect", reflect_type="odd")
        A = correlate1d(1j * (both[0] - both[1]), stencil.real) - correlate1d(both[0] + both[1], stencil.imag)
        return A[:, _TAYLOR_REACH:-_TAYLOR_REACH]

    return SpectralWeights(grid, elements.apply(weights, green, lattice.transposed(green)))


def fills_whole_bands(filling: float, orbitals: int) -> bool:
    """Tell whether this filling could be that of some full bands and some empty ones."""
    bands = filling * orbitals
    return 0 < round(bands) < orbitals and abs(bands - round(bands)) < _ROUNDING


def level_range(
    dos: Array, grid: FrequencyGrid, filling: float, mesh: Mesh, margin: float = 0.0, guess: float | None = None
) -> Array:
    """Return the Fermi levels of two fillings just beside this one, and at least `margin` from it.

    They differ only in a gap. One of them is infinite for bands that are empty or full. A `guess` only saves time.
    """
    nudge, precision = _NUDGE * min(filling, 1 - filling) + margin, 1e-9 * grid.step

    def levels_at(beta: float | None) -> Array:
        beyond = grid.step + FAR / (beta or np.inf)
        low, high = grid.values[np.flatnonzero(dos)[[0, -1]]] + [-beyond, beyond]
        filling_at = functools.cache(lambda level: _filling(dos, grid, level, beta))

        def level_of(wanted: float, near: float | None) -> float:
            if near is not None and low < near < high:
                level = find_mu(filling_at, wanted, near - _NEAR * grid.step, near + _NEAR * grid.step, precision)
                if math.isfinite(level):
                    return level
            return find_mu(filling_at, wanted, low, high, precision)

        lower = level_of(filling - nudge, guess)
        return np.array([lower, level_of(filling + nudge, lower if guess is None else guess)])

    gap = grid.values[(dos == 0) & (np.abs(np.cumsum(dos) / dos.sum() - filling) < _ROUNDING)]
    is_wide = len(gap) > 0 and np.ptp(gap) > _WIDE_GAP / (mesh.settings.beta or np.inf)
    if not (is_wide and fills_whole_bands(filling, mesh.model.orbitals)):
        return levels_at(mesh.settings.beta)
    # Any level in this gap would do. Lagrange's weights overshoot at its edges, unless f is smooth.
    return np.clip(levels_at(mesh.settings.smooth_beta), gap[0], gap[-1])


def level_at(spectral: SpectralWeights, filling: float, mesh: Mesh) -> float:
    """Return the Fermi level at that density of each orbital and spin. In a gap it lies in the middle."""
    return float(level_range(spectral.dos, spectral.grid, filling, mesh).mean())


def fermi_level(spectral: SpectralWeights, fan_migdal: FanMigdal, mesh: Mesh, zero: float = 0.0) -> tuple[float, bool]:
    """Return the job's Fermi level on the grid of the weights, and whether it is the only one.

    That grid's 0 is `zero` on the scale of the bare bands. A given μ is the level plus Hartree's shift, which falls
    with the density. Of several solutions, we take the middle one.
    """
    grid, settings, dos = spectral.grid, mesh.settings, spectral.dos
    if settings.mu is None:
        return level_at(spectral, (settings.density or 0) / mesh.model.spins, mesh), True
    shifts = lattice.local_part(fan_migdal.hartree(spectral.weights)).real
    wanted, reach = settings.mu - zero, np.abs(shifts).sum() / dos.sum() + grid.step

    def excess(level: float) -> float:
        return float(level + shifts @ grid.fermi(level, settings.beta) / dos.sum() - wanted)

    return middle_root(excess, np.linspace(wanted - reach, wanted + reach, _TRIALS), 1e-9 * grid.step)


@dataclass(frozen=True)
class DressedBands:
    """The eigenvalues E_n(k) of H(k) + Σ_static(k) + Re Σ(k, 0) on the momenta of a mesh. All methods are collective.

    The Fermi surface lies where E_n(k) = μ, and its volume is the density (Luttinger, Phys. Rev. 119, 1153 (1960)).
    """

    mesh: Mesh
    bare: SpectralWeights
    cell_range: CellRange
    self_energy: Complex  # the Hermitian matrix that is added to H, as [cell, a, b]
    session: Session

    @cached_property
    def _mean_shift(self) -> float:
        """The grid of energies counts from here, so that a scalar self-energy needs no sum over the zone."""
        return float(lattice.local_part(self.self_energy).real)

    @cached_property
    def _grid(self) -> FrequencyGrid:
        low, high = lattice.energy_bounds(self.mesh.model.unit_cell)
        reach = np.abs(self.self_energy).sum(axis=(0, 2)).max() + abs(self._mean_shift)
        return FrequencyGrid.covering(low - reach, high + reach, self.bare.grid.step)

    def _by_energy(self, operator: Complex | None) -> Array:
        """Return the mean over k and n of ⟨nk|O|nk⟩ δ(E − E_n(k)), as weights on the grid. None stands for O = 1."""
        model, grid, to_momenta = self.mesh.model, self._grid, self.cell_range.to_momenta
        hopping_range, hamiltonian = lattice.bare_hamiltonian(model.unit_cell)

        def of_slab(slab: MomentumGrid) -> Array:
            matrices = hopping_range.to_momenta(hamiltonian, slab) + to_momenta(self.self_energy, slab)
            if model.orbitals == 1:
                energies = matrices.real
                values = np.ones(energies.shape) if operator is None else to_momenta(operator, slab).real
            elif operator is None:
                energies = lattice.levels(matrices)
                values = np.ones(energies.shape)
            else:
                energies, states = lattice.eigenstates(matrices)
                values = np.sum(states.conj() * (to_momenta(operator, slab) @ states), axis=1).real
            return grid.spread(energies - self._mean_shift, values.ravel())

        slabs = self.mesh.slabs(model.orbitals * (model.orbitals + 8))
        summed = parallel_sum(self.session, of_slab, slabs, np.zeros(len(grid)))
        return summed / (np.prod(self.mesh.points) * model.orbitals)

    @cached_property
    def _dos(self) -> Array:
        """These are the weights of the density of states of one orbital and spin."""
        if has_scalar_self_energy(self.mesh.model):
            return self.bare.grid.moved(self.bare.dos, self._grid)
        return self._by_energy(None)

    def filling(self, mu: float) -> float:
        """Return Luttinger's volume, which is the mean of f(E_n(k) − μ) over k and n."""
        return float(np.clip(_filling(self._dos, self._grid, mu - self._mean_shift, self.mesh.settings.beta), 0, 1))

    def mu_range(self, filling: float, margin: float = 0.0, bare_level: float | None = None) -> Array:
        """Return the lowest and the highest μ at which the volume is this filling. They differ only in a gap."""
        return self._mean_shift + level_range(self._dos, self._grid, filling, self.mesh, margin, bare_level)

    def has_states(self, mu: float, reach: float) -> bool:
        return bool(self._dos[np.abs(self._grid.values + self._mean_shift - mu) < reach].any())

    def fermi_surface_mean(self, operator: Complex, mu: float) -> float:
        """Return Σ ⟨nk|O|nk⟩ δ(E_n(k) − μ) / Σ δ(E_n(k) − μ) of a Hermitian O [cell, a, b].

        The δ is −∂f/∂E at the temperature, or at η/2 if that is more. The mean is NaN if no state lies within the
        broadening of μ or within reach of the temperature.
        """
        settings = self.mesh.settings
        if not self.has_states(mu, settings.eta + THERMAL_REACH / (settings.beta or np.inf)):
            return np.nan
        if operator.size == 1:
            return float(operator.real.item())
        boltzmann = np.exp(-settings.smooth_beta * np.abs(self._grid.values + self._mean_shift - mu))
        delta = boltzmann / (1 + boltzmann) ** 2
        return float(self._by_energy(operator) @ delta / (self._dos @ delta))
