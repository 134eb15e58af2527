"""Text tables of an intensity: a matrix with its axes in the first row and column, three columns, or Igor's text."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..maxent.rows import cells_by_line, number_of
from ..runtime.errors import InputError
from ..runtime.records import Array
from ..runtime.text import read_text

_LARGEST_FILE = 2**27
_INTENSITY = re.compile(r"(i|int|intensity|counts?|signal|spectrum)\b", re.IGNORECASE)
_SCALE = r"SetScale\s*/([PI])\s+{}\s+([^\s,]+)\s*,\s*([^\s,]+)\s*,\s*\"([^\"]*)\""


class Axis(NamedTuple):
    label: str
    values: Array


class Table(NamedTuple):
    values: Array
    axes: tuple[Axis, Axis]  # of the rows, and of the columns


def _matrix(lines: dict[int, list[str]], path: Path) -> Array:
    """An empty cell is NaN."""
    width = Counter(map(len, lines.values())).most_common(1)[0][0]
    for number, cells in lines.items():
        if any(cells[width:]) or len(cells) < width:
            raise InputError(f"{path}, line {number}: it has {len(cells)} cells, and the other rows have {width}.")
        if words := [cell for cell in cells if number_of(cell) is None and re.match(r"[+-]?\.?\d", cell)]:
            raise InputError(f"{path}, line {number}: {words[0][:30]!r} is not a number.")
    return np.array([[number_of(cell) for cell in cells[:width]] for cells in lines.values()], float)


def _igor(text: str, path: Path) -> Table:
    lines = text.split("\n")
    shape = re.search(r"WAVES[^\n]*/N=\((\d+)\s*,\s*(\d+)\)", text, re.IGNORECASE)
    marks = [number for number, line in enumerate(lines) if line.strip().upper() in ("BEGIN", "END")]
    if not shape or len(marks) != 2:
        raise InputError(f"{path}: Igor's text needs one wave of two dimensions, from BEGIN to END.")
    values = _matrix({number + 1: lines[number].split() for number in range(marks[0] + 1, marks[1])} or {0: []}, path)
    if values.shape != (int(shape[1]), int(shape[2])):
        raise InputError(f"{path}: its wave has the shape {values.shape}, and not ({shape[1]}, {shape[2]}) as it says.")
    axes = []
    for name, count in zip("xy", values.shape, strict=True):
        scale = re.search(_SCALE.format(name), text, re.IGNORECASE)
        if not scale or (first := number_of(scale[2])) is None or (second := number_of(scale[3])) is None:
            raise InputError(f"{path} has no SetScale for {name}, so that axis has no values.")
        is_by_step = scale[1].upper() == "P"
        axes.append(
            Axis(scale[4], first + second * np.arange(count) if is_by_step else np.linspace(first, second, count))
        )
    return Table(values, (axes[0], axes[1]))


def _of_three_columns(numbers: Array, names: list[str], path: Path) -> Table:
    order = sorted(range(3), key=lambda index: bool(_INTENSITY.match(names[index])))
    numbers, names = numbers[:, order], [names[index] for index in order]
    (first, rows), (second, columns) = (np.unique(numbers[:, index], return_inverse=True) for index in (0, 1))
    if len(first) * len(second) > 2 * len(numbers) or len(set(zip(rows, columns, strict=True))) < len(numbers):
        raise InputError(f"{path}: its first two columns do not run once over a grid of momenta and energies.")
    values = np.full((len(first), len(second)), np.nan)
    values[rows, columns] = numbers[:, 2]
    return Table(values, (Axis(names[0], first), Axis(names[1], second)))


def read(path: Path) -> Table:
    text = read_text(path, _LARGEST_FILE)
    if text.lstrip().upper().startswith("IGOR"):
        return _igor(text, path)
    lines = cells_by_line(text)
    data = [number for number, cells in lines.items() if sum(number_of(cell) is not None for cell in cells[:2]) == 2]
    if len(data) < 3:
        raise InputError(f"{path} is not a table of intensities: it has fewer than three rows of numbers.")
    rows = {number: cells for number, cells in lines.items() if data[0] <= number <= data[-1]}
    above = [cells for number, cells in lines.items() if number < data[0]]
    for number, cells in lines.items():
        if number < data[0] and len(cells) > 2 and sum(number_of(cell) is not None for cell in cells) > len(cells) / 2:
            axis = cells if number_of(cells[0]) is not None else cells[-len(rows[data[1]]) + 1 :]
            if (word := next((cell for cell in axis[:-1] if number_of(cell) is None), None)) is not None and any(
                axis[axis.index(word) :]
            ):
                raise InputError(f"{path}, line {number}: an axis needs a number in the place of {word[:30]!r}.")
    if len(rows[data[0]]) == len(rows[data[1]]) - 1:  # between blanks, an empty corner vanishes
        above.append(["", *rows.pop(data[0])])
    numbers = _matrix(rows, path)
    numbers = numbers[:, : np.flatnonzero(np.isfinite(numbers).any(axis=0))[-1] + 1]
    if numbers.shape[1] == 3:
        heading = text.split("\n")[data[0] - 2] if data[0] > 1 else ""
        names = re.split(r"\s*[,;\t]\s*|\s+(?![(\[])", heading.lstrip("#%! ").replace('"', ""))
        headings = [cells for cells in above if len(cells) == 3]  # the units may have a row of their own
        names = [" ".join(words) for words in zip(*headings, strict=True)] or names
        return _of_three_columns(numbers, names if len(names) == 3 else [""] * 3, path)
    if numbers.shape[1] < 3:
        raise InputError(f"{path} has only {numbers.shape[1]} columns of numbers, and a cut needs at least three.")
    heading_cells = [cell for cell in above[-1] if cell] if above else []
    count = numbers.shape[1] - 1
    columns = [number_of(cell) for cell in heading_cells[-count:]]
    if len(columns) < count or None in columns:
        raise InputError(
            f"{path} has no axes. Its first column needs the values of one, and its first row those of the other, "
            "after a corner that is empty or names the two as rows \\ columns."
        )
    names = re.split(r"\s*(?:\\|\|)\s*|\s+/\s+", " ".join(heading_cells[:-count]), maxsplit=1)
    return Table(numbers[:, 1:], (Axis(names[0], numbers[:, 0]), Axis("".join(names[1:]), np.array(columns, float))))
