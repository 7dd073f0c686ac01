"""Scores and tallies against sums done by hand and by pandas."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import bootstrap

from geodose import Refusal, Sets
from geodose.design.load import load_experiment
from geodose.engine.execution.plan import make_plan
from geodose.metrics.fields import FIELDS
from geodose.metrics.scoring import score
from geodose.metrics.strata import Strata
from geodose.metrics.summary import n3_terms, ratio_interval, summary_rows
from geodose.metrics.tally import Totals, curve_terms, tally
from geodose.seeds import Streams

STRATA = Strata(["a", "b", "c"], [0, 0.5, 1], True, 2.0**-29)


class FiveQueries(SimpleNamespace):
    def __len__(self):
        return 5


def test_scores_by_hand():
    none = [np.nan, np.nan]
    intervals = [
        [[0, 0.1], [0.5, 0.6]],
        [[-np.inf, np.inf], none],
        [Sets.EMPTY, none],
        [[0, 1], none],
        [[-3, -2], [0.5, 2]],
    ]
    sets = Sets(np.array(intervals), np.array([0, 0, 0, Refusal.LOW_ESS, 0]))
    block = FiveQueries(alpha=0.1, domain=(-1, 1), location=np.zeros(5), cut_to=None)
    outcome = np.array([0.4, 0.0, 0.2, 0.5, 0.5])
    fields = score(sets, block, outcome, outcome).fields
    np.testing.assert_allclose(fields["width"], [0.2, 2, 0, np.nan, 0.5])
    np.testing.assert_allclose(fields["covered"], [0, 1, 0, np.nan, 1])
    np.testing.assert_allclose(fields["vacuous"], [0, 1, 0, np.nan, 0])
    np.testing.assert_allclose(fields["components"], [2, 1, 0, np.nan, 1])
    np.testing.assert_allclose(fields["interval_score"], [2.2, 2, 4, np.nan, 0.5])


def test_an_unknown_outcome_takes_no_other_querys_p_value_with_it():
    sets = Sets.between(np.zeros(5), np.ones(5), pvalue=lambda outcome, ties: outcome / 10)
    block = FiveQueries(alpha=0.1, domain=(-1, 1), location=np.zeros(5), cut_to=None)
    outcome = np.array([np.nan, 1, 2, np.nan, 4])
    np.testing.assert_allclose(score(sets, block, outcome, outcome).fields["pvalue"], outcome / 10)


def summarise(frame, pieces):
    totals = Totals(STRATA, 1)
    for piece in pieces:
        for replication, rows in frame.iloc[piece].groupby("replication"):
            totals.add(replication, tally(rows[list(FIELDS)].to_numpy().T[None], STRATA))
    return summary_rows(totals, ["M"], 0.1, Streams(0))[0]


def test_the_summary_matches_pandas_however_the_queries_are_cut():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(np.nan, index=range(900), columns=list(FIELDS)).assign(
        replication=rng.integers(1, 9, 900),
        site=rng.integers(0, 3, 900),
        cluster=lambda table: table["site"],
        band=rng.integers(0, 3, 900),  # the fourth stays empty
        refusal=rng.choice([0, Refusal.NOT_APPLICABLE, Refusal.LOW_ESS], 900, p=[0.7, 0.1, 0.2]),
    )
    returned = frame["refusal"] == 0
    frame.loc[returned, "covered"] = 1.0 * (rng.random(returned.sum()) < 0.9)
    frame.loc[returned, ["width", "interval_score"]] = rng.random((returned.sum(), 2))

    row = summarise(frame, [slice(None)])
    assert repr(row) == repr(summarise(frame, np.array_split(rng.permutation(900), 7)))
    local = pd.concat([frame.groupby(by)["covered"].mean() for by in ("site", "band")])
    assert row["coverage"] == pytest.approx(frame["covered"].mean())
    assert row["local_q05"] == pytest.approx(local.quantile(0.05))
    assert row["mean_width"] == pytest.approx(frame["width"].mean())
    assert row["interval_score"] == pytest.approx(frame["interval_score"].mean())
    assert row["return_rate"] == returned.sum() / (frame["refusal"] != 1).sum()
    assert row["n_refused"] == (frame["refusal"] == Refusal.LOW_ESS).sum()


def test_the_cluster_bootstrap_matches_scipys():
    rng = np.random.default_rng(1)
    sizes = rng.integers(3, 30, 60) * 1.0
    hits = rng.binomial(sizes.astype(int), rng.beta(8, 2, 60)) * 1.0
    expected = bootstrap(
        (hits, sizes),
        lambda a, b, axis: a.sum(axis) / b.sum(axis),
        paired=True,
        method="percentile",
        rng=rng,
    )
    assert ratio_interval(hits, sizes, rng) == pytest.approx(
        expected.confidence_interval, abs=0.004
    )


@pytest.mark.parametrize(
    ("true_laws", "approximate", "status"),
    [(10, 0, "certified"), (0, 0, "diagnostic"), (10, 1, "diagnostic")],
)
def test_the_n3_bound_certifies_only_what_is_bounded(true_laws, approximate, status):
    sums = {"with_omitted_information": 10, "with_n3_bound": 10, "omitted_information": 0.002}
    terms = n3_terms(
        sums | {"true_laws": true_laws, "with_approximate_information": approximate}, 0.1
    )
    assert terms["n3_status"] == status
    assert (terms["delta_sparse"], terms["n3_bound"]) == pytest.approx((0.01, 0.89))
    assert np.isnan(terms["delta_est"]) == (not true_laws)


def test_one_outlier_leaves_small_widths_whole(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((200, 3)), columns=["x", "y", "z"])
    table.loc[0, "z"] = 3.4e38
    table.to_csv(tmp_path / "outlier.csv", index=False)
    experiment = load_experiment({"data": {"path": tmp_path / "outlier.csv", "outcome": "z"}})
    strata = make_plan(experiment).manifest.layouts["default"].strata
    answers = np.zeros((2, len(FIELDS), 1))
    answers[:, list(FIELDS).index("width"), 0] = 0.3, 1e38
    totals = Totals(strata, 2)
    totals.add(1, tally(answers, strata))
    np.testing.assert_allclose(totals.named("site")["width"][:, 0], [0.3, 1e38])


def test_curve_terms_by_hand():
    # Two cells at three doses. The second cell's highest dose was refused.
    outcome = np.array([[0.0, 3, 1, 0, 1, 5]])
    prediction = np.array([[10.0, 11, 15, 1, 0, np.nan]])
    expected = {
        "effect_cells": [1, np.nan],
        "true_effect": [1, np.nan],
        "effect_error": [4, np.nan],
        "curve_cells": [1, 1],
        "curve_squared_error": [np.var([10, 8, 14]), 1],
        "regret": [2, 5],
    }
    for name, values in curve_terms(prediction, outcome, doses=3).items():
        np.testing.assert_allclose(values[0, ::3], expected[name], err_msg=name)
        assert np.isnan(values[0, [1, 2, 4, 5]]).all()


def test_the_rmse_and_the_sparse_penalty_come_back_in_their_own_units():
    frame = pd.DataFrame(np.nan, index=range(2), columns=list(FIELDS)).assign(
        replication=1,
        site=0,
        refusal=0,
        covered=1,
        prediction=[1.0, 0.0],
        outcome=[0.0, 7.0],
        omitted_information=[0.01, 0.03],
        omitted_is_exact=1,
        true_laws=1,
    )
    row = summarise(frame, [slice(None)])
    assert row["rmse"] == pytest.approx(5)
    assert row["delta_sparse"] == pytest.approx(0.1)
    assert row["n3_status"] == "certified"
