"""A self-energy in real space, from which G, Σ and the quasi-particle follow at any k."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.cell import Cell
from ..runtime.records import Array
from . import boxes
from .boxes import Matrices
from .frequencies import fast_length

_NEAR = 3  # steps of ω within which the cumulant's terms cancel too closely for a Fourier transform


class Functions(NamedTuple):
    """As [k, ω], and with several orbitals the mean over them."""

    green: Matrices
    self_energy: Matrices  # without the static part


@dataclass(frozen=True)
class Solution:
    cells: NDArray[np.int64]  # R as [cell, D]
    omega: Array
    dynamic: NDArray[np.complex128]  # Σ(ω + iη) as [cell, a, b, ω]; for the cumulant, the weights of its poles at ω
    static: NDArray[np.complex128]  # [cell, a, b]
    mu: float  # from which ω counts
    broadening: float
    margin: int  # the points at each end that a result leaves out
    stride: int  # and the step between those that it has
    is_cumulant: bool = False

    @property
    def shown(self) -> slice:
        return slice(self.margin, len(self.omega) - self.margin, self.stride)

    def static_at(self, cell: Cell, k: Array) -> Array:
        return np.einsum("kaa->k", boxes.at_momenta(self.static, self.cells, cell, k)).real / cell.size

    def _hamiltonian(self, cell: Cell, k: Array) -> Matrices:
        box, hoppings = boxes.hoppings(cell)
        static = boxes.at_momenta(self.static, self.cells, cell, k)
        return boxes.at_momenta(hoppings, box.cells, cell, k) + static - self.mu * np.eye(cell.size)

    def _poles_by_band(self, cell: Cell, k: Array) -> tuple[Array, Array]:
        """For the cumulant: the bands [k, band], and the weights [k, band, ω] of the poles of their self-energies."""
        bands, states = np.linalg.eigh(self._hamiltonian(cell, k))
        weights = boxes.at_momenta(self.dynamic, self.cells, cell, k)
        return bands, np.einsum("kan,kabw,kbn->knw", states.conj(), weights, states, optimize=True).real

    def _cumulant_green(self, energy: float, weights: Array) -> Matrices:
        """G = G₀e^C, with C(t) = Σ weight·(e^{−iνt} + iνt − 1)/ν² and ν = ω − energy."""
        step, length = self.omega[1] - self.omega[0], fast_length(4 * len(self.omega))
        time, apart = 2 * np.pi / (length * step) * np.arange(length // 2), self.omega - energy
        is_near = np.abs(apart) < _NEAR * step
        far = weights / np.where(is_near, np.inf, apart) ** 2
        turn = np.exp(1j * apart[0] * time)
        cumulant = np.fft.fft(far, length)[: len(time)] / turn + 1j * time * (far @ apart) - far.sum()
        angles = np.outer(apart[is_near], time)
        safe = np.where(np.abs(angles) > 1e-4, angles, np.inf)
        odd = np.where(np.isfinite(safe), (angles - np.sin(angles)) / safe**2, angles / 6)
        cumulant += time**2 * (weights[is_near] @ (1j * odd - np.sinc(angles / (2 * np.pi)) ** 2 / 2))
        cumulant.real = np.minimum(cumulant.real, 0)
        change = np.expm1(cumulant) * turn * np.exp(-self.broadening * time)
        transformed = -1j * time[1] * np.fft.ifft(change, length, norm="forward")[: len(self.omega)]
        return (1 / (apart + 1j * self.broadening) + transformed)[self.shown]

    def at(self, cell: Cell, k: Array) -> Functions:
        """For Cartesian momenta [k, D]."""
        z = self.omega[self.shown] + 1j * self.broadening
        if self.is_cumulant:
            bands, weights = self._poles_by_band(cell, k)
            green = np.array([list(map(self._cumulant_green, *one)) for one in zip(bands, weights, strict=True)])
            return Functions(green.mean(axis=1), (z - bands[..., None] - 1 / green).mean(axis=1))
        dynamic = boxes.at_momenta(self.dynamic[..., self.shown], self.cells, cell, k)
        green = boxes.inverted(np.eye(cell.size)[..., None] * z - self._hamiltonian(cell, k)[..., None] - dynamic)
        return Functions(*(np.einsum("kaaw->kw", part) / cell.size for part in (green, dynamic)))

    def quasi_particles(self, cell: Cell, k: Array, at_fermi_level: bool) -> Array:
        """[k, (energy, Z)], where Z = 1/(1 − ∂ReΣ/∂ω), or e^{∂ReΣ/∂ω} at the bare energy for the cumulant.

        For one carrier it is the lowest root of ω = ε + ReΣ. Else it is the band that is nearest to the Fermi level,
        with Σ expanded there. Σ − (iη/2)∂Σ/∂ω stands for Σ on the real axis, as its real part has no error in η².
        """
        if self.is_cumulant:
            bands, weights = self._poles_by_band(cell, k)
            inverse = 1 / (bands[:, :1] - self.omega + 1j * self.broadening)
            on_axis = inverse + 0.5j * self.broadening * inverse**2, -(inverse**2) - 1j * self.broadening * inverse**3
            shift, slope = (np.sum(weights[:, 0] * part.real, axis=1) for part in on_axis)
            return np.column_stack([bands[:, 0] + shift, np.exp(slope)])
        middle = int(np.abs(self.omega).argmin())
        part = slice(middle - 2, middle + 3) if at_fermi_level else slice(None)
        dynamic = np.moveaxis(boxes.at_momenta(self.dynamic[..., part], self.cells, cell, k), -1, 1)
        dynamic -= 0.5j * self.broadening * np.gradient(dynamic, self.omega[part], axis=1)
        matrices = self._hamiltonian(cell, k)[:, None] + (dynamic + dynamic.conj().swapaxes(2, 3)) / 2
        levels = np.linalg.eigvalsh(matrices) if cell.size > 1 else matrices[..., 0].real
        omega, found = self.omega[part], []
        for own in levels:
            level = own[:, np.abs(own[2]).argmin() if at_fermi_level else 0]
            slopes = 1 - np.gradient(level, omega)
            if at_fermi_level:
                found.append((level[2] / slopes[2], 1 / slopes[2]))
            else:
                below = int(np.argmax(omega > level)) - 1
                pair = slice(below, below + 2)
                energy = np.interp(0, (omega - level)[pair], omega[pair])
                found.append((energy, 1 / np.interp(energy, omega, slopes)))
        return np.array(found)
