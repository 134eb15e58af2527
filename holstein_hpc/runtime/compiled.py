"""How kernels are compiled and cached."""

import functools
import pickle
import re
import types
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, registry, serialize
from numba.core.runtime import rtsys

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It is cached as part of them."""
    return numba.njit(**dict[str, Any](_OPTIONS, no_cpython_wrapper=True))(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper for the innermost loops. It cannot allocate, and so counts no references to its arrays."""
    return numba.njit(**dict[str, Any](_OPTIONS, no_cpython_wrapper=True, _nrt=False, forceinline=True))(function)


def called(function: Callable[..., Any]) -> Any:
    """Compile a helper that the innermost loops seldom need. It cannot allocate, and stays out of line."""
    return numba.njit(**dict[str, Any](_OPTIONS, no_cpython_wrapper=True, _nrt=False))(function)


def expanded(function: Callable[..., Any]) -> Any:
    """Write a function out in each caller. As a helper it would have all that it calls optimised once more."""
    return numba.njit(inline="always")(function)


@functools.cache
def _helpers_checksum(folders: frozenset[Path]) -> str:
    """Return a checksum of simd.py and of all files with helpers in these folders.

    Numba renews a cache only when the kernel's own file changes, and not when one of its helpers does. So a helper must
    stand in the kernel's folder, or in the folder of a helper that the kernel's module imports by name.
    """
    paths = sorted(path for folder in folders for path in folder.glob("*.py"))
    sources = [path.read_bytes() for path in (Path(__file__).with_name("simd.py"), *paths)]
    return f"{zlib.crc32(b''.join(text for text in sources if re.search(b'@(helper|inlined|intrinsic)', text))):08x}"


@functools.cache
def _processor_checksum() -> str:
    """Return a checksum of the processor's model and instruction sets."""
    return f"{zlib.crc32(repr(registry.cpu_target.target_context.codegen().magic_tuple()).encode()):08x}"


class _CheckedFile(caching.IndexDataCacheFile):
    """A cache file carries a checksum, since damaged machine code would crash. A damaged index counts as empty."""

    def _load_index(self) -> Any:
        with suppress(Exception):
            return super()._load_index()
        return {}

    def _save_data(self, name: str, data: Any) -> None:
        pickled = serialize.dumps(data)
        super()._save_data(name, (zlib.crc32(pickled), pickled))

    def _load_data(self, name: str) -> Any:
        checksum, pickled = super()._load_data(name)
        return pickle.loads(pickled) if zlib.crc32(pickled) == checksum else None


class _ForgivingCache(caching.FunctionCache):
    """A cache that is damaged or cannot be written costs a compilation, and nothing else."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFile

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first load all that compiling needs, in a third of a second. Machine code needs only memory."""
        with suppress(Exception):
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, data)


@functools.cache
def kernel(function: Callable[..., Any], variant: str = "") -> Any:
    """Compile a function that Python calls, and cache it on disk.

    Each set of argument types needs its own `variant`, which names its cache file: Numba numbers the entries
    of one file without a lock, so processes that add different entries at once can swap them. For the same
    reason each kind of processor has files of its own.
    """
    named = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    helpers = [value.py_func for value in function.__globals__.values() if isinstance(value, registry.CPUDispatcher)]
    folders = frozenset(Path(source.__code__.co_filename).parent for source in (function, *helpers))
    checksums = f"{_helpers_checksum(folders)}_{_processor_checksum()}"
    named.__qualname__, named.__doc__ = f"{function.__qualname__}{variant}_{checksums}", function.__doc__
    dispatcher = numba.njit(**dict[str, Any](_OPTIONS, nogil=True))(named)
    with suppress(RuntimeError, OSError):  # no writable folder for the cache
        dispatcher._cache = _ForgivingCache(named)
    return dispatcher
