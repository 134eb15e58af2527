"""Migdal's self-energy of phonons with a dispersion, as a sum over q at each k.

In real space this Σ reaches as far as a phonon gets in the time 1/η, which in two and three dimensions takes too many
cells. So we collect its poles on an even grid of q instead. With the bands ε_m and their states u_m at k − q,

    Σ(k,z) = (1/V) Σ_{qνm} M u_m u_m† M† [ (n + 1 − f(ε_m))/(z − ε_m − ω_qν) + (n + f(ε_m))/(z − ε_m + ω_qν) ],

where the vertex M_ν(k,q) is a matrix in the orbitals. It is the sum of `fan_migdal.py` for the bare G.
"""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander
from numpy.typing import NDArray

from ..greens import lattice
from ..greens.frequencies import Complex, FrequencyGrid
from ..model.cell import Bond, Cell
from ..model.phonons import Oscillators, Vertex, bose_function
from ..runtime.records import Array
from ..runtime.session import Session
from ..runtime.tasks import parallel_sum
from .fan_migdal import couplings, operator_terms

NODES_IN_A_STEP = 4  # of the histogram, in which each pole is shared between two nodes
PHONONS_AT_ONCE = 2**16
K_AT_ONCE = 256  # over the orbitals. They share the work of finding the phonons' modes.
_STRAIGHT, _SPARE_NODES = 1e-6, 4  # the most by which a line of momenta bends; and its nodes beyond the least
_OFF_SYMMETRY = (0.25, 0.75, 0.4)  # the shift of the grid of q along each vector, in steps


def described(branches: Sequence[Oscillators]) -> str:
    """Return the branches as JSON, since a result file holds only arrays and words."""
    fields = [(each.omega0, each.g, each.positions, each.vertices, each.links, each.springs) for each in branches]
    return json.dumps(fields, default=lambda number: number.item())


def _straight_pieces(k: Array) -> list[Array]:
    """Cut a path into pieces whose momenta follow each other on a line. A corner belongs to the piece before it."""
    steps, starts = np.diff(k, axis=0), [0]
    directions = steps / (np.linalg.norm(steps, axis=1, keepdims=True) + 1e-300)
    for index in range(2, len(k)):
        if index > starts[-1] + 1 and np.linalg.norm(directions[index - 1] - directions[starts[-1]]) > _STRAIGHT:
            starts.append(index)
    return np.split(k, starts[1:])


def interpolations(cell: Cell, k: Array, reach: float) -> Iterator[tuple[Array, Array, Array]]:
    """Yield some of the momenta, those at which Σ is summed for them, and the shares [k, node] of these in each.

    Σ(R) reaches only as far as a phonon gets, so Σ(k) is smooth. On a line, a polynomial through Chebyshev's nodes
    holds e^{ik·R} once it has more than one node for each two radians. Fewer momenta than that are summed themselves.
    """
    for piece in _straight_pieces(k):
        span = piece[-1] - piece[0]
        count = math.ceil(min(reach * math.hypot(*cell.vectors @ span) / 2, len(piece))) + _SPARE_NODES
        if count >= len(piece) or not span.any():
            yield from ((each, each, np.ones((1, 1))) for each in piece[:, None])
            continue
        nodes, places = chebpts2(count), 2 * (piece - piece[0]) @ span / (span @ span) - 1
        shares = np.linalg.solve(chebvander(nodes, count - 1).T, chebvander(places, count - 1).T).T
        yield piece, piece[0] + np.outer(nodes + 1, span) / 2, shares


@dataclass(frozen=True)
class DispersingPhonons:
    """The branches with a dispersion, and the grids of their sum. The field names are those of the result file."""

    branches: str  # as they are `described`
    points: NDArray[np.int64]  # momenta q along each vector
    step: float  # between the frequencies of the poles
    highest: float  # no phonon lies above this
    beta: float | None = None
    fermi_level: float | None = None  # that of the bare bands, from which the poles count; one carrier has none

    def _oscillators(self, cell: Cell) -> list[Oscillators]:
        def terms(kind: Any, rows: list[list[Any]]) -> tuple[Any, ...]:
            return tuple(kind(first, second, tuple(there), *rest) for first, second, there, *rest in rows)

        return [
            Oscillators(
                cell, omega0, g, places, terms(Vertex, vertices), terms(Bond, links), (), terms(Vertex, springs)
            )
            for omega0, g, places, vertices, links, springs in json.loads(self.branches)
        ]

    def _nodes(self, cell: Cell) -> FrequencyGrid:
        low, high = np.subtract(lattice.energy_bounds(cell), self.fermi_level or 0.0)
        return FrequencyGrid.covering(low - self.highest, high + self.highest, self.step / NODES_IN_A_STEP)

    def _poles(self, cell: Cell) -> FrequencyGrid:
        nodes = self._nodes(cell).values
        return FrequencyGrid.covering(nodes[0], nodes[-1], self.step)

    def _phonons(self, cell: Cell, q: Array) -> tuple[Array, Array, Complex]:
        """Return ω as [mode, q], and the vertex M(k,q) = Σ_R e^{ik·R} M_R(q) as its R and as [R, mode, q, a, b]."""
        branches = self._oscillators(cell)
        frequencies, strengths = zip(*(couplings(branch, q) for branch in branches), strict=True)
        omega, first = np.ascontiguousarray(np.hstack(frequencies).T), 0
        by_span: dict[tuple[int, ...], Complex] = {}
        for branch, of_operators in zip(branches, strengths, strict=True):
            for terms, g in zip(operator_terms(branch), of_operators, strict=True):
                for term in terms:
                    span = tuple(term.column_cell - term.row_cell)
                    M = by_span.setdefault(span, np.zeros((*omega.shape, cell.size, cell.size), complex))
                    phase = term.factor * np.exp(-1j * (q @ cell.cartesian(term.column_cell)))
                    M[first : first + branch.count, :, term.row, term.column] += phase * g.T
            first += branch.count
        return np.minimum(omega, self.highest), cell.cartesian(list(by_span)), np.array(list(by_span.values()))

    def _hamiltonians(self, cell: Cell, k: Array, lines: Array, along: Array) -> Iterator[NDArray[Any]]:
        """Yield H(k − q) as [q, a, b] for each k, in units of the nodes. One band is real.

        The q lie on `lines` [line, D − 1] of the zone, and have the phases `along` its last vector.
        """
        nodes, (hopping_range, H) = self._nodes(cell), lattice.bare_hamiltonian(cell)
        H = H / nodes.step
        H[len(H) // 2] -= ((self.fermi_level or 0.0) / nodes.step + nodes.first) * np.eye(cell.size)
        R = hopping_range.cells.reshape(-1, hopping_range.shape[-1], cell.dimensions)  # as [across, along, D]
        of_lines, of_last = np.exp(-1j * lines @ R[:, 0, :-1].T), np.exp(-1j * np.outer(along, R[0, :, -1]))
        real_of_last = np.ascontiguousarray(of_last.conj().view(float).T)
        for phases in np.exp(1j * k @ cell.cartesian(hopping_range.cells).T):
            on_lines = of_lines @ (phases[:, None, None] * H).reshape(len(R), -1)
            if cell.size == 1:
                yield (on_lines.view(float) @ real_of_last).reshape(-1, 1, 1)
            else:
                yield (of_last @ on_lines.reshape(len(lines), -1, cell.size**2)).reshape(-1, cell.size, cell.size)

    def _occupations(self, cell: Cell) -> Array:
        """Return f for `add_poles`, as the sums over k see it. So a flat band at the Fermi level has their filling."""
        from .dispersion_kernels import FERMI_POINTS

        energies = self._nodes(cell).divided(FERMI_POINTS).values
        if self.fermi_level is None:
            return np.zeros(len(energies))
        energies = energies + self.fermi_level
        grid = FrequencyGrid.covering(energies[0], energies[-1], self.step)
        return grid.fermi(self.fermi_level, self.beta) @ grid.pole_matrix(energies)

    def _part(self, cell: Cell, k: Array, fermi: Array, lines: Array) -> Array:
        """Return what the q on these lines add, as [k, pole, (a, b)] with the sums of real and imaginary parts."""
        from .dispersion_kernels import add_poles  # reading a result should not wait for Numba

        nodes, along = self._nodes(cell), self._momenta[-1]
        theta = np.column_stack([lines.repeat(len(along), axis=0), np.tile(along, len(lines))])
        omega, spans, vertex = self._phonons(cell, theta @ cell.reciprocal / (2 * np.pi))
        n = bose_function(np.where(omega > 0, omega, self.highest), self.beta or np.inf)
        omega, onto_poles = omega / nodes.step, self._poles(cell).pole_matrix(nodes.values) / self.points.prod()
        weights = np.empty((len(k), onto_poles.shape[0], cell.size**2))
        phases = np.exp(1j * k @ spans.T)
        for index, H in enumerate(self._hamiltonians(cell, k, lines, along)):
            histogram = np.zeros((len(nodes), cell.size**2))
            M = np.tensordot(phases[index], vertex, 1) if len(spans) > 1 else vertex[0]  # a common phase drops out
            add_poles(histogram, H, M, omega, n, fermi)
            weights[index] = onto_poles @ histogram
        return weights

    @cached_property
    def _momenta(self) -> list[Array]:
        """The grid lacks q = 0 and every mirror of the lattice, whose images would repeat a point at a symmetric k."""
        shifts = _OFF_SYMMETRY[: len(self.points)]
        return [
            2 * np.pi * (np.arange(count) + shift) / count for count, shift in zip(self.points, shifts, strict=True)
        ]

    @cached_property
    def _known(self) -> dict[bytes, tuple[Array, Array]]:
        """For each momentum that is prepared: the sums at some momenta, and its shares of them."""
        return {}

    def _summed(self, cell: Cell, k: Array, session: Session | None) -> Array:
        lines, sums = np.array(list(itertools.product(*self._momenta[:-1]))), []
        modes = sum(branch.count for branch in self._oscillators(cell))
        parts = np.array_split(lines, min(math.ceil(self.points.prod() * modes / PHONONS_AT_ONCE), len(lines)))
        for batch in np.array_split(k, math.ceil(len(k) * cell.size / K_AT_ONCE)):
            part = partial(self._part, cell, batch, self._occupations(cell))
            zero = np.zeros((len(batch), len(self._poles(cell)), cell.size**2))
            sums.append(parallel_sum(session, part, parts, zero) if session else sum(map(part, parts), zero))
        return np.concatenate(sums)

    def prepare(self, cell: Cell, k: Array, reach: float, session: Session) -> None:
        """Let all ranks and threads share the sum at these momenta, and keep it for `pole_weights`. Collective.

        Along a fine path it is interpolated, so that the cells within that `reach` are resolved.
        """
        pieces = list(interpolations(cell, k, reach))
        sums, first = self._summed(cell, np.concatenate([nodes for _, nodes, _ in pieces]), session), 0
        for momenta, nodes, shares in pieces:
            own, first = sums[first : first + len(nodes)], first + len(nodes)
            self._known.update({each.tobytes(): (own, row) for each, row in zip(momenta, shares, strict=True)})

    def pole_weights(self, cell: Cell, k: Array, grid: FrequencyGrid) -> Complex:
        """Return the weights of the poles of Σ as [k, a, b, ω], on a grid of this `step` that covers the bands."""
        known = [self._known[key] for key in map(np.ndarray.tobytes, k) if key in self._known]
        if len(known) == len(k):
            summed = np.array([np.tensordot(shares, sums, 1) for sums, shares in known])
        else:
            summed = self._summed(cell, k, None)
        both = self._poles(cell).moved(summed.swapaxes(1, 2), grid).reshape(len(k), cell.size, cell.size, -1)
        return ((1 + 1j) * both + (1 - 1j) * both.swapaxes(1, 2)) / 2
