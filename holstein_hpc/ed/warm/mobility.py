"""σ(ω) and the mobility from C(t) = Re⟨J(t)J⟩. With its Fourier transform C(ω), normalised to C(t = 0),

σ(ω) = (2π/V) C(ω) tanh(βω/2)/ω,        μ = β ∫₀^∞ dt C(t) for one electron.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.integrate

from ...kpm import time_series
from ...model import Hamiltonian
from ...runtime import advice
from ...runtime.doubts import Code
from ...runtime.records import Array
from ..result import Conductivity
from ..spectra import reconstruct
from .resources import frequency_window
from .trace import Thermal

_TOO_SHORT, _NO_PLATEAU = Code("too short to tell a plateau"), Code("The mobility has no plateau")
_TIME_STEP = 0.02  # of the stored C(t), in units of the inverse energy scale
_LONGEST_WAIT = 40.0  # for a plateau, in the same
_PLATEAU = 0.05  # the largest error of the mobility that counts as one, relative


def plateau_time(model: Hamiltonian) -> float:
    """The integral is judged over the second half of this time: a whole period of the phonons, where it oscillates."""
    return min(4 * np.pi / model.lowest_frequency, _LONGEST_WAIT / model.energy_scale)


def moments_to_reach(time: float, half_width: float) -> int:
    return int(time * half_width) + 1


def _in_time(series: Array, half_width: float, time: Array) -> Array:
    x, weights = time_series.poles(series)
    slabs = np.array_split(time, len(time) * len(x) // 2**22 + 1)
    return np.concatenate([np.cos(np.outer(slab, half_width * x)) @ weights for slab in slabs]).T


def conductivity(model: Hamiltonian, beta: float, count: int, found: Thermal) -> Conductivity:
    half_width, series = frequency_window(model, beta)[1], found.values["current"]

    def factor(x: Array) -> Array:
        """Halved, since both signs of ω are folded into one."""
        y = np.maximum(np.abs(beta * half_width * x / 2), 1e-9)
        return np.pi / model.volume * beta / 2 * np.tanh(y) / y

    moments = time_series.moments_of(series, count, factor)
    optical = reconstruct.conductivity(moments, 0.0, half_width, float(found.values["optical_sum"]), "jackson")[0]
    step = min(_TIME_STEP / model.energy_scale, 1 / half_width)
    time = np.arange(0, (time_series.whole_samples(count) - 1) * np.pi / half_width, step)
    return replace(optical, time=time, current_correlation=_in_time(series, half_width, time))


def with_mobility(
    optical: Conductivity,
    model: Hamiltonian,
    beta: float,
    found: Thermal,
    lower: Thermal | None,
    twisted: Thermal | None,
) -> tuple[Conductivity, list[str]]:
    """Its error adds the drift of the integral to its change with a `lower` cutoff, and from there with a twist."""
    assert optical.time is not None
    time = optical.time[optical.time <= plateau_time(model)]

    def late_integral(series: Array) -> Any:
        integral = scipy.integrate.cumulative_trapezoid(_in_time(series, optical.half_width, time), time, initial=0)
        return beta * integral[..., len(time) // 2 :]

    late = late_integral(found.values["current"])
    means = [late.mean(), *(late_integral(one.values["current"]).mean() for one in (lower, twisted) if one)]
    parts = {"the drift of its integral": np.abs(late - means[0]).max()}
    parts |= zip(("the cutoff", "the size of the lattice"), np.abs(np.diff(means)), strict=False)
    if "current" in found.errors:
        parts["the random states"] = np.sqrt(np.mean(late_integral(found.errors["current"]).mean(axis=1) ** 2))
    error, warnings = float(sum(parts.values())), list[str]()
    if optical.time[-1] < plateau_time(model):
        remedy = advice.change(
            "Raise", "ed.moments", advice.round_up(moments_to_reach(plateau_time(model), optical.half_width))
        )
        finding = f"The time t = {time[-1]:.3g} is too short to tell a plateau of the mobility."
        warnings.append(_TOO_SHORT(finding, remedy))
    elif not error <= _PLATEAU * abs(means[0]):
        causes = ", ".join(f"{size:.2g} from {cause}" for cause, size in parts.items())
        finding = f"The mobility has no plateau by t = {time[-1]:.3g}: {means[0]:.3g} is uncertain by {causes}."
        helps = (
            "A larger lattice helps, and so does model.phonon_hopping; with one undamped mode a plateau need not exist."
        )
        warnings.append(_NO_PLATEAU(finding, helps))
    fields = model.units.mobility_fields(means[0], error)
    return replace(optical, **fields, ac_mobility=model.volume * optical.sigma), warnings
