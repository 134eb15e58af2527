"""The lowest energy of each momentum sector, at the phonon cutoff and at the two below it."""

import functools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...linalg.operators import Deflated, Symmetric
from ...linalg.vectors import Vector, zeros
from ...runtime.errors import InputError
from ...runtime.records import Array
from ...runtime.tasks import Entry, Task, TaskMap
from ..basis import accuracy, counting
from ..basis.bounds import uniform_mode_shift
from ..basis.counting import Filling
from ..basis.sector import PhononSpace, Sector
from ..resources import Eigensolver, searched_sectors
from .eigensolver import Monitor, lowest_state
from .workspace import Piece, Workspace

log = logging.getLogger(__name__)

_NOISE = 0.03  # in a start vector, lest the state of a lower cutoff have the wrong symmetry
_SETTLED = 1e-4  # a step of the energy, over the level spacing, after which no other symmetry overtakes it


@dataclass(frozen=True)
class SectorEnergies:
    """The checkpoint keeps this of a sector. While its search is under way, the last `energies` are lacking."""

    energies: Array  # the lowest at each of the nested cutoffs
    error: float | None = None  # that the eigensolver has left in the last
    outermost: Array | None = None  # ⟨b†_m b_m⟩ in the outermost shell, if the cutoff is to weigh the modes


@dataclass(frozen=True)
class Search:
    """The search over the sectors has found these energies, and the sectors that hold a ground state."""

    cutoffs: list[int]
    energies: Array  # [momentum, cutoff], q = 0 shift included; NaN if empty or not searched
    ground_sectors: dict[int, list[int]]  # those that were solved, each with the sectors that it stands for
    held: dict[int, Piece]  # this rank's rows of their states, if it has any
    error: float  # the most that the eigensolver has left in an energy at the last cutoff
    outermost: Array | None  # as in `SectorEnergies`, averaged over the low sectors

    @property
    def lowest(self) -> Array:
        return np.fmin.reduce(self.energies, axis=0)


def converge(
    work: Workspace, sector: Sector, x: Vector, solver: Eigensolver, monitor: Monitor, known: Sequence[Vector] = ()
) -> tuple[float, float]:
    """Turn x into the lowest state orthogonal to the `known` ones, and return its energy and error. Collective."""
    width = accuracy.soft_width(work.model, sector.filling, sector.phonons.basis.max_phonons)
    with work.operator(sector, x.dtype) as operator:
        deflated: Symmetric = Deflated(operator, list(known), width / 2) if known else operator
        energy, residual = lowest_state(sector, deflated, work.engine, x, solver, monitor)
    energy += uniform_mode_shift(work.model, sector.filling)
    return energy, accuracy.energy_error(work.model, energy, residual)


def _in_double(work: Workspace, sector: Sector, x: Vector, energy: float) -> float:
    """Return the energy with H in double, whose rounding moves it in first order, unlike that of x. Collective."""
    if x.dtype == np.float64:
        return energy
    shift = energy - uniform_mode_shift(work.model, sector.filling)
    with work.operator(sector, x.dtype, exact=True) as operator:
        norm, shifted = operator.step(x, np.empty_like(x), 1, shift, 0)
    return energy + shifted / norm


def solve_sector(
    work: Workspace,
    filling: Filling,
    momentum: int,
    solver: Eigensolver,
    entry: Entry[SectorEnergies],
    task: Task,
    rough: bool = False,
) -> tuple[SectorEnergies, Sector, Vector]:
    """Solve a sector at the nested cutoffs, each from the state of the one before, and return the last state too.

    It is collective over the ranks of the `entry`, from which it resumes. With `rough`, the energies after the first
    are found only to a few per cent of their steps.
    """
    model, bases, dtype = work.model, work.basis.nested_cutoffs, work.planner.precision.search
    saved = entry.load()
    energies = list(saved.energies)[: len(bases) - 1] if saved else []
    previous = None

    def checkpoint() -> None:
        assert x is not None
        state = {"state": x}
        entry.checkpoint(lambda: (SectorEnergies(np.array(energies)), state), sector.offset)

    def reached(fraction: float) -> None:
        rows = [basis.rows for basis in bases]
        task.reached((sum(rows[: len(energies)]) + fraction * rows[len(energies)]) / sum(rows))

    for basis in bases[len(energies) :]:
        sector = Sector(model, filling, momentum, PhononSpace(basis, entry.comm))
        if not basis.dimension(filling, momentum):
            energies.append(np.nan)
            continue
        width = accuracy.soft_width(model, filling, basis.max_phonons)
        goal = accuracy.residual_goal(model, width, dtype, for_observables=False)
        x = entry.load_vectors(sector.offset, sector.local_size, dtype).get("state") if saved else None
        fall = accuracy.rough_fall(model, width) if rough and previous else 0.0
        if x is None:
            x = sector.embed(*previous) if previous else zeros(sector.local_size, dtype)
            gain = energies[-2] - energies[-1] if previous and len(energies) > 1 else np.inf
            if not (fall or gain < _SETTLED * accuracy.level_spacing(model)):
                sector.add_noise(x, _NOISE)
        saved = previous = None
        energy, error = converge(work, sector, x, solver, Monitor(sector, checkpoint, reached, goal, fall))
        energies.append(_in_double(work, sector, x, energy))
        previous = sector.phonons, x
    assert x is not None
    outermost = sector.outermost_occupations(x) if work.settings.weighs_modes else None
    return SectorEnergies(np.array(energies), error, outermost), sector, x


def _solve_sectors(work: Workspace, momenta: list[int]) -> tuple[dict[int, SectorEnergies], dict[int, Piece]]:
    """Return the energies of these sectors, and this rank's rows of the possible ground states. Collective."""
    name, cutoffs = functools.partial(work.entry_name, "sector"), len(work.basis.nested_cutoffs)
    tasks = TaskMap(work.session, momenta, name, SectorEnergies, lambda saved: len(saved.energies) == cutoffs)
    placement, window = (
        work.planner.for_eigenstates(len(tasks.pending)),
        accuracy.degeneracy_window(work.model, work.filling),
    )
    found = {momenta[index]: saved for index, saved in tasks.finished.items()}
    held: dict[int, Piece] = {}

    def solve(momentum: int, task: Task) -> SectorEnergies:
        """Only the states that may still be ground states stay in the memory and in the checkpoint."""
        entry = Entry(work.session, name(momentum), SectorEnergies, task.comm)
        found[momentum], sector, x = solve_sector(work, work.filling, momentum, placement.solver, entry, task)
        held[momentum] = Piece(sector.local.start, sector.local.stop, x)
        ceiling = min(solved.energies[-1] for solved in found.values()) + window
        excited = [j for j in held if found[j].energies[-1] > ceiling]
        if momentum not in excited:
            # If nothing long follows, a crash loses only what has not yet lasted from one checkpoint to the next.
            is_kept = len(momenta) > 1 or work.needs_states or entry.load_vectors(0, 0)
            entry.save(found[momentum], {"state": x} if is_kept else None, sector.offset)
        for j in excited:
            replace(entry, name=name(j)).save(found[j])
            del held[j]
        return found[momentum]

    label = work.label(f"Ground state, {len(tasks.pending)} sector(s) on {placement.groups} group(s) of ranks")
    return dict(zip(momenta, tasks.run(label, solve, groups=placement.groups, save=False), strict=True)), held


def search(work: Workspace) -> Search:
    """Find the lowest energy of every sector that the job asks for. Collective."""
    model, settings = work.model, work.settings
    cutoffs = [basis.max_phonons for basis in work.basis.nested_cutoffs]
    sectors = {
        j: images for j, images in searched_sectors(model, settings).items() if work.basis.dimension(work.filling, j)
    }
    if not sectors:
        momenta = settings.selected("momentum", model)
        raise InputError(
            f"ed.momentum = {momenta}: no state of {settings.electrons} electrons and at most "
            f'{cutoffs[-1]} phonons has that momentum. Use momentum = "all", or raise ed.max_phonons.'
        )
    found, held = _solve_sectors(work, list(sectors))
    energies = np.full((model.supercell.cells, len(cutoffs)), np.nan)
    for j, images in sectors.items():
        energies[images] = found[j].energies
    ceiling = np.nanmin(energies[:, -1]) + accuracy.degeneracy_window(model, work.filling)
    ground_sectors = {j: images for j, images in sectors.items() if energies[j, -1] <= ceiling}
    log.info(work.label(f"Lowest energy {np.nanmin(energies[:, -1]):.11g}, in sector(s) {list(ground_sectors)}"))
    error = np.array([solved.error for solved in found.values()], float).max()
    low = [found[j].outermost for j in sectors if energies[j, -1] <= ceiling + model.lowest_frequency / 2]
    outermost = None if any(occupations is None for occupations in low) else np.mean(np.array(low), axis=0)
    held = {j: piece for j, piece in held.items() if j in ground_sectors}
    return Search(cutoffs, energies, ground_sectors, held, float(error), outermost)


def neighbour_energies(work: Workspace) -> dict[Filling, Array]:
    """Return the energies at the nested cutoffs with one electron more or fewer, where the spectra lead. Collective.

    Each filling is solved in the sector in which free electrons lie lowest.
    """
    model, planner, known = work.model, work.planner, work.neighbour_energies
    coupled = [filling for filling in planner.neighbours.values() if not counting.is_uncoupled(model, filling)]

    def name(filling: Filling) -> str:
        return work.entry_name("neighbour", *filling)

    def solve(filling: Filling, task: Task) -> SectorEnergies:
        entry = Entry(work.session, name(filling), SectorEnergies, task.comm)
        momentum = counting.free_sector(model, filling)
        solved = solve_sector(work, filling, momentum, placement.solver, entry, task, rough=planner.economises)[0]
        return SectorEnergies(solved.energies)

    if coupled and not known:
        cutoffs = len(work.basis.nested_cutoffs)
        tasks = TaskMap(work.session, coupled, name, SectorEnergies, lambda saved: len(saved.energies) == cutoffs)
        placement = planner.for_neighbours(tasks.pending or coupled)
        label = work.label("Lowest energies with one electron more and fewer")
        found = tasks.run(label, solve, groups=placement.groups, cost=planner.reals)
        known |= {filling: solved.energies for filling, solved in zip(coupled, found, strict=True)}
    return known
