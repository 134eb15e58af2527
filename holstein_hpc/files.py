"""Writing a file so that it is whole or absent, whenever the process dies."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .errors import InputError


@contextmanager
def atomic_write(path: Path, scratch: Path | None = None) -> Iterator[BinaryIO]:
    """Write to a temporary file in the folder `scratch`, or beside `path`, and then rename it."""
    temporary = (scratch or path.parent) / f".holstein-{secrets.token_hex(6)}.tmp"
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def check_writable(path: Path, overwrite: bool = True) -> None:
    """Find out now, and not after the calculation, whether `path` can be written."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"The output {path} is a folder or a device. Give a file name with -o.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another output with -o, or replace it with --overwrite.")
        probe = path.parent / f".holstein-{secrets.token_hex(6)}.tmp"
        try:
            probe.write_bytes(b"\0")
        finally:
            probe.unlink(missing_ok=True)
    except OSError as error:
        remedy = "Choose another output with -o" if path.parent.is_dir() else f"Create the folder {path.parent}"
        raise InputError(f"Cannot write the output {path}: {error.strerror}. {remedy}.") from error
