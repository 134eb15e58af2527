"""A whole calculation of DMFT at a density. It is collective."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...greens import uneven
from ...greens.dyson import dyson, spectral_function
from ...greens.frequencies import Complex
from ...model import Hamiltonian, momenta
from ...observables import FAILS
from ...runtime.diagnostics import Diagnostic, WarningKind
from ...runtime.records import Array
from ..checkpoints import Checkpoints
from ..meshes import batches
from ..result import TheoryResult
from ..settings import TheorySettings
from ..solution import Solution, main_peak
from ..transport import diagnostics as of_transport
from . import convergence, phases
from .convergence import Converged
from .loop import Loop
from .real_axis import RealAxis
from .state import State

_NOT_CONVERGED = WarningKind("The loop of DMFT has not converged")
_INACCURATE = WarningKind("The NRG has not reached the tolerance")
_MATSUBARA = 32
_ON_A_CHAIN = 0.1  # of half the bandwidth: the root of Σ's weight beyond which it depends on k
_NOTE = (
    "This is an approximation: dynamical mean-field theory, with a self-energy that does not depend on k. It describes "
    "the normal state, without charge order, magnetism or superconductivity. Its stated errors are those of the NRG."
)


def _start(loop: Loop, neighbour: TheoryResult | None) -> State:
    """Return the self-energy of a neighbouring point of a scan, or else that of bare electrons in the mean field."""
    problem, grid = loop.problem, loop.lattice.grid
    if neighbour is not None:
        weights = spectral_function(neighbour.self_energy[0]) * uneven.widths(neighbour.omega)
        return State(grid.binned(neighbour.omega, weights), min(neighbour.density or 0, problem.model.spins))
    return State(np.zeros(len(grid)), problem.density or problem.mean_field_density(loop.lattice.bands.filling))


def _on_imaginary_axis(found: Converged) -> tuple[Complex, float]:
    """Return Σ(iω_n) and its largest error. The errors of the iteration and of μ are at least those of this Σ."""
    loop = found.loop
    cauchy = loop.lattice.grid.cauchy(1j * np.pi * (2 * np.arange(_MATSUBARA) + 1) / loop.problem.beta)

    def self_energy(state: State) -> Complex:
        return cauchy @ state.weights + loop.hartree(state)

    return self_energy(found.state), max(float(found.error_of(self_energy).max()), found.mismatch)


def _is_metal(found: Converged) -> bool:
    lattice, temperature = found.loop.lattice, 1 / found.loop.problem.beta
    level, weights = found.loop.fermi_level(found.state), found.state.weights
    is_dilute = min(found.state.density, found.loop.problem.model.spins - found.state.density) < 0.1
    if not (found.state.is_gapped and is_dilute):
        return not found.state.is_gapped
    # Few carriers have few states at μ too, but then a little heat reaches many of them.
    fillings = [lattice.filling(weights, level + side * temperature) for side in (-1, 1)]
    return bool(np.ptp(fillings) > 1e-6)


def _slope_at_zero(found: Converged, axis: RealAxis) -> float:
    """Return ∂Re Σ/∂ω at μ. At T = 0 it comes from the poles themselves, free of the Gaussian."""
    problem, weights = found.loop.problem, found.state.weights
    if problem.given_beta:
        step = axis.resolution.least / 2
        return float(np.diff(axis.self_energy(weights, np.array([-step, step])).real)[0] / (2 * step))
    near, far = -(problem.grid.cauchy(np.array([2j, 4j]) / problem.beta) ** 2 @ weights).real
    return float(2 * near - far)


def _result(found: Converged, settings: TheorySettings, k: Array) -> TheoryResult:
    loop, state, axis = found.loop, found.state, RealAxis(found, settings.eta)
    model, lattice, omega = loop.problem.model, loop.lattice, axis.omega
    cell, hartree, fermi_level = model.unit_cell, loop.hartree(state), loop.fermi_level(state)
    sigma, bands, unit = axis.self_energy(state.weights, omega), cell.bands(k), np.eye(model.orbitals, dtype=complex)
    zeta = omega + fermi_level - sigma

    def spectra(levels: Array) -> Array:
        return spectral_function(dyson(omega + 1j * settings.eta + fermi_level - levels[..., None], sigma))

    a = np.concatenate([spectra(bands[batch]).mean(axis=1) for batch in batches(len(k), len(omega) * model.orbitals)])
    nearest = bands[np.arange(len(k)), np.abs(bands - np.interp(0, omega, zeta.real)).argmin(axis=1)]
    energy = np.array([main_peak(omega, spectra(np.array(level))) for level in nearest])
    mass = 1 - _slope_at_zero(found, axis) if _is_metal(found) else np.nan
    masses = np.interp(energy, omega, np.gradient(zeta.real, omega)) if np.isnan(mass) else np.full(len(k), mass)
    spectrum_error = axis.spectrum_error(bands) + np.abs(1 - a @ uneven.widths(omega))
    density = settings.density or model.spins * float(np.clip(lattice.filling(state.weights, fermi_level), 0, 1))

    def kinetic_energy(state: State) -> float:
        return model.spins * lattice.kinetic_energy(state.weights, loop.fermi_level(state))

    result = TheoryResult(
        method="dmft",
        k=k[:, 0] if momenta.is_along_x(settings.k or (), cell) else k,
        omega=omega,
        broadening=settings.eta,
        hartree=hartree,
        grid_error=float(spectrum_error.max()),
        spectrum_error=spectrum_error,
        in_space=Solution(
            cells=np.zeros((1, model.dimensions), np.int64),
            omega=omega,
            dynamic=unit[None, :, :, None] * sigma,
            static=hartree * unit[None],
            mu=fermi_level + hartree,
            broadening=settings.eta,
            margin=0,
            stride=1,
        ),
        a=a,
        self_energy=np.tile(sigma, (len(k), 1)),
        static_self_energy=np.full(len(k), hartree),
        bare_bands=bands,
        energy=energy,
        weight=1 / masses,
        mass_enhancement=masses,
        beta=settings.beta,
        mu=fermi_level + hartree,
        density=density,
        bare_mu=lattice.bands.level_at(density / model.spins, settings.beta) if 0 < density < model.spins else None,
        fermi_mass_enhancement=mass,
        fermi_weight=1 / mass,
        kinetic_energy=kinetic_energy(state),
        kinetic_energy_error=float(found.error_of(kinetic_energy)),
        dos=spectral_function(lattice.bands.green(zeta)),
        resolution=axis.resolution(omega),
        response=axis.response() if settings.response else None,
        conductivity=axis.conductivity() if settings.conductivity else None,
        notes=[_NOTE],
    )
    if settings.beta:
        matsubara, error = _on_imaginary_axis(found)
        result = replace(result, matsubara_self_energy=matsubara, self_energy_error=error)
    if model.spinful:
        error = float(found.error_of(lambda state: state.charges[2], with_iteration=False))
        error += abs(state.density - density)
        result = replace(result, double_occupancy=float(state.charges[2]), double_occupancy_error=error)
    return result


def _diagnostics(found: Converged, result: TheoryResult) -> Iterator[Diagnostic | str]:
    problem, state = found.loop.problem, found.state
    model = problem.model
    if (
        model.dimensions == 1
        and model.half_bandwidth
        and np.sqrt(state.weights.sum()) > _ON_A_CHAIN * model.half_bandwidth
    ):
        finding = "This approximation is known to fail here: on a chain, Σ depends on k at this coupling."
        yield FAILS(finding, "Compare it with [qmc] or [mps].")
    if not found.has_converged:
        finding = (
            f"The loop of DMFT has not converged: Σ still changes by {state.residuals[-1]:.1%} in each step, so this "
            "result cannot be trusted."
        )
        yield _NOT_CONVERGED(finding, "That happens next to a transition. Try a slightly higher temperature.")
    elif not found.error < problem.tolerance:
        finding = (
            f"The NRG has not reached the tolerance: with {found.accuracy}, Σ has a relative error of "
            f"{found.error:.2g}, and more is too costly."
        )
        yield _INACCURATE(finding, "The stated errors hold that. A lower theory.tolerance allows more time.")
    if result.conductivity:
        yield from of_transport.of(result.conductivity, problem.given_beta)


def calculate(model: Hamiltonian, settings: TheorySettings, k: Array, session: Checkpoints) -> TheoryResult:
    neighbour = session.neighbour("theory")
    neighbour = neighbour if neighbour is not None and neighbour.dos is not None else None
    loop = Loop.of(settings.dmft_problem(model), session)
    loop, rough = convergence.first_solution(loop, _start(loop, neighbour))
    of_phases = phases.diagnostics(loop, rough, is_from_metal=neighbour is None)
    found = convergence.converged(loop, rough)
    result = _result(found, settings, k)
    return replace(result, warnings=[*model.warnings, *_diagnostics(found, result), *of_phases])
