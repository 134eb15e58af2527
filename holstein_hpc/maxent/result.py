"""What maximum entropy returns. The field names are those of the result file."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..greens.frequencies import fermi
from ..model import Hamiltonian
from ..observables import Conductivity, DensityOfStates, Fit, Legend, Response, SolverResult, SpectralFunction
from ..runtime.records import (
    ENERGY,
    INVERSE_ENERGY,
    ROUGH,
    Array,
    Quantity,
    along,
    dataset,
    largest,
    number,
    quantities,
    quantity,
)


@dataclass(frozen=True)
class MaxentResult(SolverResult):
    """A(k,ω) as [k, ω] and the density of states, with ω from μ. The errors are bands from mock data."""

    legend = Legend("QMC", "QMC, continued")

    beta: float = along(unit=INVERSE_ENERGY)
    settings: dict[str, Any] = along()  # the keys of [maxent] that were used
    omega: Array | None = number(ENERGY)
    a: Array | None = dataset("A(k,ω)", "k", "omega", unit=INVERSE_ENERGY)
    a_error: Array | None = dataset("band of A(k,ω)", "k", "omega", unit=INVERSE_ENERGY)
    fit: Fit | None = None
    dos: Array | None = dataset("density of states", "omega", unit=INVERSE_ENERGY)
    dos_error: Array | None = dataset("band of the density of states", "omega", unit=INVERSE_ENERGY)
    dos_fit: Fit | None = None
    conductivity: Conductivity | None = None
    response: Response | None = None
    notes: list[str] = field(default_factory=list)  # such as what was guessed while reading a table
    warnings: list[str] = field(default_factory=list)
    sum_rule_miss: Array | None = dataset("miss of the first moment", "k", digits=ROUGH)  # over the width of A plus t
    default_model: Array | None = dataset("default model", "k", "omega", unit=INVERSE_ENERGY)  # if a theory gave it
    default_model_distance: Array | None = dataset("∫|A − default model|dω", "k", digits=ROUGH)

    def spectrum(self, model: Hamiltonian | None, settings: Any, source: Any) -> SpectralFunction | None:
        """The `source` is the Monte Carlo result, which a table of G(τ) lacks."""
        if self.a is None or self.omega is None:
            return None
        return SpectralFunction(
            label=self.legend.of_curves,
            k=source.k if source else np.full(len(self.a), np.nan),
            omega=self.omega,
            a=self.a,
            removal=self.a * fermi(self.omega, self.beta),
            mu=source.mu if source else 0.0,
            beta=self.beta,
            filling=source.density.mean / model.spins if source and model else None,
            is_even=True,
            is_envelope=True,
            default_model=self.default_model,
        )

    def contents(self, source: Any) -> Iterator[object]:
        yield from super().contents(source)
        if self.fit:
            yield self.fit
        if self.omega is not None and self.dos is not None and self.dos_error is not None:
            mu = source.mu if source else 0.0
            yield DensityOfStates(self.legend.of_curves, self.omega, self.dos, self.dos_error, mu)

    def numbers(self) -> dict[str, Quantity]:
        found = {}
        if self.fit and self.dos_fit:
            of_dos = quantities(self.dos_fit, "chi2", "alpha", "norm", "first_moment", "exact_first_moment")
            found = {f"dos_{name}": known for name, known in of_dos.items() if not np.isnan(known.value)}
            found |= largest(self.fit, "chi2")
        if self.default_model_distance is not None:
            changes = quantity(self, "default_model_distance")
            found["default_model_distance"] = changes.with_value(float(changes.value.mean()))
            found |= largest(self, "default_model_distance")
        if self.conductivity and (fit := self.conductivity.fit):
            found["conductivity_weight"] = replace(quantity(fit, "norm"), unit=ENERGY)  # ∫σ dω
            found["conductivity_chi2"] = quantity(fit, "chi2")
            found |= self.conductivity.dc_values()
        return found

    def details(self) -> dict[str, Quantity]:
        return quantities(self, "beta", "settings", "notes")
