"""Runs benchmarks by name, prints their rows, and stores them as results/bench/NAME.json."""

import json
import os
import sys
from pathlib import Path

# One thread, unless a benchmark asks for more.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from . import (
    chains,
    continuation,
    coverage,
    diagonalisation,
    earlier,
    large_lattices,
    models,
    monte_carlo,
    partition,
    pictures,
    single_polaron,
    spin,
    theories,
    warm,
    whole_jobs,
    worm,
)

BENCHMARKS = {
    function.__name__: function
    for function in (
        diagonalisation.chebyshev,
        whole_jobs.quspin,
        whole_jobs.startup,
        whole_jobs.memory,
        whole_jobs.two_ranks,
        whole_jobs.two_walkers,
        whole_jobs.two_threads,
        monte_carlo.lang_firsov,
        monte_carlo.hybrid,
        monte_carlo.global_moves,
        monte_carlo.hybrid_cost,
        monte_carlo.sampler_map,
        monte_carlo.long_rings,
        monte_carlo.first_moment,
        monte_carlo.trotter_cost,
        coverage.coverage,
        coverage.mott_coverage,
        coverage.iterative_coverage,
        continuation.ana_cont,
        partition.ghosts,
        worm.worm_polaron,
        worm.worm_size,
        worm.worm_large,
        spin.spin_step,
        spin.spin_tables,
        spin.spin_quspin,
        spin.spin_scale,
        spin.square_lattice,
        spin.hubbard_ring,
        spin.critical_temperature,
        single_polaron.polaron_jobs,
        single_polaron.polaron_peers,
        models.model_step,
        models.neighbour_step,
        models.bond_step,
        models.model_trajectory,
        models.model_quspin,
        models.peierls_peers,
        large_lattices.iterative_growth,
        large_lattices.iterative_dense,
        large_lattices.iterative_agreement,
        large_lattices.iterative_autocorrelation,
        large_lattices.iterative_memory,
        chains.mps_spectrum,
        chains.mps_ground,
        chains.mps_length,
        chains.mps_ranks,
        chains.mps_tdvp,
        chains.mps_warm,
        chains.mps_mobility,
        theories.theory_kink,
        theories.theory_bands,
        warm.warm_ring,
        warm.twin_step,
        warm.twists,
        warm.bipolaron,
        earlier.last_release,
        earlier.dense_release,
        whole_jobs.scale,
        whole_jobs.billion,
    )
}
names = sys.argv[1:] or [name for name in BENCHMARKS if name not in ("scale", "billion", "critical_temperature")]
if unknown := set(names) - BENCHMARKS.keys():
    sys.exit(f"No benchmark {unknown.pop()!r}: use {', '.join(BENCHMARKS)}.")
folder = Path("results/bench")
folder.mkdir(parents=True, exist_ok=True)
for name in names:
    print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
    rows = BENCHMARKS[name]()
    (folder / f"{name}.json").write_text(json.dumps(rows, indent=1))
    for row in rows:
        print(
            "  " + ", ".join(f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items()), flush=True
        )
pictures.draw(folder)
