"""A user's own cell: from the table [model.cell] to a `Cell`, and back."""

import itertools
from typing import Any

import numpy as np

from ..runtime import checks
from ..runtime.errors import InputError
from .cell import Bond, Cell
from .lattices import SAME_LENGTH

MOST_ORBITALS, MOST_BONDS = 16, 60  # the worm keeps a bond and its direction in one byte
LONGEST_BOND = 4  # cells along each vector
_MOST_SKEWED = 20  # the product of the vectors' lengths over the cell's volume


def _bond(key: str, value: Any, orbitals: int, dimensions: int) -> Bond:
    table = checks.table(key, value, required=("from", "to", "cell", "hopping"))
    start, end = (checks.integer(f"{key}.{name}", table[name], -(2**31)) for name in ("from", "to"))
    for name, orbital in (("from", start), ("to", end)):
        if not 0 <= orbital < orbitals:
            raise checks.reject(f"{key}.{name}", orbital, f"there is no such orbital; they count 0 to {orbitals - 1}")
    cell = checks.listed(f"{key}.cell", table["cell"], checks.integer, -LONGEST_BOND, LONGEST_BOND, length=dimensions)
    if start == end and not any(cell):
        raise checks.reject(key, value, "that bond joins a site to itself; give model.cell.energies instead")
    return Bond(start, end, cell, checks.number(f"{key}.hopping", table["hopping"]))


def _refuse_repeats(bonds: tuple[Bond, ...]) -> None:
    for (first, one), (second, other) in itertools.combinations(enumerate(bonds), 2):
        if one[:3] in (other[:3], other.reversed()[:3]):
            how = "is listed twice" if one[:3] == other[:3] else "is listed with its reverse"
            raise InputError(
                f"model.cell.bonds: the bond from {one.start} to {one.end} in cell {list(one.cell)} {how}, as "
                f"numbers {first} and {second}. Each bond already hops both ways, so remove one."
            )


def cell_from_table(value: Any) -> Cell:
    table = checks.table("model.cell", value, required=("vectors", "bonds"), optional=("orbitals", "energies"))
    vectors = checks.listed("model.cell.vectors", table["vectors"], checks.listed, checks.number)
    dimensions = len(vectors)
    if not 1 <= dimensions <= 3 or any(len(vector) != dimensions for vector in vectors):
        raise checks.reject("model.cell.vectors", table["vectors"], "give D vectors of D numbers, for D = 1, 2 or 3")
    lengths = np.linalg.norm(vectors, axis=1)
    if not _MOST_SKEWED * abs(np.linalg.det(vectors)) > lengths.prod() or lengths.max() > 1e3 * lengths.min():
        raise checks.reject("model.cell.vectors", table["vectors"], "they span no cell, or too flat a one")
    rows = checks.listed("model.cell.orbitals", table.get("orbitals", [[0] * dimensions]), lambda key, row: row)
    if not 1 <= len(rows) <= MOST_ORBITALS:
        raise InputError(f"model.cell.orbitals has {len(rows)} entries, but a cell takes 1 to {MOST_ORBITALS}.")
    orbitals = tuple(checks.listed("model.cell.orbitals", row, checks.number, length=dimensions) for row in rows)
    if np.abs(orbitals).max() > LONGEST_BOND:
        raise checks.reject(
            "model.cell.orbitals", table["orbitals"], "give places in the cell, in units of its vectors"
        )
    for (first, one), (second, other) in itertools.combinations(enumerate(orbitals), 2):
        if np.abs((np.subtract(one, other) + 0.5) % 1 - 0.5).max() < SAME_LENGTH:
            raise InputError(f"model.cell.orbitals: numbers {first} and {second} lie at the same place. Move one.")
    energies = checks.listed(
        "model.cell.energies", table.get("energies", [0] * len(rows)), checks.number, length=len(rows)
    )
    listed = checks.listed("model.cell.bonds", table["bonds"], lambda key, bond: bond)
    if not 1 <= len(listed) <= MOST_BONDS:
        raise InputError(f"model.cell.bonds has {len(listed)} entries, but a cell takes 1 to {MOST_BONDS}.")
    bonds = tuple(_bond(f"model.cell.bonds[{i}]", bond, len(rows), dimensions) for i, bond in enumerate(listed))
    _refuse_repeats(bonds)
    return Cell(vectors, orbitals, energies, bonds)


def table_of_cell(cell: Cell) -> dict[str, Any]:
    return {
        "vectors": [list(vector) for vector in cell.vectors],
        "orbitals": [list(place) for place in cell.orbitals],
        "energies": list(cell.energies),
        "bonds": [{"from": b.start, "to": b.end, "cell": list(b.cell), "hopping": b.hopping} for b in cell.bonds],
    }
