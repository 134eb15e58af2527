"""The optical conductivity σ(ω), the resistivity and the mobility."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from ..runtime.records import (
    ENERGY,
    EXPECTATION,
    ROUGH,
    TIME,
    Array,
    Quantity,
    along,
    dataset,
    number,
    quantities,
    with_errors,
)
from .imaginary_time import Fit


@dataclass(frozen=True, kw_only=True)
class Conductivity:
    """Kubo's conductivity, Re σ(ω) = drude_weight·δ(ω) + sigma(ω), with e = ħ = a = 1.

    At a finite temperature `sigma` includes the Drude peak, and `drude_weight` is only the stiffness. A solver leaves
    out what it does not compute. The field names are those of the result file.
    """

    omega: Array = along(unit=ENERGY)
    sigma: Array = along("omega")
    sigma_error: Array | None = dataset("error of σ(ω)", "omega")
    integrated_weight: Array | None = dataset("∫₀^ω σ dω", "omega", unit=ENERGY)
    drude_weight: float | None = number(ENERGY, EXPECTATION)
    drude_weight_error: float | None = number(ENERGY, ROUGH)
    regular_weight: float | None = number(ENERGY, EXPECTATION)  # ∫₀^∞ sigma dω

    # The f-sum rule says that drude_weight/2 + regular_weight = sum_rule.
    sum_rule: float | None = number(ENERGY, EXPECTATION)
    sum_rule_miss: float | None = number(digits=ROUGH)  # the relative deviation of the stored sigma
    spectrum_error: float | None = number(digits=ROUGH)  # of a chain: (∫|Δσ|dω + |ΔD|/2)/sum_rule, from the truncation
    finite_size_error: float | None = number(digits=ROUGH)  # the same, from its ends

    # σ(0), which is infinite beside a Drude δ, and its inverse. Ω and µΩ cm need a unit and a lattice constant.
    dc: float | None = number(label="dc conductivity")
    dc_error: float | None = number(digits=ROUGH)
    resistivity: float | None = number()
    resistivity_error: float | None = number(digits=ROUGH)
    resistivity_ohm: float | None = number("Ω", label="resistivity")  # of a sheet
    resistivity_ohm_error: float | None = number("Ω", ROUGH)
    resistivity_microohm_cm: float | None = number("µΩ cm", label="resistivity")
    resistivity_microohm_cm_error: float | None = number("µΩ cm", ROUGH)

    # The mobility is σ(0)/n. In real time it is NaN, like its error, if the diffusion constant has no plateau.
    mobility: float | None = number()
    mobility_error: float | None = number()
    mobility_cm2_per_vs: float | None = number(
        "cm²/Vs", label="mobility"
    )  # if the model has a unit and a lattice constant
    mobility_cm2_per_vs_error: float | None = number("cm²/Vs")
    ac_mobility: Array | None = dataset("mobility", "omega")
    time: Array | None = number(TIME)
    current_correlation: NDArray[Any] | None = dataset("⟨J(t)J⟩", "time")  # at a finite temperature, its real part

    # From a Chebyshev expansion: the moments of sigma in (ω − centre)/half_width.
    moments: Array | None = None
    centre: float | None = number(ENERGY)
    half_width: float | None = number(ENERGY)

    # From an analytic continuation, where the stiffness stands for the Drude weight in the f-sum rule.
    fit: Fit | None = None
    stiffness: float | None = number(ENERGY, EXPECTATION)  # it vanishes on a large lattice, but for a superconductor

    @property
    def is_continued(self) -> bool:
        """Whether it comes from an analytic continuation."""
        return self.fit is not None

    @property
    def has_drude_peak(self) -> bool:
        """Whether `sigma` includes the Drude peak, as it does at a finite temperature."""
        if self.is_continued or (self.time is not None and self.drude_weight_error is None):
            return True
        return self.dc is not None and self.dc < float("inf")

    def mobilities(self) -> dict[str, Quantity]:
        """Return any dc mobility with its error: in natural units, and then in cm²/Vs if that is known."""
        return with_errors(self, "mobility", "mobility_cm2_per_vs")

    def dc_values(self) -> dict[str, Quantity]:
        """Return σ(0), the resistivity and the mobility with their errors, and a Drude δ that makes σ(0) infinite."""
        names = (
            ("dc", "resistivity", "resistivity_ohm", "resistivity_microohm_cm") if self.resistivity is not None else ()
        )
        delta = quantities(self, "drude_weight") if self.drude_weight else {}
        return with_errors(self, *names) | self.mobilities() | delta
