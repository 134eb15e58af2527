"""ED at a temperature and at many twists, and the bipolaron."""

import functools

import numpy as np

from holstein_hpc import Holstein
from holstein_hpc.ed.basis.modes import WithTwins
from holstein_hpc.ed.basis.phonons import PhononBasis
from holstein_hpc.ed.basis.sector import PhononSpace, Sector
from holstein_hpc.ed.product.operators import MatrixFree
from holstein_hpc.runtime.memory import MIB
from holstein_hpc.runtime.parallel import Alone

from .timing import PAPER_MODEL, Rows, in_turns, whole_job


def warm_ring() -> Rows:
    """A(k,ω) at every k of a ring of 10 at ω0 = g = T = 1, on two ranks, with its errors under a width of 0.1."""
    settings = {"electrons": 0, "max_phonons": 10, "beta": 1.0, "moments": 620}
    run = whole_job({"model": {"sites": 10, "omega0": 1.0, "g": 1.0}, "ed": settings}, 2)
    errors = {"truncation": run.output.ed.truncation_error, "finite size": run.output.ed.finite_size_error.max()}
    return [{"M": 10, "s": run.seconds, "MiB a rank": run.peak_bytes / MIB} | errors]


def twin_step() -> Rows:
    """A step on a ring of 8 with twins, over one with a second branch: both have 14 modes and the same states."""
    models = {
        "twins": WithTwins(**Holstein(8, 1.0, g=1.0).parts(), beta=1.0),
        "branch": Holstein(8, 1.0, g=1.0, phonons=[{"omega0": 2.0, "g": 0.5}]),
    }
    rows = []
    for electrons, cutoff in ((1, 10), (3, 8)):
        steps = {}
        for name, model in models.items():
            sector = Sector(model, (electrons,), 0, PhononSpace(PhononBasis.for_cutoff(model, cutoff), Alone()))
            steps[name] = functools.partial(MatrixFree(sector).step, *np.ones((2, sector.size)), 0.1, 0.2, 0)
        times = in_turns(steps, 15)
        rows.append({"electrons": electrons, "ratio": times["twins"] / times["branch"]})
    return rows


def twists() -> Rows:
    """Whole commands at N = 10, Ne = 4 and M = 7: eight twists on two ranks, over one twist on one."""
    settings = {"electrons": 4, "max_phonons": 7, "moments": 512}
    one = min(whole_job({"model": PAPER_MODEL, "ed": settings}).seconds for _ in range(2))
    eight = whole_job({"model": PAPER_MODEL, "ed": settings | {"twists": 8}}, 2).seconds
    return [{"one": one, "eight": eight, "ratio": eight / one}]


def bipolaron() -> Rows:
    """The whole command on the chain at ω0 = g = 1, to 1e-6."""
    job = {"model": {"omega0": 1.0, "g": 1.0, "spinful": True}, "polaron": {"electrons": 2}}
    run = min((whole_job(job) for _ in range(2)), key=lambda run: run.seconds)
    pair = run.output.polaron
    return [
        {"s": run.seconds, "energy": f"{pair.energy[0]:.8f}", "error": pair.error[0], "states": int(pair.states[0])}
    ]
