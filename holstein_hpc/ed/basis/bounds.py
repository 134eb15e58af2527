"""The ends of the spectrum, from the parameters alone."""

import functools

import numpy as np
import scipy.linalg

from ...model import Hamiltonian
from ...model.cell import Indices
from .counting import Filling
from .modes import phonon_modes


def uniform_mode_shift(model: Hamiltonian, filling: Filling) -> float:
    """Return −E_p Ne²/V, which the displaced modes of q = 0 add to every energy."""
    return -sum((mode.coupling * sum(filling)) ** 2 / mode.frequency for mode in phonon_modes(model).separated)


def _largest_strength(model: Hamiltonian, members: Indices, operators: slice) -> tuple[float, bool]:
    """Return the largest squared coupling of some modes to these operators, and whether it spares q = 0."""
    modes = phonon_modes(model)
    strengths = modes.strengths[members, operators]
    by_q = np.zeros((model.supercell.cells, strengths.shape[1], strengths.shape[1]), complex)
    np.add.at(by_q, modes.momentum[members], strengths[:, :, None] * strengths[:, None].conj())
    largest = np.linalg.eigvalsh(by_q).max()
    return model.supercell.cells * largest, abs(by_q[0].sum()) <= 1e-12 * largest


def _squared_bonds(model: Hamiltonian, filling: Filling, bonds: list[int]) -> float:
    """Return a bound on Σ K² over these bonds of every cell, where K = c†_i c_j + h.c."""
    most_neighbours = np.bincount([end for index in bonds for end in model.unit_cell.bonds[index][:2]]).max()
    if (model.supercell.bonds.start == model.supercell.bonds.end)[bonds].any():  # such a K is up to 2n
        return 4 * model.spins * most_neighbours * sum(filling)
    by_spin = [min(most_neighbours * min(n, model.volume - n), len(bonds) * model.supercell.cells) for n in filling]
    return model.spins * sum(by_spin)


@functools.lru_cache(maxsize=64)
def _squared_force(model: Hamiltonian, filling: Filling, doubles: int) -> float:
    """Return a bound on Σ_m O†_m O_m: for each branch, its largest squared coupling times one on Σ n² or Σ K²."""
    electrons, summed = sum(filling), 0.0
    for number, oscillators in enumerate(model.oscillators):
        members, force = phonon_modes(model).of_branch(number), 0.0
        if oscillators.on_sites:
            largest, separates = _largest_strength(model, members, np.s_[: model.orbitals])
            force += np.sqrt(largest * max(electrons + 2 * doubles - separates * electrons**2 / model.volume, 0))
        if oscillators.on_bonds:
            largest = _largest_strength(model, members, np.s_[model.orbitals :])[0]
            force += np.sqrt(largest * _squared_bonds(model, filling, oscillators.coupled_bonds))
        summed += force**2
    return summed


def doubles_range(model: Hamiltonian, filling: Filling) -> range:
    return range(max(sum(filling) - model.volume, 0), sum(filling) - max(filling) + 1)


def trapped_phonons(model: Hamiltonian, filling: Filling) -> float:
    """Return about the mean number f²/ω² of phonons in the basis if the electrons stood still."""
    frequencies = np.abs(phonon_modes(model).frequency)
    if not len(frequencies):
        return 0.0
    return float(_squared_force(model, filling, doubles_range(model, filling)[-1]) / frequencies.mean() ** 2)


@functools.lru_cache(maxsize=64)
def spectral_bounds(model: Hamiltonian, filling: Filling, max_phonons: int) -> tuple[float, float]:
    """Return rigorous bounds on the energies of all momenta, without the q = 0 shift.

    They add the extremes of the hopping and of V to those of the other terms. With D doubly occupied sites those are
    U·D and one oscillator ω b†b − f (b† + b), cut off at M. In the plain model f² = g²ω0² (Ne + 2D − Ne²/V).
    """
    phonons, frequencies, levels = np.arange(max_phonons + 1.0), phonon_modes(model).frequency, []
    for doubles in doubles_range(model, filling):
        force = np.sqrt(_squared_force(model, filling, doubles) * phonons[1:])
        for frequency in {frequencies.min(), frequencies.max()} if len(frequencies) else {0.0}:
            levels.append(scipy.linalg.eigvalsh_tridiagonal(frequency * phonons, force) + model.hubbard_u * doubles)
    lowest, highest = (sum(order[:n].sum() for n in filling) for order in (model.levels, model.levels[::-1]))
    least, most = model.interaction.neighbour_bounds(model.supercell, sum(filling), model.spins)
    return float(np.min(levels) + lowest + least), float(np.max(levels) + highest + most)
