"""Writing a small table that has no places."""

from pathlib import Path

import pandas as pd

from geodose.atomic import writing_output
from geodose.errors import InputError
from geodose.io.write.csv import write_csv
from geodose.io.write.sets import check_harmless

SUFFIXES = (".csv", ".parquet")


def check_table_output(path: Path, source: Path | None) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path.name} names no format for a table. End it in .csv or .parquet.")
    check_harmless(path.expanduser().absolute(), source)


def write_table(table: pd.DataFrame, path: Path) -> None:
    with writing_output(path.expanduser().absolute()) as draft:
        if path.suffix.lower() == ".csv":
            write_csv(table, draft)
        else:
            table.to_parquet(draft, index=False)
