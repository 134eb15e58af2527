"""The impurity problem of DMFT for one polaron: an electron on a site with one oscillator, in a Weiss field.

It is solved by the continued fractions of Ciuchi, de Pasquale, Fratini and Feinberg, Phys. Rev. B 56, 4494 (1997).
With the inverse Weiss field F = 1/𝒢₀ and γ = (gω0)², they read

    G(z) = Σ_n p_n / (F(z) − A_n − B_n),        p_n ∝ e^{−βnω0},
    A_n = nγ/(F(z + ω0) − (n − 1)γ/(F(z + 2ω0) − …)),        B_n = (n + 1)γ/(F(z − ω0) − (n + 2)γ/(F(z − 2ω0) − …)).

Starting from n thermal phonons, A_n absorbs them one after another, and B_n emits further ones.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from ..greens.frequencies import Complex, FrequencyGrid
from ..model.phonons import Oscillators


def depth(g: float, phonons: int) -> int:
    """Return how many phonons an electron can add to that many, which is the depth of the fraction B."""
    return math.ceil(2 * g**2 + 5 * g * math.sqrt(phonons + 1)) + 10


def shifts(g: float, states: int) -> range:
    """Return the m for which the fractions need F(z + mω0), with that many thermal states."""
    return range(-depth(g, states), states)


def self_energies(F: Mapping[int, Complex], branch: Oscillators, states: int) -> Iterator[Complex]:
    """Yield A_n + B_n for each number n of thermal phonons, from F[m] = F(z + mω0)."""
    gamma = (branch.g * branch.omega0) ** 2
    for n in range(states):
        A_n = B_n = np.zeros_like(F[0])
        for m in range(depth(branch.g, n), 0, -1):
            B_n = (n + m) * gamma / (F[-m] - B_n)
            if m <= n:
                A_n = (n - m + 1) * gamma / (F[m] - A_n)
        yield A_n + B_n


def green(inverse_weiss: Complex, grid: FrequencyGrid, branch: Oscillators, beta: float | None, states: int) -> Complex:
    """Return the impurity's G, from F on a grid whose step divides ω0. Beyond the grid, F − z keeps its last value."""
    steps_per_phonon = round(branch.omega0 / grid.step)

    def shifted(m: int) -> Complex:
        wanted = np.arange(len(grid)) + m * steps_per_phonon
        inside = np.clip(wanted, 0, len(grid) - 1)
        return inverse_weiss[inside] + (wanted - inside) * grid.step

    F = {m: shifted(m) for m in shifts(branch.g, states)}  # F[m] is F(z + mω0)
    boltzmann = np.exp(-(beta or 0) * branch.omega0 * np.arange(states))
    G = np.zeros_like(inverse_weiss)
    for p_n, sigma_n in zip(boltzmann / boltzmann.sum(), self_energies(F, branch, states), strict=True):
        G += p_n / (F[0] - sigma_n)
    return G
