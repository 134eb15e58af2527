"""Physical units. No calculation depends on them: they only convert temperatures, momenta and transport."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime import checks
from ..runtime.diagnostics import WarningKind
from ..runtime.errors import InputError
from .cell import Cell

_IN_EV = {"eV": 1.0, "meV": 1e-3}
_BOLTZMANN = 8.617333262e-5  # eV/K
_HBAR = 6.582119569e-16  # eV·s
_SQUARE_CM = 1e-16  # cm² in one Å²
_UNKNOWN = 10  # times σ(0): with a larger error, not even the order of the resistivity is known
_RESISTANCE = 4108.235902227661  # ħ/e² in Ω
_MICROOHM_CM = 0.01  # µΩ cm in one Ω Å
_PHONONS, _LARGEST_HOPPING, _SHORTEST_VECTOR = (3e-4, 3.0), 20.0, 1.0  # that a solid may have, in eV and Å
_UNLIKELY = WarningKind("No solid has")


@dataclass(frozen=True)
class Units:
    energy: str | None = None
    lattice_constant: float | None = None  # in Å

    @classmethod
    def checked(cls, unit: Any, lattice_constant: Any) -> "Units":
        if unit is not None and not (isinstance(unit, str) and unit.strip().lower() in ("ev", "mev")):
            raise checks.reject("model.unit", unit, 'use "eV" or "meV", or leave it out for any other unit')
        if lattice_constant is not None:
            lattice_constant = checks.number("model.lattice_constant", lattice_constant, above=0)
        return cls(unit and unit.strip().lower().replace("v", "V"), lattice_constant)

    @property
    def per_ev(self) -> float:
        """One eV in the model's unit of energy."""
        return 1 / _IN_EV[self.energy or "eV"]

    @property
    def _boltzmann(self) -> float:
        return _BOLTZMANN / _IN_EV[self.energy] if self.energy else 1.0

    def kelvin(self, beta: float | None) -> float | None:
        """Return T = 1/(k_B β) in kelvin, or None without a unit of energy."""
        return float(f"{1 / (self._boltzmann * beta):.12g}") if beta and self.energy else None

    def with_beta(self, table: str, keys: Mapping[str, Any]) -> dict[str, Any]:
        """Return a solver's keys with β = 1/(k_B T) in the place of `temperature`. Without a unit, k_B is 1.

        T = 0 is what a table without β has. Only Monte Carlo cannot do without one.
        """
        others = {key: value for key, value in keys.items() if key != "temperature"}
        if (given := keys.get("temperature")) is None:
            return others
        if keys.get("beta") is not None:
            raise InputError(f"[{table}] has both beta = {keys['beta']!r} and temperature = {given!r}. Remove one.")
        if given == 0 and given is not False and table != "qmc":
            return others
        return others | {"beta": 1 / (self._boltzmann * checks.number(f"{table}.temperature", given, above=0))}

    def slips(self, cell: Cell, phonon: float) -> list[str]:
        """Warn of sizes that suggest a wrong unit. The `phonon` is the highest."""
        sizes, hopping = [], float(np.abs(cell.hoppings).max())
        shortest = (self.lattice_constant or math.inf) * np.linalg.norm(cell.vectors, axis=1).min()
        if shortest < _SHORTEST_VECTOR * (1 - 1e-6):
            sizes.append(f"a lattice vector of {shortest:.3g} Å")
        if self.energy and hopping > _LARGEST_HOPPING * self.per_ev:
            sizes.append(f"a hopping of {hopping:.3g} {self.energy}")
        if self.energy and not _PHONONS[0] <= phonon / self.per_ev <= _PHONONS[1]:
            sizes.append(f"its highest phonon at {phonon:.3g} {self.energy}")
        hint = "Check that model.lattice_constant is in Å, and that all energies are in model.unit."
        return [_UNLIKELY(f"No solid has {' or '.join(sizes)}.", hint)] if sizes else []

    def mobility_fields(self, mobility: float, error: float) -> dict[str, Any]:
        """Return the fields of a result for a mobility in units of e·a²/ħ, also in cm²/Vs if the units allow it."""
        fields = {"mobility": float(mobility), "mobility_error": float(error)}
        if not (self.energy and self.lattice_constant):
            return fields
        factor = _SQUARE_CM * self.lattice_constant**2 / _HBAR
        return fields | {"mobility_cm2_per_vs": factor * mobility, "mobility_cm2_per_vs_error": factor * error}

    def resistivity_fields(self, cell: Cell, dc: float, error: float) -> dict[str, Any]:
        """Return the fields of a result for σ(0) of a site, with its inverse in Ω or µΩ cm if the units allow it."""
        dc, error = float(dc), float(error)
        resistivity, its_error = (1 / dc, error / dc / dc) if dc else (math.inf, 0.0)
        if error > _UNKNOWN * dc:
            resistivity = its_error = math.nan
        factors = {"resistivity": 1.0}
        if self.energy and self.lattice_constant and cell.dimensions > 1:
            ohm = _RESISTANCE * abs(float(np.linalg.det(cell.vectors))) / cell.size
            of_bulk = {"resistivity_microohm_cm": ohm * self.lattice_constant * _MICROOHM_CM}
            factors |= {"resistivity_ohm": ohm} if cell.dimensions == 2 else of_bulk
        fields = {"dc": dc, "dc_error": error}
        for name, factor in factors.items():
            fields |= {name: factor * resistivity, f"{name}_error": factor * its_error}
        return fields

    @property
    def momentum_scale(self) -> float:
        """The divisor of a momentum in radians for display, which gives it in Å⁻¹ or in units of π."""
        return self.lattice_constant or math.pi

    def momentum_label(self, symbol: str) -> str:
        return f"{symbol}  [Å⁻¹]" if self.lattice_constant else f"{symbol} / π"
