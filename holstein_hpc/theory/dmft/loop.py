"""DMFT's self-consistency at one accuracy of the NRG. Every method that takes a name is collective.

At a given density, the impurity gets the level that yields it, and the lattice the μ that does. With one value for
both the loop would swing to and fro, since the phonons attract. The two agree in the end, but for the NRG's errors.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...greens.bands import Bands
from ...runtime.tasks import parallel_map
from ..checkpoints import Checkpoints
from . import nrg
from .impurity import Impurity, Level
from .lattice import Lattice
from .problem import Accuracy, Problem
from .state import Probes, State

log = logging.getLogger(__name__)

_STEPS = range(1, 60)
_HISTORY = 4  # iterates that Anderson's mixing combines
_STALLED = 4  # iterations without progress, after which what is left counts as noise if it is small
_NOISE = 4  # times the threshold
_CONVERGED = 0.25  # of the tolerance
_LONGEST_STEP = 10  # of the mixing, in units of the steps that it combines
_LINEAR = 0.1  # changes below this fall geometrically
_SLOWEST = 0.9  # and a slower fall is noise
_GAP = 0.03  # −Im G_loc(iπT) times the root of the bands' variance


@dataclass(frozen=True)
class Loop:
    problem: Problem
    lattice: Lattice
    session: Checkpoints

    @classmethod
    def of(cls, problem: Problem, session: Checkpoints) -> "Loop":
        return cls(problem, Lattice(Bands.of(problem.model.unit_cell), problem.beta, problem.grid), session)

    @cached_property
    def _probes(self) -> Probes:
        return Probes(self.problem)

    def hartree(self, state: State) -> float:
        return self.problem.hartree_slope * (self.problem.density or state.density)

    def fermi_level(self, state: State) -> float:
        """Return μ less the static part of Σ."""
        if self.problem.mu is not None:
            return self.problem.mu - self.hartree(state)
        return self.lattice.fermi_level(state.weights, (self.problem.density or 0) / self.problem.model.spins)

    def mu(self, state: State) -> float:
        return self.fermi_level(state) + self.hartree(state)

    def distance(self, state: State, other: State, near_real_axis: bool = False) -> float:
        """Return the largest relative difference of two self-energies on the imaginary axis, or also beside it."""
        values = self._probes.of(np.array([state.vector, other.vector]), state, near_real_axis)
        return float(np.abs(values[1] - values[0]).max())

    def is_gapped(self, state: State, fermi_level: float) -> bool:
        """Tell whether hardly any states lie within a few temperatures of μ."""
        bands = self.lattice.bands
        return bool(
            -bands.green(self.lattice.zeta(state.weights, fermi_level)[0]).imag * np.sqrt(bands.variance) < _GAP
        )

    # The iteration

    def _mixed(self, state: State) -> State:
        """Return the next input, by the mixing of Anderson, J. ACM 12, 547 (1965).

        It is used only while the changes fall. Plain iteration leaves an unstable solution, to which it could converge.
        """
        if len(state.inputs) < 2 or state.is_gapped:
            return state
        inputs, outputs = (self._probes.of(vectors, state, True) for vectors in (state.inputs, state.outputs))
        misses = (outputs - inputs).view(float)
        if state.residuals[-1] >= state.residuals[-2]:
            swings = misses[-1] @ misses[-2] < 0
            vector = (state.inputs[-1] + state.outputs[-1]) / 2 if swings else state.outputs[-1]
        else:
            steps = misses[-1] - misses[:-1]
            shares = np.linalg.lstsq(steps.T, misses[-1], rcond=0.02)[0]
            shares /= max(1, np.abs(shares).sum() / _LONGEST_STEP)
            vector = state.outputs[-1] - shares @ (state.outputs[-1] - state.outputs[:-1])
        weights = np.maximum(vector[:-1], 0)  # a causal Σ has no negative weight
        weights *= max(vector[:-1].sum(), 0) / (weights.sum() or 1)
        return replace(state, weights=weights, density=float(np.clip(vector[-1], 0, self.problem.model.spins)))

    def step(self, state: State, accuracy: Accuracy, coupling: float = 1.0) -> State:
        """Solve the impurity in the bath that this Σ gives, times `coupling`. Collective."""
        problem, lattice, spins = self.problem, self.lattice, self.problem.model.spins
        density, fermi_level = problem.density or state.density, self.fermi_level(state)
        bath = lattice.bath(state.weights, fermi_level)
        bath = replace(bath, weights=coupling * bath.weights)
        site = nrg.Site(
            spins, problem.model.hubbard_u, problem.omega0, problem.g, density, problem.phonon_states(density)
        )
        carriers = min(density, spins - density)
        slack = None if problem.density is None else carriers * min(3 * problem.tolerance, 0.03)
        impurity = Impurity(site, bath, problem.beta, lattice.grid, accuracy.ratio, accuracy.states, slack)
        is_gapped = self.is_gapped(state, fermi_level) or coupling < 1
        if problem.can_have_plateau and is_gapped:
            impurity = replace(impurity, plateau=carriers * problem.tolerance / 2)

        levels = np.full(accuracy.shifts, lattice.bands.mean - fermi_level - site.hartree)
        if impurity.plateau and state.impurity_mu is not None:
            levels[:] = lattice.bands.mean - state.impurity_mu  # or else it would drift through the gap
        elif len(state.offsets):
            levels += state.offsets if len(state.offsets) == accuracy.shifts else state.offsets.mean()
        susceptibility = state.susceptibility or carriers / np.sqrt(lattice.bands.variance + problem.energy**2)
        solutions = parallel_map(
            self.session,
            lambda j: impurity.solve((j + 0.5) / accuracy.shifts, Level(levels[j], susceptibility)),
            range(accuracy.shifts),
        )

        weights = impurity.mean_self_energy(solutions, is_gapped)
        levels = np.array([solution.level.energy for solution in solutions]) - lattice.bands.mean
        reduced = np.mean([solution.reduced for solution in solutions], axis=0)
        offsets = np.zeros(0)
        if slack is not None:
            offsets = levels + site.hartree + lattice.fermi_level_in_bath(weights, density / spins, bath)
        return State(
            weights=weights,
            halves=np.array([impurity.mean_self_energy(solutions[half::2], is_gapped) for half in (0, 1)]),
            is_gapped=is_gapped,
            density=float(np.einsum("nii,n", reduced, np.arange(spins + 1))),
            offsets=offsets,
            susceptibility=float(np.mean([solution.level.susceptibility for solution in solutions])) + 1e-12,
            impurity_mu=-float(levels.mean()),
            position=np.mean([solution.position for solution in solutions], axis=0),
            reduced=reduced,
            centre=density,
        )

    def _iterated(self, state: State, accuracy: Accuracy) -> State:
        given = self._mixed(state)
        found = self.step(given, accuracy)
        inputs, outputs = (
            np.vstack([*earlier[1 - _HISTORY :], new.vector])
            for earlier, new in ((state.inputs, given), (state.outputs, found))
        )
        residuals, gain = np.append(state.residuals, self.distance(found, given, True)), state.gain
        falls = residuals[1:][-3:] / (residuals[:-1][-3:] + 1e-300)
        if len(falls) == 3 and falls.max() < _SLOWEST and residuals[-2] < _LINEAR:
            gain = max(gain, 1 / (1 - float(falls.mean())))
        return replace(found, inputs=inputs, outputs=outputs, residuals=residuals, gain=gain)

    def has_converged(self, state: State, looseness: float = 1.0) -> bool:
        """The kept states change from one iteration to the next, and that noise may remain."""
        threshold, residuals = looseness * _CONVERGED * self.problem.tolerance, state.residuals
        has_stalled = len(residuals) > _STALLED and residuals[-_STALLED:].min() > residuals[:-_STALLED].min() / 1.5
        return bool(residuals[-1] * state.gain < threshold or (has_stalled and residuals[-1] < _NOISE * threshold))

    def converged(
        self, name: str, start: State, accuracy: Accuracy, looseness: float = 1.0, steps: range = _STEPS
    ) -> State:
        """Iterate from the checkpoint of that name, or else from the start, for some number of `steps`."""
        name = f"nrg_{name}_{self.problem.coldness:g}_{accuracy.name}"
        state = self.session.find(name, State) or start.without_history()
        while (done := len(state.residuals)) < steps.stop and not (
            done in steps and self.has_converged(state, looseness)
        ):
            state = self._iterated(state, accuracy)
            self.session.keep(name, state)
            log.debug("%s: change %.2g, gain %.2g, n = %.5f", name, state.residuals[-1], state.gain, state.density)
        return state
