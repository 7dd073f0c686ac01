"""A run as the terminal sees it: its size, its progress and its result."""

from pathlib import Path

import typer

from geodose.cli.options import RunOptions
from geodose.cli.run_tables import print_results, show_studies
from geodose.clusters.compute import Compute
from geodose.design.config import Experiment
from geodose.engine.execution.driver import execute
from geodose.engine.execution.plan import plan_in
from geodose.engine.execution.session import start_session
from geodose.engine.store.manifest import Manifest
from geodose.engine.stored_run import Run
from geodose.errors import BlocksFailed, InputError
from geodose.methods.names import with_name
from geodose.spatial.substrate_store import check_chunk_size
from geodose.terminal import report_hint, say


def run_in_terminal(experiment: Experiment, options: RunOptions, compute: Compute) -> None:
    out = options.out
    if out is None and not options.dry_run:
        raise InputError("Say where the run goes with --out DIR, or ask for a --dry-run.")
    check_chunk_size(options.chunk_size)
    kept = out is not None and not options.dry_run
    with start_session(
        out if out and kept else Path(), compute, say, kept, verbose=True
    ) as session:
        plan = plan_in(session, experiment, options.block_size)
        say(describe(plan.manifest))
        if out is None or options.dry_run:
            return
        run = execute(plan, session, chunk_size=options.chunk_size, fit_cache=options.fit_cache)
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
        raise BlocksFailed(run.failure_message())
