"""An iterate of DMFT's loop, and the measure by which two of them differ."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...greens.frequencies import Complex
from ...runtime.records import Array
from ..nrg.problem import Problem

_RAYS = np.array([1j, np.exp(0.4j), -np.exp(-0.4j)])  # from iπT, on which two self-energies are compared
_BESIDE = 0.3  # how much the last two count


def _empty() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class State:
    """The last solution of the impurity, and the progress of the loop. A checkpoint stores these fields."""

    weights: Array  # of the poles of Σ
    density: float  # which gives the static part of Σ
    fermi_level: float = 0.0  # μ less that part
    is_gapped: bool = False
    # For each shift, the μ that gives the density with this Σ in the last bath, less the μ that the NRG needed
    offsets: Array = field(default_factory=_empty)
    susceptibility: float = 0.0
    impurity_mu: float | None = None
    position: Array = field(default_factory=_empty)
    reduced: Array = field(default_factory=_empty)
    centre: float = 0.0  # the density at whose rest position the oscillator of `reduced` is centred
    inputs: Array = field(default_factory=_empty)  # the last iterates, as [iteration, (weights, density)]
    outputs: Array = field(default_factory=_empty)
    residuals: Array = field(default_factory=_empty)  # the relative change of Σ in each iteration
    gain: float = 1.0  # by how much the loop amplifies an error of the impurity solver

    @property
    def vector(self) -> Array:
        return np.append(self.weights, self.density)

    def without_history(self) -> "State":
        return replace(self, inputs=_empty(), outputs=_empty(), residuals=_empty())

    @property
    def charges(self) -> Array:
        """These are the probabilities of 0, 1 and 2 electrons."""
        return np.einsum("nii->n", self.reduced)


@dataclass(frozen=True)
class Probes:
    """The values of Σ above the real axis, scaled so that their differences are the errors that `tolerance` limits."""

    problem: Problem

    @cached_property
    def _on_rays(self) -> Complex:
        grid, lowest = self.problem.grid, np.pi / self.problem.beta
        distances = np.append(0, np.geomspace(lowest, grid.omega[-1], round(3 * grid.u[-1])))
        return grid.cauchy(1j * lowest + np.outer(_RAYS, distances).ravel()).reshape(3, len(distances), -1)

    @cached_property
    def _at_lowest(self) -> Array:
        return -self.problem.grid.cauchy(np.array([1j * self.problem.lowest_probe]))[0].imag

    def _large(self, state: State) -> float:
        return max(self.problem.model.half_bandwidth, np.sqrt(state.weights.sum()), self.problem.energy)

    def size(self, state: State) -> float:
        """Return the largest |Σ(iω)| without its static part, or the bandwidth if Σ has a pole."""
        return min(np.abs(self._on_rays[0] @ state.weights).max(), self._large(state)) + 1e-9 * self.problem.energy

    def of(self, vectors: Array, state: State, near_real_axis: bool) -> Complex:
        """Return the values [vector, probe] of some `State.vector` that lie near that state.

        They are Σ without its static part, over its largest size. They stay finite at a pole, where Σ hardly matters to
        G. The last one is ln|Im Σ(iπT)|, which holds the mass and the scattering rate.
        """
        problem, weights = self.problem, vectors[:, :-1]
        rays, counts = (self._on_rays, [1, _BESIDE, _BESIDE]) if near_real_axis else (self._on_rays[:1], [1])
        values = rays @ weights.T
        if problem.mu is not None:
            values += problem.hartree_slope * (vectors[:, -1] - state.density)
        large, size = self._large(state), self.size(state)
        values /= size * (1 + 1j * values / (large if state.is_gapped else 4 * large))
        scattering = np.log(weights @ self._at_lowest + 1e-9 * problem.energy) * (not state.is_gapped)
        return np.column_stack([*(np.reshape(counts, (-1, 1, 1)) * values).reshape(-1, len(vectors)), scattering])
