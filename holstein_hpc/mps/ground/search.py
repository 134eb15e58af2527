"""The search for the ground state of one filling: rival seeds climb the levels until one of them has clearly won."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...linalg.extrapolation import geometric_tail
from ...runtime.session import Session
from ..chain import Chain
from ..levels import Level
from ..tasks import Keeper, Task, run_all
from ..tensors.state import State
from . import dmrg, seeds
from .dmrg import Ground

_SAME_DENSITY = 0.03
_CLEAR_LEAD = 3.0  # in errors of the rival's energy
_FASTEST_FALL, _SLOWEST_FALL = 0.2, 0.8  # of the error of an energy from one level to the next
_DISCARDED_ENERGY = 4.0  # of a state that a truncation drops, in units of the energy scale


def error_of(values: Sequence[float]) -> float:
    """Of the last of the energies of successive levels."""
    changes = np.abs(np.diff(values))
    if len(changes) < 2:
        return float(changes[0]) if len(changes) else np.inf
    return geometric_tail(changes[-2:], _FASTEST_FALL, _SLOWEST_FALL, noise=1e-300).size


def _climbed(
    chain: Chain, filling: tuple[int, ...], seed: str, below: Ground | None, level: Level, keeper: Keeper
) -> Ground:
    if not any(filling):
        return Ground(chain.vacuum(2), 0.0, 0.0, np.zeros(chain.model.volume))
    if (entry := keeper.load()) and "energy" in entry:
        return Ground.of_entry(entry)
    if entry:
        state = State.unpacked(entry)
    elif below:
        state = dmrg.relaxed(chain, below.state, level, 6, keeper.pause)
    else:
        state = seeds.seed(chain, filling, seed, level.phonon_states, keeper.pause)
        state = dmrg.relaxed(chain, state, level, 20 + chain.model.torus.shape[0] // 2, keeper.pause)
    entry = dmrg.swept(chain, sum(filling), state, level, below.energy if below else None, keeper).entry()
    keeper.snapshot = lambda: (entry, {})
    keeper.save()
    return Ground.of_entry(entry)


@dataclass
class Search:
    chain: Chain
    filling: tuple[int, ...]
    levels: list[Level]
    rivals: dict[str, list[Ground]] = field(init=False)  # by seed, with the state of each level so far

    def __post_init__(self) -> None:
        self.rivals = {name: [] for name in seeds.names(self.chain)}

    @property
    def winner(self) -> list[Ground]:
        return min(self.rivals.values(), key=lambda grounds: grounds[-1].energy if grounds else 0.0)

    def _error(self, grounds: list[Ground]) -> float:
        """Two levels can keep nearly the same states. So the weight that each site may lose counts too."""
        lost = self.levels[len(grounds) - 1].ground_weight * len(self.chain.kinds)
        truncation = _DISCARDED_ENERGY * self.chain.model.energy_scale * lost
        return error_of([one.energy for one in grounds]) + grounds[-1].drift + truncation

    @property
    def error(self) -> float:
        return self._error(self.winner)

    @property
    def undecided(self) -> float:
        """The largest difference in density from a rival whose energy is no worse within its error."""
        return max(self._distance(grounds[-1], self.winner[-1]) for grounds in self.rivals.values())

    def _distance(self, one: Ground, other: Ground) -> float:
        """Two patterns that are mirror images count as one."""
        first, second = (ground.density[np.argsort(self.chain.orbitals)] for ground in (one, other))
        return float(min(np.abs(first - image).max() for image in (second, second[::-1])))

    def tasks(self) -> list[Task]:
        """Those of the next level."""
        level, found = self.levels[len(self.winner)], []
        for seed, grounds in self.rivals.items():
            name = "_".join(map(str, ("ground", len(self.chain.kinds), *self.filling, seed, level.name)))
            run = functools.partial(_climbed, self.chain, self.filling, seed, grounds[-1] if grounds else None, level)
            found.append(Task(name, 2.0**level.number, run))
        return found

    def take(self, found: list[Ground]) -> None:
        """A rival leaves if it has reached the winner's state, or clearly lies above it."""
        for grounds, ground in zip(self.rivals.values(), found, strict=True):
            grounds.append(ground)
        best = self.winner[-1]
        self.rivals = {
            seed: grounds
            for seed, grounds in self.rivals.items()
            if grounds[-1] is best
            or (
                self._distance(grounds[-1], best) > _SAME_DENSITY
                and grounds[-1].energy - best.energy < _CLEAR_LEAD * self._error(grounds)
            )
        }


def climb(session: Session, goals: Sequence[tuple[Search, int]]) -> None:
    """Take each search up to the level of that number. Collective."""
    while behind := [search for search, number in goals if len(search.winner) <= number]:
        tasks, level = [search.tasks() for search in behind], behind[0].levels[len(behind[0].winner)]
        label = f"ground states at the bond dimension {level.bond_dimension}"
        found = iter(run_all(session, label, [task for own in tasks for task in own]))
        for search, own in zip(behind, tasks, strict=True):
            search.take([next(found) for _ in own])
