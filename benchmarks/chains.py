"""Matrix-product states: whole jobs, and our gates beside TeNPy's time step."""

import time
import warnings

import numpy as np
from tenpy.algorithms.tdvp import TwoSiteTDVPEngine

from holstein_hpc import Holstein
from holstein_hpc.mps.calculation import Calculation
from holstein_hpc.mps.chain import opened
from holstein_hpc.mps.levels import Level
from holstein_hpc.mps.settings import MPSSettings
from holstein_hpc.mps.stepping import Stepper
from holstein_hpc.mps.tensors import library
from holstein_hpc.mps.tensors.overlaps import elements, overlap
from holstein_hpc.mps.tensors.sites import Term
from holstein_hpc.mps.tensors.state import Truncation
from holstein_hpc.runtime.session import Session

from .timing import PAPER_MODEL, Rows, whole_job

_INTERVAL = 0.25
_WARM = {"sites": 40, "omega0": 1.0, "g": 1.0}


def _job(sites: int, **keys: object) -> dict:
    return {"model": PAPER_MODEL | {"sites": sites}, "mps": {"electrons": round(0.3 * sites), **keys}}


def mps_spectrum() -> Rows:
    """A±(k,ω) on 64 sites at n = 0.3, to 3% under a Gaussian of 0.1, as a whole command on two ranks."""
    run = whole_job(_job(64), ranks=2)
    figures = {name: run.output.mps.numbers()[name] for name in ("largest_spectrum_error", "bond_dimension")}
    return [{"seconds": run.seconds, "GiB a rank": run.peak_bytes / 2**30, "warnings": run.output.warnings} | figures]


def mps_ground() -> Rows:
    """The ground state of 25 electrons on 51 sites at g = 2 to 1e-6, with its gap, as a whole command."""
    run = whole_job({"model": {"sites": 51, "omega0": 1.0, "g": 2.0}, "mps": {"electrons": 25, "resolution": 0}}, 2)
    found = run.output.mps
    return [
        {"seconds": run.seconds, "stated": found.energy_error, "above Stolpp et al.": found.energy + 107.32209423031}
    ]


def mps_length() -> Rows:
    """The time of a whole command against the length, at a bond dimension of 24."""
    seconds = {sites: whole_job(_job(sites, bond_dimension=24), ranks=2).seconds for sites in (32, 128)}
    return [{"sites": sites, "seconds": value, "over 32": value / seconds[32]} for sites, value in seconds.items()]


def mps_ranks() -> Rows:
    """The speed of a whole command on two ranks or threads, over that on one core: 24 sites, bond dimension 48."""
    job = _job(24, bond_dimension=48)
    alone, ranks, threads = (whole_job(job, *pair).seconds for pair in ((1, (), 1), (2, (), 1), (1, (), 2)))
    return [{"seconds": alone, "two ranks": alone / ranks, "two threads": alone / threads}]


def mps_warm() -> Rows:
    """A(k,ω) of one carrier on 40 sites at ω0 = g = T = 1, to 2%, as a whole command on two threads."""
    run = whole_job({"model": _WARM, "mps": {"electrons": 0, "beta": 1.0, "tolerance": 0.02}}, threads=2)
    return [{"seconds": run.seconds, "warnings": run.output.warnings} | run.output.mps.numbers()]


def mps_mobility() -> Rows:
    """The mobility there with a dispersion, up to a bond dimension of 64, as a whole command on one core."""
    keys = {"electrons": 1, "beta": 1.0, "conductivity": True, "resolution": 0.25, "bond_dimension": 64}
    run = whole_job({"model": _WARM | {"phonon_hopping": 0.2}, "mps": keys})
    found = {name: getattr(run.output.mps.conductivity, name) for name in ("mobility", "mobility_error")}
    return [
        {"seconds": run.seconds, "bond dimension": run.output.mps.bond_dimension, "warnings": run.output.warnings}
        | found
    ]


def _by_gates(chain, state, samples: int, size: int, level: Level):
    stepper = Stepper(chain, _INTERVAL, level.shares, Truncation(size, level.evolution_weight), level.phonon_states)
    state = state.copy(level.dtype)
    for _ in range(samples):
        state = stepper(state, lambda: None)
    return state


def _by_tdvp(chain, state, samples: int, size: int):
    psi = library.to_library(state.copy())
    options = {
        "dt": _INTERVAL,
        "N_steps": samples,
        "trunc_params": {"chi_max": size, "svd_min": 1e-7**0.5},
        "lanczos_params": {"P_tol": 1e-8},
        "max_N_sites_per_ring": psi.L,
        "max_trunc_err": 1.0,
    }
    TwoSiteTDVPEngine(psi, library.model_of(chain.terms, state.sites), options).run()
    psi.canonical_form()
    return library.from_library(psi, state.sites)


def _race(model: Holstein, electrons: int, size: int, samples: int = 4) -> dict:
    """From an added electron that has spread for a while, and has given each oscillator the states that it needs."""
    run = Calculation(opened(model.hamiltonian), MPSSettings(electrons, 0.0, 1.0), Session())
    chain, ground = run.stage(run.ladder[0])
    added = ground.times("Cdu", chain.orbitals[model.volume // 2]).canonical()
    start = _by_gates(chain, added, 12, size, run.ladder[2]).canonical()
    start.norm, probes = 1.0, [Term(1.0, (("Cu", place),)) for place in chain.orbitals]
    exact = _by_gates(chain, start, samples, 3 * size, run.ladder[5])

    def timed(evolve, *sizes) -> tuple[float, float]:
        begin = time.perf_counter()
        state = evolve(chain, start, samples, *sizes).copy()
        seconds, phase = time.perf_counter() - begin, overlap(exact, state)
        green = elements(ground, probes, state) * abs(phase) / phase
        return seconds, float(np.linalg.norm(green - elements(ground, probes, exact)))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = timed(_by_tdvp, size)
    for number, larger in (
        (2, size),
        (2, 3 * size // 2),
        (3, size),
        (3, 2 * size),
        (4, size),
        (4, 3 * size // 2),
        (4, 2 * size),
    ):
        if (ours := timed(_by_gates, larger, run.ladder[number]))[1] <= theirs[1]:
            break
    errors = {"TDVP's error": theirs[1], "ours": ours[1], "our level": number, "our bond dimension": larger}
    return errors | {"times as fast": theirs[0] / ours[0]}


def mps_tdvp() -> Rows:
    """Our gates beside TeNPy's two-site TDVP at Δt = 0.25, with settings that give G(x,t) no larger an error."""
    mild = {"sites": 12, "omega0": 1.0, "g": 0.5}
    models = {
        "site": (Holstein(12, 0.4, lambda_=1.0), 4, 48),
        "bond": (Holstein(**mild | {"g": 0.3}, coupling="bond"), 4, 32),
        "peierls": (Holstein(**mild | {"g": 0.2}, coupling="peierls"), 4, 32),
        "dispersion": (Holstein(**mild, phonon_hopping=0.2), 4, 32),
        "ladder": (Holstein(**mild | {"sites": [6, 2]}, lattice="square"), 4, 32),
    }
    return [{"model": name} | _race(*case) for name, case in models.items()]
