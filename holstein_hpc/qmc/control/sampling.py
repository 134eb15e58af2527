"""Driving a sampler: rounds of work between checkpoints, and the search for μ.

The density is compared with its target after 256, 1024, 4096, … samples. On a miss μ is corrected and the samples
start again. These checks do not depend on how many samples were asked for, so an extended run equals one that was
long from the start. Corrections after the last sample do, and are therefore saved in an entry of their own.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace

from ...runtime.doubts import agreed
from ...runtime.parallel import on_root
from ...runtime.records import from_entries
from ...runtime.session import Session, State
from ..result import QMCResult
from ..samplers import Sampler
from ..statistics.bins import Bins, ratio, regrouped
from ..walkers import filling
from ..walkers.diagnostics import MISSED_DENSITY, misses_density
from .evaluation import analyse

log = logging.getLogger(__name__)

_ROUND_SECONDS = 0.5
_SMALL_SIGN = 0.1  # it costs a hundred times the samples
_TRIES_FROM_GUESS, _TRIES_LATER = 14, 3


class Sampling:
    """`entry` names the checkpoint, and `publish` takes partial results. Every method is collective."""

    def __init__(
        self, sampler: Sampler, session: Session, entry: str, publish: Callable[[QMCResult], None] | None = None
    ) -> None:
        self.sampler, self.session, self._entry, self._publish = sampler, session, entry, publish
        self.settings = sampler.settings
        self._search, self._steps, self._goal = filling.Search(sampler.first_check), 1, 0
        self._density = None if filling.is_symmetric(sampler.model, self.settings) else self.settings.density
        self._sign_checked = False
        self._announce: Callable[[], None] | None = None
        on_root(session.comm, sampler.compile)  # the other ranks then load it from the cache

    @property
    def density_jumps(self) -> bool:
        """Whether the search for μ has ended, since the density that was asked for lies within a jump."""
        return self._search.has_found_jump(self.sampler.model, self.settings.beta)

    @property
    def _position(self) -> int:
        """For the progress, in which the warm-up counts too."""
        return self.sampler.done - self.sampler.warmup_left

    def result(self, trotter_bins: dict[str, Bins] | None = None) -> QMCResult:
        sampler = self.sampler
        bins, warnings = sampler.bins()
        result = analyse(sampler.model, self.settings, bins, sampler.mu, [self.settings.seed or 0], trotter_bins)
        warnings = result.warnings + warnings
        if self.density_jumps:
            others = [warning for warning in warnings if not MISSED_DENSITY.marks(warning)]
            warnings = [self._search.jump_warning(self._density or 0), *others]
        asked = self.settings.samples or 0
        unreached = {"qmc.samples": asked} if result.samples < asked else {}
        return replace(result, warnings=agreed(warnings, unreached))

    def _save(self) -> None:
        self.sampler.save(self.session, self._entry, asdict(self._search) | {"samples": self._goal})

    def _restore(self, state: State) -> None:
        self.sampler.restore(self.session, self._entry, state)
        self._search = from_entries(filling.Search, state)

    def _report_sign(self) -> None:
        """Early, so that nobody spends hours on noise."""
        bins, self._sign_checked = self.sampler.bins()[0], True
        sign = ratio(bins.weight, bins.abs_weight)
        if sign.mean < _SMALL_SIGN and self.session.comm.rank == 0:
            log.warning(
                "There is a sign problem: after %d samples the sign is %.2g ± %.1g, and the errors grow as its "
                "inverse. It is milder at a lower qmc.beta, on fewer sites, and often with another sampler.",
                self.sampler.done, sign.mean, sign.error,
            )  # fmt: skip

    @contextmanager
    def announced(self, label: str, samples: int) -> Iterator[None]:
        """Shows progress towards that many samples, from when the first is drawn."""
        with ExitStack() as phase:
            self._announce = lambda: phase.enter_context(self.session.phase(label, max(samples - self._position, 1)))
            yield

    def _sample(self, target: int) -> None:
        sampler, session, comm = self.sampler, self.session, self.session.comm
        while sampler.done < target:
            if self._announce:
                self._announce()
                self._announce = None
            start, before = time.monotonic(), self._position
            sampler.advance(self._steps, target)
            session.advance(self._position - before, comm)
            elapsed = max(comm.allgather(time.monotonic() - start))
            if sampler.done < target:
                self._steps = max(int(self._steps * min(_ROUND_SECONDS / (elapsed + 1e-9), 4)), 1)
                self._steps = min(self._steps, self._goal)
            if self._publish and not self._sign_checked and sampler.done >= sampler.first_check:
                self._report_sign()
            if session.save_due(comm):
                self._save()
                if self._publish and sampler.done >= self.settings.bins:
                    self._publish(self.result())
                session.stop_if_asked()

    def _corrected_mu(self, target: float, final: bool) -> bool:
        """Whether the density missed its target, so that the samples start again at a better μ."""
        sampler, search = self.sampler, self._search
        if self.density_jumps:
            return False
        bins = sampler.bins()[0]
        density = bins.average("density")
        from_guess = sampler.done <= sampler.first_check
        if final:
            missed = misses_density(density, target)
        else:  # longer bins, since these early ones may be correlated
            density = regrouped(bins, 16).average("density")
            carriers = min(target, sampler.model.spins - target)
            missed = abs(density.mean - target) > max(0.003 * carriers, min(1.5 * density.error, 0.5 * carriers))
        missed |= search.is_crossing(sampler.model, density)
        mere_noise = bins.weight.sum() ** 2 < 5 * bins.squared_weight.sum() and not from_guess
        if not missed or mere_noise:
            return False
        if search.tries >= (_TRIES_FROM_GUESS if from_guess else _TRIES_LATER):
            if from_guess and not final and self.session.comm.rank == 0:
                log.warning("The search for μ has failed so far: after %d tries n = %.4f.", search.tries, density.mean)
            return False
        mu = search.next_mu(sampler.model, self.settings.beta, target, sampler.mu, density, bins)
        log.info("  n = %.4f at μ = %.5g after %d samples: next μ = %.5g", density.mean, sampler.mu, sampler.done, mu)
        if self.density_jumps and self.session.comm.rank == 0:
            log.warning(search.jump_warning(target))
        before = self._position
        sampler.restart(mu)
        self.session.advance(self._position - before, self.session.comm)
        return True

    def _settle(self, target: float, samples: int, final: bool) -> None:
        self._sample(samples)
        while self._corrected_mu(target, final):
            self._sample(samples)

    def start(self, mu: float) -> None:
        """From the checkpoint, or else from `mu`. A checkpoint at another μ is of no use if μ is fixed."""
        saved = self.session.load(self._entry, self.session.comm)
        if saved and (self._density or saved["mu"] == mu):
            self._restore(saved)
        else:
            self.sampler.restart(mu)

    def extend(self, samples: int) -> None:
        """Until the bins hold that many samples."""
        self._goal = samples
        while self._density and self._search.check_at < samples and not self.density_jumps:
            self._settle(self._density, self._search.check_at, final=False)
            if not self.density_jumps:
                self._search = filling.Search(4 * self._search.check_at)
        self._sample(samples)
        self._save()

    def run(self, mu: float, samples: int, label: str) -> None:
        """A whole run of that many samples, at the density that was asked for."""
        session = self.session
        self.start(mu)
        with self.announced(label, samples):
            self.extend(samples)
            if self._density and not self.density_jumps:
                self._entry += "_corrected"
                saved = session.load(self._entry, session.comm)
                self._search = filling.Search(samples)
                if saved and saved["samples"] == samples:
                    self._restore(saved)
                self._settle(self._density, samples, final=True)
                if self._search.tries:
                    self._save()
