import logging
import os
import signal

import pytest
from hypothesis import settings

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
os.environ.setdefault("SLURM_CONF", os.devnull)  # or SLURM's commands would seek a cluster on the network
# Open MPI would end up with these too, but only after every process has probed for a cluster's network cards.
os.environ.setdefault("OMPI_MCA_pml", "ob1")
os.environ.setdefault("OMPI_MCA_btl", "self,vader")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is marked `sampled`, only some cases are quick: those whose id has a given text, or the first."""
    seen = set()
    for item in items:
        if marker := item.get_closest_marker("sampled"):
            quick = any(text in item.callspec.id for text in marker.args) if marker.args else item.function not in seen
            seen.add(item.function)
            if not quick:
                item.add_marker(pytest.mark.long)


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """Side by side, the workers each compile other kernels. They then load the rest from the cache."""
    from holstein_hpc import Holstein, qmc

    worker, workers = (int(os.environ.get(f"PYTEST_XDIST_WORKER{key}", "0").strip("gw")) for key in ("", "_COUNT"))
    shares = [[("worm", False), ("hmc", False)], [("lang-firsov", True), ("lang-firsov", False), ("hmc", True)]]
    for sampler, current in shares[worker] if workers > 1 and worker < len(shares) else ():
        qmc.solve(Holstein(2, 1.0, g=0.1), 0.2, 2, mu=0.0, bins=2, warmup=0, sampler=sampler, conductivity=current)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command within this process, in an empty folder, and returns what it printed."""
    from holstein_hpc.cli.main import main

    monkeypatch.chdir(tmp_path)
    log = logging.getLogger("holstein_hpc")
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(log, name, getattr(log, name))

    def call(*arguments, status=0):
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [])
        found = main([str(argument) for argument in arguments])
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        printed = capsys.readouterr()
        assert found == status, printed.err
        assert "Traceback" not in printed.err
        return printed

    return call
