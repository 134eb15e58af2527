"""Chebyshev moments of a vector."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...linalg.chebyshev import Recursion
from ...linalg.vectors import Vector
from ...model import Hamiltonian
from ..basis.sector import Sector
from ..ground.workspace import Workspace

MARGIN = 1.02


def scaling_of(model: Hamiltonian, ends: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """The centre and half width that map every one of these intervals into (−1, 1)."""
    lower, upper = min(low for low, _ in ends), max(high for _, high in ends)
    return (upper + lower) / 2, MARGIN * max(upper - lower, model.highest_frequency + model.half_bandwidth) / 2


def chebyshev_moments(
    work: Workspace, sector: Sector, start: Vector, centre: float, half_width: float, name: str, unit: float = 1.0
) -> NDArray[np.float64]:
    """μ_m = ⟨v|T_m((H − centre)/half_width)|v⟩, two from each product. Overwrites `start`. Collective.

    If they grow, because a level lies outside the interval, they are all NaN.
    """
    session, comm, count = work.session, sector.comm, work.settings.moments
    moments: list[float] = []
    latest, previous = start, np.empty_like(start)
    saved = session.load(name, comm)
    if saved and (vectors := session.load_vectors(name, comm, sector.offset, sector.local_size, start.dtype)):
        moments, latest[:], previous = list(saved["moments"]), vectors["latest"], vectors["previous"]
        session.advance(len(moments) * sector.width, comm)
        del vectors
    elif sector.dot(start, start) < 1e-28 * unit**2:  # mere rounding, for an operator of size `unit`
        moments = [0.0] * count
        session.advance(count * sector.width, comm)
    with work.operator(sector, start.dtype) as operator:
        recursion = Recursion(operator, centre, half_width, latest, previous, len(moments) // 2)
        while len(moments) < count:
            recursion.extend(moments)
            if not moments[-2] <= moments[0] * (1 + 1e-3):
                moments = [np.nan] * count
            session.advance(2 * sector.width, comm)
            if session.save_due(comm):
                both = {"latest": recursion.latest, "previous": recursion.previous}
                session.save(name, {"moments": moments}, comm, both, sector.offset)
                session.stop_if_asked()
    session.save(name, {"moments": moments}, comm)
    return np.array(moments[:count])


def finished_moments(work: Workspace, name: str) -> NDArray[np.float64] | None:
    """From the checkpoint, if all are there. Collective on all ranks."""
    saved, count = work.session.load(name, work.session.comm), work.settings.moments
    return saved["moments"][:count] if saved and len(saved["moments"]) >= count else None
