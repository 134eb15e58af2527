"""Small models that between them have every kind of lattice and of term."""

from holstein_hpc import Holstein


def bond(start, end, cell, hopping):
    return {"from": start, "to": end, "cell": cell, "hopping": hopping}


def cell_of(vectors, orbitals, *bonds, **more):
    """Each bond is (from, to, cell, hopping)."""
    return {"vectors": vectors, "orbitals": orbitals, "bonds": [bond(*one) for one in bonds], **more}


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


def example(name, **changes):
    return Holstein(**{"omega0": 1.1, "g": 0.45} | KEYS[name] | changes)


def model_of(table, **changes):
    """From the keys of a job's [model]."""
    return Holstein(**table | changes)
