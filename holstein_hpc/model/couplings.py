"""The electron–phonon couplings that a job can name, as oscillators and vertices.

Here X = b + b† is a displacement, K_ij = c†_i c_j + h.c., and e_ij is the unit vector from site i to site j.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..runtime import checks
from ..runtime.errors import InputError
from .branches import Branch, Share
from .cell import Bond, Cell
from .long_range import Forward, Froehlich
from .phonons import Oscillators, Vertex, zone_samples

Shape = dict[str, Any]  # the fields of `Oscillators` that a coupling decides, with vertices of unit strength


def _custom_terms(branch: Branch) -> tuple[Share, ...]:
    return () if isinstance(branch.coupling, str) else branch.coupling


def with_coupled_bonds(cell: Cell, branches: Iterable[Branch]) -> Cell:
    """Return the cell with a bond of zero hopping wherever a custom coupling acts on a bond that it lacks."""
    for term in (term for branch in branches for term in _custom_terms(branch) if not term.is_density):
        if cell.bond_between(*term[:3])[0] < 0:
            cell = replace(cell, bonds=(*cell.bonds, Bond(*term[:3])), coupling_only_bonds=cell.coupling_only_bonds + 1)
    return cell


def _holstein(branch: Branch, cell: Cell) -> Shape:
    """Build H_ep = −gω0 Σ_i X_i (n_i + Σ_j f_ij n_j), where f is `coupling_range`.

    With f = 0 this is the model of Holstein, Ann. Phys. 8, 325 (1959).
    """
    vertices = [Vertex(orbital, orbital, (0,) * cell.dimensions, 1.0) for orbital in range(cell.size)]
    for shell, share in enumerate(branch.coupling_range, 1):
        for pair in cell.shell(shell) if share else ():
            vertices += [Vertex(*direction[:3], share) for direction in (pair, pair.reversed())]
    links = [pair._replace(hopping=-branch.phonon_hopping) for pair in cell.shell(1)] if branch.phonon_hopping else []
    return {"positions": cell.orbitals, "vertices": vertices, "links": tuple(links)}


def _bond_ssh(branch: Branch, cell: Cell) -> Shape:
    """Build H_ep = −gω0 Σ_<ij> X_ij K_ij, the Su–Schrieffer–Heeger (SSH) coupling with an oscillator on each bond."""
    here = (0,) * cell.dimensions
    return {
        "positions": [cell.middle(cell.bonds[index]) for index in cell.nearest],
        "vertices": [Vertex(number, cell.size + index, here, 1.0) for number, index in enumerate(cell.nearest)],
    }


def _optical_ssh(branch: Branch, cell: Cell) -> Shape:
    """Build the Peierls coupling H_ep = −gω0 Σ_<ij> e_ij·(X_j − X_i) K_ij.

    Each atom moves along each Cartesian axis, and all its orbitals move with it.
    """
    cell, dimensions, vertices = cell.on_atoms, cell.dimensions, []
    first_orbitals, atoms = np.unique(cell.first_on_atom, return_inverse=True)
    # An orbital may be listed at its atom's image in another cell.
    homes = np.rint(np.array(cell.orbitals) - np.array(cell.orbitals)[cell.first_on_atom]).astype(int)
    for index in cell.nearest:
        bond, direction = cell.bonds[index], cell.spans[index] / (np.linalg.norm(cell.spans[index]) or 1)
        for axis in np.flatnonzero(np.abs(direction) > 1e-12).tolist():
            for orbital, step, sign in ((bond.end, bond.cell, 1), (bond.start, 0, -1)):
                start = tuple((-homes[orbital] - step).tolist())
                oscillator = int(atoms[orbital]) * dimensions + axis
                vertices.append(Vertex(oscillator, cell.size + index, start, sign * float(direction[axis])))
    positions = np.repeat(np.array(cell.orbitals)[first_orbitals], dimensions, axis=0)
    return {"positions": positions, "vertices": vertices, "axes": tuple(range(dimensions)) * len(first_orbitals)}


def _acoustic_ssh(branch: Branch, cell: Cell) -> Shape:
    """Build the same coupling for atoms with the elastic energy (ω0²/2) Σ_<ij> [e_ij·(x_j − x_i)]².

    This is the model of Su, Schrieffer and Heeger, Phys. Rev. Lett. 42, 1698 (1979). One spring joins two atoms,
    however many bonds their orbitals have.
    """
    cell = cell.on_atoms
    shape, first = _optical_ssh(branch, cell), dict[tuple[Any, ...], int]()
    for index in cell.nearest:
        middle = cell.middle(cell.bonds[index]).round(6) % 1
        first.setdefault((*middle, *np.outer(cell.spans[index], cell.spans[index]).round(6).ravel()), index)
    return shape | {"springs": tuple(v for v in shape["vertices"] if v.operator - cell.size in first.values())}


def _custom(branch: Branch, cell: Cell) -> Shape:
    """Build H_ep = −gω0 Σ_R X_R Σ_terms share·O. The oscillator lies at the centre of what it couples to."""
    shares: dict[tuple[int, tuple[int, ...]], float] = defaultdict(float)
    for term in _custom_terms(branch):
        if term.is_density:
            shares[term.start, term.at] += term.share
        else:
            number, step = cell.bond_between(*term[:3])
            shares[cell.size + number, tuple(np.add(term.at, step).tolist())] += term.share
    vertices = [Vertex(0, *place, share) for place, share in shares.items() if share]
    middles = np.array([*cell.orbitals, *map(cell.middle, cell.bonds)])
    places = [middles[vertex.operator] + vertex.cell for vertex in vertices]
    return {"positions": [np.mean(places, axis=0)] if vertices else [], "vertices": vertices}


_NAMED = {"site": _holstein, "bond": _bond_ssh, "peierls": _optical_ssh, "acoustic": _acoustic_ssh}


def oscillators_of(key: str, branch: Branch, cell: Cell) -> Oscillators:
    """Build one branch on a cell from `with_coupled_bonds`. The `key` names the branch's table in errors."""
    if branch.coupling == "froehlich":
        return Froehlich.on(cell, branch.omega0, branch.g, permittivities=branch.permittivities)
    if branch.coupling == "forward":
        return Forward.on(cell, branch.omega0, branch.g, coupling_length=branch.coupling_length)
    named = isinstance(branch.coupling, str)
    shape = (_NAMED[str(branch.coupling)] if named else _custom)(branch, cell)
    if not (unit_vertices := shape.pop("vertices")):
        cause = "no bond joins two atoms" if named else "its terms are missing, or their shares cancel"
        raise InputError(f"{key}.coupling gives an oscillator that couples to nothing: {cause}.")
    oscillators = Oscillators(
        cell=cell,
        omega0=branch.omega0,
        g=branch.g * (1 if named else max(abs(vertex.strength) for vertex in unit_vertices)),
        positions=tuple(map(tuple, np.array(shape.pop("positions"), float).tolist())),
        vertices=tuple(
            vertex._replace(strength=vertex.strength * (branch.g * branch.omega0)) for vertex in unit_vertices
        ),
        **shape,
    )
    if branch.phonon_hopping:
        _refuse_unstable(key, branch, oscillators)
    return oscillators


def _refuse_unstable(key: str, branch: Branch, oscillators: Oscillators) -> None:
    """Raise an error unless every ω_q is positive."""
    grid = zone_samples(oscillators.cell)
    lowest = oscillators.frequencies(grid)[:, 0]
    if lowest.min() <= 1e-12 * branch.omega0:
        where = ", ".join(f"{q / np.pi + 0:.4g}" for q in oscillators.cell.folded(grid[lowest.argmin()]).round(12))
        raise checks.reject(
            f"{key}.phonon_hopping",
            branch.phonon_hopping,
            f"the mode at q = ({where})π has the frequency {round(lowest.min(), 12) + 0:.4g}, and every one must be "
            "positive; raise omega0 or bring phonon_hopping nearer to 0",
        )
