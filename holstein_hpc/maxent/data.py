"""Imaginary-time data, their noise, and the kernels that link them to a spectrum."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..runtime.records import Array


@dataclass(frozen=True)
class Data:
    """The data are a Green function G(τ) ≥ 0, or with `bosonic` a correlation function such as the current's Λ(τ)."""

    beta: float
    tau: Array
    values: Array
    error: Array
    bosonic: bool = False
    correlation: Array | None = None  # of the noise, if it is known
    norm: float | None = None  # ∫A dω, where it is known exactly
    first_moment: float | None = None
    window: tuple[float, float] = (0.0, 0.0)  # in which the spectrum is expected, whatever grid it is fitted on
    is_table: bool = False  # the user's own, so that no job can be extended
    sum_rule: tuple[int, float] | None = None  # of a bosonic spectrum: a power p, and ∫ ω^p σ dω
    expected: Array | None = None  # a theory's spectrum on the grid of the fit, for the default model

    def kernel(self, omega: Array) -> Array:
        """Return the K(τ,ω) of G(τ) = ∫dω K(τ,ω) A(ω) as [τ, ω], in a form that does not overflow."""
        tau, beta = self.tau[:, None], self.beta
        if not self.bosonic:
            # K = e^{−τω}/(1 + e^{−βω})
            return np.exp(-tau * omega - np.logaddexp(0, -beta * omega))
        # K = (ω/π) (e^{−τω} + e^{−(β−τ)ω})/(1 − e^{−βω}), for ω > 0
        return omega * (np.exp(-tau * omega) + np.exp((tau - beta) * omega)) / -np.expm1(-beta * omega) / np.pi

    def whitened(self, rows: Array) -> Array:
        """Return the rows [τ, …] in units of independent noise of variance 1."""
        scaled = rows / self.error[:, None]
        if self.correlation is None:
            return scaled
        return scipy.linalg.solve_triangular(np.linalg.cholesky(self.correlation), scaled, lower=True)

    @property
    def rough_norm(self) -> float:
        """The norm is about ∫A dω = G(0) + G(β), or ∫σ dω = (π/2) ∫Λ dτ."""
        rough = np.pi / 2 * self.beta * self.values.mean() if self.bosonic else self.values[0] + self.values[-1]
        return self.norm or float(max(rough, 0 if self.bosonic else self.values.max(), self.error.min()))


def shrunk_correlation(resamples: Array) -> Array:
    """Return the correlation matrix of [bin, τ], drawn towards the identity so that it has an inverse with few bins.

    The share of the identity is the estimated variance of the entries over their square (Schäfer and Strimmer,
    Stat. Appl. Genet. Mol. Biol. 4, 32 (2005)).
    """
    count, centred = len(resamples), resamples - resamples.mean(axis=0)
    standard = centred / np.sqrt((centred**2).mean(axis=0) + 1e-300)
    correlation = standard.T @ standard / count
    variance = ((standard**2).T @ standard**2 / count - correlation**2) / (count - 1)
    apart = ~np.eye(len(correlation), dtype=bool)
    share = np.clip(variance[apart].sum() / max((correlation[apart] ** 2).sum(), 1e-300), 1 / count, 1)
    return np.where(apart, (1 - share) * correlation, 1.0)
