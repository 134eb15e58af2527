"""The Hamiltonian as a list of its terms, which is all that a solver knows of a model."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.errors import InputError
from .cell import Cell, Indices, Inversion
from .interaction import Interaction
from .phonons import Oscillators
from .scales import EnergyScales
from .supercell import Supercell
from .units import Units


class Term(Enum):
    """A kind of term that H can have beyond local phonons on a periodic lattice.

    A solver declares the kinds that it takes. It refuses any other, so that no new term is ignored in silence.
    """

    SPIN = "spin"
    HUBBARD_U = "model.hubbard_u"
    HUBBARD_V = "model.hubbard_v"
    OPEN_ENDS = 'model.boundary = "open"'
    TWIST = "model.twist other than 0 and 1"
    PHASE = "the phase of a bond"
    DISPERSION = "a dispersion of the phonons"
    UNEVEN_COUPLING = "a coupling to the densities other than the local one"
    BOND_COUPLING = "phonons on the bonds"
    SPRINGS = "acoustic phonons"
    LONG_RANGE = 'the couplings "froehlich" and "forward"'


def listed(terms: Iterable[Term]) -> str:
    """Join the names of these terms for a message.

    >>> listed({Term.PHASE, Term.SPIN})
    'spin or the phase of a bond'
    """
    return " or ".join(term.value for term in Term if term in set(terms))


def missing_sites() -> InputError:
    return InputError("model.sites is missing: add it to [model]. Only [polaron] and [theory] do without.")


def missing_positions(key: str) -> InputError:
    return InputError(
        f"{key} depends on the positions of the orbitals, and the files of model.wannier have none. Put _centres.xyz "
        "beside them, or give model.cell.orbitals in units of the vectors: all zeros, if they share one atom."
    )


def _maps_kinds(inversion: Inversion, kinds: Indices) -> bool:
    """Tell whether the inversion takes all copies of one object to copies of a single other object."""
    return len(set(zip(kinds, kinds[inversion.image], strict=True))) == len(set(kinds))


@dataclass(frozen=True)
class Hamiltonian(EnergyScales):
    """H = H_hopping + H_interaction + Σ_branches (H_ph + H_ep), on a supercell or on the infinite lattice."""

    unit_cell: Cell  # with the hoppings and the energies of the orbitals
    supercell: Supercell  # None on the infinite lattice
    spinful: bool
    interaction: Interaction
    oscillators: tuple[Oscillators, ...]
    hopping: float  # t, the scale of the hoppings
    is_isotropic: bool = False  # whether rotations make every mass at k = 0 the same in all directions
    asks_for_ends: bool = False  # whether open ends were asked for without a supercell
    uncut: "Hamiltonian | None" = None  # the Hamiltonian from which open_ends.py has made this one
    units: Units = Units()
    diagnostics: tuple[str, ...] = field(default=(), compare=False)
    boundary_is_given: bool = field(default=True, compare=False)  # False if it is periodic only by default
    is_relaxed: bool = False  # whether its bands hold the phonons' mean displacement; see double_counting.py
    has_positions: bool = field(default=True, compare=False)  # False if the orbitals' positions are unknown

    @property
    def warnings(self) -> list[str]:
        """The warnings about the model itself, which every result repeats."""
        return list(self.diagnostics)

    @cached_property
    def terms(self) -> frozenset[Term]:
        """The kinds of terms that H has beyond those of the spinless Holstein model."""
        supercell, branches = self.bulk.supercell, self.bulk.oscillators
        present = {
            Term.SPIN: self.spinful,
            Term.HUBBARD_U: self.hubbard_u,
            Term.HUBBARD_V: self.interaction.pairs,
            Term.OPEN_ENDS: supercell.has_ends if supercell else self.asks_for_ends,
            Term.TWIST: supercell and not supercell.has_whole_twists,
            Term.PHASE: not self.unit_cell.is_real,
            Term.DISPERSION: any(branch.links for branch in branches),
            Term.UNEVEN_COUPLING: any(
                branch.on_sites and not (branch.is_long_range or replace(branch, links=()).is_local)
                for branch in branches
            ),
            Term.BOND_COUPLING: self.modulates_hopping,
            Term.SPRINGS: any(branch.springs for branch in branches),
            Term.LONG_RANGE: any(branch.is_long_range for branch in branches),
        }
        return frozenset(term for term in Term if present[term])

    @cached_property
    def infinite(self) -> "Hamiltonian":
        """The same terms on the infinite lattice. With a long-range coupling, its energy scales are others."""
        infinite: Any = None
        return replace(self.bulk, supercell=infinite)

    def parts(self) -> dict[str, Any]:
        """Return the fields by name, from which a solver can build a subclass with further terms."""
        return {part.name: getattr(self, part.name) for part in fields(Hamiltonian)}

    def twisted_by(self, angles: ArrayLike) -> "Hamiltonian":
        """Return H with these angles, in units of π, added to the twists of its boundary. Open ends take none."""
        twist = np.round(np.add(self.supercell.twist, angles) % 2, 12) % 2 * ~self.supercell.open_vectors
        return replace(self, supercell=replace(self.supercell, twist=tuple(twist.tolist())))

    def position_refusals(self, table: str, **asked: object) -> list[InputError]:
        """Return an error for each key of a solver's table that needs the orbitals' positions, if those are unknown."""
        return [missing_positions(f"{table}.{key}") for key, value in asked.items() if value and not self.has_positions]

    def on_cell(self, cell: Cell) -> "Hamiltonian":
        """Return the same terms on a cell that has the same orbitals and bonds, but other energies and hoppings."""
        oscillators = tuple(replace(branch, cell=cell) for branch in self.oscillators)
        supercell: Any = self.supercell and replace(self.supercell, cell=cell)
        return replace(self, unit_cell=cell, supercell=supercell, oscillators=oscillators)

    def _keeps_inversion(self, inversion: Inversion) -> bool:
        return (
            self.unit_cell.keeps(self.interaction.pairs, inversion)
            and _maps_kinds(inversion, self.orbital_kinds)
            and all(branch.inversion and _maps_kinds(branch.inversion, branch.kinds) for branch in self.oscillators)
        )

    def with_true_inversion(self) -> "Hamiltonian":
        """Return H on a cell whose `inversion`, if it has one, is a symmetry of all the terms."""
        found = self
        while (inversion := found.unit_cell.inversion) and not found._keeps_inversion(inversion):
            found = self.on_cell(replace(found.unit_cell, broken_inversions=found.unit_cell.broken_inversions + 1))
        return found
