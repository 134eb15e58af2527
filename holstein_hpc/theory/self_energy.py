"""The self-energy of one mesh as a checkpoint keeps it, and the mixing of its iteration."""

from dataclasses import dataclass, replace

import numpy as np

from ..greens import lattice
from ..greens.frequencies import Complex
from ..model.cell import Indices
from .fan_migdal import long_ranged
from .meshes import Mesh
from .solution import Solution

MOST_ITERATIONS = 600
_SLOW, _DAMPED = 0.7, 0.6  # once a change exceeds the first share of the one before, the mixing drops to the second
_NEARLY, _STEPS = 0.1, (0.2, 3.0)  # below this change, the mixing follows the last two changes within these bounds
_PATIENCE = 60  # iterations, after which it is damped again


@dataclass(frozen=True)
class SelfEnergy:
    """Σ in real space, with its Fermi level and the progress of its iteration. A checkpoint stores these fields."""

    cells: Indices  # R
    dynamic: Complex  # Σ(R, ω + iη) as [cell, a, b, ω]
    static: Complex  # Hartree's term as [cell, a, b], less its mean
    level: float = 0.0  # μ less that mean
    hartree: float = 0.0  # the mean
    density: float | None = None
    is_unique: bool = True  # whether no other density has this μ
    iterations: int = 0
    mixing: float = 1.0  # the share of a new Σ that an iteration takes
    residual: float = 0.0  # the last change of Σ, over the width of a peak; it is set to 0 on convergence
    bare_level: float = 0.0  # the Fermi level of the bare electrons in the lowest order
    probe: Complex | None = None  # the last change of the local Σ at some frequencies

    @property
    def is_finished(self) -> bool:
        return not self.residual or self.iterations >= MOST_ITERATIONS

    def refined(self, cell_range: lattice.CellRange, frequencies: int) -> "SelfEnergy":
        """Return it on a range that is as wide or wider, and on as many frequencies or on those of half the step."""
        dynamic, static = (cell_range.widened(values, self.cells) for values in (self.dynamic, self.static))
        if frequencies > dynamic.shape[-1]:
            twice = dynamic.repeat(2, axis=-1)
            dynamic = np.asarray((twice[..., 1:] + twice[..., :-1]) / 2, complex)
        return replace(self, cells=cell_range.cells, dynamic=dynamic, static=static)

    def solution(self, mesh: Mesh) -> Solution:
        static = self.static.copy()
        static[len(static) // 2] += self.hartree * np.eye(mesh.model.orbitals)
        return Solution(
            cells=self.cells,
            omega=mesh.grid.values,
            dynamic=self.dynamic,
            static=static,
            mu=self.level + self.hartree,
            broadening=mesh.settings.eta,
            margin=mesh.window.margin * mesh.parts,
            stride=mesh.parts,
            is_cumulant=mesh.settings.method == "cumulant",
            bare_level=self.bare_level,
            rays=mesh.rays(self.bare_level, self.density) if long_ranged(mesh.model) else None,
            starts=mesh.window.starts,
            dispersing=mesh.dispersing_phonons(self.bare_level) if mesh.sums_over_q else None,
        )


def next_mixing(old: SelfEnergy, residual: float, probe: Complex) -> float:
    """Return the share of a new Σ that an iteration takes. It is lowered while the changes swing and do not fall.

    Near convergence it is the step of Barzilai and Borwein, IMA J. Numer. Anal. 8, 141 (1988). Only there may it exceed
    1, since an extrapolation of larger changes would not keep Σ causal.
    """
    if old.probe is None or not (fall := old.probe - probe).any():
        return min(old.mixing, 1.0)
    if residual < _NEARLY and old.iterations < _PATIENCE:
        return float(np.clip(old.mixing * np.vdot(fall, old.probe).real / np.vdot(fall, fall).real, *_STEPS))
    if residual < _SLOW * old.residual:
        return min(old.mixing, 1.0)
    swings = np.vdot(probe, old.probe).real < -_SLOW * np.linalg.norm(probe) * np.linalg.norm(old.probe)
    return max(min(_DAMPED, old.mixing * (_SLOW if swings else 1)), _STEPS[0])
