"""The commands `run`, `evaluate`, `status`, `list` and `example`.

Each imports the library only when it is called, so that `geodose --help` starts quickly.
"""

import shlex
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, echo

import geodose
from geodose.cli import options as o
from geodose.cli.options import DataOptions, RunOptions, WhereOptions, with_groups, written
from geodose.engine.store.progress import FAILURES
from geodose.errors import InputError

if TYPE_CHECKING:
    from geodose.api.status import RunStatus
    from geodose.engine.stored_run import Run

PLANTING = "Other doses"  # the heading of their options in the help


@dataclass(frozen=True)
class PlantOptions:
    """Whether to plant known responses, and which."""

    plant: Annotated[
        bool,
        Option(
            "--plant",
            help="Keep your cells and outcomes, assign doses afresh, and add a known response.",
            rich_help_panel=PLANTING,
        ),
    ] = False
    design: Annotated[
        str | None,
        Option(
            help="plots, strips, confounded, own, checkerboard, regions, dose-error, headland, "
            "interference, smooth, smooth-dose-error, smooth-confounded or fine-scale; "
            "a,b for two.",
            rich_help_panel=PLANTING,
        ),
    ] = None
    response: Annotated[
        str | None,
        Option(
            help="none, linear, plateau, patchy, hump or spill-over; a,b for two.",
            rich_help_panel=PLANTING,
        ),
    ] = None
    outcome_kind: Annotated[
        str | None,
        Option(
            help="additive, counts, binary, skewed, zero-inflated or crop-failure; a,b for two.",
            rich_help_panel=PLANTING,
        ),
    ] = None


@with_groups
def run(
    experiment: Annotated[str, Argument(help="A TOML file, or a name from `geodose list`.")],
    running: RunOptions,
    where: WhereOptions,
    replications: o.Replications = None,
    only: Annotated[str | None, Option(help="Configurations to keep, as in 'S4*,S5*'.")] = None,
    learner: o.Learner = None,
    methods: o.Methods = None,
    targets: o.Targets = None,
    seed: o.Seed = None,
) -> None:
    """Run an experiment, or resume it."""
    result = geodose.run_experiment(
        experiment,
        replications=replications,
        only=o.listed(only),
        learners=o.listed(learner),
        methods=o.listed(methods),
        targets=o.target_count(targets),
        seed=seed,
        run_studies=True,
        verbose=True,
        **asdict(running),
        **asdict(where),
    )
    _show(result, running)


@with_groups
def evaluate(
    source: DataOptions,
    planting: PlantOptions,
    running: RunOptions,
    where: WhereOptions,
    split: Annotated[
        str | None,
        Option(help="band, blocks (the default), random (that of --plant) or site; a,b for two."),
    ] = None,
    replications: o.Replications = 4,
    learner: o.Learner = "xgb",
    methods: o.Methods = None,
    targets: o.Targets = "all",
    alpha: o.Alpha = None,
    seed: o.Seed = None,
) -> None:
    """Score the methods on your own data: at the doses received, or with --plant at others."""
    columns = source.keys()
    path = columns.pop("path")
    result = geodose.evaluate(
        path,
        split=o.listed(split),
        plant=planting.plant,
        design=o.listed(planting.design),
        response=o.listed(planting.response),
        outcome_kind=o.listed(planting.outcome_kind),
        learners=o.listed(learner),
        methods=o.listed(methods),
        targets=o.target_count(targets),
        verbose=True,
        **o.given(replications=replications, alpha=alpha, seed=seed),
        **columns,
        **asdict(running),
        **asdict(where),
    )
    _show(result, running)


def _show(result: "Run", running: RunOptions) -> None:
    from geodose.cli.run_tables import print_run

    if running.out and not running.dry_run:
        print_run(result, running.out)


def status(folder: Annotated[Path, Argument(help="A run's folder.")]) -> None:
    """Show the progress, failures and figures of a live, stopped or finished run."""
    from rich.table import Column, Table

    from geodose.api.status import read_status
    from geodose.terminal import console, say

    folder = folder.expanduser()
    found = read_status(folder)
    say(f"{found.name}: {found.state}; {found.progress}")
    if found.driver:
        say(f"Process {found.driver.pid} on {found.driver.host}")
        for line in found.outlook:
            say(line)
        if found.driver.dashboard:
            say(f"Dashboard: {found.driver.dashboard}")
    if found.table:
        headings, *rows = found.table
        figures = [Column(heading, justify="right") for heading in headings[1:]]
        table = Table(Column(headings[0], overflow="fold"), *figures, box=None, pad_edge=False)
        for row in rows:
            table.add_row(*row)
        console.print("", table, sep="\n")
        say(found.note)
    if found.refusals:
        say("\n  ".join(["\nRefusals", *found.refusals]))
    if found.errors:
        say(f"\nFailed blocks, with details in {folder / FAILURES}")
        for error, count in found.errors:
            say(f"  {count:,} x {error}")
    if found.state != "running":
        say(f"\n{_next_step(found, folder)}")


def _next_step(found: "RunStatus", folder: Path) -> str:
    """What to do with a run that is stopped, failed or finished."""
    from geodose.terminal import report_hint

    if found.state == "stopped":
        return "The command that started the run resumes it."
    if found.state == "failed":
        return "The command that started the run tries the failed blocks again."
    if found.is_live:
        return "The command is still running: it is checking the blocks, or writing its output."
    if not found.has_tables:
        return "The tables are not written yet. If the run has ended, the same command writes them."
    return report_hint(folder)


def list_bundled() -> None:
    """Show the bundled experiments, recipes, methods and learners."""
    from geodose.design.plugins import METHODS
    from geodose.methods.names import with_name
    from geodose.models.learners import LEARNERS
    from geodose.settings import BUNDLED, RECIPES, read_toml, toml_files

    print("Experiments (geodose run NAME --out DIR)")
    for name, path in toml_files(BUNDLED).items():
        print(f"  {name:<24} {read_toml(path)['description']}")
    print("\nMethods (give the label or the name)")
    for label, method in METHODS.items():
        summary = (method.__doc__ or "").splitlines()[0].partition(": ")[2]
        print(f"  {with_name(label):<24} {summary}")
    print(f"\nLearners: {', '.join(LEARNERS)}, oracle")
    print(f"Recipes (geodose substrate NAME): {', '.join(toml_files(RECIPES))}")


def example(
    out: Annotated[Path, written("The .csv or .parquet to write.")] = Path("trial.csv"),
) -> None:
    """Write a generated nitrogen trial, to try the other commands on."""
    from geodose.io.write.sets import check_table_output
    from geodose.io.write.tables import write_table

    if out.expanduser().exists():
        raise InputError(f"{out} exists already. Remove it, or choose another name with --out.")
    check_table_output(out, None)
    trial = geodose.example_trial()
    write_table(trial, out)
    echo(
        f"Wrote {len(trial):,} cells to {out}. They are generated: no real field lies behind them."
    )
    echo(f"Next: geodose inspect {shlex.quote(str(out))}")
