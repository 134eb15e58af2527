"""One branch of phonons and its coupling to the electrons. With the displacement X = b + b† of each oscillator,

    H_ph = Σ_ij Ω_ij b†_i b_j,        H_ep = −Σ strength·X·O,

where each *vertex* joins an oscillator to one operator O of the electrons. The operators of a cell are the densities
n_a of its orbitals, followed by the hopping operators K = c†_i c_j + h.c. of its bonds.

Acoustic phonons belong to atoms that are held by *springs* alone. They have Ω = √D with the dynamical matrix D, and
couple by √(ω0/Ω)·X. Their modes of zero frequency are left out.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.records import Array
from .cell import Bond, Cell, Inversion, inversion_about
from .lattices import Rows
from .supercell import Supercell

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_GRID = {1: 240, 2: 48, 3: 12}  # momenta along each vector; multiples of 6 hold the corners of every named zone
_ZERO_MODE = 1e-12  # of a squared frequency, in units of ω0²
_FINER = 8  # the grid of τ for convolutions is that much finer than the grid of χ


def bose_function(omega: float | Array, beta: float) -> Any:
    """Return the Bose function n_B(ω) = 1/(e^{βω} − 1), in a form that cannot overflow."""
    return np.exp(-beta * omega) / -np.expm1(-beta * omega)


def zone_samples(cell: Cell) -> Array:
    """Return enough momenta to find the extremes and the averages of smooth functions over the Brillouin zone."""
    return cell.zone_grid(_GRID[cell.dimensions])


def power_of(frequencies: Array, exponent: float) -> Array:
    """Return ω^exponent, and 0 for the modes of zero frequency, which are left out."""
    return np.where(frequencies > 0, frequencies, np.inf if exponent < 0 else 0) ** exponent


def with_eigenvalues(values: Array, vectors: NDArray[Any]) -> NDArray[Any]:
    """Return the Hermitian matrices U diag(values) U†, where the `vectors` are the columns of U."""
    return vectors * values[..., None, :] @ vectors.conj().swapaxes(-1, -2)


class Vertex(NamedTuple):
    """One term −strength·X·O of the electron–phonon coupling."""

    oscillator: int  # in the cell 0
    operator: int
    cell: tuple[int, ...]  # the cell of the orbital, or of the bond's start
    strength: float


@dataclass(frozen=True)
class Oscillators:
    """The oscillators of one branch in a unit cell. On a supercell, number p of cell c becomes c·count + p."""

    cell: Cell
    omega0: float
    g: float  # the scale of the strengths, over ω0
    positions: Rows  # in units of the vectors
    vertices: tuple[Vertex, ...]
    links: tuple[Bond, ...] = ()  # the phonons' own bonds. Like those of the electrons, they enter with −hopping.
    axes: tuple[int, ...] = ()  # the axis along which each oscillator moves its atom, if it does
    springs: tuple[Vertex, ...] = ()  # by how much each oscillator stretches each bond
    origins: tuple[int, ...] = ()  # in a cell that was made from several, the oscillator of which each is a copy

    @cached_property
    def places(self) -> Array:
        return np.array(self.positions, float)

    @property
    def count(self) -> int:
        return len(self.positions)

    @cached_property
    def kinds(self) -> NDArray[np.int64]:
        return np.unique(self.origins or range(self.count), return_inverse=True)[1]

    @cached_property
    def coupled_bonds(self) -> list[int]:
        return sorted({vertex.operator - self.cell.size for vertex in self.vertices} - set(range(-self.cell.size, 0)))

    @property
    def on_bonds(self) -> bool:
        return bool(self.coupled_bonds)

    @cached_property
    def on_sites(self) -> bool:
        return any(vertex.operator < self.cell.size for vertex in self.vertices)

    @property
    def disperses(self) -> bool:
        return bool(self.links or self.springs)

    @property
    def is_long_range(self) -> bool:
        """Whether it is a `LongRange`, whose coupling is a function of q and has no `vertices`."""
        return False

    @cached_property
    def is_local(self) -> bool:
        """Whether this is a Holstein branch, with one Einstein phonon on each site that couples to its density."""
        here, strength = (0,) * self.cell.dimensions, self.vertices[0].strength
        return not self.disperses and self.vertices == tuple(
            Vertex(a, a, here, strength) for a in range(self.cell.size)
        )

    def _fourier_transformed(self, vertices: Iterable[Vertex], q: Array) -> NDArray[np.complex128]:
        matrix = np.zeros((*np.shape(q)[:-1], self.cell.size + len(self.cell.bonds), self.count), complex)
        for vertex in vertices:
            apart = self.cell.cartesian(self.places[vertex.oscillator] - vertex.cell)
            matrix[..., vertex.operator, vertex.oscillator] += vertex.strength * np.exp(1j * (q @ apart))
        return matrix

    def _spring_modes(self, stretches: NDArray[Any]) -> tuple[Array, NDArray[Any]]:
        """Diagonalise the dynamical matrix D = ω0² S†S, where S maps the displacements to the bonds' stretches."""
        squares, modes = np.linalg.eigh(stretches.conj().swapaxes(-1, -2) @ stretches)
        return self.omega0 * np.sqrt(np.where(squares > _ZERO_MODE, squares, 0)), modes

    def frequency_matrix(self, q: Array) -> NDArray[np.complex128]:
        """Return Ω(q) as […, p, p′], between the plane waves Σ_R e^{iq·(R + r_p)} |R, p⟩."""
        if self.springs:
            return with_eigenvalues(*self.modes(q))
        matrix = np.zeros((*np.shape(q)[:-1], self.count, self.count), complex) + self.omega0 * np.eye(self.count)
        for link in self.links:
            span = self.cell.cartesian(self.places[link.end] + link.cell - self.places[link.start])
            element = -link.hopping * np.exp(1j * (q @ span))
            matrix[..., link.start, link.end] += element
            matrix[..., link.end, link.start] += element.conj()
        return matrix

    def modes(self, q: Array) -> tuple[Array, NDArray[np.complex128]]:
        """Return the frequencies ω_qν in ascending order as […, ν], and the polarisation vectors as […, p, ν]."""
        if self.springs:
            return self._spring_modes(self._fourier_transformed(self.springs, q))
        return np.linalg.eigh(self.frequency_matrix(q))

    def frequencies(self, q: Array) -> Array:
        return self.modes(q)[0]

    def amplitude_factors(self, frequencies: Array) -> Array:
        """Return the factor with which the X of each mode enters the vertices: √(ω0/ω) if it is acoustic, else 1."""
        return math.sqrt(self.omega0) * power_of(frequencies, -0.5) if self.springs else np.ones_like(frequencies)

    def coupling_matrix(self, q: Array) -> NDArray[np.complex128]:
        """Return g(q) as […, operator, p], which couples the plane wave of oscillator p to Σ_R e^{iq·R} O_R."""
        matrix = self._fourier_transformed(self.vertices, q)
        if not self.springs:
            return matrix
        frequencies, modes = self.modes(q)
        return matrix @ with_eigenvalues(self.amplitude_factors(frequencies), modes)

    def static_forces(self, means: Array) -> Array:
        """Return 2W⟨O⟩ for each operator of a cell, where W = Σ_ν |g_ν⟩⟨g_ν|/ω_ν over the modes at q = 0.

        With these `means` in every cell, the lattice relaxes to the energy −⟨O⟩W⟨O⟩, and adds the Hartree (tadpole)
        term −2W⟨O⟩·O to H.
        """
        zero = np.zeros(self.cell.dimensions)
        frequencies, modes = self.modes(zero)
        couplings = self.coupling_matrix(zero) @ modes
        return np.real(2 * couplings * power_of(frequencies, -1) @ (means @ couplings.conj()))

    @cached_property
    def samples(self) -> Array:
        """The wavevectors over which to average. One is enough for a local branch."""
        return np.zeros((1, self.cell.dimensions)) if self.is_local else zone_samples(self.cell)

    def mode_sum(self, weight: Callable[[Array], Array], on_bonds: bool, supercell: Supercell | None) -> float:
        """Return (1/N) Σ_qν |g_qν|² weight(ω_qν) for one site, from the couplings to its density or to its bonds.

        A coupling of short range is smooth in q, so the infinite lattice stands for every `supercell`.
        """
        if not (self.on_bonds if on_bonds else self.on_sites):
            return 0.0
        operators, sites_touched = (slice(self.cell.size, None), 2) if on_bonds else (slice(self.cell.size), 1)
        frequencies, modes = self.modes(self.samples)
        squares = (np.abs(self.coupling_matrix(self.samples)[:, operators] @ modes) ** 2).sum(axis=1)
        weights = weight(np.where(frequencies > 0, frequencies, self.omega0))  # a zero mode has no coupling
        return float(sites_touched * (squares * weights).sum(axis=1).mean() / self.cell.size)

    def _inverted(
        self, vertex: Vertex, of_oscillators: Inversion, of_cell: Inversion
    ) -> tuple[int, int, tuple[int, ...]]:
        """Return the oscillator, the operator and the cell of the vertex's image under inversion."""
        cell, orbital, step = self.cell, vertex.operator, np.zeros(self.cell.dimensions, int)
        if vertex.operator < cell.size:
            operator = int(of_cell.image[orbital])
        else:
            bond = cell.bonds[vertex.operator - cell.size]
            number, step = cell.bond_between(*cell.inverted(bond, of_cell)[:3])
            orbital, operator = bond.start, cell.size + number
        there = of_cell.shift[orbital] - vertex.cell + step - of_oscillators.shift[vertex.oscillator]
        return int(of_oscillators.image[vertex.oscillator]), operator, tuple(there.tolist())

    @cached_property
    def _parity(self) -> tuple[Inversion | None, int]:
        """The action of the cell's inversion on the oscillators, and the sign that it must give each X."""
        of_cell = self.cell.inversion
        of_oscillators = of_cell and inversion_about(of_cell.centre, self.places, self.axes or [0] * self.count)
        if not (of_cell and of_oscillators and self.cell.keeps(self.links, of_oscillators)):
            return None, 1
        strengths: dict[tuple[Any, ...], list[float]] = defaultdict(lambda: [0.0, 0.0])
        for vertex in self.springs or self.vertices:
            strengths[vertex[:3]][0] += vertex.strength
            strengths[self._inverted(vertex, of_oscillators, of_cell)][1] += vertex.strength
        before, after = np.transpose(list(strengths.values()))
        for sign in (-1, 1) if self.axes else (1, -1):
            if np.abs(after - sign * before).max() <= 1e-8 * np.abs(before).max():
                return of_oscillators, sign
        return None, 1

    @property
    def inversion(self) -> Inversion | None:
        """The inversion of the oscillators, or None if H has none. It also turns the sign of each X if `is_odd`."""
        return self._parity[0]

    @property
    def is_odd(self) -> bool:
        return self._parity[1] < 0

    def _on_supercell(self, vertices: tuple[Vertex, ...], supercell: Supercell) -> "csr_array":
        import scipy.sparse

        rows, columns, cells, size = [], [], np.arange(supercell.cells), self.cell.size
        inside = supercell.wrapped([Bond(0, 0, vertex.cell) for vertex in vertices]).phase != 0
        for vertex in vertices:
            there = supercell.shifted(vertex.cell)
            on_site = vertex.operator < size
            rows.append(there * size + vertex.operator if on_site else vertex.operator * supercell.cells + there)
            columns.append(cells * self.count + vertex.oscillator)
        values = np.repeat([vertex.strength for vertex in vertices], supercell.cells) * inside.ravel()
        shape = (size + len(self.cell.bonds)) * supercell.cells, self.count * supercell.cells
        return scipy.sparse.csr_array((values, (np.concatenate(rows), np.concatenate(columns))), shape=shape)

    def strengths_on(self, supercell: Supercell) -> "csr_array":
        """Return the vertices as a sparse matrix [operator, oscillator]: first the sites, then the [bond, cell]."""
        return self._on_supercell(self.vertices, supercell)

    def frequencies_on(self, supercell: Supercell) -> Array:
        """Return the matrix Ω between the oscillators of a supercell. It does not hold for acoustic phonons."""
        matrix, cells = self.omega0 * np.eye(self.count * supercell.cells), np.arange(supercell.cells)
        for link, inside in zip(self.links, supercell.wrapped(self.links).phase != 0, strict=True):
            ends = (
                (cells * self.count + link.start)[inside],
                (supercell.shifted(link.cell) * self.count + link.end)[inside],
            )
            np.add.at(matrix, (np.r_[ends], np.r_[ends[::-1]]), -link.hopping)
        return matrix

    def modes_on(self, supercell: Supercell) -> tuple[Array, Array]:
        """Return the frequencies of real normal modes, and their couplings as [operator of `strengths_on`, mode]."""
        if self.springs:
            frequencies, modes = self._spring_modes(self._on_supercell(self.springs, supercell).toarray())
        else:
            frequencies, modes = np.linalg.eigh(self.frequencies_on(supercell))
        return frequencies, self.strengths_on(supercell) @ modes * self.amplitude_factors(frequencies)


def slowest_phonon(branches: Sequence[Oscillators]) -> float:
    """Return the lowest frequency of the branches that couple. An acoustic branch counts with its ω0."""
    coupled = [branch for branch in branches if branch.g] or branches
    return min(
        branch.omega0 if branch.springs else float(branch.frequencies(branch.samples).min()) for branch in coupled
    )


def propagator_correction(omega: float, tau: Array, response: Array) -> Array:
    """Return D0 ∗ χ ∗ D0 over τ, which is the last axis of the `response` χ.

    A harmonic oscillator that couples to the operator O with the strength γ has exactly D = D0 + γ² D0 χ D0 at each
    Matsubara frequency ν, where χ = ⟨O O⟩ and D0(iν) = 2ω/(ν² + ω²).
    """
    from scipy.interpolate import CubicSpline  # slow to import

    beta, count = float(tau[-1]), _FINER * (len(tau) - 1)
    chi = CubicSpline(tau, response, axis=-1)(np.arange(count) * beta / count)
    nu = 2 * np.pi * np.arange(count // 2 + 1) / beta
    d0 = 2 * omega / (nu**2 + omega**2)
    return np.fft.irfft(d0**2 * np.fft.rfft(chi), count)[..., np.arange(len(tau)) * _FINER % count]


def free_propagator(omega: float, tau: Array) -> Array:
    """Return D0(τ) = ⟨X(τ) X⟩ = (e^{−ωτ} + e^{−ω(β−τ)})/(1 − e^{−βω}). The last τ is β."""
    return (np.exp(-omega * tau) + np.exp(-omega * (tau[-1] - tau))) / -np.expm1(-tau[-1] * omega)
