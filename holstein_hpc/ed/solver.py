"""A whole ED calculation, stage by stage."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..model import Holstein
from ..parallel import Comm
from ..session import Session
from ..settings import EDSettings
from . import counting, ground, reconstruct
from .conductivity import conductivity_moments, frequency_scaling
from .engines import Engine, start_engine
from .planning import FIRST_AUTO_CUTOFF, Planner
from .result import EDResult
from .spectra import frequency_moments, summed_moments
from .state import GroundState
from .workspace import Workspace

log = logging.getLogger(__name__)

LARGE_TRUNCATION_ERROR = 1e-4  # in units of the hopping or of ω0, whichever is larger


def solve(model: Holstein, electrons: int, max_phonons: int | str, *, comm: Comm = None, **options: Any) -> EDResult:
    """The ground state and its spectra A⁺(k,ω), A⁻(k,ω). The options are the other keys of [ed]. Collective.

    A⁺(k,ω) = Σ_l |⟨l|c†_k|0⟩|² δ(ω − E_l + E0) and A⁻(k,ω) = Σ_l |⟨l|c_k|0⟩|² δ(ω + E_l − E0).
    """
    result = calculate(model, EDSettings(electrons, max_phonons, **options), Session(comm))
    for warning in result.warnings:
        log.warning(warning)
    return result


def plan(model: Holstein, settings: EDSettings, ranks: int, memory: float) -> Planner:
    """For the job's cutoff, or for the first one that "auto" tries."""
    settings.check_against(model)
    cutoff = FIRST_AUTO_CUTOFF if settings.max_phonons == "auto" else int(settings.max_phonons)
    return Planner(model, settings, cutoff, ranks, memory)


def _workspace(planner: Planner, session: Session, engine: Engine) -> Workspace:
    settings = planner.settings
    largest = max([settings.electrons, *planner.neighbours * (settings.moments > 0)], key=planner.reals)
    entries = planner.matrix_entries(largest) if settings.operator == "assembled" else 0
    group_size = session.comm.size // planner.for_eigenstates(planner.sectors).groups
    engine.check_size(planner.reals(largest), entries / group_size)
    return Workspace(planner.model, settings, session, engine, planner)


def _truncation_error(work: Workspace, found: ground.Search) -> float:
    uncoupled = work.model.g == 0 or work.settings.electrons in (0, work.model.sites)
    if uncoupled and work.settings.momentum == "all":
        return 0.0
    return ground.truncation_error(found.lowest, ground.energy_resolution(work))


def _find_ground_level(work: Workspace) -> tuple[Workspace, ground.Search]:
    """Search at the job's cutoff; with "auto", at ever higher ones while that is needed and fits."""
    session, settings = work.session, work.settings
    while True:
        found = ground.search(work)
        if settings.max_phonons != "auto" or _truncation_error(work, found) <= settings.tolerance:
            return work, found
        larger = Planner(work.model, settings, work.basis.max_phonons + 2, session.comm.size, session.memory)
        if larger.bytes_per_rank > session.memory:
            return work, found
        found.held.clear()
        work = _workspace(larger, session, work.engine)


def _warnings(work: Workspace, error: float) -> list[str]:
    model, settings, cutoff = work.model, work.settings, work.basis.max_phonons
    warnings = []
    automatic = settings.max_phonons == "auto"
    remedy = "Memory ended the search for a cutoff: use more nodes." if automatic else "Raise ed.max_phonons."
    if np.isnan(error):
        warnings.append(f"The truncation error is unknown: the energy does not yet converge at M = {cutoff}. {remedy}")
    elif error > (settings.tolerance if automatic else LARGE_TRUNCATION_ERROR * max(model.hopping, model.omega0)):
        warnings.append(
            f"The truncation error is large: at M = {cutoff} the energy is about {error:.1e} too high. {remedy}"
        )
    if model.hopping == 0 and counting.necklaces(model.sites, settings.electrons) > 1:
        warnings.append(
            "At hopping = 0 all site patterns are degenerate. The energies are right, but n(k) and the spectra "
            "belong to one arbitrary ground state of each sector."
        )
    return warnings


def _energies(work: Workspace, found: ground.Search) -> EDResult:
    model, cutoff = work.model, work.basis.max_phonons
    error = _truncation_error(work, found)
    dimensions = [counting.sector_dimension(model, work.settings.electrons, cutoff, j) for j in range(model.sites)]
    return EDResult(
        energy=float(found.lowest[-1]),
        truncation_error=error,
        max_phonons=cutoff,
        energy_by_momentum=found.energies[:, -1],
        dimension_by_momentum=np.array(dimensions),
        ground_momenta=np.sort(np.concatenate(list(found.winners.values()))),
        cutoffs=np.array(found.cutoffs),
        energy_by_cutoff=found.lowest,
        warnings=_warnings(work, error),
    )


def _with_observables(result: EDResult, work: Workspace, states: dict[GroundState, list[int]]) -> EDResult:
    model, degeneracy = work.model, len(result.ground_momenta)
    occupation, distribution = np.zeros(model.sites), np.zeros(result.max_phonons + 1)
    for state, sectors in states.items():
        measured = state.observables()
        images = [measured["occupation"], measured["occupation"][model.opposite_momenta()]]
        occupation += sum(images[: len(sectors)]) / degeneracy
        distribution += len(sectors) * measured["phonon_distribution"] / degeneracy
    selected = work.settings.selected("k", model)
    return replace(
        result,
        kinetic_energy=float(model.dispersion() @ occupation / model.sites),
        phonon_distribution=distribution,
        k=model.momenta()[selected, 0],
        weight_plus=1 - occupation[selected],
        weight_minus=occupation[selected],
    )


def _with_spectra(result: EDResult, work: Workspace, states: dict[GroundState, list[int]]) -> EDResult:
    degeneracy = len(result.ground_momenta)
    summed = np.sum([summed_moments(state, sectors) for state, sectors in states.items()], axis=0)
    result = replace(result, moments=frequency_moments(work, summed / degeneracy, result.energy))
    if work.settings.conductivity and result.kinetic_energy is not None:
        each = [len(sectors) * conductivity_moments(state, result.energy) for state, sectors in states.items()]
        scaling = frequency_scaling(work, result.energy)
        optical, _ = reconstruct.conductivity(
            np.sum(each, axis=0) / degeneracy, *scaling, result.kinetic_energy, "jackson"
        )
        result = replace(result, conductivity=optical)
    return reconstruct.reconstruct(result, work.settings.reconstruction, work.session.comm)


def calculate(model: Holstein, settings: EDSettings, session: Session) -> EDResult:
    """Collective."""
    planner = plan(model, settings, session.comm.size, session.memory)
    planner.require_fit()
    engine = start_engine(settings.engine, session.comm)
    log.info("ED engine: %s; %s operator; %d rank(s)", engine.description, settings.operator, session.comm.size)
    work = _workspace(planner, session, engine)
    with threadpool_limits(1):
        work.compile_kernels()
        work, found = _find_ground_level(work)
        result = _energies(work, found)
        session.publish(result)
        states = {GroundState(work, j, found.held.pop(j, None)): sectors for j, sectors in found.winners.items()}
        result = _with_observables(result, work, states)
        if settings.moments:
            session.publish(result)
            result = _with_spectra(result, work, states)
    return result
