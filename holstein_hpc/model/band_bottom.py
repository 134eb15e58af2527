"""The bottom of the lowest bare band, and the effective mass there."""

import functools
from typing import NamedTuple

import numpy as np

from ..runtime import checks
from ..runtime.records import Array
from .cell import Cell, named_cell
from .phonons import zone_samples
from .units import Units

_HBAR_SQUARED_OVER_MASS = 7.619964222971923  # ħ²/mₑ in eV·Å²
_DEGENERATE = 1e-5  # the largest gap between bands that touch, in units of the largest hopping
_FLAT = 1e-6  # the largest curvature of a flat direction, in units of the largest hopping times its length squared


class BandBottom(NamedTuple):
    k: Array  # Cartesian, in the first zone; one of them, if there are several valleys
    energy: float
    inverse_mass: Array | None  # ∂²ε/∂k_a∂k_b, or None where the band is flat in a direction or touches another

    @property
    def mass(self) -> float | None:
        """The geometric mean of the principal masses, which gives the density of states of one valley."""
        if self.inverse_mass is None:
            return None
        return float(np.linalg.det(self.inverse_mass) ** (-1 / len(self.k)))


def _slope_and_curvature(cell: Cell, k: Array) -> tuple[Array, Array | None]:
    """Return the derivatives of the lowest band. The second is None unless it is positive in all directions.

    Perturbation theory gives ∂_a∂_b ε = ⟨0|∂_a∂_b H|0⟩ + 2 Re Σ_n ⟨0|∂_a H|n⟩⟨n|∂_b H|0⟩/(ε_0 − ε_n).
    """
    levels, states = np.linalg.eigh(cell.bloch(cell.bonds, k) + np.diag(cell.energies))
    starts, ends = states[np.array([bond[:2] for bond in cell.bonds]).T]
    elements = (-cell.hoppings * cell.phases * np.exp(1j * cell.spans @ k))[:, None]
    forth, back = starts.conj() * elements * ends[:, :1], (ends * elements).conj() * starts[:, :1]  # as [bond, n]
    slopes = 1j * cell.spans.T @ (forth - back)  # ⟨n|∂_a H|0⟩ as [a, n]
    gaps, hoppings = levels[1:] - levels[0], np.abs(cell.hoppings)
    if (gaps <= _DEGENERATE * hoppings.max()).any():
        return slopes[:, 0].real, None
    curvature = -cell.spans.T * (forth + back)[:, 0].real @ cell.spans
    curvature -= 2 * (slopes[:, 1:].conj() / gaps @ slopes[:, 1:].T).real
    is_curved = np.linalg.eigvalsh(curvature)[0] > _FLAT * (hoppings * (cell.spans**2).sum(axis=1)).max()
    return slopes[:, 0].real, curvature if is_curved else None


@functools.lru_cache(maxsize=16)
def band_bottom(cell: Cell) -> BandBottom:
    """Find the minimum of the lowest band on a mesh, and descend from there unless symmetry has placed it."""
    mesh = zone_samples(cell)
    k = mesh[cell.bands(mesh)[:, 0].argmin()]
    slope, curvature = _slope_and_curvature(cell, k)
    if curvature is None or np.abs(slope).max() > 1e-10 * np.abs(cell.hoppings).max():
        from scipy.optimize import minimize  # slow to import

        options = {"initial_simplex": np.vstack([k, k + cell.reciprocal / 50]), "xatol": 1e-8, "fatol": np.inf}
        k = minimize(lambda trial: cell.bands(trial)[0], k, method="Nelder-Mead", options=options).x
        curvature = _slope_and_curvature(cell, k)[1]
    return BandBottom(cell.folded(k), float(cell.bands(k)[0]), curvature)


def electron_mass(units: Units) -> float:
    """Return the free electron's mass in the model's units, in which ħ and the lattice constant are 1."""
    assert units.lattice_constant
    return units.lattice_constant**2 / (_HBAR_SQUARED_OVER_MASS * units.per_ev)


def hopping_for_mass(effective_mass: float, lattice: str, next_hopping: float, units: Units) -> float:
    """Return the t that gives a named lattice this mass at the bottom of its band, in electron masses.

    At k = 0 the inverse mass is 2 Σ_bonds t d²/(D·orbitals), which is 2t on a hypercubic lattice without t′.
    """

    def curvature(cell: Cell) -> float:
        return 2 * float(cell.hoppings @ (cell.spans**2).sum(axis=1)) / (cell.dimensions * cell.size)

    mass = effective_mass * electron_mass(units)
    hopping = (1 / mass - curvature(named_cell(lattice, 0.0, next_hopping))) / curvature(named_cell(lattice, 1.0, 0.0))
    if next_hopping:
        cell = named_cell(lattice, hopping, next_hopping)
        if hopping <= 0 or not cell.is_reciprocal(band_bottom(cell).k, 1e-6):
            hint = f"with next_hopping = {next_hopping}, no positive t gives a band that is lowest at Γ with this mass"
            raise checks.reject("model.effective_mass", effective_mass, f"{hint}; give hopping instead")
    return hopping
