"""The ground states of a sector: found, converged fully, measured, and handed to the groups of ranks that need them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from ...linalg.vectors import Vector, converted, local_dot, zeros
from ...runtime.parallel import Comm, total
from ...runtime.records import Array
from ...runtime.session import PartSession
from ...runtime.tasks import Entry, Task, TaskMap
from ..basis import accuracy, counting, terms
from ..basis.rowwise import multiply_rows
from ..basis.sector import PhononSpace, Sector
from ..product.operators import applied
from ..resources import Eigensolver
from .eigensolver import Monitor
from .search import SectorEnergies, converge, solve_sector
from .workspace import Piece, Workspace

_MOST_STATES = 24  # in one sector
_ROUGH = 1e-4  # a residual, over the level spacing, at which a lower state would have shown
_LEAST_KEPT = 0.01  # the weight of a state below a cutoff, without which it is no start there
_LARGE, _FAR = 100_000, 100  # reals in a vector; and a gap, over what the lowest energy has yet to fall by


@dataclass(frozen=True)
class Measured:
    """These are the static expectation values of one state."""

    occupation: Array  # n(k) = ⟨c†_k c_k⟩, averaged over the spins and the orbitals
    phonon_distribution: Array
    double_occupancy: float
    kinetic_energy: float  # of a site
    optical_sum: float  # the f-sum rule ∫₀^∞ σ(ω) dω = −π⟨K_x⟩/2V, where K_x weighs each hop by its x²


def measure(sector: Sector, x: Vector) -> Measured:
    """Return the expectation values of the normalised state x. Collective."""
    model, spins = sector.model, counting.distinct_spins(sector.filling)
    cells, orbitals = model.bulk.supercell.cells, model.bulk.orbitals
    occupation, (momenta, rows) = np.zeros(cells), sector.condensed(x)
    for spin in spins:
        for k, orbital in np.ndindex(cells if sector.filling[spin] else 0, orbitals):
            target, matrices = sector.transfer_matrices(k, -1, spin, orbital)
            removed = multiply_rows(momenta, matrices, rows, target.width)
            occupation[k] += local_dot(removed, removed) / len(spins) / orbitals
    occupation = total(sector.comm, occupation)
    kinetic = along_x = float(model.spins * model.dispersion() @ occupation)
    if model.orbitals > 1 or model.uncut or any(model.unit_cell.energies):
        kinetic = along_x = sector.dot(x, sector.within_rows(terms.hopping_rows(sector), x))
    weights = model.unit_cell.spans[:, 0] ** 2
    if model.modulates_hopping or (weights != 1).any():
        along_x = sector.dot(x, applied(sector, terms.bond_operator(sector, weights), x))
    distribution, doubles = sector.phonon_distribution(x), sector.double_occupancy(x)
    return Measured(occupation, distribution, doubles, kinetic / model.volume, -np.pi / 2 * along_x / model.volume)


class GroundState:
    """One of the lowest states of a sector, orthogonal to its `earlier` ones. Every method is collective."""

    def __init__(self, work: Workspace, momentum: int, held: Piece | None, earlier: tuple["GroundState", ...] = ()):
        self.work, self.momentum, self._earlier = work, momentum, earlier
        self.multiplet = [*earlier, self]  # all the degenerate ground states of the sector, once they are found
        self.label = f"{momentum}-{len(earlier)}" if earlier else str(momentum)  # in the names of its entries
        self.entry = Entry(work.session, work.entry_name("state", self.label), Measured, work.session.comm)
        self._held, self._converged = held, False
        self._measured: Measured | None = None

    def sector_on(self, space: PhononSpace) -> Sector:
        return Sector(self.work.model, self.work.filling, self.momentum, space)

    def observables(self) -> Measured:
        self._measured = self._measured or self.entry.load() or self.converge()
        assert self._measured is not None
        return self._measured

    def ensure_converged(self) -> None:
        if not self._converged:
            self.converge()

    def store_as(self, dtype: DTypeLike) -> None:
        """Keep the vector in that precision, unless the conductivity, which is computed in double, still needs it."""
        if self._held and not self.work.settings.conductivity:
            self._held = replace(self._held, values=converted(self._held.values, dtype))

    def fetch(self, sector: Sector, wanted: bool, dtype: DTypeLike) -> Vector | None:
        rows = self.work.fetch(self._held, sector if wanted else None, sector.width)
        return None if rows is None else converted(rows, dtype)

    def converge(self, ceiling: float = np.inf) -> Measured | None:
        """Converge the state as far as observables need, and measure it. Return None if it lies above `ceiling`."""
        work, dtype = self.work, self.work.planner.state_dtype
        for state in self._earlier:
            state.ensure_converged()
        placement = work.planner.for_eigenstates(1, dtype, len(self._earlier))

        def refine(_: int, task: Task) -> Measured | None:
            start = self._start_vector(sector, placement.solver, dtype, x, task)
            return self._refine(sector, start, placement.solver, known, ceiling, task)

        tasks: TaskMap[int, Measured | None] = TaskMap(work.session, [self.momentum])
        with tasks.dealt_out(placement.groups) as group:
            sector = self.sector_on(PhononSpace(work.basis, group.comm))
            x, self._held = self.fetch(sector, bool(group.indices), dtype), None
            known = spanning(self._earlier, sector, bool(group.indices), dtype)
            label = "Another ground state of sector {}, if any" if self._earlier else "Ground state of sector {}"
            [self._measured] = group.run(work.label(label.format(self.momentum)), refine)
        self._converged = True
        return self._measured

    def _search_entry(self, comm: Comm) -> Entry[SectorEnergies]:
        return Entry(self.work.session, self.work.entry_name("sector", self.label), SectorEnergies, comm)

    def _refine(
        self, sector: Sector, x: Vector, solver: Eigensolver, known: list[Vector], ceiling: float, task: Task
    ) -> Measured | None:
        work, model, entry = self.work, self.work.model, replace(self.entry, comm=sector.comm)
        width = accuracy.soft_width(model, work.filling, work.basis.max_phonons)
        goal = max(accuracy.residual_goal(model, width, x.dtype, for_observables=True), work.planner.enough)
        rough = max(_ROUGH * accuracy.level_spacing(model), goal)
        checkpoint = functools.partial(entry.checkpoint, lambda: (None, {"state": x}), sector.offset)
        for residual in [rough, goal] if ceiling < np.inf else [goal]:
            energy, error = converge(
                work, sector, x, solver, Monitor(sector, checkpoint, task.reached, residual), known
            )
            if sector.comm.bcast(energy - max(error, residual) > ceiling):
                entry.clear()
                return None
        observables = self._measure(sector, x)
        of_search = self._search_entry(sector.comm)
        # The search may have saved as good a vector.
        if not work.needs_states or (x.dtype == np.float32 and of_search.load_vectors(0, 0)):
            entry.save(observables)
        else:
            entry.save(observables, {"state": x}, sector.offset)
            if energies := of_search.load():
                of_search.save(energies)  # without its vector, which this one replaces
        self._held = Piece(sector.local.start, sector.local.stop, x)
        return observables

    def _measure(self, sector: Sector, x: Vector) -> Measured | None:
        return measure(sector, x)

    def _start_vector(
        self, sector: Sector, solver: Eigensolver, dtype: DTypeLike, held: Vector | None, task: Task
    ) -> Vector:
        """Take the `held` vector, or the checkpoint's. A finished job keeps none, so extending it solves this again."""
        if held is not None:
            return held
        for entry in (replace(self.entry, comm=sector.comm), self._search_entry(sector.comm)):
            if saved := entry.load_vectors(sector.offset, sector.local_size, dtype):
                return saved["state"]
        if self._earlier:
            x = zeros(sector.local_size, dtype)
            sector.add_noise(x, 1, draw=len(self._earlier))
            return x
        again = Entry(self.work.session, self.work.entry_name("again", self.momentum), SectorEnergies, sector.comm)
        return converted(solve_sector(self.work, sector.filling, self.momentum, solver, again, task)[2], dtype)

    def cut_down(self, below: Workspace) -> Piece:
        """Return this rank's rows of the part of the state that a lower cutoff holds."""
        self.ensure_converged()
        own, lower = (self.sector_on(PhononSpace(work.basis, below.session.comm)) for work in (self.work, below))
        x = self.work.fetch(self._held, own, own.width)
        assert x is not None
        x = lower.embed(own.phonons, x)
        if lower.dot(x, x) < _LEAST_KEPT:
            lower.add_noise(x, 1, draw=len(self._earlier))
        return Piece(lower.local.start, lower.local.stop, x)


class LowerState(GroundState):
    """This is what becomes of a ground state at a lower cutoff, whose spectra tell the truncation error."""

    def __init__(self, below: Workspace, above: GroundState, earlier: Sequence[GroundState]) -> None:
        super().__init__(below, above.momentum, None, tuple(earlier))
        self._above = above

    def converge(self, ceiling: float = np.inf) -> None:
        self._held = self._above.cut_down(self.work)
        super().converge(ceiling)

    def _start_vector(
        self, sector: Sector, solver: Eigensolver, dtype: DTypeLike, held: Vector | None, task: Task
    ) -> Vector:
        saved = replace(self.entry, comm=sector.comm).load_vectors(sector.offset, sector.local_size, dtype)
        return super()._start_vector(sector, solver, dtype, saved.get("state", held), task)

    def _measure(self, sector: Sector, x: Vector) -> None:
        """Nobody asks for its observables."""


def spanning(states: Sequence[GroundState], sector: Sector, wanted: bool, dtype: DTypeLike) -> list[Vector]:
    """Return orthonormal real vectors that span some converged states. It is collective over all ranks."""
    vectors = [x for state in states if (x := state.fetch(sector, wanted, dtype)) is not None]
    return vectors if sector.basis.is_real else vectors + [sector.times_i(x) for x in vectors]


def _has_gap(work: Workspace, momentum: int, energies: Array) -> bool:
    """Tell whether the first excited state of a large sector is far off at the lowest cutoff. Collective."""
    planner, model, lowest = work.planner, work.model, work.basis.nested_cutoffs[0]
    margin = _FAR * (energies[0] - energies[-1]) + _FAR * accuracy.degeneracy_window(model, work.filling)
    if planner.reals(work.filling) < _LARGE or len(energies) < 3 or not margin < accuracy.level_spacing(model):
        return False
    session = PartSession(work.session, work.session.comm, "gap_")
    below = Workspace.start(planner.at(lowest.limit, lowest.weights), session, work.engine)
    first = GroundState(below, momentum, None)
    first.observables()
    return not GroundState(below, momentum, None, (first,)).converge(energies[0] + margin)


@dataclass(frozen=True)
class _Degeneracy:
    states: int
    complete: bool


def ground_states(
    work: Workspace, momentum: int, held: Piece | None, energy: float, energies: Array
) -> tuple[list[GroundState], bool]:
    """Return the states of one sector at the lowest `energy`, and whether they are sure to be all. Collective.

    `energies` are those of the sector at the nested cutoffs.
    """
    model, session, planner = work.model, work.session, work.planner
    states = [GroundState(work, momentum, held)]
    states[0].observables()

    def find_all() -> _Degeneracy:
        most = 1 if _has_gap(work, momentum, energies) else work.basis.dimension(work.filling, momentum)
        while len(states) < most:
            needed = planner.for_eigenstates(1, planner.state_dtype, len(states)).bytes_per_rank
            if len(states) == _MOST_STATES or needed > session.memory:
                return _Degeneracy(len(states), complete=False)
            candidate = GroundState(work, momentum, None, tuple(states))
            if not (
                candidate.entry.load() or candidate.converge(energy + accuracy.degeneracy_window(model, work.filling))
            ):
                break
            states.append(candidate)
        return _Degeneracy(len(states), complete=True)

    entry = Entry(session, work.entry_name("degeneracy", momentum), _Degeneracy, session.comm)
    degeneracy = _Degeneracy(1, complete=True)
    if accuracy.may_be_degenerate_within(model, work.filling):
        degeneracy = entry.load_or_compute(find_all)
    while len(states) < degeneracy.states:  # the checkpoint knew their number
        states.append(GroundState(work, momentum, None, tuple(states)))
    for state in states:
        state.multiplet = states
    return states, bool(degeneracy.complete)
