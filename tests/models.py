"""Small models that between them have every kind of lattice and of term."""

from holstein_hpc import Holstein


def bond(start, end, cell, hopping, phase=None):
    return {"from": start, "to": end, "cell": cell, "hopping": hopping} | ({"phase": phase} if phase else {})


def term(start, end, share, **where):
    """Return one term of a custom coupling."""
    return {"from": start, "to": end, "share": share, **where}


def cell_of(vectors, orbitals, *bonds, **more):
    """Each bond is (from, to, cell, hopping), and may have a phase."""
    return {"vectors": vectors, "orbitals": orbitals, "bonds": [bond(*row) for row in bonds], **more}


# It has no inversion, and its orbitals differ in their energies and in their numbers of neighbours.
LOPSIDED = {
    "vectors": [[1.0]],
    "orbitals": [[0.0], [0.4]],
    "energies": [0.3, -0.2],
    "bonds": [bond(0, 1, [0], 1.0), bond(1, 0, [1], 0.7), bond(0, 0, [1], -0.2)],
}
SSH_BRANCHES = [{"omega0": 1.3, "g": 0.3, "coupling": "bond"}, {"omega0": 0.9, "g": 0.2, "coupling": "peierls"}]
KEYS = {
    "twisted chain": {"sites": 4, "next_hopping": -0.3, "twist": 0.3},
    "ladder": {"lattice": "square", "sites": [3, 2], "twist": [1, 0], "next_hopping": 0.2},
    "tilted square": {"lattice": "square", "sites": [[2, 1], [-1, 2]], "twist": [0.2, 1]},
    "triangular": {"lattice": "triangular", "sites": 2},
    "cubic": {"lattice": "cubic", "sites": [2, 2, 1], "twist": [0, 1, 0.4]},
    "honeycomb": {"lattice": "honeycomb", "sites": [[2, -1], [1, 1]]},
    "kagome": {"lattice": "kagome", "sites": [2, 1], "twist": [0, 1]},
    "lopsided": {"cell": LOPSIDED, "sites": 3, "twist": 0.2},
    "dispersion and range": {"sites": 5, "phonon_hopping": 0.2, "coupling_range": [0.3, -0.1]},
    "honeycomb with dispersion": {"lattice": "honeycomb", "sites": [2, 1], "phonon_hopping": -0.1},
    "two local branches": {"sites": 3, "phonons": [{"omega0": 1.9, "g": 0.4}]},
    "bond": {"sites": 4, "coupling": "bond", "boundary": "antiperiodic"},
    "peierls": {"sites": 5, "coupling": "peierls", "twist": 0.15},
    "bond on a ladder": {"lattice": "square", "sites": [2, 2], "coupling": "bond"},
    "peierls on the honeycomb": {"lattice": "honeycomb", "sites": [2, 1], "coupling": "peierls", "twist": [0, 0.3]},
    "all at once": {
        "cell": LOPSIDED,
        "sites": 2,
        "phonon_hopping": 0.1,
        "coupling_range": [0.3],
        "phonons": SSH_BRANCHES,
    },
}

LINE = [[1.0]]
FLUX_LADDER = cell_of(
    LINE, [[0.0], [0.4]], (0, 0, [1], 1.0, 0.2), (1, 1, [1], 0.8, -0.3), (0, 1, [0], 0.7), energies=[0, 0.3]
)
CHIRAL_CHAIN = cell_of(LINE, [[0.0]], (0, 0, [1], 1.0), (0, 0, [2], 0.4, 0.35))
ONE_ATOM = cell_of(LINE, [[0.0], [0.0]], (0, 0, [1], 1.0), (1, 1, [1], 0.5), (0, 1, [1], 0.4), (1, 0, [1], 0.4))
BREATHING = [term(0, 0, 1.0), term(0, 0, -1.0, at=[1])]
JAHN_TELLER = {
    "cell": ONE_ATOM,
    "coupling": [term(0, 0, 1.0), term(1, 1, -1.0)],
    "phonons": [{"omega0": 1.5, "g": 0.3, "coupling": [term(0, 1, 1.0)]}],
}
# It couples to a density, to a bond that hops, and to one that does not. So it breaks the inversion.
MIXED = [term(0, 0, 0.8), term(0, 0, 0.5, cell=[-1], at=[1]), term(0, 0, -0.3, cell=[2])]
WRITTEN_OUT = {  # on the chain, by name and as one's own
    "site": ({}, {"coupling": [term(0, 0, 1.0)]}),
    "range": (
        {"coupling_range": [0.3]},
        {"coupling": [term(0, 0, share, at=[at]) for at, share in ((0, 1), (1, 0.3), (-1, 0.3))]},
    ),
    "bond": ({"coupling": "bond"}, {"coupling": [term(0, 0, 1.0, cell=[1])]}),
    "peierls": ({"coupling": "peierls"}, {"coupling": [term(0, 0, -1.0, cell=[1]), term(0, 0, 1.0, cell=[-1])]}),
}
MORE_KEYS = {
    "V": {"sites": 5, "hubbard_v": [1.5, -0.4]},
    "V on a narrow supercell": {"lattice": "square", "sites": [3, 1], "hubbard_v": -0.7, "twist": [1, 0]},
    "V on the honeycomb": {"lattice": "honeycomb", "sites": [2, 1], "hubbard_v": [0.9, 0.2]},
    "open": {"sites": 4, "boundary": "open", "hubbard_v": 0.6, "next_hopping": 0.2},
    "open with a range": {"sites": 4, "boundary": "open", "coupling_range": [0.3], "phonon_hopping": 0.2},
    "open peierls": {"sites": 5, "boundary": "open", "coupling": "peierls"},
    "open lopsided": {"cell": LOPSIDED, "sites": 2, "boundary": "open", "phonons": SSH_BRANCHES[:1]},
    "open breathing": {"sites": 4, "boundary": "open", "coupling": BREATHING},
    "open acoustic": {"sites": 4, "boundary": "open", "coupling": "acoustic", "g": 0.2},
    "cylinder": {"lattice": "square", "sites": [2, 3], "boundary": ["open", "periodic"], "twist": [0, 0.3]},
    "open honeycomb": {"lattice": "honeycomb", "sites": [1, 2], "boundary": ["antiperiodic", "open"]},
    "flux ladder": {"cell": FLUX_LADDER, "sites": 3},
    "chiral bonds": {"cell": CHIRAL_CHAIN, "sites": 5, "coupling": "bond"},
    "breathing": {"sites": 5, "coupling": BREATHING},
    "jahn-teller": JAHN_TELLER | {"sites": 2, "twist": 1},
    "peierls on one atom": {"cell": ONE_ATOM, "sites": 3, "coupling": "peierls", "hubbard_v": 0.3},
    "mixed": {"sites": 5, "coupling": MIXED},
    "acoustic": {"sites": 5, "coupling": "acoustic", "g": 0.2},
    "acoustic square": {"lattice": "square", "sites": [3, 2], "coupling": "acoustic", "g": 0.2, "twist": [0, 1]},
    "froehlich": {"lattice": "square", "sites": [[2, 1], [-1, 2]], "coupling": "froehlich", "twist": [0.2, 1]},
    "froehlich on the honeycomb": {"lattice": "honeycomb", "sites": [2, 1], "coupling": "froehlich"},
    "forward": {"sites": 4, "coupling": "forward", "coupling_length": 0.3},
}
EVERY_KEYS = KEYS | MORE_KEYS


def example(name, **changes):
    return Holstein(**{"omega0": 1.1, "g": 0.45} | EVERY_KEYS[name] | changes)


def model_of(table, **changes):
    """Build a model from the keys of a job's [model]."""
    return Holstein(**table | changes)
