"""Studies that check what the theory claims or assumes.

They test oracle M6 for undercoverage, compare two methods' p-values target by target, and measure
the spatial dependence that is left in the residuals.
"""

from collections import defaultdict
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import binom, norm

from geodose.arrays import Floats, Ints
from geodose.design.config import Experiment
from geodose.engine.store.reducer import KEYS
from geodose.engine.stored_run import Run
from geodose.methods.orbit import ResidualOrbit
from geodose.report.studies.answers import (
    ROUNDING,
    Tables,
    answered,
    blocks,
    first_replication,
    options_of,
    replications,
    with_finding,
)
from geodose.seeds import Streams
from geodose.spatial.graph import Graph

TEST_LEVEL = 0.05  # of the binomial tests
COMPARED_FIELDS = ("pvalue", "covered", "width")
MIN_ADJACENT_PAIRS = 30  # for Moran's I


def binomial_tests(run: Run) -> Tables:
    """Does M6 undercover with the oracle's true distributions?

    One-sided exact binomial tests, Bonferroni-adjusted over the configurations that returned a set.
    Targets of one replication share their calibration data, so the test on all of them rejects too
    easily. The test on one random target a replication has independent trials, and decides.
    """
    counts = _coverage_counts(run)
    if counts.empty:
        return {}
    aim = 1 - run.experiment.alpha
    table = answered(run)[[*KEYS, "n3_status", "return_rate", "coverage", "mean_width"]]
    table = table.merge(counts)
    for kind in ("all", "one"):
        pvalues = adjusted_pvalues(table[f"{kind}_covered"], table[f"{kind}_trials"], aim)
        after_its_counts = list(table.columns).index(f"{kind}_covered") + 1
        table.insert(after_its_counts, f"{kind}_adjusted_p", pvalues)
    table["undercovers"] = table["one_adjusted_p"].astype("Float64") <= TEST_LEVEL  # NA if untested

    finding = (
        f"Oracle M6 undercovers in {table['undercovers'].sum()} of "
        f"{table['one_adjusted_p'].count()} tested configurations (Bonferroni at {TEST_LEVEL}, one "
        f"target a replication), and in {(table['all_adjusted_p'] <= TEST_LEVEL).sum()} of "
        f"{table['all_adjusted_p'].count()} if all targets are taken as independent."
    )
    untested = (table["all_trials"] == 0).sum()
    if untested:
        finding += f" In {untested} it refused every query."
    return {"": with_finding(finding, table.drop(columns="learner"))}


def adjusted_pvalues(covered: pd.Series, trials: pd.Series, aim: float) -> Floats:
    """Bonferroni-adjusted binomial p-values for coverage below `aim`, and NaN without trials.

    p = min(1, m * P(Binomial(trials, aim) <= covered)), where m counts the rows that have trials.
    """
    is_tested = trials > 0
    adjusted = np.minimum(binom.cdf(covered, trials, aim) * is_tested.sum(), 1)
    return np.where(is_tested, adjusted, np.nan)


def _coverage_counts(run: Run) -> pd.DataFrame:
    """How many sets each variant of oracle M6 returned, and how many of them covered.

    The columns `all_` count every target, and the columns `one_` one random target a replication.
    """
    experiment = run.experiment
    variants = [
        label for label in experiment.methods if options_of(experiment, label)["use"] == "M6"
    ]
    counts: dict[tuple[str, str, str], Ints] = defaultdict(lambda: np.zeros(4, int))
    for job, fields in replications(run, ["covered"], lambda job: job.learner == "oracle"):
        rng = Streams(experiment.seed, job.configuration, job.replication)("tested target")
        chosen = rng.integers(fields["covered"].shape[1])
        for label in variants:
            covered = fields["covered"][experiment.methods.index(label)]
            is_trial = ~np.isnan(covered)
            is_covered = covered == 1
            part = (is_trial.sum(), is_covered.sum(), is_trial[chosen], is_covered[chosen])
            counts[job.configuration, job.learner, label] += part
    return pd.DataFrame(
        [(*key, *values) for key, values in counts.items()],
        columns=[*KEYS, "all_trials", "all_covered", "one_trials", "one_covered"],
    )


def exact_against_vecchia(run: Run) -> Tables:
    """How far is the Vecchia route from the exact one?

    The gap is the absolute difference of the two p-values of the outcome, on targets that both
    routes answered. A decision changes where one set covers the outcome and the other does not.
    """
    gaps = route_gaps(run)
    if gaps.empty:
        return {}
    keys = ["learner", "method", "reference", "neighbours"]
    table = _summarise_gaps(gaps, keys)
    row = table.sort_values(["neighbours", "reference"]).iloc[-1]  # with the most neighbours
    finding = (
        f"With {row['neighbours']} neighbours, {row['method']} changes {row['changed']:,} of "
        f"{row['targets']:,} decisions of the exact route ({row['changed_share']:.2%}). The "
        f"p-value gap is {row['mean_gap']:.2g} on average and {row['max_gap']:.2g} at most."
    )
    return {
        "": with_finding(finding, table),
        "by configuration": _summarise_gaps(gaps, ["configuration", *keys]),
    }


@lru_cache(1)  # the report draws them too
def route_gaps(run: Run) -> pd.DataFrame:
    """For each target, the gap between a Vecchia method's p-value and its exact counterpart's.

    The counterpart is a method of the run that has the same options, but takes the exact route.
    """
    neighbours = {}
    other_options = {}
    exact = []
    vecchia = []
    for label in run.experiment.methods:
        options = options_of(run.experiment, label)
        neighbours[label] = options.pop("neighbours", ResidualOrbit.neighbours)
        if options.pop("route", "vecchia") == "exact":
            exact.append(label)
        else:
            vecchia.append(label)
        other_options[label] = options
    pairs = [
        (label, reference)
        for reference in exact
        for label in vecchia
        if other_options[label] == other_options[reference]
    ]
    gaps = _pvalue_gaps(run, pairs)
    if gaps.empty:
        return gaps
    return gaps.assign(neighbours=[neighbours[label] for label in gaps["method"]])


def factorisation(run: Run) -> Tables:
    """Where does the product distribution equal the joint distribution?

    M4's p-values against M6's. They must agree, to rounding, if neither the distribution of the
    dose nor the outcome's mean depends on the cell. Elsewhere they are expected to differ.
    """
    experiment = run.experiment
    if not {"M4", "M6"} <= set(experiment.methods):
        return {}
    gaps = _pvalue_gaps(run, [("M4", "M6")])
    if gaps.empty:
        return {}
    table = _summarise_gaps(gaps, ["configuration", "learner"])
    cases = zip(table["configuration"], table["learner"], strict=True)
    must_agree = pd.Series([_factorises(experiment, *case) for case in cases])
    agrees = table["max_gap"] < ROUNDING
    table.insert(2, "must_agree", must_agree)
    table.insert(3, "agrees", agrees)
    finding = (
        f"The product and the joint distribution agree in {(agrees & must_agree).sum()} of the "
        f"{must_agree.sum()} configurations where they must, and differ in "
        f"{(~agrees & ~must_agree).sum()} of the other {(~must_agree).sum()}."
    )
    return {"": with_finding(finding, table)}


def _factorises(experiment: Experiment, configuration: str, learner: str) -> bool:
    """Whether the models are the true ones, and neither of them depends on the cell."""
    settings = experiment.configurations[configuration].model_dump()
    ignores_cell = settings["scenario"] == "dose-only" and settings.get("confounding") == "none"
    return ignores_cell and learner == "oracle"


def _pvalue_gaps(run: Run, pairs: list[tuple[str, str]]) -> pd.DataFrame:
    """A row for each (method, reference) pair and each query that both answered.

    It has the `COMPARED_FIELDS` of both, and `gap`, the absolute difference of their p-values.
    """
    if not pairs:
        return pd.DataFrame()
    parts = defaultdict(list)
    for job, fields in blocks(run):
        for pair in pairs:
            indices = [run.experiment.methods.index(label) for label in pair]
            values = np.concatenate([fields[name][indices] for name in COMPARED_FIELDS])
            both_answered = np.isfinite(values).all(axis=0)
            parts[(job.configuration, job.learner, *pair)].append(values[:, both_answered])
    if not parts:
        return pd.DataFrame()
    columns = [prefix + name for name in COMPARED_FIELDS for prefix in ("", "reference_")]
    frames = {key: pd.DataFrame(np.hstack(part).T, columns=columns) for key, part in parts.items()}
    keys = ["configuration", "learner", "method", "reference"]
    table = pd.concat(frames, names=keys).reset_index(keys).reset_index(drop=True)
    return table.assign(gap=(table["pvalue"] - table["reference_pvalue"]).abs())


def _summarise_gaps(gaps: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The distribution of the gap and the changed decisions, in a row for each value of `keys`."""
    rows: list[dict[str, Any]] = []
    for key, part in gaps.groupby(keys, sort=False):
        gap = part["gap"]
        changed = part["covered"] != part["reference_covered"]
        rows.append(
            {
                **dict(zip(keys, key, strict=True)),
                "targets": len(part),
                "changed": int(changed.sum()),
                "changed_share": changed.mean(),
                "mean_gap": gap.mean(),
                **{f"gap_q{percent}": gap.quantile(percent / 100) for percent in (50, 90, 95, 99)},
                "max_gap": gap.max(),
                **{f"over_{size}": int((gap > size).sum()) for size in (0.01, 0.05, 0.1)},
                "coverage": part["covered"].mean(),
                "reference_coverage": part["reference_covered"].mean(),
                "mean_width": part["width"].mean(),
                "reference_width": part["reference_width"].mean(),
            }
        )
    return pd.DataFrame(rows)


def morans_i(run: Run) -> Tables:
    """Moran's I of the residuals

    Outcome minus prediction, on the adjacent targets of the first replication, with
    row-standardised weights and a two-sided normal test. Methods that share a prediction appear
    once. It needs 30 adjacent pairs of targets: run with --targets all.
    """
    summary = answered(run)
    cases = summary[summary["n_queries"] >= MIN_ADJACENT_PAIRS][["configuration", "learner"]]
    rows = []
    for configuration, learner in cases.drop_duplicates().to_numpy():
        rows += _moran_by_method(run, configuration, learner)
    return {"": pd.DataFrame(rows)} if rows else {}


def _moran_by_method(run: Run, configuration: str, learner: str) -> list[dict[str, Any]]:
    first = first_replication(run, configuration, learner, ["unit", "outcome", "prediction"])
    if first is None:
        return []
    _, fields = first
    query_units = fields["unit"][0].astype(int)
    if len(query_units) < MIN_ADJACENT_PAIRS:
        return []
    # A unit may be asked at several doses. Only its first query counts.
    units, first_query = np.unique(query_units, return_index=True)
    graph = run.substrate(configuration).graph[units][:, units]
    residuals = (fields["outcome"] - fields["prediction"])[:, first_query]

    rows: list[dict[str, Any]] = []
    reported: list[Floats] = []
    for method, residual in zip(run.experiment.methods, residuals, strict=True):
        known = np.flatnonzero(np.isfinite(residual))
        subgraph = graph[known][:, known]
        is_repeat = any(np.array_equal(residual[known], other[known]) for other in reported)
        has_enough_pairs = subgraph.nnz >= 2 * MIN_ADJACENT_PAIRS
        if not is_repeat and has_enough_pairs and np.ptp(residual[known]) > 0:
            reported.append(residual)
            keys = {"configuration": configuration, "learner": learner, "method": method}
            rows.append(keys | moran(residual[known], subgraph))
    return rows


def moran(values: Floats, graph: Graph) -> dict[str, float]:
    """Moran's I, with its z-score and two-sided p-value. Units without a neighbour are left out.

    For n centred values x and row-standardised weights W, which sum to n,

        I = x'Wx / x'x.

    Its moments under normality are Cliff and Ord's:

        E[I] = -1 / (n - 1)
        Var[I] = (n S1 - S2 + 3n) / (n (n^2 - 1)) - E[I]^2
        S1 = sum_ij (W_ij + W_ji)^2 / 2
        S2 = sum_i (sum_j (W_ij + W_ji))^2

    Args:
        values: (unit,).
        graph: (unit, unit), symmetric.
    """
    linked = np.flatnonzero(np.diff(graph.indptr))
    n = len(linked)
    adjacency = graph[linked][:, linked].astype(float)
    degrees = np.diff(adjacency.indptr)
    weights = sparse.diags_array(1 / degrees) @ adjacency
    centred = values[linked] - values[linked].mean()
    statistic = centred @ (weights @ centred) / (centred @ centred)

    symmetrised = weights + weights.T
    s1 = symmetrised.power(2).sum() / 2
    s2 = np.square(symmetrised.sum(axis=0)).sum()
    expected = -1 / (n - 1)
    variance = (n * s1 - s2 + 3 * n) / (n * (n**2 - 1)) - expected**2
    z = (statistic - expected) / np.sqrt(variance)
    return {
        "targets": n,
        "adjacent_pairs": adjacency.nnz // 2,
        "morans_i": statistic,
        "z": z,
        "p": 2 * norm.sf(abs(z)),
    }
