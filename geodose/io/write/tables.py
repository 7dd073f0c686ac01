"""Writing a DataFrame as CSV or Parquet."""

from pathlib import Path

import pandas as pd

from geodose.atomic import replacing, writing_output

FORMULA_STARTS = ("=", "+", "-", "@")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a small table without coordinates, as CSV or Parquet according to the suffix."""
    with writing_output(path.expanduser().absolute()) as draft:
        if path.suffix.lower() == ".csv":
            write_csv(table, draft)
        else:
            table.to_parquet(draft, index=False)


def write_csv(frame: pd.DataFrame, path: str | Path) -> None:
    """Write UTF-8 without the index, atomically.

    Text that a spreadsheet could run as a formula gets an apostrophe in front.
    """
    guarded = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            guarded.isetitem(position, frame.iloc[:, position].astype(object).map(_as_text))
    guarded.columns = [_as_text(name) for name in frame.columns]
    with replacing(Path(path)) as draft:
        guarded.to_csv(draft, index=False, encoding="utf-8", lineterminator="\n")


def _as_text(cell: object) -> object:
    """The cell in a form that a spreadsheet shows as written."""
    if not isinstance(cell, str):
        return cell
    may_be_formula = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(FORMULA_STARTS)
    # The csv module leaves a lone carriage return unquoted, where it would start a new row.
    text = cell.replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if may_be_formula else text
