"""The range of times that `estimate` gives, and the survey that tests it."""

import itertools
import json
from pathlib import Path

import pytest

from benchmarks import survey, survey_jobs
from holstein_hpc.runtime.records import Cost
from holstein_hpc.workflow import estimates
from holstein_hpc.workflow.job import Job
from holstein_hpc.workflow.solvers import Solver
from tests.support import ED_JOB, write

BOTH = {"model": {"sites": 4, "omega0": 1.0, "g": 0.5}, "ed": {"electrons": 1, "max_phonons": 2}, "theory": {}}


def test_the_ranges_of_solvers_and_of_points_add_up(monkeypatch):
    costs = {"ed": Cost(1.0, 100.0), "theory": Cost(1.0, 10.0, spread=(0.5, 4.0))}
    monkeypatch.setattr(Solver, "cost", lambda solver, *_: costs[solver.name])
    figures = estimates.estimate_for([Job.from_tables(BOTH)] * 3, 1, 1e9)
    assert figures["seconds"] == pytest.approx(330, abs=2)
    assert figures["seconds_range"] == pytest.approx([315, 420], abs=2)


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
