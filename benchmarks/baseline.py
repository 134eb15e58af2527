"""The code of version 0.1.0, as the baseline where no other program does the same work."""

import functools
import io
import subprocess
import tarfile
from pathlib import Path

_COMMIT = "dea8ae0"


@functools.cache
def baseline() -> Path:
    """Return its folder, which stays, and so do its compiled kernels."""
    if not (folder := Path("results/bench", _COMMIT).resolve()).exists():
        archive = subprocess.run(["git", "archive", _COMMIT, "holstein_hpc"], capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder)
    return folder
