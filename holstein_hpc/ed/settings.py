"""The keys of [ed], and the jobs that exact diagonalisation takes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..model import Hamiltonian, electrons
from ..model.hamiltonian import Term, listed, missing_sites
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.keys import ThermalSettings, if_larger, key
from ..runtime.records import INVERSE_ENERGY

MOST_PHONONS = 10_000
TERMS = frozenset({
    Term.SPIN, Term.HUBBARD_U, Term.HUBBARD_V, Term.OPEN_ENDS, Term.TWIST, Term.PHASE, Term.DISPERSION,
    Term.UNEVEN_COUPLING, Term.BOND_COUPLING, Term.SPRINGS, Term.LONG_RANGE,
})  # fmt: skip
_MOST_SITES, _MOST_OPEN_SITES = 100_000, 256
# The default tolerances of energies, in units of the model's energy scale.
_ENERGY_TOLERANCE = 1e-6  # without spectra
_BESIDE_SPECTRA = 1e-4
_OF_NEIGHBOURS = 1e-2  # of the sectors with one electron more and fewer
_LARGE_ERROR, _LARGE_THERMAL_ERROR = 1e-4, 1e-3  # of an energy at a given cutoff, beyond which a run warns
_L1_TOLERANCE, _LEAST_L1_TOLERANCE = 0.01, 1e-3  # of ∫|ΔA|dω
_TRACE_STATES = 24
_MOST_TWISTS = 1024
_LARGEST_BETA_OMEGA = 200  # β·ω, beyond which the couplings of the thermofield modes underflow


def _twists(name: str, value: Any) -> int | tuple[int, ...]:
    if not checks.is_list(value):
        return checks.integer(name, value, 2, _MOST_TWISTS)
    counts = checks.listed(name, value, checks.integer, 1, _MOST_TWISTS)
    if not 2 <= np.prod(counts) <= _MOST_TWISTS:
        raise checks.reject(name, value, f"give from 2 to {_MOST_TWISTS} twists in all")
    return counts


class Tolerances(NamedTuple):
    energy: float
    neighbours: float  # of the lowest energies with one electron more and fewer
    weight: float  # ∫|ΔA|dω


class EDSettings(ThermalSettings, table="ed"):
    # fmt: off
    electrons: int | Sequence[int] = key(electrons.checked, help=electrons.HELP)
    max_phonons: int | str = key(
        checks.integer_or_auto, 0, MOST_PHONONS, extends=if_larger,  # each cutoff has checkpoint entries of its own
        help='The cutoff M on the number of all phonons. "auto" raises it until `tolerance` is met or memory ends, '
        "and without spectra it [weighs the modes](methods/ed.md#a-cutoff-that-weighs-the-modes).",
    )
    tolerance: float | None = key(
        checks.number, above=0, default=None, default_text="1e-6 t, or 0.01",
        help="The goal of \"auto\". Without spectra it is the error of the energy, in the job's units. With spectra it "
        "is their L1 error ∫|ΔA|dω; at T = 0, one that you give [binds the energies too](methods/ed.md#thresholds).",
    )
    momentum: str | int | Sequence[int] = key(
        checks.indices, default="all",
        help="The indices of the sectors in which to seek the ground state, such as `0` or `[0, 5]`.",
    )
    moments: int = key(
        checks.integer, 0, 2**17, default=512, extends=if_larger,
        help="The number of Chebyshev moments, which sets the resolution. With 0 there are no spectra.",
    )
    k: str | int | Sequence[int] = key(
        checks.indices, default="all", help="The indices of the momenta of the spectral functions, such as `[0, 1]`."
    )
    reconstruction: str = key(
        checks.choice, "jackson", "maxent", default="jackson",
        extends=lambda new, earlier: earlier is not None,  # the moments stay
        help='The moments become spectra by the "jackson" kernel, or by "maxent", which gives sharper peaks and takes '
        "up to 4096 moments.",
    )
    operator: str = key(
        checks.choice, "matrix-free", "assembled", default="matrix-free",
        help='The Hamiltonian is applied "matrix-free", or is "assembled" as a sparse matrix.',
    )
    engine: str = key(
        checks.choice, "auto", "petsc", "scipy", default="auto",
        help='"auto" takes "petsc" if it is installed, and else "scipy".',
    )
    ranks_per_sector: int | str = key(
        checks.integer_or_auto, 1, default="auto",
        help="The ranks that share one sector. The others take other sectors.",
    )
    conductivity: bool = key(
        checks.flag, default=False,
        help="Also compute σ(ω) by the Kubo formula. With `beta` and one electron, that gives the mobility.",
    )
    response: bool = key(checks.flag, default=False, help="Also compute S(q,ω) and B(q,ω) at every q.")
    precision: str = key(
        checks.choice, "auto", "single", "double", default="auto",
        help='Store the long vectors in "single" or "double" precision.',
    )
    beta: float | None = key(
        checks.number, above=0, default=None, unit=INVERSE_ENERGY, help="The inverse temperature. Without it, T = 0."
    )
    trace_states: int | None = key(
        checks.integer, 2, default=None, default_text=str(_TRACE_STATES),
        help="At finite temperature, a sector that has more electron states gets this many random ones.",
    )
    twists: int | Sequence[int] | None = key(
        _twists, default=None,
        help="The number of evenly spaced twists whose spectra stand side by side, or one number for each vector.",
    )
    # fmt: on

    def _conflicts(self) -> Iterator[InputError]:
        if self.beta and self.response:
            yield checks.reject("ed.response", True, "at a temperature, use qmc.response and [maxent]")
        if self.beta and self.momentum != "all":
            hint = "a thermal average needs all sectors; remove it"
            yield checks.reject("ed.momentum", checks.as_lists(self.momentum), hint)
        if self.trace_states and not self.beta:
            yield checks.reject("ed.trace_states", self.trace_states, "it needs a temperature; add ed.beta")
        is_partial = self.k != "all" or self.momentum != "all"
        if self.twists and (is_partial or self.conductivity or self.response or not self.moments):
            hint = (
                "it gives A(k,ω) at every k, so it needs ed.moments, and none of k, momentum, conductivity and response"
            )
            yield checks.reject("ed.twists", checks.as_lists(self.twists), f"{hint}; for those, scan model.twist")
        if self.moments == 1 or ((self.conductivity or self.response) and not self.moments):
            yield checks.reject("ed.moments", self.moments, "a spectrum or conductivity needs at least 2")
        if self.response and self.max_phonons == 0:
            yield checks.reject("ed.max_phonons", 0, "the phonon spectrum of ed.response needs at least 1")
        if self.reconstruction == "maxent" and self.moments > 4096:
            yield checks.reject("ed.moments", self.moments, 'reconstruction = "maxent" takes at most 4096')

    def _derive(self) -> None:
        if self.beta:
            self._set(trace_states=self.trace_states or _TRACE_STATES)

    def filling(self, model: Hamiltonian) -> tuple[int, ...]:
        return electrons.by_spin(self.electrons, model)

    @property
    def weighs_modes(self) -> bool:
        """Whether the cutoff weighs the modes. Spectra would gain little, since an added electron displaces all."""
        return self.max_phonons == "auto" and not (self.moments or self.beta)

    def tolerances(self, model: Hamiltonian) -> Tolerances:
        """Returns the errors that "auto" aims at, or with a given cutoff those beyond which a run warns."""
        given, scale, automatic = self.tolerance, model.energy_scale, self.max_phonons == "auto"
        if self.beta:
            energy = (given or _ENERGY_TOLERANCE * scale) if automatic else _LARGE_THERMAL_ERROR * scale
            return Tolerances(energy, math.inf, given or _L1_TOLERANCE)
        if automatic and given:
            return Tolerances(given, given, max(given, _LEAST_L1_TOLERANCE))
        energy = (_BESIDE_SPECTRA if self.moments else _ENERGY_TOLERANCE) * scale
        large = _LARGE_ERROR * max(model.hopping, model.highest_frequency)
        return Tolerances(energy if automatic else large, _OF_NEIGHBOURS * scale, max(given or 0, _L1_TOLERANCE))

    def completed(self, model: Hamiltonian, ranks: int = 1, earlier: Self | None = None) -> Self:
        default = None  # spectra at T = 0 have several tolerances, for which no one number could stand
        if not self.moments:
            default = _ENERGY_TOLERANCE * model.energy_scale
        elif self.beta:
            default = _L1_TOLERANCE
        return replace(self, tolerance=self.tolerance or (earlier.tolerance if earlier else None) or default)

    def refusals(self, model: Hamiltonian, others: object = None) -> Iterator[InputError]:
        if model.supercell is None:
            yield missing_sites()
            return
        yield from model.position_refusals("ed", conductivity=self.conductivity, response=self.response)
        if lacking := model.terms - TERMS:
            yield InputError(f"[ed] does not take {listed(lacking)}.")
        if model.volume > _MOST_SITES:
            yield checks.reject(
                "model.sites", model.bulk.supercell.written, f"[ed] takes {_MOST_SITES:,} sites at most"
            )
        yield from electrons.refusals("ed.electrons", self.electrons, model)
        if isinstance(self.twists, tuple) and len(self.twists) != model.dimensions:
            yield checks.reject("ed.twists", list(self.twists), f"give one number, or {model.dimensions} of them")
        if self.beta and any(self.filling(model)) and self.beta * model.highest_frequency > _LARGEST_BETA_OMEGA:
            hint = f"β·ω may be {_LARGEST_BETA_OMEGA} at most; for the ground state, remove it"
            yield checks.reject("ed.beta", self.beta, hint)
        if model.supercell.has_ends:
            yield from self._refusals_of_ends(model)
        for name, count in (("momentum", model.supercell.translations), ("k", model.bulk.supercell.cells)):
            if (index := max(self.selected(name, model))) >= count:
                hint = f"the supercell has no such momentum; they count 0 to {count - 1} (see holstein model)"
                yield checks.reject(f"ed.{name}", index, hint)

    def _refusals_of_ends(self, model: Hamiltonian) -> Iterator[InputError]:
        if model.volume // model.supercell.translations > _MOST_OPEN_SITES:
            hint = f"[ed] takes {_MOST_OPEN_SITES} sites between open ends at most"
            yield checks.reject("model.sites", model.supercell.written, hint)
        counts = np.resize(self.twists or 1, model.dimensions)
        if (counts[model.supercell.open_vectors] > 1).any():
            hint = "an open vector has no twist; give a list with 1 along it, or remove this key"
            yield checks.reject("ed.twists", checks.as_lists(self.twists), hint)

    def selected(self, name: str, model: Hamiltonian) -> list[int]:
        """Returns the indices that the key `momentum` or `k` stands for."""
        value = getattr(self, name)
        count = model.bulk.supercell.cells if name == "k" else model.bulk.supercell.translations
        return list(range(count) if value == "all" else value)
