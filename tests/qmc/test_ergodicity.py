"""Each sampler is tested where it is likely to stick."""

from dataclasses import replace

import numpy as np
import pytest

from holstein_hpc import Holstein, qmc
from holstein_hpc.model.symmetry import like_bonds
from holstein_hpc.qmc.determinant.diagnostics import hybrid_warnings
from holstein_hpc.qmc.settings import QMCSettings
from tests.brute_force import BruteForce
from tests.support import assert_agree, assert_within_errors

long = pytest.mark.long
SHAPES = {"ring of 4": {"sites": 4}, "square": {"sites": 2, "dimensions": 2}, "ring of 3": {"sites": 3}}


@pytest.mark.long
@pytest.mark.parametrize(("hubbard_u", "beta"), [(30, 2), (12, 5)])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("sampler", ["worm", "hmc"])
def test_spins_turn_in_a_mott_state(sampler, shape, hubbard_u, beta):
    model = Holstein(omega0=1.0, g=0.0, spinful=True, hubbard_u=hubbard_u, **SHAPES[shape])
    samples = 20_000 if sampler == "worm" else 2500
    result = qmc.solve(model, beta, samples, mu=hubbard_u / 2, sampler=sampler, dynamic=False, seed=1)
    exact = BruteForce(model, 0).thermal(beta, hubbard_u / 2)
    exact["energy"] += (model.volume - 1) / model.volume / np.expm1(beta)  # the free phonons that it left out
    # Rare double occupations carry the energy, and have the errors of a number of that size.
    ceilings = {"spin_structure_factor": 0.4, "double_occupancy": 0.3 / hubbard_u, "energy": 0.02 * hubbard_u}
    if (sampler, shape, beta) == ("hmc", "ring of 3", 5):  # frustration gives them heavy tails, and it says so
        assert any("A few trajectories dominate" in text for text in result.warnings)
        ceilings = {"spin_structure_factor": 0.4}
    for name, ceiling in ceilings.items():
        assert_within_errors(getattr(result, name), exact[name], getattr(result, name).trotter_error, ceiling)
    assert {"magnetisation", "spin_peak", "charge_peak"} <= result.autocorrelation.keys()


@pytest.mark.sampled("worm")
@pytest.mark.parametrize("sampler", ["worm", "hmc"])
def test_spins_without_hopping_are_free(sampler):
    model = Holstein(2, 1.0, g=0.0, hopping=0, dimensions=2, spinful=True, hubbard_u=20.0)
    result = qmc.solve(model, 2.0, 1000, density=1.0, sampler=sampler, dynamic=False, trotter="off", seed=1)
    assert_within_errors(result.spin_structure_factor, 1, 1e-6)
    assert (result.spin_structure_factor.error < 0.06).all()


@pytest.mark.parametrize("sites", [2, 3])
def test_what_never_moved_has_an_error_and_a_warning(sites):
    model = Holstein(sites, 1.0, g=0.5)
    result = qmc.solve(model, 12.0, 1000, mu=-1.2 - 0.3 * (sites == 3), sampler="worm", dynamic=False, seed=1)
    exact = BruteForce(model, 10).thermal(12.0, result.mu)
    assert (result.density_correlation.error > 0).all()
    assert_within_errors(result.density_correlation, exact["density_correlation"])
    assert any("never changed" in text or "rare events" in text for text in result.warnings)


@pytest.mark.long
def test_hybrid_monte_carlo_leaves_a_domain_of_bond_order():
    model = Holstein(4, 0.5, g=0.9, lattice="square", coupling="bond", spinful=True)
    result = qmc.solve(model, 8.0, 400, mu=0.0, sampler="hmc", dynamic=False, warmup=100, trotter="off", seed=1)
    (along_x, along_y), (error, _) = result.bond_structure_factor.mean[:, 10], result.bond_structure_factor.error[:, 10]
    assert along_x > 2 * np.median(result.bond_structure_factor.mean)
    assert abs(along_x - along_y) < 8 * error < along_x


@pytest.mark.long
@pytest.mark.parametrize(("boundary", "mu"), [("periodic", -1.2), ("antiperiodic", -1.9)])
def test_mirrored_ranges_keep_the_weight(monkeypatch, boundary, mu):
    """Lang–Firsov has no chain to stick. The mirror is tried so often that a wrong weight would show."""
    monkeypatch.setattr("holstein_hpc.qmc.worm.sampler._MOVES_FOR_A_MIRROR", 0.5)
    model = Holstein(8, 1.0, g=0.9, boundary=boundary, phonons=[{"omega0": 2.0, "g": 0.4}])
    options = {"mu": mu, "dynamic": False, "seed": 1}
    worm = qmc.solve(model, 3.0, 8000, sampler="worm", **options)
    other = qmc.solve(model, 3.0, 60_000, sampler="lang-firsov", trotter="extrapolate", **options)
    for name in ("density", "kinetic_energy", "energy", "structure_factor", "occupation"):
        assert_agree(getattr(worm, name), getattr(other, name))


@long
def test_charge_order_of_a_long_ring_relaxes():
    """Without the mirror it takes about 200 sweeps."""
    result = qmc.solve(
        Holstein(128, 0.4, lambda_=1.0), 32.0, 2400, density=0.5, sampler="worm", dtau=2.0, bins=8, seed=1
    )
    assert result.autocorrelation["charge_order"] < 100


@pytest.mark.parametrize(
    ("keys", "pairs"),
    [
        ({"lattice": "square", "sites": 4}, 1),
        ({"lattice": "square", "sites": [4, 6]}, 0),
        ({"lattice": "square", "sites": 4, "twist": [1, 0]}, 0),
        ({"lattice": "square", "sites": 4, "twist": [1, 1]}, 1),
        ({"lattice": "honeycomb", "sites": 3}, 3),
        ({"sites": 4}, 0),
    ],
)
def test_bonds_that_a_rotation_exchanges(keys, pairs):
    assert len(like_bonds(Holstein(omega0=1.0, g=0.3, coupling="bond", **keys).hamiltonian.supercell)) == pairs


@pytest.mark.long
def test_bond_order_along_one_direction_is_told():
    model = Holstein(4, 1.0, g=0.2, coupling="bond", lattice="square", spinful=True)
    result = qmc.solve(model, 1.0, 64, density=1.0, dynamic=False, trotter="off", bins=16, warmup=10, seed=1)
    even = result.bond_structure_factor
    for scale, warns in ((1, False), (3, True)):
        changed = replace(result, bond_structure_factor=replace(even, mean=even.mean * [[1], [scale]]))
        warnings = hybrid_warnings(model.hamiltonian, QMCSettings(1.0, 64, density=1.0), changed)
        assert any("one direction" in text for text in warnings) == warns


@long
def test_bond_order_starts_without_domain_walls():
    """One domain has ⟨K⟩ ± 0.45, and so S(π,π) ≈ 13. A random start keeps its walls, and at most half of that."""
    model = Holstein(8, 1.0, g=1.0, coupling="bond", lattice="square", spinful=True)
    options = {"density": 1.0, "dynamic": False, "trotter": "off", "fermions": "dense", "chains": 1, "seed": 1}
    factor = qmc.solve(model, 16.0, 16, warmup=20, bins=4, **options).bond_structure_factor.mean
    assert factor[:, 36].max() > 9
