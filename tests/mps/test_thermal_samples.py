"""The mobility from samples of the thermal noise."""

import functools

import numpy as np
import pytest

from holstein_hpc import Holstein, mps, run_job
from holstein_hpc.mps import mobility
from holstein_hpc.mps.accuracy import Accuracy
from holstein_hpc.mps.chain import opened
from holstein_hpc.mps.dynamics.thermal_noise import Noise, NoisyPropagator, is_sampled
from holstein_hpc.mps.mobility import sampled
from holstein_hpc.mps.mobility.sampled import Estimate, Sample, Samples
from holstein_hpc.mps.settings import MPSSettings
from holstein_hpc.runtime.session import Session
from holstein_hpc.storage.migrations import implied_entry


def job(model, **keys):
    model = opened(model.hamiltonian)
    return model, MPSSettings(electrons=1, conductivity=True, **keys).completed(model)


def exact_dimer(omega0, g, phonon_hopping, beta, time, states=16):
    """Return C(t) and β∫₀^t⟨J(t − iβ/2)J⟩ of two sites, from all eigenstates."""
    lower, one, hop = np.diag(np.sqrt(np.arange(1, states)), 1), np.eye(states), np.array([[0, 1], [0, 0]])
    b = np.kron(lower, one), np.kron(one, lower)
    free = omega0 * (b[0].T @ b[0] + b[1].T @ b[1]) + phonon_hopping * (b[0].T @ b[1] + b[1].T @ b[0])
    coupling = sum(np.kron(np.diag(np.eye(2)[site]), b[site] + b[site].T) for site in range(2))
    lattice = np.eye(states**2)
    energies, vectors = np.linalg.eigh(np.kron(np.eye(2), free) - np.kron(hop + hop.T, lattice) - g * omega0 * coupling)
    squares, gaps = (vectors.T @ np.kron(hop - hop.T, lattice) @ vectors) ** 2, energies - energies[:, None]
    weights = np.exp(-beta * energies) / np.exp(-beta * energies).sum()
    correlation = [np.sum(weights * squares * np.cos(gaps * t)) for t in time]
    symmetric = np.sqrt(np.outer(weights, weights)) * squares
    return np.array(correlation), np.array([beta * t * np.sum(symmetric * np.sinc(gaps * t / np.pi)) for t in time])


@pytest.mark.long
def test_the_samples_of_two_stages_give_the_exact_thermal_averages():
    model = Holstein(2, 1.0, g=0.6, phonon_hopping=0.3, boundary="open")
    samples = Samples(*job(model, beta=1.0, resolution=1.2), Session())
    samples.extend({Accuracy(0, 3, 64): 64, Accuracy(1, 16, 64): 12})
    correlation, spread = exact_dimer(1.0, 0.6, 0.3, 1.0, samples.time)
    for value, exact in [(lambda own: own.correlation, correlation), (lambda own: own.spread, spread[::-4][::-1])]:
        found = Estimate.total(samples.terms(value))
        assert found.deviation.max() < 0.07
        assert np.all(np.abs(found.mean - exact) < 3 * found.deviation + 0.005)


@pytest.mark.parametrize("seed", range(3))
def test_the_weight_of_a_heavy_carrier_hardly_depends_on_the_draw(seed):
    """Without hopping it is e^{βg²ω0} for every draw, although ⟨ψ|ψ⟩ itself varies by orders of magnitude."""
    omega0, g, beta = np.random.default_rng(seed).uniform([0.5, 1.0, 0.5], [1.2, 1.6, 1.5])
    noise = Noise.of(*job(Holstein(2, omega0, g=g, hopping=1e-4, boundary="open"), beta=beta))
    propagator = NoisyPropagator(noise, Accuracy(1, 8, 64), 0.25)
    for number in range(3):
        draw, weight = propagator.drawn(number, 0)
        weight *= propagator.thermal(draw, 0, lambda: None).canonical().norm ** 2
        assert weight == pytest.approx(np.exp(beta * g**2 * omega0), rel=0.01)


@pytest.mark.parametrize(
    ("model", "resolution", "expected"),
    [
        (Holstein(12, 1.0, g=1.0), 0.25, True),
        (Holstein([12, 2], 1.0, g=1.0, lattice="square", boundary="open"), 0.25, True),
        (Holstein(12, 1.0, g=1.0), 0.3, False),
        (Holstein(8, 1.0, g=1.0), 0.25, False),
        (Holstein(12, 1.0, g=0.0), 0.25, False),
        (Holstein(12, 1.0, g=0.3, coupling="peierls"), 0.25, False),
        (Holstein([12, 2], 1.0, g=1.0, lattice="triangular", boundary=["open", "periodic"]), 0.25, False),
    ],
)
def test_samples_are_drawn_where_they_can_give_a_plateau(model, resolution, expected):
    assert is_sampled(*job(model, beta=1.0, resolution=resolution)) == expected


@pytest.mark.parametrize(("stored", "route"), [([], "sampled"), (["mps_current_6_0_16_256"], "thermofield")])
def test_a_stored_job_keeps_its_thermofield_modes(monkeypatch, stored, route):
    monkeypatch.setattr(Session, "load", lambda self, name, comm: implied_entry(name, lambda: stored))
    for name in ("sampled", "thermofield"):
        monkeypatch.setattr(f"holstein_hpc.mps.mobility.{name}.calculate", lambda *_, name=name: name)
    assert mobility.calculate(*job(Holstein(12, 1.0, g=1.0), beta=1.0, resolution=0.25), Session()) == route


def refined(monkeypatch, seed, slope=0.0, **keys):
    """Refine made-up samples of μ(t) = 1 + slope·t, whose bias is a third of the weight that they lose."""

    def made_up(propagator, times, number, has_current, pause):
        time, lost = np.arange((times - 1) % 4, times, 4) / times, 0.5 ** (propagator.stage + 1)
        shared, own = (np.random.default_rng([seed, number, stage]) for stage in (99, propagator.stage))
        weight, level, tilt = shared.uniform(0.5, 1.5), shared.normal(1, 0.3), shared.normal(slope, 0.3)
        spread = level + tilt * (time - 0.75) + lost * own.normal(1 / 3, 0.1)
        correlation = weight * level * np.exp(-np.arange(times) / 4) if has_current else None
        sizes, at_ends = [propagator.bond_dimension, 5, 100], np.zeros((len(time), 2, 3))
        return Sample(weight, weight * spread, weight * lost + 0 * time, at_ends, weight, sizes, correlation)

    monkeypatch.setattr(sampled, "_sample", made_up)
    monkeypatch.setattr(sampled, "NoisyPropagator", lambda noise, accuracy, interval: accuracy)
    return mps.solve(Holstein(10, 1.0, g=1.0), 1, beta=1.0, conductivity=True, resolution=0.27, **keys)


@pytest.mark.parametrize("seed", range(3))
def test_the_error_meets_the_tolerance_and_covers_noise_and_bias(monkeypatch, seed):
    found = refined(monkeypatch, seed, tolerance=0.1)
    optical = found.conductivity
    assert abs(optical.mobility - 1) < optical.mobility_error <= 0.1 * optical.mobility
    assert found.warnings == [] and found.bond_dimension <= 64
    assert optical.sigma_error[0] == pytest.approx(0.1 * optical.sigma[0], rel=0.5)


def test_the_error_covers_a_bias_that_the_first_two_stages_share():
    """On 30 sites at ω0 = 1.5, g = 0.85, β = 0.55 and a phonon hopping of 0.35, eight draws give 0.360 at χ = 64."""
    samples, ones = Samples(*job(Holstein(10, 1.0, g=1.0), beta=1.0), Session()), np.ones(8)
    for stage, (spread, lost) in enumerate([(0.343, 0.35), (0.341, 0.132)]):
        samples.stages[Accuracy(stage, 8 << stage, 64)] = [Sample(1.0, spread * ones, lost * ones, ones, 1.0, [])] * 8
    assert 0.360 - 0.341 < samples.truncation_error < 0.03


def test_a_drift_is_no_plateau_and_a_cap_is_reported(monkeypatch):
    drifting = refined(monkeypatch, 0, slope=0.8, tolerance=0.5)
    assert np.isnan(drifting.conductivity.mobility) and "no plateau" in drifting.warnings[-1]
    capped = refined(monkeypatch, 0, tolerance=0.05, bond_dimension=32)
    assert "mps.bond_dimension=auto" in capped.warnings[0]


@pytest.mark.long
def test_a_finished_job_keeps_its_samples(monkeypatch, tmp_path):
    monkeypatch.setattr(sampled, "_FIRST_SAMPLES", 8)
    monkeypatch.setattr(sampled, "_AC_NOISE", 1.0)
    keys = {"electrons": 1, "beta": 0.5, "conductivity": True, "resolution": 1.1, "phonon_states": 3}
    model = {"sites": 9, "omega0": 4.0, "g": 0.2}
    run = functools.partial(run_job, output=tmp_path / "a.h5")
    first = run({"model": model, "mps": keys | {"tolerance": 0.9}}).mps.conductivity
    monkeypatch.setattr(sampled, "_sample", None)
    second = run({"model": model, "mps": keys | {"tolerance": 0.8}}).mps.conductivity
    np.testing.assert_array_equal(first.sigma_error, second.sigma_error)
    assert first.sigma_error.min() > 0 and abs(first.sum_rule_miss) < 0.15
