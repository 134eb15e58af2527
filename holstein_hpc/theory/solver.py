"""A whole calculation of an approximate theory, on ever finer meshes. Every function is collective."""

import logging
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ..greens import uneven
from ..greens.dyson import spectral_function
from ..model import Hamiltonian, momenta
from ..model.cell import Cell
from ..runtime.records import Array
from ..runtime.refinement import Stop, refine
from ..runtime.session import Session
from ..runtime.tasks import parallel_map
from . import diagnostics, impurity, limits, planning
from .checkpoints import Checkpoints
from .fan_migdal import long_ranged, short_ranged
from .long_range import zone
from .meshes import Mesh, Window, batches
from .methods import Approximation, FermiSea
from .result import TheoryResult
from .self_energy import SelfEnergy
from .settings import ENOUGH, TheorySettings
from .solution import GreenFunctions, Solution

log = logging.getLogger(__name__)

_ROUGH_LEVEL = {1: 0, 2: -2, 3: -3}  # by the dimensions, of the momenta on which the Fermi level is first sought
_SHARE_OF_GRIDS = 0.7  # of the tolerance, where the continuation to the real axis needs the rest
_NEAREST = 8  # the most by which η is divided for that continuation


@dataclass(frozen=True)
class Change:
    """How a finer mesh changes the result. A checkpoint stores these fields."""

    of_spectrum: Array  # ∫|ΔA|dω at each k
    of_lambda: float

    @property
    def largest(self) -> float:
        return float(self.of_spectrum.max())


@dataclass(frozen=True)
class FermiLevel:
    """The rough Fermi level around which the frequencies lie. A checkpoint stores these fields."""

    level: float
    is_unique: bool


def _approximation(mesh: Mesh, session: Checkpoints) -> Approximation:
    if not long_ranged(mesh.model):
        return Approximation(mesh, session)
    from .polar import PolarApproximation  # it waits for Numba

    return PolarApproximation(mesh, session)


@dataclass(frozen=True)
class Attempt:
    """The self-energy that one mesh gives, and what follows from it at the job's momenta k."""

    mesh: Mesh
    k: Array
    session: Checkpoints
    sigma: SelfEnergy
    sea: FermiSea | None

    @classmethod
    def on(cls, mesh: Mesh, k: Array, session: Checkpoints, start: SelfEnergy | None = None) -> "Attempt":
        if session.comm.rank == 0:
            log.info("Theory: %s and %d frequencies", mesh.in_words, len(mesh.grid))
        approximation = _approximation(mesh, session)
        sigma, sea = approximation.solve(start), None
        if mesh.settings.has_fermi_sea:
            sea = session.once(f"{mesh.name}_fermi_sea", FermiSea, lambda: approximation.fermi_sea(sigma))
        return cls(mesh, k, session, sigma, sea)

    @cached_property
    def solution(self) -> Solution:
        """Collective, since it sums over q at the job's momenta."""
        solution = self.sigma.solution(self.mesh)
        if solution.dispersing:
            solution.dispersing.prepare(self.mesh.model.unit_cell, self.k, self.mesh.resolved_cells, self.session)
        return solution

    def at_all_k(self, function: Callable[[Cell, Array], Sequence[NDArray[Any]]]) -> list[NDArray[Any]]:
        """Evaluate a function of momenta that gives some arrays [k, …], in batches and once for equivalent momenta."""
        cell = self.mesh.model.unit_cell
        chosen, index = self.solution.inequivalent(cell, self.k)
        parts = self.solution.parts(chosen, is_summed=True)
        values = parallel_map(self.session, lambda part: function(cell, chosen[part]), parts)
        joined = [np.concatenate(arrays) for arrays in zip(*values, strict=True)]
        return joined if chosen is self.k else [array[index] for array in joined]

    @cached_property
    def functions(self) -> GreenFunctions:
        distinct = 3 if self.solution.is_cumulant else 2  # else both self-energies are the same
        green, *sigmas = self.at_all_k(lambda cell, k: self.solution.at(cell, k)[:distinct])
        return GreenFunctions(green, sigmas[0], sigmas[-1])

    @property
    def eliashberg_lambda(self) -> float:
        """This is λ = 2∫dΩ α²F(Ω)/Ω."""
        if self.sea is None:
            return 0.0
        return float(2 * np.sum(self.sea.alpha2f / self.sea.alpha2f_omega) * self.mesh.grid.step)

    def compared_with(self, mesh: Mesh, start: SelfEnergy | None = None) -> "Comparison":
        """Solve on a finer mesh, and find what that changes."""
        finer = Attempt.on(mesh, self.k, self.session, start)

        def change() -> Change:
            difference = finer.functions.green.imag - self.functions.green.imag  # A = −Im G/π
            of_lambda = abs(finer.eliashberg_lambda - self.eliashberg_lambda)
            return Change(np.abs(difference) @ uneven.widths(self.solution.frequencies) / np.pi, of_lambda)

        return Comparison(finer, self.session.once(f"{mesh.name}_change", Change, change))


@dataclass(frozen=True)
class Comparison:
    finer: Attempt
    change: Change


@dataclass(frozen=True)
class Errors:
    """The first three are errors ∫|ΔA|dω at each k."""

    of_frequencies: Array
    of_momenta: Array
    of_continuation: Array  # to the real axis
    of_lambda: float

    @property
    def of_grids(self) -> float:
        return float(self.of_frequencies.max() + self.of_momenta.max())

    @property
    def largest(self) -> float:
        """Each part counts with its worst k."""
        return self.of_grids + float(self.of_continuation.max())

    @property
    def by_momentum(self) -> Array:
        """The parts may peak at different k, so their sum is scaled up until its maximum is the `largest`."""
        summed = self.of_frequencies + self.of_momenta + self.of_continuation
        return self.largest * (summed / (summed.max() or 1))


def _fermi_level(model: Hamiltonian, settings: TheorySettings, session: Checkpoints) -> FermiLevel:
    """Find the bare Fermi level on a rough mesh. Only the lowest order takes its density from that level."""
    mesh = planning.first_mesh(model, settings, Window.of(model, settings, sum(model.band_edges) / 2), session.memory)
    rough = replace(mesh, level=mesh.level + _ROUGH_LEVEL[model.dimensions])
    if settings.mu is not None:  # the single levels of a rough mesh would look like jumps of the density
        rough = replace(rough, settings=replace(settings, beta=settings.smooth_beta))
    level, is_unique = _approximation(rough, session).bare_level()
    return FermiLevel(level, is_unique or not settings.is_lowest_order)


def _left(tolerance: float, spent: float) -> float:
    """Return the error that a further step may add. Once the tolerance is lost, it need not be below the others."""
    return tolerance - spent if spent < tolerance else spent


def _leniency(following: Mesh) -> float:
    """Return by what factor the tolerance "auto" is raised, so as to do without this mesh."""
    settings = following.settings
    return ENOUGH / settings.goal if settings.tolerance == "auto" and planning.is_costly(following) else 1.0


def _go_on_from_finer(_: Attempt, comparison: Comparison) -> Attempt | Stop:
    """A finer mesh does not help an iteration that has failed."""
    return Stop.LAST_STEP if comparison.finer.sigma.residual else comparison.finer


def _refine_frequencies(first: Mesh, k: Array, tolerance: float, session: Checkpoints) -> tuple[Attempt, Change]:
    """Halve the step in ω until the error of the coarser grid is below the tolerance. Return that grid and error."""

    def halved(coarse: Attempt) -> Comparison:
        comparison = coarse.compared_with(coarse.mesh.with_more_frequencies(), coarse.sigma)
        # The error falls at least as the square of the step, so it is at most 4/3 of the change.
        return replace(comparison, change=replace(comparison.change, of_spectrum=4 / 3 * comparison.change.of_spectrum))

    refined = refine(
        Attempt.on(first, k, session),
        halved,
        is_met=lambda comparison: (
            comparison.change.largest < tolerance * _leniency(comparison.finer.mesh.with_more_momenta(2))
        ),
        finer=_go_on_from_finer,
        fits=lambda attempt: planning.is_affordable(attempt.mesh.with_more_frequencies(), session.memory),
    )
    return refined.step, refined.outcome.change


def _refine_grids(first: Mesh, k: Array, tolerance: float, session: Checkpoints) -> tuple[Attempt, Errors]:
    """Refine the frequencies on the coarsest momenta, and then the momenta."""
    coarsest, by_frequencies = _refine_frequencies(first, k, tolerance / 2, session)

    def is_met(comparison: Comparison) -> bool:
        allowed = tolerance * _leniency(comparison.finer.mesh.with_more_momenta())
        return comparison.change.largest < _left(allowed, by_frequencies.largest)

    last = refine(
        coarsest,
        lambda coarse: coarse.compared_with(coarse.mesh.with_more_momenta(), coarse.sigma),
        is_met=is_met,
        finer=_go_on_from_finer,
        fits=lambda attempt: planning.is_affordable(attempt.mesh.with_more_momenta(), session.memory),
    ).outcome
    of_lambda = by_frequencies.of_lambda + last.change.of_lambda
    return last.finer, Errors(by_frequencies.of_spectrum, last.change.of_spectrum, np.zeros(len(k)), of_lambda)


def _converged(first: Mesh, k: Array, session: Checkpoints) -> tuple[Attempt, Errors]:
    """Refine the grids. Where G is continued to the real axis, also start that continuation ever nearer to it."""
    tolerance = first.settings.goal
    if not (first.settings.needs_real_axis and first.model.is_coupled):
        return _refine_grids(first, k, tolerance, session)

    def continued(mesh: Mesh) -> tuple[Attempt, Errors]:
        attempt, errors = _refine_grids(mesh, k, _SHARE_OF_GRIDS * tolerance, session)
        if attempt.sigma.residual:
            return attempt, errors
        # With a band edge at μ the error of n terms falls only as 1/n, so it is n + 1 times the next term.
        terms = attempt.mesh.taylor_terms + 1
        longer = attempt.compared_with(replace(attempt.mesh, taylor_terms=terms), attempt.sigma)
        return attempt, replace(errors, of_continuation=terms * longer.change.of_spectrum)

    def is_met(outcome: tuple[Attempt, Errors]) -> bool:
        attempt, errors = outcome
        allowed = tolerance * _leniency(attempt.mesh.with_more_frequencies().with_more_momenta())
        return bool(errors.of_continuation.max() < _left(allowed, errors.of_grids))

    def nearer(mesh: Mesh, outcome: tuple[Attempt, Errors]) -> Mesh | Stop:
        attempt, _ = outcome
        if attempt.sigma.residual or 2 * mesh.nearness > _NEAREST:
            return Stop.LAST_STEP
        return replace(mesh.with_more_frequencies(), nearness=2 * mesh.nearness)

    return refine(
        first, continued, is_met=is_met, finer=nearer, fits=lambda mesh: planning.can_refine(mesh, session.memory)
    ).outcome


def _with_bound_states(attempt: Attempt, energy: Array, weight: Array) -> tuple[Array, Array]:
    """Replace DMFT's poles below the continuum by the exact ones, since η hides the root of a heavy polaron."""
    from ..greens.bands import Bands  # it waits for Numba

    model = attempt.mesh.model
    bands, (branch,) = Bands.of(model.unit_cell), short_ranged(model)
    levels = np.append(bands.edges[0], model.unit_cell.bands(attempt.k))
    parts = batches(len(levels), impurity.depth(branch.g, 0), 2**16)
    poles = np.hstack(
        parallel_map(attempt.session, lambda part: impurity.bound_states(levels[part], bands, branch), parts)
    )
    is_bound = poles[0, 1:] < poles[0, 0] + branch.omega0 - min(attempt.mesh.settings.eta, branch.omega0 / 20)
    return np.where(is_bound, poles[0, 1:], energy), np.where(is_bound, poles[1, 1:], weight)


def _result(attempt: Attempt, errors: Errors) -> TheoryResult:
    settings, cell = attempt.mesh.settings, attempt.mesh.model.unit_cell
    k, solution, sea = attempt.k, attempt.solution, attempt.sea

    def quasi_particles(cell: Cell, batch: Array) -> list[Array]:
        if sea is None:
            return list(solution.lowest_poles(cell, batch).T)
        low, high = zone.band_edges(cell) if solution.rays else attempt.mesh.model.band_edges
        is_metal = not np.isnan(sea.mass_enhancement) and low < sea.bare_mu < high  # a hot gas has no carriers at μ
        return list(solution.peaks(cell, batch, is_metal).T)

    energy, weight = attempt.at_all_k(quasi_particles)
    if settings.method == "dmft" and not settings.beta and attempt.mesh.model.is_coupled:
        energy, weight = _with_bound_states(attempt, energy, weight)
    result = TheoryResult(
        method=settings.method,
        k=k[:, 0] if momenta.is_along_x(settings.k or (), cell) else k,
        omega=solution.frequencies,
        broadening=settings.eta,
        hartree=attempt.sigma.hartree,
        grid_error=errors.largest,
        spectrum_error=errors.by_momentum,
        in_space=solution,
        a=spectral_function(attempt.functions.green),
        self_energy=attempt.functions.self_energy,
        dyson_self_energy=attempt.functions.dyson_self_energy if solution.is_cumulant else None,
        static_self_energy=solution.static_at(cell, k),
        bare_bands=cell.bands(k),
        energy=energy,
        weight=weight,
        mass_enhancement=1 / weight,
        beta=settings.beta,
        notes=limits.notes(attempt.mesh.model, settings),
    )
    if sea is None:
        return result
    return replace(
        result,
        mu=solution.mu,
        density=sea.density,
        bare_mu=sea.bare_mu,
        fermi_mass_enhancement=sea.mass_enhancement,
        fermi_weight=1 / sea.mass_enhancement,
        alpha2f_omega=sea.alpha2f_omega,
        alpha2f=sea.alpha2f,
        eliashberg_lambda=attempt.eliashberg_lambda,
        eliashberg_lambda_error=errors.of_lambda,
    )


def _on_meshes(model: Hamiltonian, settings: TheorySettings, k: Array, checkpoints: Checkpoints) -> TheoryResult:
    rough = FermiLevel(0.0, is_unique=True)
    if settings.mu is not None and checkpoints.comm.rank == 0:
        log.info("Theory: the density of this μ")
    if settings.has_fermi_sea:
        rough = checkpoints.once("fermi_level", FermiLevel, lambda: _fermi_level(model, settings, checkpoints))
    first = planning.first_mesh(model, settings, Window.of(model, settings, rough.level), checkpoints.memory)
    attempt, errors = _converged(first, k, checkpoints)
    result = _result(attempt, errors)
    warnings: list[str] = []
    if attempt.sigma.residual:
        warnings.append(diagnostics.not_converged(attempt.sigma.residual, settings))
    elif not errors.largest <= (ENOUGH if settings.tolerance == "auto" else settings.goal):
        warning = diagnostics.far_from_axis if errors.of_continuation.max() > errors.of_grids else diagnostics.coarse
        warnings.append(warning(errors.largest, settings))
    if not (rough.is_unique and attempt.sigma.is_unique):
        warnings.append(diagnostics.several_densities(attempt.sigma.density or 0))
    result = replace(result, warnings=warnings)
    if settings.conductivity:
        from .transport.solver import with_conductivity  # it waits for Numba

        result = with_conductivity(model, settings, result, checkpoints)
    return result


def calculate(model: Hamiltonian, settings: TheorySettings, session: Session) -> TheoryResult:
    model = model.infinite
    settings.require_fit(model, planning.cost, session.comm.size, session.memory)
    k = np.pi * momenta.vectors("theory.k", settings.k or (), model.unit_cell)
    checkpoints = Checkpoints(session, fingerprint=zlib.crc32(np.append(k, settings.goal).tobytes()))
    with threadpool_limits(1):
        if settings.uses_nrg:
            from .dmft import solver as dmft  # it waits for Numba

            result = dmft.calculate(model, settings, k, checkpoints)
        else:
            result = _on_meshes(model, settings, k, checkpoints)
        result = replace(
            result, warnings=[*model.warnings, *limits.failures(model, settings, result), *result.warnings]
        )
    checkpoints.clear()
    if session.comm.rank == 0:
        for note in result.notes:
            log.info(note)
    return result
