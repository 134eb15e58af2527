"""Approximate theories, as whole commands on two threads."""

import os

import numpy as np

from holstein_hpc import Holstein
from holstein_hpc.model import momenta

from .timing import Rows, whole_job

_KINK = {
    "lattice": "square",
    "unit": "eV",
    "hopping": 0.25,
    "next_hopping": -0.075,
    "omega0": 0.07,
    "polaron_energy": 0.15,
    "spinful": True,
}
_HEXAGON = (3.395 * np.array([[1, 0], [-0.5, 0.75**0.5]])).tolist()


def _row(model: dict, keys: dict) -> dict:
    run = whole_job({"model": model, "theory": keys}, threads=2)
    found = run.output.theory
    return {"method": found.method, "seconds": run.seconds, "momenta": len(found.k), "grid error": found.grid_error}


def theory_kink() -> Rows:
    """A doped square lattice at 50 K, along a path of 200 momenta, with η = 2 meV."""
    k = momenta.along_path(Holstein(**_KINK).unit_cell, [58, 58, 83])
    keys = {"density": 0.85, "temperature": 50, "broadening": 0.002, "k": k}
    return [_row(_KINK, keys | {"method": method}) for method in ("migdal", "self-consistent")]


def theory_bands() -> Rows:
    """Three bands with one mode of 20 meV: those of NbSe₂ if $NBSE2 names its _hr.dat, and else a kagome lattice."""
    bands: dict = {"lattice": "kagome", "hopping": 0.7, "unit": "eV"}
    if stem := os.environ.get("NBSE2"):
        bands = {"wannier": stem, "cell": {"vectors": _HEXAGON}}
    model = bands | {"omega0": 0.02, "polaron_energy": 0.1, "spinful": True}
    return [{"bands": "NbSe₂" if stem else "kagome"} | _row(model, {"density": 1 / 3, "temperature": 50})]
