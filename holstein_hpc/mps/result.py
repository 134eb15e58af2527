"""What the solver with matrix-product states returns. The field names are those of the result file."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model import Hamiltonian
from ..observables import Conductivity, Legend, Response, SolverResult, SpectralFunction
from ..runtime.records import (
    ENERGY,
    FITTED,
    INVERSE_ENERGY,
    ROUGH,
    TIME,
    WHOLE_LATTICE,
    Array,
    Quantity,
    dataset,
    largest,
    number,
    profile,
    quantities,
    with_errors,
)


@dataclass(frozen=True)
class MPSResult(SolverResult):
    """The result for an open chain. What is not asked for, not defined or not ready is None."""

    legend = Legend("MPS", "MPS", {"electrons": "Nₑ", "beta": "β", "temperature": "T"}, implied={"ends": "open"})

    energy: float | None = number(ENERGY, extent=WHOLE_LATTICE)
    energy_error: float | None = number(ENERGY, ROUGH)
    density: Array | None = profile("density", "site")
    entropy: Array | None = profile("entanglement entropy", "bond")
    q: Array | None = None
    structure_factor: Array | None = profile("S(q)", "q")
    spin_structure_factor: Array | None = profile("spin S(q)", "q")
    charge_gap: float | None = number(ENERGY)  # of this chain, so a metal has one of the order of 1/length
    charge_gap_error: float | None = number(ENERGY, ROUGH)
    chemical_potential: float | None = number(ENERGY)  # [E(N + 1) − E(N − 1)]/2; with spin, only beside spectra
    chemical_potential_error: float | None = number(ENERGY, ROUGH)
    luttinger_parameter: float | None = number()
    luttinger_parameter_error: float | None = number(digits=ROUGH)
    k: Array | None = None
    omega: Array | None = number(ENERGY)
    a_plus: Array | None = dataset("A⁺(k,ω)", "k", "omega", unit=INVERSE_ENERGY)
    a_minus: Array | None = dataset("A⁻(k,ω)", "k", "omega", unit=INVERSE_ENERGY)
    spectrum_error: Array | None = dataset("truncation error of A", "k", digits=ROUGH)  # ∫|ΔA|dω
    finite_size_error: Array | None = dataset("finite-size error of A", "k", digits=ROUGH)
    resolution: float | None = number(ENERGY, FITTED)  # the standard deviations of the Gaussians in ω and in k
    momentum_resolution: float | None = number(digits=FITTED)
    norm_miss: float | None = number(digits=ROUGH)  # the largest over k
    first_moment_miss: float | None = number(ENERGY, ROUGH)
    origins: NDArray[np.int64] | None = None
    time: Array | None = number(TIME)
    green_plus: NDArray[np.complex128] | None = dataset("⟨c_x(t) c†_o⟩", "origins", "site", "time")
    green_minus: NDArray[np.complex128] | None = dataset("⟨c†_x(t) c_o⟩", "origins", "site", "time")
    response: Response | None = None
    beta: float | None = number(INVERSE_ENERGY)
    conductivity: Conductivity | None = None
    bond_dimension: int | None = number()  # these three are what the finest calculation used
    phonon_states: int | None = number()
    time_step: float | None = number(TIME, FITTED)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def spectrum(self, model: Hamiltonian | None, settings: Any, source: None) -> SpectralFunction | None:
        if self.k is None or self.omega is None or self.a_plus is None or self.a_minus is None:
            return None
        copies = 2.0 - model.unit_cell.is_reciprocal(2 * self.k.reshape(len(self.k), -1)) if model else None  # for ±k
        return SpectralFunction(
            label=self.legend.of_curves,
            k=self.k,
            omega=self.omega,
            a=self.a_plus + self.a_minus,
            removal=self.a_minus if self.a_minus.any() else None,
            spectrum_error=self.spectrum_error,
            fermi_level=self.chemical_potential,
            filling=sum(settings.filling(model)) / (model.spins * model.volume) if model else None,
            beta=self.beta,
            is_even=True,
            has_own_momenta=True,
            is_path=True,
            k_weights=None if copies is None else copies / copies.sum(),
            resolution=self.resolution or 0.0,
            momentum_resolution=self.momentum_resolution or 0.0,
        )

    def numbers(self) -> dict[str, Quantity]:
        found = with_errors(self, "energy", "charge_gap", "chemical_potential", "luttinger_parameter")
        if self.conductivity:
            optical = self.conductivity
            if not self.beta:
                found |= with_errors(optical, "drude_weight") | quantities(optical, "regular_weight", "sum_rule")
            errors = quantities(optical, "spectrum_error", "finite_size_error")
            found |= optical.mobilities() | quantities(optical, "sum_rule_miss")
            found |= {f"conductivity_{name}": error for name, error in errors.items()}
        found |= largest(self, "spectrum_error", "finite_size_error")
        found |= quantities(self, "norm_miss", "first_moment_miss", "momentum_resolution")
        return found | quantities(self, "bond_dimension", "phonon_states", "time_step")

    def details(self) -> dict[str, Quantity]:
        return quantities(self, "origins", "notes")
