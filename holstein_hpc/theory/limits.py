"""Where Migdal's approximation and the cumulant fail with a long-range coupling, and the cumulant with a Fermi surface.

The cumulant takes phonons that are emitted one after another as independent, which is exact if none changes the
electron's energy. So its measure is the number of phonons of second order, each counted by the share of its cost that
is the electron's recoil Δ:

    N = (1/V) Σ_q |M_q|² (1 + 2n)/(ω0 + Δ)²,        R = (1/V) Σ_q |M_q|² (1 + 2n) Δ/(ω0 + Δ)³.

docs/methods/theory.md has the evidence for the limits.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..model import Hamiltonian
from ..model.long_range import Forward, Froehlich
from ..model.phonons import bose_function
from ..observables import FAILS
from ..runtime.diagnostics import Diagnostic, WarningKind
from ..runtime.records import Array
from .fan_migdal import long_ranged, short_ranged
from .long_range import fermi_surface, zone
from .result import TheoryResult
from .settings import TheorySettings

_NO_PARABOLA = WarningKind("The screening takes the carriers as a parabola")
_INVERTED = WarningKind("The occupied band is inverted")
_MOST_PHONONS = 0.15  # N, for Migdal's approximation
_MOST_RECOIL = {Froehlich: 0.2, Forward: 0.1}  # R, for the cumulant
_STEEPEST = 0.3  # −∂Re Σ/∂ω of the other couplings, for the cumulant


def applies(model: Hamiltonian, result: TheoryResult) -> bool:
    return bool(long_ranged(model)) or (result.method == "cumulant" and result.is_metal)


def _sums(model: Hamiltonian, result: TheoryResult) -> tuple[Array, Array, float]:
    """Return N and R of each long-range branch and the mean Δ, for a state at the Fermi level or nearest to it."""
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


def _reasons(model: Hamiltonian, result: TheoryResult) -> Iterator[str]:
    phonons, recoiling, recoil = _sums(model, result)
    of_others = 0.0
    if short_ranged(model):
        mass = result.numbers()["mass_enhancement"].value if result.is_metal else result.mass_enhancement.min()
        slope = np.log(mass) if result.method == "cumulant" else mass - 1
        of_others = max(slope - phonons.sum(), 0.0 if len(phonons) else result.eliashberg_lambda or 0.0)
    if model.dimensions == 1 and result.is_metal and model.is_coupled and not result.beta:
        yield "a metal in one dimension has no quasi-particles at zero temperature"
    if result.method == "cumulant":
        limits = [_MOST_RECOIL[type(branch)] for branch in long_ranged(model)]
        if (excess := np.sum(recoiling / limits) + of_others / _STEEPEST) > 1:
            yield f"it takes phonons as independent, and the coupling is {excess:.2g} times what that allows"
        return
    depth = np.abs(np.subtract(zone.band_edges(model.unit_cell), result.bare_mu or 0.0)).min() * result.is_metal
    adiabatic = max(min(depth, recoil) / model.highest_frequency, 1)  # by this, Migdal's theorem lowers the vertex
    if (count := phonons.sum() + of_others) / adiabatic > _MOST_PHONONS:
        yield f"a carrier has about {count:.2g} phonons, and it holds up to {_MOST_PHONONS * adiabatic:.2g}"


def _is_inverted(model: Hamiltonian, result: TheoryResult) -> bool:
    """Tell whether the quasi-particle in the middle of a degenerate pocket lies on the wrong side of μ."""
    if not (result.is_metal and result.bare_mu is not None and long_ranged(model)):
        return False
    cell, level = model.unit_cell, result.bare_mu
    bottom, top = model.band_bottom, zone.band_top(cell)
    centre, side = (bottom, -1) if level - bottom.energy < top.energy - level else (top, 1)
    depth = side * (centre.energy - level)
    if depth < 1 / (result.beta or np.inf) or np.abs(cell.bands(centre.k) - level).min() < 0.999 * depth:
        return False  # the carriers are not degenerate, or another band is nearer to μ
    return bool(side * result.in_space.peaks(cell, centre.k[None], is_metal=True)[0, 0] < 0)


def failures(model: Hamiltonian, settings: TheorySettings, result: TheoryResult) -> list[Diagnostic]:
    warnings = []
    if reasons := list(_reasons(model, result)):
        other = '"cumulant"' if result.method == "migdal" else '"migdal"' if result.is_metal else None
        exact = "[qmc]" if settings.has_fermi_sea else "[ed]"
        finding = f"This approximation is known to fail here: {', and '.join(reasons)}."
        warnings.append(FAILS(finding, f"Compare it with {' and with '.join(filter(None, (other, exact)))}."))
    if _is_inverted(model, result):
        finding = (
            "The occupied band is inverted: its middle lies beyond μ. The exchange term of the phonons' attraction "
            "does that to few carriers, and the model lacks Coulomb's, which opposes it. Do not trust the dispersion."
        )
        warnings.append(_INVERTED(finding, "Raise the density, or remove it for the spectrum of one carrier."))
    if settings.screening == "carriers" and (result.density or 0) * model.orbitals > model.spins / 2:
        finding = "The screening takes the carriers as a parabola, but they fill more than half of the lowest band."
        warnings.append(_NO_PARABOLA(finding, 'Compare it with theory.screening = "none".'))
    return warnings


def notes(model: Hamiltonian, settings: TheorySettings) -> list[str]:
    """Say what the numbers of a long-range coupling at a density do not mean."""
    kinds, found = {type(branch) for branch in long_ranged(model) if settings.has_fermi_sea}, []
    if Froehlich in kinds:
        found.append("Eliashberg's λ of Fröhlich's coupling grows as the broadening shrinks. The mass follows from Z.")
    if Forward in kinds:
        found.append("The density is held uniform, though forward scattering alone may attract enough to separate it.")
    if settings.screening == "carriers":
        found.append("The carriers screen the coupling, but have no plasmon satellites.")
    return found
