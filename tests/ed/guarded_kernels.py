"""Run every kind of ED kernel on arrays between pages that may not be touched, and hold it against the sparse matrix.

A stray access ends this process, so tests/ed/test_kernels.py runs it as a program of its own.
"""

import ctypes
import faulthandler
import mmap
import sys
from typing import NamedTuple

import numpy as np

from holstein_hpc import Holstein
from holstein_hpc.ed.basis.phonons import LocalBlocks, PhononBasis
from holstein_hpc.ed.basis.sector import PhononSpace, Sector
from holstein_hpc.ed.basis.terms import hamiltonian
from holstein_hpc.ed.product import one_electron, passes
from holstein_hpc.ed.product.assembly import local_matrix
from holstein_hpc.ed.product.ghosts import plan_ghosts
from holstein_hpc.model.open_ends import with_ends_cut
from holstein_hpc.runtime.parallel import Alone

FORBIDDEN = 1 << 26  # bytes on each side of an array, more than any stride
POISON = 0xFF  # fills the rest of an array's pages: NaN as a number
SINGLE, MIXED, DOUBLE = (np.float32, np.float32), (np.float32, np.float64), (np.float64, np.float64)
HUBBARD = {"spinful": True, "hubbard_u": 1.3}


class Case(NamedTuple):
    model: dict
    filling: tuple
    cutoff: int
    precisions: tuple  # of the vectors and of the arithmetic
    branch: str  # as `branch_of` names it
    weights: tuple = ()


OPEN, BOND = {"boundary": "open"}, {"coupling": "bond"}
CASES = {
    "width 1": Case({"sites": 5}, (4,), 5, DOUBLE, "dense unpaired odd"),
    "width 7": Case({"sites": 8}, (3,), 5, MIXED, "dense odd", weights=(1, 2, 1, 3, 1, 2, 1)),
    "width 9": Case({"sites": 19}, (2,), 2, DOUBLE, "dense unpaired odd"),  # its last pair needs a further register
    "width 15": Case({"sites": 6, **HUBBARD}, (2, 1), 3, SINGLE, "dense odd"),
    "width 28": Case({"sites": 8, **OPEN}, (2,), 3, DOUBLE, "dense"),
    "chunks of 16": Case({"sites": 11, "hubbard_v": 0.7}, (4,), 2, SINGLE, "long 16 padded"),
    "chunks of 20": Case({"sites": 8, **HUBBARD}, (2, 2), 3, MIXED, "long 20"),
    "open ends": Case({"sites": 8, **OPEN}, (4,), 3, DOUBLE, "long 24 padded one matrix"),
    "no phonons": Case({"sites": 8, **OPEN}, (4,), 0, DOUBLE, "long 24 padded one matrix one row"),
    "bonds": Case({"sites": 8, **BOND}, (3,), 2, MIXED, "modulated dense odd"),
    "long bonds": Case({"sites": 11, "coupling": "peierls"}, (4,), 2, SINGLE, "modulated long 16 padded"),
    "open bonds": Case({"sites": 8, **OPEN, **BOND}, (4,), 3, DOUBLE, "modulated long 24 padded one matrix"),
    "stacked bonds": Case({"sites": 6, **HUBBARD, **BOND}, (2, 1), 5, SINGLE, "stacked dense odd"),
    "stacked strips": Case({"sites": 8, **OPEN, **BOND}, (2,), 4, DOUBLE, "stacked dense"),
    "one electron": Case({"sites": 9}, (1,), 9, SINGLE, "one electron"),
    "one electron, weighted": Case({"sites": 7}, (1,), 12, MIXED, "one electron", weights=(1, 2, 3, 3, 2, 1)),
    "any width": Case({"sites": 7, **BOND}, (3,), 2, DOUBLE, "general"),
}


class Guard:
    """It copies arrays so that their first or their last byte touches a forbidden page."""

    def __init__(self, at_end):
        self.at_end, self.margins = at_end, []

    def __call__(self, value):
        if isinstance(value, tuple | list):
            parts = [self(part) for part in value]
            return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
        if not isinstance(value, np.ndarray):
            return value
        room = value.nbytes + -value.nbytes % mmap.PAGESIZE
        pages = np.frombuffer(mmap.mmap(-1, 2 * FORBIDDEN + room, mmap.MAP_PRIVATE), np.uint8)
        for start in (0, FORBIDDEN + room):
            assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(pages.ctypes.data + start), FORBIDDEN, 0) == 0
        start = room - value.nbytes if self.at_end else 0
        before, inside, after = np.split(pages[FORBIDDEN : FORBIDDEN + room], [start, start + value.nbytes])
        before[:] = after[:] = POISON
        self.margins += [before, after]
        copy = inside.view(value.dtype).reshape(value.shape)
        copy[...] = value
        return copy

    def is_intact(self):
        return all((margin == POISON).all() for margin in self.margins)


def sector_of(case):
    model = with_ends_cut(Holstein(omega0=0.7, g=0.9, **case.model).hamiltonian)
    basis = PhononBasis.for_cutoff(model, case.cutoff, weights=case.weights)
    return Sector(model, case.filling, model.supercell.cells // 2, PhononSpace(basis, Alone()))


def passes_of(case, sector):
    if case.branch == "general":
        return passes.general(sector, hamiltonian(sector), case.precisions[0])
    if one_electron.suits(sector):
        return passes.for_one_electron(sector, *case.precisions)
    return passes.for_width(sector, hamiltonian(sector), *case.precisions)


def branch_of(sector, chosen):
    """Name the way that a product takes through the kernels."""
    kernels = [part.kernel.py_func.__module__.rpartition(".")[2] for part in chosen]
    if kernels[-1] != "kernel":
        return {"any_width": "general", "one_electron": "one electron"}[kernels[-1]]
    basis, (tables, _) = sector.basis, chosen[-1].tables
    if basis.chunk == basis.width:
        traits = {"dense": True, "unpaired": not basis.paired_width, "odd": basis.width % 2}
    else:
        traits = {
            f"long {basis.chunk}": True,
            "padded": basis.width > len(basis._pattern_of_coordinate),
            "one matrix": len(tables.hopping) == 1,
            "one row": sector.local.rows == 1,
        }
    return " ".join(kernels[:-1] + [name for name, holds in traits.items() if holds])


def check(case):
    """Take the part of each of two ranks in turn, so that some links read ghost rows."""
    sector, dtype = sector_of(case), case.precisions[0]
    chosen = passes_of(case, sector)
    assert branch_of(sector, chosen) == case.branch, branch_of(sector, chosen)
    x, y = np.random.default_rng(1).standard_normal((2, sector.local.rows, sector.width)).astype(dtype)
    shifted = (local_matrix(sector) @ x.ravel()).reshape(x.shape) - 0.5 * x
    for rank, at_end, keep in np.ndindex(2, 2, 2):
        local, guard = LocalBlocks(sector.phonons.basis, rank, 2), Guard(at_end)
        plan, own = plan_ghosts(local, 1), slice(local.start, local.stop)
        product = passes.Product(chosen, local, local.outer, local.block_start, plan.link_source)
        product.tables = guard(product.tables)
        stage = plan.stages[0]
        ghosts = np.concatenate([x[:0], *(x[row : row + n] for row, n in zip(stage.source, stage.length, strict=True))])
        vectors = guard([x[own].ravel(), y[own].ravel() if keep else np.nan * y[own].ravel(), ghosts.ravel()])
        sums = sum(
            np.array(product(*vectors, (0.3, 0.5, -1.0 * keep), guard(b))) for b in (plan.interior, stage.blocks)
        )
        expected, tolerance = (0.3 * shifted[own] - keep * y[own]).ravel(), 300 * np.finfo(dtype).eps
        np.testing.assert_allclose(vectors[1], expected, rtol=0, atol=tolerance * np.abs(shifted).max())
        exact = x[own].ravel().astype(float)
        np.testing.assert_allclose(sums, [exact @ exact, exact @ expected], rtol=tolerance, atol=tolerance * x.size)
        assert (vectors[0] == exact).all()
        assert guard.is_intact()


if __name__ == "__main__":
    faulthandler.enable()
    for name in sys.argv[1:] or CASES:
        print(name, flush=True)
        check(CASES[name])
