"""Values as xarray's arrays, with their axes, units and origin. xarray is imported only when it is used."""

import tomllib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..observables import SpectralFunction
from ..runtime.records import Array, Estimate
from ..workflow.job import flatten

if TYPE_CHECKING:
    import xarray

Axis = tuple[str, Array, dict[str, Any]]  # its name, its values and its attributes


def in_unit(spectrum: SpectralFunction, pattern: str = "{}") -> dict[str, Any]:
    """Return the attribute from which xarray labels an axis."""
    return {"units": pattern.format(unit)} if (unit := spectrum.origin.units.energy) else {}


def attributes(spectrum: SpectralFunction, warnings: Sequence[str]) -> dict[str, Any]:
    """Return the model, the state and all warnings as plain numbers and text, which any file format takes."""
    origin = spectrum.origin
    model = flatten(tomllib.loads(origin.job).get("model", {}))
    if origin.model:
        model |= {"lattice": origin.model.lattice_name, "g": origin.model.g}
    if "wannier" in model:  # there are thousands of bonds, and the job has them too
        del model["cell.bonds"]
    if "dimensions" in model:  # SciPy's writer of NetCDF has an attribute of that name
        model["lattice_dimensions"] = model.pop("dimensions")
    plain = {key: value if type(value) in (int, float, str) else str(value) for key, value in model.items()}
    warnings = [*warnings, *origin.warnings, *(() if origin.is_complete else ["The run is unfinished."])]
    known = {
        "solver": origin.solver,
        "approximation": spectrum.label if spectrum.is_approximate else None,
        "beta": spectrum.beta,
        "temperature_kelvin": spectrum.origin.units.kelvin(spectrum.beta),
        "mu": spectrum.mu,
        "hartree": spectrum.hartree_shift,
        "eta": spectrum.broadening or None,
        "job": origin.job,
        "warnings": "\n".join(warnings),
    }
    return plain | {name: value for name, value in known.items() if value is not None}


def over(spectrum: SpectralFunction, values: Any, axis: Axis | None) -> "xarray.DataArray":
    """Label values over the momenta of a spectrum, and over a second axis if they have one."""
    import xarray

    from .indexes import momentum_coordinates

    if not np.ndim(values):
        return xarray.DataArray(values)
    along = spectrum.k if spectrum.distances is None else spectrum.distances
    k = np.round(along / np.pi, 13) * np.pi + 0  # so that equal components are equal
    coordinates = {axis[0]: axis} if axis and values.ndim > 1 else {}
    array = xarray.DataArray(values, coordinates, ("k", *coordinates))
    if k.ndim == 1:
        order = np.argsort(k, kind="stable")
        array, k = array[order], k[order]
    array, constant = array.assign_coords(momentum_coordinates(k)), spectrum.origin.units.lattice_constant
    for name in ["k"] if k.ndim == 1 else ["kx", "ky", "kz"][: k.shape[1]]:
        if constant:
            array.coords[f"{name}_per_angstrom"] = (
                "k",
                array[name].values / constant,
                {"long_name": name, "units": "Å⁻¹"},
            )
    return array


def omega_axis(spectrum: SpectralFunction) -> Axis:
    zero = "μ" if spectrum.mu is not None else "the zero of H"
    names = {"long_name": "ω − μ" if zero == "μ" else "ω", "measured_from": zero}
    return "omega", spectrum.omega, names | in_unit(spectrum)


def with_resolution(spectrum: SpectralFunction, array: "xarray.DataArray") -> "xarray.DataArray":
    """Put the resolution of an impurity solver beside ω."""
    if spectrum.self_energy_resolution is None or "omega" not in array.dims:
        return array
    attrs = {"long_name": "resolution of Σ, as a standard deviation"} | in_unit(spectrum)
    return array.assign_coords(resolution=("omega", spectrum.self_energy_resolution, attrs))


def labelled(
    spectrum: SpectralFunction, values: Any, name: str, warnings: Sequence[str] = (), **more: Any
) -> "xarray.DataArray":
    """Label values over k, and over omega too if they have that axis."""
    array = with_resolution(spectrum, over(spectrum, values, omega_axis(spectrum)))
    return array.rename(name).assign_attrs(attributes(spectrum, warnings) | more)


def with_errors(
    spectrum: SpectralFunction, name: str, estimate: Estimate, axis: Axis | None, attrs: dict[str, Any] | None = None
) -> dict[str, "xarray.DataArray"]:
    """Return the arrays NAME, NAME_error and NAME_trotter_error. The last is NaN if it is unknown."""
    of_step = np.nan * estimate.error if estimate.trotter_error is None else estimate.trotter_error
    parts = {"": estimate.mean, "_error": estimate.error, "_trotter_error": of_step}
    return {name + end: over(spectrum, part, axis).assign_attrs(attrs or {}) for end, part in parts.items()}


def is_ours(array: Any) -> bool:
    """Tell whether this is an array whose axes are named k and omega."""
    return {"k", "omega"} <= set(getattr(array, "dims", ())) and not hasattr(array, "data_vars")
