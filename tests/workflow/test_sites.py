"""What a computing site does to us: its scheduler, its file systems and its containers."""

import csv
import errno
import io
import json
import math
import os
import re
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from holstein_hpc import load
from holstein_hpc.ed.product.engines import engine_name
from holstein_hpc.runtime.errors import InputError
from holstein_hpc.storage import lock, results
from holstein_hpc.workflow import slurm
from tests.support import ED_JOB, QMC_JOB, ROOT, execute, holstein, sets, write


@pytest.fixture
def fake(tmp_path, monkeypatch):
    """Puts a shell script on the PATH, within a SLURM job."""
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    return lambda name, body: write(tmp_path / name, f"#!/bin/bash\n{body}\n").chmod(0o755)


@pytest.mark.parametrize(
    ("text", "minutes"),
    [
        ("30:00", 30),
        ("2-00", 2880),
        ("1-06:30", 1830),
        ("1:02:00", 62),
        ("1-0:0:60", 1441),
        ("600", 10),
        ("0", "UNLIMITED"),
    ],
)
def test_every_time_of_sbatch(cli, text, minutes):
    printed = cli("slurm", write(Path("job.toml"), ED_JOB), "--time", text)
    assert f"--time={minutes}\n" in printed.out
    assert ("minutes" in printed.err) == (text == "600")
    assert "guess" in printed.err


@pytest.mark.parametrize(
    ("answer", "seconds"),
    [
        ("echo 10:00", 540),
        ('[ -z "$SQUEUE_STATES" ] && echo 1-00:00:00', 85800),
        ("echo NOT_SET", math.inf),
        ("echo INVALID", -20),
        ('[ -e "$0.asked" ] && echo 10:00 || ! touch "$0.asked"', 540),
    ],
)
def test_time_left(fake, monkeypatch, answer, seconds):
    monkeypatch.setenv("SQUEUE_STATES", "PENDING")
    fake("squeue", answer)
    assert slurm.time_limit() == seconds


@pytest.mark.sampled("exit 75-", "exit 1")
@pytest.mark.parametrize(
    ("launcher", "state", "requeued"),
    [
        ("exit 75", "RUNNING", True),
        ("exit 75", "CANCELLED", False),
        ("exit 1", "RUNNING", False),
        ("trap 'exit 75' USR1; kill -USR1 $PPID; while :; do sleep 0.1; done", "RUNNING", True),
        ("trap 'exit 75' USR1; kill -TERM $PPID $$; while :; do sleep 0.1; done", "RUNNING", False),
    ],
)
def test_requeue_only_when_time_ran_out(fake, tmp_path, launcher, state, requeued):
    fake("launcher", launcher)
    fake("squeue", f"echo {state}")
    fake("scontrol", 'echo "$@"')
    environment = {name: os.environ[name] for name in ("PATH", "SLURM_JOB_ID")}
    done = holstein("launch", "--requeue", "launcher", env=environment, status=1 if launcher == "exit 1" else 75)
    assert done.stdout == ("requeue 7\n" if requeued else "")


def test_a_job_in_the_grace_time_of_its_preemption_is_left_to_the_site(fake):
    fake("launcher", "exit 75")
    fake("squeue", '[ "${@: -1}" = PreemptTime ] && echo 2030-01-01T10:00:00 || echo RUNNING')
    fake("scontrol", 'echo "$@"')
    environment = {name: os.environ[name] for name in ("PATH", "SLURM_JOB_ID")}
    assert not holstein("launch", "--requeue", "launcher", env=environment, status=75).stdout


@pytest.mark.parametrize("variable", ["PMIX_RANK", "PMI_RANK"])
def test_a_launcher_starts_whatever_rank_it_inherits(variable):
    assert holstein("launch", "echo", "started", env={variable: "2"}).stdout == "started\n"


def test_nodes_are_those_of_the_partition(cli, fake, monkeypatch):
    fake("sinfo", '[ "${@: -1}" = "%P %X %Y %m" ] && printf "small* 2 8 64000\nlarge 2 32 256000\n"')
    monkeypatch.delenv("SLURM_JOB_ID")
    job = write(Path("job.toml"), ED_JOB)
    assert "--ntasks-per-node=2\n#SBATCH --cpus-per-task=8\n" in cli("slurm", job).out
    assert "--ntasks-per-node=4\n#SBATCH --cpus-per-task=4\n" in cli("slurm", job, "--threads=4").out
    assert "--ntasks-per-node=16\n#SBATCH --cpus-per-task=1\n" in cli("slurm", write(Path("qmc.toml"), QMC_JOB)).out
    for options, per_node, megabytes in (
        ([], 16, 64000),
        (["--partition=large"], 64, 256000),
        (["--ranks-per-node=4"], 4, 64000),
    ):
        figures = json.loads(cli("estimate", job, "--ranks=128", "--json", *options).out)
        assert (figures["ranks_per_node"], figures["available_per_rank_bytes"]) == (
            per_node,
            megabytes * 2**20 / per_node,
        )
    assert "does not describe" in cli("estimate", job, "--partition=absent", status=2).err


def test_a_node_gets_fewer_ranks_if_they_need_more_memory(cli, fake):
    fake("sinfo", 'printf "small* 1 64 8000\n"')
    job = write(Path("job.toml"), QMC_JOB)
    ranks = int(re.search(r"--ntasks-per-node=(\d+)", cli("slurm", job).out)[1])
    assert "lower --ranks-per-node" in cli("slurm", job, f"--ranks-per-node={2 * ranks}", status=2).err


def test_the_points_of_a_scan_are_named_in_its_warnings(cli):
    job = write(Path("job.toml"), ED_JOB + '\n[scan]\n"ed.max_phonons" = [1, -1]\n')
    assert "A point will fail: ed.max_phonons" in cli("slurm", job, "--ranks-per-node=1", "--memory=8G").err
    assert "warning: ed.max_phonons=1.h5: The truncation error" in cli("run", job, status=2).err
    assert "Name it a.csv" in cli("table", "job", "-o", "a.xlsx", status=2).err
    assert "did you mean 'ed.conductivity'" in cli("run", job, "--set=ed.resistivity=true", status=2).err


@pytest.mark.parametrize(
    ("library", "option"), [("Open MPI v4.1.4", "--mpi=pmix "), ("MPICH Version: 4.3.2", "--mpi=pmi2 "), ("Other", "")]
)
def test_srun_gets_the_process_manager_of_the_library(cli, monkeypatch, tmp_path, library, option):
    (tmp_path / "mpi4py").mkdir()
    write(tmp_path / "mpi4py/__init__.py", "class rc: pass")
    write(tmp_path / "mpi4py/MPI.py", f"def Get_library_version(): return {library!r}")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    job = write(Path("job.toml"), ED_JOB)
    assert f"srun {option}-n" in cli("slurm", job, "--launcher=srun").out
    assert ("aborts" in cli("slurm", job, "--mpi=pmix").err) == ("MPICH" in library)


@pytest.mark.parametrize(("more", "engine"), [("", "petsc"), ("#define PETSC_USE_COMPLEX 1", "scipy")])
def test_a_complex_petsc_is_passed_over(tmp_path, monkeypatch, more, engine):
    (tmp_path / "include").mkdir()
    write(tmp_path / "include/petscconf.h", f"#define PETSC_USE_REAL_DOUBLE 1\n{more}\n")
    monkeypatch.setattr("petsc4py.get_config", lambda: {"PETSC_DIR": str(tmp_path), "PETSC_ARCH": ""})
    monkeypatch.delenv("PETSC_ARCH", raising=False)
    assert engine_name("auto") == engine


def test_script_asks_for_the_memory_of_its_chains(cli):
    from holstein_hpc.workflow.estimates import require_fit
    from holstein_hpc.workflow.job import Job, changed, parse

    tables = changed(parse(QMC_JOB), {"qmc.sampler": "hmc", "model.sites": 64, "qmc.beta": 16})
    arguments = [*sets(qmc__sampler="hmc", model__sites=64, qmc__beta=16), "--nodes=8", "--ranks-per-node=64"]
    script = cli("slurm", write(Path("job.toml"), QMC_JOB), *arguments, "--memory=256G").out
    assert " -n 512 " in script
    require_fit(
        Job.from_tables(changed(tables, {"qmc.chains": 512})), 512, int(re.search(r"--mem=(\d+)", script)[1]) * 2**14
    )
    grown = cli("slurm", write(Path("job.toml"), ED_JOB), *sets(ed__max_phonons="auto"), "--memory=100G").out
    assert int(re.search(r"--mem=(\d+)", grown)[1]) < 95 * 1024


def test_line_breaks_stay_text(cli):
    name = "a\n#SBATCH --account=other\r.toml"
    script = cli("slurm", write(Path(name), ED_JOB)).out
    assert "\n#SBATCH --account" not in script
    echoed = execute(["bash", "-c", script.splitlines()[-1].replace("exec", "printf %q,")]).stdout
    assert r"a\n#SBATCH --account=other\r.toml" in echoed
    cli("run", write(Path("scan.toml"), QMC_JOB + '[scan]\n"model.boundary" = ["a\\r=1", "periodic"]'), status=2)
    rows = list(csv.reader(io.StringIO(cli("show", "scan", "--csv").out, newline="")))
    assert [row[0] for row in rows[1:]] == ["a\r=1", "periodic"]


def test_a_writer_in_another_container_is_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_HEARTBEAT", 0.1)
    monkeypatch.setattr(lock, "_PATIENCE", 0)
    readlink = os.readlink
    with lock.exclusive(tmp_path / "out.checkpoint"):
        monkeypatch.setattr(os, "readlink", lambda path: "pid:[1]" if "ns/pid" in str(path) else readlink(path))
        with pytest.raises(InputError, match="Another run"), lock.exclusive(tmp_path / "out.checkpoint"):
            pass


@pytest.mark.long
def test_the_compile_cache_may_be_damaged_or_full(tmp_path):
    write(
        tmp_path / "small.py",
        "from holstein_hpc.runtime.compiled import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n",
    )
    full = f"import os\ndef refuse(*_): raise OSError({errno.ENOSPC}, 'full')\nos.replace = refuse\n"

    def call(before="", **env):
        code = before + "import small; print(small.twice(21), sum(small.twice.stats.cache_hits.values()))"
        return execute([sys.executable, "-c", code], cwd=tmp_path, env=env).stdout.split()

    assert [call(full), call(), call()] == [["42", "0"], ["42", "0"], ["42", "1"]]
    for suffix in ("nbi", "nbc"):
        (path,) = tmp_path.glob(f"__pycache__/*.{suffix}")
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 255
        path.write_bytes(content if suffix == "nbc" else content[:30])
        assert [call(), call()] == [["42", "0"], ["42", "1"]]
    call(NUMBA_CPU_NAME="generic")
    assert len(list(tmp_path.glob("__pycache__/*.nbi"))) == 2


@pytest.mark.long
def test_long_messages_and_datasets_are_cut(tmp_path, monkeypatch):
    code = "from holstein_hpc import cli, runtime; import holstein_hpc.runtime.parallel\n"
    code += "runtime.parallel.LARGEST_MESSAGE = 1000; raise SystemExit(cli.main())"
    job = write(tmp_path / "job.toml", ED_JOB + "ranks_per_sector = 3\n" + QMC_JOB[QMC_JOB.index("[qmc]") :])
    for sampler in ("hmc", "lang-firsov"):
        options = ["run", job, "--overwrite", *sets(qmc__sampler=sampler, qmc__chains=3, qmc__samples=200)]
        execute(["mpirun", "-n", "3", sys.executable, "-c", code, *options], cwd=tmp_path)
        holstein(*options, "-o", tmp_path / "whole.h5")
        cut, whole = load(tmp_path / "job.h5"), load(tmp_path / "whole.h5")
        np.testing.assert_allclose(cut.ed.a_plus, whole.ed.a_plus, atol=1e-6)
        np.testing.assert_allclose(cut.qmc.green.mean, whole.qmc.green.mean, atol=1e-10)
    monkeypatch.setattr(results, "_LARGEST_CHUNK", 1000)
    whole.save(tmp_path / "chunked.h5")
    with h5py.File(tmp_path / "chunked.h5") as file:
        assert math.prod(file["ed/a_plus"].chunks) < file["ed/a_plus"].size


def stubbed_setup(tmp_path, folder, *arguments, path=""):
    """Runs the set-up script with a Python that has PETSc and installs nothing."""
    site = tmp_path / "site"
    site.mkdir(exist_ok=True)
    body = """case "$*" in
        *"-m venv"*) rm -rf "${@: -1}"/{*,.route}; mkdir -p "${@: -1}/bin"
            for n in python python3; do cp "$0" "${@: -1}/bin/$n"; done ;;
        *sysconfig*) dirname "$0" ;;
        *"pip install"*) echo "$0" >>"$HOME/installs" ;;
    esac"""
    for name, text in (("python3", body), ("mpirun", "echo site"), ("id", "echo 1000")):
        write(site / name, f"#!/bin/bash\n{text}\n").chmod(0o755)
    environment = {"PATH": f"{path}{site}:{os.defpath}", "HOME": str(tmp_path), "XDG_CACHE_HOME": ""}
    return execute([ROOT / "scripts/setup.sh", tmp_path / folder, *arguments], env=environment).stdout


def test_setting_up_again_keeps_the_sites_mpi(tmp_path):
    for path in ("", f"{tmp_path}/venv/bin:"):
        assert "existing" in stubbed_setup(tmp_path, "venv", path=path)
        assert execute([tmp_path / "venv/bin/mpirun"]).stdout == "site\n"


def test_the_source_route_avoids_a_path_with_a_space(tmp_path):
    stubbed_setup(tmp_path, "my venv", "source")
    assert (tmp_path / "my venv/.petsc").exists()
    assert " " not in (tmp_path / "installs").read_text()
