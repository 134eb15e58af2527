"""One sector of fixed electron number and momentum, as the ranks of one communicator hold it."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...linalg.vectors import Vector, local_dot, scale, zeros
from ...model import Hamiltonian
from ...runtime import threads
from ...runtime.parallel import Comm, total
from . import counting
from .bounds import spectral_bounds
from .configurations import shell_sizes
from .counting import Filling
from .electrons import electron_basis
from .exchange import Exchange, locate
from .modes import centre_of, mixtures
from .patterns import Blocks
from .phonons import LocalBlocks, PhononBasis
from .rowwise import clear_columns, multiply_rows, outermost_weights, row_labels, row_sums

_SLAB = 1 << 17  # reals handled at once where a temporary as large as a vector would cost too much
_WIDEST_CONDENSED = 128  # reals in a row, and phonon momenta, up to which density matrices cost less than they save


class PhononSpace:
    """This is a phonon basis that is distributed over a communicator."""

    def __init__(self, basis: PhononBasis, comm: Comm) -> None:
        self.basis, self.comm = basis, comm
        self.local = LocalBlocks(basis, comm.rank, comm.size)
        self.labels = row_labels(self.local)


class Sector:
    """A vector of a sector is x[phonon row, electron coordinate], and each rank holds the rows of `local`."""

    def __init__(self, model: Hamiltonian, filling: Filling, momentum: int, phonons: PhononSpace) -> None:
        self.model, self.filling, self.momentum, self.phonons = model, filling, momentum, phonons
        self.comm, self.local = phonons.comm, phonons.local
        self.basis = electron_basis(counting.seamed(model.supercell), filling)
        self.width = self.basis.width
        self.local_size = self.local.rows * self.width
        self.size = phonons.basis.rows * self.width
        self.offset = self.local.start * self.width
        waves, odd = model.supercell.wavevectors, sum(filling) % 2 * counting.seam_shift(model.supercell)
        # K of the electrons, for each phonon momentum that occurs. A twist that is on the bonds is not in it.
        self.wavenumbers = waves[momentum] + odd - waves[: None if phonons.basis.max_phonons else 1]

    @property
    def bounds(self) -> tuple[float, float]:
        return spectral_bounds(self.model, self.filling, self.phonons.basis.max_phonons)

    def rows_of(self, vector: Vector) -> NDArray[np.float64]:
        return vector.reshape(self.local.rows, self.width)

    def dot(self, left: Vector, right: Vector) -> float:
        """Collective."""
        return float(total(self.comm, local_dot(left, right)))

    def normalise(self, vector: Vector) -> None:
        """Collective."""
        scale(vector, 1 / np.sqrt(self.dot(vector, vector)))

    @cached_property
    def _dead(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        dead = ~np.array([self.basis.alive(wavenumber) for wavenumber in self.wavenumbers])
        return np.concatenate([[0], np.cumsum(dead.sum(axis=1))]), np.flatnonzero(dead) % self.width

    def project(self, vector: Vector) -> None:
        """Zero the coordinates that stand for no state."""
        if len(self._dead[1]):
            clear_columns(self.phonons.labels.momentum, *self._dead, self.rows_of(vector))

    def times_i(self, vector: Vector) -> Vector:
        """Multiply by i, in a basis that is not real. The result is the same state, yet orthogonal as a real vector."""
        return (vector.reshape(-1, 2)[:, ::-1] * np.array([-1, 1], vector.dtype)).ravel()

    def add_noise(self, vector: Vector, size: float, draw: int = 0) -> None:
        """Add a random vector of norm about `size`, which favours few phonons as low states do."""
        cutoff, basis = self.phonons.basis.limit, self.phonons.basis
        shell_rows = np.maximum(np.array(shell_sizes(basis.mode_weights, cutoff), float), 1)
        weight = 1 / (1 + 2 / basis.step * np.arange(cutoff + 1.0)) ** 2
        spread = size * np.sqrt(12 * weight / weight.sum() / shell_rows / self.width)
        rows, slab = self.rows_of(vector), _SLAB // self.width + 1

        def add(start: int) -> None:
            generator = np.random.default_rng([self.local.start + start, cutoff, draw])
            weighted_numbers = self.phonons.labels.weighted_number[start : start + slab]
            rows[start : start + slab] += (generator.random((len(weighted_numbers), self.width)) - 0.5) * spread[
                weighted_numbers, None
            ]

        threads.spread(add, range(0, len(rows), slab))
        self.project(vector)

    def embed(self, other: PhononSpace, vector: Vector) -> Vector:
        """Return what this sector holds of a vector of another cutoff with the same inner modes. Collective."""
        kept = self.local.blocks < other.basis.shell_blocks[-1]
        blocks = self.local.blocks[kept]
        length = np.minimum(
            other.basis.block_rows[other.basis.outer_shell(blocks)], np.diff(self.local.block_start)[kept]
        )
        owner, source = locate(other.local.row_bounds, other.basis.first_row(blocks))
        embedded = zeros(self.local_size, vector.dtype)
        target = self.local.block_start[:-1][kept]
        Exchange(self.comm, self.width, owner, source, length, target, vector.dtype).once(vector, embedded)
        return embedded

    def within_rows(self, matrices: list[Blocks], vector: Vector, width: int | None = None) -> Vector:
        """Apply an operator of the electrons to a vector, from its matrix for each of the `wavenumbers`."""
        return multiply_rows(self.phonons.labels.momentum, matrices, self.rows_of(vector), width or self.width)

    def condensed(self, vector: Vector) -> tuple[NDArray[np.int32], NDArray]:
        """Return the phonon momenta of a few rows, and those rows, which stand for all of this rank's.

        Operators of the electrons cannot tell the two apart, since these are the square roots
        of the electrons' density matrices Σ_rows x xᵀ, one for each phonon momentum.
        """
        labels, rows, momenta = self.phonons.labels.momentum, self.rows_of(vector), len(self.wavenumbers)
        if self.width > _WIDEST_CONDENSED or len(rows) < 100 * momenta * self.width or momenta > _WIDEST_CONDENSED:
            return labels, rows

        def densities(part: slice) -> NDArray[np.float64]:
            summed, slab = np.zeros((momenta, self.width, self.width)), _SLAB // self.width
            for start in range(part.start, part.stop, slab):
                some = slice(start, min(start + slab, part.stop))
                for momentum, density in enumerate(summed):
                    alike = rows[some].compress(labels[some] == momentum, axis=0).astype(float, copy=False)
                    density += alike.T @ alike
            return summed

        weights, states = np.linalg.eigh(sum(threads.in_parts(densities, *rows.shape)))
        roots = np.sqrt(np.maximum(weights, 0))[:, :, None] * states.transpose(0, 2, 1)
        return np.arange(momenta, dtype=np.int32).repeat(self.width), np.ascontiguousarray(
            roots.reshape(-1, self.width)
        )

    def boosted(self, q: int) -> "Sector":
        """Return the sector whose momentum is larger by that wavevector."""
        modes = self.phonons.basis.modes
        return Sector(
            self.model, self.filling, int(modes.wrapped[modes.code[self.momentum] + modes.code[q]]), self.phonons
        )

    def transfer(self, vector: Vector, k: int, change: int, spin: int, orbital: int = 0) -> tuple["Sector", Vector]:
        """Apply c†_k (change = 1) or c_k (change = −1) to a vector, and return the new sector and vector."""
        target, matrices = self.transfer_matrices(k, change, spin, orbital)
        return target, self.within_rows(matrices, vector, target.width)

    def transfer_matrices(self, k: int, change: int, spin: int, orbital: int) -> tuple["Sector", list[Blocks]]:
        """Return the sector that c†_k (change = 1) or c_k (change = −1) of one spin leads to, and its matrices.

        The `orbital` is one of an invariant basis, so only a sum over all of them has a meaning.
        """
        model, supercell = self.model, self.model.supercell
        momentum = counting.sector_after(model, self.filling, self.momentum, k, change)
        target = Sector(model, counting.changed(self.filling, spin, change), momentum, self.phonons)
        mixture = mixtures(model.orbital_kinds, model.unit_cell.inversion)[:, orbital] / np.sqrt(
            model.bulk.supercell.cells
        )
        phases = (supercell.positions - centre_of(model)) @ (model.momenta()[k] - counting.bond_shift(supercell))
        wave = np.exp(1j * phases) * np.tile(mixture, supercell.cells)
        matrices = [
            self.basis.transfer(target.basis, wave, before, after)
            for before, after in zip(self.wavenumbers, target.wavenumbers, strict=True)
        ]
        return target, matrices

    def without_phonons(self, row: NDArray, dtype: Any = float) -> Vector:
        """Return the vector with this state of the electrons, and no phonon."""
        vector, place = zeros(self.local_size, dtype), self.phonons.basis.first_row(np.zeros(1, int))[0]
        if self.local.start <= place < self.local.stop:
            self.rows_of(vector)[place - self.local.start] = row
        return vector

    def double_occupancy(self, vector: Vector) -> float:
        """Return ⟨n↑ n↓⟩ of a site. Collective."""
        rows, doubles = self.rows_of(vector), self.basis.doubles()
        if not doubles.any():
            return 0.0
        parts = threads.in_parts(lambda part: np.einsum("ij,ij->j", rows[part], rows[part], dtype=float), *rows.shape)
        return float(total(self.comm, sum(parts) @ doubles)) / self.model.volume

    def phonon_distribution(self, vector: Vector) -> NDArray[np.float64]:
        """Return the probabilities of 0…M phonons. Collective."""
        rows, length = self.rows_of(vector), self.phonons.basis.max_phonons + 1
        phonons = row_sums(self.local, self.local.outer.phonons, self.local.inner.phonons)

        def of_rows(part: slice) -> NDArray[np.float64]:
            weights = np.einsum("ij,ij->i", rows[part], rows[part])
            return np.bincount(phonons[part], weights, length).astype(float)

        return total(self.comm, sum(threads.in_parts(of_rows, *rows.shape)))

    def outermost_occupations(self, vector: Vector) -> NDArray[np.float64]:
        """Return ⟨b†_m b_m⟩ of each mode, in the rows that the last step of the cutoff has added. Collective."""
        (outer, inner), modes = outermost_weights(self.local, self.rows_of(vector)), self.phonons.basis.modes.count
        summed = self.local.outer.occupations(outer, modes) + self.local.inner.occupations(inner, modes)
        return total(self.comm, summed) / max(total(self.comm, outer.sum()), 1e-300)
