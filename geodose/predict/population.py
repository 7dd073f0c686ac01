"""The cells that an average is taken over."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.io.columns import as_labels, as_numbers
from geodose.io.encoding import Encoding, Rows
from geodose.io.names import matches
from geodose.io.table import Table
from geodose.predict.inputs import column_name


@dataclass(frozen=True, eq=False)
class Population:
    """The cells that a response curve averages over.

    `received`, `outcome` and `zones` have a value for each row of the table, usable or not.
    """

    rows: Rows
    received: Floats  # the dose that the row received, or NaN
    outcome: Floats  # NaN where it is missing, and everywhere unless `with_outcomes` was given
    zones: pd.Series | None  # each row's zone; the Series has the name of the zones' column

    @classmethod
    def of(
        cls, table: Table, encoding: Encoding, by: str | int | None, with_outcomes: bool = False
    ) -> "Population":
        names, unknown = encoding.names, np.full(len(table.frame), np.nan)
        given = matches(names.treatment or "", table.frame.columns)
        return cls(
            encoding.rows(table, keep_unknown=True),
            as_numbers(table, given[0]) if given else unknown,
            as_numbers(table, names.outcome) if with_outcomes else unknown,
            None if by is None else _zone_labels(table, column_name(table, by)),
        )


def _zone_labels(table: Table, name: str) -> pd.Series:
    """Each row's zone. Numbers stay numbers, so that zone 10 sorts after zone 9."""
    if pd.api.types.is_numeric_dtype(table.frame[name]):
        return table.frame[name]
    return pd.Series(as_labels(table, name), name=name).astype(object)
