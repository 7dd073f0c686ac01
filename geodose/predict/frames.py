"""Sets in any of their forms, as the one table that the plots draw."""

import json

import pandas as pd
import xarray as xr

from geodose.errors import InputError
from geodose.predict.sets import ANSWERS


def as_frame(sets: pd.DataFrame | xr.Dataset) -> pd.DataFrame:
    """The sets as a flat table, from the estimator's output or from a file read back."""
    if isinstance(sets, xr.Dataset):
        sets = _flattened(sets)
    for name in ("row", "dose", *ANSWERS, "intervals"):
        if name not in sets:
            raise InputError(f"These are not geodose's sets: they have no column {name!r}.")
    text = {
        name: sets[name].astype("string").fillna("").astype(str)
        for name in ("refusal", "intervals")
    }
    return sets.assign(**text).reset_index(drop=True)


def _flattened(cube: xr.Dataset) -> pd.DataFrame:
    frame = cube.to_dataframe().reset_index()
    for name, variable in cube.data_vars.items():
        if legend := variable.attrs.get("legend"):
            words = {int(code): text for code, text in json.loads(legend).items()}
            frame[name] = frame[name].map(words | {0: ""})
    first = ["row", "x", "y"]
    frame = frame.dropna(subset="row").astype({"row": int})
    frame = frame.reindex(columns=list(dict.fromkeys([*first, "dose", *frame.columns])))
    frame.attrs = dict(cube.attrs)
    return frame
