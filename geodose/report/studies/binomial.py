"""Tests for undercoverage of M6 on the oracle track."""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy.stats import binom

from geodose.engine.reducer import KEYS
from geodose.engine.stored_run import Run
from geodose.report.studies.answers import replications
from geodose.report.studies.summaries import Tables, answered, variants_of, with_finding
from geodose.seeds import Streams

LEVEL = 0.05


def binomial_tests(run: Run) -> Tables:
    """Does M6 undercover with the oracle's laws?

    One-sided exact binomial tests, Bonferroni-adjusted over the configurations that returned a set.
    Targets of one replication share their calibration data, so the test on all of them rejects too
    easily. The test on one random target a replication has independent trials, and decides.
    """
    experiment, summary = run.experiment, answered(run)
    labels = variants_of(experiment, "M6")
    counts: dict[tuple[str, str, str], np.ndarray] = defaultdict(lambda: np.zeros(4, int))
    for job, fields in replications(run, ["covered"], lambda job: job.learner == "oracle"):
        rng = Streams(experiment.seed, job.configuration, job.replication)("tested target")
        chosen = rng.integers(fields["covered"].shape[1])
        for label in labels:
            covered = fields["covered"][experiment.methods.index(label)]
            scored, hit = ~np.isnan(covered), covered == 1
            part = scored.sum(), hit.sum(), scored[chosen], hit[chosen]
            counts[job.configuration, job.learner, label] += part
    if not counts:
        return {}
    tallies = pd.DataFrame(
        [(*key, *values) for key, values in counts.items()],
        columns=[*KEYS, "all_trials", "all_covered", "one_trials", "one_covered"],
    )
    table = summary[[*KEYS, "n3_status", "return_rate", "coverage", "mean_width"]].merge(tallies)
    for kind in ("all", "one"):
        trials, covered = table.pop(f"{kind}_trials"), table.pop(f"{kind}_covered")
        table[f"{kind}_trials"], table[f"{kind}_covered"] = trials, covered
        table[f"{kind}_adjusted_p"] = adjusted_pvalues(covered, trials, 1 - experiment.alpha)
    table["undercovers"] = table["one_adjusted_p"].astype("Float64") <= LEVEL  # NA if untested
    finding = (
        f"Oracle M6 undercovers in {table['undercovers'].sum()} of "
        f"{table['one_adjusted_p'].count()} tested configurations (Bonferroni at {LEVEL}, one "
        f"target a replication), and in {(table['all_adjusted_p'] <= LEVEL).sum()} of "
        f"{table['all_adjusted_p'].count()} if all targets are taken as independent."
    )
    if untested := (table["all_trials"] == 0).sum():
        finding += f" In {untested} it refused every query."
    return {"": with_finding(finding, table.drop(columns="learner"))}


def adjusted_pvalues(covered: pd.Series, trials: pd.Series, aim: float) -> np.ndarray:
    """Bonferroni-adjusted binomial p-values for coverage below `aim`. NaN without trials."""
    tested = trials > 0
    return np.where(tested, np.minimum(binom.cdf(covered, trials, aim) * tested.sum(), 1), np.nan)
