"""Sums of Gaussians (centre, width, weight) with their β and noise, and the G(τ) that they give."""

import numpy as np

OMEGA = np.linspace(-15, 15, 6001)
KNOWN = [
    ([(0.3, 0.12, 0.6), (1.6, 0.6, 0.3), (-1.2, 0.5, 0.1)], 8.0, 1e-4),
    ([(-2.0, 0.7, 0.5), (2.0, 0.7, 0.5)], 8.0, 1e-4),
    ([(0.0, 0.1, 0.05), (3.0, 1.0, 0.8), (-3.5, 1.0, 0.15)], 10.0, 1e-4),
    ([(-0.8, 0.4, 0.35), (1.5, 0.8, 0.65)], 8.0, 1e-3),
]


def spectrum_of(peaks):
    return sum(w * np.exp(-(((OMEGA - c) / s) ** 2) / 2) / (s * np.sqrt(2 * np.pi)) for c, s, w in peaks)


def random_spectrum(generator):
    """One to three peaks, broader the further they are from the Fermi level."""
    centres = generator.uniform(-3.5, 3.5, generator.integers(1, 4))
    widths = generator.uniform(0.4, 1, len(centres)) * (0.25 + 0.3 * np.abs(centres))
    peaks = list(zip(centres, widths, generator.dirichlet([2] * len(centres)), strict=True))
    return peaks, float(generator.choice([6, 8, 12])), 10 ** generator.uniform(-4.3, -3)


def noisy_green(peaks, beta, error, seed=0):
    tau = np.linspace(0, beta, round(10 * beta) + 1)
    green = np.exp(-tau[:, None] * OMEGA - np.logaddexp(0, -beta * OMEGA)) @ spectrum_of(peaks) * 0.005
    return tau, green + np.random.default_rng(seed).normal(0, error, len(tau))


def distance(result, peaks):
    """∫|A − A_true| dω."""
    return np.abs(np.interp(OMEGA, result.omega, result.dos, 0, 0) - spectrum_of(peaks)).sum() * 0.005
