"""The phonons of a torus as plane waves, and what each couples to.

    H_ph + H_ep = Σ_m [ω_m b†_m b_m − O_m b_m − O†_m b†_m],        O_m = Σ_R e^{iq·R} Σ_o strengths[o] O_{R,o}

The waves are invariant under Θ, inversion times complex conjugation, where the lattice has an inversion. A mode of
q = 0 that couples only to the number of electrons is *separated*: it is solved by hand, and is not in the basis.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ...model import Holstein
from ...model.cell import Indices, Inversion
from ...model.phonons import Oscillators, occupation
from ...runtime.records import Array


class WithTwins(Holstein):
    """A model whose free phonons are in a thermal state, although all its modes are empty.

    Each mode has a *twin* of the opposite frequency and momentum. With n = 1/(e^{βω} − 1), the true b is
    √(1 + n)·b + √n·b̃†. The twins are the second half of the modes.
    """

    beta: float


def centre_of(model: Holstein) -> Array:
    """The point from which the phases of all waves count."""
    cell = model.unit_cell
    return cell.cartesian(cell.inversion.centre if cell.inversion else np.zeros(cell.dimensions))


def invariant_basis(count: int, inversion: Inversion | None, odd: bool = False) -> NDArray[np.complex128]:
    """Orthonormal columns that Θ leaves alone: sums and differences of each object and its image."""
    basis = np.eye(count, dtype=complex)
    for first, second in enumerate(inversion.image if inversion else ()):
        if first < second:
            basis[np.ix_([first, second], [first, second])] = np.sqrt(0.5) * np.array([[1, 1j], [1, -1j]])
    return 1j * basis if odd and inversion else basis


class Separated(NamedTuple):
    """ω b†b − coupling·Ne·(b† + b)."""

    branch: int
    frequency: float
    coupling: float


def _uniform_modes(oscillators: Oscillators) -> Array:
    """Those that separate, as columns."""
    cell, zero = oscillators.cell, np.zeros(oscillators.cell.dimensions)
    if oscillators.branch.modulates_hopping:  # moving all atoms alike stretches no bond
        shifts = np.tile(np.eye(cell.dimensions), (cell.size, 1)) / np.sqrt(cell.size)
        return shifts if oscillators.is_odd else np.empty((oscillators.count, 0))
    uniform = np.full((cell.size, 1), cell.size**-0.5)
    images = oscillators.frequency_matrix(zero) @ uniform, oscillators.coupling_matrix(zero) @ uniform
    return uniform if all(np.allclose(image, image[0], rtol=1e-12, atol=0) for image in images) else uniform[:, :0]


def count_of_modes(model: Holstein) -> int:
    """Those in the basis, without making them."""
    real = sum(one.count * model.torus.cells - _uniform_modes(one).shape[1] for one in model.oscillators)
    return 2 * real if isinstance(model, WithTwins) else real


def _diagonalised(oscillators: Oscillators, q: Array, basis: NDArray[np.complex128]) -> tuple[Array, NDArray[Any]]:
    """The frequencies [q, mode] and the modes [q, p, mode] within the span of `basis`."""
    matrix = basis.conj().T @ oscillators.frequency_matrix(q) @ basis
    frequencies, vectors = np.linalg.eigh(matrix.real if oscillators.inversion else matrix)
    return frequencies, basis @ vectors


class PhononModes:
    """Ordered by branch, then by q. The arrays have one entry for each mode."""

    def __init__(self, model: Holstein) -> None:
        self.model, torus = model, model.torus
        self.separated: list[Separated] = []
        self.vectors: list[NDArray[np.complex128]] = []  # of each branch, as [its mode, oscillator of the cell]
        momenta, frequencies = [], []
        for number, one in enumerate(model.oscillators):
            basis, uniform = invariant_basis(one.count, one.inversion, one.is_odd), _uniform_modes(one)
            zero, rest = torus.wavevectors[:1], basis
            for column in uniform.T:
                strength = (one.coupling_matrix(zero[0]) @ column)[0].real / np.sqrt(torus.cells)
                frequency = (column @ one.frequency_matrix(zero[0]) @ column).real
                self.separated.append(Separated(number, float(frequency), 0.0 if one.is_odd else float(strength)))
            if uniform.size:
                overlaps = uniform.T @ basis
                rest = basis @ scipy.linalg.null_space(overlaps.real + overlaps.imag)  # one of the two vanishes
            parts = _diagonalised(one, zero, rest), _diagonalised(one, torus.wavevectors[1:], basis)
            momenta += [np.zeros(rest.shape[1], np.int64), np.repeat(np.arange(1, torus.cells), one.count)]
            frequencies += [values.ravel() for values, _ in parts]
            self.vectors.append(np.concatenate([modes.swapaxes(1, 2).reshape(-1, one.count) for _, modes in parts]))
        self.momentum: Indices = np.concatenate(momenta)  # the index of q
        self.frequency: Array = np.concatenate(frequencies)
        self.branch: Indices = np.repeat(np.arange(len(self.vectors)), [len(part) for part in self.vectors])
        self.real_count = len(self.momentum)
        if isinstance(model, WithTwins):
            self._add_twins(model.beta)
        self.on_bonds = np.array([branch.modulates_hopping for branch in model.branches])[self.branch]
        self.count = len(self.momentum)
        # Momenta add without wrapping as *codes*: places in a box of twice the size.
        wide = tuple(2 * side - 1 for side in torus.shape)
        self.code: Indices = np.ravel_multi_index(tuple(torus.coordinates.T), wide)
        self.wrapped: Indices = torus.index(np.indices(wide).reshape(len(wide), -1).T)  # of a sum of two codes

    def _add_twins(self, beta: float) -> None:
        self.occupation: Array = occupation(self.frequency, beta)
        self.momentum = np.r_[self.momentum, self.model.torus.opposite_wavevectors[self.momentum]]
        self.frequency, self.branch = np.r_[self.frequency, -self.frequency], np.tile(self.branch, 2)
        self.separated = [
            Separated(branch, sign * omega, coupling * np.sqrt((sign > 0) + occupation(omega, beta)))
            for branch, omega, coupling in self.separated
            for sign in (1, -1)
        ]

    def of_branch(self, number: int) -> Indices:
        return np.flatnonzero(self.branch == number)

    @functools.cached_property
    def strengths(self) -> NDArray[np.complex128]:
        """[mode, orbital] or [mode, bond], padded with zeros to the larger of the two."""
        model, torus = self.model, self.model.torus
        found = np.zeros((self.real_count, max(model.orbitals, len(model.unit_cell.bonds))), complex)
        for number, one in enumerate(model.oscillators):
            members = self.of_branch(number)[: len(self.vectors[number])]
            q = torus.wavevectors[self.momentum[members]]
            summed = np.einsum("mop,mp->mo", one.coupling_matrix(q), self.vectors[number])
            found[members, : one.operators] = summed * np.exp(-1j * q @ centre_of(model))[:, None]
        if self.real_count < self.count:
            found = np.r_[
                found * np.sqrt(1 + self.occupation[:, None]), found.conj() * np.sqrt(self.occupation[:, None])
            ]
        return found / np.sqrt(torus.cells)

    def source_momenta(self) -> Indices:
        """[row's momentum, kind of link]. Kind 2m comes from a row with a phonon m more, and 2m + 1 with one fewer."""
        steps = np.column_stack([self.momentum, self.model.torus.opposite_wavevectors[self.momentum]]).ravel()
        return self.wrapped[self.code[:, None] + self.code[steps]]

    def displacement(self, number: int, q: int, column: int) -> NDArray[np.complex128]:
        """For each kind of link, its factor in the wave Σ_o w_o X_o of a branch. w is one of its invariant basis."""
        one, torus, members = self.model.oscillators[number], self.model.torus, self.of_branch(number)
        wave, vectors = invariant_basis(one.count, one.inversion, one.is_odd)[:, column], self.vectors[number]
        places = one.cell.cartesian(one.places) - centre_of(self.model)
        umklapp = np.exp(1j * (torus.wavevectors[q] + torus.wavevectors[self.momentum[members]]) @ places.T)
        factors = np.zeros((self.count, 2), complex)
        factors[members, 0] = (vectors * umklapp) @ wave * (self.momentum[members] == torus.opposite_wavevectors[q])
        factors[members, 1] = vectors.conj() @ wave * (self.momentum[members] == q)
        return np.where(np.abs(factors) > 1e-13, factors, 0).ravel()


@functools.lru_cache(maxsize=8)
def phonon_modes(model: Holstein) -> PhononModes:
    return PhononModes(model)
