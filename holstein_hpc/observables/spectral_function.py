"""The spectral function A(k,ω) = −Im G(k,ω)/π in the one form in which every solver gives it, and its relatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..greens import uneven
from ..greens.kpm import Expansion
from ..model import Hamiltonian, Holstein
from ..model.units import Units
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.records import ENERGY, INVERSE_ENERGY, ROUGH, Array, along, dataset


@dataclass(frozen=True)
class Origin:
    """The calculation that a spectral function comes from."""

    solver: str = ""  # a continuation goes by the name of the solver that it continues
    job: str = ""  # as TOML
    model: Holstein | None = None  # None for a table of G(τ)
    warnings: Sequence[str] = ()
    is_complete: bool = True

    @property
    def units(self) -> Units:
        return self.model.units if self.model else Units()


@dataclass(frozen=True, kw_only=True)
class SpectralFunction:
    """A(k,ω) of one spin, averaged over the orbitals. It obeys the sum rule ∫A dω = 1 at each k.

    ω ascends, but need not be even: `greens.uneven` has the integrals and blurs for any grid.
    """

    label: str  # of the method, in a legend
    origin: Origin = Origin()
    k: Array  # as the result holds them
    omega: Array = along(unit=ENERGY)
    a: Array = along("k", "omega", unit=INVERSE_ENERGY)
    removal: Array | None = dataset("A⁻(k,ω)", "k", "omega", unit=INVERSE_ENERGY)  # None for an empty lattice
    spectrum_error: Array | None = dataset("∫|ΔA|dω", "k", digits=ROUGH)  # the L1 error, as the solver estimates it

    # The state of the electrons.
    mu: float | None = None  # if ω counts from it
    thresholds: tuple[float | None, float | None] = (None, None)  # energies that A⁺ and A⁻ are known to reach
    fermi_level: float | None = None  # [E(N + 1) − E(N − 1)]/2, if the solver has those energies
    beta: float | None = None
    filling: float | None = None  # the fraction of all states that is occupied
    hartree: float | None = None  # the static self-energy, where that does not follow from the filling

    # The momenta.
    is_even: bool = False  # whether A(−k) = A(k)
    has_own_momenta: bool = False  # whether they differ from those of the job's supercell
    is_path: bool = False  # whether they are to be drawn in their order
    twists: Array | None = None  # of each momentum, where several twists stand side by side
    k_weights: Array | None = None  # the fraction of the zone that each stands for, if they cover it
    distances: Array | None = None  # along a cut, from its start

    # The resolution.
    resolution: float = 0.0  # the standard deviations of the Gaussians in ω and in k under which `a` lies
    momentum_resolution: float = 0.0
    kernel_width: float = 0.0  # the standard deviation of a Chebyshev kernel, at the mean of A⁻
    broadening: float = 0.0  # η, if `a` is taken at ω + iη
    is_envelope: bool = False  # whether an analytic continuation has blurred it by an unknown width
    is_approximate: bool = False  # whether it comes from an approximate theory

    # What is known beyond the values on the grid.
    expansion: Callable[[float], Expansion] | None = None  # its Chebyshev moments, as far as a broadening needs them
    addition_and_removal: tuple[Expansion, Expansion] | None = None  # those of A⁺ and A⁻, without the q = 0 phonons
    self_energy: NDArray[np.complex128] | None = None  # Σ(k, ω + iη) with its static part
    static_self_energy: Array | None = None  # that part, at each k
    elsewhere: "Callable[[Array], SpectralFunction] | None" = None  # gives A at any other momenta
    weighted: Callable[[Array, Array], Array] | None = None  # gives A @ weights at the momenta [k, D] of a map
    default_model: Array | None = None  # the A(k,ω) from which a continuation has started, if a theory gave it

    # An impurity solver gives its local Σ on the real axis itself, so that A = −Im 1/(ω + iη + μ − ε − Σ(ω))/π.
    self_energy_resolution: Array | None = None  # a standard deviation at each ω
    matsubara_self_energy: NDArray[np.complex128] | None = None  # at the lowest ω_n, free of that blur
    dos: Array | None = None  # without η

    @property
    def step(self) -> float:
        """The largest step of ω."""
        return float(np.diff(self.omega).max())

    @property
    def widths(self) -> Array:
        """The dω of each frequency, so that ∫A dω = a @ widths."""
        return uneven.widths(self.omega)

    def step_at(self, energy: float) -> float:
        return float(np.interp(energy, self.omega, self.widths))

    @property
    def is_of_impurity(self) -> bool:
        """Whether it has the local Σ of an impurity solver, on the real axis."""
        return self.self_energy_resolution is not None

    @property
    def self_energy_broadening(self) -> float:
        """The distance from the real axis at which `self_energy` is given."""
        return 0.0 if self.is_of_impurity else self.broadening

    @property
    def is_canonical(self) -> bool:
        """Whether A⁺ and A⁻ were computed apart, at a fixed number of electrons."""
        return self.filling is not None and not self.is_envelope

    @property
    def hamiltonian(self) -> Hamiltonian | None:
        return self.origin.model.hamiltonian if self.origin.model else None

    def hamiltonian_for(self, purpose: str) -> Hamiltonian:
        """Return the Hamiltonian, or tell the user that this `purpose` needs one."""
        if self.hamiltonian is None:
            raise InputError(f"{purpose} needs a model, which the continuation of a table lacks.")
        return self.hamiltonian

    @property
    def energy_scale(self) -> float:
        return self.hamiltonian.energy_scale if self.hamiltonian else 1.0

    @property
    def vectors(self) -> Array:
        """The momenta as [k, D]."""
        if self.k.ndim > 1:
            return self.k
        return np.outer(self.k, np.eye(self.hamiltonian_for("A momentum").dimensions)[0])

    @property
    def hartree_shift(self) -> float:
        """The mean shift of the bands by the mean density."""
        if self.hartree is None and (model := self.hamiltonian) and self.filling:
            return float(model.hartree_shift(model.spins * self.filling))
        return self.hartree or 0.0

    def part(self, name: str) -> Array:
        """Return the "total" A, its "removal" part A⁻, or its "addition" part A⁺."""
        removal = 0 * self.a if self.removal is None else self.removal
        parts = {"total": self.a, "removal": removal, "addition": self.a - removal}
        return parts[checks.choice("part", name, *parts)]

    def at(self, k: Array) -> "SpectralFunction":
        """Evaluate it at other momenta, which needs `elsewhere`."""
        assert self.elsewhere is not None
        return replace(self.elsewhere(k), origin=self.origin, distances=self.distances)


def resolution_in_words(omega: Array, resolution: Array) -> str:
    """Sum up a resolution that is given at each ω from μ, and that grows with |ω|."""
    at_mu = float(np.interp(0, omega, resolution))
    is_relative = (resolution > 2 * at_mu) & (omega != 0)
    if not is_relative.any():
        return f"{resolution.max():.2g} or finer, as a standard deviation"
    ratio = np.median(resolution[is_relative] / np.abs(omega[is_relative]))
    return f"{at_mu:.2g} at μ, and about {ratio:.2g} |ω − μ| away from it, as a standard deviation"


@dataclass(frozen=True)
class DensityOfStates:
    """The mean of A(k,ω) over the zone."""

    label: str
    omega: Array = along(unit=ENERGY)
    values: Array = along("omega", unit=INVERSE_ENERGY)
    error: Array = along("omega", unit=INVERSE_ENERGY)
    mu: float | None = None  # if ω counts from it


@dataclass(frozen=True)
class EliashbergFunction:
    """α²F(Ω) on an even grid that begins one step above 0."""

    omega: Array = along(unit=ENERGY)
    values: Array = along("omega")

    @property
    def running_coupling(self) -> Array:
        """λ(Ω) = 2∫₀^Ω dΩ′ α²F(Ω′)/Ω′."""
        return 2 * np.cumsum(self.values / self.omega) * self.omega[0]
