"""A(k,ω), the density of states and σ(ω) of a lattice, from its sampled functions of τ."""

import logging
import math
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from ..model import Holstein
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Alone, Comm, gathered
from ..runtime.records import Array, Estimate
from ..runtime.session import Session
from . import response
from .data import Data, shrunk_correlation
from .fitting import fit, fit_quality, grid
from .result import MaxentResult
from .settings import MaxentSettings
from .spectra import SIGMA, assembled

log = logging.getLogger(__name__)

UNTRUSTED = "The spectra rest on Monte Carlo data that carry a warning, and are no better than those."


class Sampled(Protocol):
    """What we need of a Monte Carlo result."""

    @property
    def tau(self) -> Array: ...

    @property
    def mu(self) -> float: ...

    @property
    def density(self) -> Estimate: ...

    @property
    def warnings(self) -> list[str]: ...

    def jackknife_samples(self, model: Holstein) -> dict[str, Array]: ...


def _window(model: Holstein, qmc: Sampled) -> tuple[float, float]:
    """Four standard deviations around the first moments, with room for the Fermi level and phonon sidebands.

    It also holds the levels of an empty and of a full site, whose weight is small at a low or a high density.
    """
    filling = 0.5 if _half_filled(model, qmc) else float(np.clip(qmc.density.mean / model.spins, 0, 1))
    vibration = model.polaron_energy * model.omega0 / math.tanh(qmc.tau[-1] * model.omega0 / 2)
    steps = (2 * model.polaron_energy) ** 2 + model.effective_u**2  # of a level, when either spin comes or goes
    reach = (
        3.5 * math.sqrt(vibration + steps * filling * (1 - filling))
        + 2 * model.omega0 * min(model.g, 1)
        + 3 / qmc.tau[-1]
    )
    centres = model.first_moment(model.spins * filling, qmc.mu)
    atomic = np.array([0, model.hubbard_u - 2 * model.spins * model.polaron_energy]) - qmc.mu
    ends = [*(centres - reach), *(centres + reach), -reach / 2, reach / 2]
    ends += [*(atomic - 3.5 * math.sqrt(vibration)), *(atomic + 3.5 * math.sqrt(vibration))]
    return min(ends), max(ends)


def _data(qmc: Sampled, values: Array, step: float, unit: float = 1.0, **known: Any) -> Data:
    """From jackknife samples [sample, τ] of a function whose natural size is `unit`."""
    beta = float(qmc.tau[-1])
    tau, error = qmc.tau[: values.shape[1]], np.sqrt(len(values) - 2) * values[1:].std(axis=0)
    if error.max() < 1e-9 * unit:  # free electrons: what is left is the error of putting a pole on the grid
        error = np.abs(values[0]) * (step * np.minimum(tau, beta - tau)) ** 2 / 8 + 1e-6 * unit
        return Data(beta, tau, values[0], error, correlation=np.eye(len(tau)), **known)
    # For entries that a symmetry fixes. It must not drown a G that is known over ten decades.
    floor = np.minimum(1e-4 * error.max() + 1e-9 * unit, 1e-3 * np.abs(values[0])) + 1e-30 * unit
    return Data(beta, tau, values[0], np.hypot(error, floor), correlation=shrunk_correlation(values[1:]), **known)


def _half_filled(model: Holstein, qmc: Sampled) -> bool:
    """Whether particle–hole symmetry holds: A(k,ω) = A(k + π, −ω)."""
    return model.sites % 2 == 0 and abs(qmc.mu - model.half_filling_mu) < 1e-12 * model.energy_scale


def _with_density_of_states(result: MaxentResult, model: Holstein, qmc: Sampled, local: Data) -> MaxentResult:
    """The average of A(k,ω) over k. A fit to the local G(τ) alone would ring between the band's levels."""
    assert result.a is not None and result.a_error is not None and result.omega is not None and result.fit
    a, error, omega = result.a, result.a_error, result.omega
    if _half_filled(model, qmc) and np.allclose(omega, -omega[::-1], rtol=0, atol=1e-6 * (omega[1] - omega[0])):
        partner = model.site_index(model.coordinates() + model.sites // 2)
        a, error = (a + a[partner, ::-1]) / 2, (error + error[partner, ::-1]) / 2
    dos, alpha = a.mean(axis=0), float(np.median(result.fit.alpha))
    quality = fit_quality(local, omega, dos * (omega[1] - omega[0]), alpha, bool(result.fit.converged.all()))
    return replace(result, a=a, a_error=error, dos=dos, dos_error=error.mean(axis=0), dos_fit=quality)


def calculate(model: Holstein, settings: MaxentSettings, session: Session, qmc: Sampled) -> MaxentResult:
    """Collective."""
    if not isinstance(settings.first_moment, bool):
        raise checks.reject("maxent.first_moment", settings.first_moment, "for a QMC result, give true or false")
    samples = qmc.jackknife_samples(model)
    if not samples.keys() & {"green", "current_correlation", "density_response"}:
        raise InputError("This QMC result has no G(k,τ) to continue. Run it with qmc.dynamic = true.")
    beta, (low, high) = float(qmc.tau[-1]), _window(model, qmc)
    tasks: dict[str, tuple[Array, Array, dict[str, Any]]] = {}
    rows: list[str] = []
    if "green" in samples:
        omega, moments = (
            grid((low, high), beta, False, settings),
            model.first_moment(qmc.density.mean, qmc.mu),
        )
        for k in np.minimum(np.arange(model.volume), model.opposite_momenta()):
            rows.append(f"k index {k}")
            tasks[rows[-1]] = omega, samples["green"][:, k], {"norm": 1.0, "first_moment": moments[k]}
        local = _data(qmc, samples["local_green"], omega[1] - omega[0], norm=1.0, first_moment=moments.mean())
    if "current_correlation" in samples:
        half = samples["current_correlation"][:, : (len(qmc.tau) + 1) // 2]  # the rest is its mirror image
        tasks[SIGMA] = (
            grid((0, 0.8 * (high - low)), beta, True, settings),
            half,
            {"bosonic": True, "unit": model.energy_scale**2},
        )
    neutral: dict[tuple[str, int], str] = {}
    if "density_response" in samples:
        charge, above_zero = samples["density_response"], grid((0, 0.8 * (high - low)), beta, True, settings)
        for kind, function in (("charge", charge), ("phonon", response.to_phonon_propagator(model, qmc.tau, charge))):
            for q in sorted(set(response.distinct_wavevectors(model)) - {0}):
                neutral[kind, q] = f"the {kind} spectrum at q index {q}"
                tasks[neutral[kind, q]] = above_zero, function[:, q, : (len(qmc.tau) + 1) // 2], {"bosonic": True}
    comm, alone, mine = session.comm, Alone(), {}
    with threadpool_limits(1), session.phase(f"Maximum entropy: {len(tasks)} spectra", len(tasks)):
        for name, (omega, sums, known) in list(tasks.items())[comm.rank :: comm.size]:
            mine[name] = omega, fit(_data(qmc, sums, omega[1] - omega[0], **known), omega, settings)
            session.advance(1, alone)
            if session.save_due(alone):
                session.stop_if_asked()
    found = {name: spectrum for share in gathered(comm, mine) for name, spectrum in share.items()}
    result = assembled(beta, settings, rows, {name: found[name] for name in tasks})
    if neutral:
        spectra = {key: found[name][1] for key, name in neutral.items()}
        result = replace(result, response=response.response_spectra(model, beta, above_zero, spectra))
    if rows:
        result = _with_density_of_states(result, model, qmc, local)
    return replace(result, warnings=[*result.warnings, UNTRUSTED]) if qmc.warnings else result


def from_qmc(model: Holstein, qmc: Sampled, *, comm: Comm = None, **options: Any) -> MaxentResult:
    """Every spectrum that a Monte Carlo result allows. The options are the keys of [maxent]. Collective."""
    result = calculate(model, MaxentSettings(**options), Session(comm), qmc)
    for warning in result.warnings:
        log.warning(warning)
    return result
