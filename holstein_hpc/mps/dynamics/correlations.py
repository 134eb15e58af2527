"""Correlation functions in real time, from states that TEBD evolves and that are sampled at even times.

Behind each spectrum stands C(x,t) = ⟨0|O_x e^{−i(H − E0)t} P_o|0⟩, between an origin o and all places x. With
P = c† and O = c it is the electron's Green function. A checkpoint can be taken between any two samples.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...model import Hamiltonian
from ...runtime.records import Array
from ...runtime.tasks import Entry, Task
from ..accuracy import SHORT_CHAIN, Accuracy
from ..chain import Chain
from ..ground.dmrg import means
from ..tensors.state import ANNIHILATE, CHARGE_OF, CREATE, State, Term, Truncation, elements
from ..tensors.tebd import AdaptiveTEBDStep, Pause, SimilarityTransform

Series = NDArray[np.complex128]  # with the time along the last axis
Start = Callable[[], list[State]]  # They need not be canonical.
Measure = Callable[..., ArrayLike]  # It takes the evolved states.

_SAMPLES_PER_CANONICAL_FORM = 4  # after which the similarity transformation has spoilt that form
_FADING, _FADED = 0.4, 0.25  # the power of the Gaussian that the bond dimension follows, and its least fraction
_FEWEST_STATES = 8  # of a bond, below which it does not fade
_FULL = 0.6  # the Gaussian, down to which the bond dimension is whole
_LONGEST_INTERVAL = 0.25  # in units of the inverse energy scale


def interval_of(model: Hamiltonian, beta: float = np.inf, is_optical: bool = False) -> float:
    """Return the time between two samples. It is at most π over the reach of a spectrum, so no weight is aliased."""
    low, high = model.band_edges
    phonons = 3 * math.sqrt(model.potential_variance(beta)) + (2 * model.highest_frequency if model.is_coupled else 0)
    electrons = (high - low) / 2 + abs(model.hubbard_u) + model.interaction.neighbour_scale
    if is_optical:  # Light makes an electron and a hole, and lifts each out of its well.
        electrons = 2 * (electrons + model.polaron_shift)
    reach = max(electrons + phonons, 1e-300)
    longest = _LONGEST_INTERVAL / model.energy_scale
    intervals = 2 if is_optical else 1  # whose span is divided anew; each added step brings its truncation
    return intervals * longest / max(math.ceil(intervals * longest * reach / np.pi), intervals)


class Sizes(NamedTuple):
    """The sizes that some states have reached. A checkpoint stores them by these names."""

    bond_dimension: int
    phonon_states: int
    numbers: int

    @classmethod
    def of(cls, states: Sequence[State]) -> "Sizes":
        phonon_states = max(site.phonon_states for state in states for site in state.sites)
        return cls(max(state.bond_dimension for state in states), phonon_states, sum(state.size for state in states))

    @classmethod
    def of_entry(cls, saved: dict[str, Any]) -> "Sizes":
        return cls(*(int(saved[name]) for name in cls._fields))

    @classmethod
    def largest(cls, sizes: Iterable["Sizes"]) -> "Sizes":
        return cls(*map(max, zip(*sizes, strict=True)))


class Sampled(NamedTuple):
    series: Series  # [measured value, time]
    sizes: Sizes


def _snapshot(series: list[ArrayLike], states: list[State], sizes: Sizes) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the entry of an evolution, and its one long vector."""
    packed = [state.packed() for state in states]
    data = [arrays.pop("data") for arrays in packed]
    record = {f"{number}_{key}": value for number, arrays in enumerate(packed) for key, value in arrays.items()}
    record |= {"series": np.array(series).T, "states": len(states), "starts": np.cumsum([0, *map(len, data)])}
    return record | sizes._asdict(), {"data": np.concatenate(data)}


@dataclass(frozen=True)
class Propagator:
    """It applies e^{−it·Σ terms} of a chain, and takes that many samples at that interval."""

    chain: Chain
    accuracy: Accuracy
    interval: float
    samples: int
    similarity: SimilarityTransform | None = None
    resolution: float = 0.0  # of the Gaussian in time, under which late truncations matter less
    focus: Sequence[int] = ()  # the sites of the supercell between which the origins lie, if the signal stays near them

    @functools.cached_property
    def truncation(self) -> Truncation:
        peak = self.accuracy.cutoffs.peak if self.focus else 1
        return Truncation(round(peak * self.accuracy.bond_dimension), self.accuracy.evolution_weight)

    @property
    def work(self) -> float:
        return 4.0**self.accuracy.level

    @functools.cached_property
    def _nearness(self) -> Array:
        """Errors far from the origins reach little of the signal, and mostly cancel against the reference."""
        if not self.focus:
            return np.ones(len(self.chain.homes))
        model, near = self.chain.model, self.accuracy.cutoffs.near
        away = np.abs(self.chain.homes - self.chain.homes.clip(min(self.focus), max(self.focus)))
        return np.maximum(away * model.supercell.shape[0] / model.volume / near, 1) ** -0.5

    def limits_at(self, time: float) -> NDArray[np.int64]:
        """An error counts with the Gaussian at its time, so a late state needs fewer Schmidt states."""
        fraction = min(math.exp(-((self.resolution * time) ** 2) / 2) / _FULL, 1) ** _FADING
        whole = self.truncation.bond_dimension
        limits = np.ceil(whole * np.maximum(fraction * self._nearness, _FADED))
        return np.maximum(limits, min(whole, _FEWEST_STATES)).astype(np.int64)

    @functools.cached_property
    def _step(self) -> AdaptiveTEBDStep:
        accuracy = self.accuracy
        return AdaptiveTEBDStep(
            self.chain.gates,
            self.interval,
            accuracy.trotter_fractions,
            self.truncation,
            accuracy.phonon_states,
            self.similarity,
            accuracy.phonon_weight,
        )

    def _resumed(self, entry: Entry[dict[str, Any]], saved: dict[str, Any]) -> list[State]:
        """Return the saved states. There are none in a finished result file, which keeps only the samples."""
        states = []
        for number in range(saved.get("states", 0)):
            own = {key.removeprefix(f"{number}_"): value for key, value in saved.items()}
            if vectors := entry.load_vectors(saved["starts"][number], own["sizes"].sum(), self.accuracy.dtype):
                states.append(State.unpacked({**own, **vectors}))
        return states

    def _transformed(self, state: State, power: int) -> State:
        return self.similarity.applied(state, power) if self.similarity and state.norm else state

    def _canonical(self, state: State) -> State:
        return state.canonical(self.truncation).copy(self.accuracy.dtype) if state.norm else state

    def run(self, task: Task, name: str, start: Start, measure: Measure) -> Sampled:
        """Evolve the states of `start`, or go on with those in the checkpoint entry of that name."""
        entry = Entry(task.session, f"mps_{name}_{self.accuracy.name}", dict[str, Any])
        saved = entry.load() or {}
        if saved and saved["series"].shape[-1] >= self.samples:
            return Sampled(saved["series"][:, : self.samples], Sizes.of_entry(saved))

        def sample() -> ArrayLike:
            return measure(*(self._transformed(state, -1) for state in states))

        def pause() -> None:
            entry.checkpoint(lambda: _snapshot(series, states, sizes))

        step = copy.copy(self._step)  # All evolutions share its gates.
        if states := self._resumed(entry, saved):
            series, sizes = list(saved["series"].T), Sizes.of_entry(saved)
        else:
            states = [self._canonical(self._transformed(state, 1)) for state in start()]
            series, sizes = [sample()], Sizes.of(states)
        while len(series) < self.samples:
            task.reached(len(series) / self.samples)
            pause()
            step.limits = self.limits_at(len(series) * self.interval)
            states = [step(state, pause) if state.norm else state for state in states]
            if self.similarity and len(series) % _SAMPLES_PER_CANONICAL_FORM == 0:
                states = [self._canonical(step.shrunk(state)) if state.norm else state for state in states]
            sizes = Sizes.largest([sizes, Sizes.of(states)])
            series.append(sample())
        record, vectors = _snapshot(series, states, sizes)
        entry.save(record, vectors)
        return Sampled(record["series"], sizes)


class Probe(Protocol):
    """A probe excites the ground state at each of its origins, and measures what becomes of that."""

    @property
    def name(self) -> str: ...

    @property
    def reference(self) -> str:
        """Probes whose samples are equally far apart share the evolution of the ground state, under this name."""

    @property
    def gain(self) -> int:
        """It adds this many electrons: 1, 0 or −1."""

    @property
    def origins(self) -> Sequence[int]: ...

    @property
    def focus(self) -> Sequence[int]:
        """See `Propagator`. Probes with one reference have the same."""

    def excited(self, ground: State, origin: int) -> State: ...

    def measure(self, ground: State, bra: State) -> Measure:
        """Return what is measured of an evolved state. The bra is the ground state in the precision of that."""


@dataclass(frozen=True)
class Correlator:
    """The operators and the places of one correlation function ⟨0|O_x(t) P_o|0⟩."""

    name: str
    source: str  # P
    sink: str  # O
    places: list[int]
    cells: NDArray[np.int64]  # the number of the cell of each place
    positions: Array  # Cartesian
    kinds: NDArray[np.int64]  # a place is correlated only with those of its own kind
    origins: list[int]  # among the places
    focus: list[int]

    reference = "reference"

    @property
    def gain(self) -> int:
        return int(np.sign(CHARGE_OF.get(self.source, 0)))

    def excited(self, ground: State, origin: int) -> State:
        return _excited(ground, self, origin, _means(ground, self)[origin])

    def measure(self, ground: State, bra: State) -> Measure:
        return functools.partial(_measured, bra, self, _means(ground, self))


def friedel_period(chain: Chain, filling: tuple[int, ...]) -> float:
    """Return the wavelength in cells of the oscillation that the ends cause, or 2 for full and empty bands."""
    density = max(filling) / chain.model.supercell.shape[0] % 1
    return 1 / min(density, 1 - density) if density else 2.0


def origin_cells(chain: Chain, filling: tuple[int, ...]) -> list[int]:
    """Return the middle cell, and one that lies half a wavelength of the Friedel oscillation further."""
    supercell = chain.model.supercell
    length, middle = supercell.shape[0], supercell.sites // 2 // supercell.cell.size
    if not any(filling) or length < 4:
        return [middle]
    apart = min(round(friedel_period(chain, filling) / 2), max(length // 8, 1))
    if apart == 1 and length > SHORT_CHAIN and chain.is_half_filled(filling):
        apart = -1  # to the mirror image, which the symmetry of a density wave needs
    return [middle, middle + apart * supercell.cells // length]


def thermal_origins(chain: Chain) -> range:
    """Return the sites of the thermal trace over one carrier. On a long chain the middle cell stands for all."""
    supercell = chain.model.supercell
    length, first = supercell.shape[0], supercell.sites // 2 // supercell.cell.size * supercell.cell.size
    return range(supercell.sites) if length <= SHORT_CHAIN else range(first, first + supercell.cell.size)


def _on_orbitals(chain: Chain, filling: tuple[int, ...], name: str, source: str, sink: str) -> Correlator:
    supercell, size = chain.model.supercell, chain.model.orbitals
    cells, kinds = np.divmod(np.arange(supercell.sites), size)
    turn = np.roll(np.arange(size), -(supercell.sites // 2 % size))
    origins = [int(cell * size + orbital) for cell in origin_cells(chain, filling) for orbital in turn]
    if source == "N":  # The density sums over all orbitals.
        kinds = np.zeros_like(kinds)
    return Correlator(name, source, sink, chain.orbitals, cells, supercell.positions, kinds, origins, origins)


def electron_correlators(chain: Chain, filling: tuple[int, ...]) -> list[Correlator]:
    """Return the correlators of A⁺ and A⁻ of spin ↑, and of spin ↓ too where that differs."""
    correlators = []
    for spin in range(len(set(filling))):
        correlators.append(_on_orbitals(chain, filling, f"plus{spin}", CREATE[spin], ANNIHILATE[spin]))
        correlators.append(_on_orbitals(chain, filling, f"minus{spin}", ANNIHILATE[spin], CREATE[spin]))
    return correlators


def response_correlators(chain: Chain, filling: tuple[int, ...]) -> list[Correlator]:
    """Return the correlator of the charge, and that of the displacement of each branch."""
    correlators, supercell = [_on_orbitals(chain, filling, "charge", "N", "N")], chain.model.supercell
    for branch, oscillators in enumerate(chain.model.oscillators):
        own = np.flatnonzero(chain.phonons.labels[:, 0] == branch)
        cells, kinds = chain.phonons.labels[own, 1:].T
        positions = supercell.cell.cartesian(supercell.origins[cells] + oscillators.places[kinds])
        origins = [
            int(np.argmin(np.where(kinds == kind, np.abs(cells - cell), np.inf)))
            for cell in origin_cells(chain, filling)
            for kind in np.unique(kinds)
        ]
        places = [chain.oscillators[index] for index in own]
        correlators.append(
            Correlator(f"phonon{branch}", "X", "X", places, cells, positions, kinds, origins, correlators[0].focus)
        )
    return correlators


def _means(ground: State, correlator: Correlator) -> Array:
    return np.zeros(len(correlator.places)) if correlator.gain else means(ground, correlator.source, correlator.places)


def _excited(ground: State, correlator: Correlator, origin: int, mean: float) -> State:
    """Return (P_o − mean)|0⟩."""
    place = correlator.places[origin]
    roomy = ground.resized({place: ground.sites[place].phonon_states + 1} if correlator.source == "X" else {})
    return roomy.times(correlator.source, place, mean)


def _measured(bra: State, correlator: Correlator, static: Array, ket: State) -> Series:
    """Return ⟨bra|O_x − static_x|ket⟩ at each x."""
    if not ket.norm:
        return np.zeros(len(correlator.places), complex)
    terms = [Term(1.0, ((correlator.sink, place),)) for place in correlator.places]
    values = elements(bra, [*terms, Term(1.0, ())], ket)
    return values[:-1] - static * values[-1]


def at_equal_times(ground: State, correlator: Correlator, pause: Pause) -> Array:
    """Return C(x,0) as [origin, x]."""
    static, rows = _means(ground, correlator), []
    for origin in correlator.origins:
        rows.append(_measured(ground, correlator, static, _excited(ground, correlator, origin, static[origin])).real)
        pause()
    return np.array(rows)


class Evolution(NamedTuple):
    """One state to evolve: that which a probe excites at an origin, or else |0⟩ itself, for its survival amplitude."""

    propagator: Propagator
    ground: State
    probe: Probe
    origin: int | None = None

    @property
    def work(self) -> float:
        return self.propagator.work / (3 if self.origin is None else 1)

    def run(self, task: Task) -> Sampled:
        """The series lacks the phases of E0 and of the chain's site energy."""
        propagator, ground, probe, origin = self
        bra = ground.copy(propagator.accuracy.dtype)
        if origin is None:
            overlap = functools.partial(elements, bra, [Term(1.0, ())])
            return propagator.run(task, f"{probe.reference}_{ground.checksum}", lambda: [ground], overlap)
        name = f"{probe.name}_{origin}_{ground.checksum}"
        return propagator.run(task, name, lambda: [probe.excited(ground, origin)], probe.measure(ground, bra))
