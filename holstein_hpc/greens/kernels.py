"""The innermost loops of sums over k: eigenstates and inverses of matrices in a few orbitals, and poles on a grid."""

import math

import numpy as np
from numpy.typing import NDArray

from ..runtime.compiled import inlined, kernel
from ..runtime.records import Array

Complex = NDArray[np.complex128]

_MOST_SWEEPS = 30
_ROUNDING = 1e-15


@inlined
def diagonalise(H: Complex, states: Complex, negligible: float) -> None:
    """Rotate a Hermitian matrix into its eigenvalues by Jacobi's method, and fill `states` with the vectors as columns.

    An element up to the size `negligible` needs no rotation.
    """
    size = len(H)
    for a in range(size):
        for b in range(size):
            states[a, b] = a == b
    for _ in range(_MOST_SWEEPS):
        is_diagonal = True
        for a in range(size):
            for b in range(a + 1, size):
                squared = H[a, b].real ** 2 + H[a, b].imag ** 2
                if squared <= negligible**2:
                    continue
                is_diagonal, half = False, (H[b, b].real - H[a, a].real) / 2
                ratio = 1 / (half + math.copysign(math.sqrt(half * half + squared), half))  # tan θ/|H_ab|
                cosine = 1 / math.sqrt(1 + ratio * ratio * squared)
                sine = cosine * ratio * H[a, b]
                H[a, a] -= ratio * squared
                H[b, b] += ratio * squared
                H[a, b] = H[b, a] = 0
                for c in range(size):
                    left, right = states[c, a], states[c, b]
                    states[c, a], states[c, b] = cosine * left - sine.conjugate() * right, sine * left + cosine * right
                    if c not in (a, b):
                        left, right = H[c, a], H[c, b]
                        H[c, a], H[c, b] = cosine * left - sine.conjugate() * right, sine * left + cosine * right
                        H[a, c], H[b, c] = H[c, a].conjugate(), H[c, b].conjugate()
        if is_diagonal:
            return


def _eigenstates(matrices: Complex, levels: Array, states: Complex) -> None:
    size = matrices.shape[1]
    H, vectors = np.empty((size, size), np.complex128), np.empty((size, size), np.complex128)
    for index in range(len(matrices)):
        scale = 0.0
        for a in range(size):
            for b in range(size):
                H[a, b] = matrices[index, a, b]
                scale += abs(H[a, b].real) + abs(H[a, b].imag)
        diagonalise(H, vectors, _ROUNDING * scale)
        for band in range(size):
            rank = 0
            for other in range(size):
                rank += (H[other, other].real, other) < (H[band, band].real, band)
            levels[index, rank] = H[band, band].real
            for a in range(size):
                states[index, a, rank] = vectors[a, band]


def eigenstates(matrices: Complex) -> tuple[Array, Complex]:
    """Return what `np.linalg.eigh` does."""
    flat = np.ascontiguousarray(matrices, complex).reshape(-1, *matrices.shape[-2:])
    levels, states = np.empty(flat.shape[:-1]), np.empty_like(flat)
    kernel(_eigenstates)(flat, levels, states)
    return levels.reshape(matrices.shape[:-1]), states.reshape(matrices.shape)


def _dyson(H: Complex, work: Complex) -> None:
    size, count = work.shape[1], work.shape[3]
    factor = np.empty(count, np.complex128)
    for k in range(len(work)):
        M = work[k]
        for a in range(size):
            for b in range(size):
                row, element = M[a, b], H[k, a, b]
                for z in range(count):
                    row[z] -= element
        for pivot in range(size):
            row = M[pivot, pivot]
            for z in range(count):
                inverse = 1 / (row[z].real ** 2 + row[z].imag ** 2)
                row[z] = complex(row[z].real * inverse, -row[z].imag * inverse)
            for b in range(size):
                if b != pivot:
                    scaled = M[pivot, b]
                    for z in range(count):
                        scaled[z] *= row[z]
            for a in range(size):
                if a != pivot:
                    row = M[a, pivot]
                    for z in range(count):
                        factor[z], row[z] = row[z], 0
                    for b in range(size):
                        row, subtracted = M[a, b], M[pivot, b]
                        for z in range(count):
                            row[z] -= factor[z] * subtracted[z]


def dyson_in_place(H: Complex, work: Complex) -> None:
    """Turn z − Σ as [k, a, b, z] into G = (z − Σ − H)⁻¹, for H as [k, a, b]. It is `dyson.matrix_dyson`, compiled."""
    kernel(_dyson)(H, work)


def _spread(weights: Array, places: Array, values: Array) -> None:
    for pole in range(len(places)):
        below = np.uint64(places[pole])
        x, node = places[pole] - below, below - np.uint64(2)
        left, middle, right = (x + 2) * (x + 1), x * (x - 1), (x - 2) * (x - 3)
        first, second = middle * right * (x + 1) * (-1 / 120), middle * right * (x + 2) * (1 / 24)
        third, fourth = left * right * (x - 1) * (-1 / 12), left * right * x * (1 / 12)
        fifth, sixth = left * middle * (x - 3) * (-1 / 24), left * middle * (x - 2) * (1 / 120)
        for offset, share in enumerate((first, second, third, fourth, fifth, sixth)):
            for column in range(values.shape[1]):
                weights[node + np.uint64(offset), column] += share * values[pole, column]


def spread(places: Array, values: Array, count: int) -> Array:
    """Spread the values [pole, column] over `count` points, with the weights of `FrequencyGrid.pole_weights`."""
    if not (places.min() >= 2 and places.max() < count - 3):
        raise IndexError("A pole lies beyond its grid.")
    kernel(_spread)(weights := np.zeros((count, values.shape[1])), places, values)
    return weights
