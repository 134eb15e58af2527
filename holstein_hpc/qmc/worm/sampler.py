"""The worm sampler turns the model into tables for its kernels, and runs their Markov chains.

A sample is a sweep that ends after a fixed number of steps with the worm closed.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ...model import Hamiltonian
from ...runtime.compiled import kernel
from ...runtime.parallel import Comm
from ...runtime.records import Array
from ..settings import QMCSettings
from ..walkers.chains import TALLIES, Chains
from ..walkers.chemical_potential import guess_density
from . import kernels
from .costs import hopping_rate, sweep_moves
from .lines import LARGEST_EXPONENT, Couplings
from .observables import Observables, energies_in_place
from .updates import MEASURE_EVERY, WORM, UpdateTables

_FEWEST_MIRRORED = 6  # sites
_MOVES_FOR_A_MIRROR, _LONG_RING = 64, 128  # on fewer sites a wall has less far to diffuse, and fewer tries will do
_KNOTS = 33  # of log η
_CLOSED_FRACTION = 0.1  # of the steps
_FEWEST_TUNING_MOVES = 4000  # in a step of the warm-up
_SHARED_REACH = 0.5  # the most by which the other chains may change log η
_FIRST_ROOM = 16  # events on a site; it doubles when needed
_SNAPSHOT_NUMBERS = 1 << 17  # handled at once
_TUNING = np.empty((0, 0))  # in place of G


def _partners(model: Hamiltonian) -> Array:
    rows = model.interaction.matrix_on(model.supercell).tolil()
    partners = np.zeros((model.volume, max(map(len, rows.rows)), 2))
    for site, (others, strengths) in enumerate(zip(rows.rows, rows.data, strict=True)):
        partners[site, : len(others)] = np.column_stack([others, strengths])
    return partners


def couplings_of(model: Hamiltonian, beta: float, mu: float) -> Couplings:
    omega, g_squared = np.array([(branch.omega0, branch.g**2) for branch in model.oscillators]).T
    branches = np.column_stack([omega, g_squared, np.exp(-beta * omega), -1 / np.expm1(-beta * omega)])
    omega0, first_g_squared, decay, norm = branches[0].tolist()
    local_mu = mu + model.site_polaron_shift - np.add(*energies_in_place(model))
    summed = beta * omega0 <= LARGEST_EXPONENT
    return Couplings(
        beta, omega0, first_g_squared, local_mu, model.effective_u, decay, norm, summed, branches, _partners(model)
    )


def _hops(model: Hamiltonian) -> tuple[Array, ...]:
    """Return the directions, neighbours, hoppings and lengths along x of `UpdateTables`."""
    cell, (start, end, phase) = model.unit_cell, model.supercell.bonds
    neighbours, hoppings = np.full((model.volume, 2 * len(start)), -1), np.zeros((model.volume, 2 * len(start)))
    for back, (here, there) in enumerate(((start, end), (end, start))):
        direction = 2 * np.arange(len(start))[:, None] + back
        neighbours[here, direction] = np.where(here == there, -1, there)
        hoppings[here, direction] = cell.hoppings[:, None] * phase
    order = np.argsort(neighbours < 0, axis=1, kind="stable")[:, : max((neighbours >= 0).sum(axis=1).max(), 1)]
    directions = np.where(np.take_along_axis(neighbours, order, axis=1) < 0, -1, order)
    return np.ascontiguousarray(directions), neighbours, hoppings, np.outer(cell.spans[:, 0], [1, -1]).ravel()


def update_tables(model: Hamiltonian, settings: QMCSettings) -> UpdateTables:
    supercell, box = model.supercell, (*model.supercell.shape, model.orbitals)
    places = np.indices(box).reshape(len(box), -1).T.copy()
    signs = supercell.wrap(np.array(supercell.shape)[:, None] * supercell.generators)[1]
    # About the rate at which the weight changes when an event moves.
    rate = hopping_rate(model) + model.site_polaron_shift / 2 + model.interaction.scale / 4 + 2 / settings.beta
    rate += np.ptp(model.unit_cell.energies) / 4
    rate += 0 if settings.mu is None else max(abs(settings.mu - model.half_filling_mu) - model.half_bandwidth, 0) / 4
    windows = min(2 / rate, settings.beta / 2), min(8 / rate, settings.beta / 2)
    sides, reach = np.column_stack([box, [*signs, 1]]).astype(np.int64), min(settings.step / 2, 0.3 / rate)
    can_order = model.is_chain and not model.spinful and model.volume >= _FEWEST_MIRRORED and model.is_coupled
    can_order &= not model.interaction.pairs  # the mirror's weight has no V
    tries = events = 0
    if can_order:
        tries = math.ceil(sweep_moves(model, settings.beta) / _MOVES_FOR_A_MIRROR * min(model.volume / _LONG_RING, 1))
        events = round(1.3 * settings.beta * hopping_rate(model) + 12)  # free electrons have 4βt/π
    return UpdateTables._make((*_hops(model), places, sides, *windows, settings.step, reach, tries, events))


@dataclass
class WormChain:
    """A chain holds the fields of `lines.Lines`, ln η, and the bytes of an `updates.WORM`, under their stored names."""

    numbers: Array
    labels: NDArray[np.int8]
    counts: NDArray[np.int64]
    filled: NDArray[np.int8]
    logs: Array
    worm: NDArray[np.uint8]

    def make_room(self, least: int) -> None:
        while max(self.counts.max(), least) > self.numbers.shape[1] - 3:
            self.numbers = np.concatenate([self.numbers, np.zeros_like(self.numbers)], axis=1)
            self.labels = np.concatenate([self.labels, np.zeros_like(self.labels)], axis=1)


def _target_histogram() -> Array:
    """Return the fractions of the steps to spend at each knot, and closed.

    Half of the open steps are spread evenly over τ, and half over the knots.
    """
    roots = np.linspace(0, 2, _KNOTS)
    gaps = np.diff(np.where(roots < 1, roots**2, 2 - (2 - roots) ** 2)) / 2 + 1 / (_KNOTS - 1)
    return np.r_[(1 - _CLOSED_FRACTION) * np.convolve(gaps / 2, [0.5, 0.5]), _CLOSED_FRACTION]


class Worm(Chains[WormChain]):
    def __init__(self, model: Hamiltonian, settings: QMCSettings, comm: Comm, stream: int) -> None:
        self._observables, self._tables = Observables(model, settings), update_tables(model, settings)
        self._moves, self._histogram = sweep_moves(model, settings.beta), _target_histogram()
        self._kernel = kernel(kernels.advance)
        super().__init__(model, settings, comm, stream, self._observables.layout.width, self._observables.peaks)

    def _new_chain(self, index: int) -> WormChain:
        """Start from straight lines at random places. Attracting spins start in pairs, and repelling ones apart."""
        model, generator = self.model, self._generator(index, 0)
        order = generator.permutation(model.volume)
        ranks = np.array([order, order if model.effective_u < 0 else model.volume - 1 - order]).T[:, : model.spins]
        filled = ranks < round(model.volume * guess_density(model, self.settings) / model.spins)
        worm = np.zeros(1, WORM)
        worm["sign"], worm["random"] = 1, generator.integers(1, 2**63, 2)
        events = np.zeros((model.volume, _FIRST_ROOM, 5)), np.zeros((model.volume, _FIRST_ROOM, 3), np.int8)
        counts, log_etas = np.zeros(model.volume, np.int64), np.zeros(_KNOTS + 1)
        log_etas[-1] = math.log(self.settings.beta)  # η is a rate
        return WormChain(*events, counts, filled.astype(np.int8, order="C"), log_etas, worm.view(np.uint8))

    def shift(self, mu: float, density: float = 0.0) -> None:
        super().shift(mu)
        self._couplings = tuple(couplings_of(self.model, self.settings.beta, self.mu))

    def restart(self, mu: float, warmup: int | None = None, tentative: bool = False) -> None:
        """Restart like any chain. At a new μ, η is tuned as freely as at first."""
        super().restart(mu, warmup, tentative)
        for chain in self._chains.values():
            chain.worm.view(WORM)[["moves", "accepted"]] = 0, 0

    def _advance(self, chain: WormChain, samples: int, green: Array, goal: int) -> kernels.Snapshots:
        snapshots, done = self._observables.blank(samples), 0
        while True:
            chain.make_room(self._tables.mirror_events)
            lines, worm = (chain.numbers, chain.labels, chain.counts, chain.filled), chain.worm.view(WORM)
            state = lines, self._couplings, tuple(self._tables), chain.logs, worm
            done = self._kernel(*state, self._histogram, green, tuple(snapshots), done, goal)
            if done == samples:
                return snapshots

    def compile(self) -> None:
        self._advance(self._new_chain(0), 0, _TUNING, 0)

    def _warm_up(self, index: int) -> None:
        chain = self._chains[index]
        goal = int(chain.worm.view(WORM)["moves"][0]) + max(self._moves, _FEWEST_TUNING_MOVES)
        self._advance(chain, 1, _TUNING, goal)

    def _share_tuning(self) -> None:
        chains = self._chains.values()
        shared = self._towards_median([chain.logs - chain.logs[-1] for chain in chains], _SHARED_REACH)
        for chain, logs in zip(chains, shared, strict=True):
            chain.logs = logs + chain.logs[-1]

    def _measure(self, index: int, samples: int, block: Array) -> None:
        observables, chain = self._observables, self._chains[index]
        sums = observables.layout.views(block[TALLIES : TALLIES + observables.layout.width])
        closed_steps = round(_CLOSED_FRACTION * self._moves)
        green, weight = np.zeros_like(sums["green"]), 0.0
        batch = max(_SNAPSHOT_NUMBERS // (observables.times * self.model.volume + observables.current_times), 1)
        for start in range(0, samples, batch):
            snapshots = self._advance(chain, min(batch, samples - start), green, closed_steps)
            sign, acceptance = snapshots.numbers[:, kernels.SIGN], snapshots.numbers[:, kernels.ACCEPTANCE]
            density, kinetic_energy, peaks = observables.add(snapshots, sums)
            monitored = np.array([density, kinetic_energy, peaks["charge_peak"][:, self._staggered]])
            self._tally(block, sign, acceptance, monitored, peaks)
            weight += sign.sum()
        green *= self.model.orbitals * MEASURE_EVERY / closed_steps
        # G(r,0) + G(r,β) = δ_r0, so both ends measure n(k). Each counts by its precision, which goes as η².
        trust = expit(2 * (chain.logs[-2] - chain.logs[0]))
        excess = green[0] + green[-1]
        excess[:: self.model.volume + 1][: self.model.orbitals] -= weight
        green[0] -= trust * excess
        green[-1] -= (1 - trust) * excess
        sums["green"] += green

    def _unpack(self, sums: Array, weights: Array) -> dict[str, Array]:
        return self._observables.unpack(sums, weights)

    def short_runs(self) -> dict[str, "Worm"]:
        return {}
