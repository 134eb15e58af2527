"""The lattice Green function of a self-energy that depends on k, by Dyson's equation on a grid of momenta."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..greens import lattice
from ..greens.frequencies import Complex
from ..greens.lattice import CellRange, Elements, Transform
from ..runtime.records import Array
from ..runtime.session import Session
from ..runtime.tasks import parallel_map
from .meshes import Mesh, batches, off_symmetry, speeds

_LEFT = 0.03  # of the tolerance, which is the most that is left of G(R) after its way around a smaller grid
_SHRINKING = 1.25  # from one such grid to the next
_BLOCK, _STRIDE = 32, 4  # frequencies that share a grid; and between those by which it is chosen
_IN_CACHE = 2**15  # numbers


class _Grid(NamedTuple):
    """Some momenta, with the Fourier transforms there and back along the first vector and along the others."""

    H: Complex  # as [momentum along the first vector, other momentum, a, b]
    along_first: tuple[Transform, Transform]
    along_others: tuple[Transform, Transform]


class DressedGreen:
    """G(R,z) = (1/V) Σ_k e^{−ik·R} (z − H(k) − Σ(k,z))⁻¹ on a mesh, in the `needed` elements of the `cell_range`.

    Far from the bands, or where Σ damps strongly, G(R) decays within a few cells. Those z take fewer momenta.
    """

    def __init__(self, mesh: Mesh, cell_range: CellRange, needed: Elements) -> None:
        self.mesh, self.cell_range, self.needed = mesh, cell_range, needed
        self._grids: dict[tuple[int, ...], _Grid] = {}

    def _grid(self, points: tuple[int, ...]) -> _Grid:
        if points not in self._grids:
            (hopping_range, hamiltonian), reach = (
                lattice.bare_hamiltonian(self.mesh.model.unit_cell),
                self.cell_range.reach,
            )
            momenta = off_symmetry(points)
            H = hopping_range.to_momenta(hamiltonian, momenta).reshape(points[0], -1, *hamiltonian.shape[1:])
            parts = (CellRange(reach[part]).real_transforms(momenta[part]) for part in (slice(1), slice(1, None)))
            self._grids[points] = _Grid(H, *parts)
        return self._grids[points]

    def _wanted_points(self, z: Complex, self_energy: Complex) -> Array:
        """Return the momenta [z, vector] with which G(R) has decayed before it meets its image.

        At the distance d from the bands and at the speed v, it falls by e^{−asinh(d/v)} in each cell.
        """
        model, mean = self.mesh.model, lattice.local_part(self_energy)
        sizes = np.abs(self_energy)
        sizes[len(sizes) // 2] = np.abs(self_energy[len(sizes) // 2] - np.eye(model.orbitals)[..., None] * mean)
        sizes = np.maximum(sizes.sum(axis=1), sizes.sum(axis=2)).max(axis=1)  # which bound the norm in each cell
        distance = np.abs(z - mean - np.clip((z - mean).real, *model.band_edges)) - sizes.sum(axis=0)
        speed, tiny = speeds(model) + sizes.T @ np.abs(self.cell_range.cells), 1e-9 * self.mesh.settings.eta
        hop = np.maximum(lattice.bare_hamiltonian(model.unit_cell)[0].reach, 1)
        decay = np.arcsinh(hop * np.maximum(distance, tiny)[:, None] / (speed + tiny)) / hop
        return -math.log(_LEFT * min(self.mesh.settings.goal, 0.01)) / decay + self.cell_range.shape

    def _batches(self, z: Complex, dynamic: Complex, static: Complex) -> list[tuple[tuple[int, ...], slice]]:
        """Return a grid of momenta for each batch of frequencies."""
        most, found, start = np.array(self.mesh.points), [], 0
        wanted = self._wanted_points(z[::_STRIDE], dynamic[..., ::_STRIDE] + static[..., None])
        spare = (most / wanted)[:, most > 1].min(axis=1, initial=most.max())
        spare = np.minimum.reduceat(spare, range(0, len(spare), _BLOCK // _STRIDE))
        for step, blocks in itertools.groupby(np.floor(np.log(np.maximum(spare, 1)) / math.log(_SHRINKING))):
            points, end = np.ceil(most / _SHRINKING**step).astype(int), start + _BLOCK * len(list(blocks))
            size = max(_IN_CACHE // (points.prod() * static[0].size), _BLOCK)
            firsts = range(start, min(end, len(z)), size)
            found += [(tuple(points.tolist()), slice(first, min(first + size, end))) for first in firsts]
            start = end
        return found

    def _summed(self, grid: _Grid, z_less_sigma: Complex) -> Complex:
        """Return G as [cell, a, b, z], from z − Σ in that form."""
        from ..greens.kernels import dyson_in_place  # it waits for Numba

        shape, (forth, back), (to_momenta, sum_over_momenta) = z_less_sigma.shape, grid.along_first, grid.along_others
        planes = forth(self.cell_range.for_real_transform(z_less_sigma, 1).reshape(self.cell_range.shape[0], -1))
        for slab in batches(len(planes), grid.H[0].size * shape[-1], _IN_CACHE):
            G = to_momenta(planes[slab].reshape(-1, *shape[1:]))
            dyson_in_place(grid.H[slab].reshape(G.shape[:-1]), G)
            planes[slab] = sum_over_momenta(G).reshape(-1, planes.shape[1])
        return self.cell_range.for_real_transform(back(planes).reshape(shape), -1)

    def __call__(self, z: Complex, dynamic: Complex, static: Complex, session: Session) -> Complex:
        """G and the dynamic Σ are [cell, a, b, z], and the static one is [cell, a, b]. Collective."""
        unit, needed = np.eye(self.mesh.model.orbitals)[..., None], self.needed

        def of_batch(batch: tuple[tuple[int, ...], slice]) -> Complex:
            points, chosen = batch
            z_less_sigma = -static[..., None] - dynamic[..., chosen]
            z_less_sigma[len(static) // 2] += unit * z[chosen]
            G = self._summed(self._grid(points), z_less_sigma)
            if needed.is_symmetric:  # That adds the momenta −k, as in `electrons.bare_weights`.
                return (needed.packed(G) + needed.packed(lattice.transposed(G))) * (0.5 / math.prod(points))
            return needed.packed(G) * (1 / math.prod(points))

        rows = np.hstack(parallel_map(session, of_batch, self._batches(z, dynamic, static)))
        return needed.unpacked(len(z), rows.__getitem__)
