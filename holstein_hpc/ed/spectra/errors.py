"""The two L1 errors ∫|ΔA|dω of a spectral function.

The truncation error comes from the spectra at lower cutoffs, and the finite-size error from the self-energy at
another twist.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...greens.dyson import dyson, inverse_bare_green
from ...greens.frequencies import l1_distance
from ...greens.kpm import Interval, common_interval, l1_distance_of_moments, rescaled
from ...linalg.extrapolation import geometric_tail
from ...model import Hamiltonian
from ...runtime.diagnostics import WarningKind
from ...runtime.parallel import Comm
from ...runtime.records import Array
from ..ground.truncation import Truncation
from ..result import Moments

SPECTRA = "the weight of the spectra"
RESOLUTION = 0.1  # at which spectra are compared, in units of the model's energy scale
SATURATED = 0.2  # an extrapolated error beyond this comes from spectra that are unlike, and tells little
_THERMAL_SAFETY = 1.3  # at zero temperature the error falls ever faster, so the series is a bound without this factor
_SLOWEST_FALL, _FASTEST_FALL = 0.8, 0.2  # the ratios of the error with two more phonons that we believe
_RAREST_SIDEBAND = 1e-5
_FEWEST_WORST, _WORST_SHARE, _OTHERS_SAFETY = 2, 0.3, 1.5  # see `truncation_from_worst`
_COMPARED_SHARE = 2 / 3  # see `moments_to_compare`
_ROUNDING = 1e-4  # the L1 error that single precision and the eigensolver can leave
_LARGE_ERROR, _FINITE_SIZE = 0.1, WarningKind("The finite-size error is large")


def extrapolated(changes: Sequence[float], rounding: float = 1e-9, is_thermal: bool = True) -> Truncation:
    """Sum the geometric series that follows the last of some changes, each of which two more phonons have made."""
    if len(changes) < 2 or not 1e-9 < changes[-1] < changes[-2]:
        return Truncation(changes[-1] if changes and changes[-1] < rounding else math.nan)
    tail = geometric_tail(changes[-2:], _FASTEST_FALL, _SLOWEST_FALL)
    return Truncation((_THERMAL_SAFETY if is_thermal else 1) * tail.size, ratio=tail.fall)


def sides_of(moments: Moments) -> list[tuple[Array, Interval]]:
    """Return the moments of A⁺ and then of A⁻, each with its interval."""
    return [
        (moments.plus, Interval(moments.centre_plus, moments.half_width)),
        (moments.minus, Interval(moments.centre_minus, moments.half_width)),
    ]


def moments_to_compare(count: int, cutoff: int) -> int:
    """Return how many of `count` moments tell the distance of two spectra under the Jackson kernel of all.

    That kernel leaves the last third less than a ninth of its weight. But the early moments do not yet feel the cutoff.
    """
    return min(count, math.ceil(_COMPARED_SHARE * count) + cutoff)


def _l1_change(
    higher: Moments, lower: Moments, resolution: float, is_thermal: bool, whole_kernel: bool = False
) -> Array:
    """Return ∫|ΔA|dω between two cutoffs for each k, under a Gaussian of the `resolution` or that of the moments.

    The sidebands of the separated modes let some differences cancel. Thermal ones are too many, and are left out.
    With the `whole_kernel`, the resolution holds even if a spectrum has fewer moments, and the rest count as equal.
    """
    order = math.ceil(np.pi * higher.half_width / resolution)
    count = min(higher.plus.shape[1], lower.plus.shape[1], order)
    kept, summed = higher.ladder > _RAREST_SIDEBAND, np.zeros(len(higher.plus))
    for sign, *both in zip((1, -1), sides_of(higher), sides_of(lower), strict=True):
        common = common_interval(interval for _, interval in both)
        difference = np.subtract(*(rescaled(rows[:, :count], interval, common) for rows, interval in both))
        difference = np.pad(difference, [(0, 0), (0, order - count if whole_kernel else 0)])
        sidebands = sign * higher.rungs[kept] / common.half_width, higher.ladder[kept]
        summed += l1_distance_of_moments(difference, None if is_thermal else sidebands)
    return summed


def spectrum_truncation(by_cutoff: Sequence[Moments], resolution: float, is_thermal: bool) -> tuple[Truncation, Array]:
    """Return the largest truncation error, and that of each k, for the last of spectra whose cutoffs rise by two."""
    changes = [_l1_change(higher, lower, resolution, is_thermal) for lower, higher in itertools.pairwise(by_cutoff)]
    return _extrapolated_by_k(changes, len(by_cutoff[-1].plus), is_thermal)


def _extrapolated_by_k(changes: Sequence[Array], momenta: int, is_thermal: bool) -> tuple[Truncation, Array]:
    largest = extrapolated([float(change.max()) for change in changes], _ROUNDING, is_thermal)
    fractions = changes[-1] / (changes[-1].max() or 1) if changes else np.ones(momenta)
    largest = replace(largest, error=min(largest.error, 2.0))  # as far as two spectra can lie apart
    return largest, largest.error * fractions


def truncation_from_worst(
    lowest: Moments, middle_at: Callable[[list[int]], Moments], highest: Moments, resolution: float, comm: Comm
) -> tuple[Truncation, Array]:
    """Return the same from three cutoffs, of which the middle one is computed only for some rows. Collective.

    Those are the k that change most from the lowest cutoff to the highest, and so set the largest error. Each other k
    is taken to make somewhat more of its change in the last step than any of those does. The lower cutoffs need
    only the `moments_to_compare`.
    """
    change = functools.partial(_l1_change, resolution=resolution, is_thermal=False, whole_kernel=True)
    whole = comm.bcast(change(highest, lowest)) + 1e-300
    _, first, kind = np.unique(
        np.round(-whole / whole.max(), 4), return_index=True, return_inverse=True
    )  # ±k are alike
    worst = np.sort(first[: max(_FEWEST_WORST, round(_WORST_SHARE * len(first)))])
    ends = [replace(each, plus=each.plus[worst], minus=each.minus[worst]) for each in (lowest, highest)]
    steps = itertools.pairwise([ends[0], middle_at(worst.tolist()), ends[1]])
    before, last = (change(higher, lower) for lower, higher in steps)
    by_k = np.minimum(_OTHERS_SAFETY * (last / whole[worst]).max() * whole, last.max())
    by_k[worst] = last
    return comm.bcast(_extrapolated_by_k([before, by_k[first[kind]]], len(whole), is_thermal=False))


def truncation_from_above(by_cutoff: Sequence[Moments], resolution: float) -> tuple[Truncation, Array] | None:
    """Return the same for the last but one: its distance from the last, and that one's error if it is known."""
    last, by_k = spectrum_truncation(by_cutoff, resolution, is_thermal=False)
    if math.isnan(last.error):
        return None
    by_k = np.minimum(by_k + _l1_change(by_cutoff[-1], by_cutoff[-2], resolution, is_thermal=False), 2.0)
    return Truncation(float(by_k.max()), ratio=last.ratio if by_k.max() < SATURATED else math.nan), by_k


def twist_distance(model: Hamiltonian, other: Hamiltonian) -> float:
    """Return how far the bare levels of two twists lie apart. It is 0 if a symmetry turns one into the other."""
    return float(np.abs(model.levels - other.levels).mean())


def contrasting_twist(model: Hamiltonian) -> Hamiltonian:
    """Return the model at the twist of 0 or 1 along each vector that is least like its own.

    The size of a lattice enters through paths around it, which these twists give the two extreme signs. A lattice
    that is open along all vectors is closed for it.
    """
    if model.supercell.open_vectors.all():
        return replace(model, supercell=replace(model.supercell, is_open=()))
    opposite = [int(not round(twist) % 2) for twist in model.supercell.twist]
    twists = (np.add(opposite, turn) % 2 for turn in itertools.product((0, 1), repeat=model.dimensions))
    others = [model.twisted_by(twist - model.supercell.twist) for twist in twists]
    return max(others, key=lambda other: round(twist_distance(model, other) / model.energy_scale, 9))


def nearest_among(model: Hamiltonian, k: Array, others: Array) -> NDArray[np.bool_]:
    """Tell for each k which of the other momenta lie nearest."""
    apart = k.reshape(len(k), 1, -1) - others.reshape(len(others), -1)
    distances = np.linalg.norm(model.unit_cell.folded(apart), axis=-1)
    return distances <= distances.min(axis=1, keepdims=True) * (1 + 1e-6) + 1e-9


def finite_size_error(
    model: Hamiltonian, k: Array, moments: Moments, other_k: Array, other: Moments
) -> tuple[Array, float]:
    """Return ∫|ΔA|dω for each k, and the Lorentzian broadening under which it holds.

    Another twist has other momenta, but the self-energy changes slowly with k. So we rebuild A(k,ω) from that of the
    nearest ones. On an infinite lattice the two would agree.
    """
    resolution = RESOLUTION * model.energy_scale
    own, theirs = moments.expansion(resolution), other.expansion(resolution)
    broadening = max(resolution, own.least_broadening, theirs.least_broadening)
    z = own.centre + np.arange(-own.half_width, own.half_width, broadening / 2) + 1j * broadening
    # Σ(k′,z) = G₀⁻¹(k′,z) − G⁻¹(k′,z) at the other twist, and G(k,z) = 1/(G₀⁻¹(k,z) − Σ) with its mean near k
    self_energy = inverse_bare_green(model, other_k, z) - theirs.inverse_green(z)
    nearest = nearest_among(model, k, other_k)
    rebuilt = dyson(inverse_bare_green(model, k, z), nearest @ self_energy / nearest.sum(axis=1, keepdims=True))
    difference = 1 / own.inverse_green(z) - rebuilt
    return l1_distance(difference.imag, broadening / 2) / np.pi, broadening  # ΔA = −Im ΔG/π


def finite_size_warnings(error: Array, broadening: float) -> list[str]:
    if error.max() <= _LARGE_ERROR:
        return []
    finding = (
        f"The finite-size error is large: A(k,ω) has an L1 error of up to {error.max():.0%}, under a "
        f"broadening of {broadening:.2g}. The spectra are those of this small lattice."
    )
    return [_FINITE_SIZE(finding, "For the infinite one, take more sites, or trust only broader features.")]
