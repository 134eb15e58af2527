"""The seam between the solver and its linear algebra: PETSc and SLEPc, or SciPy."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse

from ...linalg.vectors import Vector
from ...runtime.errors import InputError
from ..basis.sector import Sector

Product = Callable[[Vector, Vector], None]  # writes the product with its first argument into its second


class Matrix(Protocol):
    def multiply(self, x: Vector, y: Vector) -> None: ...

    def free(self) -> None: ...


class Engine(Protocol):
    """Every method is collective on the sector's communicator."""

    description: str
    keeps_best: bool  # whether x follows the best vector while `dominant` runs
    largest_array: int  # numbers that the library can index

    def check_size(self, reals: int, local_entries: float) -> None:
        """Refuse a vector or a matrix that the library cannot index."""

    def assemble(self, sector: Sector, rows: scipy.sparse.csr_array) -> Matrix: ...

    def dominant(self, sector: Sector, product: Product, x: Vector, tolerance: float, krylov: int) -> None:
        """Improve x in place towards the eigenvector of the largest eigenvalue, with `krylov` basis vectors."""


class SciPyEngine:
    description = "SciPy, a whole sector on each rank"
    keeps_best = False
    largest_array = 2**31 - 1

    def check_size(self, reals: int, local_entries: float) -> None:
        if 3 * reals >= 2**31:
            raise InputError(
                f"A vector of {reals:,} reals is too long for SciPy's 32-bit eigensolver. "
                "Install PETSc with 64-bit indices (make setup), or lower ed.max_phonons."
            )

    def assemble(self, sector: Sector, rows: scipy.sparse.csr_array) -> Matrix:
        return _SciPyMatrix(rows)

    def dominant(self, sector: Sector, product: Product, x: Vector, tolerance: float, krylov: int) -> None:
        from scipy.sparse.linalg import LinearOperator, eigsh

        result = np.empty_like(x)

        def multiply(vector: Vector) -> Vector:
            product(vector, result)
            return result

        operator = LinearOperator((len(x), len(x)), matvec=multiply, dtype=float)
        x[:] = eigsh(operator, k=1, which="LA", v0=x, ncv=krylov, tol=tolerance)[1][:, 0]


class _SciPyMatrix:
    def __init__(self, rows: scipy.sparse.csr_array) -> None:
        self._rows = rows

    def multiply(self, x: Vector, y: Vector) -> None:
        y[:] = self._rows @ x

    def free(self) -> None:
        del self._rows
