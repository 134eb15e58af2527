"""Before a run, we settle its first μ, and for sampler = "auto" its sampler."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from ...model import Hamiltonian
from ...runtime.session import Session, State
from ...runtime.tasks import Entry
from ..determinant.costs import fermions_of
from ..determinant.diagnostics import HEAVY_TAILS, worm_is_better
from ..planning import LONG_PILOT, far_slower, is_too_slow, pilot_settings, working_memory
from ..result import QMCResult
from ..samplers import SAMPLERS, candidates
from ..settings import QMCSettings
from ..walkers import chemical_potential
from .sampling import Sampling

log = logging.getLogger(__name__)

_PILOT_STREAM = 1
_TROTTER_FACTOR = 0.2  # the relative error of G is about that times Δτ² t max(t, E_p, |U|)
_FEWEST_EFFECTIVE = 30  # below this the error bars of a reweighted pilot mean nothing


@dataclass(frozen=True)
class Start:
    """A job begins with these choices, and keeps them when it resumes."""

    mu: float
    scores: dict[str, float]  # of the samplers that had a pilot run; the lowest wins
    fermions: str

    def sampler(self, model: Hamiltonian, settings: QMCSettings) -> str:
        return min(self.scores, key=self.scores.__getitem__) if self.scores else candidates(model, settings)[0]


def _pilot(model: Hamiltonian, settings: QMCSettings, session: Session, name: str) -> QMCResult:
    """Make a short run on random numbers of its own, so that what follows from it biases nothing."""
    kind, short = SAMPLERS[name], pilot_settings(settings, name)
    sampling = Sampling(kind.create(model, short, session.comm, _PILOT_STREAM), session, "pilot_" + name)
    sampling.run(chemical_potential.guess_mu(model, short), kind.pilot["samples"], f"Pilot run of the {name} sampler")
    return sampling.result()


def _variance(pilot: QMCResult, reference: QMCResult) -> float:
    """Return the mean squared error of one sample: of G(k,τ) relative to the local G(τ), or else of n(k)."""
    too_few = pilot.bins.imaginary and pilot.effective_samples < _FEWEST_EFFECTIVE
    if too_few or not pilot.sign.mean > 3 * pilot.sign.error:
        return math.inf
    errors = pilot.occupation.error
    if pilot.green and reference.local_green:
        errors = pilot.green.error / (np.abs(reference.local_green.mean) + reference.local_green.error + 1e-100)
    return float(np.mean(errors**2)) * pilot.samples


def _pilots(
    model: Hamiltonian, settings: QMCSettings, session: Session, seconds: dict[str, float]
) -> dict[str, QMCResult]:
    """Run the pilots, the worm's first. Once one has no sign problem, we do not wait for a far slower one."""
    pilots: dict[str, QMCResult] = {}
    for name in sorted(seconds, key=lambda name: (SAMPLERS[name].has_step, seconds[name])):
        sound = [
            seconds[other] for other, pilot in pilots.items() if pilot.sign.mean > 0.5 and not pilot.bins.imaginary
        ]
        slow = seconds[name] * SAMPLERS[name].pilot["samples"] > LONG_PILOT
        hopeless = SAMPLERS[name].misleads(model, settings) or (
            slow and seconds[name] > far_slower(model, settings) * min(sound, default=math.inf)
        )
        if not (sound and hopeless) and working_memory(model, settings, name, session.comm.size) <= session.memory:
            pilots[name] = _pilot(model, settings, session, name)
    return pilots


def _scores(model: Hamiltonian, settings: QMCSettings, session: Session, names: list[str]) -> dict[str, float]:
    """Return each sampler's final squared error times its work. The work is modelled, so that the seed decides."""
    seconds = {name: SAMPLERS[name].sample_seconds(model, settings) for name in names}
    pilots = _pilots(model, settings, session, seconds)
    reference = min(pilots.values(), key=lambda pilot: SAMPLERS[pilot.sampler].has_step)  # its G is good at any τ
    scores = {name: _variance(pilot, reference) * seconds[name] for name, pilot in pilots.items()}
    strong = worm_is_better(model, settings)  # else more samples cure the tails of so short a run
    for name, pilot in pilots.items():
        if any(map(HEAVY_TAILS.marks, pilot.warnings)) and len(pilots) > 1 and strong:
            scores[name] = math.inf
    sliced = [name for name in scores if SAMPLERS[name].has_step and scores[name] < math.inf]
    if not sliced:
        return scores
    best = min(sliced, key=scores.__getitem__)
    needed = (np.max((pilots[best].green or pilots[best].occupation).error) / (settings.target_error or 1)) ** 2
    work = seconds[best] * (settings.samples or needed * pilots[best].samples)
    largest_energy = max(model.hopping, model.polaron_shift, abs(model.hubbard_u))
    bias = _TROTTER_FACTOR * settings.step**2 * model.hopping * largest_energy
    for name in scores:
        if name in sliced:
            scores[name] = 2 * scores[name] if settings.trotter == "extrapolate" else scores[name] + bias**2 * work
        elif is_too_slow((settings.samples or 0) * seconds[name], work):
            scores[name] = math.inf
    return scores


def _decide(model: Hamiltonian, settings: QMCSettings, session: Session) -> Start:
    if settings.electrons is not None:  # μ cancels, but the projection keeps its digits only near the right one
        open_system = replace(settings, electrons=None, density=chemical_potential.guess_density(model, settings))
        return Start(round(_pilot(model, open_system, session, "lang-firsov").mu, 6), {}, "dense")
    names, scores = candidates(model, settings), {}
    if len(names) > 1:
        scores = _scores(model, settings, session, names)
    return Start(chemical_potential.guess_mu(model, settings), scores, fermions_of(model, settings))


def prepare(model: Hamiltonian, settings: QMCSettings, session: Session) -> Start:
    """Decide how the job starts, unless it is under way and keeps what it began with. Collective."""
    entry: Entry[State] = Entry(session, "qmc_start", dict, session.comm)  # each score has its sampler's name
    if saved := entry.load():
        return Start(saved["mu"], {name: saved[name] for name in SAMPLERS if name in saved}, saved["fermions"])
    start = _decide(model, settings, session)
    entry.save({"mu": start.mu, "fermions": start.fermions} | start.scores)
    for name in SAMPLERS:
        for suffix in ("", "_corrected"):
            replace(entry, name=f"pilot_{name}{suffix}").clear()
    if start.scores:
        listed = ", ".join(f"{name} {score:.2g}" for name, score in start.scores.items())
        log.info("Sampler: %s, by the pilots' squared error times work (%s)", start.sampler(model, settings), listed)
    return start
