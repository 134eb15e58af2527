"""Exact diagonalisation and the kernel polynomial method, on a ring at zero temperature."""

from .result import EDResult
from .solver import solve

__all__ = ["EDResult", "solve"]
