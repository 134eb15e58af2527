"""The spectra of long chains at ω0 = 0.4 and λ = 1, as whole commands on two ranks."""

import functools
from pathlib import Path

import numpy as np

from .baseline import baseline
from .timing import MIB, PAPER_MODEL, Measured, Rows, whole_job

_ELECTRONS = 6, 13, 19, 26, 32
_PATIENCE = 3.1  # The baseline is stopped after this many times our time, since it would take hours in all.


def _tables(sites: int, electrons: int, **keys: object) -> dict:
    mps = {"electrons": electrons, "resolution": 0.1, "tolerance": 0.03} | keys
    return {"model": PAPER_MODEL | {"sites": sites, "boundary": "open"}, "mps": mps}


@functools.cache
def _compile(home: Path | None = None) -> None:
    whole_job(_tables(4, 2, resolution=1.0, bond_dimension=256), home=home)


@functools.cache
def _run(sites: int, electrons: int, **keys: object) -> Measured:
    _compile()
    return whole_job(_tables(sites, electrons, **keys), ranks=2)


def _row(run: Measured) -> dict:
    found = run.output.mps
    return {
        "s": run.seconds,
        "MiB": run.peak_bytes / MIB,
        "χ": found.bond_dimension,
        "error": found.spectrum_error.max(),
    }


def _beside_baseline(electrons: int) -> dict:
    now = _run(64, electrons)
    _compile(baseline())
    limit = f"--time-limit={_PATIENCE * now.seconds:.0f}s"
    before = whole_job(_tables(64, electrons), 2, [limit], home=baseline())
    ours, theirs = now.output.mps, before.output.mps
    row = (
        {"n": electrons / 64} | _row(now) | {"ratio": before.seconds / now.seconds, "it ended": before.output.complete}
    )
    if theirs is None or theirs.a_plus is None:
        return row
    apart = np.abs(ours.a_plus + ours.a_minus - theirs.a_plus - theirs.a_minus).sum(axis=1) * np.diff(ours.omega)[0]
    return row | {"its χ": theirs.bond_dimension, "its error": theirs.spectrum_error.max(), "apart": apart.max()}


def chain_spectra() -> Rows:
    """A(k,ω) on 64 sites at five densities."""
    return [{"n": electrons / 64} | _row(_run(64, electrons)) for electrons in _ELECTRONS]


def chain_spectra_beside_baseline() -> Rows:
    """The same beside the baseline, whose last finished stage gives its error and its distance from ours."""
    return [_beside_baseline(electrons) for electrons in _ELECTRONS]


def chain_length() -> Rows:
    """The time of A(k,ω) at n = 0.31 grows with the length."""
    runs = {sites: _run(sites, sites * 5 // 16) for sites in (32, 128)}
    return [{"sites": sites} | _row(run) | {"ratio": run.seconds / runs[32].seconds} for sites, run in runs.items()]


def chain_tolerance() -> Rows:
    """The time of A(k,ω) for a quarter-filled chain of 24 sites, with each tolerance a tenth below the one before."""
    tolerances = (0.02 * 0.9 ** np.arange(4)).round(4).tolist()
    runs = [_run(24, 6, tolerance=tolerance) for tolerance in tolerances]
    return [
        {"tolerance": tolerance} | _row(run) | {"ratio": run.seconds / before.seconds}
        for tolerance, run, before in zip(tolerances, runs, [runs[0], *runs], strict=False)
    ]


def chain_conductivity() -> Rows:
    """σ(ω) on 64 sites at n = 0.3, to 5%."""
    run = _run(64, 19, conductivity=True, tolerance=0.05)
    found = run.output.mps.conductivity
    errors = {name: getattr(found, name) for name in ("spectrum_error", "finite_size_error", "sum_rule_miss")}
    return [{"s": run.seconds, "D": found.drude_weight, "its error": found.drude_weight_error} | errors]
