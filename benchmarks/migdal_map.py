"""How far Migdal's approximation and the self-consistent one are from DMFT at a density, and where they warn.

`python -m benchmarks.migdal_map` draws the gallery's picture from the stored map.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from holstein_hpc import Holstein, theory
from holstein_hpc.analysis.off_axis import self_energy_at
from holstein_hpc.theory import limits

from .timing import Rows

ROOT = Path(__file__).parent.parent
METHODS = ("migdal", "self-consistent")
_TOLERANCES = {"dmft": 0.04, "migdal": 0.02, "self-consistent": 0.02}


def stored() -> Rows:
    """Return the points of the map, with the `dressing` that each method gave."""
    table = json.loads((ROOT / "tests/data/migdal_map.json").read_text())
    return [dict(zip(table["columns"], row, strict=True)) for row in table["rows"]]


def model_of(point: dict[str, Any]) -> Holstein:
    return Holstein(**{name: point[name] for name in ("lattice", "spinful", "omega0", "polaron_energy")})


def dressing(point: dict[str, Any], method: str) -> float:
    """Return −Im Σ(iπT)/πT, which is 1/Z − 1 at T = 0. It holds neither the static part nor η."""
    model, beta = model_of(point), point["beta"]
    found = theory.solve(model, method, density=point["density"], beta=beta, k=0.0, tolerance=_TOLERANCES[method])
    if beta is None:
        return found.fermi_mass_enhancement - 1
    sigma = found.matsubara_self_energy
    if sigma is None:
        sigma = self_energy_at(found.spectrum(model.hamiltonian, None, None), np.array([1j * np.pi / beta]))[0]
    return float(-sigma[0].imag * beta / np.pi)


def terms(points: Rows) -> np.ndarray:
    """Return the softening and the vertex correction as [term, point]."""
    return np.transpose([limits.missing_terms(model_of(p).hamiltonian, p["density"], p["beta"]) for p in points])


def errors(points: Rows, method: str) -> np.ndarray:
    return np.array([abs(point[method] / point["dmft"] - 1) for point in points])


def verdicts(points: Rows) -> Rows:
    """Count the misses and the false alarms, among the points that the limits were fitted to and among the others."""
    rows = []
    for is_fitted in (True, False):
        chosen = [point for point in points if point["fitted"] == is_fitted]
        of_chosen = terms(chosen)
        for method in METHODS:
            measured = errors(chosen, method)
            warns, fails = (
                limits.expected_error(method, *of_chosen) > limits.LARGEST_ERROR,
                measured > limits.LARGEST_ERROR,
            )
            rows.append({
                "method": method, "fitted": is_fitted, "points": len(chosen),
                "misses": int(np.sum(fails & ~warns)), "worst without a warning": measured[~warns].max(),
                "false alarms": int(np.sum(warns & ~fails)), "best with a warning": measured[warns].min(),
            })  # fmt: skip
    return rows


def migdal_map() -> Rows:
    """Compute all points of tests/data/migdal_map.json again, which takes ten minutes, and judge the warnings."""
    points = [point | {method: dressing(point, method) for method in _TOLERANCES} for point in stored()]
    return points + verdicts(points)


def draw(points: Rows, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((10, 4.2), layout="constrained")
    (plane, against), (softening, vertex) = figure.subplots(1, 2), terms(points)
    measured, limit = 100 * errors(points, "migdal"), 100 * limits.LARGEST_ERROR
    expected, spinful = (
        100 * limits.expected_error("migdal", softening, vertex),
        np.array([p["spinful"] for p in points]),
    )
    for chosen, marker, label in ((~spinful, "o", "without spin"), (spinful, "^", "with spin")):
        style = {"c": measured[chosen], "cmap": "RdBu_r", "vmin": 0, "vmax": 2 * limit, "edgecolors": "0.3"}
        dots = plane.scatter(softening[chosen], vertex[chosen], marker=marker, label=label, **style)
        against.scatter(expected[chosen], np.minimum(measured[chosen], 60), marker=marker, **style)
    reach = limits.LARGEST_ERROR / limits.expected_error("migdal", 1, 0)
    plane.plot([0, reach], [reach, 0], "k--", label="the warning begins")
    plane.set(xlabel=r"softening, $2sE_p\chi$", ylabel=r"vertex correction, $sN(1-2f)^2$", xlim=0, ylim=-0.02)
    plane.legend(loc="upper left")
    against.axvline(limit, color="k", linestyle="--")
    against.axline((0, 0), slope=1, color="0.6", zorder=0)
    against.set(xlabel="expected error (%)", ylabel="measured error (%), up to 60", xlim=0, ylim=0)
    figure.colorbar(dots, ax=plane, label=r"error of Migdal's Im $\Sigma(i\pi T)$ (%)", extend="max")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    draw(stored(), ROOT / "docs/pictures/migdal_map.png")
