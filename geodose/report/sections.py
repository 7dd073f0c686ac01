"""What the report holds, and in which order."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure

from geodose.engine.store.manifest import read_manifest
from geodose.engine.store.reducer import KEYS
from geodose.engine.stored_run import Run
from geodose.metrics.summary import FITTED_TERMS
from geodose.plots import results
from geodose.plots.planted import mean_curves, true_against_found
from geodose.plots.run_maps import maps
from geodose.plots.style import Palette
from geodose.report.output import OWN_STUDY
from geodose.report.studies.answers import FIGURES, answered, overall
from geodose.report.studies.audits import route_gaps
from geodose.report.studies.catalogue import BUILT_IN, Result

CONFIGURATIONS_A_FIGURE = 36
CURVES_A_FIGURE = 20
MOST_DESIGNS = 6  # the most configurations of real data that get their own maps and strata


@dataclass(frozen=True, eq=False)
class Exhibit:
    """One table or figure of the report."""

    name: str  # of its files
    caption: str
    content: pd.DataFrame | Figure


@dataclass(frozen=True, eq=False)
class Section:
    title: str
    note: str
    exhibits: Iterator[Exhibit]  # drawn one at a time


def study_tables(result: Result) -> Iterator[Exhibit]:
    name = result.name if result.name in BUILT_IN else f"{OWN_STUDY} {result.name}"
    for subtitle, table in result.tables.items():
        caption = f"{result.title} ({subtitle})" if subtitle else result.title
        yield Exhibit(f"{name} {subtitle}", caption, table)


class Contents:
    """Makes the sections of the report, for a run with at least one finished block."""

    def __init__(self, run: Run) -> None:
        self.run, self.experiment, self.summary = run, run.experiment, answered(run)
        self.palette, self.aim = Palette(run.experiment.methods), 1 - run.experiment.alpha
        # A method that never returned a set appears in the tables and among the refusals only.
        returned = self.summary.groupby(["learner", "method"])["n_returned"].transform("sum")
        operating = self.summary[returned > 0].groupby("learner", sort=False)
        self.by_learner = {str(learner): rows for learner, rows in operating}

    def sections(self, asked: list[Result], general: list[Result]) -> Iterator[Section]:
        yield from map(self._study, asked)
        yield Section(
            "Coverage and width",
            f"Coverage is of returned sets, and the aim is {self.aim:g}. Means give each "
            "configuration the same weight. 'At aim' counts configurations that reach it, and "
            "'interval at aim' those whose 95% interval does. The interval score adds a penalty "
            "for misses to the width: lower is better.",
            self._overall(),
        )
        yield Section(
            "Planted responses",
            "Doses were assigned afresh and a known response was added to the land. The effect "
            "runs from the lowest asked dose to the highest. Curve error is of the shape of each "
            "cell's own curve, and regret is what is lost at its best predicted dose. All are in "
            "deviations of the land.",
            self._planted(),
        )
        yield Section(
            "Configurations",
            "Lines are 95% cluster-bootstrap intervals. Local q0.05 is the fifth percentile of "
            "coverage over the sites and four bands.",
            self._configurations(),
        )
        yield Section("Spatial dependence", "These differ in rho alone.", self._dependence())
        yield Section("Maps", "P-values show conformity, not a causal effect.", self._maps())
        yield Section("Strata", "An average can hide a part that undercovers.", self._strata())
        yield Section("Refusals", "A refusal is never counted as a miss.", self._refusals())
        yield from (self._study(result) for result in general if result.tables)
        yield Section(
            "What is proved",
            "The N3 bound charges only the terms that are known. It is certified where every term "
            "is bounded, which takes true laws and the exact omitted information. Anywhere else it "
            "is a diagnostic, and no guarantee.",
            self._guarantees(),
        )

    def _study(self, result: Result) -> Section:
        def exhibits() -> Iterator[Exhibit]:
            yield from study_tables(result)
            if result.name == "exact_against_vecchia" and result.tables:
                caption = "The gap between the two routes' p-values, over all configurations."
                figure = results.route_gaps(route_gaps(self.run), self.palette)
                yield Exhibit("vecchia gaps", caption, figure)

        return Section(result.title, result.note, exhibits())

    def _overall(self) -> Iterator[Exhibit]:
        for learner, rows in self.by_learner.items():
            caption = f"With {learner}. Small marks are configurations, and large ones their means."
            figure = results.coverage_against_width(rows, self.palette, self.aim)
            yield Exhibit(f"coverage against width {learner}", caption, figure)
        yield Exhibit(
            "overall", "Overall performance", overall(self.summary, self.experiment.alpha)
        )

    def _configurations(self) -> Iterator[Exhibit]:
        for learner, rows in self.by_learner.items():
            page = pd.factorize(rows["configuration"])[0] // CONFIGURATIONS_A_FIGURE
            for _, part in rows.groupby(page):
                figure = results.by_configuration(part, self.palette, self.aim)
                yield Exhibit(f"configurations {learner}", f"With {learner}.", figure)
        counts = ["n_queries", "n_refused", "n_not_applicable", "n_failed"]
        columns = [*KEYS, *FIGURES, "local_q05", "vacuous_rate", "interval_score", "rmse", *counts]
        yield Exhibit("configurations", "Every configuration", self.run.summary[columns])

    def _planted(self) -> Iterator[Exhibit]:
        if (curves := mean_curves(self.run)).empty:
            return
        for learner, rows in curves.groupby("learner", sort=False):
            page = pd.factorize(rows["configuration"])[0] // CURVES_A_FIGURE
            for _, part in rows.groupby(page):
                caption = f"The true mean response and each method's, with {learner}."
                yield Exhibit(f"curves {learner}", caption, true_against_found(part, self.palette))
        planted = self.summary[self.summary["configuration"].isin(curves["configuration"])]
        columns = ["lowest_dose_coverage", "true_effect", "effect_bias", "curve_error", "regret"]
        table = planted[[*KEYS, "return_rate", "coverage", "mean_width", *columns]]
        yield Exhibit("planted", "Effects and curves", table)
        yield Exhibit("curves", "Mean response curves", curves)

    def _dependence(self) -> Iterator[Exhibit]:
        series: dict[str, dict[str, float]] = defaultdict(dict)
        for name, configuration in self.experiment.configurations.items():
            settings = configuration.model_dump(exclude={"replications"})
            if (rho := settings.pop("rho", None)) is not None:
                series[str(sorted(settings.items()))][name] = rho
        for rhos in series.values():
            for learner, rows in self.by_learner.items():
                rows = rows.assign(rho=rows["configuration"].map(rhos)).dropna(subset="rho")
                if rows["rho"].nunique() > 2:
                    figure = results.along_rho(rows, self.palette, self.aim)
                    caption = f"{', '.join(rhos)}, with {learner}."
                    yield Exhibit(f"dependence {learner}", caption, figure)

    def _maps(self) -> Iterator[Exhibit]:
        if self.experiment.data:
            cases = self.summary.drop_duplicates("configuration")[["configuration", "learner"]]
            for name, learner in cases.to_numpy()[:MOST_DESIGNS]:
                if drawn := maps(self.run, name, learner):
                    yield Exhibit(f"map {name}", f"{name}, with {learner}. {drawn[1]}", drawn[0])

    def _strata(self) -> Iterator[Exhibit]:
        strata = self.run.strata.dropna(subset="coverage")
        order: dict[str, list[str]] = defaultdict(list)
        for layout in read_manifest(self.run.folder).layouts.values():
            for kind, labels in layout.strata.labels.items():
                order[kind] = list(dict.fromkeys(order[kind] + labels))
        for learner, rows in strata.groupby("learner", sort=False):
            parts = [("All configurations", rows)]
            if self.experiment.data:  # designs differ too much to pool
                parts = [(str(n), part) for n, part in rows.groupby("configuration", sort=False)]
            for name, part in parts[:MOST_DESIGNS]:
                figure = results.by_stratum(part, order, self.palette, self.aim)
                yield Exhibit(f"strata {name} {learner}", f"{name}, with {learner}.", figure)
        yield Exhibit("strata", "Every stratum", strata)

    def _refusals(self) -> Iterator[Exhibit]:
        if (refusals := self.run.refusals).empty:
            return
        finished = self.summary["n_queries"] - self.summary["n_failed"]
        queries = finished.groupby(self.summary["method"]).sum()
        table = refusals.groupby(["code", "reason", "method"], as_index=False)["count"].sum()
        table["share"] = table["count"] / table["method"].map(queries)
        shares = table.pivot(index="code", columns="method", values="share").fillna(0)
        shares = shares[[method for method in self.experiment.methods if method in shares]]
        figure = results.refusals_by_reason(shares, self.palette)
        yield Exhibit("refusals by reason", "Over all configurations and learners.", figure)
        yield Exhibit("refusals", "Refusals", table[["code", "method", "count", "share", "reason"]])

    def _guarantees(self) -> Iterator[Exhibit]:
        claims = self.summary[["method", "claim"]].drop_duplicates()
        yield Exhibit("claims", "What each method claims", claims)
        rows, terms = self.summary.dropna(subset="n3_bound"), ["delta_sparse", *FITTED_TERMS]
        table = rows[[*KEYS, "n3_status", "n3_bound", *terms, "delta_sparse_from"]]
        known = {term: table[term].astype(object).fillna("unknown") for term in terms}
        yield Exhibit("n3", "The N3 ladder", table.assign(**known))
