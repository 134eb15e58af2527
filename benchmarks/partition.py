"""A model of many ranks: the real partition and ghost plans, with no communication."""

import itertools

import numpy as np

from holstein_hpc import Holstein
from holstein_hpc.ed.basis.exchange import locate
from holstein_hpc.ed.basis.phonons import LocalBlocks, PhononBasis
from holstein_hpc.ed.product.ghosts import plan_ghosts, stages_needed

from .timing import Rows

MODEL = Holstein(10, 0.4, lambda_=1.0).hamiltonian
_ROW = 26  # states of five electrons at one momentum
_SAMPLED_RANKS = 16


def _work(local: LocalBlocks) -> float:
    """Count the links of all rows, and ten more for each row's hopping and update."""
    rows, inner, outer = local.basis.block_rows, local.inner, local.outer
    lowerings = np.concatenate([[0], np.cumsum(inner.first_raising - inner.first[:-1])])
    own, below_cutoff = rows[outer.weighted_number], rows[outer.weighted_number + 1]
    return float(
        np.sum(
            own * (10 + outer.first_raising - outer.first[:-1])
            + lowerings[own]
            + local.basis.modes.count * below_cutoff
        )
    )


def basis_with(states: float) -> PhononBasis:
    """Return the phonons with the lowest cutoff at which the sector has so many states."""
    bases = (PhononBasis.for_cutoff(MODEL, cutoff, _ROW) for cutoff in itertools.count())
    return next(basis for basis in bases if _ROW * basis.rows >= states)


def worst_rank(basis: PhononBasis, ranks: int) -> dict:
    sampled = [
        LocalBlocks(basis, rank, ranks) for rank in np.unique(np.linspace(0, ranks - 1, _SAMPLED_RANKS).astype(int))
    ]
    stages, mean_rows = max(map(stages_needed, sampled)), basis.rows / ranks
    plans, work = [plan_ghosts(local, stages) for local in sampled], list(map(_work, sampled))
    sources = [np.concatenate([stage.source for stage in plan.stages]) for plan in plans]
    return {
        "states": float(_ROW * basis.rows),
        "ranks": ranks,
        "received": max(sum(stage.rows for stage in plan.stages) for plan in plans) / mean_rows,
        "held": max(plan.buffers * plan.buffer_rows for plan in plans) / mean_rows,
        "stages": stages,
        "neighbours": max(len(np.unique(locate(sampled[0].row_bounds, rows)[0])) for rows in sources),
        "imbalance": max(work) / float(np.mean(work)),
    }


def ghosts() -> Rows:
    """Count one product's ghost rows over a rank's mean rows at N = 10, Ne = 5, for the worst of 16 ranks."""
    return [worst_rank(basis_with(1e8), ranks) for ranks in (4, 16, 256)]
