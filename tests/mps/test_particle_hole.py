"""At half filling A⁻ follows from A⁺, but only where both the Hamiltonian and its ground state have the symmetry."""

import numpy as np
import pytest

from holstein_hpc import mps
from holstein_hpc.mps.chain import Chain, opened
from holstein_hpc.mps.dynamics import spectra
from tests.brute_force import BruteForce
from tests.models import BREATHING, MIXED
from tests.mps.test_ground import open_model
from tests.mps.test_spectra import l1_error

MODELS = [
    {},
    {"coupling": "peierls"},
    {"coupling": BREATHING},
    {"coupling": MIXED},
    {"coupling_range": [0.3], "phonon_hopping": 0.2},
    {"lattice": "square", "sites": [2, 2]},
    {"sites": 2, "spinful": True, "hubbard_u": 2.0},
    {"next_hopping": 0.3},
    {"hubbard_v": 0.5},
]


@pytest.mark.parametrize("keys", MODELS)
def test_the_symmetry_is_claimed_only_where_brute_force_has_it(keys):
    model = open_model({"sites": 4, "omega0": 3.0, "g": 0.1} | keys)
    half, brute = model.volume // 2, BruteForce(model, 2)
    more, fewer = (brute.levels((half + step, half) if model.spinful else half + step)[0] for step in (1, -1))
    chain = Chain.at_zero_temperature(opened(model.hamiltonian))
    assert chain.is_half_filled((half,) * model.hamiltonian.spins) == (np.ptp((more - fewer)[:3]) < 1e-10)


@pytest.mark.parametrize(
    ("keys", "electrons", "is_mirrored"),
    [
        ({"sites": 2, "spinful": True, "hubbard_u": 2.0}, 2, False),
        pytest.param({"sites": 4, "coupling": "peierls", "g": 0.1}, 2, False, marks=pytest.mark.long),
        pytest.param({"sites": 18, "omega0": 0.3, "g": 2.8}, 9, True, marks=pytest.mark.long),
    ],
)
def test_the_image_is_the_removal_that_an_evolution_gives(monkeypatch, keys, electrons, is_mirrored):
    images, real = [], spectra.image_of
    monkeypatch.setattr(spectra, "image_of", lambda *given: images.append(real(*given)) or images[-1])
    derived = mps.solve(open_model(keys), electrons, resolution=1.0)
    monkeypatch.setattr(spectra, "image_of", lambda *given: None)
    evolved = mps.solve(open_model(keys), electrons, resolution=1.0)
    assert (images[-1].sites[0] > 0) == is_mirrored
    early = derived.time < 2
    np.testing.assert_allclose(derived.green_minus[..., early], evolved.green_minus[..., early], atol=5e-3)
    assert l1_error(derived.omega, derived.a_minus, evolved.a_minus).max() < derived.spectrum_error.max() / 2
