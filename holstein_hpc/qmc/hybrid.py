"""Hybrid Monte Carlo samples the phonon paths, with the electrons integrated out."""

import math
from dataclasses import replace

import numpy as np

from ..model import Hamiltonian
from ..runtime.parallel import Comm
from ..runtime.records import Array
from .determinant.action import NO_FIELD, Action, DeterminantAction
from .determinant.costs import fermions_of
from .determinant.global_updates import GlobalUpdates
from .determinant.hmc import RATES, Chain
from .determinant.observables import DeterminantObservables, PathObservables
from .iterative.action import IterativeAction
from .iterative.observables import StochasticObservables
from .local_action import LocalAction
from .settings import QMCSettings
from .statistics import trotter
from .walkers.chains import TALLIES, Chains
from .walkers.chemical_potential import guess_density

# The most by which the other chains may change the logarithm of what one has tuned. Too long a step would stall it.
_SHARED = {"step": 0.1, "stretch": 0.5} | dict.fromkeys(RATES, 1.0)


class HybridMonteCarlo(Chains[Chain]):
    """This sampler joins the chains of determinant/hmc.py with determinant QMC or with pseudofermions."""

    def __init__(self, model: Hamiltonian, settings: QMCSettings, comm: Comm, stream: int, guess: float | None = None):
        guess = guess or guess_density(model, settings)
        settings = replace(settings, fermions=fermions_of(model, settings))
        self._action: Action
        self._observables: PathObservables
        if settings.fermions == "iterative":
            self._action = iterative = IterativeAction(model, settings, guess)
            self._observables = StochasticObservables(iterative)
        else:
            kind = LocalAction if model.has_local_phonons else DeterminantAction
            self._action = determinant = kind(model, settings, guess)
            self._observables = DeterminantObservables(determinant)
        self._global_updates = GlobalUpdates(model, self._action.phonons)
        super().__init__(model, settings, comm, stream, self._observables.width, self._observables.peaks)

    def _new_chain(self, index: int) -> Chain:
        generator, shape = self._generator(index, 0), (self.settings.slices, self.model.volume)
        u = generator.standard_normal(self._action.phonons.shape)
        if index % 2 == 0:  # bond order melts quickly, but its domain walls hardly heal. The other chains check that.
            u += self._action.phonons.dimerised()
        return Chain(u, generator.choice([-1.0, 1.0], shape) if self._action.alpha else NO_FIELD)

    def shift(self, mu: float, density: float = 0.0) -> None:
        super().shift(mu)
        self._action.set_mu(self.mu)

    def compile(self) -> None:
        """Compile the kernels for the other ranks, unless a trajectory takes longer than their compilation."""
        if self.comm.size == 1 or self.model.volume > 256:
            return
        chain = self._new_chain(0)
        if self._observables.layout.width:
            chain.update(self._action, self._global_updates, self._generator(0, 0), tuning=True)
        self._observables.observe(chain.u, chain.s, lambda: self._generator(0, 0))

    def _update(self, index: int, tuning: bool) -> float:
        chain = self._chains[index]
        if isinstance(self._action, IterativeAction):
            self._action.take_counts()  # drop those of the warm-up
        return chain.update(self._action, self._global_updates, self._generator(index, chain.age + 1), tuning)

    def _warm_up(self, index: int) -> None:
        self._update(index, tuning=True)

    def _share_tuning(self) -> None:
        chains = self._chains.values()
        for name, reach in _SHARED.items():
            shared = self._towards_median([math.log(getattr(chain, name) + 1e-12) for chain in chains], reach)
            for chain, logarithm in zip(chains, shared, strict=True):
                setattr(chain, name, math.exp(logarithm))

    def _measure(self, index: int, samples: int, block: Array) -> None:
        chain, observables = self._chains[index], self._observables

        def noise() -> np.random.Generator:
            """Return a stream for stochastic estimators, which does not overlap with that of the last update."""
            return np.random.Generator(self._generator(index, chain.age).bit_generator.jumped())  # type: ignore[attr-defined]

        for _ in range(samples):
            acceptance = self._update(index, tuning=self._is_tentative)
            sign, values, peaks = observables.observe(chain.u, chain.s, noise)
            monitored = *observables.density_and_kinetic_energy(values), peaks["charge_peak"][self._staggered]
            self._tally(block, np.array([sign]), np.array([acceptance]), np.array(monitored)[:, None], peaks)
            block[TALLIES : TALLIES + len(values)] += sign * values

    def _unpack(self, sums: Array, weights: Array) -> dict[str, Array]:
        return self._observables.unpack(sums, weights)

    def short_runs(self) -> dict[str, "HybridMonteCarlo"]:
        coarse = trotter.short_run(self.settings, trotter.coarse_slices(self.settings.slices))
        return {"coarse": HybridMonteCarlo(self.model, coarse, self.comm, trotter.STREAM, self._action.phonons.guess)}
