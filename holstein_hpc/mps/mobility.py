"""The conductivity and the mobility of one carrier at finite temperature, by Kubo's formula in real time.

In the thermofield picture the lattice is in its vacuum. With ψ_o = e^{−βH̄/2} c†_o|0⟩ the current correlation is

    C(t) = Re Σ_o ⟨ψ_o(t)| J e^{−iH̄t} J |ψ_o⟩ / Σ_o ⟨ψ_o|ψ_o⟩,

so ψ and Jψ are evolved side by side. The current along x is J = i[H, Σ x n] = iK, with a real K.
"""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.integrate

from ..greens import kubo
from ..model import Hamiltonian
from ..observables import Conductivity
from ..runtime import advice
from ..runtime.records import Array
from ..runtime.refinement import Stop, refine
from ..runtime.session import Session
from ..runtime.tasks import Task, TaskMap
from . import diagnostics, planning
from .accuracy import Accuracy, first_for_spectra, remaining_fraction, schedule_for
from .chain import Chain, chain_of
from .dynamics.correlations import Propagator, Sampled, Series, Sizes, thermal_origins
from .dynamics.fourier import FourierTransform
from .result import MPSResult
from .settings import MPSSettings
from .tensors import tenpy_bridge
from .tensors.state import State, Term, elements
from .tensors.tebd import AdaptiveTEBDStep, Pause

_RESOLVED = 3.3  # over the resolution, this is a little less than the time that is followed
_BALLISTIC = 2.0  # how much more the ends cost a carrier than they would if it only diffused
_END_CELLS = 3


class Averages(NamedTuple):
    """The thermal averages at each time."""

    correlation: Array  # Re⟨J(t)J⟩
    restored: Array  # the same, if each state gets back the norm that its truncations have cost it
    optical_sum: Array  # −(π/2) Σ E_b d_b² over the bonds b, with the phonons' part
    at_ends: Array  # the density near each end times its distance from the origin, summed

    @classmethod
    def of(cls, by_origin: list[Series]) -> "Averages":
        """Sum the series of `_measured` over the origins, and divide them by Σ_o ⟨ψ_o|ψ_o⟩."""
        norm, driven, correlation, optical_sum, at_ends = np.moveaxis(np.real(by_origin), 1, 0)
        kept, kept_of_driven = norm / norm[:, :1], driven / driven[:, :1]
        rows = correlation, correlation / (kept * kept_of_driven), optical_sum / kept**2, at_ends / kept**2
        return cls(*(row.sum(axis=0) / np.sum(norm[:, 0] ** 2) for row in rows))


def _start(propagator: Propagator, beta: float, origin: int, pause: Pause) -> list[State]:
    """Return ψ = e^{−βH̄/2} c†_o|0⟩ and Kψ."""
    chain, accuracy, steps = propagator.chain, propagator.accuracy, math.ceil(beta / 2 / propagator.interval)
    state = chain.vacuum(2, np.arange(chain.model.volume) == origin)
    step = AdaptiveTEBDStep(
        chain.gates, -0.5j * beta / steps, accuracy.trotter_fractions, propagator.truncation, accuracy.phonon_states
    )
    for _ in range(steps):
        state = step(state, pause)
        pause()
    return [state, tenpy_bridge.applied([hop.of_current() for hop in chain.moving_hops], state)]


def _measured(chain: Chain, origin: int, state: State, driven: State) -> list[complex]:
    """Return the norms of ψ(t) and of the `driven` e^{−iH̄t}Kψ, and then the terms of this origin in `Averages`."""
    hops, spans = [hop.term for hop in chain.moving_hops], np.array([hop.span for hop in chain.moving_hops])
    supercell = chain.model.supercell
    own = elements(state, [*hops, *(Term(1.0, (("N", place),)) for place in chain.orbitals)], state)
    cells = own[len(hops) :].real.reshape(supercell.shape[0], -1).sum(axis=1)
    home = origin * supercell.shape[0] // supercell.sites
    at_ends = cells[:_END_CELLS].max() * (home + 0.5) + cells[-_END_CELLS:].max() * (len(cells) - home - 0.5)
    correlation = -elements(state, hops, driven) @ spans
    optical_sum = -np.pi / 2 * own[: len(hops)] @ spans**2
    return [state.norm, driven.norm, complex(correlation), complex(optical_sum), at_ends]


@dataclass
class CurrentCorrelation:
    """C(t) at successive stages, for an `opened` model with completed settings."""

    model: Hamiltonian
    settings: MPSSettings
    session: Session
    accuracies: list[Accuracy] = field(default_factory=list)
    found: list[Averages] = field(default_factory=list)
    sizes: Sizes = field(default=Sizes(0, 0, 0))  # at the last stage

    def __post_init__(self) -> None:
        self.beta, self.tolerance = float(self.settings.beta or 0), float(self.settings.tolerance or 0)
        self.transform = FourierTransform.of(self.model, self.settings, 0.0)
        self.time = self.transform.time

    def add(self, accuracy: Accuracy) -> None:
        """Compute one more stage. Collective."""
        chain = chain_of(self.model, self.settings, accuracy)
        propagator = Propagator(chain, accuracy, self.time[1], len(self.time))

        def evolved(origin: int, task: Task) -> Sampled:
            start = functools.partial(_start, propagator, self.beta, origin, task.look_for_stop)
            return propagator.run(task, f"current_{origin}", start, functools.partial(_measured, chain, origin))

        label = f"MPS: the current at the bond dimension {accuracy.bond_dimension}"
        found = TaskMap[int, Sampled](self.session, thermal_origins(chain)).run(label, evolved)
        self.accuracies.append(accuracy)
        self.found.append(Averages.of([sampled.series for sampled in found]))
        self.sizes = Sizes.largest(sampled.sizes for sampled in found)

    def _ac_mobility(self, omega: Array) -> Array:
        return kubo.ac_mobility(self.beta, self.time, self.found[-1].correlation * self.transform.gaussian, omega)

    @property
    def plateau(self) -> kubo.Plateau:
        """Diffusion between two walls slows by the density at each, times its distance. That gives the size error."""
        plateau = kubo.Plateau.of(self.model, self.beta, self.time, self.found[-1].correlation)
        at_ends = self.found[-1].at_ends[len(self.time) // 2 :].mean()
        of_ends = _BALLISTIC * at_ends * max(abs(plateau.mean), self._ac_mobility(np.zeros(1))[0])
        return replace(plateau, size_error=float(of_ends))

    def changes(self, correlations: list[Array]) -> list[float]:
        """Compare μ(t) of each with that of the next, point by point, since their means could agree by chance."""
        late = kubo.late_integral(self.beta, self.time, np.array(correlations))
        return np.abs(np.diff(late, axis=0)).mean(axis=1).tolist()

    @property
    def truncation_error(self) -> float:
        """Two stages can agree while both have lost weight. So what that weight would add counts too."""
        changes = self.changes([averages.correlation for averages in self.found])
        (lost,) = self.changes([self.found[-1].correlation, self.found[-1].restored])
        return remaining_fraction(changes, self.accuracies) * changes[-1] + lost

    @property
    def is_converged(self) -> bool:
        """Finer stages cannot mend a missing plateau, so their error need not fall below the plateau's own."""
        plateau = self.plateau
        others = plateau.drift + plateau.size_error
        return self.truncation_error <= max(self.tolerance * abs(plateau.mean) - others, others)

    def conductivity(self, more_error: float = 0.0) -> Conductivity:
        omega = np.arange(0, np.pi / self.time[1], self.transform.omega[1] - self.transform.omega[0])
        ac_mobility, volume = self._ac_mobility(omega), self.model.volume
        weight = scipy.integrate.cumulative_trapezoid(ac_mobility / volume, omega, initial=0)
        sum_rule = self.found[-1].optical_sum[0] / volume
        return Conductivity(
            omega=omega,
            sigma=ac_mobility / volume,
            ac_mobility=ac_mobility,
            integrated_weight=weight,
            drude_weight=0.0,  # An open chain has no stiffness.
            regular_weight=float(weight[-1]),
            sum_rule=float(sum_rule),
            sum_rule_miss=float(weight[-1] / sum_rule - 1),
            time=self.time,
            current_correlation=self.found[-1].correlation,
            **self.model.units.mobility_fields(*self.plateau.mobility(self.truncation_error + more_error)),
        )

    def result(self, more_error: float = 0.0) -> MPSResult:
        return MPSResult(
            beta=self.beta,
            resolution=self.transform.resolution,
            conductivity=self.conductivity(more_error),
            bond_dimension=self.sizes.bond_dimension,
            phonon_states=self.sizes.phonon_states,
        )


def calculate(model: Hamiltonian, settings: MPSSettings, session: Session) -> MPSResult:
    """Refine C(t) until the mobility meets the tolerance. Collective."""
    current, schedule = CurrentCorrelation(model, settings, session), schedule_for(settings, model)
    chain, first = chain_of(model, settings, schedule[0]), first_for_spectra(settings, model)

    def add_stage(accuracy: Accuracy) -> None:
        current.add(accuracy)
        session.publish(current.result())

    def finer(accuracy: Accuracy, _: None) -> Accuracy | Stop:
        return planning.next_accuracy(chain, settings, schedule, accuracy.stage, current.sizes, session.memory)

    current.add(schedule[first])  # One stage alone has no error.
    is_auto = settings.bond_dimension == "auto"
    refined = refine(schedule[first + 1], add_stage, is_met=lambda _: is_auto and current.is_converged, finer=finer)
    of_cap, stop, cap = 0.0, refined.stop, "bond_dimension"
    if current.sizes.phonon_states >= refined.step.phonon_states:
        lower = CurrentCorrelation(model, settings, session)
        lower.add(refined.step.with_lower_cap())
        (of_cap,) = current.changes([lower.found[0].correlation, current.found[-1].correlation])
        stop, cap = Stop.CAP, "phonon_states"
    result = current.result(of_cap)
    if not current.is_converged or of_cap > current.tolerance * abs(current.plateau.mean):
        result.warnings.append(diagnostics.unconverged("the mobility", current.truncation_error + of_cap, stop, cap))
    longer = advice.change("Lower", "mps.resolution", float(f"{_RESOLVED / kubo.least_time(model):.2g}"))
    result.warnings.extend(current.plateau.warnings(longer))
    return result
