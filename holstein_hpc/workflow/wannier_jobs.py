"""Where a job finds Wannier90's files, and how it resumes without them."""

import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..model import wannier
from ..runtime.errors import InputError
from .job import Tables
from .loading import load


def with_stored_hoppings(tables: Tables, output: Path) -> Tables:
    """If its files are gone, the job takes the cell that its result has kept of them."""
    model = tables.get("model", {})
    stem, given = model.get("wannier"), model.get("cell", {})
    if not (isinstance(stem, str) and isinstance(given, Mapping) and output.exists()) or wannier.hamiltonian_file(stem):
        return tables
    stored: Any = []
    with suppress(InputError):
        stored = load(output) if output.is_dir() else [load(output)]
    for earlier in (tomllib.loads(result.job).get("model", {}) for result in stored):
        if earlier.get("wannier") == wannier.name_of(stem):
            return tables | {"model": model | {"cell": earlier["cell"] | given}}
    return tables
