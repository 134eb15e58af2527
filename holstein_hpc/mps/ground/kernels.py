"""Compiled kernels of DMRG, for real tensors in the layout of tensors/blocks.py.

All of them work from left to right. A sweep to the left is one to the right along the mirrored chain.

An *environment* [slot, ket state, bra state within its sector] holds all sites on one side of a bond, for each channel
of an MPO. On the left the channel BEFORE is the identity, and on the right AFTER is. The other of the two has slot 0,
and channel c > 1 has slot c − 1. The right environment was made along the mirrored chain, so its sectors descend.

An *operator* is the entries [left channel, right channel, s′, s, phonon′, phonon] of one cell of the MPO, their values,
and the gains of its left channels. A phonon of −1 stands for the identity. Entries are sorted by their right channel,
s′, left channel and s. A *tensor* is its data, its left bond and its right bond.
"""

from collections.abc import Sequence
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from numpy.typing import NDArray

from ...runtime.compiled import helper, inlined
from ..tensors.blocks import _layout, _sector

Blocks = tuple[NDArray, NDArray, NDArray]
Operator = tuple[NDArray, NDArray, NDArray]

_N, _T, _V, _U = map(ord, "NTVU")
_INDEPENDENT = 1e-14  # the part of a new state's weight that must lie outside of the others
_CANCELLED = 1e-4  # If less than this is left of it, rounding calls for a second orthogonalisation.
_LARGEST_BASIS, _KEPT = 12, 4  # of Davidson's method; a larger one would cost more than the products with H


def _routine(library: str, name: str, order: Sequence[int]) -> Any:
    """Return a Fortran routine for kernels. It takes one tuple, in which (array, offset) points into an array.

    Unlike Numba's `dot` and `eigh`, it works on parts of arrays in place, and takes no time to compile.
    """
    symbol = f"holstein_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True):
            if isinstance(kind, types.Tuple):
                array, offset = cgutils.unpack_tuple(builder, value)
                pointer = builder.gep(context.make_array(kind.types[0])(context, builder, array).data, [offset])
            else:
                wanted = types.float64 if isinstance(kind, types.Float) else types.int32
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, wanted))
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(order))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), [pointers[at] for at in order])

    return intrinsic(lambda _, arguments: (types.void(arguments), generate))


# With its factors exchanged, dgemm takes matrices that are stored by rows.
_gemm = _routine("blas", "dgemm", (1, 0, 3, 2, 4, 5, 8, 9, 6, 7, 10, 11, 12))
_syev = _routine("lapack", "dsyev", range(9))


@inlined
def _add(target: NDArray, at: int, factor: float, source: NDArray, start: int, count: int) -> None:
    for index in range(np.uint64(count)):  # Unsigned indices need no wrapping around, which lets this use SIMD.
        target[np.uint64(at) + index] += factor * source[np.uint64(start) + index]


@inlined
def _dot(first: NDArray, at: int, second: NDArray, start: int, count: int) -> float:
    total = 0.0
    for index in range(np.uint64(count)):
        total += first[np.uint64(at) + index] * second[np.uint64(start) + index]
    return total


@helper
def _diagonalise(matrix: NDArray, size: int) -> NDArray:
    """Return the ascending eigenvalues of a flat symmetric matrix, and put the eigenvectors into its rows."""
    values, work = np.empty(size), np.empty(40 * size + 1)
    _syev((_V, _U, size, (matrix, 0), max(size, 1), (values, 0), (work, 0), len(work), 0))
    return values


@helper
def _is_new(vectors: NDArray, first: int, own: int, length: int, least: float) -> bool:
    """Orthonormalise the vector at `own` to those from `first` up to it, unless it adds no more than that weight."""
    weight = _dot(vectors, own, vectors, own, length)
    before, floor = np.inf, max(least, _INDEPENDENT * weight)
    while floor < weight < _CANCELLED * before:
        for other in range(first, own, length):
            _add(vectors, own, -_dot(vectors, own, vectors, other, length), vectors, other, length)
        before, weight = weight, _dot(vectors, own, vectors, own, length)
    scale = 1 / np.sqrt(weight)
    for entry in range(np.uint64(length)):
        vectors[np.uint64(own) + entry] *= scale
    return weight > floor


@helper
def _firsts(bond: NDArray) -> tuple[NDArray, int]:
    """Return the number of states before each sector and after the last, and the size of the largest."""
    found, largest = np.zeros(bond.shape[1] + 1, np.int64), 0
    for sector in range(bond.shape[1]):
        found[sector + 1], largest = found[sector] + bond[1, sector], max(largest, bond[1, sector])
    return found, largest


@helper
def _contract(
    bra: Blocks, ket: Blocks, charges: NDArray, phonons: int, operator: Operator, near: NDArray, far: NDArray,
    is_growing: bool,
) -> None:  # fmt: skip
    """Add left environment × operator × ket × right environment to the bra.

    If `is_growing`, add left environment × operator × ket × bra to `far` instead, as the next left environment.
    """
    (out, out_left, out_right), (data, left, right), (entries, values, gains) = bra, ket, operator
    ends, starts, _ = _layout(left, charges, phonons, right)
    out_ends, out_starts, _ = _layout(out_left, charges, phonons, out_right)
    lefts, (rights, widest) = _firsts(left)[0], _firsts(right)
    room = _firsts(out_left)[1] * phonons * widest
    half, whole = np.empty(room), np.empty(room)  # after the left environment, and after the operator too
    for sector in range(out_left.shape[1]):
        rows, held, end, width = out_left[1, sector], -1, -1, 0
        for index in range(len(entries)):
            a, b, new, s = entries[index, 0], entries[index, 1], entries[index, 2], entries[index, 3]
            if out_ends[sector, new] < 0 or (is_growing and b == 0):
                continue
            own = _sector(left, out_left[0, sector] - gains[a])
            if own >= 0 and ends[own, s] >= 0:
                if end < 0:
                    end = ends[own, s]
                    width = right[1, end]
                    for at in range(np.uint64(rows * phonons * width)):
                        whole[at] = 0.0
                long, start, value, is_plain = phonons * width, starts[own, s], values[index], entries[index, 4] < 0
                if a and (is_plain or held != a * len(charges) + s):
                    corner = (near, ((a - 1) * near.shape[1] + lefts[own]) * near.shape[2])
                    factor, kept, target = (value, 1.0, whole) if is_plain else (1.0, 0.0, half)
                    _gemm((_T, _N, rows, long, left[1, own], factor, corner, near.shape[2], (data, start), long,
                           kept, (target, 0), long))  # fmt: skip
                    held = held if is_plain else a * len(charges) + s
                if not is_plain:
                    at, start = entries[index, 4] * width, entries[index, 5] * width + (0 if a else start)
                    source = half if a else data
                    for row in range(rows):
                        _add(whole, at + row * long, value, source, start + row * long, width)
                elif not a:
                    _add(whole, 0, value, data, start, rows * long)
            if end < 0 or (index + 1 < len(entries) and entries[index + 1, 1] == b and entries[index + 1, 2] == new):
                continue
            tall, columns, start = rows * phonons, out_right[1, out_ends[sector, new]], out_starts[sector, new]
            first = max(b - 1, 0) * far.shape[1] + (rights[end] if is_growing else rights[-1] - rights[end + 1])
            corner = (far, first * far.shape[2])
            if is_growing:
                _gemm((_T, _N, width, columns, tall, 1.0, (whole, 0), width, (out, start), columns,
                       1.0, corner, far.shape[2]))  # fmt: skip
            elif b == 1:
                _add(out, start, 1.0, whole, 0, tall * columns)
            else:
                _gemm((_N, _N, tall, columns, width, 1.0, (whole, 0), width, corner, far.shape[2],
                       1.0, (out, start), columns))  # fmt: skip
            end = -1


def product(
    left: NDArray, right: NDArray, ket: Blocks, charges: NDArray, phonons: int, operator: Operator, near: NDArray,
    far: NDArray,
) -> NDArray:  # fmt: skip
    """Apply an operator between two environments, whose bras have these bonds."""
    found = np.zeros(_layout(left, charges, phonons, right)[2])
    _contract((found, left, right), ket, charges, phonons, operator, near, far, np.bool_(False))
    return found


def grown(
    bra: Blocks, ket: Blocks, charges: NDArray, phonons: int, operator: Operator, near: NDArray, channels: int
) -> NDArray:
    """Carry a left environment over one site, to a bond with that many channels."""
    found = np.zeros((channels - 1, _firsts(ket[2])[0][-1], _firsts(bra[2])[1]))
    _contract(bra, ket, charges, phonons, operator, near, found, np.bool_(True))
    return found


@helper
def _diagonal(
    tensor: Blocks, charges: NDArray, phonons: int, operator: Operator, near: NDArray, far: NDArray
) -> NDArray:
    """Return the diagonal of the matrix that `_contract` applies."""
    (_, left, right), (entries, values, gains) = tensor, operator
    ends, starts, size = _layout(left, charges, phonons, right)
    found, lefts, (rights, widest) = np.zeros(size), _firsts(left)[0], _firsts(right)
    line = np.empty(widest)
    for index in range(len(entries)):
        a, b, s, phonon = entries[index, 0], entries[index, 1], entries[index, 2], entries[index, 4]
        if gains[a] or s != entries[index, 3] or phonon != entries[index, 5]:
            continue
        for sector in range(left.shape[1]):
            end = ends[sector, s]
            width = right[1, end] if end >= 0 else 0
            for column in range(width):
                line[column] = 1.0 if b == 1 else far[max(b - 1, 0), rights[-1] - rights[end + 1] + column, column]
            for row in range(left[1, sector]):
                value = values[index] * (near[a - 1, lefts[sector] + row, row] if a else 1.0)
                for own in range(max(phonon, 0), phonons if phonon < 0 else phonon + 1):
                    _add(found, starts[sector, s] + (row * phonons + own) * width, value, line, 0, width)
    return found


@helper
def _recombine(vectors: NDArray, coefficients: NDArray, count: int, given: int, size: int) -> None:
    """Replace the first `count` vectors by these combinations of the `given` ones."""
    found = np.empty(count * size)
    _gemm((_N, _N, count, size, given, 1.0, (coefficients, 0), given, (vectors, 0), size, 0.0, (found, 0), size))
    for index in range(len(found)):
        vectors[index] = found[index]


def lowest(
    tensor: Blocks, charges: NDArray, phonons: int, operator: Operator, near: NDArray, far: NDArray, avoided: NDArray,
    steps: int, tolerance: float, softening: float,
) -> tuple[NDArray, float, NDArray]:  # fmt: skip
    """Lower the energy of one site's tensor under H + |avoided⟩⟨avoided|, where `avoided` may be empty.

    Each step of Davidson's method (J. Comput. Phys. 17, 87 (1975)) adds (diag H − E + softening)⁻¹ (H − E)ψ to a basis.
    A full basis shrinks to its lowest Ritz vectors and the ψ of the step before, which converges nearly as fast
    (Stathopoulos, SIAM J. Sci. Comput. 29, 481 (2007)). It ends after that many steps, or once the residual is below
    the tolerance. It returns the new data, their energy, and the weight of each phonon state.
    """
    data, left, right = tensor
    size, diagonal = len(data), _diagonal(tensor, charges, phonons, operator, near, far)
    room = min(steps, _LARGEST_BASIS)
    basis, images, projected = np.empty(room * size), np.empty(room * size), np.empty((room, room))
    new, small, previous, count, energy = data.copy(), np.empty(room * room), np.zeros(room), 0, 0.0
    for step in range(steps):
        vector, image = basis[count * size : (count + 1) * size], images[count * size : (count + 1) * size]
        for index in range(size):
            vector[index], image[index] = new[index], 0.0
        if not _is_new(basis, np.int64(0), count * size, size, 0.0):
            break
        _contract((image, left, right), (vector, left, right), charges, phonons, operator, near, far, np.bool_(False))
        _add(image, 0, _dot(avoided, 0, vector, 0, len(avoided)), avoided, 0, len(avoided))
        for row in range(count):
            previous[row] = small[row]
        previous[count], count = 0.0, count + 1
        for row in range(count):
            projected[count - 1, row] = _dot(image, 0, basis, row * size, size)
            for column in range(row + 1):
                small[row * count + column] = projected[row, column]
        energy = _diagonalise(small, count)[0]
        if step + 1 == steps:
            break
        for index in range(size):
            new[index] = 0.0
        for row in range(count):
            _add(new, 0, small[row], images, row * size, size)
            _add(new, 0, -energy * small[row], basis, row * size, size)
        if _dot(new, 0, new, 0, size) <= tolerance**2:
            break
        for index in range(size):
            new[index] /= abs(diagonal[index] - energy) + softening
        if count == room:
            for row in range(room):
                small[_KEPT * room + row] = previous[row]
            count = _KEPT + _is_new(small, np.int64(0), _KEPT * room, room, 0.0)
            _recombine(basis, small, count, room, size)
            _recombine(images, small, count, room, size)
            for row in range(count):
                small[row] = row == 0
                for column in range(row):
                    projected[row, column] = 0.0
                projected[row, row] = _dot(images, row * size, basis, row * size, size)
    new = np.zeros(size)
    for row in range(count):
        _add(new, 0, small[row], basis, row * size, size)
    ends, starts, _ = _layout(left, charges, phonons, right)
    weights = np.zeros(phonons)
    for sector in range(left.shape[1]):
        width = right[1, ends[sector, 0]] if ends[sector, 0] >= 0 else 0
        for row in range(left[1, sector] * phonons):
            start = starts[sector, 0] + row * width
            weights[row % phonons] += _dot(new, start, new, start, width)
    return new, energy, weights


def mirrored(tensor: Blocks, charges: NDArray, phonons: int) -> Blocks:
    """Return the tensor of the reversed chain, on which the charges have the opposite sign."""
    data, left, right = tensor
    new_left, new_right, found = _reversed(right), _reversed(left), np.empty(len(data))
    ends, starts, _ = _layout(left, charges, phonons, right)
    new_starts = _layout(new_left, charges, phonons, new_right)[1]
    for sector in range(left.shape[1]):
        for s in range(len(charges)):
            end = ends[sector, s]
            if end >= 0:
                rows, width, at = left[1, sector], right[1, end], new_starts[right.shape[1] - 1 - end, s]
                for line in range(width * phonons):
                    start = starts[sector, s] + line % phonons * width + line // phonons
                    for row in range(rows):
                        found[at + line * rows + row] = data[start + row * phonons * width]
    return found, new_left, new_right


@helper
def _reversed(bond: NDArray) -> NDArray:
    found = np.empty(bond.shape, np.int64)
    for sector in range(bond.shape[1]):
        found[0, -1 - sector], found[1, -1 - sector] = -bond[0, sector], bond[1, sector]
    return found


@helper
def _exchange(
    tensor: Blocks, charges: NDArray, phonons: int, charge: int, vectors: NDArray, at: int, length: int, is_put: bool
) -> None:
    """Copy the right bond's states of this charge to the rows of `vectors` from `at` on, or put them back."""
    data, left, right = tensor
    ends, starts, _ = _layout(left, charges, phonons, right)
    for s in range(len(charges)):
        sector = _sector(left, charge - charges[s])
        if sector >= 0 and ends[sector, s] >= 0:
            rows, width = left[1, sector] * phonons, right[1, ends[sector, s]]
            for column in range(width):
                for row in range(rows):
                    here, there = (
                        np.uint64(at + column * length + row),
                        np.uint64(starts[sector, s] + row * width + column),
                    )
                    if is_put:
                        data[there] = vectors[here]
                    else:
                        vectors[here] = data[there]
            at += rows


def shifted(
    tensor: Blocks, extra: Blocks, charges: NDArray, phonons: int, following: Blocks, next_charges: NDArray,
    next_phonons: int, limit: int, least: float, least_extra: float,
) -> tuple[NDArray, NDArray, NDArray, NDArray]:  # fmt: skip
    """Move the centre of the state to the following site. Return both sites' data, their bond and its Schmidt values.

    The bond keeps at most `limit` Schmidt states, each with more than the `least` weight. It also gets what the
    columns of `extra` add to those, with no weight. The right bond of `extra` lists all charges that it may have.
    """
    (_, left, right), offered = tensor, extra[2]
    sectors = offered.shape[1]
    widths, lengths, counts = np.zeros(sectors, np.int64), np.zeros(sectors, np.int64), np.zeros(sectors, np.int64)
    ats, corners, firsts = (
        np.zeros(sectors + 1, np.int64),
        np.zeros(sectors + 1, np.int64),
        np.zeros(sectors + 1, np.int64),
    )
    for index in range(sectors):
        end = _sector(right, offered[0, index])
        widths[index] = right[1, end] if end >= 0 else 0
        for s in range(len(charges)):
            sector = _sector(left, offered[0, index] - charges[s])
            lengths[index] += left[1, sector] * phonons if sector >= 0 else 0
        ats[index + 1] = ats[index] + (widths[index] + offered[1, index]) * lengths[index]
        corners[index + 1], firsts[index + 1] = corners[index] + widths[index] ** 2, firsts[index] + widths[index]

    old, new, grams, weights = np.empty(ats[-1]), np.empty(ats[-1]), np.empty(corners[-1]), np.zeros(firsts[-1])
    for index in range(sectors):
        width, length, own = widths[index], lengths[index], (old, ats[index])
        if width:
            _exchange(tensor, charges, phonons, offered[0, index], old, ats[index], length, np.bool_(False))
            _gemm((_N, _T, width, width, length, 1.0, own, length, own, length, 0.0, (grams, corners[index]), width))
            _add(weights, firsts[index], 1.0, _diagonalise(grams[corners[index] :], width), 0, width)
    total = 0.0
    for _ in range(limit):
        best, heaviest = -1, least
        for index in range(sectors):
            if counts[index] < widths[index] and weights[firsts[index + 1] - 1 - counts[index]] > heaviest:
                best, heaviest = index, weights[firsts[index + 1] - 1 - counts[index]]
        if best < 0:
            break
        counts[best] += 1
        total += heaviest

    filled, used, schmidt = 0, 0, np.empty(firsts[-1])
    for index in range(sectors):
        width, length, count, at = widths[index], lengths[index], counts[index], ats[index]
        leading = np.zeros(count * width)
        for row in range(count):
            value = np.sqrt(weights[firsts[index + 1] - 1 - row])
            _add(leading, row * width, 1 / value, grams, corners[index + 1] - (row + 1) * width, width)
            schmidt[filled + row] = value / np.sqrt(total)
        if count:
            _gemm((_N, _N, count, length, width, 1.0, (leading, 0), width, (old, at), length, 0.0, (new, at), length))
        _exchange(extra, charges, phonons, offered[0, index], new, at + count * length, length, np.bool_(False))
        own = at
        for start in range(at, at + (count + offered[1, index]) * length, length):
            for entry in range(length if start > own else 0):
                new[own + entry] = new[start + entry]
            own += length * _is_new(new, at, own, length, least_extra)
        counts[index] = (own - at) // length
        filled, used = filled + count, used + (counts[index] > 0)
    middle, used = np.empty((2, used), np.int64), 0
    for index in range(sectors):
        if counts[index]:
            middle[0, used], middle[1, used], used = offered[0, index], counts[index], used + 1

    ends, starts, _ = _layout(right, next_charges, next_phonons, following[2])
    _, new_starts, size = _layout(middle, next_charges, next_phonons, following[2])
    first, second = np.empty(_layout(left, charges, phonons, middle)[2]), np.zeros(size)
    for sector in range(used):
        index, end = _sector(offered, middle[0, sector]), _sector(right, middle[0, sector])
        width, length, count, at = widths[index], lengths[index], counts[index], ats[index]
        _exchange((first, left, middle), charges, phonons, middle[0, sector], new, at, length, np.bool_(True))
        if width:
            rest = (np.empty(count * width), 0)
            _gemm((_N, _T, count, width, length, total**-0.5, (new, at), length, (old, at), length, 0.0, rest, width))
            for s in range(len(next_charges)):
                if ends[end, s] >= 0:
                    long = next_phonons * following[2][1, ends[end, s]]
                    _gemm((_N, _N, count, long, width, 1.0, rest, width, (following[0], starts[end, s]), long,
                           0.0, (second, new_starts[sector, s]), long))  # fmt: skip
    return first, second, middle, schmidt[:filled]
