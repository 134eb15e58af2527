"""Dense matrices with electrons on sites and no symmetry.

It takes a `Holstein`. From the package it uses only the parameters, the cell, the order of the sites, and the zone mean
of a coupling that is given in q. It finds all else by geometry.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg


class Hop(NamedTuple):
    start: int
    end: int
    span: np.ndarray
    hopping: float
    matrix: np.ndarray  # of c†_start c_end, with its twist


class Branch(NamedTuple):
    places: np.ndarray
    frequencies: np.ndarray  # Ω
    terms: np.ndarray  # [oscillator, (in H, in the current), site, site]: what each X multiplies
    uniform: np.ndarray  # the modes that separate, as columns
    kinds: np.ndarray


def squared_vertex(model, branch, length):
    """Return |M_q/gω0|² of "froehlich" or "forward", for |q| within the first zone."""
    mean = model.hamiltonian.oscillators[model.branches.index(branch)].mean_profile
    if branch.coupling == "forward":
        return np.exp(-2 * length * branch.coupling_length) / mean
    return np.where(length > 1e-9, length, np.inf) ** (1.0 - model.dimensions) / mean


def lattice_points(vectors, reach):
    """Return the points of the lattice that is reciprocal to these vectors."""
    steps = list(itertools.product(range(-reach, reach + 1), repeat=len(vectors)))
    return 2 * np.pi * np.array(steps) @ np.linalg.inv(vectors).T


class Geometry:
    def __init__(self, model, flux=0.0):
        self.model = model
        self.cell = cell = model.hamiltonian.unit_cell
        supercell = model.hamiltonian.supercell
        self.twist, self.flux, self.sides = supercell.twist, flux, np.diag(supercell.vectors)
        self.is_open = np.resize(np.array(model.boundary or "") == "open", model.dimensions)
        self.places, self.periods = supercell.positions, np.array(supercell.vectors) @ cell.vectors
        self.volume, self.orbitals = len(self.places), len(cell.orbitals)
        self.origins = self.places[:: self.orbitals] - np.dot(cell.orbitals[0], cell.vectors)
        self.bonds = cell.bonds[: len(cell.bonds) - cell.coupling_only_bonds]
        every = [(self.hop(origin, *bond), number) for number, bond in enumerate(self.bonds) for origin in self.origins]
        self.hops = [hop for hop, _ in every if hop]
        lengths = np.array([np.linalg.norm(self.span(*bond[:3])) for bond in self.bonds])
        self.is_shortest = np.abs(lengths / lengths[lengths > 1e-6].min() - 1) < 1e-3
        self.nearest = [hop for hop, number in every if hop and self.is_shortest[number]]
        self.nearest_kinds = [number for hop, number in every if hop and self.is_shortest[number]]

    def span(self, start, end, step):
        return (np.add(step, self.cell.orbitals[end]) - self.cell.orbitals[start]) @ self.cell.vectors

    def site_at(self, origin, orbital):
        """Return the site of an orbital in the cell with that origin, or None beyond an open end, and the twist."""
        turns = (origin - self.origins) @ np.linalg.inv(self.periods)
        cell = np.abs(turns - np.rint(turns)).sum(axis=1).argmin()
        if np.rint(turns[cell])[self.is_open].any():
            return None, 0
        return cell * self.orbitals + orbital, np.exp(1j * np.pi * np.rint(turns[cell]) @ self.twist)

    def hop(self, origin, start, end, step, hopping=0.0, phase=0.0):
        (first, before), (second, after) = (
            self.site_at(origin, start),
            self.site_at(origin + np.dot(step, self.cell.vectors), end),
        )
        if first is None or second is None:
            return None
        span = self.span(start, end, step)
        matrix = np.zeros((self.volume, self.volume), complex)
        matrix[first, second] = after / before * np.exp(1j * (self.flux * span[0] + np.pi * phase))
        return Hop(first, second, span, hopping, matrix)

    def shell(self, number):
        """Count how often each site is a neighbour in this shell of each other site."""
        steps = list(itertools.product(range(-4, 5), repeat=len(self.periods)))
        places = np.array(self.cell.orbitals)
        spans = (np.array(steps)[:, None, None] + places - places[:, None]) @ self.cell.vectors
        lengths, counts = np.linalg.norm(spans, axis=-1).round(6), np.zeros((self.volume, self.volume))
        for origin, (step, a, b) in itertools.product(self.origins, np.argwhere(lengths == np.unique(lengths)[number])):
            if hop := self.hop(origin, a, b, steps[step]):
                counts[hop.start, hop.end] += 1
        return counts

    def of_hops(self, hops, amplitudes):
        """Return −Σ amplitude·K and its current along x, as [2, site, site]."""
        forward = np.zeros((2, self.volume, self.volume), complex)
        for hop, amplitude in zip(hops, amplitudes, strict=True):
            forward -= amplitude * np.multiply.outer([1, 1j * hop.span[0]], hop.matrix)
        return forward + forward.conj().swapaxes(1, 2)

    def _own_term(self, origin, term):
        """A K has the phase of the bond on which it lies."""
        back = (term.end, term.start, tuple(-step for step in term.cell))
        phase = sum(bond.phase * ((bond[:3] == term[:3]) - (bond[:3] == back)) for bond in self.bonds)
        hop = self.hop(origin + np.dot(term.at, self.cell.vectors), *term[:3], phase=phase)
        return self.of_hops([hop], [term.share]) / (1 + term.is_density) if hop else self.of_hops([], [])

    def _atoms(self, branch):
        """Return the atoms' places and axes, how much each stretches each shortest bond, and whether it lies on any."""
        _, leaders, atoms = np.unique(self.places.round(6), axis=0, return_index=True, return_inverse=True)
        atoms, axes = atoms.ravel(), len(self.periods)
        starts, ends = (atoms[[hop[side] for hop in self.nearest]] for side in (0, 1))
        ways = np.reshape([hop.span / np.linalg.norm(hop.span) for hop in self.nearest], (-1, axes)).T
        stretches = np.concatenate([(1.0 * (ends == atom) - (starts == atom)) * ways for atom in range(len(leaders))])
        kinds = np.add.outer(leaders % self.orbitals * axes, np.arange(axes)).ravel()
        touched = [(((ends == atom) | (starts == atom)) * ways).any(axis=1) for atom in range(len(leaders))]
        return np.repeat(self.places[leaders], axes, axis=0), kinds, stretches, np.concatenate(touched)

    def _springs(self):
        """Return the shortest bonds that carry a spring. Two atoms have one, however many bonds join them."""
        first = {}
        for number, hop in enumerate(self.nearest):
            ends = [(*self.places[hop.start], *hop.span), (*self.places[hop.end], *-hop.span)]
            first.setdefault(min(map(tuple, np.round(ends, 6))), number)
        return list(first.values())

    def _given_in_q(self, branch):
        """Return the first site of each atom, and shares [atom, site] that mediate Σ_q |M_q|² e^{iq·(r_i − r_j)}/cells.

        The q are the waves that fit the supercell and have no shorter equivalent. Equally short ones share a weight.
        """
        longest = np.linalg.norm(self.periods, axis=1).max() * np.linalg.norm(np.linalg.inv(self.cell.vectors))
        waves = lattice_points(self.periods, math.ceil(longest) + 1)
        distances = np.linalg.norm(waves[:, None] - lattice_points(self.cell.vectors, 2), axis=-1)
        lengths = np.linalg.norm(waves, axis=1)
        inside = lengths < distances.min(axis=1) + 1e-9
        equals = (distances[inside] < lengths[inside, None] + 1e-9).sum(axis=1)
        assert np.isclose((1 / equals).sum(), len(self.origins))
        weights = squared_vertex(self.model, branch, lengths[inside]) / equals / len(self.origins)
        turns = (self.places[:, None] - self.places) @ np.linalg.inv(self.periods)
        leaders, atoms = np.unique((np.abs(turns - np.rint(turns)).sum(axis=2) < 1e-6).argmax(1), return_inverse=True)
        apart = self.places[leaders, None] - self.places[leaders]
        squares, modes = np.linalg.eigh(np.cos(apart @ waves[inside].T) @ weights)
        return leaders, (modes * np.sqrt(np.where(squares > 1e-14 * weights.sum(), squares, 0)) @ modes.T)[:, atoms]

    def oscillators(self, branch):
        """Build a branch. Between open ends an oscillator stays if any of its terms does, even if those cancel."""
        matrix, axes, touched = None, 1, True
        if not isinstance(branch.coupling, str):
            parts = np.array([[self._own_term(origin, term) for term in branch.coupling] for origin in self.origins])
            terms, touched = parts.sum(axis=1), parts.any(axis=(1, 2, 3, 4))
            places, kinds = self.origins, np.zeros(len(terms), int)
        elif branch.coupling == "bond":
            places, kinds = [self.places[hop.start] + hop.span / 2 for hop in self.nearest], self.nearest_kinds
            terms = [self.of_hops([hop], [1.0]) for hop in self.nearest]
        elif branch.coupling == "site":
            shares = np.eye(self.volume) + sum(f * self.shell(s) for s, f in enumerate(branch.coupling_range, 1))
            matrix = branch.omega0 * np.eye(self.volume) + branch.phonon_hopping * self.shell(1)
            terms = [[-np.diag(row), 0 * np.diag(row)] for row in shares]
            places, kinds = self.places, np.arange(self.volume) % self.orbitals
        elif branch.coupling in ("froehlich", "forward"):
            leaders, shares = self._given_in_q(branch)
            terms = [[-np.diag(row), 0 * np.diag(row)] for row in shares]
            places, kinds = self.places[leaders], leaders % self.orbitals
        else:
            (places, kinds, stretches, touched), axes = self._atoms(branch), len(self.periods)
            terms = [self.of_hops(self.nearest, row) for row in stretches]
        kept = np.broadcast_to(touched | (not self.is_open.any()), len(terms))
        places, kinds, terms = (np.array(part)[kept] for part in (places, kinds, terms))
        terms, matrix = (
            branch.g * branch.omega0 * terms,
            branch.omega0 * np.eye(len(terms)) if matrix is None else matrix,
        )
        if branch.coupling == "acoustic":
            springs = stretches[kept][:, self._springs()]
            squares, modes = np.linalg.eigh(springs @ springs.T)
            levels, modes = branch.omega0 * np.sqrt(squares[squares > 1e-9]), modes[:, squares > 1e-9]
            terms = np.tensordot(modes * np.sqrt(branch.omega0 / levels) @ modes.T, terms, 1)
            return Branch(places, modes * levels @ modes.T, terms, np.zeros((len(terms), 0)), kinds)
        uniform = 1.0 * (kinds[:, None] % axes == np.unique(kinds % axes))
        uniform /= np.sqrt(uniform.sum(axis=0))
        felt = np.tensordot(uniform.T, terms[:, 0], 1)
        separates = np.allclose(felt, felt[:, :1, :1] * np.eye(self.volume)) and np.allclose(
            sums := matrix.sum(axis=0), sums[:1], 0, 1e-12
        )
        return Branch(
            places, matrix, terms, uniform[:, : None if separates and branch.coupling != "bond" else 0], kinds
        )


class Terms:
    """The electrons' matrices, and real normal modes orthogonal to the uniform ones, which are solved by hand."""

    def __init__(self, model, flux=0.0):
        self.model, self.geometry = model, Geometry(model, flux)
        self.places, self.volume, hops = self.geometry.places, self.geometry.volume, self.geometry.hops
        self.kinetic, self.current = self.geometry.of_hops(hops, [hop.hopping for hop in hops])
        self.separated, self.branches, frequencies, couplings = [], [], [], []
        for branch in model.branches:
            places, matrix, terms, uniform, kinds = self.geometry.oscillators(branch)
            self.separated += [(u @ matrix @ u, (u @ terms[:, 0, 0, 0]).real) for u in uniform.T]
            rest = scipy.linalg.null_space(uniform.T) if uniform.size else np.eye(len(matrix))
            levels, modes = np.linalg.eigh(rest.T @ matrix @ rest)
            levels, modes = levels[levels > 1e-9], rest @ modes[:, levels > 1e-9]
            own = slice(len(frequencies), len(frequencies) + len(levels))
            self.branches.append((places, modes, own, kinds, uniform))
            frequencies, couplings = [*frequencies, *levels], [*couplings, *np.tensordot(modes.T, terms, 1)]
        self.couplings, self.frequencies = np.array(couplings), np.array(frequencies)
        self.creators = functools.cache(self._creators)

    def on_spin(self, operator, filling, spin):
        """Extend an operator of one spin to both, up to a sign that no result depends on."""
        other = np.eye(math.comb(self.volume, filling[1 - spin]))
        return np.kron(other, operator) if spin else np.kron(operator, other)

    def _creators(self, electrons, spin=0):
        """c†_i as [i, after, before]. With spin, `electrons` is a pair."""
        if isinstance(electrons, tuple):
            return np.array([self.on_spin(one, electrons, spin) for one in self.creators(electrons[spin])])
        before, after = (list(itertools.combinations(range(self.volume), n)) for n in (electrons, electrons + 1))
        result = np.zeros((self.volume, len(after), len(before)))
        for column, pattern in enumerate(before):
            for site in set(range(self.volume)) - set(pattern):
                filled = tuple(sorted((*pattern, site)))
                result[site, after.index(filled), column] = (-1) ** filled.index(site)
        return result

    def one_body(self, matrix, electrons):
        if isinstance(electrons, tuple):
            return sum(self.on_spin(self.one_body(matrix, n), electrons, spin) for spin, n in enumerate(electrons))
        if not electrons:
            return np.zeros((1, 1), np.result_type(matrix))
        up = self.creators(electrons - 1)
        return np.einsum("ij,iab,jcb->ac", matrix, up, up, optimize=True)

    def without_phonons(self, electrons):
        """Return the matrix of the hoppings, the on-site energies, U and V."""
        energies = np.tile(self.model.hamiltonian.unit_cell.energies, self.volume // self.geometry.orbitals)
        bare = self.one_body(self.kinetic + np.diag(energies), electrons)
        for site in np.eye(self.volume) if isinstance(electrons, tuple) else ():
            bare += self.model.hubbard_u * np.kron(*(self.one_body(np.diag(site), n) for n in electrons))
        for number, strength in enumerate(self.model.hubbard_v, 1):
            counts = np.array([self.one_body(np.diag(site), electrons).diagonal() for site in np.eye(self.volume)])
            bare += np.diag(strength / 2 * np.einsum("is,ij,js->s", counts, self.geometry.shell(number), counts))
        return bare

    @property
    def separated_shift(self):
        """The uniform modes lower the energy of N electrons by N² times this."""
        return sum(force**2 / omega for omega, force in self.separated)

    def separated_green(self, beta, tau):
        """The factor that the uniform modes give G(τ), at any complex τ."""
        factor = np.ones(np.shape(tau))
        for omega, force in self.separated:
            bose = 1 / np.expm1(beta * omega)
            exponent = (1 + bose) * np.expm1(-omega * tau) + (bose * np.expm1(omega * tau) if bose else 0)
            factor = factor * np.exp((force / omega) ** 2 * exponent)
        return factor


class BruteForce(Terms):
    """The full spectrum of H with at most `cutoff` phonons in the normal modes."""

    def __init__(self, model, cutoff, flux=0.0):
        super().__init__(model, flux)
        count = len(self.frequencies)
        combinations = itertools.combinations_with_replacement(range(count + 1), cutoff)
        states = [tuple(chosen.count(mode) for mode in range(count)) for chosen in combinations]
        index = {state: number for number, state in enumerate(states)}
        self.phonon_energies = np.array(states) @ self.frequencies
        self.displacements = np.zeros((count, len(states), len(states)))
        for state, mode in itertools.product(states, range(count)):
            if state[mode]:
                lower = index[tuple(count - (m == mode) for m, count in enumerate(state))]
                self.displacements[mode, [lower, index[state]], [index[state], lower]] = state[mode] ** 0.5
        self.levels = functools.cache(self._levels)

    def _with_phonons(self, bare, which, electrons):
        matrix = np.kron(bare, np.eye(len(self.phonon_energies)))
        for coupling, displacement in zip(self.couplings[:, which], self.displacements, strict=True):
            if coupling.any():
                matrix += np.kron(self.one_body(coupling, electrons), displacement)
        return matrix

    def _levels(self, electrons):
        bare = self.without_phonons(electrons)
        matrix = self._with_phonons(bare, 0, electrons) + np.diag(np.tile(self.phonon_energies, len(bare)))
        levels, vectors = np.linalg.eigh(matrix.real if np.abs(matrix.imag).max() < 1e-13 else matrix)
        return levels - self.separated_shift * np.sum(electrons) ** 2, vectors

    def currents(self, electrons):
        """Return the current, with the phonons' part, between all eigenstates."""
        vectors = self.levels(electrons)[1]
        return vectors.conj().T @ self._with_phonons(self.one_body(self.current, electrons), 1, electrons) @ vectors

    def bond_means(self, electrons, levels):
        """⟨K⟩ of each bond of the cell, and its energy with the phonons' part, averaged over these levels."""
        geometry, vectors, found = self.geometry, self.levels(electrons)[1][:, levels], []
        for bond in geometry.cell.bonds:
            hops = [geometry.hop(origin, *bond) for origin in geometry.origins]
            order = -geometry.of_hops(hops, np.ones(len(hops)))[0]
            whole = np.kron(self.one_body(order, electrons), np.eye(len(self.phonon_energies)))
            energy = -bond.hopping * whole
            for coupling, displacement in zip(self.couplings[:, 0], self.displacements, strict=True):
                own = coupling * (order != 0) * (1 - np.eye(self.volume))
                energy = energy + np.kron(self.one_body(own, electrons), displacement)
            found.append([np.vdot(vectors, one @ vectors).real / len(levels) / len(hops) for one in (whole, energy)])
        return np.transpose(found)

    def _waves(self, branch, q):
        places, _, _, kinds, _ = self.branches[branch]
        phases = np.exp(1j * places @ np.atleast_1d(q)) / np.sqrt(len(self.geometry.origins))
        return (kinds == np.unique(kinds)[:, None]) * phases

    def separated_weight(self, branch, q):
        """Return the mean weight of the modes that are solved by hand in the waves of `displacement_waves`."""
        return np.sum(np.abs(self._waves(branch, q) @ self.branches[branch][4]) ** 2, axis=1).mean()

    def displacement_waves(self, branch, q, electrons):
        """Σ_R e^{iq·R} X_R/√cells between all levels, for each oscillator of the cell."""
        (_, modes, own, _, _), vectors, waves = self.branches[branch], self.levels(electrons)[1], self._waves(branch, q)
        electronic = np.eye(len(vectors) // len(self.phonon_energies))
        shifts = np.tensordot(waves @ modes, self.displacements[own], 1)
        return [vectors.conj().T @ np.kron(electronic, shift) @ vectors for shift in shifts]

    def elements(self, operator, after, before):
        """Return the matrix elements of an electron operator between the eigenstates of two electron numbers."""
        left, right = self.levels(after)[1], self.levels(before)[1]
        return left.conj().T @ (operator @ right.reshape(operator.shape[1], -1)).reshape(len(left), -1)

    def plane_wave_creator(self, k, electrons, spin=0, orbital=0):
        chosen = np.arange(self.volume) % self.geometry.orbitals == orbital
        phases = chosen * np.exp(1j * self.places @ np.atleast_1d(k)) / np.sqrt(chosen.sum())
        after = tuple(np.add(electrons, np.eye(2, dtype=int)[spin])) if isinstance(electrons, tuple) else electrons + 1
        return self.elements(np.tensordot(phases, self.creators(electrons, spin), 1), after, electrons)

    def _spin_averages(self, average):
        def of_spins(wave, n):
            return [self.on_spin(self.one_body(np.diag(wave), n[spin]), n, spin) for spin in (0, 1)]

        waves = np.exp(1j * self.model.hamiltonian.supercell.wavevectors @ self.places.T)
        spins = [average(lambda n, w=wave: np.abs(np.subtract(*of_spins(w, n))) ** 2) for wave in waves]
        doubles = sum(average(lambda n, w=site: np.multiply(*of_spins(w, n))) for site in np.eye(self.volume))
        return {"spin_structure_factor": np.array(spins) / self.volume, "double_occupancy": doubles / self.volume}

    def thermal(self, beta, mu, tau=(), numbers=None):
        """Grand-canonical averages, or static ones over the given electron numbers."""
        model, volume, tau = self.model, self.volume, np.asarray(tau)[:, None]
        every = itertools.product(range(volume + 1), repeat=2) if model.spinful else range(volume + 1)
        energies = {n: self.levels(n)[0] - mu * np.sum(n) for n in numbers or every}
        partition = sum(np.exp(-beta * levels).sum() for levels in energies.values())

        def average(operator):
            return (
                sum(np.exp(-beta * e) @ self.elements(operator(n), n, n).diagonal().real for n, e in energies.items())
                / partition
            )

        def correlator(elements, after, before):
            return (
                (np.exp(-tau * energies[after]) @ np.abs(elements) ** 2) * np.exp((tau - beta) * energies[before])
            ).sum(axis=1) / partition

        def site(index, n):
            return self.one_body(np.diag(np.eye(volume)[index]), n)

        pairs = itertools.product(range(self.geometry.orbitals), range(volume))
        result = {
            "density": average(lambda n: self.one_body(np.eye(volume), n)) / volume,
            "kinetic_energy": average(lambda n: self.one_body(self.kinetic, n)) / volume,
            "density_correlation": np.array([average(lambda n, a=a, j=j: site(a, n) @ site(j, n)) for a, j in pairs]),
            "energy": sum(np.exp(-beta * e) @ (e + mu * np.sum(n)) for n, e in energies.items()) / partition / volume
            + sum(omega / np.expm1(beta * omega) for omega, _ in self.separated) / volume,
        }
        if model.spinful:
            result |= self._spin_averages(average)
        if len(tau):
            uniform, orbitals = self.separated_green(beta, tau[:, 0]), range(self.geometry.orbitals)
            after = {n: (n[0] + 1, n[1]) if model.spinful else n + 1 for n in energies}
            terms = [(n, a) for n in energies if after[n] in energies for a in orbitals]
            green = [
                sum(correlator(self.plane_wave_creator(k, n, orbital=a), after[n], n) for n, a in terms) / len(orbitals)
                for k in model.hamiltonian.momenta()
            ]
            currents = [correlator(self.currents(n), n, n) for n in energies]
            result |= {"green": uniform * np.array(green), "current_correlation": sum(currents) / volume}
        return result
