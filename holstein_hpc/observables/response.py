"""The dynamic structure factor S(q,ω) and the phonon spectral function B(q,ω)."""

from dataclasses import dataclass

import numpy as np

from ..greens.uneven import widths
from ..runtime.records import ENERGY, INVERSE_ENERGY, ROUGH, Array, Quantity, along, dataset, number


@dataclass(frozen=True, kw_only=True)
class Response:
    """The spectra of the charge density, S(q,ω), and of the displacements, B(q,ω).

    A solver leaves out what it does not compute. The field names are those of the result file.
    """

    q: Array
    omega: Array = along(unit=ENERGY)
    charge: Array = along("q", "omega", unit=INVERSE_ENERGY)
    phonon: Array = along("q", "omega", unit=INVERSE_ENERGY)  # of the first branch
    phonon_by_branch: Array | None = dataset("B(q,ω)", "branch", "q", "omega", unit=INVERSE_ENERGY)  # with several

    # The L1 errors ∫|Δ|dω of the worst of these spectra, relative to its mean weight.
    spectrum_error: Array | None = dataset("truncation error", "q", digits=ROUGH)
    finite_size_error: Array | None = dataset("finite-size error", "q", digits=ROUGH)

    # From a Chebyshev expansion: the moments in (ω − centre)/half_width, as [(charge, each branch), q, m].
    moments: Array | None = None
    centre: float | None = number(ENERGY)
    half_width: float | None = number(ENERGY)

    # From an analytic continuation: the error bands, and the relative deviations from the sum rules.
    charge_error: Array | None = dataset("band of S(q,ω)", "q", "omega", unit=INVERSE_ENERGY)
    phonon_error: Array | None = dataset("band of B(q,ω)", "q", "omega", unit=INVERSE_ENERGY)
    phonon_error_by_branch: Array | None = dataset("band of B(q,ω)", "branch", "q", "omega", unit=INVERSE_ENERGY)
    charge_sum_rule_miss: Array | None = dataset("miss of the f-sum", "q", digits=ROUGH)
    phonon_sum_rule_miss: Array | None = dataset("miss of the first moment", "q", digits=ROUGH)  # the worst branch

    @property
    def is_continued(self) -> bool:
        """Whether it comes from an analytic continuation."""
        return self.charge_error is not None

    def phonons_of(self, branch: int) -> Array:
        """Return B(q,ω) of one branch."""
        return self.phonon if self.phonon_by_branch is None else self.phonon_by_branch[branch]


@dataclass(frozen=True, kw_only=True)
class LocalResponse:
    """The oscillator of one site: its spectral function, which is the mean of B(q,ω) over q, and its displacement.

    The field names are those of the result file.
    """

    omega: Array = along(unit=ENERGY)
    phonon: Array = along("omega", unit=INVERSE_ENERGY)
    displacement: Array = along()
    displacement_distribution: Array = along("displacement")

    def numbers(self) -> dict[str, Quantity]:
        """Return the frequency at which the spectral function peaks, and the standard deviation of X = b† + b."""
        is_positive, weights = self.omega > 0, self.displacement_distribution * widths(self.displacement)
        peak = float(self.omega[is_positive][self.phonon[is_positive].argmax()])
        spread = float(np.sqrt(np.cov(self.displacement, aweights=weights.clip(0), bias=True)))
        return {
            "phonon_peak": Quantity(peak, unit=ENERGY, digits=ROUGH),
            "displacement_spread": Quantity(spread, digits=ROUGH),
        }
