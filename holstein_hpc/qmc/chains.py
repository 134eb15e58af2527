"""The hybrid Monte Carlo sampler: independent chains, dealt out to the ranks.

A chain adds its measurements to a fixed number of *cells*. When they are full, neighbours are joined and the
length of a cell doubles. Memory therefore does not grow, and a longer run passes through the state of a shorter.
"""

import math
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ..model import Holstein
from ..runtime.parallel import Comm, gathered
from ..runtime.session import State
from . import diagnostics, trotter
from .bins import Bins, regrouped
from .determinant.hmc import Action, Chain
from .determinant.lattice import Array, padded
from .determinant.unpacking import measurement_size, unpack
from .filling import guess_density
from .settings import QMCSettings

_WATCHED = ("density", "kinetic_energy", "charge_order")  # for autocorrelation times
_TALLIES = 3 + 2 * len(_WATCHED)  # count, sign, acceptance, and each watched value and its square


def cells_per_chain(settings: QMCSettings, chains: int) -> int:
    return 2 * math.ceil(settings.bins / chains)


class HybridMonteCarlo:
    """See `sampling.Sampler`."""

    def __init__(
        self, model: Holstein, settings: QMCSettings, comm: Comm, stream: int, guess: float | None = None
    ) -> None:
        self.model, self.settings, self.comm, self._stream = model, settings, comm, stream
        self._count = settings.chains or comm.size
        self.first_check = max(256, settings.bins, 64 * self._count)
        self._action = Action(model, settings, guess or guess_density(model, settings))
        shape = (settings.slices, model.volume)
        mine = range(comm.rank, self._count, comm.size)
        self._chains = {index: Chain(self._generator(index, 0).standard_normal(shape)) for index in mine}
        self._dispersion = model.dispersion() / model.volume
        self._staggering = np.cos(2 * np.pi * (model.sites // 2) / model.sites * model.coordinates().sum(axis=1))
        self._started = False
        self.restart(0.0)

    def _generator(self, chain: int, counter: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed or 0, self._stream, chain, counter])

    def restart(self, mu: float) -> None:
        """The chains go on from where they are, after a shorter warm-up."""
        self.mu = self._action.mu = float(mu)
        self.done, self._warmup_left = 0, self.settings.warmup // (4 if self._started else 1)
        shape = (
            cells_per_chain(self.settings, self._count),
            _TALLIES + measurement_size(self.model, self.settings, float),
        )
        self._cells = {index: np.zeros(shape) for index in self._chains}

    def compile(self) -> None:
        self._action.potential(np.zeros((self.settings.slices, self.model.volume)))

    def _update(self, index: int, tuning: bool) -> float:
        chain = self._chains[index]
        return chain.update(self._action, self._generator(index, chain.age + 1), tuning)

    def _record(self, index: int, number: int, acceptance: float) -> None:
        """Measure the chain's trajectory `number`."""
        cells, volume = self._cells[index], self.model.volume
        length = 1 << (number // len(cells)).bit_length()
        if length > 1 and 2 * number == length * len(cells):
            cells[: len(cells) // 2] = cells[::2] + cells[1::2]
            cells[len(cells) // 2 :] = 0
        sign, values = self._action.measure(self._chains[index].u)
        occupation = 1 - values[padded(volume, float) :][:volume]
        watched = np.array(
            [occupation.sum() / volume, occupation @ self._dispersion, values[:volume] @ self._staggering]
        )
        cells[number // length] += np.concatenate(
            [[1, sign, acceptance], sign * watched, sign * watched**2, sign * values]
        )

    def advance(self, steps: int, target: int) -> None:
        """Sample i is trajectory i // chains of chain i % chains."""
        self._started = True
        if self._warmup_left:
            steps = min(steps, self._warmup_left)
            for index in self._chains:
                for _ in range(steps):
                    self._update(index, tuning=True)
            self._warmup_left -= steps
            return
        last = min(self.done + steps * self._count, target)
        for index in self._chains:
            for sample in range(self.done + (index - self.done) % self._count, last, self._count):
                self._record(index, sample // self._count, self._update(index, tuning=False))
        self.done = last

    def state(self) -> State:
        mine = {index: asdict(chain) | {"cells": self._cells[index]} for index, chain in self._chains.items()}
        every = {index: chain for share in gathered(self.comm, mine) for index, chain in share.items()}
        stacked = {name: np.array([every[index][name] for index in range(self._count)]) for name in every[0]}
        return stacked | {"mu": self.mu, "done": self.done, "warmup_left": self._warmup_left}

    def restore(self, state: State) -> None:
        self.restart(state["mu"])
        self.done, self._warmup_left, self._started = int(state["done"]), int(state["warmup_left"]), True
        for index in self._chains:
            self._cells[index][:] = state["cells"][index]
            values: dict[str, Any] = {field.name: state[field.name][index] for field in fields(Chain)}
            self._chains[index] = Chain(**{name: v.copy() if v.ndim else v.item() for name, v in values.items()})

    def _as_bins(self, cells: Array) -> Bins:
        count, sign, acceptance = cells[:, :3].T
        watched, squares = (dict(zip(_WATCHED, part, strict=True)) for part in np.split(cells[:, 3:_TALLIES].T, 2))
        sums = unpack(self.model, self.settings, cells[:, _TALLIES:], sign)
        return Bins(sign, count, count, count, sums, acceptance=acceptance, watched=watched, squares=squares)

    def short_runs(self) -> dict[str, "HybridMonteCarlo"]:
        coarse = trotter.short_run(self.settings, trotter.coarse_slices(self.settings.slices))
        return {"coarse": HybridMonteCarlo(self.model, coarse, self.comm, trotter.STREAM, self._action.guess)}

    def bins(self) -> tuple[Bins, list[str]]:
        cells = self.state()["cells"]
        chain, position = np.nonzero(cells[:, :, 0])
        fine = self._as_bins(cells[chain, position])
        return regrouped(fine, self.settings.bins), diagnostics.chain_warnings(fine, chain, position, self.settings)
