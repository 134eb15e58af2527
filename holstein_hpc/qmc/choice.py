"""What is settled before a run: its first μ, and for sampler = "auto" its sampler."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from ..model import Holstein
from ..runtime.session import Session
from . import filling
from .result import QMCResult
from .samplers import SAMPLERS, candidates
from .sampling import Sampling
from .settings import QMCSettings

log = logging.getLogger(__name__)

_ENTRY = "qmc_start"
_PILOT_STREAM = 1
_FEWEST_EFFECTIVE = 30  # below this the error bars of a reweighted pilot mean nothing


@dataclass(frozen=True)
class Start:
    mu: float
    scores: dict[str, float]  # of the samplers that had a pilot run; the lowest wins

    def sampler(self, model: Holstein, settings: QMCSettings) -> str:
        return min(self.scores, key=self.scores.__getitem__) if self.scores else candidates(model, settings)[0]


def _pilot(model: Holstein, settings: QMCSettings, session: Session, name: str) -> QMCResult:
    """A short run on random numbers of its own, so that what follows from it biases nothing."""
    kind = SAMPLERS[name]
    short = replace(settings, sampler=name, bins=16, conductivity=False, target_error=None, **kind.pilot)
    sampling = Sampling(kind.create(model, short, session.comm, _PILOT_STREAM), session, "pilot_" + name)
    sampling.run(filling.guess_mu(model, short), kind.pilot["samples"], f"Pilot run of the {name} sampler")
    return sampling.result()


def _score(model: Holstein, settings: QMCSettings, pilot: QMCResult) -> float:
    """The mean squared error times the work. The work is modelled, not timed, so that the choice is reproducible."""
    if pilot.bins.imaginary and pilot.effective_samples < _FEWEST_EFFECTIVE:
        return math.inf
    variance = float(np.mean((pilot.green or pilot.occupation).error ** 2))
    return variance * pilot.samples * SAMPLERS[pilot.sampler].sample_seconds(model, settings)


def _decide(model: Holstein, settings: QMCSettings, session: Session) -> Start:
    if settings.electrons is not None:  # μ cancels, but the projection keeps its digits only near the right one
        open_system = replace(settings, electrons=None, density=filling.guess_density(model, settings))
        return Start(round(_pilot(model, open_system, session, "lang-firsov").mu, 6), {})
    names, scores = candidates(model, settings), {}
    if len(names) > 1:
        scores = {name: _score(model, settings, _pilot(model, settings, session, name)) for name in names}
    return Start(filling.guess_mu(model, settings), scores)


def prepare(model: Holstein, settings: QMCSettings, session: Session) -> Start:
    """A job that is under way keeps what it began with. Collective."""
    if saved := session.load(_ENTRY, session.comm):
        return Start(saved["mu"], {name: saved[name] for name in SAMPLERS if name in saved})
    start = _decide(model, settings, session)
    session.save(_ENTRY, {"mu": start.mu} | start.scores, session.comm)
    for name in SAMPLERS:
        for suffix in ("", "_corrected"):
            session.save(f"pilot_{name}{suffix}", {}, session.comm)
    if start.scores:
        listed = ", ".join(f"{name} {score:.2g}" for name, score in start.scores.items())
        log.info("Sampler: %s, by the pilots' squared error times work (%s)", start.sampler(model, settings), listed)
    return start
