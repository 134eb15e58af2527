"""Strong and weak scaling of ED and Monte Carlo on a cluster. Submit it with benchmarks/scaling.sbatch.

Each call under `mpirun` adds its rows to scaling.json. A last call with --draw adds the model, and draws scaling.png.
"""

import argparse
import json
import logging
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from holstein_hpc import Holstein, qmc
from holstein_hpc.ed.basis.sector import PhononSpace, Sector
from holstein_hpc.ed.product.operators import MatrixFree
from holstein_hpc.runtime.parallel import Comm, world
from holstein_hpc.views.plots import style

from . import partition
from .timing import Rows

_WARMUP = 300  # sweeps of each chain, as by default
_MODELLED_RANKS = (1, 2, 4, 16, 64, 256)
_FEWEST_STATES = 10**5  # of a rank in the model, below which the latency of its messages would count too
# Bytes a second that reach a rank: as its share of 100 Gbit/s on a node with 32 ranks, and through shared memory.
_BANDWIDTHS = np.array([0.4e9, 4e9])
_TITLES = {"ed": "ED: Chebyshev steps in one sector", "qmc": "Monte Carlo: a whole run of the worm"}


def _seconds(comm: Comm, action: Callable[[], object]) -> float:
    comm.Barrier()
    start = time.perf_counter()
    action()
    return max(comm.allgather(time.perf_counter() - start))


def _ed(comm: Comm, states: float, steps: int) -> dict:
    """Time a Chebyshev step in double precision, with the lowest cutoff that has so many states."""
    sector = Sector(partition.MODEL, (5,), 0, PhononSpace(partition.basis_with(states), comm))
    operator, (x, y) = MatrixFree(sector), np.ones((2, sector.local_size))
    operator.step(x, y, 0.1, 0, 0)  # loads the kernels
    seconds = _seconds(comm, lambda: [operator.step(x, y, 0.1, 0, 0) for _ in range(steps)])
    return {"work": int(sector.size), "seconds": seconds / steps}


def _qmc(comm: Comm, samples: int) -> dict:
    """Time a run at N = 32 and β = 8 with one chain on each rank, from its warm-up to its error bars."""
    ring, keys = Holstein(32, 0.4, lambda_=1.0), {"mu": -2.0, "sampler": "worm", "seed": 1, "comm": comm, "threads": 1}
    qmc.solve(ring, 8.0, max(64, comm.size), warmup=1, **keys)  # loads the kernels
    return {"work": samples, "seconds": _seconds(comm, lambda: qmc.solve(ring, 8.0, samples, warmup=_WARMUP, **keys))}


def _measured(comm: Comm, options: argparse.Namespace) -> Iterator[dict]:
    """The `size` of a row is that of the whole for strong scaling, and that of a rank's part for weak scaling."""
    for mode, states, samples in zip(("strong", "weak"), options.states, options.samples, strict=True):
        row, times = {"mode": mode, "ranks": comm.size}, comm.size if mode == "weak" else 1
        yield row | {"method": "ed", "size": states} | _ed(comm, times * states, options.steps)
        yield row | {"method": "qmc", "size": samples} | _qmc(comm, times * samples)


def _ed_model(first: dict) -> Iterator[tuple[int, list[float]]]:
    """Yield the efficiency at each bandwidth, if the slowest rank first receives its ghost rows and then computes."""
    computing = first["ranks"] * first["seconds"] / first["work"]  # for each state
    for ranks in _MODELLED_RANKS:
        states = first["size"] * (ranks if first["mode"] == "weak" else 1)
        if ranks == 1:
            yield ranks, [1.0] * len(_BANDWIDTHS)
        elif states / ranks >= _FEWEST_STATES:
            plan = partition.worst_rank(partition.basis_with(states), ranks)
            yield ranks, (1 / (plan["imbalance"] + 8 * plan["received"] / _BANDWIDTHS / computing)).tolist()


def _qmc_model(first: dict) -> Iterator[tuple[int, list[float]]]:
    """Yield the efficiency by Amdahl's law, since every rank has to warm up its own chain."""
    for ranks in 2 ** np.arange(_MODELLED_RANKS[-1].bit_length()):
        serial = _WARMUP * (ranks if first["mode"] == "strong" else 1)
        yield int(ranks), [float((first["size"] + _WARMUP) / (first["size"] + serial))]


def _series(rows: Rows, method: str, mode: str) -> Rows:
    return sorted((row for row in rows if (row["method"], row["mode"]) == (method, mode)), key=lambda row: row["ranks"])


def _modelled(rows: Rows) -> Rows:
    return [
        {"method": method, "mode": mode, "ranks": ranks, "efficiency": efficiency}
        for method, model in (("ed", _ed_model), ("qmc", _qmc_model))
        for mode in ("strong", "weak")
        for ranks, efficiency in model(_series(rows, method, mode)[0])
    ]


def _draw_series(axes: Axes, measured: Rows, modelled: Rows, index: int) -> None:
    first, look = measured[0], style.points(index) | {"markersize": 6, "linestyle": "none", "zorder": 3}
    size = f"{first['work']:.1e} states".replace("e+0", "e") if first["method"] == "ed" else f"{first['work']} sweeps"
    label = f"{first['mode']}, {size}{' a rank' if first['mode'] == 'weak' else ''}"
    rates = np.array([row["work"] / row["seconds"] / row["ranks"] for row in measured])
    axes.errorbar([row["ranks"] for row in measured], rates / rates[0], **look, label=f"measured: {label}")
    ranks, efficiency = ([row[name] for row in modelled] for name in ("ranks", "efficiency"))
    lines = axes.plot(ranks, efficiency, color=look["color"], linestyle="--", linewidth=1)
    axes.fill_between(ranks, np.min(efficiency, 1), np.max(efficiency, 1), color=look["color"], alpha=0.12, linewidth=0)
    assumed = " to ".join(f"{bandwidth / 1e9:g}" for bandwidth in _BANDWIDTHS) + " GB/s a rank"
    lines[0].set_label(
        f"model only: {first['mode']}, " + (assumed if len(lines) > 1 else f"{_WARMUP} warm-up sweeps a rank")
    )


def _draw(measured: Rows, modelled: Rows, path: Path) -> None:
    figure = Figure((9, 4.3), layout="constrained")
    for axes, (method, title) in zip(figure.subplots(1, 2, sharey=True), _TITLES.items(), strict=True):
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(title=title, xlabel="ranks of one core", ylim=(0, 1.1))
        for index, mode in enumerate(("strong", "weak")):
            _draw_series(axes, _series(measured, method, mode), _series(modelled, method, mode), index)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), frameon=False)
    figure.axes[0].set_ylabel("parallel efficiency")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sizes = {"nargs": 2, "metavar": ("IN_ALL", "A_RANK")}  # for strong and for weak scaling
    parser.add_argument("--states", type=float, default=[1e8, 1e7], help="of ED, at least", **sizes)
    parser.add_argument("--samples", type=int, default=[200_000, 10_000], help="of Monte Carlo", **sizes)
    parser.add_argument("--steps", type=int, default=20, help="of ED")
    parser.add_argument("--output", type=Path, default=Path("results/scaling"))
    parser.add_argument("--draw", action="store_true", help="measure nothing, but add the model and draw")
    options = parser.parse_args()
    path = options.output / "scaling.json"
    rows = json.loads(path.read_text()) if path.exists() else []
    if options.draw:
        modelled = _modelled(rows)
        path.with_name("model.json").write_text(json.dumps(modelled, indent=1))
        with rc_context(style.SETTINGS):
            _draw(rows, modelled, path.with_suffix(".png"))
        return
    comm = world()
    logging.disable(logging.WARNING)  # of runs that are too short to be trusted
    with threadpool_limits(1):
        rows = [row for row in rows if row["ranks"] != comm.size] + list(_measured(comm, options))
    if comm.rank == 0:
        options.output.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(rows, indent=1))


if __name__ == "__main__":
    main()
