"""Files of the Eliashberg function α²F(Ω), as Quantum ESPRESSO and EPW write them, or as plain tables.

| Program   | File           | Unit | Columns after the frequency                             |
|-----------|----------------|------|---------------------------------------------------------|
| matdyn.x  | a2F.dos1, …    | Ry   | α²F, and its share of each mode                         |
| alpha2f.x | prefix.a2F.dat | Ry   | α²F, and densities of states                            |
| lambda.x  | alpha2F.dat    | THz  | α²F for each smearing of the electrons                  |
| EPW       | prefix.a2f     | meV  | α²F for each smearing of the phonons, and any running λ |
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.records import Array
from .tables import Lines, filled, header_and_rows, matrix_of
from .text import read_text

_LARGEST_FILE = 2**26
_LONGEST_WRAP = 64  # lines over which Fortran may spread one row
_UNITS = {  # how each is spelled, and its size in meV
    "meV": ("mev", 1.0),
    "eV": ("ev", 1e3),
    "THz": ("thz", 4.135667697),
    "cm⁻¹": (r"cm\^?[{(]?-1[})]?|cm⁻¹|1/cm", 0.1239841984),
    "Ry": ("ry|ryd|rydbergs?", 13605.693123),
    "Ha": ("ha|hartrees?", 27211.386246),
    "K": ("k|kelvin", 0.08617333262),
}
_FREQUENCY_WORD = r"(?:freq\w*?\.?|energy|energies|omega|ω|w|e)"
_FREQUENCY = rf"(?<!\w){_FREQUENCY_WORD}(?:\s+in\s+|\s*[(\[/]\s*|[ _])"
_ALPHA2F = re.compile(r"(a|alpha|α)\W{0,2}[2²]\W{0,2}f", re.IGNORECASE)
_OTHER_FUNCTION = re.compile(r"\w*dos(?![a-z])|density.of.states|(?:lambda|λ|(?<!\w)F\(\w+\))\S*$", re.IGNORECASE)
_EPW_FOOTER = re.compile(r"^.*Integrated\W+el-ph\W+coupling", re.MULTILINE)
_MATDYN_FOOTER = re.compile(r"^\W*lambda\W*=.*Delta", re.MULTILINE)


class Alpha2FTable(NamedTuple):
    omega: Array
    columns: Array  # [column, omega]
    unit: str | None  # None if the file does not tell it
    usual: int | None  # the column that is meant unless the user names another, counted from 1
    other_name: str | None = None  # what the heading calls the values, if that is not α²F


def checked_unit(value: object) -> str:
    for name, (spellings, _) in _UNITS.items():
        if re.fullmatch(spellings, str(value).strip(), re.IGNORECASE):
            return name
    raise checks.reject("unit", value, 'use "meV", "eV", "THz", "cm-1", "Ry", "Ha" or "K"')


def in_mev(unit: str) -> float:
    return _UNITS[unit][1]


def _unit_of(heading: str) -> str | None:
    """Return the unit that follows a word for the frequency or begins a line, if there is only one such."""
    found = [
        name
        for name, (spellings, _) in _UNITS.items()
        if re.search(rf"(?:{_FREQUENCY}|^[(\[]?)(?:{spellings})(?![\w=-]| =)", heading, re.IGNORECASE | re.MULTILINE)
    ]
    return found[0] if len(found) == 1 else None


def _is_monotonic(values: Array) -> bool:
    return abs(np.sign(np.diff(values)).sum()) == len(values) - 1


def _counts_rows(numbers: Array, names: list[str]) -> bool:
    """Tell whether the first column only numbers the rows: it has integers, and the next could be no α²F."""
    if numbers.shape[1] < 3 or (names and re.match(rf"{_FREQUENCY_WORD}(?![a-z])", names[0], re.IGNORECASE)):
        return False
    return not (numbers[:, 0] % 1).any() and _is_monotonic(numbers[:, 1])


def _unwrapped(rows: Lines, path: Path) -> Array:
    """Return the numbers, with the lines of each row joined. A wrapped heading may have left some lines above them."""
    numbers, lines = list(rows), list(rows.values())
    for wrap in range(2, min(_LONGEST_WRAP, len(lines) // 4) + 1):
        starts = range(len(lines) % wrap, len(lines), wrap)
        lengths = {tuple(map(len, lines[start : start + wrap])) for start in starts}
        if len(lengths) == 1 and len(set(min(lengths))) > 1:
            joined = {
                numbers[start]: [cell for line in lines[start : start + wrap] for cell in line] for start in starts
            }
            return matrix_of(joined, path)
    return matrix_of(rows, path)


def _named_column(names: list[str], count: int) -> int | None:
    """Return the one of `count` columns whose name is α²F, or the only one that there is."""
    named = [index for index, name in enumerate(names[-count:], 1) if _ALPHA2F.match(name)]
    return 1 if count == 1 else named[0] if len(named) == 1 and len(names) > count else None


def read_alpha2f(path: Path) -> Alpha2FTable:
    text, *epw_footer = _EPW_FOOTER.split(read_text(path, _LARGEST_FILE), 1)
    above, rows = header_and_rows(_MATDYN_FOOTER.split(text, 1)[0])
    if len(rows) < 3:
        raise InputError(f"{path} is no table of α²F: it has fewer than three rows with a frequency and a value.")
    rows = {number: filled(cells) for number, cells in rows.items()}
    numbers = _unwrapped(rows, path)
    while numbers.shape[1] > 2 and np.isnan(numbers[:, -1]).all():  # a column of remarks
        numbers = numbers[:, :-1]
    if not np.isfinite(numbers).all():
        row, column = np.argwhere(~np.isfinite(numbers))[0]
        raise InputError(f"{path}: row {row + 1} of its table has no finite number in the place {column + 1}.")
    headings = [filled(cells) for cells in above.values()]
    names = headings[-1] if headings else []
    if _counts_rows(numbers, names):
        numbers = numbers[:, 1:]
    if not _is_monotonic(numbers[:, 0]):
        raise InputError(f"{path}: its first column must have the frequencies, in their order and each once.")
    heading, omega, columns = "\n".join(map(" ".join, headings)), numbers[:, 0], numbers[:, 1:].T
    if epw_footer or re.search(r"w\[meV\]\W+a2f", heading):
        half = len(columns) // 2
        has_running = len(columns) == 2 * half and (np.diff(columns[half:]) >= 0).all()
        return Alpha2FTable(omega, columns[:half] if has_running else columns, _unit_of(heading) or "meV", 1)
    if re.search(r"a2F\W+DOS\[Ry\]", heading):
        columns = columns[:1]
    usual = 1 if "a2F_total" in heading else _named_column(names, len(columns))
    other = None if _ALPHA2F.search(heading) else _OTHER_FUNCTION.search(" ".join(names))
    return Alpha2FTable(omega, columns, _unit_of(heading), usual, other[0] if other else None)
