"""Free phonon paths."""

import numpy as np
from numpy.typing import NDArray


def _variances(omega0: float, beta: float, slices: int) -> NDArray[np.float64]:
    half_step = omega0 * beta / slices / 2
    stiffness = (np.sin(np.pi * np.arange(slices) / slices) / np.sinh(min(half_step, 300))) ** 2
    return 1 / (2 * np.tanh(half_step) * (1 + stiffness))


def variance_slopes(omega0: float, beta: float, slices: int) -> NDArray[np.float64]:
    """∂ln(variance)/∂ln ω0 of each mode; zero for the uniform one, which the electrons do not feel."""
    step = 1e-5
    slopes = np.log(_variances(omega0 * (1 + step), beta, slices) / _variances(omega0 * (1 - step), beta, slices))
    return np.r_[0, slopes[1:] / (2 * step)]


def principal_components(omega0: float, beta: float, slices: int) -> NDArray[np.float64]:
    """R as [slice, mode], so that R·ξ is a path of the oscillator if ξ is standard normal. Mode 0 is uniform.

    R Rᵀ is the exact covariance cosh(ω0(β/2 − |τ|)) / 2 sinh(βω0/2), whose eigenvectors are Fourier modes.
    """
    modes, variances = np.arange(slices), _variances(omega0, beta, slices)
    phases = 2 * np.pi * (np.outer(modes, modes) % slices) / slices
    return (np.cos(phases) + np.sin(phases)) * np.sqrt(variances / slices)
