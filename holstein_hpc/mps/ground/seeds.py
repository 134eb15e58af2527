"""States from which the search for a ground state begins.

Heavy polarons hardly move, neither in imaginary time nor under DMRG. So one seed solves for the electrons alone first,
in the strong-coupling model of Lang and Firsov, whose interactions are clipped to a few of its hoppings. That has the
same phases, but is not stiff. Its rivals are patterns of charges.
"""

import numpy as np

from ...runtime.records import Array
from ..chain import Chain
from ..stepping import Pause
from ..tensors import circuit
from ..tensors.gates import TimeStep
from ..tensors.state import State, Truncation

_STRONGEST, _WEAKEST = 4.0, 0.2  # interactions of that model, over its hopping
_REACH = 4  # of those, in sites
_STEP = 0.3


def _mobility(chain: Chain) -> tuple[Array, Array]:
    """Between any two sites: the overlap of a polaron's clouds, and what a hop costs before the lattice follows."""

    def squared_distances(products: Array) -> Array:
        return np.diag(products)[:, None] + np.diag(products) - 2 * products

    overlap = np.exp(-squared_distances(chain.wells.T @ chain.wells) / 2)
    return overlap, squared_distances(chain.lattice.on_sites @ chain.wells)


def _polaron_model(chain: Chain) -> tuple[Array, Array, Array]:
    """Its matrix, U and V, to second order in the hopping and in units of its own."""
    model, bare = chain.model, chain.model.torus.hamiltonian()
    hoppings, (overlap, barrier) = bare - np.diag(np.diag(bare)), _mobility(chain)
    attraction = chain.lattice.on_sites @ chain.wells
    virtual = hoppings**2 * (1 - overlap**2) / np.maximum(barrier, 2 * model.energy_scale)
    unit = np.abs(hoppings * overlap).max() or 1e-9 * model.energy_scale
    levels = np.diag(bare) - np.diag(attraction) - virtual.sum(axis=1)
    between = (chain.hubbard_v - 2 * attraction + 2 * virtual / model.spins) / unit
    apart = np.abs(np.subtract.outer(*[np.arange(model.volume)] * 2))
    between *= (apart > 0) & (apart <= _REACH * model.volume / model.torus.shape[0])
    between *= min(_STRONGEST / (np.abs(between).max() or 1), 1)
    between *= np.abs(between) > _WEAKEST
    on_site = (model.hubbard_u - 2 * np.diag(attraction)) * model.spinful / unit
    levels = np.clip((levels - np.median(levels)) / unit, -_STRONGEST / 2, _STRONGEST / 2)
    return hoppings * overlap / unit + np.diag(levels), np.clip(on_site, -2 * _STRONGEST, 2 * _STRONGEST), between


def _pattern(chain: Chain, filling: tuple[int, ...], is_cluster: bool) -> Array:
    """The electronic state of each site. The spins form pairs where those are bound, and else take turns."""
    sites, pairs = chain.model.volume, max(sum(filling) - chain.model.volume, 0)
    if chain.model.effective_u < 0:
        pairs = min(filling)
    singles = [count - pairs for count in filling]
    kinds = [(spin + 1, count) for spin, count in enumerate(singles)] + [(3, pairs)]
    turns = sorted(((index + 0.5) / count, state) for state, count in kinds for index in range(count))
    numbers = np.arange(len(turns))
    ranks = (sites - len(turns)) // 2 + numbers if is_cluster else (2 * numbers + 1) * sites // (2 * len(turns))
    pattern = np.zeros(sites, int)
    pattern[np.argsort(chain.orbitals)[ranks]] = [state for _, state in turns]
    return pattern


def names(chain: Chain) -> list[str]:
    """A cluster competes only where something attracts."""
    attracts = _polaron_model(chain)[2].min() < 0 or chain.model.modulates_hopping
    return ["polarons", "spread", *["cluster"] * bool(attracts)]


def seed(chain: Chain, filling: tuple[int, ...], name: str, most_phonon_states: int, pause: Pause) -> State:
    """Its oscillators are empty, and have room for their wells."""
    state = chain.vacuum(1, _pattern(chain, filling, name == "cluster"))
    if name == "polarons":
        gates = circuit.first_order(chain.electron_terms(*_polaron_model(chain)), chain.kinds, chain.homes.tolist())
        step = TimeStep(circuit.symmetric_steps(gates, [1.0, 1.0]), -1j * _STEP, Truncation(16, 1e-6))
        for _ in range(10 + chain.model.torus.shape[0]):
            state = step(state, pause).canonical()
            state.norm = 1.0
    reach = np.abs(chain.wells).sum(axis=1) * chain.model.spins / 2
    counts = np.minimum(reach**2 + 3 * reach + 3, most_phonon_states).astype(int)
    return state.resized(dict(zip(chain.oscillators, counts.tolist(), strict=True)))
