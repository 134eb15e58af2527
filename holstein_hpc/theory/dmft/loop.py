"""DMFT's self-consistency at one accuracy of the NRG. Every method that takes a name is collective.

At a given density, the impurity gets the level that yields it, and the lattice the μ that does. With one value for
both the loop would swing to and fro, since the phonons attract. The two agree in the end, but for the NRG's errors.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...greens.bands import Bands
from ...runtime.records import Array
from ...runtime.tasks import parallel_map
from ..checkpoints import Checkpoints
from ..nrg.impurity import Impurity, Level
from ..nrg.problem import Accuracy, Problem
from ..nrg.shells import Site
from .lattice import Lattice
from .state import Probes, State

log = logging.getLogger(__name__)

_STEPS = range(1, 60)
_HISTORY = 4  # iterates that Anderson's mixing combines
_JITTER = 0.5  # of the way that those have gone: if they end nearer to their start, they do not drift
_LARGEST_JITTER = 0.3
_CONVERGED = 0.25  # of the tolerance
_LONGEST_STEP = 10  # of the mixing, in units of the steps that it combines
_LINEAR = 0.1  # changes below this fall geometrically
_SLOWEST = 0.9  # and a slower fall is noise
_GAP = 0.03  # −Im G_loc(iπT) times the root of the bands' variance


def _shifts(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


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

    def levelled(self, state: State) -> State:
        """Give a new Σ the Fermi level that belongs to it."""
        if self.problem.mu is not None:
            return replace(state, fermi_level=self.problem.mu - self.hartree(state))
        filling = (self.problem.density or 0) / self.problem.model.spins
        return replace(state, fermi_level=self.lattice.fermi_level(state.weights, filling, state.fermi_level))

    def _with_vector(self, state: State, vector: Array) -> State:
        weights = np.maximum(vector[:-1], 0)  # a causal Σ has no negative weight
        weights *= max(vector[:-1].sum(), 0) / (weights.sum() or 1)
        density = float(np.clip(vector[-1], 0, self.problem.model.spins))
        return self.levelled(replace(state, weights=weights, density=density))

    def last_input(self, state: State) -> State:
        """Return the self-energy from which the last iteration began."""
        return self._with_vector(state, state.inputs[-1])

    def mu(self, state: State) -> float:
        return state.fermi_level + self.hartree(state)

    def distance(self, state: State, other: State, near_real_axis: bool = False) -> float:
        """Return the largest relative difference of two self-energies on the imaginary axis, or also beside it."""
        values = self._probes.of(np.array([state.vector, other.vector]), state, near_real_axis)
        return float(np.abs(values[1] - values[0]).max())

    def _is_gapped(self, state: State) -> bool:
        """Tell whether hardly any states lie within a few temperatures of μ."""
        bands = self.lattice.bands
        at_lowest = bands.green(self.lattice.zeta(state.weights, state.fermi_level)[0])
        return bool(-at_lowest.imag * np.sqrt(bands.variance) < _GAP)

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
        return self._with_vector(state, vector)

    def step(self, state: State, accuracy: Accuracy, coupling: float = 1.0) -> State:
        """Solve the impurity in the bath that this Σ gives, times `coupling`. Collective."""
        problem, lattice, spins = self.problem, self.lattice, self.problem.model.spins
        density, fermi_level = problem.density or state.density, state.fermi_level
        bath = lattice.bath(state.weights, fermi_level)
        bath = replace(bath, weights=coupling * bath.weights)
        phonons, has_all_shifts = problem.phonon_states(density), accuracy.shifts >= problem.first_accuracy.shifts
        follows_position = problem.wants_response and has_all_shifts
        site = Site(spins, problem.model.hubbard_u, problem.omega0, problem.g, density, phonons, follows_position)
        carriers = min(density, spins - density)
        slack = None if problem.density is None else carriers * min(2 * problem.tolerance, 0.03)
        impurity = Impurity(site, bath, problem.beta, lattice.grid, accuracy, slack)
        is_gapped = self._is_gapped(state) or coupling < 1
        if problem.can_have_plateau and is_gapped:
            impurity = replace(impurity, plateau=carriers * problem.tolerance / 2)

        shifts = _shifts(accuracy.shifts)
        levels = np.full(accuracy.shifts, lattice.bands.mean - fermi_level - site.hartree)
        if impurity.plateau and state.impurity_mu is not None:
            levels[:] = lattice.bands.mean - state.impurity_mu  # or else it would drift through the gap
        elif len(state.offsets) >= min(accuracy.shifts, 3):  # two shifts tell nothing of the others
            levels += np.interp(shifts, _shifts(len(state.offsets)), state.offsets, period=1)
        susceptibility = state.susceptibility or carriers / np.sqrt(lattice.bands.variance + problem.energy**2)
        updates = slack is not None and accuracy.states <= problem.first_accuracy.states
        solutions = parallel_map(
            self.session,
            lambda j: impurity.solve(shifts[j], Level(levels[j], susceptibility), updates),
            range(accuracy.shifts),
        )

        weights = impurity.mean_self_energy(solutions, is_gapped)
        levels = np.array([solution.level.energy for solution in solutions]) - lattice.bands.mean
        reduced = np.mean([solution.reduced for solution in solutions], axis=0)
        offsets = np.zeros(0)
        if slack is not None:
            offsets = levels + site.hartree + lattice.fermi_level_in_bath(weights, density / spins, bath, fermi_level)
        found = State(
            weights=weights,
            fermi_level=fermi_level,
            is_gapped=is_gapped,
            density=float(np.einsum("nii,n", reduced, np.arange(spins + 1))),
            offsets=offsets,
            susceptibility=float(np.mean([solution.level.susceptibility for solution in solutions])) + 1e-12,
            impurity_mu=-float(levels.mean()),
            position=np.mean([solution.position for solution in solutions], axis=0),
            reduced=reduced,
            centre=density,
        )
        return self.levelled(found)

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
        """Tell whether Σ has come to rest, or only jitters because the kept states change from step to step."""
        residuals = state.residuals
        if residuals[-1] * state.gain < looseness * _CONVERGED * self.problem.tolerance:
            return True
        if len(residuals) <= _HISTORY or residuals[-_HISTORY:].min() < residuals[:-_HISTORY].min() / 1.5:
            return False
        drift = self.distance(state, replace(state, weights=state.inputs[0, :-1], density=state.inputs[0, -1]), True)
        return bool(drift < _JITTER * residuals[-_HISTORY:].sum() and residuals[-1] < _LARGEST_JITTER)

    def converged(
        self, name: str, start: State, accuracy: Accuracy, looseness: float = 1.0, steps: range = _STEPS
    ) -> State:
        """Iterate from the checkpoint of that name, or else from the start, for some number of `steps`."""
        name = f"nrg_{name}_{self.problem.coldness:g}_{accuracy.name}"
        state = self.session.find(name, State) or self.levelled(start).without_history()
        while (done := len(state.residuals)) < steps.stop and not (
            done in steps and self.has_converged(state, looseness)
        ):
            state = self._iterated(state, accuracy)
            self.session.keep(name, state)
            log.debug("%s: change %.2g, gain %.2g, n = %.5f", name, state.residuals[-1], state.gain, state.density)
        return state
