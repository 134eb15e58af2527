"""The kernel polynomial method (KPM): spectral functions and Green functions from Chebyshev moments.

The source is Weiße, Wellein, Alvermann and Fehske, Rev. Mod. Phys. 78, 275 (2006), Sec. II. The Hamiltonian is scaled
to H̃ = (H − centre)/half_width, whose spectrum lies within (−1, 1). The spectral function of a state |v_0⟩, such as
c†_k|ground state⟩, is ρ(x) = ⟨v_0|δ(x − H̃)|v_0⟩. Its moments follow from the Chebyshev recursion

    |v_1⟩ = H̃|v_0⟩,        |v_{m+1}⟩ = 2H̃|v_m⟩ − |v_{m−1}⟩,        μ_m = ∫dx ρ(x) T_m(x) = ⟨v_0|v_m⟩,

which `linalg.chebyshev.Recursion` runs. This module goes back from M moments to

    ρ(x) = [g_0 μ_0 + 2 Σ_{m≥1} g_m μ_m T_m(x)] / (π√(1 − x²)).

The Jackson kernel g_m damps the Gibbs oscillations of the cut series, and broadens a pole to about π·half_width/M.
We work in φ = arccos x, where T_m = cos mφ and sums over a uniform grid are cosine transforms.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..runtime.records import Array
from .frequencies import Complex, fast_length, l1_distance

METHODS = ("jackson", "maxent")
SHARPENING = 8  # maximum entropy aims at the Jackson kernel of this many times the order
_PENALTIES = 10.0 ** -np.arange(2, 13)
_NEWTON_STEPS = 40
_GOOD_FIT, _EXACT_FIT = 1e-4, 1e-7  # largest error of a normalised moment
_DECAY = 4.0  # e-folds by which the series of G falls up to its last moment; that leaves 2% of a self-energy
_ROUNDING = 30.0  # e-folds after which its terms add nothing


class Interval(NamedTuple):
    """The energies centre ± half_width, which an expansion maps onto (−1, 1)."""

    centre: float
    half_width: float


def common_interval(intervals: Iterable[tuple[float, float]]) -> Interval:
    """Return the smallest interval that holds all of these. `rescaled` brings their moments onto it."""
    centres, half_widths = np.array(list(intervals)).T
    low, high = float((centres - half_widths).min()), float((centres + half_widths).max())
    return Interval((high + low) / 2, (high - low) / 2)


def jackson_factors(count: int, order: int) -> Array:
    """Return the first `count` factors g_m of the Jackson kernel for M = `order` (Weiße et al., Eq. (71))."""
    m, angle = np.arange(count), np.pi / (order + 1)
    # g_m = [(M + 1 − m) cos(mθ) + sin(mθ) cot θ]/(M + 1), with the angle θ = π/(M + 1)
    return ((order + 1 - m) * np.cos(angle * m) + np.sin(angle * m) / np.tan(angle)) / (order + 1)


def _cosine_series(coefficients: Array, points: int) -> Array:
    """Return c_0 + 2 Σ c_m cos mφ at the midpoints of that many cells in φ."""
    import scipy.fft

    return scipy.fft.dct(coefficients, type=3, n=points)


def _jackson_weights(moments: Array, points: int) -> Array:
    """Return the weight of ρ in each cell of φ, under the Jackson kernel."""
    count = moments.shape[-1]
    return _cosine_series(moments * jackson_factors(count, count), points) / points


def _maximum_entropy(moments: Array, points: int) -> tuple[Array, bool]:
    """Fit ρ = ρ_Jackson·exp(Σ λ_m cos mφ) to normalised moments that are damped for the higher order.

    This follows Silver and Röder, Phys. Rev. E 56, 4822 (1997). Newton's method minimises the convex dual
    ∫ρ − λ·μ + penalty·|λ|²/2, while the penalty is lowered in steps. It stops when the fit gets worse: no positive
    density has exactly the rounded moments, and pressing on makes spikes.
    """
    import scipy.fft
    import scipy.linalg

    count = len(moments)
    target = moments * jackson_factors(count, SHARPENING * count)
    log_prior = np.log(np.maximum(_jackson_weights(moments, points), 0) + 1e-300)
    halves = np.where(np.arange(count), 0.5, 1.0)

    def evaluate(multipliers: Array, penalty: float) -> tuple[float, Array]:
        weights = np.exp(np.minimum(log_prior + _cosine_series(multipliers * halves, points), 50))
        return weights.sum() - multipliers @ target + penalty * (multipliers @ multipliers) / 2, weights

    multipliers, best, least_misfit = np.zeros(count), np.exp(log_prior), np.inf
    for penalty in _PENALTIES:
        value, weights = evaluate(multipliers, penalty)
        for _ in range(_NEWTON_STEPS):
            fitted = scipy.fft.dct(weights, type=2)[: 2 * count - 1] / 2
            gradient = fitted[:count] - target + penalty * multipliers
            windows = np.lib.stride_tricks.sliding_window_view(np.r_[fitted[count - 1 : 0 : -1], fitted], count)
            hessian = windows[count - 1 :: -1] + windows[count - 1 :]  # fitted[|m − n|] + fitted[m + n]
            hessian[np.diag_indices(count)] += 2 * penalty
            try:
                factor = scipy.linalg.cho_factor(hessian.T, lower=True, overwrite_a=True, check_finite=False)
            except np.linalg.LinAlgError:  # the density has run into spikes, and the best fit so far stands
                break
            direction = -2 * scipy.linalg.cho_solve(factor, gradient, check_finite=False)
            decrease = -gradient @ direction
            if decrease < 1e-9:
                break
            for length in 0.5 ** np.arange(30):
                trial = evaluate(multipliers + length * direction, penalty)
                if trial[0] <= value - 0.1 * length * decrease:
                    multipliers += length * direction
                    value, weights = trial
                    break
        misfit = np.abs(scipy.fft.dct(weights, type=2)[:count] / 2 - target).max()
        if misfit < least_misfit:
            best, least_misfit = weights, misfit
        if least_misfit < _EXACT_FIT or least_misfit < min(misfit, _GOOD_FIT):
            break
    return best / best.sum(), bool(least_misfit < _GOOD_FIT)


def cumulative_weight(moments: Array, method: str) -> tuple[Callable[[Array], Array], bool]:
    """Return the function x ↦ ∫_{−1}^x ρ, by "jackson" or "maxent", and whether the fit converged."""
    points = fast_length(8 * SHARPENING * max(len(moments), 32))
    if moments[0] <= 0:
        weights, converged = np.zeros(points), True
    elif method == "maxent":
        weights, converged = _maximum_entropy(moments / moments[0], points)
        weights *= moments[0]
    else:
        weights, converged = np.maximum(_jackson_weights(moments, points), 0), True
    edges = np.cos(np.linspace(np.pi, 0, points + 1))
    below = np.concatenate([[0], np.cumsum(weights[::-1])])
    return lambda x: np.interp(x, edges, below), converged


def moments_of_poles(x: Array, weights: Array, count: int) -> Array:
    """Return the moments μ_m = Σ_j weights[j, …] T_m(x_j), as […, m]."""
    angles = np.arccos(np.clip(x, -1, 1))
    slabs = np.array_split(np.arange(count), count * len(x) // 2**22 + 1)
    return np.concatenate([np.cos(np.outer(orders, angles)) @ weights for orders in slabs]).T


def rescaled(
    moments: Array,
    old: tuple[float, float],
    new: tuple[float, float],
    copies: tuple[Sequence[float] | Array, Sequence[float] | Array] = ((0.0,), (1.0,)),
) -> Array:
    """Return the moments […, m] on a wider interval. This is exact, by Chebyshev–Gauss quadrature.

    The spectrum may be replaced by a sum of `copies` of itself, which are given by their shifts and their weights.
    """
    count, (centre, half_width), (new_centre, new_half_width) = moments.shape[-1], old, new
    nodes, weights = np.cos(np.pi * (np.arange(count) + 0.5) / count), _cosine_series(moments, count).T / count
    parts = [
        share * moments_of_poles((centre + shift + half_width * nodes - new_centre) / new_half_width, weights, count)
        for shift, share in zip(*copies, strict=True)
    ]
    return np.sum(parts, axis=0)


def l1_distance_of_moments(difference: Array, copies: tuple[Array, Array] | None = None) -> Array:
    """Return ∫|Δρ|dx under the Jackson kernel, from the difference […, m] of the moments of two spectra.

    With `copies`, each spectrum [row, m] is first replaced by a sum of copies with those shifts in x and weights.
    """
    count = difference.shape[-1]
    if copies is None:
        return l1_distance(_jackson_weights(difference, 4 * count), 1.0)
    shifts, weights = copies
    below = np.pad(np.cumsum(_jackson_weights(difference, 8 * count)[:, ::-1], axis=1), [(0, 0), (1, 0)])
    nodes = np.cos(np.linspace(np.pi, 0, 8 * count + 1))
    edges = np.arange(shifts.min() - 1, shifts.max() + 1 + 1 / count, 0.5 / count)
    summed = [
        sum(weight * np.interp(edges - shift, nodes, row) for shift, weight in zip(shifts, weights, strict=True))
        for row in below
    ]
    return l1_distance(np.diff(summed), 1.0)


def inverse_resolvent(moments: Array, x: Complex) -> Complex:
    """Return 1/∫dy ρ(y)/(x − y) above the real axis, as […, x]. It needs no kernel.

    In w = x − √(x² − 1) the integral is 2w(μ_0 + 2 Σ μ_m w^m)/(1 − w²). We divide these series before we cut them off.
    So one pole is exact, and what a self-energy lacks is a share e^{−count·Im x} of itself.
    """
    quotient, w = np.zeros_like(moments), 1 / (x + np.sqrt(x - 1) * np.sqrt(x + 1))
    numerator = {0: 1, 2: -1}  # the coefficients of 1 − w²
    for order in range(moments.shape[-1]):
        known = 2 * np.einsum("...m,...m->...", moments[..., order:0:-1], quotient[..., :order])
        quotient[..., order] = (numerator.get(order, 0) - known) / moments[..., 0]
    return np.polynomial.polynomial.polyval(w, quotient.T) / (2 * w)


def moments_needed(half_width: float, broadening: float, decay: float = _DECAY) -> int:
    """Return the number of moments that G(ω + iη) needs at the broadening η."""
    return int(decay * half_width / broadening) + 3


def moments_useful(half_width: float, broadening: float) -> int:
    """Return the number of moments beyond which G(ω + iη) changes only by rounding."""
    return moments_needed(half_width, broadening, _ROUNDING)


@dataclass(frozen=True)
class Expansion:
    """The Chebyshev moments [k, m] of a spectral function A(k,ω), in x = (ω − centre)/half_width."""

    moments: Array
    centre: float
    half_width: float

    @property
    def least_broadening(self) -> float:
        return _DECAY * self.half_width / self.moments.shape[1]

    def inverse_green(self, z: Complex) -> Complex:
        """Return 1/G as [k, z], with G(k,z) = ∫dω A(k,ω)/(z − ω)."""
        moments = self.moments[:, : moments_useful(self.half_width, z.imag.min())]
        return self.half_width * inverse_resolvent(moments, (z - self.centre) / self.half_width)
