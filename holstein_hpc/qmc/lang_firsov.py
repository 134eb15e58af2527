"""The Lang–Firsov sampler: independent free phonon paths p, reweighted with det(1 + Ω).

With D_l = diag(e^{i√2 g p_l}) the slices are B_l = D†_{l+1} D_l κ e^{Δτ(E_p + μ)}. This is the usual product in a
rotating frame, in which the Green function already has the phases of the transformed electron.
"""

import time
from typing import Any

import numpy as np

from ..compiled import kernel
from ..model import Holstein
from ..parallel import Comm, total
from ..session import State
from ..settings import QMCSettings
from . import kernels
from .bins import Bins
from .lattice import hopping_tables, probes
from .observables import measurement_size, unpack
from .paths import principal_components

_BLOCK_NUMBERS = 1 << 16  # drawn from one random stream. Sample i is the same whichever rank draws it.


def _projection(volume: int, electrons: int | None) -> Any:
    """The coefficient of z^Ne in det(1 + zΩ) is a Fourier sum on |z| = 1. The offset avoids z = −1."""
    if electrons is None:
        return np.array([[1, 0]], complex)
    angles = 2 * np.pi * (np.arange(volume + 1) + 0.25) / (volume + 1)
    return np.stack([np.exp(1j * angles), -1j * electrons * angles - np.log(volume + 1)], axis=1)


class LangFirsov:
    """See `sampling.Sampler`."""

    name = "lang-firsov"

    def __init__(self, model: Holstein, settings: QMCSettings, comm: Comm, stream: int) -> None:
        self.model, self.settings, self.comm, self._stream = model, settings, comm, stream
        self.first_check = max(256, settings.bins)
        paths = principal_components(model.omega0, settings.beta, settings.slices)
        self._to_angles = np.sqrt(2) * model.g * (paths - np.roll(paths, -1, axis=0))
        self._block = max(_BLOCK_NUMBERS // (settings.slices * model.volume), 1)
        self._kernel = kernel(kernels.reweight, "_current" * settings.conductivity)
        self._tables = (
            settings.dtau * model.half_bandwidth,
            hopping_tables(model, settings.dtau, settings.propagator),
            probes(model, complex, bool(settings.dynamic), settings.conductivity),
            _projection(model.volume, settings.electrons),
        )
        self._speeds = np.ones(comm.size)
        self.restart(0.0)

    def restart(self, mu: float) -> None:
        self.mu, self.done, self._log_scale = float(mu), 0, -1e300
        self._sums = np.zeros((self.settings.bins, measurement_size(self.model, self.settings, complex)), complex)
        self._tallies = np.zeros((self.settings.bins, 4), complex)

    def angles(self, block: int) -> Any:
        """The phases of D†_{l+1} D_l as [sample, slice, site]."""
        generator = np.random.Generator(np.random.SFC64([self.settings.seed or 0, self._stream, block]))
        return self._to_angles @ generator.standard_normal((self._block, self.settings.slices, self.model.volume))

    def _add(self, angles: Any, first: int) -> None:
        log_modulus = self.settings.dtau * (self.model.polaron_energy + self.mu)
        self._log_scale = self._kernel(
            angles, log_modulus, *self._tables, first, self._sums, self._tallies, self._log_scale,
            self.settings.conductivity or None,
        )  # fmt: skip

    def compile(self) -> None:
        self._add(np.empty((0, self.settings.slices, self.model.volume)), 0)

    def advance(self, steps: int, target: int) -> None:
        """Each rank's share follows its recent speed, so that a slow core does not hold up the others."""
        count, rank = min(steps * self.comm.size, target - self.done), self.comm.rank
        bounds = np.rint(count * np.cumsum([0, *self._speeds]) / self._speeds.sum()).astype(int)
        first, last = self.done + int(bounds[rank]), self.done + int(bounds[rank + 1])
        start = time.perf_counter()
        while first < last:
            block, skipped = divmod(first, self._block)
            angles = self.angles(block)[skipped : skipped + last - first]
            self._add(angles, first)
            first += len(angles)
        self.done += count
        elapsed = np.array(self.comm.allgather(time.perf_counter() - start))
        if elapsed.min() > 0.05:
            speeds = np.maximum(np.diff(bounds), 1) / elapsed
            self._speeds = (self._speeds + speeds / speeds.mean()) / 2

    def state(self) -> State:
        log_scale = max(self.comm.allgather(self._log_scale))
        shrink = np.exp(self._log_scale - log_scale)
        sums = total(self.comm, self._sums * shrink)
        tallies = total(self.comm, self._tallies * shrink ** np.array([1, 1, 2, 0]))
        return {"mu": self.mu, "done": self.done, "log_scale": log_scale, "sums": sums, "tallies": tallies}

    def restore(self, state: State) -> None:
        self.restart(state["mu"])
        self.done = int(state["done"])
        if self.comm.rank == 0:
            self._sums[:], self._tallies[:], self._log_scale = (
                state["sums"],
                state["tallies"],
                state["log_scale"],
            )

    def bins(self) -> tuple[Bins, list[str]]:
        state = self.state()
        weight, abs_weight, squared_weight, samples = state["tallies"].T
        named = unpack(self.model, self.settings, state["sums"], weight) | {"weight": weight}
        bins: Bins = {name: sums.real.copy() for name, sums in named.items()}
        bins["imaginary"] = {name: sums.imag.copy() for name, sums in named.items()}
        bins |= {
            "abs_weight": abs_weight.real,
            "squared_weight": squared_weight.real,
            "samples": samples.real,
        }
        lost = self.settings.electrons is not None and abs_weight.real.sum() < 1e-9
        warning = "The projection on qmc.electrons has lost most of its digits. Lower qmc.beta."
        return bins | {"log_scale": state["log_scale"]}, [warning] * bool(lost)
