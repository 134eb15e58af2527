"""The keys of [theory], and the jobs that each approximation takes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..model import Hamiltonian, momenta
from ..model.carriers import DensitySettings
from ..model.hamiltonian import Term, listed
from ..model.momenta import Momentum
from ..model.phonons import slowest_phonon
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.keys import if_smaller, key
from ..runtime.records import ENERGY, INVERSE_ENERGY
from .fan_migdal import long_ranged, short_ranged
from .long_range import screening, zone
from .nrg import problem as dmft

TERMS = frozenset({  # a twist means nothing on the infinite lattice
    Term.SPIN, Term.TWIST, Term.PHASE, Term.DISPERSION, Term.UNEVEN_COUPLING, Term.BOND_COUPLING, Term.SPRINGS,
    Term.LONG_RANGE, Term.HUBBARD_U,
})  # fmt: skip
METHODS = ("migdal", "self-consistent", "cumulant", "dmft")
_BROADENING = 0.05  # of the slowest phonon, or of the energy scale if that is less
_NRG_BROADENING = 0.01
# By the dimensions, the most that one band is wider than the default η where Σ(k) costs a sum over the whole zone
_FINEST_SUM, _FINEST_ITERATION = {2: 1600, 3: 300}, {2: 160, 3: 80}
_FINEST_RAYS = {2: 400, 3: 120}
_BROADEST, _BROADEST_OF_RAYS = 0.5, 0.2  # of the slowest phonon; the second still resolves its replicas
_TOLERANCE, ENOUGH = 0.003, 0.01  # the aim of the tolerance "auto", and what it settles for
_STEPS_ALONG_X, _STEPS_OF_A_PATH = 120, 150
_MOST_MOMENTA = 100_000
_WIDEST = 10_000  # bands over the highest phonon, in a model with a unit
_HOTTEST = 100  # T/ω0, for DMFT, whose sum runs over the thermal phonons


def _default_momenta(model: Hamiltonian) -> tuple[Momentum, ...]:
    cell = model.unit_cell
    if cell.vectors == ((1.0,),):
        return momenta.along_x(cell, _STEPS_ALONG_X)
    lengths = np.linalg.norm(np.diff([cell.points[name] for name in cell.path], axis=0), axis=1)
    return momenta.along_path(cell, (12 * np.ceil(_STEPS_OF_A_PATH / 12 * lengths / lengths.sum())).astype(int))


def _tolerance(name: str, value: Any) -> float | str:
    is_auto = isinstance(value, str) and value.strip().lower() == "auto"
    return "auto" if is_auto else checks.number(name, value, 1e-7)


def _more_momenta(new: tuple[Momentum, ...] | None, earlier: Any) -> bool:
    return earlier is not None and set(momenta.checked("theory.k", earlier)) <= set(new or ())


class TheorySettings(DensitySettings, table="theory"):
    at_most_one = (("density", "mu"),)

    # fmt: off
    method: str = key(
        checks.choice, *METHODS, default="migdal",
        help='[The approximation](methods/theory.md): "migdal" for the Fan–Migdal self-energy, "self-consistent" for '
        'the self-consistent Born approximation, "cumulant" or "dmft".',
    )
    density: float | None = key(
        checks.number, above=0, default=None,
        help="The electrons for each orbital, of both spins, and not for each cell. With neither this nor `mu`, there "
        "is one carrier in an empty band.",
    )
    mu: float | None = key(
        checks.number, default=None, unit=ENERGY, help="The chemical potential, in the place of `density`."
    )
    beta: float | None = key(
        checks.number, above=0, default=None, unit=INVERSE_ENERGY, help="The inverse temperature. Without it, T = 0."
    )
    k: Any = key(  # a tuple of `Momentum` once it is checked
        momenta.checked, default=None, extends=_more_momenta,
        default_text="a fine path, or a line across a small pocket",
        help="Momenta in units of π: numbers along x, Cartesian vectors, or names of points. There are at most "
        f"{_MOST_MOMENTA:,}.",
    )
    broadening: float | None = key(
        checks.number, above=0, default=None, unit=ENERGY,
        default_text='a twentieth of the slowest phonon, or [more where that would crawl](methods/theory.md#the-'
        'default-broadening); a hundredth for "dmft" at a density',
        help='The imaginary part η of every frequency. With "dmft" at a density only A has it, and Σ does not.',
    )
    tolerance: float | str = key(
        _tolerance, default="auto", extends=if_smaller,
        help=f'The L1 error ∫|ΔA|dω that the grids may leave in a spectrum. "auto" aims at {_TOLERANCE}, but settles '
        f'for {ENOUGH} where a finer grid would take long. For "dmft" at a density it is the relative error of Σ(iω), '
        f'and sets the resolution too; "auto" is then {dmft.TOLERANCE}.',
    )
    screening: str | None = key(
        checks.choice, "carriers", "none", default=None,
        default_text='"carriers" at a density, if the model has `permittivities`',
        help='Whether the "carriers" screen Fröhlich\'s coupling, or "none" does.',
    )
    screening_damping: float | None = key(
        checks.number, above=0, default=None, default_text="ω0/2", unit=ENERGY,
        help="The carriers screen at the frequency ω0 + i·`screening_damping`.",
    )
    conductivity: bool = key(
        checks.flag, default=False,
        help="Whether to compute Kubo's σ(ω) with the dc resistivity, or with the mobility of one carrier.",
    )
    response: bool = key(
        checks.flag, default=False,
        help='Whether "dmft" at a density computes the phonons\' spectral function and the displacement\'s '
        "distribution.",
    )
    # fmt: on

    def _conflicts(self) -> Iterator[InputError]:
        if self.response and not self.uses_nrg:
            hint = 'only method = "dmft" at a density dresses the phonons; use that, [ed] or [qmc]'
            yield checks.reject("theory.response", self.response, hint)

    @property
    def has_fermi_sea(self) -> bool:
        return self.density is not None or self.mu is not None

    @property
    def is_lowest_order(self) -> bool:
        """Migdal's approximation and the cumulant both take Σ from the bare electrons."""
        return self.method in ("migdal", "cumulant")

    @property
    def uses_nrg(self) -> bool:
        """DMFT at a density solves its impurity by the numerical renormalisation group."""
        return self.has_fermi_sea and self.method == "dmft"

    @property
    def needs_real_axis(self) -> bool:
        """The Fermi function cuts the dressed A on the real axis, to which G must then be continued."""
        return self.has_fermi_sea and self.method == "self-consistent"

    @property
    def eta(self) -> float:
        """The broadening, which completed settings always have."""
        assert self.broadening is not None
        return self.broadening

    @property
    def goal(self) -> float:
        """The error that is aimed at."""
        if self.tolerance != "auto":
            return float(self.tolerance)
        return dmft.TOLERANCE if self.uses_nrg else _TOLERANCE

    def extends(self, name: str, earlier: Any) -> bool:
        if name == "tolerance" and "auto" in (earlier, self.tolerance):
            return self.goal < (ENOUGH if earlier == "auto" else earlier)
        return super().extends(name, earlier)

    @property
    def smooth_beta(self) -> float:
        """This is β, or 2/η if that is less. Its Fermi function is smooth on every grid."""
        return min(self.beta or np.inf, 2 / self.eta)

    def refusals(self, model: Hamiltonian, others: object = None) -> Iterator[InputError]:
        if Term.HUBBARD_U in model.terms and not self.uses_nrg:
            yield InputError(
                '[theory] takes model.hubbard_u only with method = "dmft" at a density; [ed] takes it always.'
            )
        if lacking := model.terms - TERMS:
            yield InputError(f"[theory] does not take {listed(lacking)}; [ed] takes them all.")
        if self.density is not None and self.density >= model.spins:
            yield checks.reject("theory.density", self.density, f"give a density strictly between 0 and {model.spins}")
        coupled = [branch for branch in model.oscillators if branch.g]
        yield from model.position_refusals("theory", conductivity=self.conductivity)
        yield from self._screening_refusals(model)
        yield from self._unit_refusals(model)
        if Term.LONG_RANGE in model.terms and not self.is_lowest_order:
            hint = 'it does not take the couplings "froehlich" and "forward"; use "migdal" or "cumulant"'
            yield checks.reject("theory.method", self.method, hint)
        elif self.uses_nrg:
            yield from dmft.refusals(self.dmft_problem(model))
        elif self.method == "dmft":
            if model.orbitals > 1 or len(coupled) > 1 or not all(branch.is_local for branch in coupled):
                hint = 'it takes one orbital with one local branch; use "self-consistent" or "cumulant"'
                yield checks.reject("theory.method", self.method, hint)
            elif self.beta and self.beta * slowest_phonon(model.oscillators) * _HOTTEST < 1:
                yield checks.reject("theory.method", self.method, f"it takes temperatures up to {_HOTTEST} ω0")
        if (count := len(self.k or ())) > _MOST_MOMENTA:
            yield InputError(
                f"theory.k has {count:,} momenta, and [theory] takes at most {_MOST_MOMENTA:,}. "
                "Give fewer: the analysis gets any other k from the result."
            )
        try:
            momenta.vectors("theory.k", self.k or (), model.unit_cell)
        except InputError as error:
            yield error

    def dmft_problem(self, model: Hamiltonian) -> dmft.Problem:
        return dmft.Problem(model, self.density, self.mu, self.beta, self.goal, self.response)

    def _screening_for(self, model: Hamiltonian) -> str | None:
        return self.screening or ("carriers" if self.has_fermi_sea and screening.screenable(model) else None)

    def _screening_refusals(self, model: Hamiltonian) -> Iterator[InputError]:
        if self._screening_for(model) != "carriers":
            if self.screening_damping is not None:
                hint = "nothing is screened, which takes a density and model.permittivities; remove it"
                yield checks.reject("theory.screening_damping", self.screening_damping, hint)
        elif not screening.screenable(model):
            hint = 'it needs model.coupling = "froehlich" with model.permittivities; give those, or remove it'
            yield checks.reject("theory.screening", "carriers", hint)
        elif not self.has_fermi_sea:
            yield checks.reject(
                "theory.screening", "carriers", "one carrier screens nothing; give a density, or remove it"
            )
        else:
            density = self.density or 0.0
            if self.mu is not None and self.mu > sum(model.band_edges) / 2:
                density = model.spins
            pocket = screening.pocket(model, density)
            if not pocket.mass or (density * model.orbitals >= model.spins and not pocket.is_outermost):
                hint = "it takes the electrons of the lowest band or the holes of the highest as a parabola"
                yield checks.reject("theory.screening", "carriers", f'{hint}, which they are not here; give "none"')

    def _unit_refusals(self, model: Hamiltonian) -> Iterator[InputError]:
        """A phonon in the wrong unit asks for millions of frequencies."""
        width, unit = float(np.ptp(model.band_edges)), model.units.energy
        if unit and not self.uses_nrg and width > _WIDEST * model.highest_frequency:
            yield InputError(
                f"The bands are {width:.3g} {unit} wide and the phonon has {model.highest_frequency:.3g} {unit}, but "
                f'[theory] takes a ratio up to {_WIDEST:,}. Are all energies in model.unit = "{unit}", and is '
                "model.lattice_constant in Å?"
            )

    def _across_pocket(self, model: Hamiltonian) -> tuple[Momentum, ...] | None:
        """A long-range coupling is for few carriers, whose pocket a path through the whole zone would miss."""
        if Term.LONG_RANGE not in model.terms:
            return None
        cell, filling = model.unit_cell, (self.density or 0) / model.spins
        energy, of_holes = 8 / (self.beta or np.inf), filling > 0.5
        if self.density is None:  # μ is lower than the bare level by the polaron's energy, which is not yet known
            bottom, top = zone.band_edges(cell)
            depth = 0.0 if self.mu is None else max(min(self.mu - bottom, top - self.mu), 0)
            energy = max(energy, 4 * depth + 2 * model.highest_frequency)
            of_holes = self.mu is not None and self.mu > (bottom + top) / 2
        return zone.across_pocket(cell, model.orbitals * min(filling, 1 - filling), energy, of_holes)

    def is_across_pocket(self, model: Hamiltonian) -> bool:
        """Tell whether a long-range coupling has so few carriers that the default momenta span only those."""
        return self._across_pocket(model) is not None

    def _default_broadening(self, model: Hamiltonian) -> float:
        """The time grows as 1/η^D if each k has its own sum over q, and as 1/η^{D+1} if each ω has one over k."""
        energy = min(slowest_phonon(model.oscillators), model.energy_scale)
        usual, branches = (_NRG_BROADENING if self.uses_nrg else _BROADENING) * energy, short_ranged(model)
        modes, least = sum(branch.count for branch in branches if branch.disperses), 0.0
        dimensions, width = model.dimensions, float(np.ptp(model.band_edges))
        if dimensions > 1 and self.is_lowest_order:
            least = width / _FINEST_SUM[dimensions] * (modes * model.orbitals**2) ** (1 / dimensions)
        elif dimensions > 1 and self.method == "self-consistent" and not all(each.is_local for each in branches):
            least = width / _FINEST_ITERATION[dimensions] * model.orbitals ** (2 / (dimensions + 1))
        if dimensions > 1 and long_ranged(model) and self.has_fermi_sea and not self.is_across_pocket(model):
            of_rays = width / _FINEST_RAYS[dimensions] * model.orbitals ** (2 / dimensions)
            least = max(least, min(of_rays, _BROADEST_OF_RAYS * energy))
        return max(float(f"{usual:.12g}"), float(f"{min(least, _BROADEST * energy):.2g}"))

    def completed(self, model: Hamiltonian, ranks: int = 1, earlier: Self | None = None) -> Self:
        is_number = self.uses_nrg or (earlier and earlier.tolerance == self.goal)  # a job under way keeps its own
        broadening = self._default_broadening(model)
        k, broadening = (
            (earlier.k, earlier.eta) if earlier else (self._across_pocket(model) or _default_momenta(model), broadening)
        )
        return replace(
            self,
            k=self.k or k,
            tolerance=self.goal if is_number else self.tolerance,
            broadening=self.broadening or broadening,
            screening=self._screening_for(model),
        )

    def memory_hint(self, model: Hamiltonian) -> str:
        if self.uses_nrg:
            return "Raise theory.tolerance, or give fewer theory.k."
        other = "lower model.g or the temperature" if self.method == "dmft" else "give fewer theory.k"
        return f"Raise theory.broadening, or {other}."
