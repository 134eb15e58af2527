"""T_c and the gap from the Eliashberg function α²F of a result, of a file or of two arrays."""

import logging
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..formats.alpha2f import checked_unit, in_mev, read_alpha2f
from ..model import Hamiltonian
from ..model.long_range import Forward, Froehlich
from ..model.phonons import zone_samples
from ..observables import EliashbergFunction
from ..runtime import checks
from ..runtime.diagnostics import WarningKind
from ..runtime.errors import InputError, Lacking
from ..runtime.records import Array
from ..storage.results import is_hdf5
from ..workflow.loading import as_result, job_of
from .gap_equations import FINE, ROUGH, GapEquations, Modes, Solution
from .spectra import observables_of

if TYPE_CHECKING:
    import xarray

log = logging.getLogger(__name__)

_FAINT = 1e-6  # of the largest α²F, below which a frequency has no weight
_CUTOFF = 10  # times the highest frequency that has weight
_NOTABLE = 0.01  # a share of λ or of the weight that is worth a warning
_MOST_NEGATIVE = 0.2  # of λ
_HIGH_END = 0.1  # of the largest α²F
_STRONGEST, _LARGEST_MU_STAR = 1e4, 1.0
_WIDE = 5  # ω_log, which the electrons' energies must exceed
_DOUBTFUL = WarningKind("This α²F is doubtful")
_NARROW = WarningKind("Eliashberg's isotropic equations do not hold here")


@dataclass(frozen=True)
class _Source:
    omega: Array
    values: Array
    unit: str | None = None
    lambda_error: float = 0.0
    warnings: list[str] = field(default_factory=list)
    attributes: dict[str, Any] = field(default_factory=dict)


def _couplings(omega: Array, values: Array) -> tuple[Array, Array]:
    """Return the positive frequencies in ascending order, and λ_j = 2α²F(Ω_j)ΔΩ/Ω_j of each.

    This is the trapezoidal rule. A grid that begins within a step above 0 has a whole first step, as in the programs
    that write the files.
    """
    order = np.argsort(omega)
    omega, values = omega[order], values[order]
    widths = np.gradient(omega)
    widths[-1] /= 2
    widths[0] = widths[0] / 2 + (min(omega[0], widths[0] / 2) if 0 < omega[0] < 1.01 * widths[0] else 0)
    positive = omega > 1e-9 * widths  # a grid through 0 may miss it by rounding
    return omega[positive], 2 * (values * widths)[positive] / omega[positive]


def _of_arrays(source: Any) -> _Source:
    try:
        omega, values = (np.asarray(part, float) for part in source)
    except (TypeError, ValueError):
        raise InputError("Give the α²F as a pair of arrays of numbers, (frequencies, α²F).") from None
    if omega.ndim != 1 or omega.shape != values.shape or len(omega) < 3:
        raise InputError(
            f"The frequencies and α²F have the shapes {omega.shape} and {values.shape}. Give two lists of one length, "
            "at least 3."
        )
    if not np.isfinite([omega, values]).all() or len(np.unique(omega)) < len(omega):
        raise InputError("The frequencies and α²F must be finite, and no frequency may come twice.")
    return _Source(omega, values)


def _of_file(path: Path, column: int | None, unit: str | None) -> _Source:
    omega, columns, own_unit, usual, other_name = read_alpha2f(path)
    if other_name and column is None:
        raise InputError(
            f"The heading of {path} names {other_name!r} and not α²F, which also has the coupling in it. If a column "
            "is α²F all the same, choose it, as with column=1."
        )
    if not (own_unit or unit):
        raise InputError(
            f'{path} does not tell the unit of its frequencies. Give it as unit="meV", "eV", "THz", "cm-1", "Ry", "Ha" '
            'or "K".'
        )
    if column is None and usual is None:
        lambdas = (f"{index}: {_couplings(omega, own)[1].sum():.3g}" for index, own in enumerate(columns, 1))
        raise InputError(
            f"{path} has {len(columns)} columns after its frequencies, as for several smearings. Choose one with "
            f"column=1 to {len(columns)}. Their λ are {', '.join(lambdas)}."
        )
    column = checks.integer("column", usual if column is None else column, 1, len(columns))
    values, warnings = columns[column - 1], list[str]()
    if (end := values[omega.argmax()]) > _HIGH_END * values.max() > 0:
        finding = f"This α²F is doubtful: it ends at {end:.2g}, so its highest phonons may be cut off."
        warnings.append(_DOUBTFUL(finding, "Is the file complete?"))
    return _Source(omega, values, own_unit, warnings=warnings, attributes={"file": str(path), "column": column})


def _of_narrow_bands(model: Hamiltonian, level: float, omega_log: float) -> list[str]:
    """The equations sum over a flat band. So it must reach far from μ, and so must the scattering."""
    cell, k = model.unit_cell, zone_samples(model.unit_cell)
    bands = cell.bands(k)
    depth = np.minimum(level - bands.min(axis=0), bands.max(axis=0) - level).max()
    reaches = {"the Fermi energy is": max(depth, 0.0)}
    if lengths := [branch.coupling_length for branch in model.oscillators if branch.g and isinstance(branch, Forward)]:
        transfers = np.eye(cell.dimensions)[:, None] * min(1 / (2 * max(lengths)), np.pi)
        reaches["forward scattering changes an energy by"] = np.abs(cell.bands(k + transfers) - bands).max()
    narrow = [f"{what} only {size / omega_log:.2g} ω_log" for what, size in reaches.items() if size < _WIDE * omega_log]
    finding = f"{_NARROW.words}: {' and '.join(narrow)}, where they need {_WIDE} or more."
    return [_NARROW(finding, "T_c and the gap are those of a wide, flat band with this α²F.")] if narrow else []


def _of_result(source: Any) -> _Source:
    result = as_result(source)
    found, job = observables_of(result, EliashbergFunction), job_of(result)
    if not (found and job):
        raise Lacking('This result has no α²F. That needs a finished [theory] at a density, with a method but "dmft".')
    solver, function = next(iter(found.items()))
    part: Any = result.parts()[solver]
    model = job.model.hamiltonian.infinite
    if any(branch.g and isinstance(branch, Froehlich) for branch in model.oscillators):
        raise Lacking(
            "Fröhlich's coupling has no isotropic T_c: its α²F grows without bound as theory.broadening shrinks, since "
            "it counts scattering by ever smaller angles. T_c needs the gap's dependence on k and Coulomb's repulsion."
        )
    warnings = list(part.warnings)
    if (modes := Modes(*_couplings(function.omega, function.values))).total > 0:
        warnings += _of_narrow_bands(model, part.bare_mu, modes.omega_log)
    error = sum(part.numbers()["eliashberg_lambda"].errors)
    return _Source(function.omega, function.values, job.model.unit, error, warnings, {"job": result.job})


def _source(source: Any, column: int | None, unit: str | None) -> _Source:
    if isinstance(source, str | os.PathLike) and not is_hdf5(Path(source)):
        found = _of_file(Path(source), column, unit)
    elif column is not None:
        raise checks.reject("column", column, "only a text file has columns; remove it")
    else:
        found = _of_arrays(source) if checks.is_list(source) else _of_result(source)
    if unit and found.unit not in (None, unit):
        raise checks.reject("unit", unit, f"these frequencies say that they are in {found.unit}; remove it")
    return replace(found, unit=found.unit or unit)


def _modes(source: _Source) -> tuple[Modes, list[str]]:
    """Return the modes of positive frequency, and a warning for each oddity of α²F."""
    omega, couplings = _couplings(source.omega, source.values)
    total, negative, findings = couplings.sum(), -couplings[couplings < 0].sum(), []
    if not total > 0:
        raise InputError("This α²F has no weight at positive frequencies, so nothing pairs the electrons.")
    if total > _STRONGEST:
        raise InputError(f"This α²F has λ = {total:.3g}, and the limit is {_STRONGEST:g}.")
    if negative > _NOTABLE * total:
        findings.append(f"its negative values lower λ = {total:.3g} by {negative:.2g}")
        if negative > _MOST_NEGATIVE * total:
            raise InputError(f"This is no α²F, since {findings[0]}.")
    if (unstable := np.abs(source.values[source.omega < 0]).sum() / np.abs(source.values).sum()) > _NOTABLE / 10:
        findings.append(f"{unstable:.1%} of it lies at negative frequencies, as of unstable modes, and is left out")
    if omega[0] < 1.01 * (omega[1:2] - omega[0]).sum() and couplings[0] > max(_NOTABLE * total, 1.2 * couplings[1]):
        findings.append("it does not vanish at Ω = 0, so λ and ω_log depend on its grid")
    modes = Modes(omega[couplings != 0], couplings[couplings != 0])
    return modes, [_DOUBTFUL(f"This α²F is doubtful: {finding}.") for finding in findings]


def _with_errors(equations: GapEquations, lambda_error: float) -> tuple[Solution, Array]:
    """The errors are the change from rougher sums, and the change from the error of λ."""
    modes, rough = equations.modes, replace(equations, accuracy=ROUGH)
    fine, other = equations.solve(), np.array(rough.solve())
    errors = np.abs(other - fine)
    if lambda_error:
        stronger = Modes(modes.omega, modes.couplings * (1 + lambda_error / modes.total))
        errors += np.abs(other - replace(rough, modes=stronger).solve())
    return fine, errors


def eliashberg(
    source: Any, mu_star: float = 0.1, cutoff: float | None = None, column: int | None = None, unit: str | None = None
) -> "xarray.Dataset":
    """Solve the isotropic Eliashberg equations for the `critical_temperature` and the `gap` at T = 0.

    The gap is the edge on the real axis that tunnelling sees, and `matsubara_gap` is Δ(iω → 0). Each of the three has
    a NAME_error. They come with `eliashberg_lambda` and `omega_log`, all in the unit of the frequencies. Where that is
    known, there are also `critical_temperature_kelvin`, `gap_kelvin`, `omega_log_kelvin` and `gap_mev`.

    - `source`: a result of [theory] at a density, or its file; a file of α²F from Quantum ESPRESSO or EPW, or a plain
      table; or a pair of arrays (frequencies, α²F).
    - `mu_star`: Coulomb's pseudopotential μ*, which acts up to the cutoff.
    - `cutoff`: in the unit of the frequencies. By default it is ten times the highest frequency that has weight.
    - `column`: of a file, counted from 1 after the frequencies. By default it is the total α²F, or EPW's first
      smearing. A file of lambda.x with several smearings needs it.
    - `unit`: of frequencies that do not tell it: "meV", "eV", "THz", "cm-1", "Ry", "Ha" or "K".
    """
    import xarray

    if checks.is_list(source) and checks.is_list(mu_star):
        raise InputError("Give the frequencies and α²F as one pair, with two brackets: eliashberg((omega, alpha2f)).")
    if checks.number("mu_star", mu_star, 0) > _LARGEST_MU_STAR:
        raise checks.reject("mu_star", mu_star, f"give at most {_LARGEST_MU_STAR:g}; 0.1 to 0.2 is usual")
    found = _source(source, column, None if unit is None else checked_unit(unit))
    modes, warnings = _modes(found)
    positive = found.values[found.omega > 0]
    highest = float(found.omega[found.omega > 0][positive > _FAINT * positive.max()].max())
    cutoff = _CUTOFF * highest if cutoff is None else checks.number("cutoff", cutoff, above=0)
    if cutoff < modes.omega_log:
        hint = f"that is below ω_log = {modes.omega_log:.3g}; give it in the unit of the frequencies"
        raise checks.reject("cutoff", cutoff, f"{hint}, {found.unit}" if found.unit else hint)
    solution, errors = _with_errors(GapEquations(modes, float(mu_star), cutoff, FINE), found.lambda_error)

    energies, units = solution._asdict() | {"omega_log": modes.omega_log}, {"units": found.unit} if found.unit else {}
    fields: dict[str, Any] = {name: ((), value, units) for name, value in energies.items()}
    fields["eliashberg_lambda"] = modes.total
    fields |= {f"{name}_error": ((), error, units) for name, error in zip(solution._fields, errors, strict=True)}
    if found.unit:
        mev, kelvin = in_mev(found.unit), in_mev(found.unit) / in_mev("K")
        for name in ("critical_temperature", "gap", "omega_log"):
            fields[f"{name}_kelvin"] = (), kelvin * energies[name], {"units": "K"}
        fields["gap_mev"] = (), mev * solution.gap, {"units": "meV"}
    warnings = [*found.warnings, *warnings]
    for warning in warnings:
        log.warning(warning)
    attributes = {"mu_star": mu_star, "cutoff": cutoff, **found.attributes, "warnings": "\n".join(warnings)}
    return xarray.Dataset(fields, attrs=attributes)
