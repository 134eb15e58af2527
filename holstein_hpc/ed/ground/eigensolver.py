"""The lowest eigenstate of a sector.

The engine's Krylov solver works on a Chebyshev polynomial of H that magnifies the bottom of the spectrum. That
needs about as many products with H as plain Lanczos, but only a handful of vectors and little orthogonalisation.
"""

import logging
import math
import time
from collections.abc import Callable

import numpy as np

from ...linalg import descent, lanczos
from ...linalg.chebyshev import Recursion
from ...linalg.operators import Symmetric
from ...linalg.vectors import Vector, add_scaled
from ...runtime.parallel import total
from ...runtime.progress import duration_text
from ..basis.bounds import doubles_range, uniform_mode_shift
from ..basis.sector import Sector
from ..product.engines import Engine
from ..resources import KRYLOV, LANCZOS, PRECONDITIONED, Eigensolver

log = logging.getLogger(__name__)

_DEGREE = 12  # even, so that the polynomial is positive below the damped interval
_DENSE_SIZE = 128
_MOST_ROUNDS = 12
# Each aims at a fraction of the goal, since rounding leaves the true residual above the one that it tracks.
# In double the descent refines states for observables, which feel most the low levels that it leaves to the last.
_DESCENT_FRACTION, _LANCZOS_FRACTION = {"float32": 0.5, "float64": 0.2}, 0.7
_TOP_MARGIN = 0.02  # of the width. Levels close to the root of the preconditioner would converge slowly.
_REALS_BETWEEN_LINES = 5e9  # multiplied on each rank: some twenty seconds. It is a count, so that all ranks agree.


class Monitor:
    """Between the products of a long eigensolve, a monitor saves checkpoints and logs the progress."""

    def __init__(
        self,
        sector: Sector,
        checkpoint: Callable[[], None],
        reached: Callable[[float], None],
        goal: float,
        fall: float = 0.0,
    ) -> None:
        """`reached` takes the fraction that is done. The `goal` of the residual is at least `fall` times the first."""
        self._fall = fall
        self._sector, self._checkpoint, self.goal, self._reached = sector, checkpoint, goal, reached
        self._reals, self._done, self._first = 0.0, 0.0, (0.0, math.nan)

    def between_products(self) -> None:
        """Count the work, and save if that is due. Collective."""
        self._reals += self._sector.size / self._sector.comm.size
        self._checkpoint()

    @property
    def line_due(self) -> bool:
        return self._reals > _REALS_BETWEEN_LINES

    def report(self, energy: float, residual: float, passes: int = 1) -> None:
        """The residual falls about exponentially. With two `passes`, all the products are done once more."""
        if math.isnan(self._first[1]):
            self._first, self.goal = (time.monotonic(), residual), max(self.goal, self._fall * residual)
        first, done = self._first[1], 0.0
        if max(residual, self.goal) < first:
            done = math.log(first / max(residual, self.goal)) / math.log(first / self.goal) / passes
        self._done = max(self._done, done)
        self._reached(self._done)
        if not self.line_due:
            return
        self._reals, elapsed = 0.0, time.monotonic() - self._first[0]
        left = f", about {duration_text(elapsed / done - elapsed)} left" if done else ""
        sector = self._sector
        energy += uniform_mode_shift(sector.model, sector.filling)
        log.info("  %s: energy %.10g, residual %.0e of %.0e%s", sector.phonons.basis, energy, residual, self.goal, left)


def _rayleigh(sector: Sector, operator: Symmetric, x: Vector, work: Vector) -> tuple[float, float]:
    """Normalise x, and return E = ⟨x|H|x⟩ and the residual |Hx − Ex|."""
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
    """Return the preconditioner 1/(1 + |U·ΔD|/scale) for ΔD costly double occupancies. It keeps a large U cheap."""
    model = sector.model
    best = doubles_range(model, sector.filling)[0 if model.hubbard_u > 0 else -1]
    costs = np.abs(model.hubbard_u * (sector.basis.doubles() - best)) / (model.half_bandwidth + model.highest_frequency)
    return np.tile((1 / (1 + costs)).astype(dtype), sector.local.rows)


def lowest_state(
    sector: Sector, operator: Symmetric, engine: Engine, x: Vector, solver: Eigensolver, monitor: Monitor
) -> tuple[float, float]:
    """Turn x into the lowest state, as far as the monitor asks, and return its energy and |Hx − Ex|. Collective."""
    work, (lower, upper) = np.empty_like(x), sector.bounds
    if sector.size <= _DENSE_SIZE:
        _solve_dense(sector, operator, x)
        return _rayleigh(sector, operator, x, work)
    if solver in KRYLOV and (solver.vectors + 1) * sector.size > engine.largest_array:  # its whole basis is one array
        solver = LANCZOS
    damping = _damping(sector, x.dtype) if solver == PRECONDITIONED else None
    centre = half_width = 0.0

    def polynomial(vector: Vector, result: Vector) -> None:
        if monitor.line_due and engine.keeps_best:
            monitor.report(*_rayleigh(sector, operator, x, work))
        result[:] = vector
        recursion = Recursion(operator, centre, half_width, result, work)
        for _ in range(_DEGREE):
            monitor.between_products()
            recursion.advance()
        sector.project(result)

    for round_ in range(_MOST_ROUNDS):
        energy, residual = _rayleigh(sector, operator, x, work)
        monitor.report(energy, residual, 2 if solver == LANCZOS else 1)
        if residual <= (goal := monitor.goal) or upper == lower:
            return energy, residual
        if solver == LANCZOS:
            lanczos.improve(operator, x, work, _LANCZOS_FRACTION * goal, energy, monitor)
        elif solver not in KRYLOV:
            # Deflation lifts the known levels, which lie below `energy`, by at most half the width.
            top = max(upper, energy + (upper - lower) / 2) + _TOP_MARGIN * (upper - lower)
            preconditioner = top if damping is None else damping
            descent.improve(operator, x, work, _DESCENT_FRACTION[x.dtype.name] * goal, energy, monitor, preconditioner)
        else:  # any energy of a trial state lies above the lowest level, which therefore is never damped
            cut = energy + (upper - lower) * (1.5 / _DEGREE) ** 2
            top = max(upper, cut + 0.1 * (upper - lower))
            centre, half_width = (top + cut) / 2, (top - cut) / 2
            far = residual > 0.1 * (upper - lower)  # then the cut is too high to be efficient for long
            tolerance = 1e-1 if far else 2 * goal / (upper - lower) / (1 + round_)
            engine.dominant(sector, polynomial, x, tolerance, solver.vectors)
        sector.project(x)
    return _rayleigh(sector, operator, x, work)
