"""Dispersionless phonons whose coupling to the density is given as a function M_q of the wavevector,

    H_ep = −Σ_q M_q ρ_q (b_q + b†_−q)/√cells,        ρ_q = Σ_j e^{iq·r_j} n_j,

where q runs over the first zone and r_j is the place of the atom of site j. The mean of |M_q|² over the zone of the
infinite lattice is (gω0)². A supercell samples the same M_q at its own wavevectors.

Each atom has an oscillator. Within the zone only their wave in phase with ρ_q couples, and the others are free. On the
zone's surface several q are equivalent, whose ρ_q differ if the cell has several atoms. They then share |M_q|² equally.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..runtime.records import Array
from .band_bottom import band_bottom
from .cell import Cell, Indices, Inversion, inversion_about
from .phonons import Oscillators, with_eigenvalues
from .supercell import Supercell
from .units import Units
from .wigner_seitz import zone_mean

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_CHARGE_SQUARED = 14.399645478425668  # e² in Gaussian units, in eV·Å


@dataclass(frozen=True)
class LongRange(Oscillators, ABC):
    """A branch with M_q in the place of `vertices`, of which it has none."""

    @classmethod
    def on(cls, cell: Cell, omega0: float, g: float, **shape: Any) -> Self:
        return cls(
            cell, omega0, g, tuple(cell.on_atoms.orbitals[a] for a in np.unique(cell.first_on_atom)), (), **shape
        )

    @abstractmethod
    def profile(self, length: Array) -> Array:
        """Return |M_q|² over |q|, up to a factor."""

    @abstractmethod
    def _radial_integral(self, length: Array) -> Array:
        """Return ∫₀^length dq q^{D−1} profile(q)."""

    @cached_property
    def mean_profile(self) -> float:
        return zone_mean(self.cell, self._radial_integral)

    @property
    def prefactor(self) -> float:
        """The ratio of |M_q|² to the `profile`."""
        return (self.g * self.omega0) ** 2 / self.mean_profile

    def squared_coupling(self, q: ArrayLike) -> Array:
        """Return |M_q|² for any Cartesian q as […, D], which is folded into the first zone."""
        q = np.asarray(q, float)
        lengths = np.linalg.norm(self.cell.folded(q), axis=-1)
        return self.prefactor * self.profile(np.where(self.cell.is_reciprocal(q, 1e-13), 0.0, lengths))

    @property
    def is_long_range(self) -> bool:
        return True

    @property
    def on_sites(self) -> bool:
        return True

    @property
    def is_local(self) -> bool:
        return False

    def mode_sum(self, weight: Callable[[Array], Array], on_bonds: bool, supercell: Supercell | None) -> float:
        """The peak at q = 0 makes the sum over a supercell's wavevectors differ much from that over the zone."""
        if on_bonds:
            return 0.0
        mean = _mean_square(self, supercell) if supercell else (self.g * self.omega0) ** 2
        return mean * float(weight(np.array(self.omega0)))

    @cached_property
    def _atoms(self) -> tuple[Indices, Array]:
        """The oscillator of each orbital's atom, and the cell in which that lies."""
        atoms = np.unique(self.cell.first_on_atom, return_inverse=True)[1]
        return atoms, np.rint(self.cell.on_atoms.orbitals - self.places[atoms])

    def periodic_coupling(self, q: Array) -> NDArray[np.complex128]:
        """Return the coupling of Σ_R e^{iq·R} n_Ra to the wave e^{iq·R} of oscillator p, as […, a, p].

        It is M_q √P, where P_ab is the mean of e^{iq·(r_a − r_b)} over the shortest of all equivalent wavevectors.
        """
        cell, (atoms, homes) = self.cell, self._atoms
        root: NDArray[Any] = np.ones((*np.shape(q)[:-1], 1, 1))
        if self.count > 1:
            images = cell.folded(q)[..., None, :] + cell.zone_neighbours
            lengths = np.linalg.norm(images, axis=-1, keepdims=True)
            is_shortest = lengths <= lengths.min(axis=-2, keepdims=True) * (1 + 1e-9)
            waves = np.exp(1j * images @ cell.cartesian(self.places).T)
            shares = is_shortest / is_shortest.sum(axis=-2, keepdims=True)
            values, vectors = np.linalg.eigh((shares * waves).swapaxes(-1, -2) @ waves.conj())
            root = with_eigenvalues(np.sqrt(np.where(values > 1e-12, values, 0)), vectors)
        factors = np.sqrt(self.squared_coupling(q))[..., None] * np.exp(1j * q @ cell.cartesian(homes).T)
        return factors[..., None] * root[..., atoms, :]

    def coupling_matrix(self, q: Array) -> NDArray[np.complex128]:
        cell = self.cell
        matrix = np.zeros((*np.shape(q)[:-1], cell.size + len(cell.bonds), self.count), complex)
        phases = np.exp(1j * q @ cell.cartesian(self.places).T)
        matrix[..., : cell.size, :] = self.periodic_coupling(q) * phases[..., None, :]
        return matrix

    def strengths_on(self, supercell: Supercell) -> "csr_array":
        import scipy.sparse

        by_q = self.periodic_coupling(supercell.wavevectors).transpose(1, 2, 0)
        by_distance = supercell.fourier(by_q, 1).real / supercell.cells  # [a, p, cell of a − cell of p]
        apart = supercell.index(supercell.coordinates[:, None] - supercell.coordinates)
        matrix = scipy.sparse.csr_array(by_distance[..., apart].transpose(2, 0, 3, 1).reshape(supercell.sites, -1))
        matrix.resize((supercell.sites + len(self.cell.bonds) * supercell.cells, matrix.shape[1]))
        return matrix

    @cached_property
    def _parity(self) -> tuple[Inversion | None, int]:
        """M_q is even, so the inversion holds if it takes each orbital's atom to that of the orbital's image."""
        of_cell, (atoms, homes) = self.cell.inversion, self._atoms
        places = self.places[atoms] + homes
        if of_cell and np.allclose(2 * of_cell.centre - places, places[of_cell.image] + of_cell.shift, 0, 1e-9):
            return inversion_about(of_cell.centre, self.places, [0] * self.count), 1
        return None, 1


@functools.lru_cache(maxsize=16)
def _mean_square(branch: LongRange, supercell: Supercell) -> float:
    return float(branch.squared_coupling(supercell.wavevectors).mean())


@dataclass(frozen=True)
class Froehlich(LongRange):
    """The coupling to a longitudinal optical phonon of a polar crystal: Fröhlich, Adv. Phys. 3, 325 (1954).

    With the bare mass m and the volume or area Ω of a cell, |M_q|² is

        2√2 π α ω0^{3/2}/(√m Ω q²) in three dimensions,        √2 π α ω0^{3/2}/(√m Ω q) in two.

    It is zero at q = 0, where a neutralising background cancels it.
    """

    permittivities: tuple[float, ...] = ()  # ε∞ and ε0, if they are known

    def profile(self, length: Array) -> Array:
        return np.where(length > 0, length, np.inf) ** (1.0 - self.cell.dimensions)

    def _radial_integral(self, length: Array) -> Array:
        return length

    @property
    def _polar_coulomb(self) -> float:
        """The e²(1/ε∞ − 1/ε0) that would give this strength: |M_q|² is ω0/2 times its Coulomb interaction."""
        volume = abs(float(np.linalg.det(self.cell.vectors)))
        return self.prefactor * volume / ((self.cell.dimensions - 1) * math.pi * self.omega0)

    @property
    def alpha(self) -> float | None:
        """Fröhlich's constant α = e²(1/ε∞ − 1/ε0) √(m/2ω0). It is None if the band has no mass."""
        mass = band_bottom(self.cell).mass
        return mass and self._polar_coulomb * math.sqrt(mass / (2 * self.omega0))

    def g_of_permittivities(self, units: Units) -> float:
        """Return the g that the permittivities imply. The branch's own must not be zero."""
        assert units.lattice_constant
        high, static = self.permittivities
        charge_squared = _CHARGE_SQUARED * units.per_ev / units.lattice_constant
        return self.g * math.sqrt(charge_squared * (1 / high - 1 / static) / self._polar_coulomb)


@dataclass(frozen=True)
class Forward(LongRange):
    """Forward scattering with |M_q|² ∝ exp(−2qh), as by the phonons of a substrate at the distance h."""

    coupling_length: float = 1.0

    def profile(self, length: Array) -> Array:
        return np.exp(-2 * self.coupling_length * length)

    def _radial_integral(self, length: Array) -> Array:
        from scipy.special import gammainc

        dimensions, rate = self.cell.dimensions, 2 * self.coupling_length
        return math.gamma(dimensions) * gammainc(dimensions, rate * length) / rate**dimensions
