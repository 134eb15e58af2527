"""The one table of the solvers, and what the workflow asks of each.

A solver's folder has `solver.calculate(model, settings, session)` and `planning.cost(model, settings, ranks, memory)`.
They are imported only when a job needs them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from ..ed.result import EDResult
from ..ed.settings import EDSettings
from ..maxent.result import MaxentResult
from ..maxent.settings import MaxentSettings
from ..model import Hamiltonian
from ..mps.result import MPSResult
from ..mps.settings import MPSSettings
from ..polaron.result import PolaronResult
from ..polaron.settings import PolaronSettings
from ..qmc.result import QMCResult
from ..qmc.settings import QMCSettings
from ..runtime.keys import Settings
from ..runtime.records import Cost
from ..theory.result import TheoryResult
from ..theory.settings import TheorySettings


@dataclass(frozen=True)
class Solver:
    name: str  # of its folder, its table in a job, and its group in a result
    settings: type[Settings]
    result: Any  # a subclass of observables.SolverResult
    source: str | None = None  # the solver whose result it continues
    needs_shared_folder: bool = False  # whether every rank writes to the checkpoint
    progress: Callable[[Any], int] = lambda part: 0  # a stored part is never traded for one that has less

    def module(self, name: str) -> Any:
        return import_module(f"...{self.name}.{name}", __name__)

    def inputs(self, model: Hamiltonian, settings: Settings, parts: Mapping[str, Any]) -> list[Any]:
        """Return the last arguments of `calculate`, from the `parts` of the result so far.

        A continuation takes the result of its source, and the spectrum of any solver that is its default model.
        """
        if not self.source:
            return []
        default = parts.get(getattr(settings, "default_model", ""))
        return [parts[self.source], default and default.spectrum(model, None, None)]

    def cost(self, model: Hamiltonian, settings: Settings, ranks: int, memory: float) -> Cost:
        return self.module("planning").cost(model, settings, ranks, memory)

    def require_fit(self, model: Hamiltonian, settings: Settings, ranks: int, memory: float) -> None:
        """Refuses a job that does not fit. A solver for which `cost` cannot tell has a `planning.require_fit`."""
        if own := getattr(self.module("planning"), "require_fit", None):
            own(model, settings, ranks, memory)
        else:
            settings.require_fit(model, self.cost, ranks, memory)


SOLVERS = {
    solver.name: solver
    for solver in (
        Solver("ed", EDSettings, EDResult, needs_shared_folder=True, progress=lambda part: part.moments is not None),
        Solver("qmc", QMCSettings, QMCResult),
        Solver(
            "polaron",
            PolaronSettings,
            PolaronResult,
            needs_shared_folder=True,
            progress=lambda part: part.has_band + (part.a is not None),
        ),
        Solver("mps", MPSSettings, MPSResult, needs_shared_folder=True, progress=lambda part: part.a_plus is not None),
        Solver("theory", TheorySettings, TheoryResult),
        Solver("maxent", MaxentSettings, MaxentResult, source="qmc"),  # last, since it may start from the theory
    )
}
