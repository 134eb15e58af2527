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
from .wilson import Chain

Single = NDArray[np.float32]  # operators need few digits, since they never feed back into the energies
Pair = tuple[Block, Block]

_DEGENERATE = 1e-4  # of the energy scale; a cut between closer levels would break a symmetry


@dataclass(frozen=True)
class Site:
    """The impurity but for its level. Its oscillator has that many `states`, around the rest position of a density."""

    spins: int
    hubbard_u: float
    omega0: float
    g: float
    density: float
    states: int

    @cached_property
    def position(self) -> Array:
        """This is X = b† + b less its value 2g·density at rest."""
        raising = np.diag(np.sqrt(np.arange(1.0, self.states)), -1)
        return raising + raising.T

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

    def bras(self, ket: Block) -> list[Block]:
        return [Block(ket.charge + self.is_fermion, spin) for spin in multiplets.coupled_spins(ket.spin, self.rank)]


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


def _cut(energies: list[Array], scale: float, most: int) -> float:
    """Return the energy below which the multiplets are kept. It lies in a gap between levels."""
    levels = np.sort(np.concatenate(energies))
    count = min(most, len(levels))
    gaps = np.flatnonzero(np.diff(levels[count - 1 : 2 * count]) > _DEGENERATE * scale)
    return (
        float(levels[count + gaps[0]])
        if len(gaps)
        else float(levels[2 * count])
        if len(levels) > 2 * count
        else math.inf
    )


def _diagonalised(
    hamiltonians: dict[Block, Array], parts: dict[Block, dict[Part, slice]], scale: float, most: int
) -> tuple[dict[Block, Eigenstates], dict[Block, Array]]:
    """Return the eigenstates, and the kept vectors in full precision. Without a `scale` the chain ends here."""
    solved = {block: np.linalg.eigh(matrix) for block, matrix in hamiltonians.items()}
    energies = [values for values, _ in solved.values()]
    ground, cut = min(values[0] for values in energies), _cut(energies, scale, most) if scale else -math.inf
    blocks = {
        block: Eigenstates(values - ground, vectors.astype(np.float32), parts[block], int(np.searchsorted(values, cut)))
        for block, (values, vectors) in solved.items()
    }
    return blocks, {block: solved[block][1][:, : states.kept] for block, states in blocks.items() if states.kept}


def _impurity(site: Site, level: float, scale: float, most: int) -> tuple[Shell, dict[Pair, Array]]:
    """Return the first shell, whose product basis is the oscillator's, and d† between its kept states."""
    blocks, rank, unit = multiplets.site_multiplets(site.spins), site.spins - 1, np.eye(site.states)
    creators = {(bra, ket): multiplets.site_creator(ket) for ket, bra in itertools.pairwise(blocks)}
    fermions = {
        pair: factor * np.array([unit, site.potential(pair[1].charge)], np.float32) for pair, factor in creators.items()
    }
    bosons = {
        (block, block): np.array([(block.charge - site.density) * unit, site.position], np.float32) for block in blocks
    }
    states, vectors = _diagonalised(
        {block: site.hamiltonian(block.charge, level) for block in blocks},
        {block: {Part(block, Block(0, 0)): slice(0, site.states)} for block in blocks},
        scale,
        most,
    )
    shell = Shell(states, {"fermions": Operators(fermions, rank, True), "bosons": Operators(bosons, 0, False)})
    kept = {pair: factor for pair, factor in creators.items() if set(pair) <= vectors.keys()}
    return shell, {(bra, ket): factor * vectors[bra].T @ vectors[ket] for (bra, ket), factor in kept.items()}


def _parts(shell: Shell, spins: int) -> dict[Block, dict[Part, slice]]:
    """Couple the kept multiplets to those of a new site."""
    parts: dict[Block, dict[Part, slice]] = defaultdict(dict)
    sizes: dict[Block, int] = defaultdict(int)
    for site in multiplets.site_multiplets(spins):
        for old, states in shell.blocks.items():
            for spin in multiplets.coupled_spins(old.spin, site.spin) if states.kept else ():
                block = Block(old.charge + site.charge, spin)
                parts[block][Part(old, site)] = slice(sizes[block], sizes[block] + states.kept)
                sizes[block] += states.kept
    return dict(parts)


def _hamiltonian(
    block: Block,
    parts: dict[Part, slice],
    shell: Shell,
    last: dict[Pair, Array],
    energy: float,
    hopping: float,
    rank: int,
) -> Array:
    """Return the lower triangle of H + energy·c†c + hopping·Σ_σ (f†c + c†f), where f† is `last`."""
    matrix = np.diag(
        np.concatenate(
            [shell.blocks[old].energies[: shell.blocks[old].kept] + energy * site.charge for old, site in parts]
        )
    )
    for ket, rows in parts.items():
        for bra, columns in parts.items():
            if bra.site.charge == ket.site.charge - 1 and (bra.old, ket.old) in last:
                factor = multiplets.factor_of_hop(bra.old.spin, ket.old.spin, bra.site, ket.site, block.spin, rank)
                matrix[rows, columns] = hopping * factor * last[bra.old, ket.old].T
    return matrix


def _new_creator(parts: dict[Block, dict[Part, slice]], vectors: dict[Block, Array], spins: int) -> dict[Pair, Array]:
    """Return c† of the last site, between the kept states."""
    sites, creator = multiplets.site_multiplets(spins), {}
    for ket, right in vectors.items():
        for spin in multiplets.coupled_spins(ket.spin, spins - 1):
            if (bra := Block(ket.charge + 1, spin)) not in vectors:
                continue
            terms = [
                multiplets.factor_of_new(old.spin, sites[site.charge + 1], site, spin, ket.spin, spins - 1)
                * (vectors[bra][target].T @ right[rows])
                for (old, site), rows in parts[ket].items()
                if site.charge < spins and (target := parts[bra].get(Part(old, sites[site.charge + 1])))
            ]
            if terms:
                creator[bra, ket] = sum(terms[1:], terms[0])
    return creator


def diagonalise(site: Site, level: float, chain: Chain, most: int) -> list[Shell]:
    """Return the shells from the impurity to the end of the chain, which keeps no state."""
    scales = np.append(np.maximum.accumulate(np.hypot(chain.hoppings, chain.energies)[::-1])[::-1], 0)
    shell, last = _impurity(site, level, scales[0], most)
    shells = [shell]
    for index, (energy, hopping) in enumerate(zip(chain.energies, chain.hoppings, strict=True)):
        parts, operators = _parts(shell, site.spins), shell.kept_operators()
        if index <= chain.satellites:
            last = {pair: matrices[0] for pair, matrices in operators["fermions"].matrices.items()}
        hamiltonians = {
            block: _hamiltonian(block, rows, shell, last, energy, hopping, site.spins - 1)
            for block, rows in parts.items()
        }
        blocks, vectors = _diagonalised(hamiltonians, parts, scales[index + 1], most)
        shell, last = Shell(blocks, operators), _new_creator(parts, vectors, site.spins)
        shells.append(shell)
    return shells
