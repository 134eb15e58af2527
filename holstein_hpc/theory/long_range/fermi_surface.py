"""A few momenta and weights for the mean of a smooth function over a Fermi surface, however small that is."""

import itertools
from typing import NamedTuple

import numpy as np

from ...greens import lattice
from ...model.band_bottom import band_bottom
from ...model.cell import Cell, Indices
from ...model.phonons import zone_samples
from ...runtime.records import Array
from . import zone

_CROSSINGS = {1: 1, 2: 32, 3: 120}  # of the surface with the lines of a grid
_MORE_CROSSINGS = 1.5  # for each level
_HALVINGS, _MOST_BOXES = 24, 20_000
_ROOT_STEPS = 6


class States(NamedTuple):
    """Some Bloch states, with weights that sum to 1."""

    k: Array
    bands: Indices
    weights: Array


def _energies(cell: Cell, theta: Array) -> Array:
    """Return the bands […, band] at the phases θ […, D] of the momenta along the lattice vectors."""
    matrices = cell.bloch(cell.bonds, theta @ cell.reciprocal / (2 * np.pi)) + np.diag(cell.energies)
    return lattice.levels(matrices)


def _crossed_edges(cell: Cell, energy: float, level: int) -> tuple[Array, Array, Indices]:
    """Halve the boxes that may hold this energy, until enough edges cross it. Return their starts, spans and bands."""
    dimensions, side = cell.dimensions, 2 * max(level + 3, 2)
    corners = np.array(list(itertools.product((0, 1), repeat=dimensions)))
    hopping_range, hamiltonian = lattice.bare_hamiltonian(cell)
    curvature = ((hopping_range.cells**2).sum(axis=1) @ np.abs(hamiltonian).sum(axis=2)).max()
    boxes, size = np.indices((side,) * dimensions).reshape(dimensions, -1).T, 2 * np.pi / side
    for _ in range(_HALVINGS):
        values = _energies(cell, size * (boxes[:, None] + corners)) - energy  # [box, corner, band]
        is_crossed = (values[:, :1] > 0) != (values[:, 2 ** np.arange(dimensions)[::-1]] > 0)
        box, axis, band = np.nonzero(is_crossed)
        found = size * boxes[box], size * np.eye(dimensions)[axis], band
        # A pocket may hide between the corners, at an extremum or where two bands touch.
        margin = curvature * size**2 / 8 + (cell.size > 1) * np.ptp(values, axis=1) / 2
        boxes = boxes[((values.min(axis=1) <= margin) & (values.max(axis=1) >= -margin)).any(axis=1)]
        if (
            len(box) >= _CROSSINGS[dimensions] * _MORE_CROSSINGS ** (level * (dimensions > 1))
            or not 0 < len(boxes) < _MOST_BOXES
        ):
            break
        boxes, size = (2 * boxes[:, None] + corners).reshape(-1, dimensions), size / 2
    return found


def _nearest_state(cell: Cell, energy: float) -> States:
    k = np.vstack([band_bottom(cell).k, zone.band_top(cell).k, zone_samples(cell)])
    point, band = np.divmod(np.abs(cell.bands(k) - energy).argmin(), cell.size)
    return States(k[[point]], np.array([band]), np.ones(1))


def at_energy(cell: Cell, energy: float, level: int) -> States:
    """Return states for the measure δ(ε − energy). Where the bands do not have that energy, the nearest one stands in.

    They lie where the lines of a grid cross the surface. Those along the axis a take the share v_a⁴/Σ v⁴ of it, which
    vanishes smoothly where they graze it, and each crossing counts with 1/|v_a|.
    """
    starts, spans, bands = _crossed_edges(cell, energy, level)
    if not len(bands):
        return _nearest_state(cell, energy)

    def excess(theta: Array) -> Array:
        return _energies(cell, theta)[..., np.arange(len(bands)), bands] - energy

    at_start, at_end = excess(starts), excess(starts + spans)
    for _ in range(_ROOT_STEPS):
        spans = spans / 2
        at_middle = excess(starts + spans)
        is_beyond = (at_middle > 0) == (at_start > 0)
        starts = starts + spans * is_beyond[:, None]
        at_start, at_end = np.where(is_beyond, [at_middle, at_end], [at_start, at_middle])
    theta = starts + spans * (at_start / (at_start - at_end))[:, None]
    nudges = spans.max() * np.eye(cell.dimensions)[:, None]
    speeds = np.abs(excess(theta + nudges) - excess(theta - nudges)).T + 1e-30
    weights = speeds[spans > 0] ** 3 / (speeds**4).sum(axis=1)
    return States(theta @ cell.reciprocal / (2 * np.pi), bands, weights / weights.sum())


def _gauss_rule(energies: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return Gauss's nodes and weights for a measure that is given on many energies (Golub and Welsch)."""
    weights = weights / weights.sum()
    offsets = energies - weights @ energies
    scaled = offsets / (np.sqrt(weights @ offsets**2) or 1)
    basis = np.linalg.qr(np.sqrt(weights)[:, None] * np.vander(scaled, count, increasing=True))[0]
    nodes, vectors = np.linalg.eigh(basis.T * energies @ basis)
    return nodes, vectors[0] ** 2


def in_shell(cell: Cell, energies: Array, weights: Array, level: int) -> States:
    """Return states for a measure that depends on the energy alone, and has these `weights` at many `energies`.

    The surfaces of a fine level share its states, each in proportion to the root of its weight.
    """
    nodes, shares = _gauss_rule(energies[weights > 0], weights[weights > 0], max(level + 3, 2))
    levels = np.maximum(level + np.rint(np.log(shares + 1e-300) / np.log(_MORE_CROSSINGS) / 2), min(level, 1))
    surfaces = [at_energy(cell, node, int(own)) for node, own in zip(nodes, levels, strict=True)]
    weighted = [
        surface._replace(weights=share * surface.weights) for surface, share in zip(surfaces, shares, strict=True)
    ]
    return States(*map(np.concatenate, zip(*weighted, strict=True)))
