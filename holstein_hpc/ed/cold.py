"""A whole calculation at zero temperature, stage by stage."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..model import Hamiltonian
from ..runtime.records import as_stored
from ..runtime.session import Session
from .basis import counting
from .basis.accuracy import energy_resolution
from .basis.counting import Filling
from .ground import doubts
from .ground.neighbours import neighbour_energies
from .ground.search import Search, search
from .ground.state import GroundState, ground_states
from .ground.truncation import Truncation, judge
from .ground.workspace import Workspace
from .product.engines import Engine
from .resources import Planner, first_cutoff
from .result import EDResult
from .settings import MOST_PHONONS, EDSettings
from .spectra import reconstruct, response
from .spectra.conductivity import conductivity_moments, frequency_scaling
from .spectra.photoemission import spectral_moments


def _judged(work: Workspace, filling: Filling, energies: Any, searched: list[int]) -> Truncation:
    model, cutoff = work.model, work.basis.max_phonons
    at_bottom = sum(filling) == 1 and 0 in searched and not any(model.torus.twist) and model.has_nodeless_polaron
    return judge(
        model, filling, cutoff, energies, energy_resolution(model), at_bottom or len(searched) == model.torus.cells
    )


def _own_truncation(work: Workspace, found: Search) -> Truncation:
    searched = work.settings.selected("momentum", work.model)
    if len(searched) == work.model.torus.cells and counting.is_uncoupled(work.model, work.filling):
        return Truncation(0.0)
    return _judged(work, work.filling, found.lowest, searched)


def _truncations(work: Workspace, own: Truncation) -> dict[Filling, Truncation]:
    """By electron number, for every sector that the result rests on. Collective."""
    found = {work.filling: own}
    for filling, energies in (neighbour_energies(work) if work.settings.moments else {}).items():
        found[filling] = _judged(work, filling, energies, [counting.free_sector(work.model, filling)])
    return found


def _next_planner(work: Workspace, truncations: list[Truncation]) -> Planner | None:
    """For "auto", that of the next cutoff to try; None if the tolerance is met or memory has ended."""
    settings, cutoff = work.settings, work.basis.max_phonons
    if settings.max_phonons != "auto" or all(one.error <= settings.energy_tolerance(work.model) for one in truncations):
        return None
    needed = max([cutoff + max(2, 2 * (cutoff // 30)), *(one.missed.cutoff for one in truncations if one.missed)])
    return work.planner.fitting_at(min(needed, MOST_PHONONS)) if cutoff < MOST_PHONONS else None


def _find_ground_level(work: Workspace) -> tuple[Workspace, Search, dict[Filling, Truncation]]:
    """Search at the job's cutoff; with "auto", at ever higher ones while that is needed and fits."""
    while True:
        found = search(work)
        own = work.session.comm.bcast(_own_truncation(work, found))
        if (larger := _next_planner(work, [own])) is None:
            truncations = work.session.comm.bcast(_truncations(work, own))
            if (larger := _next_planner(work, list(truncations.values()))) is None:
                return work, found, truncations
        found.held.clear()
        work = Workspace.start(larger, work.session, work.engine)


def _energies(work: Workspace, found: Search, truncations: dict[Filling, Truncation]) -> EDResult:
    model, cutoff = work.model, work.basis.max_phonons
    dimensions = [counting.sector_dimension(model, work.filling, cutoff, j) for j in range(model.torus.cells)]
    return EDResult(
        energy=float(found.lowest[-1]),
        truncation_error=float(np.max([one.error for one in truncations.values()])),
        energy_truncation_error=truncations[work.filling].error,
        max_phonons=cutoff,
        energy_by_momentum=found.energies[:, -1],
        dimension_by_momentum=np.array(dimensions),
        ground_momenta=np.sort(np.concatenate(list(found.winners.values()))),
        precision=work.planner.precision.name,
        cutoffs=np.array(found.cutoffs),
        energy_by_cutoff=found.lowest,
        solver_error=found.error,
        sector_momenta=as_stored(counting.total_momenta(model, work.filling)),
        warnings=doubts.energy_warnings(work, found, truncations),
    )


def _with_observables(
    result: EDResult, work: Workspace, states: dict[GroundState, list[int]]
) -> tuple[EDResult, float]:
    """Also returns the sum rule of the conductivity."""
    model, measured = work.model, [(state.observables(), sectors) for state, sectors in states.items()]
    degeneracy, selected = sum(map(len, states.values())), work.settings.selected("k", model)
    occupation = np.zeros(len(model.momenta()))
    for one, sectors in measured:
        occupation += sum([one.occupation, one.occupation[model.opposite_momenta()]][: len(sectors)]) / degeneracy

    def mean(name: str) -> Any:
        return sum(len(sectors) * getattr(one, name) for one, sectors in measured) / degeneracy

    kinetic_energy, optical_sum = mean("kinetic_energy"), mean("optical_sum")
    if np.isnan(kinetic_energy):  # from the checkpoint of an earlier release, and so of a ring
        kinetic_energy = model.spins * model.dispersion() @ occupation / model.volume
        optical_sum = -np.pi / 2 * kinetic_energy
    result = replace(
        result,
        degeneracy=degeneracy,
        kinetic_energy=float(kinetic_energy),
        double_occupancy=mean("double_occupancy") if model.spinful else None,
        phonon_distribution=mean("phonon_distribution"),
        k=as_stored(model.momenta()[selected]),
        weight_plus=1 - occupation[selected],
        weight_minus=occupation[selected],
    )
    return result, float(optical_sum)


def _with_spectra(
    result: EDResult, work: Workspace, states: dict[GroundState, list[int]], optical_sum: float
) -> EDResult:
    degeneracy, comm = sum(map(len, states.values())), work.session.comm
    result = replace(result, moments=spectral_moments(work, states, result.energy))
    if work.settings.conductivity:
        each = [len(sectors) * conductivity_moments(state, result.energy) for state, sectors in states.items()]
        scaling = frequency_scaling(work, result.energy)
        optical, _ = reconstruct.conductivity(np.sum(each, axis=0) / degeneracy, *scaling, optical_sum, "jackson")
        result = replace(result, conductivity=optical)
    if work.settings.response:
        each = [response.response_moments(state, sectors, result.energy) for state, sectors in states.items()]
        q, scaling = as_stored(work.model.bulk.torus.wavevectors), response.frequency_scaling(work, result.energy)
        neutral, _ = reconstruct.response(q, np.sum(each, axis=0) / degeneracy, *scaling, "jackson", comm)
        result = replace(result, response=neutral)
    return reconstruct.reconstruct(result, work.settings.reconstruction, comm)


def calculate(model: Hamiltonian, settings: EDSettings, session: Session, engine: Engine) -> EDResult:
    """Collective."""
    planner = Planner(model, settings, first_cutoff(settings), session.comm.size, session.memory)
    work = Workspace.start(planner, session, engine)
    work.compile_kernels()
    work, found, truncations = _find_ground_level(work)
    result = _energies(work, found, truncations)
    session.publish(result)
    states: dict[GroundState, list[int]] = {}
    for j, sectors in found.winners.items():
        level, complete = ground_states(work, j, found.held.pop(j, None), result.energy)
        states |= dict.fromkeys(level, sectors)
        if not complete and doubts.INCOMPLETE_LEVEL not in result.warnings:
            result = replace(result, warnings=[*result.warnings, doubts.INCOMPLETE_LEVEL])
    result, optical_sum = _with_observables(result, work, states)
    if settings.moments:
        session.publish(result)
        result = _with_spectra(result, work, states, optical_sum)
    return result
