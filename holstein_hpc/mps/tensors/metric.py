"""Which part of a state a truncation should spare.

An added electron leaves a trail of excited oscillators. That holds most of the entanglement, but hardly overlaps with
the ground state any more. So we evolve Sψ under S H S⁻¹, where S is a product over the oscillators that damps the
states which are rare in the ground state. That is exact, but a truncation then drops the trail first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...runtime.records import Array
from .state import State

_FLOOR = 0.02  # S = (ρ + floor)^power, with an oscillator's density matrix ρ in the ground state


@dataclass(frozen=True)
class Metric:
    families: tuple[int, ...]  # for each place, the number of its oscillator's matrix; −1 for an orbital
    densities: tuple[Array, ...]  # ρ between the lowest states, which every oscillator of the family has
    strength: float  # the power

    @classmethod
    def of_ground_state(cls, ground: State, families: Sequence[int], strength: float) -> "Metric":
        densities = []
        for family in range(max(families) + 1):
            places = [place for place, own in enumerate(families) if own == family]
            size = min(ground.sites[place].phonon_states for place in places)
            rows = [
                ground.tensors[place].dense()[:, :size].real * ground.schmidt[place][:, None, None] for place in places
            ]
            densities.append(np.mean([np.einsum("amb,anb->mn", one, one) for one in rows], axis=0))
        return cls(tuple(families), tuple(densities), strength)

    def matrix(self, family: int, size: int, power: int) -> Array:
        """S or its inverse. It keeps the norm of the ground state on average, so that no long chain overflows."""
        if family < 0:
            return np.eye(size)
        weights, states = np.linalg.eigh(self.densities[family])
        factors = (weights + _FLOOR) ** self.strength
        scale = np.sqrt(weights @ factors**2)
        matrix = (_FLOOR**self.strength / scale) ** power * np.eye(size)
        matrix[: len(weights), : len(weights)] = states * (factors / scale) ** power @ states.T
        return matrix

    def applied(self, state: State, power: int) -> State:
        """The result is not canonical."""
        wanted = list(zip(self.families, state.sites, strict=True))
        gates = {key: self.matrix(key[0], key[1].dimension, power)[None, None] for key in set(wanted) if key[0] >= 0}
        tensors = [
            one.under(gates[key], one.sites) if key in gates else one
            for one, key in zip(state.tensors, wanted, strict=True)
        ]
        return replace(state, tensors=tensors)
