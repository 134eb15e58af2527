"""The isotropic Eliashberg equations of a flat and infinite band, for modes Ω_j with the couplings λ_j:

    Z_n = 1 + (πT/ω_n) Σ_m λ(ω_n − ω_m) ω_m/E_m,        E_m = √(ω_m² + Δ_m²),
    Z_n Δ_n = πT Σ_m [λ(ω_n − ω_m) − μ* θ(cutoff − |ω_m|)] Δ_m/E_m,        λ(ν) = Σ_j λ_j Ω_j²/(Ω_j² + ν²).

See Allen and Mitrović, Solid State Physics 37, 1 (1982).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..greens.matsubara_sums import MatsubaraSums
from ..runtime.records import Array

_STRONG_LIMIT = 0.19  # T_c lies below 0.183 √(λ⟨Ω²⟩); Allen and Dynes, Phys. Rev. B 12, 905 (1975)
_BCS_RATIO = np.pi / np.exp(np.euler_gamma)  # Δ/T_c
_REACH = 1e3  # times the highest energy of the problem, beyond which Δ is constant
_COLD = 1e-5  # of T_c, the temperature that stands for zero
_MOST_ITERATIONS = 60
_SMOOTH_POINTS = 20  # on the real axis, for the part of the modes far above the gap


class Accuracy(NamedTuple):
    step: float  # of ln ω between the frequencies at which Δ is sought
    order: int  # of Gauss's rules
    coldest: float  # of ω_log. Below it, T enters only through the logarithm of BCS.
    real_steps: int  # from ω = 0 to Δ(0) on the real axis


ROUGH, FINE = Accuracy(0.4, 4, 1e-5, 800), Accuracy(0.25, 6, 1e-6, 2000)


class Solution(NamedTuple):
    critical_temperature: float
    gap: float  # the edge on the real axis, where Δ(ω) = ω, at T = 0
    matsubara_gap: float  # Δ(iω → 0) at T = 0


def _table_points(low: float, high: float) -> Array:
    return np.geomspace(low, high, int(10 * np.log(high / low)))


@dataclass(frozen=True, eq=False)
class Modes:
    """α²F(Ω) = ½ Σ_j λ_j Ω_j δ(Ω − Ω_j), at ascending positive frequencies."""

    omega: Array
    couplings: Array

    @property
    def total(self) -> float:
        return float(self.couplings.sum())

    @cached_property
    def omega_log(self) -> float:
        return float(np.exp(self.couplings @ np.log(self.omega) / self.total))

    @cached_property
    def kernel(self) -> Callable[[Array], Array]:
        """This is λ(ν), from a table in ln ν. Divided by one Lorentzian, it is constant at both ends of that."""
        from scipy.interpolate import make_interp_spline

        table = _table_points(1e-5 * self.omega[0], 1e5 * self.omega[-1])
        values = [self.couplings @ (1 / (1 + (nu / self.omega) ** 2)) for nu in table]
        spline = make_interp_spline(np.log(table), values * (1 + (table / self.omega_log) ** 2), 7)
        return lambda nu: spline(np.log(np.abs(nu).clip(table[0], table[-1]))) / (1 + (nu / self.omega_log) ** 2)


class _Sums(NamedTuple):
    """At one temperature the equations read Z = 1 + mass @ r and ZΔ = pairing @ (rΔ), where r = ω/E."""

    grid: MatsubaraSums
    omega: Array
    mass: Array
    pairing: Array
    coulomb: Array  # what μ* takes from each row of `pairing`

    @property
    def linearised(self) -> Array:
        """The matrix that has the eigenvalue 1 at T_c."""
        return self.pairing / (1 + self.mass.sum(axis=1, keepdims=True))


def _transforms(cold: _Sums, gap: Array, low: float, high: float) -> Callable[[Array], Array]:
    """Return the function that gives P and Q of `GapEquations._gap_edge` as […, 2], for x from `low` to `high`."""
    from scipy.interpolate import make_interp_spline

    spacing, (_, m, weights) = 2 * cold.omega[0], cold.grid.up_to(_REACH * cold.grid.n[-1])
    nu, at_nu, x = spacing * (m + 0.5), cold.grid.interpolation(m) @ gap, _table_points(low, high)
    terms = x[:, None] / (x[:, None] ** 2 + nu**2) * spacing * weights / np.hypot(nu, at_nu)
    spline = make_interp_spline(np.log(x), np.column_stack([terms @ at_nu, x * terms.sum(axis=1)]), 7)
    return lambda at: spline(np.log(at))


@dataclass(frozen=True)
class GapEquations:
    modes: Modes
    mu_star: float
    cutoff: float
    accuracy: Accuracy

    def _sums(self, temperature: float, lowest: float | None = None) -> _Sums:
        """Build the sums over m ≥ 0, on a grid that would also do for the `lowest` temperature."""
        spacing, highest = 2 * np.pi * temperature, self.modes.omega[-1] * np.sqrt(1 + self.modes.total)
        last = 2 ** np.ceil(np.log2(_REACH * highest / (2 * np.pi * (lowest or temperature))))
        grid = MatsubaraSums.of(last, self.accuracy.step, self.accuracy.order)
        row, m, _ = grid.around_each
        same, opposite = (self.modes.kernel(spacing * apart) for apart in (grid.n[row] - m, grid.n[row] + m + 1))
        _, below, weights = grid.up_to(self.cutoff / spacing)
        coulomb = self.mu_star * (weights / (below + 0.5)) @ grid.interpolation(below)
        mass = grid.convolution(same - opposite) / (2 * grid.n[:, None] + 1)
        pairing = grid.convolution((same + opposite) / (2 * m + 1)) - coulomb
        return _Sums(grid, spacing * (grid.n + 0.5), mass, pairing, coulomb)

    def _below(self, temperature: float) -> float:
        """Return a T_c that lies below this very low temperature T, or 0 if the interaction at ω = 0 repels.

        Cooling further only adds ln(T/T_c) [λ(ω_n) − μ*] Δ(0) to Z_n Δ_n, which is a term of rank one.
        """
        sums = self._sums(temperature)
        added = (self.modes.kernel(sums.omega) - self.mu_star) / (1 + sums.mass.sum(axis=1))
        attraction = np.linalg.solve(np.eye(len(added)) - sums.linearised, added)[0]
        return temperature * float(np.exp(-1 / attraction)) if attraction > 0 else 0.0

    def critical_temperature(self) -> float:
        """Find where the largest eigenvalue of the linearised equations is 1."""
        from scipy.optimize import brentq

        def excess(log_temperature: float, lowest: float) -> float:
            return float(np.linalg.eigvals(self._sums(np.exp(log_temperature), lowest).linearised).real.max() - 1)

        coldest = self.accuracy.coldest * self.modes.omega_log
        high = _STRONG_LIMIT * np.sqrt(np.abs(self.modes.couplings) @ self.modes.omega**2)
        while high > coldest:
            low = max(high / 16, coldest)
            if excess(np.log(low), low) > 0:
                return float(np.exp(brentq(excess, np.log(low), np.log(high), (low,), xtol=1e-9)))
            high = low
        return self._below(coldest)

    def _cold_gap(self, critical_temperature: float) -> tuple[_Sums, Array]:
        """Solve the full equations at T → 0 by Newton's method. It starts above Δ, with the shape that Δ has at T_c."""
        warm, cold = self._sums(critical_temperature), self._sums(_COLD * critical_temperature)
        values, vectors = np.linalg.eig(warm.linearised)
        shape = vectors[:, values.real.argmax()].real
        gap = 5 * critical_temperature * np.interp(cold.omega, warm.omega, shape / shape[0])
        for _ in range(_MOST_ITERATIONS):
            ratio = cold.omega / np.hypot(cold.omega, gap)
            z, slope = 1 + cold.mass @ ratio, -(ratio**3) * gap / cold.omega**2
            jacobian = np.diag(z) + gap[:, None] * cold.mass * slope - cold.pairing * ratio**3
            change = np.linalg.solve(jacobian, cold.pairing @ (ratio * gap) - z * gap)
            gap += change
            if np.abs(change).max() < 1e-9 * gap[0]:
                return cold, gap
        raise RuntimeError("Newton's method found no gap in Eliashberg's equations.")

    def _gap_edge(self, cold: _Sums, gap: Array) -> float:
        """Continue Δ to real frequencies, from ω = 0 up to the edge where Δ(ω) = ω.

        With c_j = λ_j Ω_j/2, and the transforms P(x) and Q(x) = ∫₀^∞ dν (Δ and x)/E · x/(x² + ν²),

            ZΔ = Σ_j c_j [P(Ω_j + ω) + P(Ω_j − ω)] − Coulomb's term,      Zω = ω + Σ_j c_j [Q(Ω_j + ω) − Q(Ω_j − ω)].

        At negative arguments they gain a residue: P(−y) = −P(y) + πΔ(y)/R and Q(−y) = Q(y) − πy/R, with
        R = √(Δ(y)² − y²). So each ω needs only lower ones. See Marsiglio, Schossmann and Carbotte, Phys. Rev. B 37,
        4965 (1988).
        """
        steps = self.accuracy.real_steps
        omega = gap[0] / steps * np.arange(2 * steps)  # the edge lies below 2Δ(0)
        strengths, is_low = self.modes.couplings * self.modes.omega / 2, self.modes.omega < 3 * gap[0]
        transforms = _transforms(cold, gap, omega[1], self.modes.omega[-1] + 6 * gap[0])

        # The high modes add a smooth function of ω. The low ones are shared between the points of the grid.
        few = gap[0] * (1 + np.polynomial.chebyshev.chebpts1(_SMOOTH_POINTS))
        above, below = (strengths[~is_low] @ transforms(self.modes.omega[~is_low] + x[:, None]) for x in (few, -few))
        fit = np.polynomial.chebyshev.chebfit(few / gap[0] - 1, above + [1, -1] * below, _SMOOTH_POINTS - 1)
        sums = np.polynomial.chebyshev.chebval(omega / gap[0] - 1, fit).T
        sums[:, 0] -= cold.coulomb @ (gap * cold.omega / np.hypot(cold.omega, gap))
        sums[:, 1] += omega
        index, share = np.divmod(self.modes.omega[is_low] / omega[1], 1)
        binned = np.zeros(3 * steps + 1)
        np.add.at(binned, np.array([index, index + 1], int), strengths[is_low] * [1 - share, share])
        binned = np.trim_zeros(binned, "b")

        ahead = np.vstack([[0, 0], transforms(omega[1] * np.arange(1, 5 * steps + 1))])
        behind = np.vstack([-ahead[2 * steps : 0 : -1], ahead * [1, -1]])  # P and −Q, from −2Δ(0) on
        behind[2 * steps, 0] = np.pi / 2
        excess = gap[0]  # Δ(ω) − ω
        for i, y in enumerate(omega[1:], 1):
            # A mode at Ω = 0 would need the residue at this ω, but that cancels from the equation for Δ.
            both = ahead[i:][: len(binned)] + behind[2 * steps - i :][: len(binned)]
            pairing, z_omega = sums[i] + binned @ both
            before, excess = excess, y * (pairing / z_omega - 1)
            if excess <= 0:
                return float(y - omega[1] * excess / (excess - before))
            behind[2 * steps - i] += np.pi * np.array([y + excess, y]) / np.sqrt(excess * (excess + 2 * y))
        raise RuntimeError("The gap has no edge on the real axis.")

    def solve(self) -> Solution:
        critical = self.critical_temperature()
        if critical <= self.accuracy.coldest * self.modes.omega_log:
            return Solution(critical, _BCS_RATIO * critical, _BCS_RATIO * critical)
        cold, gap = self._cold_gap(critical)
        return Solution(critical, self._gap_edge(cold, gap), float(gap[0]))
