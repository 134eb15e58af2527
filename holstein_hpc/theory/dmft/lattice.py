"""The lattice's side of DMFT's loop: from a local self-energy to μ, the density and the hybridisation function.

    G_loc(z) = ∫dε ρ(ε)/(ζ − ε),        Δ(z) = ζ − ε̄ − 1/G_loc(z),        ζ = z + μ − Σ(z).

See Georges, Kotliar, Krauth and Rozenberg, Rev. Mod. Phys. 68, 13 (1996). Here Σ is given by the weights of its poles,
and its static part is taken out of μ, which leaves the `fermi_level`.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...greens.bands import Bands
from ...greens.dyson import find_mu
from ...greens.frequencies import Complex
from ...greens.matsubara_sums import MatsubaraSums
from ...runtime.records import Array
from ..nrg.grid import LogGrid
from ..nrg.wilson import Bath

_HIGHEST = 1e7  # of the grid's reach, where the Matsubara sums end
_GAUSS_POINTS = 5
_OFF_AXIS = 1.25  # steps of the grid
_FAINTEST = 1e-12  # of its mean, the floor of the hybridisation in a gap
_FIRST_BRACKET = 1e-4  # of that reach
_NUDGE = 1e-7  # of the filling, to find the ends of a gap


@dataclass(frozen=True)
class Lattice:
    bands: Bands
    beta: float
    grid: LogGrid

    @cached_property
    def _rule(self) -> tuple[Complex, Array]:
        _, m, weights = MatsubaraSums.of(1.0, 1.0, _GAUSS_POINTS).up_to(
            round(_HIGHEST * self.grid.omega[-1] * self.beta)
        )
        return 1j * np.pi * (2 * m + 1) / self.beta, 2 * weights / self.beta

    @property
    def matsubara(self) -> Complex:
        """These are the points iω at which `matsubara_sum` needs its function."""
        return self._rule[0]

    def matsubara_sum(self, values: Complex) -> float:
        """Return T Σ_n F(iω_n) over both signs of ω_n."""
        return float(self._rule[1] @ values.real)

    @cached_property
    def _cauchy(self) -> Complex:
        return self.grid.cauchy(self.matsubara)

    def zeta(self, self_energy: Array, fermi_level: float) -> Complex:
        """Return ζ at the `matsubara` points."""
        return self.matsubara + fermi_level - self._cauchy @ self_energy

    def filling(self, self_energy: Array, fermi_level: float) -> float:
        return 0.5 + self.matsubara_sum(self.bands.green(self.zeta(self_energy, fermi_level)))

    def _level_of(self, green: Callable[[float], Complex], filling: float, guess: float) -> float:
        """Return the level at which a Green function has that filling. In a gap of the bands it lies in the middle."""
        reach, nudge = abs(self.bands.mean) + self.grid.omega[-1], _NUDGE * min(filling, 1 - filling)

        @functools.cache
        def filling_at(level: float) -> float:
            return 0.5 + self.matsubara_sum(green(level))

        def root(wanted: float) -> float:
            width = _FIRST_BRACKET * reach
            while math.isinf(level := find_mu(filling_at, wanted, guess - width, guess + width, 1e-10 * reach)):
                if (width := 8 * width) > 16 * reach:
                    return math.copysign(reach, level)
            return level

        level = root(filling)
        is_flat = filling_at(level + _FIRST_BRACKET * reach) - filling_at(level) < nudge
        return (root(filling - nudge) + root(filling + nudge)) / 2 if is_flat else level

    def fermi_level(self, self_energy: Array, filling: float, guess: float) -> float:
        zeta = self.zeta(self_energy, 0.0)
        return self._level_of(lambda level: self.bands.green(zeta + level), filling, guess)

    def fermi_level_in_bath(self, self_energy: Array, filling: float, bath: Bath, guess: float) -> float:
        """Return the same for the impurity, whose bath stays as it is."""
        inverse = self.zeta(self_energy, 0.0) - self.bands.mean - self._cauchy @ bath.weights
        return self._level_of(lambda level: 1 / (inverse + level), filling, guess)

    def kinetic_energy(self, self_energy: Array, fermi_level: float) -> float:
        """Return T Σ_n Δ G_loc = ⟨(ε_k − ε̄) n_k⟩, for one orbital and spin."""
        zeta = self.zeta(self_energy, fermi_level)
        return self.matsubara_sum(self.bands.hybridisation(zeta) * self.bands.green(zeta))

    @cached_property
    def _contours(self) -> tuple[Complex, Complex, Complex]:
        """Two paths z = scale·sinh(u + iθ) just above the real axis, with dz and the matrix that gives Σ there."""
        w = (self.grid.u + 1j * _OFF_AXIS * self.grid.step * np.array([[1], [2]])).ravel()
        z = self.grid.scale * np.sinh(w)
        return z, self.grid.scale * self.grid.step * np.cosh(w), self.grid.cauchy(z)

    def bath(self, self_energy: Array, fermi_level: float) -> Bath:
        """Return the weights −Im(Δ dz)/π, which hold even a pole or a step of Δ that falls between two frequencies.

        Twice the nearer path less the farther one has no Lorentzian tails.
        """
        z, dz, cauchy = self._contours
        near, far = -(self.bands.hybridisation(z + fermi_level - cauchy @ self_energy) * dz).imag.reshape(2, -1) / np.pi
        floor = _FAINTEST * max(self.bands.variance, 1 / self.beta**2) * self.grid.widths / self.grid.omega[-1]
        return Bath(self.grid.omega, np.maximum(2 * near - far, floor))
