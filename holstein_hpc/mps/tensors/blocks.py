"""Compiled operations on block-sparse tensors that conserve the charge.

A *bond* is the array [(charge, size), sector], ascending in the charge to its left. The physical index of a tensor runs
over electronic states s with given `charges`, and over `phonons` Fock states that carry none. The tensor is one flat
array of blocks [left, phonon, right], one for each left sector and each s whose sum is a sector of the right bond.
"""

import numpy as np
from numpy.typing import NDArray

from ...runtime.compiled import helper, inlined
from .eigen import decomposed, leading_vectors
from .products import gram_matrix, multiply, product

_SPARSE = 0.2  # the fraction of nonzero entries below which a gate is applied entry by entry
_LEAST_VALUE = 1e-12  # A Schmidt value counts as at least this, so that its row can be restored.
_SPARE = 8  # vectors beyond the limit, in the sketch of a large matrix


@helper
def _sector(bond: NDArray, charge: int) -> int:
    for sector in range(bond.shape[1]):
        if bond[0, sector] == charge:
            return sector
    return -1


@helper
def _layout(left: NDArray, charges: NDArray, phonons: int, right: NDArray) -> tuple[NDArray, NDArray, int]:
    """Return the right sector (or −1) and the start of the block for each [left sector, s], and the tensor's size."""
    ends = np.empty((left.shape[1], len(charges)), np.int64)
    starts, size = np.empty((left.shape[1], len(charges)), np.int64), 0
    for sector in range(left.shape[1]):
        for s in range(len(charges)):
            end = _sector(right, left[0, sector] + charges[s])
            ends[sector, s], starts[sector, s] = end, size
            size += left[1, sector] * phonons * right[1, end] if end >= 0 else 0
    return ends, starts, size


@helper
def _matrix(data: NDArray, start: int, rows: int, columns: int) -> NDArray:
    return data[start : start + rows * columns].reshape(rows, columns)


@helper
def copy(source: NDArray, target: NDArray) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@helper
def _adjoint(matrix: NDArray) -> NDArray:
    found = np.empty((matrix.shape[1], matrix.shape[0]), matrix.dtype)
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            found[column, row] = np.conj(matrix[row, column])
    return found


@helper
def contract(
    first: NDArray, second: NDArray, left: NDArray, middle: NDArray, right: NDArray, charges: NDArray, phonons: int,
    next_charges: NDArray, next_phonons: int, joint_charges: NDArray,
) -> NDArray:  # fmt: skip
    """Contract two neighbouring tensors over their common bond."""
    middles, first_starts, _ = _layout(left, charges, phonons, middle)
    ends, second_starts, _ = _layout(middle, next_charges, next_phonons, right)
    _, starts, size = _layout(left, joint_charges, phonons * next_phonons, right)
    joint = np.zeros(size, first.dtype)
    for sector in range(left.shape[1]):
        for s in range(len(charges)):
            inner = middles[sector, s]
            for next_s in range(len(next_charges) if inner >= 0 else 0):
                if ends[inner, next_s] >= 0:
                    rows, columns = left[1, sector] * phonons, next_phonons * right[1, ends[inner, next_s]]
                    head = _matrix(first, first_starts[sector, s], rows, middle[1, inner])
                    tail = _matrix(second, second_starts[inner, next_s], middle[1, inner], columns)
                    out = _matrix(joint, starts[sector, s * len(next_charges) + next_s], rows, columns)
                    multiply(out, head, tail, False, False)
    return joint


@helper
def _add_product(matrix: NDArray, source: NDArray, target: NDArray, rows: int, width: int) -> None:
    """Add matrix @ source[a] to target[a], for blocks [rows, phonon, width]."""
    after, before = matrix.shape
    filled = 0
    for entry in matrix.flat:
        filled += entry != 0
    if filled > max(_SPARSE * matrix.size, after):
        for row in range(rows):
            out = _matrix(target, row * after * width, after, width)
            multiply(out, matrix, _matrix(source, row * before * width, before, width), False, True)
        return
    for new in range(after):
        for old in range(before):
            entry = matrix[new, old]
            for row in range(rows if entry != 0 else 0):
                out, given = target[(row * after + new) * width :], source[(row * before + old) * width :]
                for index in range(width):
                    out[index] += entry * given[index]


@helper
def act(
    gate: NDArray, tensor: NDArray, left: NDArray, right: NDArray, charges: NDArray, new_charges: NDArray, gain: int
) -> NDArray:
    """Apply a gate [s′, s, phonon′, phonon] that adds `gain` to the charge.

    An odd gate anticommutes with the electrons to its left, which gives the sign of the Jordan–Wigner string.
    """
    ends, starts, _ = _layout(left, charges, gate.shape[3], right)
    _, new_starts, size = _layout(left, new_charges - gain, gate.shape[2], right)
    found = np.zeros(size, tensor.dtype)
    for sector in range(left.shape[1]):
        for s in range(len(charges)):
            for new in range(len(new_charges) if ends[sector, s] >= 0 else 0):
                if new_charges[new] == charges[s] + gain:
                    source, target = tensor[starts[sector, s] :], found[new_starts[sector, new] :]
                    _add_product(gate[new, s], source, target, left[1, sector], right[1, ends[sector, s]])
        if gain % 2 and left[0, sector] % 2:
            for index in range(new_starts[sector, 0], new_starts[sector + 1, 0] if sector + 1 < len(starts) else size):
                found[index] = -found[index]
    return found


@helper
def _middle_charges(left: NDArray, charges: NDArray) -> NDArray:
    """Return the distinct sums of a charge of the left bond and one of the site, in ascending order."""
    found = np.empty(left.shape[1] * len(charges), np.int64)
    count, last = 0, -(2**62)
    while True:
        least = 2**62
        for sector in range(left.shape[1]):
            for s in range(len(charges)):
                if last < left[0, sector] + charges[s] < least:
                    least = left[0, sector] + charges[s]
        if least == 2**62:
            return found[:count]
        found[count], count, last = least, count + 1, least


@helper
def _offsets(bond: NDArray, charge: int, steps: NDArray, phonons: int) -> tuple[NDArray, NDArray]:
    """Return for each s the sector of that charge plus its step, and where its rows or columns of a matrix begin."""
    sectors, offsets = np.empty(len(steps), np.int64), np.zeros(len(steps) + 1, np.int64)
    for s in range(len(steps)):
        sectors[s] = _sector(bond, charge + steps[s])
        offsets[s + 1] = offsets[s] + (bond[1, sectors[s]] * phonons if sectors[s] >= 0 else 0)
    return sectors, offsets


@inlined
def _copy_scaled(source: NDArray, start: int, target: NDArray, at: int, count: int, factor: float) -> None:
    for index in range(np.uint64(count)):  # Unsigned indices need no wrapping around, which lets this use SIMD.
        entry = source[np.uint64(start) + index]
        target[np.uint64(at) + index] = complex(entry.real * factor, entry.imag * factor)


@helper
def _sketch(weighted: NDArray, count: int) -> NDArray:
    """Return orthonormal columns that nearly span the leading right singular vectors.

    This range finder starts from the heaviest rows, and takes one step of subspace iteration.
    """
    weights = np.zeros(len(weighted))
    for row in range(len(weighted)):
        for entry in weighted[row]:
            weights[row] += entry.real**2 + entry.imag**2
    chosen = np.empty((count, weighted.shape[1]), weighted.dtype)
    for place in range(count):
        row = int(np.argmax(weights))
        weights[row] = -1
        copy(weighted[row], chosen[place])
    guess = np.ascontiguousarray(np.linalg.qr(_adjoint(chosen))[0])
    image = np.ascontiguousarray(np.linalg.qr(np.dot(weighted, guess))[0])
    return np.ascontiguousarray(np.linalg.qr(_adjoint(np.dot(_adjoint(image), weighted)))[0])


@helper
def split(
    tensor: NDArray, left: NDArray, schmidt: NDArray, right: NDArray, charges: NDArray, phonons: int,
    next_charges: NDArray, next_phonons: int, joint_charges: NDArray, limit: int, cutoff: float,
) -> tuple[NDArray, NDArray, NDArray, NDArray, float]:  # fmt: skip
    """Split a tensor in two, keeping at most `limit` Schmidt states, each with more than `cutoff` of the weight.

    `schmidt` has the Schmidt values of the left bond. It returns both tensors, the new bond, its Schmidt values, and
    the norm that was divided out. The second tensor is an isometry V†, and the first is the old one times V, so that
    small Schmidt values cost no precision (Hastings, J. Math. Phys. 50, 095207 (2009)). V comes from the Gram matrix of
    the shorter side, so a split costs only as many times χ³ as the longer side has states.
    """
    starts = _layout(left, joint_charges, phonons * next_phonons, right)[1]
    candidates, first_state = _middle_charges(left, charges), np.cumsum(left[1]) - left[1]
    factors = []
    spectra = []
    for charge in candidates:
        lefts, rows = _offsets(left, charge, -charges, phonons)
        columns = _offsets(right, charge, next_charges, next_phonons)[1]
        matrix, scales = np.empty((rows[-1], columns[-1]), tensor.dtype), np.empty(rows[-1], schmidt.dtype)
        entries = matrix.reshape(-1)
        for s in range(len(charges)):
            for row in range(rows[s + 1] - rows[s]):
                scales[rows[s] + row] = max(schmidt[first_state[lefts[s]] + row // phonons], _LEAST_VALUE)
                for next_s in range(len(next_charges)):
                    width = columns[next_s + 1] - columns[next_s]
                    start = starts[lefts[s], s * len(next_charges) + next_s] + row * width
                    at = (rows[s] + row) * columns[-1] + columns[next_s]
                    _copy_scaled(tensor, start, entries, at, width, scales[rows[s] + row])
        sketch = np.empty((0, 0), tensor.dtype)
        if min(matrix.shape) > 2 * (limit + _SPARE):
            sketch = _sketch(matrix, limit + _SPARE)
            matrix = product(matrix, sketch, False)
        if matrix.size == 0:
            gram = np.zeros((0, 0), tensor.dtype)
        else:
            gram = gram_matrix(matrix.T[::1, ::1] if matrix.shape[0] < matrix.shape[1] else matrix[::1, ::1])
        weights, eigensystem = decomposed(gram)
        factors.append((matrix, scales, sketch, gram, eigensystem))
        spectra.append(weights)

    counts, total, kept_weight = np.zeros(len(candidates), np.int64), 0.0, 0.0
    for weights in spectra:
        total += weights.sum()
    for _ in range(limit):
        best, heaviest = -1, cutoff * total
        for index, weights in enumerate(spectra):
            if counts[index] < len(weights) and weights[counts[index]] > heaviest:
                best, heaviest = index, weights[counts[index]]
        if best < 0:
            break
        counts[best] += 1
        kept_weight += heaviest
    kept, norm = np.nonzero(counts)[0], np.sqrt(kept_weight)
    middle, new_schmidt, filled = np.empty((2, len(kept)), np.int64), np.empty(counts.sum(), schmidt.dtype), 0
    for sector, index in enumerate(kept):
        middle[0, sector], middle[1, sector] = candidates[index], counts[index]

    _, first_starts, first_size = _layout(left, charges, phonons, middle)
    _, second_starts, second_size = _layout(middle, next_charges, next_phonons, right)
    first, second = np.empty(first_size, tensor.dtype), np.empty(second_size, tensor.dtype)
    for sector, index in enumerate(kept):
        count, (matrix, scales, sketch, gram, eigensystem) = counts[index], factors[index]
        vectors, values = np.empty((len(gram), count), tensor.dtype), np.sqrt(spectra[index][:count])
        leading_vectors(eigensystem, vectors)
        if matrix.shape[0] < matrix.shape[1]:  # These are the conjugates of the left singular vectors.
            for row in range(len(vectors)):
                for column in range(count):
                    vectors[row, column] = np.conj(vectors[row, column]) * (1 / values[column])
            head, tail = product(gram, vectors, True), product(vectors.T, matrix, True)
        else:
            head = product(matrix, vectors, False)
            tail = _adjoint(product(sketch, vectors, False) if sketch.size else vectors)
        lefts, rows = _offsets(left, candidates[index], -charges, phonons)
        of_head, of_tail = head.reshape(-1), tail.reshape(-1)
        for s in range(len(charges)):
            for row in range(rows[s], rows[s + 1]):
                at = first_starts[lefts[s], s] + (row - rows[s]) * count
                _copy_scaled(of_head, row * count, first, at, count, schmidt.dtype.type(1 / (norm * scales[row])))
        columns = _offsets(right, candidates[index], next_charges, next_phonons)[1]
        for next_s in range(len(next_charges)):
            width = columns[next_s + 1] - columns[next_s]
            for row in range(count):
                at = second_starts[sector, next_s] + row * width
                _copy_scaled(of_tail, row * columns[-1] + columns[next_s], second, at, width, schmidt.dtype.type(1))
        for row in range(count):
            new_schmidt[filled + row] = values[row] / norm
        filled += count
    return first, second, middle, new_schmidt, norm


@helper
def transfer(
    environment: NDArray, bra: NDArray, bra_left: NDArray, bra_right: NDArray, ket: NDArray, ket_left: NDArray,
    ket_right: NDArray, charges: NDArray, phonons: int, gain: int, to_right: bool,
) -> NDArray:  # fmt: skip
    """Carry an environment [bra state, ket state] over one site. The bra's charges are the ket's plus `gain`."""
    bra_ends, bra_starts, _ = _layout(bra_left, charges, phonons, bra_right)
    ket_ends, ket_starts, _ = _layout(ket_left, charges, phonons, ket_right)
    bra_in, bra_out = np.cumsum(bra_left[1]) - bra_left[1], np.cumsum(bra_right[1]) - bra_right[1]
    ket_in, ket_out = np.cumsum(ket_left[1]) - ket_left[1], np.cumsum(ket_right[1]) - ket_right[1]
    bra_far, ket_far = (bra_right, ket_right) if to_right else (bra_left, ket_left)
    found = np.zeros((bra_far[1].sum(), ket_far[1].sum()), ket.dtype)
    for own in range(ket_left.shape[1]):
        other = _sector(bra_left, ket_left[0, own] + gain)
        for s in range(len(charges) if other >= 0 else 0):
            end, other_end = ket_ends[own, s], bra_ends[other, s]
            if end < 0 or other_end < 0:
                continue
            a, b, c, d = bra_left[1, other], ket_left[1, own], bra_right[1, other_end], ket_right[1, end]
            top, side = (bra_in[other], ket_in[own]) if to_right else (bra_out[other_end], ket_out[end])
            own_block = _matrix(ket, ket_starts[own, s], b, phonons * d)
            other_block = _matrix(bra, bra_starts[other, s], a * phonons, c)
            if to_right:
                half = product(environment[top : top + a, side : side + b], own_block, False).reshape(a * phonons, d)
                top, side = bra_out[other_end], ket_out[end]
                multiply(found[top : top + c, side : side + d], other_block.T, half, True, True)
            else:
                half = product(other_block, environment[top : top + c, side : side + d], True).reshape(a, phonons * d)
                top, side = bra_in[other], ket_in[own]
                multiply(found[top : top + a, side : side + b], half, own_block.T, False, True)
    return found


@helper
def add_populations(
    found: NDArray, tensor: NDArray, left: NDArray, schmidt: NDArray, right: NDArray, charges: NDArray, phonons: int
) -> None:
    """Add the probability of each phonon number."""
    ends, starts, _ = _layout(left, charges, phonons, right)
    first = 0
    for sector in range(left.shape[1]):
        for s in range(len(charges)):
            width = right[1, ends[sector, s]] if ends[sector, s] >= 0 else 0
            for row in range(left[1, sector] * phonons):
                weight, start = 0.0, starts[sector, s] + row * width
                for entry in tensor[start : start + width]:
                    weight += entry.real**2 + entry.imag**2
                found[row % phonons] += weight * schmidt[first + row // phonons] ** 2
        first += left[1, sector]
