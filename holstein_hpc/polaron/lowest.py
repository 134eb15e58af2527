"""The lowest state on a basis, or the lowest few.

Conjugate gradients cannot leave the symmetry of their start, and hardly leave its band if another mixes weakly with
it. So where bands compete, several states are found together, by LOBPCG.
"""

from typing import Any

import numpy as np

from ..runtime.records import Array
from . import pace
from .algebra import Vector, minimise, multiply, work_of_product
from .basis import Basis

_FEWEST_STEPS = 40  # between two pauses, each of which costs the gradients their memory
_DEPENDENT = 1e-10  # the squared norm that a direction must keep beside the others
_ROUGH = 0.01  # the residual of a higher state, over its distance from the lowest


def lower(terms: tuple, x: Vector, shift: float, squared_residual: float, most_steps: int) -> float:
    """Improve x in place. Returns its energy above the `shift`."""
    work = work_of_product(terms)
    while True:
        allowed = min(most_steps, pace.items_between_pauses(work, _FEWEST_STEPS))
        energy, squared, steps = minimise(terms, x, shift, squared_residual, allowed)
        pace.spend((steps + 2) * work)
        most_steps -= steps
        if steps < allowed or squared <= squared_residual or not most_steps:
            return energy


def _orthonormal(rows: Any, known: Any) -> Any:
    """Those that span the `rows` beside the orthonormal `known` ones."""
    for _ in range(2):
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        rows = rows - (rows @ known.conj().T) @ known
        squares, mixtures = np.linalg.eigh(rows @ rows.conj().T)
        kept = squares > _DEPENDENT
        rows = (mixtures[:, kept] / np.sqrt(squares[kept])).conj().T @ rows
    return rows


def lowest_few(
    basis: Basis, k: Array, starts: Vector, shift: float, squared_residual: float, most_steps: int
) -> tuple[Array, Vector]:
    """The ascending energies above the `shift`, and their states. There are as many as independent `starts`."""
    terms, kind = basis.terms(k), float if basis.has_mirror else complex  # with a mirror, H is linear only over reals
    softening = np.repeat(1 / (np.abs(terms[0] - shift) + terms[5]), 2 if basis.has_mirror else 1)

    def images_of(rows: Any) -> Any:
        products = np.empty_like(rows, order="C")
        multiply(terms, np.ascontiguousarray(rows).view(complex), shift, products.view(complex))
        pace.spend(4 * len(rows) * work_of_product(terms))
        return products

    rows = np.where(basis.is_real, starts.real, starts).astype(complex, order="C").view(kind)
    span = _orthonormal(rows, rows[:0])
    count, images = len(span), images_of(span)
    for step in range(most_steps + 1):
        energies, mixtures = np.linalg.eigh(span.conj() @ images.T)
        energies, best = energies[:count], mixtures[:, :count].T
        last_step = _orthonormal(best * (np.arange(len(span)) >= count), best)
        span, images = (np.vstack([best, last_step]) @ vectors for vectors in (span, images))
        residuals = images[:count] - energies[:, None] * span[:count]
        allowed = np.maximum(squared_residual, (_ROUGH * (energies - energies[0])) ** 2)
        unsettled = np.linalg.norm(residuals, axis=1) ** 2 > allowed
        search = _orthonormal(softening * residuals[unsettled], span)
        if not len(search) or step == most_steps:
            break
        span, images = np.vstack([span, search]), np.vstack([images, images_of(search)])
    return energies, span[:count].copy().view(complex)
