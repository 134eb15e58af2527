"""The free phonon."""

import math


def occupation(omega0: float, beta: float) -> float:
    """1/(e^{βω0} − 1), without overflow."""
    return math.exp(-beta * omega0) / -math.expm1(-beta * omega0)
