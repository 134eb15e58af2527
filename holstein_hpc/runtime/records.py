"""Results and saved states are dataclasses whose field names are the names in the files.

Each field of a result declares its label, its axes, its unit and its digits. Tables and pictures read only that.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .formatting import UNDEFINED, number_text, unit_text

Array = NDArray[np.float64]
Record = TypeVar("Record")

# In a unit, {} stands for the job's unit of energy.
ENERGY, INVERSE_ENERGY, TIME = "{}", "/{}", "ħ/{}"

# A number without an error of its own is printed with this many digits.
ROUGH = 3  # an error or a diagnostic
FITTED = 4  # a number that comes from a fit, or a step of a grid
EXPECTATION = 6  # an expectation value, which converges more slowly than the energy of the same state

# The extent of an energy says what it belongs to.
PER_SITE, WHOLE_LATTICE, ALL_CARRIERS = "per site", "of the whole lattice", "in all"


@dataclass(frozen=True)
class Estimate:
    """A number or an array, its error of one standard deviation, and its distance from the limit Δτ → 0."""

    mean: Any
    error: Any
    trotter_error: Any = None


@dataclass(frozen=True)
class Quantity:
    """A value of a result, together with what its field declares."""

    value: Any
    errors: tuple[float, ...] = ()  # any error, and then any Trotter error
    unit: str = ""
    digits: int | None = None
    label: str = ""
    extent: str = ""

    @property
    def parts(self) -> tuple[float, ...]:
        return self.value, *self.errors

    def with_value(self, value: Any) -> "Quantity":
        """Return the same quantity with another value, which may be an `Estimate`."""
        if not isinstance(value, Estimate):
            return dataclasses.replace(self, value=value, errors=())
        errors = tuple(error for error in (value.error, value.trotter_error) if error is not None)
        return dataclasses.replace(self, value=value.mean, errors=errors)

    def text(self, energy_unit: str | None = None) -> str:
        """Write a single number, with its unit if the job has a unit of energy."""
        if math.isnan(self.value):
            return UNDEFINED
        if self.digits and not any(self.errors):
            digits = f"{float(f'{self.value:.{self.digits}g}'):g}"
        else:
            digits = number_text(self.parts)
        return f"{digits} {unit_text(self.unit, energy_unit)}".rstrip()


@dataclass(frozen=True)
class Cost:
    """What one solver's part of a job will need, from counting alone."""

    bytes_per_rank: float
    seconds: float  # the likeliest time to the end, without the start of the command
    dimension: int | None = None  # of the largest sector that is searched
    grows: bool = False  # whether the memory is that of a first attempt only
    spread: tuple[float, float] = (1.0, 1.0)  # the least and the most time over `seconds`, where counting cannot tell
    compiling: float = 0.0  # seconds for kernels of this job's own, which an earlier job may have left in the cache


def dataset(label: str, *axes: str, unit: str = "", digits: int | None = None, **more: Any) -> Any:
    """Declare an optional field of a result. An axis is named after the field that holds its values, if one does."""
    declaration = {"label": label, "axes": axes, "unit": unit, "digits": digits, **more}
    return dataclasses.field(default=None, metadata=declaration)


def profile(label: str, *axes: str, **more: Any) -> Any:
    """Declare an optional expectation value that has a picture of its name: over momenta, or along a chain."""
    return dataset(label, *axes, is_profile=True, **more)


def number(unit: str = "", digits: int | None = None, **more: Any) -> Any:
    """Declare an optional number, or a list that has no axis."""
    return dataclasses.field(default=None, metadata={"axes": (), "unit": unit, "digits": digits, **more})


def along(*axes: str, unit: str = "", digits: int | None = None, **more: Any) -> Any:
    """Declare a field that every result has. Without axes it is a number, or the values of an axis."""
    return dataclasses.field(metadata={"axes": axes, "unit": unit, "digits": digits, **more})


def declared(kind: Any) -> dict[str, Mapping[str, Any]]:
    """Return the declaration of each field of a result, or of its class."""
    return {field.name: field.metadata for field in dataclasses.fields(kind) if field.metadata}


def quantity(record: Any, name: str) -> Quantity:
    """Return a field of a record with its declaration. Counts and words need none."""
    declaration = declared(record).get(name, {})
    known = {key: declaration[key] for key in ("unit", "digits", "label", "extent") if key in declaration}
    return Quantity(None, **known).with_value(getattr(record, name))


def quantities(record: Any, *names: str) -> dict[str, Quantity]:
    """Return those of the named fields that are not None."""
    return {name: quantity(record, name) for name in names if getattr(record, name) is not None}


def with_errors(record: Any, *names: str) -> dict[str, Quantity]:
    """Return those of the fields NAME that are not None, each with the error in NAME_error."""
    return {
        name: found.with_value(Estimate(found.value, getattr(record, f"{name}_error")))
        for name, found in quantities(record, *names).items()
    }


def largest(record: Any, *names: str) -> dict[str, Quantity]:
    """Return the largest entry of each of these arrays that is not None, as largest_NAME."""
    return {
        f"largest_{name}": Quantity(float(np.max(found.value)), unit=found.unit, digits=found.digits)
        for name, found in quantities(record, *names).items()
    }


def as_stored(vectors: Array) -> Array:
    """Return vectors [index, D] as results hold them: in one dimension, as plain numbers."""
    return vectors[:, 0] if vectors.shape[1] == 1 else vectors


def from_entries(kind: type[Record], entries: Mapping[str, Any]) -> Record:
    """Build a record from the entries that bear the names of its fields."""
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: entries[name] for name in names if name in entries})
