"""The observables of one path of hybrid Monte Carlo, for one or two spins."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ...runtime.records import Array
from ..statistics.derived import measures_phonons
from .fields import Fields
from .lattice import padded
from .unpacking import measurement_size, unpack


class PathObservables(ABC):
    """A measurement is that of unpacking.py, followed by the observables in `shapes`."""

    def __init__(self, action: Fields, more_shapes: dict[str, tuple[int, ...]]) -> None:
        self._phonon_action, self.model, self.settings = action.phonons, action.model, action.settings
        model, cells, bonds = action.model, action.model.torus.cells, len(action.model.unit_cell.bonds)
        self.shapes: dict[str, tuple[int, ...]] = {}
        if model.spinful:
            self.shapes |= {"double_occupancy": (), "spin_structure_factor": (cells,)}
        if self.settings.response:
            self.shapes |= {"density_product": (cells, self.settings.slices + 1), "density_integral": (cells,)}
        if model.spinful and self.settings.response:
            self.shapes["pair_susceptibility"] = ()
        if model.modulates_hopping:
            self.shapes |= {"bond_product": (bonds, cells), "bond_order": (bonds,), "bond_energy": (bonds,)}
            self.shapes["inverted_hoppings"] = ()
        if self.settings.response and measures_phonons(model):
            self.shapes["phonon_product"] = (len(model.oscillators), cells, self.settings.slices + 1)
            self.shapes["phonon_shift"] = (sum(one.count for one in model.oscillators),)
        self.shapes |= more_shapes
        self._common = measurement_size(model, self.settings, float)
        self.width = self._common + sum(map(math.prod, self.shapes.values()))
        self._padded = padded(model.volume, float)
        self._to_kinetic = model.spins * model.dispersion() / model.volume
        self.peaks = {"charge_peak": cells} | ({"spin_peak": cells, "magnetisation": 1} if model.hubbard_u > 0 else {})
        if model.modulates_hopping:
            self.peaks["bond_peak"] = bonds * (cells - 1) or 1

    @abstractmethod
    def observe(
        self, u: Array, s: Array, randomness: Callable[[], np.random.Generator]
    ) -> tuple[float, Array, dict[str, Array]]:
        """The sign of the weight, the measurement, and the values of `peaks`."""

    def _of_density_product(self, product: Array) -> dict[str, Array]:
        """From ⟨ρ_q(τ) ρ_−q⟩/V as [q, τ < β]."""
        closed = np.column_stack([product, product[:, 0]])
        return {
            "density_product": (closed + closed[:, ::-1]) / 2,
            "density_integral": self.settings.step * product.sum(axis=1),
        }

    def _inverted(self, hoppings: Array) -> float:
        """From those of [slice, bond of the cell, cell]."""
        cell = self.model.unit_cell
        return float(np.mean(hoppings[:, cell.nearest] * cell.hoppings[cell.nearest, None] < 0))

    def _bond_peak(self, named: dict[str, Array]) -> Array:
        return named["bond_product"][:, 1:].ravel() if self.model.torus.cells > 1 else np.zeros(1)

    def _phonons(self, u: Array) -> dict[str, Array]:
        if "phonon_product" not in self.shapes:
            return {}
        phonons, torus, products, shifts = self._phonon_action, self.model.torus, [], []
        for branch, columns in zip(phonons.branches, phonons.columns, strict=True):
            paths = (
                branch.displacements((u + phonons.centre)[:, columns]).reshape(len(u), torus.cells, -1).swapaxes(1, 2)
            )
            power = (np.abs(np.fft.fft(torus.fourier(paths), axis=0)) ** 2).mean(axis=1) / (len(u) * torus.cells)
            power = (power + power[:, torus.opposite_wavevectors]) / 2
            products.append(np.fft.ifft(power, axis=0).real[np.arange(len(u) + 1) % len(u)].T)
            shifts.append(paths.mean(axis=(0, 2)))
        return {"phonon_product": np.array(products), "phonon_shift": np.concatenate(shifts)}

    def density_and_kinetic_energy(self, values: Array) -> tuple[float, float]:
        model = self.model
        if model.orbitals == 1:
            occupation = 1 - values[self._padded :][: model.volume]
            return model.spins * occupation.sum() / model.volume, float(occupation @ self._to_kinetic)
        static = np.r_[values[: 2 * model.orbitals * self._padded], 0]
        named = unpack(model, static[None], np.ones(1), self._padded)
        return named["density"][0], named["kinetic_energy"][0]

    def unpack(self, sums: Array, weights: Array) -> dict[str, Array]:
        currents, start = self.settings.slices * self.settings.conductivity, self._common
        named = unpack(self.model, sums[:, :start], weights, self._padded, currents)
        for name, shape in self.shapes.items():
            named[name] = sums[:, start : start + math.prod(shape)].reshape(-1, *shape)
            start += math.prod(shape)
        return named
