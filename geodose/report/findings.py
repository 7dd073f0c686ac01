"""What a run found and how far to trust it, in sentences."""

from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from geodose.engine.stored_run import Run
from geodose.methods.names import with_name
from geodose.report.studies.answers import HEADLINE_METHODS, answered, manifest_of, overall
from geodose.report.studies.catalogue import StudyResult

STAND_IN = "generated stand-in"  # in the summary's column `data`
MIN_CLUSTERS = 10  # for a reliable bootstrap interval
MIN_VACUOUS_RATE = 0.005  # a smaller share would be printed as 0%
MAX_LISTED_CONFIGURATIONS = 2


def uses_stand_in(run: Run) -> bool:
    return bool((run.summary["data"] == STAND_IN).any())


def cautions(run: Run, studies: Iterable[StudyResult] = ()) -> Iterator[str]:
    """A sentence for each reason not to take the report at face value."""
    progress = f"{run.finished_blocks:,} of {run.total_blocks:,} blocks are finished"
    if not run.finished_blocks:
        yield f"This run has no results: {progress}, and its status is {run.status}."
    elif run.status != "finished":
        yield (
            f"This run is partial ({run.status}): {progress}. "
            "Every figure is of those blocks alone."
        )
    if run.failures:
        yield (
            f"Failed blocks: {len(run.failures):,}. Their queries count as failures, never as "
            f"refusals. The first error: {run.failures[0].error}"
        )
    fewest_clusters = min(
        len(layout.queries) * len(layout.strata.site_names)
        for layout in manifest_of(run).layouts.values()
    )
    if fewest_clusters < MIN_CLUSTERS and not run.experiment.data:
        yield (
            f"Some configurations have fewer than {MIN_CLUSTERS} replication x site clusters, "
            "so their 95% intervals are unreliable. Add replications."
        )
    if uses_stand_in(run):
        yield (
            "The substrate is a generated stand-in for the five mine sites. "
            "Nothing here is a result on real NSW data."
        )
    for study in studies:
        if study.problem:
            yield f"{study.name}: {study.problem}"


def findings(run: Run, learner: str) -> Iterator[str]:
    """The sentences at the top of the page, for one learner."""
    aim = 1 - run.experiment.alpha
    summary = answered(run)
    summary = summary[summary["learner"] == learner]
    by_method = overall(summary, run.experiment.alpha).set_index("method")

    scored = by_method.dropna(subset="mean_coverage")
    if len(scored):
        yield from _scores_and_coverage(summary, scored, aim)
        yield _undercoverage(summary, aim)

    planted = summary.dropna(subset="effect_bias")
    if len(planted):
        largest = planted["effect_bias"].abs().groupby(planted["method"], sort=False).max()
        listed = ", ".join(f"{method} {bias:.2f}" for method, bias in largest.items())
        yield (
            "The largest bias of the average effect, in standard deviations of the baseline "
            f"outcome: {listed}."
        )

    without_sets = list(by_method.index[by_method["return_rate"].fillna(0) == 0])
    if without_sets:
        refusals = run.refusals[run.refusals["method"].isin(without_sets)]
        reasons = " ".join(refusals.loc[refusals["learner"] == learner, "reason"].unique())
        yield f"{', '.join(without_sets)} returned no set. {reasons}".strip()


def _scores_and_coverage(summary: pd.DataFrame, scored: pd.DataFrame, aim: float) -> Iterator[str]:
    """Which method has the best interval score, and how it and the headline methods cover.

    `scored` has the rows of `overall` for the methods that returned a set, indexed by method.
    """
    # The configurations that a method refuses are the hard ones, and leaving them out would flatter
    # it. So scores are compared only where every method has one.
    scores = summary.pivot(index="configuration", columns="method", values="interval_score")
    common = scores[scored.index].dropna()
    means = common.mean()
    best = scored.index[0]
    if len(scored) > 1 and means.notna().all():
        best, second = means.sort_values().index[:2]
        sentence = (
            f"{with_name(best)} has the best interval score: {means[best]:.3g}, "
            f"against {second}'s {means[second]:.3g}"
        )
        if len(common) < len(scores):
            sentence += (
                f", where every method answers ({len(common)} of {len(scores)} configurations)"
            )
        yield f"{sentence}."
    for method in dict.fromkeys([best, *HEADLINE_METHODS]):
        if method in scored.index:
            yield f"{with_name(method)} {_performance(scored.loc[method], aim)}."


def _performance(row: Any, aim: float) -> str:
    """One method's row of `overall`, as a sentence without its subject."""
    count = int(row["configurations"])
    text = f"covers {row['mean_coverage']:.3f}"
    if count > 1:
        reached = f"{aim:g} or more in {row['at_aim']:.0f} of the {count} configurations it answers"
        text += f" on average ({reached})"
    text += f" at width {row['mean_width']:.3g}, and returns {row['return_rate']:.0%} of queries"
    if row["vacuous_rate"] >= MIN_VACUOUS_RATE:
        text += f"; {row['vacuous_rate']:.0%} of its sets fill the whole domain"
    return text


def _undercoverage(summary: pd.DataFrame, aim: float) -> str:
    """Which methods have a 95% interval of coverage below the aim, and where."""
    if summary["coverage_high"].isna().all():
        return "There are too few clusters for an interval of coverage. Add replications."
    below = summary[summary["coverage_high"] < aim]
    if below.empty:
        return f"No method's 95% interval of coverage lies wholly below {aim:g}."
    cases = []
    for method, names in below.groupby("method", sort=False)["configuration"]:
        if len(names) <= MAX_LISTED_CONFIGURATIONS:
            cases.append(f"{method} in {', '.join(names)}")
        else:
            cases.append(f"{method} in {len(names)} configurations")
    return f"The 95% interval of coverage lies wholly below {aim:g} for {'; '.join(cases)}."
