"""Fröhlich's coupling and forward scattering, against closed forms, plain sums over q, ED and stored values."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad, trapezoid
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from holstein_hpc import Holstein, InputError, Stopped, analysis, ed, load, run_job, theory
from holstein_hpc.greens.frequencies import fermi
from holstein_hpc.runtime.session import Session
from holstein_hpc.theory import checkpoints, meshes
from holstein_hpc.theory.long_range import screening, zone
from holstein_hpc.theory.long_range.histogram import Histogram
from holstein_hpc.theory.polar import PolarApproximation
from holstein_hpc.theory.settings import TheorySettings
from tests.models import FLUX_LADDER, LOPSIDED, bond
from tests.support import DATA, holstein, write

STORED = json.loads((DATA / "long_range.json").read_text())
POLAR = {"omega0": 0.108, "hopping": 0.66, "coupling": "froehlich", "alpha": 1.0, "spinful": True}
ANATASE = POLAR | {"dimensions": 3, "unit": "eV", "lattice_constant": 3.8, "permittivities": [5.5, 30.0]}
FORWARD = {"omega0": 0.8, "g": 0.3, "coupling": "forward", "coupling_length": 1.0}
SHEET = {
    "model": POLAR | {"dimensions": 2, "alpha": 0.3, "permittivities": [5.5, 30.0]},
    "theory": {"method": "cumulant", "density": 0.01, "beta": 300.0, "broadening": 0.008, "k": [0.0, 0.04, 0.08]},
}


@pytest.mark.parametrize("case", STORED, ids=["one carrier", "sheet", "screened", "forward"])
def test_stored_values(case):
    keys = {name: case[name] for name in ("beta", "density", "broadening") if name in case}
    found = theory.solve(Holstein(**case["model"]), "cumulant", k=case["k_over_pi"], tolerance=0.01, **keys)
    sigma = np.array(case["self_energy"]["real"]) + 1j * np.array(case["self_energy"]["imag"])
    own = CubicSpline(found.omega, found.self_energy[0])(case["omega"])
    np.testing.assert_allclose(own, sigma, atol=0.005 * np.abs(sigma).max())
    level = found.bare_bands[0, 0] + found.hartree - (found.mu or 0)
    a = CubicSpline(found.omega - level, found.a[0])(case["omega_from_bare_level"])
    np.testing.assert_allclose(a, case["cumulant"], atol=0.01 * max(case["cumulant"]))
    assert found.bare_mu == pytest.approx(case.get("bare_mu"), abs=3e-5)


def test_the_polaron_of_a_wide_band():
    """The zone's surface takes a share of about 0.1 √(ω0/t) from the energy."""
    alpha, omega0, k = 0.3, 0.01, 0.003
    model = Holstein(dimensions=3, omega0=omega0, coupling="froehlich", alpha=alpha)
    found = theory.solve(model, "cumulant", k=[0.0, k], broadening=omega0 / 8, tolerance=0.05)
    assert found.energy[0] + 6 == pytest.approx(-alpha * omega0, rel=0.01)
    assert np.log(found.weight[0]) == pytest.approx(-alpha / 2, rel=0.005)
    assert 1 - np.diff(found.energy)[0] / np.ptp(found.bare_bands) == pytest.approx(alpha / 6, rel=0.02)
    assert len(found.omega) < 2000 and trapezoid(found.a[0], found.omega) == pytest.approx(1, abs=0.005)
    assert not found.warnings


def plain_sum(model, k, z, level, beta, side):
    """Σ(k,z) of the first branch as [z, a, b], on an even grid of q."""
    cell, branch = model.unit_cell, model.oscillators[0]
    q = cell.folded(cell.zone_grid(side) + 0.37 / side * cell.reciprocal.sum(axis=0))
    bands, states = np.linalg.eigh(cell.bloch(cell.bonds, k + q) + np.diag(cell.energies))
    f, n, apart = fermi(bands - level, beta), 1 / np.expm1(beta * branch.omega0), z[:, None, None] + level - bands
    poles = (n + 1 - f) / (apart - branch.omega0) + (n + f) / (apart + branch.omega0)
    weights = branch.squared_coupling(q)[:, None, None, None] * states[:, :, None] * states[:, None].conj()
    return np.einsum("zqn,qabn->zab", poles, weights) / len(q)


@pytest.mark.parametrize(
    ("lattice", "k", "side"),
    [
        ({"dimensions": 1}, (0.3,), 2000),
        pytest.param({"lattice": "triangular", "next_hopping": 0.2}, (0.3, 0.5), 100, marks=pytest.mark.long),
        ({"cell": FLUX_LADDER}, (-0.3,), 2000),
        pytest.param({"cell": LOPSIDED}, None, 120, marks=pytest.mark.long),
        pytest.param({"lattice": "honeycomb"}, (0.9, 0.2), 60, marks=pytest.mark.long),
    ],
    ids=["chain", "triangular", "flux", "lopsided", "honeycomb"],
)
def test_a_plain_sum_over_q(lattice, k, side):
    model = Holstein(**FORWARD, **lattice)
    cell, k = model.hamiltonian.unit_cell, k or (0.3,) * model.hamiltonian.dimensions
    found = theory.solve(model, density=0.3, beta=4.0, k=[k], broadening=0.3, tolerance=0.01)
    z, k = found.omega[::20] + 0.3j, np.pi * np.array(k)
    sigma = plain_sum(model.hamiltonian, k, z, found.bare_mu, 4.0, side if cell.dimensions > 1 else 2000)
    hamiltonian = cell.bloch(cell.bonds, k) + np.diag(np.add(cell.energies, found.hartree - found.mu))
    green = np.linalg.inv(z[:, None, None] * np.eye(cell.size) - hamiltonian - sigma)
    np.testing.assert_allclose(found.self_energy[0, ::20], np.einsum("zaa->z", sigma) / cell.size, atol=2e-4)
    np.testing.assert_allclose(found.a[0, ::20], -np.einsum("zaa->z", green).imag / np.pi / cell.size, atol=1e-3)
    assert found.hartree == pytest.approx(model.hamiltonian.hartree_shift(0.3))


def test_an_insulator_has_mu_in_its_gap():
    bonds = [{"from": 0, "to": 1, "cell": [0], "hopping": 1.0}, {"from": 1, "to": 0, "cell": [1], "hopping": 0.4}]
    model = Holstein(**FORWARD, cell={"vectors": [[1.0]], "orbitals": [[0.0], [0.5]], "bonds": bonds})
    found = theory.solve(model, "cumulant", density=0.5, k=1.0, broadening=0.2)
    assert np.isnan(found.fermi_weight) and found.eliashberg_lambda == 0
    assert found.mu == pytest.approx(model.hamiltonian.hartree_shift(0.5), abs=1e-4)  # by particle–hole symmetry


def test_branches_add():
    other = {"omega0": 0.5, "g": 0.2, "coupling": "bond"}
    keys = {"density": 0.3, "beta": 20.0, "k": 0.4, "broadening": 0.2}
    models = Holstein(**FORWARD, phonons=[other, FORWARD | {"omega0": 0.33}]), Holstein(**FORWARD), Holstein(**other)
    whole, *parts = (theory.solve(model, **keys) for model in (*models, Holstein(**FORWARD | {"omega0": 0.33})))
    omega = np.linspace(-3, 3, 40)
    summed = sum(CubicSpline(part.omega, part.self_energy[0])(omega) for part in parts)
    np.testing.assert_allclose(CubicSpline(whole.omega, whole.self_energy[0])(omega), summed, atol=1e-4)
    for name in ("eliashberg_lambda", "hartree"):
        assert getattr(whole, name) == pytest.approx(sum(getattr(part, name) for part in parts), rel=2e-3)
    assert whole.mu - whole.bare_mu == pytest.approx(sum(part.mu - part.bare_mu for part in parts), abs=1e-3)


def test_eliashbergs_lambda_is_a_double_sum_over_the_fermi_surface():
    model, eta, side = Holstein(**FORWARD, dimensions=2), 0.2, 200
    found = theory.solve(model, density=0.3, k=0.0, broadening=eta)
    k = model.hamiltonian.unit_cell.zone_grid(side)
    delta = np.exp(-((-2 * np.cos(k).sum(axis=1) - found.bare_mu) ** 2) / (2 * eta**2)) / (np.sqrt(2 * np.pi) * eta)
    nesting = np.fft.ifft2(np.abs(np.fft.fft2(delta.reshape(side, side))) ** 2).real.ravel()
    expected = 2 / 0.8 * np.mean(nesting * model.hamiltonian.oscillators[0].squared_coupling(k)) / delta.sum()
    assert found.eliashberg_lambda == pytest.approx(expected, rel=2e-3)


def test_weak_coupling_has_the_energy_of_ed():
    model = Holstein(sites=16, omega0=1.0, g=0.1, coupling="forward", coupling_length=0.3)
    exact = ed.solve(model, electrons=1, max_phonons=3, moments=0, momentum=0).energy
    assert theory.solve(model, "cumulant", k=0.0).energy[0] + 2 == pytest.approx(exact + 2, rel=0.015)


@pytest.mark.long
@pytest.mark.parametrize(("carriers", "slope"), [(5e18, 0.58), (3e19, 0.34), (3.5e20, 0.09)])
def test_the_carriers_screen_anatase(carriers, slope):
    found = theory.solve(Holstein(**ANATASE), carriers=carriers, temperature=20, broadening=0.01, k=0.0, tolerance=0.02)
    assert found.fermi_mass_enhancement - 1 == pytest.approx(slope, abs=0.006)


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("q", [1e-3, 0.2, 3.0])
def test_lindhards_function(dimensions, q):
    z, k_fermi, mass, recoil = 0.1 + 0.03j, 0.3, 0.7, q**2 / 1.4
    x = np.cos(np.pi * (np.arange(4000) + 0.5) / 4000)
    weights, apart = (1 - x**2) ** (dimensions / 2), z - x * q * k_fermi / mass
    expected = weights @ (2 * recoil / (apart**2 - recoil**2)) / weights.sum()
    assert screening.lindhard(np.array([q]), z, 1.0, k_fermi, mass, dimensions)[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("dimensions", "k_fermi"), [(2, 0.03), pytest.param(3, 0.6, marks=pytest.mark.long)])
def test_the_fermi_surface_encloses_the_density(dimensions, k_fermi):
    """The pocket is given by its radius along x, and its volume comes from the lengths of its chords."""

    def share(energy, dimensions):
        reach = np.arccos(1 - energy / 2)
        if dimensions == 1:
            return reach / np.pi
        return quad(lambda k: share(energy - 2 + 2 * np.cos(k), dimensions - 1), 0, reach, epsabs=1e-11)[0] / np.pi

    depth, model = 2 - 2 * np.cos(k_fermi), Holstein(dimensions=dimensions, omega0=0.2, coupling="froehlich", alpha=0.3)
    found = theory.solve(model, "cumulant", density=share(depth, dimensions), broadening=0.02)
    assert found.bare_mu + 2 * dimensions == pytest.approx(depth, abs=1e-6)
    assert 1.7 * k_fermi < found.k.max() < 2.1 * k_fermi
    assert brentq(CubicSpline(found.k, found.energy), 0, found.k.max()) == pytest.approx(k_fermi, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 2, 3, 4])
def test_the_grid_error_covers_the_error(seed):
    random, dimensions = np.random.default_rng(seed), 2 + seed % 2
    coupling = POLAR | {"permittivities": [4.0, 20.0]} if seed < 4 else FORWARD | {"omega0": 0.1, "g": 1.0}
    keys = {"density": 10 ** random.uniform(-4, -1), "beta": 10 ** random.uniform(1.5, 3), "broadening": 0.02}
    keys |= {"k": random.uniform(0, 0.2, (2, dimensions)).tolist(), "method": ("migdal", "cumulant")[seed // 2 % 2]}
    usual, fine = (
        theory.solve(Holstein(**coupling, dimensions=dimensions), **keys, tolerance=at) for at in (0.01, 5e-4)
    )
    difference = CubicSpline(fine.omega, fine.a, axis=1)(usual.omega) - usual.a
    assert trapezoid(np.abs(difference), usual.omega).max() < usual.grid_error + fine.grid_error < 0.0105


@pytest.mark.parametrize("seed", range(5))
def test_a_histogram_keeps_the_moments_on_each_side_of_its_edge(seed):
    random = np.random.default_rng(seed)
    edge, (low, high) = random.uniform(-0.5, 0.5), np.sort(random.uniform(-1, 1, (2, 50)), axis=0)
    histogram = Histogram(np.array([-1.0, edge, edge, 1.0]), np.full(3, random.uniform(0.01, 0.1)))
    stamps = np.zeros(len(histogram.energies))
    histogram.add(stamps, (low + high) / 2 + np.outer([-1, 1], high - low) / np.sqrt(12), np.full((2, 50), 0.5))
    below = histogram.weights(stamps) * (histogram.pieces < 2)
    for power in (1, 2, 3):
        expected = np.sum((np.minimum(high, edge) ** power - np.minimum(low, edge) ** power) / (power * (high - low)))
        assert below @ histogram.energies ** (power - 1) == pytest.approx(expected, abs=1e-9)


def test_only_a_true_symmetry_relates_momenta():
    square = Holstein(**FORWARD, dimensions=2).hamiltonian.unit_cell
    stretched = replace(square, bonds=(square.bonds[0], square.bonds[1]._replace(hopping=0.5)))
    k = np.array([[0.1, 0.4], [-0.1, 0.4], [0.4, 0.1], [0.1 + 2 * np.pi, -0.4]])
    assert [len(zone.inequivalent(cell, k)[0]) for cell in (square, stretched)] == [1, 2]


@pytest.mark.parametrize(("place", "order"), [([0.5, 0.0], 4), ([0.3, 0.2], 2)], ids=["centred", "shifted"])
def test_several_bands_have_only_the_symmetry_that_keeps_their_atoms(place, order, monkeypatch):
    """The bands have both mirrors wherever the second atom lies, but the overlaps of their states do not."""
    bonds = [bond(0, 1, [0, 0], 1.0), bond(1, 0, [1, 0], 1.0), bond(0, 0, [0, 1], 0.7), bond(1, 1, [0, 1], 0.2)]
    model = Holstein(**FORWARD, cell={"vectors": [[1, 0], [0, 1]], "orbitals": [[0, 0], place], "bonds": bonds})
    assert len(zone._point_group(model.hamiltonian.unit_cell)) == order
    settings = TheorySettings(density=0.3, broadening=0.3).completed(model.hamiltonian)
    mesh = meshes.Mesh(model.hamiltonian, settings, meshes.Window.of(model.hamiltonian, settings, -1.0), 0)
    by_symmetry = PolarApproximation(mesh, Session())._means_at(-1.0)
    monkeypatch.setattr(zone, "_point_group", lambda cell: np.eye(2)[None])
    assert by_symmetry == pytest.approx(PolarApproximation(mesh, Session())._means_at(-1.0), rel=1e-6)


@pytest.fixture(scope="module")
def sheet(tmp_path_factory):
    path = tmp_path_factory.mktemp("sheet") / "sheet.h5"
    run_job(SHEET, path, threads=1)
    return path


def test_a_stored_result_gives_any_momentum(sheet):
    found, spectrum = load(sheet).theory, analysis.spectra.chosen(load(sheet), None)
    others = spectrum.at(np.pi * np.array([[0.0, -0.04], [0.5, 0.3]]))
    np.testing.assert_allclose(others.a[0], found.a[1], atol=1e-8)
    assert trapezoid(others.a[1], found.omega) == pytest.approx(1, abs=0.01)
    assert not found.warnings and np.ptp(np.diff(found.omega)) > 0.01


@pytest.mark.long
def test_a_given_mu_leads_to_its_density(sheet):
    found = load(sheet).theory
    again = theory.solve(Holstein(**SHEET["model"]), **SHEET["theory"] | {"density": None, "mu": found.mu, "k": 0.0})
    assert again.density == pytest.approx(0.01, rel=2e-3)


def test_the_keys_of_the_screening(sheet):
    model, keys = Holstein(**SHEET["model"]), SHEET["theory"] | {"k": 0.0, "tolerance": 0.1}
    without = theory.solve(Holstein(**SHEET["model"] | {"permittivities": None}), **keys).fermi_weight
    assert theory.solve(model, **keys, screening="none").fermi_weight == without
    assert theory.solve(model, **keys, screening_damping=1e3).fermi_weight == pytest.approx(without, rel=1e-4)
    assert load(sheet).theory.fermi_weight > 1.01 * without


def test_it_resumes(sheet, tmp_path, monkeypatch):
    def stop(session):
        raise Stopped("Stopped by the test.")

    looks = iter(range(10**6))
    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(checkpoints.Checkpoints, "save_due", lambda session, comm: next(looks) == 9)
        patch.setattr(checkpoints.Checkpoints, "stop_if_asked", stop)
        run_job(SHEET, tmp_path / "job.h5", threads=1)
    run_job(SHEET, tmp_path / "job.h5", threads=2)
    np.testing.assert_allclose(load(tmp_path / "job.h5").theory.a, load(sheet).theory.a, atol=1e-8)


@pytest.mark.long
def test_ranks_give_the_same(sheet, tmp_path):
    holstein("run", write(tmp_path / "job.toml", load(sheet).job), "-o", tmp_path / "job.h5", ranks=2)
    np.testing.assert_allclose(load(tmp_path / "job.h5").theory.a, load(sheet).theory.a, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "keys", "words"),
    [
        (ANATASE, {"method": "self-consistent"}, 'use "migdal" or "cumulant"'),
        (FORWARD, {"method": "dmft"}, 'use "migdal" or "cumulant"'),
        (ANATASE, {"broadening": 1e-9}, "Raise theory.broadening"),
        (ANATASE, {"screening": "carriers"}, "one carrier screens nothing"),
        (FORWARD, {"screening": "carriers", "density": 0.1}, "model.permittivities"),
        (ANATASE, {"screening": "none", "density": 0.1, "screening_damping": 0.1}, "nothing is screened"),
        (SHEET["model"] | {"lattice": "honeycomb"}, {"density": 1.1}, "parabola"),
    ],
)
def test_refusals(model, keys, words):
    with pytest.raises(InputError, match=words):
        theory.solve(Holstein(**model), **keys)


@pytest.mark.parametrize(
    ("model", "keys", "words"),
    [
        (FORWARD | {"g": 0.8, "coupling_length": 5.0}, {"method": "cumulant"}, None),
        (FORWARD | {"g": 0.8, "coupling_length": 5.0}, {}, "phonons, and it holds up to 0.15"),
        (FORWARD | {"g": 1.5, "coupling_length": 0.2}, {"method": "cumulant"}, "phonons as independent"),
        (POLAR | {"dimensions": 3, "alpha": 2.0}, {"method": "cumulant"}, "phonons as independent"),
        (POLAR | {"dimensions": 2, "alpha": 0.15}, {"density": 2e-4, "broadening": 0.02}, "band is inverted"),
        (SHEET["model"], {"density": 1.2}, "takes the carriers as a parabola"),
    ],
)
def test_warnings(model, keys, words):
    found = theory.solve(Holstein(**model), k=0.0, tolerance=0.1, **{"broadening": 0.1} | keys)
    assert [words in warning for warning in found.warnings] == ([True] if words else [])
