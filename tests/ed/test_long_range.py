"""ED with the couplings that are given in q, against second-order perturbation theory on the same lattice."""

import itertools
import math

import numpy as np
import pytest

from holstein_hpc import Holstein, ed


@pytest.mark.parametrize(("dimensions", "side"), [(2, 6), (3, 3)])
def test_a_weak_froehlich_polaron(dimensions, side):
    alpha, omega0 = 1e-3, 0.4
    model = Holstein(side, omega0, alpha=alpha, dimensions=dimensions, coupling="froehlich")
    result = ed.solve(model, 1, 2, moments=0)
    q = 2 * np.pi * np.array(list(itertools.product(np.fft.fftfreq(side), repeat=dimensions))[1:])
    squares = (dimensions - 1) * 2 * math.pi * alpha * omega0**1.5 / np.linalg.norm(q, axis=1) ** (dimensions - 1)
    shift = -np.sum(squares / (omega0 + 2 * (1 - np.cos(q)).sum(axis=1))) / side**dimensions
    assert result.energy + 2 * dimensions == pytest.approx(shift, rel=1e-3)


def test_forward_scattering_gives_the_replicas_of_its_uniform_mode():
    """With so long a range only q = 0 couples, and one electron has a Poisson distribution of replicas."""
    model = Holstein(4, 0.8, g=0.2, coupling="forward", coupling_length=8.0)
    mean = 0.2**2 * 2 * math.pi * 8 / 4
    result = ed.solve(model, 0, "auto", moments=256, k=[0])
    assert ed.solve(model, 1, "auto", moments=0).energy == pytest.approx(-2 - 0.8 * mean)
    replica = np.rint((result.omega + 2) / 0.8 + mean)
    weights = [result.a_plus[0, replica == n].sum() * (result.omega[1] - result.omega[0]) for n in range(3)]
    np.testing.assert_allclose(weights, np.exp(-mean) * np.array([1, mean, mean**2 / 2]), atol=2e-3)
