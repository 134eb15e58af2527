"""The analytic continuation of one function of τ: its grid, its default model, the fit, and its error band."""

import math
from dataclasses import asdict, dataclass, fields, replace

import numpy as np
from threadpoolctl import threadpool_limits

from ..observables import Conductivity, Fit
from ..runtime import advice, checks
from ..runtime.diagnostics import WarningKind, plain
from ..runtime.records import Array
from .data import Data
from .entropy import Inversion, Solution, best_fit
from .result import MaxentResult
from .settings import MaxentSettings

SIGMA = "σ(ω)"
_UNCONVERGED = WarningKind("the iteration did not converge")
_MISSED = WarningKind("missed by far more than their errors")
_PILED_UP = WarningKind("weight piles up at the edge")
_WRONG_NORM = WarningKind("The spectrum has the norm")
_NORM_TOLERANCE = 0.03  # well beyond what noise and a missing end of the data explain
_POOR_FIT = 6.0  # χ² per point. Error bars that are too small by a factor of 2 give 4.
_SURVEY_POINTS = 160
_WIDER = 1.15  # the width of the Gaussian default model, over that of the first fit
_FLOOR = 0.05  # the share of the Gaussian in a default model from a theory
_LOW_FEATURE = 3.0  # the factor by which a default model is raised or lowered below ω = T
# σ(0) is what Λ(τ) tells least. So beside the two usual ones, it gets defaults that rise and that fall below T.
_DEFAULT_MODELS = ("gaussian", "flat", "peak", "dip")


@dataclass(frozen=True)
class Continuation:
    """One spectrum on its grid, with its error band and with what went wrong in its fit."""

    omega: Array
    values: Array
    default: Array
    error: Array
    fit: Fit
    faults: list[tuple[WarningKind, str]]


def _survey(data: Data, omega: Array, default: Array) -> Solution:
    """Make a quick fit, to see where the weight lies."""
    whitened = data.whitened(np.column_stack([data.values, data.kernel(omega)]))
    inversion = Inversion(whitened[:, 1:], whitened[:, :1].T, default * data.rough_norm / default.sum())
    return best_fit(inversion, "auto", data.correlation is not None)


def _window_of(data: Data) -> tuple[float, float]:
    """Find the window of frequencies by a survey that reaches far beyond the energy at which the data decay."""
    ends = np.minimum(data.tau, data.beta - data.tau)
    decayed = data.values < 0.7 * np.where(data.tau < data.beta / 2, data.values[0], data.values[-1]) - 3 * data.error
    scale = max(0.36 / ends[decayed].min() if decayed.any() and ends[decayed].min() > 0 else 0, 2 / data.beta)
    spacing = np.linspace(0 if data.bosonic else -1, 1, _SURVEY_POINTS + 1) * np.arcsinh(12 * scale * data.beta)
    edges = np.sinh(spacing) / data.beta
    omega = (edges[1:] + edges[:-1]) / 2
    weights = _survey(data, omega, np.diff(edges) * np.exp(-np.abs(omega) / scale / 1.5)).weights[0]
    low, high = np.interp([0.004, 0.996], np.cumsum(weights) / weights.sum(), edges[1:])
    margin = 0.3 * (high - low) + 1 / data.beta
    return 0.0 if data.bosonic else low - margin, high + margin


def grid(window: tuple[float, float], beta: float, bosonic: bool, settings: MaxentSettings) -> Array:
    """Return a uniform grid that resolves the temperature. The user's window is that of A; σ takes only its top."""
    low = window[0] if settings.omega_min is None or bosonic else settings.omega_min
    high = window[1] if settings.omega_max is None else settings.omega_max
    if not low < high:
        key = "omega_min" if settings.omega_max is None else "omega_max"
        raise checks.reject(f"maxent.{key}", getattr(settings, key), f"that leaves the empty window {low:g}…{high:g}")
    points = settings.points or int(np.clip(3 * beta * (high - low), 400, 4000)) + 1
    return (np.arange(points) + 0.5) * high / points if bosonic else np.linspace(low, high, points)


def _default_model(data: Data, omega: Array, kind: str) -> Array:
    """The model is flat, or a Gaussian a little wider than the spectrum. It may have a "peak" or "dip" below T.

    Where a theory's spectrum is expected, the Gaussian is only a floor, on which the data can add what that lacks.
    """
    default = np.ones(len(omega))
    if kind != "flat":
        coarse = omega[:: max(len(omega) // _SURVEY_POINTS, 1)]
        weights = _survey(data, coarse, np.ones(len(coarse))).weights[0] + 1e-300
        centre = float(np.average(coarse, weights=weights)) if data.first_moment is None else data.first_moment
        width = _WIDER * np.sqrt(np.average((coarse - centre) ** 2, weights=weights)) + omega[1] - omega[0]
        default = np.exp(-(((omega - centre) / width) ** 2) / 2) + 1e-5
    default *= {"peak": _LOW_FEATURE, "dip": 1 / _LOW_FEATURE}.get(kind, 1.0) ** np.exp(-((data.beta * omega) ** 2) / 2)
    if data.expected is not None:
        default = _FLOOR * default / default.sum() + (1 - _FLOOR) * data.expected * (omega[1] - omega[0])
    return default * data.rough_norm / default.sum()


def _wider(data: Data, omega: Array) -> str:
    """Return the hint to widen the window, which is the same for all spectra on one grid."""
    width = omega[-1] - omega[0]
    ends = {"maxent.omega_max": max(omega[-1] + width, data.window[1])}
    if not data.bosonic:
        ends["maxent.omega_min"] = min(omega[0] - width, data.window[0])
    return advice.rerun({key: f"{value:.3g}" for key, value in ends.items()}, afresh=data.is_table)


def _faults(data: Data, omega: Array, weights: Array, chi2: float, converged: bool) -> list[tuple[WarningKind, str]]:
    rim = max(len(weights) // 100, 1)
    at_rim = weights[-rim:].sum() + (0 if data.bosonic else weights[:rim].sum())
    faults = []
    if not converged:
        faults.append((_UNCONVERGED, "the iteration did not converge"))
    if not chi2 < _POOR_FIT:
        faults.append((_MISSED, "the data are missed by far more than their errors; check them, β and the window"))
    if at_rim > 0.01 * weights.sum():
        faults.append((_PILED_UP, f"weight piles up at the edge of the window; widen it ({_wider(data, omega)})"))
    return faults


def fit_quality(data: Data, omega: Array, weights: Array, alpha: float, converged: bool) -> Fit:
    misses = data.kernel(omega) @ weights - data.values
    return Fit(
        tau=data.tau,
        residuals=misses / data.error,
        chi2=float((data.whitened(misses[:, None]) ** 2).mean()),
        alpha=alpha,
        norm=float(weights.sum()),
        first_moment=float(weights @ omega / max(weights.sum(), 1e-300)),
        exact_first_moment=np.nan if data.first_moment is None else data.first_moment,
        converged=converged,
    )


def _least_error(data: Data, omega: Array, values: Array) -> Array:
    """Return the error that the point τ = β/2 leaves at low frequencies, where the entropy would hide it.

    Its kernel K takes the mean of the spectrum within a few T of ω = 0. A constant σ gives Λ(β/2) = πσ/β², and a
    constant A gives G(β/2) = πA/β (Trivedi and Randeria, arXiv:cond-mat/9411121). So that mean has the
    error δ/∫K dω, and a peak above it has the relative error δ/G(β/2). Here δ is the error of that point, or what the
    fit misses it by if that is more.
    """
    middle, halfway = np.argmin(np.abs(data.tau - data.beta / 2)), replace(data, tau=np.array([data.beta / 2]))
    fitted = data.kernel(omega)[middle] @ values * (omega[1] - omega[0])
    uncertainty = max(data.error[middle], abs(fitted - data.values[middle]))
    at_zero, area = (2 / (np.pi * data.beta), np.pi / data.beta**2) if data.bosonic else (0.5, np.pi / data.beta)
    return uncertainty * halfway.kernel(omega)[0] / at_zero * np.maximum(1 / area, values / max(fitted, uncertainty))


def fit(data: Data, omega: Array, settings: MaxentSettings, default_model: str | None = None) -> Continuation:
    """Continue the data to real frequencies. An imposed sum rule is one more data point, with a tiny error.

    The error is the r.m.s. change when the data are rebuilt from the fit, given fresh noise and fitted again
    (Hohenadler et al., Phys. Rev. B 71, 245111 (2005)). Noisy data hardly move a fit from its default model, so that
    change is raised to the `_least_error`.
    """
    kernel, step, calibrated = data.kernel(omega), omega[1] - omega[0], data.correlation is not None
    rows = data.whitened(np.column_stack([data.values, kernel]))
    if data.norm is not None:
        rows = np.vstack([rows, np.r_[data.norm, np.ones(len(omega))] / 1e-6])
    if settings.first_moment is not False and data.first_moment is not None:
        rows = np.vstack([rows, np.r_[0, omega - data.first_moment] / (1e-5 * data.rough_norm * np.ptp(omega))])
    if settings.first_moment is not False and data.sum_rule and data.sum_rule[1] > 0:
        rows = np.vstack([rows, np.r_[1, omega ** data.sum_rule[0] / data.sum_rule[1]] / 1e-3])
    default = _default_model(data, omega, default_model or settings.default_model)
    solution = best_fit(Inversion(rows[:, 1:], rows[:, :1].T, default), settings.alpha, calibrated)
    weights = solution.weights[0]
    chi2 = float(((rows[:, 1:] @ weights - rows[:, 0]) ** 2).sum() / len(data.tau))
    error = np.full(len(omega), np.nan)
    if settings.mock_runs:
        noise = np.random.default_rng(0).standard_normal((settings.mock_runs, len(rows))) * np.sqrt(max(chi2, 1))
        mocks = best_fit(Inversion(rows[:, 1:], rows[:, 1:] @ weights + noise, default), settings.alpha, calibrated)
        scatter = np.sqrt(((mocks.weights - weights) ** 2).mean(axis=0))
        error = np.maximum(scatter / step, _least_error(data, omega, weights / step))
    faults = _faults(data, omega, weights, chi2, bool(solution.converged[0]))
    quality = replace(fit_quality(data, omega, weights, float(solution.alpha[0]), not faults), chi2=chi2)
    return Continuation(omega, weights / step, default / step, error, quality, faults)


def conductivity_error(data: Data, settings: MaxentSettings, sigma: Continuation) -> Array:
    """The error of σ(ω) is its noise, even without mock runs, plus its largest change with the default model."""
    omega = sigma.omega
    others = [fit(data, omega, replace(settings, mock_runs=0), default).values for default in _DEFAULT_MODELS]
    return np.fmax(sigma.error, _least_error(data, omega, sigma.values)) + np.abs(others - sigma.values).max(axis=0)


def _stacked(fits: list[Fit]) -> Fit:
    columns = {field.name: np.array([getattr(fit, field.name) for fit in fits]) for field in fields(Fit)}
    return replace(Fit(**columns), tau=fits[0].tau)


def _failures(continued: dict[str, Continuation]) -> list[str]:
    """Return one warning for each kind of fault, which names the spectra that have it."""
    names_by_fault: dict[tuple[WarningKind, str], list[str]] = {}
    for name, spectrum in continued.items():
        for fault in spectrum.faults:
            names_by_fault.setdefault(fault, []).append(name)
    return [
        kind(f"Maximum entropy failed for {', '.join(names[:4])}{' and more' if len(names) > 4 else ''}: {text}.")
        for (kind, text), names in names_by_fault.items()
    ]


def assembled(
    beta: float, settings: MaxentSettings, rows: list[str], continued: dict[str, Continuation]
) -> MaxentResult:
    """Return the result that holds these spectra. `rows` names that of each k, and the first stands for the DOS."""
    used = {key: value for key, value in asdict(settings).items() if value is not None}
    result = MaxentResult(beta, used, warnings=_failures(continued))
    if rows:
        spectra, is_from_theory = [continued[name] for name in rows], settings.default_model == "theory"
        result = replace(
            result,
            omega=spectra[0].omega,
            a=np.array([spectrum.values for spectrum in spectra]),
            a_error=np.array([spectrum.error for spectrum in spectra]),
            default_model=np.array([spectrum.default for spectrum in spectra]) if is_from_theory else None,
            fit=_stacked([spectrum.fit for spectrum in spectra]),
            dos=spectra[0].values,
            dos_error=spectra[0].error,
            dos_fit=spectra[0].fit,
        )
    if sigma := continued.get(SIGMA):
        optical = Conductivity(omega=sigma.omega, sigma=sigma.values, sigma_error=sigma.error, fit=sigma.fit)
        result = replace(result, conductivity=optical)
    return result


def _norm_warnings(data: Data, norm: float) -> list[str]:
    """Check that ∫A dω = G(0) + G(β), which is 1 for one orbital."""
    if data.bosonic:
        return []
    ends, noise = data.values[0] + data.values[-1], 4 * math.hypot(data.error[0], data.error[-1])
    whole = data.tau[0] == 0 and data.tau[-1] > data.beta * (1 - 1e-6)
    if whole and abs(norm - ends) > _NORM_TOLERANCE * ends + noise:
        finding = f"The spectrum has the norm {norm:.3g}, far from G(0) + G(β) = {ends:.3g}."
        return [_WRONG_NORM(finding, "Check the window and the errors.")]
    if abs(norm - 1) <= _NORM_TOLERANCE + noise:
        return []
    cause = "That is right only for a sum over spins or orbitals."
    if not whole:
        cause = f"τ runs from {data.tau[0]:g} and ends at {data.tau[-1]:g}, while β = {data.beta:g}: check β and τ."
    return [_WRONG_NORM(f"The spectrum has the norm {norm:.3g}, far from 1.", cause)]


def from_data(data: Data, settings: MaxentSettings) -> MaxentResult:
    """Continue a user's own data, of which no model tells the window or the sum rules."""
    if settings.default_model == "theory":
        raise checks.reject(
            "maxent.default_model", "theory", "that needs a result with [qmc] and [theory], not a table"
        )
    if not isinstance(settings.first_moment, bool):
        data = replace(data, first_moment=settings.first_moment)
    elif settings.first_moment:
        raise checks.reject("maxent.first_moment", True, "a table does not tell its value; give it as a number")
    with threadpool_limits(1):
        data = replace(data, window=_window_of(data), is_table=True)
        omega = grid(data.window, data.beta, data.bosonic, settings)
        name = SIGMA if data.bosonic else "the spectrum"
        spectrum = fit(data, omega, settings)
        if data.bosonic and settings.mock_runs:
            spectrum = replace(spectrum, error=conductivity_error(data, settings, spectrum))
    result = assembled(data.beta, settings, [] if data.bosonic else [name], {name: spectrum})
    return replace(result, warnings=plain(result.warnings + _norm_warnings(data, spectrum.fit.norm)))
