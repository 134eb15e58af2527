"""The four approximations, each on one mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..runtime.records import Array
from ..runtime.session import Session
from . import boxes, impurity, media
from .boxes import Matrices
from .diagram import Diagram
from .frequencies import cauchy
from .meshes import Mesh, has_scalar_self_energy
from .solution import Solution

MOST_ITERATIONS = 600
_SETTLED = 0.02  # of the tolerance
_SLOW, _DAMPED = 0.7, 0.6  # if a change falls by less than the first, only the second share of each is taken


@dataclass(frozen=True)
class State:
    """What is iterated."""

    dynamic: Matrices
    static: Matrices  # without its mean
    level: float = 0.0  # μ less that mean
    hartree: float = 0.0  # the mean
    density: float | None = None
    is_unique: bool = True  # whether no other density has this μ
    unsettled: float = 0.0  # the last change of an iteration that has failed, relative to the width of a peak


class Approximation:
    """All its methods are collective, and so is making one."""

    def __init__(self, mesh: Mesh, session: Session) -> None:
        self.mesh, self.session, self.settings, self.grid = mesh, session, mesh.settings, mesh.grid
        self.diagram = Diagram(mesh.model, self.grid.step, mesh.phonon_reach, self.settings.beta)
        self.bare = media.bare(mesh, self.diagram, session)
        self.z = self.grid.values + 1j * self.settings.eta

    def _with_fermi_sea(self, state: State, spectra: media.Spectra, zero: float) -> State:
        level, is_unique = media.fermi_level(spectra, self.diagram, self.settings, zero)
        total = boxes.local_mean(spectra.weights).real.sum()
        static = self.diagram.hartree(spectra.weights @ spectra.grid.fermi(level, self.settings.beta) / total)
        hartree = float(boxes.local_mean(static).real)
        static[len(static) // 2] -= hartree * np.eye(static.shape[1])
        density = self.mesh.model.spins * spectra.density(level, self.settings.beta)
        return replace(state, static=static, level=zero + level, hartree=hartree, density=density, is_unique=is_unique)

    def _empty(self) -> State:
        shape = self.bare.weights.shape[:-1]
        return State(np.zeros((*shape, len(self.grid)), complex), np.zeros(shape, complex))

    def migdal(self) -> State:
        state, parts = self._empty(), [self.bare.weights]
        if self.settings.has_fermi_sea:
            state = self._with_fermi_sea(state, self.bare, 0.0)
            parts.append(self.bare.weights * self.bare.grid.fermi(state.level, self.settings.beta))
        functions = [cauchy(part, self.bare.grid, self.grid, state.level + 1j * self.settings.eta) for part in parts]
        return replace(state, dynamic=self.diagram(*functions))

    def cumulant(self) -> State:
        """The poles of Migdal's self-energy."""
        state, start = self._empty(), self.bare.grid.first - self.grid.first
        state.dynamic[..., start : start + len(self.bare.grid)] = self.bare.weights
        return replace(state, dynamic=self.diagram(state.dynamic))

    def _green(self, state: State) -> Matrices:
        z = self.z + state.level
        if has_scalar_self_energy(self.mesh.model):
            local = media.local_green(self.bare, z - boxes.local_mean(state.dynamic), self.session)
            return np.eye(self.mesh.model.orbitals)[None, :, :, None] * local
        return media.dressed_green(self.mesh, self.diagram, z, state.dynamic + state.static[..., None], self.session)

    def _born_step(self, state: State) -> State:
        green = self._green(state)
        if not self.settings.has_fermi_sea:
            return replace(state, dynamic=self.diagram(green))
        spectra, fermi = media.sharpened(green, self.grid, self.settings.eta), self.grid.fermi(0.0, self.settings.beta)
        filled, whole = (
            cauchy(spectra.weights * share, self.grid, self.grid, 1j * self.settings.eta) for share in (fermi, 1.0)
        )
        filled += fermi * (green - whole)  # so that the blur of the spectra counts only where f changes
        return self._with_fermi_sea(replace(state, dynamic=self.diagram(green, filled)), spectra, state.level)

    def _dmft_step(self, state: State) -> State:
        mesh, (branch,) = self.mesh, self.diagram.branches
        bath = 1 / self._green(state)[0, 0, 0] + state.dynamic[0, 0, 0]
        green = impurity.green(bath, self.grid, branch, self.settings.beta, mesh.impurity_states)
        return replace(state, dynamic=(bath - 1 / green)[None, None, None])

    def _iterated(self, step: Callable[[State], State], state: State) -> State:
        """Plain steps keep Σ causal, which an extrapolation would not."""
        share, before = 1.0, np.inf
        for _ in range(MOST_ITERATIONS):
            new = step(state)
            width: Array = self.settings.eta + np.abs(boxes.local_mean(new.dynamic).imag)
            moved = np.abs(new.dynamic - state.dynamic + (new.static - state.static)[..., None]).max(axis=(0, 1, 2))
            change = float(np.max((moved + abs(new.level - state.level)) / width))
            if change < _SETTLED * self.settings.tolerance:
                return replace(new, unsettled=0.0)
            share, before = _DAMPED if change > _SLOW * before else share, change
            mixed = {
                name: share * getattr(new, name) + (1 - share) * getattr(state, name)
                for name in ("dynamic", "static", "level")
            }
            state = replace(new, **mixed, unsettled=change)
        return state

    def solve(self, earlier: State | None) -> State:
        """An iteration starts from the state on an earlier mesh, if that has the same shape."""
        method = self.settings.method
        if method in ("migdal", "cumulant") or not self.diagram.branches:
            return self.cumulant() if method == "cumulant" else self.migdal()
        start = earlier if earlier and earlier.dynamic.shape == self._empty().dynamic.shape else self.migdal()
        return self._iterated(self._dmft_step if method == "dmft" else self._born_step, start)

    def solution(self, state: State) -> Solution:
        static, mesh = state.static.copy(), self.mesh
        static[len(static) // 2] += state.hartree * np.eye(mesh.model.orbitals)
        return Solution(
            cells=self.diagram.box.cells,
            omega=self.grid.values,
            dynamic=state.dynamic,
            static=static,
            mu=state.level + state.hartree,
            broadening=self.settings.eta,
            margin=mesh.window.margin * mesh.parts,
            stride=mesh.parts,
            is_cumulant=self.settings.method == "cumulant",
        )

    def eliashberg(self, state: State) -> tuple[Array, Array]:
        """Of the bare bands at this density. Their δ is a Gaussian of the width η."""
        settings = replace(self.settings, mu=None, density=state.density)
        if not 1e-9 < (state.density or 0) < self.mesh.model.spins - 1e-9:
            return self.diagram.eliashberg(0 * state.static)
        apart = (self.bare.grid.values - media.fermi_level(self.bare, self.diagram, settings)[0]) / settings.eta
        return self.diagram.eliashberg(
            self.bare.weights @ np.exp(-(apart**2) / 2) / (np.sqrt(2 * np.pi) * settings.eta)
        )
