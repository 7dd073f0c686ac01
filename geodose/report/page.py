"""Writes the report: each exhibit's files, and the page that shows them all."""

from base64 import b64encode
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

import geodose
from geodose import text
from geodose.engine.store.records import write_table
from geodose.engine.stored_run import Run
from geodose.methods.names import with_name
from geodose.plots.style import Palette, drawing
from geodose.report.findings import cautions, findings, uses_stand_in
from geodose.report.output import FILES, PAGE, ReportDrafts, publishing
from geodose.report.sections import Contents, Exhibit, Section, study_tables
from geodose.report.studies.answers import answered
from geodose.report.studies.catalogue import FOR_ANY_RUN, StudyResult, compute_studies

DPI = 160
MAX_UNFOLDED_ROWS = 40  # a longer table starts folded
MAX_PAGE_ROWS = 600  # the table's files have the rest

ShownExhibit = dict[str, Any]  # what the page's template needs to show one exhibit


def write_page(run: Run, named_studies: list[StudyResult], out: Path) -> None:
    """Write `out`/report.html, and its tables and figures to `out`/report/.

    `named_studies` are the results of the studies that the experiment names. The studies that suit
    any run are added here.
    """
    general_names = [
        study.__name__ for study in FOR_ANY_RUN if study.__name__ not in run.experiment.studies
    ]
    with publishing(out) as drafts, drawing():
        sections = []
        if run.finished_blocks:
            general_studies = compute_studies(run, general_names, trust=False)
            for section in Contents(run).sections(named_studies, general_studies):
                exhibits = _write_exhibits(run, section.exhibits, drafts)
                if exhibits:
                    sections.append((section, exhibits))
        (drafts.folder / PAGE).write_text(_html(run, named_studies, sections), "utf-8")


def write_studies(run: Run, results: list[StudyResult]) -> None:
    """Write only these studies' tables, under the names that the whole report gives them."""
    with publishing(run.folder) as drafts:
        for result in results:
            _write_exhibits(run, study_tables(result), drafts)


def _html(
    run: Run, named_studies: list[StudyResult], sections: list[tuple[Section, list[ShownExhibit]]]
) -> str:
    experiment = run.experiment
    palette = Palette(experiment.methods)
    learners = answered(run)["learner"].unique()
    replications = sum(len(experiment.replications_of(name)) for name in experiment.configurations)
    environment = Environment(
        loader=PackageLoader("geodose.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html").render(
        experiment=experiment,
        run=run,
        data=_data_names(run),
        replications=replications,
        cautions=list(cautions(run, named_studies)),
        study_findings=[finding for result in named_studies for finding in result.findings],
        findings={learner: list(findings(run, learner)) for learner in learners},
        sections=sections,
        colours={method: palette.colour(method) for method in experiment.methods},
        with_name=with_name,
        settings=experiment.model_dump_json(indent=2),
        version=geodose.__version__,
        files=FILES,
    )


def _data_names(run: Run) -> str:
    return ", ".join(run.summary["data"].unique())


def _write_exhibits(
    run: Run, exhibits: Iterable[Exhibit], drafts: ReportDrafts
) -> list[ShownExhibit]:
    """Write each exhibit's files. Empty tables are left out.

    If the run used generated stand-in data, every file says so, since it may be shared alone.
    """
    data_label = _data_names(run) if uses_stand_in(run) else ""
    shown = []
    for exhibit in exhibits:
        if isinstance(exhibit.content, pd.DataFrame) and exhibit.content.empty:
            continue
        stem = drafts.new(exhibit.name)
        if isinstance(exhibit.content, Figure):
            content = _write_figure(exhibit.content, data_label, stem)
        else:
            content = _write_table(exhibit.content, exhibit.caption, data_label, stem)
        shown.append({"stem": stem.name, "caption": exhibit.caption, **content})
    return shown


def _write_figure(figure: Figure, data_label: str, stem: Path) -> ShownExhibit:
    """Write the figure as PNG and PDF."""
    if data_label:
        axis_label = figure.get_supxlabel()
        if axis_label:
            figure.supxlabel(f"{axis_label}. Data: {data_label}", size="medium")
        else:
            figure.supxlabel(f"Data: {data_label}", x=0.99, ha="right", size=7, color="dimgray")
    png = stem.with_suffix(".png")
    figure.savefig(png, dpi=DPI)
    figure.set_layout_engine("none")  # laying it out again would cost as much as drawing it
    figure.savefig(stem.with_suffix(".pdf"), dpi=2 * DPI, metadata={"CreationDate": None})
    return {"image": b64encode(png.read_bytes()).decode()}


def _write_table(table: pd.DataFrame, caption: str, data_label: str, stem: Path) -> ShownExhibit:
    """Write the table as CSV and LaTeX."""
    labelled = table
    if data_label:
        caption += f" (data: {data_label})"
        if "data" not in table:
            labelled = table.assign(data=data_label)
    write_table(labelled, stem.with_suffix(".csv"))
    stem.with_suffix(".tex").write_text(text.latex(table, caption), "utf-8")
    return {
        "columns": [text.heading(name) for name in table.columns],
        "numeric": text.is_numeric(table),
        "rows": text.cells(table.head(MAX_PAGE_ROWS)),
        "length": len(table),
        "open": len(table) <= MAX_UNFOLDED_ROWS,
    }
