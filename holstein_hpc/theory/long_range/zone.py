"""The bare bands near their edges, and the momenta that their symmetry makes equivalent."""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np

from ...greens import lattice
from ...greens.frequencies import Complex
from ...model.band_bottom import BandBottom, band_bottom
from ...model.cell import Cell, Indices
from ...model.momenta import Momentum
from ...runtime.records import Array

_SMALL_POCKET, _STEPS = 0.7, 50  # of the way to the zone's surface; and on each side of the extremum
_PROBES = 6  # pairs of momenta at which a symmetry is tried


def band_top(cell: Cell) -> BandBottom:
    """Return the maximum of the highest band, with the mass of its holes."""
    bonds = tuple(bond._replace(hopping=-bond.hopping) for bond in cell.bonds)
    mirrored = band_bottom(replace(cell, energies=tuple(-energy for energy in cell.energies), bonds=bonds))
    return mirrored._replace(energy=-mirrored.energy)


def band_edges(cell: Cell) -> tuple[float, float]:
    return band_bottom(cell).energy, band_top(cell).energy


def zone_volume(cell: Cell) -> float:
    return abs(float(np.linalg.det(cell.reciprocal)))


def ball_radius(cell: Cell, share: float) -> float:
    """Return the radius of a ball that holds this share of the zone."""
    half = cell.dimensions / 2
    return float((share * zone_volume(cell) * math.gamma(half + 1) / math.pi**half) ** (1 / cell.dimensions))


def to_surface(cell: Cell, directions: Array) -> Array:
    """Return how far it is from k = 0 to the surface of the first zone, along unit vectors [direction, D]."""
    neighbours = cell.zone_neighbours[cell.zone_neighbours.any(axis=1)]
    return 1 / (directions @ (2 * neighbours.T / (neighbours**2).sum(axis=1))).max(axis=1)


@functools.lru_cache(maxsize=4)
def _point_group(cell: Cell) -> Array:
    """Return the rotations and mirrors of Cartesian rows that keep the bands and the overlaps of their states.

    Those keep tr[G(k, z) G(k′, z′)] at any momenta, where G has the phases of the atoms' places.
    """
    size, vectors = cell.dimensions, np.array(cell.vectors)
    matrices = np.array(list(itertools.product((-1, 0, 1), repeat=size**2))).reshape(-1, size, size)
    gram = vectors @ vectors.T
    matrices = matrices[(np.abs(matrices @ gram @ matrices.swapaxes(1, 2) - gram) < 1e-9 * gram.max()).all(axis=(1, 2))]
    group, random = np.linalg.solve(vectors, matrices @ vectors), np.random.default_rng(0)
    (hopping_range, hoppings), (low, high) = lattice.bare_hamiltonian(cell), lattice.energy_bounds(cell)
    pairs = random.random((2, _PROBES, size)) @ cell.reciprocal
    z = low + (high - low or 1) * (random.random((2, _PROBES, 1, 1)) + 0.2j)

    def traces(k: Array) -> Complex:
        phases = np.exp(1j * k @ cell.cartesian(cell.on_atoms.orbitals).T)
        H = lattice.at_momenta(hoppings, hopping_range.cells, cell, k) * phases[..., None].conj() * phases[..., None, :]
        return np.einsum("pab,pba->p", *np.linalg.inv(z * np.eye(cell.size) - H))

    unturned = traces(pairs)
    return group[[np.allclose(traces(pairs @ matrix), unturned, 1e-8, 0) for matrix in group]]


def time_reversal(cell: Cell) -> Array:
    """Return the group that turns k into −k if the hoppings are real, which no coupling can break."""
    return np.eye(cell.dimensions) * np.array([1, -1])[: 1 + cell.is_real, None, None]


def inequivalent(cell: Cell, k: Array, group: Array | None = None) -> tuple[Array, Indices]:
    """Return one of each set of momenta that a `group` relates, and for each of the given ones the index of its own.

    By default that is the point group of the bands.
    """
    images = np.einsum("ka,gab->kgb", cell.folded(k), _point_group(cell) if group is None else group)
    foremost = (images @ 0.0137 ** np.arange(cell.dimensions)).argmax(axis=1)
    chosen, index = np.unique(images[np.arange(len(k)), foremost].round(11) + 0.0, axis=0, return_inverse=True)
    return chosen, index.ravel()


def across_pocket(cell: Cell, filling: float, energy: float, of_holes: bool = False) -> tuple[Momentum, ...] | None:
    """Return momenta along x through the band's extremum, or None if they would span most of the zone.

    They reach to twice the k_F of that `filling` of one band, or further if the band takes longer to rise by `energy`.
    """
    extremum = band_top(cell) if of_holes else band_bottom(cell)
    if extremum.inverse_mass is None or extremum.mass is None:
        return None
    reach = math.sqrt(
        max((2 * ball_radius(cell, filling)) ** 2 * extremum.mass**-1, 2 * energy) / extremum.inverse_mass[0, 0]
    )
    along_x = np.eye(cell.dimensions)[:1]
    if reach > _SMALL_POCKET * to_surface(cell, along_x)[0]:
        return None
    steps = float(f"{reach / np.pi:.2g}") * np.arange(-_STEPS, _STEPS + 1) / _STEPS
    if np.abs(extremum.k).max() < 1e-6:
        return tuple(steps.round(12).tolist())
    return tuple(map(tuple, (extremum.k / np.pi + steps[:, None] * along_x).round(12).tolist()))
