"""A scan's folder holds an index of the points, and one result file for each."""

import re
import tomllib
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from ..runtime.errors import InputError
from ..runtime.files import atomic_write, check_writable
from ..runtime.formatting import value_text
from ..storage import checkpoints, results

_INDEX = "scan.toml"


@dataclass(frozen=True)
class Point:
    values: dict[str, Any]  # of the scanned keys
    result: results.Result | None  # None until it has begun


def file_name(values: dict[str, Any]) -> str:
    """Name the result of a point by its values, so that a scan can gain points."""
    plain = {key: int(v) if isinstance(v, float) and v.is_integer() else v for key, v in sorted(values.items())}
    for key, v in plain.items():
        if key.endswith("carriers") and isinstance(v, int):  # stored scans have any other huge value written out
            plain[key] = value_text(float(v)).removesuffix(".0")
    name = re.sub(r"[^\w.=,+-]+", "_", ",".join(f"{key}={value}" for key, value in plain.items())) or "point"
    return f"{name}.h5" if len(name) < 150 else f"{name[:140]}-{zlib.crc32(name.encode()):08x}.h5"


def _listed(folder: Path) -> list[dict[str, Any]] | None:
    """Return the points of the folder's index, or None if it has none."""
    try:
        return tomllib.loads((folder / _INDEX).read_text("utf-8")).get("points")
    except (OSError, ValueError):
        return None


def write_index(folder: Path, points: list[dict[str, Any]]) -> None:
    with atomic_write(folder / _INDEX) as file:
        tomli_w.dump({"points": list({file_name(values): values for values in points}.values())}, file)


def load_scan(folder: Path) -> list[Point]:
    if (points := _listed(folder)) is None:
        raise InputError(f"{folder} is not the folder of a scan: it has no readable {_INDEX}.")
    paths = [folder / file_name(values) for values in points]
    checkpoints.warn_of_replacements(paths)
    return [Point(v, results.load(path) if path.exists() else None) for v, path in zip(points, paths, strict=True)]


def prepare(folder: Path, points: list[dict[str, Any]]) -> bool:
    """Make the folder and its index. An index that lists other results stays for now, and this then returns false."""
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the scan's folder {folder}: {error.strerror}. Choose another with -o."
        ) from error
    check_writable(folder / _INDEX)
    earlier = _listed(folder)
    if earlier is None and (folder / _INDEX).exists():
        raise InputError(
            f"{folder / _INDEX} exists, and is no index of a scan. Move it, or choose another folder with -o."
        )
    dropped = set(map(file_name, earlier or ())) - set(map(file_name, points))
    if any((folder / name).exists() for name in dropped):
        return False
    write_index(folder, points)
    return True
