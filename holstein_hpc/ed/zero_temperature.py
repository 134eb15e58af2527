"""ED at zero temperature, stage by stage: the energies, the ground states, A(k,ω), and then σ, S and B.

With max_phonons = "auto", the cutoff rises until first the energies and then the spectral functions have converged.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..model import Hamiltonian
from ..runtime import advice
from ..runtime.diagnostics import WarningKind
from ..runtime.records import Array, as_stored
from ..runtime.refinement import Stop, refine
from ..runtime.session import Session
from .basis import accuracy, counting
from .basis.counting import Filling
from .ground.cutoffs import next_planner, truncation_warnings
from .ground.search import Search, neighbour_energies, search
from .ground.state import GroundState, LowerState, Measured, ground_states
from .ground.truncation import Criterion, Truncation, all_met, energy_truncation
from .ground.workspace import Workspace
from .product.engines import Engine
from .resources import Planner, first_cutoff
from .result import EDResult, Moments
from .settings import EDSettings
from .spectra import reconstruct
from .spectra.conductivity import conductivity_interval, conductivity_moments
from .spectra.errors import (
    SATURATED,
    SPECTRA,
    moments_to_compare,
    spectrum_truncation,
    truncation_from_above,
    truncation_from_worst,
)
from .spectra.response import response_interval, response_moments
from .spectra.spectral_function import spectral_moments

_MOST_COMPARED = 4096  # moments. Comparing them costs the square of their number.
_QUICK_SPECTRA = 2e8  # reals times moments times spectra, which take no more than seconds
_SEARCH_SUFFICES = 10  # the search's residual moves observables this much less than `allowed_residual` assumes, or more
_LARGE_SOLVER_ERROR = 10 * accuracy.ENERGY_ACCURACY

_ROUGH_ENERGIES = WarningKind("The eigensolver reached only")
_NO_HOPPING = WarningKind("all site patterns are degenerate")
_CLOSE_SECTORS = WarningKind("too close to tell them apart")
_INCOMPLETE_MULTIPLET = WarningKind("more ground states than were averaged")(
    "A sector may hold more ground states than were averaged: they are too many, or memory ended the search. The "
    "energies are right, but n(k) and the spectra may lack the symmetry of the lattice. A small twist lifts most "
    "degeneracies."
)

States = dict[GroundState, list[int]]  # each with the sectors that it stands for


def _truncation(work: Workspace, filling: Filling, energies: Array, searched: list[int]) -> Truncation:
    model, is_whole = work.model, len(searched) == work.model.supercell.cells
    if is_whole and counting.is_uncoupled(model, filling):
        return Truncation(0.0)
    at_bottom = sum(filling) == 1 and 0 in searched and not any(model.supercell.twist) and model.has_nodeless_polaron
    truncation = energy_truncation(
        work.basis, filling, energies, accuracy.energy_resolution(model), at_bottom or is_whole
    )
    return work.session.comm.bcast(truncation)


def _search_at(work: Workspace) -> tuple[Search, list[Criterion]]:
    """Find the energies at one cutoff. Those that the spectra use wait until the ground state is content with it."""
    model, settings, found = work.model, work.settings, search(work)
    tolerances = settings.tolerances(model)
    own = _truncation(work, work.filling, found.lowest, settings.selected("momentum", model))
    criteria = [Criterion("the energy", own, tolerances.energy)]
    if settings.moments and isinstance(next_planner(work.planner, criteria, found.outermost), Stop):
        for filling, energies in neighbour_energies(work).items():
            quantity = f"the energy of {counting.described(filling)} electron(s), which the spectra use,"
            truncation = _truncation(work, filling, energies, [counting.free_sector(model, filling)])
            criteria.append(Criterion(quantity, truncation, tolerances.neighbours))
    return found, criteria


def _next_workspace(work: Workspace, criteria: list[Criterion], occupations: Array | None = None) -> Workspace | Stop:
    planner = next_planner(work.planner, criteria, occupations)
    return planner if isinstance(planner, Stop) else Workspace.start(planner, work.session, work.engine)


def _converged_search(first: Workspace) -> tuple[Workspace, Search, list[Criterion]]:
    """Search at this cutoff; with "auto", at ever higher ones while an energy needs that and they fit. Collective."""

    def higher(work: Workspace, outcome: tuple[Search, list[Criterion]]) -> Workspace | Stop:
        found, criteria = outcome
        return _next_workspace(work, criteria, found.outermost if len(criteria) == 1 else None)

    refined = refine(first, _search_at, is_met=lambda outcome: all_met(outcome[1]), finer=higher)
    return refined.step, *refined.outcome


def _has_arbitrary_state(work: Workspace) -> bool:
    return not work.model.hopping and counting.necklaces(work.model.supercell, work.filling) > 1


def _accuracy_warnings(work: Workspace, found: Search) -> list[str]:
    model, warnings = work.model, list[str]()
    if found.error > _LARGE_SOLVER_ERROR * model.energy_scale + 1e-14 * abs(found.lowest[-1]):
        hint: advice.Hint | str = "The scales of the model lie too far apart for more."
        if work.planner.precision.search == np.float32:
            hint = advice.change("Set", "ed.precision", "double", afresh=True)
        finding = f"The eigensolver reached only an accuracy of {found.error:.1e} in the energies."
        warnings.append(_ROUGH_ENERGIES(finding, hint))
    window = accuracy.degeneracy_window(model, work.filling)
    blur = max(10 * accuracy.energy_resolution(model), found.error)
    close = np.count_nonzero(found.energies[:, -1] <= found.lowest[-1] + window + found.error)
    if _has_arbitrary_state(work):
        finding = (
            "At hopping = 0 all site patterns are degenerate. The energies are right, but n(k) and the spectra "
            "belong to one arbitrary ground state of each sector."
        )
        warnings.append(_NO_HOPPING(finding))
    elif (
        model.hopping
        and close > min(map(len, found.ground_sectors.values()))
        and accuracy.narrowest_band(model) < 100 * blur
    ):
        finding = (
            f"{close} sectors lie within {blur:.0e} of the lowest, which is too close to tell them apart. The "
            "energies are right, but n(k) and the spectra need not be those of the true ground state."
        )
        warnings.append(_CLOSE_SECTORS(finding))
    return warnings


def _energies(work: Workspace, found: Search, criteria: list[Criterion]) -> EDResult:
    model, basis = work.model, work.basis
    return EDResult(
        energy=float(found.lowest[-1]),
        truncation_error=float(np.max([criterion.truncation.error for criterion in criteria])),
        energy_truncation_error=criteria[0].truncation.error,
        max_phonons=basis.max_phonons,
        phonon_weights=np.array(basis.weights) if basis.weights else None,
        weighted_cutoff=basis.limit if basis.weights else None,
        energy_by_momentum=found.energies[:, -1],
        dimension_by_momentum=np.array([basis.dimension(work.filling, j) for j in range(model.supercell.cells)]),
        ground_momenta=np.sort(np.concatenate(list(found.ground_sectors.values()))),
        precision=work.planner.precision.name,
        cutoffs=np.array(found.cutoffs),
        energy_by_cutoff=found.lowest,
        solver_error=found.error,
        sector_momenta=as_stored(counting.total_momenta(model, work.filling)),
        warnings=truncation_warnings(work.planner, criteria) + _accuracy_warnings(work, found),
    )


def _ground_multiplet(work: Workspace, found: Search) -> tuple[States, bool]:
    """Return all degenerate ground states, and whether none is missing. Collective."""
    states, complete = States(), True
    for j, sectors in found.ground_sectors.items():
        held, energy = found.held.pop(j, None), float(found.lowest[-1])
        multiplet, is_whole = ground_states(work, j, held, energy, found.energies[j])
        states, complete = states | dict.fromkeys(multiplet, sectors), complete and is_whole
    return states, complete


def _spectra_take_long(planner: Planner) -> bool:
    return max(map(planner.reals, planner.fillings)) * planner.settings.moments * planner.spectra > _QUICK_SPECTRA


def _moments_above(work: Workspace, settings: EDSettings) -> Moments | None:
    """Return A(k,ω) with two more phonons, if that takes no more than seconds. Collective."""
    own = Planner(work.model, settings, work.basis.limit, work.planner.ranks, work.planner.memory)
    planner = own.fitting_at(work.basis.limit + 2)
    if not planner or _spectra_take_long(planner):
        return None
    above = Workspace.start(planner, work.session, work.engine)
    found = search(above)
    states, complete = _ground_multiplet(above, found)
    return spectral_moments(above, states, float(found.lowest[-1])) if complete else None


def _moments_below(work: Workspace, found: Search, states: States, settings: EDSettings, index: int) -> Moments:
    """Return A(k,ω) at one of the search's lower cutoffs, from what that holds of the ground states. Collective."""
    below, energy = work.below(found.cutoffs[index], settings), found.energies[list(found.ground_sectors), index].min()
    if work.planner.economises:
        below = replace(below, planner=below.planner.content_with(energy - found.lowest[-1]))
    lowered = States()
    for state, sectors in states.items():
        earlier = [other for other in lowered if other.momentum == state.momentum]
        if len(earlier) < below.basis.dimension(work.filling, state.momentum):
            lowered[LowerState(below, state, earlier)] = sectors
    return spectral_moments(below, lowered, float(energy))


def _spectrum_error(
    work: Workspace, found: Search, states: States, known: dict[int, Moments]
) -> tuple[Truncation, Array]:
    """Compare A(k,ω) with that of the same sectors at the lower cutoffs, which join the `known` ones. Collective."""
    planner, cutoff = work.planner, work.basis.limit
    if all(counting.is_uncoupled(work.model, filling) for filling in planner.fillings):
        return Truncation(0.0), np.zeros(len(known[cutoff].plus))
    settings = replace(
        work.settings, moments=min(work.settings.moments, _MOST_COMPARED), conductivity=False, response=False
    )
    resolution, comm = np.pi * known[cutoff].half_width / settings.moments, work.session.comm
    has_states = np.isfinite(found.energies[list(found.ground_sectors), :-1]).all(axis=0)
    fewer = replace(settings, moments=moments_to_compare(settings.moments, cutoff))

    def at_middle(rows: list[int]) -> Moments:
        momenta = [settings.selected("k", work.model)[row] for row in rows]
        return _moments_below(work, found, states, replace(fewer, k=momenta), 1)

    # With "auto", the next cutoff needs these spectra at every k.
    if has_states.sum() == 2 and settings.max_phonons != "auto" and _spectra_take_long(planner):
        lowest = _moments_below(work, found, states, fewer, 0)
        truncation, by_k = truncation_from_worst(lowest, at_middle, known[cutoff], resolution, comm)
        return truncation if truncation.error <= SATURATED else replace(truncation, ratio=np.nan), by_k
    for index in np.flatnonzero(has_states):
        if found.cutoffs[index] not in known:
            known[found.cutoffs[index]] = _moments_below(work, found, states, settings, int(index))
    by_cutoff = [known[lower] for lower in found.cutoffs if lower in known]
    truncation, by_k = comm.bcast(spectrum_truncation(by_cutoff, resolution, is_thermal=False))
    if truncation.error <= SATURATED or len(by_cutoff) < 3 or settings.max_phonons == "auto":
        return truncation, by_k
    # A level high in the band needs a certain number of phonons, and then converges at once. Lower cutoffs cannot tell.
    if above := _moments_above(work, settings):
        return comm.bcast(truncation_from_above([*by_cutoff, above], resolution)) or (truncation, by_k)
    return replace(truncation, ratio=np.nan), by_k


def _averaged(work: Workspace, states: States) -> Measured:
    """Average the expectation values over the ground states. The mirror image of a state has n(−k)."""
    measured = [(state.observables(), len(sectors)) for state, sectors in states.items()]
    degeneracy, occupation = sum(copies for _, copies in measured), np.zeros(len(work.model.momenta()))
    for values, copies in measured:
        mirrored = values.occupation[work.model.opposite_momenta()] if copies > 1 else 0
        occupation += (values.occupation + mirrored) / degeneracy
    means: dict[str, Any] = {
        name: sum(copies * getattr(values, name) for values, copies in measured) / degeneracy
        for name in vars(measured[0][0])
    }
    return replace(Measured(**means), occupation=occupation)


def _with_observables(result: EDResult, work: Workspace, states: States) -> EDResult:
    model, mean, selected = work.model, _averaged(work, states), work.settings.selected("k", work.model)
    return replace(
        result,
        degeneracy=sum(map(len, states.values())),
        kinetic_energy=float(mean.kinetic_energy),
        double_occupancy=mean.double_occupancy if model.spinful else None,
        phonon_distribution=mean.phonon_distribution,
        k=as_stored(model.momenta()[selected]),
        weight_plus=1 - mean.occupation[selected],
        weight_minus=mean.occupation[selected],
    )


class _Solution(NamedTuple):
    """This is all that decides whether a cutoff is high enough."""

    work: Workspace
    states: States
    criteria: list[Criterion]
    result: EDResult


def _with_thresholds(result: EDResult, work: Workspace) -> EDResult:
    """Add ±[E(N ± 1) − E(N)], since a heavy polaron's pole is too faint for the moments to show where A begins."""
    lowest = [(0, 0.0), *((sum(filling), energies[-1]) for filling, energies in work.neighbour_energies.items())]

    def threshold(change: int) -> float | None:
        solved = [energy for electrons, energy in lowest if electrons == sum(work.filling) + change]
        return change * float(min(solved) - result.energy) if solved else None

    return replace(result, addition_threshold=threshold(1), removal_threshold=threshold(-1))


def _as_good_as_its_cutoff(work: Workspace, found: Search, truncation: Truncation) -> Workspace:
    """Spare a large ground state the digits that its truncation error would make meaningless."""
    if not work.planner.spares_digits or len(found.lowest) < 2:
        return work
    error = np.nan_to_num(np.fmin(truncation.error, found.lowest[-2] - found.lowest[-1]))
    return replace(work, planner=work.planner.content_with(_SEARCH_SUFFICES * float(error)))


def _solve_from(first: Workspace, spectra: dict[int, Moments]) -> _Solution:
    """Solve at the first cutoff whose energies converge, and add its A(k,ω) to the `spectra` by cutoff. Collective."""
    work, found, criteria = _converged_search(first)
    result = _energies(work, found, criteria)
    work.session.publish(result)
    work = _as_good_as_its_cutoff(work, found, criteria[0].truncation)
    states, complete = _ground_multiplet(work, found)
    incomplete = [] if complete else [_INCOMPLETE_MULTIPLET]
    result = _with_observables(replace(result, warnings=result.warnings + incomplete), work, states)
    if not work.settings.moments:
        return _Solution(work, states, criteria, result)
    work.session.publish(result)
    spectra[work.basis.limit] = moments = spectral_moments(work, states, result.energy)
    if complete and not _has_arbitrary_state(work):
        truncation, by_k = _spectrum_error(work, found, states, spectra)
        criteria.append(Criterion(SPECTRA, truncation, work.settings.tolerances(work.model).weight, is_bound=False))
    else:  # another cutoff would pick other states
        by_k = np.full(len(moments.plus), np.nan)
    warnings = truncation_warnings(work.planner, criteria) + _accuracy_warnings(work, found) + incomplete
    result = replace(result, moments=moments, spectrum_error=by_k, warnings=warnings)
    return _Solution(work, states, criteria, _with_thresholds(result, work))


def _with_neutral_spectra(result: EDResult, work: Workspace, states: States) -> EDResult:
    """Add σ(ω), S(q,ω) and B(q,ω), whose excitations keep the number of electrons. Collective."""
    degeneracy, comm, energy = sum(map(len, states.values())), work.session.comm, result.energy
    if work.settings.conductivity:
        each = [len(sectors) * conductivity_moments(state, energy) for state, sectors in states.items()]
        moments, sum_rule = np.sum(each, axis=0) / degeneracy, float(_averaged(work, states).optical_sum)
        optical, _ = reconstruct.conductivity(moments, *conductivity_interval(work, energy), sum_rule, "jackson")
        result = replace(result, conductivity=optical)
    if work.settings.response:
        each = [response_moments(state, sectors, energy) for state, sectors in states.items()]
        q, moments = as_stored(work.model.bulk.supercell.wavevectors), np.sum(each, axis=0) / degeneracy
        neutral, _ = reconstruct.response(q, moments, *response_interval(work, energy), "jackson", comm)
        result = replace(result, response=neutral)
    return result


def calculate(model: Hamiltonian, settings: EDSettings, session: Session, engine: Engine) -> EDResult:
    """Solve one twist at zero temperature. Collective."""
    planner = Planner(model, settings, first_cutoff(settings), session.comm.size, session.memory)
    first = Workspace.start(planner, session, engine)
    first.compile_kernels()
    if not settings.moments:
        return _solve_from(first, {}).result
    work, states, _, result = refine(
        first,
        functools.partial(_solve_from, spectra={}),
        is_met=lambda solution: all_met(solution.criteria),
        finer=lambda _, solution: _next_workspace(solution.work, solution.criteria),
    ).outcome
    return reconstruct.reconstruct(_with_neutral_spectra(result, work, states), settings.reconstruction, session.comm)
