"""Maximum entropy beside ana_cont."""

import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from holstein_hpc import maxent
from tests.known_spectra import KNOWN, distance, noisy_green

from .timing import PEER_PYTHON, PEERS, Rows, in_turns, measured


def _compare(peaks: list, beta: float, error: float, folder: Path) -> dict:
    tau, green = noisy_green(peaks, beta, error)
    np.savetxt(folder / "table", np.column_stack([tau, green, np.full(len(tau), error)]))
    contenders = {
        "ours": lambda: maxent.solve(tau, green, error, beta, mock_runs=0),
        "with band": lambda: maxent.solve(tau, green, error, beta),
    }
    rounds = []
    for _ in range(2):
        measured([PEER_PYTHON, PEERS / "with_ana_cont.py", folder / "table", beta, folder / "out.npz"])
        theirs = SimpleNamespace(**np.load(folder / "out.npz"))
        rounds.append(in_turns(contenders, 2) | {"ana_cont": float(theirs.seconds)})
    row = {"points": len(tau)} | {name: min(times[name] for times in rounds) for name in rounds[0]}
    return row | {"our distance": distance(contenders["ours"](), peaks), "its distance": distance(theirs, peaks)}


def ana_cont() -> Rows:
    """Seconds for one spectrum, and ∫|A − A_true| dω, on four known spectra."""
    with tempfile.TemporaryDirectory() as folder:
        return [_compare(*case, Path(folder)) for case in KNOWN]
