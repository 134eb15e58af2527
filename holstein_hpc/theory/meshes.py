"""The grids of one calculation: of frequencies, of momenta, and the range of the phonons."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ..greens import lattice
from ..greens.frequencies import FrequencyGrid
from ..model import Hamiltonian, momenta
from ..model.cell import Indices
from ..model.phonons import Oscillators, slowest_phonon
from ..runtime.records import Array
from .dispersion import DispersingPhonons, described
from .fan_migdal import long_ranged, short_ranged, whole_reach
from .long_range import screening, zone
from .long_range.rays import Rays, counts
from .settings import TheorySettings

_POINTS_IN_ETA, _MANY_POINTS = (3, 8), 4000  # a short grid gets more, so that a user can interpolate
_POINTS_OF_RAYS = 4  # in η, since a coupling that peaks at q = 0 gives Σ sharp thresholds
_COSTLY_POINTS = 4  # in η, where each frequency takes a sum over the zone
_FIRST_POINTS = {1: 2.0, 2: 0.7, 3: 0.3}  # momenta along a vector, over v/η
_GROWTH = {1: 1.7, 2: 1.45, 3: 1.35}
_FEWEST = 8
_MORE_Q = 2.2  # the images of the lattice cancel in a sum over k, but not in one over q
_NEAR_CELLS = {2: 3, 3: 2}  # over which Σ at the Fermi level follows the phonons; each level adds one
_FAR_FLIGHT = 20  # cells of a chain, beyond which it too has a sum over q
_LEVELS_IN_A_STEP = 4
_OFF_SYMMETRY = 0.25  # of a step between momenta, which cancels the nearest images of the lattice
_RADII = 4096  # at which a long-range coupling is tabulated
_FINEST_BANDS = {1: 3, 2: 1, 3: 2}  # the level of `greens.bands` that has a large Fermi sea's μ within 1e-6 t
_SIDEBANDS, _COARSENING = 4, 0.02  # phonons around the job's levels; and a step over its distance from those


def batches(rows: int, width: float, numbers: int = 2**18) -> list[slice]:
    """Divide rows of that width into batches of about as many `numbers` as a cache holds."""
    size = max(int(numbers / width), 1)
    return [slice(start, start + size) for start in range(0, rows, size)]


def off_symmetry(points: Sequence[int]) -> list[Array]:
    """Return the momenta of a sum over k, with that many along each vector."""
    return lattice.uniform_momenta(points, _OFF_SYMMETRY)


def speeds(model: Hamiltonian) -> Array:
    """Return a bare electron's speed in cells along each vector: the fastest on a chain, and typical elsewhere."""
    hopping_range, hamiltonian = lattice.bare_hamiltonian(model.unit_cell)
    return np.sqrt(2 * (np.abs(hamiltonian) ** 2).sum(axis=(1, 2)) @ hopping_range.cells**2 / model.orbitals)


@lru_cache(maxsize=4)
def _phonon_bandwidth(model: Hamiltonian) -> float:
    return max(float(np.ptp(branch.frequencies(branch.samples))) for branch in short_ranged(model) if branch.disperses)


@lru_cache(maxsize=4)
def has_scalar_self_energy(model: Hamiltonian) -> bool:
    """Tell whether Σ is one function of ω alone, since the phonons are local and all orbitals alike."""
    is_local = all(branch.is_local for branch in model.oscillators if branch.g)
    return is_local and lattice.has_equivalent_orbitals(model.unit_cell, 1e-12)


def is_dressed_in_k(model: Hamiltonian, settings: TheorySettings) -> bool:
    """Tell whether each iteration solves Dyson's equation at all momenta and frequencies."""
    return settings.method == "self-consistent" and not has_scalar_self_energy(model)


def _has_costly_frequencies(model: Hamiltonian, settings: TheorySettings) -> bool:
    is_wide = model.dimensions > 1 or any(branch.disperses for branch in short_ranged(model))
    return is_wide and is_dressed_in_k(model, settings)


def _sharp_range(model: Hamiltonian, settings: TheorySettings, level: float) -> tuple[float, float]:
    """Return the frequencies between which lie the job's levels and μ, with their sidebands."""
    levels = model.unit_cell.bands(np.pi * momenta.vectors("theory.k", settings.k or (), model.unit_cell)).ravel()
    levels = np.append(levels - level, [0.0] if settings.has_fermi_sea else [])
    reach = _SIDEBANDS * model.highest_frequency + model.polaron_shift + 20 * settings.eta
    return float(levels.min()) - reach, float(levels.max()) + reach


def _widening(count: int) -> Indices:
    """Return the ends of cells that cover so many frequencies, and widen with their distance from the first."""
    ends = [0]
    while ends[-1] < count:
        ends.append(min(ends[-1] + max(int(_COARSENING * ends[-1]), 1), count))
    return np.array(ends)


@dataclass(frozen=True)
class Window:
    """The frequencies of a result, and a margin in which its functions feel their own ends."""

    grid: FrequencyGrid
    margin: int
    level: float  # the Fermi level around which it lies
    coarse: tuple[int, int] = (0, 0)  # the frequencies at each end of a result that it joins into wider cells

    @classmethod
    def of(cls, model: Hamiltonian, settings: TheorySettings, level: float) -> "Window":
        """Cover the bands less that Fermi level, with their sidebands. The step divides the first phonon's ω0."""
        phonon = model.highest_frequency * model.is_coupled
        beyond = 2 * phonon + 5 * math.sqrt(model.potential_variance(settings.beta or np.inf)) + 20 * settings.eta
        is_uneven = settings.has_fermi_sea and (model.modulates_hopping or model.orbitals > 1)
        beyond += model.polaron_shift * (1 + 2 * model.spins * is_uneven)
        bottom, top = zone.band_edges(model.unit_cell) if long_ranged(model) else model.band_edges
        low, high = bottom - level - beyond, top - level + beyond
        if settings.has_fermi_sea:
            low, high = min(low, -beyond), max(high, beyond)
        points = np.clip(math.floor(_MANY_POINTS * settings.eta / (high - low) + 1e-9), *_POINTS_IN_ETA)
        points = max(points, _POINTS_OF_RAYS * bool(long_ranged(model)))
        if _has_costly_frequencies(model, settings):
            points = min(points, _COSTLY_POINTS)
        omega0 = next((branch for branch in model.oscillators if branch.g), model.oscillators[0]).omega0
        step = omega0 / math.ceil(points * omega0 / settings.eta - 1e-9)
        margin = math.ceil(3 * phonon / step) + 1
        grid = FrequencyGrid.covering(low - margin * step, high + margin * step, step)
        if not long_ranged(model) or len(grid) - 2 * margin <= _MANY_POINTS:
            return cls(grid, margin, level)
        first, last = (round(end / step) for end in _sharp_range(model, settings, level))
        return cls(grid, margin, level, (max(first - grid.first - margin, 0), max(grid.last - margin - last, 0)))

    def __len__(self) -> int:
        """A result has at most so many frequencies."""
        return len(self.grid) + sum(len(_widening(count)) - count for count in self.coarse)

    @property
    def starts(self) -> Indices | None:
        """If a result joins its frequencies into cells, these are the first of each."""
        if not any(self.coarse):
            return None
        below, above = self.coarse
        end = len(self.grid) - 2 * self.margin - above
        return np.concatenate([below - _widening(below)[:0:-1], np.arange(below, end), end + _widening(above)[:-1]])


@dataclass(frozen=True)
class Mesh:
    """The frequencies and the momenta on which Σ is calculated once."""

    model: Hamiltonian
    settings: TheorySettings
    window: Window
    level: int  # each level has more momenta, by a fixed factor
    parts: int = 1  # into which each step of the window is divided
    # `self-consistent` at a density continues G to the real axis, by a Taylor series that starts at ω + iη/nearness.
    nearness: int = 1
    taylor_terms: int = 4

    @property
    def name(self) -> str:
        """This tells the meshes of one job apart in its checkpoint, also from other ones of an earlier release."""
        kind = "lean_mesh" if self.sums_over_q or _has_costly_frequencies(self.model, self.settings) else "mesh"
        return f"{kind}_{self.parts}_{self.level}_{self.nearness}_{self.taylor_terms}"

    def with_more_frequencies(self) -> "Mesh":
        return replace(self, parts=2 * self.parts)

    def with_more_momenta(self, levels: int = 1) -> "Mesh":
        return replace(self, level=self.level + levels)

    @cached_property
    def grid(self) -> FrequencyGrid:
        return self.window.grid.divided(self.parts)

    @property
    def _fineness(self) -> float:
        return float(_GROWTH[self.model.dimensions] ** self.level)

    @cached_property
    def dispersing(self) -> list[Oscillators]:
        return [branch for branch in short_ranged(self.model) if branch.disperses]

    @property
    def sums_over_q(self) -> bool:
        """Whether the branches with a dispersion are summed at each k, by `dispersion.py`."""
        is_far = self.model.dimensions > 1 or self._flight > _FAR_FLIGHT
        return bool(self.dispersing) and self.settings.is_lowest_order and is_far

    @cached_property
    def _flight(self) -> float:
        if not self.dispersing:
            return 0.0
        dimensions = self.model.dimensions
        return _FIRST_POINTS[dimensions] * _phonon_bandwidth(self.model) / (2 * dimensions * self.settings.eta) + 1.5

    @cached_property
    def phonon_flight(self) -> tuple[int, ...]:
        """A phonon gets this many cells along each vector within the time 1/η."""
        return (math.ceil(self._flight * self._fineness),) * self.model.dimensions

    @cached_property
    def phonon_reach(self) -> tuple[int, ...]:
        """The phonons are followed over this many cells in real space.

        Beside a sum over q that serves only for means over the Fermi surface, to which far cells hardly add
        unless it is a chain's.
        """
        if not self.sums_over_q:
            return self.phonon_flight
        dimensions = self.model.dimensions
        cells = max(_NEAR_CELLS[dimensions] + self.level, 1) if dimensions > 1 else self.phonon_flight[0]
        return (cells * self.settings.has_fermi_sea,) * dimensions

    @cached_property
    def reach(self) -> tuple[int, ...]:
        """Σ reaches roughly this many cells along each vector."""
        return whole_reach(self.model, self.phonon_reach)

    @property
    def resolved_cells(self) -> float:
        """A sum over q is interpolated along a path, with enough nodes for so many cells. A chain's is cheap anyway.

        Each level doubles them. Then the change covers the error even if that falls only as 1/cells, as it does for
        warm acoustic phonons.
        """
        if self.model.dimensions == 1:
            return math.inf
        return (self._flight + max(whole_reach(self.model, (0,) * self.model.dimensions))) * 2.0**self.level

    @cached_property
    def phonon_points(self) -> tuple[int, ...]:
        """A sum over q has so many along each vector that an electron and a phonon do not meet again within 1/η."""
        wanted = _FIRST_POINTS[self.model.dimensions] * speeds(self.model) / self.settings.eta + _FEWEST
        wanted = _MORE_Q * wanted * self._fineness + 2 * np.array(whole_reach(self.model, self.phonon_flight))
        return tuple(np.ceil(wanted).astype(int).tolist())

    @property
    def _has_sums_over_k(self) -> bool:
        if self.sums_over_q and not self.settings.has_fermi_sea:
            return len(short_ranged(self.model)) > len(self.dispersing)
        return bool(short_ranged(self.model) or not long_ranged(self.model))

    @cached_property
    def points(self) -> tuple[int, ...]:
        """There are so many momenta along each vector that an electron does not get around the lattice within 1/η.

        The bare Fermi level of a chain would stick to a single level, so those must lie closer than T or a step of ω.
        """
        if not self._has_sums_over_k:
            return (1,) * self.model.dimensions
        own_speeds, reach = speeds(self.model), np.array(self.reach)
        time = self.nearness / self.settings.eta
        if self.settings.is_lowest_order and self.settings.has_fermi_sea and np.count_nonzero(own_speeds) == 1:
            time = max(time, min(_LEVELS_IN_A_STEP * np.pi / self.grid.step, 2 * (self.settings.beta or np.inf)))
        wanted = (_FIRST_POINTS[self.model.dimensions] * own_speeds * time + _FEWEST) * self._fineness
        if self.dispersing and not self.settings.is_lowest_order and self.model.dimensions > 1:
            wanted *= _GROWTH[self.model.dimensions]  # the damped G needs few cells, so the momenta start a level ahead
        return tuple(np.where(own_speeds + reach > 0, np.ceil(wanted) + 2 * reach, 1).astype(int).tolist())

    def slabs(self, width: int, numbers: int = 2**18) -> list[lattice.MomentumGrid]:
        """Divide the momenta into slabs of about that many `numbers`, if each momentum takes `width` of them."""
        first, *others = off_symmetry(self.points)
        parts = batches(len(first), math.prod(self.points[1:]) * width, numbers)
        return [[first[part], *others] for part in parts]

    @property
    def level_of_bands(self) -> int:
        """A long-range coupling takes the bare Fermi level from the `greens.bands` of this level."""
        return min(max(self.level, 0), _FINEST_BANDS[self.model.dimensions])

    @cached_property
    def ray_core(self) -> float:
        """Within this |q|, neither the curvature of the bands, nor a small pocket, nor a coupling's range shows."""
        cell, eta = self.model.unit_cell, self.settings.eta
        energy = 4 * eta
        if self.settings.has_fermi_sea:
            depth = np.abs(np.subtract(zone.band_edges(cell), self.window.level)).min()
            energy = min(energy, (depth + 1 / (self.settings.beta or np.inf)) / 4 + 1e-4 * eta)
        curvature = np.abs(cell.hoppings) @ (cell.spans**2).sum(axis=1) / (cell.dimensions * cell.size)
        lengths = [getattr(branch, "coupling_length", 0.0) for branch in long_ranged(self.model)]
        return 1 / max(math.sqrt(curvature / energy), 1.0, *lengths)

    @property
    def ray_segments(self) -> int:
        """The long-range branches are summed over so many segments at each k."""
        return 2 * math.prod(counts(self.model.dimensions, self.level, self.ray_core)) if long_ranged(self.model) else 0

    @property
    def in_words(self) -> str:
        parts = [f"{self.ray_segments} segments of rays"] if long_ranged(self.model) else []
        if self.sums_over_q:
            parts.append(f"{'×'.join(map(str, self.phonon_points))} momenta of phonons")
        if self._has_sums_over_k:
            parts.append(f"{'×'.join(map(str, self.points))} momenta")
        return ", ".join(parts)

    def dispersing_phonons(self, fermi_level: float) -> DispersingPhonons:
        """Return the sum over q of the branches with a dispersion, at that bare Fermi level."""
        return DispersingPhonons(
            branches=described(self.dispersing),
            points=np.array(self.phonon_points),
            step=self.grid.step,
            highest=1.02 * self.model.highest_frequency,
            beta=self.settings.beta,
            fermi_level=fermi_level if self.settings.has_fermi_sea else None,
        )

    def rays(self, fermi_level: float, density: float | None) -> Rays:
        """Return the sum over q of the long-range branches, at that bare Fermi level and its density."""
        model, settings, core, branches = self.model, self.settings, self.ray_core, long_ranged(self.model)
        longest = np.linalg.norm(model.unit_cell.reciprocal, axis=1).sum() / 2
        radii = core * np.sinh(np.linspace(1e-4, math.asinh(longest / core), _RADII))
        carriers = (density or 0.0) * (settings.screening == "carriers")
        squares = [
            screening.screened(model, branch, radii, carriers, settings.screening_damping) for branch in branches
        ]
        return Rays(
            level=self.level,
            core=core,
            step=self.grid.step,
            edges=np.array(zone.band_edges(model.unit_cell)),
            omega0=np.array([branch.omega0 for branch in branches]),
            radii=radii,
            coupling=radii ** (model.dimensions - 1) * np.array(squares),
            beta=settings.beta,
            fermi_level=fermi_level if settings.has_fermi_sea else None,
        )

    @property
    def impurity_states(self) -> int:
        """DMFT sums over this many thermal states of the oscillator."""
        if not self.settings.beta:
            return 1
        return 1 + math.floor(14 / (self.settings.beta * slowest_phonon(self.model.oscillators)))
