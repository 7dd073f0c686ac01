"""The CSV tables in a run's folder."""

from pathlib import Path

import pandas as pd

from geodose.engine.progress import TABLES
from geodose.io.write.csv import write_csv


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV with six significant digits. Further ones hold only rounding error."""
    floats = table.select_dtypes("float").map(lambda value: float(f"{value:.6g}"))
    write_csv(table.assign(**floats), path)


def remove_tables(folder: Path) -> None:
    """Delete the tables, so that any table in the folder describes a run that has ended."""
    for name in TABLES:
        (folder / name).unlink(missing_ok=True)
