"""The Hamiltonian on a basis of clouds, its lowest state, and Chebyshev moments.

A vector holds the amplitude of each stored cloud, times √2 if it also stands for its mirror image, which has the
complex conjugate. H is then a real symmetric matrix on the real and imaginary parts.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..linalg.chebyshev import Recursion
from ..linalg.descent import lowest_in_plane, move, turn
from ..runtime.compiled import helper, kernel
from ..runtime.parallel import Alone
from ..runtime.records import Array
from . import pace

Vector = NDArray[np.complex128]


@helper
def _dot(left: Array, right: Array) -> float:
    summed = 0.0
    for index in range(len(left)):
        summed += left[index] * right[index]
    return summed


@helper
def _multiply(terms: tuple, x: Vector, shift: float, product: Vector) -> None:
    """(H − shift)·x. Whether an edge leads to a mirror image cannot be predicted, so there is no branch for it."""
    energies, ends, edges, amplitudes, real, _ = terms
    start = 0
    for cloud in range(len(x)):
        own, summed = x[cloud], (energies[cloud] - shift) * x[cloud]
        product[cloud] = 0
        for index in range(np.uint64(start), np.uint64(ends[cloud])):
            edge = edges[index]
            other, mirror, amplitude = (
                np.uint32(edge.link >> 1),
                1.0 - 2 * (edge.link & 1),
                amplitudes[np.uint32(edge.move)],
            )
            element = complex(edge.factor * amplitude.real, edge.factor * amplitude.imag)
            summed += element * complex(x[other].real, mirror * x[other].imag)
            back = element.conjugate() * own
            product[other] += complex(back.real, mirror * back.imag)
        product[cloud] += summed
        start = ends[cloud]
    for cloud in real:
        product[cloud] = product[cloud].real


@helper
def _restart(terms: tuple, x: Vector, product: Vector, shift: float) -> float:
    """Normalise x, put (H − shift)·x into `product`, and return its expectation."""
    reals = x.view(np.float64)
    scale = 1 / math.sqrt(_dot(reals, reals))
    for index in range(len(reals)):
        reals[index] *= scale
    _multiply(terms, x, shift, product)
    return _dot(reals, product.view(np.float64))


@kernel
def multiply(terms: tuple, states: Vector, shift: float, products: Vector) -> None:
    """(H − shift) times each of the `states`."""
    for index in range(len(states)):
        _multiply(terms, states[index], shift, products[index])


@kernel
def minimise(terms: tuple, state: Vector, shift: float, goal: float, most_steps: int) -> tuple[float, float, int]:
    """Lower the energy of a state by conjugate gradients, until its squared residual is below `goal`.

    Returns the energy above `shift`, which should be close so that little is lost to rounding; that square;
    and the steps that it took.
    """
    work = np.zeros((3, len(state)), np.complex128)
    x, gradient, direction, image = (
        state.view(np.float64),
        work[0].view(np.float64),
        work[1].view(np.float64),
        work[2].view(np.float64),
    )
    energy, softening = _restart(terms, state, work[0], shift), np.empty(len(x))
    if not most_steps:
        return energy, np.inf, 0
    for cloud in range(len(state)):
        softening[2 * cloud] = softening[2 * cloud + 1] = 1 / (abs(terms[0][cloud] - shift - energy) + terms[5])
    squared, damped, _ = move(x, gradient, direction, image, softening, (1.0, 0.0, energy, 0.0))
    memory, step = 0.0, 0
    while squared > goal and step < most_steps:
        descent, along = turn(x, gradient, direction, softening, memory)
        _multiply(terms, work[1], shift, work[2])
        length, earlier = _dot(direction, direction), damped
        if not length > along**2:
            break
        keep, add, change = lowest_in_plane(descent, length, along, _dot(direction, image) - energy * length)
        squared, damped, overlap = move(x, gradient, direction, image, softening, (keep, add, change, energy))
        memory, energy, step = max(damped - overlap, 0) / earlier, energy + change, step + 1
    return _restart(terms, state, work[0], shift), squared, step


@kernel
def _step(
    terms: tuple, x: Vector, y: Vector, product: Vector, scale: float, shift: float, keep: float
) -> tuple[float, float]:
    _multiply(terms, x, shift, product)
    now, then, image, same, mixed = x.view(np.float64), y.view(np.float64), product.view(np.float64), 0.0, 0.0
    for index in range(len(now)):
        then[index] = scale * image[index] + keep * then[index]
        same, mixed = same + now[index] ** 2, mixed + now[index] * then[index]
    return same, mixed


class _Operator:
    def __init__(self, terms: tuple) -> None:
        self.comm, self._terms, self._product = Alone(), terms, np.empty(len(terms[0]), complex)

    def step(self, x: Vector, y: Vector, scale: float, shift: float, keep: float) -> tuple[float, float]:
        pace.spend(work_of_product(self._terms))
        return _step(self._terms, x, y, self._product, float(scale), float(shift), float(keep))


def work_of_product(terms: tuple) -> float:
    """In edges, of which a cloud's own arithmetic is worth a few."""
    return float(terms[1][-1] + 4 * len(terms[1]))


def chebyshev_moments(terms: tuple, start: Vector, centre: float, half_width: float, count: int) -> Array:
    """⟨start|T_m((H − centre)/half_width)|start⟩."""
    recursion, moments = Recursion(_Operator(terms), centre, half_width, start.copy(), 0 * start), list[float]()
    while len(moments) < count:
        recursion.extend(moments)
    return np.array(moments[:count])
