"""Both determinant samplers are tested against exact results."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from holstein_hpc import Holstein, qmc
from holstein_hpc.qmc.determinant import bosonic_action
from holstein_hpc.qmc.determinant.action import DeterminantAction
from holstein_hpc.qmc.determinant.lang_firsov import LangFirsov
from holstein_hpc.qmc.settings import QMCSettings
from holstein_hpc.qmc.statistics import bins
from holstein_hpc.qmc.statistics.bins import Layout
from holstein_hpc.qmc.walkers import diagnostics
from holstein_hpc.runtime.parallel import Alone
from tests.brute_force import BruteForce
from tests.models import example
from tests.plain_qmc import checkerboard_step, hopping_step, weights_and_green
from tests.support import assert_agree, assert_within_errors, part_of, reference

SAMPLES = {"lang-firsov": 40_000, "hmc": 5_000}
both_samplers = pytest.mark.parametrize("sampler", SAMPLES)
both_propagators = pytest.mark.parametrize("propagator", ["checkerboard", "exact"])
TROTTER = 1e-3  # allowed at Δτ = 0.05; see test_trotter_error_falls_as_the_square_of_the_step
SMALL = Holstein(4, 1.0, g=1.0)


@pytest.mark.sampled("point0")
@both_samplers
@pytest.mark.parametrize(
    ("case", "point"), [(case, point) for case in reference("thermal") for point in case["points"]]
)
def test_grand_canonical_reference(case, point, sampler):
    model = Holstein(case["sites"], case["omega0"], g=case["g"])
    result = qmc.solve(model, case["beta"], SAMPLES[sampler], mu=point["mu"], dtau=0.05, sampler=sampler, seed=1)
    assert_within_errors(result.density, point["density"], TROTTER)
    assert_within_errors(result.kinetic_energy, point["kinetic_energy"], TROTTER)
    sampled = np.s_[:3, :: (len(result.tau) - 1) // 10]
    assert_within_errors(part_of(result.green, sampled), point["green"], TROTTER)
    np.testing.assert_allclose(result.green.mean[:, 0] + result.green.mean[:, -1], 1, atol=1e-8)
    np.testing.assert_allclose(result.green.mean[:, -1], result.occupation.mean, atol=1e-8)


@pytest.mark.sampled
@pytest.mark.parametrize("electrons", [1, 2])
@pytest.mark.parametrize("case", reference("thermal"))
def test_canonical_reference(case, electrons):
    model = Holstein(case["sites"], case["omega0"], g=case["g"])
    result = qmc.solve(model, case["beta"], 30_000, electrons=electrons, dtau=0.05, seed=1)
    assert_within_errors(result.kinetic_energy, case["canonical_kinetic_energy"][str(electrons)], TROTTER)
    assert result.density.mean == pytest.approx(electrons / 4, abs=1e-10)


@pytest.mark.long
def test_trotter_error_falls_as_the_square_of_the_step():
    exact = reference("thermal")[0]["points"][0]["density"]
    options = {"mu": -1.5, "sampler": "lang-firsov", "dynamic": False, "seed": 1}
    errors = [qmc.solve(SMALL, 4.0, 200_000, dtau=dtau, **options).density.mean - exact for dtau in (0.4, 0.2, 0.1)]
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.25)


@pytest.mark.sampled("model1-checkerboard-lang")
@both_samplers
@both_propagators
@pytest.mark.parametrize(
    "model",
    [Holstein(3, 2.0, g=0.8, boundary="antiperiodic"), Holstein(4, 2.0, g=0.7, boundary="antiperiodic"),
     Holstein(2, 2.0, g=0.7, dimensions=2, hopping=0.5)],
)  # fmt: skip
def test_brute_force(model, sampler, propagator):
    options = {"mu": -1.6, "dtau": 0.05, "conductivity": True, "sampler": sampler, "propagator": propagator}
    result = qmc.solve(model, 2.0, SAMPLES[sampler] // 2, seed=1, **options)
    exact = BruteForce(model, 6).thermal(2.0, -1.6, result.tau)
    for name, values in exact.items():
        assert_within_errors(getattr(result, name), values, 2 * TROTTER, ceiling=0.01)  # a current may vanish
    connected = exact["density_correlation"] - exact["density"] ** 2
    phases = (
        2 * np.pi / model.sites * model.hamiltonian.supercell.coordinates @ model.hamiltonian.supercell.coordinates.T
    )
    assert_within_errors(result.structure_factor, np.cos(phases) @ connected, TROTTER)


@pytest.mark.long
def test_one_electron_on_a_square_of_nine_sites():
    model = Holstein(3, 3.0, g=0.6, dimensions=2)
    exact = BruteForce(model, 3).thermal(2.0, 0.0, numbers=[1])["kinetic_energy"]
    assert_within_errors(qmc.solve(model, 2.0, 10_000, electrons=1, dtau=0.05, seed=1).kinetic_energy, exact, TROTTER)


def assert_equals_plain_numpy(model, settings, step):
    mu, samples = settings.mu, settings.samples
    sampler = LangFirsov(model.hamiltonian, settings, Alone(), 0)
    sampler.restart(mu)
    sampler.advance(samples, samples)
    found = sampler.bins()[0]
    weights, green = weights_and_green(model, settings.step, mu, sampler.paths(0)[0][:samples], step)
    weights /= np.exp(found["log_scale"])
    np.testing.assert_allclose(found["weight"] + 1j * found["imaginary"]["weight"], weights, atol=1e-7)
    symmetric = (green + green[:, model.hamiltonian.opposite_momenta()]) / 2
    np.testing.assert_allclose(found["green"], (weights[:, None, None] * symmetric).real, atol=1e-6)


@given(st.integers(2, 5), st.integers(1, 2), st.floats(-2, 1), st.sampled_from([1.0, 3.7]), st.booleans())
def test_compiled_sampler_equals_plain_numpy(sites, dimensions, shift, beta, antiperiodic):
    boundary = "antiperiodic" if antiperiodic else "periodic"
    model = Holstein(sites, 0.8, g=1.4, dimensions=dimensions, boundary=boundary)
    mu = shift - model.polaron_energy
    settings = QMCSettings(beta, 4, mu=mu, bins=4, seed=sites, propagator="exact")
    assert_equals_plain_numpy(model, settings, hopping_step)


@pytest.mark.parametrize("boundary", ["periodic", "antiperiodic"])
@pytest.mark.parametrize(
    ("sites", "hopping", "beta", "dtau", "shift"),
    [
        (2, 1.0, 2.0, 0.1, 0.3),
        (6, 0.0, 2.0, 0.1, -0.5),
        (10, 1.0, 7.0, 0.1, 0.7),  # two chunks
        (34, 1.3, 3.0, 0.1, -1.0),
        (66, 1.0, 1.0, 0.1, 0.0),  # LAPACK
        (4, 1.0, 150.0, 1.0, -2.0),  # the norm of the layers passes 1e30 within a chunk
    ],
)
def test_sweep_around_an_even_ring_equals_plain_numpy(sites, hopping, beta, dtau, shift, boundary):
    model = Holstein(sites, 0.8, g=0.05 if beta > 100 else 0.9, hopping=hopping, boundary=boundary)
    mu = shift - model.polaron_energy
    assert_equals_plain_numpy(model, QMCSettings(beta, 2, mu=mu, dtau=dtau, bins=2, seed=sites), checkerboard_step)


@pytest.mark.long
@both_samplers
@pytest.mark.parametrize(("sites", "dimensions"), [(12, 1), (7, 1), (4, 2), (3, 3)])
def test_free_electrons_at_low_temperature(sites, dimensions, sampler):
    model = Holstein(sites, 1.0, g=0.0, dimensions=dimensions)
    options = {"dtau": 40 / 397, "bins": 2, "warmup": 0, "propagator": "exact", "conductivity": True}
    result = qmc.solve(model, 40.0, 2, mu=-0.3, sampler=sampler, **options)
    energies = model.hamiltonian.dispersion()[:, None] + 0.3
    np.testing.assert_allclose(
        result.green.mean, np.exp(-result.tau * energies - np.logaddexp(0, -40 * energies)), atol=1e-8
    )
    filled, velocity = expit(-40 * energies[:, 0]), 2 * np.sin(model.hamiltonian.momenta()[:, 0])
    np.testing.assert_allclose(result.current_correlation.mean, np.mean(velocity**2 * filled * (1 - filled)), atol=1e-8)


@pytest.mark.parametrize(("sites", "dimensions"), [(5, 1), (6, 1), (4, 2), (3, 3)])
def test_checkerboard_error_is_of_second_order(sites, dimensions):
    model = Holstein(sites, 1.0, g=0.0, dimensions=dimensions, boundary="antiperiodic")
    exact = expit(-2 * (model.hamiltonian.dispersion() + 0.5))
    errors = [
        np.abs(qmc.solve(model, 2.0, 2, mu=-0.5, bins=2, dtau=d).occupation.mean - exact).max() for d in (0.05, 0.025)
    ]
    assert errors[0] < 5e-3
    assert errors[1] < errors[0] / 3.8 + 1e-12


@pytest.mark.sampled
@both_samplers
@pytest.mark.parametrize("mu", [-4.0, -4.1])
def test_atomic_limit(sampler, mu):
    result = qmc.solve(Holstein(4, 4.0, g=1.0, hopping=0), 8.0, SAMPLES[sampler], mu=mu, sampler=sampler, seed=1)
    density = expit(8 * (mu + 4))
    assert_within_errors(result.density, density)
    if sampler == "hmc":
        assert "dominate G(τ)" in result.warnings[0]
        return
    cloud = np.exp(-(np.cosh(16) - np.cosh(16 - 4 * result.tau)) / np.sinh(16))
    assert_within_errors(result.local_green, (1 - density) * np.exp(result.tau * (mu + 4)) * cloud)


@both_propagators
def test_particle_hole_symmetry(propagator):
    model = Holstein(6, 0.4, lambda_=0.5)
    result = qmc.solve(model, 4.0, 200, mu=-1.0, sampler="lang-firsov", propagator=propagator, seed=1)
    assert result.density.mean == pytest.approx(0.5, abs=1e-10)


@pytest.mark.sampled
@both_samplers
def test_first_moment(sampler):
    model = Holstein(5, 1.0, g=0.7)
    result = qmc.solve(model, 1.0, SAMPLES[sampler], mu=-1.0, dtau=0.02, sampler=sampler, seed=1)
    slope = np.gradient(result.bins["green"], result.tau, axis=2, edge_order=2)
    moment = bins.ratio(-slope[:, :, 0] - slope[:, :, -1], result.bins["weight"])
    assert_within_errors(moment, model.hamiltonian.first_moment(result.density.mean, -1.0), 5e-3)


@both_samplers
def test_strong_coupling_at_low_temperature_stays_finite(sampler):
    result = qmc.solve(Holstein(8, 0.4, lambda_=4.0), 40.0, 64, mu=-8.0, warmup=20, sampler=sampler, seed=1)
    assert np.isfinite([result.green.mean, result.green.error]).all()
    np.testing.assert_allclose(result.green.mean[:, 0] + result.green.mean[:, -1], 1, atol=1e-6)


@pytest.mark.sampled
@both_samplers
@pytest.mark.parametrize("density", [0.04, 0.3, 0.85])
def test_density_finds_mu(sampler, density):
    result = qmc.solve(Holstein(5, 1.0, g=1.0), 4.0, 3000, density=density, sampler=sampler, seed=1)
    assert abs(result.density.mean - density) <= max(0.005 * density, 2 * result.density.error)


@pytest.mark.long
@pytest.mark.parametrize(("sampler", "samples", "seeds"), [("lang-firsov", 800, 150), ("hmc", 480, 80)])
def test_error_bars_cover_68_percent(sampler, samples, seeds):
    options = {"mu": -1.5, "dtau": 0.2, "bins": 16, "warmup": 30, "sampler": sampler, "trotter": "off"}
    runs = [qmc.solve(SMALL, 2.0, samples, seed=seed, **options) for seed in range(seeds)]
    for name in ("density", "kinetic_energy", "local_green"):
        means, errors = (np.array([getattr(getattr(run, name), part) for run in runs]) for part in ("mean", "error"))
        covered = np.mean(np.abs(means - means.mean(axis=0)) < errors)
        assert abs(covered - 0.68) < 3 * np.sqrt(0.68 * 0.32 / seeds)
        # The scatter is the sharper test: it tells bars that are 30% too small.
        scatter = np.log(means.var(axis=0, ddof=1).sum() / (errors**2).mean(axis=0).sum()) / 2
        assert abs(scatter) < 3 / np.sqrt(2 * seeds) < scatter - np.log(0.7)


@pytest.mark.long
def test_the_samplers_agree():
    model = Holstein(10, 0.4, lambda_=1.0)
    runs = [qmc.solve(model, 8.0, 50_000, density=0.2, sampler="lang-firsov", seed=1)]
    runs.append(qmc.solve(model, 8.0, 5000, mu=runs[0].mu, sampler="hmc", seed=1))
    for name in ("density", "kinetic_energy", "local_green", "structure_factor"):
        assert_agree(*(getattr(run, name) for run in runs), 4 * TROTTER)


@pytest.mark.long
def test_auto_chooses_by_the_pilots():
    hard = qmc.solve(Holstein(24, 0.4, lambda_=1.0), 8.0, 64, density=0.5, warmup=10, seed=1)
    easy = [qmc.solve(Holstein(8, 1.0, lambda_=2.0), 8.0, 64, density=0.1, seed=1) for _ in range(2)]
    weak = qmc.solve(Holstein(8, 0.4, lambda_=0.05), 2.0, 64, density=0.3, seed=1)
    assert hard.sampler != "lang-firsov"
    assert (weak.sampler, "hmc" in easy[0].pilot) == ("lang-firsov", False)
    assert (easy[0].sampler, easy[0].pilot) == ("worm", easy[1].pilot)


@pytest.mark.long
def test_a_long_weakly_coupled_metal_is_not_sent_to_the_worm():
    result = qmc.solve(Holstein(48, 1.0, g=1.0), 24.0, 128, density=1 / 3, bins=16, warmup=20, trotter="off", seed=1)
    assert result.sampler == "hmc"
    assert not any("worm" in text for text in result.warnings)


def test_hopeless_reweighting_says_so():
    result = qmc.solve(Holstein(32, 0.4, lambda_=1.0), 8.0, 2000, density=0.5, sampler="lang-firsov", seed=1)
    assert "effective samples" in result.warnings[0]
    assert 'sampler = "hmc"' in result.warnings[0]


def test_short_chains_say_so():
    result = qmc.solve(Holstein(8, 0.4, lambda_=1.0), 8.0, 128, mu=-2.3, warmup=0, sampler="hmc", seed=1)
    assert any("bins are too short" in text for text in result.warnings)
    assert any("warm-up" in text for text in result.warnings)


@pytest.mark.parametrize("offset", [0.0, 2.0])
def test_disagreeing_chains_are_noticed(offset):
    chain, ones = np.repeat([0, 1], 32), np.ones(64)
    sums = np.random.default_rng(1).normal(offset * chain)
    assert diagnostics.groups_differ(bins.Bins(ones, ones, ones, ones, {}), sums, chain) == bool(offset)


def test_autocorrelation_of_a_known_process():
    from scipy.signal import lfilter

    series, counts = (
        lfilter([1], [1, -0.8], np.random.default_rng(1).standard_normal((500, 1000))),
        np.full(500, 1000.0),
    )
    found = bins.Bins(*[counts] * 4, {}, watched={"x": series.sum(1)}, squares={"x": (series**2).sum(1)})
    assert diagnostics.autocorrelation(found)["x"] == pytest.approx(1.8 / 0.2, rel=0.2)


@given(st.floats(0.05, 8), st.floats(0.5, 20), st.integers(1, 40))
def test_paths_have_the_covariance_of_the_oscillator(omega0, beta, slices):
    modes, tau = bosonic_action.principal_components(omega0, beta, slices), np.arange(slices) * beta / slices
    exact = np.cosh(omega0 * (beta / 2 - np.abs(tau[:, None] - tau))) / (2 * np.sinh(beta * omega0 / 2))
    np.testing.assert_allclose(modes @ modes.T, exact, atol=1e-10)


def action_and_paths(model, beta):
    action = DeterminantAction(model.hamiltonian, QMCSettings(beta, 64, mu=-2.0), 0.3)
    action.set_mu(-2.0)
    return action, *np.random.default_rng(1).standard_normal((2, *action.phonons.shape))


@pytest.mark.parametrize(
    ("model", "beta"),
    [
        (Holstein(20, 0.4, g=2.0), 14.0),
        (Holstein(3, 1, g=1.0, dimensions=2), 2.0),
        (example("all at once"), 12.0),
        (example("mixed"), 3.0),
        (example("acoustic square"), 2.0),
        (example("bond on a ladder", sites=[3, 1], twist=[1, 0]), 2.0),
    ],
)
def test_force_is_the_gradient(model, beta):
    action, u, direction = action_and_paths(model, beta)
    slope = (action.potential(u + 1e-4 * direction) - action.potential(u - 1e-4 * direction)) / 2e-4
    assert np.vdot(action.potential_and_force(u)[1], direction) == pytest.approx(-slope, rel=1e-4)


def test_trajectories_are_reversible():
    action, u, momentum = action_and_paths(Holstein(6, 0.4, g=2.0), 8.0)
    there, speed, *_ = action.integrate(u, momentum, 0.2, 8)
    back, returned, *_ = action.integrate(there, -speed, 0.2, 8)
    assert np.abs(there - u).max() > 1
    np.testing.assert_allclose([back, -returned], [u, momentum], atol=1e-7)


@pytest.mark.parametrize("named", [{"a": 1.0}, {"a": 1.0, "b": np.eye(2), "new": 2.0}])
def test_a_measurement_loses_no_observable(named):
    layout = Layout({"a": (), "b": (2, 2)})
    np.testing.assert_array_equal(layout.view(layout.packed({"b": np.eye(2), "a": 3.0}), "b"), np.eye(2))
    with pytest.raises(KeyError, match="lack either a shape"):
        layout.packed(named)
