"""Stopping, killing, resuming and extending."""

import contextlib
import errno
import itertools
import os
import re
import shutil
import signal
import time
import zlib
from pathlib import Path

import numpy as np
import psutil
import pytest

from holstein_hpc import Holstein, Stopped, load, run_job
from holstein_hpc.ed.basis.phonons import PhononBasis
from holstein_hpc.qmc.walkers.chains import Chains
from holstein_hpc.runtime.parallel import Alone
from holstein_hpc.workflow.batch_session import Conditions
from holstein_hpc.workflow.job import Job, changed, parse
from holstein_hpc.workflow.run import run_one
from tests.support import (
    DATA,
    ED_JOB,
    QMC_JOB,
    assert_agree,
    assert_same_ed,
    assert_same_qmc,
    command,
    holstein,
    sets,
    start,
    wait_for,
    write,
)

HMC_JOB = QMC_JOB.replace("lang-firsov", "hmc").replace("mu = -1.5", "density = 0.3") + "chains = 3\nwarmup = 40\n"
WORM_JOB = (
    HMC_JOB.replace("hmc", "worm").replace("[qmc]", "spinful = true\nhubbard_u = 2.0\n[qmc]") + "response = true\n"
)
HUBBARD_JOB = WORM_JOB.replace("worm", "hmc").replace("2000", "300").replace("density = 0.3", "mu = -1.0")
SPIN_JOB = ED_JOB.replace("[ed]", "spinful = true\n[ed]").replace("10", "5").replace("electrons = 2", "electrons = 3")
SPIN_JOB += "response = true\n"
SEARCHING_JOB = QMC_JOB.replace("mu = -1.5", "density = 0.3")
OPTICAL_JOB = ED_JOB + "conductivity = true\n"
ANY_MODEL = (
    '[model]\nlattice = "honeycomb"\nsites = [2, 1]\nomega0 = 3.0\ng = 0.2\nphonon_hopping = 0.2\nspinful = true\n'
    'phonons = [{omega0 = 2.0, g = 0.1, coupling = "peierls"}]\n'
)
ANY_ED_JOB = ANY_MODEL + "[ed]\nelectrons = 2\nmax_phonons = 2\nmoments = 32\nconductivity = true\nresponse = true\n"
ANY_HMC_JOB = ANY_MODEL + "[qmc]\nbeta = 1.0\nmu = -1.0\nsamples = 200\nwarmup = 20\nbins = 8\nchains = 2\nseed = 1\n"
ENDLESS = sets(qmc__samples=10**10)


def assert_same(result, expected):
    assert result.complete
    if expected.ed:
        assert_same_ed(result.ed, expected.ed)
    if expected.qmc:
        assert_same_qmc(result.qmc, expected.qmc)


def stop_after(polls):
    counter = itertools.count()
    return Conditions(2.0**40, lambda: next(counter) >= polls, 600, False)


@pytest.mark.sampled("ed")
@pytest.mark.parametrize(
    ("text", "polls"),
    [
        (OPTICAL_JOB, 150),
        (SEARCHING_JOB, 4),
        (HMC_JOB, 4),
        (WORM_JOB, 6),
        (HUBBARD_JOB, 5),
        (SPIN_JOB, 150),
        (ANY_ED_JOB, 100),
        (ANY_HMC_JOB, 5),
    ],
    ids=["ed", "lf", "hmc", "worm", "hubbard", "spin", "any ed", "any hmc"],
)
def test_many_stops_change_nothing(tmp_path, text, polls):
    for stops in range(300):  # noqa: B007
        with contextlib.suppress(Stopped):
            run_one(Job.from_toml(text), tmp_path / "out.h5", Alone(), stop_after(polls))
            break
    assert stops > 2
    assert_same(load(tmp_path / "out.h5"), run_job(parse(text), tmp_path / "whole.h5"))
    assert not (tmp_path / "out.h5.checkpoint").exists()


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("text", "more"),
    [
        (OPTICAL_JOB, {"ed.moments": 101}),
        (SEARCHING_JOB, {"qmc.samples": 5003}),
        (HMC_JOB, {"qmc.samples": 3001}),
        (WORM_JOB, {"qmc.samples": 3001}),
    ],
    ids=["ed", "lf", "hmc", "worm"],
)
def test_extending_equals_a_longer_run(tmp_path, text, more):
    run_job(parse(text), tmp_path / "out.h5")
    longer = changed(parse(text), more)
    assert_same(run_job(longer, tmp_path / "out.h5"), run_job(longer, tmp_path / "whole.h5"))


def test_file_size_does_not_grow_with_the_samples(tmp_path):
    for samples in (1000, 50_000):
        run_job(changed(parse(QMC_JOB), {"qmc.samples": samples}), tmp_path / f"{samples}.h5")
    assert (tmp_path / "1000.h5").stat().st_size == (tmp_path / "50000.h5").stat().st_size


def test_finished_result_is_protected(cli):
    job = write(Path("job.toml"), QMC_JOB.replace("seed = 3", ""))
    cli("run", job)
    before = Path("job.h5").read_bytes()
    assert "already complete" in cli("run", job).err
    assert "qmc.beta = 3.0, not 2.0" in cli("run", job, *sets(qmc__beta=3), status=2).err
    assert "qmc.samples" in cli("run", job, *sets(qmc__samples=100), status=2).err
    assert Path("job.h5").read_bytes() == before
    cli("run", job, *sets(qmc__beta=3), "--overwrite")
    assert load("job.h5").qmc.tau[-1] == 3


@pytest.mark.parametrize("pattern", ["job.h5", "*/*.npz", "*/*.npy"])
def test_damaged_file_is_named_and_left_alone(cli, pattern):
    with pytest.raises(Stopped):
        run_one(Job.from_toml(ED_JOB), Path("job.h5"), Alone(), stop_after(5))
    damaged = next(Path().glob(pattern))
    content = damaged.read_bytes()[:-40]
    damaged.write_bytes(content)
    assert "damaged" in cli("run", write(Path("job.toml"), ED_JOB), status=2).err
    assert damaged.read_bytes() == content


@pytest.mark.parametrize("writes", [0, 1, 2, 3])
def test_full_disk_leaves_the_last_checkpoint(cli, monkeypatch, writes):
    with pytest.raises(Stopped):
        run_one(Job.from_toml(ED_JOB), Path("job.h5"), Alone(), stop_after(200))
    counter = itertools.count()

    def fill_up(descriptor):
        if next(counter) >= writes:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        assert "No space" in cli("run", write(Path("job.toml"), ED_JOB), status=1).err
    cli("run", "job.toml")
    assert_same(load("job.h5"), run_job(parse(ED_JOB), "whole.h5"))


def sampling(output):
    return output.exists() and load(output).qmc is not None


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGINT, 1), (signal.SIGUSR1, 1), (signal.SIGTERM, 2)]
)
def test_signal_to_one_rank_saves_and_stops_all(tmp_path, number, ranks):
    output = tmp_path / "out.h5"
    with start(
        "run", write(tmp_path / "job.toml", QMC_JOB), "-o", output, *ENDLESS, "--checkpoint-interval", 0.2, ranks=ranks
    ) as run:
        wait_for(lambda: sampling(output))
        before = load(output).qmc.samples
        [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)][-1].send_signal(number)
        assert run.wait(100) == 75
    assert load(output).qmc.samples >= before > 0
    assert not load(output).complete


@pytest.mark.long
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_signal_to_the_launcher_saves(tmp_path, number):
    words = command("run", write(tmp_path / "job.toml", QMC_JOB), "-o", tmp_path / "out.h5", *ENDLESS, ranks=2)
    with start("launch", *words, "--checkpoint-interval", 0.2) as run:
        wait_for(lambda: sampling(tmp_path / "out.h5"))
        before = load(tmp_path / "out.h5").qmc.samples
        run.send_signal(number)
        assert "Stopped with a checkpoint" in run.stderr.read()
        assert run.wait(100) == 75
    assert load(tmp_path / "out.h5").qmc.samples >= before > 0


@pytest.mark.long
def test_time_limit_show_and_a_second_run_on_one_output(tmp_path):
    arguments = ("run", write(tmp_path / "job.toml", QMC_JOB), "-o", tmp_path / "out.h5", *ENDLESS)
    with start(*arguments, "--checkpoint-interval", 0.1) as first:
        try:
            wait_for(lambda: sampling(tmp_path / "out.h5"))
            assert "Another run" in holstein(*arguments, "--overwrite", status=2).stderr
            assert "unfinished" in holstein("show", tmp_path / "out.h5").stdout
        finally:
            first.terminate()
    before = load(tmp_path / "out.h5").qmc.samples
    holstein(*arguments, "--time-limit", "1s", ranks=2, status=75)
    assert load(tmp_path / "out.h5").qmc.samples > before


@pytest.mark.long
@pytest.mark.parametrize(
    "text",
    [
        OPTICAL_JOB.replace("sites = 5", "sites = 6").replace("64", "600") + "ranks_per_sector = 2",
        SEARCHING_JOB.replace("2000", "2000000"),
        HMC_JOB.replace("2000", "20000"),
    ],
    ids=["ed", "lf", "hmc"],
)
def test_killed_at_random_moments(tmp_path, text):
    """Seven kills each, with a checkpoint after every step so that most land in a write."""
    expected, output = run_job(parse(text), tmp_path / "whole.h5"), tmp_path / "out.h5"
    arguments = ("run", write(tmp_path / "job.toml", text), "-o", output)
    for kill, delay in enumerate(np.random.default_rng(len(text)).uniform(0.02, 0.5, 7)):
        with start(*arguments, "--checkpoint-interval", 0, ranks=2 + kill % 2) as run:
            assert any(re.search("QMC|group|accuracy|conductivity", line) for line in run.stderr)
            time.sleep(delay)
            processes = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
            for process in reversed(processes):
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
        assert not load(output).complete
    holstein(*arguments)
    assert_same(load(output), expected)


@pytest.mark.sampled("ed", "worm", "polaron")
@pytest.mark.parametrize("name", ["ed", "hmc", "worm", "square", "polaron"])
def test_checkpoints_with_spin_and_of_the_polaron_resume(tmp_path, name):
    """The chains have gained moves since, so they go on from their state by another way."""
    shutil.copytree(DATA / "format_1" / "with_spin", tmp_path, dirs_exist_ok=True)
    stored = load(tmp_path / f"{name}.h5")
    assert not stored.complete
    tables = parse(stored.job)
    if "qmc" in tables:  # long enough to tell
        tables["qmc"]["samples"] = {"hmc": 1200, "worm": 2400, "square": 10_000}[name]
    resumed, expected = (run_job(tables, tmp_path / file) for file in (f"{name}.h5", "whole.h5"))
    if expected.ed:
        assert_same_ed(resumed.ed, expected.ed)
        np.testing.assert_allclose(resumed.ed.response.phonon, expected.ed.response.phonon, atol=1e-6)
    if expected.polaron:
        np.testing.assert_allclose(resumed.polaron.energy, expected.polaron.energy, atol=1e-7, rtol=0)
        assert resumed.polaron.effective_mass == pytest.approx(expected.polaron.effective_mass, rel=1e-5)
    for observable, value in expected.qmc.observables().items() if expected.qmc else ():
        assert_agree(getattr(resumed.qmc, observable), value, ceiling=0.4)


@pytest.mark.parametrize("name", ["finished", "ed", "lang-firsov", "hmc"])
def test_format_version_1_opens_and_resumes(tmp_path, name):
    shutil.copytree(DATA / "format_1", tmp_path, dirs_exist_ok=True)
    stored = load(tmp_path / f"{name}.h5")
    assert stored.complete == (name == "finished")
    expected = run_job(parse(stored.job), tmp_path / "whole.h5")
    resumed = run_job(parse(stored.job), tmp_path / f"{name}.h5")
    assert resumed.complete
    if expected.ed:
        assert_same_ed(resumed.ed, expected.ed)
    if expected.qmc:  # a new run finds its μ by other samples
        assert resumed.qmc.samples == expected.qmc.samples
        for observable in ("density", "kinetic_energy", "structure_factor", "green"):
            assert_agree(getattr(resumed.qmc, observable), getattr(expected.qmc, observable), ceiling=0.4)
    if expected.maxent:
        np.testing.assert_allclose(stored.maxent.fit.norm, 1, atol=1e-4)
        np.testing.assert_allclose(
            stored.maxent.conductivity.fit.norm, expected.maxent.conductivity.fit.norm, rtol=0.05
        )


@pytest.mark.parametrize("name", ["ed", "warm", "chains", "pair"])
def test_format_version_2_opens_and_resumes(tmp_path, monkeypatch, name):
    monkeypatch.setattr(Chains, "_towards_median", lambda self, own, reach: own)  # The stored chains tuned alone.
    shutil.copytree(DATA / "format_2", tmp_path, dirs_exist_ok=True)
    stored = load(tmp_path / f"{name}.h5")
    assert not stored.complete
    resumed, expected = (run_job(parse(stored.job), tmp_path / file) for file in (f"{name}.h5", "whole.h5"))
    if expected.polaron:
        np.testing.assert_allclose(resumed.polaron.energy, expected.polaron.energy, atol=1e-4, rtol=0)
    elif expected.qmc:
        assert_same_qmc(resumed.qmc, expected.qmc)
    else:
        np.testing.assert_allclose(resumed.ed.a_plus, expected.ed.a_plus, atol=1e-5)


@pytest.mark.parametrize(
    ("sites", "cutoff", "width", "checksum"),
    [(10, 8, 26, 3197118032), (10, 14, 26, 1815554703), (14, 6, 246, 3816311616)],
)
def test_format_version_2_fixes_the_order_of_a_vector(sites, cutoff, width, checksum):
    """Stored vectors rely on it, but it differs from the plain order only in sectors too large to keep as files."""
    order = PhononBasis.for_cutoff(Holstein(sites, 1.0, g=1.0).hamiltonian, cutoff, width).runs.order
    assert zlib.crc32(order.astype("<i8").tobytes()) == checksum
