"""The symmetry of the Wilson chain: its charge, and with spin all of SU(2).

A block is a charge with twice a total spin. An operator between two blocks is stored as its reduced matrix elements,

    ⟨S′ M′| O_σ |S M⟩ = ⟨S M; j σ | S′ M′⟩ ⟨S′‖O‖S⟩,

by the Wigner–Eckart theorem. A spinless electron is the case j = 0. The factors that adding a site gives to the reduced
elements are computed from explicit Clebsch–Gordan matrices, with the new site's operators standing to the left.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...runtime.records import Array


class Block(NamedTuple):
    charge: int
    spin: int  # 2S


class Part(NamedTuple):
    """The states of a block that come from an `old` block of the chain and a multiplet of the new `site`."""

    old: Block
    site: Block


def site_multiplets(spins: int) -> tuple[Block, ...]:
    return (Block(0, 0), Block(1, 0)) if spins == 1 else (Block(0, 0), Block(1, 1), Block(2, 0))


def site_creator(ket: Block) -> float:
    """Return ⟨ket + 1‖c†‖ket⟩ of one site, whose double occupation is c†↑ c†↓|0⟩."""
    return -math.sqrt(2) if ket.spin else 1.0


def coupled_spins(first: int, second: int) -> range:
    return range(abs(first - second), first + second + 1, 2)


@functools.cache
def reached(ket: Block, charge: int, rank: int) -> tuple[Block, ...]:
    """Return the blocks to which an operator takes this one, if it adds that charge and twice its spin is `rank`."""
    return tuple(Block(ket.charge + charge, spin) for spin in coupled_spins(ket.spin, rank))


@functools.cache
def _clebsch_gordan(spin: int, added: int, total: int) -> Array:
    """Return ⟨S m; j σ | S′ M⟩ as [σ, M, m], for j = 0 or ½. Each projection descends, and all spins are doubled."""
    if not added:
        return np.eye(total + 1, spin + 1)[None]
    table = np.zeros((2, total + 1, spin + 1))
    for row, M in enumerate(range(total, -total - 1, -2)):
        for index, sigma in enumerate((1, -1)):
            if abs(M - sigma) <= spin:
                aligned = (spin + 1 + sigma * M) / (2 * (spin + 1))
                value = math.sqrt(aligned) if total > spin else -sigma * math.sqrt(1 - aligned)
                table[index, row, (spin - M + sigma) // 2] = value
    return table


def _reduced(operator: Array, bra: int, rank: int, ket: int) -> float:
    """Return the reduced element of the matrices [σ, M′, M] of a tensor operator."""
    return float(np.sum(operator * _clebsch_gordan(ket, rank, bra)) / (bra + 1))


@functools.cache
def factor_of_old(bra_old: int, ket_old: int, site: Block, bra: int, ket: int, rank: int, is_fermion: bool) -> float:
    """Return the factor by which a new site multiplies a reduced element of an operator of the old chain."""
    left, right = _clebsch_gordan(bra_old, site.spin, bra), _clebsch_gordan(ket_old, site.spin, ket)
    operator = np.einsum("uAa,sab,uBb->sAB", left, _clebsch_gordan(ket_old, rank, bra_old), right)
    return (-1) ** (site.charge * is_fermion) * _reduced(operator, bra, rank, ket)


@functools.cache
def factor_of_new(old: int, bra_site: Block, ket_site: Block, bra: int, ket: int, rank: int) -> float:
    """Return the reduced element of the new site's c†, which leaves the old chain as it is."""
    left, right = _clebsch_gordan(old, bra_site.spin, bra), _clebsch_gordan(old, ket_site.spin, ket)
    operator = np.einsum("uAa,suv,vBa->sAB", left, _clebsch_gordan(ket_site.spin, rank, bra_site.spin), right)
    return site_creator(ket_site) * _reduced(operator, bra, rank, ket)


@functools.cache
def factor_of_hop(bra_old: int, ket_old: int, bra_site: Block, ket_site: Block, total: int, rank: int) -> float:
    """Return ⟨bra| Σ_σ f†_σ c_σ |ket⟩ over ⟨bra_old‖f†‖ket_old⟩, for the old chain's last site f and the new site c."""
    left, right = _clebsch_gordan(bra_old, bra_site.spin, total), _clebsch_gordan(ket_old, ket_site.spin, total)
    creator, on_site = _clebsch_gordan(ket_old, rank, bra_old), _clebsch_gordan(bra_site.spin, rank, ket_site.spin)
    element = np.einsum("ua,sab,svu,vb->", left[:, 0], creator, on_site, right[:, 0])
    return (-1) ** bra_site.charge * site_creator(bra_site) * float(element)
