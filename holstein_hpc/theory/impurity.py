"""The impurity problem of DMFT for one polaron: an electron on a site with one oscillator, in a Weiss field.

It is solved by the continued fractions of Ciuchi, de Pasquale, Fratini and Feinberg, Phys. Rev. B 56, 4494 (1997).
With the inverse Weiss field F = 1/𝒢₀ and γ = (gω0)², they read

    G(z) = Σ_n p_n / (F(z) − A_n − B_n),        p_n ∝ e^{−βnω0},
    A_n = nγ/(F(z + ω0) − (n − 1)γ/(F(z + 2ω0) − …)),        B_n = (n + 1)γ/(F(z − ω0) − (n + 2)γ/(F(z − 2ω0) − …)).

Starting from n thermal phonons, A_n absorbs them one after another, and B_n emits further ones.
"""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..greens.frequencies import Complex, FrequencyGrid
from ..model.phonons import Oscillators
from ..runtime.records import Array

if TYPE_CHECKING:
    from ..greens.bands import Bands

_BISECTIONS = 32
_NUDGE = 1e-6  # of ω0: the imaginary step that gives a derivative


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


def _ladder(omega: Complex, bands: "Bands", branch: Oscillators) -> tuple[Complex, Complex]:
    """Return Σ(ω) and F(ω − mω0) as [m − 1, ω], at T = 0. Σ is NaN from its first pole or its continuum on.

    Σ needs F only at lower frequencies. So DMFT needs no loop here, and climbs the ladder ω − mω0 from below.
    """
    gamma, rungs = (branch.g * branch.omega0) ** 2, depth(branch.g, 0)
    F, sigma = np.zeros(
        (2, rungs + 1, len(omega)), complex
    )  # sigma[j] is the fraction of rung j, as far as it is known
    is_below = np.ones(len(omega), bool)
    for m in range(rungs, 0, -1):
        z = omega - m * branch.omega0
        F[m] = z - bands.mean - bands.hybridisation(z - sigma[m])
        denominators = F[m] - sigma[:m]
        is_below &= ((z - sigma[m]).real < bands.edges[0]) & (denominators.real < 0).all(axis=0)
        sigma[:m] = np.arange(m, 0, -1)[:, None] * gamma / np.where(is_below, denominators, -np.inf)
    return np.where(is_below, sigma[0], np.nan), F[1:]


def bound_states(levels: Array, bands: "Bands", branch: Oscillators) -> tuple[Array, Array]:
    """Return the energy and the weight of the polaron of each bare level, at T = 0 and with no broadening.

    The energy is the lowest root of ω = ε + Σ(ω), or the threshold for emitting a phonon if that is lower. The fraction
    is the corner of the inverse of a tridiagonal matrix, whose null vector ψ gives Z = ψ₀²/Σ_m ψ_m² ∂F_m/∂ω. Unlike the
    slope of Σ, that stays accurate for the faintest pole.
    """
    from scipy.linalg import eigh_tridiagonal

    low, high = np.full(len(levels), bands.edges[0] - branch.g**2 * branch.omega0), levels
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_below = middle < levels + _ladder(middle + 0j, bands, branch)[0].real
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    nudge = _NUDGE * branch.omega0
    F = np.vstack([low - levels + 1j * nudge, _ladder(low + 1j * nudge, bands, branch)[1]]).T
    vertices, top = branch.g * branch.omega0 * np.sqrt(np.arange(1, F.shape[1])), (F.shape[1] - 1,) * 2
    shares = np.array([eigh_tridiagonal(row.real, vertices, select="i", select_range=top)[1][:, 0] ** 2 for row in F])
    return low, shares[:, 0] / np.sum(shares * F.imag / nudge, axis=1)
