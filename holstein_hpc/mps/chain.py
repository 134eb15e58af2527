"""The Hamiltonian as a sum of operator products on a line, on which each orbital and each oscillator is a site.

At zero temperature each oscillator is displaced to the middle between its wells, b → b + α with Ωα = Σ strength·n̄ at
half filling. It then couples to n − n̄, and needs far fewer states.

At finite temperature each oscillator gets a thermofield mode of the opposite frequency instead. The thermal lattice is
then the vacuum of both (de Vega and Bañuls, Phys. Rev. A 92, 052116 (2015)).
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from ..model import Hamiltonian
from ..model.interaction import Interaction
from ..model.phonons import bose_function
from ..runtime.records import Array
from .accuracy import Accuracy
from .settings import MPSSettings
from .tensors import circuit
from .tensors.state import ANNIHILATE, CREATE, Kind, Site, State, Term

_ROUNDING = 1e-13


def opened(model: Hamiltonian) -> Hamiltonian:
    """Return the model with its first vector cut open."""
    supercell = model.supercell
    is_open = (True, *supercell.open_vectors[1:].tolist())
    return replace(model, supercell=replace(supercell, twist=(0.0, *supercell.twist[1:]), is_open=is_open))


@dataclass(frozen=True)
class Phonons:
    """The oscillators of all branches, with H = Σ b†Ωb − Σ X·(on_sites·n + on_bonds·K) and X = b + b†."""

    frequencies: Array
    on_sites: Array  # [site, oscillator]
    on_bonds: Array  # [bond of the supercell, oscillator], with the sign of the bond
    labels: NDArray[np.int64]  # [oscillator, (branch, cell, number in the cell)]; a thermofield mode has branch < 0
    homes: Array  # the rank of the orbitals among which each stands

    def with_thermofield_modes(self, beta: float, least_fraction: float) -> "Phonons":
        """Double the oscillators for thermofield dynamics, with the Bose function n of the matrix Ω:

            b†Ωb → b†Ωb − b̃†Ωb̃,        X → √(n + 1) X + √n X̃.

        A dispersion gives the couplings tails, which are cut at `least_fraction` of the strongest one.
        """
        energies, modes = np.linalg.eigh(self.frequencies)
        bose = bose_function(energies, beta)
        halves = [modes * np.sqrt(weight) @ modes.T for weight in (bose + 1, bose)]
        mixing = np.hstack([half * (np.abs(half) >= least_fraction * np.abs(np.diag(half))) for half in halves])
        return Phonons(
            scipy.linalg.block_diag(self.frequencies, -self.frequencies),
            self.on_sites @ mixing,
            self.on_bonds @ mixing,
            np.vstack([self.labels, self.labels * [-1, 1, 1] - [1, 0, 0]]),
            np.tile(self.homes, 2),
        )


def _ranks(model: Hamiltonian) -> NDArray[np.int64]:
    """Return the rank of each orbital of the supercell: by its cell, and then by its position along the chain."""
    cell = model.unit_cell
    within = np.argsort(np.argsort(np.array(cell.orbitals)[:, 0], kind="stable"))
    return (np.arange(model.supercell.cells)[:, None] * cell.size + within).ravel()


def _phonons(model: Hamiltonian, keeps_free: bool) -> Phonons:
    """Collect the oscillators of the supercell, without those that couple to nothing."""
    supercell, ranks = model.supercell, _ranks(model)
    signs = np.r_[np.ones(supercell.sites), supercell.bonds.phase.ravel()][:, None]
    middles = np.r_[ranks, (ranks[supercell.bonds.start] + ranks[supercell.bonds.end]).ravel() / 2]
    matrices, strengths, labels, homes = [np.zeros((0, 0))], [signs[:, :0]], [], []
    for branch, oscillators in enumerate(model.oscillators):
        if oscillators.g or keeps_free:
            marked = replace(
                oscillators,
                vertices=tuple(
                    vertex._replace(strength=abs(vertex.strength) or 1.0) for vertex in oscillators.vertices
                ),
            )
            reach = marked.strengths_on(supercell).toarray() * np.abs(signs)
            kept = np.flatnonzero(reach.any(axis=0))
            matrices.append(oscillators.frequencies_on(supercell)[np.ix_(kept, kept)])
            strengths.append((signs * oscillators.strengths_on(supercell).toarray())[:, kept])
            labels += [(branch, *divmod(number, oscillators.count)) for number in kept.tolist()]
            homes += (middles @ reach[:, kept] / reach[:, kept].sum(axis=0)).tolist()
    on_sites, on_bonds = np.split(np.hstack(strengths), [supercell.sites])
    frequencies = scipy.linalg.block_diag(*matrices)
    return Phonons(frequencies, on_sites, on_bonds, np.array(labels, int).reshape(-1, 3), np.array(homes))


def _entries(matrix: Array) -> list[tuple[int, int, float]]:
    """Return the row, the column and the value of each entry that is more than rounding."""
    found = scipy.sparse.coo_array(matrix)
    every = zip(found.row.tolist(), found.col.tolist(), found.data.tolist(), strict=True)
    return [entry for entry in every if abs(entry[2]) > _ROUNDING * np.abs(found.data).max()]


class Hop(NamedTuple):
    """A term of H with c†_start c_end between two places, and how far the end lies from the start along x."""

    term: Term
    start: int
    end: int
    span: float

    def of_current(self, weight: float = 1.0) -> Term:
        """Return its term of the real K, where J = iK is the current along x."""
        return self.term._replace(strength=self.term.strength * self.span * weight)


class Chain:
    """H = offset + site_energy·N + Σ terms. A *place* is the number of a site along the line."""

    def __init__(self, model: Hamiltonian, phonons: Phonons, is_displaced: bool) -> None:
        self.model, self.phonons, self.is_displaced = model, phonons, is_displaced
        ranks = _ranks(model)
        # Pairs of orbitals stand together, ready for the first hops. Oscillators at one home keep their order.
        homes = np.r_[ranks + 0.3 - 0.6 * (ranks % 2), phonons.homes.round(6) + 1e-9 * np.arange(len(phonons.homes))]
        places = np.argsort(np.argsort(homes))
        self.homes = np.sort(homes)
        self.orbitals, self.oscillators = places[: model.volume].tolist(), places[model.volume :].tolist()
        orbital = Kind.SPINFUL if model.spinful else Kind.SPINLESS
        self.kinds = [orbital if site < model.volume else Kind.OSCILLATOR for site in np.argsort(homes)]
        pull = phonons.on_sites.sum(axis=0) * model.spins / 2 * is_displaced
        self.displacements: Array = np.linalg.solve(phonons.frequencies, pull)
        self.offset = float(self.displacements @ pull)
        matrix = self.one_body(2 * self.displacements)
        self.site_energy = float(np.trace(matrix)) / model.volume
        self.hubbard_v = model.interaction.matrix_on(model.supercell).toarray()
        hubbard_u = np.full(model.volume, model.hubbard_u)
        self.terms = self.electron_terms(matrix - self.site_energy * np.eye(model.volume), hubbard_u, self.hubbard_v)
        self.terms += self._phonon_terms()

    @classmethod
    def at_zero_temperature(cls, model: Hamiltonian, is_empty: bool = False, keeps_free: bool = False) -> "Chain":
        """Build the chain of an `opened` model. With `keeps_free`, a branch at g = 0 has its sites too."""
        return cls(model, _phonons(model, keeps_free), not is_empty)

    def one_body(self, mean_x: Array) -> Array:
        """Return the Hamiltonian of one electron among oscillators that are frozen at these X."""
        supercell, phonons = self.model.supercell, self.phonons
        matrix = np.zeros((supercell.sites,) * 2)
        np.add.at(matrix, (supercell.bonds.start.ravel(), supercell.bonds.end.ravel()), -phonons.on_bonds @ mean_x)
        return supercell.hamiltonian() + matrix + matrix.T - np.diag(phonons.on_sites @ mean_x)

    def hops(self, start: int, end: int, strength: float, *more: tuple[str, int]) -> list[Term]:
        """Return strength·Σ_σ c†_start c_end between two sites of the supercell, times `more` factors."""
        pairs = list(zip(CREATE, ANNIHILATE, strict=True))[: self.model.spins]
        return [Term(strength, ((a, self.orbitals[start]), (b, self.orbitals[end]), *more)) for a, b in pairs]

    def electron_terms(self, matrix: Array, hubbard_u: Array, hubbard_v: Array) -> list[Term]:
        """Return the terms of Σ matrix_ij c†_i c_j + Σ U_i n_i↑ n_i↓ + ½ Σ V_ij n_i n_j."""
        orbitals = self.orbitals
        terms = [term for entry in _entries(matrix) for term in self.hops(*entry)]
        for i, j, v in _entries(np.triu(hubbard_v) - np.diag(np.diag(hubbard_v)) / 2):
            terms.append(Term(v, (("N", orbitals[i]), ("N", orbitals[j]))))
        return terms + [Term(u, (("NuNd", orbitals[i]),)) for i, _, u in _entries(np.diag(hubbard_u))]

    def _phonon_terms(self) -> list[Term]:
        phonons, places, bonds = self.phonons, self.oscillators, self.model.supercell.bonds
        density = "dN" if self.is_displaced else "N"
        terms = [Term(omega, (("Bd", places[p]), ("B", places[q]))) for p, q, omega in _entries(phonons.frequencies)]
        for site, p, strength in _entries(phonons.on_sites):
            terms.append(Term(-strength, ((density, self.orbitals[site]), ("X", places[p]))))
        for bond, p, strength in _entries(phonons.on_bonds):
            ends = int(bonds.start.flat[bond]), int(bonds.end.flat[bond])
            terms += [term for way in (ends, ends[::-1]) for term in self.hops(*way, -strength, ("X", places[p]))]
        return terms

    @cached_property
    def moving_hops(self) -> list[Hop]:
        """These terms of H carry a current along x. Bonds that meet around a tube stay apart, as their spans differ."""
        bonds, cell, on_bonds = self.model.supercell.bonds, self.model.unit_cell, self.phonons.on_bonds
        amplitudes = (cell.hoppings[:, None] * bonds.phase).ravel() + on_bonds @ (2 * self.displacements)
        spans, found = np.repeat(cell.spans[:, 0], bonds.phase.shape[1]), []
        for bond in np.flatnonzero(np.abs(spans * bonds.phase.ravel()) > 1e-12):
            first, second, span = int(bonds.start.flat[bond]), int(bonds.end.flat[bond]), float(spans[bond])
            parts: list[tuple[float, tuple[tuple[str, int], ...]]]
            parts = [(-amplitudes[bond], ())] if amplitudes[bond] else []
            parts += [(-on_bonds[bond, p], (("X", self.oscillators[p]),)) for p in np.flatnonzero(on_bonds[bond])]
            for start, end, way in ((first, second, span), (second, first, -span)):
                terms = [term for strength, more in parts for term in self.hops(start, end, float(strength), *more)]
                found += [Hop(term, self.orbitals[start], self.orbitals[end], way) for term in terms]
        return found

    @property
    def current_winds(self) -> bool:
        """Tell whether some current winds around a tube, and so moves no charge along x."""
        x = dict(zip(self.orbitals, self.model.supercell.positions[:, 0], strict=True))
        return any(abs(x[hop.end] - x[hop.start] - hop.span) > 1e-9 for hop in self.moving_hops)

    @cached_property
    def particle_hole_signs(self) -> Array:
        """These are the signs s for which c → s c† could keep H − μN. They alternate along each hop."""
        hops = np.abs(self.one_body(np.cos(np.arange(len(self.oscillators))))) > _ROUNDING
        steps = scipy.sparse.csgraph.shortest_path(hops, unweighted=True)
        return (-1.0) ** steps[np.isfinite(steps).argmax(axis=0), range(len(steps))]

    def is_half_filled(self, filling: tuple[int, ...]) -> bool:
        """Tell whether particle–hole symmetry holds at this filling. At open ends, V breaks it."""
        phonons = self.phonons
        is_mixed = (np.abs(phonons.on_bonds) @ np.abs(self.wells)).any()  # X changes its sign only on sites
        if any(2 * count != self.model.volume for count in filling) or is_mixed or self.hubbard_v.any():
            return False
        moved = 2 * self.displacements + np.cos(np.arange(len(self.oscillators))) * phonons.on_bonds.any(axis=0)
        matrix, signs = self.one_body(moved) - self.site_energy * np.eye(self.model.volume), self.particle_hole_signs
        return bool(np.abs(matrix + signs[:, None] * matrix * signs).max() <= 1e-12 * self.model.energy_scale)

    @cached_property
    def families(self) -> list[int]:
        """Oscillators that a translation relates have the same number here, and an orbital has −1."""
        families = np.full(len(self.kinds), -1)
        families[self.oscillators] = np.unique(self.phonons.labels @ [2**16, 0, 1], return_inverse=True)[1]
        return families.tolist()

    @cached_property
    def wells(self) -> Array:
        """An electron at rest on a site displaces each b by Ω⁻¹·strength, here as [oscillator, site]."""
        return np.linalg.solve(self.phonons.frequencies, self.phonons.on_sites.T)

    def vacuum(self, phonon_states: ArrayLike, electrons: ArrayLike = 0) -> State:
        """Return the product state with no phonon, and with that electronic state on each site of the supercell."""
        states, chosen = np.ones(len(self.kinds), int), np.zeros(len(self.kinds), int)
        states[self.oscillators], chosen[self.orbitals] = phonon_states, electrons
        sites = list(map(Site, self.kinds, states.tolist()))
        return State.product(sites, [np.eye(site.dimension)[s] for site, s in zip(sites, chosen, strict=True)])

    def with_terms(self, terms: list[Term]) -> "Chain":
        """Return the same sites with other terms."""
        other = copy.copy(self)
        other.terms = terms
        vars(other).pop("gates", None)
        return other

    @cached_property
    def gates(self) -> list[circuit.Gate]:
        return circuit.first_order(self.terms, self.kinds, self.homes.tolist())


def chain_of(model: Hamiltonian, settings: MPSSettings, accuracy: Accuracy) -> Chain:
    """Build the chain of an `opened` model. At finite temperature it has one carrier, and so no spin or U."""
    if not settings.beta:
        return Chain.at_zero_temperature(model, not any(settings.filling(model)), settings.response)
    meets_its_image = model.interaction.matrix_on(model.supercell).diagonal().any()  # only then does V act on it
    alone = replace(
        model, spinful=False, interaction=Interaction(0.0, model.interaction.pairs if meets_its_image else ())
    )
    return Chain(alone, _phonons(model, False).with_thermofield_modes(settings.beta, accuracy.least_coupling), False)
