"""What a run found and how far to trust it, in sentences."""

from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from geodose.engine.store.manifest import read_manifest
from geodose.engine.stored_run import Run
from geodose.methods.names import with_name
from geodose.report.studies.answers import HEADLINE_METHODS, answered, overall
from geodose.report.studies.catalogue import Result

STAND_IN = "generated stand-in"
FEW_CLUSTERS = 10


def uses_stand_in(run: Run) -> bool:
    return bool((run.summary["data"] == STAND_IN).any())


def cautions(run: Run, studies: Iterable[Result] = ()) -> Iterator[str]:
    done = f"{run.finished_blocks:,} of {run.total_blocks:,} blocks are finished"
    if not run.finished_blocks:
        yield f"This run has no results: {done}, and its status is {run.status}."
    elif run.status != "finished":
        yield f"This run is partial ({run.status}): {done}. Every figure is of those blocks alone."
    if run.failures:
        yield (
            f"Failed blocks: {len(run.failures):,}. Their queries count as failures, never as "
            f"refusals. The first error: {run.failures[0].error}"
        )
    layouts = read_manifest(run.folder).layouts.values()
    clusters = min(len(layout.queries) * len(layout.strata.site_names) for layout in layouts)
    if clusters < FEW_CLUSTERS and not run.experiment.data:
        yield (
            f"Some configurations have fewer than {FEW_CLUSTERS} replication x site clusters, "
            "so their 95% intervals are unreliable. Add replications."
        )
    if uses_stand_in(run):
        yield (
            "The substrate is a generated stand-in for the five mine sites. "
            "Nothing here is a result on real NSW data."
        )
    yield from (f"{study.name}: {study.problem}" for study in studies if study.problem)


def findings(run: Run, learner: str) -> Iterator[str]:
    summary, aim = answered(run), 1 - run.experiment.alpha
    summary = summary[summary["learner"] == learner]
    table = overall(summary, run.experiment.alpha).set_index("method")
    scored = table.dropna(subset="mean_coverage")
    if len(scored):
        # Configurations that a method refuses are the hard ones, and leaving them out would flatter
        # it. So scores are compared only where every method has one.
        scores = summary.pivot(index="configuration", columns="method", values="interval_score")
        common, best = scores[scored.index].dropna().mean(), scored.index[0]
        if len(scored) > 1 and common.notna().all():
            best, second = common.sort_values().index[:2]
            count = len(scores[scored.index].dropna())
            where = f", where every method answers ({count} of {len(scores)} configurations)"
            yield (
                f"{with_name(best)} has the best interval score: {common[best]:.3g}, "
                f"against {second}'s {common[second]:.3g}{where if count < len(scores) else ''}."
            )
        for method in dict.fromkeys([best, *HEADLINE_METHODS]):
            if method in scored.index:
                yield f"{with_name(method)} {_describe(scored.loc[method], aim)}."
        yield _undercoverage(summary, aim)
    if len(planted := summary.dropna(subset="effect_bias")):
        worst = planted["effect_bias"].abs().groupby(planted["method"], sort=False).max()
        each = ", ".join(f"{method} {bias:.2f}" for method, bias in worst.items())
        yield f"The largest bias of the average effect, in deviations of the land: {each}."
    if silent := [str(method) for method in table.index[table["return_rate"].fillna(0) == 0]]:
        refusals = run.refusals[run.refusals["method"].isin(silent)]
        reasons = " ".join(refusals.loc[refusals["learner"] == learner, "reason"].unique())
        yield f"{', '.join(silent)} returned no set. {reasons}".strip()


def _describe(row: Any, aim: float) -> str:
    count = int(row["configurations"])
    text = f"covers {row['mean_coverage']:.3f}"
    if count > 1:
        reached = f"{aim:g} or more in {row['at_aim']:.0f} of the {count} configurations it answers"
        text += f" on average ({reached})"
    text += f" at width {row['mean_width']:.3g}, and returns {row['return_rate']:.0%} of queries"
    if row["vacuous_rate"] >= 0.005:
        text += f"; {row['vacuous_rate']:.0%} of its sets fill the whole domain"
    return text


def _undercoverage(summary: pd.DataFrame, aim: float) -> str:
    if summary["coverage_high"].isna().all():
        return "There are too few clusters for an interval of coverage. Add replications."
    short = summary[summary["coverage_high"] < aim].groupby("method", sort=False)["configuration"]
    if not short.ngroups:
        return f"No method's 95% interval of coverage lies wholly below {aim:g}."
    cases = [
        f"{method} in {', '.join(names) if len(names) < 3 else f'{len(names)} configurations'}"
        for method, names in short
    ]
    return f"The 95% interval of coverage lies wholly below {aim:g} for {'; '.join(cases)}."
