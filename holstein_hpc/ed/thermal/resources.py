"""Memory and time of ED at a finite temperature, and the frequencies that its time series cover."""

import math

import numpy as np

from ...greens import time_series
from ...greens.kpm import Interval
from ...model import Hamiltonian
from ...model.open_ends import with_ends_cut
from ...runtime import threads
from ..basis import counting
from ..basis.bounds import spectral_bounds
from ..basis.configurations import Weights
from ..basis.modes import Thermofield
from ..resources import LANCZOS, Placement, Planner
from ..settings import EDSettings
from .propagation import MIRRORED_FROM

_AT_ONCE, _TRACK_BYTES = (24, MIRRORED_FROM, 3), 2**30
_STATE_SECONDS = 0.01  # for its sector and its checkpoint
_STATE_BYTES, _COPIES = 12_000, 5  # of a finished state's averages; and of its series, until they are added up
_COMPARISONS = 1.2  # the whole job over its run at the cutoff itself


def frequency_window(model: Hamiltonian, beta: float) -> Interval:
    """Return an interval that holds A^± and σ with their phonon sidebands, whatever the cutoff."""
    model = model.bulk
    reach = (
        2 * model.half_bandwidth
        + model.interaction.scale
        + model.spins * model.interaction.neighbour_scale
        + 2 * model.spins * model.polaron_shift
    )
    reach += 4 * math.sqrt(model.potential_variance(beta)) + 2 * model.highest_frequency
    return Interval((sum(model.band_edges) + model.hubbard_u) / 2, time_series.ROOM * reach)


class ThermalPlanner(Planner):
    """This plans the model with its thermofield modes."""

    def __init__(
        self, model: Hamiltonian, settings: EDSettings, limit: int, ranks: int, memory: float, weights: Weights = ()
    ) -> None:
        assert settings.beta is not None
        thermofield = Thermofield(**with_ends_cut(model).parts(), beta=settings.beta)
        super().__init__(thermofield, settings, limit, ranks, memory, weights=weights)
        self.beta, self.is_empty = settings.beta, not any(self.filling)

    @property
    def states(self) -> int:
        """The trace has at most this many states."""
        return self.sectors * min(
            counting.row_layout(self.model.supercell, self.filling)[0], self.settings.trace_states or 1
        )

    def _packets(self) -> list[counting.Filling]:
        each = self.spectra // len(self.neighbours)
        return [self.filling] * (1 + self.settings.conductivity) + [*self.neighbours.values()] * each

    def for_states(self, tasks: int) -> tuple[Placement, int]:
        """Place that many states, and choose the samples of one recursion. More are faster, but each is kept."""
        least = self._first_that_fits([self._placed(groups, 1) for groups in self._group_counts(tasks)])
        for at_once in _AT_ONCE if self.settings.moments else ():
            more = self._placed(least.groups, at_once)
            is_modest = more.bytes_per_rank - least.bytes_per_rank < _TRACK_BYTES or at_once < MIRRORED_FROM
            if more.bytes_per_rank <= self.memory and is_modest:
                return more, at_once
        return least, 1

    def _placed(self, groups: int, at_once: int) -> Placement:
        """All packets of a state evolve together, and are copied once more for a checkpoint."""
        largest, dtype, size = max(self.fillings, key=self.reals), self.precision.recursions, self.ranks // groups
        kept = 2 * (at_once + (at_once >= MIRRORED_FROM))
        vectors = (kept + 2) * sum(map(self.reals, self._packets())) / self.reals(largest)
        vectors += 4 + (2 + 2 * kept) * threads.count()
        samples = time_series.samples_for(self.settings.moments) if self.settings.moments else 0
        numbers = self.model.bulk.supercell.cells + self.basis.max_phonons + 2 * samples * len(self._packets())
        finished = self.states * (_STATE_BYTES + _COPIES * 8 * numbers)
        tables = self._bytes(size, largest, 0, dtype) - self._bytes(size, (0,), 0, dtype)
        return Placement(
            groups, LANCZOS, self._bytes(size, largest, vectors, dtype) + len(self._packets()) * tables + finished
        )

    def for_spectra(self, tasks: int) -> Placement:
        """Place the spectra of an empty lattice, which hold its state and the two vectors of a recursion."""
        dtype, filling = self.precision.recursions, max(self.fillings, key=self.reals)
        sizes = (
            (groups, self._bytes(self.ranks // groups, filling, 3.2, dtype)) for groups in self._group_counts(tasks)
        )
        return self._first_that_fits([Placement(groups, LANCZOS, size) for groups, size in sizes])

    @property
    def bytes_per_rank(self) -> float:
        return (self.for_spectra(self.spectra) if self.is_empty else self.for_states(self.states)[0]).bytes_per_rank

    @property
    def seconds(self) -> float:
        count, workers = self.settings.moments, self.ranks * threads.count() ** 0.6
        if self.is_empty:
            spectra = self.spectra * (0.6 if self.model.supercell.is_real else 1)
            work = spectra * count / 2 * 0.4 * self.product_seconds(self.fillings[-1])
            return _COMPARISONS * work / workers
        half_width = np.ptp(spectral_bounds(self.model, self.filling, self.basis.max_phonons)) / 2
        at_once = self.for_states(self.states)[1]
        terms = 12 / at_once + 1.2 * np.pi * half_width / frequency_window(self.model, self.beta).half_width
        products = terms * (2 if at_once < MIRRORED_FROM else 1) + 3  # and the sums over their terms
        step = products * sum(self.product_seconds(filling) for filling in self._packets())
        imaginary_time = 3 * self.beta * half_width * (self.product_seconds(self.filling))
        each = _STATE_SECONDS + imaginary_time + bool(count) * time_series.samples_for(count) * step
        return _COMPARISONS * self.states * each / workers
