"""What a run stores of each query, and reports of it, against the definitions in the docs."""

import numpy as np
import pandas as pd
import pytest
from engine.trial import CALIBRATION, CELL, TEST, TRAINING, field, run_on, simulate
from scipy.spatial.distance import cdist

ALPHA = 0.25  # not the default, so that a forgotten 0.1 shows


@pytest.fixture(scope="module")
def table():
    table = field(12, 40)
    table.loc[::5, "dose"] = 0.0
    return table


@pytest.fixture(scope="module")
def observed(table, tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("observed")
    return run_on(table, folder, client, graph="rook", alpha=ALPHA, methods=["M1", "GS"])


@pytest.fixture(scope="module")
def rows(observed):
    return observed.queries().query("method == 'M1'")


def places(frame):
    return frame[["x", "y"]].to_numpy()


def test_sets_and_interval_scores_use_the_experiments_alpha(table, rows):
    centre = table["crop"][table["role"] == TRAINING].mean()
    scores = np.sort(np.abs(table["crop"][table["role"] == CALIBRATION] - centre))
    half = scores[int(np.ceil((1 - ALPHA) * (len(scores) + 1))) - 1]
    miss = np.maximum(np.abs(table["crop"][rows["row"]] - centre) - half, 0)
    np.testing.assert_allclose(rows["width"], 2 * half)
    np.testing.assert_allclose(rows["interval_score"], 2 * half + 2 / ALPHA * miss)


def test_distance_is_to_the_nearest_calibration_unit_in_spacings(table, rows):
    apart = cdist(places(rows), places(table[table["role"] == CALIBRATION]))
    np.testing.assert_allclose(rows["distance"], apart.min(axis=1) / CELL)


def test_bands_are_quarters_of_the_targets_along_the_sites_long_side(table, rows):
    bands = rows.groupby("band")["y"].agg(["min", "max", "size"]).sort_values("min")
    assert bands.index.tolist() in ([0, 1, 2, 3], [3, 2, 1, 0])
    assert (bands["max"].to_numpy()[:-1] <= bands["min"].to_numpy()[1:]).all()
    np.testing.assert_allclose(bands["size"], (table["role"] == TEST).sum() / 4, atol=1)


def test_atoms_are_a_dose_stratum_of_their_own(observed, table):
    strata = observed.strata.query("method == 'M1' and by == 'dose'").set_index("stratum")
    doses = table["dose"][table["role"] == TEST]
    edges = np.unique(table["dose"].quantile(np.linspace(0, 1, 6)))
    interior = np.histogram(doses[doses > 0], edges)[0]
    assert strata["n_queries"].tolist() == [*interior[interior > 0], (doses == 0).sum()]
    assert strata.index[-1] == "atoms"


def test_the_graph_safe_count_leaves_out_the_targets_neighbours_in_the_chosen_graph(observed):
    substrate, rows = observed.substrate("field"), observed.queries().query("method == 'GS'")
    rook, safe = 1.1 * CELL, []  # a diagonal neighbour is farther
    for place in substrate.coords[substrate.column("role") == CALIBRATION]:
        if all(np.hypot(*(place - other)) > rook for other in safe):
            safe.append(place)
    expected = (cdist(places(rows), safe) > rook).sum(axis=1)
    np.testing.assert_array_equal(rows["graph_safe_count"], expected)


@pytest.fixture(scope="module")
def simulated(tmp_path_factory, client):
    return simulate(
        tmp_path_factory.mktemp("simulated"),
        client,
        {"exact": {"dose": 0.5}, "biased": {"dose": "observed", "dose_bias": 4.0}},
        alpha=ALPHA,
        methods=["M1", "M6", "fitted-g", "fitted-car"],
        method={
            "fitted-g": {"use": "M6", "treatment": "beta"},
            "fitted-car": {"use": "M6", "spatial": "car"},
        },
    )


def test_latent_coverage_is_of_the_outcome_before_measurement_error(simulated):
    rows = simulated.queries("biased").query("method == 'M1'")
    latent = rows["outcome"] - 4.0 * (rows["dose"] - 0.5)
    inside = latent.between(rows["lower"], rows["upper"])
    assert inside.mean() != rows["covered"].mean()
    np.testing.assert_allclose(rows["latent_outcome"], latent)
    np.testing.assert_array_equal(rows["latent_covered"], inside)
    summary = simulated.summary.set_index(["configuration", "method"])
    assert summary["latent_coverage"]["biased", "M1"] == pytest.approx(inside.mean())


def test_only_m6_on_laws_that_are_the_whole_truth_is_certified(simulated):
    certified = simulated.summary.query("n3_status == 'certified'")
    assert certified[["configuration", "method"]].to_numpy().tolist() == [["exact", "M6"]]


def test_the_n3_bound_starts_from_the_experiments_alpha(simulated):
    omitted = simulated.queries("exact").query("method == 'M6'")["omitted_information"]
    bound = simulated.summary.set_index(["configuration", "method"])["n3_bound"]["exact", "M6"]
    assert bound == pytest.approx(1 - ALPHA - np.sqrt(omitted.mean() / 2), abs=1e-5)


def test_false_support_is_judged_by_the_gates_of_the_true_treatment_law(tmp_path, client):
    # So few units get doses this high that the gates pass in only some replications.
    scarce = {"overlap": "poor", "dose": 0.45, "substrate": "lattice-17"}
    run = simulate(tmp_path, client, {"scarce": scarce}, replications=6, methods=["M1", "M2"])
    rows = run.queries().query("method == 'M2'")  # on the oracle track, M2 has just those gates
    refused = rows["refusal"] > 0
    assert 0 < refused.mean() < 1
    pd.testing.assert_series_equal(rows["oracle_refuses"] == 1, refused, check_names=False)
    assert run.summary["false_support"].tolist() == pytest.approx([refused.mean(), 0])
