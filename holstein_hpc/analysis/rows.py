"""The single numbers of results, and a scan as one row for each point."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..observables import LocalResponse
from ..runtime.records import Quantity
from ..storage.results import Result, load
from ..workflow.loading import as_result, job_of
from ..workflow.scan_folder import Point, load_scan
from . import exact, imaginary
from .density import density_rows
from .spectra import observables_of

if TYPE_CHECKING:
    import pandas


KELVIN = "temperature_kelvin"


def numbers(result: Result, tabulated: bool = True) -> dict[str, dict[str, Quantity]]:
    """Return the single numbers by solver and name: as a table has them, or else as `holstein show` does."""
    found = {solver: part.tabulated() if tabulated else part.numbers() for solver, part in result.parts().items()}
    for solver, derived in imaginary.at_fermi_surface(result).items():
        found[solver] = found[solver] | derived
    for solver, response in observables_of(result, LocalResponse).items():
        found[solver] = found[solver] | response.numbers()
    for solver, both in exact.within(result).items():
        found[solver] = found[solver] | both.distances()
    return found


def physical_units(result: Result) -> dict[str, Any]:
    """Return the unit of its energies and each solver's temperature in kelvin, or nothing without `model.unit`."""
    job = job_of(result) if "\nunit = " in result.job else None
    if job is None or job.model.units.energy is None:
        return {}
    found: dict[str, Any] = {"unit": job.model.units.energy}
    for solver, settings in job.settings.items():
        if (kelvin := job.model.units.kelvin(getattr(settings, "beta", None))) is not None:
            found[f"{solver}/{KELVIN}"] = kelvin
    return found


def _carrier_columns(result: Result) -> dict[str, float]:
    """Return the carriers and k_F, or nothing without `model.lattice_constant`. Unequal pockets have a column each."""
    found: dict[str, float] = {}
    for solver, rows in (density_rows(result) if "\nlattice_constant = " in result.job else {}).items():
        for name in ("carriers", "k_F", "k_F_per_angstrom"):
            values = np.ravel(rows[name].value).tolist() if name in rows else []
            found |= {f"{solver}/{name}{f'[{i}]' * (len(values) > 1)}": value for i, value in enumerate(values)}
    return found


def points_of(path: Path) -> list[Point]:
    return load_scan(path) if path.is_dir() else [Point({}, load(path))]


def scan_rows(points: list[Point]) -> list[dict[str, Any]]:
    """Return a row for each point. All have the same keys, with None for what a point lacks."""
    rows = []
    for point in points:
        result = point.result or Result(complete=False)
        status = "complete" if result.complete else "unfinished" if point.result else "not run"
        row = point.values | {"status": f"{status}, with warnings" if result.warnings else status}
        row |= physical_units(result) | _carrier_columns(result)
        for solver in imaginary.at_fermi_surface(result):
            row[f"{solver}/weight/note"] = " ".join(imaginary.temperature_warnings(result)) or None
        for solver, both in exact.within(result).items():
            row[f"{solver}/green_distance/note"] = " ".join(both.warnings) or None
        for solver, own in numbers(result).items():
            for name, number in own.items():
                columns = (f"{solver}/{name}{end}" for end in ("", "/error", "/trotter_error"))
                row.update(zip(columns, number.parts, strict=False))
        rows.append(row)
    names = dict.fromkeys([*(key for point in points for key in point.values), *(key for row in rows for key in row)])
    return [
        {name: row.get(name) for name in names} | {"warnings": " ".join(point.result.warnings if point.result else ())}
        for row, point in zip(rows, points, strict=True)
    ]


def table(folder: Any) -> "pandas.DataFrame":
    """Return a row for each point of a scan: its keys, its status, every number with its errors, and its warnings.

    A column is named as in "qmc/density" and "qmc/density/error". A single file or result as the `folder` gives one
    row, and a list of them one for each.
    """
    import pandas

    if isinstance(folder, str | os.PathLike):
        return pandas.DataFrame(scan_rows(points_of(Path(folder))))
    sources = folder if isinstance(folder, list | tuple) else [folder]
    return pandas.DataFrame(scan_rows([Point({}, as_result(source)) for source in sources]))
