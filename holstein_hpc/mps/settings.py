"""The keys of [mps], and the jobs that matrix-product states take."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

from ..model import Hamiltonian, electrons
from ..model.hamiltonian import Term, listed, missing_sites
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.keys import ThermalSettings, if_larger, if_smaller, key
from ..runtime.records import ENERGY, INVERSE_ENERGY

TERMS = frozenset({
    Term.SPIN, Term.HUBBARD_U, Term.HUBBARD_V, Term.OPEN_ENDS, Term.DISPERSION, Term.UNEVEN_COUPLING,
    Term.BOND_COUPLING,
})  # fmt: skip
MOST_PHONON_STATES = 256
_MOST_SITES = 2048
_LARGEST_BETA_OMEGA = 30
_RESOLUTION, _FINEST_RESOLUTION, _ENERGY_TOLERANCE = 0.1, 1e-3, 1e-6  # in units of the model's energy scale
_SPECTRAL_TOLERANCE = 0.03


class MPSSettings(ThermalSettings, table="mps"):
    # fmt: off
    electrons: int | Sequence[int] = key(electrons.checked, help=electrons.HELP)
    resolution: float | None = key(
        checks.number, 0, default=None, default_text=f"{_RESOLUTION} t", unit=ENERGY, extends=if_smaller,
        help="The standard deviation of the Gaussian on each spectrum. With 0 there are no spectra.",
    )
    tolerance: float | None = key(
        checks.number, above=0, default=None, default_text=f"{_SPECTRAL_TOLERANCE}, or 1e-6 t", extends=if_smaller,
        help="The L1 error ∫|ΔA|dω of a spectrum. Without spectra it is the error of the energy, in the job's units.",
    )
    # Each bond dimension and each number of phonon states has checkpoint entries of its own.
    bond_dimension: int | str = key(
        checks.integer_or_auto, 4, 2**14, default="auto", extends=if_larger,
        help='"auto" raises it until `tolerance` is met or memory ends. A number is that of the last calculation.',
    )
    phonon_states: int | str = key(
        checks.integer_or_auto, 3, MOST_PHONON_STATES, default="auto", extends=if_larger,
        help='With "auto", each oscillator gets the states that it fills. A number is the most that it may get.',
    )
    response: bool = key(
        checks.flag, default=False, extends=lambda new, earlier: new and earlier is not None,
        help="Also compute S(q,ω) and B(q,ω).",
    )
    beta: float | None = key(
        checks.number, above=0, default=None, unit=INVERSE_ENERGY,
        help="The inverse temperature, for one carrier. With 0 electrons the result is its A(k,ω).",
    )
    conductivity: bool = key(
        checks.flag, default=False,
        help="Compute ⟨J(t)J⟩ and σ(ω), in place of A unless `response` is set. At T = 0 that gives the Drude weight, "
        "and `tolerance` is the L1 error over the f-sum. With `beta` and 1 electron it gives the mobility, which is "
        "NaN without a plateau, and `tolerance` is its relative error.",
    )
    # fmt: on

    def _conflicts(self) -> Iterator[InputError]:
        count = self.electrons if isinstance(self.electrons, int) else sum(self.electrons)
        if self.resolution == 0 and (self.response or self.conductivity or self.beta):
            hint = "mps.response, mps.conductivity or a temperature needs one above 0"
            yield checks.reject("mps.resolution", 0, hint)
        if not self.beta:
            return
        if count > 1:
            others = "thermal ED ([ed] with beta) or Monte Carlo ([qmc])"
            hint = f"at a temperature [mps] takes one carrier; for more use {others}"
            yield checks.reject("mps.electrons", checks.as_lists(self.electrons), hint)
        elif self.conductivity != (count == 1):
            hint = "at a temperature, 0 electrons give A(k,ω), and 1 with conductivity = true gives the mobility"
            yield checks.reject("mps.electrons", checks.as_lists(self.electrons), hint)
        elif self.response:
            yield checks.reject("mps.response", True, "at a temperature, use qmc.response and [maxent]")

    @property
    def wants_mobility(self) -> bool:
        return self.conductivity and bool(self.beta)

    @property
    def wants_photoemission(self) -> bool:
        """The settings must be completed."""
        return bool(self.resolution) and (self.response or not self.conductivity)

    def filling(self, model: Hamiltonian) -> tuple[int, ...]:
        return electrons.by_spin(self.electrons, model)

    def completed(self, model: Hamiltonian, ranks: int = 1, earlier: Self | None = None) -> Self:
        resolution = _RESOLUTION * model.energy_scale if self.resolution is None else self.resolution
        tolerance = _SPECTRAL_TOLERANCE if resolution else _ENERGY_TOLERANCE * model.energy_scale
        if earlier:
            tolerance = earlier.tolerance or tolerance
            if self.resolution is None:
                resolution = earlier.resolution or 0.0
        return replace(self, resolution=resolution, tolerance=self.tolerance or tolerance)

    def memory_hint(self, model: Hamiltonian) -> str:
        if self.bond_dimension == "auto":
            return super().memory_hint(model)
        return "Use fewer ranks on a node or a lower mps.bond_dimension."

    def refusals(self, model: Hamiltonian, others: object = None) -> Iterator[InputError]:
        supercell = model.supercell
        if supercell is None:
            yield missing_sites()
            return
        yield from model.position_refusals("mps", conductivity=self.conductivity, response=self.response)
        twisted = not all(twist.is_integer() for twist in supercell.twist[1:])  # the first vector is cut open
        if lacking := model.terms - TERMS - (set() if twisted else {Term.TWIST}):
            yield InputError(f"[mps] does not take {listed(lacking)}; [ed] takes them all.")
        if (
            not supercell.is_upright
            or supercell.cells > 2 * supercell.shape[0]
            or model.dimensions > 2
            or supercell.shape[0] < 2
        ):
            hint = "[mps] takes chains, and ladders such as [32, 2]; for others use [ed] or [qmc]"
            yield checks.reject("model.sites", supercell.written, hint)
        elif model.volume > _MOST_SITES:
            yield checks.reject("model.sites", supercell.written, f"[mps] takes {_MOST_SITES} sites at most")
        elif model.dimensions == 2 and not model.boundary_is_given:
            yield InputError(
                'model.boundary is missing, and [mps] needs it for a ladder. Give boundary = "open" for single rungs, '
                'or boundary = ["open", "periodic"] for a tube, in which each rung is a double bond.'
            )
        yield from electrons.refusals("mps.electrons", self.electrons, model)
        if self.conductivity and not model.hopping:
            yield checks.reject("model.hopping", model.hopping, "mps.conductivity needs a band")
        if self.conductivity and (self.beta or 0) * model.highest_frequency > _LARGEST_BETA_OMEGA:
            limit = _LARGEST_BETA_OMEGA
            yield InputError(f"mps.conductivity takes β·ω up to {limit}, beyond which nothing scatters. Raise T.")
        if self.resolution and self.resolution < (finest := _FINEST_RESOLUTION * model.energy_scale):
            yield checks.reject("mps.resolution", self.resolution, f"give at least {finest:g}, or 0 for no spectra")
