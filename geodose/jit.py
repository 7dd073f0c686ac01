"""The decorator that every compiled kernel goes through, and the cache behind it.

Numba chooses the folder: NUMBA_CACHE_DIR, else beside the source, else the user's cache folder.
Its own files there are replaced by safer ones. They go stale when a callee in another file
changes, raise when damaged, and share an index that workers on unlike processors can race for.
"""

import ast
import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

CHECKSUM_BYTES = hashlib.sha256().digest_size


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, releasing the GIL, and cached wherever a folder can be written."""

    def decorate(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(**{"nogil": True, **options})(function)
        # Numba raises RuntimeError when it finds no folder. The kernel then compiles each time.
        with suppress(RuntimeError, OSError):
            compiled._cache = _KernelCache(function)
        return compiled

    return decorate


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stem = Path(self.cache_path, self._impl.filename_base)
        self._cache_file = _CacheFiles(stem, _source_stamp(function))

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk or a lost folder costs only a compilation
            super().save_overload(sig, data)


class _CacheFiles:
    """One self-checking file for each signature and processor, put in place atomically."""

    def __init__(self, stem: Path, stamp: bytes) -> None:
        self._stem, self._stamp = stem, stamp

    def load(self, key: tuple[Any, ...]) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:CHECKSUM_BYTES], content[CHECKSUM_BYTES:]
        return pickle.loads(payload) if checksum == self._checksum(key, payload) else None

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        payload, path = dumps(data), self._path(key)
        draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            draft.write_bytes(self._checksum(key, payload) + payload)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._stem.parent.glob(f"{self._stem.name}.*.kernel"):
            path.unlink(missing_ok=True)

    def _path(self, key: tuple[Any, ...]) -> Path:
        signature, processor, (_, closure) = key
        bounds_checked = os.environ.get("NUMBA_BOUNDSCHECK")
        variant = (signature, processor, closure, numba.__version__, bounds_checked)
        return Path(
            f"{self._stem}.{hashlib.sha256(repr(variant).encode()).hexdigest()[:16]}.kernel"
        )

    def _checksum(self, key: tuple[Any, ...], payload: bytes) -> bytes:
        """It covers the sources too, so that a stale file fails just as a damaged one does."""
        return hashlib.sha256(self._stamp + repr(key).encode() + payload).digest()


def _source_stamp(function: Callable[..., Any]) -> bytes:
    """A hash of the function's file, and of all that it imports from its own package."""
    package = function.__module__.partition(".")[0]
    digests = {function.__module__: _read_source(inspect.getfile(function))[0]}
    waiting = [function.__module__]
    while waiting:
        module = sys.modules.get(name := waiting.pop())
        path = getattr(module, "__file__", None)
        if module is None or path is None or not path.endswith(".py"):
            continue
        digests[name], imports = _read_source(path)
        for relative in imports:
            imported = resolve_name(relative, module.__package__)
            if imported.partition(".")[0] == package and imported not in digests:
                waiting.append(imported)
    return b"".join(digests[name] for name in sorted(digests))


def _read_source(path: str) -> tuple[bytes, tuple[str, ...]]:
    return _digest_and_imports(Path(path).read_bytes())


@cache
def _digest_and_imports(source: bytes) -> tuple[bytes, tuple[str, ...]]:
    """Only top-level imports count: they are loaded by the time that a kernel is defined."""
    names = []
    for node in ast.parse(source).body:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parent = "." * node.level + (node.module or "")
            prefix = f"{parent}." if node.module else parent
            names += [parent, *(prefix + alias.name for alias in node.names)]
    return hashlib.sha256(source).digest(), tuple(names)
