"""One Chebyshev step beside sparse matrices."""

import numpy as np

from holstein_hpc import Holstein
from holstein_hpc.ed.basis import counting
from holstein_hpc.ed.basis.phonons import PhononBasis
from holstein_hpc.ed.basis.sector import PhononSpace, Sector
from holstein_hpc.ed.product.choice import start_engine
from holstein_hpc.ed.product.operators import MatrixFree
from holstein_hpc.linalg.vectors import add_scaled
from holstein_hpc.runtime.parallel import Alone

from .plane_waves import plane_wave_matrix
from .timing import Rows, in_turns

_CASES = [
    (10, 4, 12),
    (10, 5, 12),
    (10, 1, 15),
    (10, 2, 15),
    (14, 7, 5),
]
_LARGEST_AIJ = 3e8  # entries, to fit beside the CSR matrix


def _compare(sites: int, electrons: int, cutoff: int) -> dict:
    model = Holstein(sites, 0.4, lambda_=1.0)
    sector = Sector(model, (electrons,), 0, PhononSpace(PhononBasis.for_cutoff(model, cutoff), Alone()))
    operator, matrix = MatrixFree(sector), plane_wave_matrix(model, electrons, cutoff, 0)
    states = counting.sector_dimension(model, (electrons,), cutoff, 0)
    assert matrix.shape == (states, states)
    x, plain = np.zeros(sector.size), np.ones(states)
    sector.add_noise(x, 1)
    y = x.copy()
    single, short, halved = MatrixFree(sector, np.float32), np.array([x, y], np.float32), matrix.astype(np.float32)
    plain_single = plain.astype(np.float32)
    contenders = {
        "single": lambda: single.step(*short, 0.1, 0.2, -1),
        "csr single": lambda: halved @ plain_single,
        "ours": lambda: operator.step(x, y, 0.1, 0.2, -1),
        "csr": lambda: matrix @ plain,
        "stream": lambda: add_scaled(y, 0.1, x),
    }
    if matrix.nnz < _LARGEST_AIJ:
        start_engine("petsc", Alone())
        from petsc4py import PETSc

        indices = (part.astype(PETSc.IntType) for part in (matrix.indptr, matrix.indices))
        aij = PETSc.Mat().createAIJ(matrix.shape, csr=(*indices, matrix.data))
        vectors = aij.createVecs()
        vectors[0].set(1)
        contenders["aij"] = lambda: aij.mult(*vectors)
    times = in_turns(contenders, 7)
    if "aij" in times:
        aij.destroy()
    row = {"N": sites, "Ne": electrons, "M": cutoff} | {name: 1e9 * time / states for name, time in times.items()}
    return row | {"csr/ours": times["csr"] / times["ours"], "csr/single": times["csr"] / times["single"]}


def chebyshev() -> Rows:
    """ns a state on one core. Ours is a whole step with its two sums; the others are a bare product."""
    return [_compare(*case) for case in _CASES]
