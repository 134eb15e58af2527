"""An approximate theory is held against Monte Carlo in imaginary time, where neither needs a continuation.

Each counts its energies from its own μ, since at one density the two have different ones.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..greens import uneven
from ..greens.frequencies import Complex
from ..observables import ImaginaryTimeGreen, SpectralFunction
from ..runtime import checks
from ..runtime.diagnostics import WarningKind
from ..runtime.errors import InputError, Lacking
from ..runtime.records import ENERGY, ROUGH, Array, Estimate, Quantity
from ..storage.results import Result
from ..workflow.loading import as_result, job_of
from . import imaginary, labels, off_axis
from .spectra import observables_of, spectra_of

if TYPE_CHECKING:
    import xarray

log = logging.getLogger(__name__)

_OTHER_STATE = WarningKind("The theory and Monte Carlo describe different states")
_HIGHEST = 10.0  # the last ω_n of a sum, over the span of the spectrum. The rest falls as 1/ω_n³.
_NODES = 1.12  # the ratio of the frequencies at which Σ is found; a spline gives it in between
_SAME_DENSITY = 0.005  # relative, beyond three errors, where only one of the two was given a density


@dataclass(frozen=True)
class Confrontation:
    """G(k,τ) and Σ(k,iω_n) of a theory and of Monte Carlo, at the momenta and the times of Monte Carlo."""

    spectrum: SpectralFunction  # of the theory
    density: float
    green: Array
    self_energy: Complex
    frequencies: Array
    exact: ImaginaryTimeGreen
    exact_self_energy: Estimate
    exact_local_self_energy: Estimate  # the mean over k
    warnings: list[str]

    def distances(self) -> dict[str, Quantity]:
        """Return the root mean squares of the differences in G and in Σ(iπT), and the difference of the mean Σ(iπT).

        Each error is the same measure of Monte Carlo's errors, which by the triangle inequality bounds its change.
        """
        energy = Quantity(None, unit=ENERGY, digits=ROUGH)
        lowest, local = np.s_[:, 0], self.self_energy.mean(axis=0)
        return {
            "green_distance": Quantity(None, digits=ROUGH).with_value(_distance(self.green, self.exact.values, ...)),
            "self_energy_distance": energy.with_value(_distance(self.self_energy, self.exact_self_energy, lowest)),
            "local_self_energy_distance": energy.with_value(_distance(local, self.exact_local_self_energy, 0)),
        }

    @property
    def note(self) -> str:
        own, exact = self.self_energy[:, 0].mean(), self.exact_local_self_energy
        sampled = Quantity(exact.mean[0].imag, (exact.error[0].imag,), digits=ROUGH).text()
        on_momenta = self.spectrum.hamiltonian_for("A comparison").spins * self.green[:, -1].mean()
        return (
            "The distances are root mean squares against Monte Carlo, of G(k,τ) and of Σ(k,iπT). The local one is that "
            f"of the mean Σ over k, whose imaginary part is {own.imag:.4g} here and {sampled} there. Noise alone gives "
            f"a distance of about its error, and the finite lattice is in no error. Each counts from its own μ: "
            f"{self.spectrum.mu:.4g} at n = {self.density:.4g} here, {self.exact.mu:.4g} at n = "
            f"{self.exact.density:.4g} there. On Monte Carlo's momenta alone the theory has n = {on_momenta:.4g}; any "
            "difference from its own n is an effect of the finite lattice, which shows in G."
        )


def _distance(values: Any, exact: Estimate, index: Any) -> Estimate:
    parts = values - exact.mean, exact.error, exact.trotter_error
    return Estimate(*(None if part is None else float(np.sqrt(np.mean(np.abs(part[index]) ** 2))) for part in parts))


def at_matsubara(spectrum: SpectralFunction, beta: float) -> tuple[Array, Complex, Complex]:
    """Return all ω_n that matter, and a theory's Σ and G at them as [k, n]. They do not depend on its η.

    Σ(ω + iη) continues exactly to any ω_n above η. Below 2η the spline extrapolates, since Σ is smooth there.
    """
    from scipy.interpolate import CubicSpline

    highest = _HIGHEST * np.ptp(spectrum.omega)
    frequencies = np.pi / beta * np.arange(1, max(beta * highest / np.pi, 2 * imaginary.FREQUENCIES), 2)
    lowest = max(frequencies[0], 2 * spectrum.self_energy_broadening)
    nodes = lowest * _NODES ** np.arange(np.log(frequencies[-1] / lowest) / np.log(_NODES) + 1)
    self_energy = CubicSpline(nodes, off_axis.self_energy_at(spectrum, 1j * nodes), axis=1)(frequencies)
    if (known := spectrum.matsubara_self_energy) is not None and spectrum.beta and np.isclose(spectrum.beta, beta):
        self_energy[:, : len(known)] = known
    green = off_axis.dyson_green(spectrum, 1j * frequencies, self_energy)
    if (rest := off_axis.beyond_dyson(spectrum)) is not None:
        of_rest = uneven.hilbert(spectrum.omega, rest, 1j * (nodes - spectrum.broadening))
        green += CubicSpline(nodes, of_rest, axis=1)(frequencies)
    return frequencies, self_energy, green


def in_imaginary_time(spectrum: SpectralFunction, frequencies: Array, green: Complex, tau: Array) -> Array:
    """Return G(k,τ) = −T Σ_n e^{−iω_nτ} G(k,iω_n). A pole at the first moment is summed exactly."""
    model = spectrum.hamiltonian_for("A comparison")
    poles = model.unit_cell.bands(spectrum.vectors).mean(axis=1) + spectrum.static_self_energy - spectrum.mu
    rest = green - 1 / (1j * frequencies - poles[:, None])
    return imaginary.free_green(poles, tau) - 2 / tau[-1] * (rest @ np.exp(-1j * np.outer(frequencies, tau))).real


def theory_of(result: Result) -> SpectralFunction | None:
    """Return the spectrum of a theory at a density, if the result has one."""
    return next((own for own in spectra_of(result).values() if own.is_approximate and own.mu is not None), None)


def has_green(result: Result) -> bool:
    return bool(observables_of(result, ImaginaryTimeGreen))


def _differences(approximate: Result, sampled: Result, spectrum: SpectralFunction) -> list[str]:
    """Name what the two were given differently. They agree if they have one density, or else one μ."""
    solver, exact, job = imaginary.green_of(sampled)
    own_job, found = job_of(approximate), []
    assert own_job is not None and spectrum.mu is not None
    if not np.isclose(spectrum.beta or np.inf, exact.beta):
        found.append(f"β = {spectrum.beta or np.inf:.4g} against {exact.beta:.4g}")
    given = own_job.settings[spectrum.origin.solver], job.settings[solver]
    own, other = approximate.parts()[spectrum.origin.solver].numbers(), sampled.parts()[solver].numbers()
    density = own["density"].value
    if all(settings.mu is not None for settings in given):
        is_same = np.isclose(spectrum.mu, exact.mu)
    elif all(settings.density is not None for settings in given):
        is_same = np.isclose(given[0].density, given[1].density)
    else:
        is_same = abs(density - exact.density) < 3 * sum(other["density"].errors) + _SAME_DENSITY * density
    if not is_same:
        found.append(
            f"n = {density:.4g} at μ = {spectrum.mu:.4g} against n = {exact.density:.4g} at μ = {exact.mu:.4g}"
        )
    return found


def confronted(approximate: Result, sampled: Result, count: int = 1) -> Confrontation:
    """Evaluate the theory of one result where the other has sampled, with up to `count` Matsubara frequencies."""
    if (whole := theory_of(approximate)) is None:
        raise Lacking("A comparison in imaginary time needs [theory] with a density or mu, beside [qmc].")
    _, exact, job = imaginary.green_of(sampled)
    cells = (model.unit_cell for model in (whole.hamiltonian_for("A comparison"), job.model.hamiltonian))
    if len({(cell.vectors, cell.size) for cell in cells}) > 1 or whole.origin.units.energy != job.model.units.energy:
        raise InputError("The theory and Monte Carlo have different lattices or units, so they cannot be compared.")
    spectrum, (lowest, found) = whole.at(exact.k), imaginary.estimates(sampled, count)
    frequencies, self_energy, green = at_matsubara(spectrum, exact.beta)
    warnings: list[str] = []
    if differences := _differences(approximate, sampled, spectrum):
        finding = f"The theory and Monte Carlo describe different states: {', and '.join(differences)}."
        warnings.append(_OTHER_STATE(finding, "Their distance holds that too. Give both the same."))
    return Confrontation(
        spectrum=spectrum,
        density=approximate.parts()[spectrum.origin.solver].numbers()["density"].value,
        green=in_imaginary_time(spectrum, frequencies, green, exact.tau),
        self_energy=self_energy[:, : len(lowest)],
        frequencies=lowest,
        exact=exact,
        exact_self_energy=found["self_energy"],
        exact_local_self_energy=found["local_self_energy"],
        warnings=warnings,
    )


def within(result: Result) -> dict[str, Confrontation]:
    """Return the comparison within one result under the name of its theory, or nothing. The result remembers it."""
    if "_confronted" not in (kept := vars(result)):
        kept["_confronted"] = {}
        if len(result.parts()) > 1 and has_green(result):
            with suppress(Lacking, np.linalg.LinAlgError), np.errstate(all="ignore"):
                found = confronted(result, result)
                kept["_confronted"] = {found.spectrum.origin.solver: found}
    return kept["_confronted"]


def against_monte_carlo(first: Any, second: Any = None, frequencies: int = imaginary.FREQUENCIES) -> "xarray.Dataset":
    """Hold a theory at a density against Monte Carlo, in G(k,τ) and in Σ(k,iω_n).

    It has the theory's `green` over (k, tau) and `self_energy` over (k, frequency), and Monte Carlo's as `exact_green`
    and `exact_self_energy`. The root mean squares of their differences are `green_distance`, and at iπT
    `self_energy_distance`. `local_self_energy_distance` is that of the means over k. All that Monte Carlo enters has a
    NAME_error and a NAME_trotter_error. Noise alone gives a distance of about its error.

    Each counts from its own μ, and the attributes have `mu`, `exact_mu`, `density` and `exact_density`. A warning says
    if they were given different temperatures, densities or μ. It takes the lowest `frequencies`, as `matsubara` does.

    `first` is a result with [theory] and [qmc], or else `second` has one of the two.
    """
    import xarray

    results = [as_result(source) for source in (first, first if second is None else second)]
    approximate, sampled = results if theory_of(results[0]) and has_green(results[1]) else results[::-1]
    found = confronted(approximate, sampled, checks.integer("frequencies", frequencies, 1))
    for warning in found.warnings:
        log.warning(warning)
    spectrum, exact, energy = found.spectrum, found.exact, labels.in_unit(found.spectrum)
    tau = "tau", exact.tau, {"long_name": "τ"} | labels.in_unit(spectrum, "1/{}")
    frequency = "frequency", found.frequencies, {"long_name": "ω_n"} | energy
    arrays = {
        "green": labels.over(spectrum, found.green, tau),
        "self_energy": labels.over(spectrum, found.self_energy, frequency).assign_attrs(energy),
        **labels.with_errors(spectrum, "exact_green", exact.values, tau),
        **labels.with_errors(spectrum, "exact_self_energy", found.exact_self_energy, frequency, energy),
    }
    for name, distance in found.distances().items():
        arrays |= labels.with_errors(spectrum, name, Estimate(*distance.parts), None, energy if distance.unit else {})
    state = {"density": found.density, "exact_mu": exact.mu, "exact_density": exact.density, "exact_beta": exact.beta}
    warnings = [*found.warnings, *sampled.parts()[imaginary.green_of(sampled)[0]].warnings]
    return xarray.Dataset(arrays, attrs=labels.attributes(spectrum, warnings) | state)
