"""The Trotter error, and runs to a target error."""

import contextlib
import io
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from holstein_hpc import Holstein, Stopped, load, maxent, plot, qmc, run_job
from holstein_hpc.runtime.parallel import Alone
from holstein_hpc.workflow.job import Job, changed, parse
from holstein_hpc.workflow.run import run_one
from tests.support import DATA, QMC_JOB, assert_same_qmc, assert_within_errors, part_of, reference, sets, write
from tests.workflow.test_checkpoints import stop_after

SAMPLES = {"lang-firsov": 40_000, "hmc": 4000}
both_samplers = pytest.mark.parametrize("sampler", SAMPLES)
SMALL, EXACT = Holstein(4, 1.0, g=1.0), reference("thermal")[0]["points"][0]
TARGET_JOB = QMC_JOB.replace("samples = 2000", "target_error = 4e-3")


def at_reference_times(green, momenta):
    return part_of(green, np.s_[:momenta, :: (green.mean.shape[1] - 1) // 10])


@pytest.mark.sampled
@pytest.mark.parametrize("slices", [20, 15])
def test_estimate_is_the_distance_from_the_exact_value(slices):
    result = qmc.solve(SMALL, 4.0, 200_000, mu=-1.5, dtau=4 / slices, sampler="lang-firsov", seed=1)
    for name in ("density", "kinetic_energy"):
        value = getattr(result, name)
        assert abs(abs(value.mean - EXACT[name]) - value.trotter_error) < 4 * value.error + 0.2 * value.trotter_error
    assert all(np.shape(value.trotter_error) == np.shape(value.mean) for value in result.observables().values())


@pytest.mark.sampled
@both_samplers
def test_extrapolation_reaches_the_exact_values(sampler):
    result = qmc.solve(
        SMALL, 4.0, 2 * SAMPLES[sampler], mu=-1.5, dtau=0.2, sampler=sampler, trotter="extrapolate", seed=1
    )
    green = at_reference_times(result.green, 3)
    assert_within_errors(result.density, EXACT["density"], result.density.trotter_error)
    assert_within_errors(green, EXACT["green"], green.trotter_error)


def test_maximum_entropy_continues_the_limit():
    result = qmc.solve(SMALL, 4.0, 20_000, mu=-1.5, dtau=0.4, sampler="lang-firsov", trotter="extrapolate", seed=1)
    found = maxent.from_qmc(SMALL, result, mock_runs=0)
    kernel = np.exp(-result.tau[:, None] * found.omega - np.logaddexp(0, -4 * found.omega))
    fitted = kernel @ found.dos * (found.omega[1] - found.omega[0])
    raw = result.bins.average("local_green").mean
    assert np.abs(fitted - result.local_green.mean).sum() < 0.5 * np.abs(fitted - raw).sum()


@pytest.mark.long
def test_warning_names_a_step_that_will_do():
    options = {"mu": -1.5, "sampler": "lang-firsov", "dynamic": False, "seed": 1}
    (warning,) = qmc.solve(SMALL, 4.0, 20_000, dtau=0.4, **options).warnings
    step = float(re.search(r"qmc.dtau to ([\d.]+\d)", warning)[1])
    assert not qmc.solve(SMALL, 4.0, 20_000, dtau=step, **options).warnings
    assert qmc.solve(SMALL, 4.0, 1000, dtau=0.4, trotter="off", **options).density.trotter_error is None


@pytest.mark.sampled
@both_samplers
@pytest.mark.parametrize("case", reference("thermal_hard"), ids=lambda case: str(case["sites"]))
def test_hard_cases_are_right_or_warn(case, sampler):
    model = Holstein(case["sites"], case["omega0"], g=case["g"])
    slices = 10 * round(case["beta"] * max(1, 0.4 * model.omega0) + 0.49)
    result = qmc.solve(
        model, case["beta"], SAMPLES[sampler], mu=case["mu"], dtau=case["beta"] / slices, sampler=sampler, seed=1
    )
    for name in ("density", "kinetic_energy"):
        value = getattr(result, name)
        assert_within_errors(value, case[name], value.trotter_error, ceiling=0.01)  # one ring is nearly empty
    # Hybrid Monte Carlo cannot get the middle of G(τ) at this strong a coupling. It says so, and the ends still hold.
    heavy_tails = sampler == "hmc" and case["sites"] in (2, 4)
    assert any("dominate G" in text for text in result.warnings) == heavy_tails
    times = np.s_[:, [0, -1]] if heavy_tails else ...
    green = part_of(at_reference_times(result.green, len(case["green"])), times)
    assert_within_errors(green, np.array(case["green"])[times], green.trotter_error + 1e-5)


@pytest.mark.parametrize("unit", [20.0, 11604.5, 4e-20])
def test_units_do_not_change_the_physics(unit):
    runs = [
        qmc.solve(Holstein(6, 0.4 * t, lambda_=0.5, hopping=t), 4 / t, 500, mu=-1.5 * t, sampler="lang-firsov", seed=1)
        for t in (1.0, unit)
    ]
    np.testing.assert_allclose(runs[1].green.mean, runs[0].green.mean, atol=1e-9)
    assert runs[1].kinetic_energy.trotter_error == pytest.approx(
        unit * runs[0].kinetic_energy.trotter_error, rel=1e-6, abs=0
    )
    assert len(runs[1].warnings) == len(runs[0].warnings)


def test_fast_phonons_get_a_finer_step():
    result = qmc.solve(Holstein(3, 50.0, lambda_=2.0), 2.0, 4000, mu=-4.5, sampler="lang-firsov", seed=1)
    assert_within_errors(result.kinetic_energy, -0.548, 5e-4 + result.kinetic_energy.trotter_error)


def test_stored_job_keeps_its_step(tmp_path):
    shutil.copytree(DATA / "format_1", tmp_path, dirs_exist_ok=True)
    tables = parse(re.sub(r"dtau = .*", "", load(tmp_path / "hmc.h5").job))
    result = run_job(changed(tables, {"qmc.samples": 700}), tmp_path / "hmc.h5").qmc
    assert (result.tau[1], result.samples, result.trotter) == (0.25, 700, "estimate")


def test_every_view_carries_the_trotter_error(cli):
    for seed in (1, 2):
        cli("run", write(Path("job.toml"), QMC_JOB), "-o", f"{seed}.h5", *sets(qmc__seed=seed))
    cli("merge", "1.h5", "2.h5", "-o", "job.h5")
    result = load("job.h5").qmc
    assert "(Trotter)" in cli("show", "job.h5").out
    assert (
        json.loads(cli("show", "job.h5", "--json").out)["qmc"]["density"]["trotter_error"]
        == result.density.trotter_error
        > 0
    )
    assert "qmc/density/trotter_error" in cli("show", "job.h5", "--csv").out
    table = np.loadtxt(io.StringIO(cli("show", "job.h5", "--csv", "local_green").out), delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table[:, 3], result.local_green.trotter_error)
    assert all("Trotter" in axes.get_title("right") for axes in plot("job.h5").axes)


@pytest.mark.sampled
@both_samplers
def test_target_is_met_across_stops_and_can_be_lowered(tmp_path, sampler):
    tables = changed(parse(TARGET_JOB), {"qmc.sampler": sampler})
    for stops in range(200):  # noqa: B007
        with contextlib.suppress(Stopped):
            first = run_one(Job.from_tables(tables), tmp_path / "out.h5", Alone(), stop_after(12)).qmc
            break
    assert stops > 0
    assert_same_qmc(first, run_job(tables, tmp_path / "whole.h5").qmc)
    assert first.green.error.max() <= 4e-3
    target = 0.7 * first.green.error.max()
    second = run_job(changed(tables, {"qmc.target_error": target}), tmp_path / "out.h5").qmc
    assert 0.5 * target < second.green.error.max() <= target


@pytest.mark.long
def test_a_loose_target_still_waits_for_trustworthy_bins():
    result = qmc.solve(Holstein(8, 0.4, lambda_=1.0), 8.0, target_error=0.5, mu=-2.3, bins=2, sampler="hmc", seed=1)
    assert result.bins.count >= 32
    assert result.samples / result.bins.count >= 5 * max(result.autocorrelation.values())
