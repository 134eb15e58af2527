"""The ends of the spectrum, from the parameters alone."""

import numpy as np
import scipy.linalg

from ...model import Holstein
from .counting import Filling


def uniform_mode_shift(model: Holstein, filling: Filling) -> float:
    """−E_p Ne²/N, which the displaced q = 0 mode adds to every energy."""
    return -model.polaron_energy * sum(filling) ** 2 / model.sites


def spectral_bounds(model: Holstein, filling: Filling, max_phonons: int) -> tuple[float, float]:
    """Rigorous bounds on the energies of all momenta, without the q = 0 shift.

    They add the extremes of the hopping to those of the other terms. For a site pattern with D doubly occupied
    sites those are U·D and one oscillator ω0 b†b − f (b† + b) with f² = g²ω0² (Ne + 2D − Ne²/N), cut off at M.
    """
    band, electrons, phonons = np.sort(model.dispersion()), sum(filling), np.arange(max_phonons + 1.0)
    levels = []
    for doubles in range(max(electrons - model.sites, 0), electrons - max(filling) + 1):
        force = model.g * model.omega0 * np.sqrt(max(electrons * (1 - electrons / model.sites) + 2 * doubles, 0))
        oscillator = scipy.linalg.eigvalsh_tridiagonal(model.omega0 * phonons, force * np.sqrt(phonons[1:]))
        levels.append(oscillator + model.hubbard_u * doubles)
    lowest, highest = (sum(order[:n].sum() for n in filling) for order in (band, band[::-1]))
    return float(np.min(levels) + lowest), float(np.max(levels) + highest)
