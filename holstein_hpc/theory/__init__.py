"""Approximate theories on the infinite lattice, at real frequencies."""

from .result import TheoryResult
from .solver import solve

__all__ = ["TheoryResult", "solve"]
