"""The keys of [qmc], and the jobs that each sampler takes."""

import math
import secrets
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

from ..model import Hamiltonian
from ..model.carriers import DensitySettings
from ..model.hamiltonian import Term, listed, missing_sites
from ..runtime import checks, threads
from ..runtime.errors import InputError
from ..runtime.keys import UNSET, key
from ..runtime.records import ENERGY, INVERSE_ENERGY

_LARGEST_DEFAULT_STEP = 0.1  # in units of the inverse energy scale
TERMS = {  # that each sampler takes
    "lang-firsov": frozenset[Term](),
    "hmc": frozenset(
        {
            Term.SPIN,
            Term.HUBBARD_U,
            Term.DISPERSION,
            Term.UNEVEN_COUPLING,
            Term.BOND_COUPLING,
            Term.SPRINGS,
            Term.LONG_RANGE,
        }
    ),
    "worm": frozenset({Term.SPIN, Term.HUBBARD_U, Term.HUBBARD_V}),
}
_WORM_ORBITALS, _WORM_BONDS = 16, 60  # it keeps a bond and its direction in one byte
_HOPPING_STEP, _PHONON_STEP = 0.1, 0.25  # Δτ·t and Δτ·ω0, up to which the error is of second order
_HUBBARD_STEP = 0.5  # Δτ·|U|, and Δτ times the distance of the orbitals' energies
_FEWEST_BINS_FOR_TARGET = 32  # an error bar is then itself good to an eighth


def natural_step(model: Hamiltonian) -> float:
    """Returns the Δτ that resolves both the hopping and the phonons, in any units."""
    cell = model.unit_cell
    on_site = max(abs(model.hubbard_u), max(cell.energies) - min(cell.energies))
    hopping = float(abs(cell.hoppings).max())
    return 1 / max(hopping / _HOPPING_STEP, model.highest_frequency / _PHONON_STEP, on_site / _HUBBARD_STEP)


class QMCSettings(DensitySettings, table="qmc"):
    exactly_one = (("density", "mu", "electrons"), ("samples", "target_error"))

    # fmt: off
    beta: float = key(
        checks.number, above=0, default=UNSET, required=True, unit=INVERSE_ENERGY, help="The inverse temperature."
    )
    samples: int | None = key(
        checks.integer, 1, default=None, extends=lambda new, earlier: None in (new, earlier) or new > earlier,
        help="The paths, trajectories or sweeps of all ranks together.",
    )
    density: float | None = key(
        checks.number,
        default=None,
        help="The electrons for each orbital, of both spins, and not for each cell. The μ that gives it is found.",
    )
    mu: float | None = key(checks.number, default=None, unit=ENERGY, help="The chemical potential.")
    electrons: int | None = key(
        checks.integer, 0, default=None,
        help="A fixed number of electrons. It needs the Lang–Firsov sampler and a spinless model, and gives no G(τ).",
    )
    dtau: float | None = key(
        checks.number, above=0, default=None, unit=INVERSE_ENERGY,
        default_text="the least of 0.1/t, 0.25/ω0 and 0.5/|U|",
        help="The time step, which is lowered until it divides β. For the worm it is only the spacing of G(τ).",
    )
    bins: int = key(
        checks.integer, 2, default=64,
        help=f"The bins of the jackknife. With `target_error` there are at least {_FEWEST_BINS_FOR_TARGET}.",
    )
    seed: int | None = key(
        checks.integer, 0, default=None, default_text="drawn and stored",
        help="The seed of all random numbers. Each point of a scan [derives its own](how-to/commands.md) from one that "
        "you give.",
    )
    sampler: str = key(
        checks.choice, "auto", *TERMS, default="auto",
        help='"hmc", "worm" or "lang-firsov". "auto" chooses by short trial runs.',
    )
    propagator: str = key(
        checks.choice, "checkerboard", "exact", default="checkerboard",
        help='The hopping of one time step is a "checkerboard" product, or "exact". That needs dense matrices, and no '
        "SSH coupling.",
    )
    dynamic: bool | None = key(
        checks.flag, default=None, default_text="true",
        help="Whether to measure G(k,τ). With false, only static observables are measured.",
    )
    conductivity: bool = key(checks.flag, default=False, help="Also measure the current correlator.")
    chains: int | None = key(
        checks.integer, 1, default=None, default_text="one for each thread",
        help="The Markov chains. Give this and `seed` for a result that does not depend on the ranks and threads.",
    )
    warmup: int = key(
        checks.integer, 0, default=300, help="The samples that each chain discards, while it tunes itself and seeks μ."
    )
    trotter: str = key(
        checks.choice, "estimate", "extrapolate", "off", default="estimate",
        help='"estimate" states the Trotter error, "extrapolate" reports the limit Δτ → 0, and "off" does neither.',
    )
    target_error: float | None = key(
        checks.number, 1e-9, default=None, extends=lambda new, earlier: None in (new, earlier) or new < earlier,
        help="The run ends at this largest error of G(k,τ), or without `dynamic` of n(k).",
    )
    response: bool = key(checks.flag, default=False, help="Also measure χ(q,τ) and the susceptibilities.")
    fermions: str = key(
        checks.choice, "auto", "dense", "iterative", default="auto",
        help='Hybrid Monte Carlo uses "dense" matrices, as in determinant QMC, or "iterative" solves. "auto" takes the '
        "faster, and a job that is under way keeps its choice.",
    )
    # fmt: on

    def _conflicts(self) -> Iterator[InputError]:
        for name, count in (("bins", self.bins), ("chains", self.chains)):
            if self.samples and count and self.samples < count:
                hint = f"that is fewer than qmc.{name} = {count}; raise samples or lower {name}"
                yield checks.reject("qmc.samples", self.samples, hint)
        if self.dtau and self.dtau > self.beta:
            yield checks.reject("qmc.dtau", self.dtau, f"that is above qmc.beta = {self.beta}; lower dtau")

    def _derive(self) -> None:
        if self.target_error:
            self._set(bins=max(self.bins, _FEWEST_BINS_FOR_TARGET))
        if self.dtau is not None:
            self._set(dtau=self.step)
        if self.electrons is not None and self.sampler == "auto":
            self._set(sampler="lang-firsov")
        if self.dynamic is None:
            self._set(dynamic=self.electrons is None)

    def _canonical_refusals(self, model: Hamiltonian) -> Iterator[InputError]:
        if self.sampler != "lang-firsov" or self.continuable:
            yield InputError(
                f"qmc.electrons = {self.electrons} selects the canonical ensemble, which has static observables "
                "only and the Lang–Firsov sampler: remove sampler, dynamic, conductivity and response, or give density."
            )
        if model.spinful:
            yield checks.reject(
                "qmc.electrons", self.electrons, "the canonical ensemble is spinless; give density or mu"
            )
        elif lack := self.lack_of("lang-firsov", model):
            hint = f"the canonical ensemble needs the Lang–Firsov sampler, which {lack} with density or mu"
            yield checks.reject("qmc.electrons", self.electrons, hint)
        if (self.electrons or 0) > model.volume:
            yield checks.reject("qmc.electrons", self.electrons, f"give a whole number from 0 to {model.volume}")

    @property
    def slices(self) -> int:
        """The number of time slices. Until `with_step` has seen the model, the default step is that of t = 1."""
        return math.ceil(self.beta / (self.dtau or _LARGEST_DEFAULT_STEP) * (1 - 1e-12))

    @property
    def step(self) -> float:
        """The time step Δτ, lowered so that it divides β."""
        return self.beta / self.slices

    @property
    def continuable(self) -> bool:
        """Whether it measures a function of τ."""
        return bool(self.dynamic or self.conductivity or self.response)

    def chain_count(self, ranks: int) -> int:
        """By default there is one chain for each thread, but not so many that they would mostly warm up."""
        walkers = ranks * threads.count()
        worthwhile = max(ranks, self.samples // max(self.warmup, 1)) if self.samples else walkers
        return self.chains or min(walkers, worthwhile, self.samples or walkers)

    def with_step(self, model: Hamiltonian) -> Self:
        """Returns the settings with the default Δτ, if none was given."""
        if self.dtau is not None:
            return self
        return replace(self, dtau=min(natural_step(model), _LARGEST_DEFAULT_STEP / model.energy_scale, self.beta))

    def completed(self, model: Hamiltonian, ranks: int = 1, earlier: Self | None = None) -> Self:
        defaults: dict[str, Any] = {"seed": secrets.randbits(48), "dtau": self.with_step(model).dtau}
        if self.sampler != "lang-firsov":
            defaults["chains"] = self.chain_count(ranks)
        if earlier:
            kept = [name for name in defaults if name != "dtau" or earlier.beta == self.beta]
            defaults |= {name: getattr(earlier, name) for name in kept}
        return replace(self, **{name: value for name, value in defaults.items() if getattr(self, name) is None})

    def memory_hint(self, model: Hamiltonian) -> str:
        return (
            f"Lower model.sites = {model.bulk.supercell.written}, qmc.bins = {self.bins} or qmc.beta / qmc.dtau = "
            f"{self.with_step(model).slices}, or run fewer ranks a node."
        )

    def lack_of(self, sampler: str, model: Hamiltonian) -> str | None:
        """Says why a sampler cannot run this job, if it cannot."""
        if sampler != "hmc" and self.fermions == "iterative":
            return 'has no fermions = "iterative"; use "hmc", or remove that key'
        if lacking := model.terms - TERMS[sampler]:
            able = " or ".join(f'"{name}"' for name, terms in TERMS.items() if model.terms <= terms)
            return f"does not take {listed(lacking)}; " + (f"use {able}" if able else "[ed] takes them all")
        if sampler == "worm" and (model.orbitals > _WORM_ORBITALS or len(model.unit_cell.bonds) > _WORM_BONDS):
            limits = f"takes at most {_WORM_ORBITALS} orbitals and {_WORM_BONDS} bonds in a cell"
            return f'{limits}; use "hmc" or [ed], or with model.wannier raise model.hopping_cutoff'
        if sampler == "lang-firsov" and self.response:
            return 'does not measure qmc.response; use "hmc" or "worm"'
        return None

    def lack_of_iterative(self, model: Hamiltonian) -> str | None:
        """Says why conjugate gradients cannot stand in for the determinant, if they cannot."""
        if not model.spinful or model.hubbard_u:
            return "it needs model.spinful = true and hubbard_u = 0, where the weight is a square"
        return 'it needs qmc.propagator = "checkerboard"' if self.propagator == "exact" else None

    def refusals(self, model: Hamiltonian, others: object = None) -> Iterator[InputError]:
        if model.supercell is None:
            yield missing_sites()
            return
        yield from model.position_refusals("qmc", conductivity=self.conductivity, response=self.response)
        if lacking := model.terms.difference(*TERMS.values()):
            yield InputError(f"[qmc] does not take {listed(lacking)}; [ed] takes them all.")
            return
        if self.sampler == "auto" and all(lacks := [self.lack_of(name, model) for name in ("hmc", "worm")]):
            yield InputError(f'No sampler of [qmc] can run this job: "hmc" {lacks[0]}, and "worm" {lacks[1]}.')
        if self.fermions == "iterative" and (lack := self.lack_of_iterative(model)):
            yield checks.reject("qmc.fermions", "iterative", f'{lack}; use "dense"')
        if self.propagator == "exact" and model.modulates_hopping:
            yield checks.reject("qmc.propagator", "exact", 'phonons on the bonds need the "checkerboard"')
        if self.density is not None and not 0 < self.density < model.spins:
            yield checks.reject("qmc.density", self.density, f"give a density strictly between 0 and {model.spins}")
        if self.electrons is not None:
            yield from self._canonical_refusals(model)
        elif self.sampler != "auto" and (lack := self.lack_of(self.sampler, model)):
            yield checks.reject("qmc.sampler", self.sampler, f"it {lack}")
