"""A sampler is driven in rounds of work between checkpoints, while μ is tuned to the density.

The warm-up probes the density a few times. Later it is compared with its target whenever the samples have grown by √2,
and μ is shifted a little. Only a miss that is too large for that makes the samples start again. These checks do not
depend on how many samples were asked for, so an extended run equals one that was long from the start. Corrections after
the last sample do, and are therefore saved in an entry of their own.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace

from ...runtime import threads
from ...runtime.diagnostics import agreed
from ...runtime.parallel import on_root
from ...runtime.records import from_entries
from ...runtime.session import Session, State
from ...runtime.tasks import Entry
from ..result import QMCResult
from ..samplers import Sampler
from ..statistics.bins import Bins, ratio, regrouped
from ..walkers import chemical_potential
from ..walkers.diagnostics import MISSED_DENSITY
from .evaluation import analyse

log = logging.getLogger(__name__)

_SHORTEST_ROUND, _LONGEST_ROUND = 0.5, 3.0  # seconds between two looks for a stop
_SMALL_SIGN = 0.1  # it costs a hundred times the samples
_TRIES_FROM_GUESS, _TRIES_LATER = 14, 3


def _is_mere_noise(bins: Bins) -> bool:
    """Tell whether the bins hold fewer than five effective samples."""
    return bool(bins.weight.sum() ** 2 < 5 * bins.squared_weight.sum())


def _next_check(done: int, first_check: int) -> int:
    """Return the number of the form first_check·√2ⁿ that follows `done`."""
    return round(first_check * 2 ** ((round(2 * math.log2(done / first_check)) + 1) / 2))


class Sampling:
    """This drives one run. `entry` names its checkpoint, and `publish` takes partial results. All is collective."""

    def __init__(
        self, sampler: Sampler, session: Session, entry: str, publish: Callable[[QMCResult], None] | None = None
    ) -> None:
        self.sampler, self.session, self._publish = sampler, session, publish
        self._entry: Entry[State] = Entry(session, entry, dict, session.comm)
        self.settings = sampler.settings
        self._first_shift = sampler.first_check // 4
        self._search, self._steering = chemical_potential.Search(self._first_shift), chemical_potential.Steering()
        self._steps, self._goal, self._shown = 1, 0, 0
        self._density = None if chemical_potential.is_symmetric(sampler.model, self.settings) else self.settings.density
        self._sign_checked, self._worked = False, 0.0
        self._announce: Callable[[], None] | None = None
        on_root(session.comm, sampler.compile)  # the other ranks then load it from the cache

    @property
    def density_jumps(self) -> bool:
        """Tell whether the search for μ has ended, since the target lies within a jump of the density."""
        return self._search.has_found_jump(self.sampler.model, self.settings.beta)

    @property
    def mu(self) -> float:
        """Return the mean of μ over the samples."""
        return self._steering.mean_mu(self.sampler.mu, self.sampler.done)

    @property
    def _position(self) -> int:
        """Return the progress in samples, which is negative during the warm-up and its probes of the density."""
        position = self.sampler.done - self.sampler.warmup_left
        if self._steering.probes_left:
            later = self._steering.warmup_after_probe * self.settings.warmup * (self.settings.chains or 0)
            position -= self.sampler.probe + round(later)
        return position

    def result(self, trotter_bins: dict[str, Bins] | None = None) -> QMCResult:
        sampler = self.sampler
        bins, warnings = sampler.bins()
        result = analyse(sampler.model, self.settings, bins, self.mu, [self.settings.seed or 0], trotter_bins)
        warnings = result.warnings + warnings
        if self.density_jumps:
            others = [warning for warning in warnings if not MISSED_DENSITY.marks(warning)]
            warnings = [self._search.jump_warning(self._density or 0), *others]
        asked = self.settings.samples or 0
        unreached = {"qmc.samples": asked} if result.samples < asked else {}
        return replace(result, warnings=agreed(warnings, unreached))

    def _save(self) -> None:
        self.sampler.save(self._entry, asdict(self._search) | asdict(self._steering) | {"samples": self._goal})

    def _restore(self, state: State) -> None:
        self.sampler.restore(self._entry, state)
        self._search, self._steering = (
            from_entries(chemical_potential.Search, state),
            from_entries(chemical_potential.Steering, state),
        )

    def _report_sign(self) -> None:
        """Warn early of a sign problem, so that nobody spends hours on noise."""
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
        """Show the progress towards that many samples, from when the first is drawn."""
        self._shown = self._position
        with ExitStack() as phase:
            self._announce = lambda: phase.enter_context(self.session.phase(label, max(samples - self._shown, 1)))
            yield

    def _round_seconds(self) -> float:
        """After a round all walkers wait for the slowest. Long rounds even out their luck, so they grow in a run."""
        is_alone = self.session.comm.size * threads.count() == 1
        return _SHORTEST_ROUND if is_alone else min(max(self._worked / 4, _SHORTEST_ROUND), _LONGEST_ROUND)

    def _sample(self, target: int) -> None:
        """Draw samples until the bins hold `target`, in rounds between which we look for a stop."""
        sampler, session, comm = self.sampler, self.session, self.session.comm
        is_kept = not self._steering.probes_left
        while sampler.done < target:
            if self._announce:
                self._announce()
                self._announce = None
            start, was_warming = time.monotonic(), bool(sampler.warmup_left)
            sampler.advance(self._steps, target)
            session.advance(self._position - self._shown, comm)
            self._shown = self._position
            elapsed = max(comm.allgather(time.monotonic() - start))
            self._worked += elapsed
            if sampler.done < target and was_warming == bool(sampler.warmup_left):  # else the round was cut short
                self._steps = max(int(self._steps * min(self._round_seconds() / (elapsed + 1e-9), 4)), 1)
                self._steps = min(self._steps, self._goal)
            if self._publish and not self._sign_checked and sampler.done >= sampler.first_check and is_kept:
                self._report_sign()
            if session.save_due(comm):
                self._save()
                if self._publish and sampler.done >= self.settings.bins and is_kept:
                    self._publish(self.result())
                session.stop_if_asked()

    def _restart(self, mu: float, warmup_fraction: float) -> None:
        self._steering.shifted_at = 0
        self.sampler.restart(mu, round(warmup_fraction * self.settings.warmup), bool(self._steering.probes_left))

    def _probe(self, target: float) -> None:
        """Run the part of the warm-up that seeks μ."""
        sampler, steering = self.sampler, self._steering
        while steering.probes_left:
            self._sample(sampler.probe)
            bins, rest = sampler.bins()[0], steering.warmup_after_probe
            mu = steering.after_probe(sampler.model, self.settings.beta, target, sampler.mu, bins)
            if chemical_potential.is_close(sampler.model, bins.average("density"), target):
                steering.probes_left = 0
            self._restart(mu, chemical_potential.PROBE_FRACTION if steering.probes_left else rest)

    def _started_again(self, target: float, bins: Bins) -> bool:
        """Start the samples again at a better μ if the density is far from its target, and tell whether."""
        sampler, search, beta = self.sampler, self._search, self.settings.beta
        density = regrouped(bins, 16).average("density")  # longer bins, since early ones may be correlated
        is_far = chemical_potential.is_far(sampler.model, beta, target, density, bins)
        missed = is_far or search.is_crossing(sampler.model, density)
        from_guess = not search.passed_at
        if not missed or (_is_mere_noise(bins) and not from_guess):
            return False
        if search.tries >= (_TRIES_FROM_GUESS if from_guess else _TRIES_LATER):
            if from_guess and self.session.comm.rank == 0:
                log.warning("The search for μ has failed so far: after %d tries n = %.4f.", search.tries, density.mean)
            return False
        mu = search.next_mu(sampler.model, beta, target, self.mu, density, bins)
        log.info("  n = %.4f at μ = %.5g after %d samples: next μ = %.5g", density.mean, self.mu, sampler.done, mu)
        if self.density_jumps and self.session.comm.rank == 0:
            log.warning(search.jump_warning(target))
        # A bracket is judged at one μ, and by as many samples as before.
        search.check_at = min(sampler.done, sampler.first_check) if from_guess else self._first_shift
        self._restart(mu, 1 / 4)
        return True

    def _steer(self, target: float, samples: int) -> None:
        """Draw that many samples, and correct μ whenever their number has grown by √2."""
        sampler = self.sampler
        while self._search.check_at < samples and not self.density_jumps:
            self._sample(self._search.check_at)
            bins, done = sampler.bins()[0], sampler.done
            if done >= sampler.first_check:
                if self._started_again(target, bins):
                    continue
                if done >= 4 * self._search.passed_at:  # so many more samples may well find another bracket
                    self._search = chemical_potential.Search(done, passed_at=done)
            self._search.check_at = until = _next_check(done, sampler.first_check)
            if not _is_mere_noise(bins):
                mu = self._steering.shifted(sampler.model, self.settings.beta, target, sampler.mu, bins, until)
                sampler.shift(mu, bins.average("density").mean)
        self._sample(samples)

    def start(self, mu: float) -> None:
        """Start from the checkpoint, or else from `mu`. A checkpoint at another μ is of no use if μ is fixed."""
        saved = self._entry.load()
        if saved and (self._density or saved["mu"] == mu):
            self._restore(saved)
        elif self._density:
            self._steering.probes_left = chemical_potential.PROBES
            self.sampler.restart(mu, round(chemical_potential.PROBE_FRACTION * self.settings.warmup), tentative=True)
        else:
            self.sampler.restart(mu)

    def extend(self, samples: int) -> None:
        """Go on until the bins hold that many samples, and save them."""
        self._goal = samples
        if self._density:
            self._probe(self._density)
            self._steer(self._density, samples)
        self._sample(samples)
        self._save()

    def run(self, mu: float, samples: int, label: str) -> None:
        """Make a whole run of that many samples, at the density that was asked for."""
        self.start(mu)
        with self.announced(label, samples):
            self.extend(samples)
            if self._density and not self.density_jumps:
                self._entry = replace(self._entry, name=self._entry.name + "_corrected")
                saved = self._entry.load()
                corrected = False
                if saved and saved["samples"] == samples:
                    corrected = True
                    self._restore(saved)
                    self._steer(self._density, samples)
                while not self.density_jumps and self._started_again(self._density, self.sampler.bins()[0]):
                    corrected = True
                    self._steer(self._density, samples)
                if corrected:
                    self._save()
