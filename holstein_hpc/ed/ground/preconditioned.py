"""Locally optimal conjugate gradients with the diagonal of H as a preconditioner, for a U far above all else.

The number of plain steps would grow with U. Here each takes the lowest state in the span of x, its damped residual,
and the last step.
"""

import numpy as np
import scipy.linalg

from ...linalg.vectors import Vector, add_scaled, local_dot, scale
from ...runtime.parallel import total
from ..basis.bounds import doubles_range
from ..product.operators import Operator
from .progress import Watch

_MOST_STEPS = 300


def improve(operator: Operator, x: Vector, image: Vector, residual: float, energy: float, watch: Watch) -> None:
    """Move the normalised x, with `image` = (H − energy)x, downhill until about that residual. Collective."""
    sector, model = operator.sector, operator.sector.model
    possible = doubles_range(model, sector.filling)
    costs = abs(model.hubbard_u) * np.abs(sector.basis.doubles() - possible[0 if model.hubbard_u > 0 else -1])
    damping = (1 / (costs + model.half_bandwidth + model.highest_frequency)).astype(x.dtype)
    vectors, images, gain = [x, np.empty_like(x)], [image, np.empty_like(x)], 0.0
    for _ in range(_MOST_STEPS):
        search = vectors[1]
        search[:] = image
        add_scaled(search, -gain, x)
        reached = np.sqrt(sector.dot(search, search))
        watch.report(energy + gain, reached)
        if sector.comm.bcast(reached <= residual):
            return
        sector.rows_of(search)[:] *= damping
        add_scaled(search, -sector.dot(x, search), x)
        sector.normalise(search)
        operator.step(search, images[1], 1, energy, 0)
        pairs = [[[local_dot(left, right) for right in side] for left in vectors] for side in (images, vectors)]
        matrix, overlaps = total(sector.comm, pairs)
        if np.linalg.eigvalsh(overlaps)[0] < 1e-6:  # the last step adds nothing new; the caller starts afresh
            return
        levels, mixtures = sector.comm.bcast(scipy.linalg.eigh(matrix, overlaps, lower=False))
        gain, (stay, *onward) = levels[0], mixtures[:, 0].tolist()
        for side in (vectors, images):
            if len(side) == 2:
                side.append(np.zeros_like(x))
            add_scaled(side[2], onward[0], side[1], onward[-1])
            add_scaled(side[0], 1, side[2], stay)
        length = float(np.sqrt(sector.dot(vectors[2], vectors[2]))) or 1.0
        scale(vectors[2], 1 / length)
        scale(images[2], 1 / length)
        watch.between_products()
