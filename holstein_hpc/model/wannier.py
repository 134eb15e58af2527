"""A cell from Wannier90's files, and what a cutoff leaves of its hoppings."""

import cmath
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime import checks
from ..runtime.errors import InputError
from . import wannier_files
from .cell import Cell
from .cell_table import cell_from_table
from .units import Units
from .wannier_files import Content

_ENDINGS = ("_tb.dat", "_hr.dat")
_LAST_DIGIT, _HERMITIAN = 1.5e-6, 1e-3  # in eV
_MOST_BONDS, _LONGEST_BOND = 100_000, 64


def checked_stem(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not Path(value).name:
        raise checks.reject("model.wannier", value, 'give the stem of Wannier90\'s files, such as "silicon"')
    return os.fspath(value)


def name_of(stem: str) -> str:
    """Without its folder, which may move."""
    return Path(stem).name.removesuffix(_ENDINGS[0]).removesuffix(_ENDINGS[1]).removesuffix(".win")


def _beside(stem: str, ending: str) -> Path:
    return Path(stem).with_name(name_of(stem) + ending)


def hamiltonian_file(stem: str) -> Path | None:
    """_tb.dat has more digits, so it comes first, unless the stem names the other."""
    named = [ending for ending in _ENDINGS if stem.endswith(ending)]
    return next((path for ending in named or _ENDINGS if (path := _beside(stem, ending)).exists()), None)


def _content(stem: str) -> tuple[Content, Path]:
    if (path := hamiltonian_file(stem)) is None:
        raise checks.reject("model.wannier", stem, f"there is no {_beside(stem, '_hr.dat')}, and no _tb.dat either")
    content = (wannier_files.read_tb if path.name.endswith("_tb.dat") else wannier_files.read_hr)(path)
    if (images := _beside(stem, "_wsvec.dat")).exists():
        content.elements = wannier_files.with_nearest_images(content.elements, images)
    if content.vectors is None and (settings := _beside(stem, ".win")).exists():
        content.vectors = wannier_files.read_win(settings, content.orbitals)
    if content.centres is None and (centres := _beside(stem, "_centres.xyz")).exists():
        content.centres = wannier_files.read_centres(centres, content.orbitals)
    return content, path


def _geometry(content: Content, given: Mapping[str, Any], path: Path, length: float) -> dict[str, Any]:
    """The keys `vectors` and `orbitals`. Without any places, the orbitals share an atom."""
    for key, own in (("vectors", content.vectors), ("orbitals", content.centres)):
        if key in given and own is not None:
            raise checks.reject(f"model.cell.{key}", given[key], f"the files of {path} have them already; remove this")
    if content.vectors is None and "vectors" not in given:
        raise InputError(
            f"{path} has no lattice vectors. Put its .win file beside it, or give model.cell.vectors in Å."
        )
    rows = given["vectors"] if content.vectors is None else content.vectors / length
    vectors = checks.listed("model.cell.vectors", rows, checks.listed, checks.number)
    if len(vectors) > 3 or {len(vector) for vector in vectors} != {len(vectors)} or not np.linalg.det(vectors):
        raise checks.reject(
            "model.cell.vectors", checks.as_lists(vectors), "give D vectors of D numbers that span a cell"
        )
    orbitals = given.get("orbitals", np.zeros((content.orbitals, len(vectors))))
    if content.centres is not None:
        orbitals = (content.centres[:, : len(vectors)] / length @ np.linalg.inv(vectors)).round(12)
    if checks.is_list(orbitals) and len(orbitals) != content.orbitals:
        raise checks.reject("model.cell.orbitals", orbitals, f"{path} has {content.orbitals} Wannier functions")
    return {"vectors": vectors, "orbitals": orbitals}


def _terms(content: Content, path: Path, dimensions: int, per_ev: float) -> dict[str, Any]:
    """The keys `energies` and `bonds`."""
    energies, bonds = [0.0] * content.orbitals, {}
    for (start, end, cell), value in content.elements.items():
        reverse = end, start, tuple(-step for step in cell)
        other = content.elements.get(reverse, 0j).conjugate()
        where = f"the element between the functions {start + 1} and {end + 1} in the cell {list(cell)}"
        if abs(value - other) > _HERMITIAN:
            raise InputError(f"{path}: {where} is {value:.4g}, but its reverse gives {other:.4g}. H must be Hermitian.")
        mean = (value + other) / 2
        if reverse == (start, end, cell):
            energies[start] = per_ev * mean.real
        elif mean and reverse not in bonds:
            if any(cell[dimensions:]):
                raise InputError(f"{path}: {where} needs more than the {dimensions} of model.cell.vectors.")
            is_real = abs(mean.imag) < _LAST_DIGIT
            hopping, phase = (-mean.real, 0.0) if is_real else (abs(mean), cmath.phase(-mean) / math.pi)
            table = {"from": start, "to": end, "cell": cell[:dimensions], "hopping": per_ev * hopping, "phase": phase}
            bonds[start, end, cell] = table
    return {"energies": energies, "bonds": [bond for bond in bonds.values() if bond["hopping"]]}


def cell_of(stem: str, given: Any, units: Units) -> Cell:
    """A `given` table that has bonds is what a result has stored of the files, and takes their place."""
    if isinstance(given, Cell):
        return given
    table = checks.table("model.cell", given or {}, optional=("vectors", "orbitals", "energies", "bonds"))
    if "bonds" not in table:
        if "energies" in table:
            raise checks.reject("model.cell.energies", table["energies"], "model.wannier gives them; remove this")
        content, path = _content(stem)
        table = _geometry(content, table, path, units.lattice_constant or 1.0)
        table |= _terms(content, path, len(table["vectors"]), units.per_ev)
        if not 0 < len(table["bonds"]) <= _MOST_BONDS:
            raise InputError(f"{path} has {len(table['bonds'])} hoppings, but a model takes 1 to {_MOST_BONDS}.")
    return cell_from_table(table, _MOST_BONDS, _LONGEST_BOND)


def without_weak_bonds(cell: Cell, cutoff: float) -> Cell:
    if not (kept := tuple(bond for bond in cell.bonds if abs(bond.hopping) >= cutoff)):
        strongest = np.abs(cell.hoppings).max()
        raise checks.reject("model.hopping_cutoff", cutoff, f"it leaves no hopping; the strongest is {strongest:.4g}")
    return replace(cell, bonds=kept)
