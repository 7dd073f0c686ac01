"""What the report contains, and in which order.

This module gathers tables and arrays from the run, and `plots.results` draws them.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from geodose.design.replication import Replication
from geodose.engine.store.reducer import KEYS
from geodose.engine.stored_run import Run
from geodose.metrics.summary import FITTED_TERMS
from geodose.plots import results as plots
from geodose.plots.style import Palette
from geodose.report.output import OWN_STUDY_PREFIX
from geodose.report.studies.answers import (
    MAIN_COLUMNS,
    answered,
    first_replication,
    manifest_of,
    overall,
)
from geodose.report.studies.audits import route_gaps
from geodose.report.studies.catalogue import BUILT_IN, StudyResult
from geodose.report.studies.effects import mean_curves

CONFIGURATIONS_PER_FIGURE = 36
CURVES_PER_FIGURE = 20
MAX_DESIGNS = 6  # configurations of real data that get maps and strata of their own
MAX_MAPPED_SITES = 5
PREFERRED_FOR_MAPS = ("M3", "M6", "M8", "M7")  # the first of these with p-values is mapped


@dataclass(frozen=True, eq=False)
class Exhibit:
    """One table or figure of the report."""

    name: str  # of its files
    caption: str
    content: pd.DataFrame | Figure


@dataclass(frozen=True, eq=False)
class Section:
    """A heading of the page. It is left out if it turns out to have no exhibits."""

    title: str
    note: str
    exhibits: Iterator[Exhibit]  # lazy, so that figures are drawn and saved one at a time


class Contents:
    """Makes the sections of the report, for a run with at least one finished block."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.experiment = run.experiment
        self.summary = answered(run)
        self.palette = Palette(run.experiment.methods)
        self.aim = 1 - run.experiment.alpha
        # A method that never returned a set appears in the tables and among the refusals only.
        returned = self.summary.groupby(["learner", "method"])["n_returned"].transform("sum")
        plotted = self.summary[returned > 0].groupby("learner", sort=False)
        self.by_learner = {str(learner): rows for learner, rows in plotted}

    def sections(self, named: list[StudyResult], general: list[StudyResult]) -> Iterator[Section]:
        """Every section. The studies that the experiment names come first."""
        for result in named:
            yield self._study_section(result)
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
            "New doses were assigned, and a known response was added to the baseline outcome. The "
            "effect runs from the lowest asked dose to the highest. Curve error is the error in "
            "the shape of each cell's own curve. Regret is what a cell loses at its best predicted "
            "dose. All are in standard deviations (SD) of the baseline outcome.",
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
        for result in general:
            if result.tables:
                yield self._study_section(result)
        yield Section(
            "What is proved",
            "The N3 bound subtracts only the terms that are known. It is certified where every "
            "term is bounded, which needs the true distributions and the exact omitted "
            "information. Anywhere else it is a diagnostic, and no guarantee.",
            self._guarantees(),
        )

    def _study_section(self, result: StudyResult) -> Section:
        return Section(result.title, result.note, self._study(result))

    def _study(self, result: StudyResult) -> Iterator[Exhibit]:
        yield from study_tables(result)
        if result.name == "exact_against_vecchia" and result.tables:
            caption = "The gap between the two routes' p-values, over all configurations."
            figure = plots.route_gaps(route_gaps(self.run), self.palette)
            yield Exhibit("vecchia gaps", caption, figure)

    def _overall(self) -> Iterator[Exhibit]:
        for learner, rows in self.by_learner.items():
            caption = f"With {learner}. Small marks are configurations, and large ones their means."
            figure = plots.coverage_against_width(rows, self.palette, self.aim)
            yield Exhibit(f"coverage against width {learner}", caption, figure)
        table = overall(self.summary, self.experiment.alpha)
        yield Exhibit("overall", "Overall performance", table)

    def _planted(self) -> Iterator[Exhibit]:
        curves = mean_curves(self.run)
        if curves.empty:
            return
        for learner, rows in curves.groupby("learner", sort=False):
            caption = f"The true mean response and each method's, with {learner}."
            for part in _in_parts(rows, CURVES_PER_FIGURE):
                figure = plots.planted_curves(part, self.palette)
                yield Exhibit(f"curves {learner}", caption, figure)
        planted = self.summary[self.summary["configuration"].isin(curves["configuration"])]
        columns = ["lowest_dose_coverage", "true_effect", "effect_bias", "curve_error", "regret"]
        table = planted[[*KEYS, "return_rate", "coverage", "mean_width", *columns]]
        yield Exhibit("planted", "Effects and curves", table)
        yield Exhibit("curves", "Mean response curves", curves)

    def _configurations(self) -> Iterator[Exhibit]:
        for learner, rows in self.by_learner.items():
            for part in _in_parts(rows, CONFIGURATIONS_PER_FIGURE):
                figure = plots.by_configuration(part, self.palette, self.aim)
                yield Exhibit(f"configurations {learner}", f"With {learner}.", figure)
        scores = ["local_q05", "vacuous_rate", "interval_score", "rmse"]
        counts = ["n_queries", "n_refused", "n_not_applicable", "n_failed"]
        table = self.run.summary[[*KEYS, *MAIN_COLUMNS, *scores, *counts]]
        yield Exhibit("configurations", "Every configuration", table)

    def _dependence(self) -> Iterator[Exhibit]:
        for rho_by_name in self._series_of_rho():
            for learner, rows in self.by_learner.items():
                rows = rows.assign(rho=rows["configuration"].map(rho_by_name)).dropna(subset="rho")
                if rows["rho"].nunique() > 2:
                    figure = plots.along_rho(rows, self.palette, self.aim)
                    caption = f"{', '.join(rho_by_name)}, with {learner}."
                    yield Exhibit(f"dependence {learner}", caption, figure)

    def _series_of_rho(self) -> list[dict[str, float]]:
        """Groups of configurations that differ in rho alone. Each maps their names to their rho."""
        series: dict[str, dict[str, float]] = defaultdict(dict)
        for name, configuration in self.experiment.configurations.items():
            settings = configuration.model_dump(exclude={"replications"})
            rho = settings.pop("rho", None)
            if rho is not None:
                other_settings = str(sorted(settings.items()))
                series[other_settings][name] = rho
        return list(series.values())

    def _maps(self) -> Iterator[Exhibit]:
        """For real data, a map of each configuration with its first learner."""
        if not self.experiment.data:
            return
        cases = self.summary.drop_duplicates("configuration")[["configuration", "learner"]]
        for configuration, learner in cases.to_numpy()[:MAX_DESIGNS]:
            exhibit = self._map(configuration, learner)
            if exhibit is not None:
                yield exhibit

    def _map(self, configuration: str, learner: str) -> Exhibit | None:
        """Roles and p-values in the first replication that has a finished block, if one has."""
        first = first_replication(self.run, configuration, learner, ["unit", "pvalue"])
        if first is None:
            return None
        job, fields = first
        substrate = self.run.substrate(configuration)
        roles = Replication(self.experiment, configuration, job.replication).roles(substrate)
        caption = f"{configuration}, with {learner}. Roles in replication {job.replication}"

        with_pvalues = {
            method: values
            for method, values in zip(self.experiment.methods, fields["pvalue"], strict=True)
            if np.isfinite(values).any()
        }
        pvalues = None
        if with_pvalues:
            preferred = [method for method in PREFERRED_FOR_MAPS if method in with_pvalues]
            method = (preferred or list(with_pvalues))[0]
            pvalues = np.full(len(substrate), np.nan)
            pvalues[fields["unit"][0].astype(int)] = with_pvalues[method]
            caption += (
                f", and {method}'s p-values of the targets' outcomes: red fell outside its set"
            )

        site_sizes = np.bincount(substrate.site)
        site_count = np.count_nonzero(site_sizes)
        largest_first = np.argsort(-site_sizes, kind="stable")
        sites = np.sort(largest_first[: min(MAX_MAPPED_SITES, site_count)])
        if len(sites) < site_count:
            caption += f". Only the {MAX_MAPPED_SITES} largest sites are drawn"

        figure = plots.roles_and_pvalues(
            substrate, sites=sites, roles=roles, pvalues=pvalues, alpha=self.experiment.alpha
        )
        return Exhibit(f"map {configuration}", f"{caption}.", figure)

    def _strata(self) -> Iterator[Exhibit]:
        strata = self.run.strata.dropna(subset="coverage")
        order: dict[str, list[str]] = defaultdict(list)
        for layout in manifest_of(self.run).layouts.values():
            for kind, labels in layout.strata.labels.items():
                order[kind] = list(dict.fromkeys(order[kind] + labels))
        for learner, rows in strata.groupby("learner", sort=False):
            parts = [("All configurations", rows)]
            if self.experiment.data:  # designs differ too much to pool
                by_design = rows.groupby("configuration", sort=False)
                parts = [(str(name), part) for name, part in by_design]
            for name, part in parts[:MAX_DESIGNS]:
                figure = plots.by_stratum(part, order, self.palette, self.aim)
                yield Exhibit(f"strata {name} {learner}", f"{name}, with {learner}.", figure)
        yield Exhibit("strata", "Every stratum", strata)

    def _refusals(self) -> Iterator[Exhibit]:
        refusals = self.run.refusals
        if refusals.empty:
            return
        finished = self.summary["n_queries"] - self.summary["n_failed"]
        queries_by_method = finished.groupby(self.summary["method"]).sum()
        table = refusals.groupby(["code", "reason", "method"], as_index=False)["count"].sum()
        table["share"] = table["count"] / table["method"].map(queries_by_method)
        shares = table.pivot(index="code", columns="method", values="share").fillna(0)
        shares = shares[[method for method in self.experiment.methods if method in shares]]
        figure = plots.refusals_by_reason(shares, self.palette)
        yield Exhibit("refusals by reason", "Over all configurations and learners.", figure)
        yield Exhibit("refusals", "Refusals", table[["code", "method", "count", "share", "reason"]])

    def _guarantees(self) -> Iterator[Exhibit]:
        claims = self.summary[["method", "claim"]].drop_duplicates()
        yield Exhibit("claims", "What each method claims", claims)
        terms = ["delta_sparse", *FITTED_TERMS]
        bounded = self.summary.dropna(subset="n3_bound")
        table = bounded[[*KEYS, "n3_status", "n3_bound", *terms, "delta_sparse_from"]]
        worded = {term: table[term].astype(object).fillna("unknown") for term in terms}
        yield Exhibit("n3", "The N3 bound and its terms", table.assign(**worded))


def study_tables(result: StudyResult) -> Iterator[Exhibit]:
    """An exhibit for each of a study's tables."""
    name = result.name if result.name in BUILT_IN else f"{OWN_STUDY_PREFIX} {result.name}"
    for subtitle, table in result.tables.items():
        caption = f"{result.title} ({subtitle})" if subtitle else result.title
        yield Exhibit(f"{name} {subtitle}", caption, table)


def _in_parts(rows: pd.DataFrame, size: int) -> list[pd.DataFrame]:
    """The rows, cut into parts of at most `size` configurations."""
    configuration_index, _ = pd.factorize(rows["configuration"])
    return [part for _, part in rows.groupby(configuration_index // size)]
