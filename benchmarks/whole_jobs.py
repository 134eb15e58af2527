"""Time and memory of `holstein run`, from start to end."""

import json
from pathlib import Path

from holstein_hpc.workflow.job import read

from .timing import MIB, Rows, measured, whole_job

_QUESTIONS = (
    "polaron", "bipolaron", "quickstart", "ring_of_eight", "peierls_energy", "warm_ring", "chain", "hubbard_chain",
    "warm_chain", "qmc", "long_ring", "square_metal", "square_crossover", "cubic_crossover", "resistivity", "kink",
    "replicas",
)  # fmt: skip


def _against_estimate(path: Path) -> dict:
    estimate = json.loads(measured(["holstein", "estimate", path, "--json", "--ranks=1", "--threads=2"]).output)
    run = whole_job(read(path), threads=2)
    row = {"job": path.stem, "s": run.seconds, "estimate/time": estimate["seconds"] / run.seconds}
    row |= {"MiB": run.peak_bytes / MIB, "estimate/memory": estimate["memory_per_rank_bytes"] / run.peak_bytes}
    points = run.output if isinstance(run.output, list) else [run.output]
    return row | {"warnings": [warning for point in points for warning in point.warnings]}


def questions() -> Rows:
    """The jobs of docs/questions.md on two threads, beside `holstein estimate`."""
    return [_against_estimate(Path(f"jobs/{name}.toml")) for name in _QUESTIONS]
