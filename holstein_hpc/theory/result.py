"""What an approximate theory returns. The field names are those of the result file."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..greens.dyson import spectral_function
from ..greens.frequencies import fermi
from ..model import Hamiltonian
from ..observables import (
    Conductivity,
    DensityOfStates,
    EliashbergFunction,
    Legend,
    LocalResponse,
    SolverResult,
    SpectralFunction,
)
from ..observables.spectral_function import resolution_in_words
from ..runtime.records import (
    ALL_CARRIERS,
    ENERGY,
    EXPECTATION,
    INVERSE_ENERGY,
    PER_SITE,
    ROUGH,
    Array,
    Quantity,
    along,
    dataset,
    largest,
    number,
    quantities,
    with_errors,
)
from .solution import Solution
from .zone_map import weighted_spectra


@dataclass(frozen=True)
class TheoryResult(SolverResult):
    """A(k,ω) and Σ(k,ω) at ω + iη on the infinite lattice. What needs a Fermi sea is None for one carrier."""

    legend = Legend(
        "theory",
        "approximate",
        {"method": "approximation", "beta": "β", "temperature": "T", "density": "n", "mu": "μ"},
        implied={"sites": None},
    )

    method: str
    k: Array
    omega: Array = along(unit=ENERGY)
    broadening: float = along(unit=ENERGY)
    hartree: float = along(unit=ENERGY, digits=EXPECTATION)  # the static Σ, averaged over k and the orbitals
    grid_error: float = along(digits=ROUGH)  # ∫|ΔA|dω at the worst k
    in_space: Solution = along()
    a: Array = along("k", "omega", unit=INVERSE_ENERGY)
    self_energy: NDArray[np.complex128] = along("k", "omega", unit=ENERGY)
    static_self_energy: Array = along("k", unit=ENERGY)
    bare_bands: Array = along("k", "band", unit=ENERGY)
    energy: Array = along("k", unit=ENERGY, extent=ALL_CARRIERS)  # of the quasi-particle, on the scale of omega
    weight: Array = along("k", digits=EXPECTATION)
    mass_enhancement: Array = along("k", digits=EXPECTATION)  # 1/Z
    beta: float | None = number(INVERSE_ENERGY)
    mu: float | None = number(ENERGY)
    density: float | None = number(label="n")
    alpha2f: Array | None = None
    alpha2f_omega: Array | None = number(ENERGY)
    eliashberg_lambda: float | None = number()
    eliashberg_lambda_error: float | None = number(digits=ROUGH)
    bare_mu: float | None = number(ENERGY)  # that of the bare bands at this density
    fermi_mass_enhancement: float | None = number(digits=EXPECTATION)  # ⟨1/Z⟩ on the Fermi surface, or NaN
    fermi_weight: float | None = number(digits=EXPECTATION)  # its inverse
    spectrum_error: Array | None = dataset("grid error of A", "k", digits=ROUGH)  # ∫|ΔA|dω
    # The cumulant's `self_energy` is Migdal's. This is the Σ with which Dyson's equation gives its A.
    dyson_self_energy: NDArray[np.complex128] | None = dataset("Σ of Dyson's equation", "k", "omega", unit=ENERGY)
    conductivity: Conductivity | None = None

    # From DMFT at a density. Its Σ and its density of states are those of the real axis, and only A has η.
    matsubara_self_energy: NDArray[np.complex128] | None = number(ENERGY)  # Σ(iω_n), with its static part
    self_energy_error: float | None = number(ENERGY, ROUGH)  # the largest error of that
    mu_error: float | None = number(ENERGY, ROUGH)  # at a given density
    density_error: float | None = number(digits=ROUGH)  # at a given μ
    fermi_weight_error: float | None = number(digits=ROUGH)
    fermi_mass_enhancement_error: float | None = number(digits=ROUGH)
    kinetic_energy: float | None = number(ENERGY, EXPECTATION, extent=PER_SITE)
    kinetic_energy_error: float | None = number(ENERGY, ROUGH)
    double_occupancy: float | None = number(digits=EXPECTATION)
    double_occupancy_error: float | None = number(digits=ROUGH)
    dos: Array | None = dataset("density of states", "omega", unit=INVERSE_ENERGY)
    resolution: Array | None = dataset("resolution of Σ", "omega", unit=ENERGY)  # a standard deviation
    response: LocalResponse | None = None

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_metal(self) -> bool:
        return self.fermi_weight is not None and not np.isnan(self.fermi_weight)

    def _elsewhere(self, model: Hamiltonian, k: Array) -> SpectralFunction:
        cell, vectors = model.unit_cell, k if k.ndim > 1 else np.outer(k, np.eye(model.dimensions)[0])
        chosen, index = self.in_space.inequivalent(cell, vectors)
        batches = (chosen[part] for part in self.in_space.parts(chosen))
        green, _, dynamic = np.concatenate([self.in_space.at(cell, batch) for batch in batches], axis=1)[:, index]
        static = self.in_space.static_at(cell, vectors)
        return self._spectrum(model, k, spectral_function(green), dynamic, static)

    def _spectrum(
        self, model: Hamiltonian, k: Array, a: Array, dynamic: NDArray[np.complex128], static: Array
    ) -> SpectralFunction:
        return SpectralFunction(
            label=self.method,
            k=k,
            omega=self.omega,
            a=a,
            removal=None if self.mu is None else a * fermi(self.omega, self.beta),
            mu=self.mu,
            beta=self.beta,
            hartree=self.hartree,
            is_even=model.unit_cell.is_real,
            is_approximate=True,
            has_own_momenta=True,
            is_path=True,
            broadening=self.broadening,
            self_energy=dynamic + static[:, None],
            static_self_energy=static,
            self_energy_resolution=self.resolution,
            matsubara_self_energy=self.matsubara_self_energy,
            dos=self.dos,
            elsewhere=lambda others: self._elsewhere(model, others),
            weighted=lambda others, weights: weighted_spectra(self.in_space, model.unit_cell, others, weights),
        )

    def spectrum(self, model: Hamiltonian | None, settings: Any, source: None) -> SpectralFunction | None:
        if model is None:
            return None
        dynamic = self.self_energy if self.dyson_self_energy is None else self.dyson_self_energy
        spectrum = self._spectrum(model, self.k, self.a, dynamic, self.static_self_energy)
        return replace(spectrum, spectrum_error=self.spectrum_error)

    def contents(self, source: None) -> Iterator[object]:
        yield from super().contents(source)
        if self.alpha2f is not None and self.alpha2f_omega is not None:
            yield EliashbergFunction(self.alpha2f_omega, self.alpha2f)
        if self.dos is not None:
            yield DensityOfStates(self.method, self.omega, self.dos, 0 * self.dos, self.mu)

    def numbers(self) -> dict[str, Quantity]:
        """The quasi-particle is the lowest among its momenta. At a density it is the mean over the Fermi surface."""
        chosen = int(np.argmin(self.energy if self.mu is None else np.abs(self.energy)))
        names = ("energy", "weight", "mass_enhancement") if self.mu is None else ("weight", "mass_enhancement")
        found = {
            name: over_k.with_value(float(over_k.value[chosen])) for name, over_k in quantities(self, *names).items()
        }
        for name, mean in with_errors(self, "fermi_weight", "fermi_mass_enhancement").items():
            found[name.removeprefix("fermi_")] = mean
        if self.mu is not None:
            found |= with_errors(self, "mu", "density") | quantities(self, "hartree")
        if self.conductivity:
            found |= self.conductivity.dc_values()
        found |= with_errors(self, "eliashberg_lambda", "kinetic_energy", "double_occupancy")
        if self.dos is None:
            return found | quantities(self, "grid_error")
        return found | quantities(self, "self_energy_error") | largest(self, "spectrum_error")

    def details(self) -> dict[str, Quantity]:
        if self.resolution is None:
            return quantities(self, "notes")
        return {"resolution": Quantity(resolution_in_words(self.omega, self.resolution))} | quantities(self, "notes")
