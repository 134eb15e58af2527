"""Numbers with their errors, and tables of them, for people to read."""

import html
import math
from collections.abc import Iterable
from decimal import Decimal

UNDEFINED = "undefined"
_ROUNDING = 1e-13  # a smaller relative error is that of the arithmetic


def unit_text(unit: str, energy_unit: str | None) -> str:
    """Fill the job's unit of energy into a declared unit. A job without one has only the units of lengths."""
    return unit.format(energy_unit) if energy_unit or unit.startswith(("Å", "cm⁻", "π/a")) else ""


def value_text(value: object) -> str:
    """Write the value of a key with all its digits, and a huge one with an exponent.

    >>> value_text(3.5e12), value_text(0.25)
    ('3.5e12', '0.25')
    """
    is_huge = isinstance(value, float) and 1e9 <= value < math.inf
    return f"{Decimal(str(value)).normalize():e}".replace("+", "") if is_huge else str(value)


def number_text(scalar: tuple[float, ...]) -> str:
    """Write a value and its errors as in −0.4450(6), with two digits of an error that begins with 1."""
    value, error, trotter = (*scalar, 0.0, 0.0)[:3]
    if math.isnan(value):
        return UNDEFINED
    text = f"{value:.3g} (error unknown)" if math.isnan(error) or error == math.inf else f"{value:.11g}"
    if _ROUNDING * abs(value) < error < math.inf:
        last = math.floor(math.log10(error / 1.95))  # the place of the last digit
        leading = math.floor(math.log10(max(abs(value), error)))
        power = 0 if -5 < leading < 6 and last <= 0 else leading
        text = f"{value / 10.0**power:.{max(power - last, 0)}f}({round(error / 10.0**last)})"
        text += f"e{power}" if power else ""
    return f"{text} ± {trotter:.1g} (Trotter)" if trotter > _ROUNDING * abs(value) else text


def counted(count: int, singular: str, plural: str) -> str:
    return f"{count} {singular if count == 1 else plural}"


def html_table(caption: str, rows: Iterable[tuple[str, str]]) -> str:
    """Build a table for a notebook, in which any text is escaped."""
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    body = "".join(f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(text))}</tr>" for name, text in rows)
    return f"<table><caption>{html.escape(caption)}</caption>{body}</table>"
