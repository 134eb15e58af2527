"""Functions of a real frequency: uniform grids, the Fermi function, the Hilbert transform and the L1 distance."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..model.cell import Indices
from ..runtime.records import Array

if TYPE_CHECKING:
    import scipy.sparse

Complex = NDArray[np.complex128]

_NODES = np.arange(-2, 4, dtype=np.int32)  # of Lagrange's interpolation, in steps from the grid point below an energy
STENCIL = len(_NODES)
_MANY_POLES = 10_000  # from which on compiled code is worth its start
_NO_TAIL = 100  # temperatures, beyond which the Fermi function is 0 or 1
_LAGRANGE = np.transpose(  # the coefficients of its polynomials, as [power, node]
    [np.poly(others := _NODES[node != _NODES])[::-1] / np.prod(node - others) for node in _NODES]
)


def fermi(energy: Array, beta: float | None) -> Array:
    """Return the Fermi function f(ε) = 1/(e^{βε} + 1), with ε counted from μ. A `beta` of None means T = 0.

    The Bose function is `model.phonons.occupation`, because the model's own sum rules need it.
    """
    if beta is None:
        return np.heaviside(-energy, 0.5)
    with np.errstate(over="ignore"):
        return 1 / (np.exp(beta * energy) + 1)


def l1_distance(difference: Array, step: float) -> Array:
    """Return ∫|ΔA|dω, from the difference ΔA […, ω] of two spectral functions on a grid with that step.

    This is the measure of every error of a spectrum. It is twice the weight that has moved, so it is at most 2.
    """
    return np.abs(difference).sum(axis=-1) * step


@dataclass(frozen=True)
class FrequencyGrid:
    """The frequencies n·step, for n from `first` to `last`."""

    step: float
    first: int
    last: int

    @classmethod
    def covering(cls, low: float, high: float, step: float) -> "FrequencyGrid":
        """Return a grid that can hold poles at any energies from `low` to `high`."""
        return cls(step, int(np.floor(low / step)) - STENCIL, int(np.ceil(high / step)) + STENCIL)

    def __len__(self) -> int:
        return self.last - self.first + 1

    @cached_property
    def values(self) -> Array:
        return self.step * np.arange(self.first, self.last + 1)

    def divided(self, parts: int) -> "FrequencyGrid":
        return FrequencyGrid(self.step / parts, self.first * parts, self.last * parts)

    def moved(self, values: NDArray[Any], grid: "FrequencyGrid") -> NDArray[Any]:
        """Return values […, ω] of this grid on another of the same step, with zeros where this one has ended."""
        first, end = max(self.first, grid.first), min(self.last, grid.last) + 1
        moved = np.zeros((*values.shape[:-1], len(grid)), values.dtype)
        if first < end:
            moved[..., first - grid.first : end - grid.first] = values[..., first - self.first : end - self.first]
        return moved

    def pole_weights(self, energies: Array) -> tuple[Indices, Array]:
        """Spread a pole at each energy over the nearest grid points. Return those and their weights, as [pole, point].

        The weights are those of Lagrange's interpolation, so a smooth function has the same sum over the points as
        over the poles.
        """
        places = np.ravel(energies) / self.step
        below = np.floor(places)
        powers, rest = np.ones((STENCIL, len(places))), places - below
        for power in range(1, STENCIL):
            np.multiply(powers[power - 1], rest, out=powers[power])
        return (below.astype(np.int32) - np.int32(self.first))[:, None] + _NODES, powers.T @ _LAGRANGE

    def pole_matrix(self, energies: Array) -> "scipy.sparse.csc_array":
        """Return the `pole_weights` as a sparse matrix [point, pole]."""
        import scipy.sparse

        points, weights = self.pole_weights(energies)
        starts = STENCIL * np.arange(len(points) + 1, dtype=np.int32)
        return scipy.sparse.csc_array((weights.ravel(), points.ravel(), starts), shape=(len(self), len(points)))

    def spread(self, energies: Array, values: Array) -> Array:
        """Return the weights [point, …] of poles at these energies, whose own weights are the `values` [pole, …]."""
        if np.size(energies) < _MANY_POLES:
            return self.pole_matrix(energies) @ values
        from .kernels import spread  # it waits for Numba

        places, rows = np.ravel(energies) / self.step - self.first, values.reshape(len(values), -1)
        return spread(places, np.ascontiguousarray(rows), len(self)).reshape(-1, *values.shape[1:])

    def fermi(self, level: float, beta: float | None) -> Array:
        """Return f(ε − level), averaged over each step, so that it moves smoothly with the level even at T = 0."""
        edges = self._edges - level
        integral = np.maximum(-edges, 0)
        if beta is not None:  # ln(1 + e^{−βε})/β differs from that only near the level
            near = slice(*np.searchsorted(edges, (-_NO_TAIL / beta, _NO_TAIL / beta)))
            integral[near] += np.log1p(np.exp(-beta * np.abs(edges[near]))) / beta
        return (integral[:-1] - integral[1:]) / self.step

    @cached_property
    def _edges(self) -> Array:
        return self.step * (np.arange(self.first, self.last + 2) - 0.5)


def fast_length(least: int) -> int:
    """Return the first length from `least` on whose Fourier transform is fast."""
    import scipy.fft

    return int(scipy.fft.next_fast_len(least))


@lru_cache(maxsize=2)
def _kernel_in_time(poles: FrequencyGrid, grid: FrequencyGrid, shift: complex) -> Complex:
    import scipy.fft

    kernel = 1 / (grid.step * np.arange(grid.first - poles.last, grid.last - poles.first + 1) + shift)
    return scipy.fft.fft(kernel, fast_length(len(kernel)))


def hilbert_transform(weights: Complex, poles: FrequencyGrid, grid: FrequencyGrid, shift: complex) -> Complex:
    """Return G(ω + shift) = Σ_j weights[…, j]/(ω + shift − ε_j). The grids of ω and of the ε_j have one step."""
    import scipy.fft

    kernel = _kernel_in_time(poles, grid, shift)
    green, used = np.zeros((*weights.shape[:-1], len(grid)), complex), weights.any(axis=-1)
    rows = weights[used]
    product = scipy.fft.fft(rows if rows.imag.any() else rows.real, len(kernel))  # which is faster
    product *= kernel
    green[used] = scipy.fft.ifft(product, overwrite_x=True)[..., len(poles) - 1 : len(poles) - 1 + len(grid)]
    return green
