"""Products with the slice propagators B_l = diag(factors[l])·κ, one panel of columns at a time."""

import numpy as np
from numpy.typing import NDArray

from ...runtime.compiled import helper, inlined
from ...runtime.simd import address_of, load, splat, store
from .chain import is_complex_chain, propagate_on_chain
from .dense import LANES, PANEL, Matrix, copy, row_dot, times, zeros
from .lattice import Array, Hopping

_HALF = LANES[: len(LANES) // 2]  # of a row: six whole ones would not fit into the registers of AVX2


@helper
def _panels(count: int, like: Matrix) -> Matrix:
    return zeros(count, len(like), PANEL // like.itemsize, like)


@inlined
def _move_rows(rows: int, source: int, source_stride: int, target: int, target_stride: int) -> None:
    for row in range(rows):
        store(target + row * target_stride, load(source + row * source_stride, LANES))


@inlined
def _hop_on_ring(start: int, size: int, stride: int, ring: Array) -> None:
    """The three layers of the checkerboard in one pass, which keeps the rows between them in registers."""
    half, full, seam = splat(ring[0], _HALF), splat(ring[1], _HALF), splat(ring[2], _HALF)
    stay, move, last = splat(ring[3], _HALF), splat(ring[4], _HALF), start + stride * (size - 2)
    first, second = load(start, _HALF), load(start + stride, _HALF)
    opening, odd = first + half * second, second + half * first
    even = opening + seam * (load(last + stride, _HALF) + half * load(last, _HALF))
    for pair in range(size // 2 - 1):
        here = start + 2 * stride * pair
        first, second = load(here + 2 * stride, _HALF), load(here + 3 * stride, _HALF)
        following = first + half * second
        mixed = odd + full * following
        store(here, stay * even + move * mixed)
        store(here + stride, stay * mixed + move * even)
        even, odd = following + full * odd, second + half * first
    mixed = odd + seam * opening
    store(last, stay * even + move * mixed)
    store(last + stride, stay * mixed + move * even)


@inlined
def _hop_on_rings(panel: int, end: int, ring: Array) -> None:
    """Every line of an even lattice, one direction after the other."""
    side, stride = int(ring[5]), PANEL
    while stride < end - panel:
        block = panel
        while block < end:
            for start in range(block, block + stride, PANEL // 2):
                _hop_on_ring(start, side, stride, ring)
            block += side * stride
        stride *= side


@inlined
def _hop(panel: int, spare: int, hopping: Hopping) -> None:
    """panel ← κ·panel. `spare` is the panel that follows it."""
    bonds, mixing, matrix, ring = hopping
    if len(ring):
        _hop_on_rings(panel, spare, ring)
    for bond in range(len(bonds)):
        first, second = panel + PANEL * bonds[bond, 0], panel + PANEL * bonds[bond, 1]
        stay, move = splat(mixing[bond, 0], LANES), splat(mixing[bond, 1], LANES)
        upper, lower = load(first, LANES), load(second, LANES)
        store(first, stay * upper + move * lower)
        store(second, stay * lower + move * upper)
    size = len(matrix)
    _move_rows(size, panel, PANEL, spare, PANEL)
    for top in range(0, size, 2):
        bottom = min(top + 1, size - 1)
        upper = lower = splat(0.0, LANES)
        for inner in range(size):
            row = load(spare + PANEL * inner, LANES)
            upper += splat(matrix[np.uint64(top), np.uint64(inner)], LANES) * row
            lower += splat(matrix[np.uint64(bottom), np.uint64(inner)], LANES) * row
        store(panel + PANEL * top, upper)
        store(panel + PANEL * bottom, lower)


@inlined
def _scale(panel: int, factors: Matrix, step: int) -> None:
    for row in range(factors.shape[1]):
        here = panel + PANEL * row
        store(here, times(factors[np.uint64(step), np.uint64(row)], load(here, LANES)))


@helper
def propagate(matrix: Matrix, factors: Matrix, hopping: Hopping, lanewise: Matrix, overlaps: Matrix) -> None:
    """matrix ← B_last···B_0·matrix. Any row l of `overlaps` gets Σ_i waves[i, k]·matrix[i, k] after B_l."""
    size, stride = len(matrix), matrix.strides[0]
    if is_complex_chain(matrix, hopping):
        propagate_on_chain(matrix, factors, hopping[3], lanewise, overlaps)
        return
    work = _panels(3, matrix)
    panel, spare, waves = (
        address_of(work),
        address_of(work) + PANEL * size,
        address_of(work) + 2 * PANEL * size,
    )
    for offset in range(0, stride, PANEL):
        _move_rows(size, address_of(matrix) + offset, stride, panel, PANEL)
        _move_rows(size, address_of(lanewise) + offset, stride, waves, PANEL)
        for step in range(len(factors)):
            _hop(panel, spare, hopping)
            if not len(overlaps):
                _scale(panel, factors, step)
                continue
            summed = splat(0.0, LANES)
            for row in range(size):
                scaled = times(factors[np.uint64(step), np.uint64(row)], load(panel + PANEL * row, LANES))
                store(panel + PANEL * row, scaled)
                summed += scaled * load(waves + PANEL * row, LANES)
            store(address_of(overlaps) + step * stride + offset, summed)
        _move_rows(size, panel, PANEL, address_of(matrix) + offset, stride)
    work[0, 0, 0] = 0  # Numba would free an array of which only the address is in use


@helper
def sandwich(left: Matrix, right: Matrix, factors: Matrix, hopping: Hopping, entries: NDArray[np.int64]) -> Matrix:
    """[l, e] is the entry (b, a) of B_{l−1}···B_0·left·rightᵀ·B_last···B_l, where (a, b) = entries[e]."""
    size, stride, steps = len(left), left.strides[0], len(factors)
    result = zeros(1, steps, len(entries), left)[0]
    history = _panels(steps + 2, left)
    panel, spare = address_of(history[steps]), address_of(history[steps + 1])
    for offset in range(0, stride, PANEL):
        _move_rows(size, address_of(left) + offset, stride, panel, PANEL)
        for step in range(steps):
            copy(history[steps], history[step])
            _hop(panel, spare, hopping)
            _scale(panel, factors, step)
        _move_rows(size, address_of(right) + offset, stride, panel, PANEL)
        for step in range(steps - 1, -1, -1):
            _scale(panel, factors, step)
            _hop(panel, spare, hopping)
            earlier = address_of(history) + step * size * PANEL
            for entry in range(len(entries)):
                forward = load(earlier + PANEL * entries[entry, 1], LANES)
                backward = load(panel + PANEL * entries[entry, 0], LANES)
                result[np.uint64(step), np.uint64(entry)] += row_dot(forward, backward, left[0, 0])
    return result
