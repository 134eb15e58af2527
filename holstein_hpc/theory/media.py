"""The electrons that the diagram is drawn with, bare or dressed: sums over the zone, and the Fermi level."""

import math
from dataclasses import dataclass

import numpy as np

from ..model import Hamiltonian
from ..runtime.records import Array
from ..runtime.session import Session
from . import boxes, team
from .boxes import Matrices
from .diagram import Diagram
from .frequencies import Grid
from .meshes import Mesh
from .settings import TheorySettings

_TRIALS = 401  # of the Fermi level, to see whether several have one μ
_FAR = 45  # temperatures beyond which nothing is occupied


@dataclass(frozen=True)
class Spectra:
    """A(ε)dε as lines on a grid."""

    grid: Grid
    weights: Matrices  # [cell, a, b, ε]

    def density(self, level: float, beta: float | None) -> float:
        """For each orbital and spin."""
        states = boxes.local_mean(self.weights).real
        return float(states @ self.grid.fermi(level, beta) / states.sum())


def energy_bounds(model: Hamiltonian) -> tuple[float, float]:
    """No bare level lies beyond them."""
    values = boxes.hoppings(model.unit_cell)[1]
    energies = np.array(model.unit_cell.energies)
    reach = np.abs(values).sum(axis=(0, 2)) - np.abs(energies)
    return float((energies - reach).min()), float((energies + reach).max())


def bare(mesh: Mesh, diagram: Diagram, session: Session) -> Spectra:
    """Only the elements that the diagram needs. Collective."""
    (box, hoppings), used, axes = boxes.hoppings(mesh.model.unit_cell), diagram.used(), mesh.axes
    grid, (cells, rows, columns) = Grid.covering(*energy_bounds(mesh.model), mesh.grid.step), np.nonzero(used)

    def of_slab(part: slice) -> Matrices:
        slab = [axes[0][part], *axes[1:]]
        matrices = box.on_grid(hoppings, slab)
        if mesh.model.orbitals == 1:
            energies, elements = matrices.real, diagram.box.waves(slab)[:, cells].conj()
        else:
            energies, states = np.linalg.eigh(matrices)
            states = states.swapaxes(1, 2)
            elements = states[..., rows] * (states[..., columns] * diagram.box.waves(slab)[:, None, cells]).conj()
        pairs = np.ascontiguousarray(elements).reshape(-1, len(cells)).view(float)
        return np.ascontiguousarray(grid.spreader(energies) @ pairs).view(complex)

    width = math.prod(mesh.points[1:]) * mesh.model.orbitals * (len(cells) + 8)
    parts = team.slices(mesh.points[0], width, max(2**18, 4 * len(grid) * len(cells)))
    summed = team.summed(session, of_slab, parts, np.zeros((len(grid), len(cells)), complex))
    weights = np.zeros((*used.shape, len(grid)), complex)
    weights[used] = summed.T / math.prod(mesh.points)
    occupied = np.flatnonzero(summed.any(axis=1))
    return Spectra(
        Grid(grid.step, grid.first + occupied[0], grid.first + occupied[-1]),
        weights[..., occupied[0] : occupied[-1] + 1],
    )


def local_green(bare: Spectra, z: Matrices, session: Session) -> Matrices:
    """∫dε ρ(ε)/(z − ε) at any z whose imaginary part is at least η. Collective."""
    energies, states = bare.grid.values, boxes.local_mean(bare.weights).real

    def of_part(part: slice) -> Matrices:
        apart = z.real[part, None] - energies
        inverse = 1 / (apart * apart + z.imag[part, None] ** 2)
        return (apart * inverse) @ states - 1j * z.imag[part] * (inverse @ states)

    return np.concatenate(team.mapped(session, of_part, team.slices(len(z), len(energies), 2**17)))


def dressed_green(mesh: Mesh, diagram: Diagram, z: Matrices, self_energy: Matrices, session: Session) -> Matrices:
    """The mean over the zone of e^{−ik·R}/(z − H − Σ), from and to [cell, a, b, ω]. Collective."""
    (box, hoppings), axes, orbitals = boxes.hoppings(mesh.model.unit_cell), mesh.axes, mesh.model.orbitals
    hamiltonian, unit = box.on_grid(hoppings, axes)[..., None], np.eye(orbitals)[..., None]

    def of_part(part: slice) -> Matrices:
        shifted = -self_energy[..., part]
        shifted[len(shifted) // 2] += unit * z[part]
        return diagram.box.summed(boxes.inverted(diagram.box.on_grid(shifted, axes) - hamiltonian), axes)

    parts = team.slices(len(z), hamiltonian.size, 2**16)
    return np.concatenate(team.mapped(session, of_part, parts), axis=-1) / len(hamiltonian)


def sharpened(green: Matrices, grid: Grid, broadening: float) -> Spectra:
    """A on the real axis, from G at ω + iη and its slope. That removes the Lorentzian's tails, which would cross μ."""
    on_axis = green - 1j * broadening * np.gradient(green, grid.step, axis=-1)
    return Spectra(grid, 1j * grid.step / (2 * np.pi) * (on_axis - boxes.adjoint(on_axis)))


def fermi_level(spectra: Spectra, diagram: Diagram, settings: TheorySettings, zero: float = 0.0) -> tuple[float, bool]:
    """On the grid of the spectra, whose 0 is `zero` on the scale of the bare bands. Also whether it is the only one.

    A given μ is that level plus Hartree's shift, which falls with the density. Of several, we take the middle one.
    """
    from scipy.optimize import brentq

    grid, beta, spins = spectra.grid, settings.beta, diagram.model.spins
    states, shifts = (boxes.local_mean(part).real for part in (spectra.weights, diagram.hartree(spectra.weights)))

    def miss(level: float) -> float:
        filled = grid.fermi(level, beta) / states.sum()
        if settings.mu is None:
            return float(spins * states @ filled - (settings.density or 0))
        return float(zero + level + shifts @ filled - settings.mu)

    beyond = grid.step + _FAR / (beta or np.inf)
    ends = [grid.values[0] - beyond, grid.values[-1] + beyond]
    if settings.mu is not None:
        reach = np.abs(shifts).sum() + grid.step
        ends = [settings.mu - zero - reach, settings.mu - zero + reach]
    trials: Array = np.linspace(ends[0], ends[1], 2 if settings.mu is None else _TRIALS)
    crossings = np.flatnonzero(np.diff([miss(level) > 0 for level in trials]))
    chosen = crossings[len(crossings) // 2]
    if settings.mu is not None:
        return brentq(miss, *trials[chosen : chosen + 2], xtol=1e-9 * grid.step), len(crossings) == 1
    edges = [
        brentq(lambda level, by=by: miss(level) + by, *ends, xtol=1e-9 * grid.step) for by in _nudges(settings, spins)
    ]
    return float(np.mean(edges)), True


def _nudges(settings: TheorySettings, spins: int) -> tuple[float, float]:
    """Two densities just beside the wanted one. In a gap their levels are its edges, and we take its middle."""
    density = settings.density or 0
    return -1e-6 * min(density, spins - density), 1e-6 * min(density, spins - density)
