"""Short chains as matrix-product states, whose tensors are so small that all else counts."""

from .timing import MIB, Rows, whole_job

JOBS = {
    "six sites": {"model": {"sites": 6, "omega0": 1.0, "g": 0.5}, "mps": {"electrons": 2}},
    "one polaron": {"model": {"sites": 8, "omega0": 1.0, "g": 1.0}, "mps": {"electrons": 0}},
    "conductivity": {
        "model": {"sites": 4, "omega0": 1.5, "g": 0.7},
        "mps": {"electrons": 2, "conductivity": True, "resolution": 0.2},
    },
}


def six_sites() -> Rows:
    """Whole commands on short chains, on two threads, as the best of three. The target for six sites is 2 s."""
    rows = []
    for name, tables in JOBS.items():
        run = min((whole_job(tables, threads=2) for _ in range(3)), key=lambda run: run.seconds)
        rows.append({"job": name, "s": run.seconds, "MiB": run.peak_bytes / MIB})
    return rows
