"""References on the infinite lattice. Like the brute force, they take only the parameters and the cell."""

import collections
import itertools
import math
import operator

import numpy as np
import scipy.sparse as sparse

from ..brute_force import lattice_points, squared_vertex
from .finite import lowest_level, remaining_error


def _plus(cell, step):
    return tuple(map(operator.add, cell, step))


def _minus(cell, step):
    return tuple(map(operator.sub, cell, step))


class Lattice:
    """The terms of H around the cell 0. A site is (cell, orbital), and an oscillator is (cell, kind)."""

    def __init__(self, model):
        self.model, self.cell, self.here = model, model.hamiltonian.unit_cell, (0,) * model.dimensions
        self.places, self.vectors = np.array(self.cell.orbitals), np.array(self.cell.vectors)
        self.bonds = self.cell.bonds[: len(self.cell.bonds) - self.cell.coupling_only_bonds]
        lengths = np.array([np.linalg.norm(self.span(*bond[:3])) for bond in self.bonds])
        self.nearest = list(itertools.compress(self.bonds, np.isclose(lengths, lengths[lengths > 1e-6].min())))
        self.given_in_q = []
        self.hops = [entry for bond in self.bonds for entry in self._both_ways(self.here, *bond[:3], -bond.hopping)]
        self.hops += [((self.here, a), (self.here, a), energy) for a, energy in enumerate(self.cell.energies)]
        self.frequencies = []  # of each kind
        self.vertices = []  # (kind, to, from, amplitude) of amplitude·c†_to c_from·(b + b†) in the cell 0
        self.phonon_hops = []  # (kind, other kind, its cell, amplitude)
        self.springs = collections.defaultdict(dict)  # by a branch's kinds: each stretch as [(oscillator, share)]
        for branch in model.branches:
            self._add(branch)

    def span(self, start, end, step):
        return (step + self.places[end] - self.places[start]) @ self.vectors

    def shell(self, number):
        """Each (orbital, its neighbour in that shell, the neighbour's cell)."""
        steps = np.array(list(itertools.product(range(-4, 5), repeat=len(self.here))))
        spans = (steps[:, None, None] + self.places - self.places[:, None]) @ self.vectors
        lengths = np.linalg.norm(spans, axis=-1).round(6)
        found = np.argwhere(lengths == np.unique(lengths)[number]).tolist()
        return [(a, b, tuple(steps[step].tolist())) for step, a, b in found]

    def _both_ways(self, at, start, end, step, amplitude):
        """The two terms of amplitude·K, with the phase of the bond on which it lies."""
        back = (end, start, _minus(self.here, step))
        phase = sum(bond.phase * ((bond[:3] == (start, end, step)) - (bond[:3] == back)) for bond in self.bonds)
        first, second, factor = (at, start), (_plus(at, step), end), np.exp(1j * np.pi * phase)
        return [(first, second, complex(amplitude * factor)), (second, first, complex(amplitude / factor))]

    def _add(self, branch):
        first, strength, here, terms = len(self.frequencies), -branch.g * branch.omega0, self.here, []
        if branch.coupling == "site":
            terms = [(a, (here, a), (here, a), strength) for a in range(len(self.places))]
            for number, share in enumerate(branch.coupling_range, 1):
                terms += [(a, (step, b), (step, b), strength * share) for a, b, step in self.shell(number)]
            if branch.phonon_hopping:
                self.phonon_hops += [
                    (first + a, first + b, step, branch.phonon_hopping) for a, b, step in self.shell(1)
                ]
        elif branch.coupling == "bond":
            for kind, bond in enumerate(self.nearest):
                terms += [(kind, *entry) for entry in self._both_ways(here, *bond[:3], strength)]
        elif branch.coupling in ("froehlich", "forward"):
            self.given_in_q.append(branch)
            return
        elif isinstance(branch.coupling, str):
            terms = self._of_atoms(branch, first, strength)
        else:
            for term in branch.coupling:
                amplitude = strength * term.share / (1 + term.is_density)
                terms += [(0, *entry) for entry in self._both_ways(term.at, *term[:3], amplitude)]
        self.vertices += [(first + kind, *rest) for kind, *rest in terms]
        self.frequencies += [branch.omega0] * (1 + max(term[0] for term in terms))

    def _of_atoms(self, branch, first, strength):
        atoms, axes, terms, springs = (
            np.unique(self.places, axis=0, return_inverse=True)[1].ravel(),
            len(self.here),
            [],
            {},
        )
        for start, end, step, *_ in self.nearest:
            span, stretch = self.span(start, end, step), []
            for axis, share in enumerate(span / np.linalg.norm(span)):
                for orbital, cell, sign in ((end, step, 1), (start, self.here, -1)):
                    kind, at = int(atoms[orbital]) * axes + axis, _minus(self.here, cell)
                    terms += [
                        (kind, *entry) for entry in self._both_ways(at, start, end, step, sign * share * strength)
                    ]
                    stretch.append((cell, first + kind, sign * share))
            ends = int(atoms[start]), int(atoms[end])
            springs[min((*ends, step), (*ends[::-1], _minus(self.here, step)))] = stretch
        if branch.coupling == "acoustic":
            self.springs[first, first + 1 + max(term[0] for term in terms)] = springs
        return terms

    def _phases(self, momenta, cell):
        return np.exp(1j * momenta @ (cell @ self.vectors))

    def bloch(self, momenta):
        """The bare H(k) as [k, orbital, orbital]."""
        matrices = np.zeros((len(momenta), len(self.places), len(self.places)), complex)
        for (to, a), (start, b), amplitude in self.hops:
            matrices[:, a, b] += amplitude * self._phases(momenta, _minus(start, to))
        return matrices

    def mass_at_gamma(self):
        """That of the lowest band along x."""
        step = 1e-3
        lowest = np.linalg.eigvalsh(self.bloch(np.outer([0, step], np.eye(len(self.here))[0])))[:, 0]
        return step**2 / (2 * (lowest[1] - lowest[0]))

    def zone(self, points):
        """A grid with so many points along each vector, which avoids q = 0."""
        grid = np.array(list(itertools.product((np.arange(points) + 0.5) / points, repeat=len(self.here))))
        return 2 * np.pi * grid @ np.linalg.inv(self.vectors).T

    def _normal_modes(self, q):
        """Their frequencies as [q, mode], and the displacement of each kind as [q, kind, mode]."""
        matrices = np.tile(np.diag(self.frequencies).astype(complex), (len(q), 1, 1))
        for kind, other, cell, amplitude in self.phonon_hops:
            matrices[:, kind, other] += amplitude * self._phases(q, cell)
        frequencies, modes = np.zeros(matrices.shape[:2]), np.zeros_like(matrices)
        sprung = [kind for kinds in self.springs for kind in range(*kinds)]
        rest = np.setdiff1d(np.arange(len(self.frequencies)), sprung)
        frequencies[:, rest], modes[:, rest[:, None], rest] = np.linalg.eigh(matrices[:, rest[:, None], rest])
        for (first, last), springs in self.springs.items():
            stretches = np.zeros((len(q), len(springs), last - first), complex)
            for number, stretch in enumerate(springs.values()):
                for cell, kind, share in stretch:
                    stretches[:, number, kind - first] += share * self._phases(q, cell)
            squares, vectors = np.linalg.eigh(stretches.conj().swapaxes(1, 2) @ stretches)
            roots = np.sqrt(np.where(squares > 1e-12, squares, 1.0))
            frequencies[:, first:last] = self.frequencies[first] * roots
            modes[:, first:last, first:last] = vectors * ((squares > 1e-12) / np.sqrt(roots))[:, None]
        return frequencies, modes

    def _long_range_self_energy(self, branch, k, z, beta, points):
        """The weight that the grid misses of the peak of |M_q|² goes to q = 0."""
        images = self.zone(points)[:, None] - lattice_points(self.vectors, 2)
        lengths = np.linalg.norm(images, axis=-1)
        is_shortest = lengths < lengths.min(axis=1, keepdims=True) + 1e-9  # several are, on the zone's surface
        shares = is_shortest / is_shortest.sum(axis=1, keepdims=True) / len(images)
        q, weights = images[is_shortest], (shares * squared_vertex(self.model, branch, lengths))[is_shortest]
        q, weights = np.vstack([q, self.here]), (branch.g * branch.omega0) ** 2 * np.r_[weights, 1 - weights.sum()]
        bands, states = np.linalg.eigh(self.bloch(k - q))
        states = states * np.exp(1j * q @ (self.places @ self.vectors).T)[:, :, None]
        residues = np.einsum("q,qan,qbn->qnab", weights, states, states.conj()).reshape(bands.size, -1)
        bose, omega0, poles = 1 / np.expm1(beta * branch.omega0), branch.omega0, bands.ravel()
        found = [((1 + bose) / (point - poles - omega0) + bose / (point - poles + omega0)) @ residues for point in z]
        return np.reshape(found, (len(z), *states.shape[1:]))

    def fan_migdal(self, k, z, beta, points):
        """The second order of all branches, as [z, orbital, orbital]."""
        parts = [self._long_range_self_energy(branch, k, z, beta, points) for branch in self.given_in_q]
        return sum(parts) + (self._short_range_self_energy(k, z, beta, points) if self.vertices else 0)

    def _short_range_self_energy(self, k, z, beta, points):
        """Σ(k,z) = Σ_q g†[(1 + n) G₀(k − q, z − ω_q) + n G₀(k − q, z + ω_q)] g, as [z, orbital, orbital]."""
        q, size = self.zone(points), len(self.places)
        frequencies, modes = self._normal_modes(q)
        bands, states = np.linalg.eigh(self.bloch(k - q))
        vertex = np.zeros((len(q), len(self.frequencies), size, size), complex)
        for kind, (to, a), (start, b), amplitude in self.vertices:
            vertex[:, kind, a, b] += amplitude * self._phases(k - q, to).conj() * self._phases(k, start)
        vertex = np.einsum("qkm,qan,qkab->qmnb", modes.conj(), states.conj(), vertex, optimize=True)
        bose, found = 1 / np.expm1(beta * frequencies), 0
        for sign, factor in [(1, 1 + bose), (-1, bose)][: 1 + bose.any()]:
            residues = np.einsum("qm,qmna,qmnb->qmnab", factor, vertex.conj(), vertex).reshape(-1, size**2)
            poles = (bands[:, None] + sign * frequencies[:, :, None]).ravel()
            found = found + np.array([1 / (point - poles) @ residues for point in z])
        return found.reshape(-1, size, size) / len(q)


class Variational:
    """One or two electrons at the total momentum k, in a growing basis (Bonča et al., Phys. Rev. B 60, 1633 (1999)).

    A state is (the electrons' sites, the sorted oscillators of its phonons), moved so that the first electron lies
    in the cell 0. Two electrons are told apart, and a penalty lifts the states of the wrong exchange symmetry.
    """

    def __init__(self, lattice, k, electrons, scale):
        self.lattice, self.electrons, self.scale = lattice, electrons, scale
        self.k = (lattice.vectors @ k).tolist()
        self.moves = collections.defaultdict(lambda: collections.defaultdict(complex))
        for kind, (to, a), (start, b), amplitude in [(None, *hop) for hop in lattice.hops] + lattice.vertices:
            oscillator = None if kind is None else (_minus(lattice.here, start), kind)
            self.moves[b][_minus(to, start), a, oscillator] += amplitude
        self.interaction = collections.Counter({(a, a, lattice.here): lattice.model.hubbard_u for a in self.moves})
        for number, strength in enumerate(lattice.model.hubbard_v, 1):
            self.interaction.update(dict.fromkeys(lattice.shell(number), strength))
        self.index, self.states, self.entries, self.basis = {}, [], [], {}

    def _images(self, sites, phonons):
        """The terms of H on a state, as (sites, phonons, amplitude)."""
        lattice = self.lattice
        yield sites, phonons, sum(lattice.frequencies[kind] for _, kind in phonons)
        for number, (cell, orbital) in enumerate(sites):
            for (step, to, oscillator), amplitude in self.moves[orbital].items():
                if abs(amplitude) < 1e-14 * self.scale:
                    continue
                moved = (*sites[:number], (_plus(cell, step), to), *sites[number + 1 :])
                if oscillator is None:
                    yield moved, phonons, amplitude
                    continue
                oscillator = _plus(cell, oscillator[0]), oscillator[1]
                count = phonons.count(oscillator)
                yield moved, (*phonons, oscillator), amplitude * math.sqrt(count + 1)
                if count:
                    place = phonons.index(oscillator)
                    yield moved, phonons[:place] + phonons[place + 1 :], amplitude * math.sqrt(count)
        for oscillator in set(phonons) if lattice.phonon_hops else ():
            place = phonons.index(oscillator)
            rest = phonons[:place] + phonons[place + 1 :]
            for kind, other, step, amplitude in lattice.phonon_hops:
                if kind == oscillator[1]:
                    target = _plus(oscillator[0], step), other
                    yield (
                        sites,
                        (*rest, target),
                        amplitude * math.sqrt(phonons.count(oscillator) * (rest.count(target) + 1)),
                    )
        if self.electrons == 2:
            penalty = 10 * self.scale
            yield sites, phonons, self.interaction[sites[0][1], sites[1][1], sites[1][0]] + penalty
            yield sites[::-1], phonons, -penalty if lattice.model.spinful else penalty

    def _number(self, sites, phonons):
        """That of a state, and the Bloch phase of moving it home."""
        shift, phase = sites[0][0], 1.0
        if any(shift):
            sites, phonons = ([(_minus(cell, shift), kind) for cell, kind in part] for part in (sites, phonons))
            angle = sum(map(operator.mul, self.k, shift))
            phase = complex(math.cos(angle), -math.sin(angle))
        state = tuple(sites), tuple(sorted(phonons))
        if (number := self.index.setdefault(state, len(self.states))) == len(self.states):
            self.states.append(state)
        return number, phase

    def _admit(self, numbers):
        """Adds these states to the basis, each with its exchanged partner."""
        for number in numbers:
            sites, phonons = self.states[number]
            for member in (number, self._number(sites[::-1], phonons)[0]):
                if member not in self.basis:
                    column = self.basis[member] = len(self.basis)
                    for *state, amplitude in self._images(*self.states[member]):
                        row, phase = self._number(*state)
                        self.entries.append((row, column, amplitude * phase))

    def lowest_energy(self, most_states):
        """An upper bound, and how far it may lie too high.

        The basis doubles with the states that H reaches most strongly. It begins with whole generations of neighbours
        of the bare electrons on every orbital, which favour no band.
        """
        here, orbitals, energies = self.lattice.here, range(len(self.lattice.places)), []
        steps = list(itertools.product((-1, 0, 1), repeat=len(here)))
        others = [((step, b),) for step in steps for b in orbitals] if self.electrons == 2 else [()]
        self._admit([self._number(((here, a), *other), ())[0] for a in orbitals for other in others])
        while len(self.basis) < most_states / 40 and len(self.basis) < len(self.states):
            self._admit(range(min(len(self.states), most_states // 20)))
        vector = np.zeros(0)
        while True:
            rows, columns, amplitudes = zip(*self.entries, strict=True)
            matrix = sparse.csr_array((amplitudes, (rows, columns)), shape=(len(self.states), len(self.basis)))
            inside = list(self.basis)
            start = np.pad(vector, (0, len(inside) - len(vector))) + 0j
            energy, vector = lowest_level(matrix[inside], start=start, goal=1e-8)
            energies.append(energy)
            reached = np.abs(matrix @ vector)
            reached[inside] = 0
            if reached.max() < 1e-7 * self.scale:
                return energy, 1e-9 * self.scale
            if len(self.basis) >= most_states or len(energies) > 40:
                return energy, remaining_error(*energies[-3:]) if len(energies) > 2 else math.inf
            best = np.argsort(-reached)[: len(inside) // self.electrons + 1]
            self._admit(best[reached[best] > 0].tolist())
