"""Pictures of results and scans."""

from .figure import plot

__all__ = ["plot"]
