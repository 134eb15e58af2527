"""Dense matrices with electrons on sites and no symmetry. It takes only the parameters from the package."""

import functools
import itertools
import math

import numpy as np
import scipy.linalg


class BruteForce:
    """At most `cutoff` phonons in real modes orthogonal to the uniform one, which is solved by hand."""

    def __init__(self, model, cutoff, flux=0.0):
        self.model, self.volume = model, model.sites**model.dimensions
        self.places = list(itertools.product(range(model.sites), repeat=model.dimensions))
        self.modes = scipy.linalg.null_space(np.ones((1, self.volume)))
        combinations = itertools.combinations_with_replacement(range(self.volume), cutoff)
        states = [tuple(chosen.count(mode) for mode in range(self.volume - 1)) for chosen in combinations]
        index = {state: number for number, state in enumerate(states)}
        self.phonons = np.array([sum(state) for state in states])
        self.displacements = np.zeros((self.volume - 1, len(states), len(states)))
        for state, mode in itertools.product(states, range(self.volume - 1)):
            if state[mode]:
                lower = index[tuple(count - (m == mode) for m, count in enumerate(state))]
                self.displacements[mode, lower, index[state]] = self.displacements[mode, index[state], lower] = (
                    state[mode] ** 0.5
                )
        self.forward = np.zeros((model.dimensions, self.volume, self.volume))  # of Σ c†_{j+1} c_j
        for (site, place), axis in itertools.product(enumerate(self.places), range(model.dimensions)):
            goal = self.places.index(tuple((x + (a == axis)) % model.sites for a, x in enumerate(place)))
            self.forward[axis, goal, site] = -1 if model.antiperiodic and place[axis] == model.sites - 1 else 1
        hops = self.forward.sum(axis=0) * (np.exp(1j * flux) if flux else 1)
        self.kinetic = -model.hopping * (hops + hops.conj().T)
        self.current = 1j * model.hopping * (self.forward[0] - self.forward[0].T)
        self.levels = functools.cache(self._levels)

    def on_spin(self, operator, filling, spin):
        """An operator of one spin on both, up to a sign that no result depends on."""
        other = np.eye(math.comb(self.volume, filling[1 - spin]))
        return np.kron(other, operator) if spin else np.kron(operator, other)

    def creators(self, electrons, spin=0):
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
            return np.zeros((1, 1))
        up = self.creators(electrons - 1)
        return np.einsum("ij,iab,jcb->ac", matrix, up, up, optimize=True)

    def _levels(self, electrons):
        model, hopping = self.model, self.one_body(self.kinetic, electrons)
        if isinstance(electrons, tuple):
            for site in np.eye(self.volume):
                hopping = hopping + model.hubbard_u * np.kron(*(self.one_body(np.diag(site), n) for n in electrons))
        matrix = np.kron(hopping, np.eye(len(self.phonons))) + np.diag(
            np.tile(model.omega0 * self.phonons, len(hopping))
        )
        for mode, displacement in zip(self.modes.T, self.displacements, strict=True):
            matrix -= model.g * model.omega0 * np.kron(self.one_body(np.diag(mode), electrons), displacement)
        energies, vectors = np.linalg.eigh(matrix)
        return energies - model.polaron_energy * np.sum(electrons) ** 2 / self.volume, vectors

    def elements(self, operator, after, before):
        """Of an electron operator, between the levels of two electron numbers."""
        left, right = self.levels(after)[1], self.levels(before)[1]
        return left.conj().T @ (operator @ right.reshape(operator.shape[1], -1)).reshape(len(left), -1)

    def plane_wave_creator(self, k, electrons, spin=0):
        phases = np.exp(1j * np.array(self.places) @ np.atleast_1d(k)) / np.sqrt(self.volume)
        after = tuple(np.add(electrons, np.eye(2, dtype=int)[spin])) if isinstance(electrons, tuple) else electrons + 1
        return self.elements(np.tensordot(phases, self.creators(electrons, spin), 1), after, electrons)

    def thermal(self, beta, mu, tau=(), numbers=None):
        """Grand-canonical averages, or static ones over the given electron numbers."""
        model, volume, tau = self.model, self.volume, np.asarray(tau)[:, None]
        energies = {n: self.levels(n)[0] - mu * n for n in numbers or range(volume + 1)}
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

        result = {
            "density": average(lambda n: site(0, n)),
            "kinetic_energy": average(lambda n: self.one_body(self.kinetic, n)) / volume,
            "density_correlation": np.array([average(lambda n, d=d: site(0, n) @ site(d, n)) for d in range(volume)]),
        }
        if len(tau):
            half = beta * model.omega0 / 2
            uniform = np.exp(
                -(model.g**2) / volume * (np.cosh(half) - np.cosh(half - model.omega0 * tau[:, 0])) / np.sinh(half)
            )
            green = [
                sum(correlator(self.plane_wave_creator(k, n), n + 1, n) for n in range(volume)) for k in model.momenta()
            ]
            currents = [correlator(self.elements(self.one_body(self.current, n), n, n), n, n) for n in energies]
            result |= {"green": uniform * np.array(green), "current_correlation": sum(currents) / volume}
        return result
