"""Driving a sampler: rounds of work between checkpoints, and the search for μ.

The density is compared with its target after 256, 1024, 4096, … samples. On a miss μ is corrected and the samples
start again. These checks do not depend on how many samples were asked for, so an extended run equals one that was
long from the start. Corrections after the last sample do, and are therefore saved in an entry of their own.
"""

import logging
import time
from collections.abc import Callable
from dataclasses import asdict, fields
from typing import Protocol

from ..model import Holstein
from ..parallel import on_root
from ..session import Session, State
from ..settings import QMCSettings
from . import filling
from .analysis import analyse
from .bins import Bins, ratio, regrouped
from .diagnostics import misses_density
from .result import QMCResult

log = logging.getLogger(__name__)

_ROUND_SECONDS = 0.5
_TRIES_FROM_GUESS, _TRIES_LATER = 14, 3


class Sampler(Protocol):
    """Every method but `compile` is collective."""

    name: str
    model: Holstein
    settings: QMCSettings
    first_check: int  # the fewest samples from which to judge a density
    mu: float
    done: int  # samples in the bins

    def compile(self) -> None: ...

    def restart(self, mu: float) -> None:
        """Empty the bins."""

    def advance(self, steps: int, target: int) -> None:
        """Take up to `steps` steps on each walker, but no more than `target` samples in all."""

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...

    def bins(self) -> tuple[Bins, list[str]]:
        """The bins, and any warnings that cannot be derived from them."""


class Sampling:
    """`entry` names the checkpoint, and `publish` takes partial results. Every method is collective."""

    def __init__(self, sampler: Sampler, session: Session, entry: str, publish: Callable[[QMCResult], None]) -> None:
        self.sampler, self.session, self._entry, self._publish = sampler, session, entry, publish
        self.settings = sampler.settings
        self._search, self._steps = filling.Search(sampler.first_check), 1
        on_root(session.comm, sampler.compile)  # the other ranks then load it from the cache

    def result(self) -> QMCResult:
        bins, warnings = self.sampler.bins()
        return analyse(self.sampler.model, self.settings, bins, self.sampler.mu, [self.settings.seed or 0], warnings)

    def _save(self) -> None:
        state = self.sampler.state() | asdict(self._search) | {"samples": self.settings.samples}
        self.session.save(self._entry, state, self.session.comm)

    def _restore(self, state: State) -> None:
        self.sampler.restore(state)
        self._search = filling.Search(**{field.name: state[field.name] for field in fields(filling.Search)})

    def _sample(self, target: int) -> None:
        sampler, session, comm = self.sampler, self.session, self.session.comm
        while sampler.done < target:
            start, before = time.monotonic(), sampler.done
            sampler.advance(self._steps, target)
            session.advance(sampler.done - before, comm)
            elapsed = max(comm.allgather(time.monotonic() - start))
            if sampler.done < target:
                self._steps = max(int(self._steps * min(_ROUND_SECONDS / (elapsed + 1e-9), 4)), 1)
                self._steps = min(self._steps, self.settings.samples)
            if session.save_due(comm):
                self._save()
                if sampler.done >= self.settings.bins:
                    self._publish(self.result())
                session.stop_if_asked()

    def _corrected_mu(self, target: float, final: bool) -> bool:
        """Whether the density missed its target, so that the samples start again at a better μ."""
        sampler, search = self.sampler, self._search
        bins = sampler.bins()[0]
        density = ratio(bins["density"], bins["weight"])
        from_guess = sampler.done <= sampler.first_check
        if final:
            missed = misses_density(density, target)
        else:  # longer bins, since these early ones may be correlated
            coarse = regrouped(bins, 16)
            density = ratio(coarse["density"], coarse["weight"])
            carriers = min(target, 1 - target)
            missed = abs(density.mean - target) > max(0.003 * carriers, min(1.5 * density.error, 0.5 * carriers))
        mere_noise = bins["weight"].sum() ** 2 < 5 * bins["squared_weight"].sum() and not from_guess
        if not missed or mere_noise or search.tries >= (_TRIES_FROM_GUESS if from_guess else _TRIES_LATER):
            return False
        mu = search.next_mu(sampler.model, self.settings.beta, target, sampler.mu, density, bins)
        if not from_guess and self._entry.startswith("qmc"):
            log.info("n = %.4f after %d samples: starting again at μ = %.5f", density.mean, sampler.done, mu)
        self.session.advance(-sampler.done, self.session.comm)
        sampler.restart(mu)
        return True

    def _settle(self, target: float, samples: int, final: bool) -> None:
        self._sample(samples)
        while self._corrected_mu(target, final):
            self._sample(samples)

    def run(self, mu: float, label: str) -> QMCResult:
        """Sample from `mu` on, or from the checkpoint."""
        sampler, session, settings = self.sampler, self.session, self.settings
        target = None if filling.is_symmetric(sampler.model, settings) else settings.density
        if saved := session.load(self._entry, session.comm):
            self._restore(saved)
        else:
            sampler.restart(mu)
        with session.phase(label, settings.samples):
            session.advance(sampler.done, session.comm)
            while target and self._search.check_at < settings.samples:
                self._settle(target, self._search.check_at, final=False)
                self._search = filling.Search(4 * self._search.check_at)
            self._sample(settings.samples)
            self._save()
            if target:
                self._entry += "_corrected"
                saved = session.load(self._entry, session.comm)
                self._search = filling.Search(settings.samples)
                if saved and saved["samples"] == settings.samples:
                    self._restore(saved)
                self._settle(target, settings.samples, final=True)
                if self._search.tries:
                    self._save()
        return self.result()
