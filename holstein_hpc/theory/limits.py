"""Where each approximation is known to fail. docs/methods/theory.md has the evidence for the limits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..greens import uneven
from ..greens.dyson import find_mu, spectral_function
from ..greens.frequencies import fermi
from ..model import Hamiltonian
from ..model.long_range import Forward, Froehlich
from ..model.phonons import bose_function, slowest_phonon, zone_samples
from ..observables import FAILS
from ..runtime.diagnostics import Diagnostic, WarningKind
from ..runtime.records import Array
from .fan_migdal import long_ranged, short_ranged
from .long_range import fermi_surface, screening, zone
from .nrg import problem as dmft
from .result import TheoryResult
from .settings import TheorySettings

_NO_PARABOLA = WarningKind("The screening takes the carriers as a parabola")
_INVERTED = WarningKind("The occupied band is inverted")
_FILLED = WarningKind("Hartree's shift has filled the bands")
_NAMES = {
    "migdal": "Migdal's, with one phonon and bare electrons",
    "self-consistent": "the self-consistent Born approximation, with bare phonons and no vertex corrections",
    "cumulant": "the cumulant expansion to second order",
    "dmft": "dynamical mean-field theory, with a self-energy that does not depend on k",
}

# The limits for one carrier are where the L1 error of A reaches 0.2 on the chain.
_MOST_PHONONS = {"migdal": 0.15, "self-consistent": 0.3, "cumulant": 0.3}
_LARGEST_DISORDER = {"migdal": 0.11, "self-consistent": 0.22, "cumulant": 0.09, "dmft": 0.45}
_FEW_PHONONS = 0.01
_SLOW_PHONONS, _CROSSOVER = 0.125, 0.75  # ω0/zt, and λ

# Those at a density are where Im Σ(iπT) is off by a fifth, on the map against DMFT.
LARGEST_ERROR = 0.2
_FITTED = {"migdal": 0.67, "self-consistent": 0.74, "cumulant": 0.67}  # that error over the terms that they lack
_DILUTE = 0.01  # the least filling of the map
_LEVELS, _COLDEST = 2**14, 0.02  # of the bare bands; and the T/ω0 that stands for T = 0
_ON_A_CHAIN = 0.1  # of zt: the root of the weight of DMFT's Σ, beyond which it depends on k

_MOST_RECOIL = {Froehlich: 0.2, Forward: 0.1}  # R, for the cumulant
_PARABOLIC = 1 / 3  # the share of a band up to which its carriers screen as those of a parabola
_INSIDE, _OUTSIDE = (0.6, 0.8, 0.9, 0.95), (1.03, 1.06, 1.12, 1.25)  # k/k_F, where a fold of the band is sought
_VISIBLE_FOLD = 0.2  # of η, to each side
_STEEPEST = 0.3  # −∂Re Σ/∂ω of the other couplings, for the cumulant


# One carrier


def _phonon_number(model: Hamiltonian, beta: float | None) -> float:
    """Estimate the phonons of a carrier at the band's bottom in second order: N = ⟨variance/(ε_k − ε_0 + ω0)²⟩_k."""
    bands = model.unit_cell.bands(zone_samples(model.unit_cell))
    excitations = bands - bands.min() + slowest_phonon(model.oscillators)
    return model.potential_variance(beta or np.inf) * float(np.mean(excitations**-2.0))


def _of_one_carrier(model: Hamiltonian, settings: TheorySettings) -> Iterator[str]:
    method, (low, high) = settings.method, model.band_edges
    if high == low and method in ("cumulant", "dmft") and not model.modulates_hopping:
        return  # they are exact
    # The dynamic disorder is the variance of the potential, over the square of half the bandwidth.
    disorder = model.potential_variance(settings.beta or np.inf) / ((high - low) / 2) ** 2 if high > low else np.inf
    if method == "dmft":
        adiabaticity = slowest_phonon(model.oscillators) / model.half_bandwidth
        if model.dimensions < 3 and adiabaticity < _SLOW_PHONONS and model.coupling_ratio > _CROSSOVER:
            yield "in one and two dimensions, slow phonons at this coupling make Σ depend on k"
        elif model.dimensions == 1 and adiabaticity < 2 and disorder > _LARGEST_DISORDER[method]:
            yield "on a chain, Σ depends on k at this coupling"
    elif (phonons := _phonon_number(model, settings.beta)) > _MOST_PHONONS[method]:
        yield f"a carrier has about {phonons:.2g} phonons, and it holds up to {_MOST_PHONONS[method]}"
    elif disorder > _LARGEST_DISORDER[method] and phonons > _FEW_PHONONS:
        yield "the dynamic disorder is so large a share of the bandwidth that it gets the sidebands wrong"


# A Fermi sea


def _bare_levels(model: Hamiltonian) -> Array:
    """Return energies of the bands, at momenta with irrational steps. Symmetry would let those of a grid coincide."""
    steps = np.sqrt([2, 3, 5][: model.dimensions])
    k = np.outer(np.arange(_LEVELS // model.orbitals), steps) % 1 @ model.unit_cell.reciprocal
    return model.unit_cell.bands(k).ravel()


def missing_terms(model: Hamiltonian, density: float, beta: float | None, coupling: float = 0.0) -> tuple[float, float]:
    """Estimate the two terms of fourth order that Migdal's Σ lacks, relative to it, for s spins at the filling f.

    The first is the softening of the phonons, 2s E_p χ, with the bare local susceptibility χ = ∫dτ G(τ) G(β − τ).
    The second is the vertex correction s N (1 − 2f)², where N = ⟨(gω0)²/(|ε − μ| + ω0)²⟩ counts a carrier's phonons.
    Electrons and holes give the vertex opposite signs, hence the square. Other couplings of short range count with
    their means over the zone. Their N is at least the `coupling` λ_E, which knows the vertex on the Fermi surface.
    """
    branches, filling, levels = short_ranged(model), density / model.spins, _bare_levels(model)
    shift, variance = (
        sum(branch.mode_sum(weight, on_bonds, None) for branch in branches for on_bonds in (False, True))
        for weight in (np.reciprocal, np.ones_like)
    )
    omega0 = variance / shift
    cold = min(beta or np.inf, 1 / (_COLDEST * omega0))
    low, high = levels.min() - 40 / cold, levels.max() + 40 / cold
    mu = find_mu(lambda mu: float(fermi(levels - mu, cold).mean()), filling, low, high, 1e-3 / cold)
    xi = levels - np.clip(mu, low, high)
    tau = np.append(0, np.geomspace(0.01 / (np.ptp(levels) + 1 / cold), cold / 2, 40))
    exponent = np.logaddexp(0, -cold * xi)
    bubble = np.array([np.exp(-t * xi - exponent).mean() * np.exp((t - cold) * xi - exponent).mean() for t in tau])
    susceptibility = float((bubble[1:] + bubble[:-1]) @ np.diff(tau))  # twice the trapezoids up to β/2
    phonons = variance * float(np.mean((np.abs(levels - np.clip(mu, levels.min(), levels.max())) + omega0) ** -2.0))
    if not all(branch.is_local for branch in branches):
        phonons = max(phonons, coupling)
    return 2 * model.spins * shift * susceptibility, model.spins * phonons * (1 - 2 * filling) ** 2


def expected_error(method: str, softening: float, vertex: float) -> float:
    """Return the relative error of Im Σ(iπT) that the map gives. The cumulant has its own limits for the vertex."""
    return _FITTED[method] * (softening + vertex * (method != "cumulant"))


def _of_a_fermi_sea(model: Hamiltonian, settings: TheorySettings, result: TheoryResult) -> Iterator[str]:
    coupling = 0.0 if long_ranged(model) else result.eliashberg_lambda or 0.0
    softening, vertex = missing_terms(model, result.density or 0.0, settings.beta, coupling)
    if (error := expected_error(settings.method, softening, vertex)) > LARGEST_ERROR:
        is_soft = softening > vertex or settings.method == "cumulant"
        cause = "the phonons soften while it keeps them bare" if is_soft else "it lacks the vertex corrections"
        size = f"about {round(20 * error) / 20:.0%}" if error < 0.3 else "30% or more"  # beyond the map
        yield f"Σ is off by {size}, mostly because {cause}"


def _depth(model: Hamiltonian, result: TheoryResult) -> float:
    """Return the bare Fermi energy of the electrons or the holes, which is negative in a hot gas."""
    (low, high), level = zone.band_edges(model.unit_cell), result.bare_mu or 0.0
    return min(level - low, high - level)


def _are_polarons(model: Hamiltonian, result: TheoryResult) -> bool:
    """Tell whether the carriers are single polarons: without a Fermi surface, or few and less deep than a phonon."""
    filling = (result.density or 0.0) / model.spins
    is_dilute = min(filling, 1 - filling) * model.orbitals < _DILUTE
    return not result.is_metal or (is_dilute and _depth(model, result) < slowest_phonon(model.oscillators))


def _of_dmft_at_a_density(model: Hamiltonian, result: TheoryResult) -> Iterator[str]:
    weight = spectral_function(result.self_energy[0]) @ uneven.widths(result.omega)
    if model.dimensions == 1 and 0 < (_ON_A_CHAIN * model.half_bandwidth) ** 2 < weight:
        yield "on a chain, Σ depends on k at this coupling"


# Long-range couplings, and the cumulant with a Fermi surface


def _sums(model: Hamiltonian, result: TheoryResult) -> tuple[Array, Array, float]:
    """Return N and R of each long-range branch and the mean Δ, for a state at the Fermi level or nearest to it.

    The cumulant takes phonons that are emitted one after another as independent, which is exact if none changes the
    electron's energy. So its measure R counts each phonon of N by the share of its cost that is the recoil Δ:

        N = (1/V) Σ_q |M_q|² (1 + 2n)/(ω0 + Δ)²,        R = (1/V) Σ_q |M_q|² (1 + 2n) Δ/(ω0 + Δ)³.
    """
    cell, rays = model.unit_cell, result.in_space.rays
    if rays is None:
        return np.zeros(0), np.zeros(0), np.inf
    states = fermi_surface.at_energy(cell, rays.edges[0] if result.bare_mu is None else result.bare_mu, -1)
    typical = int(states.weights.argmax())
    k, rough = states.k[[typical]], replace(rays, level=0, fermi_level=None)
    W = np.einsum("aabe->be", rough.by_energy(cell, k)[0]).real / cell.size
    recoil = np.abs(rough.energies - cell.bands(k)[0, states.bands[typical]])
    cost = rays.omega0[:, None] + recoil
    phonons = W * (1 + 2 * bose_function(rays.omega0, rays.beta or np.inf))[:, None] / cost**2
    return phonons.sum(axis=1), (phonons * recoil / cost).sum(axis=1), float(np.sum(W * recoil) / W.sum())


def _by_recoil(model: Hamiltonian, result: TheoryResult) -> Iterator[str]:
    phonons, recoiling, recoil = _sums(model, result)
    of_others = 0.0
    if short_ranged(model):
        mass = result.numbers()["mass_enhancement"].value if result.is_metal else result.mass_enhancement.min()
        slope = np.log(mass) if result.method == "cumulant" else mass - 1
        of_others = max(slope - phonons.sum(), 0.0 if len(phonons) else result.eliashberg_lambda or 0.0)
    if result.method == "cumulant":
        limits = [_MOST_RECOIL[type(branch)] for branch in long_ranged(model)]
        if (excess := np.sum(recoiling / limits) + of_others / _STEEPEST) > 1:
            yield f"it takes phonons as independent, and the coupling is {excess:.2g} times what that allows"
        return
    depth = _depth(model, result) * result.is_metal
    adiabatic = max(min(depth, recoil) / model.highest_frequency, 1)  # by this, Migdal's theorem lowers the vertex
    if (count := phonons.sum() + of_others) / adiabatic > (most := _MOST_PHONONS["migdal"]):
        yield f"a carrier has about {count:.2g} phonons, and it holds up to {most * adiabatic:.2g}"


def _inversion(model: Hamiltonian, result: TheoryResult) -> str | None:
    """Say where the quasi-particles of a degenerate pocket lie on the wrong side of μ: in its middle, or around k_F.

    With |M_q|² ∝ q^{1−D} the exchange term has an infinite slope at k_F, as in Hartree–Fock but of the other sign.
    """
    if not (result.is_metal and result.bare_mu is not None and long_ranged(model)):
        return None
    cell, level = model.unit_cell, result.bare_mu
    bottom, top = model.band_bottom, zone.band_top(cell)
    centre, side = (bottom, -1) if level - bottom.energy < top.energy - level else (top, 1)
    depth = side * (centre.energy - level)
    if depth < 1 / (result.beta or np.inf) or np.abs(cell.bands(centre.k) - level).min() < 0.999 * depth:
        return None  # the carriers are not degenerate, or another band is nearer to μ

    def depths(k: Array) -> Array:
        return side * result.in_space.peaks(cell, k, is_metal=True)[:, 0]

    if depths(centre.k[None])[0] < 0:
        return "its middle lies beyond μ"
    fold, shares = 0.0, np.linspace(0, 1, 400) ** 2
    curvatures, axes = np.linalg.eigh(np.eye(cell.dimensions) if centre.inverse_mass is None else centre.inverse_mass)
    for axis in axes.T[[0] if np.allclose(curvatures / curvatures[0], 1) else [0, -1]]:
        ray = np.outer(shares, axis) * zone.to_surface(cell, axis[None])
        rise = np.maximum.accumulate(side * (centre.energy - cell.bands(centre.k + ray)[:, 0 if side < 0 else -1]))
        if rise[-1] > depth:
            k_fermi = np.array([np.interp(depth, rise, part) for part in ray.T])
            found = depths(centre.k + np.outer([*_INSIDE, *_OUTSIDE], k_fermi))
            fold = max(fold, (found[len(_INSIDE) :].max() - found[: len(_INSIDE)].min()) / 2)
    if fold < _VISIBLE_FOLD * result.broadening:
        return None
    return (
        f"it folds back around k_F by ±{fold:.2g} {model.units.energy or ''}".rstrip() + ", and so meets μ three times"
    )


def _is_filled_by_hartree(model: Hamiltonian, settings: TheorySettings, result: TheoryResult) -> bool:
    """Tell whether a μ that suggests a metal has given full bands, since their shift exceeds their width."""
    low, high = model.band_edges
    is_full = (result.density or 0) > (1 - 1e-6) * model.spins
    return is_full and settings.mu is not None and settings.mu < high and -result.hartree > high - low > 0


# What a result says


def _reasons(model: Hamiltonian, settings: TheorySettings, result: TheoryResult) -> Iterator[str]:
    if settings.uses_nrg:
        yield from _of_dmft_at_a_density(model, result)
        return
    if model.dimensions == 1 and result.is_metal and model.is_coupled and not result.beta:
        yield "a metal in one dimension has no quasi-particles at zero temperature"
    if result.is_metal and short_ranged(model):
        yield from _of_a_fermi_sea(model, settings, result)
    if long_ranged(model) or (settings.method == "cumulant" and result.is_metal):
        yield from _by_recoil(model, result)
    elif _are_polarons(model, result):
        yield from _of_one_carrier(model, settings)


def _hint(model: Hamiltonian, settings: TheorySettings, result: TheoryResult) -> str:
    """Name the methods and the solvers that take this job, and do better."""
    if long_ranged(model):
        other = '"cumulant"' if result.method == "migdal" else '"migdal"' if result.is_metal else None
        exact = "[qmc]" if settings.has_fermi_sea else "[ed]"
        return f"Compare it with {' and with '.join(filter(None, (other, exact)))}."
    if not settings.has_fermi_sea:
        return f"Compare it with {'[mps] or [ed]' if settings.beta else '[polaron]'}."
    if model.dimensions == 1:
        return "Compare it with [qmc] or [mps]."
    if any(dmft.refusals(replace(settings.dmft_problem(model), tolerance=dmft.TOLERANCE))):
        return "Compare it with [qmc]."
    return 'Use method = "dmft", or compare it with [qmc].'


def failures(model: Hamiltonian, settings: TheorySettings, result: TheoryResult) -> list[Diagnostic]:
    warnings = []
    if reasons := list(_reasons(model, settings, result)):
        finding = f"This approximation is known to fail here: {', and '.join(reasons)}."
        warnings.append(FAILS(finding, _hint(model, settings, result)))
    if where := _inversion(model, result):
        finding = (
            f"The occupied band is inverted: {where}. The exchange term of the phonons' attraction "
            "does that to few carriers, and the model lacks Coulomb's, which opposes it. Do not trust the dispersion."
        )
        warnings.append(_INVERTED(finding, "Raise the density, or remove it for the spectrum of one carrier."))
    if settings.screening == "carriers":
        count, _, is_outermost = screening.pocket(model, result.density or 0.0)
        if count > _PARABOLIC * model.spins or not is_outermost:
            cause = "they fill more than a third of a band" if is_outermost else "theirs is an inner band"
            finding = f"The screening takes the carriers as a parabola, but {cause}."
            warnings.append(_NO_PARABOLA(finding, 'Compare it with theory.screening = "none".'))
    if _is_filled_by_hartree(model, settings, result):
        finding = (
            f"Hartree's shift has filled the bands: it is {result.hartree:.4g}, and theory.mu includes it. Since that "
            "exceeds their width, no μ holds them partly filled."
        )
        warnings.append(_FILLED(finding, "Give theory.density in the place of theory.mu."))
    return warnings


def notes(model: Hamiltonian, settings: TheorySettings) -> list[str]:
    """Say what the approximation is, and what the numbers of a long-range coupling at a density do not mean."""
    found = [f"This is an approximation: {_NAMES[settings.method]}. Its stated error is only that of its grids."]
    kinds = {type(branch) for branch in long_ranged(model) if settings.has_fermi_sea}
    if Froehlich in kinds:
        found.append("Eliashberg's λ of Fröhlich's coupling grows as the broadening shrinks. The mass follows from Z.")
        found.append("Without Coulomb's repulsion, its exchange term flattens the band at k_F, and may fold it there.")
    if Forward in kinds:
        found.append("The density is held uniform, though forward scattering alone may attract enough to separate it.")
    if settings.screening == "carriers":
        found.append("The carriers screen the coupling, but have no plasmon satellites.")
    return found
