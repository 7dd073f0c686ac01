import os
import tempfile
from pathlib import Path

import pytest

# dask-jobqueue writes to the Dask config folder on import.
os.environ["DASK_CONFIG"] = tempfile.mkdtemp(prefix="geodose-dask-config-")
# For the workers that tests run as threads. See geodose/clusters/local_pool.py.
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which is not part of the repository.

    Without the folder a test skips, or fails under GEODOSE_REQUIRE_DATA=1. A file that is missing
    from the folder always fails the test that reads it.
    """
    folder = Path(os.environ.get("GEODOSE_DATA", SHARED / "data"))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("GEODOSE_REQUIRE_DATA") == "1" else pytest.skip
        stop(f"the public data sets are not in {folder}; point GEODOSE_DATA at them")
    return folder


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "slurm" in getattr(item, "fixturenames", ()):
            item.add_marker("batch")
