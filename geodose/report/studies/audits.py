"""Tests for undercoverage of M6 on the oracle track.

Audits that hold one method's p-values against another's, target by target.
"""

from collections import defaultdict
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from geodose.design.config import Experiment
from geodose.engine.store.reducer import KEYS
from geodose.engine.stored_run import Run
from geodose.methods.orbit import ResidualOrbit
from geodose.report.studies.answers import (
    Tables,
    answered,
    blocks,
    options_of,
    replications,
    variants_of,
    with_finding,
)
from geodose.seeds import Streams

Pair = tuple[str, str]  # a method, and its reference
COMPARED = ("pvalue", "covered", "width")
ROUNDING = 1e-9
DOSE_ONLY = "dose-only"


def exact_against_vecchia(run: Run) -> Tables:
    """How far is the Vecchia route from the exact one?

    The gap is the absolute difference of the two p-values of the outcome, on targets that both
    routes answered. A decision changes where one set holds the outcome and the other does not.
    """
    if (gaps := route_gaps(run)).empty:
        return {}
    keys = ["learner", "method", "reference", "neighbours"]
    table = _describe(gaps, keys)
    best = table.sort_values(["neighbours", "reference"]).iloc[-1]
    finding = (
        f"With {best['neighbours']} neighbours, {best['method']} changes {best['changed']:,} of "
        f"{best['targets']:,} decisions of the exact route ({best['changed_share']:.2%}). The "
        f"p-value gap is {best['mean_gap']:.2g} on average and {best['max_gap']:.2g} at most."
    )
    return {
        "": with_finding(finding, table),
        "by configuration": _describe(gaps, ["configuration", *keys]),
    }


def factorisation(run: Run) -> Tables:
    """Where does the product law equal the joint law?

    M4's p-values against M6's. They must agree, to rounding, if neither the dose law nor the
    outcome's mean depends on the cell. Elsewhere they are expected to differ.
    """
    experiment = run.experiment
    if not {"M4", "M6"} <= set(experiment.methods) or (gaps := _gaps(run, [("M4", "M6")])).empty:
        return {}
    table = _describe(gaps, ["configuration", "learner"])
    keys = list(zip(table["configuration"], table["learner"], strict=True))
    must = pd.Series([_factorises(experiment, *key) for key in keys])
    agree = table["max_gap"] < ROUNDING
    table.insert(2, "must_agree", must)
    table.insert(3, "agrees", agree)
    finding = (
        f"The product and the joint law agree in {(agree & must).sum()} of the {must.sum()} "
        f"configurations where they must, and differ in {(~agree & ~must).sum()} of the other "
        f"{(~must).sum()}."
    )
    return {"": with_finding(finding, table)}


@lru_cache(1)  # the report draws them too
def route_gaps(run: Run) -> pd.DataFrame:
    """For each target, the gap between a Vecchia method's p-value and its exact twin's.

    The twin is a method of the run that has the same options, but takes the exact route.
    """
    options = {label: options_of(run.experiment, label) for label in run.experiment.methods}
    sizes = {label: o.pop("neighbours", ResidualOrbit.neighbours) for label, o in options.items()}
    exact = [label for label, o in options.items() if o.pop("route", "vecchia") == "exact"]
    pairs = [
        (label, twin)
        for twin in exact
        for label in options
        if label not in exact and options[label] == options[twin]
    ]
    gaps = _gaps(run, pairs)
    return gaps if gaps.empty else gaps.assign(neighbours=[sizes[m] for m in gaps["method"]])


def _factorises(experiment: Experiment, name: str, learner: str) -> bool:
    settings = experiment.configurations[name].model_dump()
    ignores_cell = settings["scenario"] == DOSE_ONLY and settings.get("confounding") == "none"
    return ignores_cell and learner == "oracle"


def _gaps(run: Run, pairs: list[Pair]) -> pd.DataFrame:
    parts = defaultdict(list)
    for job, fields in blocks(run) if pairs else ():
        for pair in pairs:
            rows = [run.experiment.methods.index(label) for label in pair]
            values = np.concatenate([fields[name][rows] for name in COMPARED])
            parts[(*job[:2], *pair)].append(values[:, np.isfinite(values).all(axis=0)])
    columns = [prefix + name for name in COMPARED for prefix in ("", "reference_")]
    frames = {key: pd.DataFrame(np.hstack(part).T, columns=columns) for key, part in parts.items()}
    if not frames:
        return pd.DataFrame()
    keys = ["configuration", "learner", "method", "reference"]
    table = pd.concat(frames, names=keys).reset_index(keys).reset_index(drop=True)
    return table.assign(gap=(table["pvalue"] - table["reference_pvalue"]).abs())


def _describe(gaps: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    rows: list[dict[str, Any]] = []
    for key, part in gaps.groupby(keys, sort=False):
        gap, changed = part["gap"], part["covered"] != part["reference_covered"]
        rows.append(
            {
                **dict(zip(keys, key, strict=True)),
                "targets": len(part),
                "changed": int(changed.sum()),
                "changed_share": changed.mean(),
                "mean_gap": gap.mean(),
                **{f"gap_q{q}": gap.quantile(q / 100) for q in (50, 90, 95, 99)},
                "max_gap": gap.max(),
                **{f"over_{size}": int((gap > size).sum()) for size in (0.01, 0.05, 0.1)},
                "coverage": part["covered"].mean(),
                "reference_coverage": part["reference_covered"].mean(),
                "mean_width": part["width"].mean(),
                "reference_width": part["reference_width"].mean(),
            }
        )
    return pd.DataFrame(rows)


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
