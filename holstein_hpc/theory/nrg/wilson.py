"""From the hybridisation function to Wilson's chain."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...runtime.records import Array

_NEARBY = 64  # shifts over which a level's energy is averaged
_SAMPLES = 128  # of each logarithmic interval, for the mean of the weight over it
_FAR = 1.55  # times the coupling of all lower levels, from which on a level is a satellite
_FAINT = 0.1  # of the last hopping: a satellite with a weaker one is left out


@dataclass(frozen=True)
class Bath:
    """The weights of −Im Δ/π around the frequencies of a grid that is symmetric about 0."""

    omega: Array
    weights: Array

    def sides(self) -> list[tuple[Array, Array]]:
        """Return for ω > 0 and for ω < 0 some |ω| from 0 on, and the weight between 0 and each of them."""
        zero, found = len(self.omega) // 2, []
        edges = np.append(0, (self.omega[zero:-1] + self.omega[zero + 1 :]) / 2)
        for sign in (1, -1):
            outwards = self.weights[zero::sign][:-1].copy()
            outwards[0] /= 2
            found.append((edges, np.append(0, np.cumsum(outwards))))
        return found


class BathSite(NamedTuple):
    """A site is joined by its `hopping` to the last one before it that is no satellite, or else to the impurity."""

    energy: float
    hopping: float
    is_satellite: bool


class Discretisation(NamedTuple):
    """The ends of the intervals are ε = DΛ^{−x}, for x = shift + a whole number, and the top one has no upper end."""

    ratio: float  # Λ
    shift: float
    share: float  # of all shifts from 0 to 1, for which this one stands


def _levels(edges: Array, below: Array, discretisation: Discretisation, lowest: float) -> tuple[Array, Array]:
    """Return the |energies| and weights of one side of the bath, from the weight `below` each of some |ω|."""
    ratio, shift, share = discretisation
    top = (edges[1:] + edges[:-1]) @ np.diff(below) / below[-1]  # D, which is the edge of a flat band
    x = shift - 1 + np.arange(max(math.ceil(math.log(top / lowest, ratio)), 0) + 2)
    fine = np.arange(-_SAMPLES, round(x[-1] + 3) * _SAMPLES) / _SAMPLES

    def weight_below(x: Array) -> Array:
        return np.where(x <= 0, below[-1], np.interp(top * ratio**-x, edges, below))

    integral = np.append(np.cumsum(weight_below(fine + 0.5 / _SAMPLES)[::-1])[::-1], 0) / _SAMPLES
    # A level beside a gap jumps across it as the shift changes. Its geometric mean over the share moves smoothly.
    nearby = x[:, None] + share * ((np.arange(_NEARBY) + 0.5) / _NEARBY - 0.5)
    upper, lower = (
        np.interp(ends, np.append(fine, fine[-1] + 1 / _SAMPLES), integral) for ends in (nearby, nearby + 1)
    )
    return np.exp(np.log(np.interp(upper - lower, below, edges)).mean(axis=1)), -np.diff(weight_below(x), append=0)


def star(bath: Bath, discretisation: Discretisation, lowest: float) -> tuple[Array, Array]:
    """Return the energies and weights of a bath with one level in each interval, down to the energy `lowest`.

    Let C(ε) be the weight between 0 and ε. The level of an interval lies where C is the mean of C(ε(x)) over the
    interval, so that the mean over all shifts is the bath itself. That is the scheme of Žitko and Pruschke,
    Phys. Rev. B 79, 085106 (2009).
    """
    (above, of_above), (below, of_below) = (_levels(*side, discretisation, lowest) for side in bath.sides())
    return np.append(above, -below), np.append(of_above, of_below)


def _beyond(energies: Array, couplings: Array) -> tuple[Array, Array]:
    """Take the orbital with these amplitudes out of a star, and return the star around that orbital."""
    mirror = couplings / np.linalg.norm(couplings)
    mirror[0] += math.copysign(1, mirror[0])
    householder = np.eye(len(energies)) - np.outer(mirror, mirror) / abs(mirror[0])
    hamiltonian = householder * energies @ householder
    rest, vectors = np.linalg.eigh(hamiltonian[1:, 1:])
    return rest, hamiltonian[0, 1:] @ vectors


def chain(bath: Bath, discretisation: Discretisation, lowest: float) -> list[BathSite]:
    """Turn the discretised bath into Wilson's chain by Lanczos's recursion, down to hoppings of `lowest`.

    A level that lies far above the coupling of all lower ones is taken out first, as a satellite of the last site.
    Left in the chain, it would turn up later as a huge hopping, which no truncation could follow. That is so for the
    levels beyond a gap, and for the faint sidebands of a dilute band.
    """
    energies, weights = star(bath, discretisation, lowest / discretisation.ratio)
    couplings, sites = np.sqrt(weights), []
    while (hopping := float(np.linalg.norm(couplings))) > lowest:
        # Of two mirrored levels, the first gets a smaller error. So they take turns, as the shift changes.
        top = int(np.argmax(np.abs(energies) + 0.03 * np.sign(discretisation.shift - 0.5) * energies))
        if abs(energies[top]) > _FAR * hopping:
            if abs(couplings[top]) > _FAINT * lowest:
                sites.append(BathSite(energies[top], abs(couplings[top]), True))
            energies, couplings = np.delete(energies, top), np.delete(couplings, top)
        else:
            sites.append(BathSite(energies @ couplings**2 / hopping**2, hopping, False))
            energies, couplings = _beyond(energies, couplings)
    return sites
