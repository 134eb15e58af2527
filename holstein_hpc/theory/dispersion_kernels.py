"""The innermost loops of the sum over q. Energies count in steps of a histogram, from its first node."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..greens.frequencies import Complex
from ..greens.kernels import LANES, diagonalise
from ..runtime.compiled import inlined, kernel
from ..runtime.records import Array

_DIAGONAL = 1e-8  # of H, below which an element needs no rotation
FERMI_POINTS = 8  # in a step, at which f is tabulated


@inlined
def _occupation(fermi: Array, energy: float) -> float:
    place = FERMI_POINTS * energy
    point = np.uint32(place)
    return fermi[point] + (place - point) * (fermi[point + np.uint32(1)] - fermi[point])


@inlined
def _add_pole(histogram: Array, place: float, weight: float) -> None:
    node = np.uint32(place)
    upper = weight * (place - node)
    histogram[node] += weight - upper
    histogram[node + np.uint32(1)] += upper


@inlined
def _add_matrix_pole(histogram: Array, place: float, weight: float, matrix: Array, size: int) -> None:
    if weight:
        node = np.uint64(place)
        upper, first = weight * (place - node), node * np.uint64(size)
        for element in range(size):
            histogram[first + np.uint64(element)] += (weight - upper) * matrix[element]
        for element in range(size):
            histogram[first + np.uint64(size + element)] += upper * matrix[element]


def _add_one_band(histogram: Array, energies: Array, M: Complex, omega: Array, n: Array, fermi: Array) -> None:
    """Add the poles at ε ± ω to a histogram [node]. The arrays are those of `add_poles`, without the orbitals."""
    for mode in range(len(omega)):
        for q in range(len(energies)):
            energy, frequency, bose = energies[q], omega[mode, q], n[mode, q]
            f, squared = _occupation(fermi, energy), M[mode, q].real ** 2 + M[mode, q].imag ** 2
            _add_pole(histogram, energy + frequency, squared * (bose + 1 - f))
            _add_pole(histogram, energy - frequency, squared * (bose + f))


def _add_bands(
    histogram: Array, H: Complex, M: Complex, omega: Array, n: Array, fermi: Array, orbitals: tuple[int, ...]
) -> None:
    """Do the same for matrices in the orbitals, whose tuple tells their number to the compiler.

    The weights are Hermitian, so the histogram [(node, a, b)] holds the sums of their real and imaginary parts.
    """
    size = len(orbitals)
    levels, states = np.empty((size, size, 2 * LANES)), np.empty((size, size, 2 * LANES))
    state, vertex, weights = np.empty(size, np.complex128), np.empty(size, np.complex128), np.empty(size * size)
    for first in range(0, len(H), LANES):
        diagonalise(H[first : first + LANES], levels, states, _DIAGONAL)
        for lane in range(min(LANES, len(H) - first)):
            q = np.uint64(first + lane)
            for band in range(size):
                energy = levels[band, band, lane]
                f = _occupation(fermi, energy)
                for a in range(size):
                    state[a] = complex(states[a, band, lane], states[a, band, LANES + lane])
                for mode in range(len(omega)):
                    for a in range(size):
                        total = 0j
                        for b in range(size):
                            total += M[mode, q, a, b] * state[b]
                        vertex[a] = total
                    for a in range(size):
                        left = vertex[a] * (1 - 1j)
                        for b in range(size):
                            weights[a * size + b] = left.real * vertex[b].real + left.imag * vertex[b].imag
                    frequency, bose = omega[mode, q], n[mode, q]
                    _add_matrix_pole(histogram, energy + frequency, bose + 1 - f, weights, size * size)
                    _add_matrix_pole(histogram, energy - frequency, bose + f, weights, size * size)


def add_poles(histogram: Array, H: NDArray[Any], M: Complex, omega: Array, n: Array, fermi: Array) -> None:
    """Add the poles of Σ at one k to a histogram [node, (a, b)]. `fermi` has FERMI_POINTS values of f for a node.

    H is [q, a, b], the vertex M is [mode, q, a, b], and ω and n are [mode, q].
    """
    if H.shape[1] == 1:
        kernel(_add_one_band)(histogram.ravel(), H.ravel(), M.reshape(omega.shape), omega, n, fermi)
    else:
        kernel(_add_bands, str(H.shape[1]))(histogram.ravel(), H, M, omega, n, fermi, tuple(range(H.shape[1])))
