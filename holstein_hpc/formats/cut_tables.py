"""Reading a text table of a measured intensity.

It is a matrix with its axes in the first row and column, or has a row for each point, or is Igor's text. Its numbers
may have decimal commas and separators of thousands.
"""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..runtime.errors import InputError
from ..runtime.records import Array
from .cut_axes import Axis, quantity
from .tables import Lines, filled, header_and_rows, is_number, matrix_of
from .text import number_of, read_text

_LARGEST_FILE = 2**27
_INTENSITY = re.compile(r"(i|int|intensity|counts?|cps|signal|spectrum)\b", re.IGNORECASE)
_SCALE = r"\bSetScale\s*(?:/([PI]))?\s+{}[\s,]+([^\s,]+)[\s,]+([^\s,]+)[\s,]*(?:\"([^\"]*)\")?"


class Table(NamedTuple):
    values: Array
    axes: tuple[Axis, Axis]  # of the rows, and of the columns


def _igor_axis(commands: str, name: str, count: int, path: Path) -> Axis:
    """The second number of SetScale is the step with /P, the last value with /I, and else the one after the last."""
    flag, *numbers, unit = (re.findall(_SCALE.format(name), commands, re.IGNORECASE) or [("",) * 4])[-1]
    first, second = map(number_of, numbers)
    if first is None or second is None:
        raise InputError(f"{path} has no SetScale for {name} with two numbers, so that axis has no values.")
    if flag.upper() == "P":
        return Axis("", first + second * np.arange(count), unit)
    return Axis("", np.linspace(first, second, count, endpoint=bool(flag)), unit)


def _igor(text: str, path: Path) -> Table:
    lines = ["" if re.match(r"\s*(X\s+)?//", line) else line for line in text.split("\n")]
    commands = "\n".join(line for line in lines if line.lstrip()[:1].isalpha())
    shape = re.search(r"WAVES.*/N\s*=\s*\(\s*(\d+)\s*,\s*(\d+)\s*\)", commands, re.IGNORECASE)
    marks = [number for number, line in enumerate(lines) if line.strip().upper() in ("BEGIN", "END")]
    if not shape or len(marks) != 2:
        raise InputError(f"{path}: Igor's text needs one wave of two dimensions, from BEGIN to END.")
    rows = {number + 1: lines[number].replace(",", " ").split() for number in range(marks[0] + 1, marks[1])}
    values = matrix_of({number: cells for number, cells in rows.items() if cells} or {0: []}, path)
    if values.shape != (int(shape[1]), int(shape[2])):
        raise InputError(f"{path}: its wave has the shape {values.shape}, and not ({shape[1]}, {shape[2]}) as it says.")
    return Table(values, (_igor_axis(commands, "x", len(values), path), _igor_axis(commands, "y", len(values.T), path)))


def _column_names(above: list[list[str]], count: int) -> list[str]:
    """Return the names of the columns from the lines above the numbers. The units may have a row of their own."""
    if not above:
        return [""] * count
    names = above[-1]
    if len(names) != count:  # between blanks, a unit is a cell of its own, and a comment has its own delimiter
        names = re.split(r"\s*[,;\t]\s*|\s+(?![(\[-])(?<!- )", " ".join(names).strip())
    if len(names) != count:
        return [""] * count
    if len(above) > 1 and len(above[-2]) == count and {"energy", "momentum"} <= set(map(quantity, above[-2])):
        return [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in zip(above[-2], names, strict=True)]
    return names


def _of_columns(numbers: Array, names: list[str], path: Path) -> Table:
    """Read a table with one row for each point. Further columns, such as an index or an error, are left out."""
    order = sorted(range(len(names)), key=lambda index: bool(_INTENSITY.match(names[index])))
    if len(names) > 3:
        order = [index for index in order if quantity(names[index]) and not _INTENSITY.match(names[index])]
        order += [index for index, name in enumerate(names) if _INTENSITY.match(name) and "err" not in name.lower()]
        if len(order) != 3 or not _INTENSITY.match(names[order[2]]) or _INTENSITY.match(names[order[1]]):
            raise InputError(f"{path}: its columns {names} are not one momentum, one energy and one intensity.")
    numbers, names = numbers[:, order], [names[index] for index in order]
    (first, rows), (second, columns) = (np.unique(numbers[:, index], return_inverse=True) for index in (0, 1))
    if len(first) * len(second) > 2 * len(numbers) or len(set(zip(rows, columns, strict=True))) < len(numbers):
        raise InputError(f"{path}: its first two columns do not run once over a grid of momenta and energies.")
    values = np.full((len(first), len(second)), np.nan)
    values[rows, columns] = numbers[:, 2]
    return Table(values, (Axis(names[0], first), Axis(names[1], second)))


def _of_matrix(heading: tuple[int, list[str]], rows: Lines, count: int, path: Path) -> Table:
    """Read a matrix. Its `heading` is a line with its number, and ends with the axis of its `count` columns."""
    number, cells = heading
    if len(cells) < count or sum(map(is_number, cells[-count:])) <= count / 2:
        raise InputError(
            f"{path} has no axes. Its first column needs the values of one, and its first row those of the other, "
            "after a corner that is empty or names the two as rows \\ columns."
        )
    if (word := next((cell for cell in cells[-count:] if not is_number(cell)), None)) is not None:
        raise InputError(f"{path}, line {number}: an axis needs a number in the place of {word[:30]!r}.")
    axis, corner = {number: cells[-count:]}, " ".join(cells[:-count])
    numbers, columns = matrix_of(rows, path, axis), matrix_of(axis, path, rows)[0]
    between = next((mark for mark in (r"\s\\\s", r"\\", r"(?<!\|)\|(?!\|)") if re.search(mark, corner)), r"\s/\s")
    names = [name.strip() for name in re.split(between, corner, maxsplit=1)]
    return Table(numbers[:, 1:], (Axis(names[0], numbers[:, 0]), Axis("".join(names[1:]), columns)))


def read_intensity_table(path: Path) -> Table:
    text = read_text(path, _LARGEST_FILE)
    if text.lstrip().partition("\n")[0].strip().upper() == "IGOR":
        return _igor(text, path)
    above, rows = header_and_rows(text)
    if len(rows) < 3:
        raise InputError(f"{path} is not a table of intensities: it has fewer than three rows of numbers.")
    first, second, *_ = rows
    has_axis = any(sum(map(is_number, cells)) > len(filled(cells)) / 2 for cells in list(above.values())[-1:])
    if len(rows[first]) == len(rows[second]) - 1 and not has_axis:  # between blanks, an empty corner vanishes
        above[first] = rows.pop(first)
    headings = {number: filled(cells) for number, cells in above.items()}
    width = max(len(filled(cells)) for cells in rows.values())
    if width < 3:
        raise InputError(f"{path} has only {width} columns of numbers, and a cut needs at least three.")
    heading = list(headings.items())[-1] if headings else (0, [])
    if has_axis and len(heading[1]) <= len(rows[second]):  # the last columns may have no intensity
        width = max(width, len(heading[1]))
    rows = {number: cells[:width] for number, cells in rows.items()}
    names = _column_names(list(headings.values()), width)
    if width == 3 or (any(map(_INTENSITY.match, names)) and not has_axis):
        return _of_columns(matrix_of(rows, path), names, path)
    return _of_matrix(heading, rows, Counter(map(len, rows.values())).most_common(1)[0][0] - 1, path)
