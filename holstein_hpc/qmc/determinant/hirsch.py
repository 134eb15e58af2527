"""Local flips of Hirsch's field, by rank-one updates of the equal-time Green function."""

import functools

import numpy as np

from ...model import Holstein
from ...runtime.compiled import kernel
from ...runtime.records import Array
from .action import Action
from .lattice import hopping_matrix

_GROWTH = 7.0  # logarithm of the most that slices may grow before G is computed afresh; errors grow as its square


@kernel
def _flip_slice(greens: Array, s: Array, chances: Array, couplings: Array, power: int, offset: float) -> None:
    """Try each site of the slice that stands leftmost in G = (1 + B···B)⁻¹. s enters G[c] as couplings[c]·s."""
    size = len(s)
    row = np.empty(size)
    for site in range(size):
        changes = np.exp(-2 * s[site] * couplings) - 1
        ratios = 1 + changes * (1 - greens[:, site, site])
        if chances[site] >= abs(np.prod(ratios)) ** power * np.exp(2 * s[site] * offset):
            continue
        s[site] = -s[site]
        for channel in range(len(greens)):
            green, factor = greens[channel], changes[channel] / ratios[channel]
            for column in range(size):
                row[column] = factor * (green[site, column] - (column == site))
            for line in range(size):
                left = green[line, site]
                for column in range(size):
                    green[line, column] += left * row[column]


@functools.lru_cache(maxsize=2)
def _steps(model: Holstein, dtau: float, propagator: str) -> tuple[Array, Array]:
    forward = hopping_matrix(model, dtau, propagator)
    return forward, np.linalg.inv(forward)


def sweep(action: Action, u: Array, s: Array, generator: np.random.Generator) -> None:
    """Try to flip every s [slice, site] once, in place."""
    model, settings = action.model, action.settings
    forward, inverse = _steps(model, settings.step, settings.propagator)
    couplings, offset = action.alpha * np.array(action.channels, float), action.alpha if model.hubbard_u < 0 else 0.0
    factors, chances = np.exp(action.fields(u, s)), generator.random(s.shape)
    spread = settings.step * model.half_bandwidth + np.ptp(action.fields(u, 0 * s)[0]) / 2 + action.alpha
    stretch = max(int(_GROWTH / spread), 1)
    for step in range(len(s)):
        if step % stretch == 0:
            rolled = [np.roll(field, -step - 1, axis=0) for field in action.fields(u, s)]
            greens = np.array([action.green_matrices(field, all_times=False)[0][0] for field in rolled])
        else:
            greens = factors[:, step, :, None] * (forward @ greens @ inverse) / factors[:, step, None, :]
        _flip_slice(greens, s[step], chances[step], couplings, action.power, offset)
