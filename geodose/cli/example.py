"""`geodose example`."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import echo

from geodose.cli.options import written
from geodose.errors import InputError


def example(
    out: Annotated[Path, written("The .csv or .parquet to write.")] = Path("trial.csv"),
) -> None:
    """Write a generated nitrogen trial, to try the other commands on."""
    from geodose.io.write.sets import check_table_output
    from geodose.io.write.tables import write_table
    from geodose.simulation.example import example_trial

    if out.expanduser().exists():
        raise InputError(f"{out} exists already. Remove it, or choose another name with --out.")
    check_table_output(out, None)
    write_table(trial := example_trial(), out)
    echo(
        f"Wrote {len(trial):,} cells to {out}. They are generated: no real field lies behind them."
    )
    echo(f"Next: geodose inspect {shlex.quote(str(out))}")
