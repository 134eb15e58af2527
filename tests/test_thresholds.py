"""A threshold that the manual quotes is the one in the code.

A line names its constants in a comment that the reader does not see, such as `<!-- ed.settings: _L1_TOLERANCE -->`.
After the colon stands any expression in that module, and semicolons part several modules.
"""

import importlib
import math
import re
from collections.abc import Iterable, Mapping

import pytest

from tests.support import ROOT

PAGES = sorted((ROOT / "docs").rglob("*.md"))
TIE = re.compile(r"<!-- ([\w.]+: .*?) -->")
# Quoted warnings, code, formulas and the targets of links hold no thresholds.
NOT_PROSE = re.compile(r'<!--.*?-->|^\| ".*?" \||`.*?`|\$.*?\$|\]\(.*?\)')
POWER = "[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+"
NUMBER = re.compile(
    rf"(?:(?<![\w.])(\d[\d.]*)[·×])?10({POWER})|\be({POWER})|(?<![\w.])(\d+(?:,\d{{3}})*(?:\.\d+)?)(%?)"
)
WORDS = {"half": 1 / 2, "third": 1 / 3, "quarter": 1 / 4, "fifth": 1 / 5, "tenth": 1 / 10, "twentieth": 1 / 20}
WORDS |= {"hundredth": 1 / 100, "million": 1e6, "three": 3, "four": 4, "five": 5, "six": 6, "eight": 8, "ten": 10}
IN_FORMULAS = (0, 1, 2)  # as in T = 0 and M − 2


def numbers(prose):
    """Yield the numbers that are written in digits. Of e¹³ that is the exponent."""
    plain = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
    for factor, power, exponent, digits, per_cent in NUMBER.findall(prose):
        if power:
            yield float(f"{factor or 1}e{power.translate(plain)}")
        elif exponent:
            yield abs(int(exponent.translate(plain)))
        else:
            yield float(digits.replace(",", "")) / (100 if per_cent else 1)


def flattened(value):
    if isinstance(value, Iterable):
        return [
            number for item in (value.values() if isinstance(value, Mapping) else value) for number in flattened(item)
        ]
    return [value]


def constants(line):
    for tie in TIE.findall(line):
        for module, expression in (part.split(": ", 1) for part in tie.split("; ")):
            yield from flattened(eval(expression, dict(vars(importlib.import_module(f"holstein_hpc.{module}")))))


def lacking(wanted, present):
    return [number for number in wanted if not any(math.isclose(number, other) for other in present)]


def faults(line, is_threshold):
    """Return the constants that the line does not state, and for a threshold also the numbers that are not tied."""
    prose, named = NOT_PROSE.sub(" ", line), list(constants(line))
    stated = list(numbers(prose))
    in_words = [WORDS[word] for word in re.findall(r"\w+", prose.lower()) if word in WORDS]
    return lacking(named, stated + in_words) + lacking(stated, [*named, *IN_FORMULAS]) * is_threshold


def rows_of_thresholds(page):
    """Return the rows of the warnings, and those below the heading "Thresholds" but for the heads of its tables."""
    text = page.read_text()
    section = text if page.name == "warnings.md" else text.partition("\n## Thresholds\n")[2].partition("\n## ")[0]
    return re.findall(r"^\| .*$(?!\n\|-)", section, re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_has_the_thresholds_of_the_code(page):
    rows = rows_of_thresholds(page)
    lines = [line for line in page.read_text().splitlines() if line in rows or TIE.search(line)]
    assert {line: found for line in lines if (found := faults(line, line in rows))} == {}


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        (
            "| It warns above | 2%, or a fifth <!-- theory.transport.diagnostics: _LARGEST_MISS, _LARGEST_ERROR --> |",
            [],
        ),
        ("| It warns above | 3% <!-- theory.transport.diagnostics: _LARGEST_MISS --> |", [0.02, 0.03]),
        ("| At T = 0 the L1 error is | 3·10⁻⁵, e¹³ or 30,000 |", [3e-5, 13, 30_000]),
    ],
)
def test_a_wrong_or_untied_number_is_found(row, expected):
    assert faults(row, is_threshold=True) == expected
