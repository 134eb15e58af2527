"""What is measured in a ground state: structure factors, the entanglement, and the Luttinger parameter."""

from typing import Any

import numpy as np
import scipy.special

from ...model import Hamiltonian
from ...runtime.records import Array, as_stored
from ..chain import Chain
from ..stepping import Pause
from ..tensors.overlaps import elements
from ..tensors.sites import Term
from .dmrg import Ground


def _correlation(chain: Chain, ground: Ground, name: str, pause: Pause) -> Array:
    """⟨O_i O_j⟩ of an operator on the orbitals."""
    terms, rows = [Term(1.0, ((name, place),)) for place in chain.orbitals], []
    for place in chain.orbitals:
        rows.append(elements(ground.state, terms, ground.state.times(name, place)).real)
        pause()
    return np.array(rows)


def _structure_factor(model: Hamiltonian, correlation: Array) -> Array:
    """(1/V) Σ_ij e^{iq·(r_i − r_j)} C_ij at the wavevectors of the closed torus."""
    waves = np.exp(1j * model.torus.wavevectors @ model.torus.positions.T)
    return ((waves @ correlation) * waves.conj()).sum(axis=1).real / model.volume


def _entropy(chain: Chain, ground: Ground) -> Array:
    """Von Neumann's, for a cut between each two orbitals along the chain. An oscillator on the cut goes right."""
    cuts = np.searchsorted(chain.homes, np.arange(chain.model.volume - 1) + 0.5)
    return np.array([scipy.special.entr(ground.state.schmidt[cut] ** 2).sum() for cut in cuts])


def _fermi_points(model: Hamiltonian, share: float) -> int:
    """Of the bare bands at that filling, with k > 0. An insulator counts as having one."""
    torus = model.torus
    along = np.outer(np.linspace(0, 0.5, 401), torus.cell.reciprocal[0])
    bands = torus.cell.bands(along + torus.momenta[: torus.cells // torus.shape[0], None])
    return max(int(np.abs(np.diff((bands < np.quantile(bands, share)).astype(int), axis=1)).sum()), 1)


def _luttinger(model: Hamiltonian, connected: Array, electrons: int) -> tuple[float, float]:
    """K from S(q) → K·spins·|q|/2π for each Fermi point, on the longest standing wave of the open chain.

    Its error is its change to the next wave, and the uncertainty of the chain's length by one cell.
    """
    length = model.torus.shape[0]
    q, x = np.pi * np.array([1, 2]) / length, np.arange(model.volume) * length // model.volume + 0.5
    waves = np.cos(np.outer(q, x))
    slopes = 2 / length * ((waves @ connected) * waves).sum(axis=1) / q
    longest, next_one = 2 * np.pi * slopes / model.spins / _fermi_points(model, electrons / model.spins / model.volume)
    return float(longest), float(abs(next_one - longest) + longest / length)


def fields(chain: Chain, ground: Ground, electrons: int, pause: Pause) -> dict[str, Any]:
    """Those of the result."""
    model, charge = chain.model, _correlation(chain, ground, "N", pause)
    found = {
        "q": as_stored(model.torus.wavevectors),
        "structure_factor": _structure_factor(model, charge - (electrons / model.volume) ** 2),
        "entropy": _entropy(chain, ground),
    }
    if model.spinful:
        found["spin_structure_factor"] = _structure_factor(model, _correlation(chain, ground, "Spin", pause))
    if 0 < electrons < model.spins * model.volume and model.torus.shape[0] > 3:
        luttinger = _luttinger(model, charge - np.outer(ground.density, ground.density), electrons)
        return found | dict(zip(("luttinger_parameter", "luttinger_parameter_error"), luttinger, strict=True))
    return found
