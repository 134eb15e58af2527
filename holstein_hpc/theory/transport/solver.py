"""The conductivity of a job, by Kubo's bubble or by Boltzmann's equation."""

import logging
import math
from dataclasses import replace

from threadpoolctl import threadpool_limits

from ...greens.bands import Bands
from ...model import Hamiltonian
from ...observables import Conductivity
from ...runtime.session import Session
from ..long_range.screening import pocket
from ..result import TheoryResult
from ..settings import TheorySettings
from . import boltzmann, diagnostics, planning, polaron
from .real_axis import RealAxis
from .states import Scatterer

log = logging.getLogger(__name__)

_FROZEN_OUT = 5  # ω0/T, from which on hardly a phonon is left to scatter
_CELL_ERRORS = (1e-7, 1e-5)  # the least and the most; between them it is a thousandth of the tolerance
_COARSER = 8  # cell errors of the grid that tells the error


def _bare_level(model: Hamiltonian, settings: TheorySettings, result: TheoryResult) -> float | None:
    if settings.density is None:
        return result.bare_mu
    return Bands.of(model.unit_cell).level_at(settings.density / model.spins, settings.beta)


def _of_bubble(model: Hamiltonian, settings: TheorySettings, result: TheoryResult) -> Conductivity:
    level, filling, beta = _bare_level(model, settings, result), None, planning.beta_of_bubble(model, settings)
    if settings.method != "migdal" and result.mu is not None:
        level, filling = result.mu - result.hartree, settings.density and settings.density / model.spins
    cell_error = min(max(settings.goal / 1000, _CELL_ERRORS[0]), _CELL_ERRORS[1])
    theory = RealAxis(model, settings.method, beta, settings.has_fermi_sea, filling, level or 0.0, cell_error)
    rough = replace(theory, cell_error=_COARSER * cell_error).solve()
    sigma = theory.solve(rough)
    if not (beta or settings.has_fermi_sea):
        return polaron.absorption(sigma)
    bubble, change = sigma.bubble(), 0.0
    if bubble.dc < math.inf:
        change = abs(rough.bubble().sigma_at_zero - bubble.dc) + sigma.residual * bubble.dc
    return bubble.conductivity(change)


def _with_mobility(optical: Conductivity, model: Hamiltonian, density: float | None) -> Conductivity:
    """Add σ(0)/n where it has its unit, and n is the electrons of the lowest band or the holes of the highest."""
    if not (density and optical.dc and model.units.energy and model.units.lattice_constant):
        return optical
    count, _, is_outermost = pocket(model, density)
    if not (count and is_outermost):
        return optical
    sites = model.orbitals / count  # for each carrier
    return replace(optical, **model.units.mobility_fields(sites * optical.dc, sites * (optical.dc_error or 0.0)))


def with_conductivity(
    model: Hamiltonian, settings: TheorySettings, result: TheoryResult, session: Session
) -> TheoryResult:
    """Add σ(ω) with its warnings, if the job asks for it. Collective."""
    if not settings.conductivity:
        return result
    if session.comm.rank == 0:
        log.info("Theory: the conductivity")
    notes = result.notes
    if settings.beta and settings.beta * model.highest_frequency > _FROZEN_OUT:
        notes = [*notes, diagnostics.ONLY_PHONONS]
    with threadpool_limits(1):
        if planning.takes_bubble(model, settings):
            optical = _of_bubble(model, settings, result)
        else:
            screening = (result.density or 0.0) * (settings.screening == "carriers")
            coupled = [branch for branch in model.oscillators if branch.g]
            scatterers = [Scatterer(model, branch, screening, settings.screening_damping) for branch in coupled]
            level, notes = _bare_level(model, settings, result), [*notes, diagnostics.LOWEST_ORDER]
            optical = boltzmann.conductivity(model, scatterers, settings.beta, level, settings.goal, session)
    optical = _with_mobility(optical, model, result.density)
    warnings = result.warnings + diagnostics.of(optical, settings.beta)
    return replace(result, conductivity=optical, notes=notes, warnings=warnings)
