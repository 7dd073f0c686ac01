"""The researcher's own modules, as they were when the run began.

Workers get their text from the driver. So an edit while the run goes on changes nothing, even for
a worker that starts later, and a long-lived process never serves the code of an earlier run.
"""

import ast
import hashlib
import importlib
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import resolve_name, spec_from_file_location
from pathlib import Path
from types import CodeType
from typing import NamedTuple

import psutil

from geodose.design import plugins
from geodose.design.config import Experiment

_LIBRARIES = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]


class ModuleSource(NamedTuple):
    """A module's file, and what it contained when the run began."""

    path: str
    text: bytes


_loaded: dict[str, ModuleSource] = {}  # what this process last imported under each name


class OwnModules:
    """The source text of the user's modules, and an import hook that serves that text.

    They are the modules that the experiment names and those that they import, but not installed
    libraries.
    """

    def __init__(self, experiment: Experiment) -> None:
        self.folder = str(experiment.folder)
        self.sources: dict[str, ModuleSource] = {}
        waiting = plugins.named_modules(experiment)
        importlib.invalidate_caches()
        while waiting:
            name = waiting.pop()
            source = None if name in self.sources else self._find(name)
            if source:
                self.sources[name] = source
                waiting += _imports_of(name, source)
            if "." in name:
                waiting.append(name.rpartition(".")[0])

    @property
    def fingerprints(self) -> dict[str, str]:
        """The SHA-256 digest of each module, by its name."""
        return {
            name: hashlib.sha256(source.text).hexdigest()
            for name, source in sorted(self.sources.items())
        }

    def install(self) -> None:
        """Until `remove`, importing one of these gives the text that was recorded."""
        if not self.sources:
            return
        plugins.make_importable(self.folder)
        if any(_is_stale(name, source) for name, source in self.sources.items()):
            for name in self.sources:  # all, for each may refer to objects of another
                sys.modules.pop(name, None)
        _loaded.update(self.sources)
        sys.meta_path.insert(0, self)

    def remove(self) -> None:
        if self in sys.meta_path:
            sys.meta_path.remove(self)

    def __enter__(self) -> "OwnModules":
        self.install()
        return self

    def __exit__(self, *error: object) -> None:
        self.remove()

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        """Python's import system calls this."""
        source = self.sources.get(name)
        if source is None:
            return None
        return spec_from_file_location(name, source.path, loader=_RecordedLoader(name, source))

    def _find(self, name: str) -> ModuleSource | None:
        """The module's source, found without importing it. None if it is not the user's own."""
        top = name.partition(".")[0]
        if top == "geodose" or top in sys.stdlib_module_names or not top:
            return None
        # The order of an import, except that this experiment's folder precedes those that earlier
        # experiments added to sys.path.
        libraries = [entry for entry in sys.path if _is_library(entry)]
        places: Sequence[str] = [*libraries, self.folder, *sys.path]
        for part in name.split("."):
            spec = PathFinder.find_spec(part, list(places)) if places else None
            if spec is None:
                return None
            places = spec.submodule_search_locations or ()
        if not (spec and spec.origin and spec.origin.endswith(".py")) or _is_library(spec.origin):
            return None
        return ModuleSource(spec.origin, Path(spec.origin).read_bytes())


class _RecordedLoader(SourceFileLoader):
    """Imports a module from its recorded text, whatever its file now contains."""

    def __init__(self, name: str, source: ModuleSource) -> None:
        super().__init__(name, source.path)
        self.text = source.text

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.text, self.path)


def _is_stale(name: str, source: ModuleSource) -> bool:
    """Whether this process may have other code under this name.

    A module that the caller imported is kept if that is safe, for they may have set things in it.
    """
    if name in _loaded:
        return _loaded[name] != source
    if name not in sys.modules:
        return False
    path = Path(source.path)
    if getattr(sys.modules[name], "__file__", None) != source.path or not path.is_file():
        return True
    edited_since_start = path.stat().st_mtime >= psutil.Process().create_time()
    return edited_since_start or path.read_bytes() != source.text


def _is_library(path: str) -> bool:
    installed = {"site-packages", "dist-packages"} & set(Path(path).parts)
    return bool(installed) or any(map(Path(path).is_relative_to, _LIBRARIES))


def _imports_of(name: str, source: ModuleSource) -> Iterator[str]:
    """The full name of everything that a module imports. Not every name is itself a module."""
    try:
        tree = ast.parse(source.text)
    except (SyntaxError, ValueError):  # importing it will say so
        return
    package = name if Path(source.path).stem == "__init__" else name.rpartition(".")[0]
    depth = len(package.split(".")) if package else 0  # how far a relative import can go up
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= depth:
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
