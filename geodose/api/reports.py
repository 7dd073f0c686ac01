"""The report of a stored run."""

from dataclasses import dataclass
from pathlib import Path

from geodose.api.messages import Notes, for_the_caller, names_arguments
from geodose.engine.stored_run import Run, open_run
from geodose.report.findings import cautions
from geodose.report.output import FILES, PAGE
from geodose.report.page import write_page
from geodose.report.studies.catalogue import compute_studies


@dataclass(frozen=True)
class WrittenReport:
    """What `write_report` wrote."""

    page: Path
    files: Path
    cautions: list[str]
    failed_studies: list[str]


@names_arguments
def write_report(
    run: Run | str | Path,
    out: str | Path | None = None,
    *,
    trust: bool = False,
    verbose: bool = False,
) -> WrittenReport:
    """Write a run's report: one HTML page, and tables and figures for a paper.

    Only files that geodose wrote and nobody has edited are replaced. If another file is in the
    way, nothing is written.

    Args:
        run: A run, or its folder. It may be finished, running or stopped.
        out: The folder to write to. By default, the run's own.
        trust: Also import and run the `module:name` studies that the run names.
        verbose: Print the cautions. Otherwise they are warnings of the "geodose" logger.

    Returns:
        An object with the path of the HTML `page`, the folder of CSV, LaTeX, PNG and PDF `files`,
            the `cautions` that head the page, and the names of the `failed_studies`: those of your
            own that raised an error.

    Examples:
        >>> run = geodose.run_experiment(
        ...     "quickstart", "runs/first", workers=1, replications=1, methods=["split"]
        ... )
        >>> geodose.write_report(run, "paper").page.as_posix()
        'paper/report.html'
    """
    if not isinstance(run, Run):
        run = open_run(run)
    folder = run.folder if out is None else Path(out).expanduser()
    studies = compute_studies(run, run.experiment.studies, trust)
    write_page(run, studies, folder)

    sentences = list(cautions(run, studies))
    notes = Notes(verbose)
    for sentence in sentences:
        notes.warn(sentence)
    return WrittenReport(
        page=folder / PAGE,
        files=folder / FILES,
        cautions=[for_the_caller(sentence) for sentence in sentences],
        failed_studies=[study.name for study in studies if study.failed],
    )
