"""The density of the electrons as an experiment states it: in a cell, or in a cm³, a cm² or a cm."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.keys import Key, ThermalSettings
from .hamiltonian import Hamiltonian

if TYPE_CHECKING:
    from dataclasses import field

PER_VOLUME = "cm⁻ᴰ"  # the declared unit, until the dimensions are known
SYMBOLS = {"carriers": "carriers", "electrons_per_cell": "electrons/cell"}  # in pictures
_CM = 1e-8  # in one Å
_FEWEST = 1e-9  # electrons in a cell. Fewer come from a number in other units.
_positive = partial(checks.number, above=0)
_KEYS = {
    "electrons_per_cell": Key(
        _positive, "The electrons in a unit cell, of all its orbitals and spins, in the place of `density`."
    ),
    "carriers": Key(
        _positive,
        "The electrons in a cm³, a cm² or a cm, as the model has three, two or one dimensions, in the place of "
        "`density`. It needs `lattice_constant`, and counts all electrons in the model's bands, also those of a full "
        "band.",
        unit=PER_VOLUME,
    ),
}


def unit_in(dimensions: int) -> str:
    """Return the unit of `carriers`."""
    return "cm⁻" + "¹²³"[dimensions - 1]


def cell_volume(model: Hamiltonian) -> float | None:
    """Return the volume, area or length of the unit cell in powers of cm, or None without a lattice constant."""
    if not (length := model.units.lattice_constant):
        return None
    return float(abs(np.linalg.det(model.unit_cell.vectors))) * (length * _CM) ** model.dimensions


def _density(name: str, given: Any, model: Hamiltonian) -> float:
    """Return the electrons on a site that the key "table.carriers" or "table.electrons_per_cell" stands for."""
    is_per_cell, unit = name.endswith("cell"), unit_in(model.dimensions)
    if not (volume := 1.0 if is_per_cell else cell_volume(model)):
        raise checks.reject(name, given, f"a number in {unit} needs model.lattice_constant, in Å; add it")
    in_cell, room = _positive(name, given) * volume, model.spins * model.orbitals
    meaning = "" if is_per_cell else f"in this model it is in {unit}, and puts {in_cell:.3g} electrons into a cell; "
    if in_cell >= room:
        bands = "its bands are" if model.spinful else "without model.spinful = true its bands are"
        raise checks.reject(name, given, f"{meaning}{bands} full at {room / volume:.4g}, so give less")
    if in_cell < _FEWEST:
        raise checks.reject(
            name, given, f"{meaning}give at least {_FEWEST / volume:.2g}, or leave it out for a single carrier"
        )
    return in_cell / model.orbitals


class DensitySettings(ThermalSettings):
    """Settings with a `beta` and a `density`. For the latter a user may give `carriers` or `electrons_per_cell`."""

    if TYPE_CHECKING:
        carriers: float | None = field(default=None, kw_only=True)
        electrons_per_cell: float | None = field(default=None, kw_only=True)

    def __init_subclass__(cls, table: str = "") -> None:
        super().__init_subclass__(table)
        for name, declared in _KEYS.items():
            cls._offer(name, declared, "density")

    @classmethod
    def converted(cls, model: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        table, values = cls.table_name, super().converted(model, values)
        rivals = next(group for group in (*cls.exactly_one, *cls.at_most_one) if "density" in group)
        given = [name for name in (*_KEYS, *rivals) if values.get(name) is not None]
        others = {name: value for name, value in values.items() if name not in _KEYS}
        if not _KEYS.keys() & given:
            return others
        if len(given) > 1:
            both = " and ".join(f"{name} = {values[name]!r}" for name in given)
            raise InputError(f"[{table}] has {both}, and each fixes the number of electrons. Keep only one.")
        return others | {"density": _density(f"{table}.{given[0]}", values[given[0]], model)}
