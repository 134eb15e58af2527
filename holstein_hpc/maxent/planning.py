"""The cost of continuing a Monte Carlo result."""

from ..model import Hamiltonian
from ..runtime.memory import QMC_PROGRAM_BYTES
from ..runtime.records import Cost
from .settings import MaxentSettings

_SECONDS_PER_FIT, _SPREAD = 0.006, (0.3, 15.0)  # data that no spectrum fits take many more of Newton's steps


def cost(model: Hamiltonian, settings: MaxentSettings, ranks: int, memory: float) -> Cost:
    fits = (settings.mock_runs + 4) * (model.supercell.cells / 2 + 2)
    return Cost(QMC_PROGRAM_BYTES, _SECONDS_PER_FIT * fits / ranks, spread=_SPREAD)
