"""The search for the ground state of one filling.

Several initial states compete, and are refined stage by stage until one of them clearly lies lowest. The lowest state
of each stage is checked, and wherever it may be wrong, further searches try to get below it.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...linalg.extrapolation import geometric_tail
from ...runtime.records import Array
from ...runtime.session import Session
from ...runtime.tasks import Entry, Task, TaskMap
from ..accuracy import Accuracy
from ..chain import Chain
from ..tensors import mpo
from ..tensors.state import ANNIHILATE, CREATE, State, Truncation, overlap
from ..tensors.tebd import Pause
from . import dmrg, initial_states, mean_field
from .dmrg import GroundState

_SAME_DENSITY = 0.03
_CLEAR_LEAD = 3.0  # in errors of the competing state's energy
_FASTEST_FALL, _SLOWEST_FALL = 0.2, 0.8  # of the error of an energy from one stage to the next
_CLOSE = 3e-3  # a gap over the energy scale, below which quick sweeps do not separate two states
_MOST_TUNNELLING = 4.0  # electrons that may move together into a mirror image
_ASYMMETRY = 0.05  # of the density, over the largest one of electrons or of holes, or over ½

Start = Callable[[Accuracy, Pause], State]


def error_of(values: Sequence[float]) -> float:
    """Return the error of the last of the energies of successive stages, from a geometric series of their changes."""
    changes = np.abs(np.diff(values))
    if len(changes) < 2:
        return float(changes[0]) if len(changes) else np.inf
    return geometric_tail(changes[-2:], _FASTEST_FALL, _SLOWEST_FALL, noise=1e-300).size


class Attempt(NamedTuple):
    """An attempt names a state from which DMRG starts. See `dmrg.swept` for its last two fields."""

    name: str
    start: Start
    reference: float | None = None
    avoided: State | None = None


class _Run(NamedTuple):
    """One run of DMRG is a task of its own, with an entry in the checkpoint."""

    chain: Chain
    filling: tuple[int, ...]
    attempt: Attempt
    accuracy: Accuracy
    is_thorough: bool

    def ground_state(self, task: Task) -> GroundState:
        chain, filling, attempt, accuracy, is_thorough = self
        if not any(filling):
            return GroundState(chain.vacuum(2), 0.0, 0.0, np.zeros(chain.model.volume))
        name = "_".join(map(str, ("mps_ground", len(chain.kinds), *filling, attempt.name, accuracy.name)))
        entry = Entry(task.session, name, dict[str, Any])
        saved = entry.load()
        if not saved or "energy" not in saved:
            state = State.unpacked(saved) if saved else attempt.start(accuracy, task.look_for_stop)
            found = dmrg.swept(
                chain, sum(filling), state, accuracy, attempt.reference, task, entry, attempt.avoided, is_thorough
            )
            saved = found.entry()
            entry.save(saved)
        return GroundState.of_entry(saved)  # So a resumed job goes on from the very same numbers.


def _ground_states(session: Session, label: str, runs: Sequence[_Run]) -> list[GroundState]:
    """Collective."""
    tasks = TaskMap[_Run, GroundState](session, runs)
    return tasks.run(f"MPS: {label}", _Run.ground_state, cost=lambda run: 2.0**run.accuracy.stage, threaded=True)


@dataclass
class Search:
    """The states that compete to be the ground state of one filling."""

    chain: Chain
    filling: tuple[int, ...]
    schedule: list[Accuracy]
    checks_symmetry: bool = True
    competing: dict[str, list[GroundState]] = field(init=False)  # by the name of the start, at each stage so far
    is_isolated: bool = field(init=False)  # whether every other sector is known to lie clearly higher
    is_thorough: bool = field(init=False)
    has_retried: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        has_sectors = any(self.filling) and initial_states.may_have_sectors(self.chain)
        self.competing = {name: [] for name in initial_states.names(self.chain, self.filling, has_sectors)}
        self.is_isolated, self.is_thorough = not has_sectors, initial_states.is_heavy(self.chain, self.filling)

    @property
    def lowest(self) -> list[GroundState]:
        """These are the states of all stages so far from the start that now lies lowest."""
        return min(self.competing.values(), key=lambda grounds: grounds[-1].energy if grounds else 0.0)

    def _noise(self, grounds: list[GroundState]) -> float:
        """Two stages can keep nearly the same states. So the weight that each site may lose counts too."""
        lost = self.schedule[len(grounds) - 1].ground_weight * len(self.chain.kinds)
        return grounds[-1].drift + dmrg.excitation_energy(self.chain) * lost

    def _error(self, grounds: list[GroundState]) -> float:
        return error_of([ground.energy for ground in grounds]) + self._noise(grounds)

    @property
    def error(self) -> float:
        """The error of the energy is how far below the lowest state any of the competing ones may end."""
        best = self.lowest[-1].energy
        return max(best - grounds[-1].energy + self._error(grounds) for grounds in self.competing.values())

    def unsettled(self, stage: int) -> float:
        """Return the part of the error of that stage which its change from the stage before does not show."""
        return self._noise(self.lowest[: stage + 1]) + self.error - self._error(self.lowest)

    @property
    def undecided(self) -> float:
        """This is the largest difference in density from a competing state that is no higher within its error."""
        return max(self._distance(grounds[-1], self.lowest[-1]) for grounds in self.competing.values())

    def _distance(self, first: GroundState, second: GroundState) -> float:
        """Return the largest difference in density. Two patterns that are mirror images count as one."""
        images = [second.density, *(second.density[mirror] for mirror in self._mirrors)]
        return float(min(np.abs(first.density - image).max() for image in images))

    @functools.cached_property
    def _mirrors(self) -> list[NDArray[np.int64]]:
        return mean_field.mirrors(self.chain) if any(self.filling) else []

    @functools.cached_property
    def _upper_bound(self) -> float:
        return mean_field.upper_bound(self.chain, self.filling) if any(self.filling) else 0.0

    @property
    def _mirror_difference(self) -> Array:
        """A unique ground state differs by this from its mirror images on each site. A small difference counts as 0."""
        density = self.lowest[-1].density
        differences = np.max([0 * density, *(np.abs(density - density[mirror]) for mirror in self._mirrors)], axis=0)
        scale = min(density.max(), self.chain.model.spins - density.min(), 0.5)
        is_significant = self.is_isolated and differences.max() > max(_ASYMMETRY * scale, 1e-6)
        return differences if is_significant else np.zeros_like(differences)

    @property
    def is_ordered(self) -> bool:
        """The symmetry is truly broken if many electrons would have to move into the mirror image."""
        is_long = self.chain.model.volume > initial_states.SHORT
        return is_long and bool(self._mirror_difference.sum() / 2 > _MOST_TUNNELLING)

    @property
    def asymmetry(self) -> float:
        """The density lacks by this much a mirror symmetry that it must have."""
        return 0.0 if self.is_ordered else float(self._mirror_difference.max())

    @property
    def tunnelling_error(self) -> float:
        """Return how much a pinned state may gain by tunnelling, which no stage shows.

        H joins it to its images by at most σ = √(⟨H²⟩ − ⟨H⟩²), and a band of such images lies up to 2σ lower.
        """
        if not self.asymmetry:
            return 0.0
        state = self.lowest[-1].state
        image, norm = mpo.applied(self.chain.terms, state), overlap(state, state).real
        return 2 * abs(overlap(image, image).real / norm - (overlap(state, image).real / norm) ** 2) ** 0.5

    @property
    def density(self) -> Array:
        """Where the density must be symmetric, and nearly is, the rest is an error and is averaged away."""
        density = self.lowest[-1].density
        if not self.is_isolated or self._mirror_difference.any():
            return density
        return np.mean([density, *(density[mirror] for mirror in self._mirrors)], axis=0)

    def above_bound(self, error: float) -> float:
        """Return how far the energy lies above a variational bound, or 0 if that `error` explains it."""
        excess = self.lowest[-1].energy - self._upper_bound
        return excess if excess > error else 0.0

    def _run(self, attempt: Attempt, accuracy: Accuracy) -> _Run:
        return _Run(self.chain, self.filling, attempt, accuracy, self.is_thorough and accuracy.stage > 0)

    def _from_initial_state(self, name: str) -> Start:
        return lambda accuracy, pause: initial_states.initial_state(
            self.chain, self.filling, name, accuracy.phonon_states, pause
        )

    def _from_state(self, state: State) -> Start:
        return lambda accuracy, pause: state

    def next_runs(self) -> list[_Run]:
        """Return the runs that take each competing state to the next stage."""
        attempts = [
            Attempt(name, self._from_state(grounds[-1].state), grounds[-1].energy)
            if grounds
            else Attempt(name, self._from_initial_state(name))
            for name, grounds in self.competing.items()
        ]
        return [self._run(attempt, self.schedule[len(self.lowest)]) for attempt in attempts]

    def take(self, found: list[GroundState]) -> None:
        for grounds, ground in zip(self.competing.values(), found, strict=True):
            grounds.append(ground)
        self._drop_higher()

    def _drop_higher(self) -> None:
        """Drop a competing state if it has turned into a lower one, or clearly lies above the lowest."""
        best, kept = self.lowest[-1], dict[str, list[GroundState]]()
        for name, grounds in sorted(self.competing.items(), key=lambda item: item[1][-1].energy):
            is_new = all(self._distance(grounds[-1], lower[-1]) > _SAME_DENSITY for lower in kept.values())
            if not kept or (is_new and grounds[-1].energy - best.energy < _CLEAR_LEAD * self._error(grounds)):
                kept[name] = grounds
        self.competing = kept

    def challenge(self, session: Session, attempts: list[Attempt]) -> float:
        """Run these at the present stage, and return by how much the best lies above the lowest state. Collective.

        One that is clearly lower takes over. It then gets the coarser stages too, for its error and for the spectra.
        """
        best, reached = self.lowest[-1], self.schedule[: len(self.lowest)]
        label = f"competing states at the bond dimension {reached[-1].bond_dimension}"
        found = _ground_states(session, label, [self._run(attempt, reached[-1]) for attempt in attempts])
        attempt, challenger = min(zip(attempts, found, strict=True), key=lambda pair: pair[1].energy)
        if challenger.energy > best.energy - self._noise(self.lowest):
            return float(max(challenger.energy - challenger.drift - best.energy, 0.0))
        again = Attempt(f"{attempt.name}from{len(reached)}", self._from_state(challenger.state), best.energy)
        runs = [self._run(again, accuracy) for accuracy in reached]
        self.competing[again.name] = _ground_states(session, label, runs)
        self._drop_higher()
        return self.lowest[-1].energy - best.energy

    def _isolate(self, session: Session) -> None:
        """Seek the lowest state that is orthogonal to the present one, as long as that turns out lower. Collective."""
        for count in itertools.count():
            best, seed = self.lowest[-1], 100 * len(self.lowest) + count
            start = functools.partial(initial_states.excited, self.chain, best.state, seed)
            gap = self.challenge(session, [Attempt(f"orthogonal{count}", start, best.energy, best.state)])
            if gap >= 0:
                self.is_isolated = gap > _CLEAR_LEAD * self.error
                self.is_thorough |= gap < _CLOSE * self.chain.model.energy_scale
                return

    def verify(self, session: Session) -> None:
        """Check the lowest state, and search again wherever it may be wrong. Collective."""
        if len(self.lowest) < 2:  # it has no error yet
            return
        if not self.is_isolated:
            self._isolate(session)
        is_too_high = self.above_bound(self.error)
        if not self.has_retried and (is_too_high or (self.checks_symmetry and self.asymmetry)):
            self.has_retried = self.is_thorough = True
            names = ["bands0", "localised"] if is_too_high else ["dressed"]
            attempts = [Attempt(f"second_{name}", self._from_initial_state(name)) for name in names]
            self.challenge(session, [*attempts, Attempt("second", self._from_state(self.lowest[-1].state))])


def from_neighbours(session: Session, search: Search, neighbours: Sequence[Search]) -> None:
    """Search again from states with one electron of each spin more or fewer. Collective."""
    chain = search.chain

    def start(neighbour: Search, accuracy: Accuracy, pause: Pause) -> State:
        state, amplitudes = neighbour.lowest[-1].state, np.zeros(len(chain.kinds))
        amplitudes[chain.orbitals] = np.random.default_rng(0).uniform(0.1, 1, len(chain.orbitals))
        truncation = Truncation(accuracy.bond_dimension, accuracy.ground_weight)
        for name in (ANNIHILATE if neighbour.filling > search.filling else CREATE)[: len(search.filling)]:
            state = mpo.summed(name, amplitudes, state).canonical(truncation)
        return state

    energy = search.lowest[-1].energy
    attempts = [Attempt(f"of{sum(other.filling)}", functools.partial(start, other), energy) for other in neighbours]
    search.challenge(session, attempts)


def advance(session: Session, goals: Sequence[tuple[Search, int]]) -> None:
    """Take each search up to that stage. Collective."""
    while behind := [search for search, stage in goals if len(search.lowest) <= stage]:
        runs, accuracy = [search.next_runs() for search in behind], behind[0].schedule[len(behind[0].lowest)]
        label = f"ground states at the bond dimension {accuracy.bond_dimension}"
        found = iter(_ground_states(session, label, [run for own in runs for run in own]))
        for search, own in zip(behind, runs, strict=True):
            search.take([next(found) for _ in own])
            search.verify(session)
