"""The observables of one phonon path, by Wick's theorem.

A measurement is one flat vector: rows of V entries, padded like a matrix, hold ⟨n_i n_{i+δ}⟩, G(k,0) and then any
G(k,τ_1)…G(k,β); any Λ(τ_0)…Λ(τ_{L−1}) follows. `observables.unpack` reads it.
"""

import numpy as np
from numpy.typing import NDArray

from ...runtime.compiled import helper
from .dense import Matrix, product, product_with_real, transposed
from .lattice import Hopping, Probes
from .propagation import propagate, sandwich
from .stabilisation import Pencils, green_at, identities, resolve


@helper
def _density_correlation(green: Matrix, shifted: NDArray[np.int64], result: Matrix) -> None:
    """⟨n_i n_j⟩ = (1 − G_ii)(1 − G_jj) + (δ_ij − G_ji) G_ij, averaged over i."""
    size = len(green)
    for distance in range(size):
        summed = 0 * green[0, 0]
        for site in range(size):
            other = np.uint64(shifted[distance, site])
            exchange = ((distance == 0) - green[other, site]) * green[site, other]
            summed += (1 - green[site, site]) * (1 - green[other, other]) + exchange
        result[distance] = summed * (1 / size)


@helper
def measure(
    pencils: Pencils,
    factors: Matrix,
    bounds: NDArray[np.int64],
    hopping: Hopping,
    probes: Probes,
    values: Matrix,
) -> complex:
    """Fill in the rows of `values`, and return log det(1 + Ω)."""
    size, width = probes.waves.shape
    rows = values[: (2 + len(factors) * probes.dynamic) * width].reshape(-1, width)
    log_weight = 0j
    for chunk in range(len(bounds) - 1 if probes.dynamic else 1):
        green, logarithm = green_at(pencils, chunk)
        on_waves = product_with_real(green, probes.waves, probes.lanewise_waves)
        if chunk == 0:
            log_weight = logarithm
            _density_correlation(green, probes.shifted, rows[0])
            for wave in range(size):
                rows[1, wave] = 0
                for site in range(size):
                    rows[1, wave] += probes.waves[site, wave].real * on_waves[site, wave]
        if probes.dynamic:
            first, last = bounds[chunk], bounds[chunk + 1]
            propagate(on_waves, factors[first:last], hopping, probes.lanewise_waves, rows[2 + first : 2 + last])
    return log_weight


@helper
def equal_time(
    pencils: Pencils, chunk: int, factors: Matrix, hopping: Hopping, entries: NDArray[np.int64]
) -> tuple[Matrix, complex]:
    """⟨c†_a c_b⟩ as [slice of the chunk, entry (a, b)], and for chunk 0 also log det(1 + Ω)."""
    middle, log_weight = resolve(pencils, chunk, pencils.q, pencils.f)
    return sandwich(identities(1, middle)[0], transposed(middle), factors, hopping, entries), log_weight


@helper
def measure_current(
    pencils: Pencils,
    factors: Matrix,
    bounds: NDArray[np.int64],
    hopping: Hopping,
    probes: Probes,
    values: Matrix,
) -> None:
    """Fill in the end of `values`: Λ(τ) = [⟨J(τ)⟩⟨J⟩ + tr(K G(τ,0) K G(0,τ))]/V."""
    entries, result = probes.current_entries, values[len(values) - len(factors) :]
    at_zero = 0 * values[0]
    for chunk in range(len(bounds) - 1):
        own = factors[bounds[chunk] : bounds[chunk + 1]]
        direct = equal_time(pencils, chunk, own, hopping, entries)[0]
        later = product(resolve(pencils, chunk, pencils.q, pencils.e)[0], probes.current)
        earlier = transposed(resolve(pencils, chunk, pencils.p, pencils.f)[0])
        exchange = sandwich(later, earlier, own, hopping, entries)
        for step in range(len(own)):
            current = connected = 0 * at_zero
            for entry in range(len(entries)):
                element = probes.current[entries[entry, 0], entries[entry, 1]]
                current += element * direct[step, entry]
                connected += element * exchange[step, entry]
            if bounds[chunk] + step == 0:
                at_zero = current
            result[bounds[chunk] + step] = -(current * at_zero + connected) / len(later)
