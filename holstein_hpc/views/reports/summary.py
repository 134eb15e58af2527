"""`holstein show`: a result or a scan, for people and as JSON."""

import math
import textwrap
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.padding import Padding
from rich.table import Table

from ...analysis import exact, imaginary
from ...analysis.density import density_rows
from ...analysis.rows import KELVIN, numbers, physical_units, scan_rows
from ...runtime.formatting import unit_text, value_text
from ...runtime.records import Quantity
from ...storage.results import Result, load
from ...workflow.job import chosen_keys, unit_of_key
from ...workflow.loading import job_of
from ...workflow.scan_folder import load_scan

_WIDTH, _NAME_WIDTH = 110, 32
_LONGEST_LIST = 24
_SCAN_COLUMNS = (
    "binding_energy",
    "mobility",
    "mobility_cm2_per_vs",
    "resistivity",
    "resistivity_ohm",
    "resistivity_microohm_cm",
    "temperature_kelvin",
    "energy",
    "kinetic_energy",
    "density",
    "sign",
    "mu",
    "effective_samples",
    "drude_weight",
    "double_occupancy",
    "charge_gap",
    "luttinger_parameter",
    "effective_mass",
    "weight",
    "eliashberg_lambda",
    "green_distance",
    "self_energy_distance",
)


def _plain(value: Any) -> Any:
    """Turn a value into what JSON can hold, which has no arrays and no NaN."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _details(result: Result) -> dict[str, dict[str, Quantity]]:
    """Return by solver what follows its numbers."""
    found = {solver: part.details() for solver, part in result.parts().items()}
    for solver in imaginary.at_fermi_surface(result):
        notes = ["The weight is Z at the Fermi surface, from Σ(iπT).", *imaginary.temperature_warnings(result)]
        found[solver]["notes"] = Quantity(notes)
    for solver, both in exact.within(result).items():
        found[solver]["against_monte_carlo"] = Quantity(both.note)
    for column, value in physical_units(result).items():
        if (solver := column.removesuffix(f"/{KELVIN}")) in found:
            found[solver][KELVIN] = Quantity(value, unit="K")
    if '"froehlich"' in result.job and (job := job_of(result)) and job.model.alpha is not None:
        for rows in found.values():
            rows["froehlich_alpha"] = Quantity(job.model.alpha, digits=4)
    for solver, rows in density_rows(result).items():
        found[solver] |= rows
    return found


def _warnings(result: Result) -> list[str]:
    """Return those of the solvers, and those about a comparison between them."""
    return result.warnings + [warning for both in exact.within(result).values() for warning in both.warnings]


def _as_entry(number: Quantity) -> Any:
    return dict(zip(("mean", "error", "trotter_error"), number.parts, strict=False)) if number.errors else number.value


def _record(result: Result) -> dict[str, Any]:
    record = {"version": result.version, "complete": result.complete, "job": tomllib.loads(result.job)}
    details = _details(result)
    for solver, own in numbers(result, tabulated=False).items():
        record[solver] = {name: _as_entry(quantity) for name, quantity in (own | details[solver]).items()}
    return record | {"warnings": _warnings(result)}


def as_json(path: Path) -> Any:
    if not path.is_dir():
        return _plain(_record(load(path)))
    points = [{"values": p.values, "result": _record(p.result) if p.result else None} for p in load_scan(path)]
    return _plain({"points": points})


def _listed(value: Any, digits: int | None = None) -> str:
    """Write a value, a list or a table in one line. A list with gaps names the indices that it has."""
    if isinstance(value, dict):
        return ", ".join(f"{key} = {item}" for key, item in value.items())
    if not isinstance(value, list):
        return f"{value:.{digits or 10}g}" if isinstance(value, float) else str(value)
    if len(value) > _LONGEST_LIST:
        return f"{_listed(value[:_LONGEST_LIST], digits)}, … ({len(value)} in all; see --json)"
    texts = {
        i: f"({_listed(item, digits)})" if isinstance(item, list) else _listed(item, digits)
        for i, item in enumerate(value)
        if item is not None
    }
    return (" " if any(isinstance(item, str) for item in value) else ", ").join(
        text if len(texts) == len(value) else f"{index}: {text}" for index, text in texts.items()
    )


def _print_row(console: Console, name: str, text: str) -> None:
    indent = " " * (_NAME_WIDTH + 2)
    console.print(textwrap.fill(text, _WIDTH, initial_indent=f"  {name:<{_NAME_WIDTH - 1}} ", subsequent_indent=indent))


def _print_cell(console: Console, cell: dict[str, Any], unit: str | None) -> None:
    for key in ("vectors", "orbitals", "energies"):
        _print_row(console, f"cell.{key}", f"{_listed(cell[key])} {unit_of_key(f'model.cell.{key}', unit)}".rstrip())
    table = Table("from", "to", "cell", f"hopping [{unit}]" if unit else "hopping", "phase", box=None)
    for bond in sorted(cell["bonds"], key=lambda bond: -abs(bond["hopping"]))[:_LONGEST_LIST]:
        texts = (f"{bond.get(key, 0):.6g}" for key in ("hopping", "phase"))
        table.add_row(str(bond["from"]), str(bond["to"]), str(bond["cell"]), *texts)
    _print_row(console, "cell.bonds", f"{len(cell['bonds'])}, the strongest first")
    console.print(Padding(table, (0, 0, 0, _NAME_WIDTH + 1), expand=False))


def _print_warning(console: Console, text: str) -> None:
    """Print a warning in red. The options of its hint stay on one line, to be copied."""
    text, opening, options = text.partition("run again with ")
    console.print(
        "\n" + textwrap.fill(f"warning: {text}{opening}".strip(), _WIDTH) + f" {options}".rstrip(), style="red"
    )


def _print_result(console: Console, path: Path) -> None:
    result = load(path)
    console.print(f"{path}: {'complete' if result.complete else 'unfinished; run the job again to resume'}")
    job, details = _plain(tomllib.loads(result.job)), _details(result)
    unit = job.get("model", {}).get("unit")
    for name, table in chosen_keys(job).items():
        console.print(f"\n[{name}]", style="bold")
        for key, value in table.items():
            if key == "cell":
                _print_cell(console, value, unit)
            elif isinstance(value, list) and len(value) > _LONGEST_LIST:
                _print_row(console, key, f"{len(value)} in all; see --json")
            else:
                own_unit = unit_of_key(f"{name}.{key}", unit, job["model"].get("dimensions"))
                text = str(value).lower() if isinstance(value, bool) else f"{value_text(value)} {own_unit}"
                _print_row(console, key, text.rstrip())
    for solver, own in numbers(result, tabulated=False).items():
        console.print(f"\n{solver.upper()}", style="bold")
        for name, number in own.items():
            _print_row(console, name, number.text(unit))
        for name, detail in details[solver].items():
            if (value := _plain(detail.value)) and name != "settings" and (text := _listed(value, detail.digits)):
                _print_row(console, name, f"{text} {unit_text(detail.unit, unit)}".rstrip())
    for warning in _warnings(result):
        _print_warning(console, warning)


def _print_scan(console: Console, path: Path) -> None:
    points = load_scan(path)
    rows = scan_rows(points)
    names = [k for k in rows[0] if k in ("status", "unit") or any(k in point.values for point in points)]
    results = [k for k in rows[0] if k not in names and k.partition("/")[2] in _SCAN_COLUMNS]
    table = Table(*names, *results, box=None)
    for row, point in zip(rows, points, strict=True):
        own = numbers(point.result) if point.result else {}
        known = {f"{solver}/{name}": number for solver in own for name, number in own[solver].items()}
        texts = ["" if row[k] is None else known.get(k, Quantity(row[k])).text() for k in results]
        table.add_row(*("" if row[k] is None else value_text(row[k]) for k in names), *texts)
    console.print(table)
    for point in points:
        for warning in _warnings(point.result) if point.result else ():
            where = ", ".join(f"{key} = {value_text(value)}" for key, value in point.values.items())
            _print_warning(console, f"{where}: {warning}")


def print_text(path: Path) -> None:
    console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True, width=400)
    (_print_scan if path.is_dir() else _print_result)(console, path)
