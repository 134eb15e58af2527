"""What a Monte Carlo job is said to cost, and the progress that it shows."""

from contextlib import contextmanager

import numpy as np
import pytest

from holstein_hpc import Holstein
from holstein_hpc.qmc import planning
from holstein_hpc.qmc.settings import QMCSettings
from holstein_hpc.qmc.solver import calculate
from holstein_hpc.runtime.parallel import Alone
from holstein_hpc.runtime.session import Session


@pytest.mark.parametrize("seed", range(5))
def test_only_a_choice_or_a_target_gives_a_range_of_times(seed):
    generator = np.random.default_rng(seed)
    model = Holstein(int(generator.integers(6, 24)), 0.4, lambda_=generator.uniform(0.1, 1)).hamiltonian
    beta = generator.uniform(2, 8)

    def cost(**keys):
        return planning.cost(model, QMCSettings(beta, mu=-1.0, **keys), 1, 1e10)

    fixed, chosen = cost(samples=10**5, sampler="hmc"), cost(samples=10**5)
    assert fixed.spread == (1, 1)
    assert chosen.seconds * chosen.spread[0] < fixed.seconds < chosen.seconds * chosen.spread[1]
    rough, fine = (cost(target_error=error, sampler="worm") for error in (1e-3, 1e-4))
    assert fine.spread[0] < 0.5 < 2 < fine.spread[1]
    assert fine.seconds == pytest.approx(100 * rough.seconds, rel=0.02)


class Recording(Session):
    @contextmanager
    def phase(self, label, work):
        self.work, self.steps = work, []
        yield

    def advance(self, work, comm):
        self.steps.append(work)


def test_the_search_for_mu_moves_the_progress_forward():
    model, session = Holstein(4, 1.0, g=1.0).hamiltonian, Recording(Alone())
    settings = QMCSettings(2.0, 64, density=0.2, sampler="worm", seed=1).completed(model)
    calculate(model, settings, session)
    assert min(session.steps) >= 0
    assert sum(session.steps) == session.work == 64 + settings.warmup
