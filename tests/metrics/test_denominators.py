"""Which queries each rate is a share of, counted by hand."""

import numpy as np
import pandas as pd
import pytest

from geodose import Refusal
from geodose.metrics.fields import FIELDS
from geodose.metrics.strata import Strata
from geodose.metrics.summary import summary_rows
from geodose.metrics.tally import Totals, tally
from geodose.seeds import Streams


def test_false_support_is_over_all_queries_and_the_other_rates_over_returned_sets():
    refused = [np.nan] * 2
    columns = {
        "refusal": [0, 0, 0, Refusal.LOW_ESS, Refusal.LOW_ESS],
        "oracle_refuses": [1, 0, 0, 1, 0],
        "vacuous": [1, 0, 0, *refused],
        "covered": [1, 1, 1, *refused],
        "latent_covered": [1, 1, 0, *refused],
        "site": 0,
    }
    answers = pd.DataFrame(columns).reindex(columns=list(FIELDS)).to_numpy(float).T[None]
    strata = Strata(["a"], [0, 1], True, 2.0**-29)
    totals = Totals(strata, 1)
    totals.add(1, tally(answers, strata))
    (row,) = summary_rows(totals, ["M"], 0.1, Streams(0))
    assert row["false_support"] == pytest.approx(1 / 5)
    assert row["vacuous_rate"] == pytest.approx(1 / 3)
    assert row["latent_coverage"] == pytest.approx(2 / 3)
