"""The spectral function A(k,ω), the density of states, σ(ω) and the responses of a Monte Carlo result."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from ..greens.frequencies import l1_distance
from ..greens.uneven import rebinned
from ..model import Hamiltonian
from ..model.double_counting import with_counterterm
from ..observables import UNTRUSTED, SpectralFunction
from ..runtime import advice, checks
from ..runtime.diagnostics import WarningKind
from ..runtime.errors import InputError
from ..runtime.records import Array, Estimate, as_stored
from ..runtime.session import Session
from ..runtime.tasks import TaskMap
from . import response
from .data import Data, shrunk_correlation
from .result import MaxentResult
from .settings import MaxentSettings
from .spectra import SIGMA, Continuation, assembled, conductivity_error, fit, fit_quality, grid

_MISSED_SUM_RULE, _ABOVE_SUM = WarningKind("so its shape is unreliable"), WarningKind("above its f-sum")
_LARGEST_MISS = 0.1  # of a sum rule
_FAINT_SIDEBAND = 1e-4  # of the weight
_WELL_KNOWN = 0.1  # a relative error
_DILUTE = 0.15  # the highest filling at which σ(0)/n counts as a mobility
_DC_NOTE = (
    "The resistivity and any mobility σ(0)/n come from a continuation, which resolves nothing narrower than the "
    "temperature. Their error holds the noise and the spread over four default models."
)
_DEFAULT_NOTE = (
    "A(k,ω) has started from the spectrum of {}, and default_model_distance is the mean ∫|ΔA|dω by which the data have "
    "changed that. Detail that the data cannot resolve stays the theory's, so it does not confirm the theory."
)


class Sampled(Protocol):
    """A continuation needs this much of a Monte Carlo result."""

    @property
    def tau(self) -> Array: ...

    @property
    def mu(self) -> float: ...

    @property
    def density(self) -> Estimate: ...

    @property
    def warnings(self) -> list[str]: ...

    def jackknife_samples(self, model: Hamiltonian) -> dict[str, Array]: ...

    def first_moments(self, model: Hamiltonian, samples: dict[str, Array]) -> Array: ...


@dataclass(frozen=True)
class _Problem:
    """One function of τ to continue, and what is known of its spectrum. The last fields are those of `Data`."""

    tau: Array  # from 0 to β, even where the samples end at β/2
    samples: Array  # [jackknife sample, τ], of which the first is the mean
    window: tuple[float, float]
    unit: float = 1.0  # the natural size of the function
    bosonic: bool = False
    norm: float | None = None
    first_moment: float | None = None
    sum_rule: tuple[int, float] | None = None
    expected: Array | None = None
    has_sharp_line: bool = False  # as a phonon has, whose data can then be more precise than the grid

    def data(self, omega: Array) -> Data:
        """Return the mean with its errors and their correlation, for a fit on that grid."""
        samples, beta, unit = self.samples, float(self.tau[-1]), self.unit
        tau, mean = self.tau[: samples.shape[1]], samples[0]
        error = np.sqrt(len(samples) - 2) * samples[1:].std(axis=0)
        of_grid = np.abs(mean) * ((omega[1] - omega[0]) * np.minimum(tau, beta - tau)) ** 2 / 8 + 1e-6 * unit
        if error.max() < (of_grid.max() if self.has_sharp_line else 1e-9 * unit):
            # A free electron or phonon: what is left is the error of putting its pole on the grid.
            error, correlation = np.hypot(of_grid, error), np.eye(len(tau))
        else:
            # The floor is for entries that a symmetry fixes. It must not drown a G that is known over ten decades.
            floor = np.minimum(1e-4 * error.max() + 1e-9 * unit, 1e-3 * np.abs(mean)) + 1e-30 * unit
            error, correlation = np.hypot(error, floor), shrunk_correlation(samples[1:])
        data = Data(beta, tau, mean, error, self.bosonic, correlation, window=self.window, expected=self.expected)
        return replace(data, norm=self.norm, first_moment=self.first_moment, sum_rule=self.sum_rule)

    def omega(self, settings: MaxentSettings) -> Array:
        return grid(self.window, float(self.tau[-1]), self.bosonic, settings)

    def continued(self, settings: MaxentSettings) -> Continuation:
        omega = self.omega(settings)
        return fit(self.data(omega), omega, settings)


def _is_well_known(samples: Array) -> Array:
    return np.sqrt(len(samples)) * samples[1:].std(axis=0) < _WELL_KNOWN * samples[0]


def _electron_window(
    model: Hamiltonian, tau: Array, mu: float, density: float, green: Array | None
) -> tuple[float, float]:
    """Return a window of some standard deviations around the bands, with room for μ and the phonon sidebands.

    It also holds the levels of an empty and of a full site, whose weight is small at a low or a high density, and the
    mean energies at which the jackknife samples of the local `green` fall off from both ends.
    """
    beta, filling = float(tau[-1]), 0.5 if model.is_half_filled(mu) else float(np.clip(density / model.spins, 0, 1))
    variance, highest = model.potential_variance(beta), model.highest_frequency
    steps = (2 * model.site_polaron_shift) ** 2 + model.effective_u**2  # of a level, when either spin comes or goes
    steps += 2 * model.spins * sum(pair.hopping**2 for pair in model.interaction.pairs) / model.orbitals
    reach = 3.5 * math.sqrt(variance + steps * filling * (1 - filling)) + 3 / beta
    of_bonds = model.spins * 2 * (model.polaron_shift - model.site_polaron_shift)
    reach += 2 * min(highest, math.sqrt(model.polaron_shift * highest)) + of_bonds
    if model.polaron_shift > _FAINT_SIDEBAND * highest:
        reach = max(reach, 1.1 * highest + 3 / beta)
    centres = model.levels[[0, -1]] + np.mean(model.first_moment(model.spins * filling, mu) - model.dispersion())
    atomic = np.array([0, model.hubbard_u - 2 * model.spins * model.site_polaron_shift]) - mu
    atomic -= 2 * model.distant_attraction * model.spins * filling  # the Hartree shift by the other sites
    ends = [*(centres - reach), *(centres + reach), -reach / 2, reach / 2]
    ends += [*(atomic - 3.5 * math.sqrt(variance)), *(atomic + 3.5 * math.sqrt(variance))]
    if green is not None:
        for side, outermost in ((1, green[:, :2]), (-1, green[:, :-3:-1])):
            if _is_well_known(outermost).all():
                ends.append(side * 1.2 * math.log(outermost[0, 0] / outermost[0, 1]) / tau[1])
    return (-max(np.abs(ends)), max(np.abs(ends))) if model.is_half_filled(mu) else (min(ends), max(ends))


def _boson_window(
    window: tuple[float, float], tau: Array, correlators: Iterable[Array], least: float = 0
) -> tuple[float, float]:
    """Reach above the pairs within the electrons' `window`, and far above each mean frequency 2χ(0)/∫χ dτ."""
    top = max(0.8 * (window[1] - window[0]), least)
    for samples in correlators:
        static = samples[:, :-1].mean(axis=1) * tau[-1]
        if _is_well_known(static):
            top = max(top, 1.5 * 2 * samples[0, 0] / static[0])
    return 0, top


def _with_density_of_states(result: MaxentResult, model: Hamiltonian, qmc: Sampled, local: Data) -> MaxentResult:
    """Add the average of A(k,ω) over k. A fit to the local G(τ) alone would ring between the band's levels."""
    assert result.a is not None and result.a_error is not None and result.omega is not None and result.fit
    a, error, omega = result.a, result.a_error, result.omega
    if model.is_half_filled(qmc.mu) and np.allclose(omega, -omega[::-1], rtol=0, atol=1e-6 * (omega[1] - omega[0])):
        partner = model.particle_hole_partners
        a, error = (a + a[partner, ::-1]) / 2, (error + error[partner, ::-1]) / 2
    dos, alpha = a.mean(axis=0), float(np.median(result.fit.alpha))
    quality = fit_quality(local, omega, dos * (omega[1] - omega[0]), alpha, bool(result.fit.converged.all()))
    return replace(result, a=a, a_error=error, dos=dos, dos_error=error.mean(axis=0), dos_fit=quality)


def _expected(model: Hamiltonian, theory: SpectralFunction | None, beta: float, omega: Array) -> Array:
    """Return the A(k,ω) of a theory at the momenta of the supercell, on the grid of the fit."""
    if theory is None:
        hint = "this result has none from [theory]; let its run finish, or in Python give the argument theory"
        raise checks.reject("maxent.default_model", "theory", f"that needs a theory's spectrum, and {hint}")
    if theory.mu is None or not math.isclose(theory.beta or 0, beta, rel_tol=1e-6):
        raise checks.reject("maxent.default_model", "theory", f"that needs a theory at a density, with beta = {beta:g}")
    return rebinned(theory.omega, theory.at(as_stored(model.supercell.momenta)).a, omega).clip(0)


def _with_change(result: MaxentResult, label: str) -> MaxentResult:
    """Add how far the data have moved each A(k,ω) from a theory's default model."""
    assert result.a is not None and result.omega is not None and result.default_model is not None
    distance = l1_distance(result.a - result.default_model, result.omega[1] - result.omega[0])
    return replace(result, default_model_distance=distance, notes=[*result.notes, _DEFAULT_NOTE.format(label)])


def _integral(tau: Array, values: Array) -> float:
    from scipy.integrate import simpson  # slow to import

    return float(simpson(values, x=tau))


def _bond_energies(model: Hamiltonian, samples: dict[str, Array]) -> Array:
    """Return the kinetic energy of each bond of the cell. Where they were not measured, they are equal."""
    bonds = len(model.unit_cell.bonds)
    equal = np.full(bonds, samples["kinetic_energy"][0] * model.orbitals / bonds)
    return samples["bond_energy"][0] if "bond_energy" in samples else equal


def _sum_rule_warning(what: str, misses: Array | float, index: str, hint: str) -> list[str]:
    worst, size = int(np.argmax(np.abs(misses))), np.abs(misses).max()
    if size <= _LARGEST_MISS:
        return []
    where = f" at {index} index {worst}" if index else ""
    return [_MISSED_SUM_RULE(f"{what} misses its sum rule by {size:.0%}{where}, so its shape is unreliable.", hint)]


def _with_sum_rules(
    result: MaxentResult, model: Hamiltonian, settings: MaxentSettings, optical_sum: float, static_current: float
) -> MaxentResult:
    """Hold each spectrum against its sum rule.

    `static_current` is ∫Λ dτ. On a finite lattice, the f-sum exceeds π/2 times that by half the stiffness.
    """
    warnings: list[str] = []
    hint = "" if settings.first_moment else f"To impose it, {advice.rerun({'maxent.first_moment': 'true'})}."
    if result.fit and result.a is not None and result.omega is not None:
        spread = np.average((result.omega - result.fit.first_moment[:, None]) ** 2, axis=1, weights=result.a + 1e-300)
        misses = (result.fit.first_moment - result.fit.exact_first_moment) / (np.sqrt(spread) + model.energy_scale)
        result = replace(result, sum_rule_miss=misses)
        warnings += _sum_rule_warning("A(k,ω)", misses, "k", hint)
    if responses := result.response:
        assert responses.charge_sum_rule_miss is not None and responses.phonon_sum_rule_miss is not None
        warnings += _sum_rule_warning("S(q,ω)", responses.charge_sum_rule_miss, "q", hint)
        warnings += _sum_rule_warning("B(q,ω)", responses.phonon_sum_rule_miss, "q", hint)
    if optical := result.conductivity:
        assert optical.fit is not None
        scale = abs(optical_sum) + 1e-3 * model.energy_scale
        miss = (optical.fit.norm - np.pi / 2 * static_current) / scale
        stiffness = 2 * optical_sum - np.pi * static_current
        result = replace(
            result, conductivity=replace(optical, sum_rule=optical_sum, sum_rule_miss=miss, stiffness=stiffness)
        )
        warnings += _sum_rule_warning("σ(ω)", miss, "", hint)
        if optical.fit.norm - optical_sum > _LARGEST_MISS * scale and abs(miss) <= _LARGEST_MISS:
            finding = (
                f"σ(ω) has the weight {optical.fit.norm:.3g}, above its f-sum of {optical_sum:.3g}, and a negative "
                "stiffness makes up for it. That is the mark of an open shell, or of too noisy a Λ(τ), and tells "
                "nothing of a large lattice."
            )
            warnings.append(_ABOVE_SUM(finding, "holstein model lists the closed shells."))
    return replace(result, warnings=result.warnings + warnings)


def _with_dc(result: MaxentResult, model: Hamiltonian, density: Estimate, sigma_error: float) -> MaxentResult:
    """Add the resistivity, and the mobility σ(0)/n of a dilute gas. `sigma_error` is the error of σ(0)."""
    optical = result.conductivity
    assert optical is not None
    fields = model.units.resistivity_fields(model.unit_cell, optical.sigma[0], sigma_error)
    if 0 < density.mean <= _DILUTE * model.spins:
        error = np.hypot(sigma_error, optical.sigma[0] * density.error / density.mean)
        fields |= model.units.mobility_fields(optical.sigma[0] / density.mean, error / density.mean)
    return replace(result, conductivity=replace(optical, **fields), notes=[*result.notes, _DC_NOTE])


def calculate(
    model: Hamiltonian, settings: MaxentSettings, session: Session, qmc: Sampled, theory: SpectralFunction | None = None
) -> MaxentResult:
    """Continue every function of τ that the Monte Carlo result holds. Collective.

    `theory` is the spectrum from which A(k,ω) starts, if the settings ask for that.
    """
    model = with_counterterm(model, density=float(qmc.density.mean))
    if not isinstance(settings.first_moment, bool):
        raise checks.reject("maxent.first_moment", settings.first_moment, "for a QMC result, give true or false")
    samples = qmc.jackknife_samples(model)
    if not samples.keys() & {"green", "current_correlation", "density_response"}:
        raise InputError("This QMC result has no G(k,τ) to continue. Run it with qmc.dynamic = true.")
    tau, beta = qmc.tau, float(qmc.tau[-1])
    half = np.s_[:, : (len(tau) + 1) // 2]  # the rest of a bosonic function is its mirror image
    window = _electron_window(model, tau, qmc.mu, qmc.density.mean, samples.get("local_green"))
    bond_energies, static_current = _bond_energies(model, samples), np.nan

    problems: dict[str, _Problem] = {}
    rows: list[str] = []
    if "green" in samples:
        moments, opposite = qmc.first_moments(model, samples), model.opposite_momenta()
        is_from_theory = settings.default_model == "theory"
        spectra_of_theory = (
            _expected(model, theory, beta, grid(window, beta, False, settings)) if is_from_theory else None
        )
        for k in np.minimum(np.arange(model.supercell.cells), opposite):
            rows.append(f"k index {k}")
            green = (samples["green"][:, k] + samples["green"][:, opposite[k]]) / 2
            expected = None if spectra_of_theory is None else spectra_of_theory[[k, opposite[k]]].mean(axis=0)
            problems[rows[-1]] = _Problem(tau, green, window, norm=1.0, first_moment=moments[k], expected=expected)
    if (current := samples.get("current_correlation")) is not None:
        static_current, optical_window = _integral(tau, current[0]), _boson_window(window, tau, [current])
        sum_rule = 0, np.pi / 2 * static_current
        problems[SIGMA] = _Problem(tau, current[half], optical_window, model.energy_scale**2, True, sum_rule=sum_rule)
    if "density_response" in samples:
        correlators = response.correlators(model, tau, samples, bond_energies)
        above_phonons = 1.5 * model.highest_frequency + 3 / beta
        response_window = _boson_window(window, tau, [chi.samples for chi in correlators.values()], above_phonons)
        for (branch, _), chi in correlators.items():
            problem = _Problem(tau, chi.samples[half], response_window, bosonic=True, has_sharp_line=branch > 0)
            problems[chi.name] = replace(problem, sum_rule=(2, np.pi * chi.sum_rule))

    with threadpool_limits(1):
        label = f"Maximum entropy: {len(problems)} spectra"
        tasks: TaskMap[_Problem, Continuation] = TaskMap(session, problems.values())
        continued = dict(zip(problems, tasks.run(label, lambda problem, _: problem.continued(settings)), strict=True))

    result = assembled(beta, settings, rows, continued)
    if "density_response" in samples:
        spectra = {key: continued[chi.name] for key, chi in correlators.items()}
        omega = grid(response_window, beta, True, settings)
        result = replace(result, response=response.response_spectra(model, beta, omega, spectra, bond_energies))
    if rows:
        local = _Problem(tau, samples["local_green"], window, norm=1.0, first_moment=moments.mean())
        result = _with_density_of_states(result, model, qmc, local.data(continued[rows[0]].omega))
    if theory and result.default_model is not None:
        result = _with_change(result, theory.label)
    result = _with_sum_rules(result, model, settings, float(model.optical_sum(bond_energies)), static_current)
    if result.conductivity:
        with threadpool_limits(1):
            error = conductivity_error(problems[SIGMA].data(continued[SIGMA].omega), settings, continued[SIGMA])
        if settings.mock_runs:
            result = replace(result, conductivity=replace(result.conductivity, sigma_error=error))
        result = _with_dc(result, model, qmc.density, error[0])
    if not qmc.warnings:
        return result
    inherited = UNTRUSTED("The spectra rest on Monte Carlo data that carry a warning, and are no better than those.")
    return replace(result, warnings=[*result.warnings, inherited])
