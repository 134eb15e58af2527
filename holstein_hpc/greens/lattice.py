"""Sums over k: Hamiltonians, Green functions and self-energies of the infinite lattice, in real space and in k.

A matrix in real space is an array [cell, a, b, …] = ⟨a, 0|M|b, R⟩, for the cells R of a `CellRange` and the orbitals a
and b. In k it is M(θ) = Σ_R e^{iθ·R} M(R), where θ holds the phase of the momentum along each lattice vector.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..model.cell import Cell, Indices, integer_points
from ..runtime.records import Array
from .frequencies import Complex

MomentumGrid = Sequence[Array]  # the values of θ along each lattice vector
Transform = Callable[[Complex], Complex]

_DOS_MOMENTS = 8  # that tell whether two orbitals have one density of states
_IN_CACHE = 2**14  # numbers
_FEW_ORBITALS, _MANY_MATRICES = 12, 2000  # for which Jacobi's method beats LAPACK, and is worth the wait for Numba


@dataclass(frozen=True)
class CellRange:
    """The cells R around the origin over which a matrix reaches in real space."""

    reach: tuple[int, ...]  # the largest |R| along each lattice vector

    @classmethod
    def around(cls, cells: ArrayLike) -> "CellRange":
        return cls(tuple(np.abs(cells).max(axis=0).tolist()))

    @cached_property
    def cells(self) -> Indices:
        """In this order −R is R read backwards, and the origin is in the middle."""
        return integer_points(self.reach)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(2 * most + 1 for most in self.reach)

    def index(self, cells: ArrayLike) -> Indices:
        return np.asarray(np.ravel_multi_index(tuple(np.add(cells, self.reach).T), self.shape))

    def widened(self, values: Complex, cells: Indices) -> Complex:
        """Return a matrix [cell, …] on this range, from its values on some of the cells."""
        widened = np.zeros((len(self.cells), *values.shape[1:]), complex)
        widened[self.index(cells)] = values
        return widened

    def _phases_by_axis(self, momenta: MomentumGrid) -> list[Complex]:
        """Return e^{iθR} as [θ, R], for each lattice vector."""
        pairs = zip(momenta, self.reach, strict=True)
        return [np.exp(1j * np.outer(theta, range(-most, most + 1))) for theta, most in pairs]

    def phases(self, momenta: MomentumGrid, chosen: Indices) -> Complex:
        """Return e^{iθ·R} as [momentum, cell], for the cells with the `chosen` indices."""
        by_axis = (np.exp(1j * np.outer(theta, R)) for theta, R in zip(momenta, self.cells[chosen].T, strict=True))
        return functools.reduce(lambda slow, fast: (slow[:, None] * fast).reshape(-1, len(chosen)), by_axis)

    def to_momenta(self, values: Complex, momenta: MomentumGrid) -> Complex:
        """Return M(θ) = Σ_R e^{iθ·R} M(R), from [cell, …] to [momentum, …]."""
        return _kronecker_product(self._phases_by_axis(momenta), values)

    def sum_over_momenta(self, values: Complex, momenta: MomentumGrid) -> Complex:
        """Return Σ_θ e^{−iθ·R} M(θ), from [momentum, …] to [cell, …]. Divide by their number to get M(R)."""
        return _kronecker_product([phases.conj().T for phases in self._phases_by_axis(momenta)], values)

    def real_transforms(self, momenta: MomentumGrid) -> tuple[Transform, Transform]:
        """Return `to_momenta` and `sum_over_momenta` with cos θR + sin θR for e^{±iθR}, which halves their work.

        They take contiguous arrays, and `for_real_transform` makes up for the difference.
        """

        def transform(matrices: list[Array], values: Complex) -> Complex:
            return _kronecker_product(matrices, values.view(float)).view(complex)

        hartley = [phases.real + phases.imag for phases in self._phases_by_axis(momenta)]
        back = [np.ascontiguousarray(matrix.T) for matrix in hartley]
        return functools.partial(transform, hartley), functools.partial(transform, back)

    def for_real_transform(self, values: Complex, sign: int) -> Complex:
        """Mix R with −R along each vector: with the `sign` 1 before the way to k, and with −1 after the way back."""
        mixed = values.reshape(*self.shape, -1)
        for axis in np.flatnonzero(self.reach):
            mixed = (1 + sign * 1j) / 2 * mixed + (1 - sign * 1j) / 2 * np.flip(mixed, axis)
        return np.ascontiguousarray(mixed).reshape(values.shape)


class Elements:
    """The elements [cell, a, b] of a matrix that are `used`, as rows.

    Under time reversal M_ab(R) = M_ba(−R). If the matrix `is_symmetric` in that way, those two share a row.
    """

    def __init__(self, used: NDArray[np.bool_], is_symmetric: bool) -> None:
        places = np.arange(used.size).reshape(used.shape)
        self.used, self._opposites = used | transposed(used), transposed(places).ravel()
        first = np.minimum(places, transposed(places)) if is_symmetric else places
        self.is_own, self.is_symmetric = self.used & (first == places), is_symmetric
        self._own = np.flatnonzero(self.is_own)
        self.rows = np.searchsorted(self._own, first)  # of each element that is used

    def __len__(self) -> int:
        return len(self._own)

    def packed(self, values: Complex, rows: slice = slice(None)) -> Complex:
        """Return some rows [row, ω] of a matrix [cell, a, b, ω]."""
        return values[np.unravel_index(self._own[rows], self.used.shape)]

    def unpacked(self, count: int, rows_of: Callable[[slice], Complex]) -> Complex:
        """Return a matrix with `count` frequencies, from a function that gives as many of its rows as a cache holds."""
        values, size = np.zeros((self.used.size, count), complex), _IN_CACHE // count + 1
        for start in range(0, len(self), size):
            rows = slice(start, start + size)
            values[self._own[rows]] = found = rows_of(rows)
            if self.is_symmetric:
                values[self._opposites[self._own[rows]]] = found
        return values.reshape(*self.used.shape, count)

    def apply(self, function: Callable[..., Complex], *matrices: Complex, count: int | None = None) -> Complex:
        """Return the function of the rows of some matrices. By default it keeps the `count` of their frequencies."""
        count = count or matrices[0].shape[-1]
        return self.unpacked(count, lambda rows: function(*(self.packed(matrix, rows) for matrix in matrices)))


def _kronecker_product(matrices: Sequence[NDArray[Any]], values: NDArray[Any]) -> NDArray[Any]:
    """Multiply the first axis of the values by the Kronecker product of the matrices. It may hold several vectors."""
    rest, done = values.shape[1:], len(values) // math.prod(matrix.shape[1] for matrix in matrices)
    for matrix in matrices:
        values = values.reshape(done, matrix.shape[1], -1)
        if matrix.shape[1] == 1:  # for which NumPy would not call BLAS
            values = matrix * values
        else:
            values = values[..., 0] @ matrix.T if values.shape[2] == 1 else matrix @ values
        done *= len(matrix)
    return values.reshape(done, *rest)


def uniform_momenta(points: Sequence[int], shift: float) -> list[Array]:
    """Return a grid with that many momenta along each vector, which is moved by `shift` steps from k = 0."""
    return [2 * np.pi * (np.arange(count) + shift) / count for count in points]


def at_momenta(values: Complex, cells: Indices, cell: Cell, k: Array) -> Complex:
    """Return M(k) as [k, …], from M(R) as [cell, …], for any Cartesian momenta [k, D]."""
    return np.tensordot(np.exp(1j * k @ cell.cartesian(cells).T), values, 1)


def eigenstates(matrices: Complex) -> tuple[Array, Complex]:
    """Return the ascending levels and the states of Hermitian matrices […, a, b], as `np.linalg.eigh` does."""
    if not _pays_to_compile(matrices):
        return np.linalg.eigh(matrices)
    from . import kernels

    return kernels.eigenstates(matrices)


def levels(matrices: Complex) -> Array:
    """Return those levels alone."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0].real
    return eigenstates(matrices)[0] if _pays_to_compile(matrices) else np.linalg.eigvalsh(matrices)


def _pays_to_compile(matrices: Complex) -> bool:
    return matrices.shape[-1] <= _FEW_ORBITALS and matrices[..., 0, 0].size >= _MANY_MATRICES


def transposed(values: NDArray[Any]) -> NDArray[Any]:
    return values[::-1].swapaxes(1, 2)


def adjoint(values: Complex) -> Complex:
    return transposed(values).conj()


def hermitian_part(values: Complex) -> Complex:
    return (values + adjoint(values)) / 2


def local_part(values: Complex) -> Complex:
    """Return the diagonal of M(R = 0), averaged over the orbitals."""
    return np.einsum("aa...->...", values[len(values) // 2]) / values.shape[1]


@functools.lru_cache(maxsize=4)
def bare_hamiltonian(cell: Cell) -> tuple[CellRange, Complex]:
    """Return the range of the hoppings, and the tight-binding Hamiltonian H(R) on it."""
    hopping_range = CellRange.around([bond.cell for bond in cell.bonds])
    values = np.zeros((len(hopping_range.cells), cell.size, cell.size), complex)
    for bond, phase in zip(cell.bonds, cell.phases, strict=True):
        values[hopping_range.index(bond.cell), bond.start, bond.end] -= bond.hopping * phase
    values += adjoint(values)
    values[len(values) // 2] += np.diag(cell.energies)
    return hopping_range, values


def has_equivalent_orbitals(cell: Cell, tolerance: float) -> bool:
    """Tell whether all orbitals have one density of states.

    Its first moments, in units of half the bandwidth, may differ by the `tolerance`.
    """
    if cell.size == 1:
        return True
    hopping_range, hamiltonian = bare_hamiltonian(cell)
    matrices = hopping_range.to_momenta(hamiltonian, uniform_momenta([12] * cell.dimensions, 0.0))
    energies, states = np.linalg.eigh(matrices)
    scaled = (energies - (energies.max() + energies.min()) / 2) / (np.ptp(energies) / 2 or 1)
    moments = np.einsum("kan,knp->ap", np.abs(states) ** 2, scaled[..., None] ** np.arange(1, _DOS_MOMENTS + 1))
    return bool(np.ptp(moments, axis=0).max() < tolerance * len(energies))


def energy_bounds(cell: Cell) -> tuple[float, float]:
    """Return Gershgorin's bounds on the bare bands."""
    energies = np.array(cell.energies)
    reach = np.abs(bare_hamiltonian(cell)[1]).sum(axis=(0, 2)) - np.abs(energies)
    return float((energies - reach).min()), float((energies + reach).max())
