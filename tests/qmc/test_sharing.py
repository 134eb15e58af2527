"""What lets threads and ranks work side by side: trajectories in one kernel, chains tuned alike, and long rounds."""

from types import SimpleNamespace

import numpy as np
import pytest

from holstein_hpc import Holstein
from holstein_hpc.qmc.control import sampling
from holstein_hpc.qmc.determinant.action import NO_FIELD, DeterminantAction
from holstein_hpc.qmc.determinant.global_updates import GlobalUpdates
from holstein_hpc.qmc.local_action import LocalAction
from holstein_hpc.qmc.samplers import SAMPLERS
from holstein_hpc.qmc.settings import QMCSettings
from holstein_hpc.runtime import threads
from holstein_hpc.runtime.parallel import Alone
from holstein_hpc.runtime.session import Session

LATTICES = [("chain", 5), ("square", 3), ("honeycomb", 2), ("square", 8)]  # the last has rough forces


@pytest.mark.parametrize("seed", range(12))
def test_the_kernels_make_the_same_moves_as_the_general_action(seed):
    generator, (lattice, sites), hubbard_u = np.random.default_rng(seed), LATTICES[seed % 4], (0, 3.0, -2.0)[seed % 3]
    omega0, g, mu, guess = generator.uniform(0.4, 1, 4)
    others = [{"omega0": omega, "g": 0.4} for omega in generator.uniform(0.5, 2, generator.integers(3))]
    spinful = bool(hubbard_u or seed % 2)
    model = Holstein(sites, omega0, g=g, lattice=lattice, spinful=spinful, hubbard_u=hubbard_u, phonons=others)
    settings = QMCSettings(3.0, 64, mu=-mu, dtau=0.2)
    general, local = (kind(model.hamiltonian, settings, guess) for kind in (DeterminantAction, LocalAction))
    u, momentum = generator.standard_normal((2, *general.phonons.shape))
    s = generator.choice([-1.0, 1.0], (settings.slices, model.hamiltonian.volume)) if hubbard_u else NO_FIELD
    for action in (general, local):
        action.set_mu(-mu)
    moves = [lambda action: action.integrate(u, momentum, 0.1, 4, s, 0.772)]
    numbers, potential = generator.random((8, 3)), general.potential(u, s)
    for update in GlobalUpdates(model.hamiltonian, general.phonons).kinds:
        moves.append(lambda action, update=update: action.attempt(update, numbers, u, s, potential))
    for move in moves:
        for found, expected in zip(move(local), move(general), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("sites", [6, 64])
def test_a_trajectory_that_overflows_is_never_accepted(sites):
    action = LocalAction(Holstein(sites, 1.0, g=1.0).hamiltonian, QMCSettings(2.0, 64, mu=0.0), 0.5)
    u = np.zeros(action.phonons.shape)
    assert not np.isfinite(action.integrate(u, 1e9 * np.random.default_rng(0).standard_normal(u.shape), 0.3, 4)[3])


def _tuning(chain):
    return chain.logs - chain.logs[-1] if hasattr(chain, "logs") else [chain.step, chain.stretch, chain.swap_rate]


def _before_the_last_step(name):
    model = Holstein(4, 1.0, g=0.8).hamiltonian
    sampler = SAMPLERS[name].create(model, QMCSettings(2.0, 64, mu=-1.0, chains=3, warmup=100, seed=1), Alone(), 0)
    sampler.restart(-1.0)
    sampler.advance(99, 64)
    return sampler, list(sampler._chains.values())


@pytest.mark.parametrize("name", ["hmc", "worm"])
def test_chains_leave_the_warmup_with_one_tuning(name):
    sampler, chains = _before_the_last_step(name)
    assert np.ptp([_tuning(chain) for chain in chains], axis=0).max() > 0.01
    sampler.advance(1, 64)
    assert np.ptp([_tuning(chain) for chain in chains], axis=0).max() < 1e-12


def test_a_chain_that_needs_a_far_shorter_step_keeps_it():
    sampler, chains = _before_the_last_step("hmc")
    chains[1].step = 0.05
    sampler.advance(1, 64)
    assert chains[1].step < 0.06 < 0.3 < chains[0].step


def _rounds(monkeypatch, workers, warmup):
    """Return the seconds of each round, on a clock by which a step takes 0.02 s, and the sums of the bins."""
    settings, seconds = QMCSettings(1.0, 2400, mu=-1.0, chains=2, warmup=warmup, seed=1), []
    sampler = SAMPLERS["worm"].create(Holstein(2, 1.0, g=0.8).hamiltonian, settings, Alone(), 0)
    advance = sampler.advance

    def timed(steps, target):
        before = sampler.done - sampler.warmup_left
        advance(steps, target)
        seconds.append(0.02 * (sampler.done - sampler.warmup_left - before) / settings.chains)

    monkeypatch.setattr(sampler, "advance", timed)
    monkeypatch.setattr(sampling, "time", SimpleNamespace(monotonic=lambda: sum(seconds)))
    with threads.using(workers):
        sampling.Sampling(sampler, Session(Alone()), "qmc").run(settings.mu, settings.samples, "")
    return np.array(seconds), sampler.bins()[0].sums["density"]


@pytest.mark.parametrize("warmup", [20, 47])  # the last round of the second has a single step
def test_rounds_grow_only_where_walkers_wait_and_leave_the_samples_as_they_are(monkeypatch, warmup):
    (alone, expected), (shared, found) = (_rounds(monkeypatch, workers, warmup) for workers in (1, 2))
    assert alone.max() == pytest.approx(0.5, abs=0.03)
    assert shared.max() == pytest.approx(3.0, abs=0.03)
    assert len(shared) < 0.5 * len(alone)
    # A stop that is asked for early is answered early.
    assert (shared <= np.maximum((shared.cumsum() - shared) / 4, 0.5) + 1e-6).all()
    np.testing.assert_allclose(found, expected, rtol=1e-12)
