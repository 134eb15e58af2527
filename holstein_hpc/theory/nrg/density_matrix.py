"""Thermal averages and spectra of the impurity, from the full density matrix of the NRG.

The states that the shells discard form a complete basis (Anders and Schiller, Phys. Rev. Lett. 95, 196801 (2005)), so
the spectra keep their norm exactly (Weichselbaum and von Delft, Phys. Rev. Lett. 99, 076402 (2007)). We differ from
those authors in two points.

- The rest of the chain multiplies the Boltzmann weights of all states of a shell by one factor, whether they are kept
  or not. Counting it as free of energy for the discarded states alone would favour the kept ones.
- A transition from the kept states has the amplitude O√ρ, so that every weight is positive.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...runtime.records import Array
from . import poles
from .multiplets import Block
from .shells import Shell, Single

_UNOCCUPIED = 1e-14  # the probability below which a state counts as empty
_FAINT = 1e-12  # and the same for all kept states of a block


def occupations(shell: Shell) -> dict[Block, Array]:
    """Return ⟨a|n|a⟩, less the density around which the oscillator is displaced, for all states of a shell."""
    sizes = {block: len(states.energies) for block, states in shell.blocks.items()}
    return {
        block: np.einsum("ra,ra->a", shell.blocks[block].vectors, product[0]).astype(float)
        for (block, _), product in shell.products("bosons", sizes)
    }


class Ensemble:
    """The probabilities of all discarded states, if the impurity's level is raised by a small `field`.

    That moves each energy by field·⟨a|n|a⟩. Where the charge is localised, this is all that it does.
    """

    def __init__(self, shells: list[Shell], beta: float) -> None:
        self._beta, self._shells = beta, shells
        blocks = [(block, states) for shell in shells for block, states in shell.blocks.items()]
        self._energies = np.concatenate([states.energies for _, states in blocks])
        self._charges = np.concatenate([values for shell in shells for values in occupations(shell).values()])
        self._sizes = [len(states.energies) for _, states in blocks]
        self._degeneracies = np.repeat([block.spin + 1 for block, _ in blocks], self._sizes)
        self._is_kept = np.concatenate([np.arange(len(states.energies)) < states.kept for _, states in blocks])
        self._counts = [sum(len(states.energies) for states in shell.blocks.values()) for shell in shells]
        self._starts = np.cumsum(self._counts) - self._counts

    def _probabilities(self, field: float) -> Array:
        """Return the probability of each multiplet."""
        energies = self._energies + field * self._charges
        lowest = np.repeat(np.minimum.reduceat(energies, self._starts), self._counts)
        boltzmann = self._degeneracies * np.exp(-self._beta * (energies - lowest))
        whole, kept = (np.add.reduceat(values, self._starts) for values in (boltzmann, boltzmann * self._is_kept))
        reaching = np.cumprod(np.append(1, (kept / whole)[:-1]))
        return boltzmann * ~self._is_kept * np.repeat(reaching / whole, self._counts)

    def excess(self, field: float) -> float:
        """Return ⟨n⟩ less the density around which the oscillator is displaced."""
        return float(self._probabilities(field) @ self._charges)

    def probabilities(self, field: float) -> list[dict[Block, Array]]:
        """Return the probability of each single state, by shell and block. It is 0 for the kept ones."""
        single = self._probabilities(field) / self._degeneracies
        pieces = iter(np.split(single * (single > _UNOCCUPIED), np.cumsum(self._sizes)[:-1]))
        return [{block: next(pieces) for block in shell.blocks} for shell in self._shells]


@dataclass(frozen=True)
class Spectra:
    """The weights of poles on a grid as [ω, (AA, AB, BB)], and the impurity's own density matrix."""

    fermions: Array  # of the anticommutators of A = d† and B = [H_int, d†] − hartree·d†, for one spin
    bosons: Array  # of the anticommutators of A = n and B = X, without the transitions of a state to itself
    reduced: Array  # [electrons, oscillator's state, oscillator's state]


def _square_root(matrix: Array) -> Single:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T).astype(np.float32)


@dataclass(frozen=True)
class _ShellDensity:
    """The density matrix of one shell: diagonal for the `discarded` states, and its square root for the kept ones."""

    shell: Shell
    discarded: dict[Block, Array]
    roots: dict[Block, Single]

    @cached_property
    def _occupied(self) -> dict[Block, int]:
        """So many of the lowest states of each block have any weight."""
        return {
            block: max(states.kept * (block in self.roots), 1 + self.discarded[block].nonzero()[0].max(initial=-1))
            for block, states in self.shell.blocks.items()
        }

    def add_transitions(self, name: str, spectra: Array, omega: Array) -> None:
        """Add all transitions of these operators but those between two kept states, which later shells resolve."""
        shell, roots, rank = self.shell, self.roots, self.shell.earlier[name].rank
        for (bra, ket), product in shell.products(name, {block: len(p) for block, p in self.discarded.items()}):
            left, right, rows, columns = shell.blocks[bra], shell.blocks[ket], self._occupied[bra], self._occupied[ket]
            if not rows + columns:
                continue
            matrices = np.empty(product.shape, np.float32)  # only what starts or ends in an occupied state is read
            matrices[:, :rows] = left.vectors[:, :rows].T @ product
            matrices[:, rows:, :columns] = left.vectors[:, rows:].T @ product[:, :, :columns]
            if bra == ket:
                np.einsum("oaa->oa", matrices)[:] = 0
            factor = (bra.spin + 1) / (rank + 1)
            if rows > left.kept or columns > right.kept:
                weights = self.discarded[bra], self.discarded[ket]
                poles.add_transitions(spectra, omega, matrices, factor, left.energies, right.energies, *weights)
            if ket in roots:
                amplitudes = matrices[:, left.kept :, : right.kept] @ roots[ket]
                energies = left.energies[left.kept :], right.energies[: right.kept]
                poles.add_transitions(spectra, omega, amplitudes, factor, *energies)
            if bra in roots:
                amplitudes = roots[bra] @ matrices[:, : left.kept, right.kept :]
                energies = left.energies[: left.kept], right.energies[right.kept :]
                poles.add_transitions(spectra, omega, amplitudes, factor, *energies)

    def traced(self) -> dict[Block, Array]:
        """Trace the last site out, which leaves the density matrix of the kept states before it."""
        reduced: dict[Block, Array] = {}
        for block, states in self.shell.blocks.items():
            if not (occupied := self._occupied[block]):
                continue
            amplitudes = states.vectors[:, :occupied] * np.sqrt(self.discarded[block][:occupied])
            if block in self.roots:
                amplitudes[:, : states.kept] = states.vectors[:, : states.kept] @ self.roots[block]
            for (old, _), rows in states.parts.items():
                term = (block.spin + 1) / (old.spin + 1) * (amplitudes[rows] @ amplitudes[rows].T)
                reduced[old] = reduced.get(old, 0) + term
        return reduced


def spectra(shells: list[Shell], probabilities: list[dict[Block, Array]], omega: Array, with_bosons: bool) -> Spectra:
    """Go back along the chain, and collect the transitions of every shell."""
    found = {name: np.zeros((len(omega), 3)) for name in ("fermions", "bosons")}
    reduced: dict[Block, Array] = {}
    for shell, discarded in zip(shells[::-1], probabilities[::-1], strict=True):
        roots = {block: _square_root(matrix) for block, matrix in reduced.items() if matrix.trace() > _FAINT}
        density = _ShellDensity(shell, discarded, roots)
        for name in found if with_bosons else ["fermions"]:
            density.add_transitions(name, found[name], omega)
        reduced = density.traced()
    empty = 0 * next(iter(reduced.values()))
    by_charge = [(block.spin + 1) * reduced.get(block, empty) for block in shells[0].blocks]
    return Spectra(found["fermions"], found["bosons"], np.array(by_charge))
