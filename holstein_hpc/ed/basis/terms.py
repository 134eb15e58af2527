"""Operators on a sector as tables: the Hamiltonian, the current, and a wave of displacements.

An operator acts within each phonon row, and along the *links* between rows that differ by one phonon. A link that
couples to densities multiplies its source elementwise; one that couples to bonds multiplies it by a matrix.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model.cell import Indices
from ...runtime.records import Array
from . import counting
from .electrons import Complex, ElectronBasis
from .modes import PhononModes
from .patterns import Blocks
from .sector import Sector

_LONGEST_KEPT_ROW = 1000  # reals; beyond that the tables take more memory than time


@dataclass(frozen=True)
class LinkTables:
    kinds: NDArray[np.bool_]  # of the links that take part
    which: Indices  # [row's phonon momentum, kind] the place in `tables`
    tables: Any  # factors as [place, coordinate]; or Blocks, each the transpose of the link's matrix


@dataclass(frozen=True)
class Terms:
    rows: list[Blocks]  # for each phonon momentum
    phonon_energy: float  # 1 if the operator has it, else 0
    densities: LinkTables
    bonds: LinkTables | None = None
    at_rest: Array | None = None  # [coordinate] the diagonal within a row, which `rows` lack

    def whole_rows(self) -> list[Blocks]:
        """Return `rows` with the diagonal added."""
        if self.at_rest is None or not self.at_rest.any():
            return self.rows
        pairs = np.resize(np.r_[self.at_rest, 0], (-(-len(self.at_rest) // 2), 2))
        first, values = self.rows[0], np.pad(pairs, [(0, 0), (0, 2)])
        source, target = (np.r_[part, 2 * np.arange(len(pairs), dtype=part.dtype)] for part in first[:2])
        return [Blocks(source, target, np.r_[matrix.values, values]) for matrix in self.rows]


def _hops(sector: Sector, amplitudes: Any, weights: Any = 1.0) -> Complex:
    """Return Σ amplitudes[bond, cell]·(weights[bond] c†_start c_end + h.c.) with the twist, for `one_body`."""
    model = sector.model
    forward = (
        weights * model.unit_cell.phases * np.exp(1j * model.unit_cell.spans @ counting.bond_shift(model.supercell))
    )
    on_bonds = np.broadcast_to(amplitudes, (len(forward), model.supercell.cells))
    return on_bonds[:, :, None] * np.column_stack([forward, forward.conj()])[:, None]


def hopping_rows(sector: Sector, weights: Any = 1.0) -> list[Blocks]:
    """Return the bare hopping, with each bond weighted."""
    hops = _hops(sector, -sector.model.unit_cell.hoppings[:, None], weights)
    return [sector.basis.one_body(hops, k, k) for k in sector.wavenumbers]


def _no_links(modes: PhononModes, basis: ElectronBasis) -> LinkTables:
    kinds = np.zeros(2 * modes.count, bool)
    return LinkTables(kinds, np.zeros((1, 1), np.int64), np.zeros((1, basis.width), complex))


def _elementwise(
    modes: PhononModes, basis: ElectronBasis, boost: Array | float, momenta: list[int | None], strengths: Any
) -> LinkTables:
    """Make the tables from the q and the strengths of each kind of link, for an operator of momentum `boost`.

    Equal tables are stored once, to stay in the cache.
    """
    kinds = (strengths != 0).any(axis=tuple(range(1, strengths.ndim)))
    if not kinds.any():
        return _no_links(modes, basis)
    sources, vectors, waves = (
        modes.source_momenta(),
        np.array(modes.model.unit_cell.vectors),
        modes.model.supercell.wavevectors,
    )
    which, places = np.zeros(sources.shape, np.int64), {}
    tables: list[Complex] = []
    for kind in np.flatnonzero(kinds):
        gained = boost + waves[sources[:, kind]] - waves
        # These differ by reciprocal vectors, of which only the parity counts.
        parity = np.rint((gained - gained[0]) @ vectors.T / (2 * np.pi)).astype(int) % 2 @ 2 ** np.arange(len(vectors))
        for value, example in zip(*np.unique(parity, return_index=True), strict=True):
            factors = basis.density_factors(momenta[kind], strengths[kind], gained[example])
            size = np.abs(strengths[kind]).max()  # that of a thermofield mode at a low temperature is tiny, yet counts
            key = f"{size:.13e}".encode() + ((factors / size).round(13) + 0).tobytes()
            if key not in places:
                places[key] = len(tables)
                tables.append(factors)
            which[parity == value, kind] = places[key]
    if not any(factors.any() for factors in tables):  # as without electrons, where the A⁻ of a polaron leads
        return _no_links(modes, basis)
    return LinkTables(kinds, which, np.array(tables))


def _density_links(modes: PhononModes, basis: ElectronBasis) -> LinkTables:
    model = modes.model
    strengths = -modes.strengths[:, : model.orbitals]
    momenta = np.column_stack([modes.momentum, model.supercell.opposite_wavevectors[modes.momentum]])
    both = np.stack([strengths, strengths.conj()], axis=1).reshape(-1, model.orbitals)
    return _elementwise(modes, basis, 0.0, momenta.ravel().tolist(), both)


_kept_density_links = functools.lru_cache(maxsize=4)(_density_links)  # all momenta and cutoffs share them


def _bond_links(sector: Sector, weights: Any = 1.0) -> LinkTables | None:
    modes, model, supercell = sector.phonons.basis.modes, sector.model, sector.model.supercell
    kinds = np.repeat(modes.strengths[:, model.orbitals :].any(axis=1), 2)
    if not (kinds.any() and sector.phonons.basis.max_phonons):
        return None
    sources = modes.source_momenta()
    tables: list[Blocks] = []
    which = np.zeros(sources.shape, np.int64)
    for kind in np.flatnonzero(kinds):
        wave = np.exp(
            1j * model.unit_cell.cartesian(supercell.origins) @ supercell.wavevectors[modes.momentum[kind // 2]]
        )
        amplitudes = -np.outer(modes.strengths[kind // 2, model.orbitals :], wave)
        hops = _hops(sector, amplitudes if kind % 2 else amplitudes.conj(), weights)  # those of the way back
        for momentum, source in enumerate(sources[:, kind]):
            which[momentum, kind] = len(tables)
            matrix = sector.basis.one_body(hops, sector.wavenumbers[momentum], sector.wavenumbers[source])
            tables.append(tables[0]._replace(values=matrix.values) if tables else matrix)  # they share their pattern
    return LinkTables(kinds, which, tables)


def hamiltonian(sector: Sector) -> Terms:
    at_rest = sector.basis.energies_at_rest(sector.model.interaction)
    links = _kept_density_links if sector.width <= _LONGEST_KEPT_ROW else _density_links
    densities = (links if sector.phonons.basis.max_phonons else _no_links)(sector.phonons.basis.modes, sector.basis)
    return Terms(hopping_rows(sector), 1.0, densities, _bond_links(sector), at_rest)


def bond_operator(sector: Sector, weights: Any) -> Terms:
    """Return −Σ (hopping + its modulation)·(weight·c†_start c_end + h.c.)."""
    return Terms(
        hopping_rows(sector, weights),
        0.0,
        _no_links(sector.phonons.basis.modes, sector.basis),
        _bond_links(sector, weights),
    )


def current_operator(sector: Sector) -> Terms:
    """Return the current along x, J = −i Σ t·Δx·(c†_start c_end − h.c.), where phonons may modulate the hopping t."""
    return bond_operator(sector, 1j * sector.model.unit_cell.spans[:, 0])


def displacement(target: Sector, source: Sector, factors: Complex) -> Terms:
    """Return Σ factors[kind]·(b or b†), from one sector to another."""
    modes, boost = target.phonons.basis.modes, target.wavenumbers[0] - source.wavenumbers[0]
    if target.phonons.basis.max_phonons:
        links = _elementwise(modes, target.basis, boost, [None] * len(factors), factors)
    else:
        links = _no_links(modes, target.basis)
    return Terms(hopping_rows(target, 0.0), 0.0, links)
