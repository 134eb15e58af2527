"""The lowest state of a sector.

The engine's Krylov solver works on a Chebyshev polynomial of H that magnifies the bottom of the spectrum. That
needs about as many products with H as plain Lanczos, but only a handful of vectors and little orthogonalisation.
"""

import numpy as np

from ...runtime.parallel import total
from ..basis.vectors import Vector, add_scaled
from ..product.engines import Engine
from ..product.operators import Operator
from ..resources import DESCENT, LANCZOS, PRECONDITIONED
from . import descent, lanczos, preconditioned
from .progress import Watch

_DEGREE = 12  # even, so that the polynomial is positive below the damped interval
_DENSE_SIZE = 128
_MOST_ROUNDS = 12
# Each aims at a share of the tolerance, since rounding leaves the true residual above the one that it tracks.
_OWN_SOLVERS = {
    DESCENT: (descent.improve, 0.5),
    LANCZOS: (lanczos.improve, 0.7),
    PRECONDITIONED: (preconditioned.improve, 0.5),
}


class Deflated:
    """H with some of its states raised out of the way, so that the next one is the lowest."""

    def __init__(self, operator: Operator, states: list[Vector], rise: float) -> None:
        self.sector, self._operator, self._states, self._rise = operator.sector, operator, states, rise

    def step(self, x: Vector, y: Vector, scale: float, shift: float, keep: float) -> tuple[float, float]:
        same, mixed = self._operator.step(x, y, scale, shift, keep)
        for state in self._states:
            overlap = self.sector.dot(state, x)
            add_scaled(y, scale * self._rise * overlap, state)
            mixed += scale * self._rise * overlap**2
        return same, mixed

    def free(self) -> None:
        """The operator belongs to the caller."""


def _rayleigh(operator: Operator, x: Vector, work: Vector) -> tuple[float, float]:
    """Normalise x, and return its energy and the norm of its residual."""
    operator.sector.normalise(x)
    norm, energy = operator.step(x, work, 1, 0, 0)
    energy /= norm
    add_scaled(work, -energy, x)
    return energy, np.sqrt(operator.sector.dot(work, work))


def _solve_dense(operator: Operator, x: Vector) -> None:
    sector = operator.sector
    own = slice(sector.offset, sector.offset + sector.local_size)
    matrix, alive = np.zeros((sector.size, sector.size), x.dtype), np.zeros(sector.size)
    for unit, column in zip(np.eye(sector.size, dtype=x.dtype), matrix, strict=True):
        operator.step(unit[own], column[own], 1, 0, 0)
    alive[own] = 1
    sector.project(alive[own])
    states = total(sector.comm, alive) > 0
    vectors = np.linalg.eigh(total(sector.comm, matrix).astype(float)[np.ix_(states, states)])[1]
    lowest = np.zeros(sector.size)
    lowest[states] = sector.comm.bcast(vectors[:, 0])
    x[:] = lowest[own]


def lowest_state(
    operator: Operator, engine: Engine, x: Vector, goal: float, krylov: int, watch: Watch
) -> tuple[float, float]:
    """Turn x into the lowest state. Returns its energy and |Hx − Ex|, which aims at the `goal`. Collective.

    `krylov` is the size of the engine's basis, or names a solver of our own.
    """
    sector = operator.sector
    if sector.size <= _DENSE_SIZE:
        _solve_dense(operator, x)
        return _rayleigh(operator, x, np.empty_like(x))
    if krylov > DESCENT and (krylov + 1) * sector.size > engine.largest_array:  # its whole basis is one array
        krylov = LANCZOS
    lower, upper = sector.bounds
    work = np.empty_like(x)
    centre = half_width = 0.0

    def polynomial(vector: Vector, result: Vector) -> None:
        if watch.line_due and engine.keeps_best:
            watch.report(*_rayleigh(operator, x, work))
        result[:] = vector
        latest, previous = result, work
        for order in range(_DEGREE):
            watch.between_products()
            operator.step(latest, previous, (2 if order else 1) / half_width, centre, -1 if order else 0)
            latest, previous = previous, latest
        sector.project(result)

    for round_ in range(_MOST_ROUNDS):
        energy, residual = _rayleigh(operator, x, work)
        watch.report(energy, residual, 2 if krylov == LANCZOS else 1)
        if residual <= goal or upper == lower:
            return energy, residual
        if krylov <= DESCENT:
            improve, share = _OWN_SOLVERS[krylov]
            improve(operator, x, work, share * goal, energy, watch)
            sector.project(x)
            continue
        # Any energy of a trial state lies above the lowest level, which therefore is never damped.
        cut = energy + (upper - lower) * (1.5 / _DEGREE) ** 2
        top = max(upper, cut + 0.1 * (upper - lower))
        centre, half_width = (top + cut) / 2, (top - cut) / 2
        far = residual > 0.1 * (upper - lower)  # then the cut is too high to be efficient for long
        engine.dominant(sector, polynomial, x, 1e-1 if far else 2 * goal / (upper - lower) / (1 + round_), krylov)
        sector.project(x)
    return _rayleigh(operator, x, work)
