"""Sizes of the bases in closed form, for any size of problem."""

import math

from ...model import Holstein

Filling = tuple[int, ...]  # the number of electrons of each spin; one number without spin

_LARGEST_CHUNK = 28  # reals that the kernel can hold in registers


def _divisors(number: int) -> list[int]:
    return [divisor for divisor in range(1, number + 1) if number % divisor == 0]


def _ramanujan_sum(order: int, index: int) -> int:
    """Σ e^{2πi·a·index/order} over the a that are coprime to `order`."""
    coprime = (a for a in range(1, order + 1) if math.gcd(a, order) == 1)
    return round(sum(math.cos(2 * math.pi * a * index / order) for a in coprime))


def configurations(modes: int, max_phonons: int) -> int:
    """The number of ways to put at most `max_phonons` phonons into `modes` modes."""
    return math.comb(max_phonons + modes, modes) if max_phonons >= 0 else 0


def sector_dimension(model: Holstein, filling: Filling, max_phonons: int, momentum: int) -> int:
    """The number of physical states, from the characters of the translations of each order."""
    sites = model.sites
    index = momentum - (sum(filling) // 2 if model.antiperiodic else 0)
    traces = (
        math.prod((-1) ** (n + n // order) * math.comb(sites // order, n // order) for n in filling)
        * configurations(sites // order - 1, max_phonons // order)
        * _ramanujan_sum(order, index)
        for order in _divisors(math.gcd(sites, *filling, max_phonons))
    )
    return int(sum(traces)) // sites


def necklaces(sites: int, filling: Filling) -> int:
    """The number of occupation patterns up to translation (Burnside's lemma)."""
    orders = _divisors(math.gcd(sites, *filling))
    return (
        sum(_ramanujan_sum(d, 0) * math.prod(math.comb(sites // d, n // d) for n in filling) for d in orders) // sites
    )


def row_layout(sites: int, filling: Filling) -> tuple[int, int]:
    """The reals in a row of a vector, and the length of the equal chunks in which the kernel takes them."""
    patterns = necklaces(sites, filling)
    if patterns <= _LARGEST_CHUNK:
        return patterns, patterns
    chunk = min((24, 20, 16), key=lambda length: -patterns % length)
    return patterns + -patterns % chunk, chunk


def opposite_sector(model: Holstein, filling: Filling, momentum: int) -> int:
    """The index of the sector with momentum −K."""
    return (-momentum - (model.antiperiodic and sum(filling) % 2)) % model.sites


def sector_after(model: Holstein, filling: Filling, momentum: int, k: int, change: int) -> int:
    """The sector reached by adding (change = 1) or removing (−1) an electron with momentum index k."""
    # The number of half steps π/N in K is what adds up.
    halves = 2 * momentum + (model.antiperiodic and sum(filling) % 2) + change * (2 * k + model.antiperiodic)
    return halves // 2 % model.sites


def free_sector(model: Holstein, filling: Filling) -> int:
    """A sector that holds a ground state of free electrons."""
    halves = sorted((2 * j + model.antiperiodic for j in range(model.sites)), key=lambda h: min(h, 2 * model.sites - h))
    return sum(sum(halves[:n]) for n in filling) // 2 % model.sites


def changed(filling: Filling, spin: int, change: int) -> Filling:
    return tuple(n + change * (s == spin) for s, n in enumerate(filling))


def distinct_spins(filling: Filling) -> range:
    """With equal numbers, flipping all spins is a symmetry, and one spin stands for both."""
    return range(len(set(filling)))


def has_uniform_density(model: Holstein, filling: Filling) -> bool:
    """Whether each spin is empty or full, so that no phonon with q ≠ 0 couples."""
    return all(n in (0, model.sites) for n in filling)


def described(filling: Filling) -> str:
    return (
        "".join(f"{n}{arrow}" for n, arrow in zip(filling, "↑↓", strict=True)) if len(filling) > 1 else str(filling[0])
    )
