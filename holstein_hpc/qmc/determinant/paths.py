"""Free phonon paths."""

import numpy as np
from numpy.typing import NDArray


def principal_components(omega0: float, beta: float, slices: int) -> NDArray[np.float64]:
    """R as [slice, mode], so that R·ξ is a path of the oscillator if ξ is standard normal. Mode 0 is uniform.

    R Rᵀ is the exact covariance cosh(ω0(β/2 − |τ|)) / 2 sinh(βω0/2), whose eigenvectors are Fourier modes.
    """
    half_step, modes = omega0 * beta / slices / 2, np.arange(slices)
    stiffness = (np.sin(np.pi * modes / slices) / np.sinh(min(half_step, 300))) ** 2
    variances = 1 / (2 * np.tanh(half_step) * (1 + stiffness))
    phases = 2 * np.pi * (np.outer(modes, modes) % slices) / slices
    return (np.cos(phases) + np.sin(phases)) * np.sqrt(variances / slices)
