"""From the flat measurements of measurement.py to named observables.

After the rows and any current correlator comes one more number: the energy beside the kinetic one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model import Holstein
from ..settings import QMCSettings
from .lattice import padded


def measurement_size(model: Holstein, settings: QMCSettings, dtype: Any) -> int:
    rows = 2 + (settings.slices if settings.dynamic else 0)
    return rows * padded(model.volume, dtype) + (settings.slices if settings.conductivity else 0) + 1


def unpack(model: Holstein, settings: QMCSettings, sums: NDArray[Any], weights: NDArray[Any]) -> dict[str, Any]:
    """Weighted sums [bin, …] of each observable. Averaging k and −k turns standing waves into plane waves."""
    volume, slices = model.volume, settings.slices
    end = sums.shape[1] - 1 - (slices if settings.conductivity else 0)
    rows = sums[:, :end].reshape(len(sums), -1, padded(volume, sums.dtype))[:, :, :volume]
    green = (rows[:, 1:] + rows[:, 1:, model.opposite_momenta()]).transpose(0, 2, 1) / 2
    occupation = weights[:, None] - green[:, :, 0]
    named = {
        "density": model.spins * occupation.mean(axis=1),
        "kinetic_energy": model.spins * occupation @ model.dispersion() / volume,
        "occupation": occupation,
        "density_correlation": rows[:, 0].copy(),
    }
    if not np.isnan(sums[:, -1]).any():
        named["energy"] = named["kinetic_energy"] + sums[:, -1]
    if settings.dynamic:
        named |= {"green": np.ascontiguousarray(green), "local_green": green.mean(axis=1)}
    if settings.conductivity:
        current = sums[:, end + np.arange(slices + 1) % slices]
        named["current_correlation"] = (current + current[:, ::-1]) / 2
    return named
