"""A whole Monte Carlo calculation: the choice of sampler, and the run."""

import logging
import math
import secrets
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..model import Holstein
from ..parallel import Comm
from ..session import Session
from ..settings import QMCSettings
from . import filling, planning
from .chains import HybridMonteCarlo
from .lang_firsov import LangFirsov
from .result import QMCResult
from .sampling import Sampler, Sampling

log = logging.getLogger(__name__)

_SAMPLERS: dict[str, Any] = {"lang-firsov": LangFirsov, "hmc": HybridMonteCarlo}
_PILOTS: dict[str, dict[str, Any]] = {
    "lang-firsov": {"samples": 1024, "chains": None},
    "hmc": {"samples": 256, "chains": 2, "warmup": 40},
}
_FEWEST_EFFECTIVE = 30  # below this a pilot's error bars mean nothing


def solve(model: Holstein, beta: float, samples: int, *, comm: Comm = None, **options: Any) -> QMCResult:
    """Thermal averages and G(k,τ) = ∫ dω A(k,ω) e^{−τω}/(1 + e^{−βω}), with ω from μ. Collective.

    The options are the other keys of [qmc]; give one of `density`, `mu` and `electrons`.
    """
    session, settings = Session(comm), QMCSettings(beta, samples, **options)
    if settings.seed is None:
        settings = replace(settings, seed=session.comm.bcast(secrets.randbits(48)))
    result = calculate(model, settings, session)
    for warning in result.warnings:
        log.warning(warning)
    return result


def _pilot(model: Holstein, settings: QMCSettings, session: Session, name: str) -> QMCResult:
    """A short run on random numbers of its own, so that what follows from it biases nothing."""
    short = replace(settings, sampler=name, bins=16, conductivity=False, **_PILOTS[name])
    sampling = Sampling(_SAMPLERS[name](model, short, session.comm, stream=1), session, "pilot_" + name, lambda _: None)
    return sampling.run(filling.guess_mu(model, short), f"Pilot run of the {name} sampler")


def _score(model: Holstein, settings: QMCSettings, pilot: QMCResult) -> float:
    """The mean squared error times the work. The work is modelled, not timed, so that the choice is reproducible."""
    if pilot.sampler == "lang-firsov" and pilot.effective_samples < _FEWEST_EFFECTIVE:
        return math.inf
    variance = float(np.mean((pilot.green or pilot.occupation).error ** 2))
    return variance * pilot.samples * planning.sample_seconds(model, settings, pilot.sampler)


def _prepare(model: Holstein, settings: QMCSettings, session: Session) -> dict[str, Any]:
    """The first μ, and for sampler = "auto" the score of each sampler."""
    if saved := session.load("qmc_start", session.comm):
        return saved
    start = {"mu": filling.guess_mu(model, settings)}
    if settings.electrons is not None:  # μ cancels, but the projection keeps its digits only near the right one
        open_system = replace(settings, electrons=None, density=filling.guess_density(model, settings))
        start["mu"] = round(_pilot(model, open_system, session, "lang-firsov").mu, 6)
    elif settings.sampler == "auto" and model.g:
        start |= {name: _score(model, settings, _pilot(model, settings, session, name)) for name in _SAMPLERS}
    session.save("qmc_start", start, session.comm)
    for name in _SAMPLERS:
        for suffix in ("", "_corrected"):
            session.save(f"pilot_{name}{suffix}", {}, session.comm)
    return start


def calculate(model: Holstein, settings: QMCSettings, session: Session) -> QMCResult:
    """Collective."""
    planning.require_fit(model, settings, session.memory)
    with threadpool_limits(1):
        start = _prepare(model, settings, session)
        scores = {name: start[name] for name in _SAMPLERS if name in start}
        name = min(scores, key=lambda name: scores[name]) if scores else settings.sampler.replace("auto", "lang-firsov")
        if scores:
            listed = ", ".join(f"{key} {score:.2g}" for key, score in scores.items())
            log.info("Sampler: %s, by the pilots' squared error times work (%s)", name, listed)
        sampler: Sampler = _SAMPLERS[name](model, settings, session.comm, stream=0)
        label = f"QMC, {name}: {settings.samples} samples on {session.comm.size} rank(s)"
        result = Sampling(sampler, session, "qmc", session.publish).run(start["mu"], label)
    return replace(result, pilot=scores or None)
