"""The `geodose` command: its subcommands, its exit codes, and how it stops.

Ctrl-C, SIGTERM and a closed terminal unwind the command, so that its batch jobs are cancelled.
"""

import atexit
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from io import TextIOWrapper
from types import FrameType
from typing import Any

import typer

import geodose
from geodose.cli import (
    analysis,
    cluster,
    experiments,
    inspect,
    report,
    substrate,
)
from geodose.cli.options import StrictCommand
from geodose.errors import InputError

SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
COMMANDS: dict[str, Callable[..., None]] = {
    "example": experiments.example,
    "inspect": inspect.inspect,
    "run": experiments.run,
    "evaluate": experiments.evaluate,
    "predict": analysis.predict,
    "response": analysis.response,
    "prescribe": analysis.prescribe,
    "status": experiments.status,
    "report": report.report,
    "substrate": substrate.substrate,
    "list": experiments.list_bundled,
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
    """Run the command. Bad input ends it with one message and exit code 2."""
    if isinstance(sys.stdout, TextIOWrapper):  # a job's log may be ASCII, and names may not be
        sys.stdout.reconfigure(errors="backslashreplace")
    stop_on_signals()
    try:
        app()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


class Stop(SystemExit):
    """Raised on a signal. The exit code is 128 plus the signal's number, as in a shell."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.number = number


def stop_on_signals() -> None:
    """Make each of `SIGNALS` raise `Stop`. Under nohup, SIGHUP stays ignored."""
    for number in SIGNALS:
        under_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
        if not under_nohup:
            signal.signal(number, _stop)
    sys.unraisablehook = _repeat_lost_stop


def _stop(number: int, frame: FrameType | None) -> None:
    # A second signal must not cut the unwinding short. Were it set to SIG_IGN, Python would
    # complain of one that has arrived already.
    for other in SIGNALS:
        signal.signal(other, lambda number, frame: None)
    logging.disable()  # a scheduler caught while starting would fill the terminal
    # A write that is cut short leaves Zarr's coroutines unawaited, and Python warns of each. The
    # filter is set again at exit, since unwinding may leave a block that restores the old ones.
    warnings.simplefilter("ignore")
    atexit.register(warnings.simplefilter, "ignore")
    # An object whose construction is cut short, such as an event loop, fails in its finaliser.
    sys.unraisablehook = partial(_repeat_lost_stop, report_others=False)
    with suppress(OSError, RuntimeError):  # the terminal is gone, or was being written to
        print("\nStopping. The same command resumes a run where it stopped.", file=sys.stderr)
    raise Stop(number)


def _repeat_lost_stop(lost: Any, report_others: bool = True) -> None:
    """Send the signal again if its `Stop` was lost.

    Python drops what is raised in a finaliser, and each of Dask's futures has one.
    """
    if isinstance(lost.exc_value, Stop):
        number = lost.exc_value.number
        signal.signal(number, _stop)
        threading.Timer(0.05, signal.raise_signal, [number]).start()
    elif report_others:
        sys.__unraisablehook__(lost)
