"""The length of a sweep of the worm, and its time and memory, follow without its kernels."""

import math

from ...model import Hamiltonian
from ..settings import QMCSettings, natural_step

_MOVES_PER_HOPPING_TIME = 16  # on each site: world lines then change about as much as they have hops
_FEWEST_MOVES = 1000
_SECONDS_PER_MOVE, _SECONDS_BESIDES = 170e-9, 100e-6  # qmc/planning.py scales them
_HISTOGRAM_POINTS = 8  # points of the histogram of the hops in a natural step


def hopping_rate(model: Hamiltonian) -> float:
    """Return Σ|t| over the bonds for each site, which is t·D on a hypercubic lattice."""
    return float(abs(model.unit_cell.hoppings).sum()) / model.orbitals


def sweep_moves(model: Hamiltonian, beta: float) -> int:
    """Return the mean number of moves in a sample: 16·V·βt for each spin and dimension, and at least 1000."""
    extent = model.spins * model.volume * max(beta * hopping_rate(model), 1)
    return max(round(_MOVES_PER_HOPPING_TIME * extent), _FEWEST_MOVES)


def histogram_refinement(model: Hamiltonian, settings: QMCSettings) -> int:
    """Return how many points the histogram of the hops has for each step of the grid of τ."""
    return _HISTOGRAM_POINTS * math.ceil(settings.step / natural_step(model) * (1 - 1e-9))


def sample_seconds(model: Hamiltonian, settings: QMCSettings) -> float:
    events = settings.beta * model.half_bandwidth * model.spins / 2
    work = model.spins + events / 90 + events / 7 * (len(model.oscillators) - 1)  # with spin, clusters are flipped too
    work += len(model.interaction.pairs) / model.orbitals / 8
    return sweep_moves(model, settings.beta) * _SECONDS_PER_MOVE * work + _SECONDS_BESIDES


def chain_bytes(model: Hamiltonian, settings: QMCSettings) -> float:
    events = 32 + 3 * settings.beta * model.half_bandwidth * model.spins
    return 43 * events * model.volume
