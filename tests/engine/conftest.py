import shutil

import pytest
from clusters.rig import slurm  # noqa: F401
from clusters.site import site, system  # noqa: F401
from distributed import Client
from engine.lab import Lab, tables, threads


@pytest.fixture(scope="package")
def client():
    with threads(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def lab(tmp_path, client):
    lab = Lab(tmp_path, client)
    yield lab
    lab.close()


@pytest.fixture(scope="package")
def undisturbed(tmp_path_factory, client):
    return Lab(tmp_path_factory.mktemp("undisturbed"), client).run()


@pytest.fixture
def expected(undisturbed):
    return tables(undisturbed.folder)


@pytest.fixture
def finished(lab, undisturbed):
    """A lab whose run is complete."""
    shutil.copytree(undisturbed.folder, lab.out)
    return lab
