"""The innermost loops of sums over k: eigenstates and inverses of matrices in a few orbitals, and poles on a grid."""

import math

import numpy as np
from numpy.typing import NDArray

from ..runtime.compiled import helper, inlined, kernel
from ..runtime.records import Array

Complex = NDArray[np.complex128]

LANES = 64  # matrices that are diagonalised together
_MOST_SWEEPS = 30
_ROUNDING = 1e-15


@inlined
def _angles(first: Array, second: Array, between: Array, turn: Array, negligible: Array) -> None:
    """Find the rotations that remove the elements `between` two diagonal ones, and apply them to those three."""
    for lane in range(LANES):
        real, imaginary, half = between[lane], between[LANES + lane], (second[lane] - first[lane]) / 2
        squared = real * real + imaginary * imaginary
        ratio = 1 / (half + math.copysign(math.sqrt(half * half + squared), half))  # tan θ/|H_ab|
        ratio = ratio if squared > negligible[lane] else 0.0
        cosine = 1 / math.sqrt(1 + ratio * ratio * squared)
        turn[lane], turn[LANES + lane], turn[2 * LANES + lane] = (
            cosine,
            cosine * ratio * real,
            cosine * ratio * imaginary,
        )
        turn[3 * LANES + lane] = ratio * squared
    for lane in range(LANES):
        first[lane] -= turn[3 * LANES + lane]
        second[lane] += turn[3 * LANES + lane]
    for lane in range(2 * LANES):
        between[lane] = 0


@inlined
def _rotate(left: Array, right: Array, turn: Array) -> None:
    """Take (left, right) to (c·left − s*·right, s·left + c·right), with the cosine c and the complex sine s."""
    for lane in range(LANES):
        cosine, real, imaginary = turn[lane], turn[LANES + lane], turn[2 * LANES + lane]
        x, y, u, v = left[lane], left[LANES + lane], right[lane], right[LANES + lane]
        left[lane], left[LANES + lane] = cosine * x - real * u - imaginary * v, cosine * y - real * v + imaginary * u
        right[lane], right[LANES + lane] = cosine * u + real * x - imaginary * y, cosine * v + real * y + imaginary * x


@inlined
def _conjugate(target: Array, source: Array) -> None:
    for lane in range(LANES):
        target[lane], target[LANES + lane] = source[lane], -source[LANES + lane]


@helper
def diagonalise(matrices: Complex, H: Array, states: Array, precision: float) -> None:
    """Diagonalise up to LANES Hermitian matrices by Jacobi's method, side by side so that its loops are vectorised.

    The eigenvalues come onto the diagonal of H, and the vectors into the columns of `states`. Each element of those
    holds LANES real parts and then as many imaginary ones. Below that `precision` of a matrix, an element is left.
    """
    size, negligible, turn = len(H), np.zeros(LANES), np.empty(4 * LANES)
    for a in range(size):
        for b in range(size):
            row, of_states = H[a, b], states[a, b]
            for lane in range(LANES):
                element = matrices[min(lane, len(matrices) - 1), a, b]
                row[lane], row[LANES + lane] = element.real, element.imag
            for lane in range(LANES):
                of_states[lane], of_states[LANES + lane] = a == b, 0
                negligible[lane] += precision**2 * (row[lane] ** 2 + row[LANES + lane] ** 2)
    for _ in range(_MOST_SWEEPS):
        is_diagonal = True
        for a in range(size):
            for b in range(a + 1, size):
                between, left = H[a, b], 0
                for lane in range(LANES):
                    left += between[lane] ** 2 + between[LANES + lane] ** 2 > negligible[lane]
                if not left:
                    continue
                is_diagonal = False
                _angles(H[a, a], H[b, b], between, turn, negligible)
                _conjugate(H[b, a], between)
                for c in range(size):
                    _rotate(states[c, a], states[c, b], turn)
                    if c != a and c != b:
                        _rotate(H[c, a], H[c, b], turn)
                        _conjugate(H[a, c], H[c, a])
                        _conjugate(H[b, c], H[c, b])
        if is_diagonal:
            return


def _eigenstates(matrices: Complex, levels: Array, states: Complex) -> None:
    size = matrices.shape[1]
    H, vectors, ranks = np.empty((size, size, 2 * LANES)), np.empty((size, size, 2 * LANES)), np.empty(LANES, np.uint64)
    for first in range(0, len(matrices), LANES):
        diagonalise(matrices[first : first + LANES], H, vectors, _ROUNDING)
        own_levels, own_states = levels[first : first + LANES], states[first : first + LANES]
        for band in range(size):
            level = H[band, band]
            for lane in range(LANES):
                ranks[lane] = 0
            for other in range(size):
                rival = H[other, other]
                for lane in range(LANES):
                    ranks[lane] += np.uint64(
                        (rival[lane] < level[lane]) | (rival[lane] == level[lane]) & (other < band)
                    )
            for lane in range(len(own_levels)):
                own_levels[lane, ranks[lane]] = level[lane]
            for a in range(size):
                row = vectors[a, band]
                for lane in range(len(own_levels)):
                    own_states[lane, a, ranks[lane]] = complex(row[lane], row[LANES + lane])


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
