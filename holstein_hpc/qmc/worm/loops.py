"""Cluster flips on a ring with spin. The worm alone would take long to turn a domain of spin or charge order.

At every event a site passes between holding one electron and being empty or full, and a hop joins two stretches of each
kind. Each kind thus forms closed loops.

- A loop of single electrons can flip its spins at no cost.
- On the other loops ρ = n − 1 = ±1 is an Ising variable, with a field μ − U/2 + 2E_p and the ferromagnetic coupling
  g²ω0² K(τ − τ') within a site. They flip in the clusters of Swendsen and Wang.

The sign can only change if a loop, or the lines of one spin, wind around the ring an odd number of times. We then leave
the loops alone.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...runtime.compiled import helper, inlined
from ...runtime.records import Array
from .lines import (
    FALLING,
    FORGOTTEN,
    LINK,
    RISING,
    SIGMA,
    SPIN,
    TIME,
    Couplings,
    Lines,
    add_up,
    occupation,
    position,
    wrapped,
)  # fmt: skip
from .moves import Rules, random

Indices = NDArray[np.int64]
_DOWNWARDS = 1  # the direction in which site 0 has the bond that closes the ring


@inlined
def _root(parents: Indices, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@inlined
def _join(parents: Indices, one: int, other: int) -> None:
    parents[_root(parents, one)] = _root(parents, other)


@helper
def _stretches(lines: Lines, beta: float, starts: Indices) -> tuple[Indices, Array]:
    """ρ and the length of the stretch that follows each event."""
    charges, lengths = np.empty(starts[-1], np.int64), np.empty(starts[-1])
    for site in range(len(lines.counts)):
        count, charge = lines.counts[site], occupation(lines, site, 0, 0) + occupation(lines, site, 1, 0) - 1
        charges[starts[site]], lengths[starts[site]] = charge, beta
        for event in range(count):
            charge += lines.labels[site, event, SIGMA]
            length = lines.numbers[site, (event + 1) % count, TIME] - lines.numbers[site, event, TIME]
            charges[starts[site] + event], lengths[starts[site] + event] = charge, wrapped(length, beta)
    return charges, lengths


@helper
def _loops(lines: Lines, rules: Rules, starts: Indices, charges: Indices, of_charge: bool) -> Indices:
    """A forest over the events, with one tree for each loop."""
    parents = np.arange(starts[-1])
    for site in range(len(lines.counts)):
        for event in range(lines.counts[site]):
            node, other = starts[site] + event, rules.neighbours[site, lines.labels[site, event, LINK]]
            _join(parents, node, starts[other] + position(lines, other, lines.numbers[site, event, TIME]))
            if (charges[node] != 0) == of_charge:
                _join(parents, node, starts[site] + (event + 1) % lines.counts[site])
    return parents


@helper
def _anything_winds(lines: Lines, parents: Indices) -> bool:
    by_loop, by_spin = np.zeros(len(parents), np.int8), np.zeros(2, np.int8)
    odd = 0
    for event in range(lines.counts[0]):
        if lines.labels[0, event, LINK] == _DOWNWARDS:
            odd += 1 - 2 * by_loop[_root(parents, event)]
            by_loop[_root(parents, event)] ^= 1
            by_spin[lines.labels[0, event, SPIN]] ^= 1
    return odd + by_spin[0] + by_spin[1] > 0


@inlined
def _bind_by_phonons(
    times: Array, c: Couplings, worm: Any, charges: Indices, lengths: Array, parents: Indices, start: int
) -> None:
    """Join a site's stretches of equal ρ with probability 1 − e^{−2J}. Each way round the circle has its own J."""
    count = len(times)
    for early in range(count):
        if charges[start + early] == 0:
            continue
        strength = -c.g_squared * c.norm * math.expm1(-c.omega0 * lengths[start + early])
        for step in range(2, count, 2):
            late = (early + step) % count
            gap = c.omega0 * wrapped(times[late] - times[(early + 1) % count], c.beta)
            if gap > FORGOTTEN:
                break
            one, other = _root(parents, start + early), _root(parents, start + late)
            if one != other and charges[start + early] == charges[start + late]:
                coupling = -strength * math.expm1(-c.omega0 * lengths[start + late]) * math.exp(-gap)
                if random(worm) > math.exp(-2 * coupling):
                    parents[one] = other


@inlined
def _flip_site(lines: Lines, site: int, flipped: NDArray[np.bool_], of_charge: bool) -> None:
    """Either flip leaves the other kind of stretch as it is, and hands each of its hops to the other spin."""
    up, down = occupation(lines, site, 0, 0), occupation(lines, site, 1, 0)
    if flipped[0]:
        up, down = (1 - down, 1 - up) if of_charge else (down, up)
    lines.filled[site, 0], lines.filled[site, 1] = up, down
    for event in range(lines.counts[site]):
        lines.labels[site, event, SPIN] ^= flipped[event]
        if flipped[event] and of_charge:
            lines.labels[site, event, SIGMA] *= -1
            lines.numbers[site, event, RISING] *= -1
            lines.numbers[site, event, FALLING] *= -1
    add_up(lines, site)


@helper
def flip_loops(lines: Lines, c: Couplings, rules: Rules, worm: Any, of_charge: bool) -> None:
    """A heat bath for the loops of one kind. The worm must be closed."""
    sites = len(lines.counts)
    starts = np.zeros(sites + 1, np.int64)  # of each site's events among all; a site with none gets one place
    for site in range(sites):
        starts[site + 1] = starts[site] + max(lines.counts[site], 1)
    charges, lengths = _stretches(lines, c.beta, starts)
    parents = _loops(lines, rules, starts, charges, of_charge)
    if _anything_winds(lines, parents):
        return
    gains = np.zeros(len(parents))  # the part of log(weight) that a flip of each cluster reverses
    if of_charge:
        for site in range(sites):
            times = lines.numbers[site, : lines.counts[site], TIME]
            _bind_by_phonons(times, c, worm, charges, lengths, parents, starts[site])
        for node in range(len(parents)):
            gains[_root(parents, node)] += (c.level - c.repulsion / 2) * charges[node] * lengths[node]
    flipped = np.zeros(len(parents), np.bool_)
    for node in range(len(parents)):
        flipped[node] = parents[node] == node and 2 * random(worm) < 1 - math.tanh(gains[node])
    for node in range(len(parents)):
        flipped[node] = flipped[_root(parents, node)]
    for site in range(sites):
        _flip_site(lines, site, flipped[starts[site] :], of_charge)
