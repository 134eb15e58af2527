"""How long a trajectory of hybrid Monte Carlo is."""

import math

from ...model import Hamiltonian
from ..settings import QMCSettings


def trajectory_stretch(model: Hamiltonian, settings: QMCSettings) -> int:
    """How many times the usual length a trajectory has.

    Near the transition to a checkerboard of pairs, its order parameter is far slower than a free phonon. Five times
    the length halves the time for an independent value of it.
    """
    half_filled = settings.density == 1 or (
        settings.mu is not None and math.isclose(settings.mu, model.half_filling_mu)
    )
    large = model.dimensions > 1 and model.volume > 4**model.dimensions
    return 5 if half_filled and large and model.spinful and model.is_coupled and not model.hubbard_u else 1
