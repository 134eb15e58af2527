"""How far the eigensolvers go, what that leaves in an energy, and which levels count as one.

An energy is off by the square of the residual over the gap. So all thresholds follow the smallest scale of the
levels, which a large U makes small, and not the width of the spectrum, which it makes large.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from ...model import Hamiltonian
from .bounds import doubles_range, spectral_bounds
from .counting import Filling

ENERGY_ACCURACY = 1e-9  # what we aim at, in units of the model's energy scale
SINGLE_TOLERANCE = 3e-7  # of a residual over the width of the spectrum: a few times what rounding leaves
_ROUNDING = 1e-15  # of an energy in double precision, relative to its largest term
_ROUGH_STEP = 0.02  # what a rough energy may lack of its step from the cutoff below
_STIFF = 30  # U over the other energies, from which the solver needs a preconditioner
_WEAK = 2e-3  # the interaction over the spacing of free levels, up to which it only splits a degenerate level


def level_spacing(model: Hamiltonian) -> float:
    """Estimate the gap above the ground state: a phonon, or the hopping as U and the coupling narrow it."""
    narrowed = (
        model.hopping**2 / (model.hopping + model.interaction.scale + model.polaron_shift)
        if model.hopping
        else math.inf
    )
    return min(model.lowest_frequency, narrowed)


def _soft_scale(model: Hamiltonian) -> float:
    return model.half_bandwidth + model.highest_frequency + model.polaron_shift + model.interaction.neighbour_scale


def is_stiff(model: Hamiltonian) -> bool:
    return abs(model.hubbard_u) > _STIFF * _soft_scale(model)


def soft_width(model: Hamiltonian, filling: Filling, max_phonons: int) -> float:
    """Return the width of the spectrum. Where U is far larger than all else, it is that of one Hubbard band."""
    lower, upper = spectral_bounds(model, filling, max_phonons)
    return upper - lower - is_stiff(model) * abs(model.hubbard_u) * (len(doubles_range(model, filling)) - 1)


def residual_goal(model: Hamiltonian, width: float, dtype: DTypeLike, for_observables: bool) -> float:
    """Return the residual to aim at, for a `soft_width`. Observables, unlike the energy, are off in its first order."""
    for_energy = math.sqrt(ENERGY_ACCURACY * model.energy_scale * level_spacing(model))
    if dtype == np.float32:  # it goes nearer to the rounding only where the energy needs that
        return float(np.clip(for_energy, SINGLE_TOLERANCE * width / 2, SINGLE_TOLERANCE * width))
    goal = min(1e-10 * width, 1e-6 * level_spacing(model)) if for_observables else min(1e-7 * width, for_energy)
    return max(goal, 1e-13 * width)


def allowed_residual(model: Hamiltonian, tolerance: float) -> float:
    """Return a residual that moves the observables less than a cutoff with that `tolerance` of the energy does."""
    return 0.3 * level_spacing(model) * tolerance / model.energy_scale


def rough_fall(model: Hamiltonian, width: float) -> float:
    """Return by what factor the residual r of a lower cutoff's state must fall for a rough energy.

    The new rows lie about half the `width` above the state, so the energy falls by 2r²/width in all.
    """
    return math.sqrt(_ROUGH_STEP * 2 * level_spacing(model) / max(width, level_spacing(model)))


def energy_error(model: Hamiltonian, energy: float, residual: float) -> float:
    """Return the error of an eigenvalue that was found with this residual: residual²/gap, plus rounding."""
    if not math.isfinite(energy + residual):
        return math.inf
    return min(residual, residual**2 / level_spacing(model)) + _ROUNDING * (abs(energy) + _soft_scale(model))


def energy_resolution(model: Hamiltonian) -> float:
    """Energies of one sector that differ by less count as equal."""
    return 1e-10 * (_soft_scale(model) + min(abs(model.hubbard_u), 10 * _soft_scale(model))) + _ROUNDING * abs(
        model.hubbard_u
    )


def _weak_splitting(model: Hamiltonian, filling: Filling) -> float | None:
    """Return the most by which the interactions split a free level, if that is far less than the free spacing."""
    splitting = (2 * model.polaron_shift + model.interaction.scale) * sum(filling)
    spacing = min(model.hopping * min(1, (2 * np.pi / max(model.bulk.supercell.shape)) ** 2), model.lowest_frequency)
    return splitting if splitting <= _WEAK * spacing and model.hopping else None


def degeneracy_window(model: Hamiltonian, filling: Filling) -> float:
    """Levels within this distance of the lowest are ground states too."""
    return 10 * energy_resolution(model) + (_weak_splitting(model, filling) or 0)


def may_be_degenerate_within(model: Hamiltonian, filling: Filling) -> bool:
    """Tell whether one sector can hold several ground states. No symmetry of an interacting plain ring would."""
    if not model.hopping or not any(filling):  # the first has too many to seek, and gets a warning
        return False
    is_plain = model.bulk.is_chain and model.has_local_phonons and not model.interaction.pairs
    return not is_plain or _weak_splitting(model, filling) is not None


def narrowest_band(model: Hamiltonian) -> float:
    """Estimate the least distance of sectors that no symmetry relates: an exchange, or a heavy polaron's hopping."""
    return (
        model.hopping**2
        / (model.hopping + model.interaction.scale or 1)
        * math.exp(-model.spins * model.huang_rhys_factor)
    )
