"""Fermi's golden rule as sums over random pairs of states, whose energies E and E + Δ are exact.

Boltzmann's collision integral is taken between trial functions φ(k) (Ziman, Electrons and Phonons, chapter 7):

    C_ij = 2πβ Σ |g|² (f − f′) n(n + 1) δ(Δ − Ω) (φ_i − φ_i′)(φ_j − φ_j′).

The absorption with one phonon is σ = K(ω)/ω², where ∂g is the phonons' part of the current:

    K(ω) = (π/ω) Σ (f − f′) Σ_± |g (v − v′) + (Δ ± Ω) ∂g|² |n(Δ) − n(∓Ω)| δ(ω − |Δ ± Ω|).
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...greens.bands import Bands
from ...greens.frequencies import fermi
from ...model import Hamiltonian
from ...model.cell import integer_points
from ...model.phonons import Oscillators, bose_function
from ...runtime.records import Array
from . import grids
from .states import Scatterer, Shells, States

_STATES = 12_288  # of either energy, in one batch
_TRANSFERS = 96  # values of Δ in a batch
_HATS = {1: 160, 2: 48, 3: 48}  # in the energy, by the dimensions, of the trial functions that are v_x times a hat
_COARSE_HATS = 7  # of the other trial functions
_WARM = 12  # ω0/T, below which more than the first two rungs of a ladder count
_FARTHEST = 25  # temperatures above the slowest phonon, beyond which none is excited
_GOLDEN = 0.6180339887498949


class Collisions(NamedTuple):
    """What one batch gives for Boltzmann's equation."""

    integrals: Array  # C_ij
    overlaps: Array  # Σ (−∂f/∂ε) φ_i φ_j


def _hats(x: Array, nodes: Array) -> Array:
    """Return the functions [x, node] that are 1 at their own node and 0 at the others."""
    below, rest = np.divmod(np.interp(x, nodes, np.arange(len(nodes))), 1)
    hats, rows = np.zeros((len(x), len(nodes) + 1)), np.arange(len(x))
    hats[rows, below.astype(int)], hats[rows, below.astype(int) + 1] = 1 - rest, rest
    return hats[:, :-1]


def _arcs(count: int) -> Array:
    """Return shares between 0 and 1 that are densest near both."""
    return (1 - np.cos(np.linspace(0.1, np.pi - 0.1, count))) / 2


def _phase(batch: int) -> float:
    """Return the share of a step by which a batch shifts its transfers Δ, so that all batches cover it evenly."""
    return (0.5 + batch * _GOLDEN) % 1


def _partners(branch: Oscillators, is_collision: bool = False) -> int:
    """Return with how many final states each initial one is paired. More pay where few pairs count.

    With a dispersion, few pairs of a collision have a phonon of their Δ.
    """
    return 8 if branch.is_long_range else (4 if is_collision else 2) if branch.disperses else 1


@dataclass(frozen=True)
class GoldenRule:
    """The sums for the bare electrons. One carrier has f ∝ e^{−β(ε − level)}."""

    model: Hamiltonian
    scatterers: list[Scatterer]
    beta: float
    level: float
    is_fermi_sea: bool

    @cached_property
    def bands(self) -> Bands:
        return Bands.of(self.model.unit_cell)

    @cached_property
    def _shells(self) -> Shells:
        return Shells(self.bands)

    @cached_property
    def _cuts(self) -> Array:
        cuts = np.union1d(self.bands.dos.ends, self.bands.dos.thermal_cuts(self.level, self.beta))
        return np.clip(cuts, *self.bands.edges)

    def _occupation(self, energy: Array) -> Array:
        return (
            fermi(energy - self.level, self.beta) if self.is_fermi_sea else np.exp(-self.beta * (energy - self.level))
        )

    def _vacancy(self, energy: Array) -> Array:
        return fermi(self.level - energy, self.beta) if self.is_fermi_sea else np.ones(energy.shape)

    @cached_property
    def _factor(self) -> float:
        energies, weights = self.bands.dos.quadrature(self._cuts)
        return (
            self.model.spins
            if self.is_fermi_sea
            else 1 / float(weights[weights > 0] @ self._occupation(energies[weights > 0]))
        )

    def _energies(self, transfer: float, count: int, random: np.random.Generator) -> tuple[Array, Array]:
        """Draw E with weights for ∫dE ρ(E) ρ(E + Δ) f (1 − f′). At Δ = 0 the second ρ is left out."""
        dos, (low, high) = self.bands.dos, self.bands.edges

        def integrand(energy: Array) -> Array:
            other = dos(energy + transfer) if transfer else 1.0
            return self._factor * dos(energy) * other * self._occupation(energy) * self._vacancy(energy + transfer)

        cuts = np.unique(np.clip([self._cuts, self._cuts - transfer], low, max(high - transfer, low)))
        middles, widths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
        plain = integrand(middles) * widths
        if not plain.sum() > 1e-250:
            return np.full(count, low), np.zeros(count)
        # The current flows near μ, so a part of the states is drawn there. Slow modes reach into the tails.
        squares = ((self.beta * (middles + shift - self.level) / 6) ** 2 for shift in (0, transfer))
        near = sum(plain / (1 + square * square) for square in squares)
        tails = np.sqrt(plain * widths)
        chances = np.cumsum(plain / plain.sum() + near / np.sum(near) + tails / tails.sum())
        places = (np.arange(count) + random.random(count)) / count * chances[-1]
        cells = np.minimum(np.searchsorted(chances, places), len(widths) - 1)
        energies = cuts[cells] + widths[cells] * random.random(count)
        return energies, integrand(energies) * widths[cells] * chances[-1] / (
            count * np.diff(chances, prepend=0)[cells]
        )

    def _pairs(
        self, transfers: Array, widths: Array, partners: int, random: np.random.Generator
    ) -> tuple[Array, Array, States, States]:
        """Return Δ and the weights for Σ (f − f′) as [group, 1, 1, 1], and the initial and final [group, state]."""
        count = _STATES // (partners * len(transfers))
        energies, weights = np.concatenate([self._energies(transfer, count, random) for transfer in transfers], axis=1)
        transfers, kept = np.repeat(transfers, count), weights > 0
        weights *= np.repeat(widths, count) * -np.expm1(-self.beta * transfers) * self.model.orbitals / partners**2
        both = (np.repeat(own[kept, None], partners, axis=1) for own in (energies, energies + transfers))
        initial, final = (self._shells.draw(own, random) for own in both)
        return transfers[kept, None, None, None], weights[kept, None, None, None], initial, final

    # Boltzmann's equation

    def _kernel_width(self, branch: Oscillators, frequency: Array) -> Array:
        """Return the half width of the hat that stands for δ(Δ − Ω) if the phonons disperse."""
        return np.minimum(0.06 * frequency + 1e-300, min(0.25 / self.beta, np.ptp(_frequency_range(branch)) / 8))

    def _inelastic(self, branch: Oscillators, phase: float) -> tuple[Array, Array]:
        """Return the transfers Δ of a collision, each with its width."""
        low, high = _frequency_range(branch)
        if low == high:
            return np.array([low]), np.ones(1)
        ends = np.array([low, min(high, low + _FARTHEST / self.beta)])
        low, high = ends + self._kernel_width(branch, ends) * [-1, 1]
        step = (high - low) / _TRANSFERS
        return low + step * (np.arange(_TRANSFERS) + phase), np.full(_TRANSFERS, step)

    @cached_property
    def _nodes(self) -> tuple[Array, Array]:
        """The nodes of the fine and of the coarse hats. They follow the collisions, and jump at their thresholds."""
        random, drawn, thresholds = np.random.default_rng(0), [np.array(self.bands.edges)], []
        edges = np.array([self.bands.boxes.bands.min(axis=0), self.bands.boxes.bands.max(axis=0)])
        for scatterer in self.scatterers:
            transfers = self._inelastic(scatterer.branch, 0.5)[0][::8]
            for transfer in transfers:
                energies, weights = self._energies(transfer, 2400 // len(transfers), random)
                drawn += [energies[weights > 0], energies[weights > 0] + transfer]
            thresholds += list((edges + _frequency_range(scatterer.branch)[0] * np.array([[1], [-1]])).ravel())
        energies = np.concatenate(drawn)
        quantiles = (_arcs(count) for count in (_HATS[self.model.dimensions], _COARSE_HATS))
        fine, coarse = (np.quantile(energies, shares) for shares in quantiles)
        jumps = np.array([energy for energy in thresholds if fine[0] < energy < fine[-1]])
        (period, *others) = {end for scatterer in self.scatterers for end in _frequency_range(scatterer.branch)}
        low, high = np.quantile(energies, [0.001, 0.998])
        rungs = math.ceil((high - low) / period) if period else 0
        if self.model.dimensions == 1 and not others and 0 < 4 * rungs < len(fine) and self.beta * period < _WARM:
            # On a chain, each ladder of energies that are ω0 apart relaxes by itself. So all rungs get the same nodes.
            offsets = np.quantile(energies % period, np.linspace(0, 1, len(fine) // rungs, endpoint=False))
            ladder = period * np.arange(math.floor(low / period), high / period)[:, None]
            both = ((ladder + own).ravel() for own in (offsets, np.unique(np.round(edges % period, 12))))
            fine, jumps = (own[(low + 1e-6 * period < own) & (own < high - 1e-6 * period)] for own in both)
        fine = np.delete(fine, np.abs(fine - jumps[:, None]).argmin(axis=1))
        return np.union1d(fine, np.add.outer(jumps, np.array([-1e-9, 1e-9]) * np.ptp(fine))), np.unique(coarse)

    def _trial_functions(self, states: States) -> Array:
        """Return φ as [state, function]. All are velocities times something, so none is a conserved number."""
        cell, (fine, coarse) = self.model.unit_cell, self._nodes
        energy, band = states.energy.ravel(), states.band.ravel()
        k, velocity = (vectors.reshape(-1, cell.dimensions) for vectors in (states.k, states.velocity))
        along, speed = velocity[:, :1], np.linalg.norm(velocity, axis=1, keepdims=True) + 1e-300
        steps = integer_points([1] * cell.dimensions)
        steps = steps[: len(steps) // 2][np.abs(steps[: len(steps) // 2]).sum(axis=1) < 3]
        shapes = np.hstack([
            along, along * (band[:, None] == np.arange(1, cell.size)), velocity[:, 1:], along / speed,
            along * (velocity[:, 1:] / speed) ** 2, along * np.cos(k @ cell.cartesian(steps[::-1]).T),
        ])  # fmt: skip
        others = shapes[:, :, None] * _hats(energy, coarse)[:, None]
        first = along / speed if cell.dimensions == 1 else along  # on a chain φ need not vanish at a band's edge
        return np.hstack([first * _hats(energy, fine), others.reshape(len(energy), shapes.shape[1] * len(coarse))])

    def restrictions(self, size: int) -> Iterator[Array]:
        """Yield matrices [function, combination]: for v_x itself, for half of the hats, and for fewer other shapes."""
        fine, coarse = self._nodes
        yield np.eye(size)[:, len(fine) : len(fine) + len(coarse)].sum(axis=1, keepdims=True)
        is_jump = np.diff(fine) < 1e-8 * np.ptp(fine)
        kept = (np.arange(len(fine)) % 2 == 0) | np.append(is_jump, True) | np.append(True, is_jump)
        thinned = np.eye(size)
        thinned[: len(fine), np.flatnonzero(kept)] = _hats(fine, fine[kept])
        yield np.delete(thinned, np.flatnonzero(~kept), axis=1)
        yield np.eye(size)[:, : size - len(coarse) * ((size - len(fine)) // len(coarse) // 2)]

    def _collisions(self, scatterer: Scatterer, phase: float, random: np.random.Generator) -> Array:
        branch, partners = scatterer.branch, _partners(scatterer.branch, is_collision=True)
        transfers, widths = self._inelastic(branch, phase)
        transfer, weight, initial, final = self._pairs(transfers, widths, partners, random)
        frequency, coupling, _ = scatterer.elements(initial, final)
        n = bose_function(np.where(frequency > 0, frequency, np.inf), self.beta)
        rates = 2 * np.pi * self.beta * weight * np.abs(coupling) ** 2 * n * (n + 1)
        if len(transfers) > 1:
            width = self._kernel_width(branch, frequency)
            rates *= np.maximum(1 - np.abs(transfer - frequency) / width, 0) / width
        rates = rates.sum(axis=-1)
        before, after = self._trial_functions(initial), self._trial_functions(final)
        gained = (rates @ after.reshape(*final.energy.shape, after.shape[1])).reshape(after.shape)
        half = before.T @ (rates.sum(axis=2).reshape(-1, 1) * before / 2 - gained)
        half += after.T @ (rates.sum(axis=1).reshape(-1, 1) * after / 2)
        return half + half.T

    def collisions(self, batch: int) -> Collisions:
        random = np.random.default_rng(batch + 1)
        energies, weights = self._energies(0.0, _STATES, random)
        trial = self._trial_functions(self._shells.draw(energies[:, None], random))
        return Collisions(
            np.sum([self._collisions(scatterer, _phase(batch), random) for scatterer in self.scatterers], axis=0),
            self.beta * trial.T @ (weights[:, None] * trial),
        )

    # The absorption

    @cached_property
    def frequencies(self) -> Array:
        """The nodes of K(ω). They are dense near 0, and near the phonons."""
        width, fastest = np.ptp(self.bands.edges), self.model.highest_frequency
        finest = min(0.5 / self.beta, fastest / 16, width / 50)
        centres = [0.0, *(end for own in self.scatterers for end in _frequency_range(own.branch))]

        def too_wide(points: Array, _: Array) -> grids.Mask:
            distance = np.abs((points[1:] + points[:-1])[:, None] / 2 - centres).min(axis=1)
            return np.diff(points) > np.clip(0.3 * distance, finest, (width + fastest) / 50)

        return grids.refined(np.unique([*centres, 1.05 * (width + fastest)]), np.zeros_like, too_wide)[0]

    def _absorption(self, scatterer: Scatterer, phase: float, random: np.random.Generator) -> Array:
        nodes, partners = self.frequencies, _partners(scatterer.branch)
        ends = np.append(nodes[nodes < np.ptp(self.bands.edges)], np.ptp(self.bands.edges))
        transfers = (
            (ends[:-1] + np.diff(ends) * np.array([[phase], [phase + 1]]) / 2).ravel(),
            np.tile(np.diff(ends), 2) / 2,
        )
        transfer, weight, initial, final = self._pairs(*transfers, partners, random)
        frequency, coupling, current = scatterer.elements(initial, final)
        frequency = np.where(frequency > 0, frequency, scatterer.branch.omega0)  # a zero mode has no coupling
        plain = coupling * (initial.velocity[:, :, None, :1] - final.velocity[:, None, :, :1])
        sums, of_pair = np.zeros((2, len(nodes) + 1)), bose_function(transfer, self.beta)
        for sign in (-1, 1):
            signed, n = transfer + sign * frequency, bose_function(frequency, self.beta)
            omega = np.abs(signed) + 1e-300
            rates = np.pi * weight * np.abs(of_pair + sign * n + (sign > 0)) / omega
            # The cross term is odd in Δ − Ω, so it counts as its principal value.
            cross = 2 * (plain * current.conj()).real * signed / (signed**2 + (nodes[1] / 2) ** 2)
            below, rest = np.divmod(np.interp(omega, nodes, np.arange(len(nodes))).ravel(), 1)
            for row, values in zip(sums, (np.abs(plain) ** 2, np.abs(current) ** 2 + cross), strict=True):
                for step, share in enumerate((1 - rest, rest)):
                    row += np.bincount(below.astype(int) + step, (rates * values).ravel() * share, len(row))
        return sums[:, :-1] / np.diff(np.r_[0, (nodes[1:] + nodes[:-1]) / 2, nodes[-1]])

    def absorption(self, batch: int) -> Array:
        """Return K(ω) without ∂g, and what ∂g adds to K(ω)/ω², as two rows."""
        random = np.random.default_rng([batch + 1, 1])
        return np.sum([self._absorption(scatterer, _phase(batch), random) for scatterer in self.scatterers], axis=0)


@functools.lru_cache(maxsize=16)
def _frequency_range(branch: Oscillators) -> tuple[float, float]:
    frequencies = branch.frequencies(branch.samples) if branch.disperses else np.array(branch.omega0)
    return float(frequencies.min()), float(frequencies.max())
