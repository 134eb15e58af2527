"""Lanczos with two work vectors, for when the basis of a Krylov solver does not fit into memory.

A first pass finds the tridiagonal matrix. A second rebuilds the same vectors to add up the lowest state.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from .basis.sector import Vector
from .product.operators import Operator, add_scaled

_MOST_STEPS = 200


def _recursion(operator: Operator, latest: Vector, previous: Vector) -> Iterator[tuple[Vector, float, float, float]]:
    """Yields each Lanczos vector, its norm, and its diagonal and next off-diagonal entry. Collective."""
    norm, keep = 1.0, 0.0
    while True:
        diagonal = operator.step(latest, previous, 1 / norm, 0, keep)[1] / norm
        add_scaled(previous, -diagonal / norm, latest)
        coupling = np.sqrt(operator.sector.dot(previous, previous))
        yield latest, norm, diagonal, coupling
        latest, previous, norm, keep = previous, latest, coupling, -coupling / norm


def improve(operator: Operator, x: Vector, work: Vector, residual: float, between_products: Callable[[], None]) -> None:
    """Move the normalised x towards the lowest state, until about that residual. Collective."""
    start = x.copy()
    diagonals: list[float] = []
    couplings: list[float] = []
    for _, _, diagonal, coupling in _recursion(operator, start, work):
        diagonals.append(diagonal)
        state = scipy.linalg.eigh_tridiagonal(diagonals, couplings, select="i", select_range=(0, 0))[1][:, 0]
        couplings.append(coupling)
        if operator.sector.comm.bcast(abs(state[-1]) * coupling <= residual) or len(state) == _MOST_STEPS:
            break
        between_products()
    start[:] = x
    for step, (amplitude, (vector, norm, _, _)) in enumerate(
        zip(state, _recursion(operator, start, work), strict=False)
    ):
        if step:
            add_scaled(x, amplitude / norm, vector)
        else:
            x *= amplitude
        between_products()
