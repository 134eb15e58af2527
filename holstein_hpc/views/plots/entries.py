"""The results in a picture, the labels that tell them apart, and their spectra as curves to draw."""

import os
import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...analysis.fermi import referred
from ...analysis.slices import ends_of, on_line
from ...analysis.spectra import BROADENING, Kind, chosen, observables_of, spectra_of
from ...greens.uneven import widths
from ...model import Hamiltonian, Holstein, carriers
from ...model.hamiltonian import Term
from ...model.units import Units
from ...observables import Legend, Response, SpectralFunction
from ...runtime import checks
from ...runtime.records import Array
from ...storage.results import Result
from ...workflow.job import Job, flatten, unit_of_key
from ...workflow.loading import as_result, job_of, load
from ...workflow.solvers import SOLVERS
from . import style
from .momenta import path as zone_path

_MODEL_SYMBOLS = {
    "model.wannier": "bands",
    "model.lattice": "lattice",
    "model.coupling": "coupling",
    "model.sites": "N",
    "model.dimensions": "D",
    "model.omega0": "ω₀",
    "model.lambda": "λ",
    "model.g": "g",
    "model.alpha": "α",
    "model.coupling_length": "h",
    "model.effective_mass": "m*",
    "model.polaron_energy": "Eₚ",
    "model.hubbard_u": "U",
    "model.hubbard_v": "V",
    "model.ends": "ends",
    "model.hopping": "t",
    "model.next_hopping": "t′",
    "model.twist": "twist",
    "model.coupling_range": "range",
    "model.phonon_hopping": "phonon hopping",
}
LEGENDS: dict[str, Legend] = {name: solver.result.legend for name, solver in SOLVERS.items()}
_SOLVER_SYMBOLS = {f"{name}.{key}": symbol for name in sorted(LEGENDS) for key, symbol in LEGENDS[name].symbols.items()}
_SOLVER_SYMBOLS |= {
    f"{name}.{key}": symbol
    for name in sorted(SOLVERS)
    for key, symbol in carriers.SYMBOLS.items()
    if key in SOLVERS[name].settings.keys
}
# The physical keys in the order of a title, which begins with the method.
SYMBOLS = {key: symbol for key, symbol in _SOLVER_SYMBOLS.items() if key.endswith(".method")}
SYMBOLS |= _MODEL_SYMBOLS | _SOLVER_SYMBOLS
_USUAL = {"model.dimensions": 1, "model.hopping": 1, "model.hubbard_u": 0, "model.twist": 0}
_USUAL |= {f"{name}.{key}": value for name, legend in LEGENDS.items() for key, value in legend.usual.items()}
NAMES = {"electron": "A(k,ω)", "charge": "S(q,ω)", "phonon": "B(q,ω)", "signal": "I(k,ω)"}


@dataclass(frozen=True)
class Entry:
    """One result in a picture."""

    name: str
    result: Result
    parameters: dict[str, Any]
    model: Holstein | None  # None for a text table
    cut: Sequence[Any] | None = None  # the ends of the line along which its spectra are shown
    reference: str | None = None

    @cached_property
    def spectra(self) -> dict[str, SpectralFunction]:
        found = {name: referred(spectrum, self.reference) for name, spectrum in spectra_of(self.result).items()}
        if not self.cut:
            return found
        return {name: on_line(spectrum, ends_of(spectrum, *self.cut)) for name, spectrum in found.items()}

    def spectrum(self, solver: str | None) -> SpectralFunction:
        """Return the spectral function of that solver, or else the first."""
        return self.spectra[chosen(self.result, solver or next(iter(self.spectra), None)).origin.solver]

    def observables(self, kind: type[Kind]) -> dict[str, Kind]:
        return observables_of(self.result, kind)

    @property
    def hamiltonian(self) -> Hamiltonian:
        return style.needed(self.model, "a model").hamiltonian

    def unit_of(self, key: str) -> str:
        return unit_of_key(key, self.units.energy, self.model.dimensions if self.model else None)

    def with_unit(self, energy: str) -> str:
        """Append the job's unit of energy, if it has one."""
        return f"{energy} {self.units.energy or ''}".rstrip()

    @property
    def unit(self) -> str:
        """What follows an energy on an axis."""
        if self.units.energy:
            return f"  [{self.units.energy}]"
        return "  [t]" if self.model and self.model.hopping == 1 else ""

    @property
    def time_unit(self) -> str:
        return f"  [ħ/{self.units.energy}]" if self.units.energy else ""

    @property
    def units(self) -> Units:
        return self.model.units if self.model else Units()


@dataclass(frozen=True)
class View:
    """The user's range, momenta and scale."""

    window: Sequence[float] | None = None
    k: Sequence[int] | None = None
    log: bool = False
    band: "Entry | None" = None  # a polaron to draw over a spectrum
    solver: str | None = None  # whose spectrum is analysed; by default the first
    broadening: float | None = None
    energy_resolution: float | None = None
    momentum_resolution: float = 0.0  # in units of π
    resolution: float | None = None  # of a comparison
    is_vertical: bool = False  # the energy axis of a map
    cut: Sequence[Any] | None = None
    energy: float | None = None  # of a map over the zone

    def instrument_width(self, model: Hamiltonian) -> float:
        """Return the user's width. The default resolves the replicas of a long-range coupling."""
        if self.energy_resolution is not None:
            return self.energy_resolution
        of_replicas = model.lowest_frequency / 5 if Term.LONG_RANGE in model.terms else np.inf
        return min(BROADENING * model.energy_scale, of_replicas)

    def momenta(self, model: Hamiltonian, symbol: str = "k") -> list[int]:
        """Return the chosen indices, or else a path through the zone."""
        if self.k is not None:
            return [checks.integer("--k", index, 0, model.supercell.cells - 1) for index in self.k]
        return zone_path(model, symbol)[0]


def _one_or_all(values: Sequence[float]) -> Any:
    return values[0] if len(set(values)) == 1 else list(values)


def is_scan(source: Any) -> bool:
    return isinstance(source, list | tuple) or (isinstance(source, str | os.PathLike) and Path(source).is_dir())


def _parameters(result: Result, job: Job | None) -> dict[str, Any]:
    """Return the keys of a job as a label gives them, without those that had no effect."""
    parameters = flatten(tomllib.loads(result.job))
    if job is None:
        return parameters
    if job.model.sites:
        supercell = job.model.hamiltonian.supercell
        parameters["model.twist"] = _one_or_all(supercell.twist)  # a stored job says 0 and 1 by its boundary
        if supercell.has_ends:
            parameters["model.ends"] = "open"
    if isinstance(parameters.get("model.coupling"), list):  # too long for a label
        parameters["model.coupling"] = f"{len(parameters['model.coupling'])} term(s)"
    if "model.hubbard_v" in parameters and len(parameters["model.hubbard_v"]) == 1:
        parameters["model.hubbard_v"] = parameters["model.hubbard_v"][0]
    if job.model.unit:
        for key in [key for key in parameters if key.endswith(".beta")]:
            parameters[key.replace("beta", "temperature")] = job.model.units.kelvin(parameters.pop(key))
    if "model.lattice" in parameters:  # its name tells
        parameters.pop("model.dimensions", None)
    idle = [f"{solver}.{key}" for solver, part in result.parts().items() for key in part.idle_keys]
    if len(job.settings) == 1:
        implied = {f"model.{key}": value for key, value in LEGENDS[next(iter(job.settings))].implied.items()}
        parameters |= implied
        idle += [key for key, value in implied.items() if value is None]
    return {key: value for key, value in parameters.items() if key not in idle}


def entries_of(source: Any) -> list[Entry]:
    """Read a file, a scan's folder, a result, or a list of those."""
    is_path = isinstance(source, str | os.PathLike)
    sources = (load(source) if is_path else source) if is_scan(source) else [source]
    name, entries = Path(source).name if is_path else "", []
    for result in map(as_result, sources):
        job = job_of(result)
        entries.append(Entry(name, result, _parameters(result, job), job.model if job else None))
    if any("model.hubbard_v" in entry.parameters for entry in entries):
        for entry in entries:
            entry.parameters.setdefault("model.hubbard_v", 0.0)
    if any("model.coupling" in entry.parameters for entry in entries):  # beside another, the default needs its name
        for entry in entries:
            entry.parameters.setdefault("model.coupling", "site")
    return entries


def varying(entries: Sequence[Entry]) -> list[str]:
    """Return the keys in which the entries differ. Technical ones count only where physical ones leave two alike."""
    keys = list(dict.fromkeys([*SYMBOLS, *(key for entry in entries for key in entry.parameters)]))
    differing = [key for key in keys if len({repr(entry.parameters.get(key)) for entry in entries}) > 1]
    physical = [key for key in differing if key in SYMBOLS]
    if len({describe(entry, physical) for entry in entries}) == len(entries):
        return physical
    return [key for key in differing if not key.endswith((".seed", ".chains"))]


def describe(entry: Entry, keys: Iterable[str]) -> str:
    texts = {}
    for key in (key for key in keys if key in entry.parameters):
        name, value = key.partition(".")[2], entry.parameters[key]
        number = f"{value:.4g}" if isinstance(value, float) else value
        if key == "model.sites" and entry.model and entry.model.dimensions > 1:
            supercell = entry.model.hamiltonian.supercell
            size = "×".join(map(str, supercell.shape)) if supercell.is_upright else f"{supercell.cells}, tilted"
            texts["cells"] = size
            continue
        texts[SYMBOLS.get(key, name)] = f"{number} {entry.unit_of(key)}".rstrip()
    return ", ".join(f"{symbol} = {text}" for symbol, text in texts.items())


def labels(entries: Sequence[Entry]) -> list[str]:
    keys = varying(entries)
    return [describe(entry, keys) or entry.name for entry in entries]


def common_text(entries: Sequence[Entry]) -> str:
    """Describe what all entries share, for the title of the picture."""
    differing, first = varying(entries), entries[0]
    shared = [key for key in SYMBOLS if key not in differing and first.parameters.get(key) != _USUAL.get(key)]
    return describe(first, shared) or (first.name if len(entries) == 1 else "")


@dataclass(frozen=True)
class Curves:
    """A function of ω for each of some momenta."""

    label: str
    omega: Array
    rows: dict[int, Any]  # by the index of the momentum
    vectors: Array | None = None  # the momenta, where they are not those of the supercell
    mu: float | None = None  # if ω counts from it
    shift: float | None = None  # the μ that was added to ω
    is_path: bool = False  # whether the `vectors` are drawn in their order
    is_envelope: bool = False  # whether they are the smooth result of an analytic continuation
    solver: str = ""

    @property
    def from_mu(self) -> bool:
        return self.mu is not None

    def beside(self, others: Sequence["Curves"]) -> "Curves":
        """Put it on the frequency axis of the others, if any of them does not count from μ."""
        if self.mu is None or all(other.from_mu for other in others):
            return self
        return replace(self, omega=self.omega + self.mu, mu=None, shift=self.mu)

    def integrated(self, k: int) -> Array:
        return np.cumsum(self.rows[k] * widths(self.omega))


def as_curves(spectrum: SpectralFunction, rows: Any, label: str | None = None) -> Curves:
    """Index any `rows` [k, …] by the momenta of a spectrum."""
    curves = Curves(
        label or spectrum.label,
        spectrum.omega,
        dict(enumerate(rows)),
        mu=spectrum.mu,
        is_envelope=spectrum.is_envelope,
        solver=spectrum.origin.solver,
    )
    if spectrum.has_own_momenta:
        vectors = spectrum.k if spectrum.distances is None else spectrum.distances
        return replace(curves, vectors=vectors, is_path=spectrum.is_path)
    supercell = spectrum.hamiltonian_for("This picture").supercell
    indices = supercell.nearest_momentum(spectrum.k.reshape(len(spectrum.k), -1))[0].tolist()
    return replace(curves, rows=dict(zip(indices, rows, strict=True)))


def removal_and_addition(entry: Entry) -> list[Curves]:
    """Return A⁻ and A⁺ of the first spectrum at a fixed number of electrons, or nothing."""
    for spectrum in entry.spectra.values():
        if spectrum.is_canonical:
            return [
                as_curves(spectrum, spectrum.part("removal"), "A⁻"),
                as_curves(spectrum, spectrum.part("addition"), "A⁺"),
            ]
    return []


def _electron_spectra(entry: Entry) -> list[Curves]:
    """Return the spectra that have the momenta of the first, all on one frequency axis."""
    found = [as_curves(spectrum, spectrum.a) for spectrum in entry.spectra.values()] if entry.model else []
    found = found[:1] + [curves for curves in found[1:] if curves.vectors is None and found[0].vectors is None]
    return [curves.beside(found) for curves in found]


def has_spectra(entry: Entry) -> bool:
    return bool(_electron_spectra(entry))


def frequency_label(every: Sequence[Curves], entry: Entry) -> str:
    label = ("ω − μ" if every[0].from_mu else "ω") + entry.unit
    shifts = [f"{curves.label} is shifted by μ = {curves.shift:.4g}" for curves in every if curves.shift is not None]
    return f"{label}    ({'; '.join(dict.fromkeys(shifts))})" if shifts else label


def totals(entry: Entry, quantity: str = "electron", branch: int = 0) -> list[Curves]:
    """Return one of NAMES by each method that has it. A continued response comes last."""
    if quantity == "electron":
        return style.needed(
            _electron_spectra(entry) or None, "spectra, from ed.moments, mps.resolution, [theory] or [maxent]"
        )
    found = []
    for solver, response in entry.observables(Response).items():
        rows = dict(enumerate(response.charge if quantity == "charge" else response.phonons_of(branch)))
        found.append(Curves(LEGENDS[solver].of_curves, response.omega, rows, is_envelope=response.is_continued))
    found.sort(key=lambda curves: curves.is_envelope)
    return style.needed(found or None, "response = true, and for QMC also [maxent]")
