"""The batch scripts. Those marked `slurm` go through sbatch on the cluster of `make test-slurm`."""

import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from holstein_hpc import load
from holstein_hpc.views.plots import style
from tests.support import ED_JOB, QMC_JOB, ROOT, execute, holstein, sets, wait_for, write

ODD = "my 'job' \"1\" $(touch hacked) #%j\\"
SMALL = ["--nodes=1", "--ntasks=2", "--ntasks-per-node=2"]


def test_script_is_sized_from_the_estimate(cli):
    job = [write(Path("job.toml"), ED_JOB), *sets(model__sites=10, ed__electrons=5, ed__max_phonons=30)]
    script = cli("slurm", *job, "--memory", "64G", "--ranks-per-node", 16).out
    nodes, megabytes = (int(re.search(rf"--{name}=(\d+)", script)[1]) for name in ("nodes", "mem"))
    assert megabytes <= 64 * 1024
    assert nodes * megabytes * 2**20 > 3 * 8 * 5.3e9
    assert "--nodes" in cli("slurm", *job, "--memory", "64G", "--nodes", 1, status=2).err
    assert "line break" in cli("slurm", "job.toml", "--name", "a\nrm", status=2).err


def submit(folder, *arguments):
    return execute(["sbatch", "--parsable", *map(str, arguments)], cwd=folder).stdout.strip()


def finish(job):
    wait_for(lambda: not execute(["squeue", "-h", "-j", job]).stdout)
    record = execute(["scontrol", "show", "job", job]).stdout
    assert set(re.findall(r"JobState=(\w+)", record)) == {"COMPLETED"}, record
    return record


@pytest.mark.slurm
def test_stopped_by_the_time_limit_and_requeued(tmp_path):
    job, output = write(tmp_path / "job.toml", QMC_JOB), tmp_path / "out.h5"
    template = ROOT / "jobs/slurm/requeue.sbatch"
    number = submit(tmp_path, *SMALL, "--time=1", template, job, output, *sets(qmc__samples=10**11))
    log = tmp_path / f"slurm-{number}.out"
    try:
        wait_for(lambda: log.exists() and "Stopped with a checkpoint" in log.read_text())
        first = load(output).qmc.samples
        wait_for(lambda: log.read_text().count("QMC, lang-firsov") == 2)
    finally:
        execute(["scancel", number])
    assert "Resuming" in log.read_text()
    wait_for(lambda: load(output).qmc.samples > first > 0)


@pytest.mark.slurm
@pytest.mark.parametrize(
    ("name", "text"), [("ed", ED_JOB), ("qmc", QMC_JOB), ("requeue", QMC_JOB)], ids=["ed", "qmc", "requeue"]
)
def test_template(tmp_path, name, text):
    memory = ["--mem=2G", "--cpus-per-task=1"] * (name == "ed")
    job = write(tmp_path / f"{ODD}.toml", text)
    number = submit(tmp_path, *SMALL, *memory, ROOT / f"jobs/slurm/{name}.sbatch", job, "a b.h5")
    finish(number)
    assert load(tmp_path / "a b.h5").complete
    assert "2 rank(s)" in (tmp_path / f"slurm-{number}.out").read_text()


@pytest.mark.slurm
@pytest.mark.parametrize("generated", [False, True])
def test_scan_as_an_array(tmp_path, generated):
    job = write(tmp_path / f"{ODD}.toml", QMC_JOB + '[scan]\n"model.g" = [0.3, 0.6, 0.9]')
    if generated:
        holstein(
            "slurm", job, "--array", 2, "--ranks-per-node", 2, "--result", tmp_path / ODD, "-o", tmp_path / "job.sh"
        )
        assert f"JobName={ODD}" in finish(submit(tmp_path, "job.sh"))
    else:
        finish(submit(tmp_path, "--array=0-1", "--ntasks=1", ROOT / "jobs/slurm/scan.sbatch", job, ODD))
    assert [load(path).complete for path in (tmp_path / ODD).glob("*.h5")] == [True] * 3
    assert not (tmp_path / "hacked").exists()


@pytest.mark.slurm
def test_scaling_benchmark(tmp_path):
    sizes = "--states", 5e5, 1e5, "--samples", 300, 200, "--steps", 2
    finish(submit(ROOT, *SMALL, f"--output={tmp_path}/log", "benchmarks/scaling.sbatch", *sizes, "--output", tmp_path))
    measured, model = (
        {(row["method"], row["mode"], row["ranks"]): row for row in json.loads((tmp_path / name).read_text())}
        for name in ("scaling.json", "model.json")
    )
    assert measured.keys() == set(itertools.product(("ed", "qmc"), ("strong", "weak"), (1, 2)))
    assert all(0 < row["seconds"] < 60 for row in measured.values())
    for method in ("ed", "qmc"):
        assert measured[method, "strong", 2]["work"] == measured[method, "strong", 1]["work"]
        assert measured[method, "weak", 2]["work"] > measured[method, "weak", 1]["work"]
    assert model["qmc", "strong", 2]["efficiency"] == [pytest.approx((300 + 300) / (2 * 300 + 300))]
    slow, fast = model["ed", "strong", 4]["efficiency"]
    assert 0 < slow < fast < 1
    pixels = imread(tmp_path / "scaling.png")[..., :3]
    for panel, colour in itertools.product(np.array_split(pixels, 2, axis=1), (style.BLUE, style.RED)):
        assert np.isclose(panel[: len(panel) // 2], to_rgb(colour), atol=0.01).all(axis=-1).sum() > 50
