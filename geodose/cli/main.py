"""The `geodose` command."""

import signal
import sys
from types import FrameType

import typer

import geodose
from geodose.cli import cluster, run, substrate
from geodose.errors import InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(run.run)
app.command()(run.evaluate)
app.command()(substrate.substrate)
app.command("list")(run.list_bundled)
app.add_typer(cluster.app, name="cluster")


@app.callback(invoke_without_command=True)
def describe(version: bool = typer.Option(False, "--version", help="Show the version.")) -> None:
    """Conformal prediction for continuous treatments on spatial data."""
    if version:
        print(f"geodose {geodose.__version__}")
        raise typer.Exit


def stop(number: int, frame: FrameType | None) -> None:
    """Unwind, so that jobs are cancelled. A second signal must not cut that short."""
    for name in (signal.SIGINT, signal.SIGTERM):
        signal.signal(name, signal.SIG_IGN)
    print("\nStopping. Finished work is kept, and the same command resumes it.", file=sys.stderr)
    sys.exit(128 + number)


def main() -> None:
    for name in (signal.SIGINT, signal.SIGTERM):
        signal.signal(name, stop)
    try:
        app()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
