"""The Hamiltonian on a basis of clouds, its lowest state, and Chebyshev moments.

A vector holds the amplitude of each stored cloud, and the mirror image has the complex conjugate. Scalar products
are therefore real, and count a cloud as often as it has copies.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..runtime.compiled import helper, inlined, kernel
from ..runtime.records import Array
from .clouds import FIRST_HOP, LOWER, MISSING, RAISE

Vector = NDArray[np.complex128]


@inlined
def _real_dot(left: complex, right: complex) -> float:
    return left.real * right.real + left.imag * right.imag


@inlined
def _linked(x: Vector, link: int) -> complex:
    """Without a branch: whether a link is missing or mirrored cannot be predicted."""
    value, present = x[np.uint64(max(link, 0) >> 1)], np.float64(link != MISSING)
    return complex(present * value.real, present * (1 - 2 * (link & 1)) * value.imag)


@inlined
def _row(terms: tuple, x: Vector, cloud: int, shift: float) -> complex:
    """Of (H − shift)·x. A hop along the first axis carries e^{±ik}."""
    links, counts, roots, omega0, hop, hopping = terms
    here = counts[cloud, 0]
    real = (omega0 * counts[cloud, 1] - shift) * x[cloud]
    real += roots[np.uint64(here + 1)] * _linked(x, links[cloud, RAISE]) + roots[np.uint64(here)] * _linked(
        x, links[cloud, LOWER]
    )
    for link in range(FIRST_HOP + 2, links.shape[1]):
        real -= hopping * _linked(x, links[cloud, link])
    return real + hop * _linked(x, links[cloud, FIRST_HOP]) + hop.conjugate() * _linked(x, links[cloud, FIRST_HOP + 1])


@helper
def _restart(terms: tuple, x: Vector, product: Vector, shift: float) -> float:
    """Normalise x, put (H − shift)·x into `product`, and return its expectation."""
    counts, norm, energy = terms[1], 0.0, 0.0
    for cloud in range(len(x)):
        norm += counts[cloud, 2] * _real_dot(x[cloud], x[cloud])
    for cloud in range(len(x)):
        x[cloud] *= 1 / math.sqrt(norm)
    for cloud in range(len(x)):
        product[cloud] = _row(terms, x, cloud, shift)
        energy += counts[cloud, 2] * _real_dot(x[cloud], product[cloud])
    return energy


@kernel
def minimise(terms: tuple, x: Vector, shift: float, goal: float, most_steps: int) -> tuple[float, float]:
    """Lower the energy of x by conjugate gradients, until its squared residual is below `goal`.

    Returns the energy above `shift`, which should be close so that little is lost to rounding, and that square.
    """
    counts, omega0 = terms[1], terms[3]
    product, direction, turned = np.empty_like(x), np.zeros_like(x), np.empty_like(x)
    energy = _restart(terms, x, product, shift)
    softening = 1 / (omega0 * np.arange(counts[:, 1].max() + 1) + abs(shift + energy) + omega0)  # 1/(diagonal − E)
    stay, go, previous, squared = 1.0, 0.0, np.inf, np.inf
    for step in range(most_steps + 1):
        squared = weighted = 0.0
        for cloud in range(len(x)):
            x[cloud] = stay * x[cloud] + go * direction[cloud]
            product[cloud] = stay * product[cloud] + (go * turned[cloud] if step else 0j)
            residual = product[cloud] - energy * x[cloud]
            size = counts[cloud, 2] * _real_dot(residual, residual)
            squared, weighted = squared + size, weighted + size * softening[np.uint64(counts[cloud, 1])]
        if squared <= goal or step == most_steps:
            break
        memory, previous, overlap, length = weighted / previous, weighted, 0.0, 0.0
        for cloud in range(len(x)):
            new = memory * direction[cloud] - softening[np.uint64(counts[cloud, 1])] * (
                product[cloud] - energy * x[cloud]
            )
            direction[cloud] = new
            overlap += counts[cloud, 2] * _real_dot(x[cloud], new)
            length += counts[cloud, 2] * _real_dot(new, new)
        slope = curvature = 0.0
        for cloud in range(len(x)):
            turned[cloud] = _row(terms, direction, cloud, shift)
            slope += counts[cloud, 2] * _real_dot(direction[cloud], product[cloud] - energy * x[cloud])
            curvature += counts[cloud, 2] * _real_dot(direction[cloud], turned[cloud])
        # The lowest state in the plane of x and the part of the direction that is orthogonal to it.
        across = length - overlap**2
        if not across > 0:
            break
        gap, mixing = (curvature - energy * length - 2 * overlap * slope) / across, slope / math.sqrt(across)
        angle = -math.atan2(2 * mixing, gap) / 2
        energy += math.sin(angle) ** 2 * gap + math.sin(2 * angle) * mixing
        go = math.sin(angle) / math.sqrt(across)
        stay = math.cos(angle) - go * overlap
    return _restart(terms, x, product, shift), squared


@kernel
def chebyshev_moments(terms: tuple, centre: float, half_width: float, count: int) -> Array:
    """⟨0|T_m((H − centre)/half_width)|0⟩ of the bare electron, which is cloud 0. Two come from each product."""
    counts, moments = terms[1], np.zeros(count + count % 2)
    latest, previous = np.zeros(len(counts), np.complex128), np.zeros(len(counts), np.complex128)
    latest[0] = 1
    for order in range(0, count, 2):
        same = mixed = 0.0
        for cloud in range(len(counts)):
            previous[cloud] = (2 if order else 1) / half_width * _row(terms, latest, cloud, centre) - previous[cloud]
            same += counts[cloud, 2] * _real_dot(latest[cloud], latest[cloud])
            mixed += counts[cloud, 2] * _real_dot(latest[cloud], previous[cloud])
        moments[order], moments[order + 1] = (2 * same - moments[0], 2 * mixed - moments[1]) if order else (same, mixed)
        latest, previous = previous, latest
    return moments[:count]
