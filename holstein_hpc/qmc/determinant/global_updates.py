"""The global updates of hybrid Monte Carlo change whole paths at once, across barriers that no trajectory passes.

Each takes the chain's (u, s) and two uniform random numbers, and proposes another (u, s). A proposal is as likely as
its reverse and has a Jacobian of one, so it is accepted with min(1, e^{−ΔS}). The reflection and the swap are those of
Cohen-Stead et al., Phys. Rev. E 105, 065302 (2022). A *well* is the displacement at which a site's oscillators rest for
a given occupation.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...model import Hamiltonian, symmetry
from ...model.cell import Indices
from ...runtime.records import Array
from .bosonic_action import BosonicAction

_MOST_SITES = 32  # the number of attempts grows with the sites up to here, since each costs a determinant


class GlobalUpdate(NamedTuple):
    rate: str  # the field of the chain that holds how often it was accepted
    most_attempts: float
    propose: Callable[[Array, Array, float, float], tuple[Array, Array]]


class _Image(NamedTuple):
    """This says where a symmetry of the supercell takes each site and each oscillator, and how displacements rotate."""

    sites: Indices
    oscillators: list[Indices]
    rotation: Array


def _image(model: Hamiltonian, motion: symmetry.Motion) -> _Image | None:
    """Return the image of a motion, or None if it does not map the sites and the oscillators onto themselves."""
    places = [np.array(model.unit_cell.orbitals)]
    places += [branch.places[:: model.dimensions if branch.axes else 1] for branch in model.oscillators]
    images = []
    for positions in places:
        if (image := motion.images(model.supercell, positions)) is None:
            return None
        images.append(image)
    return _Image(images[0], images[1:], motion.rotation(model.supercell))


def nearest_pairs(model: Hamiltonian) -> Indices:
    """Return the nearest neighbours, as [bond, cell, its two sites]."""
    return np.stack(model.supercell.bonds[:2], axis=-1)[model.unit_cell.nearest]


class GlobalUpdates:
    """This holds the kinds of global update that suit a model, and its lattice symmetries."""

    def __init__(self, model: Hamiltonian, phonons: BosonicAction) -> None:
        self.model, self._phonons, self._well = model, phonons, functools.lru_cache(256)(phonons.well)
        self._first_columns: list[int] = []  # of u, for each branch on the sites
        self._bond_columns: list[int] = []
        for branch, columns in zip(model.oscillators, phonons.columns, strict=True):
            if branch.on_sites:
                self._first_columns.append(columns.start)
            if branch.on_bonds:
                self._bond_columns.extend(range(columns.start, columns.stop))
        self._is_local = all(branch.is_local or not branch.on_sites for branch in model.oscillators)
        self._pairs = nearest_pairs(model)
        self.kinds = self._kinds()
        self._images: list[_Image] = []
        if model.spinful or not (model.is_chain and model.has_local_phonons):
            motions = symmetry.shifts(model.supercell), symmetry.rotations(model.supercell)
            shifts, rotations = ([image for motion in kind if (image := _image(model, motion))] for kind in motions)
            self._images = shifts * max(len(rotations) // len(shifts), 1) + rotations

    def _kinds(self) -> list[GlobalUpdate]:
        """List the updates. They are tried more often where the wells are deep compared with the bandwidth."""
        model, sites, kinds = self.model, min(self.model.volume, _MOST_SITES), []
        scale = max(model.half_bandwidth, 1e-300)
        depth = min((model.spins * model.site_polaron_shift + max(-model.hubbard_u, 0)) / scale, 1)
        if self._first_columns or model.hubbard_u < 0:
            kinds += [
                GlobalUpdate("reflection_rate", sites / 4 * depth, self._reflect_site),
                GlobalUpdate("swap_rate", sites / 8 * depth, self._swap),
            ]
        if model.hubbard_u > 0:
            kinds.append(GlobalUpdate("flip_rate", sites / 2 * min(model.hubbard_u / scale, 1), self._flip_spin))
        if self._bond_columns:
            depth = min(model.spins * (model.polaron_shift - model.site_polaron_shift) / scale, 1)
            kinds.append(GlobalUpdate("bond_rate", sites / 8 * depth, self._reflect_bond))
        if model.distant_attraction > 0:
            kinds.append(GlobalUpdate("uniform_rate", sites / 4, self._change_density))
        return kinds

    def _change_density(self, u: Array, s: Array, size: float, choice: float) -> tuple[Array, Array]:
        """Shift the mode of q = 0 to the well of any other number of electrons.

        Where all electrons attract each other through that mode, a barrier parts the dilute from the dense phase.
        """
        u, electrons = u.copy(), 1 + int(size * self.model.spins * self.model.volume)
        u[0] += self._phonons.uniform_well * (electrons if choice < 0.5 else -electrons)
        return u, s

    def _reflect_site(self, u: Array, s: Array, where: float, choice: float) -> tuple[Array, Array]:
        """Take a site's path to the well of another occupation. With a repulsion, single occupancy has one too.

        A local path is reflected about the middle between the two wells. If neighbours move the wells, it is shifted.
        """
        u, model, site = u.copy(), self.model, int(where * self.model.volume)
        if self._is_local:
            ends = (1, 2, 3)[int(3 * choice)] if model.hubbard_u > 0 else model.spins  # the two occupations added
            for first in self._first_columns:
                u[:, first + site] *= -1
            u[0] += self._well(site) * (ends - 2 * self._phonons.guess)
        else:
            u[0] += self._well(site) * self._electrons(choice)
        return self._flip_spin(u, s, where, choice) if model.hubbard_u < 0 else (u, s)

    def _electrons(self, choice: float) -> int:
        """Choose by how many electrons the occupation of a shifted well changes."""
        changes = (-2, -1, 1, 2) if self.model.hubbard_u > 0 else (-self.model.spins, self.model.spins)
        return changes[int(choice * len(changes))]

    def _swap(self, u: Array, s: Array, where: float, choice: float) -> tuple[Array, Array]:
        """Swap the paths of two neighbours. Where the phonons are not local, move a well from one to the other."""
        bond, rest = divmod(choice * len(self._pairs), 1)
        i, j = self._pairs[int(bond), int(where * self._pairs.shape[1])].tolist()
        swapped, flipped = u.copy(), s.copy()
        if self._is_local:
            for first in self._first_columns:
                swapped[:, first + i], swapped[:, first + j] = u[:, first + j], u[:, first + i]
        else:
            swapped[0] += (self._well(i) - self._well(j)) * self._electrons(rest)
        if s.size:
            flipped[:, i], flipped[:, j] = s[:, j], s[:, i]
        return swapped, flipped

    def _flip_spin(self, u: Array, s: Array, where: float, choice: float) -> tuple[Array, Array]:
        """Flip Hirsch's field of one site at all τ (Phys. Rev. B 44, 10502)."""
        s = s.copy()
        s[:, int(where * self.model.volume)] *= -1
        return u, s

    def _reflect_bond(self, u: Array, s: Array, where: float, choice: float) -> tuple[Array, Array]:
        """Reflect a bond's oscillator about its mean path, or about zero, which changes the sign of its δt."""
        u, column = u.copy(), self._bond_columns[int(where * len(self._bond_columns))]
        u[:, column] *= -1
        if choice < 0.5:
            u[0, column] -= 2 * self._phonons.mean_path[0, column]
        return u, s

    @property
    def has_symmetries(self) -> bool:
        return bool(self._images)

    def transform(self, u: Array, s: Array, which: float, choice: float) -> tuple[Array, Array]:
        """Shift, rotate or mirror the whole lattice, one way or back. That leads to the other domains of an order."""
        image, turned = self._images[int(which * len(self._images))], np.empty_like(u)
        order = np.argsort if choice < 0.5 else np.asarray
        for branch, columns, goals in zip(
            self.model.oscillators, self._phonons.columns, image.oscillators, strict=True
        ):
            moved = u[:, columns].reshape(len(u), len(goals), -1)[:, order(goals)]
            if branch.axes:
                moved = moved @ (image.rotation if choice < 0.5 else image.rotation.T)
            turned[:, columns] = moved.reshape(len(u), -1)
        return turned, s.take(order(image.sites), axis=1) if s.size else s


def attempts(update: GlobalUpdate, rate: float) -> int:
    """Return how often to try an update, which is less often if its acceptance `rate` is low."""
    return max(math.ceil(update.most_attempts * min(rate / 0.1, 1)), 1)
