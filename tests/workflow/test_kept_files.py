"""No command loses a file, or a line of one, that it was not told to replace."""

from dataclasses import replace
from pathlib import Path

import pytest

from holstein_hpc import InputError, Stopped, load, run_job
from holstein_hpc.runtime.parallel import Alone
from holstein_hpc.workflow.job import Job, changed, parse
from holstein_hpc.workflow.run import run_one
from holstein_hpc.workflow.scan import run_scan
from holstein_hpc.workflow.scan_folder import file_name
from tests.support import QMC_JOB, assert_same_qmc, sets, write
from tests.workflow.test_checkpoints import stop_after

JOB = QMC_JOB.replace("2000", "200") + 'trotter = "off"\n'
SCAN = JOB + '[scan]\n"model.g" = [0.3, 0.6]\n'
SLURM = "slurm", "job.toml", "--ranks-per-node=2", "--memory=8G", "-o", "job.sh"


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def stopped(tables, polls, overwrite):
    with pytest.raises(Stopped) as stop:
        run_one(Job.from_tables(tables), Path("job.h5"), Alone(), replace(stop_after(polls), overwrite=overwrite))
    return str(stop.value)


@pytest.mark.parametrize("error", [InputError, MemoryError])
@pytest.mark.parametrize("earlier", ["finished", "stopped", "scan"])
def test_a_job_that_cannot_start_overwrites_nothing(cli, monkeypatch, earlier, error):
    def refuse(*arguments):
        raise error("This job cannot start.")

    output, text = ("scan", SCAN) if earlier == "scan" else ("job.h5", JOB)
    if earlier == "stopped":
        stopped(parse(text), 0, overwrite=False)
    else:
        run_job(parse(text), output)
    before = contents()
    monkeypatch.setattr("holstein_hpc.qmc.solver.calculate", refuse)
    with pytest.raises(Exception, match="cannot start"):
        run_job(changed(parse(text.replace("0.6]", "0.9]")), {"qmc.beta": 3.0}), output, overwrite=True)
    assert {path: content for path, content in contents().items() if path.name != "model.g=0.9.h5"} == before


def test_the_old_result_stays_until_the_new_one_is_complete(cli):
    old, new = parse(JOB), changed(parse(JOB), {"qmc.beta": 3.0, "qmc.samples": 3000})
    run_job(old, "job.h5")
    before = Path("job.h5").read_bytes()
    assert "without --overwrite" in stopped(new, 1, overwrite=True)
    assert run_job(old, "job.h5").qmc.tau[-1] == 2
    with pytest.raises(InputError, match="other parameters"):
        run_job(changed(old, {"qmc.beta": 4.0}), "job.h5")
    stopped(new, 0, overwrite=False)
    assert Path("job.h5").read_bytes() == before
    run_job(new, "job.h5")
    assert [path.name for path in Path().iterdir()] == ["job.h5"]
    assert_same_qmc(load("job.h5").qmc, run_job(new, "whole.h5").qmc)


def test_a_replacement_takes_nothing_from_an_earlier_checkpoint(cli):
    stopped(changed(parse(JOB), {"qmc.samples": 3000}), 1, overwrite=False)
    stopped(changed(parse(JOB), {"qmc.samples": 3000, "qmc.mu": -1.0}), 1, overwrite=True)
    new = changed(parse(JOB), {"qmc.mu": -2.0})
    found = run_job(new, "job.h5", overwrite=True)
    assert not Path("job.h5.checkpoint").exists()
    assert_same_qmc(found.qmc, run_job(new, "whole.h5").qmc)


def test_a_scan_lists_its_new_points_and_spares_a_job_of_the_name_of_its_index(cli):
    job = write(Path("scan.toml"), SCAN)
    assert "no index" in cli("run", job, "-o", ".", status=2).err
    assert job.read_text() == SCAN
    cli("run", job)
    cli("run", write(job, SCAN.replace("0.3, ", "")))
    assert len(load("scan")) == 1


def test_a_script_keeps_the_lines_that_load_modules(cli):
    write(Path("job.toml"), JOB)
    cli(*SLURM)
    script, modules = Path("job.sh"), "module load openmpi\n\nmodule load petsc # 3.20 \\1\n"
    write(script, script.read_text().replace("modules here.\n", f"modules here.\n{modules}"))
    for minutes in (17, 19):
        cli(*SLURM, f"--time={minutes}m")
        assert script.read_text().count(modules) == 1
        assert script.read_text().replace(modules, "") == cli(*SLURM[:-2], f"--time={minutes}m").out


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("#SBATCH --nodes=1", "#SBATCH --nodes=2"),
        ("bash\n", "bash\n#SBATCH --qos=long\n"),
        ("bash\n", "bash\nmodule load petsc\n"),
        ("\nexec ", "\nmodule load petsc\nexec "),
        ("--time-limit slurm\n", "--time-limit slurm\nmodule load petsc\n"),
        ("holstein slurm", "someone else"),
    ],
)
def test_a_script_that_was_changed_elsewhere_needs_overwrite(cli, old, new):
    write(Path("job.toml"), JOB)
    fresh = cli(*SLURM[:-2]).out
    script = write(Path("job.sh"), fresh.replace(old, new))
    assert "--overwrite" in cli(*SLURM, status=2).err
    assert script.read_text() == fresh.replace(old, new)
    cli(*SLURM, "--overwrite")
    assert script.read_text() == fresh


def test_a_table_replaces_only_a_table_of_ours(cli):
    cli("run", write(Path("scan.toml"), SCAN), *sets(model__unit="eV"))
    cli("table", "scan", "-o", "ours.csv")
    ours = Path("ours.csv").read_bytes()
    cli("table", "scan/model.g=0.3.h5", "-o", "ours.csv")
    cli("table", "scan", "-o", "ours.csv")
    assert Path("ours.csv").read_bytes() == ours
    edited = ours.replace(b"\n", b",x\n"), ours + b"A remark\n", ours.replace(b",unit,", b",my remark,")
    for content in (b"k,energy\n0,1.5\n", b"sample,status,warnings\nA,cleaved,none\n", b"\xff\x00" * 10**5, *edited):
        Path("theirs.csv").write_bytes(content)
        assert "--overwrite" in cli("table", "scan", "-o", "theirs.csv", status=2).err
        assert Path("theirs.csv").read_bytes() == content
    cli("table", "scan", "-o", "theirs.csv", "--overwrite")
    assert Path("theirs.csv").read_bytes() == ours


def test_a_table_never_replaces_a_result(cli):
    cli("run", write(Path("job.toml"), JOB))
    assert "is a result" in cli("table", "job.h5", "-o", "job.h5", "--overwrite", status=2).err
    assert load("job.h5").complete


def test_a_stopped_overwrite_of_a_scan_says_so_and_resumes(cli):
    cli("run", write(Path("scan.toml"), SCAN), "-o", "points")
    colder = changed(parse(SCAN), {"qmc.beta": 3.0})
    with pytest.raises(Stopped):
        run_scan(colder, Path("points"), Alone(), replace(stop_after(1), overwrite=True), (0, 1))
    for arguments in (("table", "points"), ("show", "points/model.g=0.6.h5")):
        assert "still the earlier results" in cli(*arguments).err
    cli("run", "scan.toml", "-o", "points", *sets(qmc__beta=3))
    assert [point.qmc.tau[-1] for point in load("points")] == [3, 3]
    assert not cli("table", "points").err


def test_the_points_of_a_stored_scan_keep_their_names():
    assert file_name({"theory.beta": 1e9, "model.mu": -0.0}) == "model.mu=0,theory.beta=1000000000.h5"
    assert file_name({"theory.carriers": 3.5e20}) == "theory.carriers=3.5e20.h5"
