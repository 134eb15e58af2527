"""Wilson's iterative diagonalisation: the chain grows by one site at a time, and only its lowest states go on.

See Bulla, Costi and Pruschke, Rev. Mod. Phys. 80, 395 (2008). The impurity is the Anderson–Holstein site

    H = ε n + U n↑n↓ + ω0 b†b − gω0 (b† + b) n.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...runtime.records import Array
from . import multiplets
from .multiplets import Block, Part
from .wilson import BathSite

Single = NDArray[np.float32]  # the errors of operators stay relative to the scale of their shell
Pair = tuple[Block, Block]

_END = "end"  # c† of the site to which the next one is joined, unless that is the shell's own
_DEGENERATE = 2e-5  # of the highest kept energy; a cut between closer levels would break a symmetry


@dataclass(frozen=True)
class Site:
    """The impurity but for its level. Its oscillator has that many `states`, around the rest position of a density."""

    spins: int
    hubbard_u: float
    omega0: float
    g: float
    density: float
    states: int
    follows_position: bool = False  # whether X is carried along the chain, beside n

    @cached_property
    def position(self) -> Array:
        """This is X = b† + b less its value 2g·density at rest."""
        raising = np.diag(np.sqrt(np.arange(1.0, self.states)), -1)
        return raising + raising.T

    @property
    def carriers(self) -> float:
        """These are the electrons or the holes, whichever are fewer."""
        return min(self.density, self.spins - self.density)

    @property
    def hartree(self) -> float:
        """This is the static self-energy U n/2 − 2E_p n at that density."""
        return (self.hubbard_u / 2 - 2 * self.g**2 * self.omega0) * self.density

    def hamiltonian(self, electrons: int, level: float) -> Array:
        energy = (level - 2 * self.g**2 * self.omega0 * self.density) * electrons + self.hubbard_u * (electrons == 2)
        oscillator = np.diag(energy + self.omega0 * np.arange(self.states))
        return oscillator - self.g * self.omega0 * (electrons - self.density) * self.position

    def potential(self, electrons: int) -> Array:
        """Return what a further electron feels beyond `hartree`, so that [H_int, d†] = d† (hartree + potential)."""
        repulsion = self.hubbard_u * (electrons - self.density / 2)
        return repulsion * np.eye(self.states) - self.g * self.omega0 * self.position


@dataclass(frozen=True)
class Operators:
    """Some tensor operators of one rank, as their reduced matrices [operator, bra, ket] between pairs of blocks."""

    matrices: dict[Pair, Single]
    rank: int  # twice their spin
    is_fermion: bool  # then they add an electron

    def bras(self, ket: Block) -> tuple[Block, ...]:
        return multiplets.reached(ket, self.is_fermion, self.rank)


@dataclass(frozen=True)
class Eigenstates:
    """All multiplets of one block in one shell."""

    energies: Array  # above the shell's ground state
    vectors: Single  # as columns
    parts: dict[Part, slice]  # the rows that belong to each part
    kept: int


@dataclass(frozen=True)
class Shell:
    """The eigenstates of the chain up to one site, and the impurity's operators in the kept states before it."""

    blocks: dict[Block, Eigenstates]
    earlier: dict[str, Operators]

    def products(self, name: str, columns: dict[Block, int]) -> Iterator[tuple[Pair, Single]]:
        """Yield the operators times the first `columns` of each block's eigenvectors, in the bra's product basis."""
        operators = self.earlier[name]
        for ket, count in columns.items():
            for bra in operators.bras(ket):
                if count and bra in self.blocks:
                    product = self._product(operators, bra, ket, count)
                    if product is not None:
                        yield (bra, ket), product

    def _product(self, operators: Operators, bra: Block, ket: Block, count: int) -> Single | None:
        left, right, product = self.blocks[bra], self.blocks[ket], None
        for (old, site), rows in right.parts.items():
            for bra_old in operators.bras(old):
                matrices, target = operators.matrices.get((bra_old, old)), left.parts.get(Part(bra_old, site))
                if matrices is None or target is None:
                    continue
                factor = multiplets.factor_of_old(
                    bra_old.spin, old.spin, site, bra.spin, ket.spin, operators.rank, operators.is_fermion
                )
                if product is None:
                    product = np.zeros((len(matrices), len(left.energies), count), np.float32)
                product[:, target] += (factor * matrices) @ right.vectors[rows, :count]
        return product

    def kept_operators(self) -> dict[str, Operators]:
        kept = {block: states.kept for block, states in self.blocks.items()}
        return {
            name: Operators(
                {
                    (bra, ket): self.blocks[bra].vectors[:, : kept[bra]].T @ product
                    for (bra, ket), product in self.products(name, kept)
                    if kept[bra]
                },
                operators.rank,
                operators.is_fermion,
            )
            for name, operators in self.earlier.items()
        }


def _cut(energies: list[Array], most: int) -> float:
    """Return the energy below which about `most` multiplets lie. It is in a gap between levels."""
    levels = np.sort(np.concatenate(energies))
    if len(levels) <= most:
        return math.inf
    is_gap = np.diff(levels[most - 1 : 2 * most]) > _DEGENERATE * (levels[most] - levels[0])
    return float(levels[most + np.argmax(is_gap)])


def _diagonalised(
    hamiltonians: dict[Block, Array], parts: dict[Block, dict[Part, slice]], most: int
) -> dict[Block, Eigenstates]:
    solved = {block: np.linalg.eigh(matrix) for block, matrix in hamiltonians.items()}
    energies = [values for values, _ in solved.values()]
    ground, cut = min(values[0] for values in energies), _cut(energies, most) if most else -math.inf
    return {
        block: Eigenstates(values - ground, vectors.astype(np.float32), parts[block], int(np.searchsorted(values, cut)))
        for block, (values, vectors) in solved.items()
    }


def _impurity(site: Site, level: float, most: int) -> Shell:
    """Return the first shell, whose product basis is the oscillator's."""
    blocks, rank, unit = multiplets.site_multiplets(site.spins), site.spins - 1, np.eye(site.states)
    fermions = {
        (bra, ket): multiplets.site_creator(ket) * np.array([unit, site.potential(ket.charge)], np.float32)
        for ket, bra in itertools.pairwise(blocks)
    }
    position = [site.position] if site.follows_position else []
    bosons = {
        (block, block): np.array([(block.charge - site.density) * unit, *position], np.float32) for block in blocks
    }
    operators = {
        "fermions": Operators(fermions, rank, True),
        "bosons": Operators(bosons, 0, False),
        _END: Operators({pair: matrices[:1] for pair, matrices in fermions.items()}, rank, True),
    }
    hamiltonians = {block: site.hamiltonian(block.charge, level) for block in blocks}
    parts = {block: {Part(block, Block(0, 0)): slice(0, site.states)} for block in blocks}
    return Shell(_diagonalised(hamiltonians, parts, most), operators)


def _parts(shell: Shell, spins: int) -> dict[Block, dict[Part, slice]]:
    """Couple the kept multiplets to those of a new site."""
    parts: dict[Block, dict[Part, slice]] = defaultdict(dict)
    sizes: dict[Block, int] = defaultdict(int)
    for site in multiplets.site_multiplets(spins):
        for old, states in shell.blocks.items():
            for block in multiplets.reached(old, *site) if states.kept else ():
                parts[block][Part(old, site)] = slice(sizes[block], sizes[block] + states.kept)
                sizes[block] += states.kept
    return dict(parts)


def _hamiltonian(block: Block, parts: dict[Part, slice], shell: Shell, end: Operators, new: BathSite) -> Array:
    """Return the lower triangle of H + energy·c†c + hopping·Σ_σ (f†c + c†f), where f† belongs to the chain's `end`."""
    diagonal = [shell.blocks[old].energies[: shell.blocks[old].kept] + new.energy * site.charge for old, site in parts]
    matrix = np.diag(np.concatenate(diagonal))
    for ket, rows in parts.items():
        for bra, columns in parts.items():
            if bra.site.charge == ket.site.charge - 1 and (bra.old, ket.old) in end.matrices:
                factor = multiplets.factor_of_hop(bra.old.spin, ket.old.spin, bra.site, ket.site, block.spin, end.rank)
                matrix[rows, columns] = new.hopping * factor * end.matrices[bra.old, ket.old][0].T
    return matrix


def _new_creator(blocks: dict[Block, Eigenstates], spins: int) -> Operators:
    """Return c† of the last site, between the kept states."""
    sites, rank, creator = multiplets.site_multiplets(spins), spins - 1, {}
    for ket, right in blocks.items():
        for bra in multiplets.reached(ket, 1, rank) if right.kept else ():
            if not ((left := blocks.get(bra)) and left.kept):
                continue
            terms = [
                multiplets.factor_of_new(old.spin, sites[site.charge + 1], site, bra.spin, ket.spin, rank)
                * (left.vectors[target, : left.kept].T @ right.vectors[rows, : right.kept])
                for (old, site), rows in right.parts.items()
                if site.charge < spins and (target := left.parts.get(Part(old, sites[site.charge + 1])))
            ]
            if terms:
                creator[bra, ket] = sum(terms[1:], terms[0])[None]
    return Operators(creator, rank, True)


def diagonalise(site: Site, level: float, chain: list[BathSite], most: int) -> list[Shell]:
    """Return the shells from the impurity to the end of the chain. Each keeps about `most` multiplets, but the last."""
    shells = [_impurity(site, level, most if chain else 0)]
    for length, new in enumerate(chain, 1):
        shell = shells[-1]
        parts, operators = _parts(shell, site.spins), shell.kept_operators()
        end = operators.pop(_END, None) or _new_creator(shell.blocks, site.spins)
        hamiltonians = {block: _hamiltonian(block, rows, shell, end, new) for block, rows in parts.items()}
        if new.is_satellite:
            operators[_END] = end
        shells.append(Shell(_diagonalised(hamiltonians, parts, most if length < len(chain) else 0), operators))
    return shells
