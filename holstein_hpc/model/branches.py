"""A branch of phonons as a job gives it: its frequency, its coupling and the strength of that."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from ..runtime import checks
from ..runtime.errors import InputError
from .cell import Cell
from .cell_table import checked_cell, checked_orbital
from .long_range import Froehlich
from .units import Units

ON_BONDS, LONG_RANGE = ("bond", "peierls", "acoustic"), ("froehlich", "forward")
COUPLINGS = ("site", *ON_BONDS, *LONG_RANGE)
STRENGTHS = ("lambda", "g", "polaron_energy", "alpha")
_OWNERS = {  # the keys that belong to one coupling
    "coupling_range": "site", "phonon_hopping": "site", "permittivities": "froehlich", "coupling_length": "forward",
}  # fmt: skip
KEYS = ("omega0", *STRENGTHS, "coupling", *_OWNERS)
_MOST_SHELLS, _MOST_SHARES = 8, 200
_SHORTEST_LENGTH, _LONGEST_LENGTH = 1e-3, 1e3


class Share(NamedTuple):
    """One term of a coupling, between orbital `start` in the cell `at` and orbital `end` in the cell `at` + `cell`."""

    start: int
    end: int
    cell: tuple[int, ...]
    at: tuple[int, ...]
    share: float

    @property
    def is_density(self) -> bool:
        return self.start == self.end and not any(self.cell)

    def table(self) -> dict[str, Any]:
        return {"from": self.start, "to": self.end, "cell": list(self.cell), "at": list(self.at), "share": self.share}


@dataclass(frozen=True)
class Branch:
    """The checked keys of one branch: those of [model] itself, or of one entry of model.phonons."""

    omega0: float
    g: float
    coupling: str | tuple[Share, ...] = "site"
    coupling_range: tuple[float, ...] = ()
    phonon_hopping: float = 0.0
    permittivities: tuple[float, ...] = ()
    coupling_length: float | None = None

    @property
    def modulates_hopping(self) -> bool:
        if isinstance(self.coupling, str):
            return self.coupling in ON_BONDS
        return not all(term.is_density for term in self.coupling)

    @property
    def is_local(self) -> bool:
        """Whether its keys are those of a plain Holstein branch."""
        return self.coupling == "site" and not (any(self.coupling_range) or self.phonon_hopping)

    @property
    def polaron_energy(self) -> float:
        return self.g**2 * self.omega0

    @property
    def unit_mass_coupling(self) -> float:
        """The coupling α = g ω0 √(2ω0) to the displacement of a unit mass."""
        return self.g * self.omega0 * math.sqrt(2 * self.omega0)

    def table(self) -> dict[str, Any]:
        table = {name: value for name, value in asdict(self).items() if value or _OWNERS.get(name) not in LONG_RANGE}
        if isinstance(self.coupling, str):
            return table
        return table | {"coupling": [term.table() for term in self.coupling]}


def by_shells(key: str, value: Any) -> tuple[float, ...]:
    """Checks one number, or one for each shell of neighbours."""
    numbers = checks.listed(key, value, checks.number, lone=True)
    if len(numbers) > _MOST_SHELLS:
        raise checks.reject(key, list(numbers), f"give at most {_MOST_SHELLS} shells")
    return numbers


def _share(key: str, value: Any, cell: Cell) -> Share:
    table = checks.table(key, value, required=("from", "to", "share"), optional=("cell", "at"))
    start, end = (checked_orbital(f"{key}.{name}", table[name], cell.size) for name in ("from", "to"))
    here = [0] * cell.dimensions
    step, at = (checked_cell(f"{key}.{name}", table.get(name, here), cell.dimensions) for name in ("cell", "at"))
    return Share(start, end, step, at, checks.number(f"{key}.share", table["share"]))


def checked_coupling(key: str, value: Any) -> str | tuple[Any, ...]:
    """Returns the name of a coupling, or its terms. Those need the cell, so `branch_of` checks them."""
    if isinstance(value, dict):
        raise checks.reject(key, value, "the terms of your own go into a list, even if there is only one")
    if not checks.is_list(value):
        return checks.choice(key, value, *COUPLINGS)
    if len(value) > _MOST_SHARES:
        raise InputError(f"{key} has {len(value)} terms, but an oscillator takes {_MOST_SHARES}.")
    return tuple(value)


def checked_permittivities(key: str, value: Any) -> tuple[float, ...]:
    pair = checks.listed(key, value, checks.number, lone=True)
    if pair and not (len(pair) == 2 and 1 <= pair[0] < pair[1]):
        raise checks.reject(key, value, "give the high-frequency and the static one as [ε∞, ε0], with 1 ≤ ε∞ < ε0")
    return pair


def checked_coupling_length(key: str, value: Any) -> float:
    if not _SHORTEST_LENGTH <= (length := checks.number(key, value)) <= _LONGEST_LENGTH:
        raise checks.reject(key, value, f"give {_SHORTEST_LENGTH:g} to {_LONGEST_LENGTH:g} lattice constants")
    return length


def _written(coupling: Any) -> str:
    return f'coupling = "{coupling}"' if isinstance(coupling, str) else "a coupling of your own"


def misplaced_alpha(prefix: str, alpha: Any) -> InputError:
    return checks.reject(
        f"{prefix}.alpha",
        alpha,
        f"it is Fröhlich's constant, and needs coupling = \"froehlich\". Else, did you mean '{prefix}.g'? "
        "With unit mass, g = α/(ω0·√(2ω0))",
    )


def _mistakes(prefix: str, values: dict[str, Any], cell: Cell) -> Iterator[InputError]:
    """Yields an error for each key that does not go with the branch's coupling."""
    coupling = values["coupling"]
    for name, owner in _OWNERS.items():
        if coupling != owner and np.any(values[name]):
            hint = f'it needs coupling = "{owner}", not {_written(coupling)}'
            yield checks.reject(f"{prefix}.{name}", checks.as_lists(values[name]), hint)
    for name in ("lambda", "polaron_energy"):
        if values[name] is not None and coupling not in ("site", *LONG_RANGE):
            hint = f"papers define it in several ways for {_written(coupling)}; give g instead"
            yield checks.reject(f"{prefix}.{name}", values[name], hint)
    if coupling == "forward" and not values["coupling_length"]:
        yield InputError(f'{prefix}.coupling_length is missing: coupling = "forward" needs the h of exp(−2qh).')
    if coupling == "froehlich" and cell.dimensions == 1:
        hint = 'it needs two or three dimensions; on a chain use "forward", or "site" with a coupling_range'
        yield checks.reject(f"{prefix}.coupling", coupling, hint)


def _froehlich_g(prefix: str, values: dict[str, Any], cell: Cell, units: Units) -> float:
    """Returns the g that `alpha` gives, or else the permittivities."""
    of_unit_g = Froehlich.on(cell, values["omega0"], 1.0, permittivities=values["permittivities"])
    if values["alpha"] is None:
        if not (units.energy and units.lattice_constant):
            hint = "they give the strength only with model.unit and model.lattice_constant; add those, or give alpha"
            raise checks.reject(f"{prefix}.permittivities", list(values["permittivities"]), hint)
        return of_unit_g.g_of_permittivities(units)
    if of_unit_g.alpha is None:
        hint = "it needs the band's mass, but the lowest band is flat or degenerate at its bottom"
        raise checks.reject(f"{prefix}.alpha", values["alpha"], f"{hint}; give permittivities or g instead")
    return math.sqrt(values["alpha"] / of_unit_g.alpha)


def branch_of(prefix: str, values: dict[str, Any], cell: Cell, hopping: float, units: Units) -> tuple[Branch, float]:
    """Builds a branch from the checked values of its `KEYS`.

    It also returns E_p = g²ω0 = λ z t, which a round trip through g would change in its last digit.
    """
    omega0, coupling = values["omega0"], values["coupling"]
    if not isinstance(coupling, str):
        coupling = tuple(_share(f"{prefix}.coupling[{index}]", term, cell) for index, term in enumerate(coupling))
    checks.refuse(_mistakes(prefix, values, cell))
    g, lambda_, polaron_energy = values["g"], values["lambda"], values["polaron_energy"]
    if lambda_ and not hopping:
        raise checks.reject(f"{prefix}.lambda", lambda_, "it has no meaning at hopping = 0; give g instead")
    if lambda_ is not None:
        polaron_energy = lambda_ * (cell.coordination * hopping)
    if polaron_energy is not None:
        g = math.sqrt(polaron_energy / omega0)
    else:
        g = _froehlich_g(prefix, values, cell, units) if g is None else g
        polaron_energy = g**2 * omega0
    return Branch(omega0, g, coupling, **{name: values[name] for name in _OWNERS}), polaron_energy
