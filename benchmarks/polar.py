"""Whole commands for the cumulant with Fröhlich's coupling."""

import numpy as np

from .timing import MIB, Rows, whole_job

_ANATASE = {
    "unit": "eV", "lattice_constant": 3.8, "hopping": 0.66, "omega0": 0.108, "coupling": "froehlich", "alpha": 1.0,
    "permittivities": [5.5, 30.0], "spinful": True,
}  # fmt: skip


def anatase() -> Rows:
    """The screened cumulant on 100 inequivalent momenta and two threads. The targets are 10 s and 3 s, and 1 GiB."""
    keys = {"method": "cumulant", "temperature": 20, "broadening": 0.01, "k": np.linspace(0, 0.25, 100).tolist()}
    rows = []
    for dimensions, carriers in ((3, 3e19), (2, 1e13)):
        job = {"model": _ANATASE | {"dimensions": dimensions}, "theory": keys | {"carriers": carriers}}
        run = min((whole_job(job, threads=2) for _ in range(2)), key=lambda run: run.seconds)  # the first may compile
        row = {"dimensions": dimensions, "s": run.seconds, "MiB": run.peak_bytes / MIB}
        rows.append(row | {"grid error": run.output.theory.grid_error})
    return rows
