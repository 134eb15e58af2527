"""Runs benchmarks by name, prints their rows, and stores them as results/bench/NAME.json."""

import json
import os
import sys
from pathlib import Path

# One thread, unless a benchmark asks for more.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from . import (
    beside_block2,
    chain_coverage,
    chains,
    continuation,
    coverage,
    diagonalisation,
    dispersion,
    dmft,
    long_chains,
    main_jobs,
    migdal_map,
    mobility,
    monte_carlo,
    other_codes,
    partition,
    polar,
    polarons,
    small_chains,
    superconductivity,
    survey,
    transition,
    two_cores,
    whole_jobs,
)

SITTING = (  # the times of docs/performance.md, in its order
    other_codes.quspin,
    other_codes.ggce,
    chains.mps_tdvp,
    beside_block2.block2,
    continuation.ana_cont,
    diagonalisation.chebyshev,
    diagonalisation.chebyshev_in_commands,
    main_jobs.scale,
    main_jobs.fig08,
    diagonalisation.weighted_cutoff,
    diagonalisation.largest_sector,
    monte_carlo.large_lattices,
    long_chains.chain_spectra,
    long_chains.chain_length,
    long_chains.chain_conductivity,
    small_chains.six_sites,
    polarons.slow_polarons,
    dispersion.dispersing_migdal,
    polar.anatase,
    dmft.dmft,
    whole_jobs.questions,
    survey.estimates,
    two_cores.two_cores,
    partition.ghosts,
)
BY_NAME = (
    diagonalisation.kernel_check,
    monte_carlo.density_search,
    monte_carlo.first_moment,
    long_chains.chain_spectra_beside_baseline,
    long_chains.chain_tolerance,
    mobility.chain_mobility,
    dmft.resistivity,
    superconductivity.niobium,
    survey.survey,
    chain_coverage.chain_coverage,
    coverage.coverage,
    dmft.dmft_coverage,
    migdal_map.migdal_map,
    transition.critical_temperature,
)
BENCHMARKS = {function.__name__: function for function in SITTING + BY_NAME}
names = sys.argv[1:] or [function.__name__ for function in SITTING]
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
