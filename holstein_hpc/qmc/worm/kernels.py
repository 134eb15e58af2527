"""The compiled entry points of the worm: tuning it, running it, and measuring closed lines."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...runtime.compiled import helper, inlined
from ...runtime.records import Array
from .lines import LINK, SIGMA, SPIN, TIME, Couplings, Lines, neighbour_energy, occupation, pair_sums, wrapped
from .loops import flip_loops, renew_sign
from .mirror import mirror_stretches
from .moves import MEASURE_EVERY, Rules, knot, measure_green, move_worm, open_worm

SIGN, ACCEPTANCE, HOPS, DOUBLE, RETARDED, NEIGHBOURS = range(6)  # the single numbers of a snapshot
_GAIN, _GAIN_DELAY = 4.0, 400  # log η changes by gain/(moves + delay): any depth is reached, and the noise dies away
_PATIENCE, _LONG_EXCURSION = 1000, 3_000_000  # moves for each closed step, and besides, before a sample is overdue


class Snapshots(NamedTuple):
    """Of the closed lines at the end of each sample."""

    numbers: Array  # [sample, SIGN…]
    integrals: Array  # [sample, site] ∫ n dτ
    occupations: NDArray[np.int8]  # [sample, spin, time, site] at evenly spaced times
    currents: Array  # [sample, time] how far the hops lead along x; may have no times


@inlined
def _retarded_energy(lines: Lines, beta: float, branch: Array, site: int) -> float:
    """−∂/∂β of a branch's term of log(weight), with every τ/β fixed."""
    omega0, g_squared, decay, norm = branch[0], branch[1], branch[2], branch[3]
    pairs, moments = pair_sums(lines, beta, branch, site)
    return -g_squared * omega0 * norm * (moments / beta + pairs * decay * norm)


@helper
def _take_snapshot(lines: Lines, c: Couplings, rules: Rules, shots: Snapshots, sample: int) -> None:
    spins, times = shots.occupations.shape[1:3]
    for site in range(len(lines.counts)):
        up, down = occupation(lines, site, 0, 0), occupation(lines, site, 1, 0) if spins == 2 else 0
        previous, point, count = 0.0, 0, lines.counts[site]
        for event in range(count + 1):
            time = lines.numbers[site, event, TIME] if event < count else c.beta
            shots.integrals[sample, site] += (up + down) * (time - previous)
            shots.numbers[sample, DOUBLE] += up * down * (time - previous)
            if c.partners.shape[1] and up + down:  # of no spin in particular, so that n² is taken as it is
                felt = neighbour_energy(lines, c, site, -1, previous, time - previous)
                shots.numbers[sample, NEIGHBOURS] += (up + down) * felt / 2
            while point < times and point * c.beta < time * times:
                shots.occupations[sample, spins - 1, point, site] = down
                shots.occupations[sample, 0, point, site] = up
                point += 1
            if event == count:
                break
            sigma, spin, link = (
                lines.labels[site, event, SIGMA],
                lines.labels[site, event, SPIN],
                lines.labels[site, event, LINK],
            )
            up, down, previous = up + sigma * (1 - spin), down + sigma * spin, time
            if shots.currents.shape[1] and sigma < 0:
                shots.currents[sample, int(time / c.beta * shots.currents.shape[1])] += rules.along_x[link]
        shots.numbers[sample, HOPS] += count / 2
        for number in range(len(c.branches)):
            shots.numbers[sample, RETARDED] += _retarded_energy(lines, c.beta, c.branches[number], site)


@inlined
def _tune(lines: Lines, c: Couplings, logs: Array, shares: Array, worm: Any) -> None:
    """Lower η where the worm is, until it spends the `shares` of its time at each knot, and closed."""
    gain = _GAIN / (worm.moves + _GAIN_DELAY)
    if not worm.open:
        logs[-1] -= gain / shares[-1]
        return
    place = knot(len(logs) - 1, c.beta, wrapped(lines.numbers[worm.site, worm.event, TIME] - worm.tail_time, c.beta))
    below = int(place)
    logs[below] -= gain * (below + 1 - place) / shares[below]
    logs[below + 1] -= gain * (place - below) / shares[below + 1]


@inlined
def _walk(
    lines: Lines, c: Couplings, rules: Rules, logs: Array, worm: Any, shares: Array, green: Array, goal: int
) -> bool:
    """Run until `goal` steps have ended closed; or with no `green`, tune until `goal` moves are done.

    Returns False early if a site is about to run out of room.
    """
    room, tuning = lines.numbers.shape[1] - 3, len(green) == 0
    overdue = worm.moves + _PATIENCE * goal + _LONG_EXCURSION
    while (worm.moves if tuning else worm.closed_steps) < goal:
        if worm.open:
            move_worm(lines, c, rules, logs, worm)
        else:
            open_worm(lines, c, rules, logs, worm)
        worm.moves += 1
        if tuning or worm.moves > overdue:  # after too brief a warm-up, η can keep the worm from ever closing
            _tune(lines, c, logs, shares, worm)
        if not (tuning or worm.open):
            worm.closed_steps += 1
        elif len(green) and worm.moves % MEASURE_EVERY == 0:
            measure_green(lines, c, rules, logs, worm, green)
        if lines.counts[worm.site] > room:
            return False
    return True


def advance(
    line_fields: tuple, couplings: tuple, rule_fields: tuple, logs: Array, worms: Any, shares: Array, green: Array,
    shot_fields: tuple, first: int, goal: int,
) -> int:  # fmt: skip
    """Take the snapshots from `first` on, or one step of tuning. Returns how many are done.

    The records arrive as plain tuples, whose types Numba finds ten times faster.
    """
    lines, c, rules, shots = Lines(*line_fields), Couplings(*couplings), Rules(*rule_fields), Snapshots(*shot_fields)
    worm = worms[0]
    for sample in range(first, len(shots.numbers)):
        if not _walk(lines, c, rules, logs, worm, shares, green, goal):
            return sample
        if len(green):
            shots.numbers[sample, SIGN], shots.numbers[sample, ACCEPTANCE] = worm.sign, worm.accepted / worm.moves
            worm.closed_steps = 0
            _take_snapshot(lines, c, rules, shots, sample)
        if not worm.open and lines.filled.shape[1] == 2:
            flip_loops(lines, c, rules, worm)
        elif not worm.open and rules.mirror_tries and mirror_stretches(lines, c, rules, worm):
            renew_sign(lines, rules, worm)
    return len(shots.numbers)
