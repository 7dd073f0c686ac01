"""The decorator that every compiled kernel goes through, and its use of numba's cache.

`cache=True` alone misses a changed callee in another file, loads damaged files, and lets workers
that compile for unlike types or processors overwrite each other's entries. Numba names its files
after the function, so each variant is compiled under a name of its own, and gets a checksum.
"""

import ast
import hashlib
import inspect
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, update_wrapper
from importlib.util import resolve_name
from pathlib import Path
from types import FunctionType
from typing import Any, cast

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.extending import typeof_impl

CODE_SETTINGS = ("NUMBA_BOUNDSCHECK", "NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX")


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` for positional arguments, releasing the GIL, and cached where it can be."""
    options = {"nogil": True, **options}
    if options.get("no_cpython_wrapper") or options.get("inline") == "always":
        return numba.njit(**options)  # its code is cached as part of each caller's

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return _Kernel(function, options)
        except OSError:  # without its sources, a stale kernel could not be told from a fresh one
            return numba.njit(**options)(function)

    return decorate


class _Kernel:
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self.uncached = numba.njit(**options)(function)
        self._function, self._options = function, options
        self._sources = _source_digest(function)  # now, for an upgrade may replace the files
        self._variants: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        key = _type_key(arguments)
        with self._lock:
            if key not in self._variants:
                try:
                    self._variants[key] = self._cached(tuple(map(numba.typeof, arguments)))
                except Exception:  # a fault of the kernel itself is raised again by the call
                    self._variants[key] = self.uncached
        return self._variants[key](*arguments)

    def _cached(self, types: tuple[Any, ...]) -> Any:
        function = self._function
        stem = f"{function.__name__}_{_digest(function.__module__, function.__qualname__)}"
        name = f"{stem}_{self._sources}_{_digest(types, self._options, _compiler())}"
        renamed = FunctionType(
            function.__code__, function.__globals__, name, None, function.__closure__
        )
        renamed.__qualname__ = name
        folder = Path(cast(str, numba.njit(cache=True)(renamed).stats.cache_path))
        record, files = folder / f"{name}.checksum", f"*{name}*.nb[ic]"

        def checksum() -> bytes:
            return _digest(*(path.read_bytes() for path in sorted(folder.glob(files)))).encode()

        intact = False
        with suppress(FileNotFoundError):
            intact = record.read_bytes() == checksum()
        if not intact:  # remove this variant, and those of earlier sources
            for path in folder.glob(f"*{stem}_*"):
                if path.match(files) or self._sources not in path.name:
                    path.unlink(missing_ok=True)
        compiled = numba.njit(types, cache=True, **self._options)(renamed)
        if not any(folder.glob(files)):
            return self.uncached  # under any other name, what numba loaded may be stale
        if not intact:
            record.write_bytes(checksum())
        return compiled


@typeof_impl.register(_Kernel)
def _type_in_another_kernel(callee: _Kernel, context: Any) -> Any:
    return numba.typeof(callee.uncached)


def _type_key(value: Any) -> Any:
    """Tells types apart as `numba.typeof` does, which takes longer than a small kernel runs."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return (type(value), *map(_type_key, value)) if isinstance(value, tuple) else type(value)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _compiler() -> tuple[Any, ...]:
    """What decides the machine code, besides the kernel itself."""
    processor = llvm.get_host_cpu_name()
    with suppress(RuntimeError):  # LLVM cannot list the features of every processor
        processor += llvm.get_host_cpu_features().flatten()
    return sys.version, numba.__version__, processor, *map(os.environ.get, CODE_SETTINGS)


def _source_digest(function: Callable[..., Any]) -> str:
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
    return _digest(sorted(digests.items()))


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
