"""Analytic continuation from imaginary time to real frequencies, by maximum entropy."""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..model import Holstein
from ..observables import SolverResult
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.keys import Keys, with_keys_as_arguments
from ..runtime.session import Session, handed_over
from .result import MaxentResult
from .settings import MaxentSettings, theory_refusals

if TYPE_CHECKING:
    from .solver import Sampled

__all__ = ["from_qmc", "solve"]


# These two types tell editors the arguments of the functions below.
class _FromQMC(Protocol[Keys]):
    def __call__(
        self, model: Holstein, qmc: "Sampled", theory: SolverResult | None = None, *args: Keys.args, **keys: Keys.kwargs
    ) -> MaxentResult: ...


class _FromArrays(Protocol[Keys]):
    def __call__(
        self,
        tau: ArrayLike,
        green: ArrayLike,
        error: ArrayLike,
        beta: float,
        conductivity: bool = False,
        *args: Keys.args,
        **keys: Keys.kwargs,
    ) -> MaxentResult: ...


def _for_qmc(table: Callable[Keys, MaxentSettings]) -> Callable[[Any], _FromQMC[Keys]]:
    return lambda function: with_keys_as_arguments(function, MaxentSettings)


def _for_arrays(table: Callable[Keys, MaxentSettings]) -> Callable[[Any], _FromArrays[Keys]]:
    return lambda function: with_keys_as_arguments(function, MaxentSettings)


@_for_qmc(MaxentSettings)
def from_qmc(
    model: Holstein, qmc: "Sampled", theory: SolverResult | None = None, *, settings: MaxentSettings, session: Session
) -> MaxentResult:
    """Continues every function of τ in a Monte Carlo result to real frequencies, by maximum entropy. Collective.

    - `model`: The `Holstein` of that run.
    - `qmc`: What `qmc.solve` has returned.
    - `theory`: What `theory.solve` has returned, for `default_model="theory"`.
    {keys}
    """
    from .solver import calculate  # reading a result should not wait for the solver

    if theory is not None and settings.default_model != "theory":
        raise InputError('The argument theory needs default_model="theory".')
    sources = {"qmc": qmc} | ({"theory": theory} if theory else {})
    origins = [getattr(source, "_origin", {}) for source in sources.values()]
    earlier = {name: keys for origin in origins for name, keys in origin.get("settings", {}).items()}
    if theory and earlier.keys() >= sources.keys():
        checks.refuse(theory_refusals(earlier["qmc"], earlier["theory"]))
    spectrum = theory.spectrum(model.hamiltonian, None, None) if theory else None
    found = calculate(model.hamiltonian, settings, session, qmc, spectrum)
    result = handed_over(found, model, **earlier, maxent=settings)
    vars(result)["_origin"]["sources"] |= sources
    return result


@_for_arrays(MaxentSettings)
def solve(
    tau: ArrayLike,
    green: ArrayLike,
    error: ArrayLike,
    beta: float,
    *,
    conductivity: bool = False,
    settings: MaxentSettings,
) -> MaxentResult:
    """Finds the spectral function A(ω) from G(τ) = ∫ dω A(ω) e^{−τω}/(1 + e^{−βω}) ≥ 0, by maximum entropy.

    - `tau`: The imaginary times, from 0 to β.
    - `green`: The value of G at each.
    - `error`: Its standard deviation at each, or one for all.
    - `beta`: The inverse temperature.
    - `conductivity`: With true, it finds σ(ω) from Λ(τ) = (1/π) ∫₀^∞ dω ω σ(ω) cosh(ω(β/2 − τ))/sinh(βω/2).
    {keys}

    >>> tau = np.linspace(0, 8, 41)
    >>> one_level = solve(tau, np.exp(-tau) / (1 + np.exp(-8)), 1e-4, beta=8.0, mock_runs=0)
    >>> round(float(one_level.fit.first_moment[0]), 2)
    1.0
    """
    from .data import Data
    from .spectra import from_data

    beta = checks.number("beta", beta, above=0)
    try:
        columns = np.array(np.broadcast_arrays(tau, green, error), float)
    except ValueError as cause:
        raise InputError("tau, green and error must be numbers of one length.") from cause
    if columns.ndim != 2 or columns.shape[1] < 3 or not np.isfinite(columns).all() or columns[2].min() <= 0:
        raise InputError("tau, green and error need three or more finite numbers each, and positive errors.")
    times, values, errors = columns[:, np.argsort(columns[0])]
    if times[0] < 0 or times[-1] > beta * (1 + 1e-9) or values.sum() <= 0:
        raise InputError(f"tau must lie between 0 and beta = {beta:g}, and green must be positive: change its sign.")
    result = from_data(Data(beta, times, values, errors, conductivity), settings)
    for warning in result.warnings:
        logging.getLogger(__name__).warning(warning)
    return result
