"""Compiled kernels on disk, in the folder that Numba picks. No fault of the disk stops a run.

Numba's own files fail a call when the disk is full or they are damaged, and two processes can mix
up the entries of their shared index. Here each entry is one file with a checksum.
"""

import contextlib
import hashlib
import inspect
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_CHECKSUM_BYTES = 32


class _Entries:
    """Stands in for Numba's ``IndexDataCacheFile``."""

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self._folder = Path(folder)
        self._name = f"{function.__module__}.{function.__name__}.{sys.implementation.cache_tag}"
        shared = (Path(__file__).with_name(name) for name in ("kernels.py", "lanes.py"))
        sources = Path(inspect.getfile(function)), *shared
        self._origin = numba.__version__.encode() + b"".join(map(Path.read_bytes, sources))

    def _path(self, key: tuple[Any, ...]) -> Path:
        types_and_processor = hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}.{types_and_processor}.nbc"

    def _checksum(self, content: bytes) -> bytes:
        """It covers the source too, so a stale entry counts as a damaged one."""
        return hashlib.sha256(self._origin + content).digest()

    def load(self, key: tuple[Any, ...]) -> Any:
        stored = self._path(key).read_bytes()
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return pickle.loads(content) if checksum == self._checksum(content) else None

    def save(self, key: tuple[Any, ...], entry: Any) -> None:
        content, draft = dumps(entry), self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(self._checksum(content) + content)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Entries(self.cache_path, function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(OSError):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


def cache_on_disk(compiled: Any) -> Any:
    """Give a Numba function its cache. With no folder to write to, each process compiles anew."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return compiled
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = _Cache(compiled.py_func)
    return compiled
