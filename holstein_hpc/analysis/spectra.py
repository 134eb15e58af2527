"""Finding the observables of a result by their type, and the self-energy that follows from a spectral function."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..greens import uneven
from ..greens.dyson import inverse_bare_green
from ..greens.frequencies import Complex
from ..greens.kpm import moments_needed
from ..observables import Origin, Profile, SolverResult, SpectralFunction
from ..runtime import advice, checks
from ..runtime.diagnostics import WarningKind
from ..runtime.errors import InputError, Lacking
from ..storage.results import Result
from ..workflow.loading import job_of
from ..workflow.solvers import SOLVERS

Kind = TypeVar("Kind")

BROADENING = 0.1  # by default, in units of the model's energy scale
FULL_WIDTH = float(np.sqrt(8 * np.log(2)))  # of a Gaussian, over its standard deviation
_ENVELOPE, _FEW_MOMENTS = WarningKind("only an envelope"), WarningKind("The moments are too few")
_NO_MOMENTS, _BLURRED = WarningKind("This file has no moments"), WarningKind("This self-energy is blurred")


def source_of(result: Result, solver: str) -> SolverResult | None:
    """Return the part of a result that this solver continues, if it is a continuation."""
    return result.parts().get(SOLVERS[solver].source or "")


def _contents(result: Result) -> list[tuple[str, object]]:
    return [(name, item) for name, part in result.parts().items() for item in part.contents(source_of(result, name))]


def observables_of(result: Result, kind: type[Kind]) -> dict[str, Kind]:
    """Return the observables of one type, by solver."""
    return {solver: item for solver, item in _contents(result) if isinstance(item, kind)}


def profiles_of(result: Result, name: str) -> dict[str, Profile]:
    """Return the profiles of one name, by solver."""
    return {solver: item for solver, item in _contents(result) if isinstance(item, Profile) and item.name == name}


def spectra_of(result: Result) -> dict[str, SpectralFunction]:
    """Return the spectral functions by solver. A continuation goes by the name of what it continues."""
    job, found = job_of(result), {}
    model, settings = (job.model, job.settings) if job else (None, {})
    for name, part in result.parts().items():
        if spectrum := part.spectrum(model.hamiltonian if model else None, settings.get(name), source_of(result, name)):
            origin = Origin(SOLVERS[name].source or name, result.job, model, part.warnings, result.complete)
            found[origin.solver] = replace(spectrum, origin=origin)
    return found


def chosen(result: Result, solver: str | None) -> SpectralFunction:
    """Return the spectral function of the solver that the user names, or the only one that there is."""
    found = spectra_of(result)
    if not found and not result.complete:
        raise Lacking("This result has no A(k,ω) yet, since its run is unfinished. Run the job again to resume.")
    if not found:
        raise Lacking(
            "This result has no A(k,ω). That needs ed.moments, polaron.moments, mps.resolution, [theory], or [qmc] "
            "with [maxent]."
        )
    if solver is None and len(found) > 1:
        raise InputError(
            f"This result has the spectra of {' and '.join(found)}. Choose one, as in solver={next(iter(found))!r}."
        )
    solver = (solver in SOLVERS and SOLVERS[solver].source) or solver or next(iter(found))
    return found[checks.choice("solver", solver, *found)]


def least_broadening(spectrum: SpectralFunction) -> float:
    """Return the smallest broadening for which its Chebyshev moments are enough, or 0 if it has none."""
    return 1.01 * spectrum.expansion(1e-9).least_broadening if spectrum.expansion else 0.0


def usual_broadening(spectrum: SpectralFunction) -> float:
    return spectrum.broadening or BROADENING * spectrum.energy_scale


def self_energy_broadening(spectrum: SpectralFunction) -> float:
    """Return the distance from the real axis at which Σ is given by default."""
    return usual_broadening(spectrum) if spectrum.self_energy is None else spectrum.self_energy_broadening


def _broadened(spectrum: SpectralFunction, self_energy: Complex, broadening: float) -> Complex:
    """Move a known Σ(ω + iη) further from the real axis, which convolves it with a Lorentzian."""
    if (more := checks.number("broadening", broadening, 0) - spectrum.self_energy_broadening) < -1e-9 * broadening:
        raise checks.reject("broadening", broadening, f"give at least theory.broadening, {spectrum.broadening:g}")
    if more <= 1e-9 * broadening:
        return self_energy
    static = self_energy[:, [0, -1]].mean(axis=1, keepdims=True).real
    return static + uneven.under_lorentzian(spectrum.omega, self_energy - static, more)


def _blurred_bare_green(spectrum: SpectralFunction, z: Complex) -> Complex:
    """Return G₀ as [k, z] under the Gaussians of the spectrum, of which that in k lies along the first vector.

    Under a Gaussian σ in ω, 1/(z − ε) becomes −i√π w((z − ε)/√2σ)/√2σ, with Faddeeva's function w.
    """
    import scipy.special

    cell, k = spectrum.hamiltonian_for("A self-energy").unit_cell, spectrum.vectors
    offsets, weights = np.polynomial.hermite_e.hermegauss(61)
    along, width = cell.reciprocal[0] / np.linalg.norm(cell.reciprocal[0]), np.sqrt(2) * spectrum.resolution
    green = np.zeros((len(k), len(z)), complex)
    for offset, weight in zip(offsets, weights / weights.sum(), strict=True):
        bands = cell.bands(k + offset * spectrum.momentum_resolution * along)
        green += weight * scipy.special.wofz((z - bands[:, :, None]) / width).mean(axis=1)
    return -1j * np.sqrt(np.pi) / width * green


def self_energy(spectrum: SpectralFunction, broadening: float) -> tuple[Complex, list[str]]:
    """Return Σ = G₀⁻¹ − G⁻¹ from Dyson's equation as [k, ω] at z = ω + i·broadening, and any warnings about it."""
    model = spectrum.hamiltonian_for("A self-energy")
    if spectrum.self_energy is not None:
        return _broadened(spectrum, spectrum.self_energy, broadening), []
    z = spectrum.omega + 1j * checks.number("broadening", broadening, above=0)
    inverse_bare = inverse_bare_green(model, spectrum.vectors, z + (spectrum.mu or 0))
    if spectrum.expansion:
        expansion, warnings = spectrum.expansion(broadening), list[str]()
        if broadening < expansion.least_broadening:
            count = advice.round_up(moments_needed(expansion.half_width, broadening))
            finding = (
                f"The moments are too few for a broadening of {broadening:g}, so this self-energy has false ripples. "
                f"Use one of {1.01 * expansion.least_broadening:.3g}."
            )
            warnings.append(
                _FEW_MOMENTS(finding, advice.change("Or raise", f"{spectrum.origin.solver}.moments", count))
            )
        return inverse_bare - expansion.inverse_green(z), warnings
    green = uneven.hilbert(spectrum.omega, spectrum.a / (spectrum.a @ spectrum.widths)[:, None], z)
    if spectrum.resolution:
        finding = (
            f"This self-energy is blurred by the resolution of the spectrum, {spectrum.resolution:g} in ω and "
            f"{spectrum.momentum_resolution:.2g} in k. It is the difference from free electrons under the same blur."
        )
        return 1 / _blurred_bare_green(spectrum, z) - 1 / green, [_BLURRED(finding)]
    if spectrum.is_envelope:
        warning = _ENVELOPE(
            "Maximum entropy gives only the envelope of A, so this self-energy is only an envelope too.",
            "For Z and the mass, use analysis.matsubara.",
        )
    else:
        finding = "This file has no moments, so its self-energy also holds the width of its peaks."
        warning = _NO_MOMENTS(finding, "Run the job again.")
    return inverse_bare - 1 / green, [warning]
