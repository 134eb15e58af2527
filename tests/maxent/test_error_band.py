"""The band of a spectrum at low frequencies, and the mobility, are as uncertain as the data at β/2."""

from types import SimpleNamespace

import numpy as np
import pytest

from holstein_hpc import Holstein, maxent
from holstein_hpc.runtime.records import Estimate

BETA, NOISE = 12.0, 1e-3
TAU, OMEGA = np.linspace(0, BETA, 41), np.arange(0.005, 12, 0.01)
KERNEL = OMEGA * np.cosh(np.outer(BETA / 2 - TAU, OMEGA)) / np.sinh(BETA * OMEGA / 2) / np.pi * 0.01
MID_INFRARED, DRUDE = 0.04 * np.exp(-((OMEGA - 1.8) ** 2) / 0.8), np.exp(-((BETA * OMEGA) ** 2) / 8)


def noise(generator, *shape):
    """As in Monte Carlo, neighbouring times move together, and so do τ and β − τ."""
    waves = np.cos(2 * np.pi * np.outer(np.arange(3), TAU) / BETA)
    return NOISE * generator.standard_normal((*shape, 3)) @ waves / np.linalg.norm(waves, axis=0)


@pytest.mark.parametrize("seed", range(3))
def test_the_band_of_sigma_holds_a_drude_peak_that_hides_in_the_noise(seed):
    height = NOISE / (KERNEL @ DRUDE).max()  # it moves no point of Λ by more than its error
    data = KERNEL @ (MID_INFRARED + 0.3 * height * DRUDE) + noise(np.random.default_rng(seed))
    found = maxent.solve(TAU, data, NOISE, BETA, conductivity=True, mock_runs=4, points=150).conductivity
    assert height / 2 < found.sigma_error[0] < 3 * height
    assert abs(found.sigma[0] - 0.3 * height) < 2 * found.sigma_error[0]


def test_the_band_of_a_gapped_spectrum_holds_a_level_that_hides_in_the_noise():
    gapped = np.cosh(2 * (BETA / 2 - TAU)) / np.cosh(BETA) / 2
    found = maxent.solve(TAU, gapped, NOISE, BETA, mock_runs=4, points=151)
    hidden = 2 * NOISE  # a level at ω = 0 adds half its weight to G
    assert hidden / 2 < found.dos_error[np.abs(found.omega) < 0.6].sum() * np.diff(found.omega)[0] < 4 * hidden


@pytest.mark.parametrize("mock_runs", [0, 4])
def test_the_mobility_holds_the_noise_with_and_without_a_band(mock_runs):
    bins = KERNEL @ MID_INFRARED + np.sqrt(32) * noise(np.random.default_rng(0), 32)
    current = np.vstack([bins.mean(axis=0), (bins.sum(axis=0) - bins) / 31])
    samples = {"current_correlation": current, "kinetic_energy": np.full(33, -0.09)}
    sampled = SimpleNamespace(
        tau=TAU, mu=-2.5, density=Estimate(0.05, 0.0), warnings=[], jackknife_samples=lambda model: samples
    )
    found = maxent.from_qmc(Holstein(8, 0.4, g=1.0), sampled, mock_runs=mock_runs, points=150).conductivity
    flat = (bins[:, 20].std(ddof=1) / np.sqrt(32)) / KERNEL[20].sum()  # the constant σ that is one error of Λ(β/2)
    assert 0.99 * flat < 0.05 * found.mobility_error < 3 * flat
    expected = 0.05 * found.mobility_error if mock_runs else np.nan
    assert found.sigma_error[0] == pytest.approx(expected, nan_ok=True)
    assert (found.dc, found.dc_error) == pytest.approx((found.sigma[0], 0.05 * found.mobility_error))
