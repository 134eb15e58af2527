"""Runs that cannot reach their goal, or have not yet: what they say, and what can be seen of them."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pytest

from holstein_hpc import Holstein, InputError, Stopped, load, plot, qmc, run_job
from holstein_hpc.polaron import algebra
from holstein_hpc.runtime.parallel import Alone
from holstein_hpc.workflow.job import Job, parse
from holstein_hpc.workflow.run import run_one
from tests.support import ED_JOB, QMC_JOB
from tests.workflow.test_checkpoints import stop_after


def first_stop_with(text, path, condition, polls):
    """Run in short turns until the unfinished result meets the condition."""
    for _ in range(100):
        with contextlib.suppress(Stopped):
            run_one(Job.from_toml(text), Path(path), Alone(), stop_after(polls))
        if Path(path).exists() and condition(result := load(path)):
            assert not result.complete
            return result
    raise AssertionError("The run made no progress.")


@pytest.mark.long
def test_a_density_within_a_jump_is_told_early(caplog):
    """About half of such short runs bracket the jump. The others cross between the phases, and must warn of that."""
    model = Holstein(8, 0.2, g=1.5, coupling_range=[0.447, 0.316], spinful=True, hubbard_u=8.0)
    for seed in range(1, 13):
        result = qmc.solve(model, 8.0, 300, density=0.86, warmup=60, bins=16, trotter="off", seed=seed)
        if result.warnings[0].startswith("The density jumps"):
            break
        assert re.search("effective samples|too short|that was asked for", result.warnings[0])
    low, high, below, above = map(float, re.findall(r"-?\d+\.?\d*", result.warnings[0])[:4])
    assert result.warnings[0].startswith("The density jumps")
    assert low < 0.2 < 0.86 < high
    assert below < above < below + 2
    assert caplog.text.count("The density jumps") == 2  # when it is found, and with the result


def advised_samples(warnings):
    return [int(count) for text in warnings for count in re.findall(r"qmc.samples=(\d+)", text)]


def test_all_warnings_advise_the_same_samples():
    model = Holstein(8, 0.4, lambda_=1.0)
    advised = advised_samples(qmc.solve(model, 8.0, 64, mu=-2.3, warmup=0, bins=16, sampler="hmc", seed=1).warnings)
    assert len(advised) > 1
    assert len(set(advised)) == 1


def test_a_stopped_run_is_not_advised_to_take_fewer_samples(cli):
    text = QMC_JOB.replace("lang-firsov", "hmc").replace("2000", "100000")
    result = first_stop_with(text + "warmup = 0\n", "out.h5", lambda result: result.qmc, 2)
    assert any("Let the run finish" in text for text in result.warnings)
    assert min(advised_samples(result.warnings), default=np.inf) > 100_000


def test_a_pair_stops_within_a_level_and_shows_its_energy_so_far(cli, monkeypatch):
    monkeypatch.setattr(algebra, "WORK_BETWEEN_PAUSES", 3e5)
    text = "[model]\nomega0 = 1.0\ng = 1.0\nspinful = true\n[polaron]\nelectrons = 2\ntolerance = 1e-4\n"
    early = first_stop_with(text, "out.h5", lambda result: result.polaron, 25).polaron
    assert "energy" in cli("show", "out.h5").out
    with pytest.raises(InputError, match="unfinished"):
        plot("out.h5")
    assert 0 < early.energy[0] - run_job(parse(text), "out.h5").polaron.energy[0] < 0.1


def test_pictures_say_that_a_result_is_unfinished_and_leave_it_out(cli):
    text = ED_JOB.replace("10", "4").replace("64", "512")
    run_job(parse(text) | {"scan": {"model.g": [0.5, 1.0]}}, "scan")
    (point := Path("scan/model.g=1.h5")).unlink()
    first_stop_with(text, point, lambda result: result.ed, 200)
    with pytest.raises(InputError, match="unfinished"):
        plot(point, kind="map")
    figure = plot("scan", kind="map")
    assert figure.axes[0].has_data()
    assert "1 unfinished result(s) are left out" in "".join(text.get_text() for text in figure.texts)
