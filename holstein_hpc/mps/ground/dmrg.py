"""The ground state of one stage, by single-site DMRG (White, Phys. Rev. Lett. 69, 2863 (1992)).

The first sweeps let the bonds grow, and keep some more states than the stage allows. The last ones keep only those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...linalg.extrapolation import geometric_tail
from ...runtime.records import Array
from ...runtime.tasks import Entry, Task
from ..accuracy import Accuracy
from ..chain import Chain
from ..tensors.state import State, Term, Truncation, elements
from ..tensors.tebd import Pause
from .sweeps import Davidson, Snapshot, Sweeper

_MOST_SWEEPS = 80  # of each kind, and each from one end to the other
_SETTLED = 2.0  # the energy that further sweeps may gain, over the stage's least weight and the number of sites
_FRACTION_OF_GAIN = 0.03  # the same, over what this stage has gained
_STILL_GROWING = 0.2  # what a sweep gains while the bonds need other states, over the same
_FIRST_GROWTH, _GROWTH = 0.5, 0.25  # the new states that a sweep offers to a bond, over those that it has
_QUICK_STEPS = 4  # of Davidson's method
# This resolves the band of a heavy polaron. What is slow there is the weight of each place of the electrons, which the
# small tensors of the orbitals set. The residual is in units of the energy scale.
_THOROUGH = Davidson(60, 1e-8, phonon_steps=12)
_PENALTY = 2.0  # on a state that is to be avoided, in units of the energy scale
_SPARE = 0.1  # of the stage's least weight: a new Schmidt state starts small


@dataclass(frozen=True)
class GroundState:
    state: State
    energy: float
    drift: float  # what further sweeps would still gain
    density: Array

    def entry(self) -> dict[str, Any]:
        packed = self.state.packed()
        return packed | {
            "data": packed["data"].real,
            "energy": self.energy,
            "drift": self.drift,
            "density": self.density,
        }

    @classmethod
    def of_entry(cls, entry: dict[str, Any]) -> "GroundState":
        return cls(State.unpacked(entry).copy(), entry["energy"], entry["drift"], entry["density"])


def means(state: State, name: str, places: list[int]) -> Array:
    """Return the expectation value of an operator at each of these places."""
    return elements(state, [Term(1.0, ((name, place),)) for place in places], state).real if places else np.zeros(0)


def excitation_energy(chain: Chain) -> float:
    """Return the typical energy of a state that a truncation drops: the bandwidth, or that of an interaction."""
    return max(4 * chain.model.energy_scale, chain.model.polaron_shift + chain.model.interaction.scale / 2)


def _sweeper(
    chain: Chain, state: State, accuracy: Accuracy, growth: float, pause: Pause, avoided: State | None
) -> Sweeper:
    truncation, scale = Truncation(accuracy.bond_dimension, _SPARE * accuracy.ground_weight), chain.model.energy_scale
    sweeper = Sweeper(chain.terms, state, truncation, accuracy.phonon_states, scale, avoided, _PENALTY * scale)
    sweeper.sweep(None, growth, pause)
    return sweeper


def _davidson(chain: Chain, accuracy: Accuracy, is_thorough: bool = False) -> Davidson:
    chosen = _THOROUGH if is_thorough else Davidson(_QUICK_STEPS, accuracy.ground_weight**0.5 / 10)
    rounding = 1e-13 * sum(abs(term.strength) for term in chain.terms)
    return chosen._replace(residual=max(chosen.residual * chain.model.energy_scale, rounding))


def relaxed(
    chain: Chain, state: State, accuracy: Accuracy, sweeps: int, pause: Pause, avoided: State | None = None
) -> State:
    """Return the state after that many sweeps which let its bonds grow."""
    sweeper, davidson = _sweeper(chain, state, accuracy, _GROWTH, pause, avoided), _davidson(chain, accuracy)
    for _ in range(sweeps):
        sweeper.sweep(davidson, _GROWTH, pause)
        pause()
    return sweeper.snapshot.state()


def _drift(energies: Sequence[float]) -> float:
    """Return what further sweeps would gain after those with these energies."""
    gains = np.abs(np.diff(energies[-3:]))
    if len(gains) < 2:
        return 6 * float(gains[0]) if len(gains) else np.inf
    return geometric_tail(gains, 0.55, 0.975, noise=1e-300).size


def swept(
    chain: Chain,
    electrons: int,
    state: State,
    accuracy: Accuracy,
    reference: float | None,
    task: Task,
    entry: Entry[dict[str, Any]],
    avoided: State | None = None,
    is_thorough: bool = False,
) -> GroundState:
    """Sweep until the energy has settled, or is known well beside its distance from a `reference` energy.

    With a state that is `avoided`, the result is the lowest one that is orthogonal to it. A few of Davidson's steps at
    each site cannot tell apart states whose energies are very close. So a thorough search goes on with many, and
    keeps their state if it is lower. If the quick sweeps were not stuck, a single thorough one shows that. A checkpoint
    gets the state of the last whole sweep.
    """
    settled = _SETTLED * accuracy.ground_weight * len(chain.kinds) * chain.model.energy_scale
    constant, last_sweep = chain.offset + chain.site_energy * electrons, list[Snapshot]()

    def pause() -> None:
        if last_sweep:
            entry.checkpoint(lambda: (last_sweep[0].state().packed(), {}))
        else:
            task.look_for_stop()

    def converged(start: State, is_thorough: bool, before: Sequence[float] = ()) -> GroundState:
        """A start that has settled `before` at some energy keeps its bonds."""
        grows = not before
        sweeper = _sweeper(chain, start, accuracy, _FIRST_GROWTH * grows, pause, avoided)
        davidson, growing, settling = _davidson(chain, accuracy, is_thorough), list[float](), list[float]()

        def sweep(energies: list[float], growth: float) -> float:
            """Return what this stage has gained after one more sweep."""
            energies.append(sweeper.sweep(davidson, growth, pause) + constant)
            last_sweep[:] = [sweeper.snapshot]
            task.reached(1.0 if is_thorough else 1 - 0.8 ** (len(growing) + len(settling)))
            pause()
            return 0.0 if reference is None else abs(reference - energies[-1])

        for count in range(_MOST_SWEEPS * grows):
            gain = sweep(growing, _GROWTH if count else _FIRST_GROWTH)
            if count and growing[-2] - growing[-1] < settled + _STILL_GROWING * gain:
                break
        for _ in range(_MOST_SWEEPS):
            gain = sweep(settling, 0.0)
            drift = _drift(settling if len(settling) > 1 else [*before, *settling])
            if drift < settled + _FRACTION_OF_GAIN * gain:
                break
        found = sweeper.snapshot.state()
        return GroundState(found, settling[-1], drift, means(found, "N", chain.orbitals))

    quick = converged(state, False)
    if not is_thorough:
        return quick
    thorough = converged(quick.state, True, [quick.energy])
    if quick.energy - thorough.energy > settled + quick.drift:  # It was stuck, and its bonds suit where it was.
        thorough = converged(thorough.state, True)
    gain = quick.energy - thorough.energy
    return thorough if gain > settled else replace(quick, drift=max(quick.drift, gain + thorough.drift))
