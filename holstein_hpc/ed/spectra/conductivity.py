"""Moments of the regular optical conductivity, σ_reg(ω) = (π/V) Σ_l |⟨l|J|0⟩|² δ(ω − E_l + E0)/ω.

The sum leaves out every ground state. Each pole is divided by its own frequency *before* it is broadened. Dividing
the broadened spectrum would turn the kernel's tail into a peak at ω = 0.
"""

import numpy as np
from numpy.typing import NDArray

from ...linalg.vectors import Vector, add_scaled
from ...runtime.parallel import split
from ..basis.accuracy import level_spacing
from ..basis.bounds import spectral_bounds, uniform_mode_shift
from ..basis.sector import PhononSpace, Sector
from ..basis.terms import bond_operator
from ..ground.state import GroundState, spanning
from ..ground.workspace import Workspace
from ..product.operators import applied
from .moments import chebyshev_moments, finished_moments, scaling_of

_MOST_ITERATIONS = 20_000


def _leave_level(sector: Sector, vector: Vector, level: list[Vector]) -> None:
    for state in level:
        add_scaled(vector, -sector.dot(state, vector), state)


def _excited_current(sector: Sector, ground: Vector, level: list[Vector]) -> Vector:
    """J|0⟩ without its part along the ground states of its sector. J reaches no other sector. Collective."""
    excited = applied(sector, bond_operator(sector, 1j * sector.model.unit_cell.spans[:, 0]), ground)
    _leave_level(sector, excited, level)
    return excited


def _inverse_moment(
    work: Workspace, sector: Sector, ground: Vector, level: list[Vector], energy: float, name: str
) -> float:
    """⟨v|(H − E0)⁻¹|v⟩ for the excited current v, by conjugate gradients. Collective."""
    session, comm = work.session, sector.comm
    saved = session.load(name, comm) or {"value": 0.0, "finished": False}
    if saved["finished"]:
        return float(saved["value"])
    vectors = dict(session.load_vectors(name, comm, sector.offset, sector.local_size))
    if not vectors:
        saved["value"] = 0.0
        vectors["residual"] = _excited_current(sector, ground, level)
        vectors["direction"] = vectors["residual"].copy()
    value, residual, direction = float(saved["value"]), vectors["residual"], vectors["direction"]
    product, norm = np.empty_like(ground), sector.dot(residual, residual)
    goal = 1e-13 * work.model.energy_scale * min(work.model.energy_scale, 100 * level_spacing(work.model))
    with work.operator(sector) as operator:
        for _ in range(_MOST_ITERATIONS):
            if norm <= goal:
                break
            length = norm / operator.step(direction, product, 1, energy, 0)[1]
            value += length * norm
            add_scaled(residual, -length, product)
            _leave_level(sector, residual, level)
            previous, norm = norm, sector.dot(residual, residual)
            add_scaled(direction, 1, residual, norm / previous)
            if session.save_due(comm):
                session.save(name, {"value": value, "finished": False}, comm, vectors, sector.offset)
                session.stop_if_asked()
        else:
            raise RuntimeError("The current reaches a state too close to the ground state to divide by ω.")
    session.save(name, {"value": value, "finished": True}, comm)
    return value


def frequency_scaling(work: Workspace, energy: float) -> tuple[float, float]:
    """The centre and half width of the moments, in ω = E − E0."""
    centre, half_width = scaling_of(work.model, [spectral_bounds(work.model, work.filling, work.basis.max_phonons)])
    return centre + uniform_mode_shift(work.model, work.filling) - energy, half_width


def conductivity_moments(state: GroundState, energy: float) -> NDArray[np.float64]:
    """ν_m = ∫ dω σ_reg(ω) T_m(x), with x = (ω − centre)/half_width. Collective.

    They follow from ν_0 and the moments μ_m of ω σ_reg, because 2x T_m = T_m+1 + T_m−1.
    """
    work, session = state.work, state.work.session
    centre, half_width = frequency_scaling(work, energy)
    energy -= uniform_mode_shift(work.model, work.filling)
    label = state.label if len(state.level) == 1 else f"{state.label}-of-{len(state.level)}"
    names = work.entry("current", label), work.entry("resolvent", label)
    moments, saved = finished_moments(work, names[0]), session.load(names[1], session.comm)
    inverse = saved["value"] if saved else 0.0
    if moments is None:
        for member in state.level:
            member.ensure_converged()
        with split(session.comm, work.planner.for_eigenstates(1, np.float64).groups) as (index, group):
            sector = state.sector_on(PhononSpace(work.basis, group))
            level = spanning(state.level, sector, index == 0, np.float64)
            with session.phase("Optical conductivity", sector.width * work.settings.moments):
                if level:
                    ground = level[state.level.index(state)]
                    inverse = _inverse_moment(work, sector, ground, level, energy, names[1])
                    excited = _excited_current(sector, ground, level)
                    moments = chebyshev_moments(
                        work, sector, excited, centre + energy, half_width, names[0], work.model.energy_scale
                    )
        moments, inverse = session.comm.bcast((moments, inverse))
    divided = [inverse, (moments[0] - centre * inverse) / half_width]
    for moment in moments[1:-1]:
        divided.append(2 * (moment - centre * divided[-1]) / half_width - divided[-2])
    return np.pi / work.model.volume * np.array(divided)
