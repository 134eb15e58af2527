"""Spectral functions, conductivities and thermodynamics of electrons that are coupled to phonons.

`Holstein` describes a model. The solvers are `ed` (exact diagonalisation), `qmc` (quantum Monte Carlo) with `maxent`
(analytic continuation), `mps` (DMRG and TEBD), `polaron` (a variational basis) and `theory` (Migdal, self-consistent
Born, the cumulant and DMFT).
"""

import signal
from importlib import import_module
from typing import TYPE_CHECKING, Any

if not hasattr(signal, "SIGUSR1"):
    raise ImportError(
        "holstein_hpc needs the signals and the limits on memory of Linux or macOS. On Windows, install it under WSL."
    )

__version__ = "0.2.0"
__all__ = [
    "Holstein",
    "InputError",
    "Result",
    "Stopped",
    "analysis",
    "ed",
    "load",
    "maxent",
    "mps",
    "plot",
    "polaron",
    "qmc",
    "run_job",
    "theory",
]

if TYPE_CHECKING:
    from . import analysis, ed, maxent, mps, polaron, qmc, theory
    from .model import Holstein
    from .runtime.errors import InputError, Stopped
    from .storage.results import Result
    from .views.plots import plot
    from .workflow.api import run_job
    from .workflow.loading import load

_HOMES = {
    "Holstein": "model",
    "InputError": "runtime.errors",
    "load": "workflow.loading",
    "Result": "storage.results",
    "plot": "views.plots",
    "run_job": "workflow.api",
    "Stopped": "runtime.errors",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `holstein --help` does not wait for NumPy.
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
