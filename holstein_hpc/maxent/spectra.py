"""A(k,ω), the density of states and σ(ω), from a Monte Carlo result or from plain arrays."""

import logging
import math
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ..model import Holstein
from ..qmc.analysis import jackknife_samples
from ..qmc.result import QMCResult
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Alone, Comm, gathered
from ..runtime.session import Session
from .data import Data, shrunk_correlation
from .fitting import Spectrum, fit, fit_quality, grid, window_of
from .result import Array, Fit, MaxentResult, OpticalSpectrum
from .settings import MaxentSettings

log = logging.getLogger(__name__)

_SIGMA = "σ(ω)"
_NORM_TOLERANCE = 0.03  # well beyond what noise and a missing end of the data explain
UNTRUSTED = "The spectra rest on Monte Carlo data that carry a warning, and are no better than those."


def _stacked(fits: list[Fit]) -> Fit:
    rows: dict[str, Any] = {field.name: np.array([getattr(one, field.name) for one in fits]) for field in fields(Fit)}
    return replace(Fit(**rows), tau=fits[0].tau)


def _result(
    beta: float, settings: MaxentSettings, rows: list[str], found: dict[str, tuple[Array, Spectrum]]
) -> MaxentResult:
    parts: dict[str, Any] = {}
    if rows:
        spectra, (omega, dos) = [found[name][1] for name in rows], found[rows[0]]
        parts |= {"omega": omega, "dos": dos.values, "dos_error": dos.error, "dos_fit": dos.fit}
        parts |= {
            "a": np.array([one.values for one in spectra]),
            "a_error": np.array([one.error for one in spectra]),
        }
        parts["fit"] = _stacked([one.fit for one in spectra])
    if _SIGMA in found:
        omega, sigma = found[_SIGMA]
        parts["conductivity"] = OpticalSpectrum(omega, sigma.values, sigma.error, sigma.fit)
    failures: dict[str, list[str]] = {}
    for name, (_, spectrum) in found.items():
        for fault in spectrum.faults:
            failures.setdefault(fault, []).append(name)
    warnings = [
        f"Maximum entropy failed for {', '.join(names[:4])}{' and more' * (len(names) > 4)}: {fault}."
        for fault, names in failures.items()
    ]
    used = {key: value for key, value in asdict(settings).items() if value is not None}
    return MaxentResult(beta, used, warnings=warnings, **parts)


def _norm_warnings(data: Data, norm: float) -> list[str]:
    """∫A dω = G(0) + G(β), which is 1 for one orbital."""
    if data.bosonic:
        return []
    ends, noise = data.values[0] + data.values[-1], 4 * math.hypot(data.error[0], data.error[-1])
    whole = data.tau[0] == 0 and data.tau[-1] > data.beta * (1 - 1e-6)
    if whole and abs(norm - ends) > _NORM_TOLERANCE * ends + noise:
        return [
            f"The spectrum has the norm {norm:.3g}, far from G(0) + G(β) = {ends:.3g}. Check the window and the errors."
        ]
    if abs(norm - 1) <= _NORM_TOLERANCE + noise:
        return []
    cause = "That is right only for a sum over spins or orbitals."
    if not whole:
        cause = f"τ runs from {data.tau[0]:g} and ends at {data.tau[-1]:g}, while β = {data.beta:g}: check β and τ."
    return [f"The spectrum has the norm {norm:.3g}, far from 1. {cause}"]


def from_data(data: Data, settings: MaxentSettings) -> MaxentResult:
    if not isinstance(settings.first_moment, bool):
        data = replace(data, first_moment=settings.first_moment)
    elif settings.first_moment:
        raise checks.reject("maxent.first_moment", True, "a table does not tell its value; give it as a number")
    with threadpool_limits(1):
        omega = grid(window_of(data), data.beta, data.bosonic, settings)
        name = _SIGMA if data.bosonic else "the spectrum"
        spectrum = fit(data, omega, settings)
    result = _result(data.beta, settings, [] if data.bosonic else [name], {name: (omega, spectrum)})
    return replace(result, warnings=result.warnings + _norm_warnings(data, spectrum.fit.norm))


def solve(
    tau: ArrayLike,
    green: ArrayLike,
    error: ArrayLike,
    beta: float,
    *,
    conductivity: bool = False,
    **options: Any,
) -> MaxentResult:
    """A(ω) from G(τ) = ∫ dω A(ω) e^{−τω}/(1 + e^{−βω}) ≥ 0. The options are the keys of [maxent].

    With `conductivity`, σ(ω) from Λ(τ) = (1/π) ∫₀^∞ dω ω σ(ω) cosh(ω(β/2 − τ))/sinh(βω/2).
    """
    beta = checks.number("beta", beta, above=0)
    try:
        columns = np.array(np.broadcast_arrays(tau, green, error), float)
    except ValueError as cause:
        raise InputError("tau, green and error must be numbers of one length.") from cause
    if columns.ndim != 2 or columns.shape[1] < 3 or not np.isfinite(columns).all() or columns[2].min() <= 0:
        raise InputError("tau, green and error need three or more finite numbers each, and positive errors.")
    if columns[0].min() < 0 or columns[0].max() > beta * (1 + 1e-9) or columns[1].sum() <= 0:
        raise InputError(f"tau must lie between 0 and beta = {beta:g}, and green must be positive: change its sign.")
    times, values, errors = columns[:, np.argsort(columns[0])]
    result = from_data(Data(beta, times, values, errors, conductivity), MaxentSettings(**options))
    for warning in result.warnings:
        log.warning(warning)
    return result


def _window(model: Holstein, qmc: QMCResult) -> tuple[float, float]:
    """Four standard deviations around the first moments, with room for the Fermi level and phonon sidebands."""
    density = 0.5 if _half_filled(model, qmc) else float(np.clip(qmc.density.mean, 0, 1))
    vibration = model.polaron_energy * model.omega0 / math.tanh(qmc.tau[-1] * model.omega0 / 2)
    spread = math.sqrt(vibration + 4 * model.polaron_energy**2 * density * (1 - density))
    reach = 3.5 * spread + 2 * model.omega0 * min(model.g, 1) + 3 / qmc.tau[-1]
    centres = model.first_moment(density, qmc.mu)
    return min(centres.min() - reach, -reach / 2), max(centres.max() + reach, reach / 2)


def _data(qmc: QMCResult, values: Array, step: float, unit: float = 1.0, **known: Any) -> Data:
    """From jackknife samples [sample, τ] of a function whose natural size is `unit`."""
    beta = float(qmc.tau[-1])
    tau, error = qmc.tau[: values.shape[1]], np.sqrt(len(values) - 2) * values[1:].std(axis=0)
    if error.max() < 1e-9 * unit:  # free electrons: what is left is the error of putting a pole on the grid
        error = np.abs(values[0]) * (step * np.minimum(tau, beta - tau)) ** 2 / 8 + 1e-6 * unit
        return Data(beta, tau, values[0], error, correlation=np.eye(len(tau)), **known)
    floor = 1e-4 * error.max() + 1e-9 * unit
    return Data(beta, tau, values[0], np.hypot(error, floor), correlation=shrunk_correlation(values[1:]), **known)


def _half_filled(model: Holstein, qmc: QMCResult) -> bool:
    """Whether particle–hole symmetry holds: A(k,ω) = A(k + π, −ω)."""
    return model.sites % 2 == 0 and abs(qmc.mu + model.polaron_energy) < 1e-12 * model.energy_scale


def _with_density_of_states(result: MaxentResult, model: Holstein, qmc: QMCResult, local: Data) -> MaxentResult:
    """The average of A(k,ω) over k. A fit to the local G(τ) alone would ring between the band's levels."""
    assert result.a is not None and result.a_error is not None and result.omega is not None and result.fit
    a, error, omega = result.a, result.a_error, result.omega
    if _half_filled(model, qmc) and np.allclose(omega, -omega[::-1], rtol=0, atol=1e-6 * (omega[1] - omega[0])):
        partner = model.site_index(model.coordinates() + model.sites // 2)
        a, error = (a + a[partner, ::-1]) / 2, (error + error[partner, ::-1]) / 2
    dos, alpha = a.mean(axis=0), float(np.median(result.fit.alpha))
    quality = fit_quality(local, omega, dos * (omega[1] - omega[0]), alpha, bool(result.fit.converged.all()))
    return replace(result, a=a, a_error=error, dos=dos, dos_error=error.mean(axis=0), dos_fit=quality)


def calculate(model: Holstein, qmc: QMCResult, settings: MaxentSettings, session: Session) -> MaxentResult:
    """Collective."""
    if not isinstance(settings.first_moment, bool):
        raise checks.reject("maxent.first_moment", settings.first_moment, "for a QMC result, give true or false")
    if qmc.green is None and qmc.current_correlation is None:
        raise InputError("This QMC result has no G(k,τ) to continue. Run it with qmc.dynamic = true.")
    beta, (low, high) = float(qmc.tau[-1]), _window(model, qmc)
    tasks: dict[str, tuple[Array, Array, dict[str, Any]]] = {}
    rows: list[str] = []
    samples = jackknife_samples(model, qmc)
    if qmc.green is not None:
        omega, moments = (
            grid((low, high), beta, False, settings),
            model.first_moment(qmc.density.mean, qmc.mu),
        )
        for k in np.minimum(np.arange(model.volume), model.opposite_momenta()):
            rows.append(f"k index {k}")
            tasks[rows[-1]] = omega, samples["green"][:, k], {"norm": 1.0, "first_moment": moments[k]}
        local = _data(qmc, samples["local_green"], omega[1] - omega[0], norm=1.0, first_moment=moments.mean())
    if qmc.current_correlation is not None:
        half = samples["current_correlation"][:, : (len(qmc.tau) + 1) // 2]  # the rest is its mirror image
        tasks[_SIGMA] = (
            grid((0, 0.8 * (high - low)), beta, True, settings),
            half,
            {"bosonic": True, "unit": model.energy_scale**2},
        )
    comm, alone, mine = session.comm, Alone(), {}
    with threadpool_limits(1), session.phase(f"Maximum entropy: {len(tasks)} spectra", len(tasks)):
        for name, (omega, sums, known) in list(tasks.items())[comm.rank :: comm.size]:
            mine[name] = omega, fit(_data(qmc, sums, omega[1] - omega[0], **known), omega, settings)
            session.advance(1, alone)
            if session.save_due(alone):
                session.stop_if_asked()
    found = {name: spectrum for share in gathered(comm, mine) for name, spectrum in share.items()}
    result = _result(beta, settings, rows, {name: found[name] for name in tasks})
    if rows:
        result = _with_density_of_states(result, model, qmc, local)
    return replace(result, warnings=[*result.warnings, UNTRUSTED]) if qmc.warnings else result


def from_qmc(model: Holstein, qmc: QMCResult, *, comm: Comm = None, **options: Any) -> MaxentResult:
    """Every spectrum that a Monte Carlo result allows. The options are the keys of [maxent]. Collective."""
    result = calculate(model, qmc, MaxentSettings(**options), Session(comm))
    for warning in result.warnings:
        log.warning(warning)
    return result
