"""The couplings that are given in q, the band's mass, and the keys of an experiment."""

import math

import numpy as np
import pytest
import scipy.constants
from hypothesis import given, settings
from hypothesis import strategies as st

from holstein_hpc import Holstein, InputError
from holstein_hpc.views.reports.model import model_text
from holstein_hpc.workflow.job import Job, changed
from tests.brute_force import lattice_points
from tests.models import LINE, cell_of

POLAR = {"omega0": 0.108, "dimensions": 3, "coupling": "froehlich"}
UNITS = {"unit": "eV", "lattice_constant": 3.8}
RYDBERG = scipy.constants.value("Rydberg constant times hc in eV")
AXES = np.eye(2).tolist()
STRETCHED = cell_of([[1.0, 0.0], [0.0, 2.0]], [[0, 0]], (0, 0, [1, 0], 1.0), (0, 0, [0, 1], 0.1))
TWO_BANDS = cell_of(
    AXES, [[0, 0]] * 2, (0, 0, [1, 0], 1.0), (0, 0, [0, 1], 0.1), (1, 1, [1, 0], 0.1), (1, 1, [0, 1], 1.0)
)


def branch_of(**keys):
    return Holstein.from_keys(keys).hamiltonian.oscillators[0]


@pytest.mark.parametrize(
    ("lattice", "mass", "size"),
    [
        ({"dimensions": 3}, 1 / 2, 1),
        ({"dimensions": 2, "hopping": 0.5, "next_hopping": 0.1}, 1 / 1.4, 1),
        ({"lattice": "triangular"}, 1 / 3, math.sqrt(3) / 2),
        ({"lattice": "honeycomb"}, 2, math.sqrt(3) / 2),
        ({"cell": STRETCHED}, 1 / math.sqrt(2 * 0.8), 2),
    ],
)
def test_alpha_gives_froehlichs_vertex_in_every_zone(lattice, mass, size):
    branch = branch_of(omega0=0.3, alpha=0.7, coupling="froehlich", **lattice)
    dimensions = branch.cell.dimensions
    q = np.array([0.3, -0.4, 0.2])[:dimensions]
    exact = (dimensions - 1) * math.sqrt(2 / mass) * math.pi * 0.7 * 0.3**1.5 / size
    images = lattice_points(branch.cell.vectors, 2)
    np.testing.assert_allclose(branch.squared_coupling(q + images), exact / np.linalg.norm(q) ** (dimensions - 1))
    assert not branch.squared_coupling(images).any()
    assert branch_of(omega0=0.3, g=branch.g, coupling="froehlich", **lattice).alpha == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("keys", "mean"),
    [
        ({"dimensions": 2, "coupling": "froehlich"}, 2 * math.asinh(1) / math.pi),
        ({"lattice": "triangular", "coupling": "froehlich"}, 3 * math.log(3) / (2 * math.pi)),
        ({"coupling": "forward", "coupling_length": 0.3}, -math.expm1(-0.6 * math.pi) / (0.6 * math.pi)),
        ({"dimensions": 3, "coupling": "forward", "coupling_length": 20.0}, 1 / (8 * math.pi**2 * 20**3)),
    ],
)
def test_the_zone_mean_has_its_closed_form(keys, mean):
    assert branch_of(omega0=1.0, g=1.0, **keys).mean_profile == pytest.approx(mean, rel=1e-10)


@settings(max_examples=8)
@given(st.integers(2, 3), st.integers(0, 10**6))
def test_on_any_cell_the_mean_square_is_that_of_g(dimensions, seed):
    """The vectors are skewed, and are no shortest ones."""
    generator, axes = np.random.default_rng(seed), np.eye(dimensions, dtype=int)
    vectors = np.diag(generator.uniform(0.6, 1.6, dimensions)) + np.tril(generator.uniform(-0.5, 0.5, axes.shape), -1)
    skewed = (axes + np.tril(generator.integers(-1, 2, axes.shape), -1)) @ vectors
    cell = cell_of(skewed.tolist(), [[0] * dimensions], *((0, 0, axis, 1.0) for axis in axes.tolist()))
    branch = branch_of(omega0=0.5, g=0.6, cell=cell, coupling="forward", coupling_length=0.2)
    mesh = branch.cell.zone_grid(20)
    assert branch.squared_coupling(mesh).mean() == pytest.approx(0.09, rel=2e-3)
    q = 3 * generator.normal(size=(20, 1, dimensions))
    lengths = np.linalg.norm(q - lattice_points(vectors, 6), axis=-1).min(axis=1)
    np.testing.assert_allclose(branch.squared_coupling(q[:, 0]), branch.prefactor * np.exp(-0.4 * lengths))


@pytest.mark.parametrize(("unit", "per_ev"), [("eV", 1), ("meV", 1000)])
@pytest.mark.parametrize("lattice", [{"dimensions": 3}, {"lattice": "kagome"}, {"dimensions": 2, "next_hopping": 0.05}])
def test_the_mass_and_the_permittivities_give_alpha(lattice, unit, per_ev):
    keys = {"effective_mass": 0.4, "permittivities": [5.5, 30.0], "coupling": "froehlich", **UNITS, "unit": unit}
    model = Holstein(omega0=0.108 * per_ev, **keys, **lattice)
    assert model.alpha == pytest.approx((1 / 5.5 - 1 / 30) * math.sqrt(0.4 * RYDBERG / 0.108), rel=1e-8)
    if lattice == {"dimensions": 3}:
        assert model.hopping == pytest.approx(0.66 * per_ev, rel=1e-3)
    assert Holstein(omega0=0.108 * per_ev, alpha=2.0, **keys, **lattice).hamiltonian.oscillators[0].alpha == (
        pytest.approx(2.0)
    )


def test_the_mass_is_found_away_from_the_mesh_and_with_mixed_orbitals():
    bottom = Holstein(omega0=1.0, g=0.0, next_hopping=-0.4).hamiltonian.band_bottom
    assert (abs(bottom.k[0]), bottom.mass) == pytest.approx((math.acos(1 / 1.6), 1 / 1.95), rel=1e-6)
    cell = cell_of(LINE, [[0.0], [0.3]], (0, 1, [0], 1.0, 0.2), (1, 0, [1], 0.6), energies=[0.5, -0.5])
    mass = Holstein(omega0=1.0, g=0.0, cell=cell).hamiltonian.band_bottom.mass
    assert mass == pytest.approx(math.sqrt(0.25 + 1.6**2) / 0.6, rel=1e-6)


def test_a_supercell_has_its_own_scales_and_hartree_shift():
    forward = Holstein(2, 0.5, g=0.6, coupling="forward", coupling_length=0.3).hamiltonian
    peak = 0.18 * 0.6 * math.pi / -math.expm1(-0.6 * math.pi)  # |M_0|²/ω0
    assert forward.infinite.polaron_shift == pytest.approx(0.18)
    assert forward.polaron_shift == pytest.approx(peak * (1 + math.exp(-0.6 * math.pi)) / 2)
    assert forward.hartree_shift(0.3) == pytest.approx(-2 * peak * 0.3)
    assert Holstein(2, **POLAR, alpha=1.0).hamiltonian.hartree_shift(0.3) == 0


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (POLAR | {"alpha": 1.0, "g": 0.5}, "exactly one.*model.g = 0.5 and model.alpha"),
        (POLAR, "exactly one.*has none"),
        (POLAR | {"permittivities": [5.5, 30]}, "only with model.unit and model.lattice_constant"),
        (POLAR | {"alpha": 1.0, "permittivities": [30, 5.5]}, "ε∞ < ε0"),
        (POLAR | {"alpha": 1.0, "permittivities": 5.5}, r"as \[ε∞, ε0\]"),
        (POLAR | {"alpha": 1.0, "coupling_length": 3.0}, 'coupling_length.*needs coupling = "forward"'),
        (POLAR | {"alpha": 1.0, "phonon_hopping": 0.01}, 'needs coupling = "site"'),
        (POLAR | {"alpha": 1.0, "dimensions": 1}, "two or three dimensions"),
        (POLAR | {"alpha": 1.0, "hopping": 0.0}, "needs the band's mass"),
        (POLAR | {"alpha": 1.0, "dimensions": 2, "cell": TWO_BANDS}, "degenerate at its bottom"),
        (POLAR | {"alpha": 1.0, "sites": 3, "boundary": "open"}, "no open ends"),
        (POLAR | {"g": 1.0, "effective_mass": 0.4, "unit": "eV"}, "add model.unit and model.lattice_constant"),
        (POLAR | UNITS | {"g": 1.0, "effective_mass": 0.4, "hopping": 1.0}, "both hopping = 1.0 and effective_mass"),
        ({"omega0": 1.0, "g": 1.0, "effective_mass": 0.4, "cell": STRETCHED} | UNITS, "takes its place"),
        ({"omega0": 1.0, "g": 1.0, "effective_mass": 4.0, "next_hopping": 1.0} | UNITS, "no positive t"),
        ({"omega0": 1.0, "g": 1.0, "coupling": "forward"}, "coupling_length is missing"),
        ({"omega0": 1.0, "g": 1.0, "permittivities": [2, 3]}, 'permittivities.*needs coupling = "froehlich"'),
        ({"omega0": 1.0, "permittivities": [2, 3]}, 'permittivities.*needs coupling = "froehlich"'),
        ({"omega0": 1.0, "alpha": 1.0}, "^model.alpha.*'model.g'. With unit mass"),
        ({"omega0": 1.0, "g": 1.0, "phonons": [{"omega0": 1.0, "alpha": 1.0}]}, r"'model.phonons\[0\].g'"),
    ],
)
def test_bad_keys_are_named(keys, words):
    with pytest.raises(InputError, match=words):
        Holstein.from_keys(keys)


@pytest.mark.parametrize("strength", [{"alpha": 1.0}, {}, {"lambda": 0.2}])
def test_a_job_keeps_its_keys(strength):
    further = [{"omega0": 0.05, "coupling": "froehlich", "alpha": 0.3}, {"omega0": 0.2, "g": 0.1}]
    keys = POLAR | UNITS | {"sites": 2, "effective_mass": 0.4, "permittivities": [5.5, 30.0], "phonons": further}
    job = Job.from_tables({"model": keys | strength, "ed": {"electrons": 1, "max_phonons": 1}})
    stored = Job.from_toml(job.to_toml())
    assert stored.model == job.model
    assert not stored.differences(job)
    assert set(job.tables()["model"]["phonons"][1]) == {"omega0", "g", "coupling", "coupling_range", "phonon_hopping"}
    assert Job.from_tables(changed(job.tables(), {"model.permittivities": [5.0, 30.0]})).model != job.model
    assert Job.from_tables(changed(job.tables(), {"model.hopping": 0.5})).model.effective_mass is None


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"polaron": {}}, r"\[ed\].*\[theory\]"),
        ({"mps": {"electrons": 1}}, r"\[ed\]"),
        ({"qmc": {"beta": 1.0, "samples": 64, "mu": 0.0, "sampler": "worm"}}, 'use "hmc"'),
        ({"qmc": {"beta": 1.0, "samples": 64, "mu": 0.0, "sampler": "lang-firsov"}}, 'use "hmc"'),
    ],
)
def test_other_solvers_name_one_that_takes_them(table, words):
    model = {"sites": 4, "omega0": 1.0, "g": 0.3, "coupling": "forward", "coupling_length": 1.0}
    with pytest.raises(InputError, match=f'"forward".*{words}'):
        Job.from_tables({"model": model, **table})


def test_the_report_has_alpha_the_mass_and_the_formula():
    text = model_text(Holstein(**POLAR, **UNITS, effective_mass=0.4, permittivities=[5.5, 30.0]))
    for words in ("α = 1.05405, Fröhlich's", "0.4 electron masses", "f_q ρ_q X_q", "/q², and 0 at q = 0"):
        assert words in text
    assert "e_ij" not in text
    assert "unit mass" not in text
    assert "exp(−2qh), with h = 3" in model_text(Holstein(omega0=1.0, g=0.3, coupling="forward", coupling_length=3))
