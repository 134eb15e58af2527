"""One carrier at finite temperature, with the thermal phonons sampled as classical noise.

A thermal oscillator is a mixture of coherent states |α⟩, with a Gaussian α and ⟨|α|²⟩ = n (Glauber, Phys. Rev. 131,
2766 (1963)). Seen from one of them the lattice is in its vacuum, and the carrier feels the potential

    ξ_x(t) = −Σ_q strength_xq (α_q e^{−iω_q t} + α_q* e^{iω_q t}).

So e^{−βH} is the mean of Σ_o |ψ_o⟩⟨ψ_o|, where ψ_o is c†_o|0⟩ evolved under H + Σ ξ_x n_x from t = iβ/2 to 0. That is
exact. Only the phonons that the carrier emits by itself are entangled with it, and there are no thermofield modes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ...greens import kubo
from ...model import Hamiltonian
from ...model.phonons import bose_function
from ...runtime.records import Array
from ..accuracy import SHORT_CHAIN, Accuracy
from ..chain import Chain, chain_of
from ..settings import MPSSettings
from ..tensors.state import Kind, LocalOperator, Site, State, Term, Truncation, flat_gates
from ..tensors.tebd import AdaptiveTEBDStep, Pause
from .correlations import thermal_origins
from .fourier import FourierTransform

Draw = NDArray[np.complex128]  # α/√n of each normal mode

_SINGLE_PRECISION = 1e-8
_PHONON_HOP = 0.25  # the phonons' hopping times its Trotter step, at most, in the first stage
_SADDLE_STEPS = 12


@dataclass(frozen=True)
class Noise:
    """The thermal noise on a chain whose oscillators are undisplaced and couple to densities alone."""

    chain: Chain
    beta: float

    @classmethod
    def of(cls, model: Hamiltonian, settings: MPSSettings) -> "Noise":
        alone = chain_of(model, settings, Accuracy(0, 1, 1)).model
        return cls(Chain.at_zero_temperature(alone, is_empty=True), float(settings.beta or 0))

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        """These are ω, and −√n·strength as [site, mode]."""
        omega, modes = np.linalg.eigh(self.chain.phonons.frequencies)
        return omega, -self.chain.phonons.on_sites @ modes * np.sqrt(bose_function(omega, self.beta))

    def potential(self, draw: Draw, time: complex) -> NDArray[np.complex128]:
        omega, strengths = self._modes
        return strengths @ (draw * np.exp(-1j * omega * time) + draw.conj() * np.exp(1j * omega * time))

    def likeliest(self, origin: int, steps: int) -> Array:
        """Return the draw that adds most to ⟨ψ_o|ψ_o⟩, for a carrier that feels the noise alone.

        It lowers the potential along the carrier's paths in imaginary time, of which that many steps are taken.
        """
        (omega, strengths), step = self._modes, self.beta / 2 / steps
        pulls = 2 * np.cosh(np.outer(self.beta / 2 - step * (np.arange(steps) + 0.5), omega))
        hops = scipy.linalg.expm(-step / 2 * self.chain.one_body(np.zeros(len(omega))))
        draw = np.zeros(len(omega))
        for _ in range(_SADDLE_STEPS):
            factors, wave, waves = np.exp(-step * (pulls * draw) @ strengths.T), np.eye(len(hops))[origin], []
            for factor in (*factors, *factors[::-1]):
                waves.append(hops @ wave / np.linalg.norm(wave))
                wave = hops @ (factor * waves[-1])
            paths = np.array(waves[:steps]) * factors * waves[: steps - 1 : -1]
            draw = -step * np.sum(paths / paths.sum(axis=1, keepdims=True) @ strengths * pulls, axis=0)
        return draw


def is_sampled(model: Hamiltonian, settings: MPSSettings) -> bool:
    """Tell whether the mobility of an `opened` model with completed settings comes from samples of the noise.

    It does if the chain and the time are long enough for a plateau, the phonons couple to densities alone, and no
    current winds around a tube, where the carrier would have no position.
    """
    if model.supercell.shape[0] <= SHORT_CHAIN or not model.is_coupled:
        return False
    chain = Noise.of(model, settings).chain
    return (
        FourierTransform.of(model, settings, 0.0).time[-1] >= kubo.least_time(model)
        and not chain.phonons.on_bonds.any()
        and not chain.current_winds
    )


class NoisyPropagator:
    """It evolves states under one draw of the noise after another, and keeps its gates between them.

    Stage s takes s + 1 Trotter steps in an interval. The phonons' hopping is weak and commutes with their energy,
    while its gates are the costly ones. So in real time they act only once in several steps.
    """

    def __init__(self, noise: Noise, accuracy: Accuracy, interval: float) -> None:
        self.noise, self._steps, chain, cutoffs = noise, accuracy.stage + 1, noise.chain, accuracy.cutoffs
        weight = cutoffs.sampled_schmidt / cutoffs.sampled_schmidt_fall**accuracy.stage / self._steps**2
        phonon_weight = cutoffs.sampled_phonons / cutoffs.sampled_phonons_fall**accuracy.stage
        self._truncation = Truncation(accuracy.bond_dimension, weight)
        self._dtype = np.complex64 if weight > _SINGLE_PRECISION else np.complex128
        cooling_steps = math.ceil(noise.beta / interval)  # The stages must share their draws, and so these centres.
        self._centres = {origin: noise.likeliest(origin, cooling_steps) for origin in thermal_origins(chain)}
        self._cooling_steps = cooling_steps * self._steps
        self._step, self._cooling_step = interval / self._steps, -0.5j * noise.beta / self._cooling_steps

        def stepper(terms: list[Term], step: complex) -> AdaptiveTEBDStep:
            gates = chain.with_terms(terms).gates
            return AdaptiveTEBDStep(gates, step, (1.0,), self._truncation, accuracy.phonon_states, None, phonon_weight)

        oscillators = set(chain.oscillators)
        hops = {term: None for term in chain.terms if len(term.sites) == 2 and term.sites <= oscillators}
        hopping = max((abs(term.strength) for term in hops), default=math.inf)
        self._half_stride = max(int(_PHONON_HOP / 2 * math.sqrt(self._steps) / (hopping * interval)), 1)
        unit = (Site(Kind.SPINLESS),)  # Each kick has a matrix of its own, which `_kicked` fills.
        self._kicks = flat_gates([LocalOperator(place, np.eye(2), unit) for place in chain.orbitals], complex)
        self._cool = stepper(chain.terms, self._cooling_step)
        self._move_carrier = stepper([term for term in chain.terms if term not in hops], self._step)
        self._move_phonons = stepper(list(hops), 2 * self._half_stride * self._step) if hops else None

    def drawn(self, number: int, origin: int) -> tuple[Draw, float]:
        """Return the draw of that number from a Gaussian about the likeliest, and the weight that makes up for that."""
        centre = self._centres[origin]
        real, imaginary = np.random.default_rng([number, origin]).normal(scale=0.5**0.5, size=(2, len(centre)))
        return centre + real + 1j * imaginary, math.exp(-centre @ (2 * real + centre))

    def _kicked(self, state: State, draw: Draw, time: complex, step: complex) -> State:
        """Apply the noise of that time for half a step."""
        factors = np.exp(-0.5j * step * self.noise.potential(draw, time))
        gates = np.zeros((len(factors), 2, 2, 1, 1), state.dtype)
        gates[:, 0, 0], gates[:, 1, 1, 0, 0] = 1, factors
        table, _, sites = self._kicks
        return state.under((table, gates.ravel(), sites))

    def thermal(self, draw: Draw, origin: int, pause: Pause) -> State:
        """Return ψ_o, which is not canonical."""
        chain, step = self.noise.chain, self._cooling_step
        state = chain.vacuum(2, np.arange(chain.model.volume) == origin)
        for number in range(-self._cooling_steps, 0):
            state = self._cool(self._kicked(state, draw, number * step, step), pause)
            state = self._kicked(state, draw, (number + 1) * step, step)
            pause()
        return state

    def evolved(self, state: State, draw: Draw, pause: Pause) -> Iterator[State]:
        """Yield the state at t = 0, and then after each interval."""
        state, step, number = state.canonical(self._truncation).copy(self._dtype), self._step, 0
        while True:
            if number % self._steps == 0:
                yield state
            pause()
            state = self._move_carrier(self._kicked(state, draw, number * step, step), pause)
            number += 1
            state = self._kicked(state, draw, number * step, step)
            if self._move_phonons and number % (2 * self._half_stride) == self._half_stride:
                state = self._move_phonons(state, pause)
