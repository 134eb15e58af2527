"""Tables of numbers in a text, with any delimiter, decimal commas and separators of thousands."""

import functools
import re
from collections import Counter

import numpy as np

from ..runtime.errors import InputError
from ..runtime.records import Array
from .text import COMMENT_MARK, cells_of, number_of

Lines = dict[int, list[str]]  # the cells of each line, by its number

_DELIMITERS = ("\t", ";", " ", ",", "|")
_OTHER_MARK = {".": ",", ",": "."}
_COMMENT = re.compile(rf"\s*\"?({COMMENT_MARK})")


@functools.lru_cache(maxsize=2**16)
def _readings(cell: str) -> dict[str, float]:
    """Return the value of a cell for each decimal mark with which it is a number. 1,520 has two."""
    if re.fullmatch(r"-?(0|\d{4,})\.\d+|-?\d+\.\d{4,}", cell):  # most cells of a large file are that plain
        return {".": float(cell)}
    found = {}
    for mark, other in _OTHER_MARK.items():
        grouped = re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other} '’])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?", cell)
        digits = cell.replace(grouped[1], "") if grouped else cell
        if other not in digits and (value := number_of(digits.replace(mark, "."))) is not None:
            found[mark] = value
    return found


def is_number(cell: str) -> bool:
    return bool(_readings(cell))


def _is_misspelled(cell: str) -> bool:
    """Tell whether a cell begins like a number, but is neither one nor a unit such as 1/Å."""
    return bool(re.match(r"[+-]?\.?\d(?! ?[/π]|pi)", cell)) and not is_number(cell)


def _cells(line: str, delimiter: str) -> list[str]:
    return cells_of(" ".join(line.split()) if delimiter == " " else line, delimiter)


def _split_lines(lines: dict[int, str]) -> Lines:
    """Split the lines at the delimiter that gives the most rows of numbers of one length."""
    sample = list(lines.values())[:: max(len(lines) // 50, 1)]

    def alike(delimiter: str) -> int:
        rows = [_cells(line, delimiter) for line in sample]
        widths = [len(row) for row in rows if sum(map(is_number, row)) > 1 and not any(map(_is_misspelled, row))]
        return max(Counter(widths).values(), default=0)

    best = max(_DELIMITERS, key=alike)
    return {number: _cells(line, best) for number, line in lines.items()}


def _decimal_marks(lines: Lines) -> set[str]:
    """Return the decimal marks of those numbers that can be read in only one way."""
    cells = {cell for row in lines.values() for cell in row}
    return {mark for found in map(_readings, cells) if len(found) == 1 for mark in found}


def matrix_of(lines: Lines, source: object, others: Lines | None = None) -> Array:
    """Return the numbers of these lines, with NaN for a cell that is empty or holds words.

    Numbers such as 0.1 or 0,25 tell what 1,520 and 1.520 mean. If these lines have none, the `others` may.
    """
    width = Counter(map(len, lines.values())).most_common(1)[0][0]
    for number, cells in lines.items():
        if any(cells[width:]) or len(cells) < width:
            raise InputError(f"{source}, line {number}: it has {len(cells)} cells, and the other rows have {width}.")
        if word := next(filter(_is_misspelled, cells), None):
            raise InputError(f"{source}, line {number}: {word[:30]!r} is not a number.")
    marks = _decimal_marks(lines) or _decimal_marks(others or {})

    def value(cell: str, number: int) -> float:
        found = _readings(cell)
        if len(found) < 2 or not ("." in cell or "," in cell):
            return next(iter(found.values()), np.nan)
        if len(marks) == 1 or not (marks or "," in cell):
            return found[min(marks, default=".")]
        raise InputError(
            f"{source}, line {number}: {cell!r} may be {min(found.values()):g} or {max(found.values()):g}, and the "
            "other numbers do not tell. Save the table with decimal points, and without separators of thousands."
        )

    return np.array([[value(cell, number) for cell in cells[:width]] for number, cells in lines.items()])


def _is_data(cells: list[str]) -> bool:
    """Tell whether a line is a row of data. A corner may be NaN, and a mistyped number is still meant as one."""
    starts = is_number(cells[0]) or _is_misspelled(cells[0])
    return starts and cells[0].lower() != "nan" and any(map(is_number, cells[1:]))


def header_and_rows(text: str) -> tuple[Lines, Lines]:
    """Return the lines above the data, with their comments, and the rows of data, both without empty margins."""
    whole = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip(',;" \t')}
    comments = {number: _COMMENT.sub("", line, 1) for number, line in whole.items() if _COMMENT.match(line)}
    lines = _split_lines({number: re.sub(r"\s#\s.*", "", line) for number, line in (whole | comments).items()})
    lines = {number: cells for number, cells in lines.items() if any(cells)}
    starts = [next(index for index, cell in enumerate(cells) if cell) for cells in lines.values()]
    margin = Counter(starts).most_common(1)[0][0] if starts else 0
    lines = {number: cells[min(margin, start) :] for (number, cells), start in zip(lines.items(), starts, strict=True)}
    data = [number for number, cells in lines.items() if number not in comments and _is_data(cells)]
    if not data:
        return lines, {}
    rows = {
        number: cells for number, cells in lines.items() if data[0] <= number <= data[-1] and number not in comments
    }
    return {number: cells for number, cells in lines.items() if number < data[0]}, rows


def filled(cells: list[str]) -> list[str]:
    """Return the cells without the empty ones at the end."""
    return cells[: max(index for index, cell in enumerate(cells) if cell) + 1]
