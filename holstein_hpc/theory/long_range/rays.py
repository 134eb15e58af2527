"""Migdal's self-energy of dispersionless phonons with a coupling M_q, at any k. It follows from

    W(k,ε) = (1/V) Σ_q |M_q|² δ(ε − H(k + q)),

whose every part gives Σ a pole at ε + ω0 with the factor n + 1 − f(ε), and one at ε − ω0 with n + f(ε).

The zone is cut into rays from q = 0, whose volume element cancels Fröhlich's singularity. A ray is cut into segments
that grow with q. Each spreads its weight over all the energies that it passes, so that W is smooth on any grid.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...greens import lattice
from ...greens.frequencies import FrequencyGrid, fermi
from ...model.cell import Cell
from ...model.phonons import bose_function
from ...runtime.records import Array
from . import zone

if TYPE_CHECKING:
    from .histogram import Histogram

MOMENTA_AT_ONCE = 8  # which share the cosines of all q
_RAYS, _MORE_RAYS = {1: 1, 2: 64, 3: 400}, {1: 1.0, 2: 1.5, 3: 2.0}  # of half the directions, and for each level
_SEGMENTS, _MORE_SEGMENTS = {1: 64, 2: 10, 3: 5}, {1: 1.5, 2: 1.3, 3: 1.3}  # for each factor e in q
_BLOCK = 2**13  # segments whose energies are held at once
_THERMAL = 20  # temperatures from the Fermi level, beyond which f is 0 or 1
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)


def _directions(dimensions: int, count: int) -> Array:
    """Return evenly spread unit vectors with x > 0. In three dimensions they form a Fibonacci spiral."""
    middles = (np.arange(count) + 0.5) / count
    if dimensions < 3:
        return np.column_stack([np.sin(np.pi * middles), np.cos(np.pi * middles)])[:, :dimensions]
    turns, across = np.pi * (3 - math.sqrt(5)) * np.arange(count), np.sqrt(1 - middles**2)
    return np.column_stack([middles, across * np.cos(turns), across * np.sin(turns)])


def counts(dimensions: int, level: int, core: float) -> tuple[int, int]:
    """Return how many rays and segments a level has. Each ray stands for its opposite too."""
    segments = _SEGMENTS[dimensions] * _MORE_SEGMENTS[dimensions] ** level * math.asinh(np.pi / core)
    return math.ceil(_RAYS[dimensions] * _MORE_RAYS[dimensions] ** level), math.ceil(segments) + 1


@dataclass(frozen=True, eq=False)
class Rays:
    """All that the sum over q needs beside the cell. The field names are those of the result file."""

    level: int  # each has more rays and segments
    core: float  # the |q| up to which the segments are equally long
    step: float  # between the energies of the histogram
    edges: Array  # the lowest and the highest bare energy
    omega0: Array  # [branch]
    radii: Array
    coupling: Array  # |M_q|² q^{D−1} with any screening, as [branch, radius]
    beta: float | None = None
    fermi_level: float | None = None  # of the bare bands; None for one carrier

    @cached_property
    def _histogram(self) -> "Histogram":
        """Its pieces are the full states, those with a thermal occupation, and the empty ones."""
        from .histogram import Histogram  # reading a result should not wait for Numba

        low, high = self.edges + np.array([-1, 1]) * 0.01 * self.step
        temperature = 1 / (self.beta or np.inf)
        thermal = (low, low)
        if self.fermi_level is not None:
            thermal = np.clip(self.fermi_level + _THERMAL * temperature * np.array([-1, 1]), low, high)
        steps = [self.step, min(self.step, temperature / 2 or np.inf), self.step]
        return Histogram(np.array([low, *thermal, high]), np.array(steps))

    @property
    def energies(self) -> Array:
        """The energies ε at which W has its weights, from any Fermi level."""
        return self._histogram.energies - (self.fermi_level or 0.0)

    @cached_property
    def _poles(self) -> tuple[Array, Array]:
        """The frequencies and the factors of the poles of Σ, as [branch, emission or absorption, ε]."""
        pieces = self._histogram.pieces
        occupation = np.choose(pieces, [1.0, fermi(self.energies, self.beta), 0.0]) * (self.fermi_level is not None)
        phonons = bose_function(self.omega0, self.beta or np.inf)[:, None, None]
        frequencies = self.energies + np.outer(self.omega0, [1, -1])[..., None]
        return frequencies, phonons + np.array([1 - occupation, occupation])

    def summed(self, function: Callable[[Array], Array]) -> Array:
        """Return the factors […, branch, ε] with which W gives Σ weight·function(ω) over the poles of Σ."""
        frequencies, factors = self._poles
        return np.sum(function(frequencies) * factors, axis=-2)

    @cached_property
    def _matrices(self) -> dict[FrequencyGrid, Any]:
        return {}

    def _onto(self, grid: FrequencyGrid) -> Any:
        """Return the sparse matrix from W to the weights of the poles on a grid that holds them all."""
        if grid not in self._matrices:
            import scipy.sparse

            by_branch = [
                grid.pole_matrix(frequencies[0]) * factors[0] + grid.pole_matrix(frequencies[1]) * factors[1]
                for frequencies, factors in zip(*self._poles, strict=True)
            ]
            self._matrices[grid] = scipy.sparse.hstack(by_branch, "csr")
        return self._matrices[grid]

    def _blocks(self, cell: Cell) -> Iterator[tuple[Array, Array]]:
        """Yield q as [D, Gauss point, segment] and its weights as [branch, Gauss point, segment], for half the zone."""
        rays, segments = counts(cell.dimensions, self.level, self.core)
        directions = _directions(cell.dimensions, rays)
        reach = math.asinh(np.pi / self.core)
        bounds = np.sinh(np.linspace(0, reach, segments + 1)) / math.sinh(reach)
        shares = bounds[:-1] + np.outer(_GAUSS, np.diff(bounds))
        solid_angle = cell.dimensions / zone.ball_radius(cell, 1.0) ** cell.dimensions / (2 * rays)  # over the zone
        for block in np.array_split(directions, min(math.ceil(rays * segments / _BLOCK), rays)):
            lengths = zone.to_surface(cell, block)[:, None]
            radii, volumes = lengths * shares[:, None], solid_angle * lengths * np.diff(bounds) / 2
            weights = np.array([np.interp(radii, self.radii, table) * volumes for table in self.coupling])
            yield (
                (block.T[:, None, :, None] * radii).reshape(cell.dimensions, 2, -1),
                weights.reshape(len(weights), 2, -1),
            )

    def _of_one_band(self, cell: Cell, k: Array) -> Array:
        """Return W as [k, branch, ε]. The cosines of k and of q part, so ε(k ± q) takes two matrix products."""
        stamps = np.zeros((len(k), len(self.omega0), len(self.energies)))
        of_k = -2 * cell.hoppings * cell.phases * np.exp(1j * k @ cell.spans.T)
        cosines, sines = of_k.real.copy(), of_k.imag.copy()
        for q, weights in self._blocks(cell):
            angles = cell.spans @ q.reshape(len(q), -1)
            even, odd = cosines @ np.cos(angles), sines @ np.sin(angles)
            for of_branches, even_part, odd_part in zip(stamps, even, odd, strict=True):
                even_part += cell.energies[0]
                for energies in (even_part + odd_part, even_part - odd_part):
                    for own, own_weights in zip(of_branches, weights, strict=True):
                        self._histogram.add(own, energies.reshape(2, -1), own_weights)
        return self._histogram.weights(stamps)

    def _of_several_bands(self, cell: Cell, k: Array) -> NDArray[np.complex128]:
        """Return W as [k, a, b, branch, ε], without the orbitals' places in its phases, like `lattice.at_momenta`."""
        size, (hopping_range, hoppings) = cell.size, lattice.bare_hamiltonian(cell)
        present = hoppings.any(axis=(1, 2))
        R, hoppings = cell.cartesian(hopping_range.cells[present]), hoppings[present].reshape(-1, size**2)
        stamps = np.zeros((len(k), len(self.energies), size**2 * len(self.omega0)))
        for half, weights in self._blocks(cell):
            q = half.transpose(1, 2, 0)
            forth = np.exp(1j * q @ R.T), np.exp(-1j * q @ cell.cartesian(cell.on_atoms.orbitals).T)[..., None]
            for of_cells, of_atoms in (forth, [phases.conj() for phases in forth]):
                for own, phases in zip(stamps, np.exp(1j * k @ R.T), strict=True):
                    H = of_cells @ (phases[:, None] * hoppings)
                    levels, states = lattice.eigenstates(H.reshape(2, -1, size, size))
                    self._histogram.add_bands(own, levels, states * of_atoms, weights)
        both: NDArray[Any] = self._histogram.weights(stamps.swapaxes(1, 2)).reshape(
            len(k), size, size, len(self.omega0), -1
        )
        return ((1 + 1j) * both + (1 - 1j) * both.swapaxes(1, 2)) / 2

    def by_energy(self, cell: Cell, k: Array) -> NDArray[Any]:
        """Return the weights of W(k,ε) as [k, a, b, branch, ε], for Cartesian momenta [k, D]."""
        if cell.size > 1:
            return self._of_several_bands(cell, k)
        chosen, index = zone.inequivalent(cell, k)
        return self._of_one_band(cell, chosen)[index, None, None]

    def pole_weights(self, cell: Cell, k: Array, grid: FrequencyGrid) -> NDArray[Any]:
        """Return the weights of the poles of Σ(k,ω) as [k, a, b, ω]."""
        weights = self.by_energy(cell, k)
        rows = weights.reshape(len(k) * cell.size**2, -1)
        return (self._onto(grid) @ rows.T).T.reshape(*weights.shape[:3], -1)
