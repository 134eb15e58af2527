"""From the flat measurements of measurement.py to named observables.

After the rows and any current correlator comes one more number: the energy beside the kinetic one.
"""

from typing import Any

import numpy as np

from ...model import Hamiltonian
from ...runtime.records import Array
from ..settings import QMCSettings
from ..statistics.derived import bond_observables, green_observables
from .lattice import padded


def measurement_size(model: Hamiltonian, settings: QMCSettings, dtype: Any) -> int:
    rows = model.orbitals * (2 + (settings.slices if settings.dynamic else 0))
    return rows * padded(model.volume, dtype) + (settings.slices if settings.conductivity else 0) + 1


def unpack(model: Hamiltonian, sums: Array, weights: Array, row_width: int, currents: int = 0) -> dict[str, Any]:
    """Weighted sums [bin, …] of each observable. Averaging k and −k turns standing waves into plane waves."""
    volume, cell, end = model.volume, model.unit_cell, sums.shape[1] - 1 - currents
    rows = (
        sums[:, :end]
        .reshape(len(sums), -1, cell.size, row_width)[..., :volume]
        .reshape(len(sums), -1, cell.size * volume)
    )
    if cell.size == 1:
        green = (rows[:, 1:] + rows[:, 1:, model.opposite_momenta()])[..., None, None] / 2
    else:
        green = model.torus.over_momenta(rows[:, 1:])
    filled = weights[:, None, None, None] * np.eye(cell.size) - green[:, 0]
    densities = model.spins * np.einsum("bkaa->ba", filled).real / model.torus.cells
    named = {
        "density": densities.mean(axis=1),
        **bond_observables(model, filled),
        "occupation": np.einsum("bkaa->bk", filled).real / cell.size,
        "density_correlation": rows[:, 0].copy(),
    }
    if not np.isnan(sums[:, -1]).any():
        named["energy"] = named["kinetic_energy"] + densities @ cell.energies / cell.size + sums[:, -1]
    if green.shape[1] > 1:
        named |= green_observables(green)
    if currents:
        current = sums[:, end + np.arange(currents + 1) % currents]
        named["current_correlation"] = (current + current[:, ::-1]) / 2
    return named
