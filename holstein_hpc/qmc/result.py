"""What quantum Monte Carlo returns. The field names are those of the result file."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Estimate:
    """A number or an array, and its jackknife error of one standard deviation."""

    mean: Any
    error: Any


@dataclass(frozen=True)
class QMCResult:
    """G(k,τ) = ⟨c_k(τ) c†_k⟩ ≥ 0, so that n(k) = G(k,β). Whatever was not asked for is None."""

    k: NDArray[np.float64]
    tau: NDArray[np.float64]
    mu: float  # NaN in the canonical ensemble
    sampler: str
    seeds: NDArray[np.int64]  # several after a merge
    samples: int
    effective_samples: float
    sign: Estimate
    density: Estimate
    kinetic_energy: Estimate
    occupation: Estimate
    density_correlation: Estimate  # ⟨n_i n_{i+δ}⟩
    structure_factor: Estimate  # Σ_δ e^{iqδ} (⟨n_i n_{i+δ}⟩ − n²)
    bins: dict[str, Any] = field(repr=False)
    green: Estimate | None = None
    local_green: Estimate | None = None
    current_correlation: Estimate | None = None  # Λ(τ) = ⟨J(τ) J⟩ a site, along the first direction
    imaginary_deviation: float | None = None  # Lang–Firsov: the largest imaginary part, in its error bars
    acceptance: float | None = None  # hybrid Monte Carlo
    autocorrelation: dict[str, float] | None = None  # hybrid Monte Carlo: trajectories for an independent value
    pilot: dict[str, float] | None = None  # sampler = "auto": squared error times work of each sampler
    warnings: list[str] = field(default_factory=list)
