"""All samplers have one interface, and one table names them."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..model import Hamiltonian
from ..runtime.parallel import Comm
from ..runtime.records import Estimate
from ..runtime.session import State
from ..runtime.tasks import Entry
from .determinant import costs as determinant_costs
from .determinant import diagnostics as hmc_diagnostics
from .result import QMCResult
from .settings import QMCSettings
from .statistics.bins import Bins
from .worm import costs as worm_costs
from .worm import diagnostics as worm_diagnostics


class Sampler(Protocol):
    """A sampler draws configurations and adds their measurements to bins. Every method but `compile` is collective."""

    model: Hamiltonian
    settings: QMCSettings
    first_check: int  # the fewest samples from which to judge a density
    probe: int  # the samples of one short run of the warm-up, after which μ takes a step
    mu: float
    done: int  # samples in the bins

    @property
    def warmup_left(self) -> int:
        """Return the steps of all chains before the next sample counts."""

    def compile(self) -> None: ...

    def restart(self, mu: float, warmup: int | None = None, tentative: bool = False) -> None:
        """Empty the bins, and warm up for so many steps. `tentative` samples are not kept, and may go on tuning."""

    def shift(self, mu: float, density: float) -> None:
        """Go on at a μ nearby, and keep the bins, which have that `density`."""

    def advance(self, steps: int, target: int) -> None:
        """Take up to `steps` steps on each walker, but no more than `target` samples in all."""

    def save(self, entry: Entry[State], state: State) -> None:
        """Save the sampler's own state in the entry, beside the given one."""

    def restore(self, entry: Entry[State], state: State) -> None:
        """Resume from the `state` that the entry holds."""

    def bins(self) -> tuple[Bins, list[str]]:
        """Return the bins, and any warnings that cannot be derived from them."""

    def short_runs(self) -> dict[str, "Sampler"]:
        """Return fresh samplers for the Trotter error, or none if there is no such error. See trotter.py."""


@dataclass(frozen=True)
class Kind:
    """This is what is known of a sampler without compiling its kernels."""

    home: tuple[str, str]  # the module and the name of its class
    sample_seconds: Callable[[Hamiltonian, QMCSettings], float]
    working_bytes: Callable[[Hamiltonian, QMCSettings], float]  # of each thread, beside the bins
    chain_bytes: Callable[[Hamiltonian, QMCSettings], float]
    warnings: Callable[[Hamiltonian, QMCSettings, QMCResult], list[str]]  # those that only this sampler gives
    has_chains: bool
    pilot: dict[str, Any]  # the settings of its short trial under sampler = "auto"
    trotter_fraction: dict[str, float]  # samples of its short runs over those of the main run, by the key `trotter`
    noise: tuple[float, float, float]  # the least, the usual and the most that error·√samples of G(k,τ) may be
    misleads: Callable[[Hamiltonian, QMCSettings], bool] = lambda model, settings: False  # whether its pilot run would
    complete: Callable[[Hamiltonian, QMCSettings], bool] = lambda model, settings: (
        True
    )  # whether it measures all that is asked
    # This marks the entries of an observable that never moved although no symmetry fixes them.
    unmoved: Callable[[Hamiltonian, str, Estimate], bool | NDArray[np.bool_]] = lambda model, name, value: False

    @property
    def has_step(self) -> bool:
        """Tell whether the sampler has a time step, and so a Trotter error."""
        return bool(self.trotter_fraction)

    def create(self, model: Hamiltonian, settings: QMCSettings, comm: Comm, stream: int) -> Sampler:
        """Make the sampler. Those of different `stream` have independent random numbers."""
        return getattr(import_module(self.home[0], __package__), self.home[1])(model, settings, comm, stream)


SAMPLERS = {
    "lang-firsov": Kind(
        home=(".determinant.lang_firsov", "LangFirsov"),
        sample_seconds=determinant_costs.lang_firsov_seconds,
        working_bytes=determinant_costs.lang_firsov_bytes,
        chain_bytes=lambda model, settings: 0,
        warnings=lambda model, settings, result: [],
        has_chains=False,
        pilot={"samples": 1024, "chains": None},
        trotter_fraction={"estimate": 1 / 10, "extrapolate": 1 / 3},
        noise=(0.02, 0.1, 1.0),
    ),
    "hmc": Kind(
        home=(".hybrid", "HybridMonteCarlo"),
        sample_seconds=determinant_costs.hybrid_seconds,
        working_bytes=determinant_costs.hybrid_bytes,
        chain_bytes=determinant_costs.path_bytes,
        warnings=hmc_diagnostics.hybrid_warnings,
        has_chains=True,
        unmoved=hmc_diagnostics.unmoved,
        pilot={"samples": 256, "chains": 2, "warmup": 40},
        trotter_fraction={"estimate": 1 / 5, "extrapolate": 1 / 2},
        noise=(0.02, 0.1, 0.4),
        misleads=hmc_diagnostics.expects_heavy_tails,
    ),
    "worm": Kind(
        home=(".worm.sampler", "Worm"),
        sample_seconds=worm_costs.sample_seconds,
        working_bytes=lambda model, settings: 2**24,
        chain_bytes=worm_costs.chain_bytes,
        warnings=worm_diagnostics.worm_warnings,
        has_chains=True,
        complete=lambda model, settings: not (model.spinful and settings.response),  # it lacks the pair susceptibility
        unmoved=worm_diagnostics.unmoved,
        pilot={"samples": 1024, "chains": 2, "warmup": 100},
        trotter_fraction={},
        noise=(0.25, 0.6, 2.5),
    ),
}


def candidates(model: Hamiltonian, settings: QMCSettings) -> list[str]:
    """List the samplers that may run a job. Without any interaction the first is exact, and the only one listed."""
    if settings.sampler != "auto":
        return [settings.sampler]
    able = [name for name in SAMPLERS if not settings.lack_of(name, model)]
    suitable = [name for name in able if SAMPLERS[name].complete(model, settings)]
    return suitable if model.is_coupled or model.interaction.scale else suitable[:1]
