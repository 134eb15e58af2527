"""Migdal's self-energy, or the Fan–Migdal self-energy: an electron emits or absorbs one phonon, and then undoes that.

With the Bose function n of the phonon Ω = ω_q, the Fermi function f and the electron's spectral function A, it is

    Σ(k,z) = (1/V) Σ_q |g(k,q)|² ∫dε A(k + q, ε) [ (n + 1 − f(ε))/(z − ε − Ω) + (n + f(ε))/(z − ε + Ω) ].

The sources are Migdal, Sov. Phys. JETP 7, 996 (1958), and Giustino, Rev. Mod. Phys. 89, 015003 (2017). The bare A gives
Migdal's approximation, and the full A the self-consistent Born approximation. The integrals over ε are

    G(z) = ∫dε A(ε)/(z − ε),        L(z) = ∫dε A(ε) f(ε)/(z − ε).

We sum over q in real space, where the convolution is a product. The phonons couple to operators O, which are densities
or bonds. If W(Ω) is the weight g g* of the phonons of frequency Ω between two of these, then

    Σ(z) = Σ_{O,O′,Ω} W(Ω) O [ (n + 1) G(z − Ω) + n G(z + Ω) + L(z + Ω) − L(z − Ω) ] O′.

In the Holstein model O is the density of a site, and W = (gω0)² at Ω = ω0 on that site alone. Without a dispersion W
always has the range of the vertices, so a few elements of G are enough.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..greens.frequencies import Complex, FrequencyGrid, fast_length
from ..greens.lattice import CellRange, Elements, eigenstates, uniform_momenta
from ..model import Hamiltonian
from ..model.cell import Cell, Indices
from ..model.long_range import LongRange
from ..model.phonons import Oscillators, bose_function, power_of
from ..runtime.records import Array

_ROUNDING = 1e-13
_AT_ONCE = 8  # cells whose functions of time a cache holds

Places = tuple[Indices, int, int]  # some cells and two orbitals, which index a matrix in real space


class Vertex(NamedTuple):
    """One term, factor·|row, row_cell⟩⟨column, column_cell|, of an operator O to which a phonon couples."""

    row: int
    row_cell: Indices
    column: int
    column_cell: Indices
    factor: complex


class PhononPropagator(NamedTuple):
    """The phonons between two operators O and O′. The weights are [distance, Ω], on a grid with both signs of Ω."""

    vertices: list[tuple[Vertex, Vertex]]  # every term of O with every term of O′
    distances: Indices  # from the cell of O to that of O′
    weight_of_g: Array  # that of G(z − Ω) in Σ(z)
    weight_of_l: Array  # that of L(z − Ω)


def short_ranged(model: Hamiltonian) -> list[Oscillators]:
    """Return the branches that couple through vertices, and so are summed in real space."""
    return [branch for branch in model.oscillators if branch.g and not branch.is_long_range]


def long_ranged(model: Hamiltonian) -> list[LongRange]:
    """Return the other branches that couple, which `long_range/rays.py` sums."""
    return [branch for branch in model.oscillators if branch.g and isinstance(branch, LongRange)]


def _vertices(cell: Cell, operator: int) -> list[Vertex]:
    """Return the one term of a density, or the two of a bond."""
    here = np.zeros(cell.dimensions, int)
    if operator < cell.size:
        return [Vertex(operator, here, operator, here, 1.0)]
    bond, phase = cell.bonds[operator - cell.size], cell.phases[operator - cell.size]
    there = np.array(bond.cell)
    return [Vertex(bond.start, here, bond.end, there, phase), Vertex(bond.end, there, bond.start, here, np.conj(phase))]


def coupled_operators(branch: Oscillators) -> list[int]:
    """Return the densities and bonds to which the branch couples, by their numbers."""
    return sorted({vertex.operator for vertex in branch.vertices})


def operator_terms(branch: Oscillators) -> list[list[Vertex]]:
    """Return the terms of each operator to which the branch couples."""
    return [_vertices(branch.cell, operator) for operator in coupled_operators(branch)]


def couplings(branch: Oscillators, q: Array) -> tuple[Array, Complex]:
    """Return the frequencies [q, mode], and the couplings g [operator, q, mode] to those operators.

    They are those of `Oscillators.modes` and `coupling_matrix`, with one compiled diagonalisation at each q.
    """
    plain = replace(branch, springs=())
    if branch.springs:
        stretches = replace(plain, vertices=branch.springs).coupling_matrix(q)
        squares, modes = eigenstates(stretches.conj().swapaxes(1, 2) @ stretches)
        frequencies = branch.omega0 * np.sqrt(np.where(squares > _ROUNDING, squares, 0))
    else:
        frequencies, modes = eigenstates(branch.frequency_matrix(q))
    g = plain.coupling_matrix(q)[:, coupled_operators(branch)] @ modes * branch.amplitude_factors(frequencies)[:, None]
    return frequencies, g.swapaxes(0, 1)


def vertex_reach(branch: Oscillators) -> Indices:
    """Return how many cells W reaches along each vector, if the branch has no dispersion."""
    return np.ptp([vertex.cell for vertex in branch.vertices], axis=0)


def bond_reach(branch: Oscillators) -> Indices:
    """Return how much further Σ reaches than W, since the operators on bonds span cells."""
    return np.ptp([term.row_cell for terms in operator_terms(branch) for term in terms], axis=0)


def operator_pairs(branch: Oscillators) -> int:
    """Return the most pairs of operators for which a phonon propagator is kept."""
    return len(coupled_operators(branch)) ** 2


class _Modes:
    """The phonons of a branch on the momenta that give their propagator in real space, within its `cell_range`.

    With a dispersion, that range is wider than the vertices by the `reach`.
    """

    def __init__(self, branch: Oscillators, reach: Sequence[int]) -> None:
        self.branch, cell = branch, branch.cell
        self.cell_range = CellRange(tuple(vertex_reach(branch) + branch.disperses * np.array(reach)))
        self.momenta = uniform_momenta([side + 1 for side in self.cell_range.shape], 0.5)  # acoustic ones lack q = 0
        theta = np.stack(np.meshgrid(*self.momenta, indexing="ij"), axis=-1).reshape(-1, cell.dimensions)
        self.frequencies, self._couplings = couplings(branch, theta @ cell.reciprocal / (2 * np.pi))

    def pairs(self) -> Iterator[tuple[list[tuple[Vertex, Vertex]], Complex]]:
        """Yield every term of O with every term of O′, and g g′* as [q, mode], for the operators that they join."""
        coupled = zip(operator_terms(self.branch), self._couplings, strict=True)
        least = _ROUNDING * np.abs(self._couplings).max() ** 2
        for (first, g_first), (second, g_second) in itertools.product(coupled, repeat=2):
            if np.abs(g_squared := g_first * g_second.conj()).max() > least:
                yield list(itertools.product(first, second)), g_squared


def _propagators(modes: _Modes, grid: FrequencyGrid, beta: float | None) -> Iterator[PhononPropagator]:
    """Yield the phonon propagator of each pair of operators that these modes join."""
    frequencies, cell_range = modes.frequencies, modes.cell_range
    n = bose_function(np.where(frequencies > 0, frequencies, modes.branch.omega0), beta or np.inf)
    rows = np.repeat(np.arange(len(frequencies)), modes.branch.count)[:, None]
    points, shares = grid.pole_weights(frequencies)

    def sum_over_q(values: Complex) -> Array:
        """Return (1/V) Σ_q e^{−iq·R} values[q, mode] δ(Ω − ω_q), as [R, Ω]."""
        by_frequency = np.zeros((len(frequencies), len(grid)), complex)
        np.add.at(by_frequency, (rows, points), values.reshape(-1, 1) * shares)
        return cell_range.sum_over_momenta(by_frequency, modes.momenta).real / len(frequencies)

    def at_minus_omega(weights: Array) -> Array:
        return weights[:, ::-1]

    for vertices, g_squared in modes.pairs():
        W, nW = sum_over_q(g_squared), sum_over_q(g_squared * n)
        # Emission and absorption: (n + 1) W G(z − Ω) + n W G(z + Ω)
        weight_of_g = (nW + W) + at_minus_omega(nW)
        # Pauli's principle: W L(z + Ω) − W L(z − Ω)
        weight_of_l = at_minus_omega(W) - W
        kept = np.abs(W).max(axis=1) > _ROUNDING * np.abs(g_squared).max()
        yield PhononPropagator(vertices, cell_range.cells[kept], weight_of_g[kept], weight_of_l[kept])


def _terms(
    vertices: list[tuple[Vertex, Vertex]], distances: Indices, cell_range: CellRange
) -> Iterator[tuple[complex, Places, Places]]:
    """Yield for each term of O G O′ its factor, the elements of G that it takes, and those of Σ that it adds to."""
    for first, second in vertices:
        of_g = cell_range.index(distances + second.row_cell - first.column_cell), first.column, second.row
        of_sigma = cell_range.index(distances + second.column_cell - first.row_cell), first.row, second.column
        yield first.factor * second.factor, of_g, of_sigma


def whole_reach(model: Hamiltonian, phonon_reach: Sequence[int]) -> tuple[int, ...]:
    """Return how far Σ reaches at most, if the phonons with a dispersion are followed over so many cells."""
    own = [vertex_reach(branch) + bond_reach(branch) for branch in short_ranged(model)]
    return tuple((np.max([0 * np.array(phonon_reach), *own], axis=0) + phonon_reach).tolist())


def eliashberg(
    model: Hamiltonian, grid: FrequencyGrid, reach: Sequence[int], at_fermi_level: Complex
) -> tuple[Array, Array]:
    """Return the Ω > 0 of a grid and Eliashberg's function, from δ(H − μ) as [cell, a, b] on the `whole_reach`. It is

    α²F(Ω) = (1/V) Σ_{k,q} |g(k,q)|² δ(ε_k) δ(ε_{k+q}) δ(Ω − ω_q) / Σ_k δ(ε_k).
    """
    omega, dos = grid.values, np.trace(at_fermi_level[len(at_fermi_level) // 2]).real
    alpha2f, cell_range = np.zeros(len(grid)), CellRange(whole_reach(model, reach))
    is_in_gap = dos * model.energy_scale < _ROUNDING
    for branch in [] if is_in_gap else short_ranged(model):
        modes = _Modes(branch, reach)
        weights = np.zeros(modes.frequencies.shape)
        for vertices, g_squared in modes.pairs():
            both_deltas = np.zeros(len(modes.cell_range.cells), complex)
            for factor, of_g, of_sigma in _terms(vertices, modes.cell_range.cells, cell_range):
                both_deltas += (factor * at_fermi_level[of_g] * at_fermi_level[of_sigma].conj()).real
            weights += (g_squared * modes.cell_range.to_momenta(both_deltas, modes.momenta).conj()[:, None]).real
        # Each line is shared between two frequencies, so that α²F stays positive and λ exact.
        over_frequency = (weights * power_of(modes.frequencies, -1)).ravel() / (len(weights) * dos * grid.step)
        below, rest = np.divmod(np.maximum(modes.frequencies.ravel() / grid.step, 1), 1)
        for above, share in enumerate((1 - rest, rest)):
            alpha2f += omega * np.bincount(below.astype(int) - grid.first + above, share * over_frequency, len(grid))
    return omega[omega > 0], alpha2f[omega > 0]


class FanMigdal:
    """The self-energy as a functional of G, on grids of that `step`.

    Phonons with a dispersion are followed over `reach` further cells. Without a `reach` they have only their Hartree
    term. G and Σ share the `cell_range`.
    """

    def __init__(self, model: Hamiltonian, step: float, reach: Sequence[int] | None, beta: float | None) -> None:
        self.model, self.branches = model, short_ranged(model)
        self.phonon_grid = FrequencyGrid.covering(-1.02 * model.highest_frequency, 1.02 * model.highest_frequency, step)
        self.propagators: list[PhononPropagator] = []
        for branch in self.branches:
            if reach or not branch.disperses:
                self.propagators += _propagators(_Modes(branch, reach or [0]), self.phonon_grid, beta)
        cells_of_g = [
            propagator.distances + second.row_cell - first.column_cell
            for propagator in self.propagators
            for first, second in propagator.vertices
        ]
        of_hartree = [term.row_cell for branch in self.branches for terms in operator_terms(branch) for term in terms]
        self.cell_range = CellRange.around(np.vstack([np.zeros(model.dimensions, int), *of_hartree, *cells_of_g]))

    @cached_property
    def elements(self) -> tuple[Elements, Elements]:
        """These are the elements of G that Σ and the density need, and those that Σ has."""
        of_g, of_sigma = np.zeros((2, len(self.cell_range.cells), self.model.orbitals, self.model.orbitals), bool)
        of_g[len(of_g) // 2] = np.eye(self.model.orbitals)
        for propagator in self.propagators:
            for _, taken, added in _terms(propagator.vertices, propagator.distances, self.cell_range):
                of_g[taken] = of_sigma[added] = True
        return Elements(of_g, self.model.unit_cell.is_real), Elements(of_sigma, self.model.unit_cell.is_real)

    @cached_property
    def _products(self) -> list[tuple[PhononPropagator, int, list[tuple[complex, int, int]]]]:
        """These are the terms at each distance of each propagator: a factor, a row of G and a row of Σ."""
        (of_g, of_sigma), found = self.elements, []
        for propagator in self.propagators:
            by_distance = defaultdict(list)
            for factor, taken, added in _terms(propagator.vertices, propagator.distances, self.cell_range):
                g, sigma = of_g.rows[taken], of_sigma.rows[added]
                for distance in np.flatnonzero(of_sigma.is_own[added]):
                    by_distance[distance].append((factor, g[distance], sigma[distance]))
            found += [(propagator, distance, terms) for distance, terms in by_distance.items()]
        return found

    def self_energy(self, G: Complex, L: Complex | None = None) -> Complex:
        """Return Σ from G and L, all as [cell, a, b, ω]. An empty band has no L.

        Beyond the ends of the grid, G and L keep their last values.
        """
        import scipy.fft

        margin, count = self.phonon_grid.last, G.shape[-1]
        length, (of_g, of_sigma) = fast_length(count + 2 * margin), self.elements

        def in_time(function: Complex) -> Complex:
            padded = np.pad(of_g.packed(function), [(0, 0), (margin, length - count - margin)], "edge")
            return scipy.fft.fft(padded, overwrite_x=True)

        # Σ(z) = Σ_Ω O [weight_of_g(Ω) G(z − Ω) + weight_of_l(Ω) L(z − Ω)] O′ is a product in time.
        G_t, L_t = in_time(G), None if L is None else in_time(L)
        sigma_t = np.zeros((len(of_sigma), length), complex)
        for start in range(0, len(self._products), _AT_ONCE):
            some = self._products[start : start + _AT_ONCE]
            of_g_t = scipy.fft.fft([propagator.weight_of_g[at] for propagator, at, _ in some], length)
            of_l_t = None if L is None else scipy.fft.fft([each.weight_of_l[at] for each, at, _ in some], length)
            for place, (_, _, terms) in enumerate(some):
                for factor, g, sigma in terms:
                    product = G_t[g] * of_g_t[place]
                    if L_t is not None and of_l_t is not None:
                        product += L_t[g] * of_l_t[place]
                    sigma_t[sigma] += product if factor == 1 else factor * product
        return of_sigma.unpacked(count, lambda rows: scipy.fft.ifft(sigma_t[rows])[:, 2 * margin : 2 * margin + count])

    @cached_property
    def _at_zero_momentum(self) -> list[tuple[list[list[Vertex]], Array]]:
        """These are the operators of each branch, and W/Ω between them at q = 0."""
        found = []
        for branch in self.branches:
            (frequencies,), g = couplings(branch, np.zeros((1, self.model.dimensions)))
            found.append((operator_terms(branch), (g[:, 0] * power_of(frequencies, -1) @ g[:, 0].conj().T).real))
        return found

    def hartree(self, density_matrix: Complex) -> Complex:
        """Return the static self-energy −2 Σ O (W/Ω) ⟨O′⟩ at q = 0, from one spin's ∫dε A f as [cell, a, b, …]."""
        sigma, index = np.zeros(density_matrix.shape, complex), self.cell_range.index

        def mean(term: Vertex) -> Complex:
            return term.factor * density_matrix[index(term.row_cell - term.column_cell), term.column, term.row]

        for operators, W_over_omega in self._at_zero_momentum:
            means = np.array([sum(map(mean, terms)) for terms in operators])
            for terms, shift in zip(
                operators, -2 * self.model.spins * np.tensordot(W_over_omega, means, 1), strict=True
            ):
                for term in terms:
                    sigma[index(term.column_cell - term.row_cell), term.row, term.column] += shift * term.factor
        return sigma
