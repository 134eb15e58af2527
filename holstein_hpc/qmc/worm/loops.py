"""Cluster flips with spin. The worm alone would take long to turn a domain of order, or the spin of a Mott state.

At every event a site passes between holding one electron and being empty or full, and a hop joins two stretches of each
kind. Each kind thus forms closed loops.

- A loop of single electrons can flip its spins at no cost.
- On the other loops ρ = n − 1 = ±1 is an Ising variable, with a field μ − U/2 + 2E_p and the ferromagnetic coupling
  g²ω0² K(τ − τ') within a site. They flip in the clusters of Swendsen and Wang, unless there is a V.

A flip keeps the size of the weight, but not its sign, which is found afresh.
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
def _numbered(lines: Lines, rules: Rules) -> tuple[Indices, Indices]:
    """Where each site's events start among all, and where the other end of each hop stands on its own site."""
    starts = np.zeros(len(lines.counts) + 1, np.int64)
    for site in range(len(lines.counts)):
        starts[site + 1] = starts[site] + max(lines.counts[site], 1)  # a site with no event gets one place
    partners = np.empty(starts[-1], np.int64)
    for site in range(len(lines.counts)):
        for event in range(lines.counts[site]):
            other = rules.neighbours[site, lines.labels[site, event, LINK]]
            partners[starts[site] + event] = position(lines, other, lines.numbers[site, event, TIME])
    return starts, partners


@helper
def _loops(lines: Lines, rules: Rules, starts: Indices, partners: Indices, chosen: NDArray[np.bool_]) -> Indices:
    """A forest over the events, with one tree for each loop of the `chosen` stretches."""
    parents = np.arange(starts[-1])
    for site in range(len(lines.counts)):
        for event in range(lines.counts[site]):
            node, other = starts[site] + event, rules.neighbours[site, lines.labels[site, event, LINK]]
            _join(parents, node, starts[other] + partners[node])
            if chosen[node]:
                _join(parents, node, starts[site] + (event + 1) % lines.counts[site])
    return parents


@helper
def _sign(lines: Lines, rules: Rules, starts: Indices, partners: Indices) -> int:
    """That of the hoppings, times the parity of the permutation that the lines of each spin make from 0 to β."""
    sign = 1
    for spin in range(lines.filled.shape[1]):
        seen = np.zeros(len(lines.counts), np.bool_)
        for first in range(len(seen)):
            if seen[first] or not occupation(lines, first, spin, 0):
                continue
            site, event = first, 0
            while True:
                if event == lines.counts[site]:  # the line has reached β, and goes on from 0
                    seen[site], event = True, 0
                    if site == first:
                        break
                    sign = -sign
                elif lines.labels[site, event, SPIN] != spin:
                    event += 1
                else:
                    link = lines.labels[site, event, LINK]
                    sign = sign if rules.hoppings[site, link] > 0 else -sign
                    site, event = rules.neighbours[site, link], partners[starts[site] + event] + 1
    return sign


@inlined
def _bind_by_phonons(
    times: Array, beta: float, branch: Array, worm: Any, charges: Indices, lengths: Array, parents: Indices, start: int
) -> None:
    """Join a site's stretches of equal ρ with probability 1 − e^{−2J}. Each way round the circle has its own J."""
    count, omega0 = len(times), branch[0]
    for early in range(count):
        if charges[start + early] == 0:
            continue
        strength = -branch[1] * branch[3] * math.expm1(-omega0 * lengths[start + early])
        for step in range(2, count, 2):
            late = (early + step) % count
            gap = omega0 * wrapped(times[late] - times[(early + 1) % count], beta)
            if gap > FORGOTTEN:
                break
            one, other = _root(parents, start + early), _root(parents, start + late)
            if one != other and charges[start + early] == charges[start + late]:
                coupling = -strength * math.expm1(-omega0 * lengths[start + late]) * math.exp(-gap)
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
def _flip_kind(
    lines: Lines, c: Couplings, rules: Rules, worm: Any, starts: Indices, partners: Indices, of_charge: bool
) -> None:
    sites, (charges, lengths) = len(lines.counts), _stretches(lines, c.beta, starts)
    parents = _loops(lines, rules, starts, partners, (charges != 0) == of_charge)
    gains = np.zeros(len(parents))  # the part of log(weight) that a flip of each cluster reverses
    for site in range(sites if of_charge else 0):
        times = lines.numbers[site, : lines.counts[site], TIME]
        for number in range(len(c.branches)):
            _bind_by_phonons(times, c.beta, c.branches[number], worm, charges, lengths, parents, starts[site])
    for site in range(sites if of_charge else 0):
        for node in range(starts[site], starts[site + 1]):
            gains[_root(parents, node)] += (c.levels[site] - c.repulsion / 2) * charges[node] * lengths[node]
    flipped = np.zeros(len(parents), np.bool_)
    for node in range(len(parents)):
        flipped[node] = parents[node] == node and 2 * random(worm) < 1 - math.tanh(gains[node])
    for node in range(len(parents)):
        flipped[node] = flipped[_root(parents, node)]
    for site in range(sites):
        _flip_site(lines, site, flipped[starts[site] :], of_charge)


@helper
def flip_loops(lines: Lines, c: Couplings, rules: Rules, worm: Any) -> None:
    """A heat bath for the loops of each kind in turn. The worm must be closed."""
    starts, partners = _numbered(lines, rules)
    for of_charge in (False, True):
        if not (of_charge and c.partners.shape[1]):
            _flip_kind(lines, c, rules, worm, starts, partners, of_charge)
    worm.sign = _sign(lines, rules, starts, partners)


@helper
def renew_sign(lines: Lines, rules: Rules, worm: Any) -> None:
    worm.sign = _sign(lines, rules, *_numbered(lines, rules))
