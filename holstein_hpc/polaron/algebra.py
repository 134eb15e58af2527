"""The Hamiltonian on a basis of clouds, its lowest state, and Chebyshev moments.

A vector holds the amplitude of each stored cloud, times √2 if it also stands for its mirror image, which has the
complex conjugate. H is then a real symmetric matrix on the real and imaginary parts.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..runtime.compiled import helper, kernel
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
            other, turn, amplitude = (
                np.uint32(edge.link >> 1),
                1.0 - 2 * (edge.link & 1),
                amplitudes[np.uint32(edge.move)],
            )
            element = complex(edge.factor * amplitude.real, edge.factor * amplitude.imag)
            summed += element * complex(x[other].real, turn * x[other].imag)
            back = element.conjugate() * own
            product[other] += complex(back.real, turn * back.imag)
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
    x, product, direction, turned = (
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
    stay, go, previous, squared = 1.0, 0.0, np.inf, np.inf
    for step in range(most_steps + 1):
        squared = weighted = 0.0
        for index in range(len(x)):
            x[index] = stay * x[index] + go * direction[index]
            product[index] = stay * product[index] + go * turned[index]
            size = (product[index] - energy * x[index]) ** 2
            squared, weighted = squared + size, weighted + size * softening[index]
        if squared <= goal or step == most_steps:
            break
        memory, previous, overlap, length, slope = weighted / previous, weighted, 0.0, 0.0, 0.0
        for index in range(len(x)):
            residual = product[index] - energy * x[index]
            direction[index] = new = memory * direction[index] - softening[index] * residual
            overlap, length, slope = overlap + x[index] * new, length + new * new, slope + new * residual
        _multiply(terms, work[1], shift, work[2])
        # The lowest state in the plane of x and the part of the direction that is orthogonal to it.
        across = length - overlap**2
        if not across > 0:
            break
        gap = (_dot(direction, turned) - energy * length - 2 * overlap * slope) / across
        mixing = slope / math.sqrt(across)
        angle = -math.atan2(2 * mixing, gap) / 2
        energy += math.sin(angle) ** 2 * gap + math.sin(2 * angle) * mixing
        go = math.sin(angle) / math.sqrt(across)
        stay = math.cos(angle) - go * overlap
    return _restart(terms, state, work[0], shift), squared, step


@kernel
def _recur(
    terms: tuple, vectors: Vector, centre: float, half_width: float, moments: Array, first: int, end: int
) -> None:
    """The moments first…end − 1, two from each product. The first two `vectors` take turns as the latest."""
    for order in range(first, end, 2):
        latest, previous = vectors[order // 2 % 2], vectors[1 - order // 2 % 2]
        _multiply(terms, latest, centre, vectors[2])
        now, then, image = latest.view(np.float64), previous.view(np.float64), vectors[2].view(np.float64)
        same, mixed, scale = 0.0, 0.0, (2 if order else 1) / half_width
        for index in range(len(now)):
            then[index] = scale * image[index] - then[index]
            same, mixed = same + now[index] ** 2, mixed + now[index] * then[index]
        moments[order], moments[order + 1] = (2 * same - moments[0], 2 * mixed - moments[1]) if order else (same, mixed)


def work_of_product(terms: tuple) -> float:
    """In edges, of which a cloud's own arithmetic is worth a few."""
    return float(terms[1][-1] + 4 * len(terms[1]))


def chebyshev_moments(terms: tuple, start: Vector, centre: float, half_width: float, count: int) -> Array:
    """⟨start|T_m((H − centre)/half_width)|start⟩."""
    moments, vectors = np.zeros(count + count % 2), np.array([start, 0 * start, 0 * start])
    stride = 2 * pace.items_between_pauses(work_of_product(terms))
    for first in range(0, count, stride):
        end = min(first + stride, count)
        _recur(terms, vectors, centre, half_width, moments, first, end)
        pace.spend((end - first) / 2 * work_of_product(terms))
    return moments[:count]
