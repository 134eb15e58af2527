"""One solution of the impurity problem: for one shift of the discretisation, and at a given level or density."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...greens.dyson import find_mu
from ...runtime.records import Array
from . import density_matrix, poles, wilson
from .density_matrix import Ensemble
from .grid import LogGrid
from .problem import Accuracy
from .shells import Shell, Site, diagonalise

_CHAIN_END = 0.075  # the last hopping, over the scale below which the grid is even
_MOST_SEARCHES = 12  # diagonalisations, since the truncation makes the density jump a little
_LARGEST_REWEIGHTING = 30  # of the density, in units of the slack


class Level(NamedTuple):
    """The impurity's level ε, counted from μ, and the part of −∂n/∂ε that comes from changing the eigenstates."""

    energy: float
    susceptibility: float


@dataclass(frozen=True)
class ImpuritySolution:
    level: Level  # the best guess for the wanted density
    correlators: Array  # the weights of G, F and I on the grid, as [ω, 3]
    self_energy: Array  # those of the Σ that follows from them
    position: Array  # those of the anticommutator of X, without its static part
    reduced: Array  # the density matrix of the site, as [electrons, oscillator's state, oscillator's state]


@dataclass(frozen=True)
class Impurity:
    """The site in its bath. If it has a `slack`, its level is tuned until the density is that near to the site's."""

    site: Site
    bath: wilson.Bath
    beta: float
    grid: LogGrid
    accuracy: Accuracy
    slack: float | None = None
    plateau: float = 0.0  # a density as near as this leaves the level alone, since in a gap any level would do
    compliance: float = 0.0  # the wanted density rises by this times the rise of the level

    def _field(self, ensemble: Ensemble, susceptibility: float, raised: float) -> float:
        """Return the further change of a level, `raised` by that much so far, which gives the wanted density."""
        reach = math.sqrt(self.bath.weights.sum()) + 10 / self.beta

        def shortfall(field: float) -> float:
            return self.compliance * (raised + field) + susceptibility * field - ensemble.excess(field)

        return float(np.clip(find_mu(shortfall, 0.0, -reach, reach, 1e-7 / self.beta), -reach, reach))

    def _tuned(self, chain: list[wilson.BathSite], start: Level) -> tuple[list[Shell], Ensemble, float, float]:
        """Return the shells at some level, their ensemble, that level, and the field that is still to be added."""
        (level, susceptibility), low, high, step, expected = start, -math.inf, math.inf, 0.0, 0.0
        for _ in range(_MOST_SEARCHES):
            level += step
            shells = diagonalise(self.site, level, chain, self.accuracy.states)
            ensemble = Ensemble(shells, self.beta)
            excess = ensemble.excess(0.0)
            if self.slack is None or abs(excess) < self.plateau:
                return shells, ensemble, level, 0.0
            if step:  # what the last ensemble did not foresee is due to the eigenstates
                susceptibility = float(np.clip((expected - excess) / step, susceptibility / 100, susceptibility * 10))
            field = self._field(ensemble, susceptibility, level - start.energy)
            reweighted = abs(ensemble.excess(field) - excess)
            if abs(susceptibility * field) < self.slack and reweighted < _LARGEST_REWEIGHTING * self.slack:
                break
            low, high = (level, high) if field > 0 else (low, level)
            step = field if low < level + field < high else (low + high) / 2 - level
            expected = ensemble.excess(step)
        return shells, ensemble, level, field

    def self_energy(self, correlators: Array) -> Array:
        return self.grid.binned(*poles.self_energy_poles(self.grid.omega, correlators))

    def mean_self_energy(self, solutions: list[ImpuritySolution], is_gapped: bool, is_symmetric: bool) -> Array:
        """Average over the shifts, and over their mirror images if particles and holes are alike.

        In a gap each Σ has its pole elsewhere, and their mean would have a band in between. So G, F and I are averaged.
        """
        if is_gapped:
            mean = np.mean([solution.correlators for solution in solutions], axis=0)
            return self.self_energy((mean + mean[::-1] * [1, -1, 1]) / 2 if is_symmetric else mean)
        mean = np.mean([solution.self_energy for solution in solutions], axis=0)
        return (mean + mean[::-1]) / 2 if is_symmetric else mean

    def solve(self, shift: float, start: Level, updates_susceptibility: bool) -> ImpuritySolution:
        discretisation = wilson.Discretisation(self.accuracy.ratio, shift, 1 / self.accuracy.shifts)
        omega, chain = self.grid.omega, wilson.chain(self.bath, discretisation, _CHAIN_END * self.grid.scale)
        shells, ensemble, level, field = self._tuned(chain, start)
        with_bosons = updates_susceptibility or self.site.follows_position
        spectra = density_matrix.spectra(shells, ensemble.probabilities(field), omega, with_bosons)
        # χ = Σ (p_a + p_b) |⟨a|n|b⟩|² tanh(βω/2)/ω
        kernel = np.divide(np.tanh(self.beta * omega / 2), omega, np.full(len(omega), self.beta / 2), where=omega != 0)
        return ImpuritySolution(
            level=Level(level + field, float(spectra.bosons[:, 0] @ kernel) if with_bosons else start.susceptibility),
            correlators=spectra.fermions,
            self_energy=self.self_energy(spectra.fermions),
            position=spectra.bosons[:, 2],
            reduced=spectra.reduced,
        )
