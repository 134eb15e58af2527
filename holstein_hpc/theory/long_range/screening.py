"""The screening of Fröhlich's coupling by the carriers, at the phonon's frequency.

It divides |M_q|² by |1 − v_q χ₀(q, ω0 + iγ)|², with Coulomb's interaction v_q = 2|M_q|²/[ω0 (1 − ε∞/ε0)] and Lindhard's
function χ₀ of a parabolic band. The idea is that of Verdi, Caruso and Giustino, Nat. Commun. 8, 15769 (2017).
"""

import math
from typing import NamedTuple

import numpy as np

from ...greens.frequencies import Complex
from ...model import Hamiltonian
from ...model.long_range import Froehlich, LongRange
from ...runtime.records import Array
from . import zone

_DAMPING = 0.5  # γ/ω0, by default
_FAR, _TERMS = 8.0, 10  # from this |ν| on, a series with so many terms avoids a cancellation


def screenable(model: Hamiltonian) -> list[Froehlich]:
    """Return the branches whose Coulomb interaction is known, since they have permittivities."""
    return [branch for branch in model.oscillators if isinstance(branch, Froehlich) and branch.permittivities]


class Pocket(NamedTuple):
    """The carriers that screen: the electrons of a nearly empty band, or the holes of a nearly full one."""

    carriers: float  # in a cell
    mass: float | None
    is_outermost: bool  # whether they lie at the very bottom or top of the bands, to which that mass belongs


def pocket(model: Hamiltonian, density: float) -> Pocket:
    electrons, half = density * model.orbitals, model.spins / 2
    is_at_top = model.spins * model.orbitals - electrons < half
    edge = zone.band_top(model.unit_cell) if is_at_top else model.band_bottom
    return Pocket(abs(math.remainder(electrons, model.spins)), edge.mass, is_at_top or electrons <= half)


def _ball_mean(nu: Complex, dimensions: int) -> Complex:
    """Return the mean of 1/(ν − x) over the unit disc or ball, for Im ν > 0."""
    if dimensions == 2:
        return 2 / (nu + np.sqrt(nu - 1) * np.sqrt(nu + 1))
    odd = 2 * np.arange(_TERMS) + 1
    series = np.polynomial.polynomial.polyval(nu**-2, 3 / (odd * (odd + 2))) / nu
    return np.where(np.abs(nu) > _FAR, series, 0.75 * (1 - nu**2) * np.log((nu + 1) / (nu - 1)) + 1.5 * nu)


def lindhard(q: Array, z: complex, electrons: float, k_fermi: float, mass: float, dimensions: int) -> Complex:
    """Return χ₀(q,z) = Σ_k (f_k − f_{k+q})/(z + ε_k − ε_{k+q}) of one cell with that many electrons, at T = 0."""
    doppler, recoil = q * k_fermi / mass, q**2 / (2 * mass)
    before, after = (_ball_mean(np.add(z, sign * recoil) / doppler, dimensions) for sign in (-1, 1))
    return electrons / doppler * (before - after)


def screened(model: Hamiltonian, branch: LongRange, q: Array, density: float, damping: float | None) -> Array:
    """Return |M_q|² at the lengths q, at that `density` of electrons on a site."""
    squared = branch.prefactor * branch.profile(q)
    if not (density and isinstance(branch, Froehlich) and branch.permittivities):
        return squared
    (high, static), (carriers, mass, _) = branch.permittivities, pocket(model, density)
    if not (carriers and mass):
        return squared
    z = complex(branch.omega0, damping or _DAMPING * branch.omega0)
    k_fermi = zone.ball_radius(model.unit_cell, carriers / model.spins)
    coulomb = 2 * squared / (branch.omega0 * (1 - high / static))
    return squared / np.abs(1 - coulomb * lindhard(q, z, carriers, k_fermi, mass, model.dimensions)) ** 2
