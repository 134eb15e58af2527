"""Random tables [model]. They are drawn in units of the hopping, and know nothing of the package."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..models import bond, term

EXEMPT = dict.fromkeys(["wannier", "hopping_cutoff"], "They read files into a `cell`, which is drawn directly.")
FEATURES = frozenset({
    "twist", "open", "tilt", "phase", "spin", "U", "V", "dispersion", "range", "bond", "peierls", "acoustic", "own",
    "branches", "orbitals", "long range",
})  # fmt: skip
LONG_RANGE = ("froehlich", "forward")
# The dimensions, the orbitals and the nearest bonds of a cell.
NAMED = {
    "chain": (1, 1, 1),
    "square": (2, 1, 2),
    "cubic": (3, 1, 3),
    "triangular": (2, 1, 3),
    "honeycomb": (2, 2, 3),
    "kagome": (2, 3, 6),
}


class Dice:
    """Random plain numbers with few digits, so that a job is easy to read."""

    def __init__(self, *seed):
        self.generator, self._seed, self._asides = np.random.default_rng(seed), seed, itertools.count(1)

    def aside(self):
        """Other dice, whose throws leave those of these as they are."""
        return Dice(*self._seed, next(self._asides))

    def chance(self, probability):
        return bool(self.generator.random() < probability)

    def whole(self, lowest, highest):
        return int(self.generator.integers(lowest, highest + 1))

    def pick(self, choices):
        return choices[self.whole(0, len(choices) - 1)]

    def uniform(self, lowest, highest):
        return short(self.generator.uniform(lowest, highest))

    def logarithmic(self, lowest, highest):
        return short(math.exp(self.generator.uniform(math.log(lowest), math.log(highest))))

    def signed(self, lowest, highest):
        return self.pick([-1, 1]) * self.logarithmic(lowest, highest)


def short(number):
    return float(f"{number:.3g}")


@dataclass
class Draft:
    """A table [model] with `g` for each strength, and what a guess of its cost needs."""

    table: dict
    dimensions: int
    orbitals: int
    nearest: int  # the shortest bonds of a cell
    hopping: float  # their mean size
    cells: int = 1
    translations: int = 1

    @property
    def sites(self):
        return self.cells * self.orbitals

    @property
    def branches(self):
        return [self.table, *self.table.get("phonons", [])]

    @property
    def modes(self):
        """About as many as a basis needs, which leaves out the uniform ones."""
        moving = self.dimensions * (self.sites - 1)
        counts = {"site": self.sites - 1, "bond": self.cells * self.nearest, "peierls": moving, "acoustic": moving}
        counts |= dict.fromkeys(LONG_RANGE, self.sites - 1)
        return sum(counts.get(str(branch.get("coupling", "site")), self.cells) for branch in self.branches)

    @property
    def huang_rhys(self):
        """About the number of phonons around one electron that stands still."""
        total = 0.0
        for branch in self.branches:
            coupling, neighbours = branch.get("coupling", "site"), 2 * self.nearest / self.orbitals
            if coupling == "site":
                weight = 1 + neighbours * sum(share**2 for share in branch.get("coupling_range", []))
            elif coupling in LONG_RANGE:
                weight = 1
            elif isinstance(coupling, str):
                weight = neighbours * (1 if coupling == "bond" else 2)
            else:
                weight = 2 * sum(entry["share"] ** 2 for entry in coupling)
            total += weight * branch["g"] ** 2
        return total


def _lengths(vectors, orbitals, links):
    return np.array([np.linalg.norm((np.add(step, orbitals[b]) - orbitals[a]) @ vectors) for a, b, step in links])


def _links(dimensions, orbitals, reach):
    """Every bond within that many cells, in one of its two directions."""
    steps = itertools.product(range(-reach, reach + 1), repeat=dimensions)
    every = itertools.product(range(orbitals), range(orbitals), steps)
    return [(a, b, step) for a, b, step in every if (a, b, step) > (b, a, tuple(-s for s in step))]


def _places(dice, dimensions, count):
    """Vectors and orbitals whose first shells are clearly apart, since the manual leaves a near miss open."""
    while True:
        vectors = np.eye(dimensions)
        if dice.chance(0.5):
            skew = [[dice.pick([0, 0, -0.3, 0.2, 0.5]) for _ in vectors] for _ in vectors]
            vectors = np.diag([dice.pick([0.8, 1.0, 1.3, 2.0]) for _ in vectors]) + np.tril(skew, -1)
        orbitals = [[0.0] * dimensions]
        while len(orbitals) < count:
            elsewhere = [dice.pick([0.0, 0.3, 0.4, 0.5, 0.7]) for _ in vectors]
            orbitals.append(list(dice.pick(orbitals)) if dice.chance(0.4) else elsewhere)
        shells = np.unique(_lengths(vectors, orbitals, _links(dimensions, count, 2)).round(9))
        shells = shells[shells > 0][:4]
        if shells[0] > 0.2 and (shells[1:] > 1.04 * shells[:-1]).all():
            return vectors, orbitals


def _own_cell(dice, dimensions, features):
    count = dice.pick([1, 2, 2, 2, 3]) if "orbitals" in features else 1
    vectors, orbitals = _places(dice, dimensions, count)
    axes = [tuple(row) for row in np.eye(dimensions, dtype=int).tolist()]
    stride = 2 if dice.chance(0.08) else 1  # with 2, even and odd cells do not mix
    links = [(a, a, tuple(stride * s for s in axis)) for a in range(count) for axis in axes]
    others = [link for link in _links(dimensions, count, 2 if dimensions == 1 else 1) if link not in links]
    if dice.chance(0.3):  # bands that do not mix, and may cross
        others = [link for link in others if link[0] == link[1]]
    elif count > 1:
        links = [link for link in links if dice.chance(0.7)] + [(a + 1, a, (0,) * dimensions) for a in range(count - 1)]
    links += [dice.pick(others) for _ in range(dice.whole(0, 3)) if others]
    links = list(dict.fromkeys(links))
    lengths = _lengths(vectors, orbitals, links)
    if not lengths.any():
        return _own_cell(dice, dimensions, features)
    is_complex = "phase" in features and dice.chance(0.3)
    bonds = []
    for start, end, step in links:
        hopping = dice.pick([1.0, dice.uniform(0.3, 1.2), dice.signed(0.1, 1.2)])
        phase = dice.uniform(-1, 1) if is_complex and dice.chance(0.6) else None
        if dice.chance(0.5):
            start, end, step = end, start, [-s for s in step]
        bonds.append(bond(start, end, list(step), hopping, phase))
    cell = {"vectors": vectors.tolist(), "orbitals": orbitals, "bonds": bonds}
    if dice.chance(0.5):
        cell["energies"] = [dice.uniform(-1.5, 1.5) for _ in orbitals]
    shortest = np.abs([entry["hopping"] for entry in bonds])[np.isclose(lengths, lengths[lengths > 0].min())]
    return Draft({"cell": cell}, dimensions, count, len(shortest), float(shortest.mean()))


def _lattice(dice, dimensions, features):
    if dice.chance(0.5):
        return _own_cell(dice, dimensions, features)
    names = [name for name, (d, size, _) in NAMED.items() if d == dimensions and (size == 1 or "orbitals" in features)]
    name = dice.pick(names)
    is_hypercubic = name in ("chain", "square", "cubic")
    table = {"dimensions": dimensions} if is_hypercubic and dice.chance(0.5) else {"lattice": name}
    table["hopping"] = 0.0 if dice.chance(0.03) else 1.0
    if dice.chance(0.3 if table["hopping"] else 0.7):
        table["next_hopping"] = dice.signed(0.1, 1.0)
    return Draft(table, *NAMED[name], table["hopping"])


def _supercell(dice, draft, features, cells, is_ladder):
    """Adds `sites`, `boundary` and `twist` for about that many cells."""
    table, dimensions, sides = draft.table, draft.dimensions, []
    for left in range(dimensions, 1, -1):
        even = (cells / math.prod(sides)) ** (1 / left)
        sides.append(dice.pick([1, 2, 2]) if is_ladder else dice.whole(max(1, int(even / 1.5)), math.ceil(even)))
    sides = [max(1 + is_ladder, round(cells / math.prod(sides))), *sides]
    if not is_ladder:
        sides = dice.generator.permutation(sides).tolist()
    draft.cells = draft.translations = math.prod(sides)
    table["sites"] = sides[0] if len(set(sides)) == 1 else sides
    twists = [dice.pick([0, 1, dice.uniform(-1, 1) if "twist" in features else 0]) for _ in sides]
    if is_ladder and dimensions > 1:
        table["boundary"] = ["open", dice.pick(["open", "open", "periodic", "antiperiodic"])]
    elif "open" in features and dice.chance(0.8 if is_ladder else 0.35):
        is_open = [side > 1 and (side == max(sides) or dice.chance(0.5)) for side in sides]
        table["boundary"] = ["open" if flag else "periodic" for flag in is_open] if not all(is_open) else "open"
        draft.translations = math.prod(side for side, flag in zip(sides, is_open, strict=True) if not flag)
        if not all(is_open) and dice.chance(0.5):
            table["twist"] = [0 if flag else twist for flag, twist in zip(is_open, twists, strict=True)]
    else:
        if dimensions > 1 and "tilt" in features and dice.chance(0.35):
            rows = np.diag(sides) + np.triu([[dice.whole(-1, 2) for _ in sides] for _ in sides], 1)
            rows[-1] += dice.whole(-1, 1) * rows[0]
            table["sites"] = rows.tolist()
        if dice.chance(0.4):
            table["twist"] = twists if dimensions > 1 else twists[0]
        elif dice.chance(0.3):
            table["boundary"] = dice.pick(["periodic", "antiperiodic"])


def _own_coupling(dice, draft):
    def step():
        return [dice.pick([0, 0, 1, -1]) for _ in range(draft.dimensions)]

    def orbital():
        return dice.whole(0, draft.orbitals - 1)

    if draft.orbitals > 1 and dice.chance(0.4):  # the two modes of Jahn and Teller
        return dice.pick([[term(0, 0, 1.0), term(1, 1, -1.0)], [term(0, 1, 1.0)]])
    terms = []
    for _ in range(dice.whole(1, 3)):
        start, share = orbital(), dice.signed(0.3, 1.0)
        on_bond = term(start, orbital(), share, cell=step(), at=step())
        terms.append(on_bond if dice.chance(0.5) else term(start, start, share, at=step()))
    return terms


def _branch(dice, draft, features, frequencies):
    branch = {"omega0": dice.logarithmic(*frequencies)}
    special = [name for name in ("bond", "peierls", "acoustic", "own") if name in features]
    if special and dice.chance(0.45):
        name = dice.pick(special + ["own"] * ("own" in features))
        return branch | {"coupling": _own_coupling(dice, draft) if name == "own" else name, "g": dice.uniform(0.1, 0.8)}
    if "range" in features and dice.chance(0.25):
        branch["coupling_range"] = [dice.signed(0.1, 0.6) for _ in range(dice.whole(1, 2))]
    if "dispersion" in features and dice.chance(0.25):
        branch["phonon_hopping"] = short(dice.signed(0.05, 0.3) * branch["omega0"] / draft.dimensions / draft.orbitals)
    polaron_energy = 0.0 if dice.chance(0.02) else dice.pick([dice.logarithmic(0.05, 1), dice.uniform(0.5, 4)])
    return branch | {"g": short(math.sqrt(polaron_energy / branch["omega0"]))}


def _give_in_q(dice, draft):
    """Turns some of the local branches into those of long range."""
    for branch in draft.branches:
        if {"coupling", "coupling_range", "phonon_hopping"} & branch.keys() or dice.chance(0.7):
            continue
        if draft.dimensions == 1 or dice.chance(0.3):
            branch |= {"coupling": "forward", "coupling_length": dice.logarithmic(0.05, 0.8)}
        else:
            branch["coupling"] = "froehlich"
            if dice.chance(0.4):
                branch["permittivities"] = [dice.uniform(2, 6), dice.uniform(8, 40)]


def has_plain_band(table):
    """Whether the band is that of a named lattice with t alone, and so is lowest at Γ."""
    return bool(table.get("hopping")) and "next_hopping" not in table


def draw_model(dice, features=FEATURES, sites=None, frequencies=(0.1, 5.0), is_ladder=False):
    """A `Draft` with those features at most, and about that many sites. Without `sites` its lattice is infinite."""
    draft = _lattice(dice, dice.pick([1, 1, 1, 2] if is_ladder else [1, 1, 1, 2, 2, 3]), features)
    table = draft.table
    if sites:
        _supercell(dice, draft, features, max(1, round(sites / draft.orbitals)), is_ladder)
    table |= _branch(dice, draft, features, frequencies)
    if "branches" in features and dice.chance(0.25):
        table["phonons"] = [_branch(dice, draft, features, frequencies) for _ in range(dice.pick([1, 1, 1, 2]))]
    if "long range" in features and "open" not in str(table.get("boundary")):
        _give_in_q(dice.aside(), draft)
    if "spin" in features and dice.chance(0.45):
        table["spinful"] = True
        if "U" in features and dice.chance(0.7):
            table["hubbard_u"] = dice.signed(0.5, 8)
    if "V" in features and dice.chance(0.3):
        table["hubbard_v"] = dice.pick([dice.signed(0.2, 3), [dice.signed(0.2, 3), dice.signed(0.1, 1)]])
    return draft


def restate_strengths(dice, draft):
    """Gives the strength of each branch on the sites in any of the ways that it takes. An α gives roughly the same."""
    for branch in draft.branches:
        coupling = branch.get("coupling", "site")
        if coupling == "froehlich" and has_plain_band(draft.table) and dice.chance(0.8):
            branch["alpha"] = short(branch.pop("g") ** 2 * math.sqrt(branch["omega0"]) / 3)
        elif coupling in ("site", *LONG_RANGE) and (way := dice.pick(["g", "lambda", "polaron_energy"])) != "g":
            energy, half_width = (
                branch.pop("g") ** 2 * branch["omega0"],
                2 * draft.nearest / draft.orbitals * draft.hopping,
            )
            if way == "lambda" and half_width:
                branch["lambda"] = short(energy / half_width)
            else:
                branch["polaron_energy"] = short(energy)
