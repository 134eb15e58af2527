"""The charge and phonon spectra from χ(q,τ) = ∫₀^∞ dω S(q,ω) (e^{−τω} + e^{−(β−τ)ω}).

The phonon propagator D obeys the same with B for S. Both are fitted like a conductivity σ = π S (1 − e^{−βω})/ω.
"""

import numpy as np

from ..model import Holstein
from ..runtime.records import Array
from .fitting import Spectrum
from .result import ResponseSpectra

_FINER = 8  # than the grid of χ, for the convolutions


def to_phonon_propagator(model: Holstein, tau: Array, response: Array) -> Array:
    """D = D0 + (gω0 D0)² χ in Matsubara frequencies, with D0 = 2ω0/(ν² + ω0²). τ is the last axis."""
    from scipy.interpolate import CubicSpline  # slow to import

    beta, count, omega0 = float(tau[-1]), _FINER * (len(tau) - 1), model.omega0
    fine = CubicSpline(tau, np.eye(len(tau)))(np.arange(count) * beta / count)
    free = 2 * omega0 / ((2 * np.pi * np.arange(count // 2 + 1) / beta) ** 2 + omega0**2)
    convolved = np.fft.irfft((model.g * omega0 * free[:, None]) ** 2 * np.fft.rfft(fine, axis=0), count, axis=0)
    bare = (np.exp(-omega0 * tau) + np.exp(-omega0 * (beta - tau))) / -np.expm1(-beta * omega0)
    return bare + response @ convolved[np.arange(len(tau)) * _FINER % count].T


def distinct_wavevectors(model: Holstein) -> list[int]:
    """For each q, itself or −q."""
    return np.minimum(np.arange(model.volume), model.site_index(-model.coordinates())).tolist()


def response_spectra(
    model: Holstein, beta: float, omega: Array, found: dict[tuple[str, int], Spectrum]
) -> ResponseSpectra:
    """At q = 0 the charge is conserved and the phonon is free. Their static parts are left out."""
    to_spectrum, parts = omega / np.pi / -np.expm1(-beta * omega), {}
    for kind in ("charge", "phonon"):
        parts[kind], parts[f"{kind}_error"] = values, errors = np.zeros((2, model.volume, len(omega)))
        for index, q in list(enumerate(distinct_wavevectors(model)))[1:]:
            values[index], errors[index] = to_spectrum * found[kind, q].values, to_spectrum * found[kind, q].error
    step = omega[1] - omega[0]
    parts["phonon"][0] = np.maximum(1 - np.abs(omega - model.omega0) / step, 0) / step / -np.expm1(-beta * model.omega0)
    waves = 2 * np.pi * model.coordinates() / model.sites
    return ResponseSpectra(waves[:, 0] if model.dimensions == 1 else waves, omega, **parts)
