"""Keeps a long-lived process, driver or worker, on the modules that lie beside the experiment now.

Python imports a module once. Left to that, a second run from a notebook, or on a running cluster,
would use the code of the first and record the fingerprint of the edited file.
"""

import importlib
import sys
from pathlib import Path

from geodose.design import plugins
from geodose.design.config import Experiment
from geodose.io.read.source import fingerprint

_imported: dict[str, tuple[str, str]] = {}  # each module's folder and fingerprint


class OwnModules:
    def __init__(self, experiment: Experiment) -> None:
        self.folder = str(experiment.folder)
        self.fingerprints = {
            _module_name(path.relative_to(experiment.folder)): fingerprint(path)
            for path in plugins.own_files(experiment)
        }

    def setup(self) -> None:
        for name, content in self.fingerprints.items():
            plugins.make_importable(self.folder)
            earlier = _imported.get(name)
            if earlier == (self.folder, content):
                continue
            if earlier and earlier[0] != self.folder and earlier[0] in sys.path:
                sys.path.remove(self.folder)
                sys.path.insert(sys.path.index(earlier[0]), self.folder)
            sys.modules.pop(name, None)
            importlib.invalidate_caches()
            _imported[name] = self.folder, content


def _module_name(relative: Path) -> str:
    return ".".join(relative.with_suffix("").parts)
