"""`Holstein`: the keys of [model], checked, and what they mean as terms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..runtime import checks
from ..runtime.errors import InputError
from .cell import Cell, Indices, named_cell
from .cell_table import cell_from_table, table_of_cell
from .facts import Facts
from .lattices import HYPERCUBIC, LATTICES
from .near_misses import near_misses
from .phonons import Branch, checked_branch
from .torus import Torus

_LONGEST_SIDE = 100_000
_MOST_BRANCHES = 8
_BRANCH_KEYS = ("omega0", "lambda", "g", "polaron_energy", "coupling", "coupling_range", "phonon_hopping")
Variant = TypeVar("Variant", bound="Holstein")


def missing_sites() -> InputError:
    return InputError("model.sites is missing: add it to [model]. Only [polaron] does without.")


def _lattice(lattice: Any, cell: Any, dimensions: Any, hopping: Any, next_hopping: Any) -> dict[str, Any]:
    """The fields that describe the infinite lattice."""
    if dimensions is not None:
        dimensions = checks.integer("model.dimensions", dimensions, 1, 3)
    if cell is None:
        lattice = None if lattice is None else checks.choice("model.lattice", lattice, *LATTICES)
        hopping = checks.number("model.hopping", 1.0 if hopping is None else hopping, 0)
        next_hopping = checks.number("model.next_hopping", 0.0 if next_hopping is None else next_hopping)
        unit_cell = named_cell(lattice or HYPERCUBIC[(dimensions or 1) - 1], hopping, next_hopping)
    else:
        if not isinstance(cell, Cell):  # which comes from a copy of a model, with all its fields
            for key, value in (("lattice", lattice), ("hopping", hopping), ("next_hopping", next_hopping)):
                if value is not None:
                    raise checks.reject(f"model.{key}", value, "[model.cell] takes its place; remove one of them")
            cell = cell_from_table(cell)
        unit_cell, next_hopping = cell, 0.0
        hopping = float(abs(cell.hoppings[cell.nearest]).mean())
    if dimensions not in (None, unit_cell.dimensions):
        source = f'lattice = "{lattice}"' if lattice else "[model.cell]"
        raise checks.reject("model.dimensions", dimensions, f"{source} has {unit_cell.dimensions}; remove this key")
    found = {"lattice": lattice, "cell": cell, "hopping": hopping, "next_hopping": next_hopping}
    return found | {"unit_cell": unit_cell, "dimensions": unit_cell.dimensions}


def _twists(boundary: Any, twist: Any, dimensions: int) -> tuple[float, ...]:
    named = checks.choice("model.boundary", "periodic" if boundary is None else boundary, "periodic", "antiperiodic")
    implied = (float(named == "antiperiodic"),) * dimensions
    if twist is None:
        return implied
    twists = checks.listed("model.twist", twist, checks.number, -100, lone=True)
    if len(twists) not in (1, dimensions) or max(twists) > 100:
        raise checks.reject(
            "model.twist", twist, f"give one angle in units of π, or one for each of {dimensions} vectors"
        )
    twists *= dimensions // len(twists)
    if boundary is not None and twists != implied:
        raise checks.reject("model.twist", twist, f'it contradicts boundary = "{named}"; remove one of them')
    return twists


def _torus(sites: Any, cell: Cell, twists: tuple[float, ...]) -> tuple[Any, Torus]:
    """`sites` in plain types, and the torus that it stands for."""
    dimensions = cell.dimensions
    if not checks.is_list(sites):
        sites = checks.integer("model.sites", sites, 2 if cell.size == 1 else 1, _LONGEST_SIDE)
        sides = (sites,) * dimensions
    elif len(sites) != dimensions:
        remedy = f"a lattice in {dimensions} dimension(s) needs one number, or {dimensions} side(s) or torus vector(s)"
        raise checks.reject("model.sites", sites, f"{remedy}; several sizes belong into [scan]")
    elif not any(map(checks.is_list, sites)):
        sites = sides = checks.listed("model.sites", sites, checks.integer, 1, _LONGEST_SIDE)
    else:
        limits, sides = (-_LONGEST_SIDE, _LONGEST_SIDE), ()
        sites = tuple(checks.listed("model.sites", row, checks.integer, *limits, length=dimensions) for row in sites)
    upright = tuple(tuple(side * (row == column) for column in range(dimensions)) for row, side in enumerate(sides))
    torus = Torus(cell, upright or sites, twists)
    if torus.sites < 2:
        cause = "it has a single site" if torus.sites else "these vectors are singular: they span no torus"
        raise checks.reject("model.sites", checks.as_lists(sites), cause)
    return sites, torus


@dataclass(frozen=True, init=False, eq=False)
class Holstein(Facts):
    """H = −t Σ_<ij> (c†_i c_j + h.c.) + ω0 Σ_i b†_i b_i − g ω0 Σ_i n_i (b†_i + b_i), and its relatives.

    The arguments are the keys of [model]. With `spinful` there are two spins, n_i counts both, and H gains
    U Σ_i n_i↑ n_i↓. Give the coupling as exactly one of `g`, `polaron_energy` (E_p = g²ω0) and `lambda_` (λ = E_p/zt).

    >>> Holstein(sites=10, omega0=0.4, lambda_=1.0).polaron_energy
    2.0
    >>> Holstein(sites=3, omega0=1.0, g=0.3, lattice="honeycomb", coupling="bond").volume
    18
    """

    sites: Any  # None for the infinite lattice of [polaron]; the other solvers call `require_sites`
    omega0: float
    polaron_energy: float
    hopping: float
    dimensions: int
    boundary: str | None  # None if only `twist` can express it
    spinful: bool
    hubbard_u: float
    lattice: str | None  # as it was given
    cell: Cell | None
    next_hopping: float
    twist: tuple[float, ...] | None
    coupling: str
    coupling_range: tuple[float, ...]
    phonon_hopping: float
    phonons: tuple[Branch, ...]
    _extras = ()  # type: tuple[Any, ...]

    def __init__(
        self,
        sites: int | Sequence[Any] | None = None,
        omega0: float | None = None,
        *,
        lambda_: float | None = None,
        g: float | None = None,
        polaron_energy: float | None = None,
        hopping: float | None = None,
        dimensions: int | None = None,
        boundary: str | None = None,
        spinful: bool = False,
        hubbard_u: float = 0.0,
        lattice: str | None = None,
        cell: Mapping[str, Any] | Cell | None = None,
        next_hopping: float | None = None,
        twist: float | Sequence[float] | None = None,
        coupling: str = "site",
        coupling_range: Sequence[float] = (),
        phonon_hopping: float = 0.0,
        phonons: Sequence[Mapping[str, Any] | Branch] = (),
    ) -> None:
        vars(self).update(_lattice(lattice, cell, dimensions, hopping, next_hopping))
        twists = _twists(boundary, twist, self.dimensions)
        sites, torus = (None, None) if sites is None else _torus(sites, self.unit_cell, twists)
        boundary = {0.0: "periodic", 1.0: "antiperiodic"}.get(twists[0]) if len(set(twists)) == 1 else None
        values = omega0, lambda_, g, polaron_energy, coupling, coupling_range, phonon_hopping
        first, energy = checked_branch(
            "model", dict(zip(_BRANCH_KEYS, values, strict=True)), self.unit_cell, self.hopping
        )
        further = self._further_branches(phonons)
        vars(self).update(
            sites=sites,
            torus=torus,
            boundary=boundary,
            twist=None if boundary else twists,
            spinful=checks.flag("model.spinful", spinful),
            hubbard_u=checks.number("model.hubbard_u", hubbard_u),
            polaron_energy=energy,
            phonons=further,
            branches=(first, *further),
            **{name: value for name, value in asdict(first).items() if name != "g"},
        )
        if self.hubbard_u and not self.spinful:
            raise checks.reject("model.hubbard_u", hubbard_u, "it acts between two spins; add spinful = true")

    def _further_branches(self, phonons: Any) -> tuple[Branch, ...]:
        tables = checks.listed(
            "model.phonons", phonons, lambda key, one: asdict(one) if isinstance(one, Branch) else one
        )
        if len(tables) >= _MOST_BRANCHES:
            raise InputError(
                f"model.phonons has {len(tables)} entries, but a model takes {_MOST_BRANCHES} branches in all."
            )
        keys = [f"model.phonons[{index}]" for index in range(len(tables))]
        return tuple(
            checked_branch(key, checks.table(key, table, optional=_BRANCH_KEYS), self.unit_cell, self.hopping)[0]
            for key, table in zip(keys, tables, strict=True)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Holstein) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[Any, ...]:
        terms = self.omega0, self.polaron_energy, self.coupling, self.coupling_range, self.phonon_hopping, self.phonons
        return self.unit_cell, self.torus, self.boundary, self.twist, self.spinful, self.hubbard_u, terms, self._extras

    def recast(self, kind: type[Variant], **extras: Any) -> Variant:
        """The same terms in a subclass, by which a solver adds to them. Its tables are then cached apart."""
        variant = object.__new__(kind)
        vars(variant).update(vars(self), **extras, _extras=(kind, *extras.values()))
        return variant

    def twisted_by(self, angles: Any) -> "Holstein":
        """With these added to its twists, in units of π."""
        twist = np.round(np.add(self.torus.twist, angles) % 2, 12) % 2
        strength: dict[str, Any] = {} if self.coupling == "site" else {"polaron_energy": None, "g": self.g}
        return replace(self, boundary=None, twist=tuple(twist.tolist()), **strength)

    def table(self) -> dict[str, Any]:
        """The keys of [model] but the strength of the coupling. Terms that it lacks are left out."""
        keys = {"sites": self.sites, "omega0": self.omega0, "hopping": None if self.cell else self.hopping}
        keys |= {name: getattr(self, name) for name in ("dimensions", "boundary", "spinful", "hubbard_u")}
        rest = {name: getattr(self, name) for name in ("next_hopping", "twist", "coupling_range", "phonon_hopping")}
        rest["lattice"] = None if self.lattice in HYPERCUBIC else self.lattice
        rest["coupling"] = None if self.coupling == "site" else self.coupling
        rest["phonons"] = [asdict(branch) for branch in self.phonons]
        rest["cell"] = self.cell and table_of_cell(self.cell)
        return keys | {name: value for name, value in rest.items() if value}

    @property
    def warnings(self) -> list[str]:
        """About the model itself. Every result repeats them."""
        shells = max(max(len(branch.coupling_range), bool(branch.phonon_hopping)) for branch in self.branches)
        return near_misses(self.unit_cell, shells) if self.cell else []

    def require_sites(self) -> None:
        if self.sites is None:
            raise missing_sites()

    @property
    def lattice_name(self) -> str:
        """For people to read."""
        return "a cell of your own" if self.cell else self.lattice or HYPERCUBIC[self.dimensions - 1]

    @property
    def g(self) -> float:
        return self.branches[0].g

    @property
    def lambda_(self) -> float:
        return self.polaron_energy / (self.unit_cell.coordination * self.hopping) if self.hopping else math.inf

    @property
    def antiperiodic(self) -> bool:
        return self.boundary == "antiperiodic"

    def coordinates(self) -> Indices:
        """Of the cells as [cell, D], row-major. They also index the momenta."""
        return self.torus.coordinates

    def site_index(self, coordinates: Indices) -> Indices:
        """The inverse of `coordinates`, wrapped around the lattice."""
        return self.torus.index(coordinates)
