"""The product of small matrices, for kernels.

The blocks of a tensor have tens of rows. There BLAS spends as long on copying as on arithmetic, and computes both
halves of a Gram matrix.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numpy.typing import NDArray

from ...runtime import simd
from ...runtime.compiled import called, expanded, helper, inlined

_DEPTH = 192  # rows of a panel, which stays in the first cache


def lanes_of(array: Any) -> Any:
    """Return, in a kernel, a tuple that fills a cache line with real numbers of the array's precision."""


@extending.overload(lanes_of, strict=False)
def _lanes_of(array: Any) -> Any:
    real = np.finfo(array.dtype.name).dtype
    like = (real.type(0),) * (simd.CACHE_LINE // real.itemsize)
    return lambda array: like


@extending.intrinsic
def _room(_: Any) -> Any:
    """Return the address of room on the stack for a panel and two more lines, since malloc would take too long."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.IntType(8), (_DEPTH + 2) * simd.CACHE_LINE)
        return builder.ptrtoint(room, ir.IntType(64))

    return types.int64(), generate


@inlined
def _spread(address: int, like: Any) -> Any:
    return simd.repeat(simd.load(address, (like[0],)), like)


@inlined
def _tile(rows: Any, step: int, panel: int, depth: int, part: int, sign: int, like: Any) -> Any:
    """Multiply three rows with a panel. An imaginary part lies `part` bytes on, and counts with that sign."""
    real0 = real1 = real2 = imag0 = imag1 = imag2 = simd.splat(0, like)
    for k in range(depth):
        line, at = simd.load(panel + simd.CACHE_LINE * k, like), k * step
        real0 += _spread(rows[0] + at, like) * line
        real1 += _spread(rows[1] + at, like) * line
        real2 += _spread(rows[2] + at, like) * line
        if part:
            imag0 += _spread(rows[0] + at + part, like) * line
            imag1 += _spread(rows[1] + at + part, like) * line
            imag2 += _spread(rows[2] + at + part, like) * line
    turn = simd.alternate(-sign, sign, like)
    return (
        real0 + simd.swap_pairs(imag0, like) * turn,
        real1 + simd.swap_pairs(imag1, like) * turn,
        real2 + simd.swap_pairs(imag2, like) * turn,
    )


@inlined
def _move(source: int, target: int, part: int, adds: bool, like: Any) -> None:
    """Copy or add one number."""
    for at in range(0, part + 1, simd.size_of(like[0])):
        number = simd.load(source + at, (like[0],))
        simd.store(target + at, number + simd.load(target + at, (like[0],)) if adds else number)


@called
def _multiply(out: NDArray, a: NDArray, b: NDArray, flags: tuple[bool, bool, bool]) -> None:
    """Each panel of b is one cache line wide, and is first copied onto the stack."""
    (conjugates, adds, is_hermitian), like, size = flags, lanes_of(out), simd.size_of(out[0, 0])
    part, width, last, apart = size - simd.size_of(like[0]), simd.CACHE_LINE // size, len(a) - 1, a.strides[0]
    room: int = _room()  # type: ignore[call-arg]  # Numba supplies the argument.
    spare = room + -room % simd.CACHE_LINE
    panel = spare + simd.CACHE_LINE
    for top in range(0, len(b), _DEPTH):
        depth, first, adds = min(len(b) - top, _DEPTH), simd.address_of(a) + top * a.strides[1], adds or top > 0
        for left in range(0, b.shape[1], width):
            filled, corner = min(b.shape[1] - left, width), simd.address_of(b) + left * b.strides[1]
            for k in range(depth):
                source, target = corner + (top + k) * b.strides[0], panel + simd.CACHE_LINE * k
                is_whole = filled == width and b.strides[1] == size
                simd.store(target, simd.load(source, like) if is_whole else simd.splat(0, like))
                for column in range(0 if is_whole else filled):
                    _move(source + column * b.strides[1], target + column * size, part, np.bool_(False), like)
            for row in range(left if is_hermitian else 0, len(a), 3):
                rows = first + row * apart, first + min(row + 1, last) * apart, first + min(row + 2, last) * apart
                lines = _tile(rows, a.strides[1], panel, depth, part, -1 if conjugates else 1, like)
                for line in range(min(len(a) - row, 3)):
                    target = simd.address_of(out) + (row + line) * out.strides[0] + left * size
                    if filled == width:
                        simd.store(target, lines[line] + simd.load(target, like) if adds else lines[line])
                        continue
                    simd.store(spare, lines[line])
                    for column in range(filled):
                        _move(spare + column * size, target + column * size, part, adds, like)


@expanded
def multiply(out: NDArray, a: NDArray, b: NDArray, conjugates: bool, adds: bool, is_hermitian: bool = False) -> None:
    """Put a @ b, or conj(a) @ b, into `out`, or add it. Only the rows of `out` must be contiguous."""
    flags = np.bool_(conjugates), np.bool_(adds), np.bool_(is_hermitian)
    _multiply(out[::1, ::1], a[::1, ::1], b[::1, ::1], flags)  # With a step, all layouts have one type.


@expanded
def product(a: NDArray, b: NDArray, conjugates: bool) -> NDArray:
    found = np.empty((len(a), b.shape[1]), a.dtype)
    multiply(found, a, b, conjugates, False)
    return found


@helper
def gram_matrix(matrix: NDArray) -> NDArray:
    """Return matrix† @ matrix."""
    found = np.empty((matrix.shape[1], matrix.shape[1]), matrix.dtype)
    multiply(found, matrix.T, matrix, True, False, True)
    for row in range(len(found)):
        for column in range(row):
            found[column, row] = np.conj(found[row, column])
    return found
