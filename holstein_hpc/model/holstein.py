"""`Holstein` declares and checks the keys of [model], and builds a `Hamiltonian` from them."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

from ..runtime import checks
from ..runtime.diagnostics import WarningKind
from ..runtime.errors import InputError
from ..runtime.keys import UNSET, Table, documented, key
from ..runtime.records import ENERGY
from . import branches
from .band_bottom import hopping_for_mass
from .boundaries import checked_boundaries, checked_boundary, checked_sites, checked_supercell, checked_twist
from .branches import Branch, branch_of, by_shells, checked_coupling, checked_coupling_length, checked_permittivities
from .cell import Cell, named_cell
from .cell_table import cell_from_table, table_of_cell
from .couplings import oscillators_of, with_coupled_bonds
from .hamiltonian import Hamiltonian, missing_positions
from .interaction import Interaction
from .lattices import HYPERCUBIC, LATTICES
from .long_range import Froehlich
from .symmetry import near_misses
from .units import Units
from .wannier import WannierCell, cell_of, checked_stem, name_of

_MOST_BRANCHES = 8
_BAND_SCALES = ("hopping", "effective_mass")
# Stored jobs keep their text. Any key that is not listed here follows these, if it is set.
_ALWAYS_STORED = ("sites", "omega0", "hopping", "dimensions", "boundary", "spinful", "hubbard_u")
_STORED_ORDER = (
    *_ALWAYS_STORED, "next_hopping", "twist", "coupling_range", "phonon_hopping", "hubbard_v", "unit",
    "lattice_constant", "wannier", "hopping_cutoff", "lattice", "coupling", "phonons", "cell",
)  # fmt: skip
_NO_POSITIONS = WarningKind("no positions of the orbitals")(
    "The files have no positions of the orbitals, so the structure factors take them all at one place.",
    "Put _centres.xyz beside the files, or give model.cell.orbitals.",
)


def _unit(name: str, value: Any) -> str | None:
    return Units.checked(value, None).energy


def _further_branches(name: str, value: Any) -> tuple[dict[str, Any], ...]:
    """Checks each entry of model.phonons by the declarations of the first branch."""
    entries = checks.listed(name, value, checks.as_given)
    if len(entries) >= _MOST_BRANCHES:
        raise InputError(f"{name} has {len(entries)} entries, but a model takes {_MOST_BRANCHES} branches in all.")
    found = []
    for index, entry in enumerate(entries):
        given = checks.table(f"{name}[{index}]", entry, optional=branches.KEYS)
        values = Holstein.checked(dict.fromkeys((*branches.KEYS, *_BAND_SCALES)) | given, f"{name}[{index}]")
        found.append({name: values[name] for name in branches.KEYS})
    return tuple(found)


class Holstein(Table, table="model"):
    """H = −t Σ_<ij> (c†_i c_j + h.c.) + ω0 Σ_i b†_i b_i − g ω0 Σ_i n_i (b†_i + b_i), and its relatives.

    The arguments are the keys of [model]. Give `omega0`, and exactly one of `lambda_`, `g` and `polaron_energy`; the
    model then has all three as attributes. Fröhlich's coupling also takes `alpha` or the `permittivities` for them.
    The solvers read the model's `hamiltonian`.

    {keys}

    >>> Holstein(sites=10, omega0=0.4, lambda_=1.0).polaron_energy
    2.0
    >>> Holstein(sites=3, omega0=1.0, g=0.3, lattice="honeycomb", coupling="bond").volume
    18
    """

    exactly_one = (branches.STRENGTHS,)
    at_most_one = (_BAND_SCALES,)

    # fmt: off
    sites: Any = key(
        checked_sites, default=None,
        help="The cells along each vector; or `[8, 4]`; or the vectors of a tilted supercell, `[[2, 2], [-2, 2]]`. "
        "Only `[polaron]` and `[theory]` do without.",
    )
    omega0: float = key(
        checks.number, above=0, default=UNSET, required=True, unit=ENERGY, help="The frequency ω0 of the phonons."
    )
    _: KW_ONLY
    lambda_: float = key(
        checks.number, 0, default=UNSET, help="The coupling as λ = E_p/zt, for z nearest neighbours."
    )
    g: float = key(checks.number, 0, default=UNSET, help="The coupling as in the term −g ω0 n (b† + b).")
    polaron_energy: float = key(checks.number, 0, default=UNSET, unit=ENERGY, help="The coupling as E_p = g²ω0.")
    alpha: float | None = key(
        checks.number, 0, default=None,
        help='The strength of a "froehlich" coupling as Fröhlich\'s constant α = e²(1/ε∞ − 1/ε0)√(m/2ω0).',
    )
    lattice: str | None = key(
        checks.choice, *LATTICES, default=None, default_text="by `dimensions`",
        help='"chain", "square", "cubic", "triangular", "honeycomb" or "kagome".',
    )
    dimensions: int = key(
        checks.integer, 1, 3, default=UNSET, usual=1,
        help="1, 2 and 3 stand for the chain, the square and the cubic lattice. With `wannier`, 2 makes a layer and 1 "
        "a wire.",
    )
    hopping: float = key(
        checks.number, 0, default=UNSET, usual=1.0, unit=ENERGY, help="The hopping t between nearest neighbours."
    )
    effective_mass: float | None = key(
        checks.number, above=0, default=None,
        help="The mass at the bottom of the bare band in electron masses, in the place of `hopping`. It needs `unit` "
        "and `lattice_constant`.",
    )
    next_hopping: float = key(
        checks.number, default=UNSET, usual=0.0, unit=ENERGY, help="The hopping t′ between second neighbours."
    )
    cell: Any = key(  # a `Cell` once it is checked
        checks.as_given, default=None,
        help="[A lattice of your own](#a-cell-of-your-own), with its `vectors`, `orbitals` and `bonds`.",
    )
    wannier: str | os.PathLike[str] | None = key(
        lambda name, value: checked_stem(value), default=None,
        help="The stem of [Wannier90's files](#bands-from-wannier90), in the place of `lattice`.",
    )
    hopping_cutoff: float = key(
        checks.number, 0, default=0.0, unit=ENERGY, help="With `wannier`, weaker hoppings are dropped."
    )
    twist: float | Sequence[float] | None = key(
        checked_twist, default=None, default_text="0",
        help="The phase across the boundary in units of π; or one for each vector of the supercell. `[qmc]` takes only "
        "0 and 1.",
    )
    boundary: str | Sequence[str] | None = key(  # once it is checked, None if only `twist` can express it
        checked_boundary, default=None, usual="periodic",
        help='"periodic"; "antiperiodic", which is `twist = 1`; "open"; or one for each vector. Beside an open one, a '
        '"periodic" vector may have a twist.',
    )
    coupling: str | Sequence[Any] = key(
        checked_coupling, default="site",
        help='"site", "bond", "peierls", "acoustic", "froehlich" or "forward"; or '
        "[a list of your own terms](#a-coupling-of-your-own).",
    )
    coupling_range: Sequence[float] = key(
        by_shells, default=(), help='The shares of a "site" coupling on the first, second, … shell of neighbours.'
    )
    phonon_hopping: float = key(
        checks.number, default=0.0, unit=ENERGY,
        help='The hopping of the phonons of a "site" coupling, which gives them a dispersion.',
    )
    permittivities: Sequence[float] = key(
        checked_permittivities, default=(),
        help='ε∞ and ε0 of a "froehlich" coupling, by which the carriers of `[theory]` screen it. With `unit` and '
        "`lattice_constant` they also give its strength, if no other key does.",
    )
    coupling_length: float | None = key(
        checked_coupling_length, default=None,
        help='The h of a "forward" coupling, whose square falls as exp(−2qh), in lattice constants.',
    )
    phonons: Sequence[Any] = key(  # each a `Branch` once it is checked
        _further_branches, default=(),
        help="Further branches, each a table with `omega0`, its strength, and any of the five keys above.",
    )
    spinful: bool = key(checks.flag, default=False, help="Whether there are two spins. n_i then counts both.")
    hubbard_u: float = key(
        checks.number, default=0.0, unit=ENERGY, help="U in U Σ_i n_i↑ n_i↓, of either sign. It needs `spinful`."
    )
    hubbard_v: Any = key(  # a tuple once it is checked
        by_shells, default=(), default_text="0.0", unit=ENERGY,
        help="V between nearest neighbours, of either sign; or one for each shell, `[2.0, 0.5]`.",
    )
    unit: str | None = key(_unit, default=None, help='The unit of all energies in the job, "eV" or "meV".')
    lattice_constant: float | None = key(
        checks.number, above=0, default=None, unit="Å", help="The unit of all lengths, in Å."
    )
    # fmt: on

    branches: ClassVar[tuple[Branch, ...]]  # the first, and those of `phonons`
    hamiltonian: ClassVar[Hamiltonian]  # each model has its own of both, and ClassVar keeps them from being keys

    @classmethod
    def checked(cls, values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
        """Fröhlich's coupling alone takes `alpha`, and its permittivities can stand in for every strength."""
        coupling = cls.plain_values({"coupling": values["coupling"]}, "")[0].get("coupling")
        has_strength = any(values[name] is not None for name in branches.STRENGTHS if name != "alpha")
        with_any_strength = {**values, "alpha": None} | ({} if has_strength else {"g": 0.0})
        if values["alpha"] is not None and coupling not in ("froehlich", None):
            mistakes = [branches.misplaced_alpha(prefix or cls.table_name, values["alpha"])]
            try:
                super().checked(with_any_strength, prefix)
            except InputError as others:
                mistakes.append(others)
            checks.refuse(mistakes)
        if values["alpha"] is None and not has_strength and checks.as_lists(values["permittivities"]):
            return super().checked(with_any_strength, prefix) | {"g": None}
        return super().checked(values, prefix)

    def _conflicts(self) -> Iterator[InputError]:
        if self.wannier or self.cell is not None:
            source = "model.wannier" if self.wannier else "[model.cell]"
            for name in ("lattice", *_BAND_SCALES, "next_hopping"):
                if (value := getattr(self, name)) is not None:
                    yield checks.reject(f"model.{name}", value, f"{source} takes its place; remove one of them")
        elif self.effective_mass and not (self.unit and self.lattice_constant):
            hint = "it is in electron masses, so add model.unit and model.lattice_constant, or give hopping"
            yield checks.reject("model.effective_mass", self.effective_mass, hint)
        if self.hopping_cutoff and not self.wannier:
            yield checks.reject("model.hopping_cutoff", self.hopping_cutoff, "it needs model.wannier")
        if self.hubbard_u and not self.spinful:
            yield checks.reject("model.hubbard_u", self.hubbard_u, "it acts between two spins; add spinful = true")

    def _derive(self) -> None:
        """Brings every key into its plainest form, and builds the Hamiltonian."""
        bare_cell = self._derive_lattice()
        boundary_is_given = self.boundary is not None or self.twist is not None
        boundaries, supercell = checked_boundaries(self.boundary, self.twist, self.dimensions), None
        if self.sites is not None:
            sites, supercell = checked_supercell(self.sites, bare_cell, boundaries)
            self._set(sites=sites)
        self._set(**boundaries.keys(), hubbard_v=self.hubbard_v if any(self.hubbard_v) else ())

        tables = [{name: getattr(self, self._field_names[name]) for name in branches.KEYS}, *self.phonons]
        (first, polaron_energy), *others = (
            branch_of(prefix, table, bare_cell, self.hopping, self.units)
            for prefix, table in zip(self._branch_keys, tables, strict=True)
        )
        further = tuple(branch for branch, _ in others)
        self._set(**vars(first), polaron_energy=polaron_energy, phonons=further, branches=(first, *further))

        for prefix, branch in zip(self._branch_keys, self.branches, strict=True):
            if branch.coupling in branches.LONG_RANGE and any(boundaries.is_open):
                hint = "it is given in q, and so has no open ends; use a periodic lattice, with [ed], [qmc] or [theory]"
                raise checks.reject(f"{prefix}.coupling", branch.coupling, hint)
        of_distances = self._keys_of_distances(bare_cell, [table["lambda"] for table in tables])
        if of_distances and self._from_files and not self._from_files.has_positions:
            raise missing_positions(of_distances[0])
        warnings = self._warnings(bare_cell, bool(of_distances))
        warnings += self.units.slips(bare_cell, max(branch.omega0 for branch in self.branches))
        self._set(hamiltonian=self._built(bare_cell, supercell, boundary_is_given, warnings))
        zt = self.hamiltonian.unit_cell.coordination * self.hopping
        self._set(lambda_=polaron_energy / zt if zt else math.inf)
        if self.alpha is None and isinstance(oscillators := self.hamiltonian.oscillators[0], Froehlich):
            self._set(alpha=oscillators.alpha)

    def _derive_lattice(self) -> Cell:
        """Sets the keys of the infinite lattice, and returns its unit cell."""
        if self.wannier:  # `cell` keeps all hoppings, and the unit cell those that the cutoff leaves
            stem, units = os.fspath(self.wannier), Units(self.unit or "eV", self.lattice_constant or 1.0)
            whole = cell_of(stem, self.cell, units, self.hopping_cutoff, self.dimensions, self.spinful)
            cell: Cell = whole.kept(self.hopping_cutoff)
            self._set(wannier=name_of(stem), unit=units.energy, lattice_constant=units.lattice_constant)
            self._set(cell=whole, hopping=float(abs(cell.hoppings).max()), next_hopping=0.0)
        elif self.cell is not None:
            cell = cell_from_table(self.cell)
            self._set(cell=cell, hopping=float(abs(cell.hoppings[cell.nearest]).mean()), next_hopping=0.0)
        else:
            unset = [name for name in ("hopping", "next_hopping") if getattr(self, name) is None]
            self._set(**{name: self.keys[name].usual for name in unset})
            lattice = self.lattice or HYPERCUBIC[(self.dimensions or 1) - 1]
            if self.effective_mass:
                self._set(hopping=hopping_for_mass(self.effective_mass, lattice, self.next_hopping, self.units))
            cell = named_cell(lattice, self.hopping, self.next_hopping)
        if self.dimensions not in (None, cell.dimensions):
            source = f'lattice = "{self.lattice}"' if self.lattice else "[model.cell]"
            raise checks.reject("model.dimensions", self.dimensions, f"{source} has {cell.dimensions}; remove this key")
        self._set(dimensions=cell.dimensions)
        return cell

    @property
    def _from_files(self) -> WannierCell | None:
        return self.cell if isinstance(self.cell, WannierCell) else None

    @property
    def _branch_keys(self) -> list[str]:
        return ["model", *(f"model.phonons[{index}]" for index in range(len(self.phonons)))]

    def _keys_of_distances(self, cell: Cell, lambdas: Sequence[Any]) -> list[str]:
        """Returns the keys of this model whose meaning depends on who is whose neighbour."""
        used: dict[str, Any] = {"model.hubbard_v": self.hubbard_v}
        for prefix, branch, lambda_ in zip(self._branch_keys, self.branches, lambdas, strict=True):
            used[f"{prefix}.lambda"] = lambda_
            used[f"{prefix}.coupling"] = branch.coupling in branches.ON_BONDS or (
                branch.coupling in branches.LONG_RANGE and cell.size > 1
            )
            used[f"{prefix}.coupling_range"] = any(branch.coupling_range)
            used[f"{prefix}.phonon_hopping"] = branch.phonon_hopping
        return [name for name, value in used.items() if value]

    def _warnings(self, bare_cell: Cell, uses_distances: bool) -> list[str]:
        ranges = [max(len(branch.coupling_range), bool(branch.phonon_hopping)) for branch in self.branches]
        shells, files = max(len(self.hubbard_v), *ranges), self._from_files
        if not files:
            return near_misses(bare_cell, shells) if self.cell else []
        if not files.has_positions:
            return [_NO_POSITIONS] if self.sites else []
        return [*files.warnings, *(near_misses(bare_cell, shells, is_typed=False) if uses_distances else [])]

    @property
    def notes(self) -> list[str]:
        """They tell what was made of the files of Wannier90."""
        return [*files.notes, *files.noise_notes(self.unit)] if (files := self._from_files) else []

    def _built(self, bare_cell: Cell, supercell: Any, boundary_is_given: bool, warnings: list[str]) -> Hamiltonian:
        cell, keys, files = with_coupled_bonds(bare_cell, self.branches), self._branch_keys, self._from_files
        return Hamiltonian(
            unit_cell=cell,
            supercell=supercell and replace(supercell, cell=cell),
            spinful=self.spinful,
            interaction=Interaction.of_shells(cell, self.hubbard_u, self.hubbard_v),
            oscillators=tuple(
                oscillators_of(prefix, branch, cell) for prefix, branch in zip(keys, self.branches, strict=True)
            ),
            hopping=self.hopping or float(abs(cell.hoppings).max()),  # t′ alone sets the scale too
            is_isotropic=not self.cell and all(isinstance(branch.coupling, str) for branch in self.branches),
            asks_for_ends=not supercell and "open" in (self.boundary or ()),
            units=self.units,
            diagnostics=tuple(warnings),
            is_relaxed=bool(files and files.relaxed),
            has_positions=not files or files.has_positions,
            boundary_is_given=boundary_is_given,
        ).with_true_inversion()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Holstein) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[Any, ...]:
        terms = self.omega0, self.polaron_energy, self.coupling, self.coupling_range, self.phonon_hopping, self.phonons
        built, shape = self.hamiltonian, (self.permittivities, self.coupling_length)
        lattice = built.unit_cell, built.is_relaxed, built.supercell, self.boundary, self.twist
        return *lattice, self.spinful, built.interaction, terms, shape, built.units

    def table(self) -> dict[str, Any]:
        """Returns the keys of [model] but the strength of the coupling. Terms that the model lacks are left out."""
        names = [name for name in dict.fromkeys((*_STORED_ORDER, *self.keys)) if name not in branches.STRENGTHS]
        values = {name: getattr(self, name) for name in names}
        values["hopping"] = None if self.cell or self.effective_mass else self.hopping
        values["lattice"] = None if self.lattice in HYPERCUBIC else self.lattice
        values["coupling"] = None if self.coupling == "site" else self.branches[0].table()["coupling"]
        values["phonons"] = [branch.table() for branch in self.phonons]
        values["cell"] = self._from_files.table() if self._from_files else self.cell and table_of_cell(self.cell)
        always = {*_ALWAYS_STORED, *(name for name in names if self.keys[name].default and values[name] is not None)}
        return {name: value for name, value in values.items() if value or name in always}

    @property
    def lattice_name(self) -> str:
        """The name of the lattice, for people to read."""
        if self.wannier:
            return f"{self.wannier}, from Wannier90"
        return "a cell of your own" if self.cell else self.lattice or HYPERCUBIC[self.dimensions - 1]

    @property
    def volume(self) -> int:
        """The number of sites, with each orbital counted as one."""
        return self.hamiltonian.volume

    @property
    def units(self) -> Units:
        return Units(self.unit, self.lattice_constant)


Holstein.__doc__ = documented(Holstein.__doc__, Holstein)
