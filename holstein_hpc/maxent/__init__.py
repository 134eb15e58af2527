"""Real frequencies by maximum entropy."""

from .result import MaxentResult
from .spectra import from_qmc, solve

__all__ = ["MaxentResult", "from_qmc", "solve"]
