"""Real frequencies by maximum entropy."""

from .result import MaxentResult
from .solver import from_qmc
from .spectra import solve

__all__ = ["MaxentResult", "from_qmc", "solve"]
