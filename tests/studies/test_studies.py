"""Each study against the same figure worked out from the run's rows, a peer, or known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest, bootstrap

from geodose.design.plugins import STUDIES
from geodose.report.studies.answers import overall
from geodose.report.studies.audits import adjusted_pvalues, moran
from geodose.report.studies.catalogue import BUILT_IN, compute_studies
from geodose.spatial import graph as graphs

LATTICE = {"scenario": "controlled", "substrate": "lattice-25", "split": "given"}
TARGET = ["configuration", "replication", "query"]


@pytest.fixture(scope="module")
def run(run_of):
    experiment = {
        "replications": 4,
        "targets": 8,
        "learners": ["oracle"],
        "methods": ["M1", "M2", "M6", "exact", "blind"],
        "method": {
            "exact": {"use": "M6", "route": "exact"},
            "blind": {"use": "M6", "neighbours": 0},
        },
        "defaults": LATTICE | {"overlap": "good"},
        "configurations": {
            "noisy": {"rho": 0.9, "dose": 0.5, "dose_bias": 3.0},
            "no atom": {"dose": 1.0, "atoms": "none", "replications": 1},
        },
    }
    return run_of(experiment, block_size=5)


def tables(run, name):
    (result,) = compute_studies(run, [name], trust=False)
    return result.tables


def side_by_side(run, method, reference):
    rows = run.queries().query("refusal == 0").set_index(TARGET)
    return rows[rows.method == method].align(rows[rows.method == reference], "inner", axis=0)


def test_the_names_that_are_checked_before_a_run_are_those_that_exist():
    assert set(STUDIES) == set(BUILT_IN)


def test_every_study_gives_tables_or_says_that_it_has_none(run):
    empty = {result.name for result in compute_studies(run, BUILT_IN, False) if result.problem}
    assert empty == {"factorisation", "site_transfer", "morans_i", "effects"}


def test_adjusted_pvalues_are_exact_tests_times_the_number_of_tests():
    found = adjusted_pvalues(pd.Series([80, 0, 99, 10]), pd.Series([100, 0, 100, 14]), 0.9)
    exact = [binomtest(k, n, 0.9, alternative="less").pvalue for k, n in [(80, 100), (10, 14)]]
    np.testing.assert_allclose(found, [3 * exact[0], np.nan, 1, 3 * exact[1]])


def test_binomial_tests_take_one_trial_a_replication_and_skip_refused_configurations(run):
    table = tables(run, "binomial_tests")[""].set_index(["configuration", "method"])
    rows = run.queries("noisy").query("method == 'M6'")
    assert table.loc[("noisy", "M6"), "one_trials"] == 4
    assert table.loc[("noisy", "M6"), "all_trials"] == 32
    assert table.loc[("noisy", "M6"), "all_covered"] == rows.covered.sum()
    assert table.loc["no atom", "undercovers"].isna().all()


def test_route_gaps_are_those_of_the_stored_pvalues(run):
    table = tables(run, "exact_against_vecchia")[""].set_index("neighbours")
    sparse, exact = side_by_side(run, "blind", "exact")
    gap = (sparse.pvalue - exact.pvalue).abs()
    assert table.loc[0, "gap_q90"] == pytest.approx(np.quantile(gap, 0.9))
    assert table.loc[0, "changed"] == (sparse.covered != exact.covered).sum()
    assert table.loc[64, "max_gap"] < table.loc[0, "max_gap"] / 10


def test_paired_differences_agree_with_scipys_bootstrap_of_clusters(run):
    row = tables(run, "paired_differences")[""].set_index("method").loc["M1"]
    own, reference = side_by_side(run, "M1", "M6")
    by_cluster = (own.width - reference.width).groupby("replication").mean()
    peer = bootstrap([by_cluster], np.mean, method="percentile", rng=1).confidence_interval
    assert row.coverage_difference == pytest.approx((own.covered - reference.covered).mean())
    assert row.width_difference == pytest.approx(by_cluster.mean())
    assert [row.width_low, row.width_high] == pytest.approx(peer, abs=np.ptp(by_cluster) / 8)


def test_widths_are_compared_only_at_matched_coverage(run):
    table = tables(run, "matched_width")["by configuration"]
    assert set(table.matched) == {True, False}
    for row in table.itertuples():
        own, reference = side_by_side(run, row.method, "M6")
        matched = abs(own.covered.mean() - reference.covered.mean()) <= 0.03
        ratio = own.width.mean() / reference.width.mean() if matched else np.nan
        assert row.width_ratio == pytest.approx(ratio, nan_ok=True)


def test_weights_and_common_queries_are_means_of_the_stored_rows(run):
    rows = run.queries("noisy").groupby("method", sort=False)
    density = tables(run, "treatment_density")["by configuration"].query("configuration == 'noisy'")
    np.testing.assert_allclose(density.ess, rows.ess.mean())
    comparators = tables(run, "comparators")
    assert set(comparators["common queries"].configuration) == {"noisy"}
    np.testing.assert_allclose(comparators["common queries"].mean_width, rows.width.mean())
    assert comparators[""].configurations.tolist() == [2, 1, 1, 1, 1]
    assert set(comparators["common configurations"].configurations) == {1}


def test_an_atom_that_never_occurs_is_refused_or_is_false_support(run):
    endpoints = tables(run, "endpoints")[""].set_index("method")
    assert endpoints.loc["M6", "commonest_refusal"] == "UNOBSERVED_ATOM"
    support = tables(run, "false_support")[""].set_index("method").max_false_support
    assert (support["M1"], support["M6"]) == (1, 0)
    assert set(tables(run, "latent_coverage")[""].configuration) == {"noisy"}


def test_a_refused_configuration_lowers_the_return_rate_and_not_the_coverage(run):
    row = overall(run.summary, 0.1).set_index("method").loc["M6"]
    assert row.return_rate == 0.5
    assert row.mean_coverage == pytest.approx(run.queries().query("method == 'M6'").covered.mean())


def test_the_distributions_factorise_where_they_must_and_only_there(run_of):
    table = tables(run_of("factorisation", replications=1, targets=4), "factorisation")[""]
    assert table.must_agree.tolist() == table.agrees.tolist() == [True, True, False, False, False]


def test_morans_i_agrees_with_esda():
    esda, weights = pytest.importorskip("esda"), pytest.importorskip("libpysal.weights")
    rng = np.random.default_rng(0)
    cells = rng.permutation(np.indices((14, 14)).reshape(2, -1).T)[:70].astype(float)
    graph = graphs.queen(cells, np.zeros(70, int), 1.0)
    values = rng.standard_normal(70) + cells[:, 0] / 6
    linked = np.flatnonzero(np.diff(graph.indptr))
    assert len(linked) < 70
    lattice = weights.full2W(graph.toarray()[np.ix_(linked, linked)] * 1.0, silence_warnings=True)
    peer, ours = esda.Moran(values[linked], lattice, permutations=0), moran(values, graph)
    assert [ours["morans_i"], ours["z"], ours["p"]] == pytest.approx(
        [peer.I, peer.z_norm, peer.p_norm]
    )


def test_morans_i_finds_the_dependence_that_was_simulated(run_of):
    experiment = {
        "defaults": LATTICE | {"substrate": "lattice-35", "split": "band"},
        "configurations": {"none": {"rho": 0.0}, "strong": {"rho": 0.95}},
    }
    settings = {"learners": ["oracle"], "methods": ["M1", "GS"], "targets": "all"}
    table = tables(run_of(experiment, replications=1, block_size=150, **settings), "morans_i")[""]
    assert table.method.tolist() == ["M1", "M1"]
    assert abs(table.z[0]) < 3 < table.z[1]
