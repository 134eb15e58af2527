"""Random Bloch states of a given energy, and the electron–phonon matrix elements between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...greens import lattice
from ...greens.bands import Bands, derivative
from ...greens.frequencies import Complex
from ...model import Hamiltonian
from ...model.cell import Cell, Indices
from ...model.long_range import LongRange
from ...model.phonons import Oscillators
from ...runtime.records import Array
from ..fan_migdal import coupled_operators, couplings
from ..long_range.screening import screened


class States(NamedTuple):
    """The leading axes of all fields are the same."""

    energy: Array
    band: Indices
    k: Array  # Cartesian
    vector: Complex  # over the orbitals, with the phase e^{ik·R} of their cell apart
    velocity: Array


def _states_at(cell: Cell, k: Array, band: Indices) -> States:
    hopping_range, hamiltonian = lattice.bare_hamiltonian(cell)
    present = hamiltonian.any(axis=(1, 2))
    operators = np.stack([hamiltonian, *(derivative(cell, 1, axis) for axis in range(cell.dimensions))], axis=1)
    matrices = lattice.at_momenta(operators[present], hopping_range.cells[present], cell, k)
    vector = np.ones((len(k), 1), complex)
    if cell.size > 1:
        vector = lattice.eigenstates(matrices[:, 0])[1][np.arange(len(k)), :, band]
    means = np.einsum("ka,knab,kb->kn", vector.conj(), matrices, vector).real
    return States(means[:, 0], band, k, vector, means[:, 1:])


@dataclass(frozen=True)
class Shells:
    """Draws states with the measure δ(ε − ε_nk): a point in a box of about that energy, moved along the velocity."""

    bands: Bands

    @cached_property
    def _boxes(self) -> tuple[Indices, Indices, Array, Array]:
        """The boxes and bands by their energy, with its spread and the volume up to each. None is flat."""
        boxes = self.bands.boxes
        energies, spreads = boxes.bands[boxes.points[:, -1]], np.ptp(boxes.bands[boxes.points.T], axis=0)
        box, band = np.nonzero(spreads > 1e-10 * np.abs(boxes.bands).max())
        order = np.argsort(energies[box, band], kind="stable")
        box, band = box[order], band[order]
        return box, band, spreads[box, band], np.cumsum(boxes.volumes[box])

    @cached_property
    def _is_idle(self) -> NDArray[np.bool_]:
        """No electron hops along these vectors, but a phonon may."""
        return ~np.any(self.bands.boxes.theta, axis=0)

    def _box_at(self, energies: Array) -> Indices:
        dos, volumes = self.bands.dos, self._boxes[-1]
        wide = dos.halves > 0
        below = np.cumsum(dos.weights[wide])
        ends = (dos.centres[wide, None] + np.outer(dos.halves[wide], [-1, 1])).ravel()
        share = np.interp(energies, ends, np.column_stack([below - dos.weights[wide], below]).ravel()) / below[-1]
        return np.minimum(np.searchsorted(volumes, share * volumes[-1]), len(volumes) - 1)

    def draw(self, energies: Array, random: np.random.Generator) -> States:
        boxes, cell, wanted = self.bands.boxes, self.bands.boxes.cell, energies.ravel()
        box, band, spreads, _ = self._boxes
        # The blur reaches enough boxes to cover the shell evenly, and is the same for all states of one energy.
        nodes = self.bands.dos.centres
        blur = np.interp(wanted, nodes, spreads[self._box_at(nodes)]) / 2
        blur = np.minimum(blur, np.abs(wanted[:, None] - self.bands.critical_energies).min(axis=1) / 4)
        chosen = self._box_at(wanted + blur * random.triangular(-1, 0, 1, len(wanted)))
        inside = (random.random((len(wanted), cell.dimensions)) - 0.5) * boxes.sides[box[chosen], None]
        theta = boxes.theta[boxes.points[box[chosen], -1]] + inside
        theta[:, self._is_idle] = 2 * np.pi * random.random((len(wanted), self._is_idle.sum()))
        if cell.is_real:  # the boxes fill half of the zone
            theta *= random.choice([-1, 1], (len(wanted), 1))
        near = _states_at(cell, theta @ cell.reciprocal / (2 * np.pi), band[chosen])
        speed = np.linalg.norm(near.velocity, axis=1) + 1e-300
        farthest = 2 * boxes.sides[box[chosen]] * np.linalg.norm(cell.reciprocal, axis=1).max() / (2 * np.pi)
        step = np.clip((wanted - near.energy) / speed, -farthest, farthest)
        found = _states_at(cell, near.k + near.velocity / speed[:, None] * step[:, None], near.band)
        found = found._replace(energy=wanted)
        return States._make(field.reshape(*energies.shape, *field.shape[1:]) for field in found)


class Elements(NamedTuple):
    """The phonons that take each of some states to each of others, as [group, initial, final, mode]."""

    frequency: Array
    coupling: Complex  # g, for one cell
    current: Complex  # the same element of the phonons' part of the current along x


@dataclass(frozen=True)
class Scatterer:
    """One branch of phonons, with the density of the carriers that screen it."""

    model: Hamiltonian
    branch: Oscillators
    screening: float = 0.0
    damping: float | None = None

    def elements(self, initial: States, final: States) -> Elements:
        """Both are [group, state]."""
        cell, branch = self.model.unit_cell, self.branch
        q = final.k[:, None] - initial.k[:, :, None]
        before, after = initial.vector[:, :, None], final.vector[:, None].conj()
        if isinstance(branch, LongRange):
            q = cell.folded(q)
            overlap = np.sum(after * before * np.exp(1j * (q @ cell.cartesian(cell.on_atoms.orbitals).T)), axis=-1)
            squared = screened(self.model, branch, np.linalg.norm(q, axis=-1) + 1e-12, self.screening, self.damping)
            coupling = (np.sqrt(squared) * overlap)[..., None]
            return Elements(np.full(coupling.shape, branch.omega0), coupling, 0 * coupling)
        shape, flat = (*q.shape[:-1], branch.count), q.reshape(-1, cell.dimensions)
        if branch.disperses:
            frequencies, strengths = couplings(branch, flat)
        else:
            frequencies = np.full(shape, branch.omega0)
            strengths = branch.coupling_matrix(flat)[:, coupled_operators(branch)].swapaxes(0, 1)
        coupling, current = np.zeros((2, *shape), complex)
        for operator, g in zip(coupled_operators(branch), strengths.reshape(len(strengths), *shape), strict=True):
            if operator < cell.size:
                coupling += g * (after[..., operator] * before[..., operator])[..., None]
                continue
            number = operator - cell.size
            bond, phase = cell.bonds[number], cell.phases[number]
            there = cell.cartesian(bond.cell)
            forth = (
                phase * after[..., bond.start] * (before[..., bond.end] * np.exp(1j * (initial.k @ there))[..., None])
            )
            back = np.conj(phase) * after[..., bond.end] * np.exp(-1j * (final.k @ there))[:, None]
            back = back * before[..., bond.start]
            coupling += g * (forth + back)[..., None]
            current += g * (1j * cell.spans[number, 0] * (forth - back))[..., None]
        return Elements(frequencies.reshape(shape), coupling, current)
