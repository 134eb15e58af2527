"""From the hybridisation function to Wilson's chain."""

import math
from dataclasses import dataclass

import numpy as np

from ...runtime.records import Array

_SAMPLES = 32  # of each logarithmic interval, for the mean of the weight over it
_FAR = 1.5  # times the coupling of all lower levels, from which on a level is a satellite


@dataclass(frozen=True)
class Bath:
    """The weights of −Im Δ/π around the frequencies of a grid that is symmetric about 0."""

    omega: Array
    weights: Array

    def sides(self) -> list[tuple[int, Array, Array]]:
        """Return for either sign of ω that sign, some |ω| from 0 on, and the weight between 0 and each of them."""
        zero, found = len(self.omega) // 2, []
        edges = np.append(0, (self.omega[zero:-1] + self.omega[zero + 1 :]) / 2)
        for sign in (1, -1):
            outwards = self.weights[zero::sign][:-1].copy()
            outwards[0] /= 2
            found.append((sign, edges, np.append(0, np.cumsum(outwards))))
        return found


@dataclass(frozen=True)
class Chain:
    """Site n has the energy `energies[n]`, and `hoppings[n]` joins it to the site before.

    The first `satellites` sites are joined to the impurity, and so is the one after them.
    """

    energies: Array
    hoppings: Array
    satellites: int = 0


def star(bath: Bath, ratio: float, shift: float, lowest: float) -> tuple[Array, Array]:
    """Return the energies and weights of a bath with one level in each interval [ε(x + 1), ε(x)], for ε = DΛ^{−x}.

    Let C(ε) be the weight between 0 and ε. The level of an interval lies where C is the mean of C(ε(x′)) over the
    interval, so that the mean over all shifts of x is the bath itself. That is the scheme of Žitko and Pruschke,
    Phys. Rev. B 79, 085106 (2009).
    """
    sides = bath.sides()
    tops = [2 * (edges[1:] + edges[:-1]) / 2 @ np.diff(below) / below[-1] for _, edges, below in sides]
    energies, weights = [], []
    for (sign, edges, below), top in zip(sides, tops, strict=True):
        x = shift - 1 + np.arange(max(math.ceil(math.log(top / lowest, ratio)), 0) + 2)

        def weight_below(x: Array, top: float = top, edges: Array = edges, below: Array = below) -> Array:
            return np.where(x <= 0, below[-1], np.interp(top * ratio**-x, edges, below))

        means = weight_below(x[:, None] + (np.arange(_SAMPLES) + 0.5) / _SAMPLES).mean(axis=1)
        energies.append(sign * np.interp(means, below, edges))
        weights.append(-np.diff(weight_below(x), append=0))
    return np.concatenate(energies), np.concatenate(weights)


def tridiagonalised(energies: Array, weights: Array, lowest: float) -> Chain:
    """Turn a star into a chain by Lanczos's recursion, and end it where the hoppings stay below `lowest`."""
    hoppings, on_site = [math.sqrt(weights.sum())], []
    basis = np.zeros((len(energies), len(energies)))
    vector = np.sqrt(weights)
    for site in range(np.count_nonzero(weights)):
        basis[site] = vector / hoppings[-1]
        vector = energies * basis[site]
        on_site.append(basis[site] @ vector)
        for _ in range(2):  # the hoppings fall exponentially, so one orthogonalisation would leave only rounding
            vector -= basis.T @ (basis @ vector)
        hoppings.append(float(np.linalg.norm(vector)))
        if not hoppings[-1]:
            break
    length = 1 + np.flatnonzero(np.append(np.inf, hoppings[1:-1]) > lowest)[-1]
    return Chain(np.array(on_site[:length]), np.array(hoppings[:length]))


def chain(bath: Bath, ratio: float, shift: float, lowest: float) -> Chain:
    """Return the discretised bath, down to hoppings of `lowest`.

    A level that lies far above the coupling of all lower ones only dresses the impurity, and stays a satellite of it.
    In the chain, the levels beyond a gap would be sites at μ with a huge hopping, which no truncation could follow.
    """
    energies, weights = star(bath, ratio, shift, lowest / ratio)
    # Of two mirrored levels, the first gets a smaller error. So they take turns, as the shift changes.
    order = np.argsort(-np.abs(energies) - 0.03 * np.sign(shift - 0.5) * energies)
    energies, weights = energies[order], weights[order]
    is_far = np.abs(energies) > _FAR * np.sqrt(np.cumsum(weights[::-1])[::-1]) + lowest
    count = min(int(np.argmin(np.append(is_far, False))), len(energies) - 1)
    rest = tridiagonalised(energies[count:], weights[count:], lowest)
    return Chain(np.append(energies[:count], rest.energies), np.append(np.sqrt(weights[:count]), rest.hoppings), count)
