"""Conjugate gradients on the energy ⟨x|H|x⟩/⟨x|x⟩, with three work vectors and a preconditioner.

They take about as many products as Lanczos, but improve the state as they go, and so need no second pass. Each step
takes the lowest state in the plane of x and a direction. `improve` runs the three parts of a step on ranks and threads.
A kernel whose vectors are too short for that can call them itself.

With a diagonal preconditioner, the direction follows Polak and Ribière. Otherwise the preconditioner is top − H, for a
`top` above all levels. That halves the steps for two products in each (Johnson, Micchelli and Paul, SIAM J. Numer.
Anal. 20, 362 (1983)), and so halves the passes over the vectors, for which the cores share the memory's bandwidth.
"""

import math
from typing import Any

import numpy as np

from ..runtime import threads
from ..runtime.compiled import helper, kernel
from ..runtime.parallel import total
from .operators import Symmetric, Watcher
from .vectors import Vector, add_scaled, zeros

_MOST_STEPS = 400
_PARALLEL = 0.9  # a direction this close to x is made of rounding, which a step would magnify; the caller starts anew
_MOST_TURNED = 0.5  # radians by which x moves before the direction of Fletcher and Reeves is forgotten, lest it jam


@helper
def lowest_in_plane(descent: float, length: float, along: float, curvature: float) -> tuple[float, float, float]:
    """Return the factors of x and of the direction d in the lowest state of their plane, and the change of energy.

    With the gradient g = (H − E)x, the arguments are −g·d, d·d, x·d and d·(H − E)d.
    """
    # In x and the unit vector across it, H − E is [[0, slope], [slope, rise]].
    across = math.sqrt(max(length - along**2, 1e-12 * length, 1e-300))
    slope, rise = -descent / across, (curvature + 2 * along * descent) / across**2
    angle = math.atan2(-2 * slope, rise) / 2
    add = math.sin(angle) / across
    return math.cos(angle) - add * along, add, slope * math.tan(angle)


@helper
def move(x: Vector, gradient: Vector, direction: Vector, image: Vector, damping: Any, factors: Any) -> tuple[Any, ...]:
    """Update x and g in one pass. `image` is (H − E + offset)d, and the `factors` end with that offset.

    It returns g·g, and the damped g times the new g and times the old one.
    """
    keep, add, change, offset = factors[0], factors[1], factors[2], factors[3]
    squared = damped = overlap = 0.0
    for index in range(len(x)):
        old = gradient[index]
        x[index] = moved = keep * x[index] + add * direction[index]
        gradient[index] = new = keep * old + add * (image[index] - offset * direction[index]) - change * moved
        weighted = np.float64(new) if damping is None else np.float64(new) * damping[index]
        squared, damped, overlap = squared + np.float64(new) * new, damped + weighted * new, overlap + weighted * old
    return squared, damped, overlap


@helper
def turn(x: Vector, gradient: Vector, direction: Vector, damping: Vector, memory: float) -> tuple[float, float]:
    """Set d ← memory·d − damping·g, and return −g·d and x·d."""
    descent = along = 0.0
    for index in range(len(x)):
        direction[index] = new = memory * direction[index] - damping[index] * gradient[index]
        descent, along = descent - np.float64(new) * gradient[index], along + np.float64(new) * x[index]
    return descent, along


def _in_parts(operator: Symmetric, part_of_step: Any, vectors: tuple[Any, ...], last: Any) -> Any:
    """Run a part of a step on all threads and ranks, and add up the sums that it returns. Collective."""
    precision, is_damped = vectors[0].dtype.name, vectors[-1] is not None
    compiled = kernel(part_of_step.py_func, precision if is_damped else f"{precision}_plain")

    def on_part(part: slice) -> Any:
        return compiled(*(None if vector is None else vector[part] for vector in vectors), last)

    return total(operator.comm, np.sum(threads.in_parts(on_part, len(vectors[0])), axis=0))


def improve(
    operator: Symmetric,
    x: Vector,
    gradient: Vector,
    residual: float,
    energy: float,
    monitor: Watcher,
    preconditioner: Vector | float,
) -> None:
    """Move the normalised x, with `gradient` = (H − energy)x, downhill until about that residual. Collective.

    The `preconditioner` is a diagonal, or else the `top`.
    """
    direction, image = zeros(len(x), x.dtype), zeros(len(x), x.dtype)
    damping = preconditioner if isinstance(preconditioner, np.ndarray) else None
    vectors = x, gradient, direction, image, damping
    memory = along = turned = 0.0
    damped = math.inf if damping is None else _in_parts(operator, move, vectors, np.array([1, 0, 0, 0], x.dtype))[1]
    for _ in range(_MOST_STEPS):
        if damping is None:
            # d ← memory·d − (top − H)g. Since g is orthogonal to x and to the last d, −g·d and x·d need no pass.
            squared, descent = operator.step(gradient, image, -1, float(preconditioner), 0)
            memory, turned = (descent / damped, turned) if turned < _MOST_TURNED else (0.0, 0.0)
            add_scaled(direction, -1, image, memory)
            damped, along = descent, memory * along + squared
            monitor.between_products()
        else:
            descent, along = _in_parts(operator, turn, (x, gradient, direction, damping), memory)
        length, curvature = operator.step(direction, image, 1, energy, 0)
        if memory and operator.comm.bcast(along**2 > _PARALLEL * length):
            return
        keep, add, change = lowest_in_plane.py_func(descent, length, along, curvature)
        squared, new, overlap = _in_parts(operator, move, vectors, np.array([keep, add, change, 0], x.dtype))
        energy, along, turned = energy + change, keep * along + add * length, turned + abs(add) * math.sqrt(length)
        monitor.report(energy, math.sqrt(squared))
        if operator.comm.bcast(squared <= residual**2):
            return
        if damping is not None:
            memory, damped = max(new - overlap, 0) / damped, new
        monitor.between_products()
