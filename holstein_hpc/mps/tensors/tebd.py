"""Time-evolving block decimation (TEBD) in real or imaginary time (Vidal, Phys. Rev. Lett. 93, 040502 (2004)).

Each gate of a Trotter step is applied to the joint tensor of its sites, which is then split again and truncated.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...runtime import threads
from ...runtime.records import Array
from .circuit import Action, Gate, symmetric_steps
from .flat import FlatGates
from .state import CHARGE_OF, Charges, Kind, LocalOperator, Site, State, Term, Truncation, flat_gates, operators_of

Pause = Callable[[], object]  # It is called often, and may save or stop the run.

_FLOOR = 0.02  # of the similarity transformation
_ROUNDING = 1e-13
_WORTH_A_THREAD = 1500  # numbers in the average tensor
_WORTH_A_CALL = 50_000  # numbers in the tensors of a run of gates
_KEPT_NUMBERS = 2**23  # in the matrices that a time step remembers
_FEWEST_STATES = 3  # that an oscillator is shrunk to
_SPILL = 30  # times the allowed weight in the highest state, beyond which a step is taken again


@dataclass(frozen=True, eq=False)
class SimilarityTransform:
    """A similarity transformation S that tells a truncation which part of a state to spare.

    An added electron leaves a trail of excited oscillators. That holds most of the entanglement, but hardly overlaps
    with the ground state any more. So we evolve Sψ under S H S⁻¹, with

        S = Π_p (ρ_p + floor)^strength,

    where ρ_p is the reduced density matrix of oscillator p in the ground state. That is exact, but it damps the phonon
    states that are rare in the ground state, so a truncation drops the trail first.
    """

    families: tuple[int, ...]  # for each place, the number of its oscillator's matrix; −1 for an orbital
    densities: tuple[Array, ...]  # ρ between the lowest states, which every oscillator of the family has
    strength: float
    _matrices: dict[tuple[int, int, int], Array] = field(default_factory=dict)

    @classmethod
    def of_ground_state(cls, ground: State, families: Sequence[int], strength: float) -> "SimilarityTransform":
        densities = []
        for family in range(max(families) + 1):
            places = [place for place, own in enumerate(families) if own == family]
            size = min(ground.sites[place].phonon_states for place in places)
            rows = [
                ground.tensors[place].dense()[:, :size].real * ground.schmidt[place][:, None, None] for place in places
            ]
            densities.append(np.mean([np.einsum("amb,anb->mn", row, row) for row in rows], axis=0))
        return cls(tuple(families), tuple(densities), strength)

    def _factor(self, family: int, size: int) -> Array:
        """Return one oscillator's factor of S, scaled to keep the ground state's norm on average."""
        weights, states = np.linalg.eigh(self.densities[family])
        factors = (weights + _FLOOR) ** self.strength
        scale = np.sqrt(weights @ factors**2)
        matrix = _FLOOR**self.strength / scale * np.eye(max(size, len(weights)))
        matrix[: len(weights), : len(weights)] = states * (factors / scale) @ states.T
        return matrix[:size, :size]

    def matrix(self, family: int, size: int, power: int) -> Array:
        """Return one site's factor of S or of S⁻¹."""
        if (key := (family, size, power)) not in self._matrices:
            self._matrices[key] = (
                np.linalg.matrix_power(self._factor(family, size), power) if family >= 0 else np.eye(size)
            )
        return self._matrices[key]

    def applied(self, state: State, power: int) -> State:
        """Apply S or S⁻¹. The result is not canonical."""
        return state.under(_similarity_gates(self, tuple(state.sites), power, state.dtype))


@functools.lru_cache(maxsize=16)
def _similarity_gates(
    transform: SimilarityTransform, sites: tuple[Site, ...], power: int, dtype: np.dtype
) -> FlatGates:
    operators = [
        LocalOperator(place, transform.matrix(family, site.phonon_states, power), (site,))
        for place, (family, site) in enumerate(zip(transform.families, sites, strict=True))
        if family >= 0
    ]
    return flat_gates(operators, dtype)


def matrix_of(terms: Sequence[Term], sites: Sequence[Site]) -> Array:
    """Return the matrix of the sum of terms on a few sites, of which the first counts slowest."""
    total = np.zeros((math.prod(site.dimension for site in sites),) * 2)
    for term in terms:
        factors = [np.eye(site.dimension) for site in sites]
        for name, place in term.factors:
            for passed in range(place if name in CHARGE_OF else 0):
                factors[passed] = factors[passed] @ operators_of(sites[passed])["JW"]
            factors[place] = factors[place] @ operators_of(sites[place])[name]
        total = total + term.strength * functools.reduce(np.kron, factors)
    return total


@functools.lru_cache(maxsize=64)
def _eigensystem(terms: tuple[Term, ...], sites: tuple[Site, ...]) -> tuple[Array, Array]:
    return np.linalg.eigh(matrix_of(terms, sites))


def _reordered(matrix: NDArray[Any], sites: tuple[Site, ...], order: tuple[int, ...]) -> NDArray[Any]:
    """Put the sites of the rows into a new order. Two electrons that pass each other turn the sign."""
    rows = matrix.reshape(*(site.dimension for site in sites), -1)
    is_odd = np.meshgrid(*(np.diag(operators_of(site)["JW"]) < 0 for site in sites), indexing="ij", sparse=True)
    for new, later in enumerate(order):
        for passed in (old for old in order[new:] if old < later):
            rows = rows * np.where(is_odd[later] & is_odd[passed], -1, 1)[..., None]
    return rows.transpose(*order, len(order)).reshape(matrix.shape)


def _permuted(items: Sequence[Any], actions: Sequence[Action]) -> tuple[Any, ...]:
    return functools.reduce(lambda now, action: tuple(now[old] for old in action.order), actions, tuple(items))


def _evolution(actions: Sequence[Action], sites: tuple[Site, ...], step: complex) -> NDArray[Any]:
    """Return the product of exp(−i·step·fraction·h) over the actions, each followed by its permutation of the sites."""
    matrix = np.eye(math.prod(site.dimension for site in sites), dtype=complex)
    for action in actions:
        if action.terms:
            energies, vectors = _eigensystem(action.terms, sites)
            matrix = vectors * np.exp(-1j * step * action.fraction * energies) @ (vectors.conj().T @ matrix)
        matrix, sites = _reordered(matrix, sites, action.order), _permuted(sites, [action])
    return np.real_if_close(matrix, _ROUNDING)  # so that a real state stays real


def _as_gate(matrix: NDArray[Any], before: tuple[Site, ...], sites: tuple[Site, ...]) -> NDArray[Any]:
    """Return the matrix as [s′, s, phonon′, phonon]."""
    matrix[np.abs(matrix) < _ROUNDING] = 0  # so that the kernel sees what a conservation law forbids
    every = (*sites, *before)
    axes = sorted(range(len(every)), key=lambda axis: every[axis].kind is Kind.OSCILLATOR)
    phonons = math.prod(site.phonon_states for site in sites)
    shape = (len(matrix) // phonons,) * 2 + (phonons,) * 2
    return matrix.reshape([site.dimension for site in every]).transpose(axes).reshape(shape)


class TEBDStep:
    """One step exp(−i·step·H) of TEBD, from the layers of gates of H.

    An imaginary step or a similarity transformation spoils the canonical form.
    """

    def __init__(
        self,
        layers: list[list[Gate]],
        step: complex,
        truncation: Truncation,
        similarity: SimilarityTransform | None = None,
    ) -> None:
        recipes: dict[tuple[tuple[Action, ...], tuple[int, ...]], int] = {}
        families = list(similarity.families) if similarity else []

        def numbered(gate: Gate) -> tuple[range, int]:
            own = tuple(families[gate.place : gate.places.stop])
            families[gate.place : gate.places.stop] = own and _permuted(own, gate.actions)
            return gate.places, recipes.setdefault((gate.actions, own), len(recipes))

        self._layers = [sorted(map(numbered, layer), key=lambda gate: gate[0].start) for layer in layers]
        self._recipes, self._step, self._truncation, self._similarity = list(recipes), step, truncation, similarity
        self.limits: Charges | None = None  # of the bond to the left of each place, if those differ
        self._whole: tuple[Any, FlatGates] | None = None  # all gates, after the sites and the precision that they fit
        self._matrices: dict[tuple[Any, ...], tuple[NDArray[Any], tuple[Site, ...]]] = {}

    def _weights(self, families: Sequence[int], sites: Sequence[Site], power: int) -> Array:
        assert self._similarity is not None
        factors = map(self._similarity.matrix, families, (site.dimension for site in sites), [power] * len(sites))
        return functools.reduce(np.kron, factors)

    def _built(self, recipe: int, before: tuple[Site, ...]) -> tuple[NDArray[Any], tuple[Site, ...]]:
        actions, families = self._recipes[recipe]
        matrix, sites = _evolution(actions, before, self._step), _permuted(before, actions)
        if self._similarity:
            matrix = (
                self._weights(_permuted(families, actions), sites, 1) @ matrix @ self._weights(families, before, -1)
            )
        return _as_gate(matrix, before, sites), sites

    def _operator(self, place: int, recipe: int, before: tuple[Site, ...], dtype: np.dtype) -> LocalOperator:
        if (found := self._matrices.get((recipe, before))) is None:
            matrix, sites = self._built(recipe, before)
            if sum(kept.size for kept, _ in list(self._matrices.values())) + matrix.size > _KEPT_NUMBERS:
                self._matrices.clear()
            found = self._matrices[recipe, before] = np.ascontiguousarray(matrix, dtype), sites
        return LocalOperator(place, *found)

    def _flat_gates(self, gates: Iterable[tuple[range, int]], state: State, first: int = 0) -> FlatGates:
        """Return the gates for a state, or for its part that begins at the place `first`."""
        operators, sites = [], state.sites
        for places, recipe in gates:
            window = slice(places.start - first, places.stop - first)
            operators.append(self._operator(window.start, recipe, tuple(sites[window]), state.dtype))
            sites[window] = operators[-1].sites
        return flat_gates(operators, state.dtype)

    def _layer_by_layer(self, state: State, limits: Charges, pause: Pause) -> State:
        """The threads divide each layer into runs of neighbouring gates, and the calling one may pause."""
        tensors, schmidt, norm = list(state.tensors), list(state.schmidt), state.norm

        def apply(gates: list[tuple[range, int]]) -> float:
            window = slice(gates[0][0].start, gates[-1][0].stop)
            part = State(tensors[window], schmidt[window])
            own = self._flat_gates(gates, part, window.start)
            part = part.under(own, limits[window], self._truncation.least_weight)
            tensors[window], schmidt[window] = part.tensors, part.schmidt
            return part.norm

        runs = max(state.size // _WORTH_A_CALL, 1 if threads.count() == 1 else 4 * threads.count())
        for layer in self._layers:
            length = math.ceil(len(layer) / runs)
            parts = [layer[start : start + length] for start in range(0, len(layer), length)]
            norm *= math.prod(threads.spread(apply, parts, pause))
        return State(tensors, schmidt, norm).copy(state.dtype)  # A copy holds on to no parts of earlier tensors.

    def __call__(self, state: State, pause: Pause = lambda: None) -> State:
        """Return the evolved state. A small one takes all its gates in one call of a kernel."""
        sites = state.sites
        limits = np.full(len(sites), self._truncation.bond_dimension) if self.limits is None else self.limits
        if state.size > _WORTH_A_THREAD * len(sites):
            return self._layer_by_layer(state, limits, pause)
        if self._whole is None or self._whole[0] != (sites, state.dtype):
            self._whole = (sites, state.dtype), self._flat_gates(itertools.chain(*self._layers), state)
        return state.under(self._whole[1], limits, self._truncation.least_weight)


class AdaptiveTEBDStep(TEBDStep):
    """A step of TEBD in which each oscillator gets the phonon states that it fills.

    It is made of Trotter steps of second order, each for one of the `fractions` of the whole `step`. An oscillator's
    highest state may have the `phonon_weight`, which by default is the least one of a Schmidt state.
    """

    def __init__(
        self,
        gates: Sequence[Gate],
        step: complex,
        fractions: Sequence[float],
        truncation: Truncation,
        most_phonon_states: int,
        similarity: SimilarityTransform | None = None,
        phonon_weight: float | None = None,
    ) -> None:
        super().__init__(symmetric_steps(gates, fractions), step, truncation, similarity)
        self._weight, self._most = phonon_weight or truncation.least_weight, most_phonon_states

    def _cutoffs(self, state: State, shrinks: bool) -> tuple[dict[int, int], float]:
        """Return new numbers of states for some oscillators, and the largest weight at the top of one that grows.

        One grows if its highest state exceeds the allowed weight, and may shrink if its highest are idle.
        """
        populations, wanted, worst = state.populations().tolist(), {}, 0.0
        for place, (kind, count) in enumerate(state.sites):
            if kind is not Kind.OSCILLATOR:
                continue
            if (top := populations[place][count - 1]) > self._weight:
                if count < self._most:
                    wanted[place], worst = min(count + 1 + count // 6, self._most), max(worst, top)
            elif shrinks:
                filled = sum(above > self._weight / 2 for above in itertools.accumulate(populations[place][::-1]))
                wanted[place] = min(max(filled + 1, _FEWEST_STATES), count)
        return wanted, worst

    def shrunk(self, state: State) -> State:
        """Drop the highest states of each oscillator that are idle. That spoils the canonical form a little."""
        return state.resized(self._cutoffs(state, shrinks=True)[0])

    def __call__(self, state: State, pause: Pause = lambda: None) -> State:
        while True:
            later = super().__call__(state, pause)
            later = later.canonical() if self._step.imag else later
            wanted, worst = self._cutoffs(later, shrinks=False)
            if worst < _SPILL * self._weight:
                return later.resized(wanted)
            state = state.resized(wanted)
