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
from geodose.report.output import FILES, PAGE, Drafts, publishing
from geodose.report.sections import Contents, Exhibit, Section, study_tables
from geodose.report.studies.answers import answered
from geodose.report.studies.catalogue import FOR_ANY_RUN, Result, conduct

DPI = 160
OPEN_ROWS = 40  # a longer table starts folded
MOST_ROWS = 600  # the files hold the rest


def write_report(run: Run, out: Path, trust: bool = False) -> list[Result]:
    """Write `out`/report.html and `out`/report/. Returns the studies that the experiment names."""
    experiment = run.experiment
    asked = conduct(run, experiment.studies, trust)
    others = [study.__name__ for study in FOR_ANY_RUN if study.__name__ not in experiment.studies]
    with publishing(out) as drafts, drawing():
        sections: Iterable[Section] = []
        if run.finished_blocks:
            sections = Contents(run).sections(asked, conduct(run, others, trust=False))
        shown = [(section, _write_all(run, section.exhibits, drafts)) for section in sections]
        environment = Environment(
            loader=PackageLoader("geodose.report"),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        palette = Palette(experiment.methods)
        page = environment.get_template("report.html").render(
            experiment=experiment,
            run=run,
            data=_data(run),
            replications=sum(map(len, map(experiment.replications_of, experiment.configurations))),
            cautions=list(cautions(run, asked)),
            study_findings=[finding for result in asked for finding in result.findings],
            findings={
                name: list(findings(run, name)) for name in answered(run)["learner"].unique()
            },
            sections=[(section, exhibits) for section, exhibits in shown if exhibits],
            colours={method: palette.colour(method) for method in experiment.methods},
            with_name=with_name,
            settings=experiment.model_dump_json(indent=2),
            version=geodose.__version__,
            files=FILES,
        )
        (drafts.folder / PAGE).write_text(page, "utf-8")
    return asked


def write_studies(run: Run, results: list[Result]) -> None:
    """Write only these studies' tables, under the names that the whole report gives them."""
    with publishing(run.folder) as drafts:
        for result in results:
            _write_all(run, study_tables(result), drafts)


def _write_all(run: Run, exhibits: Iterable[Exhibit], drafts: Drafts) -> list[dict[str, Any]]:
    """Write each exhibit's files, and return what the page's template needs to show it.

    If the run used generated stand-in data, every file says so, since it may be shared alone.
    """
    shown, source = [], _data(run) if uses_stand_in(run) else ""
    for exhibit in exhibits:
        if isinstance(exhibit.content, pd.DataFrame) and exhibit.content.empty:
            continue
        stem = drafts.new(exhibit.name)
        if isinstance(exhibit.content, Figure):
            parts = _write_figure(exhibit.content, source, stem)
        else:
            parts = _write_table(exhibit.content, exhibit.caption, source, stem)
        shown.append({"stem": stem.name, "caption": exhibit.caption, **parts})
    return shown


def _data(run: Run) -> str:
    return ", ".join(run.summary["data"].unique())


def _write_figure(figure: Figure, source: str, stem: Path) -> dict[str, Any]:
    if source:
        own = f"{figure.get_supxlabel()}. " * bool(figure.get_supxlabel())
        look: dict[str, Any] = {"x": 0.99, "ha": "right", "size": 7, "color": "dimgray"}
        figure.supxlabel(f"{own}Data: {source}", **({"size": "medium"} if own else look))
    figure.savefig(stem.with_suffix(".png"), dpi=DPI)
    figure.set_layout_engine("none")  # laying it out again would cost as much as drawing it
    figure.savefig(stem.with_suffix(".pdf"), dpi=2 * DPI, metadata={"CreationDate": None})
    return {"image": b64encode(stem.with_suffix(".png").read_bytes()).decode()}


def _write_table(table: pd.DataFrame, caption: str, source: str, stem: Path) -> dict[str, Any]:
    unlabelled = source and "data" not in table
    write_table(table.assign(data=source) if unlabelled else table, stem.with_suffix(".csv"))
    caption += f" (data: {source})" if source else ""
    stem.with_suffix(".tex").write_text(text.latex(table, caption), "utf-8")
    return {
        "columns": [text.heading(name) for name in table.columns],
        "numeric": text.is_numeric(table),
        "rows": text.cells(table.head(MOST_ROWS)),
        "length": len(table),
        "open": len(table) <= OPEN_ROWS,
    }
