"""What belongs to one site, as labelled arrays: the density of states, and the spectrum of an oscillator."""

from typing import TYPE_CHECKING, Any

from ..observables import DensityOfStates, LocalResponse
from ..runtime.errors import Lacking
from ..storage.results import Result
from ..workflow.loading import as_result
from ..workflow.solvers import SOLVERS
from . import labels
from .spectra import chosen, observables_of, spectra_of

if TYPE_CHECKING:
    import xarray

LOCAL_RESPONSE = 'response = true in [theory], with method = "dmft" and a density or mu'


def densities_of_states(result: Result) -> dict[str, DensityOfStates]:
    """Return by solver the stored density of states, or else the mean of a spectral function that covers the zone."""
    stored = {SOLVERS[name].source or name: dos for name, dos in observables_of(result, DensityOfStates).items()}
    return stored | {
        solver: DensityOfStates(own.label, own.omega, own.k_weights @ own.a, 0 * own.omega, own.mu)
        for solver, own in spectra_of(result).items()
        if own.k_weights is not None and solver not in stored
    }


def density_of_states(result: Any, solver: str | None = None) -> "xarray.DataArray":
    """Return the density of states of one spin and one site over omega. That of DMFT at a density has no η.

    The `result` is a `Result`, its file, or what a solver has returned. `solver` chooses among its spectra.
    """
    import xarray

    whole = as_result(result)
    spectrum = chosen(whole, solver)
    if (found := densities_of_states(whole).get(spectrum.origin.solver)) is None:
        raise Lacking('A density of states needs [maxent], "dmft" at a density, or spectra at every k.')
    attrs = labels.attributes(spectrum, []) | {"long_name": "density of states"} | labels.in_unit(spectrum, "1/{}")
    return labels.with_resolution(
        spectrum, xarray.DataArray(found.values, [labels.omega_axis(spectrum)], None, "dos", attrs)
    )


def local_response(result: Any) -> "xarray.Dataset":
    """Return the spectral function `phonon` of one oscillator over omega, and its `displacement_distribution`.

    The `displacement` is X = b† + b. They come from DMFT at a density, with response = true.

    The `result` is a `Result`, its file, or what a solver has returned.
    """
    import xarray

    whole = as_result(result)
    for solver, found in observables_of(whole, LocalResponse).items():
        spectrum = chosen(whole, solver)
        arrays = {
            "phonon": ("omega", found.phonon, {"long_name": "B(ω)"} | labels.in_unit(spectrum, "1/{}")),
            "displacement_distribution": ("displacement", found.displacement_distribution, {"long_name": "P(X)"}),
        }
        axes = {
            "omega": ("omega", found.omega, {"long_name": "ω"} | labels.in_unit(spectrum)),
            "displacement": ("displacement", found.displacement, {"long_name": "X"}),
        }
        return xarray.Dataset(arrays, axes, labels.attributes(spectrum, []))
    raise Lacking(f"This result has no spectrum of one oscillator. That needs {LOCAL_RESPONSE}.")
