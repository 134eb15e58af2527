"""The self-energy at Matsubara frequencies, straight from the samples of G(k,τ) and with no continuation:

G(k,iω_n) = −∫₀^β dτ e^{iω_n τ} G(k,τ),        Σ = iω_n + μ − ε_k − 1/G,        1/Z = 1 − Im Σ(iπT)/πT.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..greens.frequencies import Complex
from ..model import Hamiltonian
from ..model.phonons import slowest_phonon
from ..observables import ImaginaryTimeGreen, Origin, SpectralFunction
from ..runtime import checks
from ..runtime.diagnostics import WarningKind
from ..runtime.errors import Lacking
from ..runtime.records import EXPECTATION, Array, Estimate, Quantity
from ..storage.results import Result
from ..workflow.job import Job
from ..workflow.loading import as_result, job_of
from . import labels
from .spectra import observables_of

if TYPE_CHECKING:
    import xarray

log = logging.getLogger(__name__)

_HIGH_TEMPERATURE = WarningKind("πT is not well below the phonons")
_HIGHEST_TEMPERATURE = 0.5  # πT over the slowest phonon
FREQUENCIES = 32


def _transform(tau: Array, frequencies: Array, knows_ends: bool) -> Complex:
    """Return the matrix [τ, n] of ∫₀^β dτ e^{iω_n τ}, for a function with opposite values and slopes at 0 and β.

    If it `knows_ends`, a cubic spline has those slopes. Else a quintic one assumes nothing of them.
    """
    from scipy.interpolate import CubicSpline, make_interp_spline

    values = np.eye(len(tau))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    times = (tau[:-1, None] + tau[1] * (nodes + 1) / 2).ravel()
    waves = np.exp(1j * np.outer(times, frequencies)) * np.tile(weights, len(tau) - 1)[:, None] * tau[1] / 2
    if not knows_ends:
        return make_interp_spline(tau, values, min(5, len(tau) - 1 - len(tau) % 2))(times).T @ waves
    first, last = CubicSpline(tau, values)(tau[[0, -1]], 1)
    slope = (first - last) / 2
    return CubicSpline(tau, values, bc_type=((1, slope), (1, -slope)))(times).T @ waves


def free_green(poles: Array, tau: Array) -> Array:
    """Return G(τ) = e^{−τε}/(1 + e^{−βε}) as [pole, τ], where the last τ is β."""
    return np.exp(-np.outer(poles, tau) - np.logaddexp(0, -tau[-1] * poles)[:, None])


@dataclass(frozen=True)
class Transform:
    """Takes G(τ) to Σ. A pole at the first moment is subtracted first, so that the rest is smooth around β."""

    model: Hamiltonian
    function: ImaginaryTimeGreen
    frequencies: Array
    poles: Array

    def green(self, values: Any, knows_ends: bool) -> Complex:
        """Transform G from [sample, k, a, b, τ] to [sample, k, n, a, b]."""
        tau, unit = self.function.tau, np.eye(values.shape[2])
        free = free_green(self.poles, tau)
        rest = (values - unit[..., None] * free[:, None, None]) @ _transform(tau, self.frequencies, knows_ends)
        return unit / (1j * self.frequencies - self.poles[:, None])[..., None, None] - np.moveaxis(rest, -1, 2)

    def self_energy(self, green: Complex) -> Complex:
        """Return Σ as [sample, k, n], which with several orbitals is their mean."""
        inverse = np.einsum("...aa->...", np.linalg.inv(green)) / green.shape[-1]
        return 1j * self.frequencies + self.function.mu - self.model.dispersion()[:, None] - inverse

    def quantities(self, values: Any, knows_ends: bool) -> dict[str, Any]:
        """Return Σ, Z and 1/Z. At the Fermi surface, each k counts with the square of its weight within πT of μ."""
        green = self.green(values, knows_ends)
        self_energy = self.self_energy(green)
        mass = 1 - self_energy[..., 0].imag / self.frequencies[0]
        weights = np.einsum("kaa->k", green[0, :, 0]).imag ** 2
        at_fermi = mass @ weights / weights.sum()
        found = {"self_energy": self_energy, "weight": 1 / mass, "mass_enhancement": mass}
        found["local_self_energy"] = self_energy.mean(axis=1)
        return found | {"fermi_weight": 1 / at_fermi, "fermi_mass_enhancement": at_fermi}


def _by_parts(function: Callable[[Array], Any], values: Any) -> Any:
    """Apply a real function to the real and the imaginary part apart."""
    return function(values.real) + 1j * function(values.imag) if np.iscomplexobj(values) else function(values)


def green_of(result: Result) -> tuple[str, ImaginaryTimeGreen, Job]:
    """Return the solver that has G(k,τ), that function, and the job."""
    for solver, function in observables_of(result, ImaginaryTimeGreen).items():
        if len(function.tau) > 2 and (job := job_of(result)):
            return solver, function, job
    raise Lacking("A self-energy at Matsubara frequencies needs G(k,τ), from [qmc] with dynamic = true.")


def estimates(result: Result, count: int = 1) -> tuple[Array, dict[str, Estimate]]:
    """Return the first `count` frequencies ω_n = (2n + 1)πT, and Σ, Z and 1/Z with their errors.

    The Trotter error also holds that of the spline between the slices. Where the Trotter error is unknown, that of the
    spline is added to the statistical one.
    """
    solver, function, job = green_of(result)
    model, slices = job.model.hamiltonian, len(function.tau) - 1
    green = function.samples(model, job.settings[solver])
    frequencies = np.pi / function.beta * (2 * np.arange(min(count, max(slices // 4, 1))) + 1)
    transform, knows_ends = Transform(model, function, frequencies, green.first_moments), model.orbitals == 1
    found = moved = transform.quantities(green.values, knows_ends)
    other = transform.quantities(green.values[:1], not knows_ends)
    if green.trotter_shift is not None:
        moved = transform.quantities(green.values[:1] - green.trotter_shift, knows_ends)

    def with_errors(name: str, samples: Any) -> Estimate:
        noise = _by_parts(lambda part: green.estimate(part).error, samples)
        of_spline, of_step = (_by_parts(np.abs, changed[name][0] - samples[0]) for changed in (other, moved))
        if green.trotter_fraction is None:
            return Estimate(samples[0], noise + of_spline)
        return Estimate(samples[0], noise, of_spline + green.trotter_fraction * of_step)

    return frequencies, {name: with_errors(name, samples) for name, samples in found.items()}


def temperature_warnings(result: Result) -> list[str]:
    """Warn where the lowest Matsubara frequency is too high for Z to be the slope of Σ at μ."""
    _, function, job = green_of(result)
    model = job.model.hamiltonian
    ratio = np.pi / function.beta / slowest_phonon(model.oscillators)
    if ratio <= _HIGHEST_TEMPERATURE or not model.is_coupled:
        return []
    finding = (
        f"πT is not well below the phonons, but {ratio:.2g} times the slowest. So Z and the mass are means over their "
        "frequency, and not the slope at μ."
    )
    return [_HIGH_TEMPERATURE(finding, "Σ itself holds. For Z, lower the temperature.")]


def at_fermi_surface(result: Result) -> dict[str, dict[str, Quantity]]:
    """Return Z and 1/Z under the name of the solver that has G(k,τ), or nothing.

    Pictures ask often, so the result remembers them.
    """
    if "_at_fermi_surface" not in (kept := vars(result)):
        kept["_at_fermi_surface"] = {}
        with suppress(Lacking, np.linalg.LinAlgError), np.errstate(all="ignore"):
            found, declared = estimates(result)[1], Quantity(None, digits=EXPECTATION)
            numbers = {name: declared.with_value(found[f"fermi_{name}"]) for name in ("weight", "mass_enhancement")}
            kept["_at_fermi_surface"] = {green_of(result)[0]: numbers}
    return kept["_at_fermi_surface"]


def matsubara(result: Any, frequencies: int = FREQUENCIES) -> "xarray.Dataset":
    """Return Σ(k,iω_n), Z and the mass enhancement 1/Z from Monte Carlo, with no continuation.

    It has `self_energy` over (k, frequency), `weight` and `mass_enhancement` over k, and their means over the Fermi
    surface as `fermi_weight` and `fermi_mass_enhancement`. Each has a NAME_error from the jackknife, and a
    NAME_trotter_error from the time step, which is NaN with trotter = "off". Those of Σ are complex, with one error
    for each part. Re Σ holds Hartree's shift. Z needs πT well below the phonons, and a warning says
    if it is not.

    It takes the lowest `frequencies`, but no more than a quarter of the slices.

    The `result` is a `Result`, its file, or what a solver has returned.
    """
    import xarray

    whole = as_result(result)
    values, found = estimates(whole, checks.integer("frequencies", frequencies, 1))
    (solver, function, job), warnings = green_of(whole), temperature_warnings(whole)
    for warning in warnings:
        log.warning(warning)
    frame = SpectralFunction(  # it only lends its axes and attributes
        label="",
        origin=Origin(solver, whole.job, job.model, whole.parts()[solver].warnings, whole.complete),
        k=function.k,
        omega=values,
        a=values,
        mu=function.mu,
        beta=function.beta,
        filling=function.density / job.model.hamiltonian.spins,
    )
    energy, arrays = labels.in_unit(frame), dict[str, Any]()
    axis = "frequency", values, {"long_name": "ω_n"} | energy
    del found["local_self_energy"]
    for name, estimate in found.items():
        arrays |= labels.with_errors(frame, name, estimate, axis, energy if name == "self_energy" else {})
    return xarray.Dataset(arrays, attrs=labels.attributes(frame, warnings))
