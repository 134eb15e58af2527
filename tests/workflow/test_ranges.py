"""The range of times that `estimate` gives, and the survey that tests it."""

import itertools
import json
from pathlib import Path

import pytest

from benchmarks import survey, survey_jobs
from holstein_hpc.runtime.records import Cost
from holstein_hpc.workflow import estimates, speed
from holstein_hpc.workflow.job import Job
from holstein_hpc.workflow.solvers import Solver
from tests.support import ED_JOB, write

BOTH = {"model": {"sites": 4, "omega0": 1.0, "g": 0.5}, "ed": {"electrons": 1, "max_phonons": 2}, "theory": {}}


def test_the_ranges_of_solvers_and_of_points_add_up(monkeypatch):
    costs = {"ed": Cost(1.0, 100.0), "theory": Cost(1.0, 10.0, spread=(0.5, 4.0))}
    monkeypatch.setattr(Solver, "cost", lambda solver, *_: costs[solver.name])
    figures = estimates.estimate_for([Job.from_tables(BOTH)] * 3, 1, 1e9, slowness=1.0)
    assert figures["seconds"] == pytest.approx(330, abs=2)
    assert figures["seconds_range"] == pytest.approx([315 / estimates._DRIFT, 420 * estimates._DRIFT], abs=2)


def test_a_scan_compiles_its_kernels_at_most_once(monkeypatch):
    monkeypatch.setattr(Solver, "cost", lambda solver, *_: Cost(1.0, 0.0, compiling=50.0))
    one, many = (estimates.estimate_for([Job.from_tables(BOTH)] * count, 1, 1e9, 1.0) for count in (1, 9))
    assert one["seconds_range"] == many["seconds_range"]
    assert one["seconds_range"][0] < 2 < one["seconds"] < 100 < one["seconds_range"][1]


def test_only_a_large_sector_compiles_kernels_of_its_own():
    def compiling(cutoff):
        tables = {"model": {"sites": 8, "omega0": 1.0, "g": 0.5}, "ed": {"electrons": 3, "max_phonons": cutoff}}
        return estimates.cost(Job.from_tables(tables), 1).compiling

    assert compiling(1) == 0 < compiling(8)


@pytest.mark.parametrize("disturbance", [0.6, 10.0])
def test_a_moment_of_load_or_of_luck_does_not_change_the_speed(monkeypatch, disturbance):
    """On a processor that is half as fast, the first third of the trials take another time."""
    turns = [disturbance] * (speed._TURNS // 3) + [1.0] * speed._TURNS
    times = (2 * factor * usual for factor in turns for usual in speed._MILLISECONDS)
    monkeypatch.setattr(speed, "_milliseconds", lambda trial: next(times))
    assert speed.slowness.__wrapped__() == pytest.approx(2)


def test_a_chain_takes_longer_where_its_polaron_holds_a_phonon_loosely():
    """With weak coupling, the band reaches the continuum near k = π/3."""

    def seconds(k):
        tables = {"model": {"omega0": 1.0, "g": 0.3}, "polaron": {"k": [k], "moments": 0}}
        return estimates.cost(Job.from_tables(tables), 1).seconds

    assert seconds(0.8) > 3 * seconds(0.1)


def test_only_a_job_whose_work_cannot_be_counted_has_a_range(cli):
    assert "Range" not in cli("estimate", write(Path("fixed.toml"), ED_JOB)).out
    job = write(Path("job.toml"), '[model]\nlattice = "square"\nomega0 = 0.5\nlambda = 0.7\n[polaron]')
    figures = json.loads(cli("estimate", job, "--json").out)
    assert figures["seconds_range"][0] < figures["seconds"] < figures["seconds_range"][1]
    assert "Range:" in cli("estimate", job).out


@pytest.mark.long
def test_the_survey_draws_every_kind_of_job_with_a_sensible_estimate():
    drawn = list(itertools.islice(survey_jobs.draw(3, survey.MEMORY), len(survey_jobs.KINDS)))
    assert {job.kind for job in drawn} == survey_jobs.KINDS.keys()
    for job in drawn:
        estimate = survey._estimate(job.tables)
        assert 0 < estimate["seconds_range"][0] <= estimate["seconds"] <= estimate["seconds_range"][1] < 1e5
        assert survey.work(job.tables, estimate) > 0
