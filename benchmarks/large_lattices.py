"""Dense and iterative fermions on the half-filled square lattice, at ω0 = g = 1, β = 5 and Δτ = 0.1."""

import functools
import math
import time

import numpy as np

from holstein_hpc import Holstein, qmc
from holstein_hpc.qmc.determinant import costs
from holstein_hpc.qmc.determinant.fields import NO_FIELD
from holstein_hpc.qmc.hybrid import HybridMonteCarlo
from holstein_hpc.qmc.settings import QMCSettings
from holstein_hpc.runtime.memory import MIB
from holstein_hpc.runtime.parallel import Alone

from .timing import Rows, in_turns, whole_job

_KEYS = {"omega0": 1.0, "g": 1.0, "lattice": "square", "spinful": True}
_TUNED_ON, _TUNING = 12, 60  # the side and the trajectories; a larger lattice starts from copies of that path


def _sampler(side: int, fermions: str) -> HybridMonteCarlo:
    model = Holstein(side, **_KEYS)
    sampler = HybridMonteCarlo(model, QMCSettings(5.0, 64, density=1.0, seed=1, fermions=fermions), Alone(), 0)
    sampler.restart(model.half_filling_mu)
    return sampler


def _tune(sampler: HybridMonteCarlo, trajectories: int) -> float:
    return float(np.mean([sampler._update(0, tuning=True) for _ in range(trajectories)][trajectories // 2 :]))


@functools.cache
def _small(fermions: str) -> HybridMonteCarlo:
    _tune(sampler := _sampler(_TUNED_ON, fermions), _TUNING)
    return sampler


def _tuned(side: int, fermions: str, trajectories: int) -> tuple[HybridMonteCarlo, float]:
    """The step starts from the law V^(−1/4), and tunes on for some trajectories. Also returns their acceptance."""
    sampler, small, wrapped = _sampler(side, fermions), _small(fermions)._chains[0], np.arange(side) % _TUNED_ON
    chain = sampler._chains[0]
    vars(chain).update(vars(small), step=small.step * math.sqrt(_TUNED_ON / side), age=10)
    chain.u = small.u.reshape(-1, _TUNED_ON, _TUNED_ON)[:, wrapped][:, :, wrapped].reshape(len(small.u), -1)
    return sampler, _tune(sampler, trajectories) if trajectories else math.nan


def iterative_growth() -> Rows:
    """Seconds of a trajectory of length 5π/2 with its global moves, on one thread, and the power of V between sizes."""
    tuned = {side: _tuned(side, "iterative", 12) for side in (24, 48)}
    times = in_turns({side: functools.partial(one._update, 0, False) for side, (one, _) in tuned.items()}, 2)
    rows = [
        {"side": side, "s": times[side], "step": one._chains[0].step, "accepted": rate}
        for side, (one, rate) in tuned.items()
    ]
    return [*rows, {"power": math.log(times[48] / times[24], 4)}]


def iterative_dense() -> Rows:
    """Seconds of a trajectory with its global moves and its measurement, and what "auto" takes."""
    rows = []
    for side in (6, 8, 10, 12, 16, 32):
        both = {kind: _tuned(side, kind, 10 * (side < 16 or kind == "iterative"))[0] for kind in ("dense", "iterative")}
        samples = {kind: functools.partial(one._measure, 0, 1, one._cells[0][0]) for kind, one in both.items()}
        times = in_turns(samples, 3 if side < 16 else 1)
        chosen = costs.fermions_of(Holstein(side, **_KEYS), QMCSettings(5.0, 64, density=1.0))
        rows.append({"side": side} | times | {"ratio": times["dense"] / times["iterative"], "auto": chosen})
    return rows


def _agreement(side: int, beta: float, samples: int) -> dict:
    runs, row = {}, {"side": side, "beta": beta}
    for kind in ("dense", "iterative"):
        options = {"density": 1.0, "dynamic": False, "trotter": "off", "warmup": 40, "bins": 10, "chains": 1, "seed": 1}
        start = time.process_time()
        runs[kind] = qmc.solve(
            Holstein(side, **_KEYS), beta, samples, sampler="hmc", fermions=kind, threads=1, **options
        )
        row |= {f"{kind} s": time.process_time() - start}
    for name in ("staggered_structure_factor", "kinetic_energy", "double_occupancy", "energy"):
        row[name] = " vs ".join(
            f"{getattr(run, name).mean:.4g} ± {getattr(run, name).error:.2g}" for run in runs.values()
        )
    return row


def iterative_agreement() -> Rows:
    """Dense against iterative on both sides of the transition."""
    return [_agreement(*case) for case in ((8, 4.0, 300), (8, 8.0, 200), (16, 3.0, 60), (16, 7.5, 40))]


def _memory_of(series: np.ndarray) -> dict:
    """The steps τ for an independent value, summed over a window of 3τ, and the mean square of one step."""
    centred = series - series.mean()
    times = 2 * np.cumsum(np.correlate(centred, centred, "full")[len(series) - 1 :]) / (centred @ centred) - 1
    window = int(np.argmax(np.arange(len(times)) >= 3 * times))
    squares = np.diff(series) ** 2
    blocks = [block.mean() for block in np.array_split(squares, 20)]
    return {
        "τ": times[window],
        "τ error": times[window] * math.sqrt((4 * window + 2) / len(series)),
        "squared step": squares.mean(),
        "squared step error": np.std(blocks, ddof=1) / math.sqrt(len(blocks)),
    }


def iterative_autocorrelation() -> Rows:
    """S(π,π) on 12×12 over 1000 trajectories. Both chains are measured by determinants, since noise would hide τ."""
    rows, dense = [], _small("dense")
    for kind in ("dense", "iterative"):
        sampler, series, start = _tuned(_TUNED_ON, kind, 30)[0], [], time.process_time()
        for _ in range(1000):
            sampler._update(0, tuning=False)
            peaks = dense._observables.observe(sampler._chains[0].u, NO_FIELD, None)[2]
            series.append(peaks["charge_peak"][dense._staggered])
        seconds = time.process_time() - start
        rows.append({"fermions": kind, "s": seconds, "S": np.mean(series)} | _memory_of(np.array(series)))
    return rows


def iterative_memory() -> Rows:
    """64×64 with G(k,τ), 64 bins and the Trotter estimate. Off half filling, where trajectories are short."""
    settings = {"beta": 5.0, "mu": -2.3, "samples": 128, "warmup": 9, "chains": 1, "fermions": "iterative"}
    run = whole_job({"model": _KEYS | {"sites": 64}, "qmc": settings}, threads=2)
    return [{"s": run.seconds, "MiB": run.peak_bytes / MIB, "iterations": run.output.qmc.iterations}]
