"""Hybrid Monte Carlo with conjugate gradients is tested against determinants and exact values."""

import contextlib
import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

from holstein_hpc import Holstein, InputError, Stopped, load, qmc, run_job
from holstein_hpc.qmc.determinant import costs, hmc
from holstein_hpc.qmc.determinant.action import NO_FIELD, DeterminantAction
from holstein_hpc.qmc.determinant.observables import DeterminantObservables
from holstein_hpc.qmc.iterative import action as iterative_action
from holstein_hpc.qmc.iterative.action import IterativeAction
from holstein_hpc.qmc.iterative.observables import StochasticObservables
from holstein_hpc.qmc.settings import QMCSettings
from holstein_hpc.runtime.parallel import Alone
from holstein_hpc.runtime.records import Estimate
from holstein_hpc.workflow.job import Job, parse
from holstein_hpc.workflow.run import run_one
from tests.models import LOPSIDED, SSH_BRANCHES, example, model_of
from tests.support import assert_agree, assert_same_qmc, assert_within_errors, reference, sets, write
from tests.workflow.test_checkpoints import stop_after

MODELS = {
    "square": Holstein([4, 3], 1.0, g=1.0, lattice="square", twist=[1, 0], spinful=True),
    "peierls": Holstein(5, 2.0, g=0.3, coupling="peierls", twist=1, spinful=True),
    "all at once": Holstein(
        2,
        2.0,
        g=0.4,
        cell=LOPSIDED,
        twist=1,
        phonon_hopping=0.3,
        coupling_range=[0.3],
        spinful=True,
        phonons=SSH_BRANCHES,
    ),
    "mixed and acoustic": example(
        "mixed", g=0.5, spinful=True, phonons=[{"omega0": 1.0, "g": 0.1, "coupling": "acoustic"}]
    ),
    "narrow": Holstein([2, 1], 2.0, g=0.2, lattice="square", coupling="bond", spinful=True),
    "tilted honeycomb": Holstein([[2, 1], [-1, 1]], 1.0, g=0.7, lattice="honeycomb", twist=[0, 1], spinful=True),
}
JOB = (
    "[model]\nsites = 4\nomega0 = 1.0\ng = 0.7\nspinful = true\n"
    '[qmc]\nbeta = 1.0\nmu = -1.2\nsamples = 48\nbins = 8\nwarmup = 10\nchains = 2\nseed = 1\nfermions = "iterative"\n'
)


def both_actions(model, slices=11):
    settings = QMCSettings(1.5, 64, mu=-0.7, dtau=1.5 / slices, response=True, conductivity=True)
    actions = DeterminantAction(model.hamiltonian, settings, 0.8), IterativeAction(model.hamiltonian, settings, 0.8)
    for action in actions:
        action.set_mu(-0.7)
    generator = np.random.default_rng(1)
    return *actions, generator.standard_normal(actions[0].phonons.shape), generator


def mean_of(samples):
    return Estimate(np.mean(samples, axis=0), np.std(samples, axis=0) / np.sqrt(len(samples)))


@pytest.mark.parametrize("name", MODELS)
def test_the_force_is_the_slope_and_on_average_that_of_the_determinant(name):
    determinant, action, u, generator = both_actions(MODELS[name])
    s, change = action.auxiliary(u, NO_FIELD, generator), 1e-4 * generator.standard_normal(u.shape)
    slope = (action.potential(u + change, s) - action.potential(u - change, s)) / 2
    assert -np.vdot(action.potential_and_force(u, s)[1], change) == pytest.approx(slope, rel=1e-4)
    forces = [action.potential_and_force(u, action.auxiliary(u, s, generator), exact=False)[1][:2] for _ in range(600)]
    assert_within_errors(mean_of(forces), determinant.potential_and_force(u)[1][:2])


@pytest.mark.parametrize(
    ("sites", "twist"), [(6, 1), ([4, 6], [0, 1]), ([2, 4], [1, 0]), ([2, 2, 4], [0, 0, 1]), ([4, 3], [1, 0])]
)
def test_the_matrix_has_the_determinant_of_the_slices(sites, twist):
    """Even boxes have a kernel of their own."""
    model = Holstein(sites, 1.0, g=1.0, dimensions=np.size(sites), twist=twist, spinful=True)
    determinant, action, u, _ = both_actions(model)
    layout, field = action.layout, action.fields(u, NO_FIELD)[0]
    sparse, shape = (
        iterative_action.FermionMatrix(layout, field, float),
        (layout.strips * iterative_action.LANES, layout.volume),
    )
    units = [layout.folded(unit.reshape(shape), float) for unit in np.eye(np.prod(shape))]
    forward, backward = (
        np.array([layout.unfolded(times(unit))[:, : layout.volume].ravel() for unit in units])
        for times in (sparse.times, sparse.transposed_times)
    )
    np.testing.assert_allclose(forward, backward.T, atol=1e-14)
    assert np.linalg.slogdet(forward)[1] + field.sum() / 2 == pytest.approx(determinant.densities(field)[0], abs=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("name", MODELS)
def test_random_vectors_measure_what_the_full_green_functions_do(name):
    """Determinant QMC measures a path from one origin of τ, so we turn the path through all of them."""
    determinant, action, u, generator = both_actions(MODELS[name], 6)
    exact, noisy, waves = (
        DeterminantObservables(determinant),
        StochasticObservables(action),
        determinant.phonons.branches[0]._waves,
    )
    turned = [waves.T @ np.roll(waves @ u, shift, axis=0) for shift in range(len(u))]
    expected = np.mean([exact.observe(path, NO_FIELD, None)[1] for path in turned], axis=0)
    samples = np.array([noisy.observe(u, NO_FIELD, lambda: generator)[1] for _ in range(250)])
    found = noisy.unpack(samples, np.ones(len(samples)))
    for observable, value in exact.unpack(expected[None], np.ones(1)).items():
        mean = mean_of(found[observable])
        assert np.all(np.abs(mean.mean - value[0]) < 4.5 * mean.error + 1e-6), observable
        assert np.max(mean.error) < 0.1 * max(np.abs(value).max(), 0.1), observable


def test_a_trajectory_is_reversible_despite_its_rough_forces():
    _, action, u, generator = both_actions(MODELS["square"])
    s, momentum = action.auxiliary(u, NO_FIELD, generator), generator.standard_normal(u.shape)
    there, onward, _, _ = action.integrate(u, momentum, 0.3, 6, s, 0.772)
    np.testing.assert_allclose(action.integrate(there, -onward, 0.3, 6, s, 0.772)[0], u, atol=1e-5)


@pytest.mark.parametrize(("residual", "error"), [(iterative_action._TRUE_RESIDUAL, 1e-5), (1e-9, 1e-11)])
def test_iterations_in_single_precision_give_the_action(residual, error, monkeypatch):
    """At low temperature AᵀA is ill-conditioned. For Φ = AᵀR the action is R²/2. The second case has to refine."""
    monkeypatch.setattr(iterative_action, "_TRUE_RESIDUAL", residual)
    model, generator = Holstein(4, 4.0, g=1.0, lattice="square", spinful=True), np.random.default_rng(1)
    action = IterativeAction(model.hamiltonian, QMCSettings(16.0, 64, mu=0.0, dtau=0.05), 1.0)
    action.set_mu(model.hamiltonian.half_filling_mu)
    layout, field = action.layout, action.fields(generator.standard_normal(action.phonons.shape), NO_FIELD)[0]
    exact = iterative_action.FermionMatrix(layout, field, float)
    noise = layout.folded(generator.standard_normal(field.shape), float)
    x, iterations = exact.solved(exact.transposed_times(noise), 1e-6)
    assert iterations > 500
    assert np.sum((exact.times(x) - noise) ** 2) / 2 < error


@pytest.mark.parametrize(("beta", "g"), [(3.0, 1.0), (5.0, 1.0), (9.0, 1.4), (7.0, 0.1), (20.0, 0.5)])
def test_rough_determinant_forces_leave_the_acceptance_as_it_is(beta, g, monkeypatch):
    action = DeterminantAction(
        Holstein(8, 1.0, g=g, lattice="square", spinful=True).hamiltonian, QMCSettings(beta, 64, mu=0.0), 1.0
    )
    action.set_mu(action.model.half_filling_mu)
    u, momentum = np.random.default_rng(1).standard_normal((2, *action.phonons.shape))
    u[0] += action.model.supercell.staggering * action.phonons.well(0)[0]

    def energy_at_the_end():
        there, onward, _, potential = action.integrate(u, momentum, 0.25, 6)
        return np.sum(there**2 + onward**2) / 2 + potential

    rough, exact = energy_at_the_end(), action.densities
    monkeypatch.setattr(action, "densities", lambda field, _: exact(field))
    assert rough == pytest.approx(energy_at_the_end(), abs=1e-3)


@pytest.mark.parametrize(("stretch", "segments"), [(1.2, 1), (5, 10)])
def test_a_trajectory_is_accepted_by_the_errors_of_its_segments(monkeypatch, stretch, segments):
    """Each segment has pseudofermions of its own, and takes over the path and the momentum of the last."""
    _, action, u, generator = both_actions(MODELS["square"])
    seen, integrate = [], action.integrate

    def recorded(u, momentum, step, steps, s, weak):
        ends = integrate(u, momentum, step, steps, s, weak)
        seen.append(((u, momentum), ends[:2], s))
        return ends

    def energy(u, momentum, s):
        return np.sum(u**2 + momentum**2) / 2 + action.potential(u, s)

    monkeypatch.setattr(action, "integrate", recorded)
    chain, found, expected = hmc.Chain(u, NO_FIELD, step=0.7, stretch=stretch), [], []
    for _ in range(8):
        chain.s = action.auxiliary(chain.u, NO_FIELD, generator)
        seen.clear()
        found.append(chain._trajectory(action, generator, tuning=False)[0])
        expected.append(min(np.exp(sum(energy(*start, s) - energy(*end, s) for start, end, s in seen)), 1))
        assert len({s.tobytes() for _, _, s in seen}) == segments
        assert all(np.array_equal(earlier[1], later[0]) for earlier, later in itertools.pairwise(seen))
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    assert min(expected) < 0.9


@pytest.mark.long
def test_a_trajectory_in_segments_keeps_the_distribution(monkeypatch):
    """Its step is long enough that a wrong acceptance would show."""
    model, options = Holstein(4, 1.0, g=1.0, lattice="square", spinful=True), {"dynamic": False, "trotter": "off"}
    monkeypatch.setattr(hmc.Chain, "tune_length", lambda chain, *_: setattr(chain, "stretch", 5.0))
    determinant, iterative = (
        qmc.solve(model, 3.0, samples, density=1.0, dtau=0.125, sampler="hmc", fermions=kind, seed=1, **options)
        for kind, samples in (("dense", 1500), ("iterative", 400))
    )
    assert iterative.acceptance < 0.95
    for name in ("staggered_structure_factor", "kinetic_energy", "double_occupancy"):
        ceiling = 0.6 * (name == "staggered_structure_factor")
        assert_agree(getattr(iterative, name), getattr(determinant, name), ceiling=ceiling)


def test_free_electrons_have_no_noise_in_their_green_function():
    model = Holstein(4, 1.0, g=0.0, lattice="square", spinful=True)
    runs = [
        qmc.solve(model, 2.0, 4, mu=-0.5, bins=2, warmup=0, sampler="hmc", fermions=kind)
        for kind in ("dense", "iterative")
    ]
    np.testing.assert_allclose(runs[1].green.mean, runs[0].green.mean, atol=3e-3)
    assert [run.fermions for run in runs] == ["dense", "iterative"]


def reference_cases():
    for case in reference("spinful_thermal"):
        keys = {name: case[name] for name in ("sites", "omega0", "g", "hubbard_u")} | {"spinful": True}
        yield case | {"model": keys}, 0
    for name in ("lattice_thermal", "coupling_thermal", "peer_thermal"):
        yield from ((case, 0.005 * (name == "peer_thermal")) for case in reference(name))


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "allowed"),
    [
        (case, allowed)
        for case, allowed in reference_cases()
        if case["model"].get("spinful") and not case["model"].get("hubbard_u")
    ],
)
def test_reference_values(case, allowed):
    options = {"mu": case["mu"], "dtau": case["beta"] / 40, "warmup": 100, "bins": 32, "seed": 1}
    samples = 1200 if model_of(case["model"]).volume > 16 else 600  # the order of a larger lattice is slower
    result = qmc.solve(
        model_of(case["model"]), case["beta"], samples, fermions="iterative", trotter="extrapolate", **options
    )
    for name in case.keys() & {"density", "kinetic_energy", "energy", "double_occupancy", "staggered_structure_factor"}:
        ours, theirs = (
            getattr(result, name),
            case[name] if isinstance(case[name], dict) else {"mean": case[name], "error": 0},
        )
        systematic = allowed * abs(theirs["mean"]) + ours.trotter_error
        assert_agree(ours, Estimate(theirs["mean"], theirs["error"]), systematic, ceiling=abs(theirs["mean"]) / 3)


@pytest.mark.long
def test_global_updates_cross_the_barrier_of_bipolarons():
    model = Holstein(6, 0.5, g=2.0, hopping=0, spinful=True)
    result = qmc.solve(model, 8.0, 800, mu=-4.05, fermions="iterative", dynamic=False, dtau=0.25, trotter="off", seed=1)
    assert_within_errors(result.density, 2 * expit(-0.8), 1e-4)
    assert result.autocorrelation["density"] < 20


@pytest.mark.long
def test_density_finds_mu():
    model = Holstein(4, 1.0, g=0.6, lattice="square", spinful=True)
    result = qmc.solve(model, 1.0, 300, density=0.7, fermions="iterative", dynamic=False, warmup=40, bins=16, seed=1)
    assert abs(result.density.mean - 0.7) <= max(0.0035, 2 * result.density.error)


def test_stops_threads_and_merging(cli):
    with contextlib.suppress(Stopped):
        run_one(Job.from_toml(JOB), Path("out.h5"), Alone(), stop_after(3))
    resumed = run_job(parse(JOB), "out.h5", threads=2).qmc
    assert_same_qmc(resumed, run_job(parse(JOB), "whole.h5").qmc)
    cli("run", write(Path("other.toml"), JOB), *sets(qmc__seed=2))
    cli("merge", "out.h5", "other.h5", "-o", "both.h5")
    merged = load("both.h5").qmc
    assert (merged.fermions, merged.unconverged_solves) == ("iterative", 0)
    assert merged.iterations == pytest.approx(resumed.iterations, rel=0.2)
    assert merged.green.trotter_error.any()


def test_a_job_keeps_the_choice_that_it_began_with(tmp_path, monkeypatch):
    text = JOB.replace('fermions = "iterative"', 'sampler = "hmc"')
    assert run_job(parse(text), tmp_path / "out.h5").qmc.fermions == "dense"
    monkeypatch.setattr(costs, "_MARGIN", 0)
    longer = parse(text.replace("48", "56"))
    assert [run_job(longer, tmp_path / name).qmc.fermions for name in ("out.h5", "new.h5")] == ["dense", "iterative"]


@pytest.mark.parametrize(("side", "dtau", "kind"), [(6, 0.1, "dense"), (24, 0.1, "iterative"), (14, 1.0, "dense")])
def test_auto_follows_the_size_and_the_step(side, dtau, kind):
    model = Holstein(side, 1.0, g=1.0, lattice="square", spinful=True)
    assert costs.fermions_of(model.hamiltonian, QMCSettings(5.0, 64, density=1.0, dtau=dtau)) == kind


def test_a_solve_that_fails_rejects_and_warns(monkeypatch):
    monkeypatch.setattr(iterative_action, "MOST_ITERATIONS", 3)
    result = qmc.solve(MODELS["square"], 2.0, 8, mu=-1.0, bins=2, warmup=0, fermions="iterative", trotter="off")
    assert result.acceptance == 0
    assert result.unconverged_solves >= 8
    assert any("did not converge" in text and "qmc.fermions=dense" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("keys", "options", "words"),
    [
        ({}, {}, "spinful"),
        ({"spinful": True, "hubbard_u": 1.0}, {}, "hubbard_u = 0"),
        ({"spinful": True}, {"sampler": "worm"}, '"hmc"'),
        ({"spinful": True}, {"propagator": "exact"}, "checkerboard"),
    ],
)
def test_other_models_are_refused(keys, options, words):
    with pytest.raises(InputError, match=words):
        qmc.solve(Holstein(4, 1.0, g=1.0, **keys), 1.0, 64, mu=0.0, fermions="iterative", **options)
