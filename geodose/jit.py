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

# The environment variables that change the machine code.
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
    """A function that is compiled, or loaded from the cache, once for each kind of arguments.

    A variant is its machine code for one tuple of argument types.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self.uncached = numba.njit(**options)(function)
        self._function = function
        self._options = options
        self._source_digest = _source_digest(function)  # now, for an upgrade may replace the files
        self._variants: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        key = _type_key(arguments)
        with self._lock:
            if key not in self._variants:
                try:
                    types = tuple(numba.typeof(argument) for argument in arguments)
                    self._variants[key] = self._load_or_compile(types)
                except Exception:  # a fault of the kernel itself is raised again by the call
                    self._variants[key] = self.uncached
        return self._variants[key](*arguments)

    def _load_or_compile(self, types: tuple[Any, ...]) -> Any:
        """The variant for these types: from the cache if its checksum matches, or else compiled."""
        function = self._function
        stem = f"{function.__name__}_{_digest(function.__module__, function.__qualname__)}"
        name = f"{stem}_{self._source_digest}_{_digest(types, self._options, _compiler())}"
        renamed = _renamed(function, name)
        folder = Path(cast(str, numba.njit(cache=True)(renamed).stats.cache_path))
        checksum_file = folder / f"{name}.checksum"
        variant_files = f"*{name}*.nb[ic]"  # numba's index and code

        def checksum() -> bytes:
            contents = [path.read_bytes() for path in sorted(folder.glob(variant_files))]
            return _digest(*contents).encode()

        is_intact = False
        with suppress(FileNotFoundError):
            is_intact = checksum_file.read_bytes() == checksum()
        if not is_intact:  # remove this variant, and those of earlier sources
            for path in folder.glob(f"*{stem}_*"):
                if path.match(variant_files) or self._source_digest not in path.name:
                    path.unlink(missing_ok=True)
        compiled = numba.njit(types, cache=True, **self._options)(renamed)
        if not any(folder.glob(variant_files)):
            return self.uncached  # under any other name, what numba loaded may be stale
        if not is_intact:
            checksum_file.write_bytes(checksum())
        return compiled


def _renamed(function: Callable[..., Any], name: str) -> FunctionType:
    """A copy of the function under another name, which numba then gives to its cache files."""
    copy = FunctionType(
        function.__code__, function.__globals__, name=name, closure=function.__closure__
    )
    copy.__qualname__ = name
    return copy


@typeof_impl.register(_Kernel)
def _type_in_another_kernel(callee: _Kernel, context: Any) -> Any:
    """Lets one kernel call another. The callee's code is cached as part of the caller's."""
    return numba.typeof(callee.uncached)


def _type_key(value: Any) -> Any:
    """Tells types apart as `numba.typeof` does, which takes longer than a small kernel runs."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    if isinstance(value, tuple):
        return (type(value), *map(_type_key, value))
    return type(value)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _compiler() -> tuple[Any, ...]:
    """What decides the machine code, besides the kernel itself."""
    processor = llvm.get_host_cpu_name()
    with suppress(RuntimeError):  # LLVM cannot list the features of every processor
        processor += llvm.get_host_cpu_features().flatten()
    settings = [os.environ.get(name) for name in CODE_SETTINGS]
    return sys.version, numba.__version__, processor, *settings


def _source_digest(function: Callable[..., Any]) -> str:
    """A hash of the function's file, and of all that it imports from its own package."""
    package = function.__module__.partition(".")[0]
    own_digest, _ = _read_source(inspect.getfile(function))
    digests = {function.__module__: own_digest}
    waiting = [function.__module__]
    while waiting:
        name = waiting.pop()
        module = sys.modules.get(name)
        path = getattr(module, "__file__", None)
        if module is None or path is None or not path.endswith(".py"):
            continue
        digest, imports = _read_source(path)
        digests[name] = digest
        for relative in imports:
            imported = resolve_name(relative, module.__package__)
            if imported.partition(".")[0] == package and imported not in digests:
                waiting.append(imported)
    return _digest(sorted(digests.items()))


def _read_source(path: str) -> tuple[bytes, tuple[str, ...]]:
    return _digest_and_imports(Path(path).read_bytes())


@cache
def _digest_and_imports(source: bytes) -> tuple[bytes, tuple[str, ...]]:
    """A hash of a module's source, and the name of each module that it may import.

    Only top-level imports count: they are loaded by the time that a kernel is defined.
    """
    names = []
    for node in ast.parse(source).body:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parent = "." * node.level + (node.module or "")
            # In `from parent import name`, the name may be a module too.
            prefix = f"{parent}." if node.module else parent
            names += [parent, *(prefix + alias.name for alias in node.names)]
    return hashlib.sha256(source).digest(), tuple(names)
