"""A(k,ω) around one energy, at the thousands of momenta of a map of the zone."""

from dataclasses import replace

import numpy as np

from ..greens import lattice
from ..greens.dyson import spectral_function
from ..greens.frequencies import Complex
from ..model.cell import Cell, Indices
from ..runtime.records import Array
from .long_range import zone
from .solution import Solution

_NEGLIGIBLE = 1e-10  # of the largest weight
_REACHES = (5, 8, 13, 21)  # cells along the two vectors of the plane, over which a sum over q is followed in turn
_TOLERANCE, _PROBES = 0.003, 300  # the L1 error of a map that its last two cells stand for; and the momenta that tell
_MOST_NUMBERS = 2**24  # of Σ in that plane


def _weighted(solution: Solution, cell: Cell, k: Array, weights: Array) -> Array:
    return np.concatenate([spectral_function(solution.green(cell, k[part])) @ weights for part in solution.parts(k)])


def _in_plane(solution: Solution, cell: Cell, reach: int, chosen: slice) -> tuple[Indices, Complex, Complex]:
    """Return cells, and on them the dynamic and the static Σ as they are in the plane of the first two vectors."""
    cell_range = lattice.CellRange((reach, reach, 0)[: cell.dimensions])
    momenta = lattice.uniform_momenta(cell_range.shape, 0.0)
    theta = np.stack(np.meshgrid(*momenta, indexing="ij"), axis=-1).reshape(-1, cell.dimensions)
    k = theta @ cell.reciprocal / (2 * np.pi)
    own, index = zone.inequivalent(cell, k, zone.time_reversal(cell))
    dynamic = np.concatenate([solution.dynamic_at(cell, own[part], chosen) for part in solution.parts(own)])[index]
    is_reversed = ~cell.is_reciprocal(k - own[index])
    dynamic[is_reversed] = dynamic[is_reversed].swapaxes(1, 2)
    static = lattice.at_momenta(solution.static, solution.cells, cell, k)
    dynamic, static = (cell_range.sum_over_momenta(values, momenta) / len(k) for values in (dynamic, static))
    return cell_range.cells, dynamic, static


def weighted_spectra(solution: Solution, cell: Cell, k: Array, weights: Array) -> Array:
    """Return A @ weights for weights at the solution's `frequencies`, at momenta [k, D].

    Those lie in the plane of the first two reciprocal vectors, unless a coupling has a long range. Dyson's equation is
    solved only where the weights count. A sum over q is smooth in k, since its phonons are slow, so it is interpolated.
    """
    k, index = solution.inequivalent(cell, k, zone.time_reversal(cell))
    if solution.rays:
        return _weighted(solution, cell, k, weights)[index]
    chosen, own_weights, narrow = slice(None), weights, solution
    if not solution.is_cumulant:
        first, last = np.flatnonzero(weights > _NEGLIGIBLE * weights.max())[[0, -1]]
        start, end = solution.margin + solution.stride * np.array([first, last + 1])
        chosen = slice(start, end, solution.stride)
        own_weights = weights[first : last + 1]
        narrow = replace(solution, omega=solution.omega[chosen], margin=0, stride=1)

    def of(momenta: Array, cells: Indices, dynamic: Complex, static: Complex) -> Array:
        in_space = replace(narrow, cells=cells, dynamic=dynamic, static=static, dispersing=None)
        return _weighted(in_space, cell, momenta, own_weights)

    if not solution.dispersing:
        return of(k, solution.cells, solution.dynamic[..., chosen], solution.static)[index]
    probes = k[:: len(k) // _PROBES + 1]
    for reach in _REACHES:
        if (2 * reach + 1) ** 2 * cell.size**2 * len(narrow.omega) > _MOST_NUMBERS:
            break
        found = _in_plane(solution, cell, reach, chosen)
        is_near = (np.abs(found[0]) <= reach - 2).all(axis=1)
        whole, shorter = of(probes, *found), of(probes, *(part[is_near] for part in found))
        if np.abs(whole - shorter).sum() < _TOLERANCE * np.abs(whole).sum():
            return of(k, *found)[index]
    return _weighted(solution, cell, k, weights)[index]
