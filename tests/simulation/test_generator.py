import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.stats import beta, kstest

from geodose import InputError
from geodose.design import substrates
from geodose.design.draw import draw
from geodose.design.load import load_experiment
from geodose.design.replication import Replication
from geodose.inference.car import normalised_adjacency
from geodose.seeds import Streams
from geodose.simulation.controlled import controlled_lattice
from geodose.simulation.fields import car_field, smooth_field
from geodose.simulation.scenario import Realisation, Scenario
from geodose.spatial import graph as graphs
from geodose.spatial.splits import Role


@pytest.fixture(scope="module")
def stand_in():
    return substrates.simulation_substrate("stand-in")


def test_the_stand_in_has_the_papers_sites_and_predictors(stand_in):
    eligible = stand_in.take(np.flatnonzero(stand_in.eligible))
    sizes = np.sort(np.bincount(connected_components(eligible.graph)[1]))
    assert sizes[-5:].tolist() == [839, 2768, 4087, 4662, 6307]
    assert len(sizes) > 10  # islands
    assert stand_in.columns.shape[1] == 26
    assert "stand-in" in stand_in.attrs["label"]


def test_the_car_field_has_exactly_its_precision():
    graph = controlled_lattice(10).graph
    root = car_field(graph, 0.8, np.eye(100))
    precision = np.eye(100) - 0.8 * normalised_adjacency(graph).toarray()
    np.testing.assert_allclose(root @ root.T @ precision, np.eye(100), atol=1e-9)


def test_the_smooth_field_has_unit_variance():
    cells = np.indices((300, 300)).reshape(2, -1).T
    assert smooth_field(cells, 2.5, np.random.default_rng(0)).var() == pytest.approx(1, abs=0.08)


def test_the_mean_by_hand():
    units = pd.DataFrame(
        [{"trend": 0.1, "pv": 1, "rain": -1, "soc": 2, "axis": 0.5, "slope": 1, "awc": 1}]
    )
    expected = (
        0.065 + 0.032 + 0.02 + 0.036 + 0.015 - 0.01 + 0.008 + 0.01375 - 0.0021875 + 0.025 + 0.005
    )
    assert Scenario().mean(units, np.array([0.25]))[0] == pytest.approx(expected)


def test_doses_follow_their_distribution(stand_in):
    world = Realisation(Scenario(), stand_in, np.zeros(len(stand_in)), Streams(0))
    chances, shapes = world.scenario.dose_model(world.drivers)
    shares = [(world.dose == 0).mean(), (world.dose == 1).mean()]
    np.testing.assert_allclose(shares, chances[:, :2].mean(axis=0), atol=0.008)
    interior = (world.dose > 0) & (world.dose < 1)
    assert kstest(beta.cdf(world.dose, *shapes.T)[interior], "uniform").pvalue > 0.01


@pytest.mark.parametrize(("side", "columns"), [(17, [7, 3, 3]), (25, [10, 5, 5]), (35, [14, 7, 7])])
def test_controlled_lattices(side, columns):
    lattice = controlled_lattice(side)
    role = lattice.column("role").astype(int)
    assert (np.bincount(role)[1:] // side).tolist() == [*columns, 1]
    first, second = graphs.edges(lattice.graph)
    touching = {
        frozenset(pair)
        for pair in zip(role[first], role[second], strict=True)
        if len(set(pair)) > 1
    }
    assert touching == {
        frozenset({Role.CALIBRATION, Role.TEST}),
        frozenset({Role.TEST, Role.UNUSED}),
    }


def test_every_configuration_draws_within_its_domain_and_hides_its_targets(stand_in):
    experiment, samples = load_experiment("minedosebench"), {}
    assert len(experiment.configurations) == 27
    for name, configuration in experiment.configurations.items():
        substrate = substrates.view(stand_in, configuration)
        sample, truth = samples[name] = draw(Replication(experiment, name, 1), substrate, substrate)
        assert len(sample.queries) == 25
        assert np.isnan(sample.outcome[sample.roles == Role.TEST]).all()
        assert max(np.nanmax(np.abs(sample.outcome)), np.abs(truth.observed).max()) < 1
        assert (truth.observed != truth.latent).all() == name.startswith("S9")
    np.testing.assert_array_equal(samples["S4_RHO000"][0].dose, samples["S4_RHO080"][0].dose)
    assert not np.isin(samples["ST1_INTERIOR_ONLY"][0].dose, [0, 1]).any()


def test_outcomes_beyond_the_domain_void_the_certificate_and_many_are_refused():
    lattice = controlled_lattice(35)

    def sample(sigma):
        keys = {"scenario": "controlled", "split": "given", "sigma": sigma}
        experiment = load_experiment({"configurations": {"A": keys}})
        return draw(Replication(experiment, "A", 1), lattice, lattice)[0]

    assert sample(0.35).oracle.exact
    assert not sample(2.8).oracle.exact
    with pytest.raises(InputError, match="outside the scenario's domain"):
        sample(6)
