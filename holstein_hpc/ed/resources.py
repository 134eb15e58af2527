"""Memory and time of ED at one cutoff from counting alone, and the precision and groups of ranks that follow."""

import bisect
import copy
import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..model import Hamiltonian
from ..model.open_ends import with_ends_cut
from ..runtime import checks, threads
from ..runtime.errors import InputError
from ..runtime.memory import PROGRAM_BYTES, size_text
from .basis import counting
from .basis.accuracy import (
    ENERGY_ACCURACY,
    SINGLE_TOLERANCE,
    allowed_residual,
    is_stiff,
    level_spacing,
    may_be_degenerate_within,
)
from .basis.bounds import spectral_bounds
from .basis.configurations import Weights, count_within
from .basis.counting import Filling
from .basis.phonons import PhononBasis
from .product.engines import engine_name
from .product.ghosts import GHOST_LIMIT
from .settings import MOST_PHONONS, EDSettings


class Eigensolver(NamedTuple):
    name: str
    vectors: int  # of a library's Krylov basis; or beyond three, for our own


KRYLOV = Eigensolver("Krylov", 6), Eigensolver("Krylov", 4)  # fewer vectors when memory is short
DESCENT, LANCZOS = Eigensolver("conjugate gradients", 1), Eigensolver("two-pass Lanczos", 0)
PRECONDITIONED = Eigensolver("preconditioned conjugate gradients", 2)  # for a large U
_FIRST_AUTO_CUTOFF = 4
_MOST_DIGITS = 17  # of the number of states, which 64 bits must count
_SECONDS_PER_TERM = 0.18e-9  # one link of one real, on the processor of docs/performance.md
_CALL_SECONDS = 50e-6  # of a product, however small
_SHARED_REALS = 100_000  # the least part of a vector that is worth a further rank or thread
_LINK_BYTES = 45  # with the temporaries of its table; those of a plan of ghosts double them
_GHOST_FACE = 0.25  # of a rank's rows
_GROUND_PRODUCTS = 180  # typical for one sector, lower cutoffs included
_ROUGH_SHARE = 0.5  # of the work, where it only tells an error
_SINGLE_FROM = 200_000  # reals in a vector; a shorter one lies in cache, and its job takes seconds
_SAFE_SCALES = 1e-6, 1e6  # units of energy whose products stay far from the ends of single precision


def first_cutoff(settings: EDSettings) -> int:
    """Return the job's cutoff, or the first one that "auto" tries."""
    return _FIRST_AUTO_CUTOFF if settings.max_phonons == "auto" else int(settings.max_phonons)


def searched_sectors(model: Hamiltonian, settings: EDSettings) -> dict[int, list[int]]:
    """Return the sectors to solve, each with the searched ones that it stands for: itself and its mirror image."""
    searched = settings.selected("momentum", model)
    images = {j: counting.opposite_sector(model, settings.filling(model), j) for j in searched}
    both = {j: sorted({j, j if image is None else image} & images.keys()) for j, image in images.items()}
    return {j: sectors for j, sectors in both.items() if j == sectors[0]}


@dataclass(frozen=True)
class Precision:
    """Each stage keeps its long vectors in one of these types. Their sums, and every energy, are in double."""

    search: Any = np.float64  # for the lowest state of each sector
    recursions: Any = np.float64  # for the moments of the spectra

    @property
    def name(self) -> str:
        return "single" if np.float32 in (self.search, self.recursions) else "double"


def choose_precision(model: Hamiltonian, settings: EDSettings, reals: int, width: float) -> Precision:
    """Choose the precision for vectors of that many `reals`, and a spectrum of that `width`."""
    possible = settings.operator == "matrix-free" and _SAFE_SCALES[0] < model.energy_scale < _SAFE_SCALES[1]
    if settings.precision == "single":
        if not possible:
            raise checks.reject("ed.precision", "single", 'it needs operator = "matrix-free" and energies of order 1')
        return Precision(np.float32, np.float32)
    if settings.precision == "double" or not possible or reals < _SINGLE_FROM:
        return Precision()
    accurate = (SINGLE_TOLERANCE * width) ** 2 < ENERGY_ACCURACY * model.energy_scale * level_spacing(model)
    return Precision(np.float32 if accurate else np.float64, np.float32)


@dataclass(frozen=True)
class Placement:
    """The ranks form this many groups, which use that eigensolver."""

    groups: int
    solver: Eigensolver
    bytes_per_rank: float


class Planner:
    """A planner knows the basis of one cutoff, and what each stage costs in it, without making any table."""

    def __init__(
        self,
        model: Hamiltonian,
        settings: EDSettings,
        limit: int,
        ranks: int,
        memory: float,
        plain_order: bool = False,
        weights: Weights = (),
        within: PhononBasis | None = None,
    ) -> None:
        """A basis `within` one of a higher cutoff has its inner modes, so that vectors can pass between the two."""
        model = with_ends_cut(model)
        self.model, self.settings, self.ranks, self.memory = model, settings, ranks, memory
        self.distributes_rows = engine_name(settings.engine) == "petsc"
        self.filling = settings.filling(model)
        self._refuse_hopeless(limit, weights)
        width = counting.row_layout(model.supercell, self.filling)[0]
        self.basis = replace(within or PhononBasis.for_cutoff(model, limit, width, plain_order, weights), limit=limit)
        self._rank_sizes = functools.cache(self.basis.rank_sizes)
        self.sectors = len(searched_sectors(model, settings))
        # By (spin, change): where the spectra lead.
        self.neighbours = {
            (spin, change): counting.changed(self.filling, spin, change)
            for spin in counting.distinct_spins(self.filling)
            for change in (1, -1)
            if 0 <= self.filling[spin] + change <= model.volume
        }
        lower, upper = spectral_bounds(model, self.filling, self.basis.max_phonons)
        self.precision = choose_precision(model, settings, self.reals(self.filling), upper - lower)
        # A cutoff that stops at a tolerance needs no state that is far better than that.
        self.enough = allowed_residual(model, settings.tolerances(model).energy) if weights else 0.0
        self._single_residual = SINGLE_TOLERANCE * (upper - lower)
        self.spectra = (
            len(settings.selected("k", model)) * model.bulk.orbitals * len(self.neighbours) if settings.moments else 0
        )
        self._own_solvers = [PRECONDITIONED] if is_stiff(model) else [DESCENT, LANCZOS]

    def at(self, limit: int, weights: Weights = ()) -> "Planner":
        """Return the planner of the same job at another cutoff."""
        return type(self)(self.model, self.settings, limit, self.ranks, self.memory, weights=weights)

    @property
    def is_long(self) -> bool:
        return self.reals(self.filling) >= _SINGLE_FROM

    @property
    def economises(self) -> bool:
        """Whether to solve no better than the truncation error warrants. A job that asks for double does not."""
        return self.is_long and self.settings.precision != "double"

    @property
    def spares_digits(self) -> bool:
        """Whether that holds for the ground state too. Degenerate ones need all digits, and so does Kubo's 1/ω."""
        needs_all = self.settings.conductivity or may_be_degenerate_within(self.model, self.filling)
        return self.economises and not needs_all

    def content_with(self, energy_error: float) -> "Planner":
        """Return the planner whose states need to be only well within what that error of the energy does to them."""
        content = copy.copy(self)
        content.enough = max(self.enough, allowed_residual(self.model, energy_error))
        return content

    def fitting_at(self, limit: int, weights: Weights = ()) -> "Planner | None":
        """Return the planner at another cutoff, if that fits into the memory."""
        try:
            other = self.at(limit, weights) if limit <= MOST_PHONONS else None
        except InputError:  # it fits no computer
            return None
        return other if other and other.bytes_per_rank <= self.memory else None

    def highest_fitting(self, limits: range, weights: Weights = ()) -> "Planner | None":
        """Return the planner at the highest of these limits that fits into the memory, if any does."""
        if limits and (highest := self.fitting_at(limits[-1], weights)):
            return highest
        fitting = bisect.bisect(limits, False, key=lambda limit: not self.fitting_at(limit, weights))
        return self.at(limits[fitting - 1], weights) if fitting else None

    def _refuse_hopeless(self, cutoff: int, weights: Weights) -> None:
        """Refuse before any table is made, since those of a huge lattice take minutes."""
        settings, digits = self.settings, counting.rough_digits(self.model, self.filling, 0 if weights else cutoff)
        digits += math.log10(count_within(weights, cutoff))
        if digits > _MOST_DIGITS:
            raise InputError(
                f"{self._size_keys(cutoff)} give 10^{digits:.0f} states, which fit no computer. Lower them."
            )
        if not self.distributes_rows and self.ranks > 1 and settings.ranks_per_sector not in ("auto", 1):
            raise InputError(
                f"ed.ranks_per_sector = {settings.ranks_per_sector} needs the PETSc engine. "
                "Install it (make setup), or remove the key."
            )

    def _size_keys(self, cutoff: int) -> str:
        return (
            f"model.sites = {self.model.bulk.supercell.written}, ed.electrons = {self.settings.electrons} "
            f"and ed.max_phonons = {cutoff}"
        )

    @property
    def fillings(self) -> list[Filling]:
        """These are the electron numbers of all the sectors in which the job multiplies."""
        return [self.filling, *(self.neighbours.values() if self.settings.moments else ())]

    def reals(self, filling: Filling) -> int:
        return self.basis.rows * counting.row_layout(self.model.supercell, filling)[0]

    def _hops(self, filling: Filling) -> float:
        model = self.model
        ways = 2 * len(model.unit_cell.bonds) / model.orbitals
        return sum(ways * n * (model.volume - n) / (model.volume - 1) for n in filling) + len(filling) - 1

    def _link_terms(self, filling: Filling) -> float:
        """Count the terms that the links add to a state. A link to bonds has as many as the hopping."""
        on_bonds = self.basis.modes.on_bonds.sum() / max(self.basis.modes.count, 1)
        return self.basis.mean_links() * (1 - on_bonds + on_bonds * self._hops(filling))

    def matrix_entries(self, filling: Filling) -> float:
        """Estimate the entries of the assembled matrix. About two thirds of the coordinates are paired."""
        return self.reals(filling) * (1 + 1.6 * self._link_terms(filling) + 1.3 * self._hops(filling))

    def _ghost_rows(self, group_size: int) -> float:
        """Each halving of a rank's rows adds a face of ghosts. Beyond the limit they come in stages."""
        faces = math.log2(group_size) * (2 if self.basis.plain_order else 1)
        return min(faces * _GHOST_FACE * group_size**0.2, GHOST_LIMIT) * self.basis.rows / group_size

    def _bytes(self, group_size: int, filling: Filling, vectors: float, dtype: DTypeLike) -> float:
        """Return what the fullest rank needs for `vectors` vectors of `dtype`, the operator and the tables."""
        supercell, basis = self.model.supercell, self.basis
        width, size = counting.row_layout(supercell, filling)[0], np.dtype(dtype).itemsize
        rows, blocks, links = self._rank_sizes(group_size)
        tables = 10 * rows + 110 * blocks + _LINK_BYTES * (1 if group_size == 1 else 2) * links
        longest = float(basis.block_rows[0])
        tables += longest * (
            60 + _LINK_BYTES * basis.mean_links(inner_only=True) + (width == 1) * 32 * size * threads.count()
        )
        momenta, modes = (supercell.cells, basis.modes.count + 1) if basis.max_phonons else (1, 1)
        matrices = momenta * (1 + 2 * basis.modes.on_bonds.sum() * bool(basis.max_phonons))
        tables += width * (250 + 15 * supercell.sites + 130 * modes + (30 + 35 * matrices) * self._hops(filling))
        tables += 50 * momenta * modes * (width > 1 or self.model.modulates_hopping)
        if self.settings.operator == "assembled":
            operator: Any = 36 * self.matrix_entries(filling) / group_size + 8 * rows * width
        else:
            operator = size * width * self._ghost_rows(group_size)
        return PROGRAM_BYTES + float(np.max(tables + operator + size * rows * width * vectors))

    def _group_counts(self, tasks: int) -> list[int]:
        """List the possible numbers of groups, best first: separate tasks need no communication."""
        if not self.distributes_rows:
            return [self.ranks]
        if self.settings.ranks_per_sector != "auto":
            return [max(self.ranks // int(self.settings.ranks_per_sector), 1)]
        return list(range(min(self.ranks, max(tasks, 1)), 0, -1))

    def _first_that_fits(self, options: list[Placement]) -> Placement:
        fitting = (option for option in options if option.bytes_per_rank <= self.memory)
        return next(fitting, min(options, key=lambda option: option.bytes_per_rank))

    def for_eigenstates(self, tasks: int, dtype: DTypeLike | None = None, known: int = 0) -> Placement:
        """Place that many eigensolves, by default in the precision of the search.

        The libraries' Krylov solvers work in double only. `known` degenerate states are held beside the one sought.
        """
        options, dtype = [], dtype or self.precision.search
        libraries = dtype == self.precision.search == np.float64 and PRECONDITIONED not in self._own_solvers
        if self.is_long and threads.count() > 1 and self.settings.engine == "auto":
            libraries = False  # they orthogonalise on one thread
        beside = {solver: solver.vectors + (5 if self.distributes_rows else 7) for solver in KRYLOV if libraries}
        for solver, needed in (beside | {solver: 3.8 + solver.vectors for solver in self._own_solvers}).items():
            for groups in self._group_counts(tasks):
                # Beside those of the solver, the best state of earlier sectors.
                vectors = needed + (tasks > groups) + known * (1 if self.model.unit_cell.inversion else 2)
                options.append(
                    Placement(groups, solver, self._bytes(self.ranks // groups, self.filling, vectors, dtype))
                )
        return self._first_that_fits(options)

    @property
    def state_dtype(self) -> DTypeLike:
        """Observables are wrong in first order of a state's error, so "auto" refines it in double if that fits."""
        is_enough = self.settings.precision == "single" or self.enough >= self._single_residual
        if self.precision.search == np.float64 or is_enough:
            return self.precision.search
        needed = self.for_eigenstates(1, np.float64, may_be_degenerate_within(self.model, self.filling)).bytes_per_rank
        return np.float64 if needed <= self.memory else np.float32

    def for_spectra(self, tasks: int) -> Placement:
        options, dtype = [], self.precision.recursions
        widening = np.dtype(self.precision.search).itemsize / np.dtype(dtype).itemsize
        for groups, solver in itertools.product(self._group_counts(tasks), self._own_solvers):
            needs = []
            for filling in self.fillings:
                state = self.reals(self.filling) / self.reals(filling)
                # Two vectors beside two copies of the state; or those of the solver that judges the cutoff.
                vectors = max(2 + 2 * state, (3.2 + solver.vectors) * widening + state)
                needs.append(self._bytes(self.ranks // groups, filling, vectors, dtype))
            options.append(Placement(groups, solver, max(needs)))
        return self._first_that_fits(options)

    def for_neighbours(self, fillings: list[Filling]) -> Placement:
        """Sectors of very different sizes share all the ranks, since those of the small one would only wait."""
        sizes = [self.reals(filling) for filling in fillings]
        return self.for_spectra(round(sum(sizes) / max(sizes)))

    @property
    def bytes_per_rank(self) -> float:
        sizes = [
            self.for_eigenstates(self.sectors).bytes_per_rank,
            self.for_eigenstates(
                1, self.state_dtype, may_be_degenerate_within(self.model, self.filling)
            ).bytes_per_rank,
        ]
        if self.spectra:
            sizes.append(self.for_spectra(self.spectra).bytes_per_rank)
        if self.settings.conductivity:  # its conjugate gradients are in double
            groups = self.for_eigenstates(1, np.float64).groups
            sizes.append(self._bytes(self.ranks // groups, self.filling, 4.5, np.float64))
        return max(sizes)

    def product_seconds(self, filling: Filling) -> float:
        terms = 4 + self._link_terms(filling) + self._hops(filling)
        return _CALL_SECONDS + _SECONDS_PER_TERM * terms * (
            self.reals(filling) + 2 * self.basis.rows * (sum(filling) > 1)
        )

    @property
    def _ground_products(self) -> float:
        """Count the products for the search, for refining the ground state, and for seeking a degenerate one."""
        further = 2.0 if self.state_dtype != self.precision.search else 0.0 if self.enough else 0.6
        further *= 1 + 1.5 * may_be_degenerate_within(self.model, self.filling)
        return _GROUND_PRODUCTS * (self.sectors + further)

    @property
    def seconds(self) -> float:
        settings, product, own = self.settings, self.product_seconds, self._ground_products
        own += settings.conductivity * (_GROUND_PRODUCTS + settings.moments / 2)
        own += settings.response * (self.model.bulk.supercell.cells + self.basis.modes.count) * settings.moments / 2
        work = own * product(self.filling)
        if settings.moments:
            both = sum(map(product, self.neighbours.values()))
            steps = self.spectra / len(self.neighbours) * settings.moments / 2
            steps *= 0.8 if self.model.supercell.is_real else 1  # k and −k may have one spectrum
            # The two lower cutoffs tell the error, and a large sector takes about half of their work.
            below = sum(basis.rows for basis in self.basis.nested_cutoffs[:-1]) / self.basis.rows
            share = _ROUGH_SHARE if self.economises else 1
            work += (1 + share * below) * steps * both
            work += share * _GROUND_PRODUCTS * (both + below * product(self.filling))
        sharing = max(self.reals(self.filling) // _SHARED_REALS, 1)  # the workers that one vector keeps busy
        busy: float = min(self.ranks, max(self.sectors, self.spectra) * (sharing if self.distributes_rows else 1))
        if settings.operator == "matrix-free":
            busy *= min(threads.count(), sharing) ** 0.7
        if self.precision.name == "single":
            work *= 0.6
        return work / busy * (3 if settings.operator == "assembled" else 1)

    def require_fit(self) -> None:
        if self.bytes_per_rank > self.memory:
            more = "more nodes" if self.distributes_rows else "fewer ranks on a node, or PETSc to share a sector"
            hint = ', or operator = "matrix-free"' if self.settings.operator == "assembled" else ""
            raise InputError(
                f"{self._size_keys(self.basis.max_phonons)} need {size_text(self.bytes_per_rank)} of memory on each "
                f"of {self.ranks} rank(s), but only {size_text(self.memory)} is available. Lower ed.max_phonons, or "
                f"use {more}{hint}."
            )
