"""The mobility σ(0)/n of a dilute gas. It is a continuation, so it depends on the default model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..model import Hamiltonian
from ..runtime.records import Estimate
from .result import MaxentResult

# σ(0) is what Λ(τ) tells least. So beside the two usual ones, it gets defaults that rise and that fall below T.
DEFAULT_MODELS = ("gaussian", "flat", "peak", "dip")
_HIGHEST_FILLING = 0.15
_NOTE = (
    "The mobility is σ(0)/n from a continuation, which resolves nothing narrower than the temperature. Its error holds "
    "the spread over four default models."
)


def is_dilute(model: Hamiltonian, density: float) -> bool:
    return 0 < density <= _HIGHEST_FILLING * model.spins


def with_mobility(result: MaxentResult, model: Hamiltonian, density: Estimate, others: Sequence[float]) -> MaxentResult:
    """`others` is σ(0) under each of the default models."""
    optical = result.conductivity
    assert optical is not None
    value = optical.sigma[0]
    noise = np.hypot(np.nan_to_num(optical.sigma_error[0]), value * density.error / density.mean)
    fields = model.units.mobility_fields(value / density.mean, (noise + np.abs(others - value).max()) / density.mean)
    return replace(result, conductivity=replace(optical, **fields), notes=[*result.notes, _NOTE])
