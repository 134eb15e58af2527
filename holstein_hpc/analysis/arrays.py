"""The public functions of the analysis, which return labelled arrays. xarray is imported only when it is used."""

import logging
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..formats import cuts as measured
from ..observables import SpectralFunction
from ..runtime.diagnostics import WarningKind
from ..runtime.errors import InputError
from ..workflow.loading import as_result
from . import comparison, fermi, instrument, lorentzians, peaks, slices, spectra
from .labels import attributes, in_unit, is_ours, labelled

if TYPE_CHECKING:
    import xarray

log = logging.getLogger(__name__)

_RESOLUTION = 0.05  # by default, in units of the model's energy scale
_INTERPOLATED, _UNRESOLVED = WarningKind("This cut is interpolated"), WarningKind("are narrower than the step in k")


def _energy_resolution(spectrum: SpectralFunction, given: float | None) -> float:
    return _RESOLUTION * spectrum.energy_scale if given is None else given


def _log(warnings: Sequence[str]) -> None:
    for warning in warnings:
        log.warning(warning)


def spectrum(
    result: Any,
    solver: str | None = None,
    part: str = "total",
    reference: str | None = None,
    align_twists: bool = False,
) -> "xarray.DataArray":
    """Return the spectral function A(k,ω) over (k, omega).

    With `part="removal"` or `"addition"` it is only the occupied or the empty part.

    k is in radians, and in two or three dimensions it has the levels kx, ky and kz. The attributes hold the model and
    any warnings. For Monte Carlo and a theory at a density, ω is measured from μ. `reference="fermi"` measures it from
    the Fermi level for the other solvers too, and with `align_twists` from that of each twist.

    The `result` is a `Result`, its file, or what a solver has returned. `solver` chooses among its spectra.
    """
    found = fermi.referred(spectra.chosen(as_result(result), solver), reference, align_twists)
    return labelled(found, found.part(part), "A", long_name="A(k,ω)", part=part, **in_unit(found, "1/{}"))


def self_energy(
    result: Any,
    broadening: float | None = None,
    solver: str | None = None,
    reference: str | None = None,
    hartree: bool = True,
) -> "xarray.DataArray":
    """Return the self-energy Σ(k,z) = z − ε_k − 1/G(k,z) at z = ω + i·broadening, over (k, omega).

    For Monte Carlo, ε_k − μ stands for ε_k.
    The `broadening` is 0.1 t by default, and for an approximate theory its own, which is 0 for DMFT at a density.
    `reference` is that of `spectrum`. Re Σ holds Hartree's shift, unless `hartree` is False.

    ED and the polaron take G from their Chebyshev moments. Maximum entropy gives only an envelope, and says so. With
    several orbitals, it is the difference between the inverses of the bare and of the full mean G.

    The `result` is a `Result`, its file, or what a solver has returned. `solver` chooses among its spectra.
    """
    found = fermi.referred(spectra.chosen(as_result(result), solver), reference)
    broadening = spectra.self_energy_broadening(found) if broadening is None else broadening
    values, warnings = spectra.self_energy(found, broadening)
    values = values if hartree else values - found.hartree_shift
    _log(warnings)
    return labelled(found, values, "self_energy", warnings, long_name="Σ(k,ω)", broadening=broadening, **in_unit(found))


def photoemission(
    result: Any,
    energy_resolution: float | None = None,
    momentum_resolution: float = 0.0,
    solver: str | None = None,
    reference: str | None = None,
) -> "xarray.DataArray":
    """Return I(k,ω) = f(ω) A(k,ω) as an instrument sees it, over (k, omega). In ED, f·A is A⁻.

    `energy_resolution` and `momentum_resolution` are the full widths of Gaussians at half maximum, in the job's unit of
    energy and in radians. They add to the width that the spectrum already has. The first is 0.05 t by default.
    The attributes `total_energy_resolution` and `total_momentum_resolution` have the sums.
    `reference` is that of `spectrum`.

    The `result` is a `Result`, its file, or what a solver has returned. `solver` chooses among its spectra.
    """
    found = fermi.referred(spectra.chosen(as_result(result), solver), reference)
    energy_resolution = _energy_resolution(found, energy_resolution)
    signal = instrument.photoemission(found, energy_resolution, momentum_resolution)
    resolutions: dict[str, Any] = {"energy_resolution": energy_resolution, "momentum_resolution": momentum_resolution}
    resolutions |= instrument.total_resolution(found, energy_resolution, momentum_resolution).attributes()
    return labelled(found, signal, "intensity", (), long_name="I(k,ω)", **resolutions, **in_unit(found, "1/{}"))


def dispersion(
    result: Any, solver: str | None = None, peak: str = "auto", reference: str | None = None
) -> "xarray.Dataset":
    """Find the `energy`, the full `width` and the `weight` Z of a peak at each k, and the `gap` with `gap_error`.

    The gap is NaN unless it clearly exceeds what the few momenta give a metal, and that is its error. The weight is NaN
    where a peak may hold its sidebands, as every peak from maximum entropy does.

    `peak` is "strongest"; or "nearest" to the Fermi level, which for an empty lattice is the lowest; or "band", which
    follows the highest peak from k to k. By default it is the lowest for one polaron at T = 0, and else the band.
    A width includes the resolution of the spectrum. `reference` is that of `spectrum`.

    The `result` is a `Result`, its file, or what a solver has returned. `solver` chooses among its spectra.
    """
    import xarray

    found = fermi.referred(spectra.chosen(as_result(result), solver), reference)
    columns, gap, warnings = peaks.dispersion(found, peak)
    _log(warnings)
    names = ("energy", "width", "weight")
    arrays = {
        name: labelled(found, column, name)
        .drop_attrs(deep=False)
        .assign_attrs({} if name == "weight" else in_unit(found))
        for name, column in zip(names, columns.T, strict=True)
    }
    gaps = {"gap": ((), gap.size, in_unit(found)), "gap_error": ((), gap.error, in_unit(found))}
    return xarray.Dataset({**arrays, **gaps}, attrs=attributes(found, warnings))


def compare(
    first: Any,
    second: Any = None,
    resolution: float | None = None,
    solvers: Sequence[str | None] = (None, None),
    line: Sequence[Any] | None = None,
    energy_resolution: float | None = None,
    momentum_resolution: float = 0.0,
) -> "xarray.DataArray":
    """Return the L1 distance ∫|ΔA|dω of two spectral functions at their common k. It lies between 0 and 2.

    It is twice the weight that has moved.

    `first` and `second` are results. One that holds two spectra is enough, and among more `solvers` names the two.
    Each spectrum trades its own kernel for a Gaussian whose standard deviation is the `resolution`, by default 0.1 t.
    If either is not that sharp, both get a wider one, and the attribute `resolution` has it. ω counts from the μ of
    each if both have one, and else from the zero of H.

    Either may be a measured cut, as `read_cut` takes it. Its k is the distance along the `line`, which has two ends as
    in `cut`. The calculation then gives f·A under the instrument's `energy_resolution` and `momentum_resolution`, as in
    `photoemission`. Both are scaled to a mean weight of 1.
    """
    if measured.is_measured(first) or measured.is_measured(second):
        data, calculation = (first, second) if measured.is_measured(first) else (second, first)
        found = fermi.from_fermi_level(spectra.chosen(as_result(calculation), solvers[0] or solvers[1]))
        intensity, width = measured.read_cut(data), _energy_resolution(found, energy_resolution)
        apart = abs(intensity - instrument.as_measured(found, intensity, line, width, momentum_resolution)).fillna(0)
        distance = apart.integrate("omega") / intensity.fillna(0).integrate("omega").mean()
        total = instrument.total_resolution(found, width, momentum_resolution).attributes()
        return distance.rename("l1_distance").assign_attrs(attributes(found, []) | total, energy_resolution=width)
    results = [as_result(first), as_result(first if second is None else second)]
    if second is None and not any(solvers):
        solvers = list(spectra.spectra_of(results[0]))
        if len(solvers) != 2:
            raise InputError(f"This result has {len(solvers)} spectra. Give a second result, or name two solvers.")
    own, other = (spectra.chosen(result, solver) for result, solver in zip(results, solvers, strict=True))
    both = comparison.compared(own, other, resolution)
    _log(both.warnings)
    more: dict[str, Any] = {"long_name": "∫|ΔA|dω", "resolution": both.resolution, "against": other.label}
    return labelled(both.first, both.distance, "l1_distance", (*both.warnings, *other.origin.warnings), **more)


def cut(
    result: Any,
    start: Any,
    end: Any,
    solver: str | None = None,
    part: str = "total",
    reference: str | None = None,
    align_twists: bool = False,
    interpolate: bool = False,
    points: int = slices.POINTS,
) -> "xarray.DataArray":
    """Return A(k,ω) along the line from `start` to `end`. Its k is the distance from the start, in radians.

    The ends are names of points, numbers along x, or vectors, in units of π. An approximate theory gives that many
    `points` exactly. Any other solver gives those of its momenta that lie on the line, or with `interpolate` the
    `points` between its neighbours. The attribute `momenta` says which. `solver`, `part`, `reference` and
    `align_twists` are those of `spectrum`. The coordinate `bare_band` has the band that comes nearest to ω = 0.

    The `result` is a `Result`, its file, or what a solver has returned.
    """
    whole = fermi.referred(spectra.chosen(as_result(result), solver), reference, align_twists)
    found = slices.on_line(whole, slices.ends_of(whole, start, end), points, interpolate)
    how = "exact" if whole.elsewhere else "interpolated" if interpolate else "those computed on the line"
    finding = "This cut is interpolated between computed momenta, so a peak fades where it should move."
    warnings = [_INTERPOLATED(finding)] if how == "interpolated" else []
    _log(warnings)
    more = {"long_name": "A(k,ω)", "part": part, "momenta": how} | in_unit(found, "1/{}")
    array = labelled(found, found.part(part), "A", warnings, **more)
    bands = found.hamiltonian_for("A cut").unit_cell.bands(found.vectors) - (found.mu or 0)
    nearest = 0 if found.mu is None else np.abs(bands + found.hartree_shift).min(axis=0).argmin()
    return array.assign_coords(bare_band=("k", bands[:, nearest], in_unit(found)))


def constant_energy(
    result: Any, energy: float = 0.0, energy_resolution: float | None = None, solver: str | None = None
) -> "xarray.DataArray":
    """Return A(k,ω) over the zone at one `energy` from the Fermi level. At 0 that is the Fermi surface.

    Without electrons the energy counts from the zero of H. `energy_resolution` is the full width of a Gaussian, by
    default about 0.1 t. An approximate theory gives a fine grid, in three dimensions in the plane of the first two
    reciprocal vectors. With a long-range coupling and a small Fermi surface, that grid spans only its own momenta.

    The `result` is a `Result`, its file, or what a solver has returned. `solver` chooses among its spectra.
    """
    found, values = slices.at_energy(spectra.chosen(as_result(result), solver), energy, energy_resolution)
    return labelled(found, values, "A", long_name="A(k,ω)", energy=energy, **in_unit(found, "1/{}"))


def _bare_band(intensity: "xarray.DataArray", given: Any) -> Any:
    """Return the bare energy at each k of an intensity: what the user gives, or else what a cut brings."""
    if given is None:
        return intensity.coords["bare_band"].values if "bare_band" in intensity.coords else None
    values = np.asarray(given(intensity.k.values) if callable(given) else given, float)
    if values.shape != intensity.k.shape or not np.ptp(values) > 0:
        raise InputError(f"bare_band needs a finite energy for each of the {intensity.k.size} momenta, not all equal.")
    return values


def momentum_fits(
    intensity: Any, bare_band: Callable[[Any], Any] | Any = None, hartree: bool = True
) -> "xarray.Dataset":
    """Fit a Lorentzian in k on a constant at each energy, for a `momentum`, full `width` and `height` with errors.

    The `intensity` is a `cut`, or anything that `read_cut` takes. An energy with no clear peak in the cut has NaN.
    Several peaks are fitted together, and the highest counts. Each NAME_error follows from the scatter about the fit.

    `bare_band` has the bare energy at each k on the scale of ω, or is a function that gives it. A `cut` brings its own.
    With one, the result also has the complex `self_energy`, from a Lorentzian in ε_k: its centre is ω − Re Σ, and its
    half width −Im Σ. That holds for any curvature, where Σ does not depend on k. A theory's own η is taken off, but any
    other resolution stays in Im Σ. With `hartree=False`, Re Σ is without Hartree's shift.
    """
    import xarray

    array = intensity if is_ours(intensity) else measured.read_cut(intensity)
    if set(array.dims) != {"k", "omega"} or "kx" in array.coords:
        raise InputError("momentum_fits needs an intensity along one line in k, and over omega. Take it with `cut`.")
    if array.k.size < lorentzians.FEWEST_POINTS:
        raise InputError(f"A Lorentzian needs {lorentzians.FEWEST_POINTS} momenta, and this cut has {array.k.size}.")
    rows, band = array.transpose("omega", "k").values, _bare_band(array, bare_band)
    in_k, units = lorentzians.fitted(array.k.values, rows), {"units": array.k.attrs.get("units", "")}
    fields: dict[str, Any] = {}
    for end, (centre, half, height) in (("", in_k.values.T), ("_error", in_k.errors.T)):
        fields |= {f"momentum{end}": ("omega", centre, units), f"width{end}": ("omega", 2 * half, units)}
        fields[f"height{end}"] = ("omega", height)
    if band is not None and np.ptp(band) > 0:
        in_band = lorentzians.fitted_in_band(array.k.values, band, rows, in_k.values[:, 0])
        (centre, half, _), (of_centre, of_half, _) = in_band.values.T, in_band.errors.T
        real = array.omega.values - centre - (0 if hartree else array.attrs.get("hartree", 0))
        units = {key: value for key, value in array.omega.attrs.items() if key == "units"}
        fields["self_energy"] = "omega", real - 1j * (half - array.attrs.get("eta", 0)), units
        fields["self_energy_error"] = "omega", of_centre + 1j * of_half, units
    warnings = [text for text in array.attrs.get("warnings", "").split("\n") if text]
    if narrow := np.count_nonzero(4 * in_k.values[:, 1] < np.abs(np.diff(array.k)).min()):
        warnings.append(
            _UNRESOLVED(f"The peaks at {narrow} energies are narrower than the step in k, by half or more.")
        )
        log.warning(warnings[-1])
    attributes = {key: value for key, value in array.attrs.items() if key not in ("units", "long_name")}
    return xarray.Dataset(fields, {"omega": array.omega}, attributes | {"warnings": "\n".join(warnings)})
