"""What both routes to the mobility measure, and the result that follows from it.

With ψ_o = e^{−βH/2} c†_o|0⟩ the current correlation is

    C(t) = Re Σ_o ⟨ψ_o(t)| J e^{−iHt} J |ψ_o⟩ / Σ_o ⟨ψ_o|ψ_o⟩,

so ψ and Jψ are evolved side by side. The current along x is J = i[H, Σ x n] = iK, with a real K.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy

from ...greens import kubo
from ...model import Hamiltonian
from ...observables import Conductivity
from ...runtime import advice
from ...runtime.records import Array
from ...runtime.refinement import Stop
from ...runtime.session import Session
from .. import diagnostics
from ..chain import Chain
from ..dynamics.correlations import Sizes
from ..dynamics.fourier import FourierTransform
from ..result import MPSResult
from ..settings import MPSSettings
from ..tensors import mpo
from ..tensors.state import State, Term, elements

_BALLISTIC = 2.0  # how much more the ends cost a carrier than they would if it only diffused
_END_CELLS = 3


def driven(chain: Chain, state: State) -> State:
    """Return Kψ, which is not canonical."""
    return mpo.applied([hop.of_current() for hop in chain.moving_hops], state)


def correlation(chain: Chain, state: State, driven: State) -> float:
    """Return one origin's term of C(t), from ψ(t) and the `driven` e^{−iHt}Kψ."""
    return float(-elements(state, [hop.of_current() for hop in chain.moving_hops], driven).sum().real)


def optical_sum(chain: Chain, state: State) -> float:
    """Return −(π/2) Σ E_b d_b² over the bonds b, with the phonons' part."""
    terms = [hop.of_current(hop.span) for hop in chain.moving_hops]
    return float(-np.pi / 2 * elements(state, terms, state).sum().real)


def near_ends(chain: Chain, origin: int, state: State) -> Array:
    """Return the density in the last cells times the distance of that end from the origin, as [end, cell]."""
    supercell = chain.model.supercell
    density = elements(state, [Term(1.0, (("N", place),)) for place in chain.orbitals], state).real
    cells, home = density.reshape(supercell.shape[0], -1).sum(axis=1), origin * supercell.shape[0] // supercell.sites
    return np.array([cells[:_END_CELLS] * (home + 0.5), cells[-_END_CELLS:] * (len(cells) - home - 0.5)])


@dataclass
class Mobility(ABC):
    """The mobility of an `opened` model with completed settings, as far as it has been refined."""

    model: Hamiltonian
    settings: MPSSettings
    session: Session

    def __post_init__(self) -> None:
        self.beta, self.tolerance = float(self.settings.beta or 0), float(self.settings.tolerance or 0)
        self.transform = FourierTransform.of(self.model, self.settings, 0.0)
        self.time, self.sizes = self.transform.time, Sizes(0, 0, 0)  # those of the last stage
        self.omega = np.arange(0, np.pi / self.time[1], self.transform.omega[1] - self.transform.omega[0])

    @property
    @abstractmethod
    def current(self) -> tuple[Array, float]:
        """These are C(t) and the optical sum."""

    @property
    @abstractmethod
    def late(self) -> tuple[Array, float]:
        """These are μ(t) over the second half of the time, and the sum over both ends of `near_ends` in that half."""

    @property
    @abstractmethod
    def error(self) -> float:
        """This is the part of the mobility's error that refining can lower."""

    @property
    def ac_error(self) -> Array | None:
        return None

    def ac_mobility(self, correlation: Array, omega: Array) -> Array:
        return kubo.ac_mobility(self.beta, self.time, correlation * self.transform.gaussian, omega)

    @property
    def plateau(self) -> kubo.Plateau:
        """Diffusion between two walls slows by the density at each, times its distance. That gives the size error."""
        late, at_ends = self.late
        of_ends = _BALLISTIC * at_ends * max(abs(late.mean()), self.ac_mobility(self.current[0], np.zeros(1))[0])
        return kubo.Plateau(late, float(of_ends), float(self.time[-1]), kubo.least_time(self.model))

    @property
    def error_of_plateau(self) -> float:
        plateau = self.plateau
        return plateau.drift + plateau.size_error

    @property
    def allowed_error(self) -> float:
        """Refining cannot mend a missing plateau, so its error need not fall below the plateau's own."""
        own = self.error_of_plateau
        return max(self.tolerance * abs(self.plateau.mean) - own, own)

    @property
    def is_converged(self) -> bool:
        return self.error <= self.allowed_error

    def conductivity(self, more_error: float = 0.0) -> Conductivity:
        (correlation, sum_rule), volume, ac_error = self.current, self.model.volume, self.ac_error
        ac_mobility = self.ac_mobility(correlation, self.omega)
        weight = scipy.integrate.cumulative_trapezoid(ac_mobility / volume, self.omega, initial=0)
        return Conductivity(
            omega=self.omega,
            sigma=ac_mobility / volume,
            sigma_error=None if ac_error is None else ac_error / volume,
            ac_mobility=ac_mobility,
            integrated_weight=weight,
            drude_weight=0.0,  # An open chain has no stiffness.
            regular_weight=float(weight[-1]),
            sum_rule=sum_rule / volume,
            sum_rule_miss=float(weight[-1] * volume / sum_rule - 1),
            time=self.time,
            current_correlation=correlation,
            **self.model.units.mobility_fields(*self.plateau.mobility(self.error + more_error)),
        )

    def result(self, more_error: float = 0.0) -> MPSResult:
        return MPSResult(
            beta=self.beta,
            resolution=self.transform.resolution,
            conductivity=self.conductivity(more_error),
            bond_dimension=self.sizes.bond_dimension,
            phonon_states=self.sizes.phonon_states,
        )

    def finished(self, stop: Stop, of_cap: float | None) -> MPSResult:
        """Return the result with its warnings. `of_cap` is the error from a cap on the phonon states that was met."""
        stop, cap = (stop, "bond_dimension") if of_cap is None else (Stop.CAP, "phonon_states")
        of_cap = of_cap or 0.0
        result = self.result(of_cap)
        if not self.is_converged or of_cap > self.tolerance * abs(self.plateau.mean):
            result.warnings.append(diagnostics.unconverged("the mobility", self.error + of_cap, stop, cap))
        longer = advice.change(
            "Lower", "mps.resolution", float(f"{diagnostics.RESOLVED_TIME / kubo.least_time(self.model):.2g}")
        )
        result.warnings.extend(self.plateau.warnings(longer))
        return result
