"""The check that a worker runs the driver's code, sent by value as Dask sends it."""

import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import cloudpickle
import pytest

import geodose
from geodose.clusters import worker_check
from geodose.clusters.worker_check import find_problem, loaded_versions, source_hash

# The check also imports the numerical libraries, which would only slow these tests.
WORKER = """
import pickle, sys, types
for name in {libraries}:
    sys.modules.setdefault(name, types.SimpleNamespace(__version__="1"))
{before}
print(pickle.load(sys.stdin.buffer)())
"""


def problem_on_worker(folder, before="", preload=(), libraries=worker_check.COMPUTING_MODULES):
    """The check's answer in a process that imports the geodose in `folder`."""
    driver_versions = {"geodose": f"{geodose.__version__} (source {source_hash()})"}
    check = cloudpickle.dumps(partial(find_problem, driver_versions, {}, preload))
    program = WORKER.format(libraries=libraries, before=before)
    printed = subprocess.check_output([sys.executable, "-c", program], input=check, cwd=folder)
    return printed.decode().strip()


@pytest.fixture
def copy(tmp_path):
    """A folder with a copy of geodose."""
    package = Path(geodose.__file__).parent
    shutil.copytree(package, tmp_path / "geodose", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


def test_a_worker_of_an_earlier_release_is_refused_with_its_version(tmp_path):
    (tmp_path / "geodose").mkdir()
    (tmp_path / "geodose/__init__.py").write_text('__version__ = "0.2.0"')
    problem = problem_on_worker(tmp_path, preload=["geodose.engine.execution.tasks"])
    assert f"geodose 0.2.0 (source unknown) where the run has {geodose.__version__}" in problem


@pytest.mark.slow
def test_the_hash_is_that_of_the_code_that_the_worker_loaded(copy):
    edit = "open('geodose/seeds.py', 'a').write('# edited')"
    loaded_earlier = f"import geodose.engine.execution.tasks, xgboost; {edit}"
    assert problem_on_worker(copy, before=loaded_earlier, libraries=()) == "None"
    assert f"it has geodose {geodose.__version__} (source " in problem_on_worker(copy)


def test_a_module_that_the_tasks_need_is_imported_by_the_check():
    assert "unusable (ModuleNotFoundError" in loaded_versions(["geodose.absent"])["geodose"]
