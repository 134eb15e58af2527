"""Kernels for spectra that are sums of poles: putting transitions into bins, and the self-energy of those bins."""

import numpy as np
from numpy.typing import NDArray

from ...runtime.compiled import kernel
from ...runtime.records import Array

_NONE = np.zeros(0)
_NEGLIGIBLE = 1e-13  # a weight of G below which a pole cannot be told from the zero beside it


def _add_transitions(
    spectra: Array,
    omega: Array,
    amplitudes: NDArray[np.float32],
    factor: float,
    bra_energies: Array,
    ket_energies: Array,
    bra_weights: Array,
    ket_weights: Array,
) -> None:
    last, top = len(amplitudes) - 1, len(omega) - 2
    is_weighted, weighted = len(ket_weights) > 0, len(ket_weights)
    while weighted and not ket_weights[weighted - 1]:
        weighted -= 1
    start = 0
    for a in range(len(bra_energies)):
        # Both lists of energies ascend, so the bin only ever moves one way.
        while start < top and omega[start + 1] <= bra_energies[a] - ket_energies[0]:
            start += 1
        below = start
        for b in range(len(ket_energies) if not is_weighted or bra_weights[a] else weighted):
            energy = bra_energies[a] - ket_energies[b]
            while below > 0 and omega[below] > energy:
                below -= 1
            weight = factor * (bra_weights[a] + ket_weights[b]) if is_weighted else factor
            upper = weight * min(max((energy - omega[below]) / (omega[below + 1] - omega[below]), 0.0), 1.0)
            first, second = np.float64(amplitudes[0, a, b]), np.float64(amplitudes[last, a, b])
            for column, product in enumerate((first * first, first * second, second * second)):
                spectra[below, column] += (weight - upper) * product
                spectra[below + 1, column] += upper * product


def add_transitions(
    spectra: Array,
    omega: Array,
    amplitudes: NDArray[np.float32],
    factor: float,
    bra_energies: Array,
    ket_energies: Array,
    bra_weights: Array = _NONE,
    ket_weights: Array = _NONE,
) -> None:
    """Add factor·(p_a + p_b) ⟨a|A|b⟩⟨a|B|b⟩ δ(ω − E_a + E_b) to the spectra [ω, (AA, AB, BB)].

    The `amplitudes` are those of A and B, or of A alone, as [operator, a, b]. Without weights p they hold √p already.
    """
    if amplitudes.size:
        kernel(_add_transitions)(
            spectra, omega, amplitudes, factor, bra_energies, ket_energies, bra_weights, ket_weights
        )


def _zeros_of_green(omega: Array, G: Array, F: Array) -> tuple[Array, Array]:
    zeros, residues = np.empty(len(omega) - 1), np.empty(len(omega) - 1)
    for left in range(len(omega) - 1):
        gap, low, high, t = omega[left + 1] - omega[left], 0.0, 1.0, 0.5
        slope = at_zero = 0.0
        for _ in range(60):
            value = slope = at_zero = 0.0
            for pole in range(len(omega)):
                inverse = 1 / (omega[left] - omega[pole] + t * gap)
                value += G[pole] * inverse
                slope += G[pole] * inverse * inverse
                at_zero += F[pole] * inverse
            low, high = (t, high) if value > 0 else (low, t)
            # Newton's step for t(1 − t) G, which is smooth between the two poles
            step = -t * (1 - t) * value / ((1 - 2 * t) * value - t * (1 - t) * gap * slope)
            if abs(step) < 1e-7 * min(t, 1 - t) + 1e-14:
                break
            t = min(max(t + step if low < t + step < high else (low + high) / 2, 1e-13), 1 - 1e-13)
        zeros[left], residues[left] = omega[left] + t * gap, at_zero * at_zero / slope
    return zeros, residues


def self_energy_poles(omega: Array, spectra: Array) -> tuple[Array, Array]:
    """Return the positions and weights of the poles of Σ − Σ_Hartree = I − F²/G, from the spectra [ω, (G, F, I)].

    This is the estimator of Kugler, Phys. Rev. B 105, 245132 (2022), with G = ⟨⟨d; d†⟩⟩, F = ⟨⟨q; d†⟩⟩, I = ⟨⟨q; q†⟩⟩
    and q = [d, H_int]. It has poles at those of G, and at the zeros between them. All their weights are positive.
    Broadening them, and not G, F and I, adds no false scattering where Re Σ is steep.
    """
    is_pole = spectra[:, 0] > _NEGLIGIBLE
    G, F = (np.ascontiguousarray(spectra[is_pole, column]) for column in (0, 1))
    at_poles = spectra[:, 2].copy()
    at_poles[is_pole] -= F * F / G
    zeros, residues = kernel(_zeros_of_green)(omega[is_pole], G, F)
    return np.append(omega, zeros), np.append(np.maximum(at_poles, 0), residues)
