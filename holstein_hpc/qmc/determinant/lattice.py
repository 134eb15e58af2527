"""Tables of the lattice for the kernels: the hopping propagator, plane waves and the current."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Holstein
from ...runtime.records import Array

# One of three forms, with the others empty: the sites of the bonds and their (cosh, sinh); the whole matrix; or
# five coefficients and the side of an even lattice.
Hopping = tuple[NDArray[np.int64], Array, Array, Array]


def padded(columns: int, dtype: Any) -> int:
    """Rounded up to whole panels of 128 bytes."""
    return columns + -columns % (128 // np.dtype(dtype).itemsize)


def _bonds(model: Holstein, direction: int) -> tuple[NDArray[np.int64], Array]:
    """From each site to the next one, and the sign that an antiperiodic boundary gives it."""
    here = model.coordinates()
    there = model.site_index(here + np.eye(model.dimensions, dtype=int)[direction])
    signs = np.where(model.antiperiodic & (here[:, direction] == model.sites - 1), -1.0, 1.0)
    return np.stack([np.arange(model.volume), there], axis=1), signs


def standing_waves(model: Holstein) -> Array:
    """The real orthonormal basis (cos k·r + sin k·r)/√V as [r, k]. Each wave mixes k and −k equally."""
    phases = model.coordinates() @ model.momenta().T
    return (np.cos(phases) + np.sin(phases)) / np.sqrt(model.volume)


def hopping_tables(model: Holstein, dtau: float, propagator: str) -> Hopping:
    """κ = e^{−ΔτT}, exact or as a checkerboard of bonds.

    The checkerboard is a palindrome, such as half a step of the even bonds on either side of the odd ones. That
    makes κ symmetric, which keeps the particle–hole symmetry and leaves an error of order Δτ².
    """
    no_bonds, no_matrix, no_ring = (
        (np.empty((0, 2), np.int64), np.empty((0, 2))),
        np.empty((0, 0)),
        np.empty(0),
    )
    if propagator == "exact":
        waves = standing_waves(model)
        return *no_bonds, waves * np.exp(-dtau * model.dispersion()) @ waves.T, no_ring
    if model.sites % 2 == 0:
        half, full = dtau * model.hopping / 2, dtau * model.hopping
        norm, seam = np.cosh(half) ** 2 * np.cosh(full), -1 if model.antiperiodic else 1
        return (
            *no_bonds,
            no_matrix,
            np.array([*np.tanh([half, full, seam * full]), norm, norm * np.tanh(half), model.sites]),
        )
    return *_checkerboard(model, dtau), no_matrix, no_ring


def _checkerboard(model: Holstein, dtau: float) -> tuple[NDArray[np.int64], Array]:
    sites, angles = [], []
    for direction in range(model.dimensions):
        bonds, signs = _bonds(model, direction)
        position = model.coordinates()[:, direction]
        colour = np.where((position == model.sites - 1) & (position % 2 == 0), 2, position % 2)
        for layer, share in ((0, 0.5), (2, 0.5), (1, 1.0), (2, 0.5), (0, 0.5)):
            sites.append(bonds[colour == layer])
            angles.append(share * dtau * model.hopping * signs[colour == layer])
    angle = np.concatenate(angles)
    return np.concatenate(sites), np.stack([np.cosh(angle), np.sinh(angle)], axis=1)


def hopping_matrix(model: Holstein, dtau: float, propagator: str) -> Array:
    """The κ of `hopping_tables` as a matrix."""
    if propagator == "exact":
        return hopping_tables(model, dtau, propagator)[2]
    matrix = np.eye(model.volume)
    for bond, (stay, move) in zip(*_checkerboard(model, dtau), strict=True):
        matrix[bond] = stay * matrix[bond] + move * matrix[bond[::-1]]
    return matrix


class Probes(NamedTuple):
    """What a measurement needs. The matrices have the type and padding of the propagators."""

    waves: NDArray[Any]
    lanewise_waves: NDArray[Any]  # in the real and the imaginary parts alike
    shifted: NDArray[np.int64]  # [i, δ] the site i + δ
    current: NDArray[Any]  # the antisymmetric K of J = i Σ K_ab c†_a c_b
    current_entries: NDArray[np.int64]  # (a, b) where K is not zero
    dynamic: bool
    conductivity: bool


def probes(model: Holstein, dtype: Any, dynamic: bool, conductivity: bool) -> Probes:
    volume, places = model.volume, model.coordinates()
    waves, current = np.zeros((2, volume, padded(volume, dtype)), dtype)
    waves[:, :volume] = standing_waves(model)
    bonds, signs = _bonds(model, 0)
    current[bonds[:, 1], bonds[:, 0]] += model.hopping * signs
    current[bonds[:, 0], bonds[:, 1]] -= model.hopping * signs
    lanewise = waves * (1 + 1j) if np.iscomplexobj(waves) else waves
    shifted = model.site_index(places[:, None] + places[None, :])
    return Probes(waves, lanewise, shifted, current, np.argwhere(current).copy(), dynamic, conductivity)
