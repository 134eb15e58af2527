"""How kernels are compiled and cached."""

import functools
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It is cached as part of them."""
    return numba.njit(**dict[str, Any](_OPTIONS, no_cpython_wrapper=True))(function)


@functools.cache
def _helpers_checksum(folder: Path) -> str:
    """Numba renews a cache only when the kernel's own file changes, and not when one of its helpers does."""
    sources = [path.read_bytes() for path in (Path(__file__).with_name("simd.py"), *sorted(folder.glob("*.py")))]
    return f"{zlib.crc32(b''.join(text for text in sources if b'@helper' in text or b'@intrinsic' in text)):08x}"


@functools.cache
def kernel(function: Callable[..., Any], variant: str = "") -> Any:
    """Compile a function that Python calls, and cache it on disk.

    Each set of argument types needs its own `variant`, which names its cache file: Numba numbers the entries
    of one file without a lock, so processes that add different entries at once can swap them.
    """
    named = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    named.__qualname__ = (
        f"{function.__qualname__}{variant}_{_helpers_checksum(Path(function.__code__.co_filename).parent)}"
    )
    named.__doc__ = function.__doc__
    try:
        return numba.njit(cache=True, **_OPTIONS)(named)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(**_OPTIONS)(named)
