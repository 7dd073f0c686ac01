import pytest
from distributed import Client
from engine.lab import threads

import geodose


@pytest.fixture(scope="package")
def run_of(tmp_path_factory):
    with threads(1, dashboard=None) as cluster, Client(cluster, set_as_default=False) as client:

        def run_of(experiment, **settings):
            out = tmp_path_factory.mktemp("run")
            run = geodose.run_experiment(experiment, out, client=client, **settings)
            assert run.status == "finished", run.failures
            return run

        yield run_of
