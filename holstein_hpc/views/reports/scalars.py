"""The single numbers of a result, which tables list and pictures plot against a parameter."""

from typing import Any

from ...runtime.records import Estimate
from ...workflow.results import Result

Scalar = tuple[float, ...]  # a value, and any error and Trotter error


def _scalar(value: Any) -> Scalar:
    return tuple(part for part in vars(value).values() if part is not None) if isinstance(value, Estimate) else (value,)


def scalars(result: Result) -> dict[str, dict[str, Scalar]]:
    """By solver and name."""
    return {
        solver: {name: _scalar(value) for name, value in part.numbers().items()}
        for solver, part in result.parts().items()
    }
