"""A run as the terminal sees it: its size, its progress and its result."""

from pathlib import Path

import typer

from geodose.cli.shared.groups import RunOptions
from geodose.cli.shared.progress import showing_progress
from geodose.cli.shared.result_tables import print_results
from geodose.cli.shared.study_tables import show_studies
from geodose.cli.shared.terminal import report_hint, say
from geodose.design.config import Experiment
from geodose.engine.clusters.compute import Compute
from geodose.engine.driver import execute
from geodose.engine.failures import FAILURES
from geodose.engine.manifest import Manifest
from geodose.engine.plan import plan_in
from geodose.engine.session import open_session
from geodose.engine.stored_run import Run
from geodose.errors import InputError
from geodose.methods.names import with_name
from geodose.spatial.substrate_store import check_chunk_size


def run_in_terminal(experiment: Experiment, options: RunOptions, compute: Compute) -> None:
    out = options.out
    if out is None and not options.dry_run:
        raise InputError("Say where the run goes with --out DIR, or ask for a --dry-run.")
    check_chunk_size(options.chunk_size)
    kept = out is not None and not options.dry_run
    with open_session(out if out and kept else Path(), compute, say, kept) as session:
        plan = plan_in(session, experiment, options.block_size)
        say(describe(plan.manifest))
        if out is None or options.dry_run:
            return
        with showing_progress() as watch:
            run = execute(
                plan,
                session,
                watch=watch,
                chunk_size=options.chunk_size,
                fit_cache=options.fit_cache,
            )
    print_results(run)
    studied = show_studies(run)
    say(report_hint(out))
    exit_if_failed(run)
    if not studied:
        raise typer.Exit(1)


def describe(manifest: Manifest) -> str:
    experiment = manifest.experiment
    labels = dict.fromkeys(layout.label for layout in manifest.layouts.values())
    replications = max(len(layout.queries) for layout in manifest.layouts.values())
    return (
        f"{experiment.name} on {', '.join(labels)}\n"
        f"  configurations: {len(manifest.layouts)}; replications: {replications}; "
        f"learners: {', '.join(experiment.learners)}\n"
        f"  methods: {', '.join(map(with_name, experiment.methods))}\n"
        f"  fits: {sum(1 for _ in manifest.jobs()):,}; blocks: {manifest.block_count:,}; "
        f"queries for each method: {manifest.query_count:,}"
    )


def exit_if_failed(run: Run) -> None:
    if run.failures:
        typer.echo(
            f"error: {len(run.failures):,} of {run.total_blocks:,} blocks failed. "
            f"The first: {run.failures[0].error}\n"
            f"Details are in {run.folder / FAILURES}. The same command tries them again.",
            err=True,
        )
        raise typer.Exit(1)
