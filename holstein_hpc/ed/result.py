"""What exact diagonalisation returns. The field names are those of the result file."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Moments:
    """μ_m = ∫ dω A(ω) T_m((ω − centre)/half_width) as [k, m], before the q = 0 ladder."""

    plus: Array
    minus: Array
    centre_plus: float
    centre_minus: float
    half_width: float
    ladder: Array  # weights of the copies of each pole, displaced by ±j·ladder_step
    ladder_step: float


@dataclass(frozen=True)
class Conductivity:
    """σ(ω) = drude_weight·δ(ω) + sigma. `moments` are those of sigma, scaled as in `Moments`."""

    omega: Array
    sigma: Array
    drude_weight: float
    regular_weight: float  # ∫₀^∞ sigma dω
    integrated_weight: Array  # ∫₀^ω sigma dω
    moments: Array
    centre: float
    half_width: float


@dataclass(frozen=True)
class EDResult:
    """Averages over the degenerate ground states. Whatever was not asked for, or is not ready, is None."""

    energy: float
    truncation_error: float  # the largest of the ground state and of the sectors that the spectra use
    max_phonons: int
    energy_by_momentum: Array
    dimension_by_momentum: NDArray[np.int64]
    ground_momenta: NDArray[np.int64]
    cutoffs: NDArray[np.int64]
    energy_by_cutoff: Array
    energy_truncation_error: float | None = None  # of the ground state alone
    kinetic_energy: float | None = None
    phonon_distribution: Array | None = None
    k: Array | None = None
    weight_plus: Array | None = None
    weight_minus: Array | None = None
    omega: Array | None = None
    a_plus: Array | None = None
    a_minus: Array | None = None
    moments: Moments | None = None
    reconstruction: str | None = None
    conductivity: Conductivity | None = None
    warnings: list[str] = field(default_factory=list)
