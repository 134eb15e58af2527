"""Arithmetic on this rank's part of long vectors, on all its threads and without temporaries."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..runtime import threads
from ..runtime.compiled import kernel

Vector = NDArray[Any]  # this rank's rows, flattened, in single or double precision


def zeros(length: int, dtype: DTypeLike) -> Vector:
    """Return a vector of zeros. NumPy 1 asks for huge pages only in `empty`, and small ones slow every pass down."""
    x = np.empty(length, dtype)
    threads.in_parts(lambda part: x[part].fill(0), length)
    return x


def _dot(left: Vector, right: Vector) -> float:
    summed = 0.0
    for index in range(len(left)):
        summed += np.float64(left[index]) * right[index]
    return summed


def local_dot(left: Vector, right: Vector) -> float:
    """Return this rank's part of the scalar product. Unlike BLAS, it always sums in double precision."""
    dot = kernel(_dot, left.dtype.name) if left.dtype == np.float32 else np.dot
    return float(sum(threads.in_parts(lambda part: dot(left[part], right[part]), len(left))))


def _combine(y: Vector, keep: float, factor: float, x: Vector) -> None:
    for index in range(len(y)):
        y[index] = keep * y[index] + factor * x[index]


def add_scaled(y: Vector, factor: float, x: Vector, keep: float = 1.0) -> None:
    """Set y ← keep·y + factor·x."""
    combine, number = kernel(_combine, y.dtype.name), y.dtype.type
    threads.in_parts(lambda part: combine(y[part], number(keep), number(factor), x[part]), len(y))


def scale(x: Vector, factor: float) -> None:
    threads.in_parts(lambda part: np.multiply(x[part], float(factor), out=x[part]), len(x))


def scaled(x: Vector, factor: float = 1.0, dtype: DTypeLike | None = None) -> Vector:
    """Return factor·x as a new vector."""
    y = np.empty(len(x), dtype or x.dtype)
    threads.in_parts(lambda part: np.multiply(x[part], float(factor), out=y[part]), len(x))
    return y


def converted(x: Vector, dtype: DTypeLike) -> Vector:
    return x if x.dtype == dtype else scaled(x, 1.0, dtype)
