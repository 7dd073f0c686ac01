"""What the terminal says of a table of sets, in a form that adds up over the table's parts."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

KEYS = ["dose", "refusal"]


class Written(NamedTuple):
    counts: pd.DataFrame
    overview: pd.DataFrame  # the table with its coordinates, or of large data an even part of it


def count_sets(sets: pd.DataFrame) -> pd.DataFrame:
    """Sums for each dose and reason for refusal. `width` is that of the bounded sets."""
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
