"""What the terminal says of a table of sets, in a form that adds up over the table's parts."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

KEYS = ["dose", "refusal"]


class Written(NamedTuple):
    """What is left in memory after sets are written: counts to print, and rows to plot."""

    counts: pd.DataFrame
    overview: pd.DataFrame  # the sets with their coordinates; of large data, an even sample


def count_sets(sets: pd.DataFrame) -> pd.DataFrame:
    """Sums for each dose and reason for refusal. `width` sums the bounded sets only."""
    terms = sets.reindex(columns=[*KEYS, "prediction", "gain"]).assign(
        rows=1,
        bounded=np.isfinite(sets["width"]),
        unbounded=np.isinf(sets["width"]),
        width=sets["width"].replace(np.inf, 0.0),
        negative=sets["lower"] < 0,
    )
    return added_up([terms])


def added_up(counts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(counts).groupby(KEYS, sort=False, dropna=False, as_index=False).sum()
