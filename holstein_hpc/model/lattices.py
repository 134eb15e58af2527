"""The named lattices. Their bonds follow from the distances, so a new one is one more entry here."""

import math
from typing import NamedTuple

Rows = tuple[tuple[float, ...], ...]

SAME_LENGTH = 2e-3  # relative; it forgives a √3/2 that is typed as 0.866


class Lattice(NamedTuple):
    vectors: Rows
    orbitals: Rows  # in units of the vectors
    points: dict[str, tuple[float, ...]]  # of the zone, in units of the reciprocal vectors
    path: str  # through those points, for pictures


_TRIANGULAR = ((1.0, 0.0), (0.5, math.sqrt(3) / 2))
_HEXAGON: dict[str, tuple[float, ...]] = {"Γ": (0.0, 0.0), "K": (2 / 3, 1 / 3), "M": (0.5, 0.5)}

LATTICES = {
    "chain": Lattice(((1.0,),), ((0.0,),), {"Γ": (0.0,), "X": (0.5,)}, "ΓX"),
    "square": Lattice(
        ((1.0, 0.0), (0.0, 1.0)),
        ((0.0, 0.0),),
        {"Γ": (0.0, 0.0), "X": (0.5, 0.0), "Y": (0.0, 0.5), "M": (0.5, 0.5)},
        "ΓXMΓ",
    ),
    "cubic": Lattice(
        ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)),
        ((0.0, 0.0, 0.0),),
        {"Γ": (0.0, 0.0, 0.0), "X": (0.5, 0.0, 0.0), "M": (0.5, 0.5, 0.0), "R": (0.5, 0.5, 0.5)},
        "ΓXMΓR",
    ),
    "triangular": Lattice(_TRIANGULAR, ((0.0, 0.0),), _HEXAGON, "ΓKMΓ"),
    "honeycomb": Lattice(_TRIANGULAR, ((0.0, 0.0), (1 / 3, 1 / 3)), _HEXAGON, "ΓKMΓ"),
    "kagome": Lattice(_TRIANGULAR, ((0.0, 0.0), (0.5, 0.0), (0.0, 0.5)), _HEXAGON, "ΓKMΓ"),
}
HYPERCUBIC = ("chain", "square", "cubic")  # the default in one, two and three dimensions
