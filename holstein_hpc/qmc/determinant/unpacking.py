"""From the flat vector of a measurement, or sums of such vectors, to named observables."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model import Holstein
from ..settings import QMCSettings
from .lattice import padded


def measurement_size(model: Holstein, settings: QMCSettings, dtype: Any) -> int:
    rows = 2 + settings.slices * bool(settings.dynamic)
    return rows * padded(model.volume, dtype) + settings.slices * settings.conductivity


def unpack(model: Holstein, settings: QMCSettings, sums: NDArray[Any], weights: NDArray[Any]) -> dict[str, Any]:
    """Weighted sums [bin, …] of each observable. Averaging k and −k turns standing waves into plane waves."""
    volume, slices = model.volume, settings.slices
    end = sums.shape[1] - slices * settings.conductivity
    rows = sums[:, :end].reshape(len(sums), -1, padded(volume, sums.dtype))[:, :, :volume]
    green = (rows[:, 1:] + rows[:, 1:, model.opposite_momenta()]).transpose(0, 2, 1) / 2
    occupation = weights[:, None] - green[:, :, 0]
    named = {
        "density": occupation.mean(axis=1),
        "kinetic_energy": occupation @ model.dispersion() / volume,
        "occupation": occupation,
        "density_correlation": rows[:, 0].copy(),
    }
    if settings.dynamic:
        named |= {"green": np.ascontiguousarray(green), "local_green": green.mean(axis=1)}
    if settings.conductivity:
        current = sums[:, end + np.arange(slices + 1) % slices]
        named["current_correlation"] = (current + current[:, ::-1]) / 2
    return named
