"""Spectra as labelled arrays. xarray is imported only here, and only when it is used."""

import logging
import tomllib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.units import Units
from ..runtime import checks
from ..runtime.errors import InputError
from ..workflow.job import flatten
from ..workflow.loading import as_result
from . import comparison, peaks, spectra
from .spectra import Spectrum

if TYPE_CHECKING:
    import xarray

log = logging.getLogger(__name__)

_RESOLUTION = 0.05  # by default, in units of the model's energy scale


def _units(found: Spectrum) -> Units:
    return found.model.units if found.model else Units()


def _in_unit(found: Spectrum, pattern: str = "{}") -> dict[str, Any]:
    """The attribute that xarray puts on an axis."""
    return {"units": pattern.format(unit)} if (unit := _units(found).energy) else {}


def _scaled(found: Spectrum, given: float | None, default: float) -> float:
    return default * (found.model.energy_scale if found.model else 1) if given is None else given


def _attributes(found: Spectrum, doubts: list[str]) -> dict[str, Any]:
    """Plain numbers and text, which any file format takes."""
    model = flatten(tomllib.loads(found.result.job).get("model", {}))
    if found.model:
        model |= {"lattice": found.model.lattice_name, "g": found.model.g}
    model.pop("cell.bonds", None)  # the job has them
    plain = {key: value if type(value) in (int, float, str) else str(value) for key, value in model.items()}
    warnings = [
        *doubts,
        *found.warnings,
        *(() if found.result.complete else ["The run is unfinished."]),
    ]
    known = {
        "solver": found.solver,
        "approximation": found.label if found.is_approximate else None,
        "beta": found.beta,
        "temperature_kelvin": _units(found).kelvin(found.beta),
        "mu": found.mu,
        "job": found.result.job,
        "warnings": "\n".join(warnings),
    }
    return plain | {name: value for name, value in known.items() if value is not None}


def _labelled(found: Spectrum, values: Any, name: str, doubts: tuple[str, ...] = (), **more: Any) -> "xarray.DataArray":
    """Over k, and over omega too if the values have that axis."""
    import xarray

    from .indexes import momentum_coordinates

    k, coordinates = np.round(found.k / np.pi, 13) * np.pi + 0, dict[Any, Any]()  # so that equal components are equal
    if values.ndim > 1:
        zero = "μ" if found.mu is not None else "the zero of H"
        coordinates["omega"] = (
            "omega",
            found.omega,
            {"long_name": "ω − μ" if zero == "μ" else "ω", "measured_from": zero} | _in_unit(found),
        )
    array = xarray.DataArray(
        values, coordinates, ("k", "omega")[: values.ndim], name, _attributes(found, list(doubts)) | more
    )
    if k.ndim == 1:
        order = np.argsort(k, kind="stable")
        array, k = array[order], k[order]
    array, constant = array.assign_coords(momentum_coordinates(k)), _units(found).lattice_constant
    for axis in ["k"] if k.ndim == 1 else ["kx", "ky", "kz"][: k.shape[1]]:
        if constant:
            array.coords[f"{axis}_per_angstrom"] = (
                "k",
                array[axis].values / constant,
                {"long_name": axis, "units": "Å⁻¹"},
            )
    return array


def spectrum(result: Any, solver: str | None = None, part: str = "total") -> "xarray.DataArray":
    """A(k,ω) over (k, omega). With `part="removal"` or `"addition"` it is only the occupied or the empty part.

    k is in radians, and in two or three dimensions it has the levels kx, ky and kz. For Monte Carlo ω is measured from
    μ. The attributes hold the model and any warnings.
    """
    found, part = spectra.chosen(as_result(result), solver), checks.choice("part", part, "total", "removal", "addition")
    removal = 0 * found.a if found.removal is None else found.removal
    values = {"total": found.a, "removal": removal, "addition": found.a - removal}[part]
    return _labelled(found, values, "A", long_name="A(k,ω)", part=part, **_in_unit(found, "1/{}"))


def self_energy(result: Any, broadening: float | None = None, solver: str | None = None) -> "xarray.DataArray":
    """Σ(k,z) = z − ε_k − 1/G(k,z) at z = ω + i·broadening, over (k, omega). For Monte Carlo, ε_k − μ stands for ε_k.

    The broadening is 0.1 t by default, and for an approximate theory its own.

    ED and the polaron take G from their Chebyshev moments. Maximum entropy gives only an envelope, and says so. With
    several orbitals, it is the difference between the inverses of the bare and of the full mean G.
    """
    found = spectra.chosen(as_result(result), solver)
    broadening = spectra.usual_broadening(found) if broadening is None else broadening
    values, doubts = spectra.self_energy(found, broadening)
    for doubt in doubts:
        log.warning(doubt)
    return _labelled(
        found, values, "self_energy", tuple(doubts), long_name="Σ(k,ω)", broadening=broadening, **_in_unit(found)
    )


def photoemission(
    result: Any, energy_resolution: float | None = None, momentum_resolution: float = 0.0, solver: str | None = None
) -> "xarray.DataArray":
    """I(k,ω) = f(ω) A(k,ω) as an instrument sees it, over (k, omega). In ED, f·A is A⁻.

    The resolutions are the full widths of Gaussians at half maximum, in the job's unit of energy and in radians. They
    add to the width that the spectrum already has. That in energy is 0.05 t by default.
    """
    found = spectra.chosen(as_result(result), solver)
    energy_resolution = _scaled(found, energy_resolution, _RESOLUTION)
    signal = spectra.photoemission(found, energy_resolution, momentum_resolution)
    resolutions: dict[str, Any] = {"energy_resolution": energy_resolution, "momentum_resolution": momentum_resolution}
    return _labelled(found, signal, "intensity", (), long_name="I(k,ω)", **resolutions, **_in_unit(found, "1/{}"))


def dispersion(result: Any, solver: str | None = None, peak: str = "auto") -> "xarray.Dataset":
    """The `energy`, the full `width` and the `weight` Z of one peak at each k, and the `gap` with its `gap_error`.

    The gap is NaN unless it clearly exceeds what the few momenta give a metal, and that is its error. The weight is NaN
    where a peak may hold its sidebands, as every peak from maximum entropy does.

    `peak` is "strongest", or "nearest" to the Fermi level, which for an empty lattice is the lowest. By default it is
    the lowest for one cold polaron, and else the strongest. A width includes the resolution of the spectrum.
    """
    import xarray

    found = spectra.chosen(as_result(result), solver)
    columns, gap, doubts = peaks.dispersion(found, peak)
    for doubt in doubts:
        log.warning(doubt)
    names = ("energy", "width", "weight")
    arrays = {
        name: _labelled(found, column, name)
        .drop_attrs(deep=False)
        .assign_attrs({} if name == "weight" else _in_unit(found))
        for name, column in zip(names, columns.T, strict=True)
    }
    gaps = {"gap": ((), gap.size, _in_unit(found)), "gap_error": ((), gap.error, _in_unit(found))}
    return xarray.Dataset({**arrays, **gaps}, attrs=_attributes(found, doubts))


def compare(
    first: Any, second: Any = None, resolution: float | None = None, solvers: Sequence[str | None] = (None, None)
) -> "xarray.DataArray":
    """The misplaced weight ∫|ΔA|dω between two spectra, over their common k. It lies between 0 and 2.

    `first` and `second` are results. One that holds two spectra is enough, and among more `solvers` names the two.
    Each spectrum trades its own kernel for a Gaussian whose standard deviation is the `resolution`, by default 0.1 t.
    If either is not that sharp, both get a wider one, and the attribute `resolution` has it. ω counts from the μ of
    each if both have one, and else from the zero of H.
    """
    results = [as_result(first), as_result(first if second is None else second)]
    if second is None and not any(solvers):
        solvers = list(spectra.spectra_of(results[0]))
        if len(solvers) != 2:
            raise InputError(f"This result has {len(solvers)} spectra. Give a second result, or name two solvers.")
    one, other = (spectra.chosen(result, solver) for result, solver in zip(results, solvers, strict=True))
    found = comparison.compared(one, other, resolution)
    for doubt in found.doubts:
        log.warning(doubt)
    more: dict[str, Any] = {"long_name": "∫|ΔA|dω", "resolution": found.resolution, "against": other.label}
    return _labelled(found.first, found.misplaced, "misplaced_weight", (*found.doubts, *other.warnings), **more)
