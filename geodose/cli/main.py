"""The `geodose` command."""

import sys
from collections.abc import Callable
from io import TextIOWrapper

import typer

import geodose
from geodose.cli import (
    cluster,
    evaluate,
    example,
    inspect,
    list_bundled,
    predict,
    prescribe,
    report,
    response,
    run,
    status,
    substrate,
)
from geodose.cli.options import StrictCommand
from geodose.cli.signals import stop_on_signals
from geodose.errors import InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
COMMANDS: dict[str, Callable[..., None]] = {
    "example": example.example,
    "inspect": inspect.inspect,
    "run": run.run,
    "evaluate": evaluate.evaluate,
    "predict": predict.predict,
    "response": response.response,
    "prescribe": prescribe.prescribe,
    "status": status.status,
    "report": report.report,
    "substrate": substrate.substrate,
    "list": list_bundled.list_bundled,
}
for name, function in COMMANDS.items():
    app.command(name, cls=StrictCommand)(function)
app.add_typer(cluster.app, name="cluster")


@app.callback(invoke_without_command=True)
def describe(version: bool = typer.Option(False, "--version", help="Show the version.")) -> None:
    """Conformal prediction for continuous treatments on spatial data."""
    if version:
        print(f"geodose {geodose.__version__}")
        raise typer.Exit


def main() -> None:
    if isinstance(sys.stdout, TextIOWrapper):  # a job's log may be ASCII, and names may not be
        sys.stdout.reconfigure(errors="backslashreplace")
    stop_on_signals()
    try:
        app()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
