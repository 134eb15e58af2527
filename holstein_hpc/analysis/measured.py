"""A measured cut: an intensity over momentum and energy, from an array or a file, with its axes in Å⁻¹ and eV."""

import io
import logging
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.records import Array
from . import intensity_tables
from .intensity_tables import Axis, Table

if TYPE_CHECKING:
    import xarray

log = logging.getLogger(__name__)

_ANGLE = re.compile(r"\b(alpha|beta|theta|phi|psi|chi|xi|delta|angle|deg|degrees?)\b|°|[θφ]")
_ENERGY = re.compile(r"\b(m?ev|energy|energies|omega|e|eb|ef|be|binding)\b|ω")
_MOMENTUM = re.compile(r"\b(k|kx|ky|kz|kp|kpar|momentum|momenta|wavevector)\b|å|angstrom|1/a\b|\ba\^?-1")
_PER_ANGSTROM = {r"nm": 0.1, r"å|angstrom|1/a\b|\ba\^?-1": 1.0}
_OF_ANALYSERS = ("kx", "ky", "kz", "kp")  # ERLabPy and PyARPES have these in Å⁻¹
_KINETIC = 3.0  # eV; the energies of a cut come nearer than that to the Fermi level


def _words(axis: Axis) -> str:
    return axis.label.lower().replace("_", " ")


def _energies(axis: Axis, unit: str | None, source: object) -> Array:
    """From the Fermi level, so that occupied states lie below 0."""
    stated = re.search(r"\b(m?ev)\b", unit.lower() if unit else _words(axis))
    if not stated:
        raise InputError(
            f'{source}: its energies {axis.label!r} have no unit. Give it with --unit, or unit="eV" or "meV".'
        )
    values = axis.values * (1e-3 if stated[1] == "mev" else 1)
    if values.min() > _KINETIC and "binding" not in _words(axis):
        raise InputError(
            f"{source}: its energies begin at {values.min():.4g} eV, so they are kinetic ones. "
            "Count them from the Fermi level."
        )
    if re.search(r"\b(binding|eb|be)\b", _words(axis)) and values.mean() > 0:
        log.info("%s: took its binding energies as lying below the Fermi level.", source)
        return -values
    return values


def _momenta(axis: Axis, unit: str | None, source: object) -> Array:
    words = _words(axis)
    if factors := [factor for pattern, factor in _PER_ANGSTROM.items() if re.search(pattern, words)]:
        return axis.values * factors[0]
    if re.search(r"π|\bpi\b|\brad|r\.?l\.?u", words) or not (unit or words.strip() in _OF_ANALYSERS):
        raise InputError(
            f"{source}: its momenta {axis.label!r} are not said to be in Å⁻¹. Convert them, or if they have no unit, "
            "give that of the energies with --unit, which takes them as Å⁻¹."
        )
    return axis.values


def _energy_first(table: Table, rows: str | None, source: object) -> bool:
    for axis in table.axes:
        if _ANGLE.search(_words(axis)) and not _MOMENTUM.search(_words(axis)):
            raise InputError(f"{source}: its axis {axis.label!r} is an angle. Convert it to momentum first.")
    if rows is not None:
        return checks.choice("rows", rows, "energy", "momentum") == "energy"
    votes = [bool(_ENERGY.search(_words(axis))) - bool(_MOMENTUM.search(_words(axis))) for axis in table.axes]
    if votes[0] == votes[1]:
        names = " and ".join(repr(axis.label) for axis in table.axes)
        raise InputError(
            f"{source}: its axes {names} do not tell which is the energy. Say what runs down the rows, with --rows "
            'energy or --rows momentum, or rows="energy".'
        )
    return votes[0] > votes[1]


def _of_array(array: Any, source: object) -> Table:
    import xarray

    if isinstance(array, xarray.Dataset):
        maps = [name for name, one in array.data_vars.items() if one.squeeze().ndim > 1]
        if len(maps) != 1 and "spectrum" not in maps:
            raise InputError(f"{source} has {len(maps)} intensities, {maps}. Keep one.")
        array = array["spectrum" if "spectrum" in maps else maps[0]]
    array = array.squeeze()
    if array.ndim != 2:
        raise InputError(
            f"{source} has the axes {list(array.dims)}, but a cut has a momentum and an energy. Select one."
        )
    axes = []
    for name in array.dims:
        if name not in array.coords:
            raise InputError(f"{source}: its axis {name!r} has no values.")
        own = array.coords.get(f"{name}_per_angstrom", array[name])
        axes.append(Axis(f"{name} {own.attrs.get('units', own.attrs.get('unit', ''))}".strip(), np.asarray(own, float)))
    return Table(np.asarray(array, float), (axes[0], axes[1]))


def _of_file(path: Path) -> Table:
    import xarray

    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if not data.startswith((b"\x89HDF", b"CDF")):
        return intensity_tables.read(path)
    try:
        dataset = xarray.load_dataset(io.BytesIO(data), engine="scipy" if data.startswith(b"CDF") else "h5netcdf")
    except (OSError, ValueError, KeyError, IndexError, TypeError) as error:
        raise InputError(f"{path} is damaged, or is not a NetCDF file: {str(error).splitlines()[0]}") from error
    return _of_array(dataset, path)


def is_measured(source: Any) -> bool:
    """Whether it is an array, or a file that is none of our results."""
    import h5py

    if not isinstance(source, str | os.PathLike):
        return hasattr(source, "dims")
    if not Path(source).is_file():
        return False
    try:
        with h5py.File(source, "r", locking=False) as file:
            return "format_version" not in file.attrs
    except OSError:
        return Path(source).suffix != ".h5"


def read_cut(source: Any, rows: str | None = None, unit: str | None = None) -> "xarray.DataArray":
    """A measured intensity over (k, omega), in Å⁻¹ and in eV from the Fermi level.

    The `source` is an xarray object, a NetCDF file, a table from a spreadsheet, or Igor's text. The names of its axes
    tell them apart, as `eV` and `kx` or `kp` do in ERLabPy and PyARPES. If they do not, `rows` says what runs along the
    first axis, "energy" or "momentum". `unit` is that of its energies, "eV" or "meV", and takes momenta without a unit
    as Å⁻¹.
    """
    import xarray

    is_file = isinstance(source, str | os.PathLike)
    if not (is_file or hasattr(source, "dims")):
        raise InputError(f"A {type(source).__name__} is no measured cut. Give an xarray array, or the name of a file.")
    name = source if is_file else "This array"
    table = _of_file(Path(source)) if is_file else _of_array(source, name)
    unit = unit and checks.choice("unit", unit, "ev", "mev")
    if _energy_first(table, rows, name):
        table = Table(table.values.T, (table.axes[1], table.axes[0]))
    k, omega = _momenta(table.axes[0], unit, name), _energies(table.axes[1], unit, name)
    for values, what in ((k, "momenta"), (omega, "energies")):
        if not np.isfinite(values).all() or len(np.unique(values)) < max(len(values), 2):
            raise InputError(f"{name}: its {what} are missing in places, or repeat.")
    coordinates = {"k": ("k", k, {"units": "Å⁻¹"}), "omega": ("omega", omega, {"units": "eV", "long_name": "ω − μ"})}
    return xarray.DataArray(table.values, coordinates, ("k", "omega"), "intensity").sortby(["k", "omega"])
