"""The effective mass, m/m* = E″(0)/2t."""

import math

from .algebra import minimise
from .band import Polaron

DIGITS = 3e-6  # the relative error that we aim at
SMALLEST = 1e-9  # below this inverse mass, rounding leaves fewer digits whatever the basis
_LONGEST_STEP = 0.1  # in k
_RISE = 2e-4  # of the band over that step, in units of ω0: little enough for two terms of a series


def inverse_mass(polaron: Polaron) -> float:
    """From E(k) − E(0) at two small k, on the basis of k = 0.

    We extrapolate in (2 sin(k/2))², which is exact for the cosine band of a small polaron. The energies are
    computed as small differences from E(0), so a band of width 10⁻⁶ keeps its digits.
    """
    model, basis = polaron.model, polaron.basis
    guess = max(float(basis.weights(polaron.x)[0]), 1e-30)  # m/m* is Z or a few times more
    step = min(_LONGEST_STEP, math.sqrt(_RISE * model.omega0 / (model.hopping * guess)))
    goal = 0.02 * DIGITS * model.hopping * guess * step**2
    polaron.relax(goal)
    squared = max(0.1 * goal * min(model.omega0, model.hopping), (1e-14 * polaron.progress.energy) ** 2)
    x, rises = polaron.x.copy(), []
    for k in (0.0, step, 2 * step):
        if k > step:
            x.imag *= 2  # it is linear in k
        rises.append(minimise(basis.terms(k), x, polaron.progress.energy, squared, 5000)[0])
    near, far = ((2 * math.sin(k / 2)) ** 2 for k in (step, 2 * step))
    slopes = (rises[1] - rises[0]) / near, (rises[2] - rises[0]) / far
    return (slopes[0] * far - slopes[1] * near) / (far - near) / model.hopping
