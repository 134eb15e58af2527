"""The lowest state of a sector.

The engine's Krylov solver works on a Chebyshev polynomial of H that magnifies the bottom of the spectrum. That
needs about as many products with H as plain Lanczos, but only a handful of vectors and little orthogonalisation.
"""

import numpy as np

from ...linalg import descent, lanczos
from ...linalg.chebyshev import Recursion
from ...linalg.operators import Symmetric
from ...linalg.vectors import Vector, add_scaled
from ...runtime.parallel import total
from ..basis.bounds import doubles_range
from ..basis.sector import Sector
from ..product.engines import Engine
from ..resources import KRYLOV, LANCZOS, PRECONDITIONED, Eigensolver
from .progress import Watch

_DEGREE = 12  # even, so that the polynomial is positive below the damped interval
_DENSE_SIZE = 128
_MOST_ROUNDS = 12
# Each aims at a share of the tolerance, since rounding leaves the true residual above the one that it tracks.
_SHARE_OF_DESCENT, _SHARE_OF_LANCZOS = 0.5, 0.7


def _rayleigh(sector: Sector, operator: Symmetric, x: Vector, work: Vector) -> tuple[float, float]:
    """Normalise x, and return its energy and the norm of its residual."""
    sector.normalise(x)
    norm, energy = operator.step(x, work, 1, 0, 0)
    energy /= norm
    add_scaled(work, -energy, x)
    return energy, np.sqrt(sector.dot(work, work))


def _solve_dense(sector: Sector, operator: Symmetric, x: Vector) -> None:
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


def _damping(sector: Sector, dtype: np.dtype) -> Vector:
    """The inverse of what U costs. Without it, the number of steps would grow with U."""
    model = sector.model
    best = doubles_range(model, sector.filling)[0 if model.hubbard_u > 0 else -1]
    costs = np.abs(model.hubbard_u * (sector.basis.doubles() - best)) / (model.half_bandwidth + model.highest_frequency)
    return np.tile((1 / (1 + costs)).astype(dtype), sector.share.rows)


def lowest_state(
    sector: Sector, operator: Symmetric, engine: Engine, x: Vector, goal: float, solver: Eigensolver, watch: Watch
) -> tuple[float, float]:
    """Turn x into the lowest state. Returns its energy and |Hx − Ex|, which aims at the `goal`. Collective."""
    work, (lower, upper) = np.empty_like(x), sector.bounds
    if sector.size <= _DENSE_SIZE:
        _solve_dense(sector, operator, x)
        return _rayleigh(sector, operator, x, work)
    if solver in KRYLOV and (solver.vectors + 1) * sector.size > engine.largest_array:  # its whole basis is one array
        solver = LANCZOS
    damping = _damping(sector, x.dtype) if solver == PRECONDITIONED else None
    centre = half_width = 0.0

    def polynomial(vector: Vector, result: Vector) -> None:
        if watch.line_due and engine.keeps_best:
            watch.report(*_rayleigh(sector, operator, x, work))
        result[:] = vector
        recursion = Recursion(operator, centre, half_width, result, work)
        for _ in range(_DEGREE):
            watch.between_products()
            recursion.advance()
        sector.project(result)

    for round_ in range(_MOST_ROUNDS):
        energy, residual = _rayleigh(sector, operator, x, work)
        watch.report(energy, residual, 2 if solver == LANCZOS else 1)
        if residual <= goal or upper == lower:
            return energy, residual
        if solver == LANCZOS:
            lanczos.improve(operator, x, work, _SHARE_OF_LANCZOS * goal, energy, watch)
        elif solver not in KRYLOV:
            descent.improve(operator, x, work, _SHARE_OF_DESCENT * goal, energy, watch, damping)
        else:  # any energy of a trial state lies above the lowest level, which therefore is never damped
            cut = energy + (upper - lower) * (1.5 / _DEGREE) ** 2
            top = max(upper, cut + 0.1 * (upper - lower))
            centre, half_width = (top + cut) / 2, (top - cut) / 2
            far = residual > 0.1 * (upper - lower)  # then the cut is too high to be efficient for long
            tolerance = 1e-1 if far else 2 * goal / (upper - lower) / (1 + round_)
            engine.dominant(sector, polynomial, x, tolerance, solver.vectors)
        sector.project(x)
    return _rayleigh(sector, operator, x, work)
