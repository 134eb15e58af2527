"""The lowest state on a basis, or the lowest few.

Conjugate gradients cannot leave the symmetry of their start, and hardly leave its band if another mixes weakly with
it. So where bands compete, several states are found together, by LOBPCG.
"""

from typing import Any

import numpy as np

from ..linalg.lobpcg import lowest_states
from ..runtime.records import Array
from . import pace
from .algebra import Vector, minimise, multiply, work_of_product
from .basis import Basis

_FEWEST_STEPS = 40  # between two pauses, each of which costs the gradients their memory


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
    energies, states = lowest_states(images_of, rows, softening, squared_residual, most_steps)
    return energies, states.view(complex)
