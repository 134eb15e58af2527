"""Even grids of energies, and sharp lines on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model.cell import Indices
from ..runtime.records import Array

_NODES = np.arange(-2, 4)
STENCIL = len(_NODES)


@dataclass(frozen=True)
class Grid:
    """The multiples of a step."""

    step: float
    first: int
    last: int

    @classmethod
    def covering(cls, low: float, high: float, step: float) -> "Grid":
        """With room for `shares`."""
        return cls(step, int(np.floor(low / step)) - STENCIL, int(np.ceil(high / step)) + STENCIL)

    def __len__(self) -> int:
        return self.last - self.first + 1

    @cached_property
    def values(self) -> Array:
        return self.step * np.arange(self.first, self.last + 1)

    def divided(self, parts: int) -> "Grid":
        return Grid(self.step / parts, self.first * parts, self.last * parts)

    def shares(self, energies: Array) -> tuple[Indices, Array]:
        """A line at each energy as weights on the points around it, both as [line, point].

        They are Lagrange's, so a smooth function has the same sum over them as over the lines.
        """
        below, rest = np.divmod(np.ravel(energies) / self.step, 1)
        apart = rest - _NODES[:, None]
        weights = np.ones(apart.shape)
        for row, node in enumerate(_NODES):
            for other in np.flatnonzero(node != _NODES):
                weights[row] *= apart[other]
            weights[row] /= np.prod(node - _NODES[node != _NODES])
        return below.astype(int)[:, None] - self.first + _NODES, weights.T

    def spreader(self, energies: Array) -> Any:
        """The same as a sparse matrix [point, line]."""
        import scipy.sparse

        points, weights = self.shares(energies)
        starts = STENCIL * np.arange(len(points) + 1)
        return scipy.sparse.csc_array((weights.ravel(), points.ravel(), starts), shape=(len(self), len(points)))

    def fermi(self, level: float, beta: float | None) -> Array:
        """f(ε − level), averaged over each step, so that it moves smoothly with the level even at T = 0."""
        edges = np.append(self.values, self.values[-1] + self.step) - self.step / 2 - level
        integral = np.maximum(-edges, 0) if beta is None else np.logaddexp(0, -beta * edges) / beta
        return -np.diff(integral) / self.step


def fast_length(least: int) -> int:
    import scipy.fft

    return int(scipy.fft.next_fast_len(least))


def cauchy(weights: NDArray[Any], lines: Grid, grid: Grid, shift: complex) -> NDArray[np.complex128]:
    """Σ_j weights[…, j]/(ω + shift − ε_j) on a grid that has the step of the lines."""
    kernel = 1 / (grid.step * np.arange(grid.first - lines.last, grid.last - lines.first + 1) + shift)
    length = fast_length(len(kernel))
    found, used = np.zeros((*weights.shape[:-1], len(grid)), complex), weights.any(axis=-1)
    product = np.fft.fft(weights[used], length) * np.fft.fft(kernel, length)
    found[used] = np.fft.ifft(product)[..., len(lines) - 1 : len(kernel)]
    return found
