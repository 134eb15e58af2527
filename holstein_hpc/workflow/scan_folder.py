"""The folder of a scan: an index of the points, and one result file for each."""

import re
import tomllib
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from ..runtime.errors import InputError
from ..runtime.files import atomic_write, check_writable
from . import results

_INDEX = "scan.toml"


@dataclass(frozen=True)
class Point:
    values: dict[str, Any]  # of the scanned keys
    result: results.Result | None  # None until it has begun


def file_name(values: dict[str, Any]) -> str:
    """Named by its values, so that a scan can gain points."""
    plain = {key: int(v) if isinstance(v, float) and v.is_integer() else v for key, v in sorted(values.items())}
    name = re.sub(r"[^\w.=,+-]+", "_", ",".join(f"{key}={value}" for key, value in plain.items())) or "point"
    return f"{name}.h5" if len(name) < 150 else f"{name[:140]}-{zlib.crc32(name.encode()):08x}.h5"


def load_scan(folder: Path) -> list[Point]:
    try:
        points = tomllib.loads((folder / _INDEX).read_text("utf-8"))["points"]
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{folder} is not the folder of a scan: it has no readable {_INDEX}.") from error
    paths = [folder / file_name(values) for values in points]
    return [Point(v, results.load(path) if path.exists() else None) for v, path in zip(points, paths, strict=True)]


def prepare(folder: Path, points: list[dict[str, Any]], names: list[str]) -> list[bool]:
    """Make the folder and its index, and tell which of the files `names` look finished."""
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the scan's folder {folder}: {error.strerror}. Choose another with -o."
        ) from error
    check_writable(folder / _INDEX)
    with atomic_write(folder / _INDEX) as file:
        tomli_w.dump({"points": list({file_name(values): values for values in points}.values())}, file)
    return [(folder / name).exists() and not (folder / f"{name}.checkpoint").exists() for name in names]
