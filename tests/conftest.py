import os
import tempfile
from pathlib import Path

import pytest

# dask-jobqueue writes to the Dask config folder on import.
os.environ["DASK_CONFIG"] = tempfile.mkdtemp(prefix="geodose-dask-config-")

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which is not part of the repository."""
    folder = Path(os.environ.get("GEODOSE_DATA", SHARED / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; point GEODOSE_DATA at them")
    return folder


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "slurm" in getattr(item, "fixturenames", ()):
            item.add_marker("batch")
