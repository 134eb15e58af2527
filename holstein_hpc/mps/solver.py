"""A whole calculation with matrix-product states: the ground state and the spectra, refined to the tolerance."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..model import Hamiltonian
from ..model.double_counting import with_counterterm
from ..observables import Response
from ..runtime.records import Array, as_stored
from ..runtime.refinement import Stop, refine
from ..runtime.session import Session
from ..runtime.tasks import TaskMap
from . import diagnostics, mobility, planning
from .accuracy import Accuracy, at_level, cutoffs_of, first_for_spectra, likely_stage, schedule_for
from .chain import Chain, chain_of, opened
from .dynamics import fourier, spectra
from .dynamics.correlations import Sizes, electron_correlators, response_correlators
from .dynamics.current import Current, Optical
from .dynamics.spectra import Component, Refinable, Wanted
from .ground import initial_states, observables, search
from .ground.search import Search
from .result import MPSResult
from .settings import MPSSettings
from .tensors.state import State
from .tensors.tebd import Pause

log = logging.getLogger(__name__)


def has_negative_gap(result: MPSResult) -> bool:
    return (result.charge_gap or 0) < -(result.charge_gap_error or 0)


def _least_gap(result: MPSResult) -> float:
    return (result.charge_gap or 0) - (result.charge_gap_error or 0)


def _difference(name: str, searches: list[Search], weights: list[float]) -> dict[str, float]:
    """Return Σ weight·E and its error. All energies are those of one stage, since their errors then largely cancel."""
    stage = min(len(filled.lowest) for filled in searches) - 1
    energies = np.array([[ground.energy for ground in filled.lowest[: stage + 1]] for filled in searches])
    *_, coarser, value = weights @ energies
    error = abs(value - coarser) + np.abs(weights) @ [filled.unsettled(stage) for filled in searches]
    return {name: float(value), f"{name}_error": float(error)}


class Calculation:
    """The calculation of an `opened` model with completed settings.

    At finite temperature the thermofield vacuum stands for the ground state.
    """

    def __init__(self, model: Hamiltonian, settings: MPSSettings, session: Session) -> None:
        self.model, self.settings, self.session = model, settings, session
        self.tolerance = float(settings.tolerance or 0)
        self.schedule = schedule_for(settings, model, cutoffs_of(session))
        self.chain = chain_of(model, settings, self.schedule[0])
        self.filling = settings.filling(model)[: self.chain.model.spins]
        self.search = Search(self.chain, self.filling, self.schedule)
        self.neighbours: list[Search] = []  # with one electron of each spin more, and fewer
        self.thresholds: list[Search] = []  # with one electron more, and one fewer
        self.is_fixed = settings.bond_dimension != "auto"
        self.spectra = self._components() if settings.wants_photoemission else []  # first A, and then each response
        self.optical = None
        if settings.conductivity:
            transform = fourier.FourierTransform.of(model, settings, 0.0, is_optical=True)
            self.optical = Optical(Current(self.chain, self.filling), transform)
        # The errors within each of these groups add up, and must meet the tolerance.
        self.groups: list[Sequence[Refinable[Any]]] = [*self.spectra, *([[self.optical]] if self.optical else [])]

    def _components(self) -> list[list[Component]]:
        """Return the components of A(k,ω), and then those of each response."""
        model, electron = self.model, electron_correlators(self.chain, self.filling)
        centre, k = model.first_moment(sum(self.filling) / model.volume).mean(), fourier.fine_momenta(model)
        transform = fourier.FourierTransform.of(model, self.settings, centre)
        found = [[Component(correlator, transform, k, 2 / len(electron)) for correlator in electron]]
        if self.chain.is_half_filled(self.filling):
            found[0][1].addition = electron[0]
        if self.settings.response:  # its frequencies begin a little below 0
            centre = max(np.pi / transform.time[1] - 8 * transform.resolution - model.energy_scale, 0)
            transform = replace(transform, centre=centre)
            every = response_correlators(self.chain, self.filling)
            found += [[Component(correlator, transform, model.supercell.wavevectors)] for correlator in every]
        return found

    def first_ground_states(self) -> None:
        """Compute the first stages, beside the fillings that the gap needs. Collective.

        Unless electrons bind, a negative gap means that our own state is too high. It is then sought again, from those
        of the neighbouring fillings.
        """
        steps = (1, -1) if min(self.filling) > 0 and max(self.filling) < self.model.volume else ()
        is_short = self.model.volume <= initial_states.SHORT  # a long density wave pins their solitons anywhere
        fillings = [tuple(count + step for count in self.filling) for step in steps]
        others, singles = (
            [Search(self.chain, filling, self.schedule, checks_symmetry=is_short) for filling in group]
            for group in (fillings, self._threshold_fillings())
        )
        own, theirs = (min(likely_stage(self.settings, self.model), 2), 1) if self.groups else (2, 2)
        search.advance(self.session, [(self.search, 0)])  # so that the costlier stages of our own run beside theirs
        search.advance(self.session, [(self.search, own), *((other, theirs) for other in others + singles)])
        self.neighbours, self.thresholds = others, singles if len(self.filling) > 1 else others
        if has_negative_gap(self.result()):
            search.from_neighbours(self.session, self.search, others)

    def _threshold_fillings(self) -> list[tuple[int, ...]]:
        """With spin, the spectra need these for their Fermi level. The smallest |S_z| holds every multiplet."""
        if len(self.filling) == 1 or not (self.spectra and 0 < sum(self.filling) < 2 * self.model.volume):
            return []
        fewer, more = sorted(self.filling)
        return [(more, fewer + 1), (more - 1, fewer)]

    def _gap(self) -> dict[str, Any]:
        """Return the gap [E(N + s) + E(N − s) − 2E(N)]/s with s spins, and μ = [E(N + 1) − E(N − 1)]/2."""
        found, spins = dict[str, Any](), self.chain.model.spins
        if self.neighbours:
            found |= _difference("charge_gap", [self.search, *self.neighbours], [-2 / spins, 1 / spins, 1 / spins])
        if self.thresholds:
            found |= _difference("chemical_potential", self.thresholds, [0.5, -0.5])
        return found

    def ground_at(self, accuracy: Accuracy) -> tuple[Chain, State]:
        """Return the chain and the state from which the spectra of a stage start. Collective.

        A ground state that is far better than any spectrum can tell serves the later stages too.
        """
        if self.settings.beta:
            return chain_of(self.model, self.settings, accuracy), self.chain.vacuum(2)
        for stage in range(accuracy.stage + 1):
            search.advance(self.session, [(self.search, stage)])
            error = search.error_of([ground.energy for ground in self.search.lowest[: stage + 1]])
            if stage > 1 and error < (self.settings.resolution or 0) * self.tolerance / 3:
                break
        return self.chain, self.search.lowest[stage].state

    def _following(self, level: float, sizes: Sizes, stride: float = 1.0) -> Accuracy | Stop:
        memory = self.session.memory
        return planning.next_accuracy(self.chain, self.settings, self.schedule, level, sizes, memory, stride)

    def converge_energy(self) -> Stop:
        """Refine the ground state until its energy meets the tolerance and no other state competes. Collective."""

        def error_at(accuracy: Accuracy) -> float:
            search.advance(self.session, [(self.search, accuracy.stage)])
            return self.search.error

        def is_met(error: float) -> bool:
            # States that still compete within a hundredth of the tolerance stay undecided.
            allowed = self.tolerance if len(self.search.competing) == 1 else self.tolerance / 100
            return not self.is_fixed and error <= allowed

        def finer(accuracy: Accuracy, _: float) -> Accuracy | Stop:
            return self._following(accuracy.stage, Sizes.of([self.search.lowest[-1].state]))

        return refine(self.schedule[len(self.search.lowest) - 1], error_at, is_met=is_met, finer=finer).stop

    def converge_spectra(self) -> Stop:
        """Refine the components of the spectra until the L1 error of each meets the tolerance. Collective."""
        stops: set[Stop] = set()  # why single components could not go on

        def unconverged_after(wanted: Wanted) -> list[tuple[Refinable[Any], float]]:
            """Return the components that must go on, each with its stride."""
            spectra.evolve(self.session, self.ground_at, wanted)
            if self.session.comm.rank == 0:
                what = "A(k,ω)" if self.spectra else "σ(ω)"
                log.info("MPS: the L1 error of %s is %.2g", what, spectra.error_of(self.groups[0]).max())
            unconverged = [
                (component, stride)
                for group in self.groups
                for component, stride in zip(
                    group, spectra.strides_for(group, self.tolerance, self.schedule), strict=True
                )
                if stride
            ]
            if unconverged:  # or else the whole result follows at once
                self.session.publish(self.result())
            return unconverged

        def finer(_: Wanted, unconverged: list[tuple[Refinable[Any], float]]) -> Wanted | Stop:
            wanted = []
            for component, stride in unconverged:
                following = self._following(component.accuracies[-1].level, component.sizes, stride)
                if isinstance(following, Stop):
                    stops.add(following)
                    continue
                if component.lacks_partner(following):
                    wanted.append((component, at_level(self.schedule, following.level - 1)))
                wanted.append((component, following))
            return wanted or (Stop.MEMORY if Stop.MEMORY in stops else stops.pop())

        first = first_for_spectra(self.settings, self.model)
        begun = self.schedule[first : None if self.is_fixed else first + 2]
        wanted = [(component, accuracy) for accuracy in begun for group in self.groups for component in group]
        if self.optical and not self.optical.correlator.is_whole:  # Its first stage tells the others when to end.
            spectra.evolve(self.session, self.ground_at, [wanted.pop(len(wanted) // len(begun) - 1)])
        return refine(wanted, unconverged_after, is_met=lambda unconverged: not unconverged, finer=finer).stop

    def changes_from(self, other: "Calculation") -> list[Array]:
        """Return the L1 distance of each spectrum from that of a finished calculation, at its stages. Collective."""
        pairs = [list(zip(*groups, strict=True)) for groups in zip(self.groups, other.groups, strict=True)]
        if wanted := [
            (own, at_level(self.schedule, theirs.accuracies[-1].level)) for group in pairs for own, theirs in group
        ]:
            spectra.evolve(self.session, self.ground_at, wanted)
        return [
            np.sum([own.distance(own.correlations[-1], theirs.correlations[-1]) for own, theirs in group], axis=0)
            for group in pairs
        ]

    def _photoemission(self) -> dict[str, Any]:
        components = self.spectra[0]
        transform, correlator = components[0].transform, components[0].correlator
        return {
            "k": as_stored(components[0].k),
            "omega": transform.omega,
            "a_plus": np.sum([component.spectrum for component in components[0::2]], axis=0),
            "a_minus": np.sum([component.spectrum for component in components[1::2]], axis=0),
            "spectrum_error": spectra.error_of(components),
            "momentum_resolution": transform.momentum_resolution,
            "origins": np.array(correlator.origins),
            "time": transform.time,
            "green_plus": components[0].correlations[-1],
            "green_minus": components[1].correlations[-1],
        }

    def _used(self) -> dict[str, Any]:
        """Return what the finest evolutions used."""
        every = [component for group in self.groups for component in group]
        steps = [part.transform.time[1] / len(part.accuracies[-1].trotter_fractions) for part in every]
        sizes = Sizes.largest(component.sizes for component in every)
        return {
            "resolution": every[0].transform.resolution,
            "time_step": float(min(steps)),
            "bond_dimension": sizes.bond_dimension,
            "phonon_states": sizes.phonon_states,
        }

    def _response(self) -> Response:
        charge, *branches = (group[0] for group in self.spectra[1:])
        by_branch = np.array([component.spectrum for component in branches])
        return Response(
            q=as_stored(charge.k),
            omega=charge.transform.omega,
            charge=charge.spectrum,
            phonon=by_branch[0],
            spectrum_error=np.max([spectra.error_of(group) for group in self.spectra[1:]], axis=0),
            phonon_by_branch=by_branch if len(branches) > 1 else None,
        )

    def result(self) -> MPSResult:
        """Return the result so far, with all that needs no further measurement."""
        ground = self.search.lowest[-1]
        result = MPSResult(
            energy=ground.energy,
            energy_error=self.search.error + self.search.tunnelling_error,
            density=self.search.density,
            bond_dimension=ground.state.bond_dimension,
            phonon_states=max(site.phonon_states for site in ground.state.sites),
            **self._gap(),
        )
        result = MPSResult(beta=self.settings.beta) if self.settings.beta else result
        if not (self.groups and self.groups[0][0].accuracies):
            return result
        conductivity = self.optical.conductivity(_least_gap(result)) if self.optical else None
        result = replace(result, **self._used(), conductivity=conductivity)
        if not self.spectra:
            return result
        return replace(result, **self._photoemission(), response=self._response() if self.spectra[1:] else None)


def _measured(run: Calculation, result: MPSResult) -> MPSResult:
    """Add all that is measured in the final ground state. Collective."""
    chain, ground = run.chain, run.search.lowest[-1]

    def of_ends(groups: list[list[Component]], pause: Pause) -> Array:
        errors = [[component.finite_size_error(ground.state, pause) for component in group] for group in groups]
        return np.max([np.sum(of_group, axis=0) for of_group in errors], axis=0)

    def of_sum_rules(pause: Pause) -> dict[str, Any]:
        norm, first_moment = spectra.sum_rule_misses(chain, ground.state, run.spectra[0], pause)
        return {"norm_miss": norm, "first_moment_miss": first_moment}

    measurements: list[Callable[[Pause], dict[str, Any]]] = []  # Each gives some fields of the result.
    if not run.settings.beta:
        measurements.append(lambda pause: observables.fields(chain, ground, run.filling, pause))
    if run.spectra:
        measurements += [lambda pause: {"finite_size_error": of_ends(run.spectra[:1], pause)}, of_sum_rules]
    if response := result.response:
        measurements.append(
            lambda pause: {"response": replace(response, finite_size_error=of_ends(run.spectra[1:], pause))}
        )
    tasks = TaskMap[Callable[[Pause], dict[str, Any]], dict[str, Any]](run.session, measurements)
    for fields in tasks.run("MPS: measurements", lambda measure, task: measure(task.look_for_stop)):
        result = replace(result, **fields)
    return result


def _with_cap_error(run: Calculation, result: MPSResult) -> MPSResult:
    """Add to each error the change to a calculation with a lower cap on the phonon states. Collective."""
    settings = replace(run.settings)
    vars(settings)["phonon_states"] = run.schedule[0].with_lower_cap().phonon_states  # a user may not ask for so few
    lower = Calculation(run.model, settings, run.session)
    search.advance(run.session, [(lower.search, len(run.search.lowest) - 1)])
    change = abs(lower.search.lowest[-1].energy - run.search.lowest[-1].energy)
    result = replace(result, energy_error=result.energy_error and result.energy_error + change)
    lower.first_ground_states()
    for name in (name for name in ("charge_gap", "chemical_potential") if getattr(result, name) is not None):
        change = abs(getattr(lower.result(), name) - getattr(result, name))
        result = replace(result, **{f"{name}_error": getattr(result, f"{name}_error") + change})
    changes = lower.changes_from(run)
    if changes and result.spectrum_error is not None:
        result = replace(result, spectrum_error=result.spectrum_error + changes[0])
    if result.response:
        error = result.response.spectrum_error + np.max(changes[1 : len(run.spectra)], axis=0)
        result = replace(result, response=replace(result.response, spectrum_error=error))
    if run.optical and lower.optical:
        result = replace(result, conductivity=run.optical.conductivity(_least_gap(result), lower.optical))
    return result


def _warnings(run: Calculation, result: MPSResult, stop: Stop, cap: str) -> Iterator[str]:
    of_energy = result.energy_error and result.energy_error - run.search.tunnelling_error  # which has its own warning
    errors: dict[str, Any] = {
        "the energy": None if run.groups else of_energy,
        "A(k,ω)": result.spectrum_error,
        "a response": result.response and result.response.spectrum_error,
        "σ(ω)": result.conductivity and result.conductivity.spectrum_error,
    }
    for what, error in errors.items():
        if error is not None and not np.max(error) <= run.tolerance:
            yield diagnostics.unconverged(what, float(np.max(error)), stop, cap)
    if len(run.search.competing) > 1:
        yield diagnostics.competing_states(run.search.undecided)
    elif run.search.asymmetry:
        yield diagnostics.asymmetric(run.search.asymmetry)
    if result.energy is not None and (excess := run.search.above_bound(of_energy or 0)):
        yield diagnostics.above_bound(excess)
    if has_negative_gap(result) and not initial_states.may_bind(run.chain):
        yield diagnostics.negative_gap(result)
    if run.optical and run.optical.stray_weight(_least_gap(result)) > run.tolerance * run.optical.static.sum_rule > 0:
        yield diagnostics.stray_drude_weight(result)
    yield from diagnostics.of_spectra(result, run.model, run.tolerance)


def _ground_and_spectra(model: Hamiltonian, settings: MPSSettings, session: Session) -> MPSResult:
    """Collective."""
    run = Calculation(model, settings, session)
    run.first_ground_states()
    session.publish(run.result())
    stop = run.converge_spectra() if run.groups else run.converge_energy()
    result, cap = _measured(run, run.result()), "bond_dimension"
    if (result.phonon_states or 0) >= run.schedule[0].phonon_states:
        session.publish(result)
        result, stop, cap = _with_cap_error(run, result), Stop.CAP, "phonon_states"
    notes = []
    if has_negative_gap(result) and initial_states.may_bind(run.chain):
        notes.append(diagnostics.BINDING)
    if run.search.is_ordered:
        notes.append(diagnostics.ORDER)
    return replace(result, notes=notes, warnings=list(_warnings(run, result, stop, cap)))


def calculate(model: Hamiltonian, settings: MPSSettings, session: Session) -> MPSResult:
    """Collective."""
    model = with_counterterm(model, electrons=sum(settings.filling(model)))
    settings.require_fit(model, planning.cost, session.comm.size, session.memory)
    notes, method = diagnostics.notes(model), mobility.calculate if settings.wants_mobility else _ground_and_spectra
    for note in notes if session.comm.rank == 0 else ():
        log.info(note)
    settings = settings.completed(model)
    with threadpool_limits(1):
        result = method(opened(model), settings, session)
    return replace(
        result,
        notes=notes + result.notes,
        warnings=[*model.warnings, *result.warnings, *diagnostics.of_conductivity(result, model, settings)],
    )
