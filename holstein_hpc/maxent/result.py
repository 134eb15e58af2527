"""What maximum entropy returns. The field names are those of the result file."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Fit:
    """How spectra fit their data. Each array has the spectra's leading axis, if they have one."""

    tau: Array
    residuals: Array  # (fit − data)/error at each τ
    chi2: Any  # for each degree of freedom of the data
    alpha: Any
    norm: Any
    first_moment: Any
    exact_first_moment: Any  # NaN if unknown
    converged: Any


@dataclass(frozen=True)
class OpticalSpectrum:
    """σ(ω) on ω > 0. At a finite temperature it includes the Drude peak."""

    omega: Array
    sigma: Array
    sigma_error: Array
    fit: Fit


@dataclass(frozen=True)
class MaxentResult:
    """A(k,ω) as [k, ω] and the density of states, with ω from μ. The errors are those of the mock-data test."""

    beta: float
    settings: dict[str, Any]  # the keys of [maxent] that were used
    omega: Array | None = None
    a: Array | None = None
    a_error: Array | None = None
    fit: Fit | None = None
    dos: Array | None = None
    dos_error: Array | None = None
    dos_fit: Fit | None = None
    conductivity: OpticalSpectrum | None = None
    notes: list[str] = field(default_factory=list)  # what was guessed or dropped while reading a table
    warnings: list[str] = field(default_factory=list)
