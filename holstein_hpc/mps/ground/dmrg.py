"""A ground state at one level: imaginary time fills its bonds and oscillators, and DMRG removes the Trotter error."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from tenpy.algorithms import dmrg

from ...linalg.extrapolation import geometric_tail
from ...runtime.records import Array
from ..chain import Chain
from ..levels import Level
from ..stepping import Pause, Stepper
from ..tasks import Keeper
from ..tensors import library
from ..tensors.overlaps import elements
from ..tensors.sites import Term
from ..tensors.state import State, Truncation

_MOST_SWEEPS = 40
_SETTLED = 2.0  # the energy that further sweeps may gain, over the level's weight and the number of sites
_SHARE_OF_GAIN = 0.03  # the same, over what this level has gained
_LANCZOS_STEPS = 8
_SPARE = 0.1  # of the level's weight: a new Schmidt state starts small


@dataclass(frozen=True)
class Ground:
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
    def of_entry(cls, entry: dict[str, Any]) -> "Ground":
        return cls(State.unpacked(entry).copy(), entry["energy"], entry["drift"], entry["density"])


def means(state: State, name: str, places: list[int]) -> Array:
    return elements(state, [Term(1.0, ((name, place),)) for place in places], state).real if places else np.zeros(0)


def relaxed(chain: Chain, state: State, level: Level, steps: int, pause: Pause) -> State:
    model = chain.model
    step = min(0.5 / model.energy_scale, 2 / (model.binding + model.interaction.scale + 1e-300)) / (1 + level.number)
    truncation = Truncation(level.bond_dimension, _SPARE * level.ground_weight)
    stepper = Stepper(chain, -1j * step, [0.5, 0.5], truncation, level.phonon_states)
    for _ in range(steps):
        state = stepper(state, pause)
        state.norm = 1.0
        pause()
    return state


class _Engine(dmrg.SingleSiteDMRGEngine):
    """One site at a time, so that its cost is linear in the phonon states."""

    pause: Pause

    def post_update_local(self, **update: Any) -> None:
        self.pause()
        super().post_update_local(**update)


def _engine(chain: Chain, state: State, level: Level, pause: Pause) -> _Engine:
    rounding = 1e-11 * sum(abs(term.strength) for term in chain.terms)  # Lanczos would go on with noise
    options = {
        "trunc_params": {"chi_max": level.bond_dimension, "svd_min": (_SPARE * level.ground_weight) ** 0.5},
        "diag_method": "lanczos",
        "lanczos_params": {"N_max": _LANCZOS_STEPS, "P_tol": level.ground_weight / 100, "cutoff": rounding},
        "combine": True,
        "max_N_sites_per_ring": len(state.sites),
    }
    engine = _Engine(library.to_library(state, is_real=True), library.model_of(chain.terms, state.sites), options)
    engine.pause, engine._meas_E_trunc = pause, False
    return engine


def _state_of(psi: Any, like: State) -> State:
    psi.canonical_form()
    return library.from_library(psi, like.sites)


def _snapshot(psi: Any, like: State) -> tuple[dict[str, Any], dict[str, Any]]:
    return _state_of(psi, like).packed(), {}


def swept(chain: Chain, electrons: int, state: State, level: Level, below: float | None, keeper: Keeper) -> Ground:
    """`below` is the energy of the level before. The keeper gets the state of the last whole sweep."""
    settled = _SETTLED * level.ground_weight * len(chain.kinds) * chain.model.energy_scale
    engine, energies, drift = _engine(chain, state, level, keeper.pause), [], np.inf
    for sweep in range(_MOST_SWEEPS):
        engine.sweep()
        energies.append(engine.update_stats["E_total"][-1] + chain.offset + chain.level * electrons)
        keeper.snapshot = functools.partial(_snapshot, engine.psi.copy(), state)
        keeper.reached(1 - 0.7 ** (sweep + 1))
        gains = np.abs(np.diff(energies[-3:]))
        if len(gains):
            drift = geometric_tail(gains, 0.3, 0.95, noise=1e-300).size if len(gains) > 1 else 3 * gains[0]
        if drift < settled + _SHARE_OF_GAIN * abs((below or energies[-1]) - energies[-1]):
            break
    state = _state_of(engine.psi, state)
    return Ground(state, float(energies[-1]), drift, means(state, "N", chain.orbitals))
